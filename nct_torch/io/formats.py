"""Opening a file in any supported format, and finding the table and its header inside it."""

import difflib
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from nct_torch.errors import InputError
from nct_torch.io.excel_parquet import excel_grid, parquet_grid
from nct_torch.io.grid import SAVE_AS, FileOptions, Grid, fold, warn_at
from nct_torch.io.parsing import is_number, is_word
from nct_torch.io.statistical_files import r_grid, spss_grid, stata_grid
from nct_torch.io.text_files import text_grid

_UNSUPPORTED_SUFFIX = re.compile(
    r"\.(xlsb|ods|numbers|por|sas7bdat|mat|np[yz]|pkl|pt|feather|jsonl?|xml|html?|pdf|docx?"
    r"|zip|gz|bz2|xz|gml|gexf|net)"
)
_MAX_TITLE_ROWS = 50


def read_bytes(file: Path) -> bytes:
    try:
        return file.read_bytes()
    except FileNotFoundError:
        names = {other.name.casefold(): other.name for other in file.parent.glob("*")}
        similar = difflib.get_close_matches(file.name.casefold(), names, n=1)
        hint = f" Did you mean {names[similar[0]]!r}?" if similar else ""
        raise InputError(f"There is no file {file}.{hint}") from None
    except OSError as error:
        raise InputError(f"{file} cannot be read: {error.strerror}.") from None


def load_grid(data: bytes, file: Path, options: FileOptions, wanted: Sequence[str]) -> Grid:
    """Return a file's table, without any title above it and without empty rows.

    The names of the `wanted` columns help to find the sheet, the separator and the header.
    Options that do not apply to the file's format are ignored.
    """
    name = file.name
    suffix = file.suffix.lower()
    if options.decimal not in (None, ".", ","):
        raise InputError(f"`decimal` must be '.' or ',', not {options.decimal!r}.")
    if suffix in (".mtx", ".graphml"):
        raise InputError(f"{name} holds a network, not a table. Give it as the network.")
    if _UNSUPPORTED_SUFFIX.fullmatch(suffix):
        raise InputError(f"{name}: {suffix} files are not supported. {SAVE_AS}")
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old (.xls) or password-protected workbook. {SAVE_AS}")
    if not data:
        raise InputError(f"{name} is empty.")
    if data.startswith(b"PK\x03\x04") or suffix in (".xlsx", ".xlsm"):
        grid = excel_grid(data, name, options.sheet, wanted)
    elif data.startswith(b"<stata_dta>") or suffix == ".dta":
        grid = stata_grid(data, name, options.encoding)
    elif suffix in (".parquet", ".pq") or data[:4] == data[-4:] == b"PAR1":
        grid = parquet_grid(data, name)
    elif data.startswith((b"$FL2", b"$FL3")) or suffix in (".sav", ".zsav"):
        grid = spss_grid(data, name, options.encoding)
    elif suffix in (".rds", ".rda", ".rdata"):
        grid = r_grid(data, name, options, wanted)
    else:
        grid = text_grid(data, name, options, wanted)
    if grid.header is None:
        grid = grid.without_empty_rows()
    if not len(grid):
        raise InputError(f"{name} is empty.")
    return _without_qualtrics_rows(_skip_title(grid, wanted)) if grid.header is None else grid


def _skip_title(grid: Grid, wanted: Sequence[str]) -> Grid:
    """Remove any title rows above the table, and the empty columns to its left and right."""
    rows = [list(filter(None, grid.row(index))) for index in range(min(len(grid), _MAX_TITLE_ROWS))]
    names = set(map(fold, wanted))
    matches = [len(names.intersection(map(fold, row))) for row in rows]
    names_decide = max(matches) >= min(2, len(grid.columns))
    start = matches.index(max(matches)) if names_decide else _first_wide_row(rows, grid, matches)
    grid = grid.take(slice(start, None))
    filled = grid.filled_columns()
    widths = None if grid.widths is None else grid.widths - filled[0]
    return replace(grid, columns=grid.columns[filled[0] : filled[-1] + 1], widths=widths)


def _first_wide_row(rows: list[list[str]], grid: Grid, matches: list[int]) -> int:
    """Return the index of the first row that looks like part of the table rather than a title.

    `rows` lists the non-blank cells in each row at the top of the file. `matches[i]` is the number
    of requested column names that occur in row i.
    """
    comment_marks = ("#", "%") if grid.separator == " " else ("# ", "% ", "##")
    start = next((i for i, row in enumerate(rows) if not row[0].startswith(comment_marks)), 0)
    width = max(map(len, rows[start:]))
    for index, row in enumerate(rows[start:], start):
        if len(grid.columns) == 2 and not grid.row(index)[0]:  # The first column has no name.
            return index
        if len(row) < min(2, width):
            continue
        if matches[index] or all(map(is_number, row)):
            return index
        if 2 * len(row) < width:
            continue
        # A comma can split a title into cells. Skip such a row if the next row looks like a header.
        next_row = rows[index + 1] if index + 1 < len(rows) else []
        stands_apart = len(row) < len(next_row) or (
            len(row) == len(next_row) and grid.lines[index + 1] > grid.lines[index] + 1
        )
        is_prose = any(" " in cell or is_number(cell) for cell in row)
        if not (stands_apart and is_prose and all(map(is_word, next_row))):
            return index
    return start


def _without_qualtrics_rows(grid: Grid) -> Grid:
    """Remove the rows of question texts and import ids that Qualtrics writes under the header."""
    header, *rows = (grid.row(index) for index in range(min(len(grid), 3)))
    count = 0
    for number, row in enumerate(rows, 1):
        pairs = set(zip(map(fold, header), map(fold, row), strict=True))
        has_questions = pairs & {("startdate", "start date"), ("responseid", "response id")}
        if has_questions or any(re.match(r"""\{["']ImportId["']""", cell) for cell in row):
            count = number
    if count:
        subject = "this row and the next were" if count > 1 else "this row was"
        problem = f"{subject} left out as part of the header of a Qualtrics export"
        warn_at(grid.place(1), "header_rows_dropped", problem, "The responses were all read.")
    return grid.without_rows(range(1, count + 1))


def with_header(grid: Grid) -> Grid:
    """Make the first row the header, and remove the rows under it that do not hold data."""
    if grid.header is not None:
        return grid
    header = grid.row(0)
    body = grid.take(slice(1, None))
    if not len(body):
        raise InputError(f"{grid.name} has a header and no rows under it.")
    same_start = np.flatnonzero(body.columns[0] == grid.columns[0][0]).tolist()
    repeats = [row for row in same_start if body.row(row) == header]
    if len(repeats) < len(body) and any(map(is_word, header)):
        body = body.without_rows(repeats)
    if len(body) > 1 and len(header) > 2 and not "".join(body.row(0)).strip("-–—"):
        problem = "this row has only dashes, and was left out as part of the header"
        warn_at(body.place(0), "header_rows_dropped", problem, "If it is a unit, give it an id.")
        body = body.take(slice(1, None))
    if len(body) > 1 and re.fullmatch("(grand )?totals?:?", fold(body.columns[0][-1])):
        remedy = "Delete the row or, if it holds data, change its first cell."
        warn_at(body.place(-1), "totals_dropped", "this was left out as a row of totals", remedy)
        body = body.take(slice(-1))
    if grid.widths is not None and body.widths is not None:
        width = grid.widths[0]
        surplus = replace(body, columns=body.columns[width:]).take(body.widths > width)
        surplus = surplus.without_empty_rows()
        if len(surplus) and surplus.widths is not None:
            raise InputError(
                f"{surplus.place(0)} has {surplus.widths[0]} cells, but the header has {width}. "
                f"Put quotation marks around a value that contains {grid.separator!r}, give every "
                "column a name (in R, write with row.names = FALSE), or give the right `separator`."
            )
    return replace(body, header=header)


def warn_about_short_rows(grid: Grid) -> None:
    if grid.widths is not None and len(short := np.flatnonzero(grid.widths < len(grid.columns))):
        others = f" (as do {len(short) - 1} more)" if len(short) > 1 else ""
        problem = f"this row has fewer cells than the table's {len(grid.columns)}{others}"
        remedy = "Its last columns were read as blank. Check that no earlier cell was left out."
        warn_at(grid.place(short[0]), "short_rows", problem, remedy)
