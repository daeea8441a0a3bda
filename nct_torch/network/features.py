"""What can be read off the network: wider neighbourhoods, distances and clustering."""

import dataclasses

import torch
from torch import Tensor

from nct_torch._tensors import compact, cut_by_cost, sum_by, take, which
from nct_torch.network.graph import Network

_STEPS_AT_ONCE = 4_000_000


def _step(network: Network, origin: Tensor, reached: Tensor) -> Tensor:
    """Keys `unit * size + origin` of the distinct units one nomination beyond each (origin, reached)."""
    keys = []
    for start, stop in cut_by_cost(take(network.out_degree, reached), _STEPS_AT_ONCE):
        path, edge = network.edges_of(reached[start:stop])
        key = take(network.alter, edge) * network.size + take(origin[start:stop], path)
        keys.append(compact(key, network.size**2)[0])
    return torch.cat(keys).unique()


def two_hops(network: Network) -> Network:
    """Each unit names its friends and their friends."""
    key = _step(network, network.ego, network.alter)
    ego, alter = key % network.size, key // network.size
    return network.with_edges(torch.cat([network.ego, ego]), torch.cat([network.alter, alter]))


def inverse_distances(network: Network) -> Network:
    """Each unit names all that a chain of its nominations reaches, weighted by 1 / the chain's length."""
    size = network.size
    frontier = seen = network.alter * size + network.ego
    weights = [torch.ones_like(frontier).double()]
    while len(frontier):
        key = _step(network, frontier % size, frontier // size)
        frontier = take(key, which(~torch.isin(key, seen) & (key % size != key // size)))
        seen = torch.cat([seen, frontier])
        weights.append(torch.full_like(frontier, 1 / (len(weights) + 1), dtype=torch.float64))
    key, order = seen.sort()
    return Network(network.bounds, size, key % size, key // size, take(torch.cat(weights), order))


def clustering(network: Network) -> Tensor:
    """The share of pairs of a unit's contacts that are linked, ignoring direction; 0 below two contacts."""
    ends = torch.cat([network.ego, network.alter]), torch.cat([network.alter, network.ego])
    both = network.with_edges(*ends)
    degree, key = both.out_degree, both.alter * both.size + both.ego
    # Each edge looks for triangles among the contacts of its lighter end, so a hub costs no more than its edges.
    swap = take(degree, both.ego) > take(degree, both.alter)
    light, heavy = torch.where(swap, both.alter, both.ego), torch.where(swap, both.ego, both.alter)
    closed = torch.zeros_like(degree)
    for start, stop in cut_by_cost(take(degree, light), _STEPS_AT_ONCE):
        edge, onward = both.edges_of(light[start:stop])
        wanted = take(both.alter, onward) * both.size + take(heavy[start:stop], edge)
        found = take(key, torch.searchsorted(key, wanted).clamp_(max=len(key) - 1)) == wanted
        closed += sum_by(found.long(), take(both.ego[start:stop], edge), both.size)
    return closed.double() / (degree * (degree - 1)).clamp(min=1)


def neighbour_mean(network: Network, values: Tensor) -> Tensor:
    """The mean of the values present among those a unit named; NaN where there are none."""
    plain = dataclasses.replace(network, weight=None)
    return plain.sum_over_alters(values.double().nan_to_num()) / plain.sum_over_alters(
        (~values.isnan()).double()
    )
