"""Estimates in fixed groups under many weightings of the clusters, from per-cluster sums."""

import torch
from torch import Tensor

from nct_torch._options import Estimator
from nct_torch._tensors import sum_by, take
from nct_torch.estimation.rows import Rows
from nct_torch.estimation.scores import score


def resampled_effects(
    estimator: Estimator,
    rows: Rows,
    group: Tensor,
    groups: int,
    signs: Tensor,
    prediction: Tensor | None,
    copies: Tensor,
) -> Tensor:
    """(draws, groups, effects) for one tree's rows and `copies` (draws, clusters); NaN where a cell is empty."""
    slot, weights = take(rows.place, rows.member) * groups + group, copies.double().T

    def totals(values: Tensor) -> Tensor:
        return (
            sum_by(values, slot, len(weights) * groups).unflatten(1, (-1, groups)).mT @ weights
        ).permute(2, 1, 0)

    in_cell = torch.nn.functional.one_hot(rows.cell.long(), signs.shape[1]).T.double()
    counts = totals(in_cell)
    if estimator == "hajek":
        means = totals(in_cell * rows.inverse * rows.outcome) / totals(
            in_cell * rows.inverse
        ).clamp(min=1)
        effects = means @ signs.T
    else:
        effects = totals(score(estimator, rows, group, groups, signs, prediction).psi) / counts.sum(
            2, keepdim=True
        )
    return effects.masked_fill((counts == 0).double() @ signs.abs().T > 0, torch.nan)
