"""The estimators and the kinds of effect, by the names that users give.

To register one, import its class here.
"""

from collections.abc import Iterable
from typing import Any

from nct_torch.errors import InputError, suggest
from nct_torch.estimation.contrasts import Contrast as Contrast
from nct_torch.estimation.effect import Effect
from nct_torch.estimation.estimators import Adjusted as Adjusted
from nct_torch.estimation.estimators import Estimator
from nct_torch.estimation.estimators import Hajek as Hajek
from nct_torch.estimation.estimators import HorvitzThompson as HorvitzThompson
from nct_torch.estimation.network_effects import NetworkEffect as NetworkEffect
from nct_torch.estimation.rollouts import Rollout as Rollout


def _imported(base: type) -> list[Any]:
    classes = [value for value in globals().values() if isinstance(value, type)]
    return [kind for kind in classes if issubclass(kind, base) and kind is not base]


ESTIMATORS: dict[str, type[Estimator]] = {kind.name: kind for kind in _imported(Estimator)}
EFFECT_KINDS: list[type[Effect]] = _imported(Effect)


def estimator_named(name: Any) -> type[Estimator]:
    if not isinstance(name, str) or name not in ESTIMATORS:
        raise InputError(f"estimator={name!r} is not an option. {suggest(name, ESTIMATORS)}")
    return ESTIMATORS[name]


def as_effect(given: Any) -> Effect:
    """An effect from itself or its name."""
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
    """One effect or several, without repeats."""
    listed = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if effects := tuple(dict.fromkeys(map(as_effect, listed))):
        return effects
    raise InputError("No effect is named. Give at least one, such as 'treatment'.")
