"""Estimates in fixed groups under many weightings of the clusters, from each cluster's sums."""

import torch
from torch import Tensor

from nct_torch._tensors import sum_by, take
from nct_torch.estimation.rows import CellSums, Groups
from nct_torch.estimation.scores import Scorer


def resampled_effects(scorer: Scorer, groups: Groups, copies: Tensor) -> Tensor:
    """(draws, groups, effects) for one tree's rows and `copies` (draws, clusters) of its clusters.

    An estimate is NaN where a cell that it needs is empty.
    """
    rows, effects, estimator = scorer.rows, scorer.effects, scorer.estimator
    clusters = copies.shape[1]
    slot = take(rows.member_place, rows.member) * groups.count + groups.of_row

    def totals(values: Tensor) -> Tensor:
        """From (..., rows) to (..., draws, groups)."""
        return copies.double() @ sum_by(values, slot, clusters * groups.count).unflatten(
            -1, (clusters, -1)
        )

    in_cell = torch.nn.functional.one_hot(rows.cell.long(), rows.sample.cells + 1).T.double()
    count = totals(in_cell)
    size = totals(rows.size)
    total = totals(scorer.scores(groups)[0].psi)
    if scorer.by_group and not estimator.trains:
        # The cell means move with the draw. ψ_i has the slope a_i(c) (1 - 1[c_i = c] / π_i) in m.
        weight = in_cell * rows.by_survey(rows.inverse)
        by_cell = [
            count,
            totals(in_cell * rows.size),
            totals(weight),
            totals(weight * rows.outcome),
        ]
        means = estimator.cell_means(CellSums(*(own.flatten(1).T for own in by_cell)))
        fitted = estimator.predict(rows, groups)
        assert means is not None and fitted is not None
        shift = means.T.view_as(count)[:-1] - fitted.table[:, None]
        a = effects.weights[..., None] if effects.alike else take(effects.weights, rows.position)
        slope = totals(a * (rows.size - weight))[:, :-1]
        total = total + (slope * shift).sum(1)
    needed = (effects.support & effects.needs_cells).double()
    empty = torch.tensordot(needed, (count == 0).double(), 1) > 0
    return (total / size).masked_fill(empty, torch.nan).permute(1, 2, 0)
