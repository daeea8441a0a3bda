"""Estimates in fixed groups under many weightings of the clusters, from each cluster's sums."""

import torch
from torch import Tensor

from nct_torch.estimation.rows import CellSums, Groups
from nct_torch.estimation.scores import Scorer
from nct_torch.kernels.tensors import sum_by, take


def resampled_effects(scorer: Scorer, groups: Groups, copies: Tensor) -> Tensor:
    """(draws, groups, effects) for one tree's rows and `copies` (draws, clusters) of its clusters.

    An estimate is NaN where a cell that it needs is empty.
    """
    rows, effects, estimator = scorer.rows, scorer.effects, scorer.estimator
    clusters = copies.shape[1]
    slot = take(rows.member_place, rows.member) * groups.count + groups.of_row

    def totals(values: Tensor) -> Tensor:
        """From (..., rows) to (..., draws, groups)."""
        by_cluster = sum_by(values, slot, clusters * groups.count).unflatten(-1, (clusters, -1))
        return copies.double() @ by_cluster

    in_cell = torch.nn.functional.one_hot(rows.cell.long(), rows.sample.cells + 1).T.double()
    weight = in_cell * rows.times_survey_weight(rows.inverse_probability)
    count = totals(in_cell)
    by_cell = count, totals(in_cell * rows.size), totals(weight), totals(weight * rows.outcome)
    means = estimator.cell_means(CellSums(*(own.flatten(1).T for own in by_cell)))
    total = totals(scorer.scores(groups)[0].psi)
    if scorer.by_group and means is not None and (fitted := estimator.predict(rows, groups)):
        # The cell means move with the draw. ψ_i has the slope a_i(c) (1 - 1[c_i = c] / π_i) in m.
        shift = means.T.view_as(count)[:-1] - fitted.table[:, None]
        a = effects.weights[..., None] if effects.alike else take(effects.weights, rows.position)
        slope = totals(a * (rows.size - weight))[:, :-1]
        total = total + (slope * shift).sum(1)
    needed = (effects.support & effects.needs_cells).double()
    empty = torch.tensordot(needed, (count == 0).double(), 1) > 0
    return (total / totals(rows.size)).masked_fill(empty, torch.nan).permute(1, 2, 0)
