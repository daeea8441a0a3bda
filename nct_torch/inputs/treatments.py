"""Treatments that do not come as one column of 0s and 1s."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from nct_torch.errors import InputError, some
from nct_torch.inputs.columns import UnitTable, column_of
from nct_torch.inputs.labels import encode, identity, locate
from nct_torch.inputs.problems import Problems
from nct_torch.inputs.schema import Schema


def binary_treatment(table: UnitTable, treatment: Any, treated_value: Any, schema: Schema) -> Any:
    """The treatment of a design with two arms, as 0 and 1 if `treated_value` says which is 1.

    `treated_value` is one of the column's values, or the label of one in `schema.value_labels`.
    """
    values = table.series(treatment, "treatment")
    if treated_value is None and values.dtype.kind in "biuf" and _within_0_and_1(values):
        return treatment
    column = treatment if isinstance(treatment, str) else str(values.name)
    name = f"The treatment column {column!r}" if isinstance(treatment, str) else "The treatment"
    codes, labels = encode(values, name)
    words = schema.value_labels.get(column, {})
    shown = ", ".join(_with_label(label, words) for label in labels[:10])
    if treated_value is None:
        if len(labels) == 2 and (locate(labels, [0, 1]) < 0).any():
            raise InputError(
                f"{name} is not 0 or 1, but {shown}. Recode it, or say which value means treated, "
                f"as in treated_value={labels[1]!r}."
            )
        return treatment
    table.refuse_rows(codes < 0, treatment, "treatment", "is missing. Fill it in")
    if len(labels) > 2:
        raise InputError(
            f"{name} has {len(labels):,} values ({shown}), and treated_value tells only two apart. "
            "Correct them, or use MultiArm for several arms."
        )
    in_file = table.frame.attrs.get("value_codes", {}).get(column, {})
    return (codes == _place_of_value(treated_value, labels, words, in_file, name)).astype(np.int64)


def _within_0_and_1(values: pd.Series) -> bool:
    numbers = values.to_numpy(dtype=np.float64, na_value=np.nan)
    return bool(numbers.min() >= 0 and numbers.max() <= 1)


def _with_label(value: Any, words: dict[Any, str]) -> str:
    text = words.get(identity(value)[1])
    return repr(value) if text is None else f"{value!r} ({text})"


def _place_of_value(
    value: Any, labels: list[Any], words: dict[Any, str], in_file: dict[Any, Any], name: str
) -> int:
    """The position among a column's `labels` of a value, given as it is or by its value label.

    `words` labels the values. `in_file` gives the value that a reader made of each of a file's
    numbers, where it did not keep them.
    """
    if np.ndim(value):
        raise InputError(f"One value means treated, not {value!r}. For several, use MultiArm.")
    shown = ", ".join(_with_label(label, words) for label in labels[:10])
    recoded = in_file.get(identity(value)[1], value)
    if identity(recoded) != identity(value) and locate([value], labels)[0] >= 0:
        raise InputError(
            f"{name} was recoded on reading, so {value!r} means one thing in the file and another "
            f"in the table, which has {shown}. Give the value's label."
        )
    value = recoded
    truth = {"true": 1, "yes": 1, "false": 0, "no": 0}.get(str(value).casefold(), value)
    readings: list[Callable[[Any], bool]] = [
        lambda label: identity(label) == identity(value) or str(label) == str(value),
        lambda label: words.get(identity(label)[1]) == str(value),
        lambda label: words.get(identity(value)[1]) == label,
        lambda label: identity(label) == identity(truth),
    ]
    for matches in readings:
        if len(found := [place for place, label in enumerate(labels) if matches(label)]) == 1:
            return found[0]
    raise InputError(f"{name} has no value {some([value])}. Choose from {shown}.")


def add_treatment(units: pd.DataFrame, conditions: Sequence[tuple[str, Any]]) -> str:
    """Add a column that is 1 where every (column, value) holds, and return its name.

    A column that is named twice may have either value. The treatment is missing where missing
    values leave it open.
    """
    fails = np.zeros(len(units), dtype=bool)
    unknown = np.zeros(len(units), dtype=bool)
    parts = []
    problems = Problems()
    for column in dict(conditions):
        values = [value for own, value in conditions if own == column]
        name = f"The treatment column {column!r}"
        codes, labels = encode(units[column], name)
        words = units.attrs.get("value_labels", {}).get(column, {})
        in_file = units.attrs.get("value_codes", {}).get(column, {})
        with problems:
            places = [_place_of_value(value, labels, words, in_file, name) for value in values]
            fails |= (codes >= 0) & ~np.isin(codes, places)
        unknown |= codes < 0
        parts.append(f"{column} = {' or '.join(map(str, values))}")
    problems.refuse()
    name = " and ".join(parts)
    units[name] = np.where(unknown & ~fails, np.nan, ~fails)
    return name


def has_value(units: pd.DataFrame, column: str, values: Sequence[Any]) -> np.ndarray:
    """Return 1.0 where a column has one of the `values`, 0.0 where not, and NaN where missing."""
    name = f"The column {column!r}"
    codes, labels = encode(column_of(units, column, "units"), name)
    words = units.attrs.get("value_labels", {}).get(column, {})
    in_file = units.attrs.get("value_codes", {}).get(column, {})
    places = [_place_of_value(value, labels, words, in_file, name) for value in values]
    return np.where(codes < 0, np.nan, np.isin(codes, places))
