"""What would give a wrong answer in silence is refused, or raises a warning."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import nct_torch as nct
from tests import examples
from tests.situations import BERNOULLI, SITUATIONS

UNITS, EDGES, NAMES = examples.frames(clusters=8, size=20, density=0.08)


def build(units=UNITS, edges=EDGES, **changes):
    return nct.Experiment.from_frames(units, edges, **NAMES | changes)


def with_two_swapped(column):
    """Two eligible units of one cell and village, so that no sum by cell can tell."""
    experiment = build()
    one, other = np.flatnonzero((experiment.cell == 1) & (experiment.cluster == 0))[:2]
    values = UNITS[column].to_numpy().copy()
    values[[one, other]] = values[[other, one]]
    return build(UNITS.assign(**{column: values}))


@pytest.fixture(scope="module")
def models():
    tree = nct.NetworkCausalTree(max_depth=1, min_size=1, random_state=0)
    forest = nct.NetworkCausalForest(n_trees=20, max_depth=1, random_state=0)
    return tree.fit(build()), forest.fit(build())


OTHERS = {
    "outcomes": lambda: with_two_swapped("y"),
    "covariate": lambda: with_two_swapped("z"),
    "chances": lambda: build(design=nct.Bernoulli(0.45)),
    "design": lambda: build(design=nct.Complete()),
    "exposure": lambda: build(exposure=nct.Exposure(0.5, share=True)),
    "network": lambda: build(edges=EDGES[1:]),
    "weights": lambda: build(sample_weight="age"),
    "trimming": lambda: build(min_probability=0.05),
}


@pytest.mark.parametrize("other", OTHERS)
def test_other_data_than_the_fitted_are_refused(other, models, tmp_path):
    tree, forest = models
    experiment = OTHERS[other]()
    for use in (
        lambda: nct.bootstrap(tree, experiment, draws=2),
        lambda: nct.write_report(tmp_path / "report", tree, experiment),
        lambda: forest.predict(experiment, out_of_bag=True),
    ):
        with pytest.raises(nct.InputError, match="the experiment that the model was fitted on"):
            use()
    assert not list(tmp_path.iterdir())


def test_the_same_data_in_another_order_are_accepted(models):
    tree, forest = models
    shuffled = build(UNITS.sample(frac=1, random_state=0), EDGES.sample(frac=1, random_state=0))
    one, other = (nct.bootstrap(tree, own, draws=3, seed=0) for own in (build(), shuffled))
    examples.assert_same(one.trees.summary(), other.trees.summary())
    one, other = (forest.predict(own, out_of_bag=True) for own in (build(), shuffled))
    examples.assert_same(one, other.sort_index())


def test_arrays_in_another_order_are_accepted():
    given = examples.arguments()
    order = np.random.default_rng(0).permutation(len(given["cluster"]))
    shuffled = nct.Experiment(
        **{name: given[name][order] for name in ("treatment", "outcome", "cluster")},
        covariates=given["covariates"].iloc[order],
        adjacency=given["adjacency"][np.ix_(order, order)],
        design=nct.Bernoulli(given["design"].p[order]),
    )
    experiment = nct.Experiment(**given)
    tree = nct.NetworkCausalTree(min_size=1, random_state=0).fit(experiment)
    one, other = (nct.bootstrap(tree, own, draws=3, seed=0) for own in (experiment, shuffled))
    examples.assert_same(one.trees.summary(), other.trees.summary())


def fixed_total(rng):
    return rng.permuted(np.tile(np.arange(72) % 2, (2000, 1)), axis=1)


def matched_clusters(rng):
    first = rng.random((2000, 6, 1)) < 0.5
    return rng.random((2000, 72)) < np.where(np.dstack([first, ~first]), 0.7, 0.3).reshape(
        2000, 12
    ).repeat(6, 1)


def one_pattern(rng):
    return np.tile(rng.permuted(np.tile(np.arange(6) % 2, (2000, 1)), axis=1), 12)


def coins(rng):
    return rng.random((2000, 72)) < 0.3


def fixed_in_each_cluster(rng):
    return rng.permuted(np.tile(np.arange(6) % 2, (2000, 12, 1)), axis=2).reshape(2000, 72)


def rarely_treated_clusters(rng):
    return (rng.random((2000, 12)) < 0.03).repeat(6, 1) & (rng.random((2000, 72)) < 0.5)


def sampled(draws):
    example = BERNOULLI.but(sizes=(6,)).make()
    return example.experiment(design=nct.Sampled(draws), treatment=None, outcome=None)


@pytest.mark.parametrize("sampler", [fixed_total, matched_clusters, one_pattern])
def test_draws_that_are_dependent_between_clusters_raise_a_warning(sampler):
    with pytest.warns(nct.DataWarning, match="dependent between clusters"):
        sampled(sampler(np.random.default_rng(0)))


@pytest.mark.parametrize("sampler", [coins, fixed_in_each_cluster, rarely_treated_clusters])
def test_independent_clusters_do_not(sampler):
    for seed in range(3):
        assert not sampled(sampler(np.random.default_rng(seed))).warnings


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_draws_may_be_in_half_precision(dtype):
    draws = coins(np.random.default_rng(0))
    found = sampled(torch.tensor(draws).to(dtype)).probabilities
    assert_allclose(found, sampled(draws).probabilities)
    assert_allclose(found[:, 2:].sum(1), draws.mean(0))


@pytest.mark.parametrize("code", [-99, 999, -9])
def test_a_code_for_missing_among_the_outcomes_raises_a_warning(code):
    y = UNITS.y.abs().mask(UNITS.index < 3, code)
    with pytest.warns(nct.DataWarning, match=f"The outcome is {code} for 3 units"):
        experiment = build(UNITS.assign(y=y))
    assert f"is {code} for" in " ".join(nct.NetworkCausalTree().fit(experiment).notes_)


def test_a_score_of_99_is_no_such_code():
    assert not build(UNITS.assign(y=UNITS.index % 100)).warnings


@pytest.mark.parametrize("name", SITUATIONS)
def test_a_forest_predicts_the_default_effects_of_each_situation(name):
    """Hájek trees must find exactly the effects of outcomes that have no noise."""
    example = SITUATIONS[name].make(blocks=60)
    y = np.where(example.twin.seen, np.array([5, 7, 8, 16])[example.twin.cell], np.nan)
    experiment = example.experiment(outcome=y)
    forest = nct.NetworkCausalForest(n_trees=20, max_depth=1, random_state=0).fit(experiment)
    truth = {"treatment": 3, "spillover": 2, "total": 11}
    predicted = forest.predict(experiment)
    assert set(predicted) <= set(example.contrasts())
    for effect, values in predicted.items():
        assert_allclose(values, truth[effect])
