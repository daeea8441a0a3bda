"""Trees with survey weights, required cells, kept ties and the new effects, against the twin."""

import networkx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.tree import DecisionTreeRegressor

import nct_torch as nct
from tests import examples
from tests.reference_tree import TwinTree, members, partition
from tests.situations import BERNOULLI, SITUATIONS, Situation

BOTH = {"treatment": 0.6, "spillover": 0.4}
ROLLOUT = nct.Rollout("offer", 0.2)
GAPS = Situation(weighted=True, missing=True)
CASES = [
    (SITUATIONS["households"], BOTH, {"min_size": 2}),
    (SITUATIONS["treated clusters"], {"total": 1}, {"min_size": 4}),
    (SITUATIONS["three cells"], BOTH, {"min_size": 2}),
    (SITUATIONS["weights"], BOTH, {}),
    (SITUATIONS["weights"], BOTH, {"criterion": "honest_as_printed", "normalize": "variance"}),
    (SITUATIONS["kept ties"], BOTH, {}),
    (SITUATIONS["kept ties, two hops"], BOTH, {"variance": "cluster"}),
    (SITUATIONS["everything"], {"treatment": 1, ROLLOUT: 1}, {"min_size": 0}),
    (GAPS, {ROLLOUT: 1, nct.Rollout(0.7, 0.3, own=(1, 0)): 2}, {"min_size": 4}),
    (GAPS, {"net": 1, "received": 3}, {"min_size": 2, "normalize": "variance"}),
    (BERNOULLI, {"direct": 1, "spillover": 1}, {}),
]


@pytest.mark.parametrize("estimator", ["ht", "hajek", "adjusted"])
@pytest.mark.parametrize(("situation", "effects", "options"), CASES)
def test_the_tree_and_its_figures_equal_the_naive_ones(situation, effects, options, estimator):
    blocks = 72 if situation.sizes == (2,) else 28
    example = situation.make(seed=1, blocks=blocks)
    discovery = np.flatnonzero(np.arange(blocks) % 7 < 4)
    options = {"effects": effects, "min_size": 1} | options | example.estimator(estimator)
    tree = nct.NetworkCausalTree(**options, max_depth=2)
    naive = TwinTree(example.twin, example.x, np.isin(example.twin.cluster, discovery), **options)
    naive.assert_is(tree.fit(example.experiment(), discovery=discovery))


@pytest.mark.parametrize("effect", ["sent", ROLLOUT], ids=str)
def test_with_survey_weights_the_tree_is_scikit_learns_weighted_one(effect):
    example = BERNOULLI.make(blocks=40)
    twin = example.twin
    weight = np.random.default_rng(0).uniform(0.2, 3, len(twin.y))
    x = pd.DataFrame(np.random.default_rng(1).normal(size=(len(twin.y), 3))).add_prefix("z")
    experiment = example.experiment(
        covariates=x.assign(offer=example.x.offer), sample_weight=weight
    )
    options = {"criterion": "in_sample", "min_size": 0, "max_bins": None, "max_depth": 3}
    tree = nct.NetworkCausalTree(effects=effect, **options).fit(experiment, discovery=range(30))
    units = np.flatnonzero(twin.cluster < 30)
    psi = twin.network_scores(effect) if effect == "sent" else twin.scores(effect, twin.y)
    x = experiment.covariates
    outside = DecisionTreeRegressor(max_depth=3).fit(x.iloc[units], psi[units], weight[units])
    assert outside.get_n_leaves() > 4
    assert partition(tree.apply(x), units) == partition(outside.apply(x), units)


@pytest.mark.parametrize("estimator", ["ht", "hajek", "adjusted"])
@pytest.mark.parametrize(
    ("name", "effects"),
    [("kept ties", None), ("kept ties, two hops", ROLLOUT), ("weights", ["net", "received"])],
    ids=str,
)
def test_nothing_of_the_other_side_reaches_the_splits(name, effects, estimator):
    example = SITUATIONS[name].make(blocks=40)
    given = example.given
    other = given["cluster"] % 4 == 0
    changes = {
        "treatment": np.where(other, 1 - given["treatment"], given["treatment"]),
        "outcome": np.where(other, 50 - 9 * given["outcome"], given["outcome"]),
        "covariates": example.x.assign(age=example.x.age.mask(other, 99)),
    }
    options = {"effects": effects, "estimator": estimator, "min_size": 1, "split_alpha": 1}
    tree = nct.NetworkCausalTree(**options, criterion="in_sample", random_state=0)
    discovery = np.unique(given["cluster"][~other])
    before, after = (
        tree.fit(example.experiment(**own), discovery=discovery).splits() for own in ({}, changes)
    )
    assert len(before) > 1
    examples.assert_same(before, after)


def test_a_fit_reports_the_ties_cut_and_the_units_kept():
    example = SITUATIONS["kept ties"].make()
    twin = example.twin
    tree = nct.NetworkCausalTree().fit(example.experiment(), discovery=range(0, 12, 2))
    side = twin.cluster % 2 == 0
    kept = ((twin.inside(side) | twin.inside(~side)) & twin.eligible).sum()
    cut = twin.linked[twin.cluster != twin.cluster[:, None]].sum() / twin.linked.sum()
    assert kept < twin.eligible.sum()
    assert f"{kept} of {twin.eligible.sum()}" in " ".join(tree.notes_)
    assert f"{cut:.1%} of the ties" in " ".join(tree.notes_)


def one_network():
    graph = networkx.random_geometric_graph(300, 0.07, seed=0)
    rng = np.random.default_rng(0)
    units = pd.DataFrame({"x": rng.normal(size=300), "w": rng.integers(0, 2, 300)})
    units["y"] = rng.normal(size=300) + 4 * units.w * (units.x > 0)
    return units, networkx.to_pandas_edgelist(graph)


def test_communities_do_not_depend_on_the_order_of_rows_or_edges():
    units, edges = one_network()
    units = units.reset_index(names="id")
    names = {"unit": "id", "cluster": None, "treatment": "w", "outcome": "y", "covariates": ["x"]}
    turned = edges.sample(frac=1, random_state=0)[["target", "source"]]
    one, other = (
        nct.Experiment.from_frames(*data, **names, directed=False, design=nct.Bernoulli(0.5))
        for data in ((units, edges), (units.sample(frac=1, random_state=0), turned))
    )
    assert_array_equal(one.cluster[other.ids], other.cluster)
    tree = nct.NetworkCausalTree(criterion="in_sample", min_size=1, random_state=0)
    examples.assert_same(tree.fit(one).summary(), tree.fit(other).summary(), 0)
    assert len(tree.splits()) and not one.study.network.closed
    assert (nct.estimate_effects(one).n == len(np.unique(edges))).all()


def test_the_communities_of_a_labelled_graph_do_not_depend_on_the_order_of_rows():
    units, edges = one_network()
    units.index = [f"u{number}" for number in units.index]
    graph = networkx.empty_graph(units.index)
    graph.add_edges_from(units.index.to_numpy()[edges.to_numpy()].tolist())
    tree = nct.NetworkCausalTree(criterion="in_sample", min_size=1, random_state=0)
    one, other = (
        nct.Experiment(
            covariates=rows[["x"]],
            treatment=rows.w,
            outcome=rows.y,
            adjacency=graph,
            cluster=None,
            design=nct.Bernoulli(0.5),
        )
        for rows in (units, units.sample(frac=1, random_state=0))
    )
    examples.assert_same(tree.fit(one).summary(), tree.fit(other).summary())


def test_cell_means_are_weighted_by_the_inverse_probabilities():
    example = SITUATIONS["weights"].make(blocks=30)
    twin = example.twin
    tree = nct.NetworkCausalTree(min_size=1).fit(example.experiment(), discovery=range(20))
    inside = members(tree, example.x)
    table = tree.cell_means()
    assert len(table) == 4 * len(inside) > 4
    for row in table.itertuples():
        units = np.flatnonzero(inside[row.node] & twin.eligible & (twin.cluster >= 20))
        cell = 2 * row.treated + row.exposure
        assert row.n == (twin.cell[units] == cell).sum()
        assert_allclose(row.mean, twin.hajek(units)[0].get(cell, np.nan))


@pytest.mark.parametrize("others", [[], [0.1, 0.7]])
def test_no_cut_parts_two_spellings_of_one_number(others):
    example = BERNOULLI.make(blocks=30)
    risk = np.where(example.x.male, 0.2, float(np.float32(0.2)))
    risk[: 10 * len(others)] = np.repeat(others, 10)
    experiment = example.experiment(covariates=pd.DataFrame({"risk": risk}))
    tree = nct.NetworkCausalTree(criterion="in_sample", min_size=1, random_state=0).fit(experiment)
    for fit in (tree, nct.bootstrap(tree, experiment, draws=20, seed=0).trees):
        assert not fit.splits().cutoff.between(0.19, 0.21).any()
    meant = example.experiment(covariates=pd.DataFrame({"risk": 0.2 + 1e-4 * example.x.male}))
    assert tree.fit(meant).splits().cutoff.between(0.19, 0.21).any()
