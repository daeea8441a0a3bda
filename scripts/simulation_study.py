"""Run the paper's simulation study, print a summary, and write docs/simulation-tables.csv.

The study is run as the paper did, estimating on all clusters, and then with held-out clusters under
the Horvitz-Thompson and the Hájek estimators. The CSV has a row for each run and each row of the
paper's eight tables. Every measure has its Monte Carlo error and the value that the paper prints.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd
from markdown_table import show

import nct_torch as nct

BOTH_EFFECTS = "treatment+spillover"
HELD_OUT = {"estimate_on": "held_out", "effects": ("treatment", "spillover")}
RUNS: dict[str, dict[str, Any]] = {
    "as printed": {},
    "held out ht": HELD_OUT,
    "held out hajek": HELD_OUT | {"estimator": "hajek"},
}
ROW_COLUMNS = ["scenario", "clusters", "effect", "effect_size"]
CSV_PATH = Path(__file__).parents[1] / "docs" / "simulation-tables.csv"


def span(values: Any) -> str:
    return f"{values.min():.3f} to {values.max():.3f}"


def rules_found(results: pd.DataFrame, splits_on: str, effect: str) -> pd.DataFrame:
    """Return the rows with the share of rules found, for effect sizes of 2 or more."""
    rows = results.query("measure == 'rules_found' and effect_size >= 2")
    return rows[(rows.effects == splits_on) & (rows.effect == effect)]


def summarise(results: pd.DataFrame, tables: pd.DataFrame) -> Iterator[dict[str, Any]]:
    """Yield the range of each measure in each table, over the effect sizes of 2 or more."""
    found = rules_found(results, BOTH_EFFECTS, "all").groupby(["scenario", "clusters"]).value
    by_table = tables.query("effect_size >= 2").groupby(["scenario", "clusters"], sort=False)
    for (scenario, clusters), rows in by_table:
        truths = {1: rows.effect_size, 2: rows.effect_size * (3 if scenario == "separate" else -1)}
        gaps = [
            (rows[f"estimate_{rule}"] - truth).abs() / rows[f"estimate_{rule}_mc_error"]
            for rule, truth in truths.items()
        ]
        ratios = [rows[f"std_error_{rule}"] / rows[f"std_error_{rule}_paper"] for rule in truths]
        yield {
            "scenario": scenario,
            "clusters": clusters,
            "rules found": span(found.get_group((scenario, clusters))),
            "largest gap to the truth": f"{pd.concat(gaps).max():.1f}",
            "coverage": span(rows.coverage),
            "s.e. / printed": span(pd.concat(ratios)),
            "MSE / printed": span(rows.mse / rows.mse_paper),
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where to keep the sweeps, which resume there")
    folder = parser.parse_args().folder
    results, all_tables = {}, []
    for run, changes in RUNS.items():
        run_folder = folder / run.replace(" ", "-")
        results[run] = nct.sweep(changes, paper=True, folder=run_folder)
        tables = pd.read_csv(run_folder / "tables.csv")
        show(f"From h = 2 up: {run}", summarise(results[run], tables))
        measures = list(tables.loc[:, "estimate_1":])
        all_tables.append(tables.assign(run=run)[["run", *ROW_COLUMNS, *measures]])
    pd.concat(all_tables).round(4).to_csv(CSV_PATH, index=False, lineterminator="\n")

    separate = results["as printed"].query("scenario == 'separate'")
    rows = [
        {"splits aim at": splits_on}
        | {
            f"{effect} rules": span(rules_found(separate, splits_on, effect).value)
            for effect in ("treatment", "spillover")
        }
        for splits_on in (BOTH_EFFECTS, "treatment", "spillover")
    ]
    show("Second scenario: rules found", rows)


if __name__ == "__main__":
    main()
