"""Reading a network as an edge list, from one file or from one file per cluster."""

import glob
import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, get_args

import numpy as np
import pandas as pd

from nct_torch._options import Layout
from nct_torch.errors import InputError, some, suggest
from nct_torch.io.cells import to_ids
from nct_torch.io.formats import load_grid, read_bytes, with_header
from nct_torch.io.graphml import graphml_grid
from nct_torch.io.grid import (
    Column,
    FileOptions,
    MissingColumnError,
    as_list,
    fold,
    int_if_whole,
    warn_at,
)
from nct_torch.io.matrices import UnitOrder, matrix_market_ties, matrix_ties
from nct_torch.io.tie_lists import (
    UNNAMED_INDEX,
    NetworkOptions,
    has_header,
    is_name_of_column,
    listed_ties,
)

_PLACEHOLDER = "{cluster}"
_GIVE_PATTERN = "Give a pattern with {cluster} for the cluster's name, such as adj_{cluster}.csv."


def read_network(
    path: str | os.PathLike[str],
    *,
    layout: Layout = "auto",
    source: str | None = None,
    target: str | Sequence[str] | None = None,
    weight: str | None = None,
    units: pd.DataFrame | None = None,
    unit: str | None = None,
    cluster: str | None = None,
    matrix_ids: str | os.PathLike[str] | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    r_object: str | None = None,
    missing: Sequence[str | float] = (),
) -> pd.DataFrame:
    """Read a network from Matrix Market, GraphML or any file that `read_table` reads.

    Args:
        path: The file. With one file per cluster, give a pattern such as "adj_{cluster}.csv". A
            folder or a pattern with `*` also works if the file names contain the clusters' names.
        layout: "edges" has a row for each tie. In a "matrix", a nonzero entry (i, j) means that
            unit i named unit j. A "survey" has a row for each respondent, and a column for each
            nomination or a checkbox column for each possible friend. "auto" detects the layout,
            and refuses a file whose layout is not clear.
        source: The column of those who named someone. Unnamed columns are "column1" and so on.
        target: The column of those who were named or, for a survey, a list of columns.
        weight: An edge list's column of weights; by default, one called "weight" if there is one.
        units: The table of units. A matrix without ids is taken to be in the order of its rows.
        unit: The column of ids in `units`.
        cluster: The column of clusters. Give it if ids restart in each cluster, or with one file
            per cluster. It is a column of the edge list or survey, or otherwise of `units`.
        matrix_ids: For a matrix without ids, a file that lists the id of each row in order. It may
            list people who are not in `units`. For one file per cluster, use `{cluster}`.
        encoding: As for `read_table`.
        separator: As for `read_table`.
        decimal: As for `read_table`.
        sheet: As for `read_table`.
        r_object: As for `read_table`.
        missing: More values that mean that nobody was named, such as 0 or 99.

    Returns:
        A table with the columns `source` and `target`, `weight` if there are weights, and the
        column that `cluster` names. Repeated ties, self-loops and edges with a blank source or
        target are kept, so that `Experiment.from_frames` can report how many there are.

    Raises:
        InputError: The file cannot be read, or can be read in more than one way.

    Example:
        >>> np.savetxt("ties.csv", [[0, 1, 1], [0, 0, 0], [1, 0, 0]], fmt="%d", delimiter=",")
        >>> units = pd.DataFrame({"id": [11, 12, 13]})
        >>> nct.read_network("ties.csv", units=units, unit="id")
           source  target
        0      11      12
        1      11      13
        2      13      11
    """
    if layout not in get_args(Layout):
        raise InputError(f"There is no `layout` {layout!r}. {suggest(layout, get_args(Layout))}")
    if cluster in ("source", "target", "weight"):
        raise InputError(f"The column of clusters cannot be called {cluster!r}. Rename it.")
    if matrix_ids is not None:
        if layout not in ("auto", "matrix"):
            raise InputError(
                f'`matrix_ids` is for a matrix, not for layout="{layout}". Remove one.'
            )
        layout = "matrix"
    file_options = FileOptions(encoding, separator, decimal, sheet, r_object, as_list(missing))
    options = NetworkOptions(layout, source, as_list(target), weight, unit, cluster, file_options)
    order = None if units is None else _order_of_units(units, unit, cluster)
    if names_several_files(path):
        ties, is_matrix = _read_cluster_files(path, order, matrix_ids, options)
    else:
        order = order if matrix_ids is None else _read_matrix_ids(matrix_ids, options)
        ties, is_matrix = _read_file(Path(path).expanduser(), order, options)
    if is_matrix and (ties["weight"] == 1).all():
        del ties["weight"]
    for end in ("source", "target"):
        if ties[end].dtype == "Int64" and not ties[end].hasnans:
            ties[end] = ties[end].astype("int64")
    return ties[[name for name in ("source", "target", "weight", cluster) if name in ties]]


def _order_of_units(units: Any, unit: str | None, cluster: str | None) -> UnitOrder:
    if not isinstance(units, pd.DataFrame):
        kind = f"{type(units).__module__.partition('.')[0]}.{type(units).__name__}"
        raise InputError(f"`units` must be a pandas DataFrame, not {kind}.")
    if unit is None:
        raise InputError("With `units`, name its column of ids in `unit`.")
    names = [unit, *as_list(cluster)]
    for name in names:
        if name not in units.columns:
            raise InputError(f"`units` has no column {name!r}. {suggest(name, units.columns)}")
        if list(units.columns).count(name) > 1:
            raise InputError(f"`units` has more than one column {name!r}. Rename one.")
    return UnitOrder(*(units[name].reset_index(drop=True) for name in names))


def _read_matrix_ids(path: str | os.PathLike[str], options: NetworkOptions) -> UnitOrder:
    """Read the ids of a matrix's rows, from a plain list of ids or a table with an id column."""
    file = Path(path).expanduser()
    wanted = [*as_list(options.unit), *as_list(options.cluster)]
    grid = load_grid(read_bytes(file), file, FileOptions(options.file.encoding), wanted)
    if grid.header is None and len(grid) == 1:
        cells = np.array(grid.row(0), dtype=object)
        grid = replace(grid, columns=[cells], lines=grid.lines.repeat(len(cells)), widths=None)
    first_cell = grid.row(0)[0]
    is_name = fold(first_cell) in ("id", fold(options.unit))
    if len(grid.columns) > 1 or is_name or is_name_of_column(first_cell, grid.columns[0]):
        grid = with_header(grid)
    position = len(grid.columns) - 1
    if position > 1 or (position == 1 and fold((grid.header or "?")[0]) not in UNNAMED_INDEX):
        position = grid.find(options.unit or "id")
    ids = to_ids(grid.column(position), [])
    clusters = None
    if options.cluster is not None:
        clusters = to_ids(grid.column(grid.find(options.cluster)), []).rename(options.cluster)
    invalid = ids.isna() | pd.DataFrame({"id": ids, "cluster": clusters}).duplicated()
    if invalid.any():
        raise InputError(
            f"{grid.place(invalid.argmax())}: this id is blank or repeats an earlier one. Give "
            "each row of the matrix a different id."
        )
    return UnitOrder(ids, clusters, origin=grid.name, from_matrix_ids=True)


def _read_file(
    file: Path, order: UnitOrder | None, options: NetworkOptions
) -> tuple[pd.DataFrame, bool]:
    """Return a file's edge list, and whether it is a matrix. A matrix's entries become weights."""
    data = read_bytes(file)
    suffix = file.suffix.lower()
    is_matrix_market = suffix == ".mtx" or b"%matrixmarket" in data[:32].lower()
    if (is_matrix_market or options.layout == "matrix") and options.tie_columns:
        raise MissingColumnError("A matrix has no `source`, `target` or `weight`. Leave them out.")
    if is_matrix_market:
        return matrix_market_ties(data, file.name, order), True
    if suffix == ".graphml" or b"<graphml" in data[:1024]:
        grid = graphml_grid(data, file.name, order, options.unit, options.cluster)
        options = replace(options, layout="edges", source="source", targets=["target"])
        return listed_ties(grid, options, ()), False
    wanted = [*options.tie_columns, *as_list(options.cluster)]
    grid = load_grid(data, file, options.file, wanted)
    if options.layout in ("auto", "matrix") and not options.tie_columns:
        ties = matrix_ties(grid, order, options.file, declared=options.layout == "matrix")
        if ties is not None and options.cluster not in (None, *ties):
            raise InputError(
                f"{grid.name} is a matrix with ids, so it does not give each unit's "
                f"{options.cluster!r}. Give each cluster a file, or omit `cluster` if ids differ."
            )
        if ties is not None:
            return ties, True
    if has_header(grid, wanted):
        grid = with_header(grid)
    return listed_ties(grid, options, () if order is None else order.ids), False


def names_several_files(path: str | os.PathLike[str]) -> bool:
    """Return whether `path` is a folder, or a pattern that contains `{cluster}` or `*`."""
    text = os.path.expanduser(path)
    return not os.path.isfile(text) and (_PLACEHOLDER in text or "*" in text or os.path.isdir(text))


def _read_cluster_files(
    path: str | os.PathLike[str],
    order: UnitOrder | None,
    matrix_ids: str | os.PathLike[str] | None,
    options: NetworkOptions,
) -> tuple[pd.DataFrame, bool]:
    """Return the ties in all the clusters' files, and whether every file is a matrix."""
    if options.cluster is None:
        raise InputError(
            f"{path} stands for one file per cluster. Name the column of clusters in `cluster`, "
            "or give a single file."
        )
    within_cluster = replace(options, cluster=None)
    orders = {} if order is None else _split_by_cluster(order)
    files = _match_files(path, list(orders))
    if matrix_ids is not None and names_several_files(matrix_ids):
        id_files = _match_files(matrix_ids, list(files))
        orders = {label: _read_matrix_ids(id_files[label], within_cluster) for label in files}
    elif matrix_ids is not None:
        listed = _split_by_cluster(_read_matrix_ids(matrix_ids, options))
        by_name = {str(label): cluster_order for label, cluster_order in listed.items()}
        if absent := [label for label in files if str(label) not in by_name]:
            raise InputError(f"{matrix_ids} has no ids for the clusters {some(absent)}. Add them.")
        orders = {label: by_name[str(label)] for label in files}
    results = [_read_file(file, orders.get(label), within_cluster) for label, file in files.items()]
    parts = [ties for ties, _ in results]
    weighted = ["weight" in part for part in parts]
    if any(weighted) and not all(weighted):
        names = [file.name for file in files.values()]
        raise InputError(
            f"{names[weighted.index(True)]} is a matrix or has weights, but "
            f"{names[weighted.index(False)]} has none. Give every file the same layout."
        )
    ties = pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)
    labels = to_ids(Column(np.array(list(files), dtype=object), lambda _: str(path)), [])
    ties.attrs = parts[0].attrs
    ties[options.cluster] = labels.array.repeat([len(part) for part in parts])
    return ties, all(is_matrix for _, is_matrix in results)


def _split_by_cluster(order: UnitOrder) -> dict[Any, UnitOrder]:
    clusters = order.clusters
    assert clusters is not None
    if clusters.hasnans:
        raise InputError(
            f"Row {clusters.isna().argmax() + 1} of {order.origin} has no {clusters.name!r}, so "
            "it cannot be matched to a file. Fill it in."
        )
    orders = {}
    for label, ids in order.ids.groupby(clusters, sort=False, observed=True):
        label = int_if_whole(label.item() if isinstance(label, np.generic) else label)
        orders[label] = replace(order, ids=ids, clusters=None, origin=f"{clusters.name} {label!r}")
    return orders


def _match_files(path: str | os.PathLike[str], clusters: list[Any]) -> dict[Any, Path]:
    """Return each cluster's file. If `clusters` is empty, the file names give the clusters."""
    pattern = os.path.normpath(os.path.expanduser(path))
    has_placeholder = _PLACEHOLDER in pattern
    if not has_placeholder and not clusters:
        raise InputError(f"{pattern} does not say which cluster each file is for. {_GIVE_PATTERN}")
    names = _list_files(pattern)
    if not clusters:
        return {name: file for file, name in names.items()}
    matches = {cluster: _files_of(cluster, names, has_placeholder) for cluster in clusters}
    if without_file := [cluster for cluster, files in matches.items() if not files]:
        raise InputError(
            f"{pattern} has no file for the clusters {some(without_file)}. Its files are "
            f"{some(file.name for file in names)}. Add the files, or leave those units out."
        )
    cluster_of: dict[Path, Any] = {}
    for cluster, files in matches.items():
        if len(files) > 1:
            problem = f"{some(file.name for file in files)} could each be for cluster {cluster!r}"
            raise InputError(f"{pattern}: {problem}. {_GIVE_PATTERN}")
        if files[0] in cluster_of:
            both = f"{cluster_of[files[0]]!r} or {cluster!r}"
            raise InputError(f"{files[0].name} could be for cluster {both}. {_GIVE_PATTERN}")
        cluster_of[files[0]] = cluster
    if unused := [file.name for file in names if file not in cluster_of]:
        problem = f"no unit's cluster matches {some(unused)}, which were not read"
        warn_at(pattern, "unused_files", problem, "Check the names of the clusters.")
    return {cluster: file for file, cluster in cluster_of.items()}


def _list_files(pattern: str) -> dict[Path, str]:
    """Map each matching file to the text that `{cluster}` matched, or else to the file's stem."""
    first, *rest = pattern.split(_PLACEHOLDER)
    if rest:
        wildcard = "*".join(map(glob.escape, [first, *rest]))
    else:
        wildcard = os.path.join(glob.escape(pattern), "*") if os.path.isdir(pattern) else pattern
    names = {
        Path(name): Path(name).stem for name in sorted(glob.glob(wildcard)) if os.path.isfile(name)
    }
    if rest:
        regex = re.escape(first) + "(?P<name>.+)" + "(?P=name)".join(map(re.escape, rest))
        matches = {file: re.fullmatch(regex, str(file), re.IGNORECASE) for file in names}
        names = {file: match["name"] for file, match in matches.items() if match}
    if not names:
        raise InputError(f"There is no file for {pattern}. Check the folder and the spelling.")
    return names


def _files_of(cluster: Any, names: dict[Path, str], whole_name: bool) -> list[Path]:
    """Return the files whose name contains the cluster's label or, with `whole_name`, equals it.

    Letter case and leading zeros are ignored, but with `whole_name` an exact match is preferred.
    """
    label = fold(cluster)
    regex = f"0*{label}" if label.isdecimal() else re.escape(label)
    if whole_name:
        exact = [file for file, name in names.items() if name == str(cluster)]
        return exact or [file for file, name in names.items() if re.fullmatch(regex, fold(name))]
    # The cluster's name must not be part of a longer number or word.
    before = r"(?<!\d)" if label[:1].isdecimal() else r"(?<![^\W\d_])"
    after = r"(?!\d)" if label[-1:].isdecimal() else r"(?![^\W\d_])"
    return [file for file, name in names.items() if re.search(before + regex + after, fold(name))]
