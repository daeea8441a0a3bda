"""What torch users really pass: low precision, columns, graph objects, missing outcomes."""

from types import SimpleNamespace

import pytest
import torch
from numpy.testing import assert_allclose

import nct_torch as nct
from nct_torch import functional


def everything(graph, p, w, y, cluster, policy):
    cell = functional.cells(w, graph)
    pi = functional.probabilities(p, graph)
    joint = functional.joint_probabilities(p, graph)
    figures = [cell, pi, functional.scores(y, cell, pi)]
    for options in ({"joint": joint}, {"cluster": cluster, "estimator": "hajek"}):
        figures += functional.subgroup_effect(y, cell, pi, membership=policy, **options)
        figures += functional.policy_value(policy, y, cell, pi, graph, baseline=0.25, **options)
    return figures


def assert_all_close(found, expected, rtol=1e-9):
    for one, other in zip(found, expected, strict=True):
        assert one.shape == other.shape
        assert_allclose(one.detach(), other.detach(), rtol=rtol, equal_nan=False)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_low_precision_under_autocast_gives_the_figures_of_float64(dtype):
    experiment = nct.simulate(effect_size=2, clusters=10, seed=0)[0]
    edges = experiment.adjacency.indices().flip(0)
    x = torch.tensor(experiment.covariates.to_numpy()).float()
    slope = torch.linspace(-1, 1, x.shape[1], requires_grad=True)
    p = torch.full((len(x),), 0.5, dtype=dtype)
    w = experiment.cell // 2
    y = (100 * experiment.outcome).to(dtype)
    with torch.autocast("cpu", dtype=dtype):
        policy = (x @ slope[:, None]).sigmoid()
        found = everything(edges, p, w.to(dtype), y, experiment.cluster, policy)
    assert policy.dtype == dtype
    assert {figure.dtype for figure in found[1:]} == {torch.float32}
    exact = everything(edges, p.double(), w, y.double(), experiment.cluster, policy.double())
    assert_all_close(found, exact, rtol=1e-3)
    gradients = [
        torch.autograd.grad(sum(figures[3:]), slope, retain_graph=True)[0]
        for figures in (found, exact)
    ]
    rounding = 2 * torch.finfo(dtype).eps * float(gradients[1].abs().max())
    assert_allclose(*gradients, atol=rounding, equal_nan=False)


@pytest.mark.parametrize("dtype", [torch.bool, torch.uint8, torch.int32, torch.int64])
def test_outcomes_treatments_and_masks_may_be_booleans_or_integers(data, dtype):
    _, edges, p, w, y, cluster = data
    whole = w, y > 2, torch.arange(len(y)) % 5 > 0

    def figures(dtype):
        w, y, rule = (values.to(dtype) for values in whole)
        return everything(edges, p, w, y, cluster, rule)

    assert_all_close(figures(dtype), figures(torch.float64))


def test_a_geometric_batch_is_taken_as_it_comes(data):
    _, edges, p, w, y, cluster = data
    batch = SimpleNamespace(edge_index=edges.int(), x=torch.ones(len(y), 3), num_nodes=len(y))
    expected = everything(edges, p, w, y, cluster, p)
    columns = [values[:, None] for values in (p, w.float(), y, cluster.int(), p)]
    assert_all_close(everything(batch, *columns), expected)
    assert_all_close(everything(functional.Graph(batch), *columns), expected)


def test_clusters_may_have_any_numbers(data):
    _, edges, p, w, y, cluster = data
    expected = everything(edges, p, w, y, cluster, p)
    for numbers in (cluster * 10**15 - 3, cluster / 10, (7 - cluster).to(torch.uint8)):
        assert_all_close(everything(edges, p, w, y, numbers, p), expected)


@pytest.mark.parametrize("missing", [torch.nan, torch.inf])
def test_a_unit_that_does_not_count_needs_no_outcome(data, missing):
    _, edges, p, w, y, cluster = data
    cell = functional.cells(w, edges)
    pi = functional.probabilities(p, edges)
    eligible = (pi > 0).all(1)
    assert not eligible.all()

    def figures(outcome):
        soft = p.clone().requires_grad_()
        options = {"cluster": cluster, "estimator": "hajek"}
        effects = [
            *functional.subgroup_effect(outcome, cell, pi, membership=soft, **options),
            *functional.policy_value(
                soft, outcome, cell, pi, edges, membership=eligible, **options
            ),
        ]
        gradient = torch.autograd.grad(sum(effects), soft)
        return functional.scores(outcome, cell, pi), *effects, *gradient

    assert_all_close(figures(y.where(eligible, missing)), figures(y))


def test_bad_input_is_refused_by_name(data):
    _, edges, p, w, y, cluster = data
    cell = functional.cells(w, edges)
    pi = functional.probabilities(p, edges)
    graph = functional.Graph(edges, len(y))
    wider = nct.Exposure([1, 2])
    wider_joint = functional.joint_probabilities(p, edges, exposure=wider)
    gap = torch.where(torch.arange(len(y)) == 9, torch.nan, p)

    def effect(y=y, **options):
        return functional.subgroup_effect(y, cell, pi, **{"cluster": cluster} | options)

    def value(policy=p, y=y, cell=cell, **options):
        return functional.policy_value(policy, y, cell, pi, edges, **options)

    cases = {
        r"shape \(2, edges\)": lambda: functional.cells(w, edges.T),
        "must be a dense tensor": lambda: functional.cells(w, torch.eye(56).to_sparse()),
        "must be integers": lambda: functional.cells(w, edges > 0),
        "positions from 0 to 4": lambda: functional.cells(w[:5], edges),
        "holds one as `edge_index`": lambda: functional.cells(w, edges.numpy()),
        "has 3 nodes": lambda: functional.cells(w, SimpleNamespace(edge_index=edges, x=y[:3])),
        "0 and 1 only": lambda: functional.cells(p, edges),
        "torch.as_tensor": lambda: functional.cells(w.numpy(), edges),
        "units must be a whole number": lambda: functional.Graph(edges),
        "Graph has 56 units": lambda: functional.cells(w[:5], graph),
        "Graph was made for": lambda: functional.cells(w, graph, exposure=wider),
        "nct.Experiment": lambda: functional.cells(
            w, edges, exposure=nct.Exposure(1, over="cluster")
        ),
        "p must hold probabilities": lambda: functional.probabilities(p * 100, edges),
        "floating-point": lambda: functional.probabilities(w, edges),
        r"outcome must have the shape \(..., 56\)": lambda: functional.scores(y[:5], cell, pi),
        "cell must hold integers below 4": lambda: functional.scores(y, cell + 1, pi),
        "probabilities must lie": lambda: functional.scores(y, cell, pi.log()),
        "probabilities must be a tensor": lambda: functional.scores(y, cell, p[:, None]),
        "either `joint`": lambda: effect(cluster=None),
        r"membership must hold.*\[9\]": lambda: effect(membership=gap),
        r"cluster is missing.*\[9\]": lambda: effect(cluster=gap),
        "must broadcast": lambda: effect(y.expand(2, -1), membership=p.expand(3, -1)),
        "joint has 6 cells": lambda: effect(cluster=None, joint=wider_joint),
        "Add them to required_cells": lambda: effect(required_cells=[(0, 0), (0, 1)]),
        "required_cells must be a list": lambda: effect(required_cells=(0, 0)),
        "estimator='adjusted'": lambda: effect(estimator="adjusted"),
        r"outcome is missing.*\[9\]": lambda: value(y=gap),
        "cell of probability 0": lambda: value(cell=cell | 1),
        "policy must hold.*sigmoid": lambda: value(y),
        "baseline must hold": lambda: value(baseline=25),
        "needs a baseline": lambda: value(own=(1, 0)),
        "own must be": lambda: value(own=0.5),
        "Pass the exposure": lambda: value(exposure=wider),
        "not both": lambda: value(cluster=cluster, joint=wider_joint),
    }
    for message, call in cases.items():
        with pytest.raises(nct.InputError, match=message):
            call()
