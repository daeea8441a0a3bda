"""What every effect provides, and a set of effects on one sample."""

import numbers
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, get_args

from torch import Tensor

from nct_torch._lazy import lazy
from nct_torch.data.sample import Population, Sample
from nct_torch.design.exposure import Cell
from nct_torch.errors import InputError
from nct_torch.estimation.rows import Rows
from nct_torch.kernels.tensors import take

# From a number, a value per unit or a column's name, and its role, to a value per unit of a study.
PerUnit = Callable[[Any, str], Tensor]


class Effect:
    """Something to estimate: the mean, over the units that it counts, of a score.

    Most effects are a weight for each unit and cell, τ_i = Σ_c a_i(c) Y_i(c), and define
    `cell_weights`. One that is not defines `scores` instead, and takes the cluster variance.
    Effects compare and hash by value, and `str` gives a name that `parse` reads back.
    """

    population: ClassVar[Population] = "eligible"
    names: ClassVar[Sequence[str]] = ()  # to suggest after a typing error

    @classmethod
    def parse(cls, text: str) -> "Effect | None":
        """The effect of this kind that `text` names, if any."""
        return None

    @property
    def cells(self) -> tuple[Cell, ...]:
        """The cells without a unit in each of which a group has no estimate."""
        return ()

    def check(self, sample: Sample) -> None:
        """Refuse a sample on which this effect means nothing."""

    def warnings(self, sample: Sample) -> list[str]:
        return []

    def cell_weights(self, sample: Sample, per_unit: PerUnit) -> Tensor | None:
        """a_i(c): (cells,) if all units share it, or else (cells, units of the study)."""
        return None

    def scores(self, rows: Rows, residual: Tensor) -> Tensor:
        """ψ_i of rows that hold every unit of their clusters, from each one's R_i."""
        raise NotImplementedError


def common_population(effects: Sequence[Effect]) -> Population:
    """The units that all of these effects count."""
    return min((effect.population for effect in effects), key=get_args(Population).index)


class EffectSet:
    """Some effects on one sample.

    Attributes:
        weights: a_i(c), (effects, slots) if all units share it, or else (effects, slots, units of
            the study). The last slot is for a unit in no cell.
        scored: the numbers of the effects that give their own scores. Their weights are 0.
    """

    def __init__(self, effects: Sequence[Effect], sample: Sample, per_unit: PerUnit | None = None):
        self.effects = tuple(effects)
        self.sample = sample
        for effect in effects:
            effect.check(sample)
        tables = [effect.cell_weights(sample, per_unit or self._numbers_only) for effect in effects]
        self.scored = [number for number, table in enumerate(tables) if table is None]
        none = sample.probabilities.log_probability.new_zeros(sample.cells)
        filled = [none if table is None else table for table in tables]
        self.alike = all(table.dim() == 1 for table in filled)
        units = () if self.alike else (sample.study.network.size,)
        self.weights = none.new_empty(len(filled), sample.cells + 1, *units)
        self.weights[:, -1] = 0
        for row, table in zip(self.weights, filled, strict=True):
            row[:-1] = table if self.alike else table.view(sample.cells, -1)

    def _numbers_only(self, given: Any, role: str) -> Tensor:
        if not isinstance(given, numbers.Real):
            raise InputError(f"The {role} must be one number here, not {type(given).__name__}.")
        return self.sample.probabilities.log_probability.new_full(
            (self.sample.study.network.size,), float(given)
        )

    def __len__(self) -> int:
        return len(self.effects)

    @property
    def weighs_cells(self) -> bool:
        return len(self.scored) < len(self)

    @property
    def by_cell_alone(self) -> bool:
        """Whether every effect is one fixed combination of the cells' means."""
        return self.alike and not self.scored

    @lazy
    def support(self) -> Tensor:
        """(effects, slots) whether some counted unit gives each cell a weight."""
        weighed = self.weights != 0
        return weighed if self.alike else (weighed & self.sample.counted).any(2)

    @lazy
    def needs_cells(self) -> Tensor:
        """(effects, 1) whether an estimate needs a unit in every cell that it weighs."""
        return self.weights.new_tensor([[bool(effect.cells)] for effect in self.effects]).bool()

    @lazy
    def is_scored(self) -> Tensor:
        """(effects, 1) whether each is among `scored`."""
        return self.weights.new_tensor([[n in self.scored] for n in range(len(self))]).bool()

    def observed(self, cell: Tensor, position: Tensor) -> Tensor:
        """(effects, units) a_i(c_i)."""
        if self.alike:
            return take(self.weights, cell)
        return take(self.weights.flatten(1), cell.long() * self.weights.shape[2] + position)
