"""One tree as a drawing: the root on the left, the leaves one below another."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from nct_torch.report.drawing import literal, new_axes, wrap
from nct_torch.report.rules import TreeView
from nct_torch.report.text import format_p, node_figures, walk

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Lengths are in points, at the font size _FONT.
_FONT, _LINE, _PAD, _GAP, _STEM, _KEY = 9.0, 12.5, 5.0, 9.0, 26.0, 48.0


def _width(text: str, style: dict[str, Any], weight: str) -> float:
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    font = FontProperties(family=style["fontfamily"], size=_FONT, weight=weight)
    return 1.04 * max(
        text_to_path.get_text_width_height_descent(line, font, False)[0]
        for line in text.split("\n")
    )


def _heights(view: TreeView, above: Sequence[float], box: float) -> tuple[np.ndarray, float]:
    """How far down each box's middle lies, and the whole height. `above` is the height of each branch's label."""
    middle, floor = (
        np.zeros(len(above)),
        np.zeros(int(view.nodes.depth.max()) + 1),
    )  # floor: the used part of a column

    def place(node: int) -> None:
        depth, children = view.nodes.depth[node], view.children(node)
        for child in children:
            place(child)
        free = floor[depth] if children else floor[depth:].max()
        middle[node] = max(
            free + above[node] + box / 2, middle[list(children)].mean() if children else 0
        )
        floor[depth : depth + 1 if children else None] = middle[node] + box / 2 + _GAP

    place(0)
    return middle, floor.max()


def draw_tree(
    view: TreeView, effects: Sequence[str], level: float, ax: Any, *, pyplot: bool = True
) -> "Axes":
    """Nodes show the `effects`, and take their colour from the first."""
    from matplotlib import colormaps
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize
    from matplotlib.patches import FancyBboxPatch

    nodes, (figures, _) = [node for node, _ in walk(view)], node_figures(view, effects, level)
    labels = [wrap(branch, 30) for branch in view.branches]
    heads = [f"[{node}]  n = {size:,}" for node, size in enumerate(view.estimates.n)]
    for node in np.flatnonzero(~view.is_leaf & np.isfinite(view.nodes.p_value)).tolist():
        heads[node] += f", split {format_p(view.nodes.p_value[node])}"
    style = literal(labels)
    inner = max(_width(effect, style, "normal") for effect in effects) + 8
    inner += max(_width(text, style, "normal") for own in figures for text in own)
    inner = max(
        inner,
        *(_width(text, style, "bold") for text in labels),
        *(_width(h, style, "normal") for h in heads),
    )
    wide, box = inner + 2 * _PAD, _LINE * (len(effects) + 1) + _PAD
    middle, height = _heights(view, [_LINE * (label.count("\n") + 1) + 3 for label in labels], box)
    left = view.nodes.depth * (wide + _STEM) + 2
    width, height = max(left.max() + wide + 2, 300), height + _KEY

    given, ax = ax, new_axes(ax, (width / 72, height / 72), pyplot=pyplot)
    if given is None:
        ax.figure.set_layout_engine("none")
        ax.set_position((0, 0, 1, 1))
    ax.set(xlim=(0, width), ylim=(height, 0), aspect="equal")
    ax.set_axis_off()
    ax.apply_aspect()
    scale = ax.get_window_extent().width * 72 / ax.figure.dpi / width
    style |= {"fontsize": _FONT * scale, "va": "center"}

    values = view.estimates.estimate[:, view.effects.index(effects[0])]
    exposure_map = np.abs(np.nan_to_num(values)).max() or 1.0
    colours = ScalarMappable(
        Normalize(-exposure_map, exposure_map), colormaps["RdBu"].with_extremes(bad="0.85")
    )
    for node in nodes:
        x, top, colour = left[node], middle[node] - box / 2, colours.to_rgba(values[node])
        ink = "white" if np.dot(colour[:3], (0.299, 0.587, 0.114)) < 0.5 else "black"
        edge = {"edgecolor": "0.15", "linewidth": (1.3 if view.is_leaf[node] else 0.5) * scale}
        ax.add_patch(
            FancyBboxPatch(
                (x, top), wide, box, "round,pad=0,rounding_size=3", facecolor=colour, **edge
            )
        )
        ax.text(x, top - 2, labels[node], **style | {"va": "bottom", "fontweight": "bold"})
        lines = top + _PAD / 2 + _LINE * (np.arange(len(effects) + 1) + 0.55)
        ax.text(x + _PAD, lines[0], heads[node], color=ink, **style)
        for y, effect, figure in zip(lines[1:], effects, figures[node], strict=True):
            ax.text(x + _PAD, y, effect, color=ink, **style)
            ax.text(x + wide - _PAD, y, figure, color=ink, ha="right", **style)
        for child in view.children(node):
            across = x + wide + np.array([0, 0.5, 0.5, 1]) * _STEM
            ax.plot(across, middle[[node, node, child, child]], color="0.35", linewidth=0.9 * scale)

    key = ax.inset_axes((14, height - _KEY + 4, 272, 7), transform=ax.transData)
    ax.figure.colorbar(colours, cax=key, orientation="horizontal")
    key.tick_params(labelsize=8 * scale, length=2 * scale, pad=2 * scale)
    caption = f"Colour: {effects[0]}. Brackets: {100 * level:g}% intervals."
    key.set_xlabel(caption, fontsize=8 * scale, labelpad=3 * scale)
    return ax
