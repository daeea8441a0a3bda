"""The colours, sizes and helpers that all plots share.

matplotlib takes long to import, so it is imported inside the functions that draw.
"""

import io
from collections.abc import Collection, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from nct_torch.report.findings import Provenance
from nct_torch.report.words import count_lines, is_unbounded, wrap

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's palette, whose colours stay distinct for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#F0E442")
MARKERS = "osD^vP*X"

# Figures are drawn at their printed size. Widths are in inches, and font sizes in points.
COLUMN_WIDTH = 3.5
PAGE_WIDTH = 7.0
FONT_SIZE = 8.0
SMALL_FONT_SIZE = 7.0

_WARNING_ID = "warning"  # The matplotlib id (`gid`) of the warning text in a footnote.
_FOOTNOTE_COLOURS = {"method": "0.3", _WARNING_ID: "#A63603"}


def new_axes(ax: Any, size: tuple[float, float], panels: int = 1, *, pyplot: bool = True) -> Any:
    """Return `ax` if the user gave one, or else the axes of a new figure of `size` inches.

    With `pyplot=False` the figure is not registered with pyplot, so it never opens a window.
    """
    if ax is not None:
        return ax
    from nct_torch.report.figure_fonts import PaperFigure

    if pyplot:
        from matplotlib import pyplot as plt

        figure = plt.figure(figsize=size, layout="constrained", FigureClass=PaperFigure)
    else:
        figure = PaperFigure(figsize=size, layout="constrained")
    axes = figure.subplots(1, panels)
    for panel in np.atleast_1d(axes):
        panel.tick_params(labelsize=FONT_SIZE, length=2.5)
        panel.xaxis.label.set_fontsize(FONT_SIZE)
        panel.yaxis.label.set_fontsize(FONT_SIZE)
    return axes


def style_axes(ax: "Axes", grid_axis: Any) -> None:
    """Remove the top and right borders, and draw a faint grid for the "x" or the "y" axis."""
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(axis=grid_axis, alpha=0.25)
    ax.set_axisbelow(True)


def legend_above(ax: Any, *entries: Any, **options: Any) -> Any:
    """Add a compact legend above the right end of the axes, and return it."""
    place = {"loc": "lower right", "bbox_to_anchor": (1, 1), "frameon": False, "borderpad": 0}
    spacing = {"handletextpad": 0.3, "columnspacing": 1, "handlelength": 1}
    return ax.legend(*entries, **place | spacing | {"fontsize": SMALL_FONT_SIZE} | options)


def marker_style(number: int) -> dict[str, Any]:
    """Return the matplotlib colour and marker for the effect at position `number` in a plot."""
    colour, marker = COLOURS[number % len(COLOURS)], MARKERS[number % len(MARKERS)]
    return {"color": colour, "marker": marker, "markersize": 3.5, "linestyle": ""}


def legend_height(labels: Collection[str]) -> float:
    """Return the height in inches of the legend that `effects_legend` draws."""
    return 0.17 * (1 if _fit_in_one_row(labels) else sum(count_lines(wrap(x, 40)) for x in labels))


def _fit_in_one_row(labels: Collection[str]) -> bool:
    return sum(len(label) + 4 for label in labels) < 44


def effects_legend(ax: Any, handles: list[Any], labels: Collection[str]) -> None:
    n_columns = len(labels) if _fit_in_one_row(labels) else 1
    # The labels are set afterwards, as a legend skips those that start with an underscore.
    legend = legend_above(ax, handles, [""] * len(labels), ncols=n_columns, fontsize=FONT_SIZE)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=wrap(label, 40), **plain_text_style([label]))


def draw_intervals(ax: Any, intervals: list[tuple[Any, float, str]], axis: str) -> None:
    """Draw confidence intervals along the "x" or "y" axis.

    Each item of `intervals` is (a row with `ci_low` and `ci_high`, position on the other axis,
    colour). An unbounded interval is a dotted line, with an arrow at each infinite end.
    """
    lines, set_limits, arrows = ax.hlines, ax.set_xlim, "<>"
    if axis == "y":
        lines, set_limits, arrows = ax.vlines, ax.set_ylim, "v^"
    for row, position, colour in intervals:
        if not is_unbounded(row):
            lines(position, row.ci_low, row.ci_high, colour, linewidth=1.2)
    limits = ax.get_xlim() if axis == "x" else ax.get_ylim()
    for row, position, colour in intervals:
        if is_unbounded(row):
            ends = np.array([row.ci_low, row.ci_high])
            lines(position, *ends.clip(*limits), colour, ":", linewidth=1)
            for side in np.flatnonzero(np.isinf(ends)):
                point = (limits[side], position) if axis == "x" else (position, limits[side])
                ax.plot(*point, arrows[side], color=colour, markersize=3.5, clip_on=False)
            set_limits(limits)


def plain_text_style(texts: Iterable[str]) -> dict[str, Any]:
    """Return matplotlib options that draw the texts literally, in fonts that can show them.

    Otherwise matplotlib would read the dollar signs in a user's label as mathematics.
    """
    from nct_torch.report.figure_fonts import families_for

    return {"parse_math": False, "usetex": False, "fontfamily": families_for("".join(texts))}


def drawn_width(text: str, font_size: float, style: dict[str, Any]) -> float:
    """Return the width in points of the text's longest line, plus 3% to allow for font hinting."""
    from nct_torch.report.figure_fonts import width_at_one_point

    families = tuple(style["fontfamily"])
    return 1.03 * font_size * max(width_at_one_point(line, families) for line in text.split("\n"))


def wrap_to_width(text: str, points: float, font_size: float, style: dict[str, Any]) -> str:
    """Break the text between words, into lines that are at most `points` wide if possible."""
    points *= 0.95  # Leave room, because small text is drawn wider at a screen's low resolution.
    characters = int(2 * points / font_size)
    while characters > 20 and drawn_width(wrap(text, characters), font_size, style) > points:
        characters -= 4
    return wrap(text, max(characters, 20))


def _extend_downwards(figure: Any, points: float) -> None:
    width, height = figure.get_size_inches()
    figure.set_size_inches(width, height + points / 72)
    share = points / (72 * height + points)
    if (engine := figure.get_layout_engine()) is not None:
        engine.set(rect=(0, share, 1, 1 - share))
    else:
        figure.axes[0].set_position((0, share, 1, 1 - share))


def add_footnote(ax: Any, provenance: Provenance, legend: str = "") -> None:
    """Add a footnote to a plot, with the estimation method, the text `legend` and any warnings.

    A figure that this package created grows to make room. A user's figure keeps its size, and the
    footnote is attached below the axes.
    """
    from matplotlib.transforms import ScaledTranslation

    from nct_torch.report.figure_fonts import PaperFigure

    figure = ax.figure
    may_resize = isinstance(figure, PaperFigure) and not figure.has_footnote
    width = (figure.bbox if may_resize else ax.bbox).width * 72 / figure.dpi
    notes = {"method": f"{provenance.method} {legend}".strip(), _WARNING_ID: provenance.in_doubt()}
    style = plain_text_style(notes.values())
    notes = {
        kind: wrap_to_width(text, width - 6, SMALL_FONT_SIZE, style)
        for kind, text in notes.items()
        if text
    }
    heights = [1.25 * SMALL_FONT_SIZE * count_lines(text) + 1 for text in notes.values()]
    total_height = sum(heights) + 5
    style |= {"fontsize": SMALL_FONT_SIZE, "va": "top", "linespacing": 1.2}
    if may_resize:
        figure.has_footnote = True
        _extend_downwards(figure, total_height)
    top = 3.0
    for (kind, text), height in zip(notes.items(), heights, strict=True):
        style |= {"color": _FOOTNOTE_COLOURS[kind], "gid": kind}
        if may_resize:
            inches = (3 / 72, (total_height - top) / 72)
            # Anchor the text to the figure's lower left corner, so that it follows any cropping.
            corner = ScaledTranslation(0, 0, figure.transFigure)
            figure.text(*inches, text, transform=figure.dpi_scale_trans + corner, **style)
        else:
            anchor = ("axes fraction", ax.xaxis.label if ax.axison else "axes fraction")
            ax.annotate(text, (0, 0), (0, -top), anchor, "offset points", **style)
        top += height


def area_above_warnings(figure: Any) -> Any:
    """Return a bounding box, in inches, that crops the warnings off the bottom of a figure."""
    tops = [text.get_position()[1] for text in figure.texts if text.get_gid() == _WARNING_ID]
    return figure.bbox_inches.from_extents(0, max(tops, default=0), *figure.get_size_inches())


def remove_layout_engine(figure: Any) -> None:
    """Remove the layout engine. Merely setting it to "none" would leave `savefig` drawing twice."""
    from matplotlib import rc_context

    with rc_context({"figure.autolayout": False, "figure.constrained_layout.use": False}):
        figure.set_layout_engine(None)


def freeze_layout(figure: "Figure") -> None:
    """Compute the layout once, so that saving in several formats does not repeat the work."""
    from nct_torch.report.figure_fonts import ignoring_missing_glyphs

    if (engine := figure.get_layout_engine()) is not None:
        with ignoring_missing_glyphs():
            engine.execute(figure)
    remove_layout_engine(figure)


def render(figure: "Figure", file_format: str, **saving: Any) -> bytes:
    """Return the figure as the bytes of an SVG, PDF or PNG file, identical in every run."""
    from matplotlib import rc_context

    options: dict[str, dict[str, Any]] = {
        "svg": {"metadata": {"Date": None}},
        "pdf": {"metadata": {"CreationDate": None}},
        "png": {"pil_kwargs": {"compress_level": 3}},
    }
    content = io.BytesIO()
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "nct", "pdf.fonttype": 42}):
        figure.savefig(content, format=file_format, **saving, **options[file_format])
    return content.getvalue()
