"""What all plots share. matplotlib is imported only to draw."""

import io
from typing import TYPE_CHECKING, Any

import numpy as np

from nct_torch.report.findings import Provenance
from nct_torch.report.fonts import fitted, literal, quiet_glyphs

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's palette, which stays distinct under colour blindness
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#F0E442")
MARKERS = "osD^vP*X"

# Figures are made at the size at which they are printed: widths in inches, type in points.
COLUMN = 3.5
PAGE = 7.0
FONT = 8.0
SMALL = 7.0
_NOTE_LINE = 1.25 * SMALL
_NOTE_INK = "0.3"
_DOUBT_INK = "#A63603"


def new_axes(ax: Any, size: tuple[float, float], panels: int = 1, *, pyplot: bool = True) -> Any:
    """The user's axes, or new ones in a figure of this size. Only `pyplot` can open a window."""
    if ax is not None:
        return ax
    from nct_torch.report.paper_figure import PaperFigure

    if pyplot:
        from matplotlib import pyplot as plt

        figure = plt.figure(figsize=size, layout="constrained", FigureClass=PaperFigure)
    else:
        figure = PaperFigure(figsize=size, layout="constrained")
    axes = figure.subplots(1, panels)
    for panel in np.atleast_1d(axes):
        panel.tick_params(labelsize=FONT, length=2.5)
        panel.xaxis.label.set_fontsize(FONT)
        panel.yaxis.label.set_fontsize(FONT)
    return axes


def tidy(ax: "Axes", grid: Any) -> None:
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(axis=grid, alpha=0.25)
    ax.set_axisbelow(True)


def _make_room_below(figure: Any, points: float) -> None:
    width, height = figure.get_size_inches()
    figure.set_size_inches(width, height + points / 72)
    share = points / (72 * height + points)
    if (engine := figure.get_layout_engine()) is not None:
        engine.set(rect=(0, share, 1, 1 - share))
    else:
        figure.axes[0].set_position((0, share, 1, 1 - share))


def stamp(ax: Any, provenance: Provenance, legend: str = "") -> None:
    """Write under a plot how its estimates were made, and whether they are in doubt."""
    from nct_torch.report.paper_figure import PaperFigure

    figure = ax.figure
    ours = isinstance(figure, PaperFigure) and not figure.stamped
    width = (figure.bbox if ours else ax.bbox).width * 72 / figure.dpi
    notes = {
        _NOTE_INK: f"{provenance.method} {legend}".strip(),
        _DOUBT_INK: provenance.in_doubt(),
    }
    font = literal(notes.values())
    notes = {ink: fitted(text, width - 6, SMALL, font) for ink, text in notes.items() if text}
    heights = [_NOTE_LINE * (text.count("\n") + 1) + 1 for text in notes.values()]
    style = font | {"fontsize": SMALL, "va": "top", "linespacing": 1.2}
    if ours:
        figure.stamped = True
        _make_room_below(figure, sum(heights) + 5)
    down = 3.0
    for (ink, text), height in zip(notes.items(), heights, strict=True):
        if ours:
            place = (3 / 72, (sum(heights) + 5 - down) / 72)
            figure.text(*place, text, transform=figure.dpi_scale_trans, color=ink, **style)
        else:
            below = ("axes fraction", ax.xaxis.label if ax.axison else "axes fraction")
            offset = {"xytext": (0, -down), "textcoords": "offset points"}
            ax.annotate(text, (0, 0), xycoords=below, color=ink, **offset, **style)
        down += height


def drop_layout(figure: Any) -> None:
    """Leave no layout engine. "none" would leave a placeholder, which still draws twice."""
    from matplotlib import rc_context

    with rc_context({"figure.autolayout": False, "figure.constrained_layout.use": False}):
        figure.set_layout_engine(None)


def freeze_layout(figure: "Figure") -> None:
    """Lay the figure out once. Otherwise each format does it again, and draws twice."""
    if (engine := figure.get_layout_engine()) is not None:
        with quiet_glyphs():
            engine.execute(figure)
    drop_layout(figure)


def render(figure: "Figure", kind: str, dpi: int | None = None) -> bytes:
    """The figure as a file's bytes, the same in every run. In SVG, text stays text."""
    from matplotlib import rc_context

    options: dict[str, dict[str, Any]] = {
        "svg": {"metadata": {"Date": None}},
        "pdf": {"metadata": {"CreationDate": None}},
        "png": {"pil_kwargs": {"compress_level": 3}},
    }
    resolution: dict[str, Any] = {} if dpi is None else {"dpi": dpi}
    content = io.BytesIO()
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "nct", "pdf.fonttype": 42}):
        figure.savefig(content, format=kind, **resolution, **options[kind])
    return content.getvalue()
