"""The estimators and the kinds of effect, looked up by the names that users give."""

from collections.abc import Iterable
from typing import Any

from nct_torch.errors import InputError, suggest
from nct_torch.estimation.contrasts import Contrast
from nct_torch.estimation.effect import Effect
from nct_torch.estimation.estimators import Adjusted, Estimator, Hajek, HorvitzThompson
from nct_torch.estimation.network_effects import NetworkEffect
from nct_torch.estimation.rollouts import Rollout
from nct_torch.estimation.takeup import Complier, Takeup

ESTIMATORS: dict[str, type[Estimator]] = {
    kind.name: kind for kind in (HorvitzThompson, Hajek, Adjusted)
}
EFFECT_KINDS: list[type[Effect]] = [Contrast, NetworkEffect, Rollout, Takeup, Complier]


def estimator_named(name: Any) -> type[Estimator]:
    if not isinstance(name, str) or name not in ESTIMATORS:
        raise InputError(f"estimator={name!r} is not an option. {suggest(name, ESTIMATORS)}")
    return ESTIMATORS[name]


def as_effect(given: Any) -> Effect:
    """Accept an effect or its name."""
    if isinstance(given, Effect):
        return given
    for kind in EFFECT_KINDS if isinstance(given, str) else ():
        if (effect := kind.parse(given)) is not None:
            return effect
    names = [name for kind in EFFECT_KINDS for name in kind.names]
    raise InputError(
        f"{given!r} is not an effect. {suggest(given, names)} For others, use nct.Contrast or "
        "nct.Rollout."
    )


def as_effects(given: Any) -> tuple[Effect, ...]:
    """Accept one effect or several, and drop repeats."""
    listed = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if effects := tuple(dict.fromkeys(map(as_effect, listed))):
        return effects
    raise InputError("No effect is named. Give at least one, such as 'treatment'.")
