"""Dates as days since 1970, which float32 holds exactly as long as they are whole."""

import datetime

import numpy as np
import pandas as pd

MICROSECONDS_A_DAY = 86_400_000_000


def as_dates(values: pd.Series) -> pd.Series | None:
    """A column of dates of any type as datetime64; None if it holds something else."""
    if isinstance(values.dtype, pd.PeriodDtype):
        return values.dt.to_timestamp()
    if values.dtype.kind == "M" and not isinstance(values.dtype, pd.ArrowDtype):
        return values
    if values.dtype.kind == "M" or values.dtype == object:
        present = values.dropna()
        if len(present) and all(isinstance(value, datetime.date) for value in present):
            try:
                return pd.to_datetime(values.astype(object))
            except ValueError:  # several time zones
                return pd.to_datetime(values.astype(object), utc=True)
    return None


def zone_of(dates: pd.Series) -> str:
    return "" if dates.dt.tz is None else str(dates.dt.tz)


def to_days(dates: pd.Series, zone: str = "") -> np.ndarray:
    """By the clock of `zone`, or by the dates' own; NaN where missing."""
    if dates.dt.tz is not None:
        dates = dates if zone in ("", zone_of(dates)) else dates.dt.tz_convert(zone)
        dates = dates.dt.tz_localize(None)
    return to_float_days(dates.to_numpy("datetime64[us]"))


def to_float_days(dates: np.ndarray) -> np.ndarray:
    """From datetime64[us]."""
    whole, part = np.divmod(dates.view(np.int64), MICROSECONDS_A_DAY)
    return np.where(np.isnat(dates), np.nan, whole + part / MICROSECONDS_A_DAY)


def from_days(days: np.ndarray) -> np.ndarray:
    present = np.nan_to_num(days.astype(np.float64))
    whole = np.floor(present)
    part = np.rint((present - whole) * MICROSECONDS_A_DAY).astype(np.int64)
    dates = (whole.astype(np.int64) * MICROSECONDS_A_DAY + part).view("datetime64[us]")
    return np.where(np.isnan(days), np.datetime64("NaT"), dates)
