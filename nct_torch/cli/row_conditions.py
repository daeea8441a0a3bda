"""Conditions on the rows of a table, as in `--treated-if`, `--keep-if` and `--count-if`.

Conditions are parsed into a column, a sign and a value. They are never run as code.
"""

import operator
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

from nct_torch.cli.flags import Comparison, flag_name
from nct_torch.errors import Finding, InputError, Problems, some, warn

ORDER_SIGNS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


def _group_conditions(conditions: Sequence[Comparison]) -> dict[tuple[str, str], list[str]]:
    """Group the conditions' values by column and comparison operator."""
    values = defaultdict(list)
    for column, sign, value in conditions:
        values[column, sign].append(value)
    return values


def describe_conditions(conditions: Sequence[Comparison]) -> str:
    """Return the conditions in words, such as "arm = 1 or 2 and age >= 18"."""
    return " and ".join(
        f"{column} {sign} {(' or ' if sign == '=' else ' and ').join(values)}"
        for (column, sign), values in _group_conditions(conditions).items()
    )


def evaluate_conditions(units: Any, conditions: Sequence[Comparison]) -> Any:
    """Return 1 for each row that meets every condition, and 0 for each row that fails one.

    If one column has several `=` conditions, a row needs to meet only one of them. The result is
    NaN for a row that fails no condition but has a missing value in one of the columns.
    """
    import numpy as np

    from nct_torch.inputs.treatments import has_value

    results = []
    problems = Problems()
    for (column, sign), values in _group_conditions(conditions).items():
        with problems:
            if sign in ORDER_SIGNS:
                results += [_compare_numbers(units[column], sign, value) for value in values]
            else:
                equal = has_value(units, column, values)
                results.append(equal if sign == "=" else 1 - equal)
    problems.refuse()
    return np.where((np.stack(results) == 0).any(0), 0, np.prod(results, axis=0))


def _compare_numbers(column: Any, sign: str, cutoff: str) -> Any:
    import pandas as pd

    numbers = pd.to_numeric(column.astype(object), errors="coerce").astype(float)
    if (not_numbers := column[numbers.isna() & column.notna()]).size:
        raise InputError(
            f"The column {column.name!r} has values that are not numbers, such as "
            f"{some(not_numbers.unique(), 3)}. Compare it with = or !=, not with {sign}."
        )
    if pd.isna(limit := pd.to_numeric(cutoff, errors="coerce")):
        raise InputError(
            f"The column {column.name!r} is compared with {cutoff!r}, which is not a number. Write "
            "conditions as in age>=18,male=1."
        )
    return ORDER_SIGNS[sign](numbers, limit).astype(float).where(numbers.notna()).to_numpy()


def select_rows(units: Any, conditions: Sequence[Comparison], option: str) -> Any:
    """Return a mask of the rows that meet the conditions. Rows with missing values are left out."""
    import numpy as np

    result = evaluate_conditions(units, conditions)
    if not (result == 1).any():
        raise InputError(
            f"No row has {describe_conditions(conditions)}. Check the conditions of "
            f"{flag_name(option)}."
        )
    if undecided := int(np.isnan(result).sum()):
        headline = f"{flag_name(option)} leaves out {undecided:,} rows because of missing values"
        detail = f"It is not known whether they have {describe_conditions(conditions)}."
        warn(Finding("condition_unknown", headline, detail, option))
    return result == 1


def keep_rows(all_units: Any, conditions: Sequence[Comparison]) -> Any:
    """Return the rows that meet the conditions of `--keep-if`, and warn of those removed."""
    units = all_units[select_rows(all_units, conditions, "keep_if")].copy()
    if removed := len(all_units) - len(units):
        headline = f"--keep-if removed {removed:,} of {len(all_units):,} rows"
        detail = f"The {len(units):,} rows with {describe_conditions(conditions)} remain."
        warn(Finding("rows_removed", headline, detail))
    for name in units.select_dtypes("category"):
        units[name] = units[name].cat.remove_unused_categories()
    return units


def combine_arms(units: Any, columns: list[str], arms: Iterable[str]) -> Any:
    """Return each unit's arm, such as "1:0", from the columns that make up the arms.

    If a unit matches none of `arms`, its raw values are joined, and the design later refuses them.
    """
    combined = units[columns].astype(object).apply(lambda row: ":".join(map(str, row)), axis=1)
    for arm in arms:
        values = zip(columns, arm.split(":"), strict=True)
        conditions = [Comparison(column, "=", value) for column, value in values]
        combined[evaluate_conditions(units, conditions) == 1] = arm
    return combined.where(units[columns].notna().all(axis=1))
