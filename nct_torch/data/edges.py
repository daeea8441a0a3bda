"""Edge lists and adjacency matrices into a clean `Network`."""

import sys
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
import torch
from torch import Tensor

from nct_torch._options import OnProblem
from nct_torch.data.columns import UnitTable, as_numbers, column_of
from nct_torch.data.labels import encode, locate, to_numpy
from nct_torch.errors import InputError, some
from nct_torch.network.graph import Network


@dataclass(frozen=True)
class Edges:
    """Nominations between the user's rows, before loops, repeats and links across clusters are dealt with."""

    ego: np.ndarray
    alter: np.ndarray
    weight: np.ndarray | None
    directed: bool
    dropped: dict[str, int]


def edges_from_frame(
    frame: pd.DataFrame,
    ids: list[Any],
    row_of_id: np.ndarray,
    *,
    source: Any,
    target: Any,
    weight: Any,
    directed: bool,
    unknown_units: OnProblem,
) -> Edges:
    if frame.shape[1] < 2:
        raise InputError(
            f"The edges need two columns, who named and who was named; found {some(frame.columns)}."
        )
    free = [name for name in frame.columns if name not in (source, target)]
    source = free.pop(0) if source is None else source
    target = free.pop(0) if target is None else target
    if source == target:
        raise InputError(
            f"source and target are both the column {source!r}. Name the two ends of an edge."
        )
    blank, ends, strangers = np.zeros(len(frame), dtype=bool), [], []
    for name in (source, target):
        codes, labels = encode(column_of(frame, name, "edges"), f"The edges' column {name!r}")
        blank |= codes < 0
        ends.append(np.append(row_of_id, -1)[np.append(locate(labels, ids), -1)][codes])
        strangers.append((name, codes, labels))
    unknown = ~blank & ((ends[0] < 0) | (ends[1] < 0))
    if unknown_units == "error":
        for end, (name, codes, labels) in zip(ends, strangers, strict=True):
            if (bad := unknown & (end < 0)).any():
                raise InputError(
                    f"The edges' column {name!r} has ids that are not among the units, in {bad.sum():,} rows: "
                    f"{some(labels[code] for code in pd.unique(codes[bad]))} (the units' ids look like "
                    f"{some(ids, 3)}). Correct them, or leave these edges out with unknown_units='drop'."
                )
    keep, weights = ~(blank | unknown), None
    if weight is not None:
        weights = as_numbers(column_of(frame, weight, "edges"))[0]
        if (bad := keep & ~np.isfinite(weights)).any():
            raise InputError(
                f"The edges' column {weight!r} is missing or not a finite number in rows "
                f"{some(frame.index[bad])}. Give every edge a weight."
            )
    dropped = {"with a blank end": int(blank.sum()), "to unknown units": int(unknown.sum())}
    if weights is not None:
        dropped["of weight 0"] = int((keep & (weights == 0)).sum())
        keep &= weights != 0
    return Edges(
        ends[0][keep], ends[1][keep], None if weights is None else weights[keep], directed, dropped
    )


def _from_networkx(graph: Any, index: pd.Index) -> Any:
    for nodes in (list(index), list(range(len(index)))):
        if set(graph) == set(nodes):
            return sys.modules["networkx"].to_scipy_sparse_array(graph, nodelist=nodes)
    raise InputError(
        f"The graph has {len(graph)} nodes, such as {some(graph, 3)}, for {len(index)} units. Its nodes must be "
        "the row numbers, or the index of the covariates' DataFrame."
    )


def edges_from_adjacency(adjacency: Any, index: pd.Index) -> Edges:
    if "networkx" in sys.modules and isinstance(adjacency, sys.modules["networkx"].Graph):
        adjacency = _from_networkx(adjacency, index)
    elif (
        isinstance(adjacency, Tensor) and adjacency.layout != torch.strided and adjacency.dim() == 2
    ):
        sparse = adjacency.detach().cpu().to_sparse_coo().coalesce()
        entries = sparse.values().double().numpy(), tuple(sparse.indices().numpy())
        adjacency = scipy.sparse.coo_array(entries, shape=tuple(sparse.shape))
    elif isinstance(adjacency, pd.DataFrame) and all(
        len(axis) == len(index) and axis.is_unique and axis.isin(index).all()
        for axis in adjacency.axes
    ):
        adjacency = (
            adjacency if isinstance(adjacency.index, pd.RangeIndex) else adjacency.loc[index, index]
        )
    if not scipy.sparse.issparse(adjacency):
        adjacency = np.asarray(to_numpy(adjacency))
    if adjacency.shape != (len(index), len(index)) or adjacency.dtype.kind not in "biuf":
        raise InputError(
            f"The adjacency has shape {adjacency.shape} and holds {adjacency.dtype}, but {len(index)} units need "
            f"{len(index)} x {len(index)} numbers. For an edge list, use Experiment.from_frames."
        )
    matrix = scipy.sparse.csc_array(adjacency, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    entries = matrix.tocoo(copy=False)
    if (bad := ~np.isfinite(entries.data)).any():
        where = zip(entries.row[bad].tolist(), entries.col[bad].tolist(), strict=True)
        raise InputError(
            f"The adjacency is missing or infinite at {some(where)}. Write 0 where there is no edge."
        )
    return Edges(entries.row, entries.col, entries.data, True, {})


def build_network(
    edges: Edges, table: UnitTable, cluster: np.ndarray, labels: list[Any], cross_cluster: OnProblem
) -> tuple[Network, dict[str, int]]:
    """The network in the table's order, and how many edges were dropped for each reason.

    `cluster` holds the cluster number of each of the user's rows, and `labels` their names.
    """
    size = len(cluster)

    def name(bad: np.ndarray, one: np.ndarray, other: np.ndarray) -> str:
        ids = np.arange(size) if table.ids is None else table.ids.to_numpy()
        return some(zip(ids[one[bad][:6]].tolist(), ids[other[bad][:6]].tolist(), strict=True))

    loop, across = edges.ego == edges.alter, cluster[edges.ego] != cluster[edges.alter]
    if cross_cluster == "error" and across.any():
        one, other = (labels[cluster[end[across.argmax()]]] for end in (edges.ego, edges.alter))
        raise InputError(
            f"{across.sum():,} edges run across clusters: {name(across, edges.ego, edges.alter)}; the first from "
            f"{one!r} to {other!r}. "
            "Correct the clusters, or leave these edges out with cross_cluster='drop'."
        )
    keep = ~(loop | across)
    place = np.empty(size, dtype=np.int64)
    place[table.order] = np.arange(size)
    key = place[edges.alter[keep]] * size + place[edges.ego[keep]]
    weight = (
        None
        if edges.weight is None or (edges.weight == 1).all()
        else edges.weight[keep].astype(float)
    )

    def distinct(
        key: np.ndarray, weight: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        if (key[1:] > key[:-1]).all():
            return key, weight
        order = key.argsort()
        key, weight = key[order], None if weight is None else weight[order]
        repeat = np.append(False, key[1:] == key[:-1])
        if weight is not None and (clash := repeat & (weight != np.roll(weight, 1))).any():
            ends = table.order[key % size], table.order[key // size]
            raise InputError(
                f"The edges {name(clash, *ends)} are given twice with different weights. Keep one."
            )
        return key[~repeat], None if weight is None else weight[~repeat]

    key, weight = distinct(key, weight)
    dropped = edges.dropped | {
        "from a unit to itself": int(loop.sum()),
        "across clusters": int(across.sum()),
    }
    dropped["repeated"] = int(keep.sum()) - len(key)
    if not edges.directed:
        both = np.concatenate([key, key % size * size + key // size])
        key, weight = distinct(both, None if weight is None else np.tile(weight, 2))
    alter, ego = np.divmod(key, size)
    bounds = np.append(0, np.bincount(cluster).cumsum())

    def tensor(values: np.ndarray) -> Tensor:
        return torch.as_tensor(values, device=table.device)

    network = Network(
        tensor(bounds), size, tensor(ego), tensor(alter), None if weight is None else tensor(weight)
    )
    return network, {reason: count for reason, count in dropped.items() if count}
