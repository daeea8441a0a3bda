"""How often 95% intervals cover in households, treated clusters, surveys and dense schools."""

import argparse
import warnings
from collections.abc import Iterator
from typing import Any

import made_up
import numpy as np
from markdown_table import show

import nct_torch as nct

Case = tuple[str, nct.Experiment, np.ndarray, list[str], np.ndarray | None]
BOTH = ["treatment", "spillover"]


def population(clusters: int, size: int, rng: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Clusters, two covariates, and potential outcomes with a part that each cluster shares."""
    cluster = np.arange(clusters).repeat(size)
    x = rng.normal(size=(len(cluster), 2))
    baseline = 1 + x[:, 0] + rng.normal(0, 0.5, clusters)[cluster] + rng.normal(size=len(x))
    return cluster, x, made_up.potential_outcomes(baseline, 1 + x[:, 1] / 2, 0.5 + x[:, 1] / 4)


def cases(rng: Any) -> Iterator[Case]:
    """Each one's name, experiment, potential outcomes, effects and survey weights."""
    cluster, x, outcomes = population(1000, 2, rng)
    design = nct.TwoStage([0, 0.5], within="complete")
    yield "households", made_up.planned(x, None, cluster, design=design), outcomes, BOTH, None

    cluster, x, outcomes = population(60, 30, rng)
    experiment = made_up.planned(x, None, cluster, design=nct.TwoStage([0, 1]))
    yield "treated clusters", experiment, outcomes, ["total"], None

    design = nct.TwoStage([0, 1], among=x[:, 0] < -0.25)
    for name, cell, effect in (("the poor", (1, 1), "total"), ("the others", (0, 1), "spillover")):
        cells = [(0, 0), cell]
        experiment = made_up.planned(x, None, cluster, design=design, required_cells=cells)
        yield f"poor of treated villages: {name}", experiment, outcomes, [effect], None

    cluster, x, outcomes = population(40, 50, rng)
    network = made_up.schools(40, 50, 2, 0, rng)
    weight = np.exp(x[:, 1] / 2)
    design = nct.Bernoulli(0.4)
    experiment = made_up.planned(x, network, cluster, design=design, sample_weight=weight)
    yield "survey weights", experiment, outcomes, BOTH, weight

    cluster, x, outcomes = population(20, 100, rng)
    network = made_up.schools(20, 100, 6, 0.7, rng)
    outcomes += network.sum(1)[:, None] / 2
    design = nct.Bernoulli(0.5)
    for floor in (0.0, 0.01, 0.02):
        name = f"schools, `min_probability={floor}`" if floor else "schools"
        experiment = made_up.planned(x, network, cluster, design=design, min_probability=floor)
        yield name, experiment, outcomes, BOTH, None


def coverage(case: Case, draws: int) -> dict[str, Any]:
    """The lowest over the case's effects."""
    name, experiment, outcomes, effects, weight = case
    eligible = experiment.eligible.numpy()
    counts = eligible if weight is None else eligible * weight
    truth = {
        own: np.average(made_up.unit_effects(outcomes, own), weights=counts) for own in effects
    }
    batch = experiment.rerandomize(outcomes, replicates=draws)
    row: dict[str, Any] = {"experiment": name, "eligible": f"{eligible.sum():,}"}
    for variance in ("pairwise", "cluster"):
        for estimator in made_up.ESTIMATORS:
            options = {"estimator": estimator, "variance": variance}
            shares = made_up.whole_sample_coverage(batch, truth, **options)
            row[f"{estimator}, {variance}"] = shares.min()
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000)
    draws = parser.parse_args().draws
    warnings.simplefilter("ignore", nct.DataWarning)
    show("Coverage", [coverage(case, draws) for case in cases(np.random.default_rng(0))])


if __name__ == "__main__":
    main()
