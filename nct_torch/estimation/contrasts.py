"""Effects that are the difference between the mean outcomes of two cells."""

import operator
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from nct_torch.data.sample import Sample
from nct_torch.design.exposure import NAMED_CELLS, Cell
from nct_torch.errors import InputError, some, suggest
from nct_torch.estimation.effect import Effect, PerUnit


def as_cell(given: Any) -> Cell:
    try:
        treated, level = map(operator.index, given)
    except (TypeError, ValueError):
        treated = level = -1
    if treated not in (0, 1) or level < 0:
        raise InputError(f"A cell is (own treatment 0 or 1, exposure level from 0), not {given!r}.")
    return treated, level


@dataclass(frozen=True)
class Contrast(Effect):
    """The mean outcome in one cell minus the mean outcome in another.

    Args:
        cell: (own treatment, exposure level).
        reference: the cell that it is compared with.

    Example:
        >>> str(nct.Contrast((0, 1), (0, 0))), str(nct.Contrast((0, 2), (0, 0)))
        ('spillover', '(0,2)-(0,0)')
    """

    cell: tuple[int, int]
    reference: tuple[int, int]

    names = tuple(NAMED_CELLS)

    def __post_init__(self) -> None:
        for name in ("cell", "reference"):
            object.__setattr__(self, name, as_cell(getattr(self, name)))
        if self.cell == self.reference:
            raise InputError(f"A contrast needs two different cells, not {self.cell} twice.")

    def __str__(self) -> str:
        written_out = "({},{})-({},{})".format(*self.cell, *self.reference)
        return next((name for name, contrast in NAMED.items() if contrast == self), written_out)

    @classmethod
    def parse(cls, text: str) -> "Contrast | None":
        if match := re.fullmatch(r"\((\d),(\d+)\)-\((\d),(\d+)\)", text.replace(" ", "")):
            treated, level, reference_treated, reference_level = map(int, match.groups())
            return cls((treated, level), (reference_treated, reference_level))
        return NAMED.get(text)

    @property
    def cells(self) -> tuple[Cell, ...]:
        return self.cell, self.reference

    def check(self, sample: Sample) -> None:
        _check_levels(self, sample.cells // 2)
        required = sample.probabilities.required_cells
        for cell in self.cells:
            if cell in required:
                continue
            if cell in sample.probabilities.possible_cells:
                cause = "which is not among required_cells. Add it there"
            else:
                cause = "which is impossible under this design and exposure. Change those"
            others = some(map(str, named_within(required))) or "none of the named effects"
            raise InputError(
                f"The effect {self} needs cell {cell}, {cause}, or ask for an effect between the "
                f"cells {some(required, 20)}: {others}."
            )

    def cell_weights(self, sample: Sample, per_unit: PerUnit) -> Tensor:
        return sign_table([self], sample.cells, sample.study.device)[0, :-1]


NAMED = {name: Contrast(*cells) for name, cells in NAMED_CELLS.items()}


def named_within(cells: Sequence[Cell] | None) -> list[Contrast]:
    """Return the named effects, such as "spillover", that use only `cells`. None allows all."""
    return [named for named in NAMED.values() if cells is None or set(named.cells) <= set(cells)]


def as_contrast(effect: Any) -> Contrast:
    """Accept a `Contrast`, its name, or its cells written out as in "(1,2)-(0,0)"."""
    contrast = Contrast.parse(effect) if isinstance(effect, str) else effect
    if isinstance(contrast, Contrast):
        return contrast
    raise InputError(
        f"{effect!r} is not an effect between two cells. {suggest(effect, NAMED)} "
        "For others, use nct.Contrast."
    )


def _check_levels(contrast: Contrast, n_levels: int) -> None:
    if (level := max(cell[1] for cell in contrast.cells)) >= n_levels:
        raise InputError(
            f"The effect {contrast} needs exposure level {level}, but the exposure has levels 0 to "
            f"{n_levels - 1}. Give the exposure more cut points."
        )


def sign_table(contrasts: Sequence[Contrast], cells: int, device: torch.device) -> Tensor:
    """Return a row per contrast: +1 at its cell, -1 at its reference. Shape (effects, cells+1)."""
    n_levels = cells // 2
    rows = [[0.0] * (cells + 1) for _ in contrasts]
    for row, contrast in zip(rows, contrasts, strict=True):
        _check_levels(contrast, n_levels)
        for (treated, level), sign in zip(contrast.cells, (1.0, -1.0), strict=True):
            row[treated * n_levels + level] = sign
    return torch.tensor(rows, dtype=torch.float64, device=device)
