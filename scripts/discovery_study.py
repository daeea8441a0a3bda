"""Measure the power, false splits and coverage of `nct.discover`, beside the held-out trees."""

import argparse
import dataclasses
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import pandas as pd
from friendship_worlds import World, draw, summary_with_truth
from markdown_table import show

import nct_torch as nct

METHODS: dict[str, Callable[[nct.Batch], nct.TreeBatch]] = {
    "paper": nct.NetworkCausalTree(random_state=0).fit_batch,
    "recommended": nct.NetworkCausalTree.recommended(random_state=0).fit_batch,
    "discover": nct.discover,
}
WITH_A_DIFFERENCE = {
    "own treatment differs by 0.5": World(difference=0.5),
    "the same when unexposed, by 0.75": World(
        difference=0.75, pattern="own treatment when unexposed"
    ),
    "spillover, by 0.5": World(difference=0.5, pattern="spillover"),
    "cells (0,1) and (1,0), by 0.5": World(difference=0.5, pattern="cells (0,1) and (1,0)"),
    "own treatment, by 0.25 per SD of x3": World(difference=0.25, modifier="x3"),
    "own treatment, by 1; 20 clusters": World(20, 1),
    "own treatment, by 1.5; 12 clusters": World(12, 1.5),
}
WITHOUT_A_DIFFERENCE = {
    "base": World(),
    "12 clusters": World(12),
    "heteroskedastic noise": World(noise="heteroskedastic"),
    "a prognostic covariate": World(baseline="2 * x0 + x3 * x3"),
    "friends and outcome follow a covariate": World(friends_follow_x0=True, baseline="friends / 2"),
    "lognormal outcome": World(noise="lognormal"),
    "unequal clusters": World(unequal_clusters=True),
    "cluster effects": World(baseline="cluster_effect"),
    "5% binary outcome": World(noise="binary"),
    "30 categories": World(categories=30),
    "missing values": World(missing=True),
    "survey weights": World(survey_weights=True),
    "complete randomisation": World(design="complete"),
    "two-stage randomisation": World(design="two-stage"),
    "whole clusters treated": World(design="whole clusters", baseline="cluster_effect / 2"),
    "ties cross clusters": World(ties_cross=True),
}
FOR_COVERAGE = {
    "weak: 0.25": World(difference=0.25),
    "weak: 0.5; 20 clusters": World(20, 0.5),
    "weak: 0.75; 12 clusters": World(12, 0.75),
    "strong: 1": World(difference=1),
    "strong: 2; 12 clusters": World(12, 2),
    "weak spillover: 0.3": World(difference=0.3, pattern="spillover"),
    "smooth: 0.15 per SD": World(difference=0.15, modifier="x3"),
    "smooth: 0.75 per SD": World(difference=0.75, modifier="x3"),
    "three covariates": World(difference=0.75, modifier="x0 + x0 * x1 + (x3 > 0)"),
    "10 of 30 categories: 0.6": World(difference=0.6, modifier="1 * (region < 10)", categories=30),
}
BLOCK = 200


def fits(world: World, draws: int, fit: Callable[..., Any], seed: int = 0) -> Iterator[Any]:
    for start in range(0, draws, BLOCK):
        data = draw(world, min(BLOCK, draws - start), seed + start)
        yield fit(data.batch), data


def root_splits(world: World, draws: int, fit: Callable[..., Any]) -> pd.Series:
    """Return the covariate of each root that splits."""
    tables = [trees.splits() for trees, _ in fits(world, draws, fit)]
    return pd.concat(tables).query("depth == 0")["covariate"]


def chosen_nodes(world: World, draws: int, fit: Callable[..., Any] = nct.discover) -> pd.DataFrame:
    """Return the rows of all nodes below a root, with `covers` and the interval's `width`."""
    table = pd.concat(summary_with_truth(*pair) for pair in fits(world, draws, fit))
    table = table.query("depth > 0")
    covers = table["truth"].between(table["ci_low"], table["ci_high"])
    return table.assign(covers=covers, width=table["ci_high"] - table["ci_low"])


def power(draws: int) -> Iterator[dict[str, Any]]:
    for name, world in WITH_A_DIFFERENCE.items():
        found = {
            m: (root_splits(world, draws, fit) == world.modifier).sum()
            for m, fit in METHODS.items()
        }
        yield {"world": name} | {method: count / draws for method, count in found.items()}


def false_splits(draws: int) -> Iterator[dict[str, Any]]:
    for name, world in WITHOUT_A_DIFFERENCE.items():
        row = {
            method: len(root_splits(world, draws, fit)) / draws for method, fit in METHODS.items()
        }
        large = dataclasses.replace(world, difference=1.0)
        row["discover finds a difference of 1"] = (
            root_splits(large, BLOCK, nct.discover) == "x0"
        ).sum() / BLOCK
        yield {"world": name} | row


def coverage(draws: int) -> Iterator[dict[str, Any]]:
    varied = {}
    for name, world in list(WITHOUT_A_DIFFERENCE.items())[2:]:
        # These two worlds need a larger difference before the tree finds it at all.
        size = {"5% binary outcome": 1.5, "whole clusters treated": 0.7}.get(name, 0.4)
        varied[f"weak: {size}; {name}"] = dataclasses.replace(world, difference=size)
    false = {
        f"none; {name}": WITHOUT_A_DIFFERENCE[name]
        for name in ("base", "12 clusters", "30 categories", "whole clusters treated")
    }
    for name, world in (FOR_COVERAGE | varied | false).items():
        nodes = chosen_nodes(world, draws)
        yield {
            "difference": name,
            "trees that split": nodes.query("node == 1")["effect"].value_counts().max() / draws,
            "intervals": len(nodes),
            "cover": nodes["covers"].mean(),
            "cover, worst effect": nodes.groupby("effect")["covers"].mean().min(),
        }


def widths(draws: int) -> Iterator[dict[str, Any]]:
    held_out = nct.NetworkCausalTree.recommended(criterion="score", max_depth=1, random_state=0)
    for name in ("strong: 1", "smooth: 0.75 per SD"):
        median = [
            chosen_nodes(FOR_COVERAGE[name], draws, fit).query("depth == 1")["width"].median()
            for fit in (nct.discover, held_out.fit_batch)
        ]
        yield {
            "difference": name,
            "discover": median[0],
            "held out": median[1],
            "ratio": median[0] / median[1],
        }


def detectable(draws: int) -> Iterator[dict[str, Any]]:
    """Check that the difference that a report calls detectable is found four times in five."""
    for clusters in (8, 12, 20, 60):
        null = next(fits(World(clusters), BLOCK, nct.discover))[0]
        stated = float(null.result.fitted.trees.detectable[:, 0].nanmedian())
        world = World(clusters, stated, "own treatment when unexposed")
        found = len(root_splits(world, draws, nct.discover)) / draws
        yield {"clusters": clusters, "stated difference": stated, "found": found}


def papers_scenario(draws: int) -> Iterator[dict[str, Any]]:
    batch = nct.simulate(effect_size=1, clusters=30, replicates=draws, seed=0)
    for method, fit in METHODS.items():
        found = nct.evaluate(fit(batch), batch).query("measure == 'rules_found'")
        yield {"method": method} | dict(zip(found["effect"], found["value"], strict=True))


STUDIES = {
    "power": ("Share of roots that split on the right covariate", power),
    "false": ("Share of roots that split when no effect differs", false_splits),
    "coverage": ("Coverage of 95% intervals in the nodes below the root", coverage),
    "width": ("Median width of the intervals after the first split", widths),
    "detectable": ("The detectable difference", detectable),
    "paper": ("The paper's first scenario at h = 1, with 30 clusters", papers_scenario),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--only", nargs="*", choices=STUDIES, default=list(STUDIES))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", nct.DataWarning)
    for study in arguments.only:
        title, run = STUDIES[study]
        show(f"{title} ({arguments.draws:,} draws)", run(arguments.draws))
