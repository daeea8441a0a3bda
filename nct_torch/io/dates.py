"""Dates and periods, as people write them and as statistics packages store them."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

from nct_torch.errors import warn

_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    spelling: number
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for spelling in (name, name[:3])
} | {"sept": 9}
_TIME = (
    r"(?:(?:t|,? |:)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))?"
    r" ?(?P<half>[ap]m)? ?(?:z|utc|(?P<sign>[-+])(?P<hours>\d\d):?(?P<minutes>\d\d)?)?)?"
)
_SPELLINGS = [
    re.compile(date + _TIME, re.ASCII)
    for date in (
        r"(?P<year>\d{4})([-/.])(?P<month>\d\d?)\2(?P<day>\d\d?)",
        r"(?P<year>\d{4})年(?P<month>\d\d?)月(?P<day>\d\d?)日",
        r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?[- /]?(?P<month>[a-z]{3,9})\.?,?[- /]?(?P<year>\d{4})",
        r"(?P<month>[a-z]{3,9})\.? (?P<day>\d\d?)(?:st|nd|rd|th)?,? (?P<year>\d{4})",
        r"(?P<first>\d\d?)([-/.])(?P<next>\d\d?)\2(?P<year>\d{4})",
    )
]
_SHORT_YEAR = re.compile(r"\d\d?([-/. ])(\d\d?|[a-z]{3})\1\d\d( .*)?|\d\d[a-z]{3}\d\d")
_PERIODS = [
    re.compile(period, re.ASCII)
    for period in (
        r"(\d{4})[-/m](\d\d?)",
        r"(\d{4})[- ]?q([1-4])",
        r"(\d{4})[- ]?h([12])",
        r"(\d{4})[- ]?w(\d\d?)",
        r"(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))?",  # a time of day
    )
]
_MEND = "Write dates as 2021-03-24, or name the column in `categorical` (--categorical)."


def as_date(text: str, *, day_first: bool = True) -> datetime | None:
    """The moment that `text` spells, in UTC if it has a zone."""
    folded = text.casefold()
    match = next(filter(None, (spelling.fullmatch(folded) for spelling in _SPELLINGS)), None)
    if match is None:
        return None
    part = match.groupdict()
    if "first" in part:
        part["day"] = part["first" if day_first else "next"]
        part["month"] = part["next" if day_first else "first"]
    hour = int(part["hour"] or 0)
    if part["half"] and hour <= 12:
        hour = hour % 12 + (12 if part["half"] == "pm" else 0)
    zone = timedelta(hours=int(part["hours"] or 0), minutes=int(part["minutes"] or 0))
    try:
        month = _MONTHS.get(part["month"]) or int(part["month"])
        moment = datetime(
            int(part["year"]), month, int(part["day"]), hour, int(part["minute"] or 0)
        )
        moment += timedelta(seconds=float(part["second"] or 0))
        return moment + zone if part["sign"] == "-" else moment - zone
    except (ValueError, OverflowError):
        return None


def parse_dates(texts: Sequence[str], where: Callable[[int], str]) -> np.ndarray | None:
    """`texts` as dates, or None, with a warning if they look like dates but cannot be read so."""
    sample = [text.casefold() for text in texts[:200]]
    short = [bool(_SHORT_YEAR.fullmatch(text)) for text in sample]
    spelled = sum(bool(as_date(text) or as_date(text, day_first=False)) for text in sample)
    if 2 * (spelled + sum(short)) <= len(sample):
        return None
    if any(short):
        index = short.index(True)
        return _kept_as_text(where(index), f"{texts[index]!r} has a year of two digits")
    day_first = [as_date(text) for text in texts]
    month_first = day_first
    if any(not text[:4].isdecimal() for text in texts):
        month_first = [as_date(text, day_first=False) for text in texts]
    readings = [dates for dates in (day_first, month_first) if None not in dates]
    if not readings:
        index = min(day_first, month_first, key=lambda dates: dates.count(None)).index(None)
        problem = f"{texts[index]!r} is not a date like the others, nor in `missing` (--missing)"
        return _kept_as_text(where(index), problem)
    if readings[0] != readings[-1]:
        index = next(place for place, date in enumerate(day_first) if date != month_first[place])
        return _kept_as_text(
            where(index), f"{texts[index]!r} could have the day or the month first"
        )
    return np.array(readings[0], dtype="datetime64[us]")


def _kept_as_text(place: str, problem: str) -> np.ndarray | None:
    warn(f"{place}: {problem}, so the column was read as labels without an order. {_MEND}")
    return None


def periods_in_order(texts: Sequence[str]) -> list[str] | None:
    """Months, quarters, weeks or times of day from first to last, if that is what `texts` are."""
    for period in _PERIODS:
        if all(period.fullmatch(text.casefold()) for text in texts):
            numbers = {text: period.findall(text.casefold())[0] for text in texts}
            return sorted(numbers, key=lambda text: [float(n or 0) for n in numbers[text]])
    return None


@dataclass(frozen=True)
class Calendar:
    """Dates stored as a count of steps since an origin."""

    origin: str
    unit: str  # "months", one of timedelta's, or "Stata weeks", of which every year has 52
    step: int = 1

    def spell(self, count: float) -> str | None:
        """The date as text, or None if it lies outside the years 1 to 9999."""
        origin = datetime.fromisoformat(self.origin)
        try:
            if self.unit == "months":
                years, month = divmod(int(count) * self.step, 12)
                return str(datetime(origin.year + years, month + 1, 1))
            if self.unit == "Stata weeks":
                years, week = divmod(int(count), 52)
                return str(datetime(origin.year + years, 1, 1) + timedelta(weeks=week))
            return str(origin + timedelta(**{self.unit: count}))
        except (ValueError, OverflowError):
            return None
