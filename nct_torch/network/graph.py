"""A sparse directed network whose units are stored cluster by cluster."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate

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
    """An adjacency matrix in coordinate form.

    In edge e, unit `ego[e]` named unit `alter[e]`, so the alter's treatment can affect the ego.
    Edges are sorted by alter and then by ego. There are no loops or repeated edges.

    Attributes:
        bounds: (clusters + 1,) the first unit of each cluster, followed by the number of units.
        size: the number of units.
        ego, alter: (edges,) the two ends of each edge.
        weight: (edges,) the weight of each edge, or None if the network is unweighted.
        closed: whether every edge joins two units of the same cluster.
        complete: whether every unit names all the others in its cluster. The edges of a complete
            network are implied, and `ego` and `alter` are empty.
    """

    bounds: Tensor
    size: int
    ego: Tensor
    alter: Tensor
    weight: Tensor | None = None
    closed: bool = True
    complete: bool = False

    @property
    def clusters(self) -> int:
        """The number of clusters."""
        return len(self.bounds) - 1

    @lazy
    def cluster(self) -> Tensor:
        """The cluster of each unit."""
        return segment_ids(self.bounds, self.size)

    @lazy
    def cluster_size(self) -> Tensor:
        """The size of each unit's cluster."""
        return take(self.bounds.diff(), self.cluster)

    @lazy
    def edge_bounds(self) -> Tensor:
        """The index at which each cluster's incoming edges start, then the number of edges."""
        return torch.searchsorted(self.alter, self.bounds)

    @lazy
    def out_degree(self) -> Tensor:
        """The number of units that each unit named."""
        return self.cluster_size - 1 if self.complete else self._count_edges(self.ego)

    @lazy
    def in_degree(self) -> Tensor:
        """The number of units that named each unit."""
        return self.out_degree if self.complete else self._count_edges(self.alter)

    def _count_edges(self, end: Tensor) -> Tensor:
        # This is faster than torch.bincount, which first scans for the smallest and largest value.
        return sum_by(end.new_ones(()).expand(len(end)), end, self.size).long()

    @lazy
    def _edges_by_ego(self) -> tuple[Tensor, Tensor]:
        """The permutation that sorts the edges by ego, and where each ego's edges then start."""
        return self.ego.argsort(stable=True), offsets(self.out_degree)

    def alters_of(self, units: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        """List the edges that leave the given units.

        Returns:
            Three values per edge: its ego's index in `units`, the unit named, and the weight.
        """
        if self.complete:
            cluster_start = take(self.bounds, take(self.cluster, units))
            position, alter = expand_ranges(cluster_start, take(self.out_degree, units))
            return position, alter + (alter >= take(units, position)), None
        order, start = self._edges_by_ego
        position, rank = expand_ranges(take(start, units), take(self.out_degree, units))
        edge = take(order, rank)
        weight = None if self.weight is None else take(self.weight, edge)
        return position, take(self.alter, edge), weight

    def sum_over_alters(self, values: Tensor) -> Tensor:
        """Return the adjacency matrix times `values`, which is (units,) or (units, columns)."""
        if self.complete:
            units_last = values.transpose(0, -1)
            cluster_totals = sum_by(units_last, self.cluster, self.clusters)
            return (take(cluster_totals, self.cluster) - units_last).transpose(0, -1)
        if values.dim() == 1:
            edge_values = take(values, self.alter)
            if self.weight is not None:
                edge_values = edge_values * self.weight
            return sum_by(edge_values, self.ego, self.size)
        order, start = self._edges_by_ego
        weight = None if self.weight is None else take(self.weight, order).to(values.dtype)
        return torch.nn.functional.embedding_bag(
            take(self.alter, order), values, start[:-1], mode="sum", per_sample_weights=weight
        )

    def sum_over_cluster(self, values: Tensor) -> Tensor:
        """Return, for each unit, the sum of `values` (..., units) over its whole cluster."""
        return take(sum_by(values, self.cluster, self.clusters), self.cluster)

    def with_edges(self, ego: Tensor, alter: Tensor) -> "Network":
        """Return the same units with the given edges, sorted and without loops or repeats."""
        key = take(alter * self.size + ego, which(ego != alter))
        key, _ = unique_inverse(key, self.size**2)
        size = max(self.size, 1)
        return Network(self.bounds, self.size, key % size, key // size, closed=self.closed)

    def keeping(self, mask: Tensor) -> "Network":
        """Return the same units with only the edges for which `mask` is true."""
        edge = which(mask)
        weight = None if self.weight is None else take(self.weight, edge)
        return dataclasses.replace(
            self, ego=take(self.ego, edge), alter=take(self.alter, edge), weight=weight
        )

    def completed(self) -> "Network":
        """Return the same units, with each naming all the others in its cluster."""
        return Network(self.bounds, self.size, self.ego[:0], self.alter[:0], complete=True)

    def part(self, first: int, last: int) -> tuple["Network", slice]:
        """Return the clusters in `range(first, last)` as a network, and the slice of their units.

        No edge may join these clusters to any other.
        """
        bounds = self.bounds[first : last + 1]
        unit_range = torch.stack([bounds[0], bounds[-1]])
        edge_range = torch.searchsorted(self.alter, unit_range)
        first_unit, end_unit, first_edge, end_edge = torch.cat([unit_range, edge_range]).tolist()
        edges = slice(first_edge, end_edge)
        part = dataclasses.replace(
            self,
            bounds=bounds - first_unit,
            size=end_unit - first_unit,
            ego=self.ego[edges] - first_unit,
            alter=self.alter[edges] - first_unit,
            weight=None if self.weight is None else self.weight[edges],
        )
        return part, slice(first_unit, end_unit)


def join_networks(networks: Sequence[Network]) -> Network:
    """Return the block-diagonal network that holds the given networks in order."""
    *starts, size = accumulate((network.size for network in networks), initial=0)
    blocks = list(zip(networks, starts, strict=True))

    def weight_of(network: Network) -> Tensor:
        return torch.ones_like(network.ego).double() if network.weight is None else network.weight

    is_weighted = any(network.weight is not None for network in networks)
    cluster_ends = [network.bounds[1:] + start for network, start in blocks]
    return Network(
        bounds=torch.cat([networks[0].bounds[:1], *cluster_ends]),
        size=size,
        ego=torch.cat([network.ego + start for network, start in blocks]),
        alter=torch.cat([network.alter + start for network, start in blocks]),
        weight=torch.cat(list(map(weight_of, networks))) if is_weighted else None,
        closed=all(network.closed for network in networks),
        complete=networks[0].complete,
    )
