"""Estimates and variances of effects in groups of rows: a tree's nodes, or the user's own groups."""

from dataclasses import dataclass
from enum import IntEnum

import torch
from torch import Tensor

from nct_torch._options import Estimator, Variance
from nct_torch._tensors import compact, largest, sum_by, take
from nct_torch.estimation.pair_terms import GroupPairs, PairTerms
from nct_torch.estimation.rows import Rows
from nct_torch.estimation.scores import Scores, hajek_for_variance, score

_EQUAL_MEANS = 1e-14  # two means this close, beside their size, differ by rounding alone
_ROUNDING = 1e-12  # a variance this little below 0, beside its unit terms, is 0


class Note(IntEnum):
    """Why a row is unusual. Saved trees store these numbers."""

    NONE = 0
    EMPTY_CELL = 1
    LONE_UNIT = 2
    NEGATIVE = 3
    ONE_CLUSTER = 4
    NEGATIVE_ONE_CLUSTER = 5
    NO_SPREAD = 6


@dataclass(frozen=True)
class Estimates:
    estimate: Tensor  # (groups, effects)
    std_error: Tensor  # (groups, effects)
    df: Tensor  # (groups, effects) of the t interval; infinite for a normal one
    note: Tensor  # (groups, effects)
    n: Tensor  # (groups,)


@dataclass(frozen=True)
class Estimand:
    """What is to be estimated on some rows, and how. With `variance=None`, no standard errors."""

    rows: Rows
    signs: Tensor
    estimator: Estimator
    variance: Variance | None
    pairs: PairTerms | None  # between the rows, for the pairwise variance


def cluster_deviations(
    rows: Rows, psi: Tensor, group: Tensor, size: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """For each cluster within each group: its member, its group, and its sum of centred scores (effects, _)."""
    groups, members, group = len(size), len(rows.cluster), group.long()
    # A member's groups lie close together, so counting from its lowest keeps the keys dense.
    lowest = group.new_full((members,), groups).scatter_reduce_(0, rows.member, group, "amin")
    above = group - take(lowest, rows.member)
    span = largest(above) + 1
    key, piece = compact(above.add_(rows.member, alpha=span), members * span)
    centred = psi - take(sum_by(rows.weigh(psi), group, groups) / size.clamp(min=1), group)
    return key // span, take(lowest, key // span) + key % span, sum_by(centred, piece, len(key))


def _cluster_variance(
    rows: Rows, psi: Tensor, group: Tensor, size: Tensor
) -> tuple[Tensor, Tensor]:
    """N² V (effects, groups), and the number of clusters in each group."""
    member, owner, deviation = cluster_deviations(rows, psi, group, size)
    copies = take(rows.member_weight, member)
    clusters = sum_by(copies, owner, len(size))
    return sum_by(deviation.square() * copies, owner, len(size)) * clusters / (
        clusters - 1
    ), clusters


def _variance(
    estimand: Estimand, scores: Scores, group: Tensor, size: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """N² V, degrees of freedom and notes, each (effects, groups)."""
    rows, pairs, groups = estimand.rows, estimand.pairs, len(size)
    if pairs is None:
        spread, clusters = _cluster_variance(rows, scores.psi, group, size)
        lone = (clusters < 2).expand_as(spread)
        return (
            spread.masked_fill(lone, torch.nan),
            (clusters - 1).expand_as(spread),
            lone * int(Note.ONE_CLUSTER),
        )
    own = sum_by(rows.weigh(scores.signed.square()), group, groups)
    one = take(group, pairs.first)
    within = pairs.terms(rows, scores.value).mul_(take(group, pairs.second).eq_(one).double())
    spread = own + sum_by(within, one, groups)
    negative = spread < -_ROUNDING * own
    spread, df, note = (
        spread.clamp(min=0),
        torch.full_like(spread, torch.inf),
        negative * int(Note.NEGATIVE),
    )
    if negative.any():
        other, clusters = _cluster_variance(rows, scores.psi, group, size)
        spread = torch.where(negative, other.masked_fill(clusters < 2, torch.nan), spread)
        df = torch.where(negative, clusters - 1, df)
        note = note.masked_fill(negative & (clusters < 2), int(Note.NEGATIVE_ONE_CLUSTER))
    return spread, df, note


def estimate_groups(
    estimand: Estimand, group: Tensor, groups: int, prediction: Tensor | None = None
) -> tuple[Estimates, Scores]:
    """The estimates in each group, and the scores that their variances rest on."""
    rows, signs = estimand.rows, estimand.signs
    slots = signs.shape[1]
    counts = sum_by(rows.copies, rows.cell.add(group, alpha=slots), groups * slots).view(-1, slots)
    size = counts.sum(1)
    scores = score(estimand.estimator, rows, group, groups, signs, prediction)
    if scores.means is None or scores.totals is None:
        estimate = sum_by(rows.weigh(scores.psi), group, groups) / size
    else:
        estimate = signs @ scores.means.T
        estimate = estimate.masked_fill(
            estimate.abs() < _EQUAL_MEANS * (signs.abs() @ scores.means.abs().T), 0
        )
        if estimand.variance:
            scores = hajek_for_variance(scores, scores.totals, rows, group, size, signs)
    if estimand.variance:
        spread, df, note = _variance(estimand, scores, group, size)
    else:
        spread = df = torch.full_like(estimate, torch.nan)
        note = torch.zeros_like(estimate, dtype=torch.long)
    return _finish(estimand, counts, estimate, spread, df, note), scores


def _finish(
    estimand: Estimand, counts: Tensor, estimate: Tensor, spread: Tensor, df: Tensor, note: Tensor
) -> Estimates:
    """Blank what too few units support. `counts` is (groups, slots); the others are (effects, groups)."""
    size, fewest = (
        counts.sum(1),
        torch.where(estimand.signs[:, None] != 0, counts, torch.inf).amin(2),
    )
    too_few = fewest < (2 if estimand.estimator == "hajek" else 1)
    note = note.masked_fill(spread == 0, int(Note.NO_SPREAD)).masked_fill(
        too_few, int(Note.LONE_UNIT)
    )
    note = note.masked_fill(fewest == 0, int(Note.EMPTY_CELL))
    std_error = (spread.sqrt() / size).masked_fill(too_few, torch.nan)
    return Estimates(
        estimate.masked_fill(fewest == 0, torch.nan).T, std_error.T, df.T, note.T, size.long()
    )


def roll_up(
    estimand: Estimand, leaf: Tensor, between: GroupPairs, parent: Tensor, depth: Tensor
) -> Estimates | None:
    """Horvitz-Thompson in every node of some trees, from sums in their leaves; None if a variance is negative.

    A node comes after its `parent`. A pair counts from the lowest node that holds both its ends upward.
    """
    rows, signs, nodes, deepest = estimand.rows, estimand.signs, len(parent), largest(depth)
    slot, value = torch.add(leaf, rows.cell, alpha=nodes), rows.outcome * rows.inverse
    weighed, one, other = rows.weigh(value), between.one, between.other
    for _ in range(2 * deepest):
        one, other = torch.minimum(one, other), torch.maximum(one, other)
        other = torch.where(other > one, take(parent, other), other)
    by_cell = [
        sum_by(own, slot, nodes * signs.shape[1]).view(-1, nodes)
        for own in (rows.copies, weighed, weighed * value)
    ]
    sums = torch.cat(
        [
            by_cell[0],
            signs @ by_cell[1],
            signs.abs() @ by_cell[2],
            sum_by(between.parts.sum(0), one, nodes),
        ]
    )
    for level in range(deepest, 0, -1):
        sums += sum_by(sums * (depth == level), parent, nodes)
    counts, total, own, within = sums.split([signs.shape[1], *[len(signs)] * 3])
    if (own + within < -_ROUNDING * own).any():
        return None
    df, note = torch.full_like(own, torch.inf), torch.zeros_like(own, dtype=torch.long)
    return _finish(estimand, counts.T, total / counts.sum(0), (own + within).clamp(min=0), df, note)
