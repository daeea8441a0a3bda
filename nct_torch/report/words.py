"""Numbers, lists and lines as people write them."""

import math
import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import pandas as pd

# A word with the space before it. Chinese and Japanese have no spaces, and break anywhere.
_IDEOGRAPHS = "\u3040-\u30ff\u3400-\u9fff"
_WORD = re.compile(rf" ?(?:[{_IDEOGRAPHS}][\u3001\u3002\uff01-\uff1f]*|[^ {_IDEOGRAPHS}]+)")


def text_width(text: str) -> int:
    """In narrow characters."""
    return sum(1 + (unicodedata.east_asian_width(character) in "WF") for character in text)


def wrap(text: str, width: int) -> str:
    """Lines of at most `width` narrow characters. A longer word stays whole, on its own line."""
    lines = [""]
    for word in _WORD.findall(one_line(text)):
        if lines[-1] and text_width(lines[-1] + word) > width:
            lines.append(word.lstrip(" "))
        else:
            lines[-1] += word
    return "\n".join(lines)


def one_line(text: str) -> str:
    return re.sub(r"[\x00-\x20\x7f]+", " ", text).strip()


def typeset(rule: str) -> str:
    """A rule with the sign that print has for `<=`."""
    return rule.replace(" <= ", " ≤ ")


def count(number: int, one: str, many: str | None = None) -> str:
    """As in "1 leaf" and "2,000 units"."""
    return f"{number:,} {one if number == 1 else many or one + 's'}"


def listing(items: Sequence[Any], last: str = "and") -> str:
    """As in "a, b and c". Items with commas of their own are parted by semicolons."""
    words = list(map(str, items))
    if len(words) > 2 and any(", " in word for word in words):
        return f"{'; '.join(words[:-1])}; {last} {words[-1]}"
    return f" {last} ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def lower_first(text: str) -> str:
    """Unless the first word is a name, such as "Rollout(0.6, 0.2)" or "Horvitz-Thompson"."""
    return re.sub(r"^[A-Z][a-z']*(?= )", lambda word: word[0].lower(), text)


def decimals_for(estimates: pd.DataFrame) -> int:
    """Enough decimals to show two digits of a typical standard error."""
    errors = estimates["std_error"][estimates["std_error"] > 0]
    scale = errors.median() if len(errors) else estimates["estimate"].abs().max()
    return max(0, 1 - math.floor(math.log10(scale))) if 0 < scale < math.inf else 2


def format_number(value: float, decimals: int) -> str:
    return "" if math.isnan(value) else f"{value:z.{decimals}f}"


def format_interval(row: Any, decimals: int) -> str:
    if math.isnan(row.ci_low):
        return "[no interval]"
    return f"[{format_number(row.ci_low, decimals)}, {format_number(row.ci_high, decimals)}]"


def format_estimate(row: Any, decimals: int) -> str:
    """A row of a table of effects, as in "0.14 [0.07, 0.21]"."""
    if math.isnan(row.estimate):
        return "no estimate"
    return f"{format_number(row.estimate, decimals)} {format_interval(row, decimals)}"


def format_p(p_value: float) -> str:
    return "p < 0.001" if p_value < 0.001 else f"p = {p_value:.3f}"


def bare_p(p_value: float) -> str:
    """For a column or row that is headed p."""
    return "" if math.isnan(p_value) else format_p(p_value).removeprefix("p ").removeprefix("= ")


def percent(level: float) -> str:
    return f"{100 * level:g}%"
