"""The names, types and display labels of the covariates, and how their values are stored.

Covariates are stored as one float matrix of shape (covariates, units), with NaN where a value is
missing. A category is stored as its position among the categories. A date is stored as days since
1970, because float32 holds whole days exactly.
"""

import difflib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nct_torch.errors import Finding, InputError, some, warn
from nct_torch.inputs.labels import identity, locate, plain, to_numpy

_MICROSECONDS_PER_DAY = 86_400_000_000


@dataclass(frozen=True)
class Schema:
    """A description of the covariates. Comparing two schemas ignores their display labels.

    Attributes:
        names: the name of each covariate.
        categories: each covariate's sorted categories, or None if it is numeric, ordinal or a date.
        ordered: the levels of each ordered categorical covariate, by its name.
        dates: the time zone of each date covariate, by its name. "" means that it has none.
        labels: the text to display for columns and effects, by their names.
        value_labels: the text to display for values, as `{column name: {value: text}}`.
        outcome: the name of the outcome's column.
        arm_saturations: the saturation of each exposure level, if the levels are assigned arms.
    """

    names: tuple[str, ...]
    categories: tuple[tuple[Any, ...] | None, ...]
    ordered: dict[str, tuple[Any, ...]] = field(default_factory=dict, hash=False)
    dates: dict[str, str] = field(default_factory=dict, hash=False)
    labels: dict[str, str] = field(default_factory=dict, compare=False)
    value_labels: dict[str, dict[Any, str]] = field(default_factory=dict, compare=False)
    outcome: str = field(default="outcome", compare=False)
    arm_saturations: tuple[float, ...] = field(default=(), compare=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickled schema. Any field that the pickle lacks gets its default."""
        Schema.__init__(self, **state)

    @property
    def most_categories(self) -> int:
        return max((len(labels) for labels in self.categories if labels), default=0)

    def label(self, name: Any) -> str:
        """Return the text to display for a column or an effect: its label, or else its name."""
        return self.labels.get(str(name), str(name))

    def value_label(self, name: str, value: Any) -> str:
        """Return the text to display for one value of a column: its label, or else the value."""
        return self.value_labels.get(name, {}).get(identity(value)[1], str(value))

    @property
    def outcome_label(self) -> str:
        return self.labels.get("outcome", self.label(self.outcome))

    def column(self, row: int, values: np.ndarray) -> Any:
        """Convert the stored values of covariate number `row` to numbers, categories or dates."""
        name = self.names[row]
        if name in self.dates:
            return from_days(values)
        levels = self.ordered.get(name, self.categories[row])
        if levels is None:
            return values
        codes = np.nan_to_num(values, nan=-1).astype(int)
        return pd.Categorical.from_codes(codes, list(levels), ordered=name in self.ordered)

    def frame(self, matrix: Tensor) -> pd.DataFrame:
        """Convert a stored matrix of shape (covariates, units) to a table with a row per unit."""
        values = to_numpy(matrix)
        columns = {name: self.column(row, values[row]) for row, name in enumerate(self.names)}
        return pd.DataFrame(columns, index=pd.RangeIndex(matrix.shape[1]))


def to_float_days(dates: np.ndarray) -> np.ndarray:
    """Convert datetime64[us] values to days since 1970, with NaN where they are missing."""
    days, microseconds = np.divmod(dates.view(np.int64), _MICROSECONDS_PER_DAY)
    return np.where(np.isnat(dates), np.nan, days + microseconds / _MICROSECONDS_PER_DAY)


def from_days(days: np.ndarray) -> np.ndarray:
    """Convert days since 1970 to datetime64[us] values."""
    whole_days, fraction = np.divmod(np.nan_to_num(days.astype(np.float64)), 1)
    microseconds = np.rint(fraction * _MICROSECONDS_PER_DAY).astype(np.int64)
    microseconds += whole_days.astype(np.int64) * _MICROSECONDS_PER_DAY
    return np.where(np.isnan(days), np.datetime64("NaT"), microseconds.view("datetime64[us]"))


def _merge_with_attrs(option: str, entries: Any, frame: pd.DataFrame) -> dict[str, Any]:
    """Merge the user's `entries` into `frame.attrs[option]`. Empty `entries` discard it all."""
    stored = frame.attrs.get(option)
    stored = stored if isinstance(stored, Mapping) else {}
    if entries is None:
        return {str(name): entry for name, entry in stored.items()}
    if not isinstance(entries, Mapping):
        raise InputError(f"`{option}` must be a dict by column name, not {type(entries).__name__}.")
    columns = [str(name) for name in frame.columns]
    for name in map(str, entries):
        if name not in columns and (close := difflib.get_close_matches(name, columns, 1, 0.85)):
            headline = f"`{option}` names {name!r}, which is not a column"
            warn(Finding("unknown_label", headline, f"Did you mean {close[0]!r}?", name))
    return {str(name): entry for name, entry in {**stored, **entries}.items()} if entries else {}


def read_labels(frame: pd.DataFrame, labels: Any, value_labels: Any, outcome: Any) -> Schema:
    """Collect the display labels from the arguments and `frame.attrs` into an empty `Schema`."""
    labels = _merge_with_attrs("labels", labels, frame)
    schema = Schema((), (), labels={name: str(text) for name, text in labels.items() if text})
    for name, entry in _merge_with_attrs("value_labels", value_labels, frame).items():
        if not isinstance(entry, Mapping):
            raise InputError(
                f"The `value_labels` of {name!r} must be a dict such as {{0: 'no', 1: 'yes'}}, "
                f"not {entry!r}."
            )
        schema.value_labels[name] = {
            identity(plain(value))[1]: str(text) for value, text in entry.items()
        }
    column = outcome if isinstance(outcome, str) else getattr(outcome, "name", None)
    return replace(schema, outcome=column) if isinstance(column, str) and column else schema


def _names_and_types(schema: Schema) -> tuple[Any, ...]:
    is_numeric = [labels is None for labels in schema.categories]
    return schema.names, is_numeric, set(schema.ordered), schema.dates


def _common_levels(name: str, level_lists: list[tuple[Any, ...]]) -> tuple[Any, ...]:
    """Return the longest list of levels, after checking that the others are subsequences of it."""
    longest = max(level_lists, key=len)
    for number, levels in enumerate(level_lists):
        if (np.diff(locate(levels, longest), prepend=-1) <= 0).any():
            raise InputError(
                f"In experiment {number}, the ordered covariate {name!r} has the levels "
                f"{some(levels, 20)}, and in another {some(longest, 20)}. Give all the same levels."
            )
    return longest


def join_covariates(schemas: Sequence[Schema], matrices: Sequence[Tensor]) -> tuple[Schema, Tensor]:
    """Concatenate several experiments' covariates, recoded to the union of their categories."""
    first = schemas[0]
    for number, schema in enumerate(schemas):
        if _names_and_types(schema) != _names_and_types(first):
            raise InputError(
                f"Experiment {number} has the covariates {some(schema.names, 20)}, and "
                f"experiment 0 has {some(first.names, 20)}. "
                "A batch needs the same names, order and kinds in all."
            )
    matrix = torch.cat(list(matrices), 1)
    parts = matrix.split([part.shape[1] for part in matrices], 1)
    categories = list(first.categories)
    ordered = {}
    for row, name in enumerate(first.names):
        if name not in first.ordered and categories[row] is None:
            continue
        level_lists = [schema.ordered.get(name, schema.categories[row]) or () for schema in schemas]
        if name in first.ordered:
            ordered[name] = merged = _common_levels(name, level_lists)
        else:
            union = {identity(label): label for labels in level_lists for label in labels}
            categories[row] = merged = tuple(union[key] for key in sorted(union))
        for part, labels in zip(parts, level_lists, strict=True):
            new_codes = part.new_tensor([*locate(labels, merged), np.nan])
            part[row] = new_codes[part[row].nan_to_num(-1).long()]
    return replace(first, categories=tuple(categories), ordered=ordered), matrix
