"""The forest keeps its inverse-probability and survey weights, even in leaves of a few units."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import nct_torch as nct

CLUSTERS, SIZE, P = 60, 50, 0.4
UNITS = CLUSTERS * SIZE
NEW_UNITS = pd.DataFrame(np.random.default_rng(1).normal(size=(300, 3)), columns=list("abc"))


def one_to_five_friends(outcome_of, survey_weight=None):
    """Make an experiment whose outcome is a function of the treatment and the number of friends."""
    rng = np.random.default_rng(0)
    friends = rng.integers(1, 6, UNITS)
    ego, slot = np.nonzero(np.arange(5) < friends[:, None])
    steps = rng.random((UNITS, SIZE - 1)).argsort(1)[ego, slot] + 1
    alter = ego - ego % SIZE + (ego + steps) % SIZE
    treatment = (rng.random(UNITS) < P).astype(int)
    return nct.Experiment(
        covariates=pd.DataFrame(rng.normal(size=(UNITS, 3)), columns=list("abc")),
        treatment=treatment,
        outcome=outcome_of(treatment, friends) + rng.normal(size=UNITS),
        adjacency=scipy.sparse.csr_array((np.ones(len(ego)), (ego, alter)), shape=(UNITS, UNITS)),
        cluster=np.arange(UNITS) // SIZE,
        design=nct.Bernoulli(P),
        sample_weight=survey_weight,
    )


def gap_to_design_based_estimate(experiment, effect, **options):
    forest = nct.NetworkCausalForest(effects=effect, n_trees=100, random_state=0, **options)
    predicted = forest.fit(experiment).predict(NEW_UNITS).iloc[:, 0].mean()
    measured = nct.estimate_effects(experiment, effects=effect, estimator="hajek").estimate[0]
    return predicted - measured


@pytest.mark.parametrize("stages", ["auto", 1])
def test_an_outcome_that_depends_on_degree_is_not_a_spillover(stages):
    """Averaging the leaves' own ratios gives a gap of 0.2 to 0.4."""
    experiment = one_to_five_friends(lambda treatment, friends: 0.5 * friends)
    assert abs(gap_to_design_based_estimate(experiment, "spillover", stages=stages)) < 0.08


def test_a_rollout_does_not_mistake_degree_for_spillover_either():
    experiment = one_to_five_friends(lambda treatment, friends: 1.0 * friends)
    assert abs(gap_to_design_based_estimate(experiment, nct.Rollout(0.6, 0.2))) < 0.05


@pytest.mark.parametrize("options", [{}, {"stages": 1}, {"stages": 1, "estimator": "adjusted"}])
def test_survey_weights_count(options):
    """The weighted average effect is 2, and the unweighted one is 0.8."""
    heavy = np.arange(UNITS) % 5 == 0
    experiment = one_to_five_friends(lambda treatment, _: 4 * heavy * treatment, 1 + 3 * heavy)
    assert abs(gap_to_design_based_estimate(experiment, "treatment", **options)) < 0.2


def test_earlier_stages_use_overlap_weights_and_the_final_stage_restores_the_population():
    experiment = one_to_five_friends(lambda treatment, friends: 2.0 * friends * treatment)
    options = {"effects": "treatment", "n_trees": 200, "stages": 2, "max_depth": 0}
    with pytest.warns(nct.DataWarning, match="No tree found a split"):
        forest = nct.NetworkCausalForest(random_state=0, **options).fit(experiment)
    friends = np.arange(1, 6)
    unexposed = (1 - P) ** friends
    in_overlap_population = 2 * np.average(friends, weights=unexposed * (1 - unexposed))
    earlier_trees = forest.result.view.estimates.estimate[100:]
    assert earlier_trees.mean() == pytest.approx(in_overlap_population, abs=0.3)  # About 4.9.
    assert forest.predict(NEW_UNITS).treatment[0] == pytest.approx(2 * friends.mean(), abs=0.5)
