"""Files that hold only a network: Matrix Market and GraphML."""

import io
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from nct_torch.errors import InputError, some
from nct_torch.io.decoding import decode
from nct_torch.io.grid import Grid, fold
from nct_torch.io.roster import Roster, required
from nct_torch.io.stored import from_frame, reading, require

_BANNER = re.compile(
    r"%%?matrixmarket matrix (coordinate|array) (real|double|integer|unsigned-integer|pattern) "
    r"(general|symmetric)"
)


def is_matrix_market(data: bytes, suffix: str) -> bool:
    return suffix == ".mtx" or b"%matrixmarket" in data[:32].lower()


def is_graphml(data: bytes, suffix: str) -> bool:
    return suffix == ".graphml" or b"<graphml" in data[:1024]


def matrix_market_ties(data: bytes, name: str, roster: Roster | None) -> pd.DataFrame:
    """The ties with their weights. SciPy's reader is not used: damaged files can crash it."""
    lines = decode(data, name, None).strip().split("\n")
    banner = _BANNER.fullmatch(fold(lines[0]))
    if banner is None:
        raise InputError(
            f"{name} begins {lines[0][:80]!r}. A network in Matrix Market form begins like "
            "'%%MatrixMarket matrix coordinate real general', and is general or symmetric."
        )
    storage, field, symmetry = banner.groups()
    with reading(name, "a Matrix Market"):
        sizes, *body = (line for line in map(str.strip, lines) if line and line[0] != "%")
        size, width, *stated = map(int, sizes.split())
        fields = 1 if storage == "array" else 2 if field == "pattern" else 3
        entries = np.loadtxt(body, ndmin=2) if body else np.empty((0, fields))
    if size != width:
        raise InputError(f"{name} is {size} by {width}, and an adjacency matrix is square.")
    full = size * (size + 1) // 2 if symmetry == "symmetric" else size * size
    count = full if storage == "array" or not stated else stated[0]
    if entries.shape != (count, fields) or not np.isfinite(entries).all():
        raise InputError(
            f"{name} should have {count:,} lines of {fields} finite numbers under its sizes, and "
            f"has {len(entries):,} of {entries.shape[1]}. Write it again."
        )
    if storage == "coordinate":
        places = entries[:, :2]
        if ((places < 1) | (places > min(size, 2**53)) | (places % 1 != 0)).any():
            raise InputError(f"{name} has a row or column that is not one of 1 to {size}.")
        row, column = places.astype(np.int64).T - 1
    elif symmetry == "symmetric":
        column, row = np.triu_indices(max(size, 0))  # the lower triangle, column by column
    else:
        column, row = np.divmod(np.arange(count), max(size, 1))
    weight = np.ones(count) if field == "pattern" else entries[:, -1]
    ties = pd.DataFrame({"source": row, "target": column, "weight": weight})[weight != 0]
    ties = _both_ways(ties) if symmetry == "symmetric" else ties
    ties = ties.sort_values(["source", "target"])
    named = required(roster, name, size).ties(
        name, size, ties["source"].to_numpy(), ties["target"].to_numpy()
    )
    return named.assign(weight=ties["weight"].to_numpy())


def _both_ways(ties: pd.DataFrame) -> pd.DataFrame:
    back = ties[ties["source"] != ties["target"]]
    back = back.rename(columns={"source": "target", "target": "source"})
    return pd.concat([ties, back], ignore_index=True)


def graphml_grid(
    data: bytes, name: str, roster: Roster | None, unit: str | None, cluster: str | None
) -> Grid:
    """An edge list, with the edges' attributes. An undirected edge is a tie each way."""
    graphml = require("networkx.readwrite.graphml", name)
    with reading(name, "a GraphML"):
        graphs = list(graphml.GraphMLReader(force_multigraph=True)(path=io.BytesIO(data)))
    if len(graphs) != 1:
        raise InputError(f"{name} holds {len(graphs)} GraphML graphs. Save one to a file.")
    graph = graphs[0]
    ids = _node_ids(graph, name, roster, unit)
    clusters = _attribute(graph, cluster)
    rows = []
    for source, target, own in graph.edges(data=True):
        row = {**graph.graph["edge_default"], **own, "source": ids[source], "target": ids[target]}
        if clusters:
            if clusters.get(source) != clusters.get(target):
                raise InputError(
                    f"{name}: the edge from {source!r} to {target!r} joins two of {cluster!r}. "
                    "Ties between clusters need ids that do not repeat, and no `cluster` here."
                )
            row[cluster] = clusters.get(source)
        rows.append(row)
    if not rows:
        raise InputError(f"{name} has no edges.")
    ties = pd.DataFrame(rows, dtype=object)
    return from_frame(ties if graph.is_directed() else _both_ways(ties), name)


def _attribute(graph: Any, wanted: str | None) -> dict[str, Any]:
    """The nodes' values of an attribute, whatever its letter case."""
    return {
        node: value
        for node, own in graph.nodes(data=True)
        for key, value in (graph.graph["node_default"] | own).items()
        if wanted is not None and fold(key) == fold(wanted)
    }


def _node_ids(graph: Any, name: str, roster: Roster | None, unit: str | None) -> Mapping[str, Any]:
    """igraph and yEd number the nodes n0, n1, ..., and keep the ids in an attribute."""
    nodes = list(graph)
    numbered = nodes == [f"n{place}" for place in range(len(nodes))]
    ids = _attribute(graph, unit)
    if not ids and (not numbered or (roster is not None and set(nodes) <= set(roster.texts))):
        return dict(zip(nodes, nodes, strict=True))
    ids = ids or _attribute(graph, "name") or _attribute(graph, "id") or _attribute(graph, "label")
    if ids:
        if lacking := [node for node in nodes if node not in ids]:
            raise InputError(f"{name}: the nodes {some(lacking)} have no id. Give each one.")
        return ids
    if roster is None or len(roster) != len(nodes):
        raise InputError(
            f"{name} only numbers its {len(nodes):,} nodes. Give them an attribute called 'name' "
            "with their ids, or give `units` and `unit` with a row for each node, in their order."
        )
    return dict(zip(nodes, roster.ids.tolist(), strict=True))
