"""Wald tests that an effect is the same in all the leaves of a tree, allowing for their covariance."""

import torch
from torch import Tensor

from nct_torch._tensors import largest, sum_by, take
from nct_torch.estimation.estimates import Estimand, Estimates, cluster_deviations
from nct_torch.estimation.pair_terms import PairTerms, pair_parts
from nct_torch.estimation.scores import Scores


def _pairwise(estimand: Estimand, pairs: PairTerms, scores: Scores, leaf: Tensor, width: int) -> Tensor:
    """What pairs that straddle two leaves add to N_l N_m times the covariance, (effects, trees, width, width).

    Their zero-probability corrections go on the diagonal, which keeps every contrast of leaves conservative.
    """
    rows = estimand.rows
    one, other = take(leaf, pairs.first), take(leaf, pairs.second)
    straddles = (one != other) * take(rows.copies, pairs.first)
    cross, first, second = pair_parts(pairs.table, pairs.kind, pairs.first, pairs.second, scores.value, rows.inverse)
    size, shape = rows.trees * width, (-1, rows.trees, width, width)
    column = take(torch.arange(size, device=leaf.device) % width, other)
    half = sum_by(cross.mul_(straddles), column.add_(one, alpha=width), size * width).view(shape) / 2
    diagonal = sum_by(first.mul_(straddles), one, size) + sum_by(second.mul_(straddles), other, size)
    return half + half.mT + diagonal.view(shape[:3]).diag_embed()


def _by_cluster(estimand: Estimand, scores: Scores, leaf: Tensor, size: Tensor, width: int) -> Tensor:
    """The correlation of the leaves' cluster sums, (effects, trees, width, width)."""
    rows = estimand.rows
    member, owner, deviation = cluster_deviations(rows, scores.psi, leaf, size.flatten().double())
    slot = take(rows.place, member) * width + owner % width
    table = sum_by(deviation * take(rows.member_weight, member).sqrt(), slot, rows.weights.numel() * width)
    table = table.view(-1, *rows.weights.shape, width)
    table = torch.nn.functional.normalize(table, dim=2, eps=1e-300)
    return table.mT @ table


def wald_tests(
    estimand: Estimand, scores: Scores, estimates: Estimates, is_leaf: Tensor, tree: Tensor, node: Tensor
) -> Tensor:
    """(trees, effects, 3): the F statistic and its two degrees of freedom; NaN where there is no test.

    `is_leaf` and `tree` describe the nodes, sorted by tree; `node` is the leaf of each row.
    """
    rows = estimand.rows
    leaves = sum_by(is_leaf.long(), tree, rows.trees)
    width = largest(leaves)
    place = is_leaf.cumsum(0) - 1 - take(leaves.cumsum(0) - leaves, tree) + tree * width
    place = place.masked_fill(~is_leaf, rows.trees * width)

    def by_leaf(values: Tensor) -> Tensor:
        return sum_by(values, place, rows.trees * width + 1)[..., :-1].unflatten(-1, (rows.trees, width))

    error, size, leaf = by_leaf(estimates.std_error.T), by_leaf(estimates.n), take(place, node)
    usable = error > 0
    error, value = error.masked_fill(~usable, 1), by_leaf(estimates.estimate.T).masked_fill(~usable, 0)
    df = usable.sum(2).double() - 1
    if estimand.pairs is None:
        correlation = _by_cluster(estimand, scores, leaf, size, width)
        clusters = sum_by(rows.member_weight * (rows.member_size > 0), rows.member_tree, rows.trees)
        other_df = clusters - df
        scale = other_df / (clusters - 1)  # Hotelling's
    else:
        spread = error * size.clamp(min=1)
        correlation = _pairwise(estimand, estimand.pairs, scores, leaf, width) / (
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
    gap = observed - line * ((observed * line).sum(2, keepdim=True) / line.square().sum(2, keepdim=True))
    statistic = (gap.square().sum(2) * scale / df).masked_fill((failed != 0) | (df < 1) | (other_df < 2), torch.nan)
    return torch.stack([statistic, df.clamp(min=0), other_df], 2).transpose(0, 1)
