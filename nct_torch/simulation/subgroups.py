"""A subgroup from a column, or from conditions such as age>=50. The text is never run."""

import math
import operator
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from nct_torch.data.experiment import Experiment
from nct_torch.errors import InputError, some, suggest, warn
from nct_torch.inputs.columns import as_numbers
from nct_torch.inputs.labels import encode, identity

_ROLE = "subgroup"
_ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_WORD = r"""\s*("[^"]*"|'[^']*'|[^<>=!&"']+?)\s*"""
_CONDITION = re.compile(rf"{_WORD}(?:(<=|>=|==|!=|<|>|=){_WORD})?(?:&|(?<=\s)and\s|$)")


@dataclass(frozen=True)
class Condition:
    column: str
    sign: str | None  # None for a column of 0s and 1s
    value: str


def parse_conditions(text: str) -> list[Condition]:
    """Conditions joined by "and". A name or value with unusual signs in it goes in quotes."""
    conditions = []
    start = 0
    while start < len(text) and (found := _CONDITION.match(text, start)):
        column, sign, value = found.groups()
        conditions.append(Condition(_unquoted(column), sign, _unquoted(value or "")))
        start = found.end()
    if start < len(text) or not conditions:
        raise InputError(
            f"{text!r} is not a subgroup. Name a column of 0s and 1s, or write conditions such as "
            "age>=50 and region=north. For anything else, make a column."
        )
    return conditions


def _unquoted(word: str) -> str:
    return word[1:-1] if word[:1] in ("'", '"') else word


def _by_label(condition: Condition, values: pd.Series, words: dict[Any, str]) -> np.ndarray:
    """Whether each value is the condition's, given as it is or by its value label."""
    codes, labels = encode(values, f"The {_ROLE} column {condition.column!r}")
    spellings = [{str(label), words.get(identity(label)[1], str(label))} for label in labels]
    number = pd.to_numeric(condition.value, errors="coerce")
    matches = [
        place
        for place, label in enumerate(labels)
        if condition.value in spellings[place] or label == number
    ]
    if not matches:
        known = [text for own in spellings for text in sorted(own)]
        raise InputError(
            f"The column {condition.column!r} has no value {condition.value!r}. "
            f"{suggest(condition.value, known)}"
        )
    return np.isin(codes, matches)


def _by_order(condition: Condition, values: pd.Series) -> np.ndarray:
    compare = _ORDERS[str(condition.sign)]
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
    problem = "is not 0 or 1. Write a condition, such as age>=50"
    experiment.table.refuse((values != 0) & (values != 1) & ~values.isnan(), source, _ROLE, problem)
    return values == 1


def _holds(experiment: Experiment, condition: Condition) -> Tensor:
    table = experiment.table
    values = table.series(condition.column, _ROLE)
    present = values.notna().to_numpy()
    if missing := int((~present).sum()):
        warn(f"{missing:,} units have no {condition.column!r}, and count as outside the subgroup.")
    if condition.sign is None:
        return _zero_or_one(experiment, condition.column)
    if condition.sign in _ORDERS:
        return table.tensor(_by_order(condition, values) & present)
    words = experiment.study.schema.value_labels.get(condition.column, {})
    equal = _by_label(condition, values, words)
    return table.tensor((~equal if condition.sign == "!=" else equal) & present)


def read_subgroup(experiment: Experiment, given: Any) -> Tensor:
    """(units,) who is in the subgroup, in the network's order."""
    if not isinstance(given, str):
        experiment.table.numbers(given, _ROLE)  # refuses missing values
        return _zero_or_one(experiment, given)
    covariates = experiment.study.schema.names
    if given in covariates or given in experiment.table.frame.columns:
        conditions = [Condition(given, None, "")]
    else:
        conditions = parse_conditions(given)
    inside = _holds(experiment, conditions[0])
    for condition in conditions[1:]:
        inside = inside & _holds(experiment, condition)
    if hidden := [own.column for own in conditions if own.column not in covariates]:
        warn(
            f"The covariates lack {some(hidden)}, so the tree can find the subgroup only through "
            "others that go with it. If you will measure it, add it to them."
        )
    return inside
