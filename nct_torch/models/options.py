"""Checks on the options that the estimators share."""

import math
import numbers
import secrets
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from nct_torch._options import Criterion, Estimator, Normalize, Variance, check_choice, check_whole
from nct_torch.data.labels import to_numpy
from nct_torch.data.study import Study
from nct_torch.errors import InputError
from nct_torch.estimation.contrasts import NAMED, Contrast, as_contrast, as_contrasts
from nct_torch.tree.settings import Settings

Effects = Mapping[Any, float] | str | Contrast | list[Any] | tuple[Any, ...] | None


def draw_seed(name: str, given: Any) -> int:
    """The seed given, or a fresh one that leaves every global generator alone."""
    if given is None:
        return secrets.randbelow(2**31)
    check_whole(name, given, 0)
    return int(given)


def _weights(effects: Effects) -> dict[Contrast, float]:
    if not isinstance(effects, Mapping):
        effects = dict.fromkeys(
            as_contrasts(["treatment", "spillover"] if effects is None else effects), 1.0
        )
    weights: dict[Contrast, float] = {}
    for effect, weight in effects.items():
        if not isinstance(weight, numbers.Real) or not 0 <= float(weight) < math.inf:
            raise InputError(
                f"The weight of the effect {effect} must be a number of at least 0, not {weight!r}."
            )
        contrast = as_contrast(effect)
        if weight:
            weights[contrast] = weights.get(contrast, 0.0) + float(weight)
    if not weights:
        raise InputError("effects needs at least one effect with a positive weight.")
    return {contrast: weight / sum(weights.values()) for contrast, weight in weights.items()}


def settings_from(params: Mapping[str, Any], seed: int, **others: Any) -> Settings:
    """Check the options that trees and forests have in common."""
    choices = {
        "criterion": Criterion,
        "normalize": Normalize,
        "estimator": Estimator,
        "variance": Variance,
    }
    for name, literal in choices.items():
        check_choice(name, params[name], literal)
    check_whole("max_depth", params["max_depth"], 0)
    check_whole("min_size", params["min_size"], 0)
    if params["max_bins"] is not None:
        check_whole("max_bins", params["max_bins"], 2)
    weights = _weights(params["effects"])
    return Settings(
        effects=tuple(weights),
        weights=tuple(weights.values()),
        report=as_contrasts([*NAMED, *weights] if params["report"] is None else params["report"]),
        seed=seed,
        max_depth=int(params["max_depth"]),
        min_size=int(params["min_size"]),
        max_bins=params["max_bins"] and int(params["max_bins"]),
        **{name: params[name] for name in choices},
        **others,
    )


def check_outcome_model(given: Any, estimator: str, study: Study, order: np.ndarray | None) -> Any:
    """None, a regressor, or predictions as a tensor (cells, units) in the study's `order`."""
    if given is None:
        return None
    if estimator != "adjusted":
        raise InputError(
            f'outcome_model needs estimator="adjusted", not {estimator!r}. Set it, or leave the model out.'
        )
    if isinstance(given, type):
        raise InputError(
            f"outcome_model must be a regressor, not its class. Write {given.__name__}()."
        )
    if hasattr(given, "fit") and hasattr(given, "predict"):
        return given
    if isinstance(given, str):
        raise InputError(
            f"outcome_model is the text {given!r}. Give a regressor, predictions, or None for ridge regression. "
            "A saved fit keeps only its model's description: give the model again with set_params."
        )
    values, shape = np.asarray(to_numpy(given)), (study.network.size, 2 * study.exposure_map.levels)
    if (
        values.shape not in (shape, shape[:1])
        or values.dtype.kind not in "biuf"
        or not np.isfinite(values).all()
    ):
        raise InputError(
            f"outcome_model must be a regressor with fit and predict, or finite predictions of shape {shape} "
            f"(a column per cell) or {shape[:1]}; this one has shape {values.shape}."
        )
    values = np.array((values if order is None else values[order]).T, dtype=np.float64, order="C")
    return torch.as_tensor(values, device=study.device).expand(shape[::-1])
