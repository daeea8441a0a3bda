"""The sparse network, its pairs, features and communities, against networkx and dense matrices."""

import itertools

import networkx
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

from nct_torch import _tuning as tuning
from nct_torch.design.probabilities import dependent_pairs
from nct_torch.kernels import pairs
from nct_torch.network import features
from nct_torch.network.graph import Network, join_networks
from tests.examples import random_network

SIZES = (9, 1, 16, 2, 7)


@pytest.fixture(params=["sparse", "dense", "empty", "complete", "open"])
def both(request):
    """A network, and the same as a matrix."""
    kind = request.param
    density = {"sparse": 0.12, "dense": 0.6, "empty": 0, "complete": 1, "open": 0.08}[kind]
    sizes = [sum(SIZES)] if kind == "open" else SIZES
    matrix, _ = random_network(np.random.default_rng(0), sizes, density=density)
    alter, ego = torch.tensor(matrix.T).nonzero().T.contiguous()
    bounds = torch.tensor([0, *np.cumsum(SIZES)])
    network = Network(bounds, len(matrix), ego, alter, closed=kind != "open")
    return network.completed() if kind == "complete" else network, matrix


def dense(network):
    return network.sum_over_alters(torch.eye(network.size, dtype=torch.float64)).numpy()


def test_degrees_sums_and_nominations(both):
    network, matrix = both
    values = torch.linspace(-1, 2, network.size, dtype=torch.float64)
    assert_array_equal(dense(network), matrix)
    assert_array_equal(network.out_degree, matrix.sum(1))
    assert_array_equal(network.in_degree, matrix.sum(0))
    assert_allclose(network.sum_over_alters(values), matrix @ values.numpy(), atol=1e-12)
    units = [20, 9, 3, 3, 34]
    owner, alter, _ = network.alters_of(torch.tensor(units))
    assert sorted(torch.stack([owner, alter], 1).tolist()) == np.argwhere(matrix[units]).tolist()


def test_joined_networks_come_apart_again(both):
    network, matrix = both
    joined = join_networks([network, network])
    assert_array_equal(dense(joined), np.kron(np.eye(2), matrix))
    part, units = joined.part(len(SIZES), 2 * len(SIZES))
    assert units == slice(len(matrix), 2 * len(matrix))
    assert_array_equal(dense(part), matrix)


def codes(matrix, listed):
    """Return each pair with its overlap code, computed from the dense adjacency matrix."""
    return [
        [
            i,
            j,
            pairs.FIRST_NAMED * matrix[i, j]
            + pairs.SECOND_NAMED * matrix[j, i]
            + pairs.SHARED * matrix[i] @ matrix[j],
        ]
        for i, j in listed
    ]


def as_list(found):
    return torch.stack([found.first, found.second, found.code], 1).tolist()


def test_pairs_are_those_whose_closed_neighbourhoods_meet(both):
    network, matrix = both
    every = list(itertools.combinations(range(network.size), 2))
    if not network.complete:
        closed = matrix + np.eye(network.size)
        meeting = [(i, j) for i, j in every if closed[i] @ closed[j]]
        assert as_list(dependent_pairs(network, True, None)) == codes(matrix, meeting)
    if network.closed:
        cluster = np.repeat(range(len(SIZES)), SIZES)
        together = [(i, j) for i, j in every if cluster[i] == cluster[j]]
        treatable = np.arange(network.size) % 3 > 0
        assert as_list(dependent_pairs(network, False, None)) == codes(matrix, together)
        found = dependent_pairs(network, False, torch.tensor(treatable))
        assert as_list(found) == codes(matrix * treatable, together)


@pytest.mark.parametrize("budget", [10, 10**6])
def test_features_are_networkxs(both, budget, monkeypatch):
    monkeypatch.setattr(tuning, "WALKS", budget)
    network, matrix = both
    graph = networkx.from_numpy_array(matrix, create_using=networkx.DiGraph)
    clustering = networkx.clustering(graph.to_undirected())
    assert_allclose(features.clustering(network), [clustering[unit] for unit in graph])
    if not network.complete:
        distance = networkx.floyd_warshall_numpy(graph)
        np.fill_diagonal(distance, np.inf)
        assert_array_equal(dense(features.two_hops(network)), distance <= 2)
        assert_allclose(dense(features.inverse_distances(network)), 1 / distance)


@pytest.mark.parametrize("library", ["networkx", "scikit-network"])
def test_communities_are_the_cliques_of_a_ring_whatever_the_order_of_edges(library, monkeypatch):
    if library == "scikit-network":
        pytest.importorskip("sknetwork")
        monkeypatch.setattr(features, "_MAX_UNITS_FOR_NETWORKX", 0)
    edges = np.array(networkx.ring_of_cliques(6, 8).edges)
    messy = np.random.default_rng(0).permutation([*edges[:, ::-1], *edges[::3], (4, 4)])
    for listed in (edges, messy):
        labels, used = features.find_communities(*listed.T, 50)
        assert used == library
        assert labels.tolist() == [*np.arange(48) // 8, 6, 7]  # the last two have no ties


def test_communities_are_as_modular_as_networkxs_own():
    graph = networkx.powerlaw_cluster_graph(300, 2, 0.5, seed=0)
    labels, _ = features.find_communities(*np.array(graph.edges).T, 300)
    found = [set(np.flatnonzero(labels == label)) for label in set(labels)]
    greedy = networkx.community.greedy_modularity_communities(graph)
    modularity = networkx.community.modularity
    assert modularity(graph, found) > modularity(graph, greedy) - 0.02
