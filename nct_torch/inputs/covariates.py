"""Convert covariates to a float matrix (covariates, units), for a fit or for a prediction."""

import datetime
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nct_torch._options import NEIGHBOUR_MEAN
from nct_torch.errors import Finding, InputError, Problems, some, suggest, warn
from nct_torch.inputs.columns import UnitTable, as_numbers, column_of
from nct_torch.inputs.containers import as_frame, as_tensor
from nct_torch.inputs.labels import encode, identity, locate, plain
from nct_torch.inputs.rounding import neighbour_mean
from nct_torch.inputs.schema import Schema, to_float_days
from nct_torch.network import features

_UNITS_PER_COPY = 8192  # Transposing this many units at a time fits the cache and is twice as fast.
_NETWORK_COVARIATES = {
    "in_degree": lambda network: network.in_degree,
    "out_degree": lambda network: network.out_degree,
    "clustering": features.clustering,
    "cluster_size": lambda network: network.cluster_size,
}


def read_covariates(
    table: UnitTable,
    names: Sequence[str],
    network_names: Sequence[str],
    dtype: torch.dtype,
    labelled: Schema | None = None,
) -> tuple[Schema, Tensor]:
    """Read the columns `names` and compute the network covariates `network_names`.

    Return their schema, with the display labels of `labelled`, and a matrix (covariates, units).
    """
    all_names = (*names, *network_names)
    if repeated := [name for name, count in Counter(all_names).items() if count > 1]:
        raise InputError(f"The covariates {some(repeated)} are there twice. Name each once.")
    shape = len(all_names), len(table)
    if table.device.type == "cpu":  # NumPy allocates huge memory pages, which fill faster.
        matrix = torch.from_numpy(np.empty(shape, f"f{dtype.itemsize}"))
    else:
        matrix = torch.empty(shape, dtype=dtype, device=table.device)
    schema = replace(labelled or Schema((), ()), names=all_names, ordered={}, dates={})
    categories: list[tuple[Any, ...] | None] = [None] * len(all_names)
    problems = Problems()
    if not _copy_numeric_table(table, names, matrix[: len(names)]):
        for row in range(len(names)):
            with problems:
                categories[row] = _read_column(table, schema, row, matrix[row])
    for row, name in enumerate(network_names, len(names)):
        with problems:
            matrix[row] = _network_covariate(table, name)
    problems.refuse()
    return replace(schema, categories=tuple(categories)), matrix


def _copy_numeric_table(table: UnitTable, names: Sequence[str], out: Tensor) -> bool:
    """Fill `out` in one pass if all columns are numeric covariates, and return whether that worked.

    Infinite values count as a failure, so that the caller finds and names their column.
    """
    if table.column_names != list(names):
        return False
    array = table.array
    if array is None:
        dtypes = set(table.frame.dtypes.tolist())
        if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in dtypes):
            array = as_tensor(table.frame.to_numpy(np.float64 if len(dtypes) > 1 else None))
    if array is None:
        return False
    array = array.to(out.device)
    step = _UNITS_PER_COPY if out.device.type == "cpu" else len(array)
    totals = []
    for start in range(0, len(array), step):
        units = slice(start, start + step)
        block = array[units] if table.rows is None else array.index_select(0, table.rows[units])
        totals.append(out[:, units].copy_(block.T).sum())
    return bool(torch.stack(totals).sum().isfinite() or out.nansum().isfinite())


def _read_column(table: UnitTable, schema: Schema, row: int, out: Tensor) -> tuple[Any, ...] | None:
    """Write one covariate to `out`. Return its categories if it is nominal, and otherwise None.

    The levels of an ordinal covariate, or the time zone of a date, are recorded in `schema`.
    """
    name = schema.names[row]
    values = table.series(name, "covariate")
    if (numbers := as_tensor(values)) is not None:
        out.copy_(table.stored(numbers.to(out.device)))
        if out.sum().isfinite() or out.nansum().isfinite():
            return None
    if isinstance(values.dtype, pd.ArrowDtype) and hasattr(values.dtype.pyarrow_dtype, "ordered"):
        values = values.array.__arrow_array__().to_pandas()  # An Arrow dictionary is a category.
    if isinstance(values.dtype, pd.CategoricalDtype) and values.dtype.ordered:
        blank = [level for level in values.cat.categories if not str(level).strip()]
        values = values.cat.remove_categories(blank) if blank else values
        schema.ordered[name] = _as_json_values([plain(level) for level in values.cat.categories])
        codes = values.cat.codes.to_numpy()
        out.copy_(table.tensor(np.where(codes < 0, np.nan, codes)))
    elif (dates := _as_dates(values)) is not None:
        schema.dates[name] = "" if dates.dt.tz is None else str(dates.dt.tz)
        days = table.tensor(_local_days(dates))
        out.copy_(days)
        if out.dtype == torch.float32 and (days.frac().abs() > 0).any():
            headline = (
                f"The covariate {name!r} has times of day, which float32 rounds to a few minutes"
            )
            warn(Finding("rounded_times", headline, "Use dtype=torch.float64 to keep them.", name))
    elif _is_categorical(table, name, values):
        codes, labels = encode(values, f"The covariate column {name!r}")
        _warn_of_similar_categories(name, labels)
        out.copy_(table.tensor(np.where(codes < 0, np.nan, codes)))
        return _as_json_values(labels)
    else:
        out.copy_(table.numbers(name, "covariate", missing=True))
        if out.dtype == torch.float32:
            fix = "Rescale it, or use dtype=torch.float64"
            table.refuse(out.isinf(), name, "covariate", "is too large for float32", fix)
    return None


def _is_categorical(table: UnitTable, name: str, values: pd.Series) -> bool:
    """Return whether a column holds categories. Numbers mixed with a little text are refused."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return True
    if values.dtype.kind in "mMc":
        raise InputError(
            f"The covariate column {name!r} holds {values.dtype}. "
            "Turn it into numbers or categories."
        )
    if values.dtype.kind in "biuf":
        return False
    floats, is_text = as_numbers(values)
    if is_text.sum() < np.isfinite(floats).sum():
        fix = "Correct it, make it missing, or declare the column categorical"
        table.refuse_rows(is_text, name, "covariate", "is mostly numbers, but text", fix)
    return bool(is_text.any())


def _warn_of_similar_categories(name: str, labels: list[Any]) -> None:
    spellings = defaultdict(list)
    for label in labels:
        folded = unicodedata.normalize("NFKC", str(label)).casefold()
        spellings[folded.strip().rstrip(".")].append(label)
    if similar := [group for group in spellings.values() if len(group) > 1]:
        headline = f"The covariate {name!r} has categories that look alike: {some(similar)}"
        detail = "If they are the same category, give them the same spelling."
        warn(Finding("similar_categories", headline, detail, name))


def _as_json_values(labels: Sequence[Any]) -> tuple[Any, ...]:
    """Return the labels, converting to text any label that JSON cannot store."""
    return tuple(
        label
        if isinstance(label, str | int | float) and label not in (np.inf, -np.inf)
        else str(label)
        for label in labels
    )


def _as_dates(values: pd.Series) -> pd.Series | None:
    """Convert a column of dates to datetime64. Return None if the column does not hold dates."""
    if isinstance(values.dtype, pd.PeriodDtype):
        return values.dt.to_timestamp()
    if values.dtype.kind == "M" and not isinstance(values.dtype, pd.ArrowDtype):
        return values
    if values.dtype.kind == "M" or values.dtype == object:
        present = values.dropna()
        if len(present) and all(isinstance(value, datetime.date) for value in present):
            return _parse_dates(values.astype(object))
    return None


def _parse_dates(values: pd.Series, **options: Any) -> pd.Series:
    try:
        return pd.to_datetime(values, **options)
    except ValueError:  # The values are in several time zones.
        return pd.to_datetime(values, utc=True, **options)


def _local_days(dates: pd.Series, zone: str = "") -> np.ndarray:
    """Return days since 1970 in the local time of `zone`, which defaults to the dates' own zone."""
    if dates.dt.tz is not None:
        dates = dates if zone in ("", str(dates.dt.tz)) else dates.dt.tz_convert(zone)
        dates = dates.dt.tz_localize(None)
    return to_float_days(dates.to_numpy("datetime64[us]"))


def _network_covariate(table: UnitTable, name: str) -> Tensor:
    if name in _NETWORK_COVARIATES:
        return _NETWORK_COVARIATES[name](table.network)
    if isinstance(name, str) and name.startswith(NEIGHBOUR_MEAN):
        values = table.numbers(name.removeprefix(NEIGHBOUR_MEAN), "covariate", missing=True)
        return neighbour_mean(table.network, values, table.stored(table.replicate_of_rows()))
    hint = suggest(name, [*_NETWORK_COVARIATES, NEIGHBOUR_MEAN + "<column>"])
    raise InputError(f"{name!r} is not a network covariate. {hint}")


def match_covariates(
    covariates: Any, schema: Schema, used: Sequence[int], dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, pd.Index]:
    """Return the covariate matrix of new units, coded as `schema` says, and the units' index.

    Only the covariates whose positions are in `used` are read. A category that the schema lacks
    gets the code `schema.most_categories`, which no known category has.
    """
    frame = as_frame(covariates, schema.names)
    matrix = torch.zeros(max(len(schema.names), 1), len(frame), dtype=dtype, device=device)
    problems = Problems()
    for row in used:
        with problems:
            matrix[row] = _match_column(frame, schema, row, device)
    problems.refuse()
    return matrix, frame.index


def _match_column(frame: pd.DataFrame, schema: Schema, row: int, device: torch.device) -> Tensor:
    name = schema.names[row]
    levels = schema.ordered.get(name, schema.categories[row])
    values = column_of(frame, name, "covariates")
    values = _replace_value_labels(values, schema.value_labels.get(name, {}), levels or ())
    table = UnitTable(values.to_frame(name), device)
    if name in schema.dates:
        return table.tensor(_local_days(_match_dates(table, name), schema.dates[name]))
    if levels is None:
        return table.numbers(name, "covariate", missing=True)
    if name in schema.ordered:
        new_code, detail = np.nan, "They have no place in its order, so they count as missing."
    else:
        new_code, detail = schema.most_categories, "At each split they go to the larger child."
    codes, labels = encode(values, f"The covariate column {name!r}")
    positions = locate(_as_json_values(labels), levels)
    if new := [label for label, position in zip(labels, positions, strict=True) if position < 0]:
        headline = f"The column {name!r} has new categories, {some(new)}"
        warn(Finding("new_categories", headline, detail, name))
    return table.tensor(np.append(np.where(positions < 0, new_code, positions), np.nan)[codes])


def _replace_value_labels(
    values: pd.Series, value_labels: dict[Any, str], categories: Sequence[Any]
) -> pd.Series:
    """Replace display labels by their values ("yes" -> 1). Names of `categories` are kept."""
    if not value_labels or values.dtype.kind in "biuf":
        return values
    uses = Counter(value_labels.values())
    value_of = {
        text: value
        for value, text in value_labels.items()
        if uses[text] == 1 and text not in categories
    }
    if not categories:  # In a numeric column, text such as "10" is a number, not a label.
        value_of = {text: value for text, value in value_of.items() if identity(text)[0]}
    return values.astype(object).map(lambda value: value_of.get(value, value))


def _match_dates(table: UnitTable, name: str) -> pd.Series:
    """Return a column of dates, or of ISO 8601 text, as datetime64."""
    values = table.series(name, "covariate")
    if (dates := _as_dates(values)) is not None:
        return dates
    text = values.astype(object).map(lambda value: value if isinstance(value, str) else None)
    is_blank = values.isna() | (text.fillna("?").astype(str).str.strip() == "")
    dates = _parse_dates(text, format="ISO8601", errors="coerce")
    is_bad = (dates.isna() & ~is_blank).to_numpy()
    fix = "Give dates, or text such as 2024-03-31"
    table.refuse_rows(is_bad, name, "covariate", "is not a date", fix)
    return dates
