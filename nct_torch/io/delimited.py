"""Delimited text as a grid of cells."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

import numpy as np

from nct_torch.errors import InputError
from nct_torch.io.grid import Grid, fold

# In order of preference: a comma may be a decimal mark in a file that one of the others separates.
_SEPARATORS = ("\t", ";", "|", ",")
_SPELLED = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t ]*', re.IGNORECASE)


def split(text: str, name: str, separator: str | None, wanted: Sequence[str]) -> Grid:
    """Cut `text` into cells. The `wanted` column names help to detect the separator."""
    lines = text.split("\n")
    if declared := _DECLARATION.fullmatch(lines[0]):
        separator, lines[0] = separator or declared[1], ""
    separator = _SPELLED.get(separator, separator) if separator else _detect(lines, wanted)
    if len(separator) != 1 or separator in '"\n\r':
        raise InputError(
            f"`separator` (--separator) is one character, 'tab' or 'space', not {separator!r}."
        )
    try:
        return _parse(lines, name, separator)
    except InputError:
        padding = re.compile(f'"[ \u00a0]+(?={re.escape(separator)}|$)')
        return _parse([padding.sub('"', line) for line in lines], name, separator)


def _prepared(lines: Iterable[str], separator: str) -> Iterator[str]:
    return (f"{line.strip() if separator == ' ' else line}\n" for line in lines)


def _detect(lines: list[str], wanted: Sequence[str]) -> str:
    sample = list(
        islice((line for line in lines if line.strip() and not line.startswith("# ")), 200)
    )
    keys = set(map(fold, wanted))

    def score(separator: str) -> tuple[int, int]:
        """Wanted names found in one row; then rows that are split, those split alike counting twice."""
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
    cells, counts, ends = [""], [], [0]
    try:
        for row in reader:
            cells += row
            counts.append(len(row))
            ends.append(reader.line_num)
    except csv.Error:
        raise InputError(
            f'{name}, line {ends[-1] + 1}: a quotation mark (") opens a cell and does not close at its end. '
            "Close or remove it, or give the right `separator` (--separator)."
        ) from None
    flat, widths = np.array(cells, dtype=object), np.array(counts)
    starts = 1 + np.cumsum(widths) - widths
    columns = [
        flat[np.where(position < widths, starts + position, 0)] for position in range(widths.max())
    ]
    return Grid(name, columns, np.array(ends[:-1]) + 1, separator=separator, widths=widths)
