"""Fitted trees on the host, with their branches and rules in words. Tables, text and plots all read this."""

import math
from dataclasses import dataclass, fields
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np

from nct_torch.data.covariates import Schema
from nct_torch.data.labels import to_numpy
from nct_torch.tree.structure import LEFT, RIGHT, Fitted

ROOT_RULE = "all"


def _on_host(record: Any) -> SimpleNamespace:
    return SimpleNamespace(
        **{field.name: to_numpy(getattr(record, field.name)) for field in fields(record)}
    )


def format_cutoff(cutoff: float) -> str:
    """Six significant digits, and more if that would round away the first decimals."""
    digits = max(6, int(math.log10(abs(cutoff) or 1)) + 4)
    return f"{cutoff:.{min(digits, 17)}g}"


@dataclass(frozen=True)
class Condition:
    """What holds on one branch."""

    feature: int
    bound: str  # "<=" or ">" for one side of a cutoff; "" for anything that fully describes the covariate
    text: str
    core: str  # the text without "or missing"

    def implies(self, earlier: "Condition") -> bool:
        """Whether this makes a condition higher up the path redundant."""
        return self.feature == earlier.feature and (
            self.bound in ("", earlier.bound) or not earlier.bound
        )


class TreeView:
    """`nodes`, `estimates` and `trees` hold the fields of a `Fitted` as NumPy arrays; indexes count over all trees."""

    def __init__(self, fitted: Fitted, schema: Schema, effects: tuple[str, ...]):
        self.schema, self.effects = schema, effects
        self.nodes, self.estimates, self.trees = map(
            _on_host, (fitted.nodes, fitted.estimates, fitted.trees)
        )
        self.tree, self.parent = to_numpy(fitted.tree), to_numpy(fitted.nodes.parent)
        self.root = to_numpy(fitted.bounds)[self.tree]
        self.is_leaf = self.nodes.jump == 0

    def children(self, node: int) -> tuple[int, ...]:
        left = node + int(self.nodes.jump[node])
        return () if left == node else (left, left + 1)

    def _condition(self, node: int, left: bool) -> Condition:
        nodes, feature = self.nodes, int(self.nodes.feature[node])
        name, labels, cutoff = (
            self.schema.names[feature],
            self.schema.categories[feature],
            nodes.cutoff[node],
        )
        missing, bound = nodes.missing_seen[node] and nodes.missing_left[node] == left, ""
        if labels is not None:
            kept = [
                str(labels[code])
                for code in np.flatnonzero(nodes.sides[node] == (LEFT if left else RIGHT))
            ]
            text = (
                ""
                if not kept
                else f"{name} = {kept[0]}"
                if len(kept) == 1
                else f"{name} in {{{', '.join(kept)}}}"
            )
        elif cutoff == math.inf:
            text, bound = (f"{name} is not missing", "present") if left else ("", "")
        elif nodes.binary[node]:
            text = f"{name} = {int(not left)}"
        else:
            bound = "<=" if left else ">"
            text = f"{name} {bound} {format_cutoff(cutoff)}"
        core = text or f"{name} is missing"
        return Condition(feature, bound, f"({text} or missing)" if missing and text else core, core)

    @cached_property
    def _conditions(self) -> list[Condition | None]:
        return [
            None if parent == node else self._condition(parent, node == self.children(parent)[0])
            for node, parent in enumerate(self.parent.tolist())
        ]

    @cached_property
    def branches(self) -> list[str]:
        """The condition that leads to each node from its parent."""
        return [
            ROOT_RULE if c is None else c.text if c.text == c.core else c.text[1:-1]
            for c in self._conditions
        ]

    @cached_property
    def paths(self) -> list[list[Condition]]:
        """The conditions from the root to each node, less those that a later one implies."""
        paths: list[list[Condition]] = []
        for parent, last in zip(self.parent.tolist(), self._conditions, strict=True):
            paths.append(
                [] if last is None else [c for c in paths[parent] if not last.implies(c)] + [last]
            )
        return paths

    @cached_property
    def rules(self) -> list[str]:
        return [
            " and ".join(condition.text for condition in path) or ROOT_RULE for path in self.paths
        ]
