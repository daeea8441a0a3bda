"""Draw a tree, the effects in its leaves or in other groups, and its stability."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nct_torch.inputs.schema import Schema
from nct_torch.report import drawing
from nct_torch.report.drawing import COLOURS, COLUMN_WIDTH, FONT_SIZE, PAGE_WIDTH, SMALL_FONT_SIZE
from nct_torch.report.group_effects import GroupEffects
from nct_torch.report.result import TreeView
from nct_torch.report.words import count_lines, format_p, is_unbounded, typeset, wrap, wrap_rule

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The dimensions of the tree's drawing, in points.
_LINE_HEIGHT = 9.6
_PADDING = 3.0
_GAP = 3.5
_INDENT = 12.0

_EFFECT_SPACING = 0.11  # The distance in inches between two effects of one group.
_MAX_COVARIATES_DRAWN = 15


class _Canvas:
    """Draws text and boxes on axes whose coordinates are points from the top left corner."""

    def __init__(self, ax: Any, size: tuple[float, float], style: dict[str, Any], pyplot: bool):
        width, height = size
        self.ax = drawing.new_axes(ax, (width / 72, height / 72), pyplot=pyplot)
        if ax is None:
            drawing.remove_layout_engine(self.ax.figure)
            self.ax.set_position((0, 0, 1, 1))
        self.ax.set(xlim=(0, width), ylim=(height, 0), aspect="equal", xticks=[], yticks=[])
        self.ax.set_axis_off()
        self.ax.apply_aspect()
        # A user's axes may have any size, so fonts and lines are scaled along with the drawing.
        self.scale = self.ax.get_window_extent().width * 72 / self.ax.figure.dpi / width
        self.style = style

    def write(self, x: float, top: float, text: str, size: float, **style: Any) -> None:
        for number, line in enumerate(text.split("\n")):
            baseline = top + _LINE_HEIGHT * (number + 0.78)
            self.ax.text(x, baseline, line, fontsize=size * self.scale, **self.style, **style)

    def box(self, x: float, top: float, size: tuple[float, float], fill: Any, edge: float) -> None:
        from matplotlib.patches import FancyBboxPatch

        style = {"facecolor": fill, "edgecolor": "0.2", "linewidth": edge * self.scale}
        self.ax.add_artist(
            FancyBboxPatch((x, top), *size, "round,pad=0,rounding_size=2.5", **style)
        )

    def tile(
        self, x: float, top: float, size: tuple[float, float], lines: list[str], shade: float
    ) -> None:
        """Draw a box with an estimate and its interval, coloured by `shade` (-1 red, 1 blue)."""
        from matplotlib import colormaps

        width, height = size
        fill = colormaps["RdBu"].with_extremes(bad="0.9")(0.5 + shade / 2)
        ink = "white" if np.dot(fill[:3], (0.299, 0.587, 0.114)) < 0.5 else "black"
        self.box(x, top, size, fill, 0)
        for number, line in enumerate(lines):
            line_top = top + height / 2 + _LINE_HEIGHT * (number - len(lines) / 2)
            font_size = SMALL_FONT_SIZE if number else FONT_SIZE
            self.write(x + width / 2, line_top, line, font_size, color=ink, ha="center")


def _node_details(view: TreeView, node: int) -> str:
    text = f"[{node}]  n = {view.estimates.n[node]:,}"
    if not view.is_leaf[node] and np.isfinite(view.nodes.p_value[node]):
        text += f"\nsplit: {format_p(view.nodes.p_value[node])}"
    return text


def _tile_shades(groups: GroupEffects) -> dict[tuple[int, str], float]:
    """Return a colour value from -1 to 1 for each estimate, or NaN if its interval is unbounded.

    Estimates are divided by the largest absolute confidence limit, so a noisy tree looks pale.
    Effects on take-up are scaled separately from effects on the outcome.
    """
    shades = dict.fromkeys(groups.rows, np.nan)
    bounded = {key: row for key, row in groups.rows.items() if not is_unbounded(row)}
    for outcome in {groups.outcome_of(effect) for effect in groups.effect_labels}:
        rows = {key: row for key, row in bounded.items() if groups.outcome_of(key[1]) == outcome}
        ends = [(row.estimate, row.ci_low, row.ci_high) for row in rows.values()]
        farthest = np.abs(np.nan_to_num(ends)).max(initial=0) or 1.0
        shades |= {key: row.estimate / farthest for key, row in rows.items()}
    return shades


def draw_tree(view: TreeView, groups: GroupEffects, ax: Any, *, pyplot: bool = True) -> "Axes":
    """Draw a row for each node, indented by its depth, with a coloured tile for each effect.

    The width hardly grows with the depth, so the drawing stays legible in a journal's column.
    Any extra row of estimates, such as "all clusters", is drawn above the root.
    """
    extra = range(len(view.tree), len(groups.labels))
    nodes = [*extra, *view.depth_first()]
    tiles = {key: groups.cell(*key).split("\n") for key in groups.rows}
    names = [groups.labels[0], *view.labelled_branches[1:], *groups.labels[len(view.tree) :]]
    labels = [wrap(typeset(name), 26) for name in names]
    details = [_node_details(view, node) for node in range(len(view.tree))]
    details += [f"n = {groups.sizes[group]:,}" for group in extra]
    headers = {
        effect: "\n".join(wrap(line, 13) for line in groups.header(effect).split("\n"))
        for effect in groups.effect_labels
    }
    style = drawing.plain_text_style([*labels, *headers.values()])

    def widest(large: str, small: str = "") -> float:
        widths = (
            drawing.drawn_width(large, FONT_SIZE, style),
            drawing.drawn_width(small, SMALL_FONT_SIZE, style),
        )
        return max(widths) + 2 * _PADDING

    lefts = 2 + _INDENT * np.pad(view.nodes.depth, (0, len(extra)))
    tile_width = max(*(widest(*lines) for lines in tiles.values()), *map(widest, headers.values()))
    tiles_width = len(headers) * (tile_width + _GAP)
    right = max(*(lefts + list(map(widest, labels, details))), 72 * COLUMN_WIDTH - tiles_width - 2)
    heights = {
        n: _LINE_HEIGHT * count_lines(f"{labels[n]}\n{details[n]}") + _PADDING for n in nodes
    }
    header_height = _LINE_HEIGHT * max(map(count_lines, headers.values())) + 2 * _PADDING
    edges = header_height + np.cumsum([0, *(heights[node] + _GAP for node in nodes)])
    tops = dict(zip(nodes, edges, strict=False))

    canvas = _Canvas(ax, (right + tiles_width + 2, edges[-1]), style, pyplot)
    shades = _tile_shades(groups)
    for column, (effect, header) in enumerate(headers.items()):
        x = right + _GAP + column * (tile_width + _GAP)
        header_top = header_height - _PADDING - _LINE_HEIGHT * count_lines(header)
        canvas.write(x + tile_width / 2, header_top, header, FONT_SIZE, ha="center")
        for node in nodes:
            size = (tile_width, heights[node])
            canvas.tile(x, tops[node], size, tiles[node, effect], shades[node, effect])
    for node in nodes:
        x, top = lefts[node], tops[node]
        fill, edge = ("white", 1.0) if node not in extra and view.is_leaf[node] else ("0.93", 0.3)
        canvas.box(x, top, (right - x, heights[node]), fill, edge)
        canvas.write(x + _PADDING, top + _PADDING / 2, labels[node], FONT_SIZE)
        details_top = top + _PADDING / 2 + _LINE_HEIGHT * count_lines(labels[node])
        canvas.write(x + _PADDING, details_top, details[node], SMALL_FONT_SIZE, color="0.3")
        stem = x + _INDENT / 2.5
        for child in () if node in extra else view.children(node):
            middle = tops[child] + heights[child] / 2
            elbow = [stem, stem, lefts[child]], [top + heights[node], middle, middle]
            canvas.ax.plot(*elbow, color="0.3", linewidth=0.8 * canvas.scale)
    return canvas.ax


def draw_effects(
    groups: GroupEffects, order: Sequence[int], ax: Any, *, pyplot: bool = True
) -> "Axes":
    """Draw estimates with their intervals, with a row for each of the groups in `order`.

    Effects on take-up have a different scale, so they are drawn only if there are no other effects.
    """
    effects = groups.main_effects()
    labels = [f"{wrap_rule(groups.labels[group])}\nn = {groups.sizes[group]:,}" for group in order]
    outcome = groups.outcome_of(next(iter(effects)))
    style = drawing.plain_text_style([*labels, outcome])

    # Lengths are in inches. The plotting area is at least 1.7 inches wide.
    label_heights = 1.25 * SMALL_FONT_SIZE / 72 * np.array(list(map(count_lines, labels)))
    heights = np.maximum(label_heights, _EFFECT_SPACING * len(effects)) + 0.12
    centres = heights.cumsum() - heights / 2
    label_width = max(drawing.drawn_width(label, SMALL_FONT_SIZE, style) for label in labels) / 72
    height = heights.sum() + 0.65 + drawing.legend_height(effects.values())
    ax = drawing.new_axes(ax, (max(COLUMN_WIDTH, label_width + 1.7), height), pyplot=pyplot)

    handles, intervals = [], []
    for number, effect in enumerate(effects):
        rows = [groups.rows[group, effect] for group in order]
        ys = centres + _EFFECT_SPACING * (number - (len(effects) - 1) / 2)
        marker = drawing.marker_style(number)
        # Hide an estimate whose interval is unbounded: it can be huge, and would stretch the axis.
        estimates = [np.nan if is_unbounded(row) else row.estimate for row in rows]
        handles += ax.plot(estimates, ys, **marker)
        for row, y in zip(rows, ys, strict=True):
            intervals.append((row, y, marker["color"]))
            if np.isnan(row.estimate):
                place = {"transform": ax.get_yaxis_transform(), "va": "center"}
                ax.text(0.02, y, "no estimate", c=marker["color"], size=SMALL_FONT_SIZE, **place)
    ax.axvline(0, color="0.3", linewidth=0.8)
    drawing.draw_intervals(ax, intervals, "x")
    dividers = heights.cumsum()[:-1]
    ax.hlines(dividers, 0, 1, color="0.9", linewidth=0.6, transform=ax.get_yaxis_transform())
    ax.set_yticks(centres, labels, fontsize=SMALL_FONT_SIZE, **style)
    ax.set_ylim(heights.sum(), 0)
    ax.set_xlabel(wrap(f"effect on {outcome}", 28), **style)
    ax.locator_params(axis="x", nbins=4)
    drawing.effects_legend(ax, handles, effects.values())
    drawing.style_axes(ax, "x")
    return ax


def draw_stability(
    covariates: pd.DataFrame,
    agreement: np.ndarray,
    schema: Schema,
    axes: Any,
    *,
    pyplot: bool = True,
) -> Any:
    """Draw how often bootstrap trees use each covariate, and how well they agree with the fit."""
    drawn = covariates.head(_MAX_COVARIATES_DRAWN)
    labels = [
        wrap(schema.label(row.covariate) + row.in_tree * " *", 45) for row in drawn.itertuples()
    ]
    bar_height = 0.07 + 0.14 * max(map(count_lines, labels), default=1)
    axes = drawing.new_axes(
        axes, (PAGE_WIDTH, max(2, bar_height * len(drawn) + 0.8)), 2, pyplot=pyplot
    )
    bars, histogram = axes
    positions = range(len(drawn))
    bars.barh(positions, drawn["frequency"], color=COLOURS[5], label="anywhere")
    bars.barh(positions, drawn["at_root"], color=COLOURS[0], label="at the root")
    bars.set_yticks(positions, labels, fontsize=FONT_SIZE, **drawing.plain_text_style(labels))
    bars.set(xlim=(0, 1), ylim=(max(len(drawn), 1) - 0.4, -0.6))
    bars.set_xlabel("share of draws that split on it\n(* in the fitted tree)")
    drawing.legend_above(bars, ncols=2, fontsize=FONT_SIZE)
    edges = np.linspace(min(0, agreement.min()), 1, 21)
    histogram.stairs(np.histogram(agreement, edges)[0], edges, fill=True, color=COLOURS[0])
    histogram.set(xlabel="agreement with the fitted leaves\n(1 equal, 0 chance)", ylabel="draws")
    histogram.locator_params(axis="y", integer=True)
    drawing.style_axes(bars, "x")
    drawing.style_axes(histogram, "y")
    return axes
