"""Estimates and standard errors in groups of rows, such as a tree's nodes or a user's groups."""

import dataclasses
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nct_torch._options import Variance
from nct_torch.estimation.pair_terms import GroupPairs, PairTerms
from nct_torch.estimation.rows import CellSums, Groups, cell_sums
from nct_torch.estimation.scores import Scorer, VarianceScores
from nct_torch.estimation.variance import (
    arm_df,
    aronow_samii,
    cluster_robust,
    cluster_sums,
    effective_clusters,
    has_heavy_tails,
    satterthwaite_df,
    welch_df,
)


class Note(IntEnum):
    """What is unusual about an estimate. Saved fits store these numbers."""

    NONE = 0
    EMPTY_CELL = 1
    LONE_UNIT = 2
    NEGATIVE = 3
    ONE_CLUSTER = 4
    NEGATIVE_ONE_CLUSTER = 5
    NO_SPREAD = 6
    NO_PAIRWISE = 7
    THIN_CELL = 8
    WEAK_TAKEUP = 9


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
    Note.WEAK_TAKEUP: "assignment hardly moves take-up here, so this ratio is unreliable",
}


def note_column(estimates: Any) -> np.ndarray:
    """Return the text of each note, from estimates whose fields are NumPy arrays."""
    return np.array([NOTES[note] for note in Note], dtype=object)[estimates.note.ravel()]


@dataclass(frozen=True)
class Estimates:
    """The results for each group and effect. `inference_columns` turns them into intervals."""

    estimate: Tensor  # (groups, effects) the estimated effect.
    std_error: Tensor  # (groups, effects) the standard error of the estimate.
    df: Tensor  # (groups, effects) the degrees of freedom; infinite for a normal interval.
    note: Tensor  # (groups, effects) what is unusual about the estimate, as a value of `Note`.
    n: Tensor  # (groups,) the number of units.
    # (groups, cells) the units in each cell. Forests and fits of the first release have no columns.
    cell_n: Tensor
    cell_mean: Tensor  # (groups, cells) the mean outcome, weighted by 1 / π; NaN for an empty cell.
    # (groups, effects, 2) two coefficients for Fieller's confidence interval, if some effect is a
    # ratio. They are the arguments `linear` and `quadratic` of `fieller_margin`.
    ratio_terms: Tensor | None = None
    # (groups, effects, 3) for intervals that are corrected for the search. The first two values are
    # how far the estimate could move down and up while the search still chose this group. The third
    # is the log of the number of groups that the search could have chosen.
    selection: Tensor | None = None

    def __setstate__(self, state: dict[str, Tensor]) -> None:
        """Load a pickle of the first release, which lacks `cell_n` and `cell_mean`."""
        no_cells = {"cell_n": state["note"][:, :0], "cell_mean": state["estimate"][:, :0]}
        vars(self).update(no_cells | state)


@dataclass(frozen=True)
class Moments:
    """Estimates with their variances. Each field has the shape (effects, groups)."""

    estimate: Tensor
    n2_variance: Tensor  # The variance of the estimate, times the squared size N of the group.
    df: Tensor
    note: Tensor

    @staticmethod
    def without_variance(estimate: Tensor) -> "Moments":
        unknown = torch.full_like(estimate, torch.nan)
        return Moments(estimate, unknown, unknown, torch.zeros_like(estimate, dtype=torch.long))


@dataclass(frozen=True)
class VariancePlan:
    """How the variance and its degrees of freedom are computed. Tensors have a flag per group."""

    pairwise: Tensor  # Whether the group uses the pairwise variance.
    welch: bool  # Whether the degrees of freedom allow for cells with few units.
    satterthwaite: Tensor  # Whether the degrees of freedom allow for a few very large scores.
    pairwise_was_requested: bool


def plan_variance(
    scorer: Scorer, groups: Groups, variance: Variance | None, pairs: PairTerms | None
) -> VariancePlan:
    """Choose each group's variance estimator and degrees of freedom.

    Horvitz-Thompson with the pairwise variance and no `min_probability` gets normal intervals.
    """
    rows = scorer.rows
    no_tree = torch.zeros_like(rows.replicate, dtype=torch.bool)
    pairwise = no_tree if pairs is None else pairs.used_by(rows)
    # If `min_probability` is set, many weights are near its inverse, so a few scores can dominate.
    needs_satterthwaite = pairwise if rows.sample.study.min_probability else no_tree
    if scorer.estimator.depends_on_group:
        needs_satterthwaite = needs_satterthwaite | has_heavy_tails(rows)
    return VariancePlan(
        groups.from_trees(pairwise),
        scorer.depends_on_group,
        groups.from_trees(needs_satterthwaite),
        variance == "pairwise",
    )


def estimate_groups(
    scorer: Scorer, groups: Groups, variance: Variance, pairs: PairTerms | None
) -> Estimates:
    """Estimate the effects in each group. `pairs` is needed only for the pairwise variance."""
    groups = dataclasses.replace(groups, sums=cell_sums(scorer.rows, groups))
    estimate, scores = scorer.estimate(groups)
    pair_terms = None if pairs is None else pairs.by_group(scorer.rows, scores.value, groups)
    plan = plan_variance(scorer, groups, variance, pairs)
    moments = add_variance(estimate, scores, groups, pair_terms, plan)
    return finish_estimates(scorer, cell_sums(scorer.rows, groups), moments)


def add_variance(
    estimate: Tensor,
    scores: VarianceScores,
    groups: Groups,
    pair_terms: GroupPairs | None,
    plan: VariancePlan,
) -> Moments:
    """Compute the variance and the degrees of freedom of the estimate in each group.

    The cluster variance is used wherever the pairwise one is not wanted, does not exist, or is
    negative.
    """
    by_cell = scores.residual_powers(groups, 2)
    unit_terms = by_cell.sum(2)
    df = torch.full_like(estimate, torch.inf)
    if plan.welch:
        df = welch_df(by_cell, scores.weight_powers(groups, 2), scores.weight_powers(groups, 4))
        df = df.masked_fill(scores.effects.is_custom, torch.inf)
    if plan.satterthwaite.any():
        by_unit = satterthwaite_df(unit_terms, scores.residual_powers(groups, 4).sum(2))
        df = torch.where(plan.satterthwaite, df.minimum(by_unit), df)

    pairwise = torch.full_like(estimate, torch.nan)
    if pair_terms is not None:
        pairwise = aronow_samii(unit_terms, pair_terms)
        pairwise.masked_fill_(scores.effects.is_custom | ~plan.pairwise, torch.nan)
    usable = pairwise >= 0
    if usable.all():
        return Moments(estimate, pairwise, df, torch.zeros_like(estimate, dtype=torch.long))

    sums = cluster_sums(scores, groups)
    by_cluster, n_clusters = cluster_robust(sums, groups.count)
    cluster_df = effective_clusters(sums.size, sums.copies, sums.group, groups.count) - 1
    if sums.arm is not None:
        cluster_df = cluster_df.minimum(arm_df(sums, groups.count))
    df = torch.where(usable, df, df.minimum(cluster_df.clamp(min=1)))
    negative = pairwise < 0
    one_cluster = ~usable & (n_clusters < 2)
    note = (~usable & (plan.pairwise | plan.pairwise_was_requested)) * int(Note.NO_PAIRWISE)
    note.masked_fill_(negative, int(Note.NEGATIVE))
    note.masked_fill_(one_cluster, int(Note.ONE_CLUSTER))
    note.masked_fill_(negative & one_cluster, int(Note.NEGATIVE_ONE_CLUSTER))
    return Moments(estimate, torch.where(usable, pairwise, by_cluster), df, note)


def finish_estimates(scorer: Scorer, sums: CellSums, moments: Moments) -> Estimates:
    """Compute standard errors. A result that rests on too few units becomes NaN, with a note."""
    effects = scorer.effects
    support = effects.support[:, None]  # (effects, 1, cells + 1) the cells that each effect uses.
    smallest_cell = torch.where(support, sums.count, torch.inf).amin(2)
    thin = smallest_cell < scorer.estimator.min_cell_units
    size = sums.size.sum(1)
    no_units = (sums.count * support).sum(2).eq(0) & support.any(2) | (size == 0)
    no_estimate = (smallest_cell == 0) & effects.needs_cells | no_units
    no_std_error = thin & effects.needs_cells | no_estimate

    note = moments.note.masked_fill(moments.n2_variance == 0, int(Note.NO_SPREAD))
    note = note.masked_fill(thin, int(Note.THIN_CELL))
    note = note.masked_fill(no_std_error, int(Note.LONE_UNIT))
    note = note.masked_fill(no_estimate, int(Note.EMPTY_CELL))
    return Estimates(
        estimate=moments.estimate.masked_fill(no_estimate, torch.nan).T,
        std_error=(moments.n2_variance.sqrt() / size).masked_fill(no_std_error, torch.nan).T,
        df=moments.df.T,
        note=note.T,
        n=sums.count.sum(1).long(),
        cell_n=sums.count[:, :-1].long(),
        cell_mean=(sums.outcome / sums.total)[:, :-1],
    )
