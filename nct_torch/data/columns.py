"""Checked access to the values that users give per unit."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nct_torch.data.labels import encode, to_numpy
from nct_torch.errors import InputError, some, suggest
from nct_torch.network.graph import Network


def column_of(frame: pd.DataFrame, name: Any, table: str) -> pd.Series:
    if not isinstance(name, Hashable) or name not in frame.columns:
        raise InputError(
            f"There is no column {name!r} in the {table}. {suggest(name, frame.columns)}"
        )
    column = frame[name]
    if isinstance(column, pd.DataFrame):
        raise InputError(
            f"There are {column.shape[1]} columns named {name!r} in the {table}. Keep one."
        )
    return column


def as_numbers(values: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """The values as floats, NaN where missing; and which of them are not numbers at all."""
    if values.dtype.kind in "biuf":
        return values.to_numpy(dtype=np.float64, na_value=np.nan), np.zeros(len(values), dtype=bool)
    objects = values.astype(object)
    blank = (objects.isna() | (objects.astype(str).str.strip() == "")).to_numpy()
    parsed = pd.to_numeric(objects.where(~blank), errors="coerce")
    floats = parsed.to_numpy(dtype=np.float64, na_value=np.nan)
    return floats, np.isnan(floats) & ~blank


class UnitTable:
    """The user's units. Values come in the user's row order and leave in the network's, as tensors.

    A source of values is a column's name, a value per unit or, for numbers, one number for all.
    """

    network: Network

    def __init__(self, frame: pd.DataFrame, device: torch.device, index: pd.Index | None = None):
        self.frame, self.device = frame, device
        self.index = index  # the user's own; where they gave arrays, that of the first Series
        self.ids: pd.Series | None = None
        self.order = np.arange(len(frame))  # the user's row of each unit

    def series(self, source: Any, role: str) -> pd.Series:
        if isinstance(source, str):
            return column_of(self.frame, source, "units")
        source = to_numpy(source)
        if isinstance(source, pd.DataFrame) and source.shape[1] == 1:
            source = source.iloc[:, 0]
        if isinstance(source, np.ndarray) and source.shape[1:] == (1,):
            source = source[:, 0]
        if np.ndim(source) != 1 or len(source) != len(self.frame):
            raise InputError(
                f"The {role} has shape {np.shape(source)}, but there are {len(self.frame)} units. "
                "Give one value per unit: the lengths must match."
            )
        if not isinstance(source, pd.Series):
            return pd.Series(source, dtype=object if isinstance(source, list | tuple) else None)
        self.index = source.index if self.index is None else self.index
        if not source.index.equals(self.index) and source.index.isin(self.index).all():
            raise InputError(
                f"The {role} has the units' index in another order. Values are matched by position: "
                "reindex it like the units or, if its order is right, pass its .to_numpy()."
            )
        return source

    def numbers(
        self, source: Any, role: str, *, missing: bool = False, mend: str = "Fill it in"
    ) -> Tensor:
        if not isinstance(source, str) and np.ndim(to_numpy(source)) == 0 and source is not None:
            source = np.full(len(self.frame), to_numpy(source))
        values, stray = as_numbers(self.series(source, role))
        self.refuse_rows(stray, source, role, "is not a number. Recode it")
        self.refuse_rows(np.isinf(values), source, role, "is infinite. Correct it")
        if not missing:
            self.refuse_rows(np.isnan(values), source, role, f"is missing. {mend}")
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
        rows, values = np.flatnonzero(bad), ""
        if isinstance(source, str) or np.ndim(to_numpy(source)):
            shown = self.series(source, role).iloc[rows].dropna().unique()
            values = f"; values {some(shown)}" if len(shown) else ""
        fault, _, mend = problem.partition(". ")
        count = f"{len(rows):,} unit{'s' * (len(rows) > 1)}"
        raise InputError(
            f"{self._name(source, role)} {fault} for {count} ({self.name_rows(rows)}{values}). {mend}."
        )

    def name_rows(self, rows: np.ndarray) -> str:
        word, names = ("row", rows) if self.ids is None else ("id", self.ids.iloc[rows[:6]])
        return f"{word}{'s' * (len(rows) > 1)} {some(names)}"

    @staticmethod
    def _name(source: Any, role: str) -> str:
        return f"The {role} column {source!r}" if isinstance(source, str) else f"The {role}"
