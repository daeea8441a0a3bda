"""A block-diagonal adjacency matrix as one `Network`, without leaving its device."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from nct_torch.errors import InputError, some
from nct_torch.inputs.adjacency import edges_from_adjacency
from nct_torch.inputs.array_table import ReplicateTable, plain_tensor
from nct_torch.inputs.edges import Edges, refuse_across_clusters
from nct_torch.inputs.labels import to_numpy
from nct_torch.kernels.tensors import arange_like, offsets, take, which
from nct_torch.network.communities import find_communities
from nct_torch.network.graph import Network


@dataclass(frozen=True)
class Entries:
    """The entries of the matrix that are not 0, by the user's rows; sorted by alter, then ego."""

    ego: Tensor
    alter: Tensor
    weight: Tensor | None  # None if all are 1

    def keeping(self, kept: Tensor) -> "Entries":
        edge = which(kept)
        weight = None if self.weight is None else take(self.weight, edge)
        return Entries(take(self.ego, edge), take(self.alter, edge), weight)

    def named(self, bad: Tensor, table: ReplicateTable) -> str:
        """The first few, and the replicate of the very first."""
        ego, alter = (take(end, which(bad)[:6]).tolist() for end in (self.ego, self.alter))
        return f"{some(zip(ego, alter, strict=True))}; the first in {table.name_replicate(ego[0])}"


def _nonzero(adjacency: Any, table: ReplicateTable) -> tuple[Tensor, Tensor, Tensor]:
    """The columns, rows and values of the entries, with repeats summed. The first two are new."""
    if scipy.sparse.issparse(adjacency) and adjacency.dtype.kind in "biuf":
        matrix = scipy.sparse.csc_array(adjacency, copy=adjacency.format == "csc")
        matrix.sum_duplicates()
        alter = np.repeat(np.arange(matrix.shape[1]), np.diff(matrix.indptr))
        arrays = alter, matrix.indices.astype(np.int64), matrix.data.astype(float, copy=False)
        return torch.as_tensor(arrays[0]), torch.as_tensor(arrays[1]), torch.as_tensor(arrays[2])
    if (dense := plain_tensor(adjacency)) is not None:
        alter, ego = dense.T.nonzero().T.contiguous()
        return alter, ego, dense[ego, alter]
    if isinstance(adjacency, Tensor) and not adjacency.is_complex():
        sparse = adjacency.detach().to_sparse_coo().t().coalesce()
        alter, ego = sparse.indices().clone()
        return alter, ego, sparse.values()
    edges = edges_from_adjacency(adjacency, table)
    weight = np.asarray(edges.weight, dtype=float)
    return torch.tensor(edges.alter).long(), torch.tensor(edges.ego).long(), torch.tensor(weight)


def read_entries(adjacency: Any, table: ReplicateTable) -> Entries:
    size = len(table.frame)
    listed = isinstance(adjacency, list | tuple) and len(adjacency) != size
    shape = (len(adjacency),) if listed else tuple(getattr(adjacency, "shape", (size, size)))
    if shape != (size, size):
        raise InputError(
            f"The adjacency has shape {shape}, but {size} units need {size} x {size} numbers. "
            "Give one matrix for all replicates, as scipy.sparse.block_diag makes it."
        )
    alter, ego, weight = (own.to(table.device) for own in _nonzero(adjacency, table))
    weight = weight.double()
    if not len(weight) or torch.stack(weight.aminmax()).eq(1).all():
        return Entries(ego, alter, None)
    entries = Entries(ego, alter, weight).keeping(weight != 0)
    assert entries.weight is not None
    if (bad := ~entries.weight.isfinite()).any():
        raise InputError(
            f"The adjacency is missing or infinite at {entries.named(bad, table)}. "
            "Write 0 where there is no edge."
        )
    return entries if (entries.weight != 1).any() else Entries(entries.ego, entries.alter, None)


def refuse_across_replicates(entries: Entries, table: ReplicateTable) -> None:
    across = take(table.replicate, entries.ego) != take(table.replicate, entries.alter)
    if across.any():
        raise InputError(
            f"{int(across.sum()):,} edges run between replicates: {entries.named(across, table)}. "
            "The adjacency's rows and columns must be in the order of the units, with a block for "
            "each replicate."
        )


def refuse_crossing(
    entries: Entries, table: ReplicateTable, cluster: Tensor, labels: list[Any]
) -> None:
    """Refuse edges across clusters as `Experiment` does, in the first replicate that has any."""
    across = take(cluster, entries.ego) != take(cluster, entries.alter)
    replicate = take(table.replicate, entries.ego)
    first = replicate[across].min()
    own = entries.keeping(replicate == first)
    edges = Edges(to_numpy(own.ego), to_numpy(own.alter), None, True, {})
    try:
        refuse_across_clusters(edges, table, to_numpy(cluster), labels)
    except InputError as error:
        raise InputError(f"Replicate {table.replicate_labels[int(first)]!r}: {error}") from None


def communities(entries: Entries, table: ReplicateTable) -> tuple[Tensor, str]:
    """Each row's community in its own replicate, and the library, which takes one at a time."""
    refuse_across_replicates(entries, table)
    row = table.row_in_replicate()
    replicate, edge = take(table.replicate, entries.ego).sort()
    sizes = torch.bincount(table.replicate)
    cuts = to_numpy(torch.bincount(replicate, minlength=len(sizes)).cumsum(0)[:-1])
    egos, alters = (
        np.split(to_numpy(take(row, take(end, edge))), cuts) for end in (entries.ego, entries.alter)
    )
    found, libraries = zip(*map(find_communities, egos, alters, sizes.tolist()), strict=True)
    community = torch.as_tensor(np.concatenate(found), device=table.device)
    place = take(offsets(sizes), table.replicate) + row
    return take(community, place), " or ".join(sorted(set(libraries)))


def network_of(entries: Entries, table: ReplicateTable, bounds: Tensor, *, closed: bool) -> Network:
    """The network of clean entries, in the table's stored order."""
    size = len(table.frame)
    if table.rows is None:
        return Network(bounds, size, entries.ego, entries.alter, entries.weight, closed=closed)
    place = torch.empty_like(table.rows).scatter_(0, table.rows, arange_like(size, bounds))
    ego = take(place, entries.ego)
    alter = take(place, entries.alter)
    edge = (alter * size + ego).argsort()
    weight = None if entries.weight is None else take(entries.weight, edge)
    return Network(bounds, size, take(ego, edge), take(alter, edge), weight, closed=closed)
