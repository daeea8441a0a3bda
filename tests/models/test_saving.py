import json
import os
import pickle
from pathlib import Path

import pandas as pd
import pytest
import sklearn.base
from sklearn.linear_model import LinearRegression

import nct_torch as nct
from nct_torch.report.drawing import render
from tests import examples

SAMPLES = Path(__file__).parents[1] / "samples"
OPTIONS = [
    {},
    {
        "estimator": "hajek",
        "variance": "cluster",
        "split_alpha": 0.9,
        "effects": {nct.Contrast((1, 1), (0, 1)): 2},
    },
    {"estimator": "adjusted", "outcome_model": LinearRegression()},
]


@pytest.fixture
def saved(tmp_path):
    nct.NetworkCausalTree(random_state=0).fit(examples.experiment()).save(tmp_path / "tree.json")
    return tmp_path / "tree.json"


@pytest.mark.parametrize("options", OPTIONS)
def test_a_loaded_or_unpickled_tree_equals_the_saved_one(tmp_path, options):
    experiment = examples.experiment(messy=True)
    tree = nct.NetworkCausalTree(min_size=2, random_state=0, **options).fit(experiment)
    tree.save(tmp_path / "tree.json")
    assert len(tree.splits()) > 1
    for other in (nct.load(tmp_path / "tree.json"), pickle.loads(pickle.dumps(tree))):
        for method in ("summary", "splits", "heterogeneity"):
            assert getattr(other, method)().equals(getattr(tree, method)())
        assert other.predict(experiment).equals(tree.predict(experiment))
        assert (str(other), other.discovery_clusters_) == (str(tree), tree.discovery_clusters_)
        pictures = [render(model.plot().figure, "png", dpi=40) for model in (other, tree)]
        assert pictures[0] == pictures[1]


def test_a_loaded_forest_equals_the_saved_one(tmp_path):
    experiment = examples.experiment(messy=True)
    forest = nct.NetworkCausalForest(n_trees=40, random_state=0).fit(experiment)
    forest.save(tmp_path / "forest.json")
    other = nct.load(tmp_path / "forest.json")
    assert other.intervals(experiment, out_of_bag=True).equals(
        forest.intervals(experiment, out_of_bag=True)
    )
    assert other.importance().equals(forest.importance())


def assert_as_stored(name, table):
    """Never remake the samples: users hold files like them."""
    stored = pd.read_csv(SAMPLES / f"{name}.csv")
    examples.assert_same(table.replace("", float("nan"))[stored.columns], stored)


@pytest.mark.parametrize("version", ["v1", "v2", "v3"])
def test_the_stored_trees_and_forests_still_open(version):
    units = pd.read_csv(SAMPLES / "units.csv")
    tree = nct.load(SAMPLES / f"tree_{version}.json")
    forest = nct.load(SAMPLES / f"forest_{version}.json")
    assert_as_stored(f"tree_{version}_summary", tree.summary())
    assert_as_stored(f"tree_{version}_predictions", tree.predict(units))
    assert_as_stored(f"forest_{version}_intervals", forest.intervals(units))


@pytest.mark.parametrize("version", ["v2", "v3"])
def test_the_stored_policies_still_open(version):
    policy = nct.load(SAMPLES / f"policy_{version}.json")
    units = pd.read_csv(SAMPLES / "units.csv")
    assert_as_stored(f"policy_{version}_predictions", policy.predict(units).to_frame())
    assert_as_stored(f"policy_{version}_value", policy.value())


def test_the_stored_sweep_still_opens():
    assert_as_stored("sweep_v1/results", nct.read_sweep(SAMPLES / "sweep_v1"))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:-50], "not complete JSON"),
        (lambda text: "[1]", "does not declare the format"),
        (lambda text: text.replace('"male"', '"mole"'), "does not match its checksum"),
        (lambda text: json.dumps(json.loads(text) | {"version": 99}), "version 99, from a newer"),
    ],
)
def test_a_damaged_or_newer_file_is_a_clear_error(saved, damage, message):
    saved.write_text(damage(saved.read_text()))
    with pytest.raises(nct.InputError, match=message):
        nct.load(saved)


def test_a_failed_save_leaves_the_old_file_whole(saved, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(nct.InputError, match="No space left"):
        nct.NetworkCausalTree(max_depth=0).fit(examples.experiment()).save(saved)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]


def test_a_loaded_tree_knows_its_data(saved, tmp_path):
    tree, given = nct.load(saved), examples.arguments(clusters=12, size=40, density=0.04)
    assert len(nct.bootstrap(tree, nct.Experiment(**given), draws=2).trees) == 2
    other = nct.Experiment(**given | {"outcome": given["outcome"] + given["treatment"]})
    with pytest.raises(nct.InputError, match="the experiment that the model was fitted on"):
        nct.bootstrap(tree, other)
    with pytest.raises(nct.InputError, match="the experiment that the model was fitted on"):
        nct.write_report(tmp_path, tree, other)


def test_options_follow_scikit_learns_protocol():
    tree = nct.NetworkCausalTree(max_depth=-1)  # a constructor only stores
    assert sklearn.base.clone(tree).get_params() == tree.get_params()
    with pytest.raises(nct.InputError, match="max_depth"):
        tree.fit(examples.experiment())
    with pytest.raises(nct.InputError, match="not fitted"):
        tree.summary()
    with pytest.raises(nct.InputError, match="Did you mean 'min_size'"):
        tree.set_params(minsize=3)
    assert repr(tree.set_params(max_depth=1)) == "NetworkCausalTree(max_depth=1)"


def test_columns_match_by_name_and_a_fresh_seed_repeats_the_fit():
    experiment = examples.experiment(messy=True)
    tree, x = nct.NetworkCausalTree(min_size=2).fit(experiment), experiment.covariates
    assert (tree.apply(x.iloc[:, ::-1].assign(other=1)) == tree.apply(experiment)).all()
    assert (
        nct.NetworkCausalTree(min_size=2, random_state=tree.random_state_)
        .fit(experiment)
        .summary()
        .equals(tree.summary())
    )
