"""Reading a network as an edge list."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, get_args

import numpy as np
import pandas as pd

from nct_torch._options import Layout
from nct_torch.errors import InputError, some, suggest, warn
from nct_torch.io import graphs, layouts
from nct_torch.io.cells import to_ids, to_values
from nct_torch.io.cluster_files import cluster_files, names_several_files
from nct_torch.io.formats import load, read_bytes
from nct_torch.io.grid import Column, Grid, fold, listed, tidy
from nct_torch.io.headers import skip_title, warn_of_short_rows, with_header
from nct_torch.io.matrices import matrix_ties
from nct_torch.io.missing import without_codes
from nct_torch.io.numerals import Numerals
from nct_torch.io.roster import Roster


@dataclass(frozen=True)
class _Options:
    """How to read each file."""

    layout: Layout
    source: str | None
    targets: list[str]
    weight: str | None
    unit: str | None
    cluster: str | None
    encoding: str | None
    separator: str | None
    decimal: str | None
    sheet: str | int | None
    missing: list[Any]

    @property
    def columns(self) -> list[str]:
        return [*listed(self.source), *self.targets, *listed(self.weight)]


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
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    missing: Sequence[str | float] = (),
) -> pd.DataFrame:
    """Read a network from Matrix Market, GraphML or any file that `read_table` reads.

    Args:
        path: The file. For a file to each cluster, a pattern such as "adj_{cluster}.csv", or a
            folder or a pattern with `*` whose files are named for the clusters.
        layout: "edges" has a row for each tie. In a "matrix" each row named the columns. "survey"
            has a row for each respondent and a column for each nomination. "auto" detects which,
            and refuses when it is not clear.
        source: The column of those who named someone. Without a header, the first is "column1".
        target: The column of those who were named or, for a survey, a list of columns.
        weight: An edge list's column of weights; by default, one called "weight" if there is one.
        units: The table of units. A matrix without ids is in the order of its rows.
        unit: The column of ids in `units`.
        cluster: The column of clusters, for ids that start again in each cluster or a file to each.
            It is read from an edge list or a survey, and otherwise from `units`.
        encoding: As for `read_table`.
        separator: As for `read_table`.
        decimal: As for `read_table`.
        sheet: As for `read_table`.
        missing: More values that mean that nobody was named, such as 0 or 99.

    Returns:
        The columns `source` and `target`, `weight` if there are weights, and the one that `cluster`
        names. Repeats, self-loops and an edge list's blank ends are left in, for
        `Experiment.from_frames` to count.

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
        raise InputError(
            f"There is no `layout` (--layout) {layout!r}. {suggest(layout, get_args(Layout))}"
        )
    if cluster in ("source", "target", "weight"):
        raise InputError(f"The column of clusters cannot be called {cluster!r}. Rename it.")
    options = _Options(
        layout=layout,
        source=source,
        targets=listed(target),
        weight=weight,
        unit=unit,
        cluster=cluster,
        encoding=encoding,
        separator=separator,
        decimal=decimal,
        sheet=sheet,
        missing=listed(missing),
    )
    roster = None if units is None else Roster.of(units, unit, cluster)
    if names_several_files(path):
        ties, is_matrix = _read_by_cluster(path, roster, options)
    else:
        ties, is_matrix = _read(Path(path).expanduser(), roster, options)
    if is_matrix and (ties["weight"] == 1).all():
        del ties["weight"]
    order = [name for name in ("source", "target", "weight", cluster) if name in ties]
    return _narrowed(ties[order])


def _read_by_cluster(
    path: str | os.PathLike[str], roster: Roster | None, options: _Options
) -> tuple[pd.DataFrame, bool]:
    """The ties in a file for each cluster, and whether all the files are matrices."""
    if options.cluster is None:
        raise InputError(
            f"{path} stands for a file to each cluster. Name the column of clusters in `cluster` "
            "(--cluster), or give one file."
        )
    rosters = {} if roster is None else roster.by_cluster()
    files = cluster_files(path, list(rosters) or None)
    within = replace(options, cluster=None)
    parts, matrices = zip(
        *(_read(file, rosters.get(label), within) for label, file in files.items()), strict=True
    )
    weighted = ["weight" in part for part in parts]
    if any(weighted) and not all(weighted):
        names = [file.name for file in files.values()]
        raise InputError(
            f"{names[weighted.index(True)]} is a matrix or has weights, and "
            f"{names[weighted.index(False)]} has none. Give every file the same layout."
        )
    ties = pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)
    labels = to_ids(Column(np.array(list(files), dtype=object), lambda _: str(path)), [])
    ties[options.cluster] = labels.array.repeat([len(part) for part in parts])
    return ties, all(matrices)


def _read(file: Path, roster: Roster | None, options: _Options) -> tuple[pd.DataFrame, bool]:
    """The ties in one file, and whether it is a matrix, whose entries are always weights here."""
    data = read_bytes(file)
    suffix = file.suffix.lower()
    market = graphs.is_matrix_market(data, suffix)
    if (market or options.layout == "matrix") and options.columns:
        raise InputError(
            "A matrix has no `source`, `target` or `weight` column. Leave those options out."
        )
    if market:
        return graphs.matrix_market_ties(data, file.name, roster), True
    if graphs.is_graphml(data, suffix):
        grid = graphs.graphml_grid(data, file.name, roster, options.unit, options.cluster)
        ends = replace(options, layout="edges", source="source", targets=["target"])
        return _listed_ties(grid, ends), False
    wanted = [*options.columns, *listed(options.cluster)]
    grid = load(
        data,
        file,
        wanted=wanted,
        encoding=options.encoding,
        separator=options.separator,
        sheet=options.sheet,
    )
    grid = skip_title(grid, wanted)
    if options.layout in ("auto", "matrix") and not options.columns:
        stated = options.layout == "matrix"
        ties = matrix_ties(grid, roster, options.missing, options.decimal, stated=stated)
        if ties is not None and options.cluster not in (None, *ties):
            raise InputError(
                f"{grid.name} is a matrix with ids, which does not say whose {options.cluster!r} "
                "they are. Give each cluster a file, or leave `cluster` out if no id repeats."
            )
        if ties is not None:
            return ties, True
    if layouts.has_header(grid, wanted):
        grid = with_header(grid)
    return _listed_ties(grid, options), False


def _listed_ties(grid: Grid, options: _Options) -> pd.DataFrame:
    """The ties of an edge list or a survey."""
    source = None if options.source is None else grid.find(options.source)
    targets = [grid.find(name) for name in options.targets]
    weight = None if options.weight is None else grid.find(options.weight)
    cluster = None if options.cluster is None else grid.find(options.cluster)
    if source in targets:
        raise InputError(
            f"`source` and `target` (--source, --target) both name the column {options.source!r}."
        )
    if cluster is not None:
        if cluster in (source, weight, *targets):
            raise InputError(f"{options.cluster!r} cannot hold both the clusters and the ties.")
        grid = replace(grid, aside=cluster)
    if len(layouts.data_columns(grid)) < 2:
        raise InputError(
            f"{grid.name} has one column, and a network needs two. If the columns were not told "
            "apart, give `separator` (--separator)."
        )
    layout = options.layout
    edges = (
        layouts.detect(grid, source, targets, weight) if layout == "auto" else layout
    ) == "edges"
    if edges:
        numerals = Numerals(grid, options.decimal)
        ties = _edges(grid, source, targets, weight, options.missing, numerals)
    elif weight is not None:
        raise InputError(
            "Survey columns have no `weight` (--weight). Leave it out, or use an edge list."
        )
    else:
        ties = _ties(grid, *layouts.survey_columns(grid, source, targets), options.missing)
    if cluster is not None:
        labels = to_ids(grid.column(cluster), without_codes(options.missing))
        ties[options.cluster] = labels.array.repeat(len(ties) // len(grid))
    return ties if edges else ties[ties["target"].notna()].reset_index(drop=True)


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
            f"{grid.name}: the column {grid.names[free[1]]!r} looks like the source, but comes "
            "second. Give `source` and `target` (--source, --target)."
        )
    source = free.pop(0) if source is None else source
    warn_of_short_rows(grid)
    ties = _ties(grid, source, targets or free[:1], missing)
    if weight is not None:
        column = grid.stack([weight])  # the numbers, without any value labels
        ties["weight"] = to_values(column, missing, numerals, words=False)
    return ties


def _ties(grid: Grid, source: int, targets: list[int], missing: list[Any]) -> pd.DataFrame:
    """A tie for each row and target column. The ends are read together, to share one type."""
    column = grid.stack([source, *targets])
    ids = to_ids(column, missing)
    rows = len(grid)
    codes = {tidy(mark) for mark in missing if tidy(mark).isdecimal()}
    for row in np.flatnonzero(ids[:rows].isna()).tolist() if codes else ():
        if (code := tidy(column.values[row]).removesuffix(".0")) in codes:
            warn(
                f"{column.where(row)}: {code} is in `missing` (--missing), so this unit's ties "
                "were lost."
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
