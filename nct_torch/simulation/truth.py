"""The true effects of simulated units."""

import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nct_torch.errors import InputError
from nct_torch.estimation.contrasts import NAMED, Contrast, as_contrast, sign_table
from nct_torch.inputs.columns import UnitTable
from nct_torch.kernels.tensors import arange_like
from nct_torch.simulation.scenarios import Scenario

EffectFunctions = Mapping[Any, Callable[[pd.DataFrame], Any] | float]


@dataclass(frozen=True)
class Truth:
    """Units of one kind have the same effects."""

    kind: Tensor  # (units,)
    means: Tensor  # (kinds, cells) each cell's mean outcome less that of cell (0, 0)

    def effects(self, contrasts: Sequence[Contrast]) -> Tensor:
        """(effects, kinds)."""
        return sign_table(contrasts, self.means.shape[1], self.means.device)[:, :-1] @ self.means.T


def means_from_contrasts(given: Mapping[Contrast, Tensor], levels: int) -> Tensor:
    """(kinds, cells) from some contrasts (kinds,).

    In a cell that none names, (0, g) is like (0, g - 1), and treatment does what it does at g - 1.
    """
    by_cell = {contrast.cell: (contrast.reference, values) for contrast, values in given.items()}
    means = {(0, 0): torch.zeros_like(next(iter(given.values())))}
    for own, level in [(own, level) for own in (0, 1) for level in range(levels)][1:]:
        if (own, level) in by_cell:
            reference, values = by_cell[own, level]
            means[own, level] = means[reference] + values
        elif own and level:
            means[own, level] = means[0, level] + (means[1, level - 1] - means[0, level - 1])
        else:
            means[own, level] = means[0, max(level - 1, 0)]
    return torch.stack(list(means.values()), 1)


def scenario_truth(scenario: Scenario, covariates: Tensor, size: float, levels: int) -> Truth:
    """The paper's effects, in which the total effect is 0."""
    needed = 2 if scenario.spillover[::2] == scenario.spillover[1::2] else 3
    if len(covariates) < needed:
        raise InputError(
            f"This scenario's effects depend on the first {needed} covariates, and there are "
            f"{len(covariates)}. Add covariates, or give true_effects."
        )
    kind = torch.zeros_like(covariates[0], dtype=torch.uint8)
    for row in range(needed):
        kind.add_(covariates[row] > 0, alpha=4 >> row)
    multiples = {"treatment": scenario.treatment, "spillover": scenario.spillover, "total": [0] * 8}
    given = {
        NAMED[name]: size * kind.new_tensor(by_kind, dtype=torch.float64)
        for name, by_kind in multiples.items()
    }
    return Truth(kind.long(), means_from_contrasts(given, levels))


def check_effects(effects: Any, levels: int) -> dict[Contrast, Any]:
    if not isinstance(effects, Mapping) or not effects:
        raise InputError(
            "true_effects must map effects to numbers or functions of the covariates, as in "
            "{'treatment': lambda x: x.x1, 'spillover': 0.5}."
        )
    checked: dict[Contrast, Any] = {}
    for name, effect in effects.items():
        contrast = as_contrast(name)
        sign_table([contrast], 2 * levels, torch.device("cpu"))  # refuses a level that is not there
        if not callable(effect) and not isinstance(effect, numbers.Real):
            raise InputError(
                f"The true effect {contrast} must be a number or a function of the covariates."
            )
        if contrast.reference > contrast.cell:
            raise InputError(
                f"The true effect {contrast} must compare a cell with a lower one. Swap them and "
                "change its sign."
            )
        for other in checked:
            if other.cell == contrast.cell:
                raise InputError(
                    f"The true effects {other} and {contrast} both set cell {other.cell}. Keep one "
                    "of them."
                )
        checked[contrast] = effect
    return checked


def own_truth(
    effects: Mapping[Contrast, Any], tables: Sequence[UnitTable], size: float, levels: int
) -> Truth:
    """The user's effects. A function sees one replicate at a time, so none depends on another."""

    def values(contrast: Contrast, table: UnitTable) -> Tensor:
        effect = effects[contrast]
        given = effect(table.frame.copy()) if callable(effect) else effect
        by_position = np.asarray(given) if isinstance(given, pd.Series) else given
        return table.numbers(by_position, f"true effect {contrast}")

    given = {
        contrast: size * torch.cat([values(contrast, table) for table in tables])
        for contrast in effects
    }
    means = means_from_contrasts(given, levels)
    return Truth(arange_like(len(means), means), means)
