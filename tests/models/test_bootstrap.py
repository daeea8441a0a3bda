import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from sklearn.metrics import adjusted_rand_score

import nct_torch as nct
from nct_torch.models import bootstrap as bootstrap_module
from tests import examples
from tests.reference_tree import members
from tests.situations import SITUATIONS

GIVEN = examples.arguments(clusters=14, size=40, density=0.04, messy=True)


def repeated(copies, weight=None):
    """An experiment that really holds so many copies of each cluster, and each one's original."""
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
        sample_weight=None if weight is None else weight[rows],
    )
    return experiment, original


@pytest.mark.parametrize(
    ("draws", "options"),
    [
        (1000, {"max_depth": 2, "max_bins": 8}),
        (1000, {"max_depth": 2, "max_bins": 8, "estimator": "hajek"}),
        (8, {"max_bins": None, "effects": "total"}),
        (8, {"max_bins": 6, "criterion": "in_sample"}),
        (8, {"variance": "cluster", "estimate_on": "all"}),
        (8, {"effects": ["net", nct.Rollout(0.6, 0.2)], "estimator": "hajek"}),
    ],
)
def test_a_weighted_draw_equals_a_fit_on_repeated_clusters(draws, options):
    experiment = nct.Experiment(**GIVEN)
    tree = nct.NetworkCausalTree(min_size=3, random_state=0, **options)
    stability = nct.bootstrap(tree.fit(experiment), experiment, draws=draws, seed=1)
    assert stability.weights.max() > 1 and len(stability.trees.splits()) > draws
    for number in (0, 1, draws // 2, draws - 1):
        draw = stability.trees[number]
        discovery, estimation = stability.weights[number].numpy()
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
    shape = {"clusters": 80, "cluster_size": 20, "link_probability": 0.05}
    experiment = nct.simulate(**shape, effect_size=3)[0]
    tree = nct.NetworkCausalTree(
        max_depth=1, estimator=estimator, variance="cluster", random_state=0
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


WEIGHT = np.random.default_rng(0).choice([0, 1, 3.0], 14 * 40)


def test_with_survey_weights_a_draw_equals_a_fit_on_repeated_clusters():
    experiment = nct.Experiment(**GIVEN, sample_weight=WEIGHT)
    tree = nct.NetworkCausalTree(min_size=2, random_state=0)
    stability = nct.bootstrap(tree.fit(experiment), experiment, draws=3, seed=1)
    for draw, (discovery, estimation) in zip(
        stability.trees, stability.weights.numpy(), strict=True
    ):
        copy, original = repeated(discovery + estimation, WEIGHT)
        tree.fit(copy, discovery=np.flatnonzero(discovery[original]))
        examples.assert_same(draw.summary(), tree.summary())
        examples.assert_same(draw.splits(), tree.splits())


@pytest.mark.parametrize("estimator", ["ht", "hajek"])
def test_the_leaves_intervals_come_from_repeated_estimation_clusters(estimator, monkeypatch):
    experiment = nct.Experiment(**GIVEN, sample_weight=WEIGHT)
    options = {"effects": ["treatment", nct.Rollout(0.6, 0.2)], "estimator": estimator}
    tree = nct.NetworkCausalTree(**options, max_depth=1, min_size=2, criterion="in_sample")
    stability = nct.bootstrap(tree.fit(experiment, discovery=range(6)), experiment, draws=5, seed=0)
    real = bootstrap_module.resample_clusters
    drawn = []
    monkeypatch.setattr(
        bootstrap_module, "resample_clusters", lambda *given: drawn.append(real(*given)) or drawn[0]
    )
    intervals = stability.intervals(level=0.8)
    estimates = []
    for copies in drawn[0].numpy():
        assert copies[6:].sum() == copies.sum() == 8
        copy, _ = repeated(copies, WEIGHT)
        effects = list(tree.result.effects)
        table = nct.estimate_effects(
            copy, by=tree.apply(copy), effects=effects, estimator=estimator
        )
        estimates.append(table.estimate)
    assert_allclose(intervals.std_error, np.std(estimates, 0, ddof=1))
    assert_allclose(intervals[["ci_low", "ci_high"]].T, np.quantile(estimates, [0.1, 0.9], 0))


@pytest.mark.parametrize(
    ("name", "estimator"),
    list(zip(SITUATIONS, ["ht", "hajek", "adjusted"] * 4, strict=True)),
)
def test_a_redrawn_split_is_the_fit_with_those_discovery_clusters(name, estimator):
    experiment = SITUATIONS[name].make(blocks=30).experiment()
    options = {"estimator": estimator, "max_depth": 2, "min_size": 1, "split_alpha": 0.9}
    tree = nct.NetworkCausalTree(**options, random_state=0).fit(experiment)
    stability = nct.bootstrap(tree, experiment, draws=2, resample="split", seed=0)
    assert_allclose(stability.intervals().estimate, tree.summary().query("is_leaf").estimate)
    for draw in stability.trees:
        tree.fit(experiment, discovery=draw.discovery_clusters_)
        examples.assert_same(draw.summary(), tree.summary())
        examples.assert_same(draw.splits(), tree.splits())


def test_so_it_is_with_kept_ties_into_clusters_that_have_no_outcome():
    example = SITUATIONS["kept ties"].make(blocks=20)
    outcome = np.where(example.given["cluster"] % 4 == 3, np.nan, example.given["outcome"])
    experiment = example.experiment(outcome=outcome)
    tree = nct.NetworkCausalTree(max_depth=0, random_state=0).fit(experiment)
    for draw in nct.bootstrap(tree, experiment, draws=4, resample="split", seed=0).trees:
        tree.fit(experiment, discovery=draw.discovery_clusters_)
        examples.assert_same(draw.summary(), tree.summary())


def test_with_kept_ties_a_resampled_draw_counts_the_kept_units_by_their_copies():
    example = SITUATIONS["kept ties"].make(blocks=30)
    twin = example.twin
    experiment = example.experiment()
    tree = nct.NetworkCausalTree(min_size=1, max_depth=1, random_state=0).fit(experiment)
    with pytest.warns(nct.DataWarning, match="approximate"):
        stability = nct.bootstrap(tree, experiment, draws=5, seed=0)
    for draw, weights in zip(stability.trees, stability.weights.numpy(), strict=True):
        discovery, estimation = weights[:, twin.cluster]
        surely = twin.inside(estimation > 0) & twin.eligible
        possibly = twin.inside(discovery == 0) & twin.eligible
        inside = members(draw, example.x)
        for row in draw.summary().itertuples():
            copies = estimation * inside[row.node]
            assert copies @ surely <= row.n_estimation <= copies @ possibly


def test_another_experiment_is_refused(fitted):
    with pytest.raises(nct.InputError, match="the experiment that the model was fitted on"):
        nct.bootstrap(fitted[0], nct.simulate(clusters=20)[0])
