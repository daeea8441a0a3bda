"""Delimited text as a grid of cells."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from nct_torch.errors import InputError, warn
from nct_torch.io.grid import Grid, fold, tidy
from nct_torch.io.numerals import is_number

# In order of preference: a comma may be a decimal mark in a file that one of the others separates.
_SEPARATORS = ("\t", ";", "|", ",")
_SPELLED = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_QUOTED_WITH_SPACES = re.compile(r'"[^"]*"( "[^"]*")+')
_TEXT_OR_MOMENT = re.compile(r'("(?:\\"|[^"])*")|\d{4}-\d\d-\d\d \d\d:\d\d[0-9:.]*')
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t ]*', re.IGNORECASE)


def split(text: str, name: str, separator: str | None, wanted: Sequence[str]) -> Grid:
    """Cut `text` into cells. The `wanted` column names help to detect the separator."""
    lines = text.split("\n")
    if declared := _DECLARATION.fullmatch(lines[0]):
        separator = separator or declared[1]
        lines[0] = ""
    separator = _SPELLED.get(separator, separator) if separator else _detect(lines, wanted)
    if len(separator) != 1 or separator in '"\n\r':
        raise InputError(
            f"`separator` (--separator) is one character, 'tab' or 'space', not {separator!r}."
        )
    if separator == " " and _QUOTED_WITH_SPACES.fullmatch(lines[0].strip()):
        # R's write.table leaves a date with a time unquoted, although it has a space in it.
        lines = [_TEXT_OR_MOMENT.sub(lambda own: own[1] or f'"{own[0]}"', line) for line in lines]
    try:
        grid = _parse(lines, name, separator)
    except InputError:
        padding = re.compile(f'"[ \u00a0]+(?={re.escape(separator)}|$)')
        # R's write.table puts a backslash before a quotation mark inside a cell.
        mended = [padding.sub('"', line.replace('\\"', '""')) for line in lines]
        grid = _parse(mended, name, separator)
    return _with_row_names(grid, lines)


def _with_row_names(grid: Grid, lines: list[str]) -> Grid:
    """R's write.table starts each row with its name, and leaves that column out of the header."""
    assert grid.widths is not None
    rows = np.flatnonzero(grid.widths)
    width = len(grid.columns)
    if len(rows) < 2 or grid.widths[rows[0]] != width - 1 or (grid.widths[rows[1:]] < width).any():
        return grid
    header = grid.row(rows[0])[:-1]
    body = grid.take(rows[1:])
    names = body.columns[0]
    if not all(header) or not any(map(tidy, body.columns[-1])) or len(set(names)) < len(names):
        return grid
    written = [lines[number - 1].strip() for number in grid.lines[rows].tolist()]
    quoted = all(line.startswith('"') for line in written)
    # Without R's quotation marks this may be a title, a first tie, or a matrix with no corner.
    titled = header[0][0] in "#%" or body.lines[0] > grid.lines[rows[0]] + 1
    numbered = grid.separator in (" ", "\t") and all(map(str.isdecimal, names))
    if width < 3 or not (quoted or (numbered and not titled and not any(map(is_number, header)))):
        return grid
    all_quoted = all(line.count('"') >= 2 * width for line in written[1:])
    if not quoted or (all_quoted and grid.separator != " "):
        warn(
            f"{grid.place(rows[0])} has one cell fewer than every row, so the first column was "
            "taken for R's row names. If it is not, give every column a name."
        )
    return replace(body, header=["", *header])


def _prepared(lines: Iterable[str], separator: str) -> Iterator[str]:
    return (f"{line.strip() if separator == ' ' else line}\n" for line in lines)


def _detect(lines: list[str], wanted: Sequence[str]) -> str:
    sample = list(
        islice((line for line in lines if line.strip() and not line.startswith("# ")), 200)
    )
    if sample and _QUOTED_WITH_SPACES.fullmatch(sample[0].strip()):
        return " "
    keys = set(map(fold, wanted))

    def score(separator: str) -> tuple[int, int]:
        """Wanted names found in one row; then rows that are split, twice if split alike."""
        try:
            rows = list(
                csv.reader(_prepared(sample, separator), delimiter=separator, skipinitialspace=True)
            )
        except csv.Error:
            return 0, 0
        widths = Counter(len(row) for row in rows if len(row) > 1)
        found = max(
            (len(keys.intersection(map(fold, row))) for row in rows[:50] if keys), default=0
        )
        return found, widths.total() + max(widths.values(), default=0)

    scores = {separator: score(separator) for separator in _SEPARATORS}
    best = max(scores, key=scores.__getitem__)
    if scores[best][1] < len(sample) and score(" ") > scores[best]:
        return " "
    return best if scores[best][1] else ","


def _parse(lines: list[str], name: str, separator: str) -> Grid:
    reader = csv.reader(
        _prepared(lines, separator), delimiter=separator, skipinitialspace=True, strict=True
    )
    cells = [""]
    counts = []
    ends = [0]
    try:
        for row in reader:
            cells += row
            counts.append(len(row))
            ends.append(reader.line_num)
    except csv.Error:
        raise InputError(
            f'{name}, line {ends[-1] + 1}: a quotation mark (") opens a cell and does not close '
            "at its end. Close or remove it, or give the right `separator` (--separator)."
        ) from None
    flat = np.array(cells, dtype=object)
    widths = np.array(counts)
    if len(widths) * widths.max() > max(100 * len(flat), 10**7):
        raise InputError(
            f"{name}, line {ends[widths.argmax()] + 1} has {widths.max():,} cells, far more than "
            "the other lines. Correct it, or give the right `separator` (--separator)."
        )
    starts = 1 + np.cumsum(widths) - widths
    columns = [
        flat[np.where(position < widths, starts + position, 0)] for position in range(widths.max())
    ]
    return Grid(name, columns, np.array(ends[:-1]) + 1, separator=separator, widths=widths)
