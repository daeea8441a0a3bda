"""The value of a policy, against listing every assignment."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import nct_torch as nct
from nct_torch import functional
from tests import examples, reference

OWN = [None, (0, 0), (1, 0)]


def observed(data):
    _, edge_index, p, w, y, _ = data
    return y, functional.cells(w, edge_index), functional.probabilities(p, edge_index), edge_index


@pytest.mark.parametrize(
    ("own", "expected"),
    [(None, (0.1224305107, 0.2199262723)), ((0, 0), (0.7901874596, 0.2955628147))],
)
def test_the_worked_example(own, expected):
    edges = torch.tensor([[0, 1, 2, 3, 0], [1, 2, 3, 4, 2]])
    edges = torch.cat([edges, edges.flip(0)], 1)
    p = torch.tensor([0.5, 0.4, 0.3, 0.5, 0.2], dtype=torch.float64)
    found = functional.policy_value(
        0.6,
        torch.tensor([3, 1, 2, -1, 0.5]),
        functional.cells(torch.tensor([1, 0, 0, 0, 0]), edges),
        functional.probabilities(p, edges),
        edges,
        baseline=0.2,
        own=own,
        joint=functional.joint_probabilities(p, edges),
    )
    assert_allclose(found, expected, atol=1e-10)


@pytest.mark.parametrize(("compared", "own"), [(False, None), *((True, own) for own in OWN)])
@pytest.mark.parametrize(
    "exposure", [nct.Threshold(1), nct.Exposure([1, 3]), nct.Exposure(0.5, share=True)], ids=repr
)
def test_horvitz_thompson_is_unbiased_and_its_variance_conservative(exposure, compared, own):
    rng = np.random.default_rng(0)
    adjacency, _ = examples.random_network(rng, [7])
    adjacency[0] = 0  # an isolate counts too
    p = rng.uniform(0.3, 0.7, 7)
    policy = np.array([0.3, 0, 1, 0.9, 0.5, 0.2, 0.7])
    baseline = rng.random(7)
    counted = np.arange(7) != 3
    assignments, _, chances = reference.coins(p)
    twin = reference.Twin(adjacency, [reference.coins(p)], exposure.cuts, share=exposure.share)
    potential = rng.normal(2, 1, twin.pi.shape)
    cell = np.stack([twin.observe(w, w).cell for w in assignments])

    def true_value(rule, held):
        rolled_out = cell if held is None else held * twin.levels + cell % twin.levels
        return reference.coins(rule)[2] @ potential[np.arange(7), rolled_out][:, counted].mean(1)

    held = own or (None, None)
    truth = true_value(policy, held[0]) - (true_value(baseline, held[1]) if compared else 0)
    edges = torch.tensor(np.argwhere(adjacency).T[::-1].copy())
    graph = functional.Graph(edges, 7, exposure=exposure)
    found = functional.policy_value(
        torch.tensor(policy),
        torch.tensor(potential[np.arange(7), cell]),
        torch.tensor(cell),
        torch.tensor(twin.pi),
        graph,
        baseline=torch.tensor(baseline) if compared else None,
        own=own,
        membership=torch.tensor(counted),
        joint=functional.joint_probabilities(torch.tensor(p), graph),
    )
    assert_allclose(chances @ found.estimate.numpy(), truth, rtol=1e-10)
    assert chances @ found.variance.numpy() >= chances @ (found.estimate.numpy() - truth) ** 2


def test_hajek_is_the_score_with_the_cell_means_as_predictions(data):
    given, *_, cluster = data
    twin = examples.twin_of(given)
    policy = np.random.default_rng(1).random(len(cluster))
    a = examples.twin_of(given | {"design": nct.Bernoulli(policy)}).pi
    units = np.flatnonzero(cluster > 0)
    means, residual, inflated = twin.hajek(units)
    fitted = a @ [means[cell] for cell in range(4)]
    weight = a[np.arange(len(a)), twin.cell] / twin.p
    found = functional.policy_value(
        torch.tensor(policy),
        *observed(data),
        membership=cluster > 0,
        cluster=cluster,
        estimator="hajek",
    )
    assert_allclose(found.estimate, (fitted + weight * residual)[units].mean())
    inflated *= (twin.pi[units] > 0).mean(0)[twin.cell]  # N counts those who can be in the cell
    spread = twin.by_cluster(units, fitted + weight * inflated)
    assert_allclose(found.variance, spread / len(units) ** 2)


@pytest.mark.parametrize("left_out", [-1, 3], ids=["whole", "an empty cell"])
def test_a_hajek_gain_ignores_a_constant_added_to_the_outcome(data, left_out):
    y, *rest = observed(data)
    options = {"baseline": 0.2, "estimator": "hajek", "cluster": data[-1]}
    options["membership"] = rest[0] != left_out
    assert_allclose(
        functional.policy_value(0.7, y + 100, *rest, **options),
        functional.policy_value(0.7, y, *rest, **options),
        equal_nan=False,
    )


def test_a_policy_equal_to_its_baseline_gains_nothing_but_has_a_gradient(data):
    policy = torch.full_like(data[2], 0.5, requires_grad=True)
    gain = functional.policy_value(policy, *observed(data), baseline=0.5).estimate
    value = functional.policy_value(policy, *observed(data)).estimate
    assert gain == 0
    assert_allclose(torch.autograd.grad(gain, policy)[0], torch.autograd.grad(value, policy)[0])


@pytest.mark.parametrize("variance", ["pairwise", "cluster"])
@pytest.mark.parametrize("estimator", ["ht", "hajek"])
def test_gradcheck(data, estimator, variance):
    _, edge_index, p, _, _, cluster = data
    y, *rest = observed(data)
    by = {"cluster": cluster}
    if variance == "pairwise":
        by = {"joint": functional.joint_probabilities(p, edge_index)}
    policy, membership = torch.tensor(np.random.default_rng(2).uniform(0.1, 0.9, (2, len(y))))

    def figures(policy, outcome, membership):
        options = {"baseline": policy.mean(), "membership": membership, "estimator": estimator}
        return functional.policy_value(policy, outcome, *rest, **options, **by)

    inputs = [values.clone().requires_grad_() for values in (policy, y, membership)]
    assert torch.autograd.gradcheck(figures, inputs, fast_mode=True)


def test_the_gradient_at_a_hard_rule_is_the_gain_from_switching_one_unit(data):
    rule = (torch.arange(len(data[2])) % 3 == 0).double().requires_grad_()
    functional.policy_value(rule, *observed(data), estimator="hajek").estimate.backward()
    one = torch.eye(len(rule), dtype=torch.bool)
    switched = functional.policy_value(
        rule.bool() | one, *observed(data), baseline=rule.bool() & ~one, estimator="hajek"
    )
    assert_allclose(rule.grad, switched.estimate, atol=1e-12)
    assert switched.variance.isnan().all()  # none was asked for


def test_a_column_of_coverages_is_a_batch(data):
    coverage = torch.tensor([[0.0], [0.25], [1.0]])
    assert_allclose(
        functional.policy_value(coverage, *observed(data)).estimate,
        [functional.policy_value(share, *observed(data)).estimate for share in (0, 0.25, 1)],
    )


def test_a_policy_that_the_design_cannot_support_is_refused(data):
    _, edge_index, p, w, y, cluster = data
    never = cluster == 1
    p = p * ~never
    rest = functional.cells(w * ~never, edge_index), functional.probabilities(p, edge_index)
    with pytest.raises(nct.InputError, match=r"design never does.*position \[7\]"):
        functional.policy_value(0.5, y, *rest, edge_index)
    assert functional.policy_value(0.5, y, *rest, edge_index, check=False).estimate.isnan()
    assert functional.policy_value(0.5 * ~never, y, *rest, edge_index).estimate.isfinite()
    assert functional.policy_value(0.5, y, *rest, edge_index, membership=~never).estimate.isfinite()
