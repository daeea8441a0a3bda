"""Wald tests of the hypothesis that an effect is the same in all leaves of a tree.

For each tree and effect, a test returns the F statistic and its two degrees of freedom.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from nct_torch.estimation.estimates import Estimates
from nct_torch.estimation.pair_terms import GroupPairs
from nct_torch.estimation.rows import Rows
from nct_torch.estimation.variance import ClusterSums
from nct_torch.kernels.tensors import max_int, sum_by, take

MOST_LEAVES = 256  # A tree with more leaves is not tested.


@dataclass(frozen=True)
class LeafTable:
    """The leaves of many trees, with one row for each tree. Rows are padded to a common width."""

    position: Tensor  # (nodes,) each leaf's position in the flattened table.
    size: Tensor  # (trees, width) each leaf's number of units, or the sum of their survey weights.
    usable: Tensor  # (effects, trees, width) whether there is a leaf with a standard error.
    estimate: Tensor  # (effects, trees, width) each leaf's estimate, or 0 where not `usable`.
    std_error: Tensor  # (effects, trees, width) each leaf's standard error, or 1 if not `usable`.


def tabulate_leaves(
    estimates: Estimates, size: Tensor, is_leaf: Tensor, tree: Tensor, n_trees: int
) -> LeafTable:
    """Arrange the leaves' estimates by tree. The arguments describe all nodes, sorted by tree."""
    n_leaves = sum_by(is_leaf.long(), tree, n_trees)
    is_leaf = is_leaf & take(n_leaves <= MOST_LEAVES, tree)
    n_leaves *= n_leaves <= MOST_LEAVES
    width = max(max_int(n_leaves), 1)
    rank = is_leaf.cumsum(0) - 1 - take(n_leaves.cumsum(0) - n_leaves, tree)
    position = rank * is_leaf + tree * width

    def as_table(values: Tensor) -> Tensor:
        flat = sum_by(values.masked_fill(~is_leaf, 0), position, n_trees * width)
        return flat.unflatten(-1, (n_trees, width))

    std_error = as_table(estimates.std_error.T)
    usable = std_error > 0
    estimate = as_table(estimates.estimate.T).masked_fill(~usable, 0)
    return LeafTable(position, as_table(size), usable, estimate, std_error.masked_fill(~usable, 1))


def wald_by_pairs(leaves: LeafTable, pairs: GroupPairs) -> Tensor:
    """Run a χ² test. Two leaves covary through the dependent pairs that have a unit in each.

    Aronow and Samii's corrections for those pairs' zero joint probabilities are added to the
    leaves' variances, which keeps every comparison of leaves conservative.
    """
    n_trees, width = leaves.size.shape
    first = take(leaves.position, pairs.first)
    second = take(leaves.position, pairs.second)
    product, of_first, of_second = pairs.parts * (first != second)
    half = sum_by(product, first * width + second % width, n_trees * width * width) / 2
    half = half.view(-1, n_trees, width, width)
    diagonal = sum_by(of_first, first, n_trees * width) + sum_by(of_second, second, n_trees * width)
    covariance_of_totals = half + half.mT + diagonal.view(-1, n_trees, width).diag_embed()

    error_of_total = leaves.std_error * leaves.size.masked_fill(leaves.size == 0, 1)
    correlation = covariance_of_totals / (error_of_total[..., None] * error_of_total[..., None, :])
    correlation.diagonal(dim1=2, dim2=3).add_(1)
    statistic, df = _wald(leaves, correlation)
    return _test_table(statistic / df, df, torch.full_like(df, torch.inf))


def wald_by_clusters(leaves: LeafTable, rows: Rows, sums: ClusterSums) -> Tensor:
    """Run Hotelling's F test, estimating the correlation between leaves from the cluster sums."""
    n_trees, width = leaves.size.shape
    clusters = rows.clusters
    slot = take(clusters.position, sums.cluster) * width + take(leaves.position, sums.group) % width
    table = sum_by(sums.deviation * sums.copies.sqrt(), slot, rows.cluster_copies.numel() * width)
    table = table.view(-1, *rows.cluster_copies.shape, width)
    table = torch.nn.functional.normalize(table, dim=2, eps=1e-300)

    statistic, df = _wald(leaves, table.mT @ table)
    n_clusters = sum_by(clusters.copies * (clusters.n_rows > 0), clusters.tree, n_trees)
    denominator_df = n_clusters - df
    return _test_table(statistic * denominator_df / (n_clusters - 1) / df, df, denominator_df)


def _wald(leaves: LeafTable, correlation: Tensor) -> tuple[Tensor, Tensor]:
    """Return the Wald statistic for equal effects in all leaves, and its degrees of freedom."""
    usable = leaves.usable
    identity = torch.eye(usable.shape[2], dtype=torch.float64, device=usable.device)
    correlation = torch.where(usable[..., None] & usable[..., None, :], correlation, identity)
    factor, failed = torch.linalg.cholesky_ex(correlation)
    columns = torch.stack([leaves.estimate, usable.double()], 3) / leaves.std_error[..., None]
    observed, equal = torch.linalg.solve_triangular(factor, columns, upper=False).unbind(3)
    common_effect = (observed * equal).sum(2, keepdim=True) / equal.square().sum(2, keepdim=True)
    distance = (observed - equal * common_effect).square().sum(2)
    return distance.masked_fill(failed != 0, torch.nan), usable.sum(2).double() - 1


def _test_table(f: Tensor, df: Tensor, denominator_df: Tensor) -> Tensor:
    """Stack the results. F is NaN where there are too few leaves or clusters for a test."""
    f = f.masked_fill((df < 1) | (denominator_df < 2), torch.nan)
    return torch.stack([f, df.clamp(min=0), denominator_df], 2).transpose(0, 1)
