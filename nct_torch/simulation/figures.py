"""The discovery figures: how many of the true rules each splitting rule finds, by effect size."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import pandas as pd

from nct_torch.report.drawing import COLOURS, MARKERS, tidy
from nct_torch.simulation.averages import EVERY_EFFECT

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DASHES = "-", "--", ":", "-."


def _draw(panels: list[tuple[str, pd.DataFrame]], title: str) -> "Figure":
    from matplotlib.figure import Figure

    columns = min(len(panels), 4)
    rows = -(-len(panels) // columns)
    figure = Figure(figsize=(max(3.3 * columns, 7), 2.7 * rows + 1.1), layout="constrained")
    grid = figure.subplots(rows, columns, sharey=True, squeeze=False)
    for axes in grid.flat[len(panels) :]:
        axes.remove()
    for axes, (name, panel) in zip(grid.flat, panels, strict=False):
        for number, (line, points) in enumerate(panel.groupby("line", sort=False)):
            points = points.sort_values("effect_size")
            colour = COLOURS[number % 4]
            x = points["effect_size"]
            y = points["value"]
            margin = 2 * points["mc_error"]
            style = {
                "marker": MARKERS[number % 4],
                "linestyle": _DASHES[(number + number // 4) % 4],
            }
            axes.plot(x, y, color=colour, label=line, markersize=4, linewidth=1.3, **style)
            axes.fill_between(x, y - margin, y + margin, color=colour, alpha=0.2, linewidth=0)
        axes.set(title=name, xlabel="effect size h", ylim=(-0.03, 1.03))
        tidy(axes, "both")
    for axes in grid[:, 0]:
        axes.set_ylabel("share of the true rules found")
    handles, names = grid[0, 0].get_legend_handles_labels()
    figure.legend(
        handles, names, loc="outside lower center", ncols=3, frameon=False, title="splits aim at"
    )
    figure.suptitle(title)
    return figure


def discovery_figures(results: pd.DataFrame) -> Iterator[tuple[str, "Figure"]]:
    """The paper's figures, by name: a line for each splitting rule and other option that varies."""
    settings = results.columns[: results.columns.get_loc("effect")]
    found = results[results["measure"] == "rules_found"]
    table = found.groupby(["scenario", "clusters"], sort=False)
    varying = [
        name
        for name in settings.drop(["scenario", "clusters", "effect_size", "effects"])
        if table[name].nunique(dropna=False).max() > 1
    ]
    line = found["effects"].astype(str).str.replace("+", " + ")
    for name in varying:
        line += f", {name}=" + found[name].map(str)
    found = found.assign(line=line)
    overall = found[found["effect"] == EVERY_EFFECT]

    first = overall[overall["scenario"] == "shared"].groupby("clusters")
    if len(first):
        panels = [(f"{k} clusters", own) for k, own in first]
        yield "shared", _draw(panels, "First scenario: two shared rules")
    second = found[found["scenario"] == "separate"].groupby(["clusters", "effect"], sort=False)
    if len(second):
        panels = [(f"{effect} rules, {k} clusters", own) for (k, effect), own in second]
        yield "separate", _draw(panels, "Second scenario: two rules for each effect")
    variants = overall[~overall["scenario"].isin(["shared", "separate"])]
    others = variants.groupby(["scenario", "clusters"])
    if len(others):
        panels = [(f"{scenario}, {k} clusters", own) for (scenario, k), own in others]
        yield "variants", _draw(panels, "Variants of the first scenario")
