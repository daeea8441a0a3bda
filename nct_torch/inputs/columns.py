"""Checked access to the values that users give per unit."""

import re
from collections.abc import Hashable, Mapping, Sequence
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nct_torch.errors import InputError, some, suggest
from nct_torch.inputs.alignment import align, is_row_numbers
from nct_torch.inputs.containers import as_column, as_table, has_row_labels
from nct_torch.inputs.labels import encode, to_numpy
from nct_torch.inputs.problems import Problems
from nct_torch.inputs.schema import Schema
from nct_torch.network.graph import Network


def column_of(frame: pd.DataFrame, name: Any, table: str, also: Sequence[str] = ()) -> pd.Series:
    """The column called `name`. A mistyped one is compared with the names in `also` too."""
    if not isinstance(name, Hashable) or name not in frame.columns:
        hint = suggest(name, [*also, *frame.columns])
        raise InputError(f"There is no column {name!r} in the {table}. {hint}")
    column = frame[name]
    if isinstance(column, pd.DataFrame):
        raise InputError(
            f"There are {column.shape[1]} columns named {name!r} in the {table}. Keep one."
        )
    return column


def as_numbers(values: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """The values as floats, NaN where missing; and which of them are not numbers at all."""
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf":
        return values.to_numpy(dtype=np.float64), np.zeros(len(values), dtype=bool)
    if values.dtype.kind in "mMc":
        return np.full(len(values), np.nan), values.notna().to_numpy()
    if values.dtype.kind in "biuf":
        return values.to_numpy(dtype=np.float64, na_value=np.nan), np.zeros(len(values), dtype=bool)
    objects = values.astype(object)
    blank = (objects.isna() | (objects.astype(str).str.strip() == "")).to_numpy()
    parsed = pd.to_numeric(objects.where(~blank), errors="coerce")
    floats = parsed.to_numpy(dtype=np.float64, na_value=np.nan)
    return floats, np.isnan(floats) & ~blank


def _shape(values: Any) -> tuple[int, ...]:
    try:
        return tuple(np.shape(values))
    except ValueError:  # rows of different lengths
        return (len(values), -1, -1)


def _is_one_number(source: Any) -> bool:
    if isinstance(source, Tensor | np.ndarray):
        return source.ndim == 0
    return isinstance(source, Number | np.generic) and not isinstance(source, str)


def _by_columns(frame: pd.DataFrame, columns: Sequence[Any], role: str) -> pd.DataFrame:
    """Columns in the order of their labels, if they bear them. (0, 1) may be spelt "(0,1)"."""

    def spelling(label: Any) -> str:
        parts = label if isinstance(label, tuple) else (label,)
        return re.sub(r"[\s()]", "", ",".join(map(str, parts)))

    own = [spelling(label) for label in frame.columns]
    wanted = [spelling(label) for label in columns]
    if not set(own) & set(wanted):
        return frame
    if sorted(own) != sorted(wanted):
        raise InputError(
            f"The {role} has the columns {some(frame.columns, 20)}. "
            f"Give one for each of {some(columns, 20)}."
        )
    return frame.iloc[:, [own.index(label) for label in wanted]]


class UnitTable:
    """The user's units. Values come in the user's row order and leave in the network's, as tensors.

    A source of values is a column's name, a value per unit or, for numbers, one number for all.
    Labelled values are matched to the units as `alignment` describes.
    """

    network: Network

    def __init__(self, frame: pd.DataFrame, device: torch.device, index: pd.Index | None = None):
        self.frame = frame
        self.device = device
        self.index = index  # the user's own; where they gave arrays, that of the first Series
        self.ids: pd.Series | None = None
        self.order = np.arange(len(frame))  # the user's row of each unit
        self._other_labels: list[pd.Index] = []  # of Series that were taken by position
        self._covariates: tuple[Schema, Tensor] | None = None

    def settle(self, schema: Schema, covariates: Tensor) -> None:
        """End the reading: keep a copy of the columns that the `covariates` matrix does not hold.

        From here on a name finds a covariate too, and no later input changes the table.
        """
        taken = set(schema.names)
        others = [
            place for place, name in enumerate(self.frame.columns.tolist()) if name not in taken
        ]
        self.frame = self.frame.take(others, axis=1).copy()
        self.frame.attrs = {}
        self.ids = None if self.ids is None else self.ids.copy()
        self._covariates = schema, covariates

    def known_labels(self) -> list[pd.Index]:
        """Every way in which the units are labelled."""
        index = pd.RangeIndex(len(self.frame)) if self.index is None else self.index
        ids = [] if self.ids is None else [pd.Index(self.ids, tupleize_cols=False)]
        return [index, *ids, *self._other_labels]

    def _aligned(self, given: Any, role: str) -> Any:
        """A Series or a DataFrame in the order of the user's rows."""
        reading = self._covariates is None
        if reading and self.index is None:
            self.index = given.index
        places = align(given.index, self.known_labels(), role)
        if places is None and reading and not is_row_numbers(given.index):
            self._other_labels.append(given.index)
        in_order = places is None or (places[1:] > places[:-1]).all()
        return given if in_order else given.iloc[places]

    def _column(self, name: str) -> pd.Series:
        if self._covariates is None:
            return column_of(self.frame, name, "units")
        schema, matrix = self._covariates
        if name not in schema.names:
            return column_of(self.frame, name, "units", also=schema.names)
        row = schema.names.index(name)
        values = to_numpy(matrix[row])[self.order.argsort()]
        return pd.Series(schema.column(row, values), index=self.frame.index, name=name)

    def series(self, source: Any, role: str) -> pd.Series:
        """A value per unit, in the order of the user's rows."""
        if isinstance(source, str):
            return self._column(source)
        if isinstance(source, Mapping) and all(map(pd.api.types.is_scalar, source.values())):
            source = pd.Series(source)
        labelled = has_row_labels(source)
        table = as_table(source)
        source = as_column(source) if table is None else table
        if _shape(source)[1:] == (1,):
            source = np.asarray(source)[:, 0] if table is None else table.iloc[:, 0]
        self._check_length(_shape(source), role, most_axes=1)
        if labelled:
            return self._aligned(source, role)
        return pd.Series(source, dtype=object if isinstance(source, list | tuple) else None)

    def matrix(
        self, given: Any, role: str, columns: Sequence[Any] | None = None, *, missing: bool = False
    ) -> Tensor:
        """Finite float64 numbers (units, columns) in the network's order.

        Args:
            given: an array, a tensor or a table with a row per unit; a value per unit or a
                column's name, which give one column; or a list of the units' columns.
            role: what it is, for a message.
            columns: the labels that its columns stand for, such as the cells. A table that has
                these labels, in any order, is read by them.
            missing: whether NaN is allowed.
        """
        if isinstance(given, list | tuple) and given and all(isinstance(n, str) for n in given):
            return torch.stack([self.numbers(name, role, missing=missing) for name in given], 1)
        frame = as_table(given)
        if frame is None:
            if isinstance(given, str) or len(_shape(as_column(given))) != 2:
                self.series(given, role)  # refuses a single number
                return self.numbers(given, role, missing=missing)[:, None]
            frame = pd.DataFrame(as_column(given), copy=False)
        self._check_length(frame.shape, role)
        if not frame.shape[1]:
            raise InputError(f"The {role} has no columns.")
        if has_row_labels(given):
            frame = self._aligned(frame, role)
        if columns is not None:
            frame = _by_columns(frame, columns, role)
        return torch.stack(
            [self.numbers(own.array, role, missing=missing) for _, own in frame.items()], 1
        )

    def _check_length(self, shape: tuple[int, ...], role: str, most_axes: int = 2) -> None:
        if shape[:1] != (len(self.frame),) or len(shape) > most_axes:
            raise InputError(
                f"The {role} has shape {shape}, but there are {len(self.frame)} units. "
                "Give one value per unit: the lengths must match."
            )

    def numbers(
        self, source: Any, role: str, *, missing: bool = False, mend: str = "Fill it in"
    ) -> Tensor:
        if _is_one_number(source):
            source = np.full(len(self.frame), to_numpy(source))
        values, stray = as_numbers(self.series(source, role))
        if stray.any() or not np.isfinite(values).all():
            problems = Problems()
            with problems:
                self.refuse_rows(stray, source, role, "is not a number. Recode it")
            with problems:
                self.refuse_rows(np.isinf(values), source, role, "is infinite. Correct it")
            if not missing:
                with problems:
                    self.refuse_rows(np.isnan(values) & ~stray, source, role, f"is missing. {mend}")
            problems.refuse()
        return self.tensor(values)

    def codes(self, source: Any, role: str) -> tuple[Tensor, list[Any]]:
        codes, labels = encode(self.series(source, role), self._name(source, role))
        self.refuse_rows(codes < 0, source, role, "is missing. Fill it in")
        return self.tensor(codes.astype(np.int64)), labels

    def tensor(self, values: np.ndarray) -> Tensor:
        return torch.as_tensor(values[self.order], device=self.device)

    def refuse(self, bad: Tensor, source: Any, role: str, problem: str) -> None:
        if bad.any():
            rows = np.zeros(len(self.frame), dtype=bool)
            rows[self.order] = to_numpy(bad)
            self.refuse_rows(rows, source, role, problem)

    def refuse_rows(self, bad: np.ndarray, source: Any, role: str, problem: str) -> None:
        """`problem` is a predicate, then a full stop and the mend."""
        if not bad.any():
            return
        rows = np.flatnonzero(bad)
        values = ""
        if not _is_one_number(source):
            found = self.series(source, role).iloc[rows[:1000]].dropna()
            shown = {repr(value): value for value in found}.values()
            values = f"; values {some(shown)}" if len(shown) else ""
        fault, _, mend = problem.partition(". ")
        count = f"{len(rows):,} unit{'s' * (len(rows) > 1)}"
        where = f"{self.name_rows(rows)}{values}"
        raise InputError(f"{self._name(source, role)} {fault} for {count} ({where}). {mend}.")

    def name_rows(self, rows: np.ndarray) -> str:
        word = "row" if self.ids is None else "id"
        names = rows if self.ids is None else self.ids.iloc[rows[:6]]
        return f"{word}{'s' * (len(rows) > 1)} {some(names)}"

    @staticmethod
    def _name(source: Any, role: str) -> str:
        return f"The {role} column {source!r}" if isinstance(source, str) else f"The {role}"
