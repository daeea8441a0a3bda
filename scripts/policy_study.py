"""Measure what the targeting rule truly gains, beside simpler rules."""

import argparse
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import cai_data
import numpy as np
import pandas as pd
import scipy.sparse
from markdown_table import show

import nct_torch as nct

P = BUDGET = 0.25
World = Callable[[pd.DataFrame], tuple[Any, Any]]  # own effects; effects of any treated friend
WORLDS: dict[str, World] = {
    "0.5 + 0.5 x1; 2": lambda x: (0.5 + 0.5 * x.x1, 2),
    "3 x1 x2; 0.5": lambda x: (3 * x.x1 * x.x2, 0.5),
    "2 x1; 2": lambda x: (2 * x.x1, 2),
    "2 x1; 4 x2": lambda x: (2 * x.x1, 4 * x.x2),
}


class Trial:
    """One draw on a fixed network: six 0/1 covariates, and an outcome of N(3, 1) plus effects."""

    def __init__(self, ties: scipy.sparse.csr_array, cluster: np.ndarray, world: World, seed: int):
        rng = np.random.default_rng(seed)
        self.ties = ties
        self.seed = seed
        self.x = pd.DataFrame(
            rng.integers(0, 2, (len(cluster), 6)), columns=[f"x{k}" for k in range(1, 7)]
        )
        self.direct, self.spillover = map(np.asarray, world(self.x))
        treated = rng.random(len(cluster)) < P
        exposed = ties @ treated > 0
        outcome = rng.normal(3, 1, len(cluster)) + self.direct * treated + self.spillover * exposed
        self.experiment = nct.Experiment(
            covariates=self.x,
            treatment=treated,
            outcome=outcome,
            adjacency=ties,
            cluster=cluster,
            design=nct.Bernoulli(P),
            network_covariates=["in_degree"],
        )

    def _mean_outcome(self, probability: np.ndarray) -> float:
        exposed = -np.expm1(self.ties @ np.log1p(-np.minimum(probability, 1 - 1e-15)))
        return float(np.mean(self.direct * probability + self.spillover * exposed))

    def gain(self, probability: np.ndarray) -> float:
        """The true gain per unit over random allocation of the same share."""
        return self._mean_outcome(probability) - self._mean_outcome(
            np.full_like(probability, probability.mean())
        )

    def policy(self) -> nct.NetworkPolicyTree:
        return nct.NetworkPolicyTree(budget=BUDGET, random_state=self.seed).fit(self.experiment)

    def by_tree(self, effect: str) -> np.ndarray:
        """The budget goes to the best leaves of a tree that predicts an effect's scores."""
        options: dict[str, Any] = {"criterion": "in_sample", "max_depth": 2, "min_size": 25}
        tree = nct.NetworkCausalTree(
            effects=effect, estimator="hajek", random_state=self.seed, **options
        )
        leaf = tree.fit(self.experiment).apply(self.experiment)
        seen = np.isin(self.experiment.cluster, tree.discovery_clusters_)
        by = np.where(seen, leaf, -1)  # the leaves' means on the discovery clusters alone
        means = nct.estimate_effects(self.experiment, by=by, effects=effect, estimator="hajek")
        return serve(means.set_index("group")["estimate"][leaf].to_numpy())

    def most_named(self) -> np.ndarray:
        return serve(self.ties.sum(0) + 1.0)


def serve(score: np.ndarray) -> np.ndarray:
    """The budget goes to the highest positive scores, and ties share what is left."""
    _, group, sizes = np.unique(-score, return_inverse=True, return_counts=True)
    left = BUDGET * len(score) - (sizes.cumsum() - sizes)
    return (left / sizes).clip(0, 1)[group] * (score > 0)


def gains(trial: Callable[[World, int], Trial], draws: int) -> Iterator[dict[str, Any]]:
    for name, world in WORLDS.items():
        rows = []
        for seed in range(draws):
            draw = trial(world, seed)
            rules = {
                "our rule": draw.policy().predict(draw.experiment).to_numpy(),
                "tree on `net`": draw.by_tree("net"),
                "tree on `direct`": draw.by_tree("direct"),
                "the most named": draw.most_named(),
            }
            rows.append({rule: draw.gain(probability) for rule, probability in rules.items()})
        table = pd.DataFrame(rows)
        yield {
            "own effect; a treated friend's": name,
            **table.mean(),
            "largest error": table.sem().max(),
        }


def without_effects(trial: Callable[[World, int], Trial], draws: int) -> dict[str, Any]:
    values = [
        trial(lambda x: (0, 0), seed).policy().value().set_index("against") for seed in range(draws)
    ]
    shown = pd.concat([value["ci_low"] > 0 for value in values], axis=1).mean(axis=1)
    return {"draws": draws, **shown.add_prefix("gain shown over ")}


def on_real_outcomes(cai: nct.Experiment, splits: int) -> Iterator[dict[str, Any]]:
    """How far the finding depends on which villages are held out."""
    policies = (nct.NetworkPolicyTree(budget=BUDGET, random_state=seed) for seed in range(splits))
    values = pd.concat([policy.fit(cai).value() for policy in policies])
    for rival, rows in values.groupby("against", sort=False):
        yield {
            "against": rival,
            "median gain": rows["estimate"].median(),
            "least": rows["estimate"].min(),
            "greatest": rows["estimate"].max(),
            "share of splits that show a gain": (rows["ci_low"] > 0).mean(),
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cai", type=Path, help="the folder of the Cai files")
    parser.add_argument("--draws", type=int, default=100)
    parser.add_argument("--null-draws", type=int, default=500)
    parser.add_argument("--splits", type=int, default=100)
    given = parser.parse_args()
    warnings.simplefilter("ignore", nct.DataWarning)
    cai = cai_data.experiment(*cai_data.frames(given.cai))
    assert cai.adjacency is not None
    ends = tuple(cai.adjacency.indices().numpy())
    ties = scipy.sparse.csr_array((np.ones(len(ends[0])), ends), shape=(len(cai), len(cai)))

    def trial(world: World, seed: int) -> Trial:
        return Trial(ties, cai.cluster.numpy(), world, seed)

    show("True gain per unit over random allocation", gains(trial, given.draws))
    show("With no effect at all", [without_effects(trial, given.null_draws)])
    show("The real outcomes, over random splits", on_real_outcomes(cai, given.splits))


if __name__ == "__main__":
    main()
