"""Measure the held-out trees in the paper's first scenario: their tests and three estimators."""

import argparse
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from markdown_table import show

import nct_torch as nct

EFFECTS = ["treatment", "spillover"]
TREE = {"max_depth": 2, "min_size": 15, "report": EFFECTS, "random_state": 0}
Row = dict[str, Any]


def fit(batch: nct.Batch, **options: Any) -> tuple[nct.TreeBatch, pd.Series]:
    trees = nct.NetworkCausalTree(**TREE | options).fit_batch(batch)
    return trees, nct.evaluate(trees, batch).query("rule == 0").set_index(["effect", "measure"])[
        "value"
    ]


def tested_splits(replicates: int) -> Iterator[Row]:
    for scenario, covariates in (("shared", "binary"), ("mixed", "mixed")):
        null, real = (nct.simulate(scenario, effect_size=h, replicates=replicates) for h in (0, 2))
        for estimator, alpha in (("ht", None), ("ht", 0.05), ("hajek", 0.05), ("adjusted", 0.05)):
            at_null, at_2 = (
                fit(batch, estimator=estimator, split_alpha=alpha)[1] for batch in (null, real)
            )
            yield {
                "covariates": covariates,
                "estimator": estimator,
                "`split_alpha`": str(alpha),
                "trees that split, h = 0": at_null["all", "split"],
                "rules found, h = 2": at_2["all", "rules_found"],
            }


def leaves_together(replicates: int) -> Iterator[Row]:
    """Every unit's treatment effect is 1, so any difference between leaves is noise."""
    same = nct.simulate(true_effects=dict.fromkeys(EFFECTS, 1.0), replicates=replicates)
    real = nct.simulate(effect_size=1, replicates=replicates)
    for estimator in ("ht", "hajek", "adjusted"):
        for variance in ("pairwise", "cluster"):
            null, other = (
                fit(b, estimator=estimator, variance=variance, criterion="in_sample")[0]
                for b in (same, real)
            )
            row = {"estimator": estimator, "variance": variance}
            for name, trees in (
                ("test rejects, equal effects", null),
                ("test rejects, h = 1", other),
            ):
                row[name] = (
                    trees.heterogeneity().query("effect == 'treatment'")["p_value"] < 0.05
                ).mean()
            for name, simultaneous in (
                ("all leaves covered, usual", False),
                ("simultaneous", True),
            ):
                leaves = null.summary(simultaneous=simultaneous).query(
                    "is_leaf and effect == 'treatment'"
                )
                row[name] = (
                    leaves.eval("ci_low <= 1 <= ci_high").groupby(leaves["replicate"]).all().mean()
                )
            yield row


def explained(x: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
    """Variance 5, of which x3 to x6 explain 4."""
    return 2 * (x.x3 + x.x4 + x.x5 + x.x6 - 2) + rng.normal(size=len(x))


def estimators(replicates: int) -> Iterator[Row]:
    for name, baseline in (("the paper's", None), ("80% explained", explained)):
        batch = nct.simulate(effect_size=5, baseline=baseline, replicates=replicates)
        for estimator in ("ht", "hajek", "adjusted"):
            found = fit(batch, estimator=estimator)[1]
            yield {
                "untreated outcome": name,
                "estimator": estimator,
                "rules found": found["all", "rules_found"],
                **{
                    f"{e} {m}": found[e, f"leaf_{m.lower()}"]
                    for e in EFFECTS
                    for m in ("MSE", "coverage")
                },
            }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=500)
    given = parser.parse_args()
    show("Tested splits", tested_splits(given.replicates))
    show("Leaves together", leaves_together(given.replicates))
    show("Estimators at h = 5", estimators(given.replicates))


if __name__ == "__main__":
    main()
