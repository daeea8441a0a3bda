"""Wald tests that an effect is the same in all the leaves of a tree, given their covariance."""

from dataclasses import dataclass

import torch
from torch import Tensor

from nct_torch.estimation.estimates import Estimates
from nct_torch.estimation.pair_terms import GroupPairs
from nct_torch.estimation.rows import Groups, Rows
from nct_torch.estimation.variance import cluster_deviations
from nct_torch.kernels.tensors import max_int, sum_by, take

MOST_LEAVES = 256  # a tree with more has no test


@dataclass(frozen=True)
class Leaves:
    """The leaves of many trees in a table (trees, width), with their estimates."""

    place: Tensor  # (nodes,) of each leaf in the flat table
    size: Tensor  # (trees, width) N
    usable: Tensor  # (effects, trees, width) whether there is a leaf with a standard error
    estimate: Tensor  # (effects, trees, width); 0 where not usable
    error: Tensor  # (effects, trees, width); 1 where not usable

    @staticmethod
    def of(
        estimates: Estimates, size: Tensor, is_leaf: Tensor, tree: Tensor, trees: int
    ) -> "Leaves":
        """`size`, `is_leaf` and `tree` describe the nodes, sorted by tree."""
        count = sum_by(is_leaf.long(), tree, trees)
        is_leaf = is_leaf & take(count <= MOST_LEAVES, tree)
        count *= count <= MOST_LEAVES
        width = max(max_int(count), 1)
        rank = is_leaf.cumsum(0) - 1 - take(count.cumsum(0) - count, tree)
        place = rank * is_leaf + tree * width

        def in_table(values: Tensor) -> Tensor:
            flat = sum_by(values.masked_fill(~is_leaf, 0), place, trees * width)
            return flat.unflatten(-1, (trees, width))

        error = in_table(estimates.std_error.T)
        usable = error > 0
        estimate = in_table(estimates.estimate.T).masked_fill(~usable, 0)
        return Leaves(place, in_table(size), usable, estimate, error.masked_fill(~usable, 1))


def wald_by_pairs(leaves: Leaves, between: GroupPairs) -> Tensor:
    """The χ² test, with the covariance of the pairs that straddle two leaves.

    Their corrections for zeros go on the diagonal, which keeps every contrast conservative.
    """
    trees, width = leaves.size.shape
    one = take(leaves.place, between.one)
    other = take(leaves.place, between.other)
    cross, by_first, by_second = between.parts * (one != other)
    half = sum_by(cross, one * width + other % width, trees * width * width) / 2
    half = half.view(-1, trees, width, width)
    diagonal = sum_by(by_first, one, trees * width) + sum_by(by_second, other, trees * width)
    covariance = half + half.mT + diagonal.view(-1, trees, width).diag_embed()  # times N_l N_m

    spread = leaves.error * leaves.size.masked_fill(leaves.size == 0, 1)
    correlation = covariance / (spread[..., None] * spread[..., None, :])
    correlation.diagonal(dim1=2, dim2=3).add_(1)
    statistic, df = _wald(leaves, correlation)
    return _packed(statistic / df, df, torch.full_like(df, torch.inf))


def wald_by_clusters(leaves: Leaves, rows: Rows, psi: Tensor, leaf: Tensor) -> Tensor:
    """Hotelling's F test, with the correlation of the leaves' cluster sums."""
    trees, width = leaves.size.shape
    groups = Groups(trees * width, take(leaves.place, leaf))
    member, group, deviation = cluster_deviations(rows, psi, groups)
    slot = take(rows.member_place, member) * width + group % width
    deviation = deviation * take(rows.member_copies, member).sqrt()
    table = sum_by(deviation, slot, rows.cluster_copies.numel() * width).view(
        -1, *rows.cluster_copies.shape, width
    )
    table = torch.nn.functional.normalize(table, dim=2, eps=1e-300)

    statistic, df = _wald(leaves, table.mT @ table)
    clusters = sum_by(rows.member_copies * (rows.member_size > 0), rows.member_tree, trees)
    other_df = clusters - df
    return _packed(statistic * other_df / (clusters - 1) / df, df, other_df)


def _wald(leaves: Leaves, correlation: Tensor) -> tuple[Tensor, Tensor]:
    """The squared distance of the whitened estimates from the line of equal effects, and its df."""
    usable = leaves.usable
    identity = torch.eye(usable.shape[2], dtype=torch.float64, device=usable.device)
    correlation = torch.where(usable[..., None] & usable[..., None, :], correlation, identity)
    factor, failed = torch.linalg.cholesky_ex(correlation)
    columns = torch.stack([leaves.estimate, usable.double()], 3) / leaves.error[..., None]
    observed, line = torch.linalg.solve_triangular(factor, columns, upper=False).unbind(3)
    common = (observed * line).sum(2, keepdim=True) / line.square().sum(2, keepdim=True)
    distance = (observed - line * common).square().sum(2)
    return distance.masked_fill(failed != 0, torch.nan), usable.sum(2).double() - 1


def _packed(f: Tensor, df: Tensor, other_df: Tensor) -> Tensor:
    """(trees, effects, 3): F and its two degrees of freedom. F is NaN where there is no test."""
    f = f.masked_fill((df < 1) | (other_df < 2), torch.nan)
    return torch.stack([f, df.clamp(min=0), other_df], 2).transpose(0, 1)
