"""Print the tables of the case study on the experiment of Cai, de Janvry and Sadoulet (2015)."""

import argparse
import warnings
from pathlib import Path
from typing import Any

import cai_data
import pandas as pd
from markdown_table import show

import nct_torch as nct

TARGETS = {
    "treatment": ["treatment"],
    "spillover": ["spillover"],
    "both": ["treatment", "spillover"],
    "all four": ["treatment", "spillover", "treatment_exposed", "spillover_treated"],
}
ESTIMATORS = "ht", "hajek"
N_DISCOVERY_VILLAGES = 27


def binary_covariates(units: pd.DataFrame) -> pd.DataFrame:
    """Return the paper's 0/1 covariates, under its names. Missing values stay missing."""

    def flag(column: str, test: pd.Series) -> pd.Series:
        return test.astype(float).where(units[column].notna())

    return pd.DataFrame(
        {
            **{f"reg{number}": flag("region", units.region == number) for number in (1, 2, 3)},
            "age": flag("age", units.age >= 50),
            "male": units.male,
            "hsize": flag("agpop", units.agpop > 4),
            "educ": flag("educ", units.educ >= 3),
            "prdis": flag("disaster_prob", units.disaster_prob > 30),
            "averse": flag("risk_averse", units.risk_averse > 0),
            "dis": units.disaster_yes,
            "trust": units.general_trust,
            "repay": units.insurance_repay,
        }
    )


def analyses(folder: Path, *, add_outsiders: bool = False) -> dict[str, nct.Experiment]:
    units, edges = cai_data.frames(folder)
    if add_outsiders:
        units = cai_data.with_outsiders(folder, units)
    covariates = binary_covariates(units)
    arm = units.intensive.map({0: "simple", 1: "intensive"}) + units.delay.map(
        {0: " early", 1: " late"}
    )
    units = units.assign(**covariates, arm=arm)
    arms = {
        "simple early": 0.22,
        "intensive early": 0.22,
        "simple late": 0.28,
        "intensive late": 0.28,
    }
    delayed = nct.MultiArm(
        arms, treated="intensive late", control="simple late", exposing="intensive early"
    )
    changes: dict[str, dict[str, Any]] = {
        "one friend": {},
        "two friends": {"exposure": nct.Threshold(2)},
        "delayed": {"treatment": "arm", "design": delayed},
    }
    return {
        name: cai_data.experiment(units, edges, covariates=list(covariates), **options)
        for name, options in changes.items()
    }


def design_check(experiment: nct.Experiment) -> dict[str, str]:
    cells = experiment.diagnostics().itertuples()
    figures = {str(row.cell): f"{row.n:,}; {row.weight_ratio:.2f} ({row.z:.1f})" for row in cells}
    return {"eligible": f"{int(experiment.eligible.sum()):,}", **figures}


def overall(experiment: nct.Experiment, estimator: Any) -> dict[str, str]:
    effects = nct.estimate_effects(experiment, effects=TARGETS["both"], estimator=estimator)
    return {row.effect: f"{row.estimate:.3f} ({row.std_error:.3f})" for row in effects.itertuples()}


def discovery(experiment: nct.Experiment) -> dict[str, Any]:
    """Return the leaves that `discover` finds, and the p-value of the best split of the root."""
    best_split = nct.discover(experiment, max_depth=1, split_alpha=1.0).splits().iloc[0]
    summary = nct.discover(experiment).summary()
    return {
        "leaves": summary.node[summary.is_leaf].nunique(),
        "p of the best split": best_split["p_value"],
    }


def randomization_p_values(experiment: nct.Experiment) -> dict[str, float]:
    return {
        f"p of {null}": nct.randomization_test(experiment, null=null).p_value.item()
        for null in ("no_effect", "no_spillover")
    }


def drivers(tree: nct.NetworkCausalTree) -> str:
    """Return the covariates that the tree splits on, from the root down."""
    return ", ".join(dict.fromkeys(tree.splits()["covariate"])) or "(no split)"


def stability(tree: nct.NetworkCausalTree, experiment: nct.Experiment) -> dict[str, Any]:
    """Compare the tree with those of other discovery villages, and test its first split."""
    draws = nct.bootstrap(tree, experiment, resample="split", seed=0)
    tested = nct.NetworkCausalTree(**tree.get_params() | {"split_alpha": 1.0})
    splits = tested.fit(experiment).splits()
    return {
        "median agreement": draws.agreement()["agreement"].median(),
        "p of the root split": splits["p_value"].iloc[0] if len(splits) else float("nan"),
    }


def fit(experiment: nct.Experiment, target: str, estimator: Any, seed: int) -> Any:
    return nct.NetworkCausalTree(
        effects=TARGETS[target],
        estimator=estimator,
        max_depth=3,
        min_size=20,
        discovery_fraction=N_DISCOVERY_VILLAGES / len(experiment.clusters),
        random_state=seed,
    ).fit(experiment)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help=f"holds {' and '.join(cai_data.FILES)}")
    parser.add_argument(
        "--seed", type=int, default=0, help="the seed that draws the discovery villages"
    )
    parser.add_argument("--out", type=Path, help="write a report on every tree in this folder")
    given = parser.parse_args()
    # The design check is printed below, and appears in each report.
    warnings.simplefilter("ignore", nct.DataWarning)
    experiments = analyses(given.folder)
    checks = [
        {"analysis": name, **design_check(experiment)} for name, experiment in experiments.items()
    ]
    show("Design check: households; weight ratio (z)", checks)

    samples = {"dropped": experiments, "added": analyses(given.folder, add_outsiders=True)}
    rows = [
        {"analysis": name, "unsurveyed friends": outsiders}
        | overall(sample[name], "hajek")
        | randomization_p_values(sample[name])
        | discovery(sample[name])
        for name in experiments
        for outsiders, sample in samples.items()
    ]
    show("Hájek effects (standard error), randomisation tests, and the result of discover", rows)

    rows = []
    for name, experiment in experiments.items():
        for estimator in ESTIMATORS:
            row = {"analysis": name, "estimator": estimator}
            trees = {target: fit(experiment, target, estimator, given.seed) for target in TARGETS}
            row |= {target: drivers(tree) for target, tree in trees.items()}
            rows.append(row | stability(trees["both"], experiment))
            if given.out:
                for target, tree in trees.items():
                    folder = f"{name} {estimator} {target}".replace(" ", "-")
                    nct.write_report(given.out / folder, tree, experiment)
    show("The covariates that the paper's trees split on, and the stability of one tree", rows, 2)


if __name__ == "__main__":
    main()
