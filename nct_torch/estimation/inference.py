"""Confidence intervals and p-values from estimates, computed on the CPU with NumPy arrays."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.special
import torch
from torch import Tensor

_SIMULTANEOUS_SHARE = 0.1  # The share of the error rate α that is spent on a Bonferroni bound.
_BISECTIONS = 36
_LARGEST_BOUND = 37.0  # Normal tail probabilities underflow beyond this many standard errors.


def critical_value(level: Any, df: np.ndarray) -> np.ndarray:
    """Return the two-sided critical value of Student's t, or of the normal if `df` is infinite."""
    upper = np.broadcast_to((1 + np.asarray(level)) / 2, df.shape)
    value = scipy.special.ndtri(upper)
    finite = np.isfinite(df)
    value[finite] = scipy.special.stdtrit(df[finite], upper[finite])
    return value


def p_value(estimate: np.ndarray, std_error: np.ndarray, df: np.ndarray) -> np.ndarray:
    """Return the two-sided p-value for the hypothesis that the effect is 0."""
    z = -abs(estimate) / np.where(std_error > 0, std_error, np.nan)
    tail = scipy.special.ndtr(z)
    finite = np.isfinite(df)
    tail[finite] = scipy.special.stdtr(df[finite], z[finite])
    return 2 * tail


def fieller_margin(
    critical: np.ndarray, std_error: np.ndarray, linear: np.ndarray, quadratic: np.ndarray
) -> np.ndarray:
    """Return how far Fieller's interval for a ratio reaches above the estimate.

    A value at the distance δ from the estimate is in the interval if
    δ² ≤ critical² (std_error² - 2 linear δ + quadratic δ²). The margin is infinite if the
    denominator of the ratio is not significant. Negating `linear` gives the margin below the
    estimate. Source: Fieller (1954).
    """
    curvature = 1 - critical**2 * quadratic
    half_slope = critical**2 * linear
    with np.errstate(invalid="ignore", divide="ignore"):
        root = np.sqrt(half_slope**2 + curvature * (critical * std_error) ** 2)
        return np.where(curvature <= 0, np.inf, (root - half_slope) / curvature)


def _normal_tail(z: Tensor) -> Tensor:
    return torch.special.erfc(z * math.sqrt(0.5)) / 2


def truncated_tail(z: Tensor, below: Tensor, above: Tensor, bound: Tensor) -> Tensor:
    """Return P(Z ≥ z) for a truncated standard normal Z.

    Z is truncated to the range from z - `below` to z + `above`, and also to |Z| ≤ `bound`.
    """
    low, high = torch.maximum(z - below, -bound), torch.minimum(z + above, bound)
    sign = torch.ones_like(z).copysign(z)  # Use the smaller tail, to avoid rounding error.
    at_low, at_z, at_high = _normal_tail(torch.stack([low, z, high]) * sign)
    return ((at_z - at_high) / (at_low - at_high)).masked_fill(z >= bound, 0)


def _conditional_level(alpha: Tensor) -> Tensor:
    """Return (α - β) / (2 (1 - β)), the error rate per tail once Bonferroni's bound has used β."""
    beta = _SIMULTANEOUS_SHARE * alpha
    return (alpha - beta) / (2 * (1 - beta))


def _bisect(is_beyond: Callable[[Tensor], Tensor], low: Tensor, high: Tensor) -> Tensor:
    """Return the point between `low` and `high` at which `is_beyond` turns from false to true."""
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        beyond = is_beyond(middle)
        low, high = torch.where(beyond, low, middle), torch.where(beyond, middle, high)
    return (low + high) / 2


def hybrid_margin(below: Tensor, above: Tensor, log_choices: Tensor, alpha: Tensor) -> Tensor:
    """Return how many standard errors a search-corrected interval reaches below the estimate.

    The search would choose the same group if the estimate were up to `below` lower or `above`
    higher. The interval conditions on that range. To stay finite, it also conditions on the
    estimate lying within c standard errors of the truth, where c is a Bonferroni bound over all the
    groups that the search could have chosen. Swapping `below` and `above` gives the upper margin.
    A margin is never negative, so the interval always contains the estimate, and may end at it.
    Source: Neufeld, Gao and Witten (2022), and Andrews, Kitagawa and McCloskey (2024).
    """
    bound = -torch.special.ndtri(_SIMULTANEOUS_SHARE * alpha / 2 * (-log_choices).exp())
    bound = bound.clamp(max=_LARGEST_BOUND)
    q = _conditional_level(alpha)
    zero = torch.zeros_like(below)
    return _bisect(lambda z: truncated_tail(z, below, above, bound) < q, zero, bound)


def hybrid_p_value(z: Tensor, below: Tensor, above: Tensor, log_choices: Tensor) -> Tensor:
    """Return the search-corrected p-value of z ≥ 0: the smallest α whose interval excludes 0."""

    def alpha_at(bound: Tensor) -> Tensor:
        return (_normal_tail(bound) * log_choices.exp() * (2 / _SIMULTANEOUS_SHARE)).clamp(max=1)

    def is_accepted(bound: Tensor) -> Tensor:
        return truncated_tail(z, below, above, bound) >= _conditional_level(alpha_at(bound))

    # Each α has one Bonferroni bound. Bisecting on that bound keeps tiny p-values accurate.
    return alpha_at(_bisect(is_accepted, torch.zeros_like(z), torch.full_like(z, _LARGEST_BOUND)))


def _corrected_for_search(
    selection: np.ndarray, std_error: np.ndarray, z: np.ndarray, df: np.ndarray, level: np.ndarray
) -> np.ndarray:
    """Return three rows, corrected for the search: lower and upper critical values, and p-value."""
    # The correction assumes normality, so t is replaced by a normal with the same 95% interval.
    # Confidence levels and p-values are converted between t and that normal by matching quantiles.
    inflation = critical_value(0.95, df) / scipy.special.ndtri(0.975)
    normal_alpha = 2 * scipy.special.ndtr(-critical_value(level, df) / inflation)
    reach = torch.from_numpy(abs(selection[:, :2].T) / (std_error * inflation)).clamp(min=1e-6)
    log_choices, alpha, distance = map(
        torch.from_numpy,
        (selection[:, 2].clip(max=600), normal_alpha.clip(min=1e-200), z / inflation),
    )
    margins = hybrid_margin(reach, reach.flip(0), log_choices, alpha).numpy() * inflation
    toward_zero, away_from_zero = torch.where(distance >= 0, reach, reach.flip(0))
    normal_p = hybrid_p_value(distance.abs(), toward_zero, away_from_zero, log_choices).numpy()
    p = p_value(scipy.special.ndtri(normal_p / 2), 1 / inflation, df)
    return np.vstack([margins, p])


def inference_columns(estimates: Any, level: Any) -> dict[str, np.ndarray]:
    """Return the estimate, standard error, interval and p-value of each group and effect.

    Args:
        estimates: an object with the fields of `Estimates` as NumPy arrays. It needs `estimate`,
            `std_error` and `df`, and may have `ratio_terms` and `selection`.
        level: the confidence level, as a number or an array of shape (groups, 1).
    """
    estimate, std_error, df = estimates.estimate, estimates.std_error, estimates.df
    ratio_terms = getattr(estimates, "ratio_terms", None)
    selection = getattr(estimates, "selection", None)

    null_error = std_error
    if ratio_terms is not None:
        # The standard error of a ratio depends on the value that is tested.
        linear, quadratic = ratio_terms[..., 0], ratio_terms[..., 1]
        null_variance = std_error**2 + 2 * linear * estimate + quadratic * estimate**2
        null_error = np.sqrt(null_variance.clip(min=0))
    critical_below = critical_value(level, df)
    critical_above = critical_below.copy()
    p = p_value(estimate, null_error, df)

    if selection is not None and (chosen := (selection[..., 2] > 0) & np.isfinite(p)).any():
        critical_below[chosen], critical_above[chosen], p[chosen] = _corrected_for_search(
            selection[chosen],
            std_error[chosen],
            estimate[chosen] / null_error[chosen],
            df[chosen],
            np.broadcast_to(level, df.shape)[chosen],
        )
    if ratio_terms is None:
        margin_below, margin_above = critical_below * std_error, critical_above * std_error
    else:
        margin_below = fieller_margin(critical_below, std_error, -linear, quadratic)
        margin_above = fieller_margin(critical_above, std_error, linear, quadratic)
    columns = {
        "estimate": estimate,
        "std_error": std_error,
        "ci_low": estimate - margin_below,
        "ci_high": estimate + margin_above,
        "p_value": p,
    }
    return {name: values.ravel() for name, values in columns.items()}
