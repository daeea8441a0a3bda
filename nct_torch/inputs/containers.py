"""Convert other libraries' tables and columns to pandas or torch, without importing them."""

import contextlib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nct_torch.errors import InputError, some
from nct_torch.inputs.labels import align, to_numpy

DEVICE_TYPES: tuple[str, ...] = ("cpu", "cuda")
_TORCH_DTYPES = {np.dtype(code) for code in ("?", "u1", "i1", "i2", "i4", "i8", "f4", "f8")}


def check_device(device: str | torch.device, dtype: torch.dtype) -> torch.device:
    """Return the device, after checking that it exists and that the dtype is supported."""
    if dtype not in (torch.float32, torch.float64):
        raise InputError(f"dtype must be torch.float32 or torch.float64, not {dtype!r}.")
    try:
        chosen = torch.device(device)
    except (RuntimeError, TypeError):
        chosen = None
    if chosen is None or chosen.type not in DEVICE_TYPES:
        raise InputError(
            f"device={device!r} is not supported: sums need float64. Use 'cpu', 'cuda' or 'cuda:N'."
        )
    if chosen.type == "cuda" and (chosen.index or 0) >= (n_devices := torch.cuda.device_count()):
        raise InputError(
            f"device={device!r} is not available: torch {torch.__version__} finds {n_devices} CUDA "
            "devices. Use device='cpu', or install a CUDA build of torch on a machine with a GPU."
        )
    return chosen


def device_of(arguments: Iterable[Any]) -> str | torch.device:
    """Return the device of the first tensor or PyTorch Geometric graph that is not on the CPU."""
    tensors = [value.edge_index if is_geometric_graph(value) else value for value in arguments]
    devices = [value.device for value in tensors if isinstance(value, Tensor)]
    return next((device for device in devices if device.type != "cpu"), "cpu")


def is_geometric_graph(value: Any) -> bool:
    """Return whether the value looks like a `Data` or a `Batch` of PyTorch Geometric."""
    is_pandas = isinstance(value, pd.Series | pd.DataFrame)
    return not is_pandas and isinstance(getattr(value, "edge_index", None), Tensor)


def as_tensor(values: Any) -> Tensor | None:
    """Convert a real-valued dense tensor, array or Series to a tensor. Otherwise return None.

    The result may share memory with `values`, so it must not be changed in place.
    """
    if isinstance(values, Tensor):
        is_plain = values.layout == torch.strided and not values.is_complex()
        return values.detach() if is_plain else None
    if isinstance(values, pd.Series) and isinstance(values.dtype, np.dtype):
        values = values.to_numpy()
    if type(values) is not np.ndarray or values.dtype not in _TORCH_DTYPES:
        return None
    if not values.flags.writeable:  # pandas returns read-only views, and torch warns of them.
        values = values.view()
        with contextlib.suppress(ValueError):
            values.flags.writeable = True
    can_share = values.flags.writeable and values.flags.forc and min(values.strides, default=0) >= 0
    return torch.from_numpy(values if can_share else values.copy(order="K"))


def as_list(names: Any) -> list[Any]:
    """Return the names as a list. A single name gives a list of one, and None an empty list."""
    return [names] if isinstance(names, str) else [] if names is None else list(names)


def _library_of(value: Any) -> str:
    return type(value).__module__.partition(".")[0]


def _from_polars(column: Any) -> pd.Series:
    """Convert a polars column to pandas. Polars' own `to_pandas` would require pyarrow."""
    kind = column.dtype.base_type().__name__
    if kind == "Enum":
        levels = column.dtype.categories.to_list()
        return pd.Series(pd.Categorical(column.to_list(), levels, ordered=True))
    if kind == "Categorical":
        return pd.Series(column.to_list(), dtype="category")
    if kind == "Datetime" and column.dtype.time_zone:
        instants = pd.Series(column.to_numpy()).dt.tz_localize("UTC")
        return instants.dt.tz_convert(column.dtype.time_zone)
    is_numpy_integer = column.dtype.is_integer() and kind != "Int128" and not column.null_count()
    if is_numpy_integer or column.dtype.is_float() or kind in ("Date", "Datetime", "Duration"):
        return pd.Series(column.to_numpy())
    return pd.Series(column.to_list(), dtype=object)


def as_column(values: Any) -> Any:
    """Convert a tensor, a masked array, or a polars or Arrow column to something pandas accepts."""
    if _library_of(values) == "polars" and hasattr(values, "dtype"):
        return _from_polars(values).array
    if _library_of(values) == "pyarrow" and hasattr(values, "type"):
        return values.to_pandas(integer_object_nulls=True, date_as_object=False).array
    if isinstance(values, list | tuple) and values and isinstance(values[0], Tensor):
        return [value.tolist() if isinstance(value, Tensor) else value for value in values]
    return to_numpy(values)


def _from_columns(columns: Mapping[Any, Any]) -> pd.DataFrame:
    """Build a DataFrame. If any columns are Series, the first of them supplies the row index."""
    index = next((item.index for item in columns.values() if isinstance(item, pd.Series)), None)
    arrays = {name: as_column(values) for name, values in columns.items()}
    if len({len(values) for values in arrays.values() if np.ndim(values)}) > 1:
        shapes = some((name, np.shape(values)) for name, values in arrays.items())
        raise InputError(f"The columns have the shapes {shapes}. Give one value per unit.")
    for name, values in arrays.items():
        if isinstance(values, pd.Series) and index is not None:
            positions = align(values.index, [index], f"column {name!r}")
            arrays[name] = values.array if positions is None else values.array[positions]
    try:
        return pd.DataFrame(arrays, index=index)
    except (ValueError, TypeError):
        raise InputError(f"Each of the columns {some(arrays)} needs one value per unit.") from None


def _is_record(row: Any) -> bool:
    return isinstance(row, Mapping | pd.Series) and all(type(key) is str for key in dict(row))


def as_table(data: Any) -> pd.DataFrame | None:
    """Convert data that has named columns to a DataFrame. For other data, return None."""
    if isinstance(data, pd.DataFrame):
        return data
    if _library_of(data) == "polars" and hasattr(data, "collect"):
        data = data.collect()
    if _library_of(data) == "polars" and hasattr(data, "get_columns"):
        return pd.DataFrame({column.name: _from_polars(column) for column in data.get_columns()})
    if _library_of(data) == "pyarrow" and hasattr(data, "column_names"):
        columns = [pd.Series(as_column(column)) for column in data.columns]
        return pd.DataFrame(dict(enumerate(columns))).set_axis(data.column_names, axis=1)
    if isinstance(data, np.ndarray) and data.dtype.names:
        return _from_columns({name: data[name] for name in data.dtype.names})
    if isinstance(data, Mapping):
        return _from_columns(data)
    if isinstance(data, list | tuple) and data and all(map(_is_record, data)):
        return pd.DataFrame([dict(row) for row in data])
    return None


def require_table(argument: str, data: Any) -> pd.DataFrame:
    """Convert `data` to a DataFrame, or raise an error that names the `argument`."""
    frame = as_table(data)
    if frame is None:
        raise InputError(
            f"`{argument}` must be a DataFrame, or a polars or Arrow table, not "
            f"{type(data).__name__}. To read a file, use `nct.read_table`."
        )
    return frame


def has_row_labels(data: Any) -> bool:
    parts = data.values() if isinstance(data, Mapping) else [data]
    return any(isinstance(part, pd.Series | pd.DataFrame) for part in parts)


def as_frame(covariates: Any, names: Sequence[str] | None = None) -> pd.DataFrame:
    """Convert covariates to a DataFrame. An array's columns are called `names`, or x0, x1, ..."""
    if isinstance(covariates, pd.Series):
        covariates = covariates.to_frame("x0" if covariates.name is None else covariates.name)
    elif _library_of(covariates) == "polars" and getattr(covariates, "name", None):
        covariates = covariates.to_frame()
    if (table := as_table(covariates)) is not None:
        has_text_names = all(type(name) is str for name in table.columns.tolist())
        return table if has_text_names else table.rename(columns=str)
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
