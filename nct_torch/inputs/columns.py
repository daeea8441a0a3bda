"""Read values per unit, such as outcomes or probabilities, into checked tensors."""

import copy
import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nct_torch.errors import InputError, Problems, some, suggest
from nct_torch.inputs.containers import as_column, as_frame, as_table, as_tensor, has_row_labels
from nct_torch.inputs.labels import align, encode, is_row_numbers, to_numpy
from nct_torch.inputs.schema import Schema
from nct_torch.kernels.tensors import arange_like, take, unique_inverse
from nct_torch.network.graph import Network


def column_of(frame: pd.DataFrame, name: Any, table: str, also: Sequence[str] = ()) -> pd.Series:
    """Return the column `name`. If it is absent, raise an error that suggests similar names."""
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
    """Return the values as floats, and a mask of the non-blank values that are not numbers."""
    if values.dtype.kind in "mMc":
        return np.full(len(values), np.nan), values.notna().to_numpy()
    if values.dtype.kind in "biuf":
        return values.to_numpy(dtype=np.float64, na_value=np.nan), np.zeros(len(values), dtype=bool)
    objects = values.astype(object)
    text = objects.astype(str).str.strip()
    is_blank = (objects.isna() | (text == "")).to_numpy()
    try:
        parsed = pd.to_numeric(objects.where(~is_blank), errors="coerce")
    except OverflowError:  # An integer is too large for a float. As text, it parses to infinity.
        parsed = pd.to_numeric(text.where(~is_blank), errors="coerce")
    floats = parsed.to_numpy(dtype=np.float64, na_value=np.nan)
    return floats, np.isnan(floats) & ~is_blank


def _shape(values: Any) -> tuple[int, ...]:
    try:
        return tuple(np.shape(values))
    except ValueError:  # The rows have different lengths.
        return (len(values), -1, -1)


def _is_scalar(source: Any) -> bool:
    if isinstance(source, Tensor | np.ndarray):
        return source.ndim == 0
    return isinstance(source, Number | np.generic) and not isinstance(source, str)


def _are_exact_integers(values: Tensor) -> bool:
    """Return whether all values are whole numbers that their dtype represents exactly."""
    if not values.is_floating_point():
        return values.dtype.is_signed or values.dtype == torch.uint8
    exact_up_to = 2 / torch.finfo(values.dtype).eps
    return bool(((values == values.round()) & (values.abs() < exact_up_to)).all())


def _order_columns(frame: pd.DataFrame, columns: Sequence[Any], role: str) -> pd.DataFrame:
    """Sort the frame's columns to match `columns`. If no label matches, leave them as they are.

    A label such as (0, 1) also matches the text "(0,1)".
    """

    def normalise(label: Any) -> str:
        parts = label if isinstance(label, tuple) else (label,)
        return re.sub(r"[\s()]", "", ",".join(map(str, parts)))

    present = [normalise(label) for label in frame.columns]
    wanted = [normalise(label) for label in columns]
    if not set(present) & set(wanted):
        return frame
    if sorted(present) != sorted(wanted):
        raise InputError(
            f"The {role} has the columns {some(frame.columns, 20)}. "
            f"Give one for each of {some(columns, 20)}."
        )
    return frame.iloc[:, [present.index(label) for label in wanted]]


def describe_source(source: Any, role: str) -> str:
    return f"The {role} column {source!r}" if isinstance(source, str) else f"The {role}"


class UnitTable:
    """The user's table of units. It reads and checks every argument that has a value per unit.

    Input is in the user's row order. Tensors are returned in the *stored order*, which is sorted by
    replicate and cluster. In the methods, `source` is a column's name, a value per unit or one
    number for all units, and `role` says what the values are for, for error messages.

    Numeric arrays and tensors are read by torch alone, so tensors stay on their device. All other
    input, and any input that has a problem, goes through pandas.

    Attributes:
        frame: the columns that arguments can refer to by name.
        index: the user's row labels. If the covariates have none, the first Series supplies them.
        ids: the units' ids, if they have any.
        array: covariates of shape (units, covariates) that came as a numeric array or tensor.
        rows: the user's row number of each unit in the stored order, or None if the orders agree.
        replicate: in a batch, the position of each row's replicate in `replicate_labels`.
        cluster_of_rows: the position of each row's cluster in `cluster_labels`.
        guard: a function of (source, role, values) that refuses post-treatment data as input.
    """

    network: Network

    def __init__(self, frame: pd.DataFrame, device: torch.device, index: pd.Index | None = None):
        self.frame = frame
        self.device = device
        self.index = index
        self.ids: pd.Series | None = None
        self.array: Tensor | None = None
        self.rows: Tensor | None = None
        self.replicate: Tensor | None = None
        self.replicate_labels: list[Any] = [0]
        self.cluster_of_rows: Tensor | None = None
        self.cluster_labels: list[Any] = []
        self.cluster_column = "label"
        self.guard: Callable[[Any, str, Tensor | None], None] | None = None
        self._other_indexes: list[pd.Index] = []  # Row labels of Series matched by position.
        self._covariates: tuple[Schema, Tensor] | None = None

    @staticmethod
    def of(data: Any, device: torch.device) -> "UnitTable":
        """Build a `UnitTable` from a table, an array or a tensor that has a row per unit."""
        array = as_tensor(data)
        if array is not None and array.dim() in (1, 2):
            table = UnitTable(pd.DataFrame(index=pd.RangeIndex(len(array))), device)
            table.array = array[:, None] if array.dim() == 1 else array
        else:
            frame = as_frame(data)
            table = UnitTable(frame, device, frame.index if has_row_labels(data) else None)
        if not len(table):
            raise InputError("There are no units: the table is empty.")
        return table

    @staticmethod
    def of_stored(
        schema: Schema, covariates: Tensor, like: "UnitTable | None" = None
    ) -> "UnitTable":
        """Return a table that holds only these covariates, with the row order of `like`."""
        table = UnitTable(pd.DataFrame(index=pd.RangeIndex(covariates.shape[1])), covariates.device)
        if like is not None:
            table.index, table.ids = like.index, like.ids
            table.rows = None if like.rows is None else like.rows.to(table.device)
        table._covariates = schema, covariates
        return table

    def unguarded(self) -> "UnitTable":
        """Return a view of the table that does not refuse post-treatment columns as input."""
        table = copy.copy(self)
        table.guard = None
        return table

    def __len__(self) -> int:
        return len(self.frame)

    @property
    def column_names(self) -> list[str]:
        if self.array is None:
            stored = self._covariates[0].names if self._covariates else ()
            return [*stored, *self.frame.columns.tolist()]
        return [f"x{column}" for column in range(self.array.shape[1])]

    @property
    def order(self) -> np.ndarray:
        """The user's row numbers, in the order in which the units are stored (by cluster)."""
        return np.arange(len(self)) if self.rows is None else to_numpy(self.rows)

    @order.setter
    def order(self, rows: np.ndarray) -> None:
        self.rows = torch.as_tensor(rows, device=self.device)

    def sort_by(self, key: Tensor) -> None:
        """Stably reorder the units by `key`, which has a value for each of the user's rows."""
        key = self.stored(key)
        if (key[1:] < key[:-1]).any():
            order = key.argsort(stable=True)
            self.rows = order if self.rows is None else take(self.rows, order)

    def stored(self, values: Tensor) -> Tensor:
        """Reorder values from the user's row order to the stored order, which is by cluster."""
        return values if self.rows is None else values.index_select(0, self.rows)

    def stored_positions(self) -> Tensor:
        """Return, for each of the user's rows, the unit's position after sorting by cluster."""
        positions = torch.arange(len(self), device=self.device)
        if self.rows is None:
            return positions
        return torch.empty_like(positions).scatter_(0, self.rows, positions)

    def tensor(self, values: np.ndarray) -> Tensor:
        """Copy an array that has a value per row to a tensor, with the units sorted by cluster."""
        return self.stored(torch.as_tensor(np.array(values), device=self.device))

    def replicate_of_rows(self) -> Tensor:
        """Return the replicate of each of the user's rows, which is 0 in a single experiment."""
        if self.replicate is None:
            return torch.zeros(len(self), dtype=torch.int64, device=self.device)
        return self.replicate

    def rank_in_replicate(self, key: Tensor | None = None) -> Tensor:
        """Return each row's rank within its replicate, by `key` or else in the user's order."""
        replicate = self.replicate_of_rows()
        positions = arange_like(len(self), replicate)
        rows = positions if key is None else key.argsort(stable=True)
        replicate, by_replicate = take(replicate, rows).sort(stable=True)
        rank = positions - torch.searchsorted(replicate, replicate)
        return torch.empty_like(rank).scatter_(0, take(rows, by_replicate), rank)

    def settle(self, schema: Schema, covariates: Tensor) -> None:
        """Finish reading the input: keep the `covariates`, and a copy of all the other columns.

        Afterwards the table no longer depends on the user's objects, and network covariates can
        also be read by name.
        """
        names = set(schema.names)
        others = [
            place for place, name in enumerate(self.frame.columns.tolist()) if name not in names
        ]
        self.frame = (
            self.frame.take(others, axis=1).copy()
            if others
            else pd.DataFrame(index=self.frame.index)
        )
        self.frame.attrs = {}
        self.ids = None if self.ids is None else self.ids.copy()
        self.array = None
        self._covariates = schema, covariates

    def known_labels(self) -> list[pd.Index]:
        """Return each set of labels for the units: the index, the ids and any Series' indexes."""
        index = pd.RangeIndex(len(self)) if self.index is None else self.index
        ids = [] if self.ids is None else [pd.Index(self.ids, tupleize_cols=False)]
        return [index, *ids, *self._other_indexes]

    def _aligned(self, data: Any, role: str) -> Any:
        """Match a Series or a DataFrame to the units by label, and put it in the table's order."""
        is_reading = self._covariates is None
        if is_reading and self.index is None:
            self.index = data.index
        if self.ids is None and not self._other_indexes and data.index.is_(self.index):
            return data
        positions = align(data.index, self.known_labels(), role)
        if positions is None and is_reading and not is_row_numbers(data.index):
            self._other_indexes.append(data.index)
        is_in_order = positions is None or (positions[1:] > positions[:-1]).all()
        return data if is_in_order else data.iloc[positions]

    def _column(self, name: str) -> pd.Series:
        if self._covariates is None:
            frame = self.frame if self.array is None else as_frame(self.array)
            return column_of(frame, name, "units")
        schema, matrix = self._covariates
        if name not in schema.names:
            return column_of(self.frame, name, "units", also=schema.names)
        row = schema.names.index(name)
        values = to_numpy(take(matrix[row], self.stored_positions()))
        return pd.Series(schema.column(row, values), index=self.frame.index, name=name)

    def series(self, source: Any, role: str) -> pd.Series:
        """Return a value per unit as a Series, in the user's row order."""
        if self.guard is not None:
            self.guard(source, role, None)
        if isinstance(source, str):
            return self._column(source)
        if isinstance(source, Mapping) and all(map(pd.api.types.is_scalar, source.values())):
            source = pd.Series(source)
        is_labelled = has_row_labels(source)
        table = as_table(source)
        source = as_column(source) if table is None else table
        if _shape(source)[1:] == (1,):
            source = np.asarray(source)[:, 0] if table is None else table.iloc[:, 0]
        self._check_length(_shape(source), role, max_axes=1)
        if is_labelled:
            return self._aligned(source, role)
        return pd.Series(source, dtype=object if isinstance(source, list | tuple) else None)

    def numeric(self, source: Any, role: str) -> Tensor | None:
        """Return `source` as a tensor in the user's row order, or None if it is not numeric."""
        if isinstance(source, str) and self.array is not None and source in self.column_names:
            return self.array[:, self.column_names.index(source)].to(self.device)
        if isinstance(source, str | pd.Series):
            source = self.series(source, role)
        values = as_tensor(source)
        if values is None or values.shape not in ((len(self),), (len(self), 1)):
            return None
        return values.flatten().to(self.device)

    def numbers(
        self, source: Any, role: str, *, missing: bool = False, fix: str = "Fill it in"
    ) -> Tensor:
        """Return a finite float64 value for each unit, with the units sorted by cluster.

        Missing values become NaN if `missing` is True. Otherwise they are refused, with the advice
        in `fix`.
        """
        if isinstance(source, float) and np.isfinite(source):
            return torch.full((len(self),), source, dtype=torch.float64, device=self.device)
        if _is_scalar(source):
            source = np.full(len(self), to_numpy(source))
        values = self.numeric(source, role)
        if values is not None:
            values = self.stored(values).to(torch.float64, copy=True)
        if values is None or not (values.nansum() if missing else values.sum()).isfinite():
            floats, is_text = as_numbers(self.series(source, role))
            checks = [(is_text, "is not a number", "Recode it")]
            checks.append((np.isinf(floats), "is infinite", "Correct it"))
            if not missing:
                checks.append((np.isnan(floats) & ~is_text, "is missing", fix))
            problems = Problems()
            for is_bad, problem, advice in checks:
                with problems:
                    self.refuse_rows(is_bad, source, role, problem, advice)
            problems.refuse()
            values = self.tensor(floats)
        if self.guard is not None:
            self.guard(source, role, values)
        return values

    def codes(self, source: Any, role: str) -> tuple[Tensor, list[Any]]:
        """Return the index of each unit's label in the sorted distinct labels, and that list."""
        values = self.numeric(source, role)
        if values is not None and _are_exact_integers(values):
            low, high = map(int, values.aminmax())
            if high - low < 2**62:
                shifted = values.long() - low if low else values.long()
                distinct, codes = unique_inverse(shifted, high - low + 1)
                return self.stored(codes), (distinct + low).tolist()
        positions, labels = encode(self.series(source, role), describe_source(source, role))
        self.refuse_rows(positions < 0, source, role, "is missing", "Fill it in")
        return self.tensor(positions.astype(np.int64)), labels

    def matrix(
        self, source: Any, role: str, columns: Sequence[Any] | None = None, *, missing: bool = False
    ) -> Tensor:
        """Return a finite float64 matrix (units, columns), with the units sorted by cluster.

        Args:
            source: an array, a tensor or a table with a row per unit, or a list of column names.
                A value per unit or a single name gives one column.
            role: what the values are for, for error messages.
            columns: the expected column labels, such as the cells. If `source` has these labels,
                its columns are put in this order.
            missing: whether NaN is allowed.
        """
        if isinstance(source, list | tuple) and source and all(isinstance(n, str) for n in source):
            return torch.stack([self.numbers(name, role, missing=missing) for name in source], 1)
        frame = as_table(source)
        if frame is None:
            if isinstance(source, str) or len(_shape(as_column(source))) != 2:
                self.series(source, role)  # Called only to raise an error for a scalar.
                return self.numbers(source, role, missing=missing)[:, None]
            frame = pd.DataFrame(as_column(source), copy=False)
        self._check_length(frame.shape, role, max_axes=2)
        if not frame.shape[1]:
            raise InputError(f"The {role} has no columns.")
        if has_row_labels(source):
            frame = self._aligned(frame, role)
        if columns is not None:
            frame = _order_columns(frame, columns, role)
        arrays = [values.values for _, values in frame.items()]
        return torch.stack([self.numbers(array, role, missing=missing) for array in arrays], 1)

    def _check_length(self, shape: tuple[int, ...], role: str, max_axes: int) -> None:
        if shape[:1] != (len(self),) or len(shape) > max_axes:
            raise InputError(
                f"The {role} has shape {shape}, but there are {len(self)} units. "
                "Give one value per unit: the lengths must match."
            )

    def refuse(self, bad: Tensor, source: Any, role: str, problem: str, fix: str) -> None:
        """Raise an `InputError` that names the units in `bad`, a mask in cluster order, if any."""
        if bad.any():
            is_bad = np.zeros(len(self), dtype=bool)
            is_bad[self.order] = to_numpy(bad)
            self.refuse_rows(is_bad, source, role, problem, fix)

    def refuse_clusters(self, bad: Tensor, problem: str, fix: str) -> None:
        """Raise an `InputError` that names the clusters of the `bad` units, if there are any."""
        if not bad.any():
            return
        clusters = self.network.cluster[bad].unique().tolist()
        names = ", ".join(map(self.name_cluster, clusters[:5])) + ", ..." * (len(clusters) > 5)
        subject = "One cluster" if len(clusters) == 1 else f"Each of {len(clusters):,} clusters"
        raise InputError(
            f"{subject} ({self.cluster_column} {names}) {problem}. {fix}, or remove those clusters "
            "from the table."
        )

    def name_cluster(self, cluster: int) -> str:
        """Return the user's label of a cluster of the network, for an error message."""
        if self.cluster_of_rows is None:
            return str(cluster)
        row = int(self.order[int(self.network.bounds[cluster])])
        label = self.cluster_labels[int(self.cluster_of_rows[row])]
        return repr(label) + self.name_replicate(int(self.replicate_of_rows()[row]))

    def refuse_rows(self, bad: np.ndarray, source: Any, role: str, problem: str, fix: str) -> None:
        """Raise an `InputError` that names the `bad` rows and their values, if there are any.

        `problem` is a phrase such as "is negative", and `fix` is advice such as "Correct it".
        """
        if not bad.any():
            return
        rows = np.flatnonzero(bad)
        where = self._name_rows(rows)
        if not _is_scalar(source):
            values = self.series(source, role).iloc[rows[:1000]].dropna()
            if distinct := {repr(value): value for value in values}:
                where += f"; values {some(distinct.values())}"
        count = f"{len(rows):,} unit{'s' * (len(rows) > 1)}"
        raise InputError(f"{describe_source(source, role)} {problem} for {count} ({where}). {fix}.")

    def _name_rows(self, rows: np.ndarray) -> str:
        word = "row" if self.ids is None else "id"
        names = rows if self.ids is None else self.ids.iloc[rows[:6]]
        text = f"{word}{'s' * (len(rows) > 1)} {some(names)}"
        if self.replicate is None:
            return text
        labels = [self.replicate_labels[code] for code in np.unique(to_numpy(self.replicate)[rows])]
        return f"replicate{'s' * (len(labels) > 1)} {some(labels)}; {text}"

    def name_replicate(self, replicate: int) -> str:
        """Return " of replicate <label>" for a message about a batch, and "" for an experiment."""
        if self.replicate is None:
            return ""
        return f" of replicate {self.replicate_labels[replicate]!r}"
