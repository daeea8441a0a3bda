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
        key = take(network.named, edge) * network.size + take(origin[start:stop], path)
        keys.append(compact(key, network.size**2)[0])
    return torch.cat(keys).unique()


def two_hops(network: Network) -> Network:
    """Each unit names its friends and their friends."""
    key = _step(network, network.namer, network.named)
    namer, named = key % network.size, key // network.size
    return network.with_edges(torch.cat([network.namer, namer]), torch.cat([network.named, named]))


def inverse_distances(network: Network) -> Network:
    """Each unit names all that a chain of its nominations reaches, weighted by 1 / the chain's length."""
    size = network.size
    frontier = seen = network.named * size + network.namer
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
    ends = torch.cat([network.namer, network.named]), torch.cat([network.named, network.namer])
    both = network.with_edges(*ends)
    degree, key = both.out_degree, both.named * both.size + both.namer
    # Each edge looks for triangles among the contacts of its lighter end, so a hub costs no more than its edges.
    swap = take(degree, both.namer) > take(degree, both.named)
    light, heavy = torch.where(swap, both.named, both.namer), torch.where(swap, both.namer, both.named)
    closed = torch.zeros_like(degree)
    for start, stop in cut_by_cost(take(degree, light), _STEPS_AT_ONCE):
        edge, onward = both.edges_of(light[start:stop])
        wanted = take(both.named, onward) * both.size + take(heavy[start:stop], edge)
        found = take(key, torch.searchsorted(key, wanted).clamp_(max=len(key) - 1)) == wanted
        closed += sum_by(found.long(), take(both.namer[start:stop], edge), both.size)
    return closed.double() / (degree * (degree - 1)).clamp(min=1)


def neighbour_mean(network: Network, values: Tensor) -> Tensor:
    """The mean of the values present among those a unit named; NaN where there are none."""
    plain = dataclasses.replace(network, weight=None)
    return plain.sum_named(values.double().nan_to_num()) / plain.sum_named((~values.isnan()).double())
