"""Fonts that have the characters of users' words. matplotlib is imported only to draw."""

import contextlib
import unicodedata
import warnings
from collections.abc import Iterable, Iterator
from functools import cache, lru_cache
from typing import Any

from nct_torch.errors import warn
from nct_torch.report.words import wrap

_NOT_FOR_TEXT = ("Last Resort", "STIX", "cm")


def _font_file(family: str) -> str:
    from matplotlib import font_manager

    return font_manager.findfont(font_manager.FontProperties(family=[family]))


@cache
def is_truetype(path: str) -> bool:
    """False for PostScript outlines, which matplotlib cannot embed validly as TrueType."""
    from fontTools.ttLib import TTFont, TTLibError

    try:
        with TTFont(path, fontNumber=0, lazy=True) as font:
            return "glyf" in font
    except (OSError, TTLibError):
        return False


def all_truetype(families: Iterable[str]) -> bool:
    return all(is_truetype(str(_font_file(family))) for family in families)


def _has(path: str, character: str) -> bool:
    from matplotlib import font_manager

    try:
        return bool(font_manager.get_font(path).get_char_index(ord(character)))
    except (OSError, RuntimeError):
        return False


@cache
def _add_new_fonts() -> None:
    """matplotlib lists the fonts once, and so misses those that were installed later."""
    from matplotlib import font_manager

    known = {entry.fname for entry in font_manager.fontManager.ttflist}
    for path in sorted(set(font_manager.findSystemFonts()) - known):
        with contextlib.suppress(OSError, RuntimeError, NotImplementedError):
            font_manager.fontManager.addfont(path)


@cache
def family_with(character: str) -> str | None:
    """The best installed family that has this character: TrueType, regular and without serifs."""
    from matplotlib import font_manager

    _add_new_fonts()
    entries = [
        entry
        for entry in font_manager.fontManager.ttflist
        if not entry.name.startswith(_NOT_FOR_TEXT)
        and "Emoji" not in entry.name
        and _has(entry.fname, character)
    ]
    entries.sort(key=lambda e: (not is_truetype(e.fname), e.weight != 400, "Sans" not in e.name))
    return entries[0].name if entries else None


def literal(texts: Iterable[str]) -> dict[str, Any]:
    """Text properties that draw users' words as they are, in a font that has them."""
    from matplotlib import font_manager, rcParams

    default = font_manager.findfont(font_manager.FontProperties())
    unusual = [c for c in sorted(set("".join(texts))) if c > "~" and not _has(default, c)]
    found = {character: family_with(character) for character in unusual}
    lacking = [character for character, family in found.items() if family is None]
    for script in sorted({unicodedata.name(c, "unnamed").split()[0] for c in lacking}):
        warn(
            f"No installed font has the {script} characters in the labels, so figures show boxes "
            "for them. Install a font, such as WenQuanYi or Noto Sans, or give other labels."
        )
    families = [*rcParams["font.family"], *dict.fromkeys(filter(None, found.values()))]
    return {"parse_math": False, "usetex": False, "fontfamily": families}


@contextlib.contextmanager
def quiet_glyphs() -> Iterator[None]:
    """Silence matplotlib's warning for each missing character: `literal` has given one."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


@lru_cache(maxsize=4096)
def _unit_length(text: str, families: tuple[str, ...]) -> float:
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    font = FontProperties(family=list(families), size=1)
    with quiet_glyphs():
        return text_to_path.get_text_width_height_descent(text, font, False)[0]


def length(text: str, size: float, style: dict[str, Any]) -> float:
    """The width of the text's longest line in points, with a little to spare for hinting."""
    families = tuple(style["fontfamily"])
    return 1.03 * size * max(_unit_length(line, families) for line in text.split("\n"))


def fitted(text: str, points: float, size: float, style: dict[str, Any]) -> str:
    """The text in lines no wider than `points`, as far as its words allow."""
    points *= 0.95  # at a screen's resolution, hinting widens small type
    characters = int(2 * points / size)
    while characters > 20 and length(wrap(text, characters), size, style) > points:
        characters -= 4
    return wrap(text, max(characters, 20))
