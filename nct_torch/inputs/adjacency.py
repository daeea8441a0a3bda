"""Read adjacency matrices and graphs as edges, and clean edges into a `Network`."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
import torch
from torch import Tensor

from nct_torch.errors import Finding, InputError, some
from nct_torch.inputs.columns import UnitTable, as_numbers
from nct_torch.inputs.containers import as_table, as_tensor, is_geometric_graph
from nct_torch.inputs.labels import align, is_row_numbers, locate, to_numpy
from nct_torch.kernels.tensors import take, which
from nct_torch.network.graph import Network

_EDGES_PER_BLOCK = 2**17  # Edges are checked in chunks of this size, which fit a CPU's cache.


@dataclass(frozen=True)
class Edges:
    """Edges between rows of the user's table. Loops, repeats and cross-cluster edges may occur."""

    ego: Tensor  # (edges,) the row of the unit that named someone.
    alter: Tensor  # (edges,) the row of the unit that was named.
    weight: Tensor | None = None  # (edges,) float64, or None if all weights are 1.
    directed: bool = True
    is_sorted: bool = False  # Whether the edges are distinct, and sorted by alter and then ego.
    dropped: dict[str, list[int]] = field(default_factory=dict)  # {reason: count per replicate}
    warnings: tuple[Finding, ...] = ()

    def select(self, indices: Tensor) -> "Edges":
        weight = None if self.weight is None else take(self.weight, indices)
        ego, alter = take(self.ego, indices), take(self.alter, indices)
        return replace(self, ego=ego, alter=alter, weight=weight)

    def drop(self, mask: Tensor, reason: str, table: UnitTable) -> "Edges":
        """Remove the edges in `mask`, and record their number in each replicate under `reason`."""
        if not mask.any():
            return self
        replicate = take(table.replicate_of_rows(), self.ego[mask])
        counts = torch.bincount(replicate, minlength=len(table.replicate_labels)).tolist()
        return replace(self.select(which(~mask)), dropped=self.dropped | {reason: counts})

    def describe(self, mask: Tensor, table: UnitTable) -> str:
        """List the first few edges in `mask` by their units' ids or rows, for an error message."""
        first = self.select(which(mask)[:6])
        ego, alter = first.ego.tolist(), first.alter.tolist()
        if table.ids is not None:
            return some(
                zip(table.ids.iloc[ego].tolist(), table.ids.iloc[alter].tolist(), strict=True)
            )
        text = some(zip(ego, alter, strict=True))
        if table.replicate is None:
            return text
        return f"{text}, starting with an edge{table.name_replicate(int(table.replicate[ego[0]]))}"


def read_adjacency(adjacency: Any, table: UnitTable) -> Edges:
    """Return the edges of a matrix, a networkx graph or a PyTorch Geometric graph."""
    if is_geometric_graph(adjacency):
        ego, alter, weight = _geometric_entries(adjacency, len(table))
    else:
        ego, alter, weight = _matrix_entries(_as_matrix(adjacency, table), table)
    ego, alter = ego.to(table.device), alter.to(table.device)
    edges = Edges(ego, alter, is_sorted=not is_geometric_graph(adjacency))
    if not len(weight) or torch.stack(weight.aminmax()).eq(1).all():
        return edges
    weight = weight.to(table.device, torch.float64)
    if (is_bad := ~weight.isfinite()).any():
        raise InputError(
            f"The adjacency is missing or infinite at {edges.describe(is_bad, table)}. "
            "Write 0 where there is no edge."
        )
    has_weights = ((weight != 0) & (weight != 1)).any()
    return replace(edges, weight=weight if has_weights else None).select(which(weight))


def _geometric_entries(graph: Any, n_units: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return who named (`edge_index[1]`), who was named (`edge_index[0]`), and the weights."""
    index, weight = graph.edge_index.detach(), getattr(graph, "edge_weight", None)
    if index.dim() != 2 or len(index) != 2 or index.is_floating_point():
        raise InputError(
            f"The graph's edge_index must hold integers of shape (2, edges), not {index.dtype} of "
            f"shape {tuple(index.shape)}."
        )
    n_nodes = getattr(graph, "num_nodes", None) or n_units
    if n_nodes != n_units or ((index < 0) | (index >= n_units)).any():
        raise InputError(
            f"The graph's nodes must be the {n_units} units, numbered from 0 in the order of their "
            "rows. Check its num_nodes and its edge_index."
        )
    weight = torch.ones_like(index[0]) if weight is None else torch.as_tensor(weight).detach()
    if weight.numel() != index.shape[1]:
        raise InputError(
            f"The graph has {index.shape[1]} edges, but its edge_weight has shape "
            f"{tuple(weight.shape)}. Give one weight per edge."
        )
    return index[1].long(), index[0].long(), weight.flatten()


def _matrix_entries(matrix: Any, table: UnitTable) -> tuple[Tensor, Tensor, Tensor]:
    """Return the rows, columns and values of a matrix's entries, sorted by column and then row."""
    size = len(table)
    is_real = not matrix.is_complex() if isinstance(matrix, Tensor) else matrix.dtype.kind in "biuf"
    if tuple(matrix.shape) != (size, size) or not is_real:
        raise InputError(
            f"The adjacency has shape {tuple(matrix.shape)} and holds {matrix.dtype}, but {size} "
            f"units need {size} x {size} numbers. {_advice_on_shape(table)}"
        )
    if scipy.sparse.issparse(matrix):
        return _scipy_entries(matrix)
    if isinstance(matrix, Tensor) and matrix.layout != torch.strided:
        transposed = matrix.detach().to_sparse_coo().t().coalesce()
        alter, ego = transposed.indices().clone()
        return ego, alter, transposed.values()
    dense = as_tensor(matrix)
    dense = torch.from_numpy(matrix.astype(float)) if dense is None else dense
    ego, alter = dense.nonzero().T
    alter, by_alter = alter.sort(stable=True)
    ego = take(ego, by_alter)
    return ego, alter, dense[ego, alter]


def _scipy_entries(matrix: Any) -> tuple[Tensor, Tensor, Tensor]:
    is_csr = matrix.format == "csr"
    matrix = matrix.tocsc(copy=True)
    if not is_csr:  # Converting from CSR already sorts the entries, so skip this slow step.
        matrix.sum_duplicates()
    ego = matrix.indices.astype(np.int64, copy=False)
    alter = np.repeat(np.arange(matrix.shape[1]), np.diff(matrix.indptr))
    if ((ego[1:] == ego[:-1]) & (alter[1:] == alter[:-1])).any():  # A CSR matrix had duplicates.
        return _scipy_entries(matrix)
    weight = as_tensor(matrix.data)
    weight = torch.from_numpy(matrix.data.astype(float)) if weight is None else weight
    return torch.from_numpy(ego), torch.from_numpy(alter), weight


def _advice_on_shape(table: UnitTable) -> str:
    if table.replicate is None:
        return "For an edge list, use Experiment.from_frames."
    return "Give one matrix for all replicates, as scipy.sparse.block_diag makes it."


def _as_matrix(adjacency: Any, table: UnitTable) -> Any:
    """Return a NumPy, SciPy or torch matrix whose rows and columns are in the user's row order."""
    if isinstance(adjacency, Tensor) or scipy.sparse.issparse(adjacency):
        return adjacency
    if "networkx" in sys.modules and isinstance(adjacency, sys.modules["networkx"].Graph):
        return _networkx_matrix(adjacency, table)
    if isinstance(adjacency, Mapping):
        raise InputError(
            "The adjacency is a dict, whose keys could be its rows or its columns. "
            "Make it a DataFrame or a networkx graph."
        )
    if (frame := as_table(adjacency)) is not None:
        return _labelled_matrix(frame, table)
    try:
        return np.asarray(to_numpy(adjacency))
    except ValueError:
        message = f"The adjacency is not one square matrix. {_advice_on_shape(table)}"
        raise InputError(message) from None


def _rows_of_nodes(nodes: list[Any], table: UnitTable) -> np.ndarray:
    """Return each graph node's row in the table. A node is a unit's label or its row number."""
    rows = np.arange(len(table))
    matches = [locate(nodes, labels.tolist()) for labels in [*table.known_labels(), rows]]
    complete = [match for match in matches if np.array_equal(np.sort(match), rows)]
    if not complete:
        raise InputError(
            f"The graph has {len(nodes)} nodes, such as {some(nodes, 3)}, for {len(rows)} units. "
            "Its nodes must be the row numbers, or the index of the covariates' DataFrame."
        )
    if (complete[0] != rows).any() and any((match != complete[0]).any() for match in complete):
        raise InputError(
            "The graph's nodes could be the units' index or their row numbers, and the two "
            "disagree. If they are the index, pass networkx.to_scipy_sparse_array(graph, "
            "nodelist=list(covariates.index)). If they are row numbers, reset the units' index."
        )
    return complete[0]


def _networkx_matrix(graph: Any, table: UnitTable) -> Any:
    nodes = list(graph)
    row_of = dict(zip(nodes, _rows_of_nodes(nodes, table).tolist(), strict=True))
    edges = list(graph.edges(data="weight", default=1))
    ego = np.array([row_of[edge[0]] for edge in edges], dtype=np.int64)
    alter = np.array([row_of[edge[1]] for edge in edges], dtype=np.int64)
    weight, _ = as_numbers(pd.Series([edge[2] for edge in edges], dtype=object))
    if len(bad := np.flatnonzero(~np.isfinite(weight))):
        raise InputError(
            f"The graph's edges {some(edges[position] for position in bad)} have a weight that is "
            "not a finite number. Recode the attribute 'weight', or remove it."
        )
    matrix = scipy.sparse.coo_array((weight, (ego, alter)), shape=(len(nodes), len(nodes)))
    return matrix if graph.is_directed() else matrix + matrix.T


def _labelled_matrix(frame: pd.DataFrame, table: UnitTable) -> np.ndarray:
    """Order the rows and columns like the units. If only one axis has labels, both use them."""
    values = frame.to_numpy()
    if frame.shape != (len(table), len(table)):
        return values
    if values.dtype == object:
        values = as_numbers(pd.Series(values.ravel()))[0].reshape(frame.shape)
    labelled = [axis for axis in frame.axes if not is_row_numbers(axis)]
    axes = [labelled[0]] * 2 if len(labelled) == 1 else frame.axes
    unit_labels = table.known_labels()
    rows, columns = (align(axis, unit_labels, "adjacency", trust_labels=True) for axis in axes)
    if rows is None and columns is None and len(labelled) == 1:
        rows = columns = align(pd.RangeIndex(len(frame)), unit_labels, "adjacency")
    if rows is None and columns is None:
        rows = np.arange(len(frame))
        columns = align(axes[1], [axes[0]], "adjacency", trust_labels=True)
    rows = columns if rows is None else rows
    columns = rows if columns is None else columns
    return values[rows][:, columns]


def has_loops_or_crossings(edges: Edges, cluster: Tensor) -> bool:
    """Return whether any edge is a loop or joins two clusters. `cluster` is given for each row."""
    step = _EDGES_PER_BLOCK if cluster.device.type == "cpu" else max(len(edges.ego), 1)
    return any(
        (ego - alter).count_nonzero() < len(ego)
        or take(cluster, ego).sub_(take(cluster, alter)).count_nonzero()
        for ego, alter in zip(edges.ego.split(step), edges.alter.split(step), strict=True)
    )


def refuse_edges_across_replicates(edges: Edges, table: UnitTable) -> None:
    if table.replicate is None:
        return
    if (crosses := take(table.replicate, edges.ego) != take(table.replicate, edges.alter)).any():
        raise InputError(
            f"{int(crosses.sum()):,} edges run between replicates: "
            f"{edges.describe(crosses, table)}. The adjacency's rows and columns must be in the "
            "order of the units, with a block for each replicate."
        )


def describe_edges_across_clusters(edges: Edges, table: UnitTable, crosses: Tensor) -> str:
    """Return the error message for the edges in the mask `crosses`."""
    assert table.cluster_of_rows is not None
    first = int(which(crosses)[0])
    codes = (int(table.cluster_of_rows[end[first]]) for end in (edges.ego, edges.alter))
    one, other = (table.cluster_labels[code] for code in codes)
    fix = (
        "Correct the clusters, leave these edges out with cross_cluster='drop', or keep them "
        "with cross_cluster='keep'."
    )
    if edges.warnings:
        fix = " ".join(edges.warnings)
    elif 2 * crosses.sum() > len(crosses):
        fix = (
            "That is most of them, so the ids or the clusters probably do not match the edges. "
            "Check both; if they are right, keep the edges with cross_cluster='keep'."
        )
    return (
        f"{int(crosses.sum()):,} edges run across clusters: {edges.describe(crosses, table)}; "
        f"the first from {one!r} to {other!r}. {fix}"
    )


def build_network(
    edges: Edges, table: UnitTable, bounds: Tensor, *, closed: bool
) -> tuple[Network, dict[str, list[int]]]:
    """Return the network of the units sorted by cluster, and the numbers of dropped edges.

    The `edges` must have no loops. `bounds` says where each cluster starts, and `closed` says
    whether all edges stay within clusters.
    """
    size = len(table)
    if edges.is_sorted and table.rows is None:
        network = Network(bounds, size, edges.ego, edges.alter, edges.weight, closed=closed)
        return network, edges.dropped
    position = table.stored_positions()
    bits = size.bit_length()

    def unpack(key: Tensor) -> tuple[Tensor, Tensor]:
        return key & (2**bits - 1), key >> bits

    def sort(
        ego: Tensor, alter: Tensor, weight: Tensor | None
    ) -> tuple[Tensor, Tensor | None, Tensor]:
        """Return the sorted distinct edges as integer keys, their weights, and repeated keys."""
        key = torch.add(ego, alter, alpha=2**bits)
        if weight is not None:
            key, order = key.sort()
            weight = take(weight, order)
        elif key.device.type == "cpu":
            key.numpy().sort()  # NumPy sorts integers several times faster than torch.
        else:
            key = key.sort().values
        repeat = which(key[1:] == key[:-1]) + 1
        if not len(repeat):
            return key, weight, repeat
        is_first = torch.ones_like(key, dtype=torch.bool).index_fill_(0, repeat, False)
        if weight is not None and (conflicts := weight[repeat] != weight[repeat - 1]).any():
            ego, alter = (take(position.argsort(), end) for end in unpack(key[repeat]))
            raise InputError(
                f"The edges {Edges(ego, alter).describe(conflicts, table)} are given "
                "twice with different weights. Keep one."
            )
        return key[is_first], None if weight is None else weight[is_first], key[repeat]

    ego, alter = edges.ego, edges.alter
    if table.rows is not None:
        ego, alter = take(position, ego), take(position, alter)
    key, weight, repeated = sort(ego, alter, edges.weight)
    dropped = edges.dropped
    if len(repeated):
        replicate = take(table.stored(table.replicate_of_rows()), repeated >> bits)
        counts = torch.bincount(replicate, minlength=len(table.replicate_labels))
        dropped = dropped | {"repeated": counts.tolist()}
    ego, alter = unpack(key)
    if not edges.directed:  # A tie that was given in both directions is not reported as a repeat.
        weight = None if weight is None else weight.repeat(2)
        key, weight, _ = sort(torch.cat([ego, alter]), torch.cat([alter, ego]), weight)
        ego, alter = unpack(key)
    return Network(bounds, size, ego, alter, weight, closed=closed), dropped
