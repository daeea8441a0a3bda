"""Made-up networks and outcomes for the coverage studies, and their true effects.

Nothing here uses the package's probabilities, so that the truth is independent of what it tests.
"""

from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
import scipy.sparse
import scipy.spatial

import nct_torch as nct

Matrix = scipy.sparse.csr_array

# Columns of the potential outcomes, whose cells are (0, 0), (0, 1), (1, 0) and (1, 1)
CONTRASTS = {"treatment": (2, 0), "spillover": (1, 0), "total": (3, 0)}
ESTIMATORS = ("ht", "hajek", "adjusted")
DEGREE = 6


def undirected(ends: np.ndarray, size: int) -> Matrix:
    one_way = Matrix((np.ones(len(ends)), tuple(ends.T)), shape=(size, size))
    return ((one_way + one_way.T) > 0).astype(float)


def one_network(kind: str, size: int, seed: int = 0) -> Matrix:
    """A geometric, small-world or power-law network of mean degree 6."""
    if kind == "geometric":
        points = np.random.default_rng(seed).random((size, 2))
        radius = np.sqrt(DEGREE / (np.pi * size))
        ends = scipy.spatial.KDTree(points).query_pairs(radius, output_type="ndarray")
    elif kind == "small-world":
        ends = np.array(nx.watts_strogatz_graph(size, DEGREE, 0.1, seed=seed).edges)
    else:
        ends = np.array(nx.barabasi_albert_graph(size, DEGREE // 2, seed=seed).edges)
    return undirected(ends, size)


def schools(count: int, size: int, degree: float, spread: float, rng: Any) -> Matrix:
    """Two pupils are friends with a chance in proportion to their log-normal popularities."""
    blocks = []
    for _ in range(count):
        popularity = rng.lognormal(0, spread, size)
        chance = np.outer(popularity, popularity)
        np.fill_diagonal(chance, 0)
        ties = np.triu(rng.random((size, size)) < chance * degree * size / chance.sum(), 1)
        blocks.append(Matrix((ties | ties.T).astype(float)))
    return Matrix(scipy.sparse.block_diag(blocks))


def shared_by_friends(network: Matrix, columns: int, rng: Any) -> np.ndarray:
    """Standardised noise, averaged ten times over with the friends' mean."""
    degree = network.sum(1)[:, None]
    values = rng.normal(size=(network.shape[0], columns))
    for _ in range(10):
        friends = network @ values / degree.clip(1)
        # Shrinking only the connected units would leave the isolated ones as outliers.
        values = np.where(degree > 0, (values + friends) / 2, values * 0.85)
    return (values - values.mean(0)) / values.std(0)


def potential_outcomes(baseline: np.ndarray, treatment: Any, spillover: Any) -> np.ndarray:
    """(units, 4) where the two effects add up."""
    treated = baseline + treatment
    return np.column_stack([baseline, baseline + spillover, treated, treated + spillover])


def unit_effects(outcomes: np.ndarray, effect: str) -> np.ndarray:
    cell, reference = CONTRASTS[effect]
    return outcomes[:, cell] - outcomes[:, reference]


def planned(covariates: np.ndarray, network: Any, cluster: Any, **options: Any) -> nct.Experiment:
    return nct.Experiment(
        covariates=covariates,
        treatment=None,
        outcome=None,
        adjacency=network,
        cluster=cluster,
        **options,
    )


def covers(table: pd.DataFrame, truth: Any) -> pd.Series:
    """Whether each row's interval holds the truth. A row with no interval does not."""
    return (table["ci_low"] <= truth) & (truth <= table["ci_high"])


def whole_sample_coverage(batch: nct.Batch, truth: dict[Any, float], **options: Any) -> pd.Series:
    """For each effect, the share of draws whose interval on all clusters holds its truth."""
    root = nct.NetworkCausalTree(
        effects=list(truth)[:1],
        report=list(truth),
        max_depth=0,
        estimate_on="all",
        discovery_fraction=1,
        random_state=0,
        **options,
    )
    table = root.fit_batch(batch).summary()
    by_name = {str(effect): value for effect, value in truth.items()}
    return covers(table, table["effect"].map(by_name)).groupby(table["effect"], sort=False).mean()
