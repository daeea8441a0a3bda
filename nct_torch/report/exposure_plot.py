"""The plot that compares candidate exposures."""

from typing import Any

import numpy as np
import pandas as pd

from nct_torch.report.drawing import COLOURS, FONT, MARKERS, PAGE, SMALL, new_axes, tidy

_ROW = 0.34  # inches for each exposure
_ABOVE = {"loc": "lower left", "bbox_to_anchor": (0, 1), "frameon": False, "fontsize": SMALL}
_TIGHT = {"borderpad": 0, "handletextpad": 0.3, "columnspacing": 0.9, "handlelength": 1}


def short_name(exposure: str) -> str:
    """An exposure's repr without the options that have their defaults."""
    return exposure.replace(", over='neighbours'", "").replace(", share=False", "")


def _draw_eligible(ax: Any, exposures: pd.DataFrame) -> None:
    rare = exposures["eligible"] * exposures["rare_share"].fillna(0)
    others = exposures["eligible"] - rare
    rows = range(len(exposures))
    ax.barh(rows, others, 0.6, color=COLOURS[5], label="no rare cell")
    label = "a cell with probability below 0.01"
    bars = ax.barh(rows, rare, 0.6, left=others, color=COLOURS[4], hatch="////", label=label)
    shares = [f"{share:.0%}" for share in exposures["eligible_share"]]
    ax.bar_label(bars, shares, padding=2, fontsize=SMALL)
    ax.set_xlim(0, 1.15 * max(exposures["eligible"].max(), 1))
    names = [short_name(name).replace("], ", "],\n") for name in exposures.index]
    ax.set_yticks(rows, names, fontsize=FONT)
    ax.xaxis.set_major_formatter("{x:,.0f}")
    ax.locator_params(axis="x", nbins=5, integer=True)
    ax.set_xlabel("eligible units, and their share of all")
    ax.legend(ncols=2, **_ABOVE, **_TIGHT)


def _draw_cells(ax: Any, table: pd.DataFrame, names: pd.Index) -> None:
    cells = table.groupby("cell")
    for number, (cell, own) in enumerate(cells):
        row = names.get_indexer(own["exposure"]) + 0.6 * ((number + 0.5) / len(cells) - 0.5)
        style = {"color": COLOURS[number % len(COLOURS)], "markersize": 4, "clip_on": False}
        ax.plot(own["effective_n"], row, MARKERS[number % len(MARKERS)], label=str(cell), **style)
    ax.hlines(np.arange(len(names) - 1) + 0.5, 0, 1, "0.9", transform=ax.get_yaxis_transform())
    ax.set_xscale("symlog", linthresh=1, linscale=0.3)
    ax.set_xlim(0, 2 * max(table["effective_n"].max(), 5))
    ax.xaxis.set_major_formatter("{x:,.0f}")
    ax.set_yticks([])
    ax.set_xlabel("effective sample size of each cell\n(own treatment, exposure level)")
    ax.legend(ncols=4, **_ABOVE, **_TIGHT)


def draw_exposures(table: pd.DataFrame, axes: Any, *, pyplot: bool = True) -> Any:
    """Two panels with a row for each exposure, from the table of `compare_exposures`."""
    exposures = table.drop_duplicates("exposure").set_index("exposure")
    axes = new_axes(axes, (PAGE, 0.9 + _ROW * len(exposures)), 2, pyplot=pyplot)
    _draw_eligible(axes[0], exposures)
    _draw_cells(axes[1], table, exposures.index)
    for ax in axes:
        ax.set_ylim(len(exposures) - 0.5, -0.5)
        tidy(ax, "x")
    return axes
