"""Read a subgroup from a column, or from conditions such as age>=50. `eval` is never used."""

import math
import operator
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from nct_torch.data.experiment import Experiment
from nct_torch.errors import Finding, InputError, some, suggest, warn
from nct_torch.inputs.columns import as_numbers
from nct_torch.inputs.labels import encode, identity

_ROLE = "subgroup"
_COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_WORD = r"""\s*("[^"]*"|'[^']*'|[^<>=!&"']+?)\s*"""
_CONDITION = re.compile(rf"{_WORD}(?:(<=|>=|==|!=|<|>|=){_WORD})?(?:&|(?<=\s)and\s|$)")


@dataclass(frozen=True)
class Condition:
    column: str
    operator: str | None  # It is None if the condition is just the name of a 0/1 column.
    value: str


def parse_conditions(text: str) -> list[Condition]:
    """Parse conditions joined by "and". A name or value that has an operator in it needs quotes."""
    conditions = []
    start = 0
    while start < len(text) and (found := _CONDITION.match(text, start)):
        column, symbol, value = found.groups()
        conditions.append(Condition(_unquoted(column), symbol, _unquoted(value or "")))
        start = found.end()
    if start < len(text) or not conditions:
        raise InputError(
            f"{text!r} is not a subgroup. Name a column of 0s and 1s, or write conditions such as "
            "age>=50 and region=north. For anything else, make a column."
        )
    return conditions


def _unquoted(word: str) -> str:
    return word[1:-1] if word[:1] in ("'", '"') else word


def _equals(condition: Condition, values: pd.Series, names: dict[Any, str]) -> np.ndarray:
    """Return which `values` equal `condition.value`, which may be a value or its label."""
    codes, labels = encode(values, f"The {_ROLE} column {condition.column!r}")
    spellings = [{str(label), names.get(identity(label)[1], str(label))} for label in labels]
    number = pd.to_numeric(condition.value, errors="coerce")
    matches = [k for k, x in enumerate(labels) if condition.value in spellings[k] or x == number]
    if not matches:
        known = [text for texts in spellings for text in sorted(texts)]
        raise InputError(
            f"The column {condition.column!r} has no value {condition.value!r}. "
            f"{suggest(condition.value, known)}"
        )
    return np.isin(codes, matches)


def _compare(condition: Condition, values: pd.Series) -> np.ndarray:
    compare = _COMPARISONS[str(condition.operator)]
    column, value = condition.column, condition.value
    if isinstance(values.dtype, pd.CategoricalDtype) and values.dtype.ordered:
        levels = list(map(str, values.cat.categories))
        if value not in levels:
            raise InputError(f"{column!r} has no level {value!r}. {suggest(value, levels)}")
        return compare(values.cat.codes.to_numpy(), levels.index(value))
    if values.dtype.kind == "M":
        if pd.isna(date := pd.to_datetime(value, format="ISO8601", errors="coerce")):
            raise InputError(f"{column!r} holds dates. Write {value!r} as in 2024-03-31.")
        return compare(values.dt.tz_localize(None), date.tz_localize(None)).to_numpy()
    numbers, stray = as_numbers(values)
    if stray.any():
        raise InputError(
            f"{column!r} has values with no order, such as {some(values[stray].unique(), 3)}. "
            "Compare it with = or !=."
        )
    if not math.isfinite(cutoff := pd.to_numeric(value, errors="coerce")):
        raise InputError(
            f"{column!r} is compared with {value!r}, which is not a number. Write conditions such "
            "as age>=50 and male=1."
        )
    return compare(numbers, cutoff)


def _zero_or_one(experiment: Experiment, source: Any) -> Tensor:
    values = experiment.table.numbers(source, _ROLE, missing=True)
    problem = "is not 0 or 1"
    fix = "Write a condition, such as age>=50"
    is_other = (values != 0) & (values != 1) & ~values.isnan()
    experiment.table.refuse(is_other, source, _ROLE, problem, fix)
    return values == 1


def _evaluate(experiment: Experiment, condition: Condition) -> Tensor:
    table = experiment.table
    values = table.series(condition.column, _ROLE)
    present = values.notna().to_numpy()
    if missing := int((~present).sum()):
        headline = f"{missing:,} units have no {condition.column!r}, and are not in the subgroup"
        warn(Finding("subgroup_missing_values", headline, subject=condition.column))
    if condition.operator is None:
        return _zero_or_one(experiment, condition.column)
    if condition.operator in _COMPARISONS:
        return table.tensor(_compare(condition, values) & present)
    names = experiment.study.schema.value_labels.get(condition.column, {})
    equal = _equals(condition, values, names)
    return table.tensor((~equal if condition.operator == "!=" else equal) & present)


def read_subgroup(experiment: Experiment, given: Any) -> Tensor:
    """Return whether each unit is in the subgroup, in the order in which `Study` stores units."""
    if not isinstance(given, str):
        experiment.table.numbers(given, _ROLE)  # Refuses missing values.
        return _zero_or_one(experiment, given)
    covariates = experiment.study.schema.names
    if given in covariates or given in experiment.table.frame.columns:
        conditions = [Condition(given, None, "")]
    else:
        conditions = parse_conditions(given)
    inside = _evaluate(experiment, conditions[0])
    for condition in conditions[1:]:
        inside = inside & _evaluate(experiment, condition)
    if hidden := [item.column for item in conditions if item.column not in covariates]:
        detail = (
            "The tree can find the subgroup only through covariates that are correlated with it. "
            "If you will measure it, add it to the covariates."
        )
        warn(Finding("subgroup_not_a_covariate", f"The covariates lack {some(hidden)}", detail))
    return inside
