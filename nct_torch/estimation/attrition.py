"""A test of whether outcomes are missing more often in some cells, and Lee's bounds on effects."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from nct_torch.data.batch import Batch
from nct_torch.data.sample import Sample
from nct_torch.design.exposure import Cell
from nct_torch.errors import Finding
from nct_torch.estimation.contrasts import named_within
from nct_torch.estimation.randomization import (
    CHECK_LEVEL,
    Imbalance,
    assigned_units,
    measure_imbalance,
)
from nct_torch.kernels.tensors import arange_like, max_int, take

_DRAWS = 199  # Every analysis runs the test of attrition, so it uses few redraws.
_MAX_JACKKNIFE_GROUPS = 30
_MAX_POOLED_REPLICATES = 20

EstimateAndError = tuple[float, float]


@dataclass(frozen=True)
class Attrition:
    """A summary of the missing outcomes. Each rate and bound comes with its standard error."""

    rates: dict[Cell, EstimateAndError]  # The share of missing outcomes in each cell.
    test: Imbalance  # The randomisation test of whether those shares differ between the cells.
    bounds: dict[str, tuple[EstimateAndError, EstimateAndError]]  # Lee's bounds on each effect.

    @property
    def passed(self) -> bool:
        return bool(self.test.p_value[0] > CHECK_LEVEL)

    def findings(self) -> list[Finding]:
        """Return a warning if the cells' rates of missing outcomes differ significantly."""
        if self.passed:
            return []
        rates = ", ".join(
            f"{rate:.1%} in cell {cell}"
            for cell, (rate, _) in self.rates.items()
            if not math.isnan(rate)
        )
        bounds = "; ".join(
            f"{name} {low:.3g} to {high:.3g}"
            for name, ((low, _), (high, _)) in self.bounds.items()
            if not math.isnan(low + high)
        )
        detail = (
            f"The outcome is missing for {rates}. The estimates compare the units that remain, so "
            "they may be biased, and their intervals do not allow for that."
        )
        if bounds:
            detail += f" Lee's bounds, before sampling error, are: {bounds}."
        return [Finding("attrition", "Attrition differs between the cells", detail)]


def attrition_findings(sample: Sample) -> list[Finding]:
    """Return a warning of differential attrition, if there is any. Every analysis calls this."""
    attrition = measure_attrition(sample)
    return [] if attrition is None else attrition.findings()


def batch_attrition_findings(batch: Batch) -> list[Finding]:
    """Test once for differential attrition, pooling up to `_MAX_POOLED_REPLICATES` replicates.

    If each replicate were tested separately, some of the tests would reject by chance.
    """
    if not batch.study.count_missing_outcomes():
        return []
    n_pooled = min(len(batch), _MAX_POOLED_REPLICATES)
    sample = batch.sample_of(0, n_pooled)
    if sample.draws > 1:  # The same units are missing in every redraw, whatever their treatment.
        return []
    where = f" in the first {n_pooled} replicates taken together" if n_pooled > 1 else ""
    return [Finding(f.code, f.headline + where, f.detail) for f in attrition_findings(sample)]


@torch.inference_mode()
def measure_attrition(sample: Sample) -> Attrition | None:
    """Return the attrition among the eligible units, or None if all of them have an outcome."""
    if not sample.study.count_missing_outcomes():
        return None
    units, _ = assigned_units(sample)
    outcome = take(sample.all_outcomes, units).double()
    missing = outcome.isnan()
    cells = sample.probabilities.required_cells
    if not missing.any() or len(cells) < 2:
        return None

    # Jackknife weights: row 0 uses all clusters, and each later row leaves out one group of them.
    cluster = take(sample.study.network.cluster, units).unique_consecutive(return_inverse=True)[1]
    group = cluster % _MAX_JACKKNIFE_GROUPS
    left_out = arange_like(max_int(group) + 2, group)[:, None] - 1
    outcomes, weights, rates = {}, {}, {}
    for cell, cell_weight in zip(cells, cell_weights(sample), strict=True):
        weight = cell_weight[cell_weight > 0] * (group[cell_weight > 0] != left_out)
        is_missing = missing[cell_weight > 0]
        rates[cell] = weight[:, is_missing].sum(1) / weight.sum(1)
        outcomes[cell], order = outcome[cell_weight > 0][~is_missing].sort()
        weights[cell] = weight[:, ~is_missing][:, order] / weight.sum(1, keepdim=True)

    bounds = {}
    for contrast in named_within(cells):
        low, high = lee_bounds(*((outcomes[cell], weights[cell]) for cell in contrast.cells))
        bounds[str(contrast)] = _jackknife(low), _jackknife(high)
    test = measure_imbalance(sample, missing.double()[None], _DRAWS)
    return Attrition({cell: _jackknife(rate) for cell, rate in rates.items()}, test, bounds)


def cell_weights(sample: Sample) -> Tensor:
    """Return survey weight / π_i in each unit's own cell, else 0. Shape (required cells, units)."""
    units, survey_weight = assigned_units(sample)
    required = units.new_tensor(sample.probabilities.required)
    inverse = sample.probabilities.inverse_probability[take(sample.probabilities.unit_type, units)]
    is_in_cell = take(sample.all_cells, units) == required[:, None]
    return is_in_cell * inverse[:, required].T * survey_weight


def lee_bounds(
    cell: tuple[Tensor, Tensor], reference: tuple[Tensor, Tensor]
) -> tuple[Tensor, Tensor]:
    """Return bounds on the effect for the units that would have an outcome in both cells.

    Each argument is a pair: a cell's sorted outcomes, and their weights with one row per jackknife
    sample. A row sums to the cell's response rate. The cell with the higher rate is trimmed to the
    lower rate, from the top for one bound and the bottom for the other. We assume a change of cell
    moves every unit's chance of responding in the same direction.
    Source: Lee (2009), "Training, wages, and sample selection".
    """
    rate = torch.minimum(cell[1].sum(1), reference[1].sum(1))

    def mean_of_first(outcome: Tensor, weight: Tensor) -> Tensor:
        room = rate[:, None] - (weight.cumsum(1) - weight)
        return weight.minimum(room.clamp(min=0)) @ outcome / rate

    def mean_of_last(outcome: Tensor, weight: Tensor) -> Tensor:
        return mean_of_first(outcome.flip(0), weight.flip(1))

    return (
        mean_of_first(*cell) - mean_of_last(*reference),
        mean_of_last(*cell) - mean_of_first(*reference),
    )


def _jackknife(values: Tensor) -> EstimateAndError:
    """Return `values[0]` and its standard error, given the leave-one-group-out `values[1:]`."""
    replicates = values[1:]
    variance = (len(replicates) - 1) * replicates.var(correction=0)
    return float(values[0]), float(variance.sqrt())
