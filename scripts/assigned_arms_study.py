"""Measure how often intervals cover the true effects in two-stage experiments.

The first table compares assigned arms. The second compares the same saturations as a rollout, when
the arms were not recorded. The third estimates the effect on compliers, with assigned arms and on
a network. Each row is based on 1,000 draws of the design.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
import scipy.sparse

import nct_torch as nct

EFFECTS = ["treatment", "treatment_exposed", "spillover", "spillover_treated", "total"]
WORLDS = [  # The number of clusters, the saturations, and the second stage.
    (400, (0.4, 0.8), "complete"),
    (400, (0.4, 0.8), "bernoulli"),
    (60, (0.4, 0.8), "complete"),
    (60, (0.4, 0.8), "bernoulli"),
    (90, (0, 0.5, 1), "complete"),
    (20, (0.4, 0.8), "complete"),
    (12, (0.4, 0.8), "complete"),
]
COMPLIER_WORLDS = [  # The number of clusters, the design, and the effect on take-up.
    (n_clusters, design, share)
    for n_clusters, design in [(200, "arms"), (60, "arms"), (60, "network")]
    for share in (0.5, 0.05)
]


def planned_experiment(cluster, design):
    return nct.Experiment(
        covariates=None,
        treatment=None,
        outcome=None,
        adjacency=None,
        cluster=cluster,
        design=design,
    )


def coverage_by_arm(n_clusters, saturations, within, draws):
    """Return the coverage of Hájek intervals, with cluster effects and effects that vary."""
    rng = np.random.default_rng(0)
    cluster = np.repeat(np.arange(n_clusters), rng.integers(8, 40, n_clusters))
    design = nct.TwoStage(saturations, within=within, assigned="arm")
    experiment = planned_experiment(cluster, design)
    baseline = 5 + rng.normal(size=len(cluster)) + 0.5 * rng.normal(size=n_clusters)[cluster]
    gain = 1 + 0.5 * rng.normal(size=len(cluster))
    outcomes = {(w, arm): baseline + gain * (w + saturations[arm]) for w, arm in experiment.cells}
    batch = experiment.rerandomize(np.column_stack(list(outcomes.values())), replicates=draws)
    tree = nct.NetworkCausalTree(
        max_depth=0, estimate_on="all", estimator="hajek", variance="cluster", effects="total"
    )
    table = tree.fit_batch(batch).summary()
    contrasts = {name: nct.Contrast.parse(name) for name in EFFECTS}
    truth = table.effect.map(
        {name: (outcomes[c.cell] - outcomes[c.reference]).mean() for name, c in contrasts.items()}
    )
    covered = truth.between(table.ci_low, table.ci_high)
    return covered[table.std_error.notna()].groupby(table.effect).mean()


def rollout_coverage(n_clusters, saturations, within, draws):
    """Return the mean estimate and coverage. The outcome is 10 times the others' share treated."""
    rng = np.random.default_rng(0)
    size, (low, high) = 25, saturations
    share = rng.choice(saturations, (draws, n_clusters, 1))
    uniforms = rng.random((draws, n_clusters, size))
    if within == "complete":
        uniforms = (uniforms.argsort(2) + 0.5) / size
    treated = (uniforms < share).astype(int)
    others = (treated.sum(2, keepdims=True) - treated) / (size - 1)
    batch = nct.Batch.from_arrays(
        covariates=None,
        treatment=treated.ravel(),
        outcome=(10 * others + rng.normal(size=others.shape)).ravel(),
        adjacency=None,
        cluster=np.tile(np.repeat(np.arange(n_clusters), size), draws),
        replicate=np.repeat(np.arange(draws), n_clusters * size),
        design=nct.TwoStage(saturations, within=within),
    )
    rollout = nct.Rollout(high, low)
    tree = nct.NetworkCausalTree(
        max_depth=0, estimate_on="all", estimator="hajek", effects=rollout, report=rollout
    )
    table = tree.fit_batch(batch).summary()
    truth = 10 * (high - low)
    covered = (table.ci_low <= truth) & (truth <= table.ci_high)
    return pd.Series(
        {
            "truth": truth,
            "mean": table.estimate.mean(),
            "sd": table.estimate.std(),
            "coverage": covered.mean(),
        }
    )


def draw_arms(cluster, draws, rng):
    """Draw a two-stage design. Return the treatments, the exposure, and the batch's options."""
    sizes = np.bincount(cluster)
    share = rng.choice([0.4, 0.8], (draws, len(sizes)))[:, cluster]
    rank = (cluster + rng.random(share.shape)).argsort(1).argsort(1)
    rank -= (sizes.cumsum() - sizes)[cluster]
    treated = rank + 0.5 <= share * sizes[cluster]
    design = nct.TwoStage([0.4, 0.8], within="complete", assigned=share.ravel())
    return treated, share == 0.8, {"design": design, "adjacency": None}


def draw_network(cluster, draws, rng):
    """Draw a Bernoulli design on a network in which each unit names one to five friends."""
    adjacency = scipy.sparse.lil_matrix((len(cluster), len(cluster)))
    for unit, label in enumerate(cluster):
        others = np.setdiff1d(np.flatnonzero(cluster == label), unit)
        adjacency[unit, rng.choice(others, min(1 + rng.poisson(2), 5), replace=False)] = 1
    treated = rng.random((draws, len(cluster))) < 0.4
    exposed = (adjacency @ treated.T).T > 0
    stacked = scipy.sparse.block_diag([adjacency.tocsr()] * draws, format="csr")
    return treated, exposed, {"design": nct.Bernoulli(0.4), "adjacency": stacked}


def complier_coverage(n_clusters, design, complier_share, draws):
    """Return the coverage and power of Fieller intervals, and the share that are unbounded.

    A tenth of the units always take the treatment, and have higher outcomes whatever happens.
    """
    rng = np.random.default_rng(0)
    cluster = np.repeat(np.arange(n_clusters), rng.integers(8, 40, n_clusters))
    quantile = rng.permutation(len(cluster)) / len(cluster)
    always_takes, complies = quantile >= 0.9, quantile < complier_share
    baseline = 5 + rng.normal(size=len(cluster)) + 0.5 * rng.normal(size=n_clusters)[cluster]
    gain = 1 + 0.5 * rng.normal(size=len(cluster))
    draw = draw_arms if design == "arms" else draw_network
    treated, exposed, options = draw(cluster, draws, rng)
    takeup = always_takes | (complies & treated)
    batch = nct.Batch.from_arrays(
        covariates=None,
        treatment=treated.ravel(),
        takeup=takeup.ravel(),
        outcome=(baseline + 2 * always_takes + gain * takeup + 0.3 * exposed).ravel(),
        cluster=np.tile(cluster, draws),
        replicate=np.repeat(np.arange(draws), len(cluster)),
        **options,
    )
    effect = "complier(treatment)"
    tree = nct.NetworkCausalTree(
        max_depth=0, estimate_on="all", estimator="hajek", variance="auto", report=effect
    )
    table = tree.fit_batch(batch).summary().query("effect == @effect")
    truth = gain[complies].mean()
    return pd.Series(
        {
            "coverage": ((table.ci_low <= truth) & (truth <= table.ci_high)).mean(),
            "power": (table.ci_low > 0).mean(),
            "unbounded": np.isinf(table.ci_high - table.ci_low).mean(),
        }
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--only", choices=["arms", "rollouts", "compliers"])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", nct.DataWarning)
    studies = {
        "arms": (coverage_by_arm, WORLDS),
        "rollouts": (rollout_coverage, [*WORLDS[:4], (20, (0.4, 0.8), "bernoulli")]),
        "compliers": (complier_coverage, COMPLIER_WORLDS),
    }
    for name, (measure, worlds) in studies.items():
        if arguments.only in (None, name):
            rows = {str(world): measure(*world, arguments.draws) for world in worlds}
            print(pd.DataFrame(rows).T.round(3).to_string(), end="\n\n")


if __name__ == "__main__":
    main()
