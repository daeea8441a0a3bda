"""Simulated experiments on realistic friendship networks, with each unit's true effects.

In the base world there are 60 clusters of 50 units. Each unit names one to five friends and is
treated with probability 0.4. The outcome is standard normal, plus 0.3 if the unit is treated and
0.15 if a friend is. The covariates x0 to x2 are 0 or 1, and x3 to x5 are standard normal.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.sparse
import torch

import nct_torch as nct

# How much of a difference goes to each of the cells (0, 0), (0, 1), (1, 0) and (1, 1).
PATTERNS = {
    "own treatment": (0, 0, 1, 1),
    "own treatment when unexposed": (0, 0, 1, 0),
    "spillover": (0, 1, 0, 1),
    "cells (0,1) and (1,0)": (0, 1, 1, 0),
}
CONTRASTS = {
    "treatment": (2, 0),
    "spillover": (1, 0),
    "treatment_exposed": (3, 1),
    "spillover_treated": (3, 2),
    "total": (3, 0),
}


@dataclass(frozen=True)
class World:
    """The ways in which a world differs from the base world."""

    clusters: int = 60
    difference: float = 0.0  # How much an effect rises with `modifier`.
    pattern: str = "own treatment"
    modifier: str = "x0"  # An expression in the covariates, for `DataFrame.eval`.
    baseline: str = "0"  # An expression that may also use `friends` and `cluster_effect`.
    noise: str = "normal"  # Or "heteroskedastic", "lognormal" or "binary".
    design: str = "bernoulli"  # Or "complete", "two-stage" or "whole clusters".
    unequal_clusters: bool = False
    friends_follow_x0: bool = False
    categories: int = 0  # If not 0, a covariate `region` has this many categories.
    missing: bool = False
    survey_weights: bool = False
    ties_cross: bool = False  # Whether friends are named along a ring that ignores the clusters.


@dataclass(frozen=True)
class Draws:
    """Some replicates of a world. The rows of all replicates follow one another."""

    batch: nct.Batch
    covariates: pd.DataFrame
    replicate: np.ndarray
    potential_outcomes: np.ndarray  # (units, 4)
    weight: np.ndarray


def _network(world, rng, cluster, sizes, x0):
    n_units = len(cluster)
    mean = 1 + 2 * x0 if world.friends_follow_x0 else 2
    ego = np.repeat(np.arange(n_units), np.minimum(1 + rng.poisson(mean, n_units), 5))
    first, size = (sizes.cumsum() - sizes)[cluster[ego]], sizes[cluster[ego]]
    step = rng.integers(1, size)
    if world.ties_cross:
        size = n_units // (len(sizes) // world.clusters)
        first, step = ego // size * size, rng.choice([*range(-12, 0), *range(1, 13)], len(ego))
    alter = first + (ego - first + step) % size
    ties = scipy.sparse.csr_array((np.ones(len(ego)), (ego, alter)), shape=(n_units, n_units))
    return (ties > 0).astype(np.int8)


def _treatments(world, rng, cluster, sizes):
    numbers = rng.random(len(cluster))
    if world.design == "complete":
        rank = pd.Series(numbers).groupby(cluster).rank().to_numpy()
        return rank <= 0.4 * sizes[cluster], nct.Complete()
    shares = {"bernoulli": [0.4], "two-stage": [0.25, 0.6], "whole clusters": [0, 1]}[world.design]
    treated = numbers < rng.choice(shares, len(sizes))[cluster]
    return treated, nct.Bernoulli(0.4) if len(shares) == 1 else nct.TwoStage(shares)


def draw(world: World, replicates: int, seed: int = 0) -> Draws:
    """Draw new covariates, networks, treatments and outcomes for each replicate."""
    rng = np.random.default_rng(seed)
    sizes = np.full(replicates * world.clusters, 50)
    if world.unequal_clusters:
        sizes = (rng.lognormal(3.6, 0.8, len(sizes)).astype(int)).clip(8, 400)
    cluster = np.repeat(np.arange(len(sizes)), sizes)
    n_units = len(cluster)
    x = pd.DataFrame({f"x{j}": rng.normal(size=n_units) for j in range(6)})
    x[["x0", "x1", "x2"]] = (x[["x0", "x1", "x2"]] > 0).astype(float)
    if world.design == "whole clusters":  # Such trials usually have covariates of the cluster too.
        x["x2"], x["x5"] = (
            rng.integers(0, 2, len(sizes))[cluster],
            rng.normal(size=len(sizes))[cluster],
        )
    if world.categories:
        x["region"] = rng.integers(0, world.categories, n_units)
    ties = _network(world, rng, cluster, sizes, x["x0"].to_numpy())
    known = x.assign(friends=ties.sum(1), cluster_effect=rng.normal(size=len(sizes))[cluster])

    effects = np.array([0, 0.15, 0.3, 0.45]) + np.outer(
        world.difference * known.eval(world.modifier), PATTERNS[world.pattern]
    )
    noise = rng.normal(size=n_units)
    if world.noise == "binary":
        potential = (rng.random(n_units)[:, None] < 0.04 + effects / 20).astype(float)
    else:
        noise *= 0.5 + 1.5 * x["x1"].to_numpy() if world.noise == "heteroskedastic" else 1
        noise = np.exp(noise) if world.noise == "lognormal" else noise
        potential = effects + (noise + np.asarray(known.eval(world.baseline)))[:, None]

    treated, design = _treatments(world, rng, cluster, sizes)
    cell = 2 * treated + (ties @ treated.astype(float) > 0)
    weight = rng.lognormal(0, 0.6, n_units) if world.survey_weights else np.ones(n_units)
    if world.missing:
        x = x.mask((rng.random(x.shape) < 0.15) & np.isin(x.columns, ["x0", "x3", "x4"]))
    if world.categories:
        x["region"] = pd.Categorical(x["region"])
    batch = nct.Batch.from_arrays(
        covariates=x,
        treatment=treated,
        outcome=potential[np.arange(n_units), cell],
        adjacency=ties,
        cluster=cluster % world.clusters,
        replicate=cluster // world.clusters,
        design=design,
        sample_weight=weight if world.survey_weights else None,
        cross_cluster="keep" if world.ties_cross else "error",
    )
    return Draws(batch, x, cluster // world.clusters, potential, weight)


def summary_with_truth(trees: nct.TreeBatch, draws: Draws) -> pd.DataFrame:
    """Return the trees' summary, with the true effect on all units of each node as `truth`."""
    fitted, table = trees.result.fitted, trees.summary()
    position = torch.arange(len(draws.replicate))
    node = fitted.bounds[draws.replicate]
    values = draws.weight * np.vstack([np.ones(len(position)), draws.potential_outcomes.T])
    sums = np.zeros((len(values), len(fitted.tree)))
    for depth in range(table["depth"].max() + 1):
        by_node = [np.bincount(node, row, sums.shape[1]) for row in values]
        sums += by_node * (fitted.nodes.depth == depth).numpy()
        node = fitted.nodes.descend(draws.batch.study.covariates, position, node)
    node = fitted.bounds.numpy()[table["replicate"]] + table["node"]
    cell, reference = np.array([CONTRASTS[effect] for effect in table["effect"]]).T
    return table.assign(truth=(sums[1 + cell, node] - sums[1 + reference, node]) / sums[0, node])
