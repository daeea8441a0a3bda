"""One tree as a drawing: a row for each node, indented by depth, and a tile for each effect.

Its width hardly grows with the tree's depth, so that it stays legible in a journal's column.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from nct_torch.report.drawing import COLUMN, FONT, SMALL, drop_layout, new_axes
from nct_torch.report.fonts import length, literal
from nct_torch.report.groups import GroupEffects
from nct_torch.report.text import walk
from nct_torch.report.tree_view import TreeView
from nct_torch.report.words import (
    format_interval,
    format_number,
    format_p,
    typeset,
    wrap,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Lengths are in points.
_LINE = 9.6
_PAD = 3.0
_GAP = 3.5
_INDENT = 12.0
_LABEL_CHARACTERS = 26


def _lines(text: str) -> int:
    return text.count("\n") + 1


def _details(view: TreeView, node: int) -> str:
    text = f"[{node}]  n = {view.estimates.n[node]:,}"
    if not view.is_leaf[node] and np.isfinite(view.nodes.p_value[node]):
        text += f"\nsplit: {format_p(view.nodes.p_value[node])}"
    return text


class _Canvas:
    """Axes whose units are points from the top left, and the type that goes on them."""

    def __init__(self, ax: Any, size: tuple[float, float], style: dict[str, Any], pyplot: bool):
        width, height = size
        self.ax = new_axes(ax, (width / 72, height / 72), pyplot=pyplot)
        if ax is None:
            drop_layout(self.ax.figure)
            self.ax.set_position((0, 0, 1, 1))
        self.ax.set(xlim=(0, width), ylim=(height, 0), aspect="equal", xticks=[], yticks=[])
        self.ax.set_axis_off()
        self.ax.apply_aspect()
        self.scale = self.ax.get_window_extent().width * 72 / self.ax.figure.dpi / width
        self.style = style

    def write(self, x: float, top: float, text: str, size: float, **style: Any) -> None:
        for number, line in enumerate(text.split("\n")):
            baseline = top + _LINE * (number + 0.78)
            self.ax.text(x, baseline, line, fontsize=size * self.scale, **self.style, **style)

    def box(
        self, x: float, top: float, width: float, height: float, fill: Any, edge: float
    ) -> None:
        from matplotlib.patches import FancyBboxPatch

        style = {"facecolor": fill, "edgecolor": "0.2", "linewidth": edge * self.scale}
        rounded = "round,pad=0,rounding_size=2.5"
        self.ax.add_artist(FancyBboxPatch((x, top), width, height, rounded, **style))

    def tile(
        self, x: float, top: float, size: tuple[float, float], lines: list[str], shade: float
    ) -> None:
        """An estimate above its interval, on a colour from red (-1) to blue (1)."""
        from matplotlib import colormaps

        width, height = size
        fill = colormaps["RdBu"].with_extremes(bad="0.9")(0.5 + shade / 2)
        ink = "white" if np.dot(fill[:3], (0.299, 0.587, 0.114)) < 0.5 else "black"
        self.box(x, top, width, height, fill, 0)
        for number, (line, font) in enumerate(zip(lines, (FONT, SMALL), strict=True)):
            down = top + height / 2 + _LINE * (number - 1)
            self.write(x + width / 2, down, line, font, color=ink, ha="center")

    def lines(self, paths: list[Any]) -> None:
        from matplotlib.collections import LineCollection

        self.ax.add_collection(LineCollection(paths, colors="0.3", linewidths=0.8 * self.scale))


def _tile_lines(row: Any, decimals: int) -> list[str]:
    if np.isnan(row.estimate):
        return ["none", ""]
    return [format_number(row.estimate, decimals), format_interval(row, decimals)]


def draw_tree(view: TreeView, groups: GroupEffects, ax: Any, *, pyplot: bool = True) -> "Axes":
    rows = groups.rows
    names = groups.names
    tiles = {key: _tile_lines(row, groups.decimals) for key, row in rows.items()}
    # Noise stays pale, because the scale reaches to the ends of the intervals.
    reach = [(row.estimate, row.ci_low, row.ci_high) for row in rows.values()]
    darkest = np.abs(np.nan_to_num(reach)).max() or 1.0

    nodes = [node for node, _ in walk(view)]
    labels = [wrap(typeset(branch), _LABEL_CHARACTERS) for branch in view.labelled_branches]
    details = [_details(view, node) for node in range(len(labels))]
    headers = [wrap(name, 13) for name in names.values()]
    style = literal([*labels, *headers])

    left = 2 + _INDENT * view.nodes.depth
    needed = [
        max(length(label, FONT, style), length(detail, SMALL, style))
        for label, detail in zip(labels, details, strict=True)
    ]
    tile = _PAD + max(
        *(length(estimate, FONT, style) for estimate, _ in tiles.values()),
        *(length(interval, SMALL, style) for _, interval in tiles.values()),
        *(length(header, FONT, style) for header in headers),
    )
    tile += _PAD
    all_tiles = len(names) * (tile + _GAP)
    right = max((left + needed).max() + 2 * _PAD, 72 * COLUMN - all_tiles - 2)
    heights = {
        node: _LINE * (_lines(labels[node]) + _lines(details[node])) + _PAD for node in nodes
    }
    head = _LINE * max(map(_lines, headers)) + 2 * _PAD
    edges = head + np.cumsum([0, *(heights[node] + _GAP for node in nodes)])
    tops = dict(zip(nodes, edges, strict=False))

    canvas = _Canvas(ax, (right + all_tiles + 2, edges[-1]), style, pyplot)
    for column, (effect, header) in enumerate(zip(names, headers, strict=True)):
        x = right + _GAP + column * (tile + _GAP)
        canvas.write(x + tile / 2, head - _PAD - _LINE * _lines(header), header, FONT, ha="center")
        for node in nodes:
            shade = rows[node, effect].estimate / darkest
            canvas.tile(x, tops[node], (tile, heights[node]), tiles[node, effect], shade)
    elbows = []
    for node in nodes:
        x = left[node]
        fill, edge = ("white", 1.0) if view.is_leaf[node] else ("0.93", 0.3)
        canvas.box(x, tops[node], right - x, heights[node], fill, edge)
        top = tops[node] + _PAD / 2
        canvas.write(x + _PAD, top, labels[node], FONT)
        canvas.write(
            x + _PAD, top + _LINE * _lines(labels[node]), details[node], SMALL, color="0.3"
        )
        stem = x + _INDENT / 2.5
        for child in view.children(node):
            middle = tops[child] + heights[child] / 2
            elbows.append(
                [(stem, tops[node] + heights[node]), (stem, middle), (left[child], middle)]
            )
    canvas.lines(elbows)
    return canvas.ax
