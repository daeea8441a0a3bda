"""The base class of the effects, and a table of the weights that effects give to the cells."""

import numbers
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, get_args

from torch import Tensor

from nct_torch._lazy import lazy
from nct_torch.data.sample import Population, Sample
from nct_torch.design.exposure import Cell
from nct_torch.errors import Finding, InputError
from nct_torch.estimation.rows import Rows
from nct_torch.kernels.tensors import take

# A function that turns a number, an array or a column's name into one value for each unit of the
# study. Its second argument says what the value is for, and is used in error messages.
PerUnit = Callable[[Any, str], Tensor]


class Effect:
    """A quantity to estimate, which is the mean of a score over a population of units.

    Most effects are a weighted sum of potential outcomes, τ_i = Σ_c a_i(c) Y_i(c), and define the
    weights a_i(c) in `cell_weights`. The others define `scores`, and always use the cluster
    variance. Effects compare and hash by value, and `parse(str(effect))` gives the effect back.
    """

    population: ClassVar[Population] = "eligible"
    names: ClassVar[Sequence[str]] = ()  # The names to suggest when the user misspells an effect.

    @classmethod
    def parse(cls, text: str) -> "Effect | None":
        """Return the effect of this kind that `text` names, or None."""
        return None

    @property
    def cells(self) -> tuple[Cell, ...]:
        """The cells that must be non-empty for the effect to be estimable."""
        return ()

    def check(self, sample: Sample) -> None:
        """Raise an `InputError` if the effect is not defined for this sample."""

    def warnings(self, sample: Sample) -> list[Finding]:
        """Return reasons to doubt this effect on this sample."""
        return []

    def cell_weights(self, sample: Sample, per_unit: PerUnit) -> Tensor | None:
        """Return the weight of each cell: shape (cells,), or (cells, units) if units differ."""
        return None

    def scores(self, rows: Rows, residual: Tensor) -> Tensor:
        """Return each row's score ψ_i from its residual outcome. `rows` must be whole clusters."""
        raise NotImplementedError


def common_population(effects: Sequence[Effect]) -> Population:
    """Return the largest population on which all of these effects are defined."""
    return min((effect.population for effect in effects), key=get_args(Population).index)


class EffectSet:
    """Several effects on one sample, with the weight a_i(c) that each gives unit i's cell c.

    Attributes:
        weights: a_i(c), of shape (effects, cells + 1) if all units share them, and otherwise
            (effects, cells + 1, study units). The extra cell is for units that are in no cell.
        same_for_all_units: whether all units share the weights, so that there is no axis of units.
        custom: the positions of the effects that define their own scores. Their weights are 0.
    """

    def __init__(self, effects: Sequence[Effect], sample: Sample, per_unit: PerUnit | None = None):
        self.effects = tuple(effects)
        self.sample = sample
        for effect in effects:
            effect.check(sample)
        tables = [effect.cell_weights(sample, per_unit or self._numbers_only) for effect in effects]
        self.custom = [number for number, table in enumerate(tables) if table is None]
        self.same_for_all_units = all(table is None or table.dim() == 1 for table in tables)
        unit_axis = () if self.same_for_all_units else (sample.study.network.size,)
        like = sample.probabilities.log_probability
        self.weights = like.new_zeros(len(tables), sample.cells + 1, *unit_axis)
        for weights, table in zip(self.weights, tables, strict=True):
            if table is not None:
                weights[:-1] = table.view(sample.cells, -1) if unit_axis else table

    def _numbers_only(self, value: Any, role: str) -> Tensor:
        if not isinstance(value, numbers.Real):
            raise InputError(f"The {role} must be one number here, not {type(value).__name__}.")
        like = self.sample.probabilities.log_probability
        return like.new_full((self.sample.study.network.size,), float(value))

    def __len__(self) -> int:
        return len(self.effects)

    @property
    def weighs_cells(self) -> bool:
        """Whether at least one effect is defined by weights on the cells."""
        return len(self.custom) < len(self)

    @property
    def combines_cell_means(self) -> bool:
        """Whether every effect is a fixed combination of the cells' means, as a contrast is."""
        return self.same_for_all_units and not self.custom

    @lazy
    def support(self) -> Tensor:
        """Whether each effect weights each cell for at least one unit: (effects, cells + 1)."""
        nonzero = self.weights != 0
        return nonzero if self.same_for_all_units else (nonzero & self.sample.counted).any(2)

    @lazy
    def needs_cells(self) -> Tensor:
        """Whether each effect is undefined if one of its cells is empty. Shape (effects, 1)."""
        return self.weights.new_tensor([[bool(effect.cells)] for effect in self.effects]).bool()

    @lazy
    def is_custom(self) -> Tensor:
        """Whether each effect defines `scores` instead of cell weights. Shape (effects, 1)."""
        return self.weights.new_tensor([[n in self.custom] for n in range(len(self))]).bool()

    def observed(self, cell: Tensor, position: Tensor) -> Tensor:
        """Return each effect's weight on each unit's observed cell, with shape (effects, units)."""
        if self.same_for_all_units:
            return take(self.weights, cell)
        return take(self.weights.flatten(1), cell.long() * self.weights.shape[2] + position)
