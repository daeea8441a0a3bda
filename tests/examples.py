"""Small random experiments, each with its twin."""

import numpy as np
import pandas as pd
import scipy.linalg
import torch

import nct_torch as nct
from nct_torch.design.probabilities import ProbabilityCalculator
from nct_torch.estimation.effect import EffectSet, common_population
from nct_torch.estimation.pair_terms import find_pair_terms
from nct_torch.estimation.registry import ESTIMATORS, as_effects
from nct_torch.estimation.rows import Groups, select_rows
from nct_torch.estimation.scores import Scorer
from nct_torch.estimation.variance import aronow_samii
from tests import reference


def random_network(rng, sizes, *, directed=True, density=0.4, weighted=False):
    blocks = []
    for size in sizes:
        block = (rng.random((size, size)) < density) * (1 - np.eye(size))
        block *= rng.integers(1, 4, block.shape) if weighted else 1
        blocks.append(block if directed else np.triu(block) + np.triu(block).T)
    return scipy.linalg.block_diag(*blocks), np.repeat(np.arange(len(sizes)), sizes)


def arguments(seed=0, *, clusters=16, size=8, directed=True, density=0.25, q=1, messy=False):
    """The keywords of an Experiment whose effects vary with its covariates."""
    rng = np.random.default_rng(seed)
    adjacency, cluster = random_network(rng, [size] * clusters, directed=directed, density=density)
    units = len(cluster)
    p = rng.uniform(0.3, 0.6, units)
    w = (rng.random(units) < p).astype(int)
    x = pd.DataFrame(
        {
            "male": rng.integers(0, 2, units) * 1.0,
            "age": rng.integers(20, 30, units) * 1.0,
            "z": rng.normal(size=units),
        }
    )
    y = (
        rng.normal(size=units)
        + w * (1 + 4 * x.male + x.z)
        + (adjacency @ w >= q) * (1 + 3 * (x.age > 24))
    )
    if messy:
        x["region"] = rng.choice(["north", "east", "south", "west"], units)
        y += 6 * w * x.region.isin(["north", "west"])
        for name in ("age", "region"):
            x[name] = x[name].mask(rng.random(units) < 0.15)
    return {
        "covariates": x,
        "treatment": w,
        "outcome": y.to_numpy(),
        "adjacency": adjacency,
        "cluster": cluster,
        "design": nct.Bernoulli(p),
        "exposure": nct.Threshold(q),
    }


def twin_of(given):
    laws = [
        reference.coins(given["design"].p[given["cluster"] == k])
        for k in np.unique(given["cluster"])
    ]
    twin = reference.Twin(given["adjacency"], laws, given["exposure"].cuts)
    return twin.observe(given["treatment"], given["outcome"])


def experiment(seed=0, **options):
    return nct.Experiment(
        **arguments(seed, **{"clusters": 12, "size": 40, "density": 0.04} | options)
    )


def frames(seed=0, **options):
    """Units and edges with ids, and the keywords of `from_frames`."""
    given = arguments(seed, **{"clusters": 12, "size": 40, "density": 0.04} | options)
    ids = 3 * np.arange(len(given["cluster"])) + 7
    units = given["covariates"].assign(
        id=ids,
        village=given["cluster"],
        treated=given["treatment"],
        y=given["outcome"],
        p=given["design"].p,
    )
    edges = pd.DataFrame(ids[np.argwhere(given["adjacency"])], columns=["id", "friend"])
    names = {"unit": "id", "cluster": "village", "treatment": "treated", "outcome": "y"}
    return (
        units,
        edges,
        names
        | {"covariates": list(given["covariates"]), "directed": True, "design": nct.Bernoulli("p")},
    )


def assert_same(one, other, tolerance=1e-9):
    pd.testing.assert_frame_equal(
        one.reset_index(drop=True),
        other.reset_index(drop=True),
        rtol=tolerance,
        atol=tolerance,
        check_dtype=False,
    )


def raw_figures(experiment, effects, estimator="ht", model=None):
    """Mean scores and pairwise V of one cluster, before an empty cell or a negative V is mended."""
    effects = as_effects(list(effects))
    sample = experiment.sample.for_population(common_population(effects))
    wanted = EffectSet(effects, sample, experiment.table.numbers)
    rows = select_rows(
        sample, torch.tensor([0]), torch.ones(1, len(experiment.clusters), dtype=int)
    )
    given = torch.tensor(model.T)[:, experiment.order] if estimator == "adjusted" else None
    groups = Groups(1, rows.tree)
    scores = Scorer(wanted, ESTIMATORS[estimator](rows, given), rows).scores(groups)
    pairs = find_pair_terms(wanted, torch.tensor([True]), raw_outcomes=estimator == "ht").on(rows)
    size = rows.size.sum()
    unit_terms = scores.residual.square().sum(1, keepdim=True)
    variance = aronow_samii(unit_terms, pairs.by_group(rows, scores.value, groups))[:, 0] / size**2
    return (scores.psi.sum(1) / size).numpy(), variance.numpy()


def joint_of(experiment):
    """The package's joint probabilities of every pair, as the twin holds them."""
    law = ProbabilityCalculator(experiment.study.law, experiment.study.exposure_map)
    pairs = law.dependent_pairs()
    _, group, table = law.joint(pairs)
    table = table[group.long()].exp().numpy()
    first = experiment.order[pairs.first.numpy()]
    second = experiment.order[pairs.second.numpy()]
    pi = experiment.probabilities.numpy()
    joint = np.einsum("ic,je->ijce", pi, pi)
    joint[first, second] = table
    joint[second, first] = table.transpose(0, 2, 1)
    return joint
