"""Rollouts under two-stage and multi-arm designs, and exposures that hardly vary."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import nct_torch as nct

pytestmark = pytest.mark.filterwarnings("ignore::nct_torch.DataWarning")


def two_stage(
    within="bernoulli",
    n_clusters=400,
    saturations=(0.4, 0.8),
    recorded=False,
    slope_gap=0,
    **options,
):
    """Return clusters of 25, in which the outcome is 10 times the share of the others treated."""
    rng = np.random.default_rng(0)
    share = rng.choice(saturations, (n_clusters, 1))
    uniforms = rng.random((n_clusters, 25))
    if within == "complete":
        uniforms = (uniforms.argsort(1) + 0.5) / 25
    treated = (uniforms < share).astype(int)
    x = rng.integers(0, 2, treated.shape)
    others = (treated.sum(1, keepdims=True) - treated) / 24
    outcome = (10 + slope_gap * x) * others + rng.normal(size=treated.shape)
    assigned = {"assigned": share.repeat(25)} if recorded else {}
    return nct.Experiment(
        covariates=pd.DataFrame({"x": x.ravel()}),
        treatment=treated.ravel(),
        outcome=outcome.ravel(),
        adjacency=None,
        cluster=np.arange(n_clusters).repeat(25),
        design=nct.TwoStage(saturations, within=within, **assigned),
        **options,
    )


def codes(table):
    return {getattr(finding, "code", None) for finding in table.attrs["warnings"]}


@pytest.mark.parametrize("recorded", [False, True])
@pytest.mark.parametrize("within", ["bernoulli", "complete"])
@pytest.mark.parametrize("estimator", ["ht", "hajek", "adjusted"])
def test_a_rollout_between_the_saturations_needs_no_exposure(within, estimator, recorded):
    experiment = two_stage(within, recorded=recorded)
    rollouts = [nct.Rollout(0.8, 0.4), nct.Rollout(0.8, 0.4, own=(0, 0))]
    table = nct.estimate_effects(experiment, effects=rollouts, estimator=estimator)
    # With a fixed number treated, all of them are among the 24 others of an untreated unit.
    truth = [4, 4 if within == "bernoulli" else 4 * 25 / 24]
    assert (abs(table.estimate - truth) < 3 * table.std_error).all()
    assert (table.std_error < (0.8 if estimator == "ht" else 0.15)).all()
    assert not codes(table) & {"constant_exposure", "small_arm", "design_check"}


def test_a_tree_compares_the_arms_in_every_node():
    rollout = nct.Rollout(0.8, 0.4)
    tree = nct.NetworkCausalTree(effects=rollout, estimator="hajek", max_depth=1, random_state=0)
    table = tree.fit(two_stage()).summary().query("effect == 'Rollout(0.8, 0.4)'")
    assert_allclose(table.estimate, 4, atol=0.4)


@pytest.mark.parametrize("held", [None, (0, 0), (1, 0)])
@pytest.mark.parametrize("within", ["bernoulli", "complete"])
@pytest.mark.parametrize("estimator", ["ht", "hajek"])
def test_the_comparison_of_arms_is_unbiased_for_any_interference(within, held, estimator):
    """Average the estimate over all the assignments of two clusters of four."""
    saturations, arm_probabilities = (0.25, 0.5, 0.75), np.array([0.2, 0.5, 0.3])
    patterns = np.array(list(itertools.product((0, 1), repeat=4)))
    n_treated = patterns.sum(1)
    if within == "bernoulli":
        by_arm = np.array([s**n_treated * (1 - s) ** (4 - n_treated) for s in saturations])
    else:
        by_arm = np.array([n_treated == 4 * s for s in saturations], dtype=float)
        by_arm /= by_arm.sum(1, keepdims=True)
    outcomes = np.random.default_rng(0).normal(3, 1, size=(2, 16, 4))  # (clusters, patterns, units)

    def true_mean(arm, own_treatment):
        weight = by_arm[arm][:, None] * (1 if held is None else patterns == own_treatment)
        return ((outcomes * weight).sum(1) / weight.sum(0)).mean()

    probability = arm_probabilities @ by_arm
    draws = np.array(list(itertools.product(np.flatnonzero(probability), repeat=2)))
    batch = nct.Batch.from_arrays(
        covariates=None,
        treatment=patterns[draws].ravel(),
        outcome=outcomes[[0, 1], draws].ravel(),
        adjacency=None,
        cluster=np.tile(np.arange(8) // 4, len(draws)),
        replicate=np.arange(len(draws)).repeat(8),
        design=nct.TwoStage(saturations, probabilities=arm_probabilities, within=within),
    )
    rollout = nct.Rollout(0.75, 0.25, own=held)
    tree = nct.NetworkCausalTree(
        max_depth=0, estimate_on="all", estimator=estimator, effects=rollout, report=rollout
    )
    estimates = tree.fit_batch(batch).summary().estimate
    under_p, under_baseline = held or (None, None)
    truth = true_mean(2, under_p) - true_mean(0, under_baseline)
    assert_allclose(probability[draws].prod(1) @ estimates, truth, atol=1e-9)


def test_an_arm_with_few_clusters_is_reported():
    table = nct.estimate_effects(two_stage(n_clusters=6), effects=nct.Rollout(0.8, 0.4))
    assert "small_arm" in codes(table)


def test_recorded_arms_allow_only_their_own_saturations():
    experiment = two_stage(recorded=True)
    assert set(nct.compare_exposures(experiment).exposure) == {"AssignedArm([0.4, 0.8])"}
    with pytest.raises(nct.InputError, match="either `exposure` or `assigned`"):
        nct.compare_exposures(experiment, [2])
    with pytest.raises(nct.InputError, match=r"own saturations, 0\.4, 0\.8"):
        nct.estimate_effects(experiment, effects=nct.Rollout(0.6, 0.4))
    curve = nct.coverage_curve(experiment)
    assert curve.coverage.tolist() == [0.4, 0.8]
    assert_allclose(curve.estimate, [4, 8], atol=0.2)


def test_an_exposure_that_hardly_varies_is_reported():
    for effect in ("treatment_exposed", nct.Rollout(0.7, 0.5)):
        assert "constant_exposure" in codes(nct.estimate_effects(two_stage(), effects=effect))
    assert "constant_exposure" in codes(nct.coverage_curve(two_stage(), [0.5]))
    varying = two_stage(exposure=nct.Exposure(0.6, share=True))
    one_level = two_stage(required_cells=[(0, 1), (1, 1)])
    for experiment in (varying, one_level, nct.simulate()[0]):
        assert "constant_exposure" not in codes(nct.estimate_effects(experiment))


def test_wrong_saturations_fail_the_design_check():
    experiment = two_stage()
    wrong = nct.Experiment(
        covariates=None,
        treatment=experiment.cell >= 2,
        outcome=experiment.outcome,
        adjacency=None,
        cluster=np.arange(400).repeat(25),
        design=nct.TwoStage([0.2, 0.6]),
    )
    assert "design_check" in codes(nct.estimate_effects(wrong, effects=nct.Rollout(0.6, 0.2)))


def test_discover_finds_where_the_arms_differ():
    rollout = nct.Rollout(0.8, 0.4)
    tree = nct.discover(two_stage(n_clusters=80, slope_gap=5), effects=rollout)
    leaves = tree.summary().query("is_leaf and effect == 'Rollout(0.8, 0.4)'")
    assert leaves.rule.tolist() == ["x = 0", "x = 1"]
    assert (abs(leaves.estimate - [4, 6]) < 3 * leaves.std_error).all()


@pytest.mark.parametrize("column", ["z", "y"])
def test_the_treatment_and_the_outcome_cannot_be_probabilities(column):
    rng = np.random.default_rng(0)
    units = pd.DataFrame({"id": range(80), "z": rng.integers(0, 2, 80), "y": rng.random(80)})
    options = {"unit": "id", "cluster": "pair", "treatment": "z", "outcome": "y"}
    units["pair"] = units.id // 2
    experiment = nct.Experiment.from_frames(units, None, design=nct.Bernoulli(0.5), **options)
    for rollout in (nct.Rollout(column, 0.2), nct.Rollout(0.2, column)):
        with pytest.raises(nct.InputError, match="holds the observed"):
            nct.estimate_effects(experiment, effects=rollout)
    with pytest.raises(nct.InputError, match="holds the observed"):
        nct.Experiment.from_frames(units, None, design=nct.Bernoulli(column), **options)


@pytest.mark.parametrize(
    ("arms", "truth"),
    [
        ({"treated": "b", "control": "a", "exposing": "c"}, 0.6),
        # Half of the untreated get arm c, so treating more units exposes fewer: 0.1 against 0.4.
        ({"treated": "b", "exposing": "c"}, 0.6 + 5 * (0.1 - 0.4)),
        ({"treated": ["b", "c"], "exposing": "c"}, 0.6 + 5 * (0.4 - 0.1)),
    ],
)
def test_a_multi_arm_rollout_exposes_through_the_arms_that_it_gives(arms, truth):
    arm = np.random.default_rng(0).choice(["a", "b", "c"], (600, 2))
    is_treated = np.isin(arm, arms["treated"])
    experiment = nct.Experiment(
        covariates=None,
        treatment=arm.ravel(),
        outcome=(is_treated + 5.0 * (arm[:, ::-1] == "c")).ravel(),
        adjacency=None,
        cluster=np.arange(600).repeat(2),
        design=nct.MultiArm(dict.fromkeys("abc", 1 / 3), **arms),
    )
    table = nct.estimate_effects(experiment, effects=nct.Rollout(0.8, 0.2), estimator="hajek")
    assert_allclose(table.estimate, truth)
    curve = nct.coverage_curve(experiment, [0.2, 0.8])
    assert_allclose(curve.estimate.diff()[1], truth)
    assert_allclose(curve.attrs["tried"], is_treated.mean())


@pytest.mark.parametrize("within", ["bernoulli", "complete"])
def test_a_simulation_knows_the_true_difference_between_the_arms(within):
    effects = {"treatment": 1, "spillover": 2, "total": 3}
    batch = nct.simulate(
        clusters=40,
        cluster_size=20,
        link_probability=0.1,
        design=nct.TwoStage([0.4, 0.8], within=within),
        true_effects=effects,
        replicates=200,
    )
    rollout = nct.Rollout(0.8, 0.4)
    tree = nct.NetworkCausalTree(
        effects=rollout, report=rollout, max_depth=0, estimate_on="all", estimator="hajek"
    )
    measures = nct.evaluate(tree.fit_batch(batch), batch).set_index("measure")
    assert abs(measures.value["mean_bias"]) < 3 * measures.mc_error["mean_bias"] < 0.04
    assert measures.value["mean_coverage"] > 0.9
