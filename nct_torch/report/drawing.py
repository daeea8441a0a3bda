"""What all plots share. matplotlib is imported only to draw."""

import io
import textwrap
import warnings
from collections.abc import Iterable
from functools import cache
from typing import TYPE_CHECKING, Any

from nct_torch.errors import some, warn
from nct_torch.report.text import text_width

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's palette, which stays distinct under colour blindness
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#F0E442")
MARKERS = "osD^vP*X"


def new_axes(ax: Any, size: tuple[float, float], panels: int = 1, *, pyplot: bool = True) -> Any:
    """The user's axes, or new ones in a figure of this size. Without `pyplot`, no window or backend is touched."""
    if ax is not None:
        return ax
    if pyplot:
        from matplotlib.pyplot import figure
    else:
        from matplotlib.figure import Figure as figure  # type: ignore[assignment]
    return figure(figsize=size, layout="constrained").subplots(1, panels)


def tidy(ax: "Axes", grid: Any) -> None:
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(axis=grid, alpha=0.25)
    ax.set_axisbelow(True)


@cache
def _font_with(character: str) -> str | None:
    """The family of an installed font that has this character."""
    from matplotlib import font_manager

    entries = sorted(
        font_manager.fontManager.ttflist,
        key=lambda f: (f.weight != 400, "Sans" not in f.name, f.name),
    )
    for entry in entries:
        if not entry.name.startswith(("Last Resort", "STIX", "cm")) and "Emoji" not in entry.name:
            try:
                if font_manager.get_font(entry.fname).get_char_index(ord(character)):
                    return entry.name
            except (OSError, RuntimeError):
                continue
    return None


def literal(texts: Iterable[str]) -> dict[str, Any]:
    """Text properties that draw users' words as they are: not as mathematics, and in a font that has them."""
    from matplotlib import font_manager, rcParams

    default = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
    others = {
        c: _font_with(c)
        for c in sorted(set("".join(texts)))
        if c > "~" and not default.get_char_index(ord(c))
    }
    if lacking := [character for character, family in others.items() if family is None]:
        warn(
            f"No installed font can draw {some(lacking)}. Install one, such as Noto Sans CJK, or rename the columns."
        )
    families = [*rcParams["font.family"], *dict.fromkeys(filter(None, others.values()))]
    return {"parse_math": False, "usetex": False, "fontfamily": families}


def wrap(text: str, width: int) -> str:
    """Lines of about `width` narrow characters."""
    columns = max(1, width * len(text) // max(text_width(text), 1))
    return textwrap.fill(text, columns, break_on_hyphens=False)


def render(figure: "Figure", kind: str, dpi: int = 150) -> bytes:
    """The figure as a file's bytes. In SVG, text stays text."""
    from matplotlib import rc_context

    content, undated = (
        io.BytesIO(),
        {"svg": {"Date": None}, "pdf": {"CreationDate": None}}.get(kind),
    )
    dpi = int(min(dpi, 20_000 / max(figure.get_size_inches())))
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "nct"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # `literal` has said so, once
        figure.savefig(content, format=kind, dpi=dpi, metadata=undated)
    return content.getvalue()
