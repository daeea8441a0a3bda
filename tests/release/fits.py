"""Seeded fits whose numbers every release must repeat."""

import numpy as np
import torch

import nct_torch as nct
from tests import examples
from tests.situations import SITUATIONS

FIGURES = ["estimate", "std_error", "ci_low", "ci_high", "p_value"]


def _of_tree(tree):
    summary, splits = tree.summary(), tree.splits()
    return {
        "summary": summary[["node", *FIGURES, "n_discovery", "n_estimation"]],
        "splits": splits[["node", "cutoff", "missing_left", "gain"]],
        "heterogeneity": tree.heterogeneity()[["statistic", "df", "p_value"]],
    }


def tree(experiment, **options):
    return _of_tree(nct.NetworkCausalTree(random_state=0, **options).fit(experiment))


def simulated(scenario="shared", **options):
    return nct.simulate(scenario, **{"effect_size": 2, "seed": 0} | options)[0]


def messy():
    return examples.experiment(3, clusters=24, messy=True)


def batch():
    data = nct.simulate("separate", clusters=16, effect_size=3, replicates=3, seed=2)
    trees = nct.NetworkCausalTree(max_depth=2, report="spillover", random_state=1).fit_batch(data)
    return _of_tree(trees) | {"measures": nct.evaluate(trees, data)[["value"]]}


def effects():
    return {
        f"{estimator}, {variance}": nct.estimate_effects(
            messy(), by="region", estimator=estimator, variance=variance
        )[[*FIGURES, "n"]]
        for estimator in ("ht", "hajek", "adjusted")
        for variance in ("pairwise", "cluster")
    } | {"diagnostics": messy().diagnostics().drop(columns="cell")}


def draws(**options):
    experiment = simulated()
    fitted = nct.NetworkCausalTree(max_depth=2, report="treatment", random_state=0, **options)
    stability = nct.bootstrap(fitted.fit(experiment), experiment, draws=8, seed=0)
    return {
        "trees": stability.trees.summary()[[*FIGURES, "n_discovery"]],
        "intervals": stability.intervals()[["std_error", "ci_low", "ci_high"]],
        "agreement": stability.agreement(),
    }


def forest():
    experiment, model = messy(), nct.NetworkCausalForest(n_trees=20, random_state=0)
    if "stages" in model.get_params():
        model.set_params(stages=1)
    model.fit(experiment)
    return {"intervals": model.intervals(experiment.covariates[:20])[FIGURES]}


def on_design(design, **options):
    data = {"clusters": 24, "cluster_size": 30, "link_probability": 0.06, "effect_size": 3}
    return tree(simulated(**data, design=design, **options), max_depth=2, min_size=3)


ARMS = nct.MultiArm({"a": 0.3, "b": 0.3, "c": 0.4}, treated="b", control="a", exposing="c")
FITS = {
    "defaults": lambda: tree(simulated()),
    "as printed, on all": lambda: tree(
        simulated("mixed"), criterion="honest_as_printed", estimate_on="all", max_depth=2
    ),
    "recommended": lambda: tree(
        simulated("mixed"), estimator="hajek", normalize="variance", split_alpha=0.05
    ),
    "hajek, messy": lambda: tree(messy(), estimator="hajek", min_size=3, max_bins=16),
    "adjusted, messy": lambda: tree(messy(), estimator="adjusted", min_size=3, max_depth=2),
    "cluster variance": lambda: tree(messy(), variance="cluster", min_size=3, max_depth=2),
    "complete": lambda: on_design(nct.Complete(0.4, strata="x3")),
    "two stages": lambda: on_design(nct.TwoStage([0.3, 0.6], within="complete")),
    "arms": lambda: on_design(ARMS),
    "simulated": lambda: on_design(
        nct.Bernoulli(0.4), exposure=nct.Exposure(0.4, over="inverse_distance", share=True)
    ),
    "batch": batch,
    "effects": effects,
    "bootstrap": draws,
    "bootstrap, hajek": lambda: draws(estimator="hajek"),
    "forest": forest,
}


def situation(name):
    return SITUATIONS[name].make(blocks=40).experiment()


def network_effects():
    effects = ["direct", "received", "sent", "net"]
    rollouts = [nct.Rollout(0.6, 0.2), nct.Rollout(0.6, 0.3, own=(0, 0))]
    return {
        f"{name}, {estimator}": nct.estimate_effects(
            messy(), by="male", effects=asked, estimator=estimator
        )[[*FIGURES, "n"]]
        for name, asked in (("network", effects), ("rollouts", rollouts))
        for estimator in ("ht", "hajek", "adjusted")
    } | {"curve": nct.coverage_curve(messy())[["estimate", "std_error"]]}


def staged_forest():
    experiment = messy()
    model = nct.NetworkCausalForest(n_trees=20, random_state=0).fit(experiment)
    return {"intervals": model.intervals(experiment.covariates[:20])[FIGURES]}


def ht_forest():
    experiment = messy()
    model = nct.NetworkCausalForest(n_trees=20, stages=1, estimator="ht", random_state=0)
    model.fit(experiment)
    return {"importance": model.importance()[["importance"]]}


def policy():
    experiment = messy()
    model = nct.NetworkPolicyTree(budget=0.3, random_state=0).fit(experiment)
    return {
        "value": model.value()[FIGURES],
        "predictions": model.predict(experiment.covariates[:40]),
    }


def redraws():
    experiment = messy()
    outcomes = np.random.default_rng(0).normal(size=(len(experiment), 1)) + [0, 0.5, 1, 1.5]
    outcomes[:, 2:] += 4 * experiment.covariates.male.to_numpy()[:, None]
    data = experiment.rerandomize(outcomes, replicates=3)
    return _of_tree(nct.NetworkCausalTree(max_depth=2, min_size=3, random_state=0).fit_batch(data))


def functional():
    experiment = examples.experiment(1, clusters=3)
    edges = experiment.adjacency.indices().flip(0)
    p = torch.linspace(0.2, 0.6, len(experiment), dtype=torch.float64)
    return {"probabilities": nct.functional.probabilities(p, edges)}


def power():
    curve = nct.power(simulated(), "x1=1", effect_size=[0, 3], replicates=6)
    return {"found": curve.summary()[["found"]]}


SECOND_RELEASE_FITS = {
    **{
        name: lambda name=name: tree(situation(name), max_depth=2, min_size=1, estimator="hajek")
        for name in ("households", "kept ties", "weights", "trimmed", "everything")
    },
    "network effects": network_effects,
    "tree on net": lambda: tree(messy(), effects="net", max_depth=2, split_alpha=0.5),
    "staged forest": staged_forest,
    "forest, ht": ht_forest,
    "policy": policy,
    "redraws": redraws,
    "functional": functional,
    "power": power,
}


def numbers(name):
    tables = (FITS | SECOND_RELEASE_FITS)[name]()
    return {key: np.asarray(table, dtype=float) for key, table in tables.items()}


def custom_sweep(folder):
    """A sweep whose folder tells its data apart by a digest."""
    grid = {
        "clusters": 10,
        "cluster_size": 40,
        "link_probability": 0.04,
        "design": [nct.TwoStage([0.3, 0.6], within="complete"), nct.Bernoulli(0.4)],
        "true_effects": {"treatment": lambda x: 3 * x.x1},
        "max_depth": 1,
        "min_size": 2,
    }
    return nct.sweep(grid, replicates=2, folder=folder, progress=False)
