"""Randomisation tests, against the enumeration of every assignment on a small network."""

import itertools
import math
from collections import Counter

import numpy as np
import pytest
import torch

import nct_torch as nct
from nct_torch import _tuning as tuning
from nct_torch.estimation import null_draws

N = 10
CLUSTER = np.repeat([0, 1], 5)
STRATUM = np.array([0, 0, 0, 1, 1] * 2)
AMONG = np.array([1, 1, 0, 1, 1] * 2)
TREATED = np.array([1, 0, 0, 1, 0, 1, 1, 0, 0, 1])
OUTCOME = np.array([2.9, 1.9, 1.4, 3.3, -0.6, 2.2, 4.1, 0.2, 0.7, 1.0])
P = np.linspace(0.3, 0.6, N)
ASSIGNMENTS = np.array(list(itertools.product([0, 1], repeat=N)))
ADJACENCY = np.zeros((N, N), dtype=int)
for ego, alter in [(0, 1), (0, 3), (1, 0), (2, 3), (2, 4), (3, 4), (4, 1), (4, 2)]:
    ADJACENCY[ego, alter] = ADJACENCY[9 - ego, 9 - alter] = 1


def coins(treated, p):
    return np.where(treated, p, 1 - p).prod()


def fixed_number(treated, number):
    return (treated.sum() == number) / math.comb(len(treated), number)


def by_cluster(probability):
    return lambda treated: probability(treated[:5]) * probability(treated[5:])


def in_strata(treated):
    groups = [(k == CLUSTER) & (s == STRATUM) for k in (0, 1) for s in (0, 1)]
    return np.prod([fixed_number(treated[group], TREATED[group].sum()) for group in groups])


# Each design comes with the probability of an assignment, written from its definition.
DESIGNS = {
    "bernoulli": (nct.Bernoulli(P), lambda w: coins(w, P)),
    "strata": (nct.Complete(strata=STRATUM), in_strata),
    "two-stage": (
        nct.TwoStage([0.2, 0.7], probabilities=[0.4, 0.6]),
        by_cluster(lambda w: 0.4 * coins(w, 0.2) + 0.6 * coins(w, 0.7)),
    ),
    "two-stage complete": (
        nct.TwoStage([0.5, 0.75], within="complete", among=AMONG),
        by_cluster(
            lambda w: (1 - w[2]) * sum(fixed_number(w[AMONG[:5] == 1], k) / 2 for k in (2, 3))
        ),
    ),
}


def small_experiment(design, adjacency=ADJACENCY, treatment=TREATED, outcome=OUTCOME, **options):
    return nct.Experiment(
        covariates=np.zeros((N, 1)),
        treatment=treatment,
        outcome=outcome,
        adjacency=adjacency,
        cluster=CLUSTER,
        design=design,
        **options,
    )


def enumerated_p_value(probability, focal, null):
    """Return the exact p-value. Ten units are adjusted for one predictor, and fewer for none."""
    if null == "no_spillover":
        probability = probability * (ASSIGNMENTS[:, focal] == TREATED[focal]).all(1)
    probability = probability / probability.sum()
    exposed = (ASSIGNMENTS @ ADJACENCY.T > 0).astype(int)
    cell = 2 * ASSIGNMENTS + exposed
    used = focal & np.array([len(set(column)) > 1 for column in cell[probability > 0].T])
    residual = np.zeros(N)
    for group in [used] if null == "no_effect" else [used & (w == TREATED) for w in (0, 1)]:
        if group.any():
            residual[group] = OUTCOME[group] - OUTCOME[group].mean()
    if used.sum() == N and null == "no_effect":
        predictor = probability @ (cell == 0)
        residual -= np.polyval(np.polyfit(predictor, residual, 1), predictor)
    statistic = np.zeros(len(ASSIGNMENTS))
    for indicator in [ASSIGNMENTS, exposed, *(cell == c for c in range(4))]:
        terms = (indicator - probability @ indicator) * residual
        norm = np.linalg.norm(terms, axis=1)
        if probability @ norm > 1e-9:
            t = abs(terms.sum(1)) / norm.clip(1e-12)
            statistic = np.maximum(statistic, t / np.sqrt(probability @ t**2))
    observed = statistic[(ASSIGNMENTS == TREATED).all(1)]
    return probability @ (statistic >= observed - 1e-9)


@pytest.mark.parametrize("null", ["no_effect", "no_spillover"])
@pytest.mark.parametrize("name", DESIGNS)
def test_the_p_value_equals_enumeration(name, null, monkeypatch):
    monkeypatch.setattr("nct_torch.estimation.randomization._PILOT_DRAWS", 20_000)
    design, probability_of = DESIGNS[name]
    experiment = small_experiment(design)
    focal = np.ones(N, dtype=bool)
    if null == "no_spillover":
        focal = null_draws.choose_focal_units(experiment.study).numpy()
    expected = enumerated_p_value(np.array(list(map(probability_of, ASSIGNMENTS))), focal, null)
    row = nct.randomization_test(experiment, null=null, draws=40_000)
    assert row.p_value.item() == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("name", DESIGNS)
def test_redraws_follow_the_design_given_the_focal_treatments(name):
    design, probability_of = DESIGNS[name]
    distribution = null_draws.under_no_spillover(small_experiment(design).study, seed=0)
    focal = distribution.focal.numpy()
    expected = np.array(list(map(probability_of, ASSIGNMENTS)))
    expected *= (ASSIGNMENTS[:, focal] == TREATED[focal]).all(1)
    codes = 2 ** np.arange(N)[::-1] @ distribution.draw(torch.arange(40_000))[0].numpy()
    frequency = np.bincount(codes, minlength=2**N) / 40_000
    assert not frequency[expected == 0].any() and (expected > 0).sum() > 1
    assert abs(frequency - expected / expected.sum()).max() < 0.01


@pytest.mark.parametrize("within", ["bernoulli", "complete"])
def test_quota_focal_units_leave_the_design_unchanged(within):
    """Drawing from the design, and then redrawing given the focal units, gives the design again."""
    design = nct.TwoStage([0.25, 0.75], probabilities=[0.3, 0.7], within=within, assigned="arm")
    experiment = nct.simulate(clusters=6000, cluster_size=4, design=design)[0]
    study = experiment.study
    distribution = null_draws.under_no_spillover(study, seed=0)
    treated, arm = (values[:, 0] for values in distribution.draw(torch.arange(1)))
    assert torch.equal(treated[distribution.focal].long(), study.own_treatment[distribution.focal])
    assert (arm != study.exposing).double().mean() > 0.15
    counts = Counter(zip(arm[::4].tolist(), map(tuple, treated.view(-1, 4).tolist()), strict=True))
    for level, (prior, share) in enumerate([(0.3, 0.25), (0.7, 0.75)]):
        for pattern in map(np.array, itertools.product([0, 1], repeat=4)):
            given_arm = fixed_number(pattern, round(4 * share))
            expected = prior * (coins(pattern, share) if within == "bernoulli" else given_arm)
            assert (
                abs(counts[level, tuple(pattern)] / 6000 - expected) <= 4 * (expected / 6000) ** 0.5
            )


def test_own_effects_do_not_move_the_test_of_no_spillover():
    rows = [
        nct.randomization_test(
            small_experiment(nct.Bernoulli(P), outcome=OUTCOME + effect * TREATED)
        )
        for effect in (0, 100)
    ]
    assert rows[0].p_value.item() == rows[1].p_value.item()


def test_focal_units_do_not_depend_on_treatments_or_missing_outcomes():
    outcome = np.where(TREATED, np.nan, OUTCOME)
    with pytest.warns(nct.DataWarning):
        other = small_experiment(
            nct.Bernoulli(P), treatment=1 - TREATED, outcome=outcome, missing_outcome="drop"
        )
    studies = small_experiment(nct.Bernoulli(P)).study, other.study
    assert torch.equal(*map(null_draws.choose_focal_units, studies))


def test_several_arms_keep_the_focal_units_arms():
    design = nct.MultiArm({"a": 0.4, "b": 0.3, "c": 0.3}, treated="b", control="a", exposing="c")
    study = small_experiment(design, treatment=list("abcabcabca")).study
    distribution = null_draws.under_no_spillover(study, seed=0)
    own_treatment, exposing = distribution.draw(torch.arange(2000))
    focal = distribution.focal
    assert (own_treatment[focal] == study.own_treatment[focal, None]).all()
    assert (exposing[focal] == study.exposing[focal, None]).all()
    assert exposing[~focal].double().mean() == pytest.approx(0.3, abs=0.02)


@pytest.mark.parametrize("null", ["no_effect", "no_spillover"])
def test_the_seed_fixes_the_result_whatever_the_chunks(null, monkeypatch):
    experiment = small_experiment(DESIGNS["two-stage"][0])
    row = nct.randomization_test(experiment, null=null, draws=99, seed=3)
    assert (
        row.statistic.item()
        != nct.randomization_test(experiment, null=null, draws=99).statistic.item()
    )
    monkeypatch.setattr(tuning, "SIMULATED_CELLS", 170)
    assert nct.randomization_test(experiment, null=null, draws=99, seed=3).p_value.equals(
        row.p_value
    )


@pytest.mark.parametrize("null", ["no_effect", "no_spillover"])
def test_a_constant_outcome_is_no_evidence(null):
    experiment = small_experiment(nct.Bernoulli(P), outcome=np.full(N, 0.1))
    assert nct.randomization_test(experiment, null=null).p_value.item() == 1


def test_a_sampled_design_uses_each_of_its_draws_once_and_has_no_test_of_spillover():
    experiment = small_experiment(nct.Sampled(ASSIGNMENTS))
    row = nct.randomization_test(experiment, null="no_effect", draws=5000)
    expected = enumerated_p_value(np.ones(2**N), np.ones(N, dtype=bool), "no_effect")
    assert row.draws.item() == 2**N and row.p_value.item() == pytest.approx(expected, abs=0.005)
    with pytest.raises(nct.InputError, match=r"no valid test.*Sampled"):
        nct.randomization_test(experiment)


@pytest.mark.parametrize(
    ("design", "treatment"),
    [(nct.TwoStage([0, 1]), CLUSTER), (nct.Complete(), np.array([1, 0, 0, 0, 0] * 2))],
)
def test_a_design_that_ties_exposure_to_own_treatment_is_refused_by_name(design, treatment):
    experiment = small_experiment(design, adjacency=None, treatment=treatment)
    with pytest.raises(nct.InputError, match=f"no valid test.*{type(design).__name__}"):
        nct.randomization_test(experiment)


@pytest.mark.parametrize(
    "options", [{"null": "none"}, {"draws": 0}, {"draws": 10**20}, {"seed": -1}]
)
def test_bad_options_are_named(options):
    with pytest.raises(nct.InputError, match=next(iter(options))):
        nct.randomization_test(small_experiment(nct.Bernoulli(P)), **options)


def test_a_design_that_does_not_fit_gives_a_warning():
    rng = np.random.default_rng(0)
    experiment = nct.Experiment(
        covariates=np.zeros((400, 1)),
        treatment=rng.random(400) < 0.8,
        outcome=rng.normal(size=400),
        adjacency=None,
        cluster=np.arange(400) // 2,
        design=nct.Bernoulli(0.5),
    )
    with pytest.warns(nct.DataWarning, match="design check fails"):
        nct.randomization_test(experiment, draws=19)
