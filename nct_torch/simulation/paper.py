"""The simulation study of Bargagli-Stoffi, Tortù and Forastiere: its grid, tables and plots.

`paper_tables.csv` holds the numbers in their eight tables, as printed in the Annals of Applied
Statistics 19(1), 2025.
"""

from collections.abc import Mapping
from importlib.resources import files
from typing import Any

import pandas as pd

from nct_torch._options import check_choice, check_whole
from nct_torch.errors import InputError
from nct_torch.io.writing import csv_file
from nct_torch.models.tree import NetworkCausalTree
from nct_torch.report.drawing import COLOURS, MARKERS, render, style_axes
from nct_torch.simulation.measures import ALL_EFFECTS
from nct_torch.simulation.scenarios import SCENARIOS, ScenarioName
from nct_torch.simulation.sweep_grid import values_to_try

_SPLITTING_RULES = ["treatment+spillover", "treatment", "spillover"]
_ROW_COLUMNS = ["scenario", "clusters", "effect", "effect_size"]
_LINE_STYLES = "-", "--", ":", "-."
_TABLE_COLUMNS = {  # The column name in the tables for each (measure, rule number).
    ("estimate", 1): "estimate_1",
    ("std_error", 1): "std_error_1",
    ("estimate", 2): "estimate_2",
    ("std_error", 2): "std_error_2",
    ("leaf_mse", 0): "mse",
    ("leaf_bias", 0): "bias",
    ("leaf_coverage", 0): "coverage",
}


def effect_sizes(scenario: str) -> list[float]:
    """Return the effect sizes actually used in the table rows that the paper labels 0 to 10."""
    return [0.1, *(row + 0.1 * (scenario == "correlated_0.50") for row in range(1, 11))]


def paper_grid(changes: Any) -> list[dict[str, Any]]:
    """Return the sweep grid for the paper's eight tables. `changes` overrides its options."""
    if not isinstance(changes, Mapping):
        raise InputError("With paper=True, the grid is one mapping of the options to change.")

    def listed(name: str, default: list[Any]) -> list[Any]:
        return values_to_try(name, changes.get(name, default))

    fixed: dict[str, Any] = {"estimate_on": "all"}
    if "method" in changes:  # Apply estimate_on="all" to the paper's tree, not to other methods.
        tree = {"tree": NetworkCausalTree(**fixed)}
        fixed = {"method": [tree if item == "tree" else item for item in listed("method", [])]}
        changes = {name: value for name, value in changes.items() if name != "method"}
    grid = []
    for scenario in listed("scenario", list(SCENARIOS)):
        check_choice("scenario", scenario, ScenarioName)
        for clusters in listed("clusters", [10, 20, 30] if scenario == "shared" else [30]):
            check_whole("clusters", clusters, 1)
            paper = {
                "effect_size": effect_sizes(scenario),
                "effects": [tuple(rule.split("+")) for rule in _SPLITTING_RULES],
                "max_depth": 2,
                "min_size": clusters // 2,
            }
            grid.append(paper | fixed | {**changes, "scenario": scenario, "clusters": clusters})
    return grid


def _as_tables(results: pd.DataFrame) -> pd.DataFrame:
    """Arrange results like the paper's tables, with Monte Carlo errors and the published values.

    As in the paper, the tables describe the tree that splits on both effects, if there is one.
    """
    if (both_effects := results["effects"] == _SPLITTING_RULES[0]).any():
        results = results[both_effects]
    settings = list(results.columns[: results.columns.get_loc("effect") + 1])
    keys = zip(results["measure"], results["rule"], strict=True)
    rows = results.assign(name=[_TABLE_COLUMNS.get(key) for key in keys]).dropna(subset="name")
    table = rows[settings].drop_duplicates()
    for column in _TABLE_COLUMNS.values():
        values = rows.loc[rows["name"] == column, [*settings, "value", "mc_error"]]
        names = {"value": column, "mc_error": f"{column}_mc_error"}
        table = table.merge(values.rename(columns=names), how="left")
    with files(__package__).joinpath("paper_tables.csv").open(encoding="utf-8") as file:
        printed: Any = pd.read_csv(file, comment="#")
    sizes = [effect_sizes(row.scenario)[row.effect_size] for row in printed.itertuples()]
    printed = printed.assign(effect_size=sizes).set_index(_ROW_COLUMNS).add_suffix("_paper")
    return table.merge(printed.reset_index(), on=_ROW_COLUMNS, how="left")


def _plot(panels: Any, panel_title: str, title: str) -> bytes:
    """Plot the share of true rules that were found against the effect size, and return a PNG.

    `panels` is a pandas GroupBy of the results. Each group is drawn in its own panel.
    """
    from matplotlib.figure import Figure

    columns = min(len(panels), 4)
    rows = -(-len(panels) // columns)
    figure = Figure(figsize=(max(3.3 * columns, 7), 2.7 * rows + 1.1), layout="constrained")
    grid = figure.subplots(rows, columns, sharey=True, squeeze=False)
    for axes in grid.flat[len(panels) :]:
        axes.remove()
    for axes, (key, panel) in zip(grid.flat, panels, strict=False):
        for number, (line, points) in enumerate(panel.groupby("line", sort=False)):
            points = points.sort_values("effect_size")
            x, y, margin = points["effect_size"], points["value"], 2 * points["mc_error"]
            colour = COLOURS[number % 4]
            style = MARKERS[number % 4] + _LINE_STYLES[(number + number // 4) % 4]
            axes.plot(x, y, style, color=colour, label=line, markersize=4, linewidth=1.3)
            axes.fill_between(x, y - margin, y + margin, color=colour, alpha=0.2, linewidth=0)
        axes.set(title=panel_title.format(*key), xlabel="effect size h", ylim=(-0.03, 1.03))
        style_axes(axes, "both")
    for axes in grid[:, 0]:
        axes.set_ylabel("share of the true rules found")
    lines = grid[0, 0].get_legend_handles_labels()
    figure.legend(*lines, loc="outside lower center", ncols=3, frameon=False, title="splits aim at")
    figure.suptitle(title)
    return render(figure, "png", dpi=110)


def paper_files(results: pd.DataFrame) -> dict[str, bytes]:
    """Return the contents of `tables.csv` and of the paper's plots, by file name."""
    found = results[results["measure"] == "rules_found"]
    # A plot has a line for each splitting rule, and for each value of any other option that varies.
    line = found["effects"].astype(str).str.replace("+", " + ")
    for name in results.columns[: results.columns.get_loc("effect")].drop("effects"):
        n_values = found.groupby(["scenario", "clusters"])[name].nunique(dropna=False)
        if name not in _ROW_COLUMNS and n_values.max() > 1:
            line += f", {name}=" + found[name].map(str)
    found = found.assign(line=line)
    overall = found[found["effect"] == ALL_EFFECTS]
    shared = overall[overall["scenario"] == "shared"].groupby(["clusters"])
    separate = found[found["scenario"] == "separate"].groupby(["effect", "clusters"], sort=False)
    variants = overall[~overall["scenario"].isin(["shared", "separate"])]
    plots = {
        "shared": (shared, "{} clusters", "First scenario: two shared rules"),
        "separate": (separate, "{} rules, {} clusters", "Second scenario: two rules per effect"),
        "variants": (
            variants.groupby(["scenario", "clusters"]),
            "{}, {} clusters",
            "Variants of the first scenario",
        ),
    }
    images = {f"discovery-{name}.png": _plot(*plot) for name, plot in plots.items() if len(plot[0])}
    return {"tables.csv": csv_file(_as_tables(results))} | images
