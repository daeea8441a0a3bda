import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from sklearn.tree import DecisionTreeRegressor

import nct_torch as nct
from nct_torch.tree import search
from tests import examples
from tests.reference_tree import TwinTree, partition

DEFAULTS = {
    "effects": {"treatment": 0.7, "spillover": 0.3},
    "criterion": "honest",
    "normalize": "effect",
    "estimator": "ht",
    "variance": "pairwise",
    "min_size": 1,
}
VARIANTS = [
    {},
    {"criterion": "in_sample"},
    {"criterion": "honest_as_printed"},
    {"estimator": "hajek"},
    {
        "estimator": "hajek",
        "normalize": "variance",
        "effects": {"total": 1, "spillover_treated": 2},
    },
    {"variance": "cluster", "normalize": "variance"},
    {"effects": {"treatment_exposed": 1}, "min_size": 0},
]
DISCOVERY = list(range(13))


def both(seed, options, **data):
    given = examples.arguments(seed, **data)
    twin = examples.twin_of(given)
    naive = TwinTree(twin, given["covariates"], np.isin(twin.cluster, DISCOVERY), **options)
    return nct.Experiment(**given), twin, naive


@pytest.mark.parametrize("variant", VARIANTS)
def test_every_candidates_gain_equals_the_naive_one(variant, monkeypatch):
    experiment, _, naive = both(1, DEFAULTS | variant, messy=True, directed=False)
    real, checked = search.split_gains, []

    def spy(level, candidates, sums):
        gain = real(level, candidates, sums)
        blocks, _ = search.with_categories_ordered(level, candidates)
        for node in range(len(level.tree)):
            inside = level.frontier.node == node
            units = level.frontier.rows.position[inside].numpy()
            for block, own in zip(blocks, gain[node].split(candidates.n_candidates), strict=True):
                columns = block.bins[:, inside].numpy().astype(int)
                missing_first = [(bins + 1) % block.width for bins in columns if block.has_missing]
                for column, bins in enumerate([*columns, *missing_first]):
                    for last in np.unique(bins):
                        if last or column < len(columns):  # missing against present is listed once
                            checked.append(naive.gain(units, bins <= last))
                            found = own[column * block.width + last] / len(naive.root)
                            assert_allclose(found, checked[-1], 1e-9, 1e-10)
        return gain

    monkeypatch.setattr(search, "split_gains", spy)
    nct.NetworkCausalTree(**DEFAULTS | variant, max_depth=2, max_bins=None).fit(
        experiment, discovery=DISCOVERY
    )
    assert np.isfinite(checked).sum() > 60


@pytest.mark.parametrize(("variant", "messy"), [({}, False), *((own, True) for own in VARIANTS)])
def test_the_tree_and_its_figures_equal_the_naive_ones(variant, messy):
    options = DEFAULTS | variant
    experiment, _, naive = both(2, options, messy=messy, clusters=22)
    tree = nct.NetworkCausalTree(**options, max_depth=3, max_bins=None)
    naive.assert_is(tree.fit(experiment, discovery=DISCOVERY))


@pytest.mark.parametrize("effects", [{"treatment": 1}, {"treatment": 0.3, "spillover": 0.7}])
def test_the_in_sample_tree_is_scikit_learns_regression_tree(effects):
    experiment = examples.experiment(3, clusters=30)
    options = {"criterion": "in_sample", "min_size": 0, "max_bins": None, "max_depth": 3}
    tree = nct.NetworkCausalTree(effects=effects, **options, random_state=0).fit(experiment)
    units = np.flatnonzero(
        np.isin(experiment.cluster, tree.discovery_clusters_) & experiment.eligible.numpy()
    )
    data = experiment.outcome, experiment.cell, experiment.probabilities
    psi = np.column_stack(
        [nct.functional.scores(*data, effect=effect)[units] for effect in effects]
    )
    x = experiment.covariates
    outside = DecisionTreeRegressor(max_depth=3, random_state=0)
    outside.fit(x.iloc[units], psi * np.sqrt(list(effects.values())) / psi.mean(0))
    assert outside.get_n_leaves() > 5
    assert partition(tree.apply(x), units) == partition(outside.apply(x), units)


@pytest.mark.parametrize(
    "options",
    [{}, {"estimator": "hajek", "max_bins": 8}, {"estimator": "adjusted", "split_alpha": 0.9}],
)
def test_nothing_of_the_estimation_clusters_reaches_the_splits(options):
    given = examples.arguments(clusters=20, size=40, density=0.04, messy=True)
    held_out, rng, x = given["cluster"] >= 13, np.random.default_rng(0), given["covariates"].copy()
    x.loc[held_out, ["male", "age", "z"]] = rng.normal(25, 30, (held_out.sum(), 3))
    x.loc[held_out, "region"] = rng.choice(["abroad", "north"], held_out.sum())
    x.loc[held_out & (rng.random(len(x)) < 0.2), "z"] = np.nan
    changed = given | {
        "covariates": x,
        "outcome": np.where(held_out, rng.normal(50, 9, len(x)), given["outcome"]),
    }
    tree = nct.NetworkCausalTree(min_size=3, random_state=0, **options)
    one, other = (
        tree.fit(nct.Experiment(**data), discovery=DISCOVERY).splits() for data in (given, changed)
    )
    assert len(one) > 1
    examples.assert_same(one, other)


def test_the_order_of_rows_and_edges_changes_nothing():
    units, edges, names = examples.frames(messy=True)
    tree = nct.NetworkCausalTree(min_size=3, random_state=1)
    shuffled = units.sample(frac=1, random_state=0), edges.sample(frac=1, random_state=0)
    one, other = (
        tree.fit(nct.Experiment.from_frames(*data, **names)).summary()
        for data in ((units, edges), shuffled)
    )
    assert one.node.max() > 2
    examples.assert_same(one, other, 0)


def test_a_hajek_fit_ignores_a_shift_of_the_outcome():
    given = examples.arguments(clusters=12, size=40, density=0.04, messy=True)
    tree = nct.NetworkCausalTree(estimator="hajek", min_size=3, random_state=0)
    one, other = (
        tree.fit(nct.Experiment(**given | {"outcome": given["outcome"] + c})).summary()
        for c in (0, 1000)
    )
    assert one.node.max() > 2
    examples.assert_same(one, other)


def with_covariates(x, effect):
    given = examples.arguments(clusters=12, size=40, density=0.04)
    return nct.Experiment(
        **given | {"covariates": x, "outcome": given["treatment"] * (1 + 9.0 * effect)}
    )


STUMP = {
    "effects": "treatment",
    "estimator": "hajek",
    "max_depth": 1,
    "min_size": 1,
    "random_state": 0,
}


def test_ties_go_to_the_first_covariate_and_the_cutoff_is_a_midpoint():
    age = np.tile([30.0, 49, 50, 70], 120)
    tree = nct.NetworkCausalTree(**STUMP).fit(
        with_covariates(pd.DataFrame({"age": age, "old": age > 49}), age > 49)
    )
    assert list(tree.summary().rule.unique()) == ["all", "age <= 49.5", "age > 49.5"]
    assert tree.apply(pd.DataFrame({"age": [49.5, 49.6]})).tolist() == [1, 2]


def test_few_bins_cut_at_quantiles():
    z = np.random.default_rng(0).exponential(size=480)
    experiment = with_covariates(pd.DataFrame({"z": z}), z > 2)
    tree = nct.NetworkCausalTree(**STUMP, max_bins=4).fit(experiment)
    sizes = tree.summary().groupby("node").n_discovery.first()
    assert sizes[1] == pytest.approx(0.75 * sizes[0], abs=1)


def test_missing_against_present_is_a_split():
    z = np.where(np.arange(480) % 3, np.arange(480) % 7, np.nan)
    tree = nct.NetworkCausalTree(**STUMP).fit(with_covariates(pd.DataFrame({"z": z}), np.isnan(z)))
    assert list(tree.summary().rule.unique()) == ["all", "z is not missing", "z is missing"]


@pytest.mark.parametrize("common", [True, False])
def test_what_discovery_never_met_goes_to_the_larger_child(common):
    job = np.tile(["a", "b", "b", "c"], 120)
    tree = nct.NetworkCausalTree(**STUMP).fit(
        with_covariates(pd.DataFrame({"job": job}), (job != "c") == common)
    )
    with pytest.warns(nct.DataWarning, match="new categories, 'd'"):
        leaf = tree.apply(pd.DataFrame({"job": ["b", "d", None, "c"]}))
    assert leaf[0] == leaf[1] == leaf[2] != leaf[3]


def test_a_zero_root_estimate_falls_back_on_the_variance():
    given = examples.arguments(clusters=12, size=40, density=0.04)
    experiment = nct.Experiment(**given | {"outcome": given["outcome"] * given["treatment"]})
    with pytest.warns(nct.DataWarning, match='normalize="variance"'):
        tree = nct.NetworkCausalTree(min_size=3, random_state=0).fit(experiment)
    other = nct.NetworkCausalTree(min_size=3, normalize="variance", random_state=0).fit(experiment)
    examples.assert_same(tree.summary(), other.summary())


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"min_size": 500}, "min_size=500"),
        ({"max_depth": 0}, "`max_depth` is 0"),
        ({"split_alpha": 1e-4}, "split_alpha"),
    ],
)
def test_a_tree_that_stays_a_root_says_why(options, reason):
    tree = nct.NetworkCausalTree(**options, random_state=0).fit(nct.simulate(effect_size=2)[0])
    assert tree.summary().node.max() == 0 and reason in " ".join(str(tree).split())


def test_the_number_of_threads_changes_nothing():
    batch, tree, tables = (
        nct.simulate("mixed", clusters=10, replicates=6),
        nct.NetworkCausalTree(random_state=0),
        [],
    )
    before = torch.get_num_threads()
    for threads in (1, 3):
        torch.set_num_threads(threads)
        tables.append(tree.fit_batch(batch, chunk_size=2).summary())
        assert torch.get_num_threads() == threads
    torch.set_num_threads(before)
    examples.assert_same(*tables)


def test_a_tree_says_when_one_effect_takes_all_the_weight():
    experiment = nct.simulate(true_effects={"treatment": lambda x: 8 * x.x1})[0]
    tree = nct.NetworkCausalTree(estimator="hajek", random_state=0)
    assert "almost entirely for spillover" in " ".join(tree.fit(experiment).notes_)
    assert not tree.set_params(normalize="variance").fit(experiment).notes_
    assert tree.splits().covariate[0] == "x1"


def test_a_constant_outcome_has_no_hajek_effect():
    given = examples.arguments()
    experiment = nct.Experiment(**given | {"outcome": np.full(len(given["outcome"]), 0.1)})
    assert not nct.NetworkCausalTree(estimator="hajek").fit(experiment).summary().estimate.any()
