"""Estimates and standard errors in groups of rows: a tree's nodes, or the user's own groups."""

import dataclasses
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nct_torch._options import Variance
from nct_torch.estimation.pair_terms import PairTerms
from nct_torch.estimation.rows import CellSums, Groups, cell_sums
from nct_torch.estimation.scores import Scorer, Scores
from nct_torch.estimation.variance import aronow_samii, cluster_robust, satterthwaite
from nct_torch.kernels.tensors import sum_by


class Note(IntEnum):
    """Why a row is unusual. Saved trees store these numbers."""

    NONE = 0
    EMPTY_CELL = 1
    LONE_UNIT = 2
    NEGATIVE = 3
    ONE_CLUSTER = 4
    NEGATIVE_ONE_CLUSTER = 5
    NO_SPREAD = 6
    NO_PAIRWISE = 7
    THIN_CELL = 8


@dataclass(frozen=True)
class Estimates:
    estimate: Tensor  # (groups, effects)
    std_error: Tensor  # (groups, effects)
    df: Tensor  # (groups, effects) of the t interval; infinite for a normal one
    note: Tensor  # (groups, effects)
    n: Tensor  # (groups,)
    cell_n: Tensor  # (groups, cells); no columns in a forest, or a fit of the first release
    cell_mean: Tensor  # (groups, cells) weighted by 1 / π; NaN for an empty cell

    def __setstate__(self, state: dict[str, Tensor]) -> None:
        """Pickles of the first release have no cells."""
        none = {"cell_n": state["note"][:, :0], "cell_mean": state["estimate"][:, :0]}
        vars(self).update(none | state)


@dataclass(frozen=True)
class Moments:
    """Each is (effects, groups)."""

    estimate: Tensor
    n2_variance: Tensor
    df: Tensor
    note: Tensor

    @staticmethod
    def normal(estimate: Tensor, n2_variance: Tensor) -> "Moments":
        none = torch.zeros_like(estimate, dtype=torch.long)
        return Moments(estimate, n2_variance, torch.full_like(estimate, torch.inf), none)

    @staticmethod
    def bare(estimate: Tensor) -> "Moments":
        unknown = torch.full_like(estimate, torch.nan)
        return Moments(estimate, unknown, unknown, torch.zeros_like(estimate, dtype=torch.long))


def estimate_groups(
    scorer: Scorer, groups: Groups, variance: Variance | None, pairs: PairTerms | None
) -> Estimates:
    """`pairs` are between the scorer's rows, if it has effects that take the pairwise variance."""
    sums = cell_sums(scorer.rows, groups)
    moments, _ = group_moments(scorer, dataclasses.replace(groups, sums=sums), variance, pairs)
    return finish(scorer, sums, moments)


def group_moments(
    scorer: Scorer,
    groups: Groups,
    variance: Variance | None,
    pairs: PairTerms | None,
    wanted: Tensor | None = None,
) -> tuple[Moments, Scores]:
    """τ = Σ ψ_i / N and its variance in each group; and the scores that the variance rests on.

    `pairs` need hold only those within the groups that are `wanted`.
    """
    rows = scorer.rows
    plain, scores = scorer.scores(groups, for_variance=variance is not None)
    size = cell_sums(rows, groups).size.sum(1)
    estimate = sum_by(rows.times_copies(plain.psi), groups.of_row, groups.count) / size
    if variance is None:
        return Moments.bare(estimate), scores

    pairwise = torch.full_like(estimate, torch.nan)
    if pairs is not None:
        pairwise = aronow_samii(rows, scores, pairs, groups)
        pairwise = pairwise.masked_fill(scorer.effects.is_scored, torch.nan)
    usable = pairwise >= 0
    moments = Moments.normal(estimate, pairwise)
    if pairs is not None and rows.sample.study.min_probability:  # the heaviest weights are common
        moments = dataclasses.replace(moments, df=satterthwaite(rows, scores, groups))
    if (usable if wanted is None else usable | ~wanted).all():
        return moments, scores

    by_cluster, clusters = cluster_robust(rows, scores, groups)
    negative = pairwise < 0
    lone = ~usable & (clusters < 2)
    note = (~usable & (variance == "pairwise")) * int(Note.NO_PAIRWISE)
    note = note.masked_fill(negative, int(Note.NEGATIVE))
    note = note.masked_fill(lone, int(Note.ONE_CLUSTER))
    note = note.masked_fill(negative & lone, int(Note.NEGATIVE_ONE_CLUSTER))
    df = torch.where(usable, moments.df, clusters - 1)
    return Moments(estimate, torch.where(usable, pairwise, by_cluster), df, note), scores


def finish(scorer: Scorer, sums: CellSums, moments: Moments) -> Estimates:
    """Blank what too few units support, and say why."""
    effects = scorer.effects
    weighed = effects.support[:, None]  # (effects, 1, slots)
    fewest = torch.where(weighed, sums.count, torch.inf).amin(2)
    thin = fewest < scorer.estimator.fewest
    size = sums.size.sum(1)
    nobody = (sums.count * weighed).sum(2).eq(0) & weighed.any(2) | (size == 0)
    empty = (fewest == 0) & effects.needs_cells | nobody
    lone = thin & effects.needs_cells | empty

    note = moments.note.masked_fill(moments.n2_variance == 0, int(Note.NO_SPREAD))
    note = note.masked_fill(thin, int(Note.THIN_CELL))
    note = note.masked_fill(lone, int(Note.LONE_UNIT))
    note = note.masked_fill(empty, int(Note.EMPTY_CELL))
    return Estimates(
        estimate=moments.estimate.masked_fill(empty, torch.nan).T,
        std_error=(moments.n2_variance.sqrt() / size).masked_fill(lone, torch.nan).T,
        df=moments.df.T,
        note=note.T,
        n=sums.count.sum(1).long(),
        cell_n=sums.count[:, :-1].long(),
        cell_mean=(sums.outcome / sums.total)[:, :-1],
    )


NOTES = {
    Note.NONE: "",
    Note.EMPTY_CELL: "a cell of this effect has no unit here",
    Note.LONE_UNIT: "no standard error: a cell of this effect has only one unit here",
    Note.NEGATIVE: "the pairwise variance was negative, so this is the cluster variance",
    Note.ONE_CLUSTER: "no standard error: the cluster variance needs two clusters",
    Note.NEGATIVE_ONE_CLUSTER: (
        "no standard error: the pairwise variance was negative, and there is one cluster"
    ),
    Note.NO_SPREAD: "the variance estimate is 0: the outcomes here do not vary",
    Note.NO_PAIRWISE: "the cluster variance, as this effect has no pairwise one",
    Note.THIN_CELL: "a cell that this effect weighs has too few units here to trust the interval",
}


def note_column(estimates: Any) -> np.ndarray:
    return np.array([NOTES[note] for note in Note], dtype=object)[estimates.note.ravel()]
