"""Where a table begins, under any title, and whether its rows fit its header."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nct_torch.errors import InputError, warn
from nct_torch.io.grid import Grid, fold, tidy
from nct_torch.io.missing import is_word
from nct_torch.io.numerals import is_number

_SEARCHED_ROWS = 50
_TOTALS = ("total", "totals", "grand total")


def skip_title(grid: Grid, wanted: Sequence[str]) -> Grid:
    """The grid from the table's first row on, without the empty columns on either side."""
    if grid.header is not None:
        return grid
    rows = [
        [cell for cell in grid.row(index) if cell]
        for index in range(min(len(grid), _SEARCHED_ROWS))
    ]
    keys = set(map(fold, wanted))
    found = [len(keys.intersection(map(fold, row))) for row in rows]
    start = found.index(max(found)) if max(found) > 1 else _first_wide_row(rows, grid, found)
    grid = grid.take(slice(start, None))
    filled = [position for position, column in enumerate(grid.columns) if any(map(tidy, column))]
    widths = None if grid.widths is None else grid.widths - filled[0]
    return replace(grid, columns=grid.columns[filled[0] : filled[-1] + 1], widths=widths)


def _first_wide_row(rows: list[list[str]], grid: Grid, found: list[int]) -> int:
    comments = next((index for index, row in enumerate(rows) if not _is_comment(row[0], grid)), 0)
    width = max(map(len, rows[comments:]))
    for index, row in enumerate(rows[comments:], comments):
        if len(row) < min(2, width):
            continue
        if found[index] or all(map(is_number, row)):
            return index
        if 2 * len(row) < width:
            continue
        # A title with a comma in it is as wide as a narrow table, but a header follows it.
        following = rows[index + 1] if index + 1 < len(rows) else []
        apart = len(row) < len(following) or (
            len(row) == len(following) and grid.lines[index + 1] > grid.lines[index] + 1
        )
        prose = any(" " in cell or is_number(cell) for cell in row)
        if not (apart and prose and all(map(is_word, following))):
            return index
    return comments


def _is_comment(cell: str, grid: Grid) -> bool:
    return cell[:2] in ("# ", "% ", "##") or (grid.separator == " " and cell[0] in "#%")


def with_header(grid: Grid) -> Grid:
    """The grid with its first row made the header, and without repeats of it or a row of totals."""
    if grid.header is not None:
        return grid
    header = grid.row(0)
    body = grid.take(slice(1, None))
    if not len(body):
        raise InputError(f"{grid.name} has a header and no rows under it.")
    repeats = [
        row
        for row in np.flatnonzero(body.columns[0] == grid.columns[0][0]).tolist()
        if body.row(row) == header
    ]
    if repeats and len(repeats) < len(body) and any(map(is_word, header)):
        body = body.take(np.delete(np.arange(len(body)), repeats))
    if len(body) > 1 and fold(body.columns[0][-1]).rstrip(":") in _TOTALS:
        warn(
            f"{body.place(-1)} was left out as a row of totals. Delete it or, if it is data, "
            "rename it."
        )
        body = body.take(slice(-1))
    if grid.widths is not None:
        _refuse_long_rows(body, int(grid.widths[0]))
    return replace(body, header=header)


def _refuse_long_rows(body: Grid, width: int) -> None:
    assert body.widths is not None
    long = body.take(body.widths > width)
    surplus = replace(long, columns=long.columns[width:]).without_empty_rows()
    if len(surplus) and surplus.widths is not None:
        raise InputError(
            f"{surplus.place(0)} has {surplus.widths[0]} cells, but the header has {width}. Put "
            f"quotation marks around a value that contains {body.separator!r}, give every column "
            "a name (in R, write with row.names = FALSE), or give the right `separator` "
            "(--separator)."
        )


def warn_of_short_rows(body: Grid) -> None:
    if body.widths is None:
        return
    short = np.flatnonzero(body.widths < len(body.columns))
    if len(short):
        more = f" (as do {len(short) - 1} more)" if len(short) > 1 else ""
        warn(
            f"{body.place(short[0])} has fewer cells than the table's {len(body.columns)}{more}. "
            "The last columns were read as blank; if a cell was left out earlier in the row, the "
            "rest are misplaced."
        )
