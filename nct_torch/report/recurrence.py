"""How often the covariates, splits and rules of many trees recur."""

from collections import Counter
from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

from nct_torch.report.rules import ROOT_RULE, TreeView

Finder = Callable[
    [TreeView], Iterable[tuple[int, str]]
]  # each (node, name) that some trees contain


def covariates_used(view: TreeView) -> Iterable[tuple[int, str]]:
    return [
        (node, view.schema.names[view.nodes.feature[node]])
        for node in np.flatnonzero(~view.is_leaf).tolist()
    ]


def splits_made(view: TreeView) -> Iterable[tuple[int, str]]:
    """A split goes by its left branch; categories, which either side may hold, by the branch that sorts first."""
    for node in np.flatnonzero(~view.is_leaf).tolist():
        left, right = (view.paths[child][-1].core for child in view.children(node))
        yield (
            node,
            left if view.schema.categories[view.nodes.feature[node]] is None else min(left, right),
        )


def leaf_rules(view: TreeView) -> Iterable[tuple[int, str]]:
    """A rule's conditions in a fixed order, so that the order of the splits does not matter."""
    for node in np.flatnonzero(view.is_leaf).tolist():
        path = sorted(view.paths[node], key=lambda condition: (condition.feature, condition.core))
        yield node, " and ".join(condition.core for condition in path) or ROOT_RULE


def recurrence(
    column: str, find: Finder, draws: TreeView, fitted: TreeView, always: Iterable[str] = ()
) -> pd.DataFrame:
    """The share of `draws` that contain each name, the share that have it at the root, and whether `fitted` does."""
    found, own = list(find(draws)), {name for _, name in find(fitted)}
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
