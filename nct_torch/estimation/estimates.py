"""Estimates and variances of effects in groups of rows: a tree's nodes, or the user's own groups."""

from dataclasses import dataclass
from enum import IntEnum

import torch
from torch import Tensor

from nct_torch._options import Estimator, Variance
from nct_torch._tensors import compact, largest, sum_by, take
from nct_torch.estimation.pair_terms import PairTerms
from nct_torch.estimation.rows import Rows
from nct_torch.estimation.scores import Scores, hajek_for_variance, score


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


def cluster_deviations(rows: Rows, psi: Tensor, group: Tensor, size: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For each cluster within each group: its member, its group, and its sum of centred scores (effects, _)."""
    groups, members = len(size), len(rows.cluster)
    # A member's groups lie close together, so counting from its lowest keeps the keys dense.
    lowest = group.new_full((members,), groups).scatter_reduce_(0, rows.member, group, "amin")
    above = group - take(lowest, rows.member)
    span = largest(above) + 1
    key, piece = compact(above.add_(rows.member, alpha=span), members * span)
    centred = psi - take(sum_by(rows.weigh(psi), group, groups) / size.clamp(min=1), group)
    return key // span, take(lowest, key // span) + key % span, sum_by(centred, piece, len(key))


def _cluster_variance(rows: Rows, psi: Tensor, group: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
    """N² V (effects, groups), and the number of clusters in each group."""
    member, owner, deviation = cluster_deviations(rows, psi, group, size)
    copies = take(rows.member_weight, member)
    clusters = sum_by(copies, owner, len(size))
    return sum_by(deviation.square() * copies, owner, len(size)) * clusters / (clusters - 1), clusters


def _variance(estimand: Estimand, scores: Scores, group: Tensor, size: Tensor) -> tuple[Tensor, Tensor, Tensor]:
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
    within = pairs.terms(rows, scores.value) * (one == take(group, pairs.second)).double()
    spread = own + sum_by(within, one, groups)
    negative = spread < -1e-12 * own
    spread, df, note = spread.clamp(min=0), torch.full_like(spread, torch.inf), negative * int(Note.NEGATIVE)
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
    fewest = torch.where(signs[:, None] != 0, counts, torch.inf).amin(2)  # (effects, groups)
    scores = score(estimand.estimator, rows, group, groups, signs, prediction)
    if scores.means is None or scores.totals is None:
        estimate = sum_by(rows.weigh(scores.psi), group, groups) / size
    else:
        estimate = signs @ scores.means.T
        if estimand.variance:
            scores = hajek_for_variance(scores, scores.totals, rows, group, size, signs)
    if estimand.variance:
        spread, df, note = _variance(estimand, scores, group, size)
        note = note.masked_fill(spread == 0, int(Note.NO_SPREAD))
    else:
        spread = df = torch.full_like(estimate, torch.nan)
        note = torch.zeros_like(estimate, dtype=torch.long)
    too_few = fewest < (2 if estimand.estimator == "hajek" else 1)
    note = note.masked_fill(too_few, int(Note.LONE_UNIT)).masked_fill(fewest == 0, int(Note.EMPTY_CELL))
    std_error = (spread.sqrt() / size).masked_fill(too_few, torch.nan)
    return Estimates(estimate.masked_fill(fewest == 0, torch.nan).T, std_error.T, df.T, note.T, size.long()), scores
