"""Cutoffs in as few digits as leave every discovery unit on its side.

A cutoff lies midway between two discovery values, each a `margin` away.
"""

import math

import numpy as np

from nct_torch.inputs.dates import from_days, to_float_days

_EXACT_POWERS = 22  # of ten, in float64
_STEPS_OF_TIME = (("m", 1440), ("m", 60), ("m", 1), ("s", 1), ("ms", 1), ("us", 1))


def six_digits(cutoff: float) -> str:
    """For a fit with no margins: six digits, or more if that would round away the decimals."""
    digits = max(6, int(math.log10(abs(cutoff) or 1)) + 4)
    return f"{cutoff:.{min(digits, 17)}g}"


def safe_radius(cutoff: np.ndarray, margin: np.ndarray) -> np.ndarray:
    """How far a printed cutoff may lie from the exact one.

    That is the margin, less its own rounding. Values that may have been stored as float32 stand for
    anything within half a step of them, so that is kept clear too.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        slack = 2 * (np.spacing(abs(cutoff)) + np.spacing(margin))
        ends = np.stack([cutoff - margin, cutoff + margin])
        stored = ends.astype(np.float32)
        half_step = np.spacing(abs(stored)).astype(np.float64).max(0) / 2
        in_float32 = (abs(stored - ends) <= slack).all(0) & (half_step <= margin + slack)
        return margin - slack - np.where(in_float32, half_step, 0)


def _rounded(values: np.ndarray, digits: int) -> np.ndarray:
    """To so many significant digits, each as the float nearest to that decimal."""
    places = digits - 1 - np.floor(np.log10(abs(values)))
    power = 10.0 ** abs(places).clip(max=_EXACT_POWERS)
    with np.errstate(over="ignore"):
        rounded = np.where(
            places >= 0, np.rint(values * power) / power, np.rint(values / power) * power
        )
    inexact = (abs(places) > _EXACT_POWERS) | (digits > 15)
    rounded[inexact] = [float(f"{value:.{digits}g}") for value in values[inexact].tolist()]
    return rounded


def number_texts(cutoff: np.ndarray, margin: np.ndarray) -> list[str]:
    """The shortest decimal between the discovery values on the two sides of each finite cutoff."""
    radius = safe_radius(cutoff, margin)
    shortest = np.where(abs(cutoff) < np.minimum(radius, 1), 0.0, cutoff) + 0.0  # never -0
    left = np.flatnonzero((radius > 0) & (shortest != 0))
    for digits in range(1, 17):
        if not len(left):
            break
        rounded = _rounded(cutoff[left], digits)
        fits = abs(rounded - cutoff[left]) < radius[left]
        shortest[left[fits]] = rounded[fits]
        left = left[~fits]
    texts = [repr(value).removesuffix(".0") for value in shortest.tolist()]
    for place in np.flatnonzero(np.isnan(margin)).tolist():
        texts[place] = six_digits(cutoff[place])
    return texts


def date_texts(cutoff: np.ndarray, margin: np.ndarray) -> list[str]:
    """The last day on the left or, where there are times of day, the roundest time between."""
    ends = np.stack([cutoff - margin, cutoff + margin])
    days = np.isnan(margin) | ((ends == np.floor(ends)).all(0) & (margin > 0))
    texts = np.datetime_as_string(from_days(np.floor(cutoff)), "D").astype(object)
    radius = safe_radius(cutoff, margin)
    exact = from_days(cutoff)
    left = np.flatnonzero(~days)
    for unit, count in _STEPS_OF_TIME:
        step = np.timedelta64(count, unit).astype("timedelta64[us]").view(np.int64)  # type: ignore
        rounded = ((exact[left].view(np.int64) + step // 2) // step * step).view(exact.dtype)
        fits = (abs(to_float_days(rounded) - cutoff[left]) < radius[left]) | (unit == "us")
        texts[left[fits]] = np.datetime_as_string(rounded[fits], unit)  # type: ignore
        left = left[~fits]
    return [text.replace("T", " ") for text in texts]
