"""Find fonts for users' labels, and embed them in saved figures.

Importing this module imports matplotlib, so `drawing` imports it only when it draws.
"""

import contextlib
import unicodedata
import warnings
from collections.abc import Iterator
from functools import cache, lru_cache
from typing import Any

from fontTools.ttLib import TTFont, TTLibError
from matplotlib import font_manager, rc_context, rcParams
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont
from matplotlib.text import Text
from matplotlib.textpath import text_to_path

from nct_torch.errors import Finding, warn

_DPI = 300
_MAX_PIXELS_PER_SIDE = 20_000
_SYMBOL_FONTS = ("Last Resort", "STIX", "cm")


@cache
def _is_truetype(path: str) -> bool:
    """Return whether a font file has TrueType outlines, as embedding it as Type 42 requires."""
    try:
        with TTFont(path, fontNumber=0, lazy=True) as font:
            return "glyf" in font
    except (OSError, TTLibError):
        return False


def _has_character(path: str, character: str) -> bool:
    try:
        return bool(font_manager.get_font(path).get_char_index(ord(character)))
    except (OSError, RuntimeError):
        return False


@cache
def _register_new_fonts() -> None:
    """Add the fonts that were installed after matplotlib built its list of fonts."""
    known = {entry.fname for entry in font_manager.fontManager.ttflist}
    for path in sorted(set(font_manager.findSystemFonts()) - known):
        with contextlib.suppress(OSError, RuntimeError, NotImplementedError):
            font_manager.fontManager.addfont(path)


@cache
def family_with(character: str) -> str | None:
    """Return a font family that has this character, preferably TrueType, regular and sans serif."""
    _register_new_fonts()
    entries = [
        entry
        for entry in font_manager.fontManager.ttflist
        if not entry.name.startswith(_SYMBOL_FONTS)
        and "Emoji" not in entry.name
        and _has_character(entry.fname, character)
    ]
    entries.sort(key=lambda e: (not _is_truetype(e.fname), e.weight != 400, "Sans" not in e.name))
    return entries[0].name if entries else None


def families_for(text: str) -> list[str]:
    """Return the default font family, followed by fallbacks for the characters that it lacks."""
    default = findfont(FontProperties())
    fallbacks = {
        character: family_with(character)
        for character in sorted(set(text))
        if character > "~" and not _has_character(default, character)
    }
    missing = [character for character, family in fallbacks.items() if family is None]
    for script in sorted({unicodedata.name(c, "unnamed").split()[0] for c in missing}):
        headline = f"No installed font has the {script} characters in the labels"
        detail = (
            "Figures show boxes in their place. Install a font, such as WenQuanYi or Noto Sans, or "
            "give other labels."
        )
        warn(Finding("missing_font", headline, detail, script))
    return [*rcParams["font.family"], *dict.fromkeys(filter(None, fallbacks.values()))]


@contextlib.contextmanager
def ignoring_missing_glyphs() -> Iterator[None]:
    """Silence matplotlib's warnings about missing characters. `families_for` gives its own."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


@lru_cache(maxsize=4096)
def width_at_one_point(line: str, families: tuple[str, ...]) -> float:
    """Return the width, in points, of a line of text at a font size of 1."""
    font = FontProperties(family=list(families), size=1)
    with ignoring_missing_glyphs():
        return text_to_path.get_text_width_height_descent(line, font, False)[0]


class PaperFigure(Figure):
    """A figure whose `savefig` gives what journals ask for: 300 dpi and TrueType fonts."""

    has_footnote = False

    def draw(self, renderer: Any) -> None:
        with ignoring_missing_glyphs():
            super().draw(renderer)

    def savefig(self, *args: Any, **options: Any) -> None:
        if rcParams["savefig.dpi"] == "figure":
            max_dpi = _MAX_PIXELS_PER_SIDE / max(self.get_size_inches())
            options.setdefault("dpi", int(min(_DPI, max_dpi)))
        families = {family for text in self.findobj(Text) for family in text.get_fontfamily()}
        paths = [findfont(FontProperties(family=[family])) for family in families]
        font_type = 42 if all(_is_truetype(str(path)) for path in paths) else 3
        embedding: Any = {"pdf.fonttype": font_type, "ps.fonttype": font_type}
        with rc_context(embedding), ignoring_missing_glyphs():
            super().savefig(*args, **options)
