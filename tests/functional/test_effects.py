import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import nct_torch as nct
from nct_torch import functional
from tests import examples, reference


def variance_by(name, data):
    _, edge_index, p, *_, cluster = data
    return (
        {"joint": functional.joint_probabilities(p, edge_index)}
        if name == "pairwise"
        else {"cluster": cluster}
    )


@pytest.mark.parametrize("variance", ["pairwise", "cluster"])
@pytest.mark.parametrize("estimator", ["ht", "hajek"])
def test_figures_equal_enumeration(data, estimator, variance):
    given, edge_index, p, w, y, _ = data
    twin = examples.twin_of(given)
    group = np.arange(len(y)) % 7 > 0
    cell = functional.cells(w, edge_index)
    pi = functional.probabilities(p, edge_index)
    assert_allclose(pi, twin.pi, atol=1e-12)
    for effect in reference.CONTRASTS:
        assert_allclose(
            functional.scores(y, cell, pi, effect=effect),
            twin.scores(effect, twin.y) * twin.eligible,
        )
        options = {
            "effect": effect,
            "estimator": estimator,
            "membership": torch.tensor(group).double(),
        }
        found = functional.subgroup_effect(y, cell, pi, **options, **variance_by(variance, data))
        assert_allclose(
            [found.estimate, found.variance.sqrt()],
            twin.estimate(group, effect, estimator, variance),
        )


@pytest.mark.parametrize("variance", ["pairwise", "cluster"])
@pytest.mark.parametrize("estimator", ["ht", "hajek"])
def test_gradcheck(data, estimator, variance):
    _, edge_index, p, w, y, _ = data
    cell = functional.cells(w, edge_index)
    pi = functional.probabilities(p, edge_index)
    by = variance_by(variance, data)
    soft = torch.tensor(np.random.default_rng(0).uniform(0.1, 0.9, (2, len(y))), requires_grad=True)

    def figures(outcome, membership):
        effect = functional.subgroup_effect(
            outcome, cell, pi, membership=membership, estimator=estimator, **by
        )
        return *effect, functional.scores(outcome, cell, pi)

    assert torch.autograd.gradcheck(figures, (y.clone().requires_grad_(), soft), fast_mode=True)


def test_an_experiments_tensors_can_enter_a_graph():
    experiment = examples.experiment()
    outcome = experiment.outcome.requires_grad_()
    cell = experiment.cell
    pi = experiment.probabilities
    found = functional.subgroup_effect(
        outcome * experiment.eligible, cell, pi, cluster=experiment.cluster
    )
    found.estimate.backward()
    assert_allclose(
        outcome.grad,
        functional.scores(torch.ones_like(outcome), cell, pi) / experiment.eligible.sum(),
    )


def test_leading_dimensions_are_batches(data):
    _, edge_index, p, _, y, _ = data
    rng = np.random.default_rng(1)
    ps = p * torch.tensor(rng.uniform(0.7, 1, (2, 3, 1)))
    ws = torch.tensor(rng.random((2, 3, len(p))) < 0.4)

    def effect(p, w):
        cell = functional.cells(w, edge_index)
        pi = functional.probabilities(p, edge_index)
        return torch.stack(
            functional.subgroup_effect(
                y, cell, pi, joint=functional.joint_probabilities(p, edge_index)
            )
        )

    one_by_one = torch.stack(
        [effect(p, w) for p, w in zip(ps.flatten(0, 1), ws.flatten(0, 1), strict=True)], 1
    )
    assert_allclose(effect(ps, ws), one_by_one.view(2, 2, 3))


def test_global_seeds_threads_and_dtype_are_left_alone(data):
    def state():
        seeds = (
            torch.get_rng_state().tolist(),
            np.random.get_state()[1].tolist(),
            np.random.get_state()[2],
        )
        return seeds, torch.get_num_threads(), torch.get_default_dtype(), torch.is_grad_enabled()

    _, edge_index, p, w, y, cluster = data
    before = state()
    pi = functional.probabilities(p.float(), edge_index)
    found = functional.subgroup_effect(
        y.float(), functional.cells(w, edge_index), pi, cluster=cluster
    )
    nct.NetworkCausalTree().fit_batch(nct.simulate(replicates=4), chunk_size=1)
    assert state() == before and found.estimate.dtype == torch.float32


@pytest.mark.parametrize("estimator", ["ht", "hajek"])
def test_required_cells_decide_who_is_eligible(data, estimator):
    given, edge_index, p, w, y, _ = data
    twin = examples.twin_of(given)
    assert not twin.eligible.all()
    twin.eligible = (twin.pi[:, [0, 2]] > 0).all(1)
    assert twin.eligible.all()  # an isolate can be treated or not
    observed = y, functional.cells(w, edge_index), functional.probabilities(p, edge_index)
    required = [(0, 0), (1, 0)]
    assert_allclose(
        functional.scores(*observed, required_cells=required), twin.scores("treatment", twin.y)
    )
    found = functional.subgroup_effect(
        *observed, required_cells=required, estimator=estimator, **variance_by("pairwise", data)
    )
    assert_allclose(
        [found.estimate, found.variance.sqrt()],
        twin.estimate(twin.eligible, "treatment", estimator),
    )


def test_an_undefined_subgroup_is_nan_and_spares_the_gradients_of_the_others(data):
    _, edge_index, p, w, y, cluster = data
    cell = functional.cells(w, edge_index)
    pi = functional.probabilities(p, edge_index)
    outcome = y.clone().requires_grad_()
    groups = torch.stack([cell >= 0, cell < 0, cell != 2, cluster == 0])

    def effect(membership):
        return functional.subgroup_effect(
            outcome, cell, pi, membership=membership, cluster=cluster, estimator="hajek"
        )

    found = effect(groups)
    assert found.estimate.isnan().tolist()[:3] == [False, True, True]
    assert found.variance.isnan().tolist() == [False, True, True, True]
    alone = effect(groups[0])
    assert_allclose(
        torch.autograd.grad(found.estimate[0] + found.variance[0], outcome)[0],
        torch.autograd.grad(alone.estimate + alone.variance, outcome)[0],
    )
