"""What the formats that store typed values share."""

import importlib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from nct_torch.errors import InputError
from nct_torch.io.grid import Grid

SAVE_AS = "Save it as CSV, Excel (.xlsx), Stata (.dta) or Parquet."


def require(module: str, name: str) -> Any:
    """The library that the file `name` needs."""
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise InputError(
            f"Reading {name} needs {package}: pip install {package}. Or save the file as CSV."
        ) from None


@contextmanager
def reading(name: str, kind: str) -> Iterator[None]:
    """The libraries raise errors of many types on a damaged file, and warn about styling."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl|networkx")
            warnings.simplefilter("ignore", RuntimeWarning)
            yield
    except InputError:
        raise
    except MemoryError:
        raise InputError(f"{name} is damaged, or is too large for this machine's memory.") from None
    except Exception as error:
        raise InputError(f"{name} is damaged or is not {kind} file. {SAVE_AS}") from error


def plain(value: Any) -> str | int | float:
    """A stored value as a cell."""
    if value is None:
        return ""
    if isinstance(value, Decimal):
        return int(value) if value == int(value) else float(value)
    if isinstance(value, bytes):
        return value.decode("utf-8", "backslashreplace")
    return value if type(value) in (str, int, float) else str(value)


def cells_of(series: pd.Series) -> np.ndarray:
    """A stored column as cells."""
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "iuf":
        return series.to_numpy()
    cells = series.astype(object).where(series.notna(), None).tolist()
    return np.array([plain(cell) for cell in cells], dtype=object)


def from_frame(frame: pd.DataFrame, name: str) -> Grid:
    columns = [cells_of(series) for _, series in frame.items()]
    header = [str(label).strip() for label in frame]
    return Grid(name, columns, np.arange(1, len(frame) + 1), header=header)
