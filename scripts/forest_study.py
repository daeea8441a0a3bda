"""Measure the forest's errors and coverage, other methods' errors, and its test's level."""

import argparse
import json
import time
import warnings
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import cai_data
import numpy as np
import pandas as pd
import scipy.sparse
from markdown_table import show

import nct_torch as nct

EFFECTS = ["treatment", "spillover"]
CELLS = {"treatment": 2, "spillover": 1}  # each is compared with cell 0
TABLES = ["weights", "200-clusters", "30-clusters", "stages", "level"]
Row = dict[str, Any]

SMOOTH = {
    "treatment": lambda x: 1 + x.x1 + np.sin(2 * x.x2),
    "spillover": lambda x: 0.5 + np.tanh(x.x1 + x.x3),
}
SHAPES: dict[str, dict[str, Any]] = {
    "smooth": {"true_effects": SMOOTH | {"total": 0.0}},
    "steps": {
        "true_effects": {
            "treatment": lambda x: 2.0 * (x.x1 > 0) - 1.0 * (x.x2 > 0.5),
            "spillover": lambda x: 1.0 * (x.x1 > 0) * (x.x3 > 0),
        }
    },
    "kink": {
        "true_effects": {
            "treatment": lambda x: 2 * np.maximum(x.x1, 0),
            "spillover": lambda x: 0.5 * np.abs(x.x2),
            "total": lambda x: np.maximum(x.x1, 0) + 0.5 * np.abs(x.x2),
        },
        "baseline": lambda x, rng: x.x4 + np.maximum(x.x5, 0) + rng.normal(size=len(x)),
    },
    "none": {"true_effects": {"treatment": 1.0, "spillover": 0.5}},
    "smooth, adding up": {"true_effects": SMOOTH},
}
COMPARED = ["smooth", "steps", "kink", "none"]


def simulate(shape: str, **options: Any) -> Any:
    return nct.simulate(
        covariates=lambda units, rng: rng.normal(size=(units, 10)), **SHAPES[shape], **options
    )


@cache
def new_units(shape: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The covariates and true effects of 2,000 units that no model has seen."""
    unseen = simulate(shape, clusters=20, seed=1)
    return unseen[0].covariates, unseen.true_effects(effects=EFFECTS)


def eligible_units(experiment: nct.Experiment) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Covariates, true cells and outcomes."""
    kept = experiment.eligible.numpy()
    return (
        experiment.covariates.to_numpy()[kept],
        experiment.cell.numpy()[kept],
        experiment.outcome.numpy()[kept],
    )


def booster(stop_early: bool) -> Any:
    from sklearn.ensemble import HistGradientBoostingRegressor

    if not stop_early:
        return HistGradientBoostingRegressor(max_depth=3, early_stopping=False, random_state=0)
    return HistGradientBoostingRegressor(
        max_depth=3, learning_rate=0.05, max_iter=500, early_stopping=True, random_state=0
    )


def boosting(experiment: nct.Experiment, new: pd.DataFrame, stop_early: bool) -> pd.DataFrame:
    """Differences between gradient-boosted regressions, one for each cell."""
    x, cell, y = eligible_units(experiment)
    means = [
        booster(stop_early).fit(x[cell == number], y[cell == number]).predict(new.to_numpy())
        for number in range(3)
    ]
    return pd.DataFrame({effect: means[number] - means[0] for effect, number in CELLS.items()})


def causal_forest(experiment: nct.Experiment, new: pd.DataFrame, leaf: int) -> pd.DataFrame:
    """EconML's forest on the two cells of each effect, with outcomes centred as grf does."""
    from econml.grf import CausalForest
    from sklearn.model_selection import cross_val_predict

    x, cell, y = eligible_units(experiment)
    found = {}
    for effect, number in CELLS.items():
        kept = np.isin(cell, [0, number])
        centred = y[kept] - cross_val_predict(booster(True), x[kept], y[kept], cv=3)
        forest = CausalForest(100, min_samples_leaf=leaf, n_jobs=1, random_state=0)
        forest.fit(x[kept], 1.0 * (cell[kept] == number), centred)
        found[effect] = forest.predict(new.to_numpy())[:, 0]
    return pd.DataFrame(found)


RIVALS: dict[str, dict[str, Callable[..., pd.DataFrame]]] = {
    "EconML": {f"leaves of {leaf}": partial(causal_forest, leaf=leaf) for leaf in (5, 20)},
    "boosting": {
        "100 rounds": partial(boosting, stop_early=False),
        "stopped early": partial(boosting, stop_early=True),
    },
}


def draw(shape: str, clusters: int, number: int) -> nct.Experiment:
    return simulate(shape, clusters=clusters, start=number)[0]


def rival_errors(rival: str, setting: str, shape: str, clusters: int, number: int) -> Row:
    new, truth = new_units(shape)
    predicted = RIVALS[rival][setting](draw(shape, clusters, number), new)
    return ((predicted - truth) ** 2).mean().to_dict()


def remembered(folder: Path | None, measure: Callable[..., Row], *key: Any) -> Row:
    """`measure(*key)`, kept in `folder` so that a study can be stopped and taken up again."""
    if folder is None:
        return measure(*key)
    path = folder / ("-".join(map(str, (measure.__name__, *key))) + ".json")
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(measure(*key)))
    return json.loads(path.read_text())


def forest_errors(stages: int | str, shape: str, clusters: int, number: int) -> Row:
    new, truth = new_units(shape)
    forest = nct.NetworkCausalForest(stages=stages, random_state=number)
    table = forest.fit(draw(shape, clusters, number)).intervals(new)
    table["truth"] = truth.to_numpy().ravel()
    table["MSE"] = (table["estimate"] - table["truth"]) ** 2
    table["coverage"] = table.eval("ci_low <= truth <= ci_high")
    means = table.groupby("effect")[["MSE", "coverage", "std_error"]].mean().stack()
    return {" ".join(key): value for key, value in means.items()} | {"stages": forest.stages_}


def checks(shape: str, clusters: int, size: int, trees: int, number: int) -> Row:
    """One draw's p-values, and whether each sorted group's interval holds the average effect."""
    options = {"cluster_size": size, "link_probability": 1 / size, "start": number, "seed": 2}
    batch = simulate(shape, clusters=clusters, **options)
    forest = nct.NetworkCausalForest(n_trees=trees, random_state=number).fit(batch[0])
    slopes = forest.calibration(batch[0])
    groups = forest.sorted_groups(batch[0])
    groups["truth"] = groups["effect"].map(batch.true_effects(effects=EFFECTS).mean())
    groups["covered"] = groups.eval("ci_low <= truth <= ci_high")
    return {"slopes": slopes.to_dict("records"), "groups": groups.to_dict("records")}


def blind_errors(shape: str, clusters: int, number: int) -> Row:
    """EconML's forest on all units' own treatments. It knows of no network."""
    from econml.grf import CausalForest

    experiment = draw(shape, clusters, number)
    new, truth = new_units(shape)
    forest = CausalForest(100, min_samples_leaf=20, n_jobs=1, random_state=0)
    forest.fit(experiment.covariates, experiment.cell.numpy() // 2, experiment.outcome.numpy())
    return {"treatment MSE": ((forest.predict(new)[:, 0] - truth["treatment"]) ** 2).mean()}


WEIGHTED_WORLDS = {
    "outcome depends on degree": {"treatment": 0, "spillover": 0},
    "survey weights": {"treatment": 2, "spillover": 0},
}


def weighted_world(world: str, number: int, clusters: int = 60, size: int = 50) -> nct.Experiment:
    """Draw an experiment with one to five friends each, in which ignoring weights causes bias."""
    rng, units = np.random.default_rng(number), clusters * size
    friends = rng.integers(1, 6, units)
    ego, slot = np.nonzero(np.arange(5) < friends[:, None])
    steps = rng.random((units, size - 1)).argsort(1)[ego, slot] + 1
    alter = ego - ego % size + (ego + steps) % size
    treatment = (rng.random(units) < 0.4).astype(int)
    heavy = rng.random(units) < 0.2
    by_survey = world == "survey weights"
    return nct.Experiment(
        covariates=rng.normal(size=(units, 5)),
        treatment=treatment,
        outcome=(4 * heavy * treatment if by_survey else 0.5 * friends) + rng.normal(size=units),
        adjacency=scipy.sparse.csr_array((np.ones(len(ego)), (ego, alter)), shape=(units, units)),
        cluster=np.arange(units) // size,
        design=nct.Bernoulli(0.4),
        sample_weight=1 + 3 * heavy if by_survey else None,
    )


def weighted_errors(world: str, number: int) -> Row:
    """Return the default forest's mean error and coverage on new units, and Hájek's error."""
    experiment, truth = weighted_world(world, number), WEIGHTED_WORLDS[world]
    forest = nct.NetworkCausalForest(random_state=number).fit(experiment)
    table = forest.intervals(np.random.default_rng([1, number]).normal(size=(300, 5)))
    table["truth"] = table["effect"].map(truth)
    table["error"] = table["estimate"] - table["truth"]
    table["coverage"] = table.eval("ci_low <= truth <= ci_high")
    means = table.groupby("effect")[["error", "coverage"]].mean()
    hajek = nct.estimate_effects(experiment, effects=EFFECTS, estimator="hajek", variance="cluster")
    means["Hájek"] = hajek.set_index("effect")["estimate"] - pd.Series(truth)
    return {" ".join(key): value for key, value in means.stack().items()}


class Study:
    def __init__(self, folder: Path | None, draws: int, with_rivals: bool):
        self.folder = folder
        self.draws = draws
        self.rivals = RIVALS if with_rivals else {}

    def mean(self, measure: Callable[..., Row], *key: Any, most: int | None = None) -> pd.Series:
        numbers = range(min(self.draws, most or self.draws))
        return pd.DataFrame([remembered(self.folder, measure, *key, n) for n in numbers]).mean()

    def errors(self, clusters: int) -> Iterator[Row]:
        """Each rival gets the better of its settings for each shape and effect, with hindsight."""
        rows = []
        for shape in COMPARED:
            ours = self.mean(forest_errors, "auto", shape, clusters)
            best = {
                rival: pd.DataFrame(
                    [self.mean(rival_errors, rival, name, shape, clusters) for name in settings]
                ).min()
                for rival, settings in self.rivals.items()
            }
            rows += [
                {
                    "shape": shape,
                    "effect": effect,
                    "stages": f"{ours['stages']:.0f}",
                    "coverage": ours[f"{effect} coverage"],
                    "standard error / root MSE": (
                        f"{ours[f'{effect} std_error'] / ours[f'{effect} MSE'] ** 0.5:.2f}"
                    ),
                    "MSE": ours[f"{effect} MSE"],
                    **{f"{rival} MSE": errors[effect] for rival, errors in best.items()},
                }
                for effect in EFFECTS
            ]
        yield from rows
        means = pd.DataFrame(rows).filter(regex=r"^(\w+ )?MSE").mean()
        yield {"shape": "mean", **means}

    def stages(self) -> Iterator[Row]:
        shape = "smooth, adding up"
        models: dict[str, tuple[Any, ...]] = {
            '`stages="auto"`': (forest_errors, "auto"),
            "`stages=1`": (forest_errors, 1),
        }
        if self.rivals:
            models["EconML on all units' own treatments"] = (blind_errors,)
        columns = [f"{effect} {name}" for name in ("MSE", "coverage") for effect in EFFECTS]
        for name, model in models.items():
            yield {"model": name, **self.mean(*model, shape, 200, most=3).reindex(columns)}

    def weights(self, draws: int) -> Iterator[Row]:
        for world in WEIGHTED_WORLDS:
            rows = [remembered(self.folder, weighted_errors, world, n) for n in range(draws)]
            errors = pd.DataFrame(rows)
            for effect in EFFECTS:
                yield {
                    "world": world,
                    "effect": effect,
                    "mean error": errors[f"{effect} error"].mean(),
                    "its Monte Carlo error": errors[f"{effect} error"].sem(),
                    "Hájek's mean error": errors[f"{effect} Hájek"].mean(),
                    "coverage": errors[f"{effect} coverage"].mean(),
                }

    def level(self, draws: int) -> Iterator[Row]:
        found = [remembered(self.folder, checks, "none", 30, 40, 100, n) for n in range(draws)]
        slopes = pd.DataFrame([row for result in found for row in result["slopes"]])
        groups = pd.DataFrame([row for result in found for row in result["groups"]])
        for effect in EFFECTS:
            covered = groups[groups["effect"] == effect].groupby("group")["covered"].mean()
            yield {
                "effect": effect,
                "the test rejects at 5%": (
                    slopes[slopes["effect"] == effect].p_value < 0.05
                ).mean(),
                **{f"group {group} covered": share for group, share in covered.items()},
            }


def seconds(folder: Path) -> Iterator[Row]:
    """On the Cai data: the least CPU time of three fits each, taken in turns."""
    experiment = cai_data.experiment(*cai_data.frames(folder))
    times: dict[int | str, list[float]] = {"auto": [], 1: []}
    for seed in range(3):
        for stages, durations in times.items():
            start = time.process_time()
            nct.NetworkCausalForest(stages=stages, random_state=seed).fit(experiment)
            durations.append(time.process_time() - start)
    for stages, durations in times.items():
        yield {"stages": stages, "seconds": min(durations)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=20, help="of each shape and size")
    parser.add_argument("--null-draws", type=int, default=500, help="for the test's level")
    parser.add_argument("--weight-draws", type=int, default=40, help="for the table on weights")
    parser.add_argument("--only", nargs="+", choices=TABLES, default=TABLES, help="tables to print")
    parser.add_argument("--no-rivals", action="store_true", help="measure only our forest")
    parser.add_argument("--cache", type=Path, help="a folder that keeps each draw's figures")
    parser.add_argument("--cai", type=Path, help="time the forest on the data in this folder")
    given = parser.parse_args()
    warnings.simplefilter("ignore", nct.DataWarning)
    study = Study(given.cache, given.draws, not given.no_rivals)
    tables = {  # These are generators, so a table is computed only if it is shown.
        "weights": ("Unequal weights", study.weights(given.weight_draws)),
        "200-clusters": ("200 clusters", study.errors(200)),
        "30-clusters": ("30 clusters", study.errors(30)),
        "stages": ("Smooth effects that add up", study.stages()),
        "level": ("No heterogeneity", study.level(given.null_draws)),
    }
    for name in given.only:
        show(*tables[name])
    if given.cai:
        show("Time", seconds(given.cai), 1)


if __name__ == "__main__":
    main()
