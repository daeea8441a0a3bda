"""The jobs that the benchmark times.

Our side starts from raw data and ends with intervals. The baseline is handed finished scores, and
only searches for splits. Every job can check its answer against a plain calculation in NumPy.
"""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cai_data
import numpy as np
import pandas as pd
import scipy.sparse
import torch

import nct_torch as nct

EFFECTS = ["treatment", "spillover"]
RECOMMENDED = {"estimator": "hajek", "normalize": "variance", "split_alpha": 0.05}
METHODS: dict[str, dict[str, Any]] = {
    "paper": {"report": EFFECTS},
    "recommended": RECOMMENDED | {"report": EFFECTS},
    "adjusted": RECOMMENDED | {"estimator": "adjusted", "report": EFFECTS},
    "discover": {  # These are the options that `nct.discover` uses.
        "criterion": "score",
        "estimate_on": "all_corrected",
        "estimator": "hajek",
        "variance": "auto",
        "split_alpha": 0.05,
    },
}
Problem = tuple[np.ndarray, np.ndarray, np.ndarray | None]  # Covariates, scores and weights.
Arrays = dict[str, Any]


@dataclass(frozen=True)
class Work:
    ours: Callable[[], Any]
    check: Callable[[Any], None]  # Raises an error unless our result is right.
    baseline: Callable[[Any], Callable[[], Any]]  # Prepares the baseline's job from our result.


def scikit_learn(problems: list[Problem], depth: int) -> Callable[[], None]:
    from sklearn.tree import DecisionTreeRegressor

    def search() -> None:
        for covariates, scores, weights in problems:
            DecisionTreeRegressor(max_depth=depth).fit(covariates, scores, sample_weight=weights)

    return search


def lightgbm(problems: list[Problem], depth: int) -> Callable[[], None]:
    """Grow one tree on one effect's scores, binning included, on as many threads as torch has."""
    import lightgbm

    [(covariates, scores, _)] = problems

    def search() -> None:
        options = {"max_depth": depth, "num_leaves": 2**depth, "verbose": -1}
        options["num_threads"] = torch.get_num_threads()
        lightgbm.train(options, lightgbm.Dataset(covariates, scores[:, 0]), num_boost_round=1)

    return search


def _tree(method: str, depth: int, min_size: int = 10) -> nct.NetworkCausalTree:
    options = METHODS[method]
    return nct.NetworkCausalTree(max_depth=depth, min_size=min_size, random_state=0, **options)


def _problems(experiment: nct.Experiment, copies: torch.Tensor) -> list[Problem]:
    """Return the units of each row of `copies` (trees, clusters), as scikit-learn wants them."""
    arguments = experiment.outcome, experiment.cell, experiment.probabilities
    scores = [nct.functional.scores(*arguments, effect=effect) for effect in EFFECTS]
    scores = torch.stack(scores, 1).cpu().numpy()
    covariates = experiment.covariates.to_numpy(np.float32)
    by_unit = copies.cpu()[:, experiment.cluster.cpu()] * experiment.eligible.cpu()
    problems = []
    for weights in by_unit.double().numpy():
        rows = weights > 0
        scaled = scores[rows] / (abs(np.average(scores[rows], 0, weights[rows])) + 1e-12)
        repeated = weights[rows] if weights.max() > 1 else None
        problems.append((np.asfortranarray(covariates[rows]), scaled, repeated))
    return problems


def _searched_units(experiments: Any, trees: Any) -> list[Problem]:
    """Return the units on which each of our trees searched."""
    problems = []
    for experiment, tree in zip(experiments, trees, strict=True):
        chosen = np.isin(experiment.clusters, tree.discovery_clusters_)
        problems += _problems(experiment, torch.from_numpy(chosen)[None])
    return problems


def _check_leaves(experiment: nct.Experiment, tree: Any, copies: np.ndarray | None = None) -> None:
    """Compare the leaves' sizes and treatment effects with the textbook formula."""
    if copies is None:
        copies = np.isin(experiment.clusters, tree.estimation_clusters_)
    cell, y, cluster, eligible, pi = (
        getattr(experiment, name).cpu().numpy()
        for name in ("cell", "outcome", "cluster", "eligible", "probabilities")
    )
    count = copies[cluster] * eligible
    leaf = tree.apply(experiment)
    for row in tree.summary().query("is_leaf and effect == 'treatment'").itertuples():
        inside = count * (leaf == row.node)
        assert row.n_estimation == inside.sum()
        weights = [(inside * (cell == c) / pi[:, c].clip(1e-300)) for c in (2, 0)]
        if tree.estimator != "adjusted" and all(weight.any() for weight in weights):
            sizes = [inside.sum() if tree.estimator == "ht" else weight.sum() for weight in weights]
            treated, control = (w @ y / size for w, size in zip(weights, sizes, strict=True))
            np.testing.assert_allclose(row.estimate, treated - control, rtol=1e-8, atol=1e-10)


def _batch_work(
    tree: nct.NetworkCausalTree,
    build: Callable[[], nct.Batch],
    single: Callable[[nct.Batch, int], nct.Experiment] = lambda batch, number: batch[number],
) -> Work:
    """Build a batch, fit it and make its summary. `single` gives one replicate for the check."""

    def ours() -> tuple[nct.Batch, nct.TreeBatch]:
        batch = build()
        trees = tree.fit_batch(batch)
        trees.summary()
        return batch, trees

    def check(found: tuple[nct.Batch, nct.TreeBatch]) -> None:
        batch, trees = found
        assert (trees.splits().depth == 0).sum() > 0, "the planted subgroups should be found"
        for number in (0, len(trees) - 1):
            experiment = single(batch, number)
            alone = tree.fit(experiment).summary()
            pd.testing.assert_frame_equal(trees[number].summary(), alone, rtol=1e-6)
            _check_leaves(experiment, trees[number])

    return Work(ours, check, lambda found: scikit_learn(_searched_units(*found), tree.max_depth))


def arrays(units: int, covariates: int, degree: float, *, binary: bool = False) -> Arrays:
    """Make clusters of 100 with undirected random links. Three covariates change the effects."""
    rng = np.random.default_rng(0)
    first, second = np.triu_indices(100, 1)
    links = np.cumsum(rng.geometric(degree / 99, int(units * degree * 0.52) + 1000)) - 1
    block, pair = np.divmod(links[links < units // 100 * len(first)], len(first))
    ends = tuple((100 * block + end[pair]).astype(np.int32) for end in (first, second))
    ties = scipy.sparse.csr_array((np.ones(len(pair), dtype=np.int8), ends), shape=(units, units))
    ties = ties + ties.T
    x = rng.standard_normal((units, covariates))
    x = (x > 0).astype(float) if binary else x
    treated = rng.random(units) < 0.5
    exposed = ties @ treated.astype(float) > 0
    outcome = rng.standard_normal(units) + exposed * (0.5 + (x[:, 2] > 0))
    outcome += treated * (1 + 2 * (x[:, 0] > 0) + x[:, 1])
    given = {"covariates": x, "treatment": treated, "outcome": outcome, "adjacency": ties}
    return given | {"cluster": np.arange(units) // 100, "design": nct.Bernoulli(0.5)}


def _from_arrays(given: Arrays, size: int, tree: nct.NetworkCausalTree, device: str) -> Work:
    """Fit consecutive replicates of `size` units each."""
    replicate = np.arange(len(given["outcome"])) // size

    def single(_: nct.Batch, number: int) -> nct.Experiment:
        rows = slice(number * size, (number + 1) * size)
        per_unit = {n: given[n][rows] for n in ("covariates", "treatment", "outcome", "cluster")}
        ties = given["adjacency"][rows, rows]
        return nct.Experiment(**per_unit, adjacency=ties, design=given["design"], device=device)

    return _batch_work(
        tree, lambda: nct.Batch.from_arrays(**given, replicate=replicate, device=device), single
    )


def replicates(method: str, binary: bool, depth: int, count: int, device: str) -> Work:
    """Replicates of 1,900 units with mean degree 2 and 8 covariates."""
    given = arrays(count * 1900, 8, 2, binary=binary)
    given["cluster"] %= 19
    return _from_arrays(given, 1900, _tree(method, depth), device)


def papers_scenario(binary: bool, device: str) -> Work:
    """200 replicates of the paper's first scenario at h = 2, with the covariates in a DataFrame."""
    batch = nct.simulate(effect_size=2, replicates=200)
    network, x = batch.study.network, pd.concat([each.covariates for each in batch])
    x = x.reset_index(drop=True).astype(float)
    if not binary:  # A covariate is positive where it was 1.
        x = (2 * x - 1) * abs(np.random.default_rng(0).standard_normal(x.shape))
    ends = network.ego.numpy(), network.alter.numpy()
    given = {
        "covariates": x,
        "treatment": batch.study.own_treatment.numpy(),
        "outcome": batch.study.outcome.numpy(),
        "adjacency": scipy.sparse.csr_array((np.ones(len(ends[0]), np.int8), ends), [len(x)] * 2),
        "cluster": network.cluster.numpy() % 30,
        "design": nct.Bernoulli(0.5),
    }
    return _from_arrays(given, 3000, _tree("recommended", 3), device)


def _cai(folder: Path, device: str) -> Callable[[], nct.Experiment]:
    """Return a function that gives the Cai experiment with no cached probabilities or pairs."""
    experiment = cai_data.experiment(*cai_data.frames(folder), device=device)

    def fresh() -> nct.Experiment:
        vars(experiment).pop("sample", None)
        return experiment

    return fresh


def cai_bootstrap(folder: Path, method: str, device: str) -> Work:
    fresh = _cai(folder, device)
    tree = _tree(method, 3, 20).fit(fresh())

    def check(found: nct.Stability) -> None:
        for draw in (0, 999):
            _check_leaves(fresh(), found.trees[draw], found.weights[draw, 1].cpu().numpy())

    return Work(
        lambda: nct.bootstrap(tree, fresh(), draws=1000, seed=0),
        check,
        lambda found: scikit_learn(_problems(fresh(), found.weights[:, 0]), 3),
    )


def cai_redraws(folder: Path, method: str, count: int, device: str) -> Work:
    """New assignments on the Cai network, where the effects are twice as large above age 50."""
    fresh = _cai(folder, device)
    older = (fresh().covariates["age"] > 50).to_numpy()[:, None]
    noise = np.random.default_rng(0).standard_normal((len(older), 1))
    outcomes = noise + np.array([0, 0.5, 1, 1.5]) * (1 + older)
    tree = _tree(method, 3, 20)
    return _batch_work(tree, lambda: fresh().rerandomize(outcomes, replicates=count))


def one_fit(method: str, units: int, covariates: int, depth: int, device: str) -> Work:
    """One experiment with mean degree 5 and continuous covariates."""
    given = arrays(units, covariates, 5)

    def ours() -> Any:
        experiment = nct.Experiment(**given, device=device)
        tree = _tree(method, depth).fit(experiment)
        tree.summary()
        return experiment, tree

    def baseline(found: Any) -> Callable[[], None]:
        return lightgbm(_searched_units([found[0]], [found[1]]), depth)

    return Work(ours, lambda found: _check_leaves(*found), baseline)


def one_policy(units: int, covariates: int, device: str) -> Work:
    given = arrays(units, covariates, 5)

    def ours() -> Any:
        experiment = nct.Experiment(**given, device=device)
        return experiment, nct.NetworkPolicyTree(budget=0.25, random_state=0).fit(experiment)

    def check(found: Any) -> None:
        chance = found[1].predict(found[0]).to_numpy()
        np.testing.assert_allclose(chance.mean(), 0.25)
        assert chance[given["covariates"][:, 0] > 0].mean() > 0.4  # These units gain 2 more.

    return Work(ours, check, lambda found: lightgbm(_searched_units([found[0]], [found[1]]), 4))


def one_forest(units: int, device: str) -> Work:
    """The default forest and its predictions, against EconML's forest with as many trees."""
    given = arrays(units, 10, 2)
    x = given["covariates"]

    def ours() -> Any:
        experiment = nct.Experiment(**given, device=device)
        forest = nct.NetworkCausalForest(random_state=0).fit(experiment)
        return experiment, forest, forest.predict(x)

    def check(found: Any) -> None:
        true_effect = 1 + 2 * (x[:, 0] > 0) + x[:, 1]
        assert np.corrcoef(found[2]["treatment"], true_effect)[0, 1] > 0.7

    def baseline(found: Any) -> Callable[[], Any]:
        from econml.grf import CausalForest

        cell = found[0].cell.cpu().numpy()
        arms = np.column_stack([cell >= 2, cell % 2]).astype(float)
        options = {"n_estimators": found[1].n_trees, "random_state": 0}
        return lambda: (
            CausalForest(**options, n_jobs=torch.get_num_threads())
            .fit(x, arms, given["outcome"])
            .predict(x)
        )

    return Work(ours, check, baseline)
