"""The units' ids in the order of their rows, for a network file that has no ids of its own."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from nct_torch.errors import InputError, suggest
from nct_torch.io.grid import tidy


@dataclass(frozen=True)
class Roster:
    """The units that one file is about."""

    ids: pd.Series
    clusters: pd.Series | None = None  # named for its column
    whose: str = "the table of units"  # for messages

    @classmethod
    def of(cls, units: Any, unit: str | None, cluster: str | None) -> "Roster":
        if not isinstance(units, pd.DataFrame):
            kind = f"{type(units).__module__.partition('.')[0]}.{type(units).__name__}"
            raise InputError(f"`units` must be a pandas DataFrame, not {kind}.")
        if unit is None:
            raise InputError("With `units`, name its column of ids in `unit` (--unit).")
        return cls(_column(units, unit), None if cluster is None else _column(units, cluster))

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def texts(self) -> list[str]:
        """The ids as a file would spell them."""
        return [tidy(label).removesuffix(".0") for label in self.ids.tolist()]

    def by_cluster(self) -> dict[Any, "Roster"]:
        assert self.clusters is not None
        if self.clusters.hasnans:
            raise InputError(
                f"Row {self.clusters.isna().argmax() + 1} of the units has no "
                f"{self.clusters.name!r}, so it cannot be matched to a file. Fill it in."
            )
        rosters = {}
        for label, ids in self.ids.groupby(self.clusters, sort=False, observed=True):
            label = label.item() if isinstance(label, np.generic) else label
            label = int(label) if isinstance(label, float) and label.is_integer() else label
            rosters[label] = Roster(ids, whose=f"{self.clusters.name} {label!r}")
        return rosters

    def ties(self, name: str, size: int, row: np.ndarray, column: np.ndarray) -> pd.DataFrame:
        """The ties between positions, counted from 0, in the file `name` of `size` units."""
        if size != len(self):
            raise InputError(
                f"{name} has no ids and is for {size:,} units, but {self.whose} has "
                f"{len(self):,}. Give it a row and a column for each unit, in the units' order."
            )
        ids = self.ids.array
        ties = pd.DataFrame({"source": ids.take(row), "target": ids.take(column)})
        if self.clusters is None:
            return ties
        codes = pd.factorize(self.clusters)[0]
        crossing = np.flatnonzero(codes[row] != codes[column])
        if len(crossing):
            raise InputError(
                f"{name}: row {row[crossing[0]] + 1} names column {column[crossing[0]] + 1}, a "
                f"unit of another {self.clusters.name!r}. Check that the matrix is in the units' "
                "order. Ties between clusters need ids that do not repeat, and no `cluster` here."
            )
        ties[self.clusters.name] = self.clusters.array.take(row)
        return ties


def _column(units: pd.DataFrame, name: str) -> pd.Series:
    count = list(units.columns).count(name)
    if not count:
        raise InputError(f"`units` has no column {name!r}. {suggest(name, units.columns)}")
    if count > 1:
        raise InputError(f"`units` has more than one column {name!r}. Rename one.")
    return units[name].reset_index(drop=True)


def required(roster: Roster | None, name: str, size: int) -> Roster:
    """The roster that a matrix without ids needs."""
    if roster is None:
        raise InputError(
            f"{name} looks like a {size} by {size} adjacency matrix without ids on both sides. If "
            "it is in the order of the units' rows, give `units` and `unit`; otherwise put the ids "
            "in its first row and first column. If it is not a matrix, give `layout` (--layout)."
        )
    return roster
