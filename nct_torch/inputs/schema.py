"""What the rows of a covariate matrix stand for, and what to call them."""

import difflib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from nct_torch.errors import InputError, warn
from nct_torch.inputs.dates import from_days
from nct_torch.inputs.labels import identity, plain, to_numpy


@dataclass(frozen=True)
class Schema:
    """The covariates' names and kinds. Labels are for display, and play no part in equality.

    Attributes:
        categories: the sorted categories of each covariate; None for one that is cut in order.
        ordered: the levels of each ordered category, which is stored as a position among them.
        dates: the time zone ("" for none) of each date, which is stored as days since 1970.
        labels: words for columns and effects, by name.
        value_labels: words for a column's values, by its name and then by value.
        outcome: the name of the outcome's column.
    """

    names: tuple[str, ...]
    categories: tuple[tuple[Any, ...] | None, ...]
    ordered: dict[str, tuple[Any, ...]] = field(default_factory=dict, hash=False)
    dates: dict[str, str] = field(default_factory=dict, hash=False)
    labels: dict[str, str] = field(default_factory=dict, compare=False)
    value_labels: dict[str, dict[Any, str]] = field(default_factory=dict, compare=False)
    outcome: str = field(default="outcome", compare=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Pickles of the first release have only names and categories."""
        vars(self).update(vars(Schema((), ())) | state)

    @property
    def most_categories(self) -> int:
        return max((len(labels) for labels in self.categories if labels), default=0)

    def label(self, name: Any) -> str:
        """The words for a column or an effect: its label, or else its name."""
        return self.labels.get(str(name), str(name))

    def value_label(self, name: str, value: Any) -> str:
        """The words for one value of a column: its label, or else the value."""
        return self.value_labels.get(name, {}).get(identity(value)[1], str(value))

    @property
    def outcome_label(self) -> str:
        return self.labels.get("outcome", self.label(self.outcome))

    def column(self, row: int, values: np.ndarray) -> Any:
        """One covariate's stored values as users see them."""
        name = self.names[row]
        if name in self.dates:
            return from_days(values)
        levels = self.ordered.get(name, self.categories[row])
        if levels is None:
            return values
        codes = np.nan_to_num(values, nan=-1).astype(int)
        return pd.Categorical.from_codes(codes, list(levels), ordered=name in self.ordered)

    def frame(self, matrix: Tensor) -> pd.DataFrame:
        """The matrix as users see it."""
        values = to_numpy(matrix)
        columns = {name: self.column(row, values[row]) for row, name in enumerate(self.names)}
        return pd.DataFrame(columns, index=pd.RangeIndex(matrix.shape[1]))


def _by_name(option: str, given: Any, frame: pd.DataFrame) -> dict[str, Any]:
    """The frame's own entries, overridden by those `given`. An empty mapping means none at all."""
    own = frame.attrs.get(option)
    own = own if isinstance(own, Mapping) else {}
    if given is None:
        return {str(name): entry for name, entry in own.items()}
    if not isinstance(given, Mapping):
        raise InputError(f"{option} must be a dict by column name, not {type(given).__name__}.")
    columns = [str(name) for name in frame.columns]
    for name in map(str, given):
        if name not in columns and (close := difflib.get_close_matches(name, columns, 1, 0.85)):
            warn(f"{option} names {name!r}, which is not a column. Did you mean {close[0]!r}?")
    return {str(name): entry for name, entry in {**own, **given}.items()} if given else {}


def read_labels(frame: pd.DataFrame, labels: Any, value_labels: Any, outcome: Any) -> Schema:
    """A schema with no covariates yet, that holds the labels given and those of `frame.attrs`."""
    words = {name: str(text) for name, text in _by_name("labels", labels, frame).items() if text}
    values = {}
    for name, entry in _by_name("value_labels", value_labels, frame).items():
        if not isinstance(entry, Mapping):
            raise InputError(
                f"The value_labels of {name!r} must be a dict such as {{0: 'no', 1: 'yes'}}, "
                f"not {entry!r}."
            )
        values[name] = {identity(plain(value))[1]: str(text) for value, text in entry.items()}
    own = outcome if isinstance(outcome, str) else getattr(outcome, "name", None)
    schema = Schema((), (), labels=words, value_labels=values)
    return replace(schema, outcome=own) if isinstance(own, str) and own else schema
