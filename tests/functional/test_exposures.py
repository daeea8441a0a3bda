"""Cells and their probabilities, against enumeration and against the engine."""

import numpy as np
import pytest
import scipy.stats
import torch
from numpy.testing import assert_allclose, assert_array_equal

import nct_torch as nct
from nct_torch import functional
from tests import examples, reference

EXPOSURES = [
    nct.Threshold(1),
    nct.Threshold(3),
    nct.Exposure([1, 2, 5]),
    nct.Exposure([0.3, 0.4, 1], share=True),
    nct.Exposure([2, 4], over="two_hops"),
    nct.Exposure(0.5, over="two_hops", share=True),
]


def edges_of(adjacency):
    return torch.tensor(np.argwhere(adjacency).T[::-1].copy())


def test_treatment_flows_from_the_first_row_to_the_second():
    assert functional.cells(torch.tensor([1, 0]), torch.tensor([[0], [1]])).tolist() == [2, 1]
    assert functional.cells(torch.tensor([1, 0]), torch.tensor([[1], [0]])).tolist() == [2, 0]


@pytest.mark.parametrize("density", [0, 0.2, 0.6, 1])
@pytest.mark.parametrize("exposure", EXPOSURES, ids=repr)
def test_cells_and_probabilities_equal_enumeration(exposure, density):
    rng = np.random.default_rng(0)
    adjacency, _ = examples.random_network(rng, [10], density=density)
    p = rng.permutation([0, 1, *rng.random(8)])
    w = (rng.random(10) < p).astype(int)
    twin = reference.Twin(
        adjacency, [reference.coins(p)], exposure.cuts, exposure.over, exposure.share
    )
    edges = edges_of(adjacency)
    untidy = torch.cat([edges.flip(1), torch.arange(10).expand(2, -1), edges[:, :5]], 1)
    for graph in (edges, untidy, functional.Graph(untidy, 10, exposure=exposure)):
        pi = functional.probabilities(torch.tensor(p), graph, exposure=exposure)
        assert_allclose(pi, twin.pi, rtol=1e-12)  # so zeros are exact
        assert_array_equal(
            functional.cells(torch.tensor(w), graph, exposure=exposure), twin.observe(w, w).cell
        )
    joint = functional.joint_probabilities(torch.tensor(p), graph)
    expected = twin.joint[joint.first.numpy(), joint.second.numpy()]
    assert_allclose(joint.probabilities, expected, atol=1e-12)


@pytest.mark.parametrize("exposure", EXPOSURES, ids=repr)
def test_they_equal_the_engines_where_degrees_vary_widely(exposure):
    rng = np.random.default_rng(1)
    adjacency = (rng.random((40, 40)) < rng.random((40, 1)) ** 3) * (1 - np.eye(40))
    p = rng.uniform(0.1, 0.6, 40)
    w = (rng.random(40) < p).astype(int)
    experiment = nct.Experiment(
        covariates=rng.random((40, 1)),
        treatment=w,
        outcome=rng.random(40),
        adjacency=adjacency,
        cluster=np.zeros(40, int),
        design=nct.Bernoulli(p),
        exposure=exposure,
    )
    graph = functional.Graph(edges_of(adjacency), 40, exposure=exposure)
    assert_allclose(functional.probabilities(torch.tensor(p), graph), experiment.probabilities)
    assert_array_equal(functional.cells(torch.tensor(w), graph), experiment.cell)


@pytest.mark.parametrize("exposure", EXPOSURES, ids=repr)
def test_gradients_are_exact_even_at_0_and_1(exposure):
    """A probability is linear in each p, so its slope is the difference between p = 1 and 0."""
    rng = np.random.default_rng(2)
    adjacency, _ = examples.random_network(rng, [7], density=0.6)
    p = np.array([0, 1, 0, 1, 0.2, 0.5, 0.9])

    def enumerated(unit, value):
        law = reference.coins(np.where(np.arange(7) == unit, value, p))
        return reference.Twin(adjacency, [law], exposure.cuts, exposure.over, exposure.share).pi

    slopes = np.stack([enumerated(unit, 1) - enumerated(unit, 0) for unit in range(7)], -1)
    graph = functional.Graph(edges_of(adjacency), 7, exposure=exposure)
    found = torch.func.jacrev(functional.probabilities)(torch.tensor(p), graph)
    assert_allclose(found, slopes, atol=1e-12)


@pytest.mark.parametrize("dtype", [torch.float16, torch.float32, torch.float64])
def test_a_hubs_rare_cells_are_not_zero(dtype):
    star = torch.stack([torch.arange(1, 2001), torch.zeros(2000, dtype=torch.long)])
    p = torch.full((2001,), 0.5, dtype=dtype)
    pi = functional.probabilities(p, star)
    assert 0 < pi[0, 0] < 1e-37
    assert pi[1].tolist() == [0.5, 0, 0.5, 0]
    tail = functional.probabilities(p, star[:, :200], exposure=nct.Exposure(0.8, share=True))
    assert_allclose(2 * tail[0, 1], scipy.stats.binom.sf(159, 200, 0.5), rtol=1e-6)
