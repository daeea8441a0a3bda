"""Plots of a rule for whom to treat, and of its gain against the budget."""

import re
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nct_torch.report.drawing import COLOURS, COLUMN, FONT, SMALL, new_axes, tidy
from nct_torch.report.fonts import fitted, length, literal
from nct_torch.report.instructions import treat_words
from nct_torch.report.words import typeset, wrap

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LINE = 1.25 * FONT / 72  # in inches, as are the two lengths below
_BAR = 0.18
_LEAST_AXIS = 2.0
_UNTREATED = "0.85"


def _as_percentages(axis: Any) -> None:
    from matplotlib.ticker import FuncFormatter

    axis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * share:g}%"))


def draw_rule(leaves: pd.DataFrame, sentence: str, ax: Any, *, pyplot: bool = True) -> "Axes":
    """A bar for each leaf's `share`, coloured as far as its `probability` of treatment."""
    labels = [
        "\n".join(wrap(line, 30) for line in typeset(rule).replace(" and ", "\nand ").split("\n"))
        for rule in leaves["rule"]
    ]
    style = literal([*labels, sentence])
    width = max(COLUMN, max(length(label, SMALL, style) for label in labels) / 72 + _LEAST_AXIS)
    room = np.array([max(_LINE * (label.count("\n") + 1), _BAR) + 0.1 for label in labels])
    middle = room.cumsum() - room / 2
    own_figure = ax is None
    points = 72 * width if own_figure else ax.bbox.width * 72 / ax.figure.dpi
    unbroken = re.sub(" ([=≤>]) ", "\N{NO-BREAK SPACE}\\1\N{NO-BREAK SPACE}", typeset(sentence))
    title = fitted(unbroken, points - 10, FONT, style)
    height = room.sum() + 0.6 + _LINE * (title.count("\n") + 1)
    ax = new_axes(ax, (width, height), pyplot=pyplot)
    if own_figure:
        ax.figure.suptitle(title, x=3 / points, ha="left", fontsize=FONT, **style)
    else:
        ax.set_title(title, loc="left", fontsize=FONT, **style)

    bars = ax.barh(middle, leaves["share"], _BAR, color=_UNTREATED)
    ax.barh(middle, leaves["share"] * leaves["probability"], _BAR, color=COLOURS[0])
    words = [f"treat {treat_words(chance)}" for chance in leaves["probability"]]
    ax.bar_label(bars, words, padding=3, fontsize=FONT)
    ax.set_yticks(middle, labels, fontsize=SMALL, **style)
    ax.set_ylim(room.sum(), 0)
    ax.set_xlim(0, 1.5 * leaves["share"].max())
    ax.locator_params(axis="x", nbins=4)
    ax.set_xticks([tick for tick in ax.get_xticks() if tick <= min(1, ax.get_xlim()[1])])
    _as_percentages(ax.xaxis)
    ax.set_xlabel("share of the units")
    tidy(ax, "x")
    return ax


def draw_gain(
    curve: pd.DataFrame, budget: float, axes: tuple[str, str], ax: Any, *, pyplot: bool = True
) -> "Axes":
    """One rival's rows of `gain_curve`, with a ring at the fit's `budget`. `axes` name x and y."""
    ax = new_axes(ax, (COLUMN, 2.4), pyplot=pyplot)
    curve = curve.sort_values("budget")
    band = [curve[name] for name in ("budget", "ci_low", "ci_high")]
    ax.fill_between(*band, color=COLOURS[0], alpha=0.18, linewidth=0)
    ax.plot(curve["budget"], curve["estimate"], "o-", color=COLOURS[0], markersize=2.5, lw=1.2)
    marked = curve if len(curve) == 1 else curve[curve["budget"] == budget]
    ax.vlines(marked["budget"], marked["ci_low"], marked["ci_high"], color=COLOURS[1], lw=1)
    own = curve[curve["budget"] == budget]
    ax.plot(own["budget"], own["estimate"], "o", color=COLOURS[1], markersize=6, fillstyle="none")
    ax.axhline(0, color="0.3", linewidth=0.8)
    ax.set_xlim(left=0)
    _as_percentages(ax.xaxis)
    ax.set_xlabel(axes[0])
    ax.set_ylabel(wrap(axes[1], 32), **literal(axes))
    tidy(ax, "y")
    return ax
