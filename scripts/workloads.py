"""The jobs that the benchmark times: ours from raw data, the baseline's from finished scores."""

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
ADJUSTED = RECOMMENDED | {"estimator": "adjusted"}
Problem = tuple[np.ndarray, np.ndarray, np.ndarray | None]  # covariates, scores, weights
Arrays = dict[str, Any]


def scikit_learn(problems: list[Problem], depth: int) -> None:
    from sklearn.tree import DecisionTreeRegressor

    for covariates, scores, weights in problems:
        DecisionTreeRegressor(max_depth=depth).fit(covariates, scores, sample_weight=weights)


def lightgbm(problems: list[Problem], depth: int) -> None:
    """One tree on one effect's scores, binning included, on as many threads as torch has."""
    import lightgbm

    options = {"max_depth": depth, "num_leaves": 2**depth, "verbose": -1}
    options["num_threads"] = torch.get_num_threads()
    for covariates, scores, _ in problems:
        lightgbm.train(options, lightgbm.Dataset(covariates, scores[:, 0]), num_boost_round=1)


@dataclass(frozen=True)
class Work:
    ours: Callable[[], Any]
    check: Callable[[Any], None]  # raises unless our result is right
    problems: Callable[[Any], list[Problem]]  # the baseline's input, from our result
    depth: int
    rival: Callable[[list[Problem], int], None] = scikit_learn


def _tree(depth: int, min_size: int, **options: Any) -> nct.NetworkCausalTree:
    return nct.NetworkCausalTree(
        max_depth=depth, min_size=min_size, report=EFFECTS, random_state=0, **options
    )


def _problems(experiment: nct.Experiment, copies: torch.Tensor) -> list[Problem]:
    """For each row of `copies` (trees, clusters), its units as scikit-learn reads them fastest."""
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


def _discovery(experiment: nct.Experiment, tree: Any) -> list[Problem]:
    chosen = np.isin(experiment.clusters, tree.discovery_clusters_)
    return _problems(experiment, torch.from_numpy(chosen)[None])


def _each_discovery(batch: nct.Batch, trees: nct.TreeBatch) -> list[Problem]:
    return [own for pair in zip(batch, trees, strict=True) for own in _discovery(*pair)]


def _check_leaves(experiment: nct.Experiment, tree: Any, copies: np.ndarray | None = None) -> None:
    """The leaves' sizes and treatment effects, by the textbook formula in NumPy."""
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
        if tree.estimator != "adjusted" and all(own.any() for own in weights):
            sizes = [inside.sum() if tree.estimator == "ht" else own.sum() for own in weights]
            treated, control = (own @ y / size for own, size in zip(weights, sizes, strict=True))
            np.testing.assert_allclose(row.estimate, treated - control, rtol=1e-8, atol=1e-10)


def _check_replicates(tree: Any, trees: nct.TreeBatch, alone: Callable[[int], Any]) -> None:
    """The first and the last tree are those of their experiments, built and fitted `alone`."""
    for number in (0, len(trees) - 1):
        experiment = alone(number)
        single = tree.fit(experiment).summary()
        pd.testing.assert_frame_equal(trees[number].summary(), single, rtol=1e-8)
        _check_leaves(experiment, trees[number])


def arrays(units: int, covariates: int, degree: float, *, binary: bool = False) -> Arrays:
    """Clusters of 100 with undirected random links. Three covariates change the effects."""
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


def replicate_of(given: Arrays, number: int, size: int, device: str) -> nct.Experiment:
    rows = slice(number * size, (number + 1) * size)
    own = {name: given[name][rows] for name in ("covariates", "treatment", "outcome", "cluster")}
    ties = given["adjacency"][rows, rows]
    return nct.Experiment(**own, adjacency=ties, design=given["design"], device=device)


def from_arrays(part: str, binary: bool, options: dict[str, Any], count: int, device: str) -> Work:
    """Replicates of 1,900 units with mean degree 2. `part` is "build", "fit" or "both"."""
    size = 1900
    given = arrays(count * size, 8, 2, binary=binary)
    given["cluster"] %= size // 100
    replicate = np.arange(count * size) // size
    tree = _tree(2, 10, **options)

    def build() -> nct.Batch:
        return nct.Batch.from_arrays(**given, replicate=replicate, device=device)

    def fit(batch: nct.Batch) -> tuple[nct.Batch, nct.TreeBatch]:
        vars(batch).pop("sample", None)  # a batch of one chunk would keep its probabilities
        trees = tree.fit_batch(batch)
        trees.summary()
        return batch, trees

    def fitted(found: Any) -> tuple[nct.Batch, nct.TreeBatch]:
        return fit(found) if part == "build" else found

    def check(found: Any) -> None:
        _check_replicates(tree, fitted(found)[1], lambda r: replicate_of(given, r, size, device))

    built = build() if part == "fit" else None
    ours = {"build": build, "fit": lambda: fit(built), "both": lambda: fit(build())}[part]
    return Work(ours, check, lambda found: _each_discovery(*fitted(found)), 2)


def _cai(folder: Path, device: str) -> Callable[[], nct.Experiment]:
    """Each call gives the experiment with no probabilities or pairs remembered."""
    experiment = cai_data.experiment(*cai_data.frames(folder), device=device)

    def fresh() -> nct.Experiment:
        vars(experiment).pop("sample", None)
        return experiment

    return fresh


def cai_bootstrap(folder: Path, options: dict[str, Any], device: str) -> Work:
    fresh = _cai(folder, device)
    tree = _tree(3, 20, **options).fit(fresh())

    def check(found: nct.Stability) -> None:
        for draw in (0, 999):
            _check_leaves(fresh(), found.trees[draw], found.cluster_copies[draw, 1].cpu().numpy())

    return Work(
        lambda: nct.bootstrap(tree, fresh(), draws=1000, seed=0),
        check,
        lambda found: _problems(fresh(), found.cluster_copies[:, 0]),
        3,
    )


def cai_redraws(folder: Path, options: dict[str, Any], count: int, device: str) -> Work:
    fresh = _cai(folder, device)
    experiment = fresh()
    older = (experiment.covariates["age"] > 50).to_numpy()[:, None]
    noise = np.random.default_rng(0).standard_normal((len(experiment), 1))
    outcomes = noise + np.array([0, 0.5, 1, 1.5]) * (1 + older)
    tree = _tree(3, 20, **options)

    def ours() -> tuple[nct.Batch, nct.TreeBatch]:
        batch = fresh().rerandomize(outcomes, replicates=count)
        return batch, tree.fit_batch(batch)

    def check(found: Any) -> None:
        _check_replicates(tree, found[1], found[0].__getitem__)

    return Work(ours, check, lambda found: _each_discovery(*found), 3)


def one_fit(units: int, covariates: int, depth: int, options: dict[str, Any], device: str) -> Work:
    """Mean degree 5, and continuous covariates."""
    given = arrays(units, covariates, 5)

    def ours() -> Any:
        experiment = nct.Experiment(**given, device=device)
        return experiment, _tree(depth, 10, **options).fit(experiment)

    def check(found: Any) -> None:
        _check_leaves(*found)

    return Work(ours, check, lambda found: _discovery(*found), depth, lightgbm)


def one_policy(units: int, covariates: int, device: str) -> Work:
    given = arrays(units, covariates, 5)

    def ours() -> Any:
        experiment = nct.Experiment(**given, device=device)
        return experiment, nct.NetworkPolicyTree(budget=0.25, random_state=0).fit(experiment)

    def check(found: Any) -> None:
        chance = found[1].predict(found[0]).to_numpy()
        np.testing.assert_allclose(chance.mean(), 0.25)
        assert chance[given["covariates"][:, 0] > 0].mean() > 0.4  # they gain 2 more

    return Work(ours, check, lambda found: _discovery(*found), 4, lightgbm)
