"""`nct.discover` as users meet it. scripts/discovery_study.py measures the rates precisely."""

import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose

import nct_torch as nct
from nct_torch._options import DISCOVER
from scripts.friendship_worlds import World, draw, summary_with_truth
from tests import examples
from tests.reference_tree import members
from tests.situations import SITUATIONS, Situation

MESSY = World(20, 1.5, modifier="x0 + x3 / 2", categories=5, missing=True, survey_weights=True)


def messy_frames(seed=0):
    """Return a units table, an edge list and the keywords of `from_frames`."""
    experiment = draw(dataclasses.replace(MESSY, survey_weights=False), 1, seed).batch[0]
    source, target = experiment.adjacency.coalesce().indices().numpy()
    units = experiment.covariates.assign(
        id=np.arange(len(experiment)),
        village=experiment.cluster.numpy(),
        treated=experiment.cell.numpy() // 2,
        y=experiment.outcome.numpy(),
    )
    names = {"unit": "id", "cluster": "village", "treatment": "treated", "outcome": "y"}
    names |= {"covariates": list(experiment.covariates), "design": nct.Bernoulli(0.4)}
    return units, pd.DataFrame({"source": source, "target": target}), names | {"directed": True}


def test_it_is_short_for_the_documented_tree_and_needs_no_seed():
    experiment = draw(MESSY, 1).batch[0]
    tree = nct.discover(experiment)
    assert len(tree.splits()) > 1
    examples.assert_same(
        tree.summary(), nct.NetworkCausalTree(**DISCOVER).fit(experiment).summary()
    )
    assert tree.discovery_clusters_ == tree.estimation_clusters_ == experiment.clusters


@pytest.mark.parametrize("world", [MESSY, World(8, 3), World(20, 1, ties_cross=True)])
def test_estimates_are_those_of_estimate_effects(world):
    experiment = draw(world, 1).batch[0]
    tree = nct.discover(experiment)
    summary = tree.summary()
    assert summary.depth.max() > 0
    for node, inside in members(tree, experiment.covariates).items():
        table = nct.estimate_effects(experiment, by=inside, estimator="hajek", variance="auto")
        columns = ["estimate", "std_error"] + ["ci_low", "ci_high", "p_value"] * (node == 0)
        expected = table[table.group.astype(bool)][columns]
        assert_allclose(summary[summary.node == node][columns], expected, 1e-9)
        assert table.attrs["variance"] == tree.result.settings.variance


@pytest.mark.parametrize(
    ("world", "variance"),
    [
        (World(20), "cluster"),
        (World(8), "pairwise"),
        (World(20, ties_cross=True), "pairwise"),
        (World(8, design="two-stage"), "cluster"),
    ],
)
def test_auto_chooses_the_sound_variance(world, variance):
    experiment = draw(world, 1).batch[0]
    auto, named = (
        nct.estimate_effects(experiment, estimator="hajek", variance=name)
        for name in ("auto", variance)
    )
    assert auto.attrs["variance"] == variance
    examples.assert_same(auto, named)


def test_each_replicate_of_a_batch_chooses_its_own_variance():
    experiments = [draw(World(clusters, 2), 1).batch[0] for clusters in (8, 20)]
    trees = nct.discover(nct.stack(experiments))
    for tree, experiment in zip(trees, experiments, strict=True):
        single = nct.discover(experiment)
        examples.assert_same(tree.summary(), single.summary(), 1e-7)
        assert tree.result.settings.variance == single.result.settings.variance


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e6, 0), (-1e-5, 0), (1, 1e4)])
def test_the_tree_ignores_row_order_and_the_outcomes_scale_and_shift(scale, shift):
    units, edges, names = messy_frames()
    before = nct.discover(nct.Experiment.from_frames(units, edges, **names))
    moved = units.assign(y=scale * units.y + shift).sample(frac=1, random_state=0)
    edges = edges.sample(frac=1, random_state=0)
    after = nct.discover(nct.Experiment.from_frames(moved, edges, **names))
    assert len(before.splits()) > 1
    examples.assert_same(before.splits(), after.splits(), 1e-6)
    ends = np.sort(after.summary()[["ci_low", "ci_high"]].to_numpy() / scale)
    assert_allclose(before.summary()[["ci_low", "ci_high"]], ends, 1e-4, 1e-5)


def test_the_trees_ignore_the_chunk_size_and_the_threads():
    batch = draw(dataclasses.replace(MESSY, unequal_clusters=True), 6).batch
    model, threads_before = nct.NetworkCausalTree(**DISCOVER), torch.get_num_threads()
    alone = pd.concat([model.fit(experiment).summary() for experiment in batch])
    try:
        for chunk_size, threads in [(None, 1), (1, 2), (4, 3)]:
            torch.set_num_threads(threads)
            summary = model.fit_batch(batch, chunk_size=chunk_size).summary()
            examples.assert_same(summary.drop(columns="replicate"), alone, 1e-5)
    finally:
        torch.set_num_threads(threads_before)


def test_redraws_on_one_network_equal_their_single_fits():
    data = draw(MESSY, 1)
    redraws = data.batch[0].rerandomize(data.potential_outcomes, replicates=3)
    for tree, experiment in zip(nct.discover(redraws), redraws, strict=True):
        examples.assert_same(tree.summary(), nct.discover(experiment).summary(), 1e-5)


def test_it_finds_what_held_out_trees_miss_and_rarely_splits_on_noise():
    batch = draw(World(difference=0.5), 40).batch
    assert (nct.discover(batch).splits().query("depth == 0").covariate == "x0").sum() >= 36
    assert len(nct.NetworkCausalTree.recommended(random_state=0).fit_batch(batch).splits()) < 10
    null = draw(World(20, baseline="2 * x0 + friends + cluster_effect"), 300).batch
    assert 5 <= len(nct.discover(null).splits().query("depth == 0")) <= 24


def test_intervals_after_a_weak_split_cover_where_plain_ones_do_not():
    data = draw(World(20, 0.3), 400)

    def coverage(trees):
        chosen = summary_with_truth(trees, data).query("depth > 0 and effect == 'treatment'")
        return chosen.truth.between(chosen.ci_low, chosen.ci_high).mean()

    plain = nct.NetworkCausalTree(**DISCOVER | {"estimate_on": "all"}, discovery_fraction=1)
    assert coverage(nct.discover(data.batch)) > 0.92
    assert coverage(plain.set_params(random_state=0).fit_batch(data.batch)) < 0.9


def test_a_difference_of_the_detectable_size_is_found_about_four_times_in_five():
    null = nct.discover(draw(World(20), 30).batch)
    stated = float(null.result.fitted.trees.detectable[:, 0].median())
    trees = nct.discover(draw(World(20, stated, "own treatment when unexposed"), 150).batch)
    assert 0.68 < len(trees.splits().query("depth == 0")) / 150 < 0.92


def test_the_default_search_covers_every_exposure_level():
    example = Situation(exposure=nct.Exposure([1, 2])).make(blocks=60)
    settings = nct.discover(example.experiment(), min_size=1).result.settings
    assert len({cell for effect in settings.effects for cell in effect.cells}) == 6
    assert set(settings.effects) <= set(settings.report)


@pytest.mark.parametrize("name", SITUATIONS)
def test_it_runs_in_every_situation(name):
    situation = SITUATIONS[name]
    example = situation.make(blocks=200 if situation.sizes == (2,) else 80)
    summary = nct.discover(example.experiment(), min_size=2).summary()
    assert summary.depth.max() > 0
    assert summary.estimate.between(summary.ci_low, summary.ci_high).all()


@pytest.mark.parametrize("outcome", ["constant", "additive"])
def test_an_outcome_without_noise_or_differences_gives_a_root(outcome):
    units, edges, names = messy_frames()
    units["y"] = 0.1 + (outcome == "additive") * 0.7 * units.treated
    assert nct.discover(nct.Experiment.from_frames(units, edges, **names)).splits().empty


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"criterion": "honest"}, 'criterion="honest"'),
        ({"estimator": "adjusted"}, 'estimator="adjusted"'),
        ({"discovery_fraction": 0.3}, "discovery_fraction"),
    ],
)
def test_options_without_a_valid_correction_are_refused_by_name(options, named):
    with pytest.raises(nct.InputError, match=f"all_corrected.*{named}"):
        nct.NetworkCausalTree(**DISCOVER | options).fit(draw(World(6), 1).batch[0])


def test_saved_and_pickled_trees_keep_their_corrected_intervals(tmp_path):
    experiment = draw(MESSY, 1).batch[0]
    tree = nct.discover(experiment)
    tree.save(tmp_path / "tree.json")
    for again in (nct.load(tmp_path / "tree.json"), pickle.loads(pickle.dumps(tree))):
        examples.assert_same(again.summary(0.9), tree.summary(0.9))
        assert str(again) == str(tree)
    first = tree.intervals(experiment.covariates[:1])
    leaf = tree.summary().query(f"node == {tree.apply(experiment)[0]}")
    assert_allclose(first[["ci_low", "ci_high"]], leaf[["ci_low", "ci_high"]])


def test_it_can_be_bootstrapped():
    experiment = draw(World(30, 1.5), 1).batch[0]
    tree = nct.discover(experiment)
    stability = nct.bootstrap(tree, experiment, draws=20, seed=0)
    assert stability.covariates().iloc[0][["covariate", "at_root"]].tolist() == ["x0", 1]
    with pytest.raises(nct.InputError, match="searched all clusters"):
        nct.bootstrap(tree, experiment, resample="split")


def test_a_batch_of_trees_predicts_as_its_trees_do():
    data = draw(MESSY, 3)
    trees, x = nct.discover(data.batch), data.covariates[5:40]
    on_batch, on_table = trees.predict(data.batch), trees.predict(x)
    for number, tree in enumerate(trees):
        assert_allclose(on_batch.loc[number], tree.predict(data.batch[number]))
        pd.testing.assert_frame_equal(on_table.loc[number], tree.predict(x), check_names=False)
    with pytest.raises(nct.InputError, match="3 trees"):
        trees.predict(draw(MESSY, 2).batch)
