"""A forest or a rule either works with an option of a tree or an experiment, or refuses it."""

import threading

import numpy as np
import pandas as pd
import pytest
import torch

import nct_torch as nct
from nct_torch import _tuning as tuning
from tests import examples

pytestmark = pytest.mark.filterwarnings("ignore::nct_torch.errors.DataWarning")


def arguments():
    return examples.arguments(clusters=12, size=40, density=0.04)


def assigned_arms():
    """Make a two-stage experiment in which the higher saturation raises every outcome by 3."""
    rng = np.random.default_rng(0)
    cluster = np.arange(800) // 20
    arm = cluster % 2
    treatment = (np.arange(800) % 20 < np.where(arm, 16, 8)).astype(int)
    return nct.Experiment(
        covariates=rng.normal(size=(800, 2)),
        treatment=treatment,
        outcome=treatment + 3 * arm + rng.normal(size=800),
        adjacency=None,
        cluster=cluster,
        design=nct.TwoStage([0.4, 0.8], assigned=arm, within="complete"),
    )


def test_a_forest_compares_assigned_arms(tmp_path):
    experiment = assigned_arms()
    forest = nct.NetworkCausalForest(n_trees=60, random_state=0).fit(experiment)
    assert forest.predict(experiment).mean().tolist() == pytest.approx([1, 3], abs=0.3)
    forest.save(tmp_path / "forest.json")
    loaded = nct.load(tmp_path / "forest.json")
    examples.assert_same(loaded.sorted_groups(experiment, 2), forest.sorted_groups(experiment, 2))


def test_a_rule_refuses_assigned_arms():
    with pytest.raises(nct.InputError, match="A rule for whom to treat needs .*Bernoulli"):
        nct.NetworkPolicyTree(budget=0.5).fit(assigned_arms())


@pytest.mark.parametrize("option", [{"criterion": "score"}, {"estimate_on": "all_corrected"}])
def test_a_rule_refuses_the_options_of_discover_by_name(option):
    with pytest.raises(nct.InputError, match=f"no option '{next(iter(option))}'"):
        nct.NetworkPolicyTree(budget=0.5).set_params(**option)


def forest():
    return nct.NetworkCausalForest(n_trees=10, stages=2, random_state=0)


def policy():
    return nct.NetworkPolicyTree(budget=0.3, min_size=5, random_state=0)


def predictions(model, given):
    experiment = nct.Experiment(**given)
    return model.fit(experiment).predict(experiment).to_numpy()


@pytest.mark.parametrize("make_model", [forest, policy])
def test_take_up_does_not_change_the_effects_of_assignment(make_model):
    given = arguments()
    with_takeup = given | {"takeup": given["treatment"] * (np.arange(480) % 3 > 0)}
    expected = predictions(make_model(), given)
    np.testing.assert_array_equal(predictions(make_model(), with_takeup), expected)


@pytest.mark.parametrize("make_model", [forest, policy])
def test_the_outcomes_of_units_that_are_not_counted_change_nothing(make_model):
    counted = np.arange(480) % 4 > 0
    given = arguments() | {"count": counted}
    changed = given | {"outcome": given["outcome"] + 100 * given["treatment"] * ~counted}
    expected = predictions(make_model(), given)
    assert expected.std(0).min() > 0
    np.testing.assert_allclose(predictions(make_model(), changed), expected, atol=1e-9)


def test_a_saved_forest_with_the_automatic_variance_keeps_its_sorted_groups(tmp_path):
    experiment = nct.Experiment(**arguments())
    fitted = forest().set_params(n_trees=60, variance="auto").fit(experiment)
    fitted.save(tmp_path / "forest.json")
    loaded = nct.load(tmp_path / "forest.json")
    examples.assert_same(loaded.sorted_groups(experiment, 2), fitted.sorted_groups(experiment, 2))


@pytest.mark.parametrize("make_model", [forest, policy])
def test_a_users_outcome_model_is_called_only_from_the_callers_thread(make_model, monkeypatch):
    threads = set()

    class MeanModel:
        def fit(self, x, y):
            threads.add(threading.get_ident())
            self.mean = y.mean()

        def predict(self, x):
            threads.add(threading.get_ident())
            return np.full(len(x), self.mean)

    monkeypatch.setattr(tuning, "CHUNK", 1)  # Every bag is then a separate chunk.
    model = make_model().set_params(estimator="adjusted", outcome_model=MeanModel(), max_depth=2)
    experiment, threads_before = nct.Experiment(**arguments()), torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        model.fit(experiment)
        if make_model is forest:
            model.calibration(experiment)
    finally:
        torch.set_num_threads(threads_before)
    assert threads == {threading.get_ident()}


class LargestTensor(torch.overrides.TorchFunctionMode):
    size = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        if isinstance(result, torch.Tensor):
            self.size = max(self.size, result.numel())
        return result


def test_a_rule_on_many_categories_needs_no_table_of_all_pairs_of_splits():
    rng = np.random.default_rng(0)
    shop, treatment = rng.integers(0, 600, 12_000), rng.integers(0, 2, 12_000)
    gains = shop % 3 == 0
    experiment = nct.Experiment(
        covariates=pd.DataFrame({"shop": pd.Categorical(shop)}),
        treatment=treatment,
        outcome=treatment * (2.0 * gains - 1),
        adjacency=None,
        cluster=np.arange(12_000) // 2,
        design=nct.Bernoulli(0.5),
    )
    with LargestTensor() as largest:
        policy = nct.NetworkPolicyTree(budget=0.3, random_state=0).fit(experiment)
    assert largest.size < 5_000_000
    assert policy.predict(experiment)[gains].mean() > 0.75
