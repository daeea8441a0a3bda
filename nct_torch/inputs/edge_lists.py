"""The units' ids, and edge lists that name units by them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from nct_torch.errors import InputError, some, warn
from nct_torch.inputs.columns import UnitTable, as_numbers, column_of
from nct_torch.inputs.edges import Edges
from nct_torch.inputs.labels import encode, locate, to_numpy
from nct_torch.inputs.problems import Problems

END_ROLES = {"source": "of those who named", "target": "of those who were named"}
_REVERSED = {("target", "source"), ("to", "from"), ("alter", "ego")}


def _recode(frame: pd.DataFrame, name: Any, known: list[Any]) -> tuple[np.ndarray, np.ndarray]:
    """Each row's position among the `known` labels, or -1; and whether the row is blank."""
    values = column_of(frame, name, "edges")
    if isinstance(values.dtype, np.dtype) and values.dtype.kind == "i":
        return locate(values.to_numpy(), known), np.zeros(len(values), dtype=bool)
    codes, labels = encode(values, f"The edges' column {name!r}")
    return np.append(locate(labels, known), -1)[codes], codes < 0


@dataclass(frozen=True)
class Ids:
    """Who is who. A unit's key is the position of its id, within its cluster if ids start again."""

    labels: list[Any]
    key: np.ndarray  # of each of the user's rows
    cluster_column: str | None  # only where ids start again in each cluster
    clusters: list[Any]

    def rows(self, frame: pd.DataFrame, name: Any) -> tuple[np.ndarray, np.ndarray]:
        """The user's row that each edge names in a column, or -1; and whether it names nobody."""
        key, blank = _recode(frame, name, self.labels)
        if self.cluster_column is None:
            row_of = np.full(len(self.labels) + 1, -1)
            row_of[self.key] = np.arange(len(self.key))
            return row_of[key], blank
        cluster, _ = _recode(frame, self.cluster_column, self.clusters)
        key = np.where((key < 0) | (cluster < 0), -1, cluster * len(self.labels) + key)
        order = self.key.argsort()
        row = order[self.key.searchsorted(key, sorter=order).clip(max=len(order) - 1)]
        return np.where(self.key[row] == key, row, -1), blank


def read_ids(table: UnitTable, unit: str, cluster: str | None, within_cluster: bool) -> Ids:
    codes, labels = table.codes(unit, "id")
    if not within_cluster:
        return Ids(labels, to_numpy(codes), None, [])
    if cluster is None:
        raise InputError("ids_within_cluster=True needs the clusters. Name their column.")
    group, clusters = table.codes(cluster, "cluster")
    return Ids(labels, to_numpy(group * len(labels) + codes), cluster, clusters)


def name_units(table: UnitTable, ids: Ids, unit: str, cluster: str | None) -> None:
    """Give the table its ids, as (cluster, id) where they start again. Refuse duplicates."""
    twice = pd.Series(ids.key).duplicated(keep=False).to_numpy()
    mend = "Give each unit one row"
    if twice.any() and ids.cluster_column is None and cluster in table.frame:
        group, _ = encode(column_of(table.frame, cluster, "units"), "The cluster column")
        if not pd.DataFrame({"id": ids.key, "cluster": group}).duplicated().any():
            mend = (
                f"No id repeats within a {cluster!r}: if ids start again in each, "
                "say so with ids_within_cluster=True"
            )
    table.refuse_rows(twice, unit, "id", f"has duplicates. {mend}")
    table.ids = column_of(table.frame, unit, "units")
    if ids.cluster_column is not None:
        pairs = zip(table.frame[cluster].tolist(), table.ids.tolist(), strict=True)
        table.ids = pd.Series(list(pairs), dtype=object, name=(cluster, unit))


def _ends(
    frame: pd.DataFrame, source: Any, target: Any, others: tuple[Any, ...], directed: bool
) -> tuple[Any, Any]:
    """The columns of who named and of who was named: by default, the first two that are free."""
    free = [name for name in frame.columns if name not in (source, target, *others)]
    if len(free) < (source is None) + (target is None):
        raise InputError(
            f"The edges need two columns, who named and who was named; found {some(frame.columns)}."
        )
    unnamed = source is None and target is None
    if directed and unnamed and tuple(str(name).casefold() for name in free[:2]) in _REVERSED:
        raise InputError(
            f"The edges' columns are {free[0]!r}, then {free[1]!r}, so their names and their order "
            f"disagree on who named whom. Say which, as in source={free[1]!r}."
        )
    source = free.pop(0) if source is None else source
    target = free.pop(0) if target is None else target
    if source == target:
        raise InputError(
            f"source and target are both the column {source!r}. Name the two ends of an edge."
        )
    return source, target


def _column_name(name: Any, spelt: dict[Any, str | None]) -> str:
    """As the user's file has it; by its role, if a reader renamed it and did not say from what."""
    if spelt.get(name, name) is None:
        return END_ROLES[name]
    return repr(spelt.get(name, name))


def _unknown_ids(frame: pd.DataFrame, bad: dict[Any, np.ndarray], whole: int, ids: Ids) -> str:
    """`bad` marks the rows at fault in each column, out of the `whole` that have both ends."""
    spelt = frame.attrs.get("column_names", {})  # where a reader has renamed the file's columns
    parts = []
    for name, rows in bad.items():
        if rows.any():
            values = encode(frame[name][rows], "")[1]
            parts.append((_column_name(name, spelt), some(values)))
    count = int(np.logical_or.reduce(list(bad.values())).sum())
    subject = f"column {parts[0][0]} has"
    found = parts[0][1]
    if len(parts) > 1:
        subject = f"columns {parts[0][0]} and {parts[1][0]} have"
        found = " and ".join(f"{values} in {name}" for name, values in parts)
    where = "" if ids.cluster_column is None else f" of their {ids.cluster_column!r}"
    mend = "Correct them, or leave these edges out with unknown_units='drop'."
    if count > whole / 2:
        mend = (
            "That is most of the ties, so the ids of the two tables probably do not match. "
            "Check that both use the same ids, and that these are the right columns."
        )
    return (
        f"The edges' {subject} ids that are not among the units{where}, in {count:,} of "
        f"{len(frame):,} rows: {found} (the units' ids look like {some(ids.labels, 3)}). {mend}"
    )


def edges_from_frame(
    frame: pd.DataFrame,
    ids: Ids,
    problems: Problems,
    *,
    source: Any,
    target: Any,
    weight: Any,
    directed: bool,
    unknown_units: str,
) -> Edges:
    """The usable edges. What is wrong with the others is added to `problems`."""
    if ids.cluster_column is not None and ids.cluster_column not in frame.columns:
        raise InputError(
            f"With ids_within_cluster=True, the edges need a column {ids.cluster_column!r} too, "
            f"to say whose ids they are; found {some(frame.columns, 20)}."
        )
    source, target = _ends(frame, source, target, (weight, ids.cluster_column), directed)
    ego, no_ego = ids.rows(frame, source)
    alter, no_alter = ids.rows(frame, target)
    blank = no_ego | no_alter
    bad = {source: ~blank & (ego < 0), target: ~blank & (alter < 0)}
    unknown = bad[source] | bad[target]
    whole = int((~blank).sum())
    if unknown.any() and unknown_units == "error":
        problems.add(_unknown_ids(frame, bad, whole, ids))
    elif unknown.sum() > whole / 2:
        warn(_unknown_ids(frame, bad, whole, ids))
    keep = ~(blank | unknown)
    dropped = {"with a blank end": int(blank.sum()), "to unknown units": int(unknown.sum())}
    if weight is None:
        return Edges(ego[keep], alter[keep], None, directed, dropped)
    weights, _ = as_numbers(column_of(frame, weight, "edges"))
    if (faulty := keep & ~np.isfinite(weights)).any():
        problems.add(
            f"The edges' column {weight!r} is missing or not a finite number in rows "
            f"{some(frame.index[faulty])}. Give every edge a weight."
        )
    dropped["of weight 0"] = int((keep & (weights == 0)).sum())
    keep &= (weights != 0) & ~faulty
    return Edges(ego[keep], alter[keep], weights[keep], directed, dropped)
