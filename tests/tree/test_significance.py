import numpy as np
import pandas as pd
import pytest
import scipy.stats
import torch
from numpy.testing import assert_allclose

import nct_torch as nct
from nct_torch.kernels.sign_flips import flip_rounds
from tests import examples
from tests.reference_tree import TwinTree, members
from tests.situations import SITUATIONS


def with_categories(units, rng):
    return {
        "x1": rng.choice(list("abcdef"), units),
        "x2": np.where(rng.random(units) < 0.2, np.nan, rng.random(units)),
    }


def village_shocks(x, rng):
    return rng.normal(size=len(x)) + rng.normal(0, 2, 30).repeat(100)


def village_covariates(units, rng):
    return rng.normal(size=(30, 3)).repeat(100, 0)


@pytest.mark.parametrize(
    "data",
    [
        {},
        {"covariates": with_categories},
        {"covariates": village_covariates, "baseline": village_shocks},
    ],
    ids=["binary", "categories and gaps", "clustered"],
)
def test_without_heterogeneity_few_trees_split(data):
    batch = nct.simulate(true_effects={"treatment": 0.0}, replicates=80, **data)
    tree = nct.NetworkCausalTree(max_depth=1, max_bins=16, criterion="in_sample", random_state=0)
    assert len(tree.fit_batch(batch).splits()) > 74
    assert len(tree.set_params(split_alpha=0.1).fit_batch(batch).splits()) <= scipy.stats.binom.ppf(
        0.99, 80, 0.1
    )


def test_real_splits_pass_and_show_their_p_values():
    tree = nct.NetworkCausalTree(split_alpha=0.05, random_state=0).fit(
        nct.simulate(effect_size=4)[0]
    )
    assert set(tree.splits().covariate) == {"x1", "x2"} and (tree.splits().p_value <= 0.05).all()
    assert "p = 0.0" in str(tree)


def test_the_p_value_equals_that_from_every_flip_of_signs():
    given = examples.arguments(3, clusters=16, size=30, density=0.06)
    given["outcome"] = np.random.default_rng(0).normal(size=len(given["outcome"]))
    experiment = nct.Experiment(**given)
    options = {
        "effects": "treatment",
        "criterion": "in_sample",
        "max_depth": 1,
        "min_size": 0,
        "max_bins": None,
    }
    tree = nct.NetworkCausalTree(**options, split_alpha=1).fit(experiment, discovery=range(8))
    rows = experiment.eligible.numpy() & (given["cluster"] < 8)
    psi = nct.functional.scores(
        experiment.outcome, experiment.cell, experiment.probabilities
    ).numpy()[rows]
    x, split = given["covariates"][rows], tree.splits().iloc[0]

    def contributions(left):
        u = np.bincount(given["cluster"][rows], (left - left.mean()) * (psi - psi.mean()))
        return u / np.linalg.norm(u)

    every = np.array(
        [contributions(x[name] <= cut) for name in x for cut in np.unique(x[name])[:-1]]
    )
    flips = 1 - 2 * (np.arange(256)[:, None] >> np.arange(8) & 1)
    observed = contributions(x[split.covariate] <= split.cutoff).sum() ** 2
    assert split.p_value == pytest.approx(
        (((flips @ every.T) ** 2).max(1) >= observed - 1e-9).mean(), abs=0.05
    )


@pytest.mark.parametrize("estimator", ["ht", "hajek"])
def test_the_test_of_two_leaves_uses_their_covariance(estimator):
    """Two leaves' difference is one contrast, whose scores carry each leaf's sign and size."""
    given = examples.arguments(clusters=30)
    experiment, twin = nct.Experiment(**given), examples.twin_of(given)
    tree = nct.NetworkCausalTree(
        max_depth=1, min_size=1, criterion="in_sample", estimator=estimator
    )
    leaf = tree.fit(experiment, discovery=range(12)).apply(experiment)
    held_out, y = twin.eligible & (given["cluster"] >= 12), np.zeros(len(leaf))
    for node, sign in ((1, 1), (2, -1)):
        units = np.flatnonzero(held_out & (leaf == node))
        y[units] = (
            sign * (twin.hajek(units)[2] if estimator == "hajek" else twin.y)[units] / len(units)
        )
    gap = np.diff(tree.summary().query("is_leaf and effect == 'treatment'").estimate)[0]
    statistic = gap**2 / twin.pairwise(np.flatnonzero(held_out), "treatment", y)
    found = tree.heterogeneity().set_index("effect").loc["treatment"]
    assert_allclose(
        [found.statistic, found.p_value], [statistic, scipy.stats.chi2.sf(statistic, 1)]
    )


def test_simultaneous_intervals_hold_for_all_leaves():
    batch = nct.simulate(true_effects={"treatment": 1.0, "spillover": 1.0}, replicates=200)
    trees = nct.NetworkCausalTree(
        criterion="in_sample", estimator="hajek", random_state=0
    ).fit_batch(batch)
    covered = []
    for simultaneous in (False, True):
        leaves = trees.summary(simultaneous=simultaneous).query("is_leaf and effect == 'spillover'")
        covered.append(leaves.eval("ci_low <= 1 <= ci_high").groupby(leaves.replicate).all().mean())
    assert covered[0] < 0.85 and covered[1] > 0.91


def flipped_statistics(naive, node, observed_left, signs):
    """The observed statistic, and in each draw of `signs` (clusters, draws) the largest."""
    twin = naive.twin
    v = twin.v[node]
    rank = np.searchsorted(np.unique(twin.cluster[naive.sides[0]]), twin.cluster[node])
    in_cluster = rank[:, None] == np.arange(len(signs))
    psi = np.array([psi[node] for psi, _ in naive.scores(node).values()])
    centred = psi - np.outer(psi.sum(1), v / v.sum())
    omega = np.array(list(naive.effects.values())) / sum(naive.effects.values())

    def statistic(left, signs):
        """`left` is (draws, units), or one mask for all draws."""
        share = (left @ v / v.sum())[..., None]
        u = (centred[:, None] * (left - share)) @ in_cluster
        return omega @ ((u * signs.T).sum(2) ** 2 / np.maximum((u**2).sum(2), 1e-12))

    lefts = [left for left in naive.candidates(node) if naive.feasible(node, left)]
    # Categories are also put in order anew in each draw. A missing one is a category here.
    region = pd.get_dummies(naive.x.region.iloc[node], dummy_na=True).to_numpy()
    region = region[:, region.any(0)]
    for own in centred:
        order = ((own * signs[rank].T) @ region / (v @ region)).argsort(1).argsort(1)
        lefts += [(order <= last) @ region.T for last in range(region.shape[1] - 1)]
    largest = np.max([statistic(left, signs) for left in lefts], 0)
    return statistic(observed_left, np.ones((len(signs), 1)))[0], largest


def draw_until(exceeds, enough):
    """Besag and Clifford's p-value, a draw at a time."""
    count = 0
    for number, exceeded in enumerate(exceeds, 1):
        count += exceeded
        if count == enough:
            return enough / number
    return (count + 1) / (len(exceeds) + 1)


@pytest.mark.parametrize(
    ("name", "estimator", "alpha"),
    [("weights", "hajek", 0.05), ("weights", "ht", 0.6), ("everything", "hajek", 1)],
)
def test_p_values_equal_the_naive_ones_with_sequential_stopping(name, estimator, alpha):
    rounds = flip_rounds(0, 44, (128, 256, 999), torch.device("cpu"))
    signs = np.hstack([flips.signs[:, flips.distinct] for flips in rounds])
    assert signs.shape == (44, 999) and abs(signs[1:].mean()) < 0.02
    example = SITUATIONS[name].make(seed=2, blocks=50)
    options = {"effects": {"treatment": 2, "spillover": 1}, "min_size": 1, "estimator": estimator}
    options |= {"criterion": "in_sample", "normalize": "variance"}
    tree = nct.NetworkCausalTree(**options, split_alpha=alpha, max_depth=2, random_state=0)
    tree.fit(example.experiment(), discovery=range(44))
    naive = TwinTree(example.twin, example.x, example.twin.cluster < 44, **options)
    inside = members(tree, example.x)
    tested = tree.result.view.nodes.p_value
    assert np.isfinite(tested).sum() > 1
    for number in np.flatnonzero(np.isfinite(tested)):
        node = np.flatnonzero(inside[number] & naive.discovery)
        left = max(naive.candidates(node), key=lambda left, node=node: naive.gain(node, left))
        observed, largest = flipped_statistics(naive, node, left, signs)
        expected = draw_until(largest >= observed * (1 - 1e-5), int(1000 * alpha))
        assert tested[number] == pytest.approx(expected)
        assert (number in set(tree.splits().node)) == (expected <= alpha)
