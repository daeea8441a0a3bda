"""Small uses of every public feature. Each takes a device, and yields tables to compare."""

import pickle
import tempfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import torch

import nct_torch as nct
from nct_torch import functional
from tests import examples
from tests.models.test_batches import DESIGNS, EXPOSURES, OPTIONS

FEATURES = {}
SMALL = {"clusters": 8, "cluster_size": 30, "link_probability": 0.08}


def feature(function):
    FEATURES[function.__name__] = function
    return function


def arguments(**options):
    return examples.arguments(**{"clusters": 24, "size": 30, "density": 0.06} | options)


def messy_experiment(device, **options):
    """Return an experiment with a categorical covariate and missing values."""
    return nct.Experiment(**arguments(messy=True) | options, device=device)


def small_tree(**options):
    return nct.NetworkCausalTree(**{"min_size": 2, "max_depth": 2, "random_state": 0} | options)


def as_table(values, device):
    """Return a tensor as a table, after checking that it is on the device."""
    assert values.device.type == torch.device(device).type
    return pd.DataFrame(values.detach().cpu().reshape(-1, 1).numpy())


@feature
def discover(device):
    experiment = messy_experiment(device, network_covariates=["clustering", "neighbour_mean_z"])
    tree = nct.discover(experiment, max_depth=2, min_size=3)
    assert len(tree.splits())
    yield from (tree.summary(), tree.splits(), tree.intervals(experiment), experiment.diagnostics())


@feature
def fit(device):
    experiment = messy_experiment(device, sample_weight=1 + np.arange(720) % 3)
    for options in OPTIONS:
        tree = small_tree(**options).fit(experiment)
        yield from (tree.summary(simultaneous=True), tree.heterogeneity(), tree.predict(experiment))


@feature
def ties_between_clusters(device):
    given = arguments()
    given["adjacency"][np.arange(0, 690, 30), np.arange(31, 720, 30)] = 1
    given["outcome"] = np.where(np.arange(720) % 17, given["outcome"], np.nan)
    options = {"cross_cluster": "keep", "missing_outcome": "drop", "device": device}
    yield small_tree(max_depth=1).fit(nct.Experiment(**given, **options)).summary()


@feature
def saving_and_reports(device):
    experiment = messy_experiment(device)
    tree = small_tree(max_depth=1).fit(experiment)
    with tempfile.TemporaryDirectory() as folder:
        tree.save(Path(folder, "tree.json"))
        yield nct.load(Path(folder, "tree.json")).predict(experiment)
        nct.write_report(Path(folder, "report"), tree, experiment)
        yield pd.read_csv(Path(folder, "report", "summary.csv"))
    yield pickle.loads(pickle.dumps(tree)).summary()


@feature
def batches(device):
    given = arguments()
    batch = nct.Batch.from_arrays(
        **given, replicate=given["cluster"] // 12, true_effects={"treatment": 3}, device=device
    )
    trees = small_tree().fit_batch(batch)
    yield from (trees.summary(), trees.predict(batch), nct.evaluate(trees, batch))
    stacked = nct.stack([batch[1], batch[0]])
    yield nct.discover(stacked, max_depth=1, min_size=3).summary()


@feature
def new_draws(device):
    outcomes = np.random.default_rng(0).normal(size=(720, 1)) + [0, 1, 2, 3]
    draws = messy_experiment(device).rerandomize(outcomes, replicates=3)
    yield nct.evaluate(small_tree(max_depth=1).fit_batch(draws), draws)
    yield nct.discover(draws, max_depth=1, split_alpha=0.5).summary()


@feature
def bootstrap(device):
    experiment = messy_experiment(device)
    for options in OPTIONS[:2]:
        stability = nct.bootstrap(
            small_tree(**options).fit(experiment), experiment, draws=5, seed=0
        )
        yield from (stability.splits(), stability.agreement(), stability.intervals())


@feature
def forest(device):
    experiment = messy_experiment(device)
    model = nct.NetworkCausalForest(n_trees=20, max_depth=2, random_state=0).fit(experiment)
    yield from (model.intervals(experiment), model.predict(experiment, out_of_bag=True))
    yield from (model.importance(), model.calibration(experiment), model.sorted_groups(experiment))


@feature
def policy(device):
    experiment = messy_experiment(device)
    model = nct.NetworkPolicyTree(budget=0.3, max_depth=2, random_state=0).fit(experiment)
    yield from (model.summary(), model.value(), model.predict(experiment))
    yield model.gain_curve(experiment, budgets=[0.2, 0.5])


@feature
def effects(device):
    experiment = messy_experiment(device)
    for estimator, variance in [("ht", "pairwise"), ("hajek", "cluster"), ("adjusted", "pairwise")]:
        yield nct.estimate_effects(experiment, by="region", estimator=estimator, variance=variance)
    yield nct.estimate_effects(experiment, effects=["direct", "received", "sent", "net"])
    yield nct.compare_exposures(experiment, [1, 2])


@feature
def check(device):
    yield nct.check(messy_experiment(device))


@feature
def randomization_test(device):
    for null in ("no_spillover", "no_effect"):
        outcome = np.random.default_rng(0).normal(size=720)
        yield nct.randomization_test(messy_experiment(device, outcome=outcome), null=null, draws=99)


@feature
def takeup(device):
    took_up = arguments(messy=True)["treatment"] * (np.arange(720) % 4 > 0)
    experiment = messy_experiment(device, takeup=took_up)
    yield nct.estimate_effects(experiment, estimator="hajek")
    yield nct.discover(experiment, effects="complier(treatment)", max_depth=1).summary()


@feature
def assigned_arms(device):
    given = arguments()
    saturation = np.where(given["cluster"] % 2, 0.6, 0.3)
    treatment = np.random.default_rng(0).random(720) < saturation
    design = nct.TwoStage([0.3, 0.6], assigned=saturation)
    changes = {"treatment": treatment, "design": design, "adjacency": None, "exposure": None}
    experiment = nct.Experiment(**given | changes, device=device)
    yield nct.estimate_effects(experiment)
    yield nct.estimate_effects(experiment, effects=[nct.Rollout(0.6, 0.3)])
    yield small_tree(max_depth=1).fit(experiment).summary()


@feature
def rollouts(device):
    experiment = messy_experiment(device)
    yield nct.coverage_curve(experiment, [0.3, 0.5])
    yield small_tree(effects=nct.Rollout(0.6, 0.3), max_depth=1).fit(experiment).summary()


@feature
def functional_interface(device):
    given = arguments()
    edges = torch.tensor(np.argwhere(given["adjacency"]).T, device=device)
    p, treatment, outcome, cluster = (
        torch.tensor(values, device=device)
        for values in (given["design"].p, given["treatment"], given["outcome"], given["cluster"])
    )
    data = outcome, functional.cells(treatment, edges), functional.probabilities(p, edges)
    joint = functional.joint_probabilities(p, edges)
    share = p.clone().requires_grad_()
    effect = functional.subgroup_effect(*data, membership=share, joint=joint)
    value = functional.policy_value(share, *data, edges, cluster=cluster, estimator="hajek")
    [gradient] = torch.autograd.grad(effect.estimate + value.estimate, share)
    for values in (*effect, *value, gradient, functional.scores(*data)):
        yield as_table(values, device)


@feature
def designs_and_exposures(device):
    for design, exposure in zip(DESIGNS.values(), EXPOSURES, strict=True):
        batch = nct.simulate(**SMALL, design=design, exposure=exposure, device=device)
        yield nct.estimate_effects(batch[0], variance="pairwise")


@feature
def simulate(device):
    def ring(covariates, rng):
        return np.roll(np.eye(len(covariates)), 1, axis=1)

    cases = [
        SMALL | {"scenario": "correlated_0.25", "network": "barabasi_albert"},
        SMALL | {"scenario": "homophily", "generate_on": "device"},
        {"clusters": 3, "cluster_size": 9, "network": ring, "true_effects": {"spillover": 1}},
        {"network": messy_experiment("cpu"), "baseline": lambda x, rng: rng.normal(size=len(x))},
    ]
    for options in cases:
        batch = nct.simulate(**options, replicates=2, device=device)
        yield from (batch[1].covariates, as_table(batch[1].outcome, device))
    yield batch.true_effects(1, effects=["treatment", "sent"])
    yield pd.DataFrame([batch.true_value(0.3, clusters=[0, 1])])


@feature
def sweep(device):
    forest = nct.NetworkCausalForest(n_trees=10, max_depth=1)
    grid = SMALL | {"effect_size": [1, 4], "max_depth": 1, "min_size": 2}
    grids = [grid | {"method": ["tree", "discover"]}, SMALL | {"method": forest}]
    yield nct.sweep(grids, replicates=2, progress=False, device=device)


@feature
def power(device):
    for tree in (small_tree(max_depth=1), "discover"):
        options = {"effect_size": 4, "icc": 0.1, "replicates": 3, "tree": tree}
        yield nct.power(messy_experiment(device), "male=1 and z>-1", **options).summary()


@feature
def evaluate_across_devices(device):
    on_cpu, on_device = (nct.simulate(**SMALL, replicates=2, device=d) for d in ("cpu", device))
    for fitted_on, evaluated_on in [(on_cpu, on_device), (on_device, on_cpu)]:
        trees = small_tree(max_depth=1).fit_batch(fitted_on)
        yield from (nct.evaluate(trees, evaluated_on), trees.predict(evaluated_on))
        model = nct.NetworkPolicyTree(budget=0.3, max_depth=1, random_state=0).fit(fitted_on[0])
        yield nct.evaluate(model, evaluated_on)


@feature
def tensors_stay_on_their_device(device):
    given = arguments()
    for name in ("covariates", "treatment", "outcome", "adjacency", "cluster"):
        given[name] = torch.tensor(np.asarray(given[name]), device=device)
    given["design"] = nct.Bernoulli(torch.tensor(given["design"].p, device=device))
    # This has the attributes of a graph of PyTorch Geometric.
    graph = SimpleNamespace(edge_index=given["adjacency"].nonzero().T, num_nodes=720)
    for adjacency in (given["adjacency"], given["adjacency"].to_sparse(), graph):
        experiment = nct.Experiment(**given | {"adjacency": adjacency})
        yield from (as_table(experiment.cell, device), as_table(experiment.probabilities, device))
    batch = nct.Batch.from_arrays(**given, replicate=given["cluster"] // 12)
    yield as_table(batch[1].outcome, device)
