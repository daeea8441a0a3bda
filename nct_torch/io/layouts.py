"""Telling an edge list, an adjacency matrix and survey columns apart."""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import pandas as pd

from nct_torch.errors import InputError, some, warn
from nct_torch.io.grid import Grid, fold, tidy
from nct_torch.io.missing import is_word
from nct_torch.io.numerals import is_number

_END_NAMES = (
    ("source", "target"),
    ("from", "to"),
    ("ego", "alter"),
    ("sender", "receiver"),
    ("src", "dst"),
)
_HEADER_WORDS = {name for pair in _END_NAMES for name in pair} | {
    "id",
    "friend",
    "node",
    "respondent",
    "name",
}
_SOURCE_WORDS = {pair[0] for pair in _END_NAMES} | {"id", "respondent"}
_NUMBERED_ENDS = tuple(
    (f"{stem}1", f"{stem}2") for stem in ("id", "id_", "node", "node_", "vertex", "unit")
)
_SAMPLE = 5000
_NAME_THEM = (
    "Give `source` and `target` (--source, --target), with several targets for survey columns, or "
    "`layout` (--layout): 'edges' takes the first two columns."
)


def _labels(cells: Iterable[Any]) -> set[str]:
    return {tidy(cell).removesuffix(".0") for cell in cells} - {"", "nan"}


def _filled(grid: Grid) -> list[int]:
    return [position for position, column in enumerate(grid.columns) if any(map(tidy, column))]


def aligned(grid: Grid) -> Grid:
    """A matrix as it was before R or Stata wrote `X7` or `_7` for 7, or left out the corner."""
    top = grid.row(0) if grid.header is None else list(grid.header)
    side = grid.columns[0][grid.header is None :]
    if len(side) != len(top) - 1 or len(labels := _labels(side)) < 2:
        return grid
    if not top[-1] and _labels(top) == labels and (len(labels) > 2 or labels != {"0", "1"}):
        top = ["", *top[:-1]]
    elif {name[1:] for name in top[1:] if name.startswith(("X", "_"))} == labels:
        top = [top[0], *(name[1:] for name in top[1:])]
    else:
        return grid
    return replace(grid if grid.header is not None else grid.take(slice(1, None)), header=top)


def is_matrix(grid: Grid) -> bool:
    """Whether most of the labels along the top also run down the side."""
    top = grid.row(0) if grid.header is None else list(grid.header)
    side = grid.columns[0][grid.header is None :]
    across = _labels(map(fold, top[1:]))
    if is_number(top[0]) or len(across) < 2 or len(side) > 2 * len(across):
        return False
    if len(across) < len(top) / 2 or across == {"0", "1"} and len(top) > 3:
        return False  # entries, which repeat, under a blank corner
    shared = len(across & _labels(map(fold, side)))
    return shared > 1 and 2 * shared > len(across)


def has_header(grid: Grid, wanted: list[str]) -> bool:
    """Whether the first row of an edge list or a survey names the columns, or is already a tie."""
    if grid.header is not None:
        return True
    first = grid.row(0)
    named = [name for name in wanted if not re.fullmatch(r"column\d+", fold(name))]
    if set(map(fold, named)) & set(map(fold, first)):
        return True
    cells = [cell for cell in first if cell]
    if all(map(is_number, cells)):
        if cells == ["0", "1"] and len(grid.columns) == 2:
            warn(
                f"{grid.place(0)} was read as a tie from 0 to 1. If it is a header, give the "
                "columns names."
            )
        return False
    if wanted:
        return bool(named)
    ends = first[:2]
    if not first[0] or set(map(fold, ends)) <= _HEADER_WORDS:
        return True
    below = _labels(cell for column in grid.columns[:2] for cell in pd.unique(column[1:]))
    if below.intersection(ends) or any(map(is_number, ends)):
        return False
    shapes = set(map(_shape, below))
    if all(_shape(cell) in shapes for cell in ends):
        return False
    if _HEADER_WORDS.intersection(re.findall(r"[a-z]+", fold(" ".join(ends)))):
        return True
    for cell, column in zip(first, grid.columns, strict=True):
        sample = _labels(column[1:_SAMPLE])
        numbered = all(_shape(label) != label for label in sample) and _shape(cell) == cell
        if is_word(cell) and sample and (numbered or not any(map(is_word, sample))):
            return True
    raise InputError(
        f"{grid.place(0)} ({some(cells)}) could be the header or the first tie. If it is the "
        "header, give its names as `source` and `target` (--source, --target); if not, give "
        "'column1' and 'column2'."
    )


def _shape(label: str) -> str:
    return re.sub(r"\d+", "#", label)


def data_columns(grid: Grid) -> list[int]:
    """The columns' positions, without the unnamed row numbers that R and pandas write first."""
    if grid.header is None:
        return [position for position in _filled(grid) if position != grid.aside]
    numbered = fold(grid.header[0]) in ("", "unnamed: 0") and len(grid.header) > 2
    return [position for position in range(numbered, len(grid.header)) if position != grid.aside]


def named_ends(grid: Grid) -> tuple[int, int] | None:
    """The positions of columns with names such as source and target."""
    names = [fold(name) for name in grid.names]
    pairs = [*_END_NAMES, *(pair for pair in _NUMBERED_ENDS if f"{pair[0][:-1]}3" not in names)]
    pair = next((pair for pair in pairs if set(pair) <= set(names)), None)
    return None if pair is None else (grid.find(pair[0]), grid.find(pair[1]))


def is_reversed(first: str, second: str) -> bool:
    return fold(second) in _SOURCE_WORDS and fold(first) not in _SOURCE_WORDS


def _series(grid: Grid) -> list[list[int]]:
    """The runs of numbered columns, such as friend1 to friend5."""
    groups = defaultdict(list)
    for position, name in enumerate(grid.header or ()):
        if position != grid.aside:
            groups[_shape(fold(name))].append(position)
    # A run that starts the table (V1, V2, V3) includes the respondent, unless a column has the ids.
    first = None if "id" in groups else data_columns(grid)[0]
    return [
        group
        for shape, group in groups.items()
        if "#" in shape and len(group) > 1 and first not in group
    ]


def survey_columns(grid: Grid, source: int | None, targets: list[int]) -> tuple[int, list[int]]:
    """The respondent's column and the nominations' columns, as far as they were not named."""
    names = grid.names
    columns = data_columns(grid)
    if not targets:
        series = _series(grid)
        if len(series) > 1:
            raise InputError(
                f"{grid.name} has several runs of numbered columns, beginning "
                f"{some(names[group[0]] for group in series)}. List the nominations in `target` "
                "(--target)."
            )
        source = columns[0] if source is None and not series else source
        targets = series[0] if series else [position for position in columns if position != source]
    if source is None:
        others = [position for position in columns if position not in targets]
        others = [position for position in others if fold(names[position]) == "id"] or others
        if len(others) != 1:
            raise InputError(
                f"{grid.name}: name the column of respondents' ids in `source` (--source). "
                f"The columns are {some(names, 20)}."
            )
        source = others[0]
    return source, targets


def detect(grid: Grid, source: int | None, targets: list[int], weight: int | None) -> str:
    """Whether a file that is not a matrix is "edges" or a "survey"."""
    if targets:
        return "survey" if len(targets) > 1 else "edges"
    names = grid.names
    columns = [p for p in data_columns(grid) if p != weight and fold(names[p]) != "weight"]
    if len(columns) <= 2 or named_ends(grid):
        return "edges"
    if _series(grid):
        source, targets = survey_columns(grid, source, [])
        named = _labels(cell for position in targets for cell in grid.columns[position][:_SAMPLE])
        respondents = _labels(grid.columns[source])
        others = [
            _labels(grid.columns[p][:_SAMPLE]) for p in columns if p != source and p not in targets
        ]
        if len(named & respondents) > max(
            (len(other & respondents) for other in others), default=0
        ):
            return "survey"
    elif grid.header is not None and source is None:
        # In a survey a respondent has one row; in an edge list, a row for each tie.
        first, second = (_labels(grid.columns[position]) for position in columns[:2])
        if len(first) < 0.9 * len(grid) and 2 * len(first & second) >= len(first | second):
            return "edges"
    raise InputError(
        f"{grid.name}: it is not clear which of {some(names, 20)} hold the ties. {_NAME_THEM}"
    )
