"""The simulation study of Bargagli-Stoffi, Tortù and Forastiere.

`paper_tables.csv` holds the figures of their eight tables, as printed in the Annals of Applied
Statistics 19(1), 2025.
"""

from collections.abc import Mapping
from importlib.resources import files
from typing import Any

import numpy as np
import pandas as pd

from nct_torch._options import check_choice, check_whole
from nct_torch.errors import InputError
from nct_torch.simulation.scenarios import SCENARIOS, ScenarioName

SPLITTING_RULES = ["treatment+spillover", "treatment", "spillover"]
ROW = ["scenario", "clusters", "effect", "effect_size"]

_COLUMNS = {
    ("estimate", 1): "estimate_1",
    ("std_error", 1): "std_error_1",
    ("estimate", 2): "estimate_2",
    ("std_error", 2): "std_error_2",
    ("leaf_mse", 0): "mse",
    ("leaf_bias", 0): "bias",
    ("leaf_coverage", 0): "coverage",
}


def effect_sizes(scenario: str) -> list[float]:
    """Of the rows that the paper labels 0 to 10."""
    return [
        row + 0.1 if row == 0 or scenario == "correlated_0.50" else float(row) for row in range(11)
    ]


def paper_grid(changes: Any) -> list[dict[str, Any]]:
    """The eight tables under the three splitting rules. `changes` replace the paper's options."""
    if not isinstance(changes, Mapping):
        raise InputError("With paper=True, the grid is one mapping of the options to change.")

    def listed(name: str, default: list[Any]) -> list[Any]:
        given = changes.get(name, default)
        return list(given) if isinstance(given, list | range | np.ndarray) else [given]

    grid = []
    for scenario in listed("scenario", list(SCENARIOS)):
        check_choice("scenario", scenario, ScenarioName)
        for clusters in listed("clusters", [10, 20, 30] if scenario == "shared" else [30]):
            check_whole("clusters", clusters, 1)
            paper = {
                "effect_size": effect_sizes(scenario),
                "effects": [tuple(rule.split("+")) for rule in SPLITTING_RULES],
                "max_depth": 2,
                "min_size": clusters // 2,
                "estimate_on": "all",
            }
            grid.append(paper | dict(changes) | {"scenario": scenario, "clusters": clusters})
    return grid


def printed_tables() -> pd.DataFrame:
    """The paper's figures, with each row's label replaced by its effect size."""
    with files(__package__).joinpath("paper_tables.csv").open(encoding="utf-8") as file:
        table = pd.read_csv(file, comment="#")
    table["effect_size"] = [
        effect_sizes(row.scenario)[row.effect_size] for row in table.itertuples()
    ]
    return table


def as_tables(results: pd.DataFrame) -> pd.DataFrame:
    """A sweep's results as the paper's tables, each beside its Monte Carlo error and its print.

    As in the paper, the tables are those of the composite tree, where the sweep has one.
    """
    if (composite := results["effects"] == SPLITTING_RULES[0]).any():
        results = results[composite]
    settings = list(results.columns[: results.columns.get_loc("effect") + 1])
    name = [_COLUMNS.get(key) for key in zip(results["measure"], results["rule"], strict=True)]
    rows = results.assign(name=name).dropna(subset="name")
    table = rows[settings].drop_duplicates()
    for column in _COLUMNS.values():
        own = rows.loc[rows["name"] == column, [*settings, "value", "mc_error"]]
        table = table.merge(
            own.rename(columns={"value": column, "mc_error": f"{column}_mc_error"}), how="left"
        )
    printed = printed_tables().set_index(ROW).add_suffix("_paper").reset_index()
    return table.merge(printed, on=ROW, how="left")
