"""The jobs that the benchmarks time: ours from the raw data, the baseline's from finished scores."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cai_data
import numpy as np
import scipy.sparse
import torch

import nct_torch as nct

EFFECTS = ["treatment", "spillover"]
Problem = tuple[np.ndarray, np.ndarray, np.ndarray | None]  # covariates, scores, weights


@dataclass(frozen=True)
class Work:
    ours: Callable[[], Any]
    problems: Callable[[Any], list[Problem]]  # the baseline's input, from our result
    depth: int

    def baseline(self, problems: list[Problem]) -> None:
        from sklearn.tree import DecisionTreeRegressor

        for covariates, scores, weights in problems:
            DecisionTreeRegressor(max_depth=self.depth).fit(
                covariates, scores, sample_weight=weights
            )


def _tree(depth: int, min_size: int) -> nct.NetworkCausalTree:
    return nct.NetworkCausalTree(max_depth=depth, min_size=min_size, report=EFFECTS, random_state=0)


def _problems(experiment: nct.Experiment, copies: torch.Tensor) -> list[Problem]:
    """For each row of `copies` (trees, clusters), the discovery units in the form that scikit-learn reads fastest."""
    arguments = experiment.outcome, experiment.cell, experiment.probabilities
    scores = (
        torch.stack([nct.functional.scores(*arguments, effect=effect) for effect in EFFECTS], 1)
        .cpu()
        .numpy()
    )
    covariates = experiment.covariates.to_numpy(np.float32)
    problems = []
    for weights in (
        (copies.cpu()[:, experiment.cluster.cpu()] * experiment.eligible.cpu()).double().numpy()
    ):
        rows = weights > 0
        scaled = scores[rows] / (abs(np.average(scores[rows], 0, weights[rows])) + 1e-12)
        problems.append(
            (
                np.asfortranarray(covariates[rows]),
                scaled,
                weights[rows] if weights.max() > 1 else None,
            )
        )
    return problems


def _discovery(experiment: nct.Experiment, tree: nct.NetworkCausalTree) -> list[Problem]:
    return _problems(
        experiment, torch.from_numpy(np.isin(experiment.clusters, tree.discovery_clusters_))[None]
    )


def replicates(scenario: str, count: int, device: str) -> Work:
    batch = nct.simulate(
        scenario, clusters=30, effect_size=2.0, replicates=count, seed=0, device=device
    )

    def ours() -> Any:
        vars(batch).pop("sample", None)  # a batch that fits one chunk would keep its probabilities
        return _tree(2, 15).fit_batch(batch)

    return Work(
        ours,
        lambda trees: [p for pair in zip(batch, trees, strict=True) for p in _discovery(*pair)],
        2,
    )


def first_scenario(clusters: int, device: str) -> Work:
    """One replicate, from its arrays."""
    given = nct.simulate(clusters=clusters, effect_size=2.0)[0]
    arrays = {
        name: getattr(given, name)
        for name in ("covariates", "outcome", "adjacency", "cluster", "design")
    }
    return _single(arrays | {"treatment": given.cell // 2}, 3, device)


def _single(arrays: dict[str, Any], depth: int, device: str) -> Work:
    def ours() -> Any:
        experiment = nct.Experiment(**arrays, device=device)
        return experiment, _tree(depth, 10).fit(experiment)

    return Work(ours, lambda found: _discovery(*found), depth)


def cai_bootstrap(folder: Path, device: str) -> Work:
    experiment = cai_data.experiment(*cai_data.frames(folder), device=device)
    tree = _tree(3, 20).fit(experiment)

    def ours() -> Any:
        fresh = nct.stack(
            [experiment]
        ).study  # a copy of the data that remembers no exposures, probabilities or pairs
        vars(experiment).pop("sample", None)
        experiment.study = fresh
        return nct.bootstrap(tree, experiment, draws=1000, seed=0)

    return Work(ours, lambda found: _problems(experiment, found.weights[:, 0]), 3)


def one_fit(units: int, covariates: int, depth: int, device: str) -> Work:
    """Clusters of 100 with undirected random links, 5 a unit on average, and continuous covariates."""
    rng, cluster = np.random.default_rng(0), np.arange(units) // 100
    first, second = np.triu_indices(100, 1)
    links = np.cumsum(rng.geometric(5 / 99, int(units * 2.6) + 1000)) - 1
    block, pair = np.divmod(links[links < units // 100 * len(first)], len(first))
    ends = (
        (100 * block + first[pair]).astype(np.int32),
        (100 * block + second[pair]).astype(np.int32),
    )
    adjacency = scipy.sparse.csr_array(
        (np.ones(len(pair), dtype=np.int8), ends), shape=(units, units)
    )
    adjacency = adjacency + adjacency.T
    x, treated = rng.standard_normal((units, covariates)), rng.random(units) < 0.5
    exposed = adjacency @ treated.astype(float) > 0
    outcome = (
        rng.standard_normal(units)
        + treated * (1 + 2 * (x[:, 0] > 0) + x[:, 1])
        + exposed * (0.5 + (x[:, 2] > 0))
    )
    arrays = {
        "covariates": x,
        "treatment": treated,
        "outcome": outcome,
        "adjacency": adjacency,
        "cluster": cluster,
    }
    return _single(arrays | {"design": nct.Bernoulli(0.5)}, depth, device)
