"""What can be read off the network: wider neighbourhoods, distances and clustering."""

import dataclasses

import torch
from torch import Tensor

from nct_torch import _tuning as tuning
from nct_torch.kernels.chunks import cut_by_cost
from nct_torch.kernels.tensors import sum_by, take, unique_inverse, which
from nct_torch.network.graph import Network


def _step(network: Network, origin: Tensor, reached: Tensor) -> Tensor:
    """Keys `unit * size + origin` of the units one nomination beyond each (origin, reached)."""
    keys = []
    for start, stop in cut_by_cost(take(network.out_degree, reached), tuning.WALKS):
        path, alter, _ = network.alters_of(reached[start:stop])
        key = alter * network.size + take(origin[start:stop], path)
        keys.append(unique_inverse(key, network.size**2)[0])
    return torch.cat(keys).unique()


def two_hops(network: Network) -> Network:
    """Each unit names its friends and their friends."""
    key = _step(network, network.ego, network.alter)
    ego = torch.cat([network.ego, key % network.size])
    alter = torch.cat([network.alter, key // network.size])
    return network.with_edges(ego, alter)


def inverse_distances(network: Network) -> Network:
    """Each unit names all that a chain of its nominations reaches, weighted by 1 / its length."""
    size = network.size
    frontier = seen = network.alter * size + network.ego
    weights = [torch.ones_like(frontier).double()]
    while len(frontier):
        key = _step(network, frontier % size, frontier // size)
        frontier = take(key, which(~torch.isin(key, seen) & (key % size != key // size)))
        seen = torch.cat([seen, frontier])
        weights.append(torch.full_like(frontier, 1 / (len(weights) + 1), dtype=torch.float64))
    key, order = seen.sort()
    weight = take(torch.cat(weights), order)
    return dataclasses.replace(network, ego=key % size, alter=key // size, weight=weight)


def clustering(network: Network) -> Tensor:
    """The share of pairs of a unit's contacts that are linked, either way; 0 below two contacts."""
    if network.complete:
        return (network.cluster_size > 2).double()
    both = network.with_edges(
        torch.cat([network.ego, network.alter]), torch.cat([network.alter, network.ego])
    )
    degree = both.out_degree
    key = both.alter * both.size + both.ego
    # Each edge looks for triangles among the contacts of its lighter end, so that a hub costs no
    # more than its edges.
    swap = take(degree, both.ego) > take(degree, both.alter)
    light = torch.where(swap, both.alter, both.ego)
    heavy = torch.where(swap, both.ego, both.alter)
    triangles = torch.zeros_like(degree)
    for start, stop in cut_by_cost(take(degree, light), tuning.WALKS):
        edge, third, _ = both.alters_of(light[start:stop])
        wanted = third * both.size + take(heavy[start:stop], edge)
        found = take(key, torch.searchsorted(key, wanted).clamp_(max=len(key) - 1)) == wanted
        triangles += sum_by(found.long(), take(both.ego[start:stop], edge), both.size)
    return triangles.double() / (degree * (degree - 1)).clamp(min=1)


def neighbour_mean(network: Network, values: Tensor) -> Tensor:
    """The mean of the values present among those a unit named; NaN where there are none."""
    plain = dataclasses.replace(network, weight=None)
    present = plain.sum_over_alters((~values.isnan()).double())
    return plain.sum_over_alters(values.double().nan_to_num()) / present
