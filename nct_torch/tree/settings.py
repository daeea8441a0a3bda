"""What the engine is asked to do, already checked."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from nct_torch._options import Criterion, Normalize, Variance, check_choice, check_whole
from nct_torch.data.sample import Population
from nct_torch.design.exposure import Cell
from nct_torch.errors import InputError, some
from nct_torch.estimation.contrasts import NAMED, named_within
from nct_torch.estimation.effect import Effect, common_population
from nct_torch.estimation.registry import as_effect, as_effects, estimator_named


@dataclass(frozen=True)
class Settings:
    effects: tuple[Effect, ...]  # what the splits aim at
    weights: tuple[float, ...]  # ω: positive, summing to 1
    report: tuple[Effect, ...]  # what is estimated
    criterion: Criterion
    normalize: Normalize
    estimator: str  # a key of ESTIMATORS
    variance: Variance
    max_depth: int
    min_size: int
    max_bins: int | None
    seed: int
    split_alpha: float | None = None
    covariate_fraction: float = 1.0  # of the covariates that each node may try
    std_errors: bool = True

    @property
    def population(self) -> Population:
        return common_population(self.effects + self.report)


@dataclass(frozen=True)
class Plan:
    """The trees to grow, each a replicate and copies of its clusters."""

    replicate: Tensor  # (trees,) in increasing order
    discovery: Tensor  # (trees, clusters) copies of each cluster that the splits are chosen on
    estimation: Tensor  # (trees, clusters) copies that the effects are estimated on
    number: Tensor  # (trees,) what seeds each tree's choice of covariates
    # (trees, 2, clusters) where a unit's sources must lie for it to be kept on each side, if ties
    # cross clusters. By default, in the clusters that the side holds.
    sides: Tensor | None = None


Effects = Mapping[Any, float] | str | Effect | list[Any] | tuple[Any, ...] | None


def named_effects(cells: Sequence[Cell] | None) -> list[Effect]:
    """Those that the required `cells` allow; all five for None."""
    if named := named_within(cells):
        return list(named)
    raise InputError(
        f"No unit is eligible for any of the named effects: the cells are {some(cells or (), 20)}. "
        "Use another exposure, or name two of them with nct.Contrast."
    )


def _default_targets(cells: Sequence[Cell] | None) -> list[Effect]:
    named = named_effects(cells)
    return [own for own in named if own in (NAMED["treatment"], NAMED["spillover"])] or named


def target_weights(effects: Effects, cells: Sequence[Cell] | None) -> dict[Effect, float]:
    """ω: the effects that the splits aim at, with weights that sum to 1."""
    if not isinstance(effects, Mapping):
        effects = dict.fromkeys(
            as_effects(_default_targets(cells) if effects is None else effects), 1
        )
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
        raise InputError("effects needs at least one effect with a positive weight.")
    return {effect: weight / sum(weights.values()) for effect, weight in weights.items()}


def settings_from(
    params: Mapping[str, Any], seed: int, cells: Sequence[Cell] | None, **others: Any
) -> Settings:
    """Check the options that trees and forests have in common. `cells` are the required ones."""
    choices = {"criterion": Criterion, "normalize": Normalize, "variance": Variance}
    for name, literal in choices.items():
        check_choice(name, params[name], literal)
    estimator_named(params["estimator"])
    check_whole("max_depth", params["max_depth"], 0)
    check_whole("min_size", params["min_size"], 0)
    if params["max_bins"] is not None:
        check_whole("max_bins", params["max_bins"], 2)
    weights = target_weights(params["effects"], cells)
    report = params["report"]
    if report is None:  # a contrast would narrow the other effects to the eligible units
        has_contrast = any(effect.population == "eligible" for effect in weights)
        report = [*(named_within(cells) if has_contrast else ()), *weights]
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
