"""Which cells are missing. Each distinct value of a column is looked at once."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from nct_torch.errors import InputError, some, warn
from nct_torch.io.grid import UNSAVED_FORMULA, Column, tidy
from nct_torch.io.numerals import is_number

_ALWAYS_MISSING = {"", ".", "NaN", "nan", "N/A", "n/a", "#N/A", "#NULL!", "<NA>", "NULL", "\\N"}
# These are missing among numbers. Among words they may be real: NA is Namibia, None is no school.
_OFTEN_MISSING = {"na", "n/a", "n.a.", "#n/a", "nan", "null", "none", "missing", "?", ".."}
_OFTEN_MISSING |= {"-", "--", "–", "—"}
_OFTEN_MISSING |= {f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"}
_SPREADSHEET_ERRORS = {"#REF!", "#DIV/0!", "#VALUE!", "#NAME?", "#NUM!", "#SPILL!", "#CALC!"}
_SPREADSHEET_ERRORS |= {"#ERROR!", "########", UNSAVED_FORMULA}
_TWO_LETTERS = re.compile("[A-Z]{2}")


def is_word(text: str) -> bool:
    """Whether a cell is neither a number nor a spelling of missing."""
    return not (text in _ALWAYS_MISSING or text.casefold() in _OFTEN_MISSING or is_number(text))


def columns_with_na_missing(columns: Mapping[str, Column]) -> list[str]:
    """Where `NA` is missing, as the file writes it so among numbers. Two-letter codes keep it."""

    def holds_codes(texts: set[str]) -> bool:
        codes = set(filter(_TWO_LETTERS.fullmatch, texts)) - {"NA"}
        return bool(codes) and not any(map(is_word, texts - codes))

    texts = {name: own.distinct[2] for name, own in columns.items() if own.values.dtype == object}
    with_na = {name: set(own) for name, own in texts.items() if "NA" in own}
    if all(any(map(is_word, own)) for own in with_na.values()):
        return []
    return [name for name, own in with_na.items() if not holds_codes(own)]


class Distinct:
    """A column's distinct values as text, and which of them are missing."""

    def __init__(self, column: Column, missing: Iterable[Any]) -> None:
        self.column = column
        self.codes, self.values, texts = column.distinct
        self.texts = np.array(texts, dtype=object)
        marks = _ALWAYS_MISSING | {tidy(mark) for mark in missing}
        for number in missing_codes(missing):
            marks |= {
                repr(number),
                *(f"{number:.0f}{end}" for end in ("", ",0", ".00") if number % 1 == 0),
            }
        self.absent = np.array([text in marks for text in self.texts], dtype=bool)
        self.doubtful = (
            np.array([text.casefold() in _OFTEN_MISSING for text in self.texts]) & ~self.absent
        )
        if broken := _SPREADSHEET_ERRORS.intersection(texts) - marks:
            self._refuse(min(map(texts.index, broken)))

    def _refuse(self, index: int) -> None:
        if self.texts[index] == UNSAVED_FORMULA:
            raise InputError(
                f"{self.where(index)} is a formula with no saved value. Open the workbook in Excel "
                "or LibreOffice, and save it again."
            )
        raise InputError(
            f"{self.where(index)}: {self.texts[index]!r} is a spreadsheet's error. Mend the "
            "formula, or list it in `missing` (--missing) if it means missing."
        )

    @property
    def present(self) -> np.ndarray:
        return np.flatnonzero(~self.absent & ~self.doubtful)

    def where(self, index: int) -> str:
        return self.column.where(int(np.argmax(self.codes == index)))

    def as_text(self) -> pd.Series:
        """The column as labels. A doubtful spelling is missing only among numbers."""
        absent = self.absent
        if self.doubtful.any():
            if all(map(is_number, self.texts[self.present])):
                absent = absent | self.doubtful
            else:
                warn(
                    f"{self.where(int(self.doubtful.argmax()))}: {some(self.texts[self.doubtful])} "
                    "was kept as a label. If it means missing, list it in `missing` (--missing)."
                )
        self._warn_of_lookalikes()
        return pd.Series(np.where(absent, np.array(None), self.texts)[self.codes])

    def _warn_of_lookalikes(self) -> None:
        first: dict[str, str] = {}
        for index in self.present.tolist():
            text = self.texts[index]
            other = first.setdefault(
                unicodedata.normalize("NFKC", text).casefold().rstrip("."), text
            )
            if other != text:
                warn(
                    f"{self.where(index)}: {text!r} and {other!r} were read as two labels. If they "
                    "are one, spell them alike."
                )
                return


def missing_codes(missing: Iterable[Any]) -> list[float]:
    """The numbers in `missing`, also as single precision rounds them."""
    codes = []
    for mark in missing:
        with suppress(ValueError, TypeError, OverflowError):
            codes.append(float(mark))
    rounded = [float(np.float32(code)) for code in codes if code % 1 and abs(code) < 2**24]
    return codes + rounded


def without_codes(missing: list[Any]) -> list[Any]:
    """The spellings of missing that apply to ids: not 99, which could be someone's."""
    return [mark for mark in missing if not str(mark).removesuffix(".0").isdecimal()]
