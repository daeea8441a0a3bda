"""True values against a list of every assignment, and `evaluate` on every kind of experiment."""

import io
import itertools

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose

import nct_torch as nct
from nct_torch import _tuning as tuning
from nct_torch.cli.main import main

EFFECTS = {"treatment": lambda x: 1 + x.x1, "spillover": lambda x: x.x2, "total": lambda x: -x.x3}
P = np.array([0.5, 0.4, 0.3, 0.5, 0.2, 0.6, 0.7])
CLUSTER = np.array(list("babbaba"))
TIES = np.zeros((7, 7))
TIES[[0, 0, 0, 2, 3, 5, 5, 1, 4], [2, 3, 5, 3, 0, 2, 3, 4, 6]] = [1, 2, 1, 1, 3, 1, 1, 2, 1]
MATES = (CLUSTER[:, None] == CLUSTER) - np.eye(7)
TWO_HOPS = (TIES + TIES @ TIES > 0) * (1 - np.eye(7))
ASSIGNMENTS = np.array(list(itertools.product([0, 1], repeat=7)))


def planned(**options):
    given = {"covariates": None, "treatment": None, "outcome": None, "design": nct.Bernoulli(0.5)}
    return nct.Experiment(**given | options)


def enumerated_outcomes(batch, weights, cuts):
    """(assignments, units) in replicate 1."""
    contrasts = [nct.Contrast(cell, (0, 0)) for cell in batch[1].cells[1:]]
    means = np.c_[np.zeros(7), batch.true_effects(1, effects=contrasts)]
    level = (np.reshape(cuts, (-1, 1, 1)) <= ASSIGNMENTS @ weights.T).sum(0)
    return lambda own=ASSIGNMENTS: means[range(7), own * (len(cuts) + 1) + level]


def expectation(outcomes, p):
    return np.where(ASSIGNMENTS, p, 1 - p).prod(1) @ outcomes


@pytest.mark.parametrize("p", [P, np.full(7, 0.3)])
@pytest.mark.parametrize(
    ("adjacency", "exposure", "weights"),
    [
        (TIES, nct.Threshold(1), TIES > 0),
        (TIES, nct.Exposure([1, 3], over="edge_weights"), TIES),
        (TIES, nct.Exposure(2, over="two_hops"), TWO_HOPS),
        (None, nct.Threshold(2), MATES),
    ],
)
def test_true_values_equal_enumeration(adjacency, exposure, weights, p):
    survey = np.arange(1.0, 8)
    real = planned(
        adjacency=adjacency,
        cluster=CLUSTER,
        design=nct.Bernoulli(p),
        exposure=exposure,
        sample_weight=survey,
    )
    batch = nct.simulate(
        network=real,
        covariates=lambda units, rng: rng.normal(size=(units, 3)),
        true_effects=EFFECTS,
        replicates=2,
    )
    outcomes = enumerated_outcomes(batch, weights, exposure.cuts)
    gain = np.array(  # [j, i]: to i, from treating j
        [
            expectation(outcomes(), np.where(j, 1, p)) - expectation(outcomes(), np.where(j, 0, p))
            for j in np.eye(7)
        ]
    )
    along_ties = gain.T * (MATES if adjacency is None else TIES > 0)
    rule = P[::-1].copy()
    wanted = {
        "direct": gain.diagonal(),
        "received": along_ties.sum(1),
        "sent": along_ties.sum(0),
        "net": gain.diagonal() + along_ties.sum(0),
        nct.Rollout(rule, 0.2): expectation(outcomes(), rule) - expectation(outcomes(), 0.2),
        nct.Rollout(0.6, 0.2, own=(1, 0)): expectation(outcomes(1), 0.6)
        - expectation(outcomes(0), 0.2),
    }
    assert_allclose(batch.true_effects(1, effects=wanted).T, list(wanted.values()), atol=1e-12)
    value = expectation(outcomes(), rule)
    assert batch.true_value(rule, 1) == pytest.approx(np.average(value, weights=survey))
    in_a = np.average(value, weights=survey * (CLUSTER == "a"))
    assert batch.true_value(rule, 1, clusters=["a"]) == pytest.approx(in_a)


def ring(size=600, across=False, **options):
    """Clusters of 30 in which each unit names the next, and every third names another."""
    unit = np.arange(size)
    adjacency = np.zeros((size, size))
    for step, named in ((1, unit % 7 > 0), (2, unit % 3 == 0)):
        alter = (unit + step) % size if across else unit // 30 * 30 + (unit + step) % 30
        adjacency[unit[named], alter[named]] = 1
    order = np.random.default_rng(0).permutation(size)
    given = {"adjacency": adjacency[order][:, order], "cluster": order // 30}
    return planned(**given | options)


WEIGHTS = np.linspace(0.001, 2, 600) * (np.arange(600) % 11 > 0)
KINDS = {
    "no network": lambda: ring(adjacency=None, exposure=nct.Threshold(15)),
    "kept ties": lambda: ring(across=True, cross_cluster="keep"),
    "required cells": lambda: ring(required_cells=[(0, 0), (1, 0)]),
    "trimmed": lambda: ring(min_probability=0.2),
    "weights": lambda: ring(sample_weight=WEIGHTS),
    "among": lambda: ring(
        adjacency=None,
        design=nct.TwoStage([0, 1], among=np.arange(600) % 2),
        required_cells=[(0, 0), (0, 1)],
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_simulation_keeps_whom_a_real_experiment_counts(kind):
    real = KINDS[kind]()
    batch = nct.simulate(network=real, true_effects=EFFECTS, replicates=2)
    assert batch[1].required_cells == real.required_cells
    assert batch[1].eligible.tolist() == real.eligible.tolist()

    trees = nct.NetworkCausalTree(max_depth=1, min_size=2, random_state=0).fit_batch(batch)
    root = nct.evaluate(trees, batch, nodes=True).query("replicate == 1 and node == 0")
    held_out = np.isin(real.cluster, trees[1].estimation_clusters_)
    counted = real.eligible.numpy() & held_out
    if kind == "kept ties":
        counted &= real.adjacency.to_dense().numpy() @ ~held_out == 0
    weight = counted * (WEIGHTS if kind == "weights" else 1)
    truth = batch.true_effects(1, effects=root.effect.tolist())
    assert_allclose(root.true_value, np.average(truth, 0, weight), atol=1e-9)

    results = nct.sweep({"network": real, "max_depth": 1}, replicates=2, progress=False)
    usual = [effect for effect in root.effect if effect in ("treatment", "spillover")]
    assert results.effect.unique().tolist() == ["all", *usual]


@pytest.mark.parametrize(
    ("effect", "grid"),
    [
        ("total", {"design": nct.TwoStage([0, 1]), "link_probability": 1, "cluster_size": 9}),
        (
            "spillover",
            {"design": nct.TwoStage([0, 1], among="x3"), "required_cells": [(0, 0), (0, 1)]},
        ),
        ("net", {"effects": "net"}),
    ],
)
def test_a_sweep_reports_what_the_cells_and_the_targets_allow(effect, grid):
    results = nct.sweep(grid | {"max_depth": 0}, replicates=2, progress=False)
    assert results.effect.unique().tolist() == ["all", effect]


def test_estimates_of_the_new_effects_centre_on_their_true_values():
    batch = nct.simulate(
        clusters=40, cluster_size=20, link_probability=0.1, true_effects=EFFECTS, replicates=150
    )
    effects = ["direct", "received", "sent", "net", nct.Rollout(0.6, 0.4)]
    tree = nct.NetworkCausalTree(effects=effects, estimator="hajek", max_depth=1, random_state=0)
    table = nct.evaluate(tree.fit_batch(batch), batch)
    bias = table.query("measure == 'mean_bias'")
    assert len(bias) == 5 and (bias.value.abs() < 3.5 * bias.mc_error).all()
    assert table.query("measure == 'mean_coverage'").value.min() > 0.88


def test_new_draws_on_one_network_are_evaluated_in_chunks(monkeypatch):
    x = np.random.default_rng(0).integers(0, 2, (600, 2))
    outcomes = np.random.default_rng(1).normal(size=(600, 1)) + np.outer(x[:, 0], [0, 0, 2, 2])
    outcomes[::10] = np.nan
    batch = ring(covariates=x).rerandomize(outcomes, replicates=12)
    tree = nct.NetworkCausalTree(report=["treatment", "direct"], max_depth=1, random_state=0)
    trees = tree.fit_batch(batch)
    whole = nct.evaluate(trees, batch)
    rule = whole.query("effect == 'treatment' and rule == 1").set_index("measure").value
    assert rule.true_effect == 2
    assert rule.found == (trees.splits().covariate == "x0").sum() / 12 > 0

    monkeypatch.setattr(tuning, "CHUNK", 2000)
    pd.testing.assert_frame_equal(nct.evaluate(trees, batch), whole)
    with pytest.raises(nct.InputError, match="not fitted on this batch"):
        nct.evaluate(trees, ring(covariates=x).rerandomize(outcomes, replicates=12, seed=1))


def test_a_policy_stands_beside_its_true_gains():
    batch = nct.simulate(true_effects=EFFECTS, link_probability=0.02, replicates=2)
    experiment = batch[1]
    policy = nct.NetworkPolicyTree(budget=0.25, random_state=0).fit(experiment)
    table = nct.evaluate(policy, batch, replicate=1).set_index("against")
    clusters = policy.estimation_clusters_
    chance = policy.predict(experiment)
    value = batch.true_value(chance, 1, clusters=clusters)
    share = chance[np.isin(experiment.cluster, clusters)].mean()
    assert table.true_value.nobody == pytest.approx(value)
    at_random = batch.true_value(share, 1, clusters=clusters)
    assert table.true_value.random == pytest.approx(value - at_random)
    assert ((table.estimate - table.true_value).abs() < 4 * table.std_error).all()
    with pytest.raises(nct.InputError, match="not fitted on replicate 0"):
        nct.evaluate(policy, batch)


def test_the_command_sweeps_a_design_with_only_some_cells():
    command = (
        "sweep --saturations 0,1 --among x3 --required-cells (0,0),(0,1) --min-probability 0.1 "
        "--max-depth 0 --replicates 2 --no-progress --format csv"
    )
    done = CliRunner().invoke(main, command.split())
    assert done.exit_code == 0, done.output
    assert set(pd.read_csv(io.StringIO(done.stdout)).effect) == {"all", "spillover"}
