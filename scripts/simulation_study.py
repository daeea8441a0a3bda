"""The tables of docs/simulation-tables.md: the paper's simulation study, run three ways."""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd
from markdown_table import show

import nct_torch as nct

COMPOSITE = "treatment+spillover"
RUNS: dict[str, dict[str, Any]] = {
    "as printed": {},
    "ht": {"estimate_on": "held_out"},
    "hajek": {"estimate_on": "held_out", "estimator": "hajek"},
}
COLUMNS = {
    "estimate_1": "leaf 1",
    "std_error_1": "s.e. 1",
    "estimate_2": "leaf 2",
    "std_error_2": "s.e. 2",
    "mse": "MSE",
    "bias": "bias",
    "coverage": "coverage",
}


def span(values: Any) -> str:
    return f"{values.min(axis=None):.3f} to {values.max(axis=None):.3f}"


def found(results: pd.DataFrame, effects: str = COMPOSITE, effect: str = "all") -> pd.Series:
    own = results.query("measure == 'rules_found' and effects == @effects and effect == @effect")
    return own.set_index(["scenario", "clusters", "effect_size"])["value"]


def digest(
    results: pd.DataFrame, tables: pd.DataFrame, beside_print: bool
) -> Iterator[dict[str, Any]]:
    """The range of each measure over the rows with h of 2 or more."""
    rules = found(results).loc[lambda own: own.index.get_level_values("effect_size") >= 2]
    for (scenario, clusters), own in tables.query("effect_size >= 2").groupby(
        ["scenario", "clusters"], sort=False
    ):
        truths = {1: own.effect_size, 2: own.effect_size * (3 if scenario == "separate" else -1)}
        gaps = pd.concat(
            (own[f"estimate_{k}"] - h).abs() / own[f"estimate_{k}_mc_error"]
            for k, h in truths.items()
        )
        row = {
            "scenario": scenario,
            "clusters": clusters,
            "rules found": span(rules.xs((scenario, clusters))),
        }
        row |= {"largest gap to the truth": f"{gaps.max():.1f}", "coverage": span(own.coverage)}
        if beside_print:
            row["s.e. / printed"] = span(
                pd.concat(own[f"std_error_{k}"] / own[f"std_error_{k}_paper"] for k in truths)
            )
        yield row | {"MSE / printed": span(own.mse / own.mse_paper)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "folder", type=Path, help="where the three sweeps are kept; a second run only reads them"
    )
    folder = parser.parse_args().folder
    results, tables = {}, {}
    for name, changes in RUNS.items():
        place = folder / name.replace(" ", "-")
        results[name] = nct.sweep(changes, paper=True, folder=place)
        tables[name] = pd.read_csv(place / "tables.csv")
        show(f"From h = 2 up: {name}", digest(results[name], tables[name], not changes))
    second = results["as printed"].query("scenario == 'separate' and effect_size >= 2")
    show(
        "Second scenario: rules found",
        [
            {"splits aim at": aim}
            | {f"{e} rules": span(found(second, aim, e)) for e in ("treatment", "spillover")}
            for aim in (COMPOSITE, "treatment", "spillover")
        ],
    )

    def pair(ours: pd.Series, other: pd.Series) -> pd.Series:
        return ours.map("{:z.3f}".format).replace("nan", "none") + other.map(" ({:z.3f})".format)

    printed = tables["as printed"].sort_values("effect", ascending=False, kind="stable")
    for (scenario, clusters), own in printed.groupby(["scenario", "clusters"], sort=False):
        rows = {"effect": own.effect, "h": own.effect_size.map("{:g}".format)}
        rows |= {title: pair(own[name], own[f"{name}_paper"]) for name, title in COLUMNS.items()}
        for estimator in ("ht", "hajek"):
            held_out = tables[estimator].loc[own.index]
            rows[f"held out, {estimator}"] = [
                "none" if row.mse != row.mse else f"{row.mse:.3f}; {row.coverage:.3f}"
                for row in held_out.itertuples()
            ]
        show(f"`{scenario}`, {clusters} clusters", rows)


if __name__ == "__main__":
    main()
