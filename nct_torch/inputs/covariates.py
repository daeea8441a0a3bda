"""Covariates as one float matrix (covariates, units): categories as codes, NaN where missing."""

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
from nct_torch.errors import InputError, some, suggest, warn
from nct_torch.inputs.columns import UnitTable, as_numbers, column_of
from nct_torch.inputs.containers import as_frame
from nct_torch.inputs.dates import as_dates, to_days, zone_of
from nct_torch.inputs.labels import encode, identity, locate, plain
from nct_torch.inputs.problems import Problems
from nct_torch.inputs.schema import Schema
from nct_torch.network import features
from nct_torch.network.graph import Network

_UNITS_IN_CACHE = 2048
_NETWORK_COVARIATES = {
    "in_degree": lambda network: network.in_degree,
    "out_degree": lambda network: network.out_degree,
    "clustering": features.clustering,
    "cluster_size": lambda network: network.cluster_size,
}


def _is_categorical(table: UnitTable, name: str, values: pd.Series) -> bool:
    if isinstance(values.dtype, pd.CategoricalDtype):
        return True
    if values.dtype.kind in "mMc":
        raise InputError(
            f"The covariate column {name!r} holds {values.dtype}. "
            "Turn it into numbers or categories."
        )
    if values.dtype.kind in "biuf":
        return False
    floats, words = as_numbers(values)
    if words.sum() < np.isfinite(floats).sum():
        mend = "Correct it, make it missing, or declare the column categorical"
        table.refuse_rows(words, name, "covariate", f"is mostly numbers, but text. {mend}")
    return bool(words.any())


def _warn_of_lookalikes(name: str, labels: list[Any]) -> None:
    spellings = defaultdict(list)
    for label in labels:
        folded = unicodedata.normalize("NFKC", str(label)).casefold()
        spellings[folded.strip().rstrip(".")].append(label)
    if alike := [own for own in spellings.values() if len(own) > 1]:
        warn(
            f"The covariate {name!r} has categories that look alike: {some(alike)}. "
            "If they are one, spell them alike."
        )


def _storable(labels: Sequence[Any]) -> tuple[Any, ...]:
    """As JSON holds them."""
    return tuple(
        own if isinstance(own, str | int | float) and own not in (np.inf, -np.inf) else str(own)
        for own in labels
    )


def _with_gaps(codes: np.ndarray) -> np.ndarray:
    return np.where(codes < 0, np.nan, codes)


def _without_arrow_dictionary(values: pd.Series) -> pd.Series:
    if isinstance(values.dtype, pd.ArrowDtype) and hasattr(values.dtype.pyarrow_dtype, "ordered"):
        return values.array.__arrow_array__().to_pandas()
    return values


def _read_column(table: UnitTable, schema: Schema, row: int, out: Tensor) -> tuple[Any, ...] | None:
    """Fill `out`, note an ordered category or a date in `schema`, and return any categories."""
    name = schema.names[row]
    values = _without_arrow_dictionary(table.series(name, "covariate"))
    if isinstance(values.dtype, pd.CategoricalDtype) and values.dtype.ordered:
        blank = [level for level in values.cat.categories if not str(level).strip()]
        values = values.cat.remove_categories(blank) if blank else values
        schema.ordered[name] = _storable([plain(level) for level in values.cat.categories])
        out.copy_(table.tensor(_with_gaps(values.cat.codes.to_numpy())))
    elif (dates := as_dates(values)) is not None:
        schema.dates[name] = zone_of(dates)
        days = table.tensor(to_days(dates))
        out.copy_(days)
        if out.dtype == torch.float32 and (days.frac().abs() > 0).any():
            warn(
                f"The covariate {name!r} has times of day, which float32 rounds to a few minutes. "
                "If that matters, use dtype=torch.float64."
            )
    elif _is_categorical(table, name, values):
        codes, labels = encode(values, f"The covariate column {name!r}")
        _warn_of_lookalikes(name, labels)
        out.copy_(table.tensor(_with_gaps(codes)))
        return _storable(labels)
    else:
        _read_numbers(table, name, out)
    return None


def _read_numbers(table: UnitTable, name: str, out: Tensor) -> None:
    out.copy_(table.numbers(name, "covariate", missing=True))
    if out.dtype == torch.float32:
        problem = "is too large for float32. Rescale it, or use dtype=torch.float64"
        table.refuse(out.isinf(), name, "covariate", problem)


def _copy_plain_array(table: UnitTable, names: Sequence[str], out: Tensor) -> bool:
    """Fill `out` in one pass if the table is just an array of finite or missing numbers.

    An array holds a unit's values together, so reading it column by column is slow.
    """
    frame = table.frame
    kinds = set(frame.dtypes)
    if list(frame.columns) != list(names) or len(kinds) != 1 or out.device.type != "cpu":
        return False
    if not isinstance(kind := kinds.pop(), np.dtype) or kind.kind not in "biuf":
        return False
    values = frame.to_numpy()
    if not values.flags.c_contiguous:
        return False
    for start in range(0, len(values), _UNITS_IN_CACHE):
        run = slice(start, start + _UNITS_IN_CACHE)
        with np.errstate(over="ignore"):
            out.numpy()[:, run] = values.take(table.order[run], 0).T
    return bool(out.nansum().isfinite())


def read_covariates(
    table: UnitTable,
    names: Sequence[str],
    from_network: Sequence[str],
    dtype: torch.dtype,
    labelled: Schema | None = None,
) -> tuple[Schema, Tensor]:
    """The columns `names`, then those read off the network, with the labels of `labelled`."""
    every = (*names, *from_network)
    if twice := [name for name, count in Counter(every).items() if count > 1]:
        raise InputError(f"The covariates {some(twice)} are there twice. Name each once.")
    matrix = torch.empty(len(every), len(table.frame), dtype=dtype, device=table.device)
    schema = replace(labelled or Schema((), ()), names=every, ordered={}, dates={})
    categories: list[tuple[Any, ...] | None] = [None] * len(every)
    problems = Problems()
    if not _copy_plain_array(table, names, matrix[: len(names)]):
        for row in range(len(names)):
            with problems:
                categories[row] = _read_column(table, schema, row, matrix[row])
    for row, name in enumerate(from_network, len(names)):
        with problems:
            matrix[row] = _network_covariate(table, table.network, name)
    problems.refuse()
    return replace(schema, categories=tuple(categories)), matrix


def _network_covariate(table: UnitTable, network: Network, name: str) -> Tensor:
    if name in _NETWORK_COVARIATES:
        return _NETWORK_COVARIATES[name](network)
    if isinstance(name, str) and name.startswith(NEIGHBOUR_MEAN):
        values = table.numbers(name.removeprefix(NEIGHBOUR_MEAN), "covariate", missing=True)
        return features.neighbour_mean(network, values)
    hint = suggest(name, [*_NETWORK_COVARIATES, NEIGHBOUR_MEAN + "<column>"])
    raise InputError(f"{name!r} is not a network covariate. {hint}")


def _unlabelled(values: pd.Series, words: dict[Any, str], known: Sequence[Any]) -> pd.Series:
    """Value labels as the values that they stand for, unless they are `known` categories."""
    if not words or values.dtype.kind in "biuf":
        return values
    shared = Counter(words.values())
    value_of = {
        text: value for value, text in words.items() if shared[text] == 1 and text not in known
    }
    if not known:  # a label such as "10" is a number first
        value_of = {text: value for text, value in value_of.items() if identity(text)[0]}
    return values.astype(object).map(lambda own: value_of.get(own, own))


def _match_levels(
    values: pd.Series, name: str, known: Sequence[Any], new_code: float, fate: str
) -> np.ndarray:
    codes, labels = encode(values, f"The covariate column {name!r}")
    found = locate(_storable(labels), known)
    if new := [label for label, place in zip(labels, found, strict=True) if place < 0]:
        warn(f"The column {name!r} has new categories, {some(new)}. {fate}.")
    return np.append(np.where(found < 0, new_code, found), np.nan)[codes]


def _match_dates(table: UnitTable, name: str, zone: str) -> np.ndarray:
    values = table.series(name, "covariate")
    dates = as_dates(values)
    if dates is None:
        text = values.astype(object).map(lambda own: own if isinstance(own, str) else None)
        blank = values.isna() | (text.fillna("?").astype(str).str.strip() == "")
        try:
            dates = pd.to_datetime(text, format="ISO8601", errors="coerce")
        except ValueError:  # several time zones
            dates = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True)
        problem = "is not a date. Give dates, or text such as 2024-03-31"
        table.refuse_rows((dates.isna() & ~blank).to_numpy(), name, "covariate", problem)
    return to_days(dates, zone)


def _match_column(frame: pd.DataFrame, schema: Schema, row: int, device: torch.device) -> Tensor:
    name = schema.names[row]
    levels = schema.ordered.get(name, schema.categories[row])
    words = schema.value_labels.get(name, {})
    values = _unlabelled(column_of(frame, name, "covariates"), words, levels or ())
    table = UnitTable(values.to_frame(name), device)
    if name in schema.dates:
        return table.tensor(_match_dates(table, name, schema.dates[name]))
    if levels is None:
        return table.numbers(name, "covariate", missing=True)
    if name in schema.ordered:
        fate = "They have no place in its order, so they count as missing"
        return table.tensor(_match_levels(values, name, levels, np.nan, fate))
    fate = "At each split they go to the larger child"
    return table.tensor(_match_levels(values, name, levels, schema.most_categories, fate))


def match_covariates(
    covariates: Any, schema: Schema, used: Sequence[int], dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, pd.Index]:
    """New units' covariates, coded as in `schema`, and their index. Only the `used` need be there.

    A category that the schema lacks gets the code one past the longest list of categories.
    """
    frame = as_frame(covariates, schema.names)
    matrix = torch.zeros(max(len(schema.names), 1), len(frame), dtype=dtype, device=device)
    problems = Problems()
    for row in used:
        with problems:
            matrix[row] = _match_column(frame, schema, row, device)
    problems.refuse()
    return matrix, frame.index


def _kinds(schema: Schema) -> tuple[Any, ...]:
    numeric = [labels is None for labels in schema.categories]
    return schema.names, numeric, set(schema.ordered), schema.dates


def _joint_order(name: str, orders: list[tuple[Any, ...]]) -> tuple[Any, ...]:
    """The longest list of levels, which must hold each of the others in its order."""
    longest = max(orders, key=len)
    for number, levels in enumerate(orders):
        if (np.diff(locate(levels, longest), prepend=-1) <= 0).any():
            raise InputError(
                f"In experiment {number}, the ordered covariate {name!r} has the levels "
                f"{some(levels, 20)}, and in another {some(longest, 20)}. Give all the same levels."
            )
    return longest


def join_covariates(schemas: Sequence[Schema], matrices: Sequence[Tensor]) -> tuple[Schema, Tensor]:
    """Several experiments' covariates side by side, with the union of their categories."""
    first = schemas[0]
    for number, schema in enumerate(schemas):
        if _kinds(schema) != _kinds(first):
            raise InputError(
                f"Experiment {number} has the covariates {some(schema.names, 20)}, and "
                f"experiment 0 has {some(first.names, 20)}. "
                "A batch needs the same names, order and kinds in all."
            )
    matrix = torch.cat(list(matrices), 1)
    parts = matrix.split([part.shape[1] for part in matrices], 1)
    categories = list(first.categories)
    ordered = {}
    for row, name in enumerate(first.names):
        if name not in first.ordered and categories[row] is None:
            continue
        own = [schema.ordered.get(name, schema.categories[row]) or () for schema in schemas]
        if name in first.ordered:
            ordered[name] = merged = _joint_order(name, own)
        else:
            union = {identity(label): label for labels in own for label in labels}
            categories[row] = merged = tuple(union[key] for key in sorted(union))
        for part, labels in zip(parts, own, strict=True):
            recode = part.new_tensor([*locate(labels, merged), np.nan])
            part[row] = recode[part[row].nan_to_num(-1).long()]
    return replace(first, categories=tuple(categories), ordered=ordered), matrix
