"""Parsing numbers, dates, yes/no answers and missing values from text."""

import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from nct_torch.errors import InputError
from nct_torch.io.grid import Grid, tidy, warn_at

ALWAYS_MISSING = {"", ".", "NaN", "nan", "N/A", "n/a", "#N/A", "#NULL!", "<NA>", "NULL", "\\N"}
# These mean missing in a numeric column. In a text column they may be real: NA may be Namibia.
MAYBE_MISSING = {"na", "n/a", "n.a.", "#n/a", "nan", "null", "none", "missing", "?", ".."}
MAYBE_MISSING |= {"-", "--", "–", "—", *(f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz")}
YES_NO = dict.fromkeys(["yes", "y", "true", "t", "wahr", "vrai", "verdadero", "1", "1.0"], 1.0)
YES_NO |= dict.fromkeys(["no", "n", "false", "f", "falsch", "faux", "falso", "0", "0.0"], 0.0)


def _number_pattern(mark: str, group: str) -> re.Pattern[str]:
    """Return the pattern of numbers with this decimal mark and this thousands separator."""
    western = rf"[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+"
    indian = rf"[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    digits = rf"(?:\d+|{western}|{indian})(?:[{mark}]\d*)?|[{mark}]\d+"
    return re.compile(rf"[-+−]?(?:{digits})(?:[eE][-+]?\d+)?")


# The keys of the next three dictionaries are decimal marks.
_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_UNGROUPED = {".": re.compile(r"[-+0-9.eE]*"), ",": re.compile(r"[-+0-9,eE]*")}
_TO_PYTHON = {".": str.maketrans("−", "-", ", '’"), ",": str.maketrans("−,", "-.", ". '’")}

_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {name: number for number, name in enumerate(_MONTH_NAMES.split(), 1)}
_MONTHS |= {name[:3]: number for name, number in _MONTHS.items()} | {"sept": 9}
_TIME = (
    r"(?:(?:t|,? |:)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))?"
    r" ?(?P<am_pm>[ap]m)? ?(?:z|utc|(?P<sign>[-+])(?P<utc_hours>\d\d):?(?P<utc_minutes>\d\d)?)?)?"
)
_DATES = [
    re.compile(date + _TIME, re.ASCII)
    for date in (
        r"(?P<year>\d{4})([-/.])(?P<month>\d\d?)\2(?P<day>\d\d?)",
        r"(?P<year>\d{4})年(?P<month>\d\d?)月(?P<day>\d\d?)日",
        r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?[- /]?(?P<month>[a-z]{3,9})\.?,?[- /]?(?P<year>\d{4})",
        r"(?P<month>[a-z]{3,9})\.? (?P<day>\d\d?)(?:st|nd|rd|th)?,? (?P<year>\d{4})",
        r"(?P<first>\d\d?)([-/.])(?P<next>\d\d?)\2(?P<year>\d{4})",
    )
]
_TWO_DIGIT_YEAR = re.compile(r"\d\d?([-/. ])(\d\d?|[a-z]{3})\1\d\d( .*)?|\d\d[a-z]{3}\d\d")
_PERIODS = (
    r"(\d{4})[-/m](\d\d?)",
    r"(\d{4})[- ]?q([1-4])",
    r"(\d{4})[- ]?h([12])",
    r"(\d{4})[- ]?w(\d\d?)",
    r"(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))?",
)


def is_number(text: str) -> bool:
    return bool(_NUMBER["."].fullmatch(text) or _NUMBER[","].fullmatch(text))


def is_word(text: str) -> bool:
    """Return whether a cell is neither a number nor a usual spelling of a missing value."""
    return not (text in ALWAYS_MISSING or text.casefold() in MAYBE_MISSING or is_number(text))


def missing_numbers(missing: Iterable[Any]) -> list[float]:
    """Return the numeric codes in `missing`, and also the float32 roundings of fractional codes."""
    numbers = []
    for value in missing:
        with suppress(ValueError, TypeError, OverflowError):
            numbers.append(float(value))
    fractions = [number for number in numbers if number % 1 and abs(number) < 2**24]
    return numbers + [float(np.float32(number)) for number in fractions]


def missing_for_ids(missing: Iterable[Any]) -> list[Any]:
    """Return the missing-value codes, except whole numbers such as 99 that could be real ids."""
    return [value for value in missing if not str(value).removesuffix(".0").isdecimal()]


def to_float(text: str, mark: str) -> float | None:
    """Parse `text` as a number with the decimal mark `mark`. Return None if that fails."""
    return float(text.translate(_TO_PYTHON[mark])) if _NUMBER[mark].fullmatch(text) else None


def _implied_mark(text: str) -> str | None:
    """Return the decimal mark that `text` must be using, or None if both marks or neither fit."""
    marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text)]
    return marks[0] if len(marks) == 1 else None


@dataclass
class NumberParser:
    """Parses numbers. If a column's decimal mark is unclear, it is inferred from other columns."""

    grid: Grid
    decimal: str | None  # The decimal mark that the user gave.
    earlier_mark: str | None = None  # An earlier file's decimal mark, used for cells like 1,234.

    def parse(self, texts: Sequence[str], place: Callable[[int], str]) -> np.ndarray | None:
        """Return `texts` as floats, or None if any of them is not a number."""
        joined = "".join(texts)
        for mark, pattern in _UNGROUPED.items():  # Fast path: numbers without digit grouping.
            if pattern.fullmatch(joined):
                try:
                    values = np.array([float(text.replace(",", ".")) for text in texts])
                except ValueError:
                    continue
                if mark not in joined or self._choose_mark(texts, place) == mark:
                    return values
        if not all(map(is_number, texts)):
            return None
        mark = self._choose_mark(texts, place)
        numbers = [to_float(text, mark) for text in texts]
        if None in numbers:
            index = numbers.index(None)
            origin = "`decimal` gives" if self.decimal else "the column's other numbers have"
            raise InputError(
                f"{place(index)}: {texts[index]!r} is not a number with the decimal mark {mark!r} "
                f"that {origin}. Write the whole column with one decimal mark."
            )
        return np.array(numbers)

    def _choose_mark(self, texts: Sequence[str], place: Callable[[int], str]) -> str:
        if mark := self.decimal or next(filter(None, map(_implied_mark, texts)), self.earlier_mark):
            return mark
        text = next((text for text in texts if "," in text or "." in text), None)
        if text is None or ("." in text and self.grid.separator == ","):
            return "."
        if len(self._marks_in_file) == 1:
            return next(iter(self._marks_in_file))
        if "." in text and self.grid.separator != ";":
            return "."
        raise InputError(
            f"{place(texts.index(text))}: {text!r} could be {text.replace(',', '.')} or "
            f"{re.sub('[.,]', '', text)}. Give `decimal` as '.' or ','."
        )

    @cached_property
    def _marks_in_file(self) -> set[str]:
        """The decimal marks that the file's numeric columns clearly use in their first rows."""
        marks: set[str] = set()
        for column in self.grid.columns:
            texts = [tidy(cell) for cell in pd.unique(column[:2000]) if isinstance(cell, str)]
            if 2 * sum(map(is_number, texts)) > len(texts):
                marks.update(filter(None, map(_implied_mark, texts)))
        return marks


def to_date(text: str, *, day_first: bool = True) -> datetime | None:
    """Parse `text` as a date and time, or return None. A time with a time zone becomes UTC."""
    folded = text.casefold()
    match = next(filter(None, (pattern.fullmatch(folded) for pattern in _DATES)), None)
    if match is None:
        return None
    parts = match.groupdict()
    if "first" in parts:
        parts["day"] = parts["first" if day_first else "next"]
        parts["month"] = parts["next" if day_first else "first"]
    hour, minute = int(parts["hour"] or 0), int(parts["minute"] or 0)
    if parts["am_pm"] and hour <= 12:
        hour = hour % 12 + (12 if parts["am_pm"] == "pm" else 0)
    offset = timedelta(hours=int(parts["utc_hours"] or 0), minutes=int(parts["utc_minutes"] or 0))
    try:
        month = _MONTHS.get(parts["month"]) or int(parts["month"])
        date = datetime(int(parts["year"]), month, int(parts["day"]), hour, minute)
        date += timedelta(seconds=float(parts["second"] or 0))
        return date + offset if parts["sign"] == "-" else date - offset
    except (ValueError, OverflowError):
        return None


def parse_dates(
    texts: Sequence[str], day_first: bool | None = None
) -> list[datetime | None] | tuple[int, str]:
    """Return `texts` as dates or, if that fails, the index of a bad value and the reason.

    `day_first` is used only if every date is valid both as day/month and as month/day.
    """
    for index, text in enumerate(texts[:200]):
        if _TWO_DIGIT_YEAR.fullmatch(text.casefold()):
            return index, "has a year of two digits"
    by_day = by_month = [to_date(text) for text in texts]
    if any(not text[:4].isdecimal() for text in texts):
        by_month = [to_date(text, day_first=False) for text in texts]
    best = min(by_day, by_month, key=lambda dates: dates.count(None))
    if None in best:
        return best.index(None), "is not a date like the others, and is not listed in `missing`"
    if None in by_day or None in by_month or by_day == by_month:
        return best
    if day_first is not None:
        return by_day if day_first else by_month
    index = next(index for index, date in enumerate(by_day) if date != by_month[index])
    return index, "could have the day or the month first"


def detect_dates(texts: Sequence[str], place: Callable[[int], str]) -> list[Any] | None:
    """Return `texts` as dates, or None if that fails. Warn of a failure if most look like dates."""
    sample = [text.casefold() for text in texts[:200]]
    count = sum(
        bool(to_date(text) or to_date(text, day_first=False) or _TWO_DIGIT_YEAR.fullmatch(text))
        for text in sample
    )
    if 2 * count <= len(sample):
        return None
    dates = parse_dates(texts)
    if isinstance(dates, list):
        return dates
    index, reason = dates
    problem = f"{texts[index]!r} {reason}, so the column was read as unordered labels"
    remedy = "Write dates as 2021-03-24, or name the column in `categorical`."
    warn_at(place(index), "dates_read_as_text", problem, remedy)
    return None


def sort_periods(texts: Sequence[str]) -> list[str] | None:
    """Sort months, quarters, half-years, weeks or times of day. Return None for other text."""
    for period in _PERIODS:
        pattern = re.compile(period, re.ASCII | re.IGNORECASE)
        if all(map(pattern.fullmatch, texts)):
            parts = {text: pattern.findall(text)[0] for text in texts}
            return sorted(parts, key=lambda text: [float(part or 0) for part in parts[text]])
    return None
