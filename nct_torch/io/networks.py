"""Reading a network as an edge list."""

import os
from collections.abc import Sequence
from typing import Any, get_args

import numpy as np
import pandas as pd

from nct_torch._options import Layout
from nct_torch.errors import InputError, some, suggest, warn
from nct_torch.io import layouts
from nct_torch.io.cells import to_ids, to_values
from nct_torch.io.formats import load
from nct_torch.io.grid import Column, Grid, fold, listed, tidy
from nct_torch.io.headers import skip_title, warn_of_short_rows, with_header
from nct_torch.io.numerals import Numerals


def read_network(
    path: str | os.PathLike[str],
    *,
    layout: Layout = "auto",
    source: str | None = None,
    target: str | Sequence[str] | None = None,
    weight: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    missing: Sequence[str | float] = (),
) -> pd.DataFrame:
    """Read a network from a CSV, TSV, Excel, Stata or Parquet file.

    Args:
        path: The file.
        layout: "edges" has a row for each tie. "matrix" has ids along the top and down the side, and
            each row named the columns. "survey" has a row for each respondent and a column for each
            nomination. "auto" detects which, and refuses when it is not clear.
        source: The column of those who named someone. Without a header, the first is "column1".
        target: The column of those who were named or, for a survey, a list of columns.
        weight: An edge list's column of weights; by default, one called "weight" if there is one.
        encoding, separator, decimal, sheet: As for `read_table`.
        missing: More values that mean that nobody was named, such as 0 or 99.

    Returns:
        The columns `source` and `target`, and `weight` if there are weights. Repeats, self-loops and
        an edge list's blank ends are left in, for `Experiment.from_frames` to count.

    Raises:
        InputError: The file cannot be read, or can be read in more than one way.
    """
    if layout not in get_args(Layout):
        raise InputError(
            f"There is no `layout` (--layout) {layout!r}. {suggest(layout, get_args(Layout))}"
        )
    wanted, missing = [*listed(source), *listed(target), *listed(weight)], listed(missing)
    grid = skip_title(
        load(path, wanted=wanted, encoding=encoding, separator=separator, sheet=sheet), wanted
    )
    if layout == "matrix" and wanted:
        raise InputError(
            "A matrix has no `source`, `target` or `weight` column. Leave those options out."
        )
    if layout in ("auto", "matrix") and not wanted:
        grid = layouts.aligned(grid)
        labelled = layouts.is_matrix(grid)
        if not labelled:
            layouts.refuse_unlabelled_matrix(grid)
        if labelled or layout == "matrix":
            return _matrix(with_header(grid), missing, decimal)
    if layouts.has_header(grid, wanted):
        grid = with_header(grid)

    sources = None if source is None else grid.find(source)
    targets = [grid.find(name) for name in listed(target)]
    weights = None if weight is None else grid.find(weight)
    if sources in targets:
        raise InputError(
            f"`source` and `target` (--source, --target) both name the column {source!r}."
        )
    if len(layouts.data_columns(grid)) < 2:
        raise InputError(
            f"{grid.name} has one column, and a network needs two. If the columns were not told apart, give "
            "`separator` (--separator)."
        )
    if (layouts.detect(grid, sources, targets, weights) if layout == "auto" else layout) == "edges":
        return _edges(grid, sources, targets, weights, missing, Numerals(grid, decimal))
    if weight is not None:
        raise InputError(
            "Survey columns have no `weight` (--weight). Leave it out, or use an edge list."
        )
    ties = _ties(grid, *layouts.survey_columns(grid, sources, targets), missing)
    return _narrowed(ties[ties["target"].notna()].reset_index(drop=True))


def _edges(
    grid: Grid,
    source: int | None,
    targets: list[int],
    weight: int | None,
    missing: list[Any],
    numerals: Numerals,
) -> pd.DataFrame:
    if len(targets) > 1:
        raise InputError(
            "An edge list has one `target` (--target). For several, `layout` is 'survey'."
        )
    if weight is None and "weight" in map(fold, grid.names):
        weight = grid.find("weight")
    usual = layouts.named_ends(grid) or layouts.data_columns(grid)
    free = [position for position in usual if position not in (source, weight, *targets)]
    needed = (source is None) + (not targets)
    if len(free) < needed or (needed == 1 and len(free) > 1):
        raise InputError(
            f"{grid.name}: give both `source` and `target` (--source, --target). "
            f"The columns are {some(grid.names, 20)}."
        )
    if needed == 2 and layouts.is_reversed(grid.names[free[0]], grid.names[free[1]]):
        raise InputError(
            f"{grid.name}: the column {grid.names[free[1]]!r} looks like the source, but comes second. "
            "Give `source` and `target` (--source, --target)."
        )
    source = free.pop(0) if source is None else source
    warn_of_short_rows(grid)
    ties = _narrowed(_ties(grid, source, targets or free[:1], missing))
    if weight is not None:
        column = grid.stack([weight])  # the numbers, without any value labels
        ties["weight"] = to_values(column, missing, numerals, words=False)
    return ties


def _ties(grid: Grid, source: int, targets: list[int], missing: list[Any]) -> pd.DataFrame:
    """A tie for each row and target column. The ends are read together, so that they share one type."""
    column = grid.stack([source, *targets])
    ids, rows = to_ids(column, missing), len(grid)
    codes = {tidy(mark) for mark in missing if tidy(mark).isdecimal()}
    for row in np.flatnonzero(ids[:rows].isna()).tolist() if codes else ():
        if (code := tidy(column.values[row]).removesuffix(".0")) in codes:
            warn(
                f"{column.where(row)}: {code} is in `missing` (--missing), so this unit's ties were lost."
            )
            break
    slots = np.arange(rows, len(ids)).reshape(len(targets), rows).T.ravel()
    return pd.DataFrame({"source": ids.array.take(slots % rows), "target": ids.array.take(slots)})


def _narrowed(ties: pd.DataFrame) -> pd.DataFrame:
    """Plain integers for the ends that have no blanks."""
    whole = [
        end for end in ("source", "target") if ties[end].dtype == "Int64" and not ties[end].hasnans
    ]
    return ties.astype(dict.fromkeys(whole, "int64"))


def _matrix(grid: Grid, missing: list[Any], decimal: str | None) -> pd.DataFrame:
    side = grid.column(0)
    top = np.array(list(grid.header or ())[1:], dtype=object)

    def where(index: int) -> str:
        return side.where(index) if index < len(grid) else f"{grid.name}, header"

    ids = to_ids(Column(np.concatenate([side.values.astype(object), top]), where), [])
    rows, columns = ids[: len(grid)], ids[len(grid) :]
    _check_labels(grid.name, rows, columns)
    warn_of_short_rows(grid)
    cells = grid.stack(range(1, len(grid.columns)))
    entries = to_values(cells, missing, Numerals(grid, decimal), words=False).to_numpy()
    entries = entries.reshape(len(columns), len(rows)).T
    unknown = (
        np.isnan(entries) & (cells.values.astype(object) != "").reshape(len(columns), len(rows)).T
    )
    unknown[np.arange(len(rows)), pd.Index(columns).get_indexer(rows)] = False
    if unknown.any():
        place = cells.where(int(unknown.T.argmax()))
        warn(
            f"{place}: this entry is missing, and was read as no tie ({unknown.sum()} such entries in all)."
        )
    row, column = np.nonzero((entries != 0) & ~np.isnan(entries))
    ties = pd.DataFrame({"source": rows.array.take(row), "target": columns.array.take(column)})
    if (entries[row, column] != 1).any():
        ties["weight"] = entries[row, column]
    return ties


def _check_labels(name: str, rows: pd.Series, columns: pd.Series) -> None:
    mend = "An adjacency matrix has the same ids, once each, in its first row and its first column."
    for side, labels, others in (("row", rows, columns), ("column", columns, rows)):
        if labels.hasnans:
            raise InputError(f"{name}: a {side} has no id. {mend}")
        if labels.duplicated().any():
            raise InputError(
                f"{name}: more than one {side} is {some(labels[labels.duplicated()].unique())}. {mend}"
            )
        if len(alone := labels[~labels.isin(others)]):
            raise InputError(
                f"{name}: the {side} ids {some(alone)} are not on the other side. {mend}"
            )
