"""What a column's cells mean: numbers, yes and no, dates, text, ids or missing values.

Each distinct value is interpreted once, and the result is spread over the rows.
"""

import re
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from nct_torch.errors import InputError, some, warn
from nct_torch.io.dates import as_date, parse_dates, periods_in_order
from nct_torch.io.grid import Column, Variable, tidy
from nct_torch.io.missing import Distinct, is_word, missing_codes
from nct_torch.io.numerals import Numerals, is_number

_PERHAPS_ZERO = {"none", "-", "–", "—"}
_TRUTH = dict.fromkeys(["yes", "y", "true", "t", "wahr", "vrai", "verdadero", "1", "1.0"], 1.0)
_TRUTH |= dict.fromkeys(["no", "n", "false", "f", "falsch", "faux", "falso", "0", "0.0"], 0.0)
_DECORATION = re.compile(r"[$€£¥₹%()]")
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,18}")
_ZERO_DECIMALS = re.compile(r"(0|-?[1-9][0-9]*)(?:\.0+|,00?)")
_GROUPED = re.compile(r"[1-9][0-9]{0,2}\.(?!000)[0-9]{3}")
_THOUSANDS = re.compile(r"[1-9][0-9]{0,2}(?:[, '’][0-9]{3})+")
_SCIENTIFIC = re.compile(r"[0-9](?:[.,]([0-9]+))?([eE])\+([0-9]{1,2})")


def _narrow(numbers: np.ndarray) -> pd.Series:
    whole = ((numbers == np.round(numbers)) & (np.abs(numbers) < 2**53)).all()
    return pd.Series(numbers.astype(np.int64) if whole else numbers)


def to_ids(column: Column, missing: list[Any]) -> pd.Series:
    """Integers if every id is one, otherwise text. `7.0` is 7, and `007` is text."""
    column = _dates_spelled_out(column, missing)
    distinct = Distinct(column, missing)
    present = distinct.present
    limit = 2**24 if column.values.dtype == np.float32 else 2**53
    for index in present if column.values.dtype.kind not in "iu" else ():
        if isinstance(distinct.values[index], float) and abs(distinct.values[index]) > limit:
            warn(
                f"{distinct.where(index)}: the id {distinct.texts[index]} is stored as a "
                "floating-point number too large to be exact, so its last digits may be lost. "
                "Store ids as text."
            )
            break
    if not all(map(_INTEGER.fullmatch, distinct.texts[present])):
        _mend_ids(distinct)
    if all(map(_INTEGER.fullmatch, distinct.texts[present])):
        with suppress(OverflowError):
            numbers = np.zeros(len(distinct.texts), dtype=np.int64)
            numbers[present] = distinct.texts[present].astype(np.int64)
            numbers = numbers[distinct.codes]
            blank = (distinct.absent | distinct.doubtful)[distinct.codes]
            return pd.Series(pd.arrays.IntegerArray(numbers, blank) if blank.any() else numbers)
    return distinct.as_text()


def _mend_ids(distinct: Distinct) -> None:
    """Write as integers the ids that a program formatted: `7.0`, `1,001`, and R's `1e+05`."""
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
                    f"{distinct.where(index)}: the id {text!r} was rounded by a spreadsheet and "
                    "has lost digits. Save the original again with this column formatted as text."
                )
            number = Decimal(text.replace(",", "."))
            distinct.texts[index] = str(int(number)) if number == int(number) else text


def to_category(column: Column, missing: list[Any]) -> pd.Series:
    labelled = column.variable.value_labels and column.values.dtype != object
    if labelled and column.variable.calendar is None:
        column = _labels_spelled_out(column, missing)
    variable = column.variable
    if variable.ordered and variable.levels is not None:
        labels = Distinct(column, missing).as_text()
        seen = set(labels.dropna().unique())
        marks = set(map(tidy, missing))
        order = [
            text
            for text in map(tidy, variable.levels)
            if text in seen or (text not in marks and (is_word(text) or is_number(text)))
        ]
        return labels.astype(pd.CategoricalDtype(list(dict.fromkeys(order)), ordered=True))
    if labelled and variable.calendar is None:
        return Distinct(column, missing).as_text().astype("category")
    if column.values.dtype.kind == "f" and variable.calendar is None:
        blank = np.isnan(stored_numbers(column, missing))
        values = np.where(blank, np.nan, column.values).astype(column.values.dtype)
        column = Column(values, column.where)
    return to_ids(column, missing).astype("category")


def _labels_spelled_out(column: Column, missing: list[Any]) -> Column:
    codes, found = pd.factorize(stored_numbers(column, missing), sort=True)
    labels = column.variable.value_labels
    texts = [labels.get(value) or f"{value:.15g}" for value in found.tolist()]
    variable = Variable(levels=texts, ordered=True) if column.variable.ordered else Variable()
    return Column(np.array([*texts, ""], dtype=object)[codes], column.where, variable)


def _dates_spelled_out(column: Column, missing: list[Any]) -> Column:
    """The column as text, if its numbers stand for dates."""
    calendar = column.variable.calendar
    if calendar is None or column.values.dtype == object:
        return column
    codes, found = pd.factorize(stored_numbers(column, missing))
    texts = [calendar.spell(count) for count in found.tolist()]
    if None in texts:
        index = texts.index(None)
        raise InputError(
            f"{column.where(int(np.argmax(codes == index)))}: {found[index]:.15g} is stored as a "
            "date, and is none. Correct it, or list it in `missing` (--missing)."
        )
    return Column(np.array([*texts, ""], dtype=object)[codes], column.where)


def stored_numbers(column: Column, missing: list[Any]) -> np.ndarray:
    """A column that the file stores as numbers, with NaN for those in `missing`."""
    # R's NA is a NaN that makes arithmetic warn.
    values = column.values
    values = np.where(np.isnan(values), np.nan, values) if values.dtype.kind == "f" else values
    if values.dtype in (np.float16, np.float32):  # by the shortest decimal: 0.1, not 0.10000000149
        codes, found = pd.factorize(values.astype(np.float32), use_na_sentinel=False)
        values = found.astype(values.dtype).astype(str).astype(float)[codes]
    labelled = [code for code, label in column.variable.value_labels.items() if label in missing]
    return np.where(
        np.isin(values, missing_codes(missing + labelled)), np.nan, values.astype(float)
    )


def to_values(
    column: Column, missing: list[Any], numerals: Numerals, *, words: bool = True
) -> pd.Series:
    """Numbers if the cells are numbers or yes and no; else dates or text, if `words` may be."""
    column = _dates_spelled_out(column, missing)
    if column.values.dtype != object:
        return _from_stored(column, missing, numerals)
    distinct = Distinct(column, missing)
    present = distinct.present
    truth = _is_yes_and_no(distinct.texts[present])
    variable = column.variable
    factor = variable.levels is not None and not truth
    if factor and (variable.ordered or any(map(is_number, distinct.texts[present]))):
        return to_category(column, missing)
    numbers = np.full(len(distinct.texts), np.nan)
    stored = np.array([not isinstance(value, str) for value in distinct.values])[present]
    written = present[~stored]
    parsed = numerals.parse(
        distinct.texts[written].tolist(), lambda index: distinct.where(written[index])
    )
    if parsed is not None:
        numbers[written] = parsed
        numbers[present[stored]] = [distinct.values[index] for index in present[stored]]
        numbers[np.isin(numbers, missing_codes(missing))] = np.nan
    elif truth:
        numbers[present] = [_TRUTH[text.casefold()] for text in distinct.texts[present]]
    else:
        return _from_words(distinct, missing, words)
    for index in np.flatnonzero(distinct.doubtful).tolist():
        if distinct.texts[index].casefold() in _PERHAPS_ZERO:
            warn(
                f"{distinct.where(index)}: {distinct.texts[index]!r} was read as missing. If it "
                "means zero, write 0; if not, list it in `missing` (--missing)."
            )
    return _narrow(numbers[distinct.codes])


def _is_yes_and_no(texts: np.ndarray) -> bool:
    if not all(text.casefold() in _TRUTH for text in texts):
        return False
    spellings = {text.casefold() for text in texts}
    return spellings.isdisjoint("tf") or spellings >= {"t", "f"}  # F alone is more often "female"


def _from_words(distinct: Distinct, missing: list[Any], allowed: bool) -> pd.Series:
    """Dates, periods in their order, or text."""
    _check_words(distinct, allowed)
    present = distinct.present
    texts = distinct.texts[present].tolist()
    dates = parse_dates(texts, lambda index: distinct.where(present[index]))
    if dates is not None:
        moments = np.full(len(distinct.texts), np.datetime64("NaT", "us"))
        moments[present] = dates
        marks = [as_date(str(mark)) for mark in missing if str(mark)[:4].isdecimal()]
        moments[np.isin(moments, np.array(marks, dtype=moments.dtype))] = np.datetime64("NaT")
        return pd.Series(moments[distinct.codes])
    if (periods := periods_in_order(texts)) is not None:
        labels = np.where(distinct.absent | distinct.doubtful, np.array(None), distinct.texts)
        return pd.Series(pd.Categorical(labels[distinct.codes], periods, ordered=True))
    return distinct.as_text()


def _check_words(distinct: Distinct, allowed: bool) -> None:
    """Refuse numbers with some stray words among them, and warn of text with some numbers."""
    present = distinct.present
    texts = distinct.texts[present]
    numeric = np.array([is_number(text) for text in texts])
    if all(is_number(_DECORATION.sub("", text).strip()) for text in texts[~numeric]):
        index = present[~numeric][0]
        raise InputError(
            f"{distinct.where(index)}: {distinct.texts[index]!r} is not a plain number. Remove "
            "currency signs, per cent signs and brackets, or name the column in `categorical` "
            "(--categorical)."
        )
    if allowed and not numeric.any():
        return
    counts = np.bincount(distinct.codes[distinct.codes >= 0], minlength=len(distinct.texts))
    counts = counts[present]
    if not allowed or 2 * counts[numeric].sum() >= counts.sum() or numeric.mean() >= 0.5:
        strays = texts[~numeric]
        others = f" (nor are {some(strays[1:], 3)})" if len(strays) > 1 else ""
        mend = "Correct it, or list it in `missing` (--missing) if it means missing."
        if allowed:
            mend += " If the column holds categories, name it in `categorical` (--categorical)."
        place = distinct.where(present[~numeric][0])
        raise InputError(f"{place}: {strays[0]!r} is not a number{others}. {mend}")
    warn(
        f"{distinct.where(present[numeric][0])}: {texts[numeric][0]!r} is a number in a column of "
        "words, which was read as text. If it means missing, list it in `missing` (--missing); if "
        "it is a label, name the column in `categorical` (--categorical)."
    )


def _from_stored(column: Column, missing: list[Any], numerals: Numerals) -> pd.Series:
    """A column that the file stores as numbers. It becomes its labels if every value has one."""
    numbers = stored_numbers(column, missing)
    labels = column.variable.value_labels
    seen = set(np.unique(numbers[~np.isnan(numbers)]).tolist()) if labels else set()
    labelled = {code: label for code, label in labels.items() if code in seen}
    if not labelled or seen <= {0, 1}:
        return _narrow(numbers)
    if len(labelled) == len(seen) and not any(map(is_number, labelled.values())):
        return to_values(_labels_spelled_out(column, missing), missing, numerals)
    code = max(labelled, key=abs)
    warn(
        f"{column.where(int(np.argmax(numbers == code)))}: {code:.15g} is labelled "
        f"{labelled[code]!r}, and was read as a number, like the rest of the column. If it means "
        "missing, list it in `missing` (--missing)."
    )
    return _narrow(numbers)
