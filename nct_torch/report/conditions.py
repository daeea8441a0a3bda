"""The conditions on the branches of many trees: what each admits, and its words."""

from typing import Any

import numpy as np
import pandas as pd

from nct_torch.inputs.schema import Schema
from nct_torch.report.cutoffs import date_texts, number_texts
from nct_torch.tree.nodes import LEFT, RIGHT


def _distinct_rows(columns: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each distinct kind, and each row's kind."""
    kind = np.zeros(len(columns[0]), dtype=np.int64)
    for column in columns:
        codes, values = pd.factorize(column, use_na_sentinel=False)
        kind, _ = pd.factorize(kind * len(values) + codes)
    first = np.empty(kind.max(initial=-1) + 1, dtype=np.int64)
    first[kind[::-1]] = np.arange(len(kind))[::-1]
    return first, kind


def _quoted(value: str, *, in_set: bool = False) -> str:
    """In double quotes, if the value could otherwise be read as part of the rule."""
    clashes = " and " in value or " or missing" in value or (in_set and "," in value)
    return '"' + value.replace('"', '""') + '"' if clashes or value.startswith('"') else value


class Conditions:
    """Four conditions for each distinct split: left, left or missing, right, right or missing.

    A condition's number is 4 * split + 2 * right + missing. It admits the numbers in (low, high],
    or the categories in `members`.
    """

    def __init__(self, nodes: Any, schema: Schema):
        self.schema = schema
        splits = np.flatnonzero(nodes.left_offset)
        keys = [nodes.feature, nodes.cutoff, nodes.margin, nodes.binary]
        columns = [key[splits] for key in keys]
        if nodes.sides.shape[1]:
            columns.append(np.array([row.tobytes() for row in nodes.sides[splits]], dtype=object))
        first, kind = _distinct_rows(columns)
        self._feature, self._cutoff, self._margin, self._binary = (
            key[splits[first]] for key in keys
        )

        self.of_node = np.full(
            len(nodes.left_offset), -1
        )  # the one that leads to it; -1 for a root
        left = splits + nodes.left_offset[splits]
        seen = nodes.missing_seen[splits]
        self.of_node[left] = 4 * kind + (seen & nodes.missing_left[splits])
        self.of_node[left + 1] = 4 * kind + 2 + (seen & ~nodes.missing_left[splits])

        sides = nodes.sides[splits[first]]
        self._members = np.stack([sides == LEFT, sides == RIGHT], 1)
        numeric = ~sides.any(1)
        endless = np.full(len(first), np.inf)
        self._low = np.stack([-endless, np.where(numeric, self._cutoff, -endless)], 1)
        nothing_right = numeric & (self._cutoff == np.inf)
        self._high = np.stack([self._cutoff, np.where(nothing_right, -endless, endless)], 1)

    def feature(self, condition: np.ndarray) -> np.ndarray:
        return self._feature[condition // 4]

    def implies(self, later: np.ndarray, earlier: np.ndarray) -> np.ndarray:
        """Whether each `later` condition admits nothing that an `earlier` one on it does not."""
        one = np.divmod(later // 2, 2)
        other = np.divmod(earlier // 2, 2)
        inside = (self._low[one] >= self._low[other]) & (self._high[one] <= self._high[other])
        inside &= (self._members[one] <= self._members[other]).all(1)
        return inside & (later % 2 <= earlier % 2)

    def says_binary_is_present(self, condition: np.ndarray) -> np.ndarray:
        split = condition // 4
        return (condition % 4 == 0) & self._binary[split] & (self._cutoff[split] == np.inf)

    def _value_words(self, name: str, values: Any, labelled: bool) -> list[str]:
        """Labels stand in for values only if they tell them apart."""
        words = [self.schema.value_label(name, value) for value in values] if labelled else []
        return words if len(set(words)) == len(values) else [str(value) for value in values]

    def _cut_words(self, name: str, splits: np.ndarray, labelled: bool) -> list[str]:
        cutoff = self._cutoff[splits]
        margin = self._margin[splits]
        if name in self.schema.dates:
            return date_texts(cutoff, margin)
        if name in self.schema.ordered:
            levels = self._value_words(name, self.schema.ordered[name], labelled)
            return [_quoted(levels[place]) for place in cutoff.astype(int).tolist()]
        texts = number_texts(cutoff, margin)
        known = self.schema.value_labels.get(name, {}) if labelled else {}
        if len(set(known.values())) == len(known) > 0:
            for place, (low, high) in enumerate(zip(cutoff - margin, cutoff + margin, strict=True)):
                if low in known and high in known:
                    last = max(v for v in known if not isinstance(v, str) and v <= cutoff[place])
                    texts[place] = _quoted(known[last])
        return texts

    def _cores(self, feature: int, labelled: bool, out: np.ndarray) -> None:
        """Fill `out` (splits, 2) with the words on one covariate's present values; "" for none."""
        name = self.schema.names[feature]
        shown = self.schema.label(name) if labelled else name
        own = self._feature == feature
        if (categories := self.schema.categories[feature]) is not None:
            words = np.array(self._value_words(name, categories, labelled), dtype=object)
            for split in np.flatnonzero(own).tolist():
                sides = self._members[split, :, : len(words)]
                out[split] = [_membership(shown, words[kept].tolist()) for kept in sides]
            return
        finite = own & np.isfinite(self._cutoff)
        out[own & ~finite] = [f"{shown} is not missing", ""]
        if name not in self.schema.dates and name not in self.schema.ordered:
            words = self._value_words(name, (0, 1), labelled)  # type: ignore
            out[finite & self._binary] = [_membership(shown, [word]) for word in words]
            finite &= ~self._binary
        if finite.any():
            cuts = np.array(self._cut_words(name, np.flatnonzero(finite), labelled), dtype=object)
            out[finite, 0] = f"{shown} <= " + cuts
            out[finite, 1] = f"{shown} > " + cuts

    def words(self, labelled: bool) -> tuple[np.ndarray, np.ndarray]:
        """Each condition in words: alone, and as one of several, where "or" needs brackets."""
        cores = np.empty((len(self._feature), 2), dtype=object)
        for feature in np.unique(self._feature).tolist():
            self._cores(feature, labelled, cores)
        alone = cores.ravel().repeat(2)
        joined = alone.copy()
        for condition in np.unique(self.of_node[(self.of_node >= 0) & (self.of_node % 2 == 1)]):
            alone[condition] += " or missing"
            joined[condition] = f"({alone[condition]})"
        for condition in np.flatnonzero((cores == "").ravel().repeat(2)).tolist():
            name = self.schema.names[self._feature[condition // 4]]
            shown = self.schema.label(name) if labelled else name
            alone[condition] = joined[condition] = f"{shown} is missing"
        return alone, joined


def _membership(name: str, values: list[str]) -> str:
    if len(values) > 1:
        return f"{name} in {{{', '.join(_quoted(value, in_set=True) for value in values)}}}"
    return f"{name} = {_quoted(values[0])}" if values else ""
