"""Deciding what a column's cells mean: ids, numbers, yes/no answers, dates, categories or text.

Each distinct value is interpreted once, and the result is then copied to the rows that have it.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from nct_torch.errors import InputError, some
from nct_torch.io import parsing
from nct_torch.io.grid import UNSAVED_FORMULA, Column, Metadata, tidy, warn_at
from nct_torch.io.parsing import YES_NO, NumberParser, is_number, is_word, missing_numbers

LIST_AS_MISSING = "If it stands for a missing value, list it in `missing`."
_SPREADSHEET_ERRORS = {"#REF!", "#DIV/0!", "#VALUE!", "#NAME?", "#NUM!", "#SPILL!", "#CALC!"}
_SPREADSHEET_ERRORS |= {"#ERROR!", "########", UNSAVED_FORMULA}
_MAYBE_ZERO = {"none", "-", "–", "—"}
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,18}")
_ZERO_DECIMALS = re.compile(r"(0|-?[1-9][0-9]*)(?:\.0+|,00?)")
_GROUPED_BY_POINT = re.compile(r"[1-9][0-9]{0,2}\.(?!000)[0-9]{3}")
_GROUPED_DIGITS = re.compile(r"[1-9][0-9]{0,2}(?:[, '’][0-9]{3})+")
_SCIENTIFIC = re.compile(r"[0-9](?:[.,]([0-9]+))?([eE])\+([0-9]{1,2})")


@dataclass(frozen=True)
class DistinctValues:
    """A column's distinct values, and which of them are missing."""

    column: Column
    indices: np.ndarray  # For each cell of the column, the position of its value in `values`.
    values: list[Any]
    texts: np.ndarray  # The values as text.
    is_missing: np.ndarray
    maybe_missing: np.ndarray  # Marks values such as NA and None, which could be real labels.

    @property
    def present(self) -> np.ndarray:
        """The indices of the values that are certainly not missing."""
        return np.flatnonzero(~self.is_missing & ~self.maybe_missing)

    def place(self, index: int) -> str:
        """Return the place in the file where the value with this index first occurs."""
        return self.column.place(int(np.argmax(self.indices == index)))

    def quote(self, index: int) -> str:
        return f"{self.place(index)}: {self.texts[index]!r}"

    def to_series(self, is_missing: np.ndarray) -> pd.Series:
        return pd.Series(np.where(is_missing, np.array(None), self.texts)[self.indices])


def distinct_values(column: Column, missing: Sequence[Any]) -> DistinctValues:
    """Return a column's distinct values. Refuse cells that hold an error such as #REF!."""
    indices, values, texts = column.distinct
    spellings = parsing.ALWAYS_MISSING | set(map(tidy, missing))
    for number in missing_numbers(missing):
        spellings.add(repr(number))
        if number % 1 == 0:
            spellings.update(f"{number:.0f}{decimals}" for decimals in ("", ",0", ".00"))
    is_missing = np.array([text in spellings for text in texts])
    maybe_missing = np.array([text.casefold() in parsing.MAYBE_MISSING for text in texts])
    distinct = DistinctValues(
        column, indices, values, np.array(texts, object), is_missing, maybe_missing & ~is_missing
    )
    if errors := _SPREADSHEET_ERRORS.intersection(texts) - spellings:
        index = min(map(texts.index, errors))
        if texts[index] == UNSAVED_FORMULA:
            raise InputError(
                f"{distinct.place(index)} is a formula with no saved value. Open the workbook in "
                "Excel or LibreOffice, and save it again."
            )
        raise InputError(
            f"{distinct.quote(index)} is a spreadsheet's error. Fix the formula. {LIST_AS_MISSING}"
        )
    return distinct


def _to_text(distinct: DistinctValues) -> pd.Series:
    """Return the column as text. NA or None means missing only if the other values are numbers."""
    is_missing = distinct.is_missing
    if distinct.maybe_missing.any() and all(map(is_number, distinct.texts[distinct.present])):
        is_missing = is_missing | distinct.maybe_missing
    elif distinct.maybe_missing.any():
        place = distinct.place(int(distinct.maybe_missing.argmax()))
        problem = f"{some(distinct.texts[distinct.maybe_missing])} was kept as a label"
        warn_at(place, "maybe_missing", problem, LIST_AS_MISSING)
    first_spellings: dict[str, str] = {}
    for index in distinct.present.tolist():
        text = distinct.texts[index]
        key = unicodedata.normalize("NFKC", text).casefold().rstrip(".")
        if (first := first_spellings.setdefault(key, text)) != text:
            problem = f"{text!r} and {first!r} were read as two labels"
            remedy = "If they mean the same, spell them alike."
            warn_at(distinct.place(index), "similar_labels", problem, remedy)
            break
    return distinct.to_series(is_missing)


def to_ids(column: Column, missing: Sequence[Any]) -> pd.Series:
    """Return the ids as integers if all are integers, or else as text. `007` counts as text."""
    column = dates_as_text(column, missing)
    distinct = distinct_values(column, missing)
    present = distinct.present
    largest_exact = 2**24 if column.values.dtype == np.float32 else 2**53
    for index in present if column.values.dtype.kind not in "iu" else ():
        if isinstance(value := distinct.values[index], float) and abs(value) > largest_exact:
            problem = f"the id {value} is stored as a floating-point number too large to be exact"
            remedy = "Its last digits may be lost. Store ids as text."
            warn_at(distinct.place(index), "inexact_ids", problem, remedy)
            break
    if not all(map(_INTEGER.fullmatch, distinct.texts[present])):
        distinct = without_number_formats(distinct)
        if not all(map(_INTEGER.fullmatch, distinct.texts[present])):
            return _to_text(distinct)
    with suppress(OverflowError):
        numbers = np.zeros(len(distinct.texts), dtype=np.int64)
        numbers[present] = distinct.texts[present].astype(np.int64)
        numbers = numbers[distinct.indices]
        blank = (distinct.is_missing | distinct.maybe_missing)[distinct.indices]
        return pd.Series(pd.arrays.IntegerArray(numbers, blank) if blank.any() else numbers)
    return _to_text(distinct)


def plain_id(text: str) -> str:
    """Remove number formatting from an id: `7.0` becomes `7`, and `1,001` becomes `1001`."""
    if match := _ZERO_DECIMALS.fullmatch(text):
        return match[1]
    return re.sub(r"\D", "", text) if _GROUPED_DIGITS.fullmatch(text) else text


def without_number_formats(distinct: DistinctValues) -> DistinctValues:
    """Remove number formatting from ids. For example, R's `1e+05` becomes `100000`."""
    texts = distinct.texts.copy()
    point_groups_digits = any(map(_GROUPED_BY_POINT.fullmatch, texts))
    for index in distinct.present.tolist():
        text = texts[index]
        if match := _SCIENTIFIC.fullmatch(text):
            if match[2] == "E" and len(match[1] or "") < int(match[3]):
                raise InputError(
                    f"{distinct.quote(index)} is an id that a spreadsheet rounded, so it has lost "
                    "digits. Save the original again with this column formatted as text."
                )
            number = Decimal(text.replace(",", "."))
            texts[index] = str(int(number)) if number == int(number) else text
        # If other ids look like 1.001, the point separates thousands, so 1.000 must not become 1.
        elif not (point_groups_digits and text.endswith(".000")):
            texts[index] = plain_id(text)
    return replace(distinct, texts=texts)


def to_category(column: Column, missing: Sequence[Any]) -> pd.Series:
    """Return the column as a categorical Series. Value labels, if any, replace the codes."""
    holds_numbers = column.values.dtype != object and column.metadata.calendar is None
    labelled = holds_numbers and column.metadata.value_labels
    if labelled:
        column = _codes_as_labels(column, missing)
    if column.metadata.ordered and column.metadata.levels is not None:
        labels = _to_text(distinct_values(column, missing))
        used = set(labels.dropna().unique())
        excluded = set(map(tidy, missing))
        levels = [
            level
            for level in dict.fromkeys(map(tidy, column.metadata.levels))
            if level in used or (level not in excluded and (is_word(level) or is_number(level)))
        ]
        return labels.astype(pd.CategoricalDtype(levels, ordered=True))
    if labelled:
        return _to_text(distinct_values(column, missing)).astype("category")
    if holds_numbers and column.values.dtype.kind == "f":
        values = np.where(np.isnan(stored_numbers(column, missing)), np.nan, column.values)
        column = Column(values.astype(column.values.dtype), column.place)
    return to_ids(column, missing).astype("category")


def unique_labels(value_labels: Mapping[Any, str]) -> dict[Any, str]:
    """Map each numeric code to its label, or to "label (code)" if other codes share the label."""
    labels = {code: tidy(label) for code, label in value_labels.items() if tidy(label)}
    counts = Counter(label for label in labels.values() if is_word(label) or is_number(label))
    return {
        code: f"{label} ({code:.15g})" if counts[label] > 1 else label
        for code, label in labels.items()
        if not isinstance(code, str)  # SPSS can also label text values. Ignore such labels.
    }


def _codes_as_labels(column: Column, missing: Sequence[Any]) -> Column:
    numbers = stored_numbers(column, missing)
    indices, codes = pd.factorize(numbers, sort=True)
    file_labels = {code: f"{code:.15g}" for code in codes.tolist()}
    file_labels |= {code: text for code, text in column.metadata.value_labels.items() if tidy(text)}
    labels = unique_labels(file_labels)
    texts = [labels[code] for code in codes.tolist()]
    for index, code in enumerate(codes.tolist()):
        if labels[code] != tidy(file_labels[code]):
            problem = f"several codes share the label {file_labels[code]!r}"
            remedy = f"They were kept apart, as in {labels[code]!r}. To merge them, recode them."
            warn_at(column.place(int(np.argmax(indices == index))), "shared_label", problem, remedy)
            break
    metadata = Metadata(levels=texts, ordered=True) if column.metadata.ordered else Metadata()
    return Column(np.array([*texts, ""], dtype=object)[indices], column.place, metadata)


def dates_as_text(column: Column, missing: Sequence[Any]) -> Column:
    """Convert dates that are stored as numbers to ISO text. Other columns are left unchanged."""
    calendar = column.metadata.calendar
    if calendar is None or column.values.dtype == object:
        return column
    indices, numbers = pd.factorize(stored_numbers(column, missing))
    texts = [calendar.format(number) for number in numbers.tolist()]
    if None in texts:
        index = texts.index(None)
        raise InputError(
            f"{column.place(int(np.argmax(indices == index)))}: {numbers[index]:.15g} is stored as "
            f"a date, but is outside the years 1 to 9999. Correct it. {LIST_AS_MISSING}"
        )
    return Column(np.array([*texts, ""], dtype=object)[indices], column.place)


def stored_numbers(column: Column, missing: Sequence[Any]) -> np.ndarray:
    """Return a numeric column as floats, with NaN where the value or its label is in `missing`."""
    values = column.values
    if values.dtype.kind == "f":  # R's NA is a special NaN that triggers NumPy warnings.
        values = np.where(np.isnan(values), np.nan, values)
    if values.dtype in (np.float16, np.float32):  # Convert through text, so that 0.1 stays 0.1.
        indices, uniques = pd.factorize(values.astype(np.float32), use_na_sentinel=False)
        values = uniques.astype(values.dtype).astype(str).astype(float)[indices]
    codes = [code for code, label in column.metadata.value_labels.items() if label in missing]
    is_missing = np.isin(values, missing_numbers([*missing, *codes]))
    return np.where(is_missing, np.nan, values.astype(float))


def to_values(
    column: Column, missing: Sequence[Any], parser: NumberParser, *, numbers_only: bool = False
) -> pd.Series:
    """Return the column as numbers (1 and 0 for yes and no), dates, periods or text.

    With `numbers_only`, a column of dates, periods or text is refused.
    """
    column = dates_as_text(column, missing)
    if column.values.dtype != object:
        return _from_stored_numbers(column, missing, parser)
    distinct = distinct_values(column, missing)
    present = distinct.present
    texts = distinct.texts[present]
    is_yes_no = _is_yes_no(texts)
    is_factor = column.metadata.levels is not None and not is_yes_no
    if is_factor and (column.metadata.ordered or any(map(is_number, texts))):
        return to_category(column, missing)
    numbers = parse_numbers(distinct, missing, parser)
    if numbers is None and is_yes_no:
        numbers = np.array([YES_NO.get(text.casefold(), np.nan) for text in distinct.texts])
        numbers[distinct.is_missing] = np.nan
    if numbers is None and numbers_only:
        raise words_error(distinct, LIST_AS_MISSING)
    return _from_words(distinct, missing) if numbers is None else numbers_by_row(distinct, numbers)


def parse_numbers(
    distinct: DistinctValues, missing: Sequence[Any], parser: NumberParser
) -> np.ndarray | None:
    """Return the distinct values as floats, or None if a non-missing value is not a number."""
    present = distinct.present
    is_text = np.array([isinstance(value, str) for value in distinct.values])[present]
    written, stored = present[is_text], present[~is_text]
    parsed = parser.parse(distinct.texts[written].tolist(), lambda i: distinct.place(written[i]))
    if parsed is None:
        return None
    numbers = np.full(len(distinct.texts), np.nan)
    numbers[written] = parsed
    numbers[stored] = [distinct.values[index] for index in stored]
    return np.where(np.isin(numbers, missing_numbers(missing)), np.nan, numbers)


def numbers_by_row(distinct: DistinctValues, numbers: np.ndarray) -> pd.Series:
    """Expand `numbers`, which has one number per distinct value, to one number per row."""
    for index in np.flatnonzero(distinct.maybe_missing).tolist():
        if distinct.texts[index].casefold() in _MAYBE_ZERO:
            problem = f"{distinct.texts[index]!r} was read as missing"
            remedy = f"If it means zero, write 0. {LIST_AS_MISSING}"
            warn_at(distinct.place(index), "maybe_zero", problem, remedy)
    return _integers_if_whole(numbers[distinct.indices])


def dates_by_row(distinct: DistinctValues, dates: list[Any], missing: Sequence[Any]) -> pd.Series:
    """Expand `dates`, which has one date per distinct non-missing value, to one date per row."""
    values = np.full(len(distinct.texts), np.datetime64("NaT", "us"))
    values[distinct.present] = np.array(dates, dtype=values.dtype)
    excluded = [parsing.to_date(str(value)) for value in missing if str(value)[:4].isdecimal()]
    values[np.isin(values, np.array(excluded, dtype=values.dtype))] = np.datetime64("NaT", "us")
    return pd.Series(values[distinct.indices])


def _integers_if_whole(numbers: np.ndarray) -> pd.Series:
    whole = ((numbers == np.round(numbers)) & (np.abs(numbers) < 2**53)).all()
    return pd.Series(numbers.astype(np.int64) if whole else numbers)


def _is_yes_no(texts: np.ndarray) -> bool:
    if not all(text.casefold() in YES_NO for text in texts):
        return False
    letters = {text.casefold() for text in texts} & {"t", "f"}
    return len(letters) != 1  # A column with F but no T more likely means female than false.


def _from_words(distinct: DistinctValues, missing: Sequence[Any]) -> pd.Series:
    _check_mostly_words(distinct)
    present = distinct.present
    texts = distinct.texts[present].tolist()
    if dates := parsing.detect_dates(texts, lambda index: distinct.place(present[index])):
        return dates_by_row(distinct, dates, missing)
    if periods := parsing.sort_periods(texts):
        labels = distinct.to_series(distinct.is_missing | distinct.maybe_missing)
        return labels.astype(pd.CategoricalDtype(periods, ordered=True))
    return _to_text(distinct)


def _check_mostly_words(distinct: DistinctValues) -> None:
    """Check a column that has words. Raise if it is mostly numbers, and warn if it has a few."""
    present = distinct.present
    numeric = np.array([is_number(text) for text in distinct.texts[present]])
    numbers, words = present[numeric], present[~numeric]
    counts = np.bincount(distinct.indices[distinct.indices >= 0], minlength=len(distinct.texts))
    mostly_numbers = counts[numbers].sum() >= counts[words].sum() or len(numbers) >= len(words)
    remedy = f"{LIST_AS_MISSING} If the column holds categories, name it in `categorical`."
    if mostly_numbers or all(map(_is_amount, distinct.texts[words])):
        raise words_error(distinct, remedy)
    if len(numbers):
        problem = f"{distinct.texts[numbers[0]]!r} is a number among words, and was read as text"
        warn_at(distinct.place(numbers[0]), "number_among_words", problem, remedy)


def _is_amount(text: str) -> bool:
    return is_number(re.sub("[$€£¥₹%()]", "", text).strip())


def words_error(distinct: DistinctValues, remedy: str) -> InputError:
    """Return the error for a column that should hold numbers but has words."""
    words = [index for index in distinct.present if not is_number(distinct.texts[index])]
    others = f" (nor are {some(distinct.texts[words[1:]], 3)})" if len(words) > 1 else ""
    problem = f"is not a number{others}. Correct it"
    if all(map(_is_amount, distinct.texts[words])):
        problem = "is not a plain number. Remove currency signs, per cent signs and brackets"
    elif np.flatnonzero(distinct.indices == words[0]).tolist() == [0]:
        problem += ", or delete the row if it is a second header"
    return InputError(f"{distinct.quote(words[0])} {problem}. {remedy}")


def _from_stored_numbers(column: Column, missing: Sequence[Any], parser: NumberParser) -> pd.Series:
    """Return a column's numbers, or their labels if all are labelled and the column is not 0/1."""
    numbers = stored_numbers(column, missing)
    labels = column.metadata.value_labels
    codes = set(np.unique(numbers[~np.isnan(numbers)]).tolist()) if labels else set()
    used_labels = {code: label for code, label in labels.items() if code in codes}
    if not used_labels or codes <= {0, 1}:
        return _integers_if_whole(numbers)
    if len(used_labels) == len(codes) and not any(map(is_number, used_labels.values())):
        return to_values(_codes_as_labels(column, missing), missing, parser)
    code = max(used_labels, key=abs)
    problem = f"{code:.15g} is labelled {labels[code]!r}, but was read as a number like the rest"
    place = column.place(int(np.argmax(numbers == code)))
    warn_at(place, "labelled_number", problem, LIST_AS_MISSING)
    return _integers_if_whole(numbers)
