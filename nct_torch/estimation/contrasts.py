"""Effects, as differences between two cells."""

import operator
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from nct_torch.errors import InputError, suggest


@dataclass(frozen=True)
class Contrast:
    """The mean outcome in `cell` less that in `reference`. A cell is (own treatment, exposure level)."""

    cell: tuple[int, int]
    reference: tuple[int, int]

    def __post_init__(self) -> None:
        for name in ("cell", "reference"):
            given = getattr(self, name)
            try:
                own, level = map(operator.index, given)
            except (TypeError, ValueError):
                own = level = -1
            if own not in (0, 1) or level < 0:
                raise InputError(
                    f"A cell is (own treatment 0 or 1, exposure level from 0), not {given!r}."
                )
            object.__setattr__(self, name, (own, level))
        if self.cell == self.reference:
            raise InputError(f"A contrast needs two different cells, not {self.cell} twice.")

    def __str__(self) -> str:
        spelt = "({},{})-({},{})".format(*self.cell, *self.reference)
        return next((name for name, contrast in NAMED.items() if contrast == self), spelt)


NAMED = {
    "treatment": Contrast((1, 0), (0, 0)),
    "spillover": Contrast((0, 1), (0, 0)),
    "treatment_exposed": Contrast((1, 1), (0, 1)),
    "spillover_treated": Contrast((1, 1), (1, 0)),
    "total": Contrast((1, 1), (0, 0)),
}


def as_contrast(effect: Any) -> Contrast:
    """A `Contrast` from itself, its name, or its spelling, such as "(1,2)-(0,0)"."""
    if isinstance(effect, Contrast):
        return effect
    if isinstance(effect, str):
        if effect in NAMED:
            return NAMED[effect]
        if spelt := re.fullmatch(r"\((\d),(\d+)\)-\((\d),(\d+)\)", effect.replace(" ", "")):
            a, b, c, d = map(int, spelt.groups())
            return Contrast((a, b), (c, d))
    raise InputError(
        f"{effect!r} is not an effect. {suggest(effect, NAMED)} For others, use nct.Contrast."
    )


def as_contrasts(effects: Any) -> tuple[Contrast, ...]:
    """One effect or several, without repeats; None means the five named ones."""
    if effects is None:
        return tuple(NAMED.values())
    listed = (
        effects if isinstance(effects, Iterable) and not isinstance(effects, str) else [effects]
    )
    if contrasts := tuple(dict.fromkeys(map(as_contrast, listed))):
        return contrasts
    raise InputError("No effect is named. Give at least one, such as 'treatment'.")


def sign_table(contrasts: Sequence[Contrast], cells: int, device: torch.device) -> Tensor:
    """(effects, cells + 1): +1 on each contrast's cell, -1 on its reference. The last slot is for no cell."""
    levels, rows = cells // 2, [[0.0] * (cells + 1) for _ in contrasts]
    for row, contrast in zip(rows, contrasts, strict=True):
        for (own, level), sign in ((contrast.cell, 1.0), (contrast.reference, -1.0)):
            if level >= levels:
                raise InputError(
                    f"The effect {contrast} needs exposure level {level}, but the exposure has levels 0 to "
                    f"{levels - 1}. Give the exposure more cut points."
                )
            row[own * levels + level] = sign
    return torch.tensor(rows, dtype=torch.float64, device=device)
