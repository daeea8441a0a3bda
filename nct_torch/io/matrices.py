"""An adjacency matrix, with or without ids, as ties. The row named the column."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from nct_torch.errors import InputError, some, warn
from nct_torch.io import layouts
from nct_torch.io.cells import to_ids, to_values
from nct_torch.io.grid import Column, Grid, fold, tidy
from nct_torch.io.headers import warn_of_short_rows, with_header
from nct_torch.io.missing import is_word
from nct_torch.io.numerals import Numerals, is_number
from nct_torch.io.roster import Roster, required

_NUMBERED = re.compile(r"(v|x|var|col|column|a|\.\.\.)?[ _.]?([0-9]{1,9})")
_BINARY = re.compile(r"[01]([.,]0+(e\+00)?)?|true|false|na|")
_SEARCHED_ROWS = 20


@dataclass(frozen=True)
class _Block:
    """A table as its entries, and whatever stands above and beside them."""

    entries: Grid
    top: list[str] | None
    side: list[str] | None


def matrix_ties(
    grid: Grid, roster: Roster | None, missing: list[Any], decimal: str | None, *, stated: bool
) -> pd.DataFrame | None:
    """The ties with their weights, or None if the table is no matrix and none was `stated`."""
    grid = layouts.aligned(grid)
    labelled = layouts.is_matrix(grid)
    block = _block(grid)
    if not labelled and _is_bare_matrix(block, roster, stated):
        return _without_ids(block, roster, missing, decimal)
    if not labelled and not stated:
        return None
    if labelled and roster is not None and _only_counts_rows(block, roster):
        return _without_ids(replace(block, top=None, side=None), roster, missing, decimal)
    return _with_ids(with_header(grid), missing, decimal)


def _block(grid: Grid) -> _Block:
    first = grid.row(0)
    headed = grid.header is not None or (
        len(grid) > 1
        and (
            any(is_word(cell) and fold(cell) not in ("true", "false") for cell in first)
            or (len(grid) == len(first) + 1 and len(set(first)) == len(first))
            or (not first[0] and _counts(first[1:]) and len(first) > 3)
        )
    )
    if not headed:
        return _Block(grid, None, None)
    top = first if grid.header is None else list(grid.header)
    body = replace(grid.take(slice(1, None)) if grid.header is None else grid, header=top)
    beside = fold(top[0]) in ("", "unnamed: 0") or (len(top) == len(body) + 1 and _counts(top[1:]))
    if not beside or len(top) == 1:
        return _Block(body, top, None)
    side = [tidy(cell).removesuffix(".0") for cell in body.columns[0]]
    return _Block(body.without_column(0), top[1:], side)


def _counts(labels: list[str]) -> bool:
    """Whether labels only number their places: 1, 2, 3 or 0, 1, 2 or R's V1, V2, V3."""
    matches = [_NUMBERED.fullmatch(fold(label)) for label in labels]
    numbers = [int(match[2]) for match in matches if match]
    return any(numbers == list(range(start, start + len(labels))) for start in (0, 1))


def _is_bare_matrix(block: _Block, roster: Roster | None, stated: bool) -> bool:
    """Whether the table is a matrix without ids on both sides. One that may be is refused."""
    entries = block.entries
    size = len(entries.columns)
    rows = [entries.row(index) for index in range(min(len(entries), _SEARCHED_ROWS))]
    cells = {fold(cell) for row in rows for cell in row}
    binary = all(map(_BINARY.fullmatch, cells))
    numbered = block.top is None or _counts(block.top)
    if len(entries) != size:
        if numbered and (stated or (binary and size > 2)):
            raise InputError(
                f"{entries.name} looks like an adjacency matrix, but has {len(entries)} rows and "
                f"{size} columns. Give it a row and a column for each unit, with 0 for no tie. "
                "If it is not a matrix, give `layout` (--layout)."
            )
        return False
    if stated:
        return numbered or block.side is None
    if size > 3 and numbered and roster is not None and len(roster) == size:
        strays = sum(not _BINARY.fullmatch(fold(cell)) for row in rows for cell in row)
        if 10 * strays < size * len(rows):
            return True
    if layouts.named_ends(entries) or (not binary and any(map(is_word, cells - {"true", "false"}))):
        return False
    diagonal = {row[index] for index, row in enumerate(rows)}
    likely = binary or all(map(_is_nothing, diagonal))
    if size < 3:  # as narrow as an edge list, so only the number of units can tell
        if not (likely and numbered and roster is not None and size in (1, len(roster))):
            return False
        likely = "0" not in roster.texts or size == 1
    if likely:
        return True
    if len(diagonal) == 1 or (numbered and block.top is not None):
        raise InputError(
            f"{entries.name} could be a {size} by {size} adjacency matrix without ids, or a list "
            "of ties. Give `layout` (--layout)."
        )
    return False


def _is_nothing(cell: str) -> bool:
    return not is_number(cell) or not re.search("[1-9]", cell)


def _only_counts_rows(block: _Block, roster: Roster) -> bool:
    """Whether the labels are the row numbers that pandas and R write, and not the units' ids."""
    labels = block.side
    if labels is None or len(labels) != len(roster) or labels != block.top:
        return False
    if not labels[0].isdecimal() or not _counts(labels) or labels == roster.texts:
        return False
    ids = set(roster.texts)
    span = f"{block.entries.name} is labelled {labels[0]} to {labels[-1]}"
    if ids.isdisjoint(labels) or (labels[0] == "0" and "0" not in ids):
        warn(f"{span}, which are not the units' ids, so it was read in the order of their rows.")
        return True
    if labels[0] == "0" and ids == set(labels):
        warn(f"{span}, which were read as ids. If they only number the rows, remove them.")
    return False


def _without_ids(
    block: _Block, roster: Roster | None, missing: list[Any], decimal: str | None
) -> pd.DataFrame:
    entries = block.entries
    own = next((side for side in (block.side, block.top) if side and not _counts(side)), None)
    roster = required(roster, entries.name, len(entries))
    if own is not None:  # ids on one side only, which the other side follows
        places = {text: place for place, text in enumerate(roster.texts)}
        if len(set(own)) < len(own) or len(places) < len(roster) or not set(own) <= set(places):
            raise InputError(
                f"{entries.name}: the labels {some(own)} are not ids of {roster.whose}, once "
                "each. Correct them or, if the matrix is in the units' order, remove them."
            )
        order = [places[label] for label in own]
        clusters = None if roster.clusters is None else roster.clusters.iloc[order]
        roster = replace(roster, ids=roster.ids.iloc[order], clusters=clusters)
    row, column, weight = _nonzero(entries, 0, np.arange(len(entries)), missing, decimal)
    return roster.ties(entries.name, len(entries), row, column).assign(weight=weight)


def _with_ids(grid: Grid, missing: list[Any], decimal: str | None) -> pd.DataFrame:
    side = grid.column(0)
    top = np.array(list(grid.header or ())[1:], dtype=object)

    def where(index: int) -> str:
        return side.where(index) if index < len(grid) else f"{grid.name}, header"

    ids = to_ids(Column(np.concatenate([side.values.astype(object), top]), where), [])
    rows = ids[: len(grid)]
    columns = ids[len(grid) :]
    _check_labels(grid.name, rows, columns)
    diagonal = pd.Index(columns).get_indexer(rows)
    row, column, weight = _nonzero(grid, 1, diagonal, missing, decimal)
    return pd.DataFrame(
        {"source": rows.array.take(row), "target": columns.array.take(column), "weight": weight}
    )


def _nonzero(
    grid: Grid, first: int, diagonal: np.ndarray, missing: list[Any], decimal: str | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The row, column and value of each tie, among the columns from the `first` on."""
    warn_of_short_rows(grid)
    size = len(grid)
    cells = grid.stack(range(first, len(grid.columns)))
    entries = to_values(cells, missing, Numerals(grid, decimal), words=False).to_numpy()
    entries = entries.reshape(size, size).T
    unknown = np.isnan(entries) & (cells.values.astype(object) != "").reshape(size, size).T
    unknown[np.arange(size), diagonal] = False
    if unknown.any():
        warn(
            f"{cells.where(int(unknown.T.argmax()))}: this entry is missing, and was read as no "
            f"tie ({unknown.sum()} such entries in all)."
        )
    row, column = np.nonzero((entries != 0) & ~np.isnan(entries))
    return row, column, entries[row, column]


def _check_labels(name: str, rows: pd.Series, columns: pd.Series) -> None:
    mend = "An adjacency matrix has the same ids, once each, in its first row and its first column."
    for side, labels, others in (("row", rows, columns), ("column", columns, rows)):
        if labels.hasnans:
            raise InputError(f"{name}: a {side} has no id. {mend}")
        if len(repeated := labels[labels.duplicated()].unique()):
            raise InputError(f"{name}: more than one {side} is {some(repeated)}. {mend}")
        if len(alone := labels[~labels.isin(others)]):
            raise InputError(
                f"{name}: the {side} ids {some(alone)} are not on the other side. {mend}"
            )
