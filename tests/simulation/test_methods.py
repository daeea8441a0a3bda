"""Rival methods, users' network generators and data drawn on the device."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from click.testing import CliRunner
from sklearn.ensemble import RandomForestRegressor
from sklearn.tree import DecisionTreeRegressor

import nct_torch as nct
from nct_torch.cli.main import main
from tests import examples

DATA = {"clusters": 20, "cluster_size": 40, "link_probability": 0.04, "effect_size": 2}


def measure(results, name, effect="treatment"):
    return results[(results.measure == name) & (results.effect == effect)]


def sweep(method, **options):
    return nct.sweep(DATA | {"method": method}, **{"replicates": 3, "progress": False} | options)


class Guess:
    """Predicts that the treatment effect is x1, give or take 1.5."""

    def fit(self, experiment):
        assert not hasattr(self, "fitted")
        self.fitted = True

    def predict(self, experiment):
        return pd.DataFrame({"treatment": experiment.covariates.x1})

    def intervals(self, experiment):
        x1 = experiment.covariates.x1
        return pd.DataFrame({"effect": "treatment", "ci_low": x1 - 1.5, "ci_high": x1 + 1.5})


class Noise:
    def fit(self, experiment):
        self.value = float(torch.randn(())) + np.random.normal()  # noqa: NPY002

    def predict(self, experiment):
        return {"treatment": np.full(len(experiment), self.value)}


def test_a_rivals_measures_are_means_over_the_eligible_units():
    batch = nct.simulate(**DATA, replicates=3)
    errors = []
    for number, experiment in enumerate(batch):
        has_friends = experiment.adjacency.to_dense().sum(1).numpy() > 0
        errors.append(
            (experiment.covariates.x1 - batch.true_effects(number).treatment)[has_friends]
        )
    results = nct.evaluate(Guess(), batch)
    for name, statistic in {
        "unit_bias": lambda error: error,
        "unit_mse": lambda error: error**2,
        "unit_coverage": lambda error: error.abs() <= 1.5,
    }.items():
        means = pd.Series([statistic(error).mean() for error in errors])
        row = measure(results, name).iloc[0]
        assert [row.value, row.mc_error] == pytest.approx([means.mean(), means.sem()])
    examples.assert_same(sweep(Guess())[results.columns], results)


def test_a_forest_is_measured_out_of_bag():
    batch = nct.simulate(**DATA)
    forest = nct.NetworkCausalForest(n_trees=40, random_state=0)
    mse = measure(nct.evaluate(forest, batch), "unit_mse", "spillover").value.item()
    error = forest.fit(batch[0]).predict(batch[0], out_of_bag=True) - batch.true_effects()
    has_friends = batch[0].adjacency.to_dense().sum(1).numpy() > 0
    assert mse == pytest.approx((error.spillover[has_friends] ** 2).mean())


def test_a_regressor_is_a_t_learner_that_recovers_effects_without_noise():
    batch = nct.simulate(**DATA, baseline=lambda x, rng: x.x3, replicates=2)
    results = nct.evaluate(DecisionTreeRegressor(), batch)
    assert set(results.effect) == {"treatment", "spillover"}
    assert set(results.measure) == {"unit_bias", "unit_mse"} and results.value.abs().max() < 1e-12


def test_random_rivals_are_seeded_by_replicate_and_resume(tmp_path):
    methods = {"noise": Noise(), "trees": RandomForestRegressor(3), "paper": "tree"}
    state = torch.get_rng_state()
    results = sweep(methods, folder=tmp_path, chunk_size=1)
    assert torch.equal(state, torch.get_rng_state())
    assert results.method.unique().tolist() == list(methods)
    assert measure(results, "unit_bias").mc_error.iloc[0] > 0.1
    (tmp_path / "blocks" / "0" / "0-1.npz").unlink()
    examples.assert_same(sweep(methods, folder=tmp_path), results, 1e-11)
    examples.assert_same(sweep(methods), results, 1e-11)
    with pytest.raises(nct.InputError, match="give other results"):
        sweep(methods | {"trees": RandomForestRegressor(4)}, folder=tmp_path)


def test_true_effects_attached_to_arrays_give_the_measures_of_a_simulated_batch():
    batch = nct.simulate(**DATA, replicates=3)
    shuffle = np.random.default_rng(0).permutation(2400)
    adjacency = torch.block_diag(*(experiment.adjacency.to_dense() for experiment in batch))
    truth = pd.concat(batch.true_effects(number) for number in range(3))
    arrays = {
        "covariates": pd.concat(item.covariates for item in batch).iloc[shuffle],
        "treatment": torch.cat([item.cell // 2 for item in batch])[shuffle],
        "outcome": torch.cat([item.outcome for item in batch])[shuffle],
        "cluster": torch.cat([item.cluster for item in batch])[shuffle],
        "replicate": shuffle // 800,
        "adjacency": adjacency[shuffle][:, shuffle],
        "design": nct.Bernoulli(0.5),
    }
    arrays["covariates"] = arrays["covariates"].reset_index(drop=True)
    attached = nct.Batch.from_arrays(
        **arrays, true_effects={"treatment": truth.treatment.to_numpy()[shuffle]}
    )
    for method in (Guess(), nct.NetworkCausalTree(max_depth=2, random_state=0)):
        results, expected = (nct.evaluate(method, given) for given in (attached, batch))
        assert "spillover" not in set(results.effect)
        examples.assert_same(*(x.query("effect == 'treatment'") for x in (results, expected)))
    with pytest.raises(nct.InputError, match="true effects are not known"):
        nct.evaluate(Guess(), nct.Batch.from_arrays(**arrays))


def test_discover_is_measured_by_its_corrected_intervals():
    data = DATA | {"effect_size": 1, "true_effects": {"treatment": lambda x: 0.7 * x.x1}}
    batch = nct.simulate(**data, replicates=30)
    trees = nct.discover(batch)
    corrected, uncorrected = [], []
    for number, (tree, experiment) in enumerate(zip(trees, batch, strict=True)):
        has_friends = experiment.adjacency.to_dense().sum(1).numpy() > 0
        rows = tree.intervals(experiment).query("effect == 'treatment'")[has_friends]
        truth = batch.true_effects(number).treatment.to_numpy()[has_friends]
        corrected.append(((rows.ci_low <= truth) & (truth <= rows.ci_high)).mean())
        uncorrected.append(((rows.estimate - truth).abs() <= 2.1 * rows.std_error).mean())
    assert abs(np.mean(corrected) - np.mean(uncorrected)) > 0.01
    swept = nct.sweep(data | {"method": nct.discover}, replicates=30, progress=False)
    for results in (nct.evaluate(trees, batch), swept):
        assert measure(results, "unit_coverage").value.item() == pytest.approx(np.mean(corrected))


def test_the_papers_grid_leaves_discover_corrected():
    grid = {"scenario": "shared", "clusters": 20, "effect_size": 1, "effects": "treatment"}
    grid |= {"max_depth": 2, "min_size": 10}
    options = {"replicates": 3, "progress": False}
    both = nct.sweep(grid | {"method": ["tree", "discover"]}, paper=True, **options)
    for method, alone in {
        "tree": {"estimate_on": "all"},
        "discover": {"method": "discover"},
    }.items():
        expected = nct.sweep(grid | alone, **options).loc[:, "effect":]
        examples.assert_same(both.loc[both.method == method, "effect":], expected)


def test_a_trees_options_apply_only_to_trees():
    grid = DATA | {"method": ["tree", Guess()], "max_depth": [1, 2]}
    points = nct.sweep(grid, replicates=2, progress=False)[
        ["method", "max_depth"]
    ].drop_duplicates()
    assert points.fillna(0).to_numpy().tolist() == [["tree", 1], ["tree", 2], ["Guess()", 0]]
    with pytest.raises(nct.InputError, match="max_depth would have no effect"):
        nct.sweep(grid | {"method": "forest"})


@pytest.mark.parametrize(
    ("method", "message"),
    [(Guess, "not a class"), ("forrest", "Did you mean 'forest'"), (len, "fit and predict")],
)
def test_what_is_not_a_method_is_refused(method, message):
    with pytest.raises(nct.InputError, match=message):
        sweep(method)


def test_predictions_of_the_wrong_shape_are_refused(monkeypatch):
    monkeypatch.setattr(Noise, "predict", lambda self, experiment: np.zeros(3))
    with pytest.raises(nct.InputError, match="a row for each of the 800 units"):
        sweep(Noise())


def test_the_command_compares_methods():
    flags = "sweep --method tree,forest --clusters 20 --cluster-size 20 --link-probability 0.1"
    flags += " --generate-on device --replicates 1 --format csv"
    result = CliRunner().invoke(main, flags.split())
    assert result.exit_code == 0 and ",device,forest," in result.output, result.output


def test_a_network_generator_is_called_for_each_cluster():
    def follow_the_first(x, rng):
        adjacency = np.zeros((len(x), len(x)))
        adjacency[1:, 0] = x.x1[1:] * rng.integers(1, 4)
        return adjacency

    batch = nct.simulate(cluster_size=[5, 9], network=follow_the_first, replicates=3)
    experiment = batch[2]
    adjacency = experiment.adjacency.to_dense()
    followers = experiment.covariates.x1.to_numpy() > 0
    followers[[0, 5]] = False
    assert (adjacency.sum(1) > 0).tolist() == followers.tolist()
    assert set(adjacency.nonzero()[:, 1].tolist()) == {0, 5}
    alone = nct.simulate(cluster_size=[5, 9], network=follow_the_first, start=2)[0]
    assert torch.equal(alone.adjacency.to_dense(), adjacency)
    ring = nct.simulate(clusters=2, cluster_size=6, network=lambda x, rng: nx.cycle_graph(len(x)))
    assert ring[0].adjacency.to_dense().sum(1).tolist() == [2] * 12


@pytest.mark.parametrize(
    ("graph", "message"), [(np.eye(4), "to itself"), (np.zeros((3, 3)), "4 x 4"), (None, "4 x 4")]
)
def test_a_bad_network_is_refused(graph, message):
    with pytest.raises(nct.InputError, match=message):
        nct.simulate(cluster_size=4, network=lambda x, rng: graph)


@pytest.mark.parametrize(
    "options",
    [{"scenario": "mixed"}, {"scenario": "homophily"}, {"scenario": "correlated_0.50"}]
    + [{"network": "barabasi_albert", "link_probability": 0.04}],
)
def test_data_from_the_device_have_the_distribution_of_those_from_the_host(options):
    def statistics(experiment):
        x, y = experiment.covariates, experiment.outcome.numpy()
        ego, alter = experiment.adjacency.indices().numpy()
        alike = (x.x1.to_numpy()[ego] == x.x1.to_numpy()[alter]).mean()
        network = [len(ego), np.bincount(ego).std(), alike, (experiment.cell >= 2).double().mean()]
        return [*network, x.x1.mean(), x.x9.std(), x.x1.corr(x.x9), y.mean(), y.std()]

    options = options | {"clusters": 10}
    batches = [nct.simulate(**options, replicates=40, generate_on=on) for on in ("host", "device")]
    host, device = (pd.DataFrame(map(statistics, batch), dtype=float) for batch in batches)
    assert ((host.mean() - device.mean()).abs() < 4 * np.hypot(host.sem(), device.sem())).all()
    assert (device.std() / host.std()).between(0.5, 2).all()
    last = nct.simulate(**options, start=39, generate_on="device")[0]
    assert torch.equal(last.outcome, batches[1][39].outcome)
