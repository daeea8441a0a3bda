"""Numbers as people write them: with a decimal point or comma, and with thousands separators."""

import re
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from nct_torch.errors import InputError
from nct_torch.io.grid import Grid, tidy


def _grammar(mark: str, group: str) -> re.Pattern[str]:
    whole = (
        rf"\d+|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    )
    return re.compile(rf"[-+−]?(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?")


_GRAMMAR = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_TO_PLAIN = {".": str.maketrans("−", "-", ", '’"), ",": str.maketrans("−,", "-.", ". '’")}
_PLAIN = {".": re.compile(r"[-+0-9.eE]*"), ",": re.compile(r"[-+0-9,eE]*")}
_MEND = "Give `decimal` (--decimal) as '.' or ','."


def is_number(text: str) -> bool:
    return bool(_GRAMMAR["."].fullmatch(text) or _GRAMMAR[","].fullmatch(text))


def _proves(text: str) -> str | None:
    """The decimal mark, when `text` is a number with only one of the two."""
    point = _GRAMMAR["."].fullmatch(text)
    comma = _GRAMMAR[","].fullmatch(text)
    return None if bool(point) == bool(comma) else "." if point else ","


class Numerals:
    """Reads the numbers of one file, whose other columns may settle what `1,234` means."""

    def __init__(self, grid: Grid, decimal: str | None) -> None:
        if decimal not in (None, ".", ","):
            raise InputError(f"`decimal` (--decimal) is '.' or ',', not {decimal!r}.")
        self._grid = grid
        self._decimal = decimal

    def parse(self, texts: Sequence[str], where: Callable[[int], str]) -> np.ndarray | None:
        """`texts` as floats, or None if any of them is not a number."""
        joined = "".join(texts)
        for mark, plain in _PLAIN.items():
            if plain.fullmatch(joined):
                try:
                    values = np.array([float(text.replace(",", ".")) for text in texts])
                except ValueError:
                    continue
                if mark not in joined or self._mark(texts, where) == mark:
                    return values
        if not all(map(is_number, texts)):
            return None
        mark = self._mark(texts, where)
        for index, text in enumerate(texts):
            if not _GRAMMAR[mark].fullmatch(text):
                cause = (
                    "`decimal` (--decimal) gives"
                    if self._decimal
                    else "the column's other numbers have"
                )
                raise InputError(
                    f"{where(index)}: {text!r} is not a number with the decimal mark {mark!r} "
                    f"that {cause}. Write the whole column with one decimal mark."
                )
        return np.array([float(text.translate(_TO_PLAIN[mark])) for text in texts])

    def _mark(self, texts: Sequence[str], where: Callable[[int], str]) -> str:
        if mark := self._decimal or next(filter(None, map(_proves, texts)), None):
            return mark
        for index, text in enumerate(texts):
            if "," not in text and "." not in text:
                continue
            if "." in text and self._grid.separator == ",":
                return "."
            if len(self._marks_elsewhere) == 1:
                return next(iter(self._marks_elsewhere))
            if "." in text and self._grid.separator != ";":
                return "."
            small = text.replace(",", ".")
            large = re.sub("[.,]", "", text)
            raise InputError(f"{where(index)}: {text!r} could be {small} or {large}. {_MEND}")
        return "."

    @cached_property
    def _marks_elsewhere(self) -> set[str]:
        marks: set[str] = set()
        for column in self._grid.columns:
            texts = [tidy(cell) for cell in pd.unique(column[:2000]) if isinstance(cell, str)]
            if 2 * sum(map(is_number, texts)) > len(texts):
                marks.update(filter(None, map(_proves, texts)))
        return marks
