"""The conditions on a tree's branches, such as "age <= 40": their values and their text.

A numeric cutoff lies midway between two neighbouring values in the discovery sample. `margin` is
its distance to each of them. A cutoff is printed with the fewest digits that separate the two.
"""

import math
from typing import Any

import numpy as np
import pandas as pd

from nct_torch.inputs.schema import Schema, from_days, to_float_days
from nct_torch.tree.nodes import LEFT, RIGHT

_MAX_EXACT_POWER_OF_TEN = 22  # float64 holds no higher power exactly.
_TIME_STEPS = (("m", 1440), ("m", 60), ("m", 1), ("s", 1), ("ms", 1), ("us", 1))


def _rounding_tolerance(cutoff: np.ndarray, margin: np.ndarray) -> np.ndarray:
    """Return how far a printed cutoff may lie from the exact one.

    The tolerance is `margin`, the distance to the nearest observed value, minus its rounding error.
    The two values next to the cutoff may have been rounded to float32. In that case, half the gap
    between float32 numbers is also subtracted, so that the cutoff separates the unrounded values.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        error = 2 * (np.spacing(abs(cutoff)) + np.spacing(margin))
        neighbours = np.stack([cutoff - margin, cutoff + margin])
        as_float32 = neighbours.astype(np.float32)
        half_step = np.spacing(abs(as_float32)).astype(np.float64).max(0) / 2
        is_float32 = (abs(as_float32 - neighbours) <= error).all(0) & (half_step <= margin + error)
        return margin - error - np.where(is_float32, half_step, 0)


def _round_significant(values: np.ndarray, digits: int) -> np.ndarray:
    """Round to `digits` significant digits, giving the float nearest to each rounded decimal."""
    decimals = digits - 1 - np.floor(np.log10(abs(values)))
    power = 10.0 ** abs(decimals).clip(max=_MAX_EXACT_POWER_OF_TEN)
    with np.errstate(over="ignore"):
        rounded = np.where(
            decimals >= 0, np.rint(values * power) / power, np.rint(values / power) * power
        )
    inexact = (abs(decimals) > _MAX_EXACT_POWER_OF_TEN) | (digits > 15)
    rounded[inexact] = [float(f"{value:.{digits}g}") for value in values[inexact].tolist()]
    return rounded


def format_cutoffs(cutoff: np.ndarray, margin: np.ndarray) -> list[str]:
    """Return, for each finite cutoff, the shortest decimal that makes the same split."""
    tolerance = _rounding_tolerance(cutoff, margin)
    shortest = np.where(abs(cutoff) < np.minimum(tolerance, 1), 0.0, cutoff) + 0.0  # Avoid -0.
    pending = np.flatnonzero((tolerance > 0) & (shortest != 0))
    for digits in range(1, 17):
        if not len(pending):
            break
        rounded = _round_significant(cutoff[pending], digits)
        fits = abs(rounded - cutoff[pending]) < tolerance[pending]
        shortest[pending[fits]] = rounded[fits]
        pending = pending[~fits]
    texts = [repr(value).removesuffix(".0") for value in shortest.tolist()]
    # Older saved fits lack margins. Print six significant digits, or enough for three decimals.
    for index in np.flatnonzero(np.isnan(margin)).tolist():
        digits = max(6, int(math.log10(abs(cutoff[index]) or 1)) + 4)
        texts[index] = f"{cutoff[index]:.{min(digits, 17)}g}"
    return texts


def _format_date_cutoffs(cutoff: np.ndarray, margin: np.ndarray) -> list[str]:
    """Format cutoffs on dates.

    If the data are whole days, print the last day that goes to the left child. Otherwise round the
    cutoff to the largest unit of time (day, hour, minute, ...) that leaves the split unchanged.
    """
    neighbours = np.stack([cutoff - margin, cutoff + margin])
    whole_days = np.isnan(margin) | ((neighbours == np.floor(neighbours)).all(0) & (margin > 0))
    texts = np.datetime_as_string(from_days(np.floor(cutoff)), "D").astype(object)
    tolerance = _rounding_tolerance(cutoff, margin)
    exact = from_days(cutoff)
    pending = np.flatnonzero(~whole_days)
    for unit, count in _TIME_STEPS:
        step = np.timedelta64(count, unit).astype("timedelta64[us]").view(np.int64)  # type: ignore
        rounded = ((exact[pending].view(np.int64) + step // 2) // step * step).view(exact.dtype)
        fits = (abs(to_float_days(rounded) - cutoff[pending]) < tolerance[pending]) | (unit == "us")
        texts[pending[fits]] = np.datetime_as_string(rounded[fits], unit)  # type: ignore
        pending = pending[~fits]
    return [text.replace("T", " ") for text in texts]


def _distinct_rows(columns: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return where each distinct row first occurs, and each row's index among the distinct rows."""
    number = np.zeros(len(columns[0]), dtype=np.int64)
    for column in columns:
        codes, values = pd.factorize(column, use_na_sentinel=False)
        number, _ = pd.factorize(number * len(values) + codes)
    return np.unique(number, return_index=True)[1], number


def _quoted(value: str, *, in_set: bool = False) -> str:
    """Put a value in double quotes if it could be mistaken for a part of the rule's syntax."""
    ambiguous = " and " in value or " or missing" in value or (in_set and "," in value)
    return '"' + value.replace('"', '""') + '"' if ambiguous or value.startswith('"') else value


def _membership(name: str, values: list[str]) -> str:
    if len(values) > 1:
        return f"{name} in {{{', '.join(_quoted(value, in_set=True) for value in values)}}}"
    return f"{name} = {_quoted(values[0])}" if values else ""


class Conditions:
    """The conditions of all the distinct splits in some trees.

    Each split has four conditions: left, left or missing, right, and right or missing. They are
    numbered `4 * split + 2 * is_right + admits_missing`. A numeric condition admits the values in
    an interval (low, high], and a categorical one admits a set of categories.

    Attributes:
        of_node: (nodes,) the number of the condition that leads to each node, or -1 for a root.
    """

    def __init__(self, nodes: Any, schema: Schema):
        self.schema = schema
        parents = np.flatnonzero(nodes.left_offset)
        fields = [nodes.feature, nodes.cutoff, nodes.margin, nodes.binary]
        keys = [field[parents] for field in fields]
        if nodes.sides.shape[1]:
            keys.append(np.array([row.tobytes() for row in nodes.sides[parents]], dtype=object))
        first, split = _distinct_rows(keys)
        self._feature, self._cutoff, self._margin, self._binary = (key[first] for key in keys[:4])

        self.of_node = np.full(len(nodes.left_offset), -1)
        left_child = parents + nodes.left_offset[parents]
        has_missing = nodes.missing_seen[parents]
        self.of_node[left_child] = 4 * split + (has_missing & nodes.missing_left[parents])
        self.of_node[left_child + 1] = 4 * split + 2 + (has_missing & ~nodes.missing_left[parents])

        # `_members`, `_low` and `_high` are indexed by split, then by branch (0 left, 1 right).
        sides = nodes.sides[parents[first]]
        self._members = np.stack([sides == LEFT, sides == RIGHT], 1)
        numeric = ~sides.any(1)
        infinity = np.full(len(first), np.inf)
        self._low = np.stack([-infinity, np.where(numeric, self._cutoff, -infinity)], 1)
        only_missing_right = numeric & (self._cutoff == np.inf)
        self._high = np.stack([self._cutoff, np.where(only_missing_right, -infinity, infinity)], 1)

    def feature(self, condition: np.ndarray) -> np.ndarray:
        return self._feature[condition // 4]

    def implies(self, narrow: np.ndarray, wide: np.ndarray) -> np.ndarray:
        """Return whether condition `narrow` implies `wide`. Both must be on the same covariate."""
        inner = np.divmod(narrow // 2, 2)
        outer = np.divmod(wide // 2, 2)
        inside = (self._low[inner] >= self._low[outer]) & (self._high[inner] <= self._high[outer])
        inside &= (self._members[inner] <= self._members[outer]).all(1)
        return inside & (narrow % 2 <= wide % 2)

    def says_binary_is_present(self, condition: np.ndarray) -> np.ndarray:
        """Return whether each condition reads "x is not missing", for a 0/1 covariate x."""
        split = condition // 4
        return (condition % 4 == 0) & self._binary[split] & (self._cutoff[split] == np.inf)

    def _value_texts(self, name: str, values: Any, labelled: bool) -> list[str]:
        """Return the values as text. If `labelled`, use the user's labels if they are distinct."""
        labels = [self.schema.value_label(name, value) for value in values] if labelled else []
        return labels if len(set(labels)) == len(values) else [str(value) for value in values]

    def _cutoff_texts(self, name: str, splits: np.ndarray, labelled: bool) -> list[str]:
        cutoff = self._cutoff[splits]
        margin = self._margin[splits]
        if name in self.schema.dates:
            return _format_date_cutoffs(cutoff, margin)
        if name in self.schema.ordered:
            levels = self._value_texts(name, self.schema.ordered[name], labelled)
            return [_quoted(levels[level]) for level in cutoff.astype(int).tolist()]
        texts = format_cutoffs(cutoff, margin)
        labels = self.schema.value_labels.get(name, {}) if labelled else {}
        if len(set(labels.values())) == len(labels) > 0:
            # If the values next to a cutoff have labels, print the last label below the cutoff.
            for index, (low, high) in enumerate(zip(cutoff - margin, cutoff + margin, strict=True)):
                if low in labels and high in labels:
                    last = max(v for v in labels if not isinstance(v, str) and v <= cutoff[index])
                    texts[index] = _quoted(labels[last])
        return texts

    def _write_sides(self, feature: int, labelled: bool, out: np.ndarray) -> None:
        """Fill `out` with the texts of the left and right conditions of each split on `feature`.

        The caller appends "or missing". A branch that takes only missing values gets the text "".
        """
        name = self.schema.names[feature]
        label = self.schema.label(name) if labelled else name
        on_feature = self._feature == feature
        if (categories := self.schema.categories[feature]) is not None:
            values = np.array(self._value_texts(name, categories, labelled), dtype=object)
            for split in np.flatnonzero(on_feature).tolist():
                sides = self._members[split, :, : len(values)]
                out[split] = [_membership(label, values[members].tolist()) for members in sides]
            return
        has_cutoff = on_feature & np.isfinite(self._cutoff)
        out[on_feature & ~has_cutoff] = [f"{label} is not missing", ""]
        if name not in self.schema.dates and name not in self.schema.ordered:
            zero_and_one = self._value_texts(name, (0, 1), labelled)
            out[has_cutoff & self._binary] = [_membership(label, [text]) for text in zero_and_one]
            has_cutoff &= ~self._binary
        if has_cutoff.any():
            texts = self._cutoff_texts(name, np.flatnonzero(has_cutoff), labelled)
            out[has_cutoff, 0] = f"{label} <= " + np.array(texts, dtype=object)
            out[has_cutoff, 1] = f"{label} > " + np.array(texts, dtype=object)

    def words(self, labelled: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return every condition's text twice: for use on its own, and for use in a longer rule.

        The second array puts brackets around conditions that end in "or missing".
        """
        sides = np.empty((len(self._feature), 2), dtype=object)
        for feature in np.unique(self._feature).tolist():
            self._write_sides(feature, labelled, sides)
        alone = sides.ravel().repeat(2)
        in_rule = alone.copy()
        for condition in np.unique(self.of_node[(self.of_node >= 0) & (self.of_node % 2 == 1)]):
            alone[condition] += " or missing"
            in_rule[condition] = f"({alone[condition]})"
        for condition in np.flatnonzero((sides == "").ravel().repeat(2)).tolist():
            name = self.schema.names[self._feature[condition // 4]]
            label = self.schema.label(name) if labelled else name
            alone[condition] = in_rule[condition] = f"{label} is missing"
        return alone, in_rule
