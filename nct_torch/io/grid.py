"""The class `Grid`, which holds a file's raw cells and the place of each cell in the file.

Every format is first read into a `Grid`. The module `cells` then decides what the cells mean.
"""

import importlib
import unicodedata
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from nct_torch.errors import Finding, InputError, suggest, warn

SAVE_AS = "Save it as CSV, Excel (.xlsx), Stata (.dta) or Parquet."
UNSAVED_FORMULA = "#UNSAVED!"  # Stands for a formula whose value the workbook does not store.
_TO_ASCII = str.maketrans(
    "\u00a0\u202f\u2009０１２３４５６７８９．－", "   0123456789.-", "\u200b\ufeff"
)


class MissingColumnError(InputError):
    """The file lacks a requested column. The attribute `column` holds that column's name."""

    column = ""


def tidy(cell: Any) -> str:
    """Return a cell as text, with ASCII digits and without surrounding or invisible spaces."""
    text = str(cell)
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_TO_ASCII))
    return text.strip()


def fold(name: Any) -> str:
    """Return a name in lower case and with single spaces, for comparison with other names."""
    return " ".join(tidy(name).casefold().split())


def as_list(option: Any) -> list[Any]:
    """Convert an option to a list: None becomes [], and a single value becomes [value]."""
    if isinstance(option, Iterable) and not isinstance(option, str):
        return list(option)
    return [] if option is None else [option]


def int_if_whole(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def warn_at(place: str, code: str, problem: str, remedy: str) -> None:
    """Warn about a place in a file, such as "units.csv, line 3"."""
    warn(Finding(code, f"{place}: {problem}", remedy, subject=place))


@dataclass(frozen=True)
class FileOptions:
    """The options that `read_table` and `read_network` share. See `read_table`."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    sheet: str | int | None = None
    r_object: str | None = None
    missing: Sequence[Any] = ()
    earlier_separator: str | None = None  # An earlier file's separator, which is also tried.


@dataclass(frozen=True)
class Calendar:
    """A way to store dates as numbers: the number of time steps since an origin."""

    origin: str
    unit: str  # The time step: "months", "Stata weeks" (52 a year), or a `timedelta` keyword.
    months_per_step: int = 1

    def format(self, steps: float) -> str | None:
        """Return the date as ISO text, or None if it is outside the years 1 to 9999."""
        origin = datetime.fromisoformat(self.origin)
        try:
            if self.unit == "months":
                years, month = divmod(int(steps) * self.months_per_step, 12)
                return str(datetime(origin.year + years, month + 1, 1))
            if self.unit == "Stata weeks":
                years, week = divmod(int(steps), 52)
                return str(datetime(origin.year + years, 1, 1) + timedelta(weeks=week))
            return str(origin + timedelta(**{self.unit: steps}))
        except (ValueError, OverflowError):
            return None


@dataclass(frozen=True)
class Metadata:
    """What a file records about a column, apart from its values."""

    label: str = ""
    value_labels: Mapping[Any, str] = field(default_factory=dict)
    levels: Sequence[str] | None = None  # The levels of a factor or a categorical column.
    ordered: bool = False  # Whether the levels, or the labelled values, have an order.
    calendar: Calendar | None = None  # Set if the column's numbers stand for dates.
    warning: tuple[str, str, str] | None = None  # The code, problem and remedy of a warning.


@dataclass(frozen=True)
class Column:
    """The raw cells of one column, or of several columns joined end to end to be read as one."""

    values: np.ndarray  # A numeric array, or an object array in which "" is a blank cell.
    place: Callable[[int], str]  # Describes where the cell with a given index is in the file.
    metadata: Metadata = Metadata()

    @cached_property
    def distinct(self) -> tuple[np.ndarray, list[Any], list[str]]:
        """A tuple (indices, values, texts), in which cell i holds `values[indices[i]]`.

        `values` lists the column's distinct values, and `texts` lists them as text. Both end with
        an extra "", so that NaN cells, to which pandas gives the index -1, are read as blank.
        """
        indices, uniques = pd.factorize(self.values)
        values = [*uniques.tolist(), ""]
        return indices, values, [tidy(value) for value in values]


@dataclass(frozen=True)
class Grid:
    """The cells of a file, by column. `header` is None until the column names have been found."""

    name: str
    columns: Sequence[np.ndarray]
    lines: np.ndarray  # Each row's line or row number in the file.
    header: Sequence[str] | None = None
    separator: str | None = None  # The character between cells. None unless it is a text file.
    widths: np.ndarray | None = None  # Only for text files: the number of cells on each line.
    metadata: Mapping[int, Metadata] = field(default_factory=dict)  # Keys are column positions.

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def names(self) -> list[str]:
        """The column names. An unnamed column is named by its position, such as `column3`."""
        header = self.header or [""] * len(self.columns)
        return [name or f"column{position + 1}" for position, name in enumerate(header)]

    def place(self, row: int) -> str:
        return f"{self.name}, {'line' if self.separator else 'row'} {self.lines[row]}"

    def row(self, index: int) -> list[str]:
        return [tidy(column[index]) for column in self.columns]

    def take(self, rows: slice | np.ndarray) -> "Grid":
        widths = None if self.widths is None else self.widths[rows]
        columns = [column[rows] for column in self.columns]
        return replace(self, columns=columns, lines=self.lines[rows], widths=widths)

    def without_rows(self, rows: Any) -> "Grid":
        return self.take(np.delete(np.arange(len(self)), rows)) if len(rows) else self

    def without_empty_rows(self) -> "Grid":
        empty = np.arange(len(self))
        for column in self.columns:
            empty = empty[np.array([not tidy(cell) for cell in column[empty]], dtype=bool)]
        return self.without_rows(empty)

    def filled_columns(self) -> list[int]:
        return [position for position, column in enumerate(self.columns) if any(map(tidy, column))]

    def column(self, position: int) -> Column:
        return replace(self.stack([position]), metadata=self.metadata.get(position, Metadata()))

    def stack(self, positions: Sequence[int]) -> Column:
        """Return several columns joined end to end, without their metadata."""
        for position in positions:
            if warning := self.metadata.get(position, Metadata()).warning:
                warn_at(f"{self.name}, column {self.names[position]!r}", *warning)
        parts = [self.columns[position] for position in positions]
        if len({part.dtype for part in parts}) > 1:
            parts = [part.astype(object) for part in parts]

        def place(index: int) -> str:
            part, row = divmod(index, len(self))
            return f"{self.place(row)}, column {self.names[positions[part]]!r}"

        return Column(np.concatenate(parts), place)

    def find(self, wanted: Any) -> int:
        """Return the position of a column. If no name matches exactly, ignore letter case."""
        names = self.names
        matches = [index for index, name in enumerate(names) if name == wanted]
        if not matches:
            matches = [index for index, name in enumerate(names) if fold(name) == fold(wanted)]
        if not matches:
            hint = suggest(wanted, names)
            if self.separator is not None and len(names) == 1:
                hint += " If the file has several columns, give `separator`."
            error = MissingColumnError(f"{self.name} has no column {wanted!r}. {hint}")
            error.column = wanted
            raise error
        first = self.columns[matches[0]]
        if not all(np.array_equal(self.columns[index], first) for index in matches[1:]):
            numbers = " and ".join(str(index + 1) for index in matches)
            raise InputError(
                f"{self.name} has more than one column {wanted!r}: columns {numbers}. Rename one."
            )
        return matches[0]


def to_cell(value: Any) -> str | int | float:
    """Convert a value from a binary file to str, int or float. None becomes an empty string."""
    if value is None:
        return ""
    if isinstance(value, Decimal):
        return int(value) if value == int(value) else float(value)
    if isinstance(value, bytes):
        return value.decode("utf-8", "backslashreplace")
    return value if type(value) in (str, int, float) else str(value)


def to_cells(series: pd.Series) -> np.ndarray:
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "iuf":
        return series.to_numpy()
    values = series.astype(object).where(series.notna(), None).tolist()
    return np.array([to_cell(value) for value in values], dtype=object)


def named_grid(name: str, columns: Iterable[tuple[Any, np.ndarray, Metadata]]) -> Grid:
    """Build a `Grid` with a header from a (name, cells, metadata) tuple for each column."""
    labels, cells, metadata = list(zip(*columns, strict=True)) or [(), (), ()]
    lines = np.arange(len(cells[0]) if cells else 0) + 1
    header = [str(label).strip() for label in labels]
    return Grid(name, cells, lines, header, metadata=dict(enumerate(metadata)))


def import_reader(module: str, file_name: str) -> Any:
    """Import the optional library that a file's format needs."""
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise InputError(
            f"Reading {file_name} needs {package}: pip install {package}. Or save the file as CSV."
        ) from None


@contextmanager
def reporting_damage(file_name: str, kind: str) -> Iterator[None]:
    """Turn any error that a library raises on a damaged file into an `InputError`."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # It warns about cell styles.
            warnings.simplefilter("ignore", RuntimeWarning)
            yield
    except InputError:
        raise
    except MemoryError:
        raise InputError(f"{file_name} is damaged, or is too large to fit in memory.") from None
    except Exception as error:
        raise InputError(f"{file_name} is damaged or is not {kind} file. {SAVE_AS}") from error
