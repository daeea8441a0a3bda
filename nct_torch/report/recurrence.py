"""How often the covariates, splits and rules of many trees recur."""

from collections import Counter
from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

from nct_torch.report.tree_view import TreeView

# Gives each (node, name) that some trees contain.
Finder = Callable[[TreeView], Iterable[tuple[int, str]]]


def covariates_used(view: TreeView) -> Iterable[tuple[int, str]]:
    return [
        (node, view.schema.names[view.nodes.feature[node]])
        for node in np.flatnonzero(~view.is_leaf).tolist()
    ]


def splits_made(view: TreeView) -> Iterable[tuple[int, str]]:
    """A split goes by its left branch; one on categories, by the branch that sorts first."""
    for node in np.flatnonzero(~view.is_leaf).tolist():
        left, right = (view.branches[child] for child in view.children(node))
        in_order = view.schema.categories[view.nodes.feature[node]] is None
        yield node, left if in_order else min(left, right)


def leaf_rules(view: TreeView) -> Iterable[tuple[int, str]]:
    return [(node, view.sorted_rules[node]) for node in np.flatnonzero(view.is_leaf).tolist()]


def recurrence(
    column: str, find: Finder, draws: TreeView, fitted: TreeView, always: Iterable[str] = ()
) -> pd.DataFrame:
    """The share of `draws` with each name, anywhere and at the root; whether `fitted` has it."""
    found = list(find(draws))
    own = {name for _, name in find(fitted)}
    anywhere = Counter(name for _, name in {(draws.tree[node], name) for node, name in found})
    at_root = Counter(name for node, name in found if draws.root[node] == node)
    names = sorted({*anywhere, *own, *always}, key=lambda name: (-anywhere[name], name))
    count = len(draws.trees.size)
    return pd.DataFrame(
        {
            column: names,
            "frequency": [anywhere[name] / count for name in names],
            "at_root": [at_root[name] / count for name in names],
            "in_tree": [name in own for name in names],
        }
    )
