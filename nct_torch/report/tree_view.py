"""Fitted trees on the host, with their rules in words. Tables, text and plots all read this."""

from typing import Any

import numpy as np

from nct_torch._lazy import lazy
from nct_torch.estimation.groups import ROOT_RULE
from nct_torch.inputs.labels import to_numpy
from nct_torch.inputs.schema import Schema
from nct_torch.report.conditions import Conditions
from nct_torch.tree.nodes import FittedTrees


class _OnHost:
    """A record's fields as NumPy arrays, each fetched from the device when it is first read."""

    def __init__(self, record: Any):
        self.record = record

    def __getattr__(self, name: str) -> Any:
        if name == "record" or name.startswith("__"):
            raise AttributeError(name)
        vars(self)[name] = to_numpy(getattr(self.record, name))
        return vars(self)[name]


class Condition:
    """Pickles of the first release name this class. What it held is made anew."""


class TreeView:
    """`nodes`, `estimates` and `trees` hold the fields of a `FittedTrees` as NumPy arrays.

    Indexes count over all trees. A node's rule selects exactly its discovery units.
    """

    def __init__(self, fitted: FittedTrees, schema: Schema, effects: tuple[str, ...]):
        self.schema = schema
        self.effects = effects
        self.nodes = _OnHost(fitted.nodes)
        self.estimates = _OnHost(fitted.estimates)
        self.trees = _OnHost(fitted.trees)
        self.tree = to_numpy(fitted.tree)
        self.parent = to_numpy(fitted.nodes.parent)
        self.root = to_numpy(fitted.bounds)[self.tree]
        self.is_leaf = self.nodes.left_offset == 0

    def children(self, node: int) -> tuple[int, ...]:
        left = node + int(self.nodes.left_offset[node])
        return () if left == node else (left, left + 1)

    @lazy
    def _conditions(self) -> Conditions:
        return Conditions(self.nodes, self.schema)

    @lazy
    def _words(self) -> tuple[np.ndarray, np.ndarray]:
        return self._conditions.words(labelled=False)

    @lazy
    def _labelled_words(self) -> tuple[np.ndarray, np.ndarray]:
        if not (self.schema.labels or self.schema.value_labels):
            return self._words
        return self._conditions.words(labelled=True)

    @lazy
    def _paths(self) -> np.ndarray:
        """(nodes, depth): the conditions from the root down; -1 for one that another implies."""
        conditions = self._conditions
        paths = np.full((len(self.tree), self.nodes.depth.max()), -1, dtype=np.int32)
        for above in range(paths.shape[1]):
            level = np.flatnonzero(self.nodes.depth == above + 1)
            last = conditions.of_node[level]
            own = paths[self.parent[level]]
            own[:, above] = last
            alike = conditions.feature(own[:, :above]) == conditions.feature(last)[:, None]
            row, step = np.nonzero(alike & (own[:, :above] >= 0))
            earlier = own[row, step]
            implied = conditions.implies(last[row], earlier)
            own[row[implied], step[implied]] = -1
            # "(male = 1 or missing) and male is not missing" is "male = 1".
            present = ~implied & conditions.says_binary_is_present(last[row])
            own[row[present], step[present]] = earlier[present] // 2 * 2
            own[row[present], above] = -1
            paths[level] = own
        return paths

    def _branches(self, words: np.ndarray) -> list[str]:
        return np.append(words, ROOT_RULE)[self._conditions.of_node].tolist()

    @staticmethod
    def _joined(paths: np.ndarray, words: np.ndarray) -> list[str]:
        rules = np.full(len(paths), ROOT_RULE, dtype=object)
        begun = np.zeros(len(paths), dtype=bool)
        further = " and " + words
        for step in paths.T:
            first = (step >= 0) & ~begun
            later = (step >= 0) & begun
            rules[first] = words[step[first]]
            rules[later] += further[step[later]]
            begun |= first
        return rules.tolist()

    @lazy
    def branches(self) -> list[str]:
        """The condition that leads to each node from its parent."""
        return self._branches(self._words[0])

    @lazy
    def labelled_branches(self) -> list[str]:
        """`branches`, with labels in place of the names and values that have one."""
        return self._branches(self._labelled_words[0])

    @lazy
    def rules(self) -> list[str]:
        """The conditions from the root to each node, less those that a later one implies."""
        return self._joined(self._paths, self._words[1])

    @lazy
    def labelled_rules(self) -> list[str]:
        """`rules`, with labels in place of the names and values that have one."""
        return self._joined(self._paths, self._labelled_words[1])

    @lazy
    def sorted_rules(self) -> list[str]:
        """`rules` with their conditions in a fixed order, whatever the order of the splits."""
        words = self._words[1]
        features = self._conditions.feature(np.arange(len(words)))
        bare = np.char.lstrip(words.astype(str), "(")
        rank = np.append(np.lexsort((bare, features)).argsort(), len(words))
        order = rank[self._paths].argsort(1)
        return self._joined(np.take_along_axis(self._paths, order, 1), words)
