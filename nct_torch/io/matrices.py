"""Reading adjacency matrices. A nonzero entry (i, j) means that unit i named unit j."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from nct_torch.errors import InputError, some
from nct_torch.io.cells import to_ids, to_values
from nct_torch.io.formats import warn_about_short_rows, with_header
from nct_torch.io.grid import Column, FileOptions, Grid, fold, reporting_damage, tidy, warn_at
from nct_torch.io.parsing import NumberParser, is_number, is_word
from nct_torch.io.text_files import decode
from nct_torch.io.tie_lists import UNNAMED_INDEX, distinct_labels, find_named_ends

_POSITION_LABEL = re.compile(r"(v|x|var|col|column|a|\.\.\.)?[ _.]?([0-9]{1,9})")
_BINARY_ENTRY = re.compile(r"[01]([.,]0+(e\+00)?)?|true|false|na|")
_MATRIX_MARKET_BANNER = re.compile(
    r"%%?matrixmarket matrix (coordinate|array) (real|double|integer|unsigned-integer|pattern) "
    r"(general|symmetric)"
)
_SAMPLED_ROWS = 20


class UnitsNeededError(InputError):
    """A network file has no ids, so it cannot be read without the table of units."""


@dataclass(frozen=True)
class UnitOrder:
    """The ids of the units, in the order of the rows of a matrix that has no ids."""

    ids: pd.Series
    clusters: pd.Series | None = None  # Each unit's cluster, named after the cluster column.
    origin: str = "the table of units"  # How error messages refer to the source of the ids.
    from_matrix_ids: bool = False

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def texts(self) -> list[str]:
        return [tidy(label).removesuffix(".0") for label in self.ids.tolist()]


@dataclass(frozen=True)
class _LabelledBlock:
    """A matrix's entries, with its column labels (`top`) and row labels (`side`), if any."""

    entries: Grid
    top: list[str] | None = None
    side: list[str] | None = None


def matrix_ties(
    grid: Grid, order: UnitOrder | None, options: FileOptions, *, declared: bool
) -> pd.DataFrame | None:
    """Return an adjacency matrix as a weighted edge list, or None if the table is not a matrix.

    If the user has `declared` the table to be a matrix, raise an error instead of returning None.
    """
    grid = _repair_labels(grid)
    has_ids = _has_ids_on_both_sides(grid)
    block = _split_labels(grid)
    if not has_ids and _is_matrix_without_ids(block, order, declared):
        return _ties_by_order(block, order, options)
    if not has_ids and not declared:
        return None
    if has_ids and order is not None and _labels_are_row_numbers(block, order):
        return _ties_by_order(_LabelledBlock(block.entries), order, options)
    if order is not None and order.from_matrix_ids:
        raise InputError(f"{grid.name} has ids in its first column. Leave out `matrix_ids`.")
    return _ties_by_ids(with_header(grid), options)


def _top_row_and_body(grid: Grid) -> tuple[list[str], Grid]:
    if grid.header is None:
        return grid.row(0), grid.take(slice(1, None))
    return list(grid.header), grid


def _repair_labels(grid: Grid) -> Grid:
    """Repair a matrix's header: add a missing top-left cell, or turn ids like X7 or _7 into 7."""
    top, body = _top_row_and_body(grid)
    if len(body) != len(top) - 1 or len(side := distinct_labels(body.columns[0])) < 2:
        return grid
    if not top[-1] and distinct_labels(top) == side and side != {"0", "1"}:
        return replace(body, header=["", *top[:-1]])
    if {name[1:] for name in top[1:] if name.startswith(("X", "_"))} == side:
        return replace(body, header=[top[0], *(name[1:] for name in top[1:])])
    return grid


def _has_ids_on_both_sides(grid: Grid) -> bool:
    """Return whether most labels of the first row also occur in the first column."""
    top, body = _top_row_and_body(grid)
    labels = distinct_labels(map(fold, top[1:]))
    if is_number(top[0]) or len(labels) < 2 or len(body) > 2 * len(labels):
        return False
    if len(labels) < len(top) / 2 or (labels == {"0", "1"} and len(top) > 3):
        return False  # The first row repeats values, so it holds matrix entries rather than ids.
    shared = len(labels & distinct_labels(map(fold, body.columns[0])))
    return shared > 1 and 2 * shared > len(labels)


def _split_labels(grid: Grid) -> _LabelledBlock:
    top, body = _top_row_and_body(grid)
    has_words = any(is_word(cell) and fold(cell) not in ("true", "false") for cell in top)
    if len(body) == len(top) - 1 and sum(cell in ("0", "1") for cell in top) > max(len(top) / 2, 2):
        has_words = False  # The first row is mostly 0s and 1s, so a word in it is only a typo.
    has_extra_row = len(body) == len(top) and len(set(top)) == len(top)
    numbers_columns = not top[0] and _are_positions(top[1:]) and len(top) > 3
    if grid.header is None and not (len(body) and (has_words or has_extra_row or numbers_columns)):
        return _LabelledBlock(grid)
    has_extra_column = len(top) == len(body) + 1 and _are_positions(top[1:])
    if len(top) == 1 or not (fold(top[0]) in UNNAMED_INDEX or has_extra_column):
        return _LabelledBlock(replace(body, header=top), top)
    entries = replace(
        body,
        columns=body.columns[1:],
        header=top[1:],
        widths=None if body.widths is None else body.widths - 1,
        metadata={position - 1: entry for position, entry in body.metadata.items()},
    )
    side = [tidy(cell).removesuffix(".0") for cell in body.columns[0]]
    return _LabelledBlock(entries, top[1:], side)


def _are_positions(labels: list[str]) -> bool:
    """Return whether the labels just number the rows or columns, as in 0, 1, 2 or V1, V2, V3."""
    matches = [_POSITION_LABEL.fullmatch(fold(label)) for label in labels]
    numbers = [int(match[2]) for match in matches if match]
    return any(numbers == list(range(start, start + len(labels))) for start in (0, 1))


def _is_matrix_without_ids(block: _LabelledBlock, order: UnitOrder | None, declared: bool) -> bool:
    """Return whether this is a matrix that lacks row or column ids. Refuse an ambiguous table."""
    entries = block.entries
    size = len(entries.columns)
    rows = [entries.row(index) for index in range(min(len(entries), _SAMPLED_ROWS))]
    cells = [fold(cell) for row in rows for cell in row]
    non_binary = [cell for cell in cells if not _BINARY_ENTRY.fullmatch(cell)]
    no_column_names = block.top is None or _are_positions(block.top)
    if len(entries) != size:
        if no_column_names and (declared or (not non_binary and size > 2)):
            raise InputError(
                f"{entries.name} looks like an adjacency matrix, but has {len(entries)} rows and "
                f"{size} columns. Give it a row and a column for each unit, with 0 for no tie. "
                "If it is not a matrix, give `layout`."
            )
        return False
    if declared:
        return no_column_names or block.side is None
    fits_units = no_column_names and order is not None and len(order) == size
    if size > 3 and fits_units and 10 * len(non_binary) < len(cells):
        return True
    if find_named_ends(entries) or any(map(is_word, non_binary)):
        return False
    diagonal = {row[index] for index, row in enumerate(rows)}
    has_loops = any(is_number(cell) and re.search("[1-9]", cell) for cell in diagonal)
    is_likely = not non_binary or not has_loops
    # A table with under three columns could be an edge list, so compare it with the list of units.
    if size < 3:
        if order is None or not (is_likely and no_column_names and size in (1, len(order))):
            return False
        is_likely = "0" not in order.texts or size == 1
    if not is_likely and (len(diagonal) == 1 or (no_column_names and block.top is not None)):
        raise InputError(
            f"{entries.name} could be a {size} by {size} adjacency matrix without ids, or a list "
            "of ties. Give `layout`."
        )
    return is_likely


def _labels_are_row_numbers(block: _LabelledBlock, order: UnitOrder) -> bool:
    """Return whether the matrix's labels are row numbers added by pandas or R, rather than ids."""
    labels = block.side
    if labels is None or labels != block.top or not labels[0].isdecimal():
        return False
    if not _are_positions(labels) or order.from_matrix_ids:
        return _are_positions(labels)
    if len(labels) != len(order) or labels == order.texts:
        return False
    ids = set(order.texts)
    span = f"the matrix is labelled {labels[0]} to {labels[-1]}"
    if ids.isdisjoint(labels) or (labels[0] == "0" and "0" not in ids):
        remedy = "These are not the units' ids, so it was read in the order of their rows."
        warn_at(block.entries.name, "matrix_labels", span, remedy)
        return True
    if labels[0] == "0" and ids == set(labels):
        remedy = "These were read as ids. If they only number the rows, remove them."
        warn_at(block.entries.name, "matrix_labels", span, remedy)
    return False


def _check_order(order: UnitOrder | None, name: str, size: int) -> UnitOrder:
    """Return `order`, after checking that it has an id for each row of a matrix."""
    if order is None:
        raise UnitsNeededError(
            f"{name} looks like a {size} by {size} adjacency matrix without ids on both sides. If "
            "it is in the order of the units' rows, give `units` and `unit`. Otherwise list its "
            "ids in `matrix_ids`. If it is not a matrix, give `layout`."
        )
    if len(order) != size:
        raise InputError(
            f"{name} has no ids and is for {size:,} units, but {order.origin} has {len(order):,}. "
            "List the id of each of the matrix's rows, in their order, in the file `matrix_ids`."
        )
    return order


def _ties_by_order(
    block: _LabelledBlock, order: UnitOrder | None, options: FileOptions
) -> pd.DataFrame:
    entries = block.entries
    order = _check_order(order, entries.name, len(entries))
    rows, columns, weights = _nonzero_entries(entries, 0, np.arange(len(entries)), options)
    labels = next(
        (axis for axis in (block.side, block.top) if axis and not _are_positions(axis)), []
    )
    if labels:  # Only one axis has ids. The other axis is taken to have the same order.
        positions = {text: position for position, text in enumerate(order.texts)}
        if sorted(labels) != sorted(positions):
            raise InputError(
                f"{entries.name}: the labels {some(labels)} are not ids of {order.origin}, once "
                "each. Correct them or, if the matrix is in the units' order, remove them."
            )
        unit_of_label = np.array([positions[label] for label in labels])
        rows, columns = unit_of_label[rows], unit_of_label[columns]
    return _name_ties(order, entries.name, rows, columns).assign(weight=weights)


def _name_ties(order: UnitOrder, name: str, rows: np.ndarray, columns: np.ndarray) -> pd.DataFrame:
    """Return an edge list of unit ids, given each tie's row and column (counted from 0)."""
    ids = order.ids.array
    ties = pd.DataFrame({"source": ids.take(rows), "target": ids.take(columns)})
    if order.clusters is not None:
        codes = pd.factorize(order.clusters)[0]
        if len(crossing := np.flatnonzero(codes[rows] != codes[columns])):
            raise InputError(
                f"{name}: row {rows[crossing[0]] + 1} names column {columns[crossing[0]] + 1}, a "
                f"unit of another {order.clusters.name!r}. Check that the matrix is in the units' "
                "order. Ties between clusters need ids that do not repeat, and no `cluster` here."
            )
        ties[order.clusters.name] = order.clusters.array.take(rows)
    return ties


def _ties_by_ids(grid: Grid, options: FileOptions) -> pd.DataFrame:
    side = grid.column(0)
    top = np.array(list(grid.header or ())[1:], dtype=object)

    def place(index: int) -> str:
        return side.place(index) if index < len(grid) else f"{grid.name}, header"

    ids = to_ids(Column(np.concatenate([side.values.astype(object), top]), place), [])
    row_ids, column_ids = ids[: len(grid)], ids[len(grid) :]
    rule = "An adjacency matrix has the same ids, once each, in its first row and its first column."
    for axis, labels, others in (("row", row_ids, column_ids), ("column", column_ids, row_ids)):
        if labels.hasnans:
            raise InputError(f"{grid.name}: a {axis} has no id. {rule}")
        if len(repeated := labels[labels.duplicated()].unique()):
            raise InputError(f"{grid.name}: more than one {axis} is {some(repeated)}. {rule}")
        if len(unmatched := labels[~labels.isin(others)]):
            problem = f"the {axis} ids {some(unmatched)} are not on the other side"
            raise InputError(f"{grid.name}: {problem}. {rule}")
    diagonal = pd.Index(column_ids).get_indexer(row_ids)
    rows, columns, weights = _nonzero_entries(grid, 1, diagonal, options)
    sources, targets = row_ids.array.take(rows), column_ids.array.take(columns)
    return pd.DataFrame({"source": sources, "target": targets, "weight": weights})


def _nonzero_entries(
    grid: Grid, first_column: int, diagonal: np.ndarray, options: FileOptions
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the row, column and value of each nonzero entry of an adjacency matrix.

    `diagonal[i]` is the column in which row i's unit would name itself. A missing value there
    causes no warning.
    """
    warn_about_short_rows(grid)
    size = len(grid)
    cells = grid.stack(range(first_column, len(grid.columns)))
    values = to_values(
        cells, options.missing, NumberParser(grid, options.decimal), numbers_only=True
    )
    entries = values.to_numpy().reshape(size, size).T
    unknown = np.isnan(entries) & (cells.values.astype(object) != "").reshape(size, size).T
    unknown[np.arange(size), diagonal] = False
    if unknown.any():
        place = cells.place(int(unknown.T.argmax()))
        problem = "this entry is missing, and was read as no tie"
        warn_at(place, "missing_entries", problem, f"The matrix has {unknown.sum()} such entries.")
    rows, columns = np.nonzero((entries != 0) & ~np.isnan(entries))
    return rows, columns, entries[rows, columns]


def matrix_market_ties(data: bytes, name: str, order: UnitOrder | None) -> pd.DataFrame:
    """Return a weighted edge list. SciPy's reader is not used, as a damaged file can crash it."""
    lines = decode(data, name, None).strip().split("\n")
    banner = _MATRIX_MARKET_BANNER.fullmatch(fold(lines[0]))
    if banner is None:
        raise InputError(
            f"{name} begins {lines[0][:80]!r}. A network in Matrix Market form begins like "
            "'%%MatrixMarket matrix coordinate real general', and is general or symmetric."
        )
    storage, field, symmetry = banner.groups()
    with reporting_damage(name, "a Matrix Market"):
        sizes, *body = (line for line in map(str.strip, lines) if line and line[0] != "%")
        size, width, *stated_count = map(int, sizes.split())
        n_fields = 1 if storage == "array" else 2 if field == "pattern" else 3
        entries = np.loadtxt(body, ndmin=2) if body else np.empty((0, n_fields))
    if size != width:
        raise InputError(f"{name} is {size} by {width}, but an adjacency matrix is square.")
    dense_count = size * (size + 1) // 2 if symmetry == "symmetric" else size * size
    count = dense_count if storage == "array" or not stated_count else stated_count[0]
    if entries.shape != (count, n_fields) or not np.isfinite(entries).all():
        raise InputError(
            f"{name} should have {count:,} lines of {n_fields} finite numbers under its sizes, but "
            f"has {len(entries):,} of {entries.shape[1]}. Write it again."
        )
    order = _check_order(order, name, size)
    if storage == "coordinate":
        indices = entries[:, :2]
        if ((indices < 1) | (indices > size) | (indices % 1 != 0)).any():
            raise InputError(f"{name} has a row or column that is not one of 1 to {size}.")
        rows, columns = indices.astype(np.int64).T - 1
    elif symmetry == "symmetric":
        columns, rows = np.triu_indices(size)  # The file lists the lower triangle by column.
    else:
        columns, rows = np.divmod(np.arange(count), max(size, 1))
    weights = np.ones(count) if field == "pattern" else entries[:, -1]
    ties = pd.DataFrame({"row": rows, "column": columns, "weight": weights})[weights != 0]
    if symmetry == "symmetric":
        mirrored = ties.rename(columns={"row": "column", "column": "row"})
        ties = pd.concat([ties, mirrored[ties["row"] != ties["column"]]])
    ties = ties.sort_values(["row", "column"])
    named = _name_ties(order, name, ties["row"].to_numpy(), ties["column"].to_numpy())
    return named.assign(weight=ties["weight"].to_numpy())
