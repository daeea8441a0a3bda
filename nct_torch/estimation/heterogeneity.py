"""Wald tests that an effect is the same in all the leaves of a tree, allowing for their covariance."""

import torch
from torch import Tensor

from nct_torch._tensors import largest, sum_by, take
from nct_torch.estimation.estimates import Estimand, Estimates, cluster_deviations
from nct_torch.estimation.pair_terms import GroupPairs
from nct_torch.estimation.scores import Scores

MOST_LEAVES = 256  # a tree with more has no test


def _pairwise(between: GroupPairs, place: Tensor, trees: int, width: int) -> Tensor:
    """What pairs that straddle two leaves add to N_l N_m times the covariance, (effects, trees, width, width).

    Their zero-probability corrections go on the diagonal, which keeps every contrast of leaves conservative.
    """
    one, other = take(place, between.one), take(place, between.other)
    cross, first, second = between.parts * (one != other)
    size, shape = trees * width, (-1, trees, width, width)
    half = sum_by(cross, one * width + other % width, size * width).view(shape) / 2
    diagonal = sum_by(first, one, size) + sum_by(second, other, size)
    return half + half.mT + diagonal.view(shape[:3]).diag_embed()


def _by_cluster(
    estimand: Estimand, scores: Scores, leaf: Tensor, size: Tensor, width: int
) -> Tensor:
    """The correlation of the leaves' cluster sums, (effects, trees, width, width)."""
    rows = estimand.rows
    member, owner, deviation = cluster_deviations(rows, scores.psi, leaf, size.flatten().double())
    slot = take(rows.place, member) * width + owner % width
    table = sum_by(
        deviation * take(rows.member_weight, member).sqrt(), slot, rows.weights.numel() * width
    )
    table = table.view(-1, *rows.weights.shape, width)
    table = torch.nn.functional.normalize(table, dim=2, eps=1e-300)
    return table.mT @ table


def wald_tests(
    estimand: Estimand,
    source: GroupPairs | Scores,
    estimates: Estimates,
    is_leaf: Tensor,
    tree: Tensor,
    node: Tensor,
) -> Tensor:
    """(trees, effects, 3): the F statistic and its two degrees of freedom; NaN where there is no test.

    `is_leaf` and `tree` describe the nodes, sorted by tree; `node` is the leaf of each row. The covariance
    comes from the pair terms between leaves or, for the cluster variance, from the scores within them.
    """
    rows = estimand.rows
    leaves = sum_by(is_leaf.long(), tree, rows.trees)
    is_leaf = is_leaf & take(leaves <= MOST_LEAVES, tree)
    leaves *= leaves <= MOST_LEAVES
    width = max(largest(leaves), 1)
    place = (is_leaf.cumsum(0) - 1 - take(leaves.cumsum(0) - leaves, tree)) * is_leaf + tree * width

    def by_leaf(values: Tensor) -> Tensor:
        return sum_by(values.masked_fill(~is_leaf, 0), place, rows.trees * width).unflatten(
            -1, (rows.trees, width)
        )

    error, size = by_leaf(estimates.std_error.T), by_leaf(estimates.n)
    usable = error > 0
    error, value = (
        error.masked_fill(~usable, 1),
        by_leaf(estimates.estimate.T).masked_fill(~usable, 0),
    )
    df = usable.sum(2).double() - 1
    if isinstance(source, Scores):
        correlation = _by_cluster(estimand, source, take(place, node), size, width)
        clusters = sum_by(rows.member_weight * (rows.member_size > 0), rows.member_tree, rows.trees)
        other_df = clusters - df
        scale = other_df / (clusters - 1)  # Hotelling's
    else:
        spread = error * size.clamp(min=1)
        correlation = _pairwise(source, place, rows.trees, width) / (
            spread[..., None] * spread[..., None, :]
        )
        correlation.diagonal(dim1=2, dim2=3).add_(1)
        other_df, scale = torch.full_like(df, torch.inf), torch.ones_like(df)
    identity = torch.eye(width, dtype=torch.float64, device=tree.device)
    factor, failed = torch.linalg.cholesky_ex(
        torch.where(usable[..., None] & usable[..., None, :], correlation, identity)
    )
    # The statistic is the squared distance of the whitened estimates from the line of equal effects.
    white = torch.linalg.solve_triangular(
        factor, torch.stack([value, usable.double()], 3) / error[..., None], upper=False
    )
    observed, line = white.unbind(3)
    gap = observed - line * (
        (observed * line).sum(2, keepdim=True) / line.square().sum(2, keepdim=True)
    )
    statistic = (gap.square().sum(2) * scale / df).masked_fill(
        (failed != 0) | (df < 1) | (other_df < 2), torch.nan
    )
    return torch.stack([statistic, df.clamp(min=0), other_df], 2).transpose(0, 1)
