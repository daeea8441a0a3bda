"""What a column's cells mean: numbers, yes and no, text, ids or missing values.

Each distinct value is interpreted once, and the result is spread over the rows.
"""

import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from nct_torch.errors import InputError, some, warn
from nct_torch.io.grid import Column, tidy
from nct_torch.io.numerals import Numerals, is_number

_ALWAYS_MISSING = {"", ".", "NaN", "nan", "N/A", "n/a", "#N/A", "#NULL!", "<NA>", "NULL", "\\N"}
# These are missing among numbers. Among words they may be real: NA is Namibia, None a level of schooling.
_OFTEN_MISSING = {
    "na",
    "n/a",
    "n.a.",
    "#n/a",
    "nan",
    "null",
    "none",
    "missing",
    "?",
    "..",
    "-",
    "--",
    "–",
    "—",
}
_OFTEN_MISSING |= {f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"}
_PERHAPS_ZERO = {"none", "-", "–", "—"}
_TRUTH = dict.fromkeys(["yes", "y", "true", "t", "wahr", "vrai", "verdadero", "1", "1.0"], 1.0)
_TRUTH |= dict.fromkeys(["no", "n", "false", "f", "falsch", "faux", "falso", "0", "0.0"], 0.0)
_DECORATION = re.compile(r"[$€£¥₹%()]")
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,18}")
_ZERO_DECIMALS = re.compile(r"(0|-?[1-9][0-9]*)(?:\.0+|,00?)")
_GROUPED = re.compile(r"[1-9][0-9]{0,2}\.(?!000)[0-9]{3}")
_TWO_LETTERS = re.compile("[A-Z]{2}")
_THOUSANDS = re.compile(r"[1-9][0-9]{0,2}(?:[, '’][0-9]{3})+")
_SCIENTIFIC = re.compile(r"[0-9](?:[.,]([0-9]+))?([eE])\+([0-9]{1,2})")


def is_word(text: str) -> bool:
    """Whether a cell is neither a number nor a spelling of missing."""
    return not (text in _ALWAYS_MISSING or text.casefold() in _OFTEN_MISSING or is_number(text))


def columns_with_na_missing(columns: Mapping[str, Column]) -> list[str]:
    """Where `NA` is missing because the file writes it so among numbers, as R does. Two-letter codes keep it."""

    def holds_codes(texts: set[str]) -> bool:
        codes = set(filter(_TWO_LETTERS.fullmatch, texts)) - {"NA"}
        return bool(codes) and not any(map(is_word, texts - codes))

    texts = {
        name: set(map(tidy, pd.unique(own.values)))
        for name, own in columns.items()
        if own.values.dtype == object
    }
    with_na = {name: own for name, own in texts.items() if "NA" in own}
    if all(any(map(is_word, own)) for own in with_na.values()):
        return []
    return [name for name, own in with_na.items() if not holds_codes(own)]


class _Distinct:
    """A column's distinct values as text, and which of them are missing."""

    def __init__(self, column: Column, missing: Iterable[Any]) -> None:
        self.column = column
        self.codes, found = pd.factorize(column.values)
        self.values = found.tolist() + [""]  # the code -1, for NaN, lands on the blank
        self.texts = np.array([tidy(value) for value in self.values], dtype=object)
        marks = _ALWAYS_MISSING | {tidy(mark) for mark in missing}
        for number in _numeric(missing):
            marks |= {
                repr(number),
                *(f"{number:.0f}{end}" for end in ("", ",0", ".00") if number % 1 == 0),
            }
        self.absent = np.array([text in marks for text in self.texts], dtype=bool)
        self.doubtful = (
            np.array([text.casefold() in _OFTEN_MISSING for text in self.texts]) & ~self.absent
        )

    @property
    def present(self) -> np.ndarray:
        return np.flatnonzero(~self.absent & ~self.doubtful)

    def where(self, index: int) -> str:
        return self.column.where(int(np.argmax(self.codes == index)))

    def as_text(self) -> pd.Series:
        """The column as labels. A doubtful spelling is missing only if all the other labels are numbers."""
        absent = self.absent
        if self.doubtful.any():
            if all(map(is_number, self.texts[self.present])):
                absent = absent | self.doubtful
            else:
                warn(
                    f"{self.where(int(self.doubtful.argmax()))}: {some(self.texts[self.doubtful])} was kept "
                    "as a label. If it means missing, list it in `missing` (--missing)."
                )
        return pd.Series(np.where(absent, np.array(None), self.texts)[self.codes])


def _numeric(missing: Iterable[Any]) -> list[float]:
    codes = []
    for mark in missing:
        with suppress(ValueError, TypeError):
            codes.append(float(mark))
    return codes


def without_codes(missing: list[Any]) -> list[Any]:
    """The spellings of missing that apply to ids: not 99, which could be someone's."""
    return [mark for mark in missing if not str(mark).removesuffix(".0").isdecimal()]


def _narrow(numbers: np.ndarray) -> pd.Series:
    whole = ((numbers == np.round(numbers)) & (np.abs(numbers) < 2**53)).all()
    return pd.Series(numbers.astype(np.int64) if whole else numbers)


def to_ids(column: Column, missing: list[Any]) -> pd.Series:
    """Integers if every id is one, otherwise text. `7.0` is 7, and `007` is text."""
    distinct = _Distinct(column, missing)
    present = distinct.present
    limit = 2**24 if column.values.dtype == np.float32 else 2**53
    for index in present if column.values.dtype.kind not in "iu" else ():
        if isinstance(distinct.values[index], float) and abs(distinct.values[index]) > limit:
            warn(
                f"{distinct.where(index)}: the id {distinct.texts[index]} is stored as a floating-point "
                "number too large to be exact, so its last digits may be lost. Store ids as text."
            )
            break
    if not all(map(_INTEGER.fullmatch, distinct.texts[present])):
        _mend_ids(distinct)
    if all(map(_INTEGER.fullmatch, distinct.texts[present])):
        with suppress(OverflowError):
            numbers = np.zeros(len(distinct.texts), dtype=np.int64)
            numbers[present] = distinct.texts[present].astype(np.int64)
            numbers, blank = (
                numbers[distinct.codes],
                (distinct.absent | distinct.doubtful)[distinct.codes],
            )
            return pd.Series(pd.arrays.IntegerArray(numbers, blank) if blank.any() else numbers)
    return distinct.as_text()


def _mend_ids(distinct: _Distinct) -> None:
    """Write as integers the ids that another program formatted: `7.0`, `1,001`, and R's `1e+05`."""
    grouped = any(map(_GROUPED.fullmatch, distinct.texts))  # beside 1.001, 1.000 is not 1
    for index in distinct.present.tolist():
        text = distinct.texts[index]
        if (match := _ZERO_DECIMALS.fullmatch(text)) and not (grouped and text.endswith(".000")):
            distinct.texts[index] = match[1]
        elif _THOUSANDS.fullmatch(text):
            distinct.texts[index] = re.sub(r"\D", "", text)
        elif match := _SCIENTIFIC.fullmatch(text):
            if match[2] == "E" and len(match[1] or "") < int(match[3]):
                raise InputError(
                    f"{distinct.where(index)}: the id {text!r} was rounded by a spreadsheet and has lost "
                    "digits. Save the original again with this column formatted as text."
                )
            number = Decimal(text.replace(",", "."))
            distinct.texts[index] = str(int(number)) if number == int(number) else text


def to_category(column: Column, missing: list[Any]) -> pd.Series:
    if column.labels:
        return _Distinct(_spelled_out(column, missing), missing).as_text().astype("category")
    return to_ids(column, missing).astype("category")


def _spelled_out(column: Column, missing: list[Any]) -> Column:
    codes, found = pd.factorize(_stored_numbers(column, missing))
    texts = [column.labels.get(value) or f"{value:.15g}" for value in found.tolist()]
    return Column(np.array([*texts, ""], dtype=object)[codes], column.where)


def _stored_numbers(column: Column, missing: list[Any]) -> np.ndarray:
    values = column.values
    if values.dtype == np.float32:  # through the shortest decimal, so that 0.1 is not 0.10000000149
        codes, found = pd.factorize(values, use_na_sentinel=False)
        values = found.astype(str).astype(float)[codes]
    labelled = [code for code, label in column.labels.items() if label in missing]
    return np.where(np.isin(values, _numeric(missing) + labelled), np.nan, values.astype(float))


def to_values(
    column: Column, missing: list[Any], numerals: Numerals, *, words: bool = True
) -> pd.Series:
    """Numbers if the cells are numbers or yes and no; otherwise text, or an error without `words`."""
    if column.values.dtype != object:
        return _from_stored(column, missing, numerals)
    distinct = _Distinct(column, missing)
    numbers = np.full(len(distinct.texts), np.nan)
    present = distinct.present
    stored = np.array([not isinstance(value, str) for value in distinct.values])[present]
    written = present[~stored]
    parsed = numerals.parse(
        distinct.texts[written].tolist(), lambda index: distinct.where(written[index])
    )
    if parsed is not None:
        numbers[written] = parsed
        numbers[present[stored]] = [distinct.values[index] for index in present[stored]]
        numbers[np.isin(numbers, _numeric(missing))] = np.nan
    elif (spellings := {text.casefold() for text in distinct.texts[present]}) <= _TRUTH.keys() and (
        spellings.isdisjoint("tf") or spellings >= {"t", "f"}  # F alone is more often "female"
    ):
        numbers[present] = [_TRUTH[text.casefold()] for text in distinct.texts[present]]
    else:
        _check_words(distinct, words)
        return distinct.as_text()
    for index in np.flatnonzero(distinct.doubtful).tolist():
        if distinct.texts[index].casefold() in _PERHAPS_ZERO:
            warn(
                f"{distinct.where(index)}: {distinct.texts[index]!r} was read as missing. If it means zero, "
                "write 0; if not, list it in `missing` (--missing)."
            )
    return _narrow(numbers[distinct.codes])


def _check_words(distinct: _Distinct, allowed: bool) -> None:
    """Refuse a column that is numbers but for some stray words, and warn of text with some numbers in it."""
    present = distinct.present
    texts = distinct.texts[present]
    numeric = np.array([is_number(text) for text in texts])
    if all(is_number(_DECORATION.sub("", text).strip()) for text in texts[~numeric]):
        index = present[~numeric][0]
        raise InputError(
            f"{distinct.where(index)}: {distinct.texts[index]!r} is not a plain number. Remove currency "
            "signs, per cent signs and brackets, or name the column in `categorical` (--categorical)."
        )
    if allowed and not numeric.any():
        return
    counts = np.bincount(distinct.codes[distinct.codes >= 0], minlength=len(distinct.texts))[
        present
    ]
    if not allowed or 2 * counts[numeric].sum() >= counts.sum() or numeric.mean() >= 0.5:
        strays = texts[~numeric]
        others = f" (nor are {some(strays[1:], 3)})" if len(strays) > 1 else ""
        raise InputError(
            f"{distinct.where(present[~numeric][0])}: {strays[0]!r} is not a number{others}. Correct it, or "
            "list it in `missing` (--missing) if it means missing."
            + " If the column holds categories, name it in `categorical` (--categorical)."
            * allowed
        )
    warn(
        f"{distinct.where(present[numeric][0])}: {texts[numeric][0]!r} is a number in a column of words, "
        "which was read as text. If that is right, name the column in `categorical` (--categorical)."
    )


def _from_stored(column: Column, missing: list[Any], numerals: Numerals) -> pd.Series:
    """A column that the file stores as numbers. It becomes its labels only if every value has one."""
    numbers = _stored_numbers(column, missing)
    seen = set(np.unique(numbers[~np.isnan(numbers)]).tolist()) if column.labels else set()
    labelled = {int(code): label for code, label in column.labels.items() if code in seen}
    if not labelled or seen <= {0, 1}:
        return _narrow(numbers)
    if len(labelled) == len(seen) and not any(map(is_number, labelled.values())):
        return to_values(_spelled_out(column, missing), missing, numerals)
    code = max(labelled, key=abs)
    warn(
        f"{column.where(int(np.argmax(numbers == code)))}: {code} is labelled {labelled[code]!r}, and was "
        "read as a number, like the rest of the column. If it means missing, list it in `missing` "
        "(--missing)."
    )
    return _narrow(numbers)
