"""Plots of the leaves' effects, and of how stable a tree is."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nct_torch.report.drawing import COLOURS, MARKERS, literal, new_axes, tidy, wrap
from nct_torch.report.rules import TreeView
from nct_torch.report.tables import summary_table
from nct_torch.report.text import walk

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_COVARIATES = 15


def draw_effects(
    view: TreeView,
    effects: Sequence[str],
    level: float,
    simultaneous: bool,
    ax: Any,
    *,
    pyplot: bool = True,
) -> "Axes":
    """The whole sample, then each leaf."""
    table = summary_table(view, level, simultaneous).set_index(["effect", "node"])
    nodes = [node for node, _ in walk(view) if view.is_leaf[node] or not node]
    labels = [
        wrap(f"[{node}] {view.rules[node]}", 48) + f"\nn = {view.estimates.n[node]:,}"
        for node in nodes
    ]
    room = np.array(
        [max(0.17 * label.count("\n") + 0.35, 0.14 * len(effects) + 0.2) for label in labels]
    )
    middle = room.cumsum() - room / 2
    ax = new_axes(ax, (8.5, room.sum() + 1.1), pyplot=pyplot)
    for number, effect in enumerate(effects):
        own, y = table.loc[effect].loc[nodes], middle + 0.14 * (number - (len(effects) - 1) / 2)
        colour = COLOURS[number % len(COLOURS)]
        ax.hlines(y, own["ci_low"], own["ci_high"], color=colour, linewidth=1.5)
        ax.plot(
            own["estimate"],
            y,
            MARKERS[number % len(MARKERS)],
            color=colour,
            markersize=5,
            label=effect,
        )
        for place in y[own["estimate"].isna().to_numpy()]:
            ax.text(
                0.01,
                place,
                "no estimate",
                color=colour,
                size=8,
                va="center",
                transform=ax.get_yaxis_transform(),
            )
    ax.axvline(0, color="0.3", linewidth=0.8)
    ax.hlines(
        room.cumsum()[:-1], 0, 1, color="0.9", linewidth=0.6, transform=ax.get_yaxis_transform()
    )
    ax.set_yticks(middle, labels, fontsize=9, **literal(labels))
    intervals = f"{100 * level:g}% {'simultaneous ' * simultaneous}interval"
    ax.set(ylim=(room.sum(), 0), xlabel=f"effect on the outcome, with its {intervals}")
    ax.legend(
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=min(len(effects), 3),
        frameon=False,
        fontsize=9,
    )
    tidy(ax, "x")
    return ax


def draw_stability(
    covariates: pd.DataFrame, agreement: np.ndarray, axes: Any, *, pyplot: bool = True
) -> Any:
    shown = covariates.head(_MOST_COVARIATES)
    labels = [
        wrap(name, 30) + " *" * used
        for name, used in zip(shown["covariate"], shown["in_tree"], strict=True)
    ]
    lines = max((label.count("\n") for label in labels), default=0)
    axes = bars, spread = new_axes(
        axes, (9, max(3, (0.26 + 0.14 * lines) * len(shown) + 1.2)), 2, pyplot=pyplot
    )
    bars.barh(range(len(shown)), shown["frequency"], color=COLOURS[5], label="anywhere")
    bars.barh(range(len(shown)), shown["at_root"], color=COLOURS[0], label="at the root")
    bars.set_yticks(range(len(shown)), labels, fontsize=9, **literal(labels))
    bars.set(
        xlim=(0, 1),
        ylim=(max(len(shown), 1) - 0.4, -0.6),
        xlabel="share of draws that split on it (* in the tree)",
    )
    bars.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False, fontsize=9)
    spread.hist(
        agreement, np.linspace(min(0, agreement.min()), 1, 21), color=COLOURS[0], edgecolor="white"
    )
    spread.set(xlabel="agreement with the fitted leaves\n(1 equal, 0 chance)", ylabel="draws")
    tidy(bars, "x")
    tidy(spread, "y")
    return axes
