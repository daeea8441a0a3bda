import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import nct_torch as nct
from nct_torch.forest.training import plan_forest
from nct_torch.kernels.random import seed_key
from tests import examples


def smooth(seed, clusters):
    effects = {"treatment": lambda x: 2 * x.x1, "spillover": lambda x: -x.x2}
    return nct.simulate(
        clusters=clusters,
        seed=seed,
        true_effects=effects,
        covariates=lambda n, r: r.normal(size=(n, 4)),
    )


def test_a_forest_follows_smooth_effects_better_than_a_tree():
    experiment, unseen = smooth(0, 60)[0], smooth(1, 5)
    forest = nct.NetworkCausalForest(n_trees=100, random_state=0).fit(experiment)
    tree = nct.NetworkCausalTree(
        estimator="hajek", normalize="variance", max_depth=4, random_state=0
    ).fit(experiment)
    truth = unseen.true_effects(effects=["treatment", "spillover"])
    ours, theirs = (
        ((model.predict(unseen[0]) - truth)[truth.columns] ** 2).mean().sum()
        for model in (forest, tree)
    )
    assert ours < 0.8 * theirs
    assert forest.importance().covariate[:2].tolist() == ["x1", "x2"]


def test_noise_with_many_values_gets_little_importance():
    experiment = nct.simulate("mixed", effect_size=2)[0]
    importance = nct.NetworkCausalForest(n_trees=50, random_state=0).fit(experiment).importance()
    assert set(importance.covariate[:2]) == {"x1", "x2"} and importance.importance[2] < 0.08


@pytest.mark.parametrize("estimator", ["hajek", "ht"])
def test_a_prediction_divides_sums_that_are_pooled_over_the_trees(estimator):
    weight = 1.0 + np.arange(480) % 3
    given = examples.arguments(clusters=12, size=40, density=0.04) | {"sample_weight": weight}
    experiment = nct.Experiment(**given)
    options = {"n_trees": 10, "stages": 1, "max_depth": 3, "random_state": 0}
    forest = nct.NetworkCausalForest(estimator=estimator, **options).fit(experiment)
    plan = plan_forest(experiment.sample, 10, False, 0.5, seed_key(0, torch.device("cpu")))

    x, cell = experiment.covariates.to_numpy(), experiment.cell.numpy()
    chance = experiment.probabilities.numpy()[np.arange(480), cell]
    in_cell = (cell[:, None] == np.arange(3)) * (weight / chance)[:, None]
    denominator = in_cell if estimator == "hajek" else np.tile(weight[:, None], 3)
    terms = np.hstack([in_cell * given["outcome"][:, None], denominator])
    view, pooled = forest.result.view, np.zeros_like(terms)

    def add_leaves(node, inside, held_out, parent_mean):
        rows = terms[inside & held_out]
        mean = np.vstack([rows, *parent_mean]).mean(0)
        if view.is_leaf[node]:
            pooled[inside] += mean
            return
        right = x[:, view.nodes.feature[node]] > view.nodes.cutoff[node]
        for child, side in zip(view.children(node), (~right, right), strict=True):
            add_leaves(child, inside & side, held_out, [mean])

    for root, clusters in zip(np.unique(view.root), plan.estimation.numpy(), strict=True):
        held_out = (clusters[given["cluster"]] > 0) & experiment.eligible.numpy()
        add_leaves(root, np.ones(480, bool), held_out, [])
    means = pooled[:, :3] / pooled[:, 3:]
    assert_allclose(forest.predict(experiment), means[:, [2, 1]] - means[:, :1])


def test_an_out_of_bag_prediction_ignores_its_own_clusters_outcomes():
    given = examples.arguments(clusters=12, size=40, density=0.04)
    own, found = given["cluster"] == 3, []
    for outcome in (given["outcome"], given["outcome"] + 50 * own * given["treatment"]):
        experiment = nct.Experiment(**given | {"outcome": outcome})
        forest = nct.NetworkCausalForest(n_trees=60, random_state=0).fit(experiment)
        found.append(forest.predict(experiment, out_of_bag=True))
    examples.assert_same(found[0][own], found[1][own])
    assert not np.allclose(found[0][~own], found[1][~own])


def test_intervals_cover_a_constant_effect():
    covered = []
    for experiment in nct.simulate(true_effects={"treatment": 1, "spillover": 1}, replicates=4):
        forest = nct.NetworkCausalForest(n_trees=200, max_depth=4, random_state=0).fit(experiment)
        covered.append(
            forest.intervals(experiment.covariates[:300]).eval("ci_low <= 1 <= ci_high").mean()
        )
    assert 0.88 < np.mean(covered) < 1


def test_bad_forests_are_refused():
    with pytest.raises(nct.InputError, match="multiple of 5"):
        nct.NetworkCausalForest(n_trees=12).fit(examples.experiment())
    with pytest.raises(nct.InputError, match="needs 4 clusters"):
        nct.NetworkCausalForest().fit(examples.experiment(clusters=3))
    forest = nct.NetworkCausalForest(n_trees=10).fit(experiment := examples.experiment())
    with pytest.raises(nct.InputError, match="need the Experiment"):
        forest.predict(experiment.covariates, out_of_bag=True)


@pytest.mark.parametrize("options", [{"n_trees": 10**9}, {"n_trees": 10**20}, {"stages": 10**9}])
def test_a_forest_that_could_not_fit_in_memory_is_refused_at_once(options):
    with pytest.raises(nct.InputError, match=next(iter(options))):
        nct.NetworkCausalForest(**options).fit(examples.experiment())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"criterion": "score"}, 'does not support criterion="score"'),
        ({"effects": "complier(treatment)"}, r"cannot predict complier\(treatment\)"),
        ({"effects": {"takeup(treatment)": 1}}, r"cannot predict takeup\(treatment\)"),
        ({"report": ["treatment", "complier(treatment)"]}, "on compliers"),
        ({"estimate_on": "all_corrected"}, "no option 'estimate_on'"),
    ],
)
def test_options_of_a_single_tree_are_refused_by_name(options, message):
    given = examples.arguments()
    experiment = nct.Experiment(**given, takeup=given["treatment"])
    with pytest.raises(nct.InputError, match=message):
        nct.NetworkCausalForest().set_params(**options).fit(experiment)


def whole_clusters_treated(treated):
    given = examples.arguments(clusters=len(treated), size=40, density=0.04)
    design = {"design": nct.TwoStage([0, 1]), "required_cells": [(0, 0), (1, 1)]}
    treatment = np.repeat(treated, 40)
    outcome = 5 + 2 * treatment + np.random.default_rng(0).normal(size=len(treatment))
    return nct.Experiment(**given | design | {"treatment": treatment, "outcome": outcome})


@pytest.mark.filterwarnings("ignore::nct_torch.errors.DataWarning")
def test_six_whole_clusters_give_an_estimate_and_a_warning():
    experiment = whole_clusters_treated([0, 1] * 3)
    with pytest.warns(nct.DataWarning, match="observed in only 3 of the 6 clusters"):
        forest = nct.NetworkCausalForest(n_trees=100, random_state=0).fit(experiment)
    total = forest.predict(experiment).total
    assert total.notna().all() and total.mean() == pytest.approx(2, abs=0.4)  # 3 standard errors
    assert "no clear sign" not in str(forest.presentation(experiment))


@pytest.mark.filterwarnings("ignore::nct_torch.errors.DataWarning")
def test_a_forest_with_an_empty_cell_is_refused():
    with pytest.raises(nct.InputError, match="cannot estimate total"):
        nct.NetworkCausalForest(n_trees=10).fit(whole_clusters_treated([1] * 6))
