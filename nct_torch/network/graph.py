"""A network whose units are stored cluster by cluster."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from nct_torch._lazy import lazy
from nct_torch.kernels.tensors import (
    expand_ranges,
    offsets,
    segment_ids,
    sum_by,
    take,
    unique_inverse,
    which,
)


@dataclass(frozen=True)
class Network:
    """An adjacency matrix in coordinate form, sorted by column and then row.

    In edge e, `ego[e]` named `alter[e]`, so the alter's treatment reaches the ego. There are no
    loops and no repeats.
    """

    bounds: Tensor  # (clusters + 1,) the first unit of each cluster
    size: int
    ego: Tensor  # (edges,)
    alter: Tensor  # (edges,)
    weight: Tensor | None = None  # (edges,)
    closed: bool = True  # whether every edge stays inside its cluster
    complete: bool = False  # whether everyone names all others in the cluster; no edge is listed

    @property
    def clusters(self) -> int:
        return len(self.bounds) - 1

    @lazy
    def cluster(self) -> Tensor:
        """Each unit's cluster."""
        return segment_ids(self.bounds, self.size)

    @lazy
    def cluster_size(self) -> Tensor:
        """The size of each unit's cluster."""
        return take(self.bounds.diff(), self.cluster)

    @lazy
    def edge_bounds(self) -> Tensor:
        """(clusters + 1,) the first edge whose alter is in each cluster."""
        return torch.searchsorted(self.alter, self.bounds)

    @lazy
    def out_degree(self) -> Tensor:
        if self.complete:
            return self.cluster_size - 1
        return torch.bincount(self.ego, minlength=self.size)

    @lazy
    def in_degree(self) -> Tensor:
        if self.complete:
            return self.out_degree
        return torch.bincount(self.alter, minlength=self.size)

    @lazy
    def _by_ego(self) -> tuple[Tensor, Tensor]:
        """Where each unit's nominations start in a list sorted by ego, and that list of edges."""
        return offsets(self.out_degree), self.ego.argsort(stable=True)

    def alters_of(self, units: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        """Every nomination by these units: its position in `units`, the alter, and the weight."""
        if self.complete:
            first = take(self.bounds, take(self.cluster, units))
            owner, alter = expand_ranges(first, take(self.out_degree, units))
            return owner, alter + (alter >= take(units, owner)), None
        start, order = self._by_ego
        owner, position = expand_ranges(take(start, units), take(self.out_degree, units))
        edge = take(order, position)
        weight = None if self.weight is None else take(self.weight, edge)
        return owner, take(self.alter, edge), weight

    def sum_over_alters(self, values: Tensor) -> Tensor:
        """The adjacency matrix times `values`, which is (units,) or (units, columns)."""
        if self.complete:
            across = values.transpose(0, -1)
            totals = sum_by(across, self.cluster, self.clusters)
            return (take(totals, self.cluster) - across).transpose(0, -1)
        if values.dim() == 1:
            reached = take(values, self.alter)
            if self.weight is not None:
                reached = reached * self.weight
            return sum_by(reached, self.ego, self.size)
        start, order = self._by_ego
        weight = None if self.weight is None else take(self.weight, order).to(values.dtype)
        return torch.nn.functional.embedding_bag(
            take(self.alter, order), values, start[:-1], mode="sum", per_sample_weights=weight
        )

    def with_edges(self, ego: Tensor, alter: Tensor) -> "Network":
        """The same units with other edges, given in any order. Loops and repeats are left out."""
        key = take(alter * self.size + ego, which(ego != alter))
        key, _ = unique_inverse(key, self.size**2)
        size = max(self.size, 1)
        return Network(self.bounds, self.size, key % size, key // size, closed=self.closed)

    def keeping(self, kept: Tensor) -> "Network":
        """The same units with the edges of a mask alone."""
        edge = which(kept)
        weight = None if self.weight is None else take(self.weight, edge)
        return dataclasses.replace(
            self, ego=take(self.ego, edge), alter=take(self.alter, edge), weight=weight
        )

    def completed(self) -> "Network":
        """The same units, each naming everyone else in its cluster."""
        return Network(self.bounds, self.size, self.ego[:0], self.alter[:0], complete=True)

    def part(self, first: int, last: int) -> tuple["Network", slice]:
        """Clusters `first` to `last` (excluded) as a network of their own, and their units.

        No edge may leave them.
        """
        bounds = self.bounds[first : last + 1]
        ends = torch.stack([bounds[0], bounds[-1]])
        low, high, start, stop = torch.cat([ends, torch.searchsorted(self.alter, ends)]).tolist()
        part = dataclasses.replace(
            self,
            bounds=bounds - low,
            size=high - low,
            ego=self.ego[start:stop] - low,
            alter=self.alter[start:stop] - low,
            weight=None if self.weight is None else self.weight[start:stop],
        )
        return part, slice(low, high)


def join_networks(networks: Sequence[Network]) -> Network:
    """The block-diagonal network that holds all of these."""
    starts = [0]
    for network in networks:
        starts.append(starts[-1] + network.size)
    placed = list(zip(networks, starts, strict=False))

    def weight_of(network: Network) -> Tensor:
        return torch.ones_like(network.ego).double() if network.weight is None else network.weight

    weighted = any(network.weight is not None for network in networks)
    ends = [network.bounds[1:] + start for network, start in placed]
    return Network(
        bounds=torch.cat([networks[0].bounds[:1], *ends]),
        size=starts[-1],
        ego=torch.cat([network.ego + start for network, start in placed]),
        alter=torch.cat([network.alter + start for network, start in placed]),
        weight=torch.cat(list(map(weight_of, networks))) if weighted else None,
        closed=all(network.closed for network in networks),
        complete=networks[0].complete,
    )
