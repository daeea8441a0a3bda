"""Intervals and p-values, on the host."""

from typing import Any

import numpy as np
import scipy.special


def critical_value(level: Any, df: np.ndarray) -> np.ndarray:
    """A two-sided interval's half-width in standard errors: Student's, or normal if `df` is inf."""
    upper = np.broadcast_to((1 + np.asarray(level)) / 2, df.shape)
    value = scipy.special.ndtri(upper)
    finite = np.isfinite(df)
    value[finite] = scipy.special.stdtrit(df[finite], upper[finite])
    return value


def p_value(estimate: np.ndarray, std_error: np.ndarray, df: np.ndarray) -> np.ndarray:
    """Two-sided, against 0."""
    z = -abs(estimate) / np.where(std_error > 0, std_error, np.nan)
    tail = scipy.special.ndtr(z)
    finite = np.isfinite(df)
    tail[finite] = scipy.special.stdtr(df[finite], z[finite])
    return 2 * tail


def inference_columns(estimates: Any, level: Any) -> dict[str, np.ndarray]:
    """The columns from `estimate` to `p_value`, from host arrays (groups, effects)."""
    estimate, error, df = estimates.estimate, estimates.std_error, estimates.df
    margin = critical_value(level, df) * error
    columns = {
        "estimate": estimate,
        "std_error": error,
        "ci_low": estimate - margin,
        "ci_high": estimate + margin,
        "p_value": p_value(estimate, error, df),
    }
    return {name: values.ravel() for name, values in columns.items()}
