"""Measure the error rates of the randomisation tests and the checks, and the coverage of intervals.

Unless a row says otherwise, each unit names min(1 + Poisson(2), 5) friends in its cluster, and is
treated with probability 0.4. The outcome depends on a covariate, the degree and the cluster.
"""

import argparse
import itertools
import warnings
from collections import Counter
from dataclasses import dataclass

import made_up
import numpy as np
import pandas as pd
import scipy.sparse
from markdown_table import show

import nct_torch as nct

UNEQUAL_SIZES = [10, 12, 15, 20, 25, 30, 40, 60, 100, 200, 400, 800]
DRAWS_PER_POPULATION = 50
BERNOULLI = nct.Bernoulli(0.4)
TWO_STAGE = nct.TwoStage([0.2, 0.6])
WITHIN_COMPLETE = nct.TwoStage([0.3, 0.7], within="complete")
RECORDED_ARMS = nct.TwoStage([0.3, 0.7], within="complete", assigned="arm")


@dataclass(frozen=True)
class Population:
    cluster: np.ndarray
    network: made_up.Matrix
    covariates: np.ndarray


def make_population(sizes, rng, friends=None):
    """Return clusters of the given sizes. With `friends`, every unit names that many."""
    blocks = []
    for size in sizes:
        degree = np.minimum(1 + rng.poisson(2, (size, 1)), 5) if friends is None else friends
        rank = (rng.random((size, size)) + np.eye(size)).argsort(1).argsort(1)
        blocks.append(made_up.Matrix((rank < degree).astype(float)))
    cluster = np.repeat(np.arange(len(sizes)), sizes)
    network = made_up.Matrix(scipy.sparse.block_diag(blocks))
    return Population(cluster, network, rng.normal(size=(len(cluster), 6)))


def draw_baseline(population, rng):
    """Return outcomes without any effect. Their noise has a standard deviation of 1."""
    cluster = population.cluster
    shared = 0.5 * rng.normal(size=cluster.max() + 1)[cluster]
    predictable = 0.5 * population.covariates[:, 0] + 0.3 * population.network.sum(1)
    return predictable + shared + rng.normal(size=len(cluster))


def draw_treatment(design, cluster, rng):
    """Return a draw from `design`, which is made here so that it is independent of the package."""
    share = np.full(len(cluster), 0.4)
    if isinstance(design, nct.TwoStage):
        share = rng.choice(design.saturations, cluster.max() + 1)[cluster]
    uniform = pd.Series(rng.random(len(cluster)))
    # With recorded arms the numbers treated are left to vary, as they do in real data.
    if isinstance(design, nct.Complete) or design is WITHIN_COMPLETE:
        uniform = (uniform.groupby(cluster).rank() - 0.5) / np.bincount(cluster)[cluster]
    return uniform.to_numpy() < share, share


def draw_experiment(
    population,
    rng,
    design=BERNOULLI,
    treatment_effect=0.0,
    effects_vary=False,
    spillover=0.0,
    skewed=False,
    attrition=(0, 0),
):
    """Return one run. `attrition` is the share lost of the untreated and of the treated."""
    treated, share = draw_treatment(design, population.cluster, rng)
    has_network = design not in (WITHIN_COMPLETE, RECORDED_ARMS)
    exposed = population.network @ treated > 0 if has_network else share > share.mean()
    baseline = draw_baseline(population, rng)
    if effects_vary:  # They are skewed, and vary with the degree, a covariate and the cluster.
        treatment_effect *= draw_baseline(population, rng) + rng.lognormal(size=len(baseline))
    outcome = np.exp(baseline) if skewed else baseline
    outcome = outcome + treatment_effect * treated + spillover * exposed
    # The chance of being lost falls with the baseline's rank, from twice the average to 0.
    chance = np.take(attrition, treated) * 2 * (1 - pd.Series(baseline).rank(pct=True).to_numpy())
    if design is RECORDED_ARMS:
        design = nct.TwoStage(design.saturations, within="complete", assigned=share)
    return nct.Experiment(
        covariates=population.covariates,
        treatment=treated,
        outcome=np.where(rng.random(len(outcome)) < chance, np.nan, outcome),
        adjacency=population.network if has_network else None,
        exposure=nct.Exposure(0.5, share=True) if design is WITHIN_COMPLETE else None,
        cluster=population.cluster,
        design=design,
        missing_outcome="drop",
    )


SETTINGS = {  # Each has 600 units: the sizes of the clusters, and the options of `draw_experiment`.
    "Bernoulli, 20 clusters of 30": ([30] * 20, {}),
    "Bernoulli, 3 unequal clusters": ([50, 150, 400], {}),
    "complete, 20 clusters of 30": ([30] * 20, {"design": nct.Complete()}),
    "two-stage, 20 clusters of 30": ([30] * 20, {"design": TWO_STAGE}),
    "two-stage, 60 clusters of 10, no network": ([10] * 60, {"design": WITHIN_COMPLETE}),
    "the same, with recorded arms": ([10] * 60, {"design": RECORDED_ARMS}),
}
LARGE_EFFECTS = {"treatment_effect": 5.0, "effects_vary": True}
HYPOTHESES = {  # Each has the null that is tested, and the truth. The last two measure power.
    "no effect: true, lognormal outcome": ("no_effect", {"skewed": True}),
    "no spillover: true, large varying own effects": ("no_spillover", LARGE_EFFECTS),
    "no effect: own effect of 0.3": ("no_effect", {"treatment_effect": 0.3}),
    "no spillover: spillover of 0.5": ("no_spillover", {"treatment_effect": 1, "spillover": 0.5}),
}


def study_tests(draws):
    rows = []
    for setting, (sizes, options) in SETTINGS.items():
        rng = np.random.default_rng(0)
        population = make_population(sizes, rng)
        rows.append({"setting": setting})
        for column, (name, (null, truth)) in enumerate(HYPOTHESES.items()):
            runs = range(draws if column < 2 else draws // 5)
            experiments = (draw_experiment(population, rng, **options, **truth) for _ in runs)
            tests = pd.concat(nct.randomization_test(e, null=null, draws=99) for e in experiments)
            rows[-1][name] = (tests.p_value <= 0.05).mean()
    show(f"Share rejected at 5%, in {draws:,} draws for size and {draws // 5:,} for power", rows)


CHECKED_WORLDS = {
    "sound, 600 units": ([30] * 20, {}),
    "sound, 600 units, 10% lost in every cell": ([30] * 20, {"attrition": (0.1, 0.1)}),
    "sound, 600 units, two-stage, 10% lost": (
        [30] * 20,
        {"design": TWO_STAGE, "attrition": (0.1, 0.1)},
    ),
    "15% of controls and 5% of the treated lost, 600 units": (
        [30] * 20,
        {"attrition": (0.15, 0.05)},
    ),
    "15% of controls and 5% of the treated lost, 3,000 units": (
        [50] * 60,
        {"attrition": (0.15, 0.05)},
    ),
}


def study_checks(draws):
    rows = []
    for world, (sizes, options) in CHECKED_WORLDS.items():
        rng = np.random.default_rng(0)
        population = make_population(sizes, rng)
        counts = Counter(dict.fromkeys(["design", "balance", "attrition", "any check"], 0))
        runs = draws if world.startswith("sound") else draws // 5
        for _ in range(runs):
            table = nct.check(draw_experiment(population, rng, treatment_effect=0.3, **options))
            failed = set(table["check"][~table.passed])
            counts.update([*failed, "any check"] if failed else [])
            bounds = table[table.subject.str.match("treatment, .* bound")]
            if len(bounds):
                low, high = bounds.estimate + [-1.96, 1.96] * bounds.std_error
                counts["Lee's bounds ± 1.96 errors hold the effect"] += low <= 0.3 <= high
        shares = {name: count / runs for name, count in counts.items()}
        rows.append({"world": world, "draws": runs, **shares})
    show("Share of draws in which a check fails", rows)


def draw_potential_outcomes(population, kind, rng):
    """Return the potential outcomes, and each effect's expected value, the same in any subgroup."""
    size = len(population.cluster)
    if kind == "binary":
        probability = made_up.potential_outcomes(np.full(size, 0.05), 0.02, 0.01)
        return (rng.random((size, 1)) < probability) * 1.0, {"treatment": 0.02, "spillover": 0.01}
    baseline = rng.lognormal(size=size) if kind == "lognormal" else rng.normal(size=size)
    truth = {"treatment": 0.3, "direct": 0.3, "spillover": 0.15}
    return made_up.potential_outcomes(baseline, 0.3, 0.15), truth


ROOT = {"max_depth": 0, "estimate_on": "all"}
LEAVES = {"max_depth": 4, "effects": ["treatment", "spillover"]}
FIVE_FRIENDS = {"friends": 5, "p": 0.5}
ONE_FRIEND = {"friends": 1, "p": 0.5}  # All four cells are then equally likely.
INTERVAL_CASES = {
    "five friends: spillover at a held-out root": FIVE_FRIENDS
    | {"tree": {"max_depth": 0, "effects": "spillover"}},
    "five friends: spillover in a 20% group": FIVE_FRIENDS
    | {"tree": ROOT | {"effects": "spillover"}, "group_share": 0.2},
    "12 unequal clusters: direct": {"tree": ROOT | {"effects": "direct"}, "sizes": UNEQUAL_SIZES},
    "leaves at depth 4: lognormal outcome": {"tree": LEAVES, "outcome": "lognormal"},
    "leaves at depth 4: 5% binary outcome": {"tree": LEAVES, "outcome": "binary"},
    "normal outcome: held-out root": {"tree": LEAVES | {"max_depth": 0}},
    "normal outcome: leaves at depth 2": {"tree": LEAVES | {"max_depth": 2}},
    "the same, with one friend and p = 0.5": ONE_FRIEND | {"tree": LEAVES | {"max_depth": 2}},
}


def draw_intervals(
    seed, methods, tree, sizes=(50,) * 60, friends=None, p=0.4, outcome="normal", group_share=1
):
    """Yield each method's rows for the deepest nodes, in several draws on one population."""
    rng = np.random.default_rng(seed)
    population = make_population(sizes, rng, friends)
    outcomes, truth = draw_potential_outcomes(population, outcome, rng)
    outcomes[rng.random(len(outcomes)) >= group_share] = np.nan
    experiment = made_up.planned(
        population.covariates, population.network, population.cluster, design=nct.Bernoulli(p)
    )
    batch = experiment.rerandomize(outcomes, replicates=DRAWS_PER_POPULATION, seed=seed)
    for estimator, variance in methods:
        options = {"estimator": estimator, "variance": variance, "report": tree["effects"]}
        fits = nct.NetworkCausalTree(**tree, **options, random_state=seed).fit_batch(batch)
        table = fits.summary().query(f"depth == {tree['max_depth']}").dropna(subset="ci_low")
        covers = made_up.covers(table, table.effect.map(truth))
        yield table.assign(method=f"{estimator}, {variance}", covers=covers)


def study_intervals(draws):
    methods = list(itertools.product(["hajek", "adjusted"], ["pairwise", "cluster"]))
    coverage, widths = [], []
    for case, options in INTERVAL_CASES.items():
        seeds = range(draws // DRAWS_PER_POPULATION)
        table = pd.concat(t for seed in seeds for t in draw_intervals(seed, methods, **options))
        width = table.ci_high - table.ci_low
        coverage.append({"case": case, **table.groupby("method", sort=False).covers.mean()})
        if (width == 0).any():
            covered = table[width > 0].groupby("method", sort=False).covers.mean()
            coverage.append({"case": "the same, without those warned of for width 0", **covered})
        widths.append({"case": case, **width.groupby(table.method, sort=False).median()})
    show(f"Coverage of 95% intervals in {draws:,} draws", coverage)
    show("Median width of those intervals", widths)


def main():
    studies = {"tests": study_tests, "checks": study_checks, "intervals": study_intervals}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=studies, help="run this study alone")
    parser.add_argument("--draws", type=int, default=1000)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", nct.DataWarning)
    for name in [arguments.only] if arguments.only else studies:
        studies[name](arguments.draws)


if __name__ == "__main__":
    main()
