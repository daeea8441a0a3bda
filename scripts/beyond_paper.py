"""The figures of docs/choosing.md: tested splits, the three estimators, and the forest."""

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


def smooth(additive: bool, **options: Any) -> Any:
    """As in the paper, a unit that is both treated and exposed gains nothing, unless effects are `additive`."""
    effects = {
        "treatment": lambda x: 1 + x.x1 + np.sin(2 * x.x2),
        "spillover": lambda x: 0.5 + np.tanh(x.x1 + x.x3),
    }
    return nct.simulate(
        covariates=lambda units, rng: rng.normal(size=(units, 10)),
        true_effects=effects if additive else effects | {"total": 0.0},
        **options,
    )


def blind_forest(experiment: nct.Experiment, new: pd.DataFrame, min_leaf: int) -> pd.DataFrame:
    """EconML's causal forest on all units' own treatments. It knows of no spillover."""
    from econml.grf import CausalForest

    forest = CausalForest(500, min_samples_leaf=min_leaf, random_state=0)
    forest.fit(
        experiment.covariates.to_numpy(), experiment.cell.numpy() // 2, experiment.outcome.numpy()
    )
    return pd.DataFrame({"treatment": forest.predict(new.to_numpy())[:, 0], "spillover": 0.0})


def forest_errors(additive: bool, replicates: int) -> Iterator[Row]:
    """Each rival gets the best of its settings, chosen with hindsight on the new units."""
    unseen, batch = (
        smooth(additive, clusters=20, seed=1),
        smooth(additive, clusters=200, replicates=replicates),
    )
    new, truth = unseen[0].covariates, unseen.true_effects(effects=EFFECTS)

    def error(predictions: list[pd.DataFrame]) -> pd.Series:
        mse = pd.concat([(own[EFFECTS] - truth) ** 2 for own in predictions]).mean(skipna=False)
        return pd.concat([mse, pd.Series({"mean": mse.mean(skipna=False)})]).add_suffix(" MSE")

    forests = [nct.NetworkCausalForest(random_state=0).fit(experiment) for experiment in batch]
    bounds = pd.concat(
        [forest.intervals(new).assign(truth=truth.to_numpy().ravel()) for forest in forests]
    )
    covered = bounds.eval("ci_low <= truth <= ci_high").groupby(bounds["effect"]).mean()[EFFECTS]
    trees = {
        f"best tree ({estimator}, {criterion}, depth {depth}, min_size {size})": error(
            [
                tree.predict(new)
                for tree in nct.NetworkCausalTree(
                    **TREE | {"max_depth": depth, "min_size": size},
                    estimator=estimator,
                    criterion=criterion,
                    normalize="variance",
                ).fit_batch(batch)
            ]
        )
        for estimator in ("ht", "hajek", "adjusted")
        for criterion in ("honest", "in_sample")
        for depth in (3, 4, 5, 6, 8)
        for size in (10, 30)
    }
    blind = {
        f"forest that ignores the network (leaves of {size})": error(
            [blind_forest(own, new, size) for own in batch]
        )
        for size in (5, 20)
    }
    ours = error([forest.predict(new) for forest in forests])
    yield {"model": "`NetworkCausalForest()`", **ours, **covered.add_suffix(" coverage")}
    for rivals in (trees, blind):
        best = pd.DataFrame(rivals).loc["mean MSE"].idxmin()
        yield {"model": best, **rivals[best]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=500)
    parser.add_argument(
        "--forest-replicates",
        type=int,
        default=5,
        help="0 leaves out the forests, which need econml",
    )
    given = parser.parse_args()
    show("Tested splits", tested_splits(given.replicates))
    show("Leaves together", leaves_together(given.replicates))
    show("Estimators at h = 5", estimators(given.replicates))
    if given.forest_replicates:
        show(
            "Smooth effects that cancel, as in the paper",
            forest_errors(False, given.forest_replicates),
        )
        show("Smooth effects that add up", forest_errors(True, given.forest_replicates))


if __name__ == "__main__":
    main()
