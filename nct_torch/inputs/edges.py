"""Edges between the user's rows into a clean `Network`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nct_torch.errors import InputError, some
from nct_torch.inputs.columns import UnitTable
from nct_torch.network.graph import Network


@dataclass(frozen=True)
class Edges:
    """Nominations between the user's rows, with any loops, repeats and links across clusters."""

    ego: np.ndarray
    alter: np.ndarray
    weight: np.ndarray | None
    directed: bool
    dropped: dict[str, int]


def _name_edges(table: UnitTable, bad: np.ndarray, ego: np.ndarray, alter: np.ndarray) -> str:
    ids = np.arange(len(table.frame)) if table.ids is None else table.ids.to_numpy()
    return some(zip(ids[ego[bad][:6]].tolist(), ids[alter[bad][:6]].tolist(), strict=True))


def refuse_across_clusters(
    edges: Edges, table: UnitTable, cluster: np.ndarray, labels: list[Any]
) -> None:
    """`cluster` holds the cluster number of each of the user's rows, and `labels` their names."""
    across = cluster[edges.ego] != cluster[edges.alter]
    if not across.any():
        return
    one, other = (labels[cluster[end[across.argmax()]]] for end in (edges.ego, edges.alter))
    mend = (
        "Correct the clusters, leave these edges out with cross_cluster='drop', or keep them "
        "with cross_cluster='keep'."
    )
    if across.mean() > 0.5:
        mend = (
            "That is most of them, so the ids or the clusters probably do not match the edges. "
            "Check both; if they are right, keep the edges with cross_cluster='keep'."
        )
    raise InputError(
        f"{across.sum():,} edges run across clusters: "
        f"{_name_edges(table, across, edges.ego, edges.alter)}; "
        f"the first from {one!r} to {other!r}. {mend}"
    )


def _distinct(
    key: np.ndarray, weight: np.ndarray | None, table: UnitTable
) -> tuple[np.ndarray, np.ndarray | None]:
    """Each edge once, sorted by its `key`, which is alter * units + ego."""
    if (key[1:] > key[:-1]).all():
        return key, weight
    if weight is None:
        key = np.sort(key)
        return key[np.append(True, key[1:] != key[:-1])], None
    order = key.argsort()
    key = key[order]
    weight = weight[order]
    repeat = np.append(False, key[1:] == key[:-1])
    if (clash := repeat & (weight != np.roll(weight, 1))).any():
        alter, ego = np.divmod(key, len(table.order))
        named = _name_edges(table, clash, table.order[ego], table.order[alter])
        raise InputError(f"The edges {named} are given twice with different weights. Keep one.")
    return key[~repeat], weight[~repeat]


def build_network(
    edges: Edges, table: UnitTable, cluster: np.ndarray, *, keep_across: bool = False
) -> tuple[Network, dict[str, int]]:
    """The network in the table's order, and how many edges were dropped for each reason.

    `cluster` holds the cluster number of each of the user's rows.
    """
    size = len(cluster)
    loop = edges.ego == edges.alter
    across = np.zeros_like(loop) if keep_across else cluster[edges.ego] != cluster[edges.alter]
    keep = ~(loop | across)
    place = np.empty(size, dtype=np.int64)
    place[table.order] = np.arange(size)
    key = place[edges.alter[keep]] * size + place[edges.ego[keep]]
    weight = None
    if edges.weight is not None and (edges.weight != 1).any():
        weight = edges.weight[keep].astype(float)
    key, weight = _distinct(key, weight, table)
    dropped = edges.dropped | {
        "from a unit to itself": int(loop.sum()),
        "across clusters": int(across.sum()),
        "repeated": int(keep.sum()) - len(key),
    }
    if not edges.directed:
        both = np.concatenate([key, key % size * size + key // size])
        key, weight = _distinct(both, None if weight is None else np.tile(weight, 2), table)
    alter, ego = np.divmod(key, size)
    bounds = np.append(0, np.bincount(cluster).cumsum())

    def tensor(values: np.ndarray) -> Tensor:
        return torch.as_tensor(values, device=table.device)

    network = Network(
        tensor(bounds), size, tensor(ego), tensor(alter), None if weight is None else tensor(weight)
    )
    return network, {reason: count for reason, count in dropped.items() if count}
