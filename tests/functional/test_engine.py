"""`functional` has its own sums over pairs and clusters. They must equal the engine's."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import nct_torch as nct
from nct_torch import functional
from tests import examples


def both(exposure, variance, **options):
    """An experiment; its outcome, cell and probabilities; its graph; and a variance's keyword."""
    given = examples.arguments(clusters=6, size=30, density=0.08) | {"exposure": exposure}
    edge_index = torch.tensor(np.argwhere(given["adjacency"]).T[::-1].copy())
    p = torch.tensor(given["design"].p)
    graph = functional.Graph(edge_index, len(p), exposure=exposure)
    observed = (
        torch.tensor(given["outcome"]),
        functional.cells(torch.tensor(given["treatment"]), graph),
        functional.probabilities(p, graph),
    )
    by = {"cluster": torch.tensor(given["cluster"])}
    if variance == "pairwise":
        by = {"joint": functional.joint_probabilities(p, graph)}
    return nct.Experiment(**given, **options), observed, graph, by


def assert_equal(found, table):
    """The engine replaces a negative variance, and says so."""
    replaced = table.note.str.contains("negative").to_numpy()
    assert (found.variance < 0).tolist() == replaced.tolist()
    assert_allclose(found.estimate, table.estimate, rtol=1e-9, equal_nan=False)
    std_error = found.variance.sqrt().numpy()
    assert_allclose(std_error[~replaced], table.std_error[~replaced], rtol=1e-9, equal_nan=False)


def by_sex(experiment):
    male = torch.tensor(experiment.covariates.male.to_numpy())
    return torch.stack([male == 0, male == 1])


@pytest.mark.parametrize("variance", ["pairwise", "cluster"])
@pytest.mark.parametrize("estimator", ["ht", "hajek"])
@pytest.mark.parametrize(
    "exposure", [nct.Threshold(1), nct.Exposure([1, 5]), nct.Exposure(0.5, share=True)], ids=repr
)
def test_a_policys_gain_is_a_rollout(exposure, estimator, variance):
    experiment, observed, graph, by = both(exposure, variance)
    policy = np.random.default_rng(0).choice([0, 0.2, 0.7, 1], len(experiment))
    for own in (None, (0, 0), (1, 0)):
        table = nct.estimate_effects(
            experiment,
            by="male",
            effects=nct.Rollout(policy, 0.2, own=own),
            estimator=estimator,
            variance=variance,
        )
        found = functional.policy_value(
            torch.tensor(policy),
            *observed,
            graph,
            baseline=0.2,
            own=own,
            membership=by_sex(experiment),
            estimator=estimator,
            **by,
        )
        assert_equal(found, table)


@pytest.mark.parametrize("variance", ["pairwise", "cluster"])
@pytest.mark.parametrize("estimator", ["ht", "hajek"])
@pytest.mark.parametrize("required", [None, [(0, 0), (1, 0)]])
def test_a_subgroups_effect_is_the_engines(required, estimator, variance):
    experiment, observed, _, by = both(nct.Threshold(2), variance, required_cells=required)
    table = nct.estimate_effects(
        experiment, by="male", effects="treatment", estimator=estimator, variance=variance
    )
    found = functional.subgroup_effect(
        *observed, membership=by_sex(experiment), estimator=estimator, required_cells=required, **by
    )
    assert_equal(found, table)
