"""Format numbers, lists and lines of text for people to read."""

import math
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import pandas as pd

TERMINAL_WIDTH = 100

# `_WORD` matches a word and the space before it. Each Chinese or Japanese character is a word.
_IDEOGRAPHS = "\u3040-\u30ff\u3400-\u9fff"
_WORD = re.compile(rf" ?(?:[{_IDEOGRAPHS}][\u3001\u3002\uff01-\uff1f]*|[^ {_IDEOGRAPHS}]+)")


def text_width(text: str) -> int:
    """Return the number of terminal columns that the text fills. Wide characters fill two."""
    return sum(1 + (unicodedata.east_asian_width(character) in "WF") for character in text)


def one_line(text: str) -> str:
    """Replace each run of spaces, line breaks and control characters by a single space."""
    return re.sub(r"[\x00-\x20\x7f]+", " ", text).strip()


def wrap(text: str, width: int) -> str:
    """Break the text into lines of at most `width` columns. A longer word gets a line to itself."""
    lines = [""]
    for word in _WORD.findall(one_line(text)):
        if lines[-1] and text_width(lines[-1] + word) > width:
            lines.append(word.lstrip(" "))
        else:
            lines[-1] += word
    return "\n".join(lines)


def paragraphs(texts: Iterable[str], bullet: str = "") -> str:
    """Wrap each text to the terminal's width, and indent all of its lines but the first."""
    return "\n".join(
        bullet + wrap(text, TERMINAL_WIDTH - 2).replace("\n", "\n  ") for text in texts
    )


def typeset(rule: str) -> str:
    """Replace `<=` in a rule by the printed sign ≤."""
    return rule.replace(" <= ", " ≤ ")


def wrap_rule(rule: str, width: int = 30) -> str:
    """Break a rule into lines for a plot, so that each "and" starts a line."""
    lines = typeset(rule).replace(" and ", "\nand ").split("\n")
    return "\n".join(wrap(line, width) for line in lines)


def count_lines(text: str) -> int:
    return text.count("\n") + 1


def count(number: int, singular: str, plural: str | None = None) -> str:
    """Return a number with its noun, such as "1 leaf" or "2,000 units"."""
    return f"{number:,} {singular if number == 1 else plural or singular + 's'}"


def join_words(items: Iterable[Any], conjunction: str = "and") -> str:
    """Join items as in "a, b and c". Items that contain commas are separated by semicolons."""
    words = list(map(str, items))
    if len(words) > 2 and any(", " in word for word in words):
        return f"{'; '.join(words[:-1])}; {conjunction} {words[-1]}"
    return f" {conjunction} ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def upper_first(text: str) -> str:
    return text[:1].upper() + text[1:]


def lower_first(text: str) -> str:
    """Put the first word in lower case, unless it is a name such as "Horvitz-Thompson"."""
    return re.sub(r"^[A-Z][a-z']*(?= )", lambda word: word[0].lower(), text)


def rounded_percent(share: float) -> str:
    """Format a share as a whole percentage. Add decimals if it is within 1% of 0% or 100%."""
    gap = min(share, 1 - share)
    decimals = min(-math.floor(math.log10(100 * gap)), 4) if 0 < gap < 0.01 else 0
    return f"{share:.{decimals}%}"


def percent(share: float) -> str:
    return f"{100 * share:zg}%"


def decimals_for(estimates: pd.DataFrame) -> int:
    """Return how many decimals show the median standard error to two significant digits."""
    errors = estimates["std_error"][estimates["std_error"] > 0]
    scale = errors.median() if len(errors) else estimates["estimate"].abs().max()
    return max(0, 1 - math.floor(math.log10(scale))) if 0 < scale < math.inf else 2


def format_number(value: float, decimals: int) -> str:
    return "" if math.isnan(value) else f"{value:z.{decimals}f}"


def is_unbounded(row: Any) -> bool:
    """Return whether the interval in a row of a table of effects has an infinite end."""
    return math.isinf(row.ci_low) or math.isinf(row.ci_high)


def format_interval(row: Any, decimals: int) -> str:
    """Format the interval in a row of a table of effects, as in "[0.07, 0.21]"."""
    if math.isnan(row.ci_low):
        return "[no interval]"
    if math.isinf(row.ci_low) and math.isinf(row.ci_high):
        return "[unbounded]"
    ends = (row.ci_low, row.ci_high)
    low, high = ("unbounded" if math.isinf(end) else format_number(end, decimals) for end in ends)
    return f"[{low}, {high}]"


def format_estimate(row: Any, decimals: int, separator: str = " ") -> str:
    """Format a row's estimate and interval, as in "0.14 [0.07, 0.21]"."""
    if math.isnan(row.estimate):
        return "no estimate"
    return f"{format_number(row.estimate, decimals)}{separator}{format_interval(row, decimals)}"


def estimate_in_words(row: Any, decimals: int, level: float) -> str:
    """Format a row's estimate for a sentence, as in "0.14 (95% interval 0.07 to 0.21)"."""
    estimate, low, high = (
        format_number(value, decimals) for value in (row.estimate, row.ci_low, row.ci_high)
    )
    if math.isnan(row.ci_low):
        return f"{estimate or 'unknown'} ({row.note or 'no interval'})"
    if is_unbounded(row):
        return f"{estimate} (the {percent(level)} interval is unbounded)"
    return f"{estimate} ({percent(level)} interval {low} to {high})"


def format_p(p_value: float) -> str:
    return "p < 0.001" if p_value < 0.001 else f"p = {p_value:.3f}"


def format_p_cell(p_value: float) -> str:
    """Format a p-value for a column that is already headed "p", as in "0.032" or "< 0.001"."""
    if math.isnan(p_value):
        return ""
    return "< 0.001" if p_value < 0.001 else f"{p_value:.3f}"
