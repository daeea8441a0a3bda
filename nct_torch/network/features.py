"""Quantities derived from a network: wider neighbourhoods, clustering and communities."""

import dataclasses
import importlib.util

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from nct_torch import _tuning as tuning
from nct_torch.errors import Finding, warn
from nct_torch.kernels.chunks import cut_by_cost
from nct_torch.kernels.tensors import sum_by, take, unique_inverse, which
from nct_torch.network.graph import Network

_MAX_UNITS_FOR_NETWORKX = 20_000  # On a larger network, networkx can take minutes.


def _extend_paths(network: Network, origin: Tensor, end: Tensor) -> Tensor:
    """Extend the paths that run from `origin[k]` to `end[k]` by one edge, in every possible way.

    Returns:
        The distinct new paths, each encoded as `new end * network.size + origin`.
    """
    keys = []
    for start, stop in cut_by_cost(take(network.out_degree, end), tuning.WALKS):
        path, new_end, _ = network.alters_of(end[start:stop])
        key = new_end * network.size + take(origin[start:stop], path)
        keys.append(unique_inverse(key, network.size**2)[0])
    return torch.cat(keys).unique()


def two_hops(network: Network) -> Network:
    """Return the network in which each unit names its friends and their friends."""
    key = _extend_paths(network, network.ego, network.alter)
    ego = torch.cat([network.ego, key % network.size])
    alter = torch.cat([network.alter, key // network.size])
    return network.with_edges(ego, alter)


def inverse_distances(network: Network) -> Network:
    """Return the network in which each unit names every unit that it can reach along edges.

    The weight of an edge is 1 divided by the number of steps in the shortest path.
    """
    size = network.size
    frontier = visited = network.alter * size + network.ego
    weights = [torch.ones_like(frontier).double()]
    while len(frontier):
        key = _extend_paths(network, frontier % size, frontier // size)
        frontier = take(key, which(~torch.isin(key, visited) & (key % size != key // size)))
        visited = torch.cat([visited, frontier])
        weights.append(torch.full_like(frontier, 1 / (len(weights) + 1), dtype=torch.float64))
    key, order = visited.sort()
    weight = take(torch.cat(weights), order)
    return dataclasses.replace(network, ego=key % size, alter=key // size, weight=weight)


def clustering(network: Network) -> Tensor:
    """Return each unit's local clustering coefficient, ignoring the direction of the edges.

    It is the share of the pairs of a unit's contacts that are linked to each other, and 0 for a
    unit with fewer than two contacts.
    """
    if network.complete:
        return (network.cluster_size > 2).double()
    undirected = network.with_edges(
        torch.cat([network.ego, network.alter]), torch.cat([network.alter, network.ego])
    )
    ego, alter, degree = undirected.ego, undirected.alter, undirected.out_degree
    edge_keys = alter * network.size + ego
    # For each edge, we look for triangles among the contacts of the end that has fewer of them.
    # The work for a hub then grows linearly, not quadratically, with its degree.
    ego_has_more = take(degree, ego) > take(degree, alter)
    smaller_end = torch.where(ego_has_more, alter, ego)
    larger_end = torch.where(ego_has_more, ego, alter)
    triangles = torch.zeros_like(degree)
    for start, stop in cut_by_cost(take(degree, smaller_end), tuning.WALKS):
        edge, contact, _ = undirected.alters_of(smaller_end[start:stop])
        closing_key = contact * network.size + take(larger_end[start:stop], edge)
        position = torch.searchsorted(edge_keys, closing_key).clamp_(max=len(edge_keys) - 1)
        is_triangle = take(edge_keys, position) == closing_key
        triangles += sum_by(is_triangle.long(), take(ego[start:stop], edge), network.size)
    return triangles.double() / (degree * (degree - 1)).clamp(min=1)


def find_communities(ego: np.ndarray, alter: np.ndarray, size: int) -> tuple[np.ndarray, str]:
    """Return each unit's Louvain community, and the name of the library that was used.

    Communities are numbered in the order of their first units. The direction and the order of the
    edges do not affect the result. Source: Blondel et al. (2008).
    """
    is_loop = ego == alter
    ends = ego[~is_loop], alter[~is_loop]
    adjacency = scipy.sparse.csr_matrix((np.ones(len(ends[0])), ends), shape=(size, size))
    adjacency = ((adjacency + adjacency.T) > 0).astype(float)
    adjacency.sort_indices()
    if size > _MAX_UNITS_FOR_NETWORKX and adjacency.nnz and importlib.util.find_spec("sknetwork"):
        from sknetwork.clustering import Louvain

        louvain = Louvain(random_state=0, return_probs=False, return_aggregate=False)
        labels, library = louvain.fit_predict(adjacency), "scikit-network"
    else:
        labels, library = _communities_by_networkx(adjacency), "networkx"
    _, first_unit, community = np.unique(labels, return_index=True, return_inverse=True)
    return first_unit.argsort().argsort()[community], library


def _communities_by_networkx(adjacency: scipy.sparse.csr_matrix) -> np.ndarray:
    import networkx

    size = adjacency.shape[0]
    if size > _MAX_UNITS_FOR_NETWORKX:
        headline = f"Finding the communities of {size:,} units with networkx can take minutes"
        detail = "Install scikit-network (the extra 'communities'), which takes seconds."
        warn(Finding("slow_communities", headline, detail))
    upper = scipy.sparse.triu(adjacency).tocoo()
    graph = networkx.empty_graph(size)
    graph.add_edges_from(zip(upper.row.tolist(), upper.col.tolist(), strict=True))
    labels = np.empty(size, dtype=np.int64)
    for label, members in enumerate(networkx.community.louvain_communities(graph, seed=0)):
        labels[list(members)] = label
    return labels
