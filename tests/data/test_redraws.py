"""New draws of the treatments on one network."""

import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal

import nct_torch as nct
from tests import examples, reference
from tests.situations import BERNOULLI, SITUATIONS, UNTREATED, Situation

ESTIMATORS = ["adjusted", "ht", "hajek"] * 4


@pytest.mark.parametrize(("name", "estimator"), list(zip(SITUATIONS, ESTIMATORS, strict=True)))
def test_a_replicate_is_the_experiment_built_afresh_from_its_arrays(name, estimator):
    example = SITUATIONS[name].make(blocks=24)
    twin = example.twin
    planned = example.experiment(treatment=None, outcome=None)
    batch = planned.rerandomize(example.potential, replicates=3, seed=1)
    options = {"max_depth": 2, "min_size": 1, "split_alpha": 0.9, "random_state": 0}
    if name in ("weights", "no network"):
        options["effects"] = ["net", nct.Rollout("offer", 0.2)]
    tree = nct.NetworkCausalTree(**options, **example.estimator(estimator))
    trees = tree.fit_batch(batch)
    for number in (0, 2):
        w = batch[number].cell.numpy() // twin.levels
        y = twin.observe(w, None).observed(example.potential)
        afresh = example.experiment(treatment=w, outcome=y)
        assert_array_equal(batch[number].cell, twin.cell)
        assert_array_equal(batch[number].outcome, y)
        expected = tree.fit(afresh).summary()
        examples.assert_same(trees[number].summary(), expected)
        examples.assert_same(trees[number].splits(), tree.splits())
        examples.assert_same(tree.fit(batch[number]).summary(), expected)
    trees[2].result.check_fitted_on(afresh, "this test")


def assert_draws_follow(laws, experiment):
    """Every assignment of two clusters is drawn about as often as it should be, or never."""
    draws = 20_000
    cells = len(experiment.cells)
    batch = experiment.rerandomize(np.zeros((len(experiment), cells)), replicates=draws)
    own = batch.sample.all_cells.view(draws, -1)[:, experiment.place].numpy() // (cells // 2)
    first, second = (law[0] @ 3 ** np.arange(law[0].shape[1]) for law in laws)
    key = np.add.outer(first, second * 3 ** laws[0][0].shape[1]).ravel()
    size = 3 ** len(experiment)
    chance = np.bincount(key, np.outer(laws[0][2], laws[1][2]).ravel(), size)
    seen = np.bincount(own @ 3 ** np.arange(len(experiment)), minlength=size)
    assert not seen[chance == 0].any()
    assert scipy.stats.chisquare(seen[chance > 0], draws * chance[chance > 0]).pvalue > 1e-3


@pytest.mark.parametrize("among", [False, True])
@pytest.mark.parametrize("within", ["bernoulli", "complete"])
def test_draws_follow_a_two_stage_design(within, among):
    options = {"saturations": (0, 0.4, 0.7), "within": within, "among": among}
    example = Situation((4, 3), network=False, required_cells=UNTREATED, **options).make(1, 2)
    assert_draws_follow(example.laws, example.experiment())


@pytest.mark.parametrize("name", ["bernoulli", "complete", "strata", "arms", "sampled"])
def test_draws_follow_the_other_designs(name):
    example = Situation((4, 3), network=False).make(blocks=2)
    strata = np.array([0, 1, 0, 1, 0, 0, 0])
    halves = [reference.urns(np.zeros(4), {0: 2}), reference.urns(np.zeros(3), {0: 2})]
    every = [[*one, *other] for one in halves[0][0] for other in halves[1][0]]
    design, laws = {
        "bernoulli": (example.given["design"], example.laws),
        "complete": (nct.Complete(0.5), halves),
        "strata": (
            nct.Complete(0.5, strata=strata),
            [reference.urns(strata[:4], {0: 1, 1: 1}), halves[1]],
        ),
        "arms": (
            nct.MultiArm({0: 0.3, 1: 0.3, 2: 0.4}, treated=1, control=0, exposing=2),
            [reference.arms(size, [0.3, 0.3, 0.4], [0, 1, 2], [0, 0, 1]) for size in (4, 3)],
        ),
        "sampled": (nct.Sampled(np.array(every)), halves),
    }[name]
    changes = {"treatment": None, "outcome": None, "required_cells": [(0, 1), (1, 1)]}
    assert_draws_follow(laws, example.experiment(design=design, **changes))


def test_a_draw_depends_on_the_seed_and_its_number_alone():
    example = BERNOULLI.make()
    few, many, other = (
        example.experiment().rerandomize(example.potential, replicates=count, seed=seed)
        for count, seed in [(3, 5), (1000, 5), (3, 6)]
    )
    assert_allclose(few[2].outcome, many[2].outcome)
    assert (few[2].cell != few[1].cell).any() and (few[2].cell != other[2].cell).any()


def test_potential_outcomes_may_lack_only_the_impossible_cells():
    example = SITUATIONS["households"].make()
    potential = example.potential.copy()
    potential[:, 3] = np.nan
    assert example.experiment().rerandomize(potential)[0].outcome.isfinite().all()
    potential[5, 1] = np.nan
    with pytest.raises(nct.InputError, match="lacks a cell that is possible for 1 unit.*row 5"):
        example.experiment().rerandomize(potential)
    with pytest.raises(nct.InputError, match="one for each of the 4 cells"):
        example.experiment().rerandomize(example.potential[:, :3])
