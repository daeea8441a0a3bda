import numpy as np
import pytest
import scipy.linalg
from sklearn.metrics import adjusted_rand_score

import nct_torch as nct
from tests import examples

GIVEN = examples.arguments(clusters=14, size=40, density=0.04, messy=True)


def repeated(copies):
    """An experiment that really holds each cluster so many times, and each new cluster's original."""
    original = np.repeat(np.arange(len(copies)), copies)
    rows = (original[:, None] * 40 + np.arange(40)).ravel()
    experiment = nct.Experiment(
        covariates=GIVEN["covariates"].iloc[rows].reset_index(drop=True),
        treatment=GIVEN["treatment"][rows],
        outcome=GIVEN["outcome"][rows],
        adjacency=scipy.linalg.block_diag(
            *(GIVEN["adjacency"][np.ix_(own, own)] for own in rows.reshape(-1, 40))
        ),
        cluster=np.repeat(np.arange(len(original)), 40),
        design=nct.Bernoulli(GIVEN["design"].p[rows]),
    )
    return experiment, original


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"max_bins": None, "effects": "total"},
        {"max_bins": 6, "criterion": "in_sample"},
        {"estimator": "hajek", "max_bins": 16},
        {"variance": "cluster", "estimate_on": "all"},
    ],
)
def test_a_weighted_draw_equals_a_fit_on_repeated_clusters(options):
    experiment, tree = (
        nct.Experiment(**GIVEN),
        nct.NetworkCausalTree(min_size=3, random_state=0, **options),
    )
    stability = nct.bootstrap(tree.fit(experiment), experiment, draws=8, seed=1)
    assert stability.weights.max() > 1 and len(stability.trees.splits()) > 16
    for draw, (discovery, estimation) in zip(
        stability.trees, stability.weights.numpy(), strict=True
    ):
        assert "estimate_on" in options or not (discovery * estimation).any()
        copy, original = repeated(np.maximum(discovery, estimation))
        assert len(original) == 14
        tree.fit(copy, discovery=np.flatnonzero(discovery[original]))
        examples.assert_same(draw.summary(), tree.summary())
        examples.assert_same(draw.splits(), tree.splits())


@pytest.fixture(scope="module")
def fitted():
    experiment = nct.simulate(effect_size=3)[0]
    return nct.NetworkCausalTree(max_depth=2, random_state=0).fit(experiment), experiment


def test_real_structure_recurs(fitted):
    stability = nct.bootstrap(*fitted, draws=200, seed=0)
    frequency = stability.covariates().set_index("covariate").frequency
    assert frequency[["x1", "x2"]].min() > 0.9 and frequency.drop(["x1", "x2"]).max() < 0.2
    assert stability.splits().at_root.sum() == pytest.approx(1)
    assert stability.rules().set_index("rule").frequency["x1 = 0 and x2 = 0"] > 0.7
    assert "Median agreement" in str(stability)


def test_agreement_is_the_adjusted_rand_index():
    experiment = nct.Experiment(**GIVEN)
    tree = nct.NetworkCausalTree(min_size=3, random_state=0).fit(experiment)
    stability, x = (
        nct.bootstrap(tree, experiment, draws=6, seed=0),
        experiment.covariates[experiment.eligible.numpy()],
    )
    expected = [adjusted_rand_score(tree.apply(x), draw.apply(x)) for draw in stability.trees]
    assert list(stability.agreement().agreement) == pytest.approx(expected)


@pytest.mark.parametrize("estimator", ["ht", "hajek", "adjusted"])
def test_the_leaves_spread_is_near_the_cluster_standard_error(estimator):
    experiment = nct.simulate(clusters=80, effect_size=3)[0]
    tree = nct.NetworkCausalTree(
        max_depth=2, estimator=estimator, variance="cluster", random_state=0
    ).fit(experiment)
    intervals = nct.bootstrap(tree, experiment, draws=300, seed=0).intervals()
    assert list(intervals.std_error) == pytest.approx(
        list(tree.summary().query("is_leaf").std_error), rel=0.2
    )
    assert (
        (intervals.ci_low < intervals.estimate) & (intervals.estimate < intervals.ci_high)
    ).all()


def test_redrawing_the_split_keeps_every_cluster_once(fitted):
    weights = nct.bootstrap(*fitted, draws=20, resample="split", seed=0).weights
    assert (
        (weights.sum(1) == 1).all()
        and (weights.sum(2) == 15).all()
        and len(weights.unique(dim=0)) == 20
    )


def test_a_draw_depends_on_the_seed_and_its_number_alone(fitted):
    few, many = (nct.bootstrap(*fitted, draws=draws, seed=3) for draws in (3, 40))
    examples.assert_same(few.trees.summary(), many.trees.summary().query("replicate < 3"))
    assert set(few.trees.heterogeneity().note) == {"bootstrap draws are not tested"}


def test_another_experiment_is_refused(fitted):
    with pytest.raises(nct.InputError, match="the experiment that the model was fitted on"):
        nct.bootstrap(fitted[0], nct.simulate(clusters=20)[0])
