"""The plot of the mean outcome against the share treated."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nct_torch.report.drawing import COLOURS, COLUMN, SMALL, new_axes, tidy
from nct_torch.report.fonts import literal
from nct_torch.report.words import wrap

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _far_spans(coverage: np.ndarray, far: np.ndarray) -> list[tuple[float, float]]:
    """Each run of far points, out to halfway to its neighbours."""
    edges = np.concatenate([coverage[:1], (coverage[1:] + coverage[:-1]) / 2, coverage[-1:]])
    changes = np.flatnonzero(np.diff(far, prepend=False, append=False))
    return [(edges[start], edges[stop]) for start, stop in changes.reshape(-1, 2)]


def draw_coverage(curve: pd.DataFrame, tried: Sequence[float], axis: str, ax: Any) -> "Axes":
    """The table of `coverage_curve` as a line in a band. `axis` says what the estimates are."""
    ax = new_axes(ax, (COLUMN, 2.6))
    coverage = curve["coverage"].to_numpy()
    far = curve["far"].to_numpy()
    colour = COLOURS[0]
    ax.fill_between(coverage, curve["ci_low"], curve["ci_high"], color=colour, alpha=0.2, lw=0)
    if len(curve) == 1:  # a band of no width would not show
        ax.vlines(coverage, curve["ci_low"], curve["ci_high"], color=colour)
    ax.plot(coverage, curve["estimate"], "--", color=colour, linewidth=1)
    ax.plot(coverage, curve["estimate"].mask(far), "o-", color=colour, linewidth=1.4, markersize=2)
    marks = {}
    for share in tried:
        marks["tried"] = ax.axvline(share, color=COLOURS[1], linewidth=1)
    for start, stop in _far_spans(coverage, far):
        marks["far from what was tried"] = ax.axvspan(start, stop, color="0.9", zorder=0)
    above = {"loc": "lower right", "bbox_to_anchor": (1, 1), "frameon": False, "borderpad": 0}
    ax.legend(marks.values(), marks.keys(), ncols=2, fontsize=SMALL, handlelength=1.2, **above)
    ax.margins(x=0.02)
    ax.xaxis.set_major_formatter(lambda share, _: f"{100 * share:zg}%")
    ax.set_xlabel("coverage: each unit's chance of treatment")
    ax.set_ylabel(wrap(axis, 34), **literal([axis]))
    tidy(ax, "y")
    return ax
