"""A clustered network: units stored cluster by cluster, and edges that stay inside clusters."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from nct_torch._tensors import compact, expand_ranges, largest, offsets, owners, sum_by, take, which


@dataclass(frozen=True)
class Network:
    """A block-diagonal adjacency matrix in coordinate form, sorted by column and then row.

    The treatment of `alter[e]` reaches `ego[e]`. There are no loops and no repeats.
    """

    bounds: Tensor  # (clusters + 1,) the first unit of each cluster
    size: int
    ego: Tensor  # (edges,)
    alter: Tensor  # (edges,)
    weight: Tensor | None = None  # (edges,)

    @property
    def clusters(self) -> int:
        return len(self.bounds) - 1

    @cached_property
    def cluster(self) -> Tensor:
        """Each unit's cluster."""
        return owners(self.bounds, self.size)

    @cached_property
    def cluster_size(self) -> Tensor:
        """The size of each unit's cluster."""
        return take(self.bounds.diff(), self.cluster)

    @cached_property
    def edge_bounds(self) -> Tensor:
        """(clusters + 1,) the first edge of each cluster."""
        return torch.searchsorted(self.alter, self.bounds)

    @cached_property
    def out_degree(self) -> Tensor:
        return torch.bincount(self.ego, minlength=self.size)

    @cached_property
    def in_degree(self) -> Tensor:
        return torch.bincount(self.alter, minlength=self.size)

    @cached_property
    def _by_ego(self) -> tuple[Tensor, Tensor]:
        return offsets(self.out_degree), self.ego.argsort(stable=True)

    def edges_of(self, units: Tensor) -> tuple[Tensor, Tensor]:
        """Every nomination that these units made: the position in `units`, and the edge."""
        start, order = self._by_ego
        owner, position = expand_ranges(take(start, units), take(self.out_degree, units))
        return owner, take(order, position)

    def sum_over_alters(self, values: Tensor) -> Tensor:
        """The adjacency matrix times `values`, which is (units,) or (units, columns)."""
        if values.dim() == 1:
            reached = take(values, self.alter)
            return sum_by(
                reached if self.weight is None else reached * self.weight, self.ego, self.size
            )
        start, order = self._by_ego
        weight = None if self.weight is None else take(self.weight, order).to(values.dtype)
        return torch.nn.functional.embedding_bag(
            take(self.alter, order), values, start[:-1], mode="sum", per_sample_weights=weight
        )

    def with_edges(self, ego: Tensor, alter: Tensor) -> "Network":
        """The same units with other edges, given in any order; loops and repeats are left out."""
        other = which(ego != alter)
        key = compact(take(alter * self.size + ego, other), self.size**2)[0]
        return Network(self.bounds, self.size, key % max(self.size, 1), key // max(self.size, 1))

    def complete(self) -> "Network":
        """The same units, each naming everyone else in its cluster."""
        alter, ego = expand_ranges(take(self.bounds, self.cluster), self.cluster_size)
        other = which(ego != alter)
        return Network(self.bounds, self.size, take(ego, other), take(alter, other))

    def part(self, first: int, last: int) -> tuple["Network", slice]:
        """Clusters `first` to `last` (excluded) as a network of their own, and their units."""
        bounds = self.bounds[first : last + 1]
        ends = torch.stack([bounds[0], bounds[-1]])
        low, high, start, stop = torch.cat([ends, torch.searchsorted(self.alter, ends)]).tolist()
        weight = None if self.weight is None else self.weight[start:stop]
        ego, alter = self.ego[start:stop] - low, self.alter[start:stop] - low
        return Network(bounds - low, high - low, ego, alter, weight), slice(low, high)

    def widest(self) -> int:
        return largest(self.bounds.diff())


def join_networks(networks: Sequence[Network]) -> Network:
    """The block-diagonal network that holds all of these."""
    starts = [0]
    for network in networks:
        starts.append(starts[-1] + network.size)
    placed = list(zip(networks, starts, strict=False))
    weight = None
    if any(network.weight is not None for network in networks):
        weight = torch.cat(
            [torch.ones_like(n.ego).double() if n.weight is None else n.weight for n in networks]
        )
    return Network(
        torch.cat(
            [networks[0].bounds[:1], *(network.bounds[1:] + start for network, start in placed)]
        ),
        starts[-1],
        torch.cat([network.ego + start for network, start in placed]),
        torch.cat([network.alter + start for network, start in placed]),
        weight,
    )
