"""Read the units' ids, and edge lists that refer to units by their ids."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch

from nct_torch.errors import Finding, InputError, Problems, some, warn
from nct_torch.inputs.adjacency import Edges
from nct_torch.inputs.arguments import FrameOptions
from nct_torch.inputs.columns import UnitTable, as_numbers, column_of
from nct_torch.inputs.labels import are_integers, encode, identity, locate, to_numpy

END_ROLES = {"source": "of those who named", "target": "of those who were named"}
_REVERSED_NAMES = {("target", "source"), ("to", "from"), ("alter", "ego")}


@dataclass(frozen=True)
class Ids:
    """The units' ids, arranged for looking up the row that has a given id."""

    labels: list[Any] | np.ndarray  # The sorted distinct ids, as an array if they are integers.
    key: np.ndarray  # For each row, a unique number that sorts the units by id.
    cluster_column: str | None  # The cluster column if ids are unique only within clusters.
    clusters: list[Any]  # The sorted cluster labels, or [] if `cluster_column` is None.

    def rows(
        self, edges: pd.DataFrame, column: Any, shift: int = 0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Look up the ids in one column of `edges`. Return the units' rows and a mask of blanks.

        An id that is blank or unknown has row -1. `shift` is added to the ids before matching them.
        """
        labels = self.labels
        if shift:
            labels = (
                labels - shift if isinstance(labels, np.ndarray) else [n - shift for n in labels]
            )
        key, is_blank = _locate_column(edges, column, labels)
        if self.cluster_column is None:
            row_of = np.full(len(labels) + 1, -1)
            row_of[self.key] = np.arange(len(self.key))
            return row_of[key], is_blank
        cluster, _ = _locate_column(edges, self.cluster_column, self.clusters)
        key = np.where((key < 0) | (cluster < 0), -1, cluster * len(labels) + key)
        return pd.Index(self.key).get_indexer(key), is_blank


def _locate_column(
    edges: pd.DataFrame, column: Any, labels: list[Any] | np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each value's index in `labels` (-1 if absent), and a mask of the blank values."""
    values = column_of(edges, column, "edges")
    if isinstance(values.dtype, np.dtype) and values.dtype.kind == "i":
        return locate(values.to_numpy(), labels), np.zeros(len(values), dtype=bool)
    codes, distinct = encode(values, f"The edges' column {column!r}")
    return np.append(locate(distinct, labels), -1)[codes], codes < 0


def read_ids(table: UnitTable, unit: str, cluster: str | None, within_cluster: bool) -> Ids:
    """Return the ids in the column `unit`, which must be unique, and set `table.ids`.

    If ids start again in each cluster, `table.ids` holds pairs of (cluster, id).
    """
    codes, distinct = table.codes(unit, "id")
    if isinstance(distinct[-1], str) and identity(distinct[-1])[0] == 0:  # All ids are numbers.
        distinct = [identity(label)[1] for label in distinct]
    fits_array = are_integers(distinct) and max(-distinct[0], distinct[-1]) < 2**62
    labels = np.array(distinct) if fits_array else distinct
    ids = Ids(labels, to_numpy(codes), None, [])
    if within_cluster:
        if cluster is None:
            raise InputError("ids_within_cluster=True needs the clusters. Name their column.")
        cluster_codes, clusters = table.codes(cluster, "cluster")
        ids = Ids(labels, to_numpy(cluster_codes * len(labels) + codes), cluster, clusters)

    if within_cluster or len(labels) < len(table):
        is_duplicate = pd.Series(ids.key).duplicated(keep=False).to_numpy()
        fix = "Give each unit one row"
        if not within_cluster and cluster in table.frame:
            group, _ = encode(column_of(table.frame, cluster, "units"), "The cluster column")
            if not pd.DataFrame({"id": ids.key, "cluster": group}).duplicated().any():
                fix = (
                    f"No id repeats within a {cluster!r}: if ids start again in each, "
                    "say so with ids_within_cluster=True"
                )
        table.refuse_rows(is_duplicate, unit, "id", "has duplicates", fix)
    table.ids = column_of(table.frame, unit, "units")
    if within_cluster:
        pairs = zip(table.frame[cluster].tolist(), table.ids.tolist(), strict=True)
        table.ids = pd.Series(list(pairs), dtype=object, name=(cluster, unit))
    return ids


def weight_column_of(edges: pd.DataFrame, columns: FrameOptions) -> Any:
    """Return the column of weights. The default is one called "weight", in upper or lower case."""
    if columns.weight is not None or len(edges.columns) <= 2:
        return columns.weight
    names = (name for name in edges.columns if name not in (columns.source, columns.target))
    return next((name for name in names if str(name).casefold() == "weight"), None)


def _end_columns(frame: pd.DataFrame, columns: FrameOptions, *others: Any) -> tuple[Any, Any]:
    """Return the source and target columns. By default they are the first two unused columns."""
    source, target = columns.source, columns.target
    unused = [name for name in frame.columns if name not in (source, target, *others)]
    if len(unused) < (source is None) + (target is None):
        raise InputError(
            f"The edges need two columns, who named and who was named; found {some(frame.columns)}."
        )
    seem_reversed = tuple(str(name).casefold() for name in unused[:2]) in _REVERSED_NAMES
    if columns.directed and source is None and target is None and seem_reversed:
        raise InputError(
            f"The edges' columns are {unused[0]!r}, then {unused[1]!r}, so their names and their "
            f"order disagree on who named whom. Say which, as in source={unused[1]!r}."
        )
    source = unused.pop(0) if source is None else source
    target = unused.pop(0) if target is None else target
    if source == target:
        raise InputError(
            f"`source` and `target` are both the column {source!r}. Name the two ends of an edge."
        )
    return source, target


def read_edge_list(
    frame: pd.DataFrame, table: UnitTable, ids: Ids, columns: FrameOptions, problems: Problems
) -> Edges:
    """Return the valid edges of an edge list, and report invalid ones in `problems`."""
    if ids.cluster_column is not None and ids.cluster_column not in frame.columns:
        raise InputError(
            f"With ids_within_cluster=True, the edges need a column {ids.cluster_column!r} too, "
            f"to say whose ids they are; found {some(frame.columns, 20)}."
        )
    # An edge of weight 0 is dropped, even if the analysis does not otherwise use the weights.
    weight, weight_column = columns.weight, weight_column_of(frame, columns)
    ends = _end_columns(frame, columns, weight_column, ids.cluster_column)
    (ego, no_ego), (alter, no_alter) = (ids.rows(frame, end) for end in ends)
    is_blank = no_ego | no_alter
    unknown_by_column = {ends[0]: ~is_blank & (ego < 0), ends[1]: ~is_blank & (alter < 0)}
    is_unknown = ~is_blank & ((ego < 0) | (alter < 0))

    def shifted_rows(shift: int) -> tuple[np.ndarray, ...]:
        rows = (ids.rows(frame, end, shift)[0] for end in ends) if shift else (ego, alter)
        return tuple(end[~is_blank] if is_blank.any() else end for end in rows)

    offset = _find_offset(shifted_rows, table, columns) if are_integers(ids.labels) else None
    if is_unknown.any():
        drop_unknown = columns.unknown_units == "drop"
        is_most = 2 * is_unknown.sum() > (~is_blank).sum()
        finding = _describe_unknown_ids(frame, unknown_by_column, ids, is_most)
        if offset and not drop_unknown:  # Stop here: with shifted ids, later checks would mislead.
            raise InputError(f"{finding.headline}. {offset}")
        if not drop_unknown:
            problems.add(finding)
        elif is_most:
            warn(finding)

    keep = ~(is_blank | is_unknown)
    dropped = {"with a blank end": is_blank.sum(), "to unknown units": is_unknown.sum()}
    if weight_column is not None:
        weights, _ = as_numbers(column_of(frame, weight_column, "edges"))
        dropped["of weight 0"] = (keep & (weights == 0)).sum()
        keep &= weights != 0
        if weight is not None and (is_bad := keep & ~np.isfinite(weights)).any():
            problems.add(
                f"The edges' column {weight!r} is missing or not a finite number in rows "
                f"{some(frame.index[is_bad])}. Give every edge a weight."
            )
            keep &= ~is_bad

    def kept(values: np.ndarray) -> torch.Tensor:
        return torch.as_tensor(values if keep.all() else values[keep], device=table.device)

    return Edges(
        kept(ego),
        kept(alter),
        kept(weights) if weight is not None and (weights[keep] != 1).any() else None,
        bool(columns.directed),
        dropped={reason: [int(count)] for reason, count in dropped.items() if count},
        warnings=(offset,) if offset else (),
    )


def _find_offset(
    shifted_rows: Callable[[int], tuple[np.ndarray, ...]], table: UnitTable, columns: FrameOptions
) -> Finding | None:
    """Return a warning if the edges match the units better when their ids are shifted by 1 or -1.

    `shifted_rows(k)` returns the table rows of both ends of each edge after adding k to their ids.
    A shift is better if every id then matches, and it more than halves any ties across clusters.
    """
    cluster = np.zeros(len(table), dtype=np.int8)
    if columns.cluster in table.frame and not columns.ids_within_cluster:
        cluster, _ = encode(column_of(table.frame, columns.cluster, "units"), "The cluster column")

    def count_faults(shift: int) -> tuple[int, int]:
        ego, alter = shifted_rows(shift)
        is_known = (ego >= 0) & (alter >= 0)
        return int((~is_known).sum()), int((is_known & (cluster[ego] != cluster[alter])).sum())

    n_unknown, n_across = count_faults(0)
    for shift in (1, -1) if n_unknown or n_across else ():
        new_unknown, new_across = count_faults(shift)
        if not new_unknown and (not new_across or 2 * new_across < n_across):
            return Finding(
                "id_offset",
                "The ids of the two tables probably do not match, but are offset by one",
                f"The ties fit the units if you {'add 1 to' if shift > 0 else 'subtract 1 from'} "
                "the edges' ids, as happens when one table counts from 0 and the other from 1. "
                "If so, renumber the edges: otherwise every tie joins the wrong units.",
            )
    return None


def _describe_unknown_ids(
    frame: pd.DataFrame, unknown_by_column: dict[Any, np.ndarray], ids: Ids, is_most: bool
) -> Finding:
    # This maps each column that was renamed on reading to its name in the file (None if unnamed).
    names_in_file = frame.attrs.get("column_names", {})
    examples = {}
    for column, is_unknown in unknown_by_column.items():
        if is_unknown.any():
            name = names_in_file.get(column, column)
            name = END_ROLES[column] if name is None else repr(name)
            examples[name] = some(encode(frame[column][is_unknown], "")[1])
    if len(examples) == 1:
        [(name, listing)] = examples.items()
        subject = f"column {name} has"
    else:
        subject = f"columns {' and '.join(examples)} have"
        listing = " and ".join(f"{values} in {name}" for name, values in examples.items())
    count = int(np.logical_or(*unknown_by_column.values()).sum())
    where = "" if ids.cluster_column is None else f" of their {ids.cluster_column!r}"
    headline = (
        f"The edges' {subject} ids that are not among the units{where}, in {count:,} of "
        f"{len(frame):,} rows: {listing} (the units' ids look like {some(ids.labels, 3)})"
    )
    fix = "Correct them, or leave these edges out with unknown_units='drop'."
    if is_most:
        fix = (
            "That is most of the ties, so the ids of the two tables probably do not match. "
            "Check that both use the same ids, and that these are the right columns."
        )
    return Finding("unknown_units", headline, fix)
