"""Trees, the bootstrap, the split test and the forest, on one network with homophily."""

import argparse
import warnings
from typing import Any

import made_up
import numpy as np
import pandas as pd
from markdown_table import show

import nct_torch as nct

KINDS = ("geometric", "small-world", "power-law")
EFFECTS = ["treatment", "spillover"]
SIZE = 6000
TREES = (("ht", "pairwise"), ("hajek", "pairwise"), ("hajek", "cluster"))
TREE = {"max_depth": 2, "min_size": 20, "normalize": "variance", "report": EFFECTS}


class Town:
    """One network. Friends share four covariates, and unseen causes of outcomes and effects."""

    def __init__(self, kind: str):
        self.kind = kind
        rng = np.random.default_rng(0)
        self.network = made_up.one_network(kind, SIZE)
        traits = made_up.shared_by_friends(self.network, 6, rng)
        self.x = traits[:, :4]
        self.baseline = traits[:, 2] + traits[:, 4] + rng.normal(size=SIZE)
        treatment = 1 + (traits[:, 0] > 0) + traits[:, 5] / 2
        spillover = 0.5 + (traits[:, 1] > 0) / 2 + traits[:, 5] / 4
        self.outcomes = made_up.potential_outcomes(self.baseline, treatment, spillover)
        self.experiment = made_up.planned(
            self.x, self.network, None, design=nct.Bernoulli(0.25), min_probability=0.01
        )
        self.eligible = self.experiment.eligible.numpy()
        self.community = self.experiment.cluster.numpy()
        self.communities = np.unique(self.community[self.eligible])

    def halves(self, draws: int) -> list[np.ndarray]:
        """Other discovery communities for each draw."""
        rng = np.random.default_rng(1)
        half = len(self.communities) // 2
        return [rng.permutation(self.communities)[:half] for _ in range(draws)]

    def kept(self, side: np.ndarray) -> np.ndarray:
        """The eligible units who lie in these communities with all their friends."""
        outside = ~np.isin(self.community, side)
        return self.eligible & ~outside & (self.network @ outside == 0)

    def truth(self, table: pd.DataFrame, leaf: np.ndarray, among: np.ndarray) -> np.ndarray:
        """For each row of a table of leaves, the mean effect of its units `among` these."""
        return np.array(
            [
                made_up.unit_effects(self.outcomes, effect)[among & (leaf == node)].mean()
                for node, effect in zip(table["node"], table["effect"], strict=True)
            ]
        )

    def hits(self, tree: nct.NetworkCausalTree, table: pd.DataFrame) -> pd.DataFrame:
        """Whether each leaf's interval holds the effect of its kept units, and of all its units."""
        leaf = tree.apply(self.x)
        kept = self.kept(np.array(tree.estimation_clusters_))
        table = table[table["node"].isin(leaf[kept])]
        if "n_estimation" in table:
            assert (np.bincount(leaf[kept])[table["node"]] == table["n_estimation"]).all()
        return pd.DataFrame(
            {
                "effect": table["effect"],
                "kept": made_up.covers(table, self.truth(table, leaf, kept)),
                "whole": made_up.covers(table, self.truth(table, leaf, self.eligible)),
            }
        )


def lowest(hits: list[pd.DataFrame]) -> pd.Series:
    """The lower of the two effects' shares of leaves covered."""
    return pd.concat(hits).groupby("effect").mean().min()


def describe(town: Town) -> dict[str, Any]:
    ego, alter = town.network.nonzero()
    kept = [
        town.kept(half).sum() + town.kept(np.setdiff1d(town.communities, half)).sum()
        for half in town.halves(100)
    ]
    return {
        "friends' correlation": np.corrcoef(town.x[ego, 0], town.x[alter, 0])[0, 1],
        "communities": len(town.communities),
        "ties cut": np.mean(town.community[ego] != town.community[alter]),
        "eligible": town.eligible.mean(),
        "of those, kept": np.mean(kept) / town.eligible.sum(),
    }


def leaves(town: Town, draws: int) -> dict[str, Any]:
    batch = town.experiment.rerandomize(town.outcomes, replicates=draws)
    halves = town.halves(draws)
    row = {}
    for estimator, variance in TREES:
        model = nct.NetworkCausalTree(estimator=estimator, variance=variance, **TREE)
        trees = model.set_params(random_state=0).fit_batch(batch, discovery=halves)
        tables = trees.summary().query("is_leaf").groupby("replicate")
        shares = lowest([town.hits(trees[number], table) for number, table in tables])
        row[f"{estimator}, {variance}"] = f"{shares['kept']:.3f} ({shares['whole']:.3f})"
    return row


def split_test(town: Town, draws: int) -> dict[str, Any]:
    """Every unit has the same effects, so any split is false."""
    outcomes = made_up.potential_outcomes(town.baseline, 1.0, 0.5)
    batch = town.experiment.rerandomize(outcomes, replicates=draws)
    model = nct.NetworkCausalTree.recommended(max_depth=1, min_size=20, random_state=0)
    trees = model.fit_batch(batch, discovery=town.halves(draws))
    return {"trees that split": len(trees.splits()) / draws}


def bootstrap(town: Town, draws: int) -> dict[str, Any]:
    batch = town.experiment.rerandomize(town.outcomes, replicates=draws)
    hits = []
    for number in range(draws):
        experiment = batch[number]
        tree = nct.NetworkCausalTree(estimator="hajek", variance="cluster", **TREE)
        tree.set_params(random_state=number).fit(experiment)
        stability = nct.bootstrap(tree, experiment, draws=200, seed=number)
        hits.append(town.hits(tree, stability.intervals()))
    return {"leaves": sum(map(len, hits)) // len(EFFECTS), **lowest(hits)}


def forest(town: Town, draws: int) -> dict[str, Any]:
    """Against the effect that the covariates give, for new units who have those of the town's."""
    batch = town.experiment.rerandomize(town.outcomes, replicates=draws)
    x = town.x[town.eligible][::10]
    truth = {"treatment": 1 + (x[:, 0] > 0), "spillover": 0.5 + (x[:, 1] > 0) / 2}
    row = {}
    for stages in ("auto", 1):
        shares: dict[str, list[float]] = {effect: [] for effect in EFFECTS}
        for number in range(draws):
            model = nct.NetworkCausalForest(stages=stages, random_state=number)
            table = model.fit(batch[number]).intervals(x)
            for effect in EFFECTS:
                own = table[table["effect"] == effect]
                shares[effect].append(made_up.covers(own, truth[effect]).mean())
        row |= {f"{effect}, stages={stages}": np.mean(own) for effect, own in shares.items()}
    return row


# Each study, and its number of draws
STUDIES = {
    "leaves": (leaves, 1000),
    "split-test": (split_test, 1000),
    "bootstrap": (bootstrap, 100),
    "forest": (forest, 10),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=STUDIES, help="run one study")
    parser.add_argument("--draws", type=int, help="in place of each study's own number")
    given = parser.parse_args()
    warnings.simplefilter("ignore", nct.DataWarning)
    towns = [Town(kind) for kind in KINDS]
    show("Networks", [{"network": town.kind, **describe(town)} for town in towns], 2)
    for name in [given.only] if given.only else STUDIES:
        study, draws = STUDIES[name]
        draws = given.draws or draws
        rows = [{"network": town.kind, **study(town, draws)} for town in towns]
        show(f"{name}, {draws:,} draws", rows)


if __name__ == "__main__":
    main()
