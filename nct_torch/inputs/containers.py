"""Tables and columns of other libraries as those of pandas. None of them is imported here."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from nct_torch.errors import InputError, some
from nct_torch.inputs.alignment import align
from nct_torch.inputs.labels import to_numpy


def _library(value: Any) -> str:
    return type(value).__module__.partition(".")[0]


def _from_polars(column: Any) -> pd.Series:
    """Without pyarrow, which polars' own conversion needs."""
    kind = column.dtype.base_type().__name__
    if kind == "Enum":
        levels = column.dtype.categories.to_list()
        return pd.Series(pd.Categorical(column.to_list(), levels, ordered=True))
    if kind == "Categorical":
        return pd.Series(column.to_list(), dtype="category")
    if kind == "Datetime" and column.dtype.time_zone:
        instants = pd.Series(column.to_numpy()).dt.tz_localize("UTC")
        return instants.dt.tz_convert(column.dtype.time_zone)
    whole = column.dtype.is_integer() and kind != "Int128" and not column.null_count()
    if whole or column.dtype.is_float() or kind in ("Date", "Datetime", "Duration"):
        return pd.Series(column.to_numpy())
    return pd.Series(column.to_list(), dtype=object)


def as_column(values: Any) -> Any:
    """A tensor, a masked array or a polars or Arrow column as an array; anything else as it is."""
    if _library(values) == "polars" and hasattr(values, "dtype"):
        return _from_polars(values).array
    if _library(values) == "pyarrow" and hasattr(values, "type"):
        return values.to_pandas(integer_object_nulls=True, date_as_object=False).array
    if isinstance(values, list | tuple) and values and isinstance(values[0], Tensor):
        return [own.tolist() if isinstance(own, Tensor) else own for own in values]
    return to_numpy(values)


def _from_columns(columns: Mapping[Any, Any]) -> pd.DataFrame:
    """The first Series gives the rows their labels and their order."""
    index = next((own.index for own in columns.values() if isinstance(own, pd.Series)), None)
    arrays = {name: as_column(values) for name, values in columns.items()}
    if len({len(values) for values in arrays.values() if np.ndim(values)}) > 1:
        shapes = some((name, np.shape(values)) for name, values in arrays.items())
        raise InputError(f"The columns have the shapes {shapes}. Give one value per unit.")
    for name, values in arrays.items():
        if isinstance(values, pd.Series) and index is not None:
            places = align(values.index, [index], f"column {name!r}")
            arrays[name] = values.array if places is None else values.array[places]
    try:
        return pd.DataFrame(arrays, index=index)
    except (ValueError, TypeError):
        raise InputError(f"Each of the columns {some(arrays)} needs one value per unit.") from None


def _is_named_row(row: Any) -> bool:
    return isinstance(row, Mapping | pd.Series) and all(type(key) is str for key in dict(row))


def as_table(given: Any) -> pd.DataFrame | None:
    """Anything with named columns as a DataFrame; None for what has none."""
    if isinstance(given, pd.DataFrame):
        return given
    if _library(given) == "polars" and hasattr(given, "collect"):
        given = given.collect()
    if _library(given) == "polars" and hasattr(given, "get_columns"):
        return pd.DataFrame({own.name: _from_polars(own) for own in given.get_columns()})
    if _library(given) == "pyarrow" and hasattr(given, "column_names"):
        columns = [pd.Series(as_column(column)) for column in given.columns]
        return pd.DataFrame(dict(enumerate(columns))).set_axis(given.column_names, axis=1)
    if isinstance(given, np.ndarray) and given.dtype.names:
        return _from_columns({name: given[name] for name in given.dtype.names})
    if isinstance(given, Mapping):
        return _from_columns(given)
    if isinstance(given, list | tuple) and given and all(map(_is_named_row, given)):
        return pd.DataFrame([dict(row) for row in given])
    return None


def has_row_labels(given: Any) -> bool:
    parts = given.values() if isinstance(given, Mapping) else [given]
    return any(isinstance(part, pd.Series | pd.DataFrame) for part in parts)


def as_frame(covariates: Any, names: Sequence[str] | None = None) -> pd.DataFrame:
    """A frame with text column names. An array's columns take `names`, or else x0, x1, ..."""
    if isinstance(covariates, pd.Series):
        covariates = covariates.to_frame("x0" if covariates.name is None else covariates.name)
    elif _library(covariates) == "polars" and getattr(covariates, "name", None):
        covariates = covariates.to_frame()
    if (table := as_table(covariates)) is not None:
        return table.rename(columns=str)
    try:
        array = np.asarray(as_column(covariates))
    except ValueError:
        raise InputError("The covariates' rows differ in length. Give a table.") from None
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or (names is not None and array.shape[1] != len(names)):
        wanted = "covariates" if names is None else f"{len(names)} covariates: {some(names)}"
        raise InputError(
            f"The covariates have shape {array.shape}. Give a table of (units, {wanted})."
        )
    names = [f"x{column}" for column in range(array.shape[1])] if names is None else names
    return pd.DataFrame(array, columns=list(names), copy=False)
