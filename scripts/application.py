"""The paper's three analyses of the insurance experiment of Cai, de Janvry and Sadoulet (2015)."""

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
DISCOVERY = 27


def binary_covariates(units: pd.DataFrame) -> pd.DataFrame:
    """Under the paper's names. What is missing stays missing."""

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


def referee_checks(experiment: nct.Experiment) -> dict[str, Any]:
    table = nct.check(experiment).set_index("subject")
    return {
        "p of balance": table.p_value["all covariates"],
        "unbalanced": ", ".join(table.query("check == 'balance' and not passed").index[1:]),
        "at the cap": table.estimate["nomination cap"],
        "ties dropped": table.estimate["dropped ties"],
        **{
            f"p of {null}": nct.randomization_test(experiment, null=null).p_value.item()
            for null in ("no_effect", "no_spillover")
        },
    }


def drivers(tree: nct.NetworkCausalTree) -> str:
    return ", ".join(dict.fromkeys(tree.splits()["covariate"])) or "(no split)"


def stability(tree: nct.NetworkCausalTree, experiment: nct.Experiment) -> dict[str, Any]:
    draws = nct.bootstrap(tree, experiment, resample="split", seed=0)
    first = draws.covariates().sort_values("at_root").iloc[-1]
    tested = nct.NetworkCausalTree(**tree.get_params() | {"split_alpha": 1.0})
    splits = tested.fit(experiment).splits()
    return {
        "median agreement": draws.agreement()["agreement"].median(),
        "commonest root split": f"{first['covariate']} ({first['at_root']:.0%})",
        "p of the root split": splits["p_value"].iloc[0] if len(splits) else float("nan"),
    }


def fit(experiment: nct.Experiment, target: str, estimator: Any, seed: int) -> Any:
    return nct.NetworkCausalTree(
        effects=TARGETS[target],
        estimator=estimator,
        max_depth=3,
        min_size=20,
        discovery_fraction=DISCOVERY / len(experiment.clusters),
        random_state=seed,
    ).fit(experiment)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help=f"holds {' and '.join(cai_data.FILES)}")
    parser.add_argument(
        "--seed", type=int, default=0, help="of the discovery villages, which all trees share"
    )
    parser.add_argument("--out", type=Path, help="write a report on every tree in this folder")
    given = parser.parse_args()
    # The design check is printed below, and stands in each report.
    warnings.simplefilter("ignore", nct.DataWarning)
    experiments = analyses(given.folder)
    checks = [
        {"analysis": name, **design_check(experiment)} for name, experiment in experiments.items()
    ]
    show("Design check: households; weight ratio (z)", checks)

    samples = {"dropped": experiments, "added": analyses(given.folder, add_outsiders=True)}
    rows = [
        {"analysis": name, "outsiders": outsiders}
        | overall(sample[name], "hajek")
        | referee_checks(sample[name])
        for name in experiments
        for outsiders, sample in samples.items()
    ]
    show("Hájek effects and checks, without and with the friends outside the survey", rows)

    effects = []
    splits = []
    stable = []
    for name, experiment in experiments.items():
        for estimator in ESTIMATORS:
            row = {"analysis": name, "estimator": estimator}
            trees = {target: fit(experiment, target, estimator, given.seed) for target in TARGETS}
            effects.append(row | overall(experiment, estimator))
            splits.append(row | {target: drivers(tree) for target, tree in trees.items()})
            stable.append(row | stability(trees["both"], experiment))
            if given.out:
                for target, tree in trees.items():
                    folder = f"{name} {estimator} {target}".replace(" ", "-")
                    nct.write_report(given.out / folder, tree, experiment)
    show("Effects in all villages (standard error)", effects)
    show("Covariates that each tree splits on, from the root down", splits)
    show("The tree for both effects, over 1,000 other choices of discovery villages", stable, 2)


if __name__ == "__main__":
    main()
