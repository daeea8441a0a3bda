"""Plots of groups' effects, and of how stable a tree is."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nct_torch.inputs.schema import Schema
from nct_torch.report.drawing import COLOURS, COLUMN, FONT, MARKERS, PAGE, SMALL, new_axes, tidy
from nct_torch.report.fonts import length, literal
from nct_torch.report.words import typeset, wrap

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_COVARIATES = 15
_LINE = 1.25 * SMALL / 72  # in inches, as are the lengths below
_BETWEEN_EFFECTS = 0.11
_LEAST_AXIS = 1.7


def group_label(rule: str, size: int) -> str:
    """A rule with a line for each condition, above its number of units."""
    conditions = typeset(rule).replace(" and ", "\nand ").split("\n")
    return "\n".join([*(wrap(condition, 30) for condition in conditions), f"n = {size:,}"])


def _legend(ax: Any, names: list[str], across: int) -> None:
    legend = ax.legend(
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=across,
        frameon=False,
        fontsize=FONT,
        borderpad=0,
        handletextpad=0.3,
        columnspacing=1,
        handlelength=1,
    )
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, **literal([name]))


def draw_effects(
    table: pd.DataFrame,
    groups: Mapping[Any, str],
    names: Mapping[str, str],
    axis: str,
    ax: Any,
    *,
    pyplot: bool = True,
) -> "Axes":
    """Estimates with their intervals, a row for each group.

    Args:
        table: indexed by effect and group.
        groups, names: the label of each group and of each effect to draw.
        axis: what the estimates are.
    """
    labels = list(groups.values())
    style = literal([*labels, axis])
    lines = np.array([label.count("\n") + 1 for label in labels])
    room = np.maximum(_LINE * lines, _BETWEEN_EFFECTS * len(names)) + 0.12
    middle = room.cumsum() - room / 2
    width = max(COLUMN, max(length(label, SMALL, style) for label in labels) / 72 + _LEAST_AXIS)
    legend = [wrap(name, 40) for name in names.values()]
    one_row = sum(len(name) + 4 for name in legend) < 44
    legend_lines = 1 if one_row else sum(name.count("\n") + 1 for name in legend)
    ax = new_axes(ax, (width, room.sum() + 0.65 + 0.17 * legend_lines), pyplot=pyplot)
    for number, effect in enumerate(names):
        own = table.loc[effect].loc[list(groups)]
        y = middle + _BETWEEN_EFFECTS * (number - (len(names) - 1) / 2)
        colour = COLOURS[number % len(COLOURS)]
        marker = MARKERS[number % len(MARKERS)]
        ax.hlines(y, own["ci_low"], own["ci_high"], color=colour, linewidth=1.2)
        ax.plot(own["estimate"], y, marker, color=colour, markersize=3.5, label=f"{number}")
        across = {"transform": ax.get_yaxis_transform(), "va": "center", "size": SMALL}
        for place in y[own["estimate"].isna().to_numpy()]:
            ax.text(0.02, place, "no estimate", color=colour, **across)
    ax.axvline(0, color="0.3", linewidth=0.8)
    between = room.cumsum()[:-1]
    ax.hlines(between, 0, 1, color="0.9", linewidth=0.6, transform=ax.get_yaxis_transform())
    ax.set_yticks(middle, labels, fontsize=SMALL, **style)
    ax.set_ylim(room.sum(), 0)
    ax.set_xlabel(wrap(axis, 28), **style)
    ax.locator_params(axis="x", nbins=4)
    _legend(ax, legend, len(legend) if one_row else 1)
    tidy(ax, "x")
    return ax


def draw_stability(
    covariates: pd.DataFrame,
    agreement: np.ndarray,
    schema: Schema,
    axes: Any,
    *,
    pyplot: bool = True,
) -> Any:
    shown = covariates.head(_MOST_COVARIATES)
    labels = [
        wrap(f"{name} *" if used else name, 45)
        for name, used in zip(map(schema.label, shown["covariate"]), shown["in_tree"], strict=True)
    ]
    lines = max((label.count("\n") + 1 for label in labels), default=1)
    height = max(2, (0.07 + 0.14 * lines) * len(shown) + 0.8)
    axes = new_axes(axes, (PAGE, height), 2, pyplot=pyplot)
    bars, spread = axes
    places = range(len(shown))
    bars.barh(places, shown["frequency"], color=COLOURS[5], label="anywhere")
    bars.barh(places, shown["at_root"], color=COLOURS[0], label="at the root")
    bars.set_yticks(places, labels, fontsize=FONT, **literal(labels))
    bars.set_xlim(0, 1)
    bars.set_ylim(max(len(shown), 1) - 0.4, -0.6)
    bars.set_xlabel("share of draws that split on it\n(* in the fitted tree)")
    _legend(bars, ["anywhere", "at the root"], 2)
    edges = np.linspace(min(0, agreement.min()), 1, 21)
    spread.stairs(np.histogram(agreement, edges)[0], edges, fill=True, color=COLOURS[0])
    spread.set(xlabel="agreement with the fitted leaves\n(1 equal, 0 chance)", ylabel="draws")
    tidy(bars, "x")
    tidy(spread, "y")
    return axes
