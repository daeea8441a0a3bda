"""The options of a fit, and their validation."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from nct_torch._options import Criterion, Normalize, Variance, check_choice, check_whole
from nct_torch.data.sample import Population
from nct_torch.design.exposure import Cell
from nct_torch.errors import InputError, some
from nct_torch.estimation.contrasts import NAMED, Contrast, named_within
from nct_torch.estimation.effect import Effect, common_population
from nct_torch.estimation.registry import as_effect, as_effects, estimator_named
from nct_torch.estimation.takeup import TakeupEffect, check_estimator_is_linear, takeup_effects_of

Effects = Mapping[Any, float] | str | Effect | list[Any] | tuple[Any, ...] | None

_FEWEST_SCORE_BINS = 32
_UNITS_PER_SCORE_BIN = 100


@dataclass(frozen=True)
class Settings:
    """The options of `NetworkCausalTree`, in the form that the fitting code uses."""

    effects: tuple[Effect, ...]  # The effects that the splits aim at.
    weights: tuple[float, ...]  # Their weights ω, which are positive and sum to 1.
    report: tuple[Effect, ...]  # The effects that are estimated.
    criterion: Criterion
    normalize: Normalize
    estimator: str  # A key of `ESTIMATORS`.
    variance: Variance
    max_depth: int
    min_size: int
    max_bins: int | None
    seed: int
    split_alpha: float | None = None
    covariate_fraction: float = 1.0  # The share of the covariates that each node may try.
    std_errors: bool = True
    corrected: bool = False  # Whether the intervals are corrected for the search.

    @property
    def population(self) -> Population:
        return common_population(self.effects + self.report)

    def bin_limit(self, n_units: Tensor) -> Tensor:
        """Return the most bins that a covariate may have, given each tree's discovery sample size.

        With criterion="score" the limit is lower, because the sign-flip test recomputes every
        candidate split, and finer bins would cost time without adding power.
        """
        limit = torch.full_like(n_units, min(self.max_bins or 2**30, 2**30), dtype=torch.long)
        if self.criterion != "score" or self.max_bins is None:
            return limit
        return limit.minimum((n_units.long() // _UNITS_PER_SCORE_BIN).clamp(min=_FEWEST_SCORE_BINS))


def named_effects(cells: Sequence[Cell] | None, *, takeup: bool = False) -> list[Effect]:
    """Return the built-in contrasts among `cells` and, if `takeup`, their take-up effects."""
    if named := named_within(cells):
        return [*named, *(takeup_effects_of(named) if takeup else ())]
    raise InputError(
        f"No unit is eligible for any of the named effects: the cells are {some(cells or (), 20)}. "
        "Use another exposure, or compare two of these cells with `nct.Contrast`."
    )


def _default_targets(cells: Sequence[Cell] | None, criterion: str) -> list[Effect]:
    if criterion != "score":
        named = named_effects(cells)
        return [item for item in named if item in (NAMED["treatment"], NAMED["spillover"])] or named

    # The search should use every required cell, so add contrasts until each cell is in one of them.
    cells = sorted(cells or {cell for named in NAMED.values() for cell in named.cells})
    preferred = [NAMED[name] for name in ("treatment", "spillover", "treatment_exposed")]
    contrasts = [contrast for contrast in preferred if {*contrast.cells} <= {*cells}]
    for cell in cells[1:]:
        untreated = (0, cell[1])
        reference = untreated if cell[0] and untreated in cells else cells[0]
        contrasts.append(Contrast(cell, reference))
    targets: list[Effect] = []
    for contrast in contrasts:
        if not {*contrast.cells} <= {cell for target in targets for cell in target.cells}:
            targets.append(contrast)
    return targets or named_effects(cells)


def target_weights(
    effects: Effects, cells: Sequence[Cell] | None, criterion: str = "honest"
) -> dict[Effect, float]:
    """Return the effects that the user asked the splits to aim at, with weights that sum to 1."""
    if not isinstance(effects, Mapping):
        listed = _default_targets(cells, criterion) if effects is None else effects
        effects = dict.fromkeys(as_effects(listed), 1)
    weights: dict[Effect, float] = {}
    for name, weight in effects.items():
        if not isinstance(weight, numbers.Real) or not 0 <= float(weight) < math.inf:
            raise InputError(
                f"The weight of the effect {name} must be a number of at least 0, not {weight!r}."
            )
        effect = as_effect(name)
        if weight:
            weights[effect] = weights.get(effect, 0.0) + float(weight)
    if not weights:
        raise InputError("`effects` needs at least one effect with a positive weight.")
    return {effect: weight / sum(weights.values()) for effect, weight in weights.items()}


def settings_from(
    params: Mapping[str, Any],
    seed: int,
    cells: Sequence[Cell] | None,
    *,
    takeup: bool = False,
    **others: Any,
) -> Settings:
    """Check the options that trees and forests have in common.

    Args:
        params: the options, by name.
        seed: the seed of the fit.
        cells: the required cells, which decide the default effects.
        takeup: whether the default report should include the effects on take-up and on compliers.
        others: further fields of `Settings`.
    """
    choices = {"criterion": Criterion, "normalize": Normalize, "variance": Variance}
    for name, literal in choices.items():
        check_choice(name, params[name], literal)
    estimator = estimator_named(params["estimator"])
    check_whole("max_depth", params["max_depth"], 0)
    check_whole("min_size", params["min_size"], 0)
    if params["max_bins"] is not None:
        check_whole("max_bins", params["max_bins"], 2)

    requested = target_weights(params["effects"], cells, params["criterion"])
    report = params["report"]
    if report is None:
        # Contrasts exclude ineligible units, so add them only if a target already does so.
        has_contrast = any(effect.population == "eligible" for effect in requested)
        report = [*(named_within(cells) if has_contrast else ()), *requested]
        report += takeup_effects_of(report) if takeup and not estimator.trains else []
    check_estimator_is_linear(as_effects(report), params["estimator"])

    weights: dict[Effect, float] = {}
    for effect, weight in requested.items():  # Splits target the effect of assignment, not take-up.
        target = effect.contrast if isinstance(effect, TakeupEffect) else effect
        weights[target] = weights.get(target, 0.0) + weight
    return Settings(
        effects=tuple(weights),
        weights=tuple(weights.values()),
        report=as_effects(report),
        seed=seed,
        estimator=params["estimator"],
        max_depth=int(params["max_depth"]),
        min_size=int(params["min_size"]),
        max_bins=params["max_bins"] and int(params["max_bins"]),
        **{name: params[name] for name in choices},
        **others,
    )


def check_correctable(settings: Settings, discovery_fraction: float, discovery: Any) -> None:
    """Raise an error if these options do not allow correcting the intervals for the search."""
    problem = None
    if settings.criterion != "score":
        problem = f'needs criterion="score", not criterion="{settings.criterion}". Set that'
    elif estimator_named(settings.estimator).trains:
        problem = (
            "needs an estimator that is linear in the outcome, which "
            f'estimator="{settings.estimator}" is not. Use estimator="hajek"'
        )
    elif discovery is not None or discovery_fraction not in (0.5, 1):
        option = "`discovery_fraction`" if discovery is None else "`discovery`"
        problem = f"searches all clusters, so it takes no {option}. Leave that out"
    if problem:
        raise InputError(f'estimate_on="all_corrected" {problem}, or use estimate_on="held_out".')
