"""The truth of a batch, whether `simulate` or `rerandomize` made it."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from nct_torch.data.redraws import Redraws
from nct_torch.data.sample import Sample
from nct_torch.estimation.contrasts import Contrast
from nct_torch.estimation.effect import Effect
from nct_torch.kernels.tensors import arange_like
from nct_torch.simulation.estimands import unit_effects
from nct_torch.simulation.simulate import SimulatedBatch

KnownBatch = SimulatedBatch | Redraws

_DECIMALS = 10  # effects that agree this far are one: equal sums may round apart


def cell_means(batch: KnownBatch, first: int, last: int) -> Tensor:
    """μ_i(c) (units, cells) in a run of replicates, less each unit's μ_i(0, 0).

    A unit without an outcome gains nothing.
    """
    if isinstance(batch, SimulatedBatch):
        return batch.cell_means(first, last)
    outcomes = batch.potential_outcomes.double().nan_to_num()
    return outcomes - outcomes[:, :1]


def _decimals(batch: KnownBatch) -> int:
    """Differences of potential outcomes are no more exact than the largest of those."""
    if isinstance(batch, SimulatedBatch):
        return _DECIMALS
    outcomes = batch.potential_outcomes.nan_to_num()
    noise = 100 * torch.finfo(outcomes.dtype).eps * float(outcomes.abs().max())
    return min(_DECIMALS, math.floor(-math.log10(noise))) if noise else _DECIMALS


class TrueEffects:
    """Some effects on the units of a batch, a run of replicates at a time."""

    def __init__(self, batch: KnownBatch, effects: Sequence[Effect]):
        self.batch = batch
        self.effects = effects
        self._values: dict[int, Tensor] = {}  # that effects name, by identity
        self._shared = None
        if isinstance(batch, Redraws):
            _, values = self._by_unit(batch.sample_of(0, 1), 0, 1)
            distinct, kind = values.unique(dim=1, return_inverse=True)
            self._shared = kind, distinct

    def of(self, sample: Sample, first: int, last: int) -> tuple[Tensor, Tensor]:
        """The kind of each unit of the run's study, and the effects (effects, kinds)."""
        if self._shared is not None:
            return self._shared
        assert isinstance(self.batch, SimulatedBatch)
        truth = self.batch.truth
        contrasts = [effect for effect in self.effects if isinstance(effect, Contrast)]
        if len(contrasts) < len(self.effects) or len(truth.means) == len(truth.kind):
            return self._by_unit(sample, first, last)
        kind = truth.kind[self.batch.units_of(first, last)]
        return kind, truth.effects(contrasts).round(decimals=_DECIMALS)

    def _by_unit(self, sample: Sample, first: int, last: int) -> tuple[Tensor, Tensor]:
        def per_unit(given: Any, role: str) -> Tensor:
            if id(given) not in self._values:
                self._values[id(given)] = self.batch.matrix(given, role)[:, 0]
            return self._values[id(given)][self.batch.units_of(first, last)]

        means = cell_means(self.batch, first, last)
        values = unit_effects(self.effects, sample, means, per_unit)
        return arange_like(len(means), means), values.round(decimals=_decimals(self.batch))
