"""A file's cells before they have a meaning, each with its place in the file."""

import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from nct_torch.errors import InputError, suggest, warn
from nct_torch.io.dates import Calendar

UNSAVED_FORMULA = "#UNSAVED!"  # in the place of a formula whose value the workbook lacks
_LOOKALIKES = str.maketrans(
    {"\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u200b": None, "\ufeff": None}
)
_LOOKALIKES |= {ord(plain) + 0xFEE0: plain for plain in "0123456789.-"}  # full-width forms


def tidy(cell: Any) -> str:
    """A cell as text, with plain digits and without stray or invisible spaces."""
    text = str(cell)
    return (
        text.strip()
        if text.isascii()
        else unicodedata.normalize("NFC", text.translate(_LOOKALIKES)).strip()
    )


def fold(name: Any) -> str:
    """A name with letter case and spacing taken out of account."""
    return " ".join(tidy(name).casefold().split())


def listed(names: Any) -> list[Any]:
    """An option that takes one value or several, as a list."""
    if names is None:
        return []
    return list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]


@dataclass(frozen=True)
class Variable:
    """What a file says about a column, beside its values."""

    label: str = ""
    value_labels: Mapping[Any, str] = field(default_factory=dict)
    levels: Sequence[str] | None = None  # of a factor or category
    ordered: bool = False  # whether the levels, or the labelled values, have an order
    calendar: Calendar | None = None  # for numbers that stand for dates


@dataclass(frozen=True)
class Column:
    """Cells that are interpreted together."""

    values: np.ndarray  # numbers, or objects (str, int, float) with "" for a blank
    where: Callable[[int], str]  # a cell's place, for messages
    variable: Variable = Variable()

    @cached_property
    def distinct(self) -> tuple[np.ndarray, list[Any], list[str]]:
        """Each cell's code, the distinct values, and those as text. NaN is -1, the final blank."""
        codes, found = pd.factorize(self.values)
        values = [*found.tolist(), ""]
        return codes, values, [tidy(value) for value in values]


@dataclass(frozen=True)
class Grid:
    """The rows of a file. Text and Excel files have no `header` until a row is made it."""

    name: str
    columns: Sequence[np.ndarray]
    lines: np.ndarray  # each row's number in the file
    header: Sequence[str] | None = None
    separator: str | None = None  # text files only
    widths: np.ndarray | None = None  # text files only: how many fields each row had
    variables: Mapping[int, Variable] = field(default_factory=dict)  # by column position
    doubts: Mapping[int, str] = field(default_factory=dict)  # warnings, due if a column is used
    aside: int | None = None  # a network's column of clusters, which holds no end of a tie

    def __len__(self) -> int:
        return len(self.lines)

    def row(self, index: int) -> list[str]:
        return [tidy(column[index]) for column in self.columns]

    def take(self, rows: slice | np.ndarray) -> "Grid":
        widths = None if self.widths is None else self.widths[rows]
        columns = [column[rows] for column in self.columns]
        return replace(self, columns=columns, lines=self.lines[rows], widths=widths)

    def without_column(self, position: int) -> "Grid":
        def shifted(by_position: Mapping[int, Any]) -> dict[int, Any]:
            kept = {place: own for place, own in by_position.items() if place != position}
            return {place - 1 if place > position else place: own for place, own in kept.items()}

        def rest(items: Sequence[Any]) -> list[Any]:
            return [*items[:position], *items[position + 1 :]]

        return replace(
            self,
            columns=rest(self.columns),
            header=rest(self.names if self.header is None else self.header),
            widths=None if self.widths is None else self.widths - 1,
            variables=shifted(self.variables),
            doubts=shifted(self.doubts),
        )

    def without_empty_rows(self) -> "Grid":
        empty = np.arange(len(self))
        for column in self.columns:
            empty = empty[np.array([not tidy(cell) for cell in column[empty]], dtype=bool)]
        return self.take(np.delete(np.arange(len(self)), empty)) if len(empty) else self

    def place(self, row: int) -> str:
        return f"{self.name}, {'line' if self.separator else 'row'} {self.lines[row]}"

    @property
    def names(self) -> list[str]:
        """The header, with `column3` for a third column that has no name."""
        header = self.header or [""] * len(self.columns)
        return [name or f"column{position + 1}" for position, name in enumerate(header)]

    def column(self, position: int) -> Column:
        return replace(self.stack([position]), variable=self.variables.get(position, Variable()))

    def stack(self, positions: Sequence[int]) -> Column:
        """Several columns as one, end to end."""
        for position in self.doubts.keys() & positions:
            warn(self.doubts[position])
        names = self.names
        parts = [self.columns[position] for position in positions]
        if len({part.dtype for part in parts}) > 1:
            parts = [part.astype(object) for part in parts]

        def where(index: int) -> str:
            return (
                f"{self.place(index % len(self))}, column {names[positions[index // len(self)]]!r}"
            )

        return Column(np.concatenate(parts), where)

    def find(self, wanted: Any) -> int:
        """The position of the column `wanted`. An exact match wins over one in another case."""
        names = self.names
        found = [position for position, name in enumerate(names) if name == wanted]
        found = found or [
            position for position, name in enumerate(names) if fold(name) == fold(wanted)
        ]
        if not found:
            hint = suggest(wanted, names)
            if self.separator is not None and len(names) == 1:
                hint += " If the columns were not told apart, give `separator` (--separator)."
            raise InputError(f"{self.name} has no column {wanted!r}. {hint}")
        first = self.columns[found[0]]
        if not all(np.array_equal(self.columns[position], first) for position in found[1:]):
            places = " and ".join(str(position + 1) for position in found)
            raise InputError(
                f"{self.name} has more than one column {wanted!r}: columns {places}. Rename one."
            )
        return found[0]
