"""Describe a policy tree in one sentence that tells a field team whom to treat.

The sentence lists groups of units from the highest probability of treatment down. A unit gets the
probability of the first group that it belongs to. A group may therefore overlap earlier groups, and
so can often be described with fewer conditions.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from nct_torch._options import IN_DEGREE
from nct_torch.report.conditions import Conditions
from nct_torch.report.result import TreeView
from nct_torch.report.words import one_line, rounded_percent
from nct_torch.tree.nodes import LEFT, RIGHT

Group = list[int]  # A list of nodes, which stands for the units that meet all their conditions.
# Maps a node to its condition: the covariate's index, and a mask of the values that satisfy it.
Admitted = dict[int, tuple[int, np.ndarray]]


def _admitted_values(view: TreeView) -> Admitted:
    """Return each node's condition as a covariate and a mask of the values that satisfy it.

    A mask has an element for each category or interval between cutoffs, and one for missing values.
    """
    nodes = view.nodes
    admitted = {}
    for split in np.flatnonzero(~view.is_leaf).tolist():
        feature = nodes.feature[split]
        if nodes.sides[split].any():
            sides = [nodes.sides[split] == LEFT, nodes.sides[split] == RIGHT]
        else:
            ends = np.unique([*nodes.cutoff[~view.is_leaf & (nodes.feature == feature)], np.inf])
            sides = [ends <= nodes.cutoff[split], ends > nodes.cutoff[split]]
        missing = [nodes.missing_left[split], not nodes.missing_left[split]]
        for child, mask, takes_missing in zip(view.children(split), sides, missing, strict=True):
            admitted[child] = feature, np.append(mask, takes_missing and nodes.missing_seen[split])
    return admitted


def _masks(group: Group, admitted: Admitted) -> dict[int, np.ndarray]:
    """Return a mask of the values that the group allows, for each covariate that it restricts."""
    masks: dict[int, np.ndarray] = {}
    for feature, mask in map(admitted.__getitem__, group):
        masks[feature] = masks.get(feature, True) & mask
    return masks


def _fewest_groups(
    wanted: Sequence[Group], excluded: Sequence[Group], admitted: Admitted
) -> list[Group]:
    """Return a few simple groups that contain every `wanted` leaf and overlap no `excluded` one."""

    def overlap(group: Group, other: Group) -> bool:
        return all(mask.any() for mask in _masks(group + other, admitted).values())

    def contains(outer: Group, inner: Group) -> bool:
        outer_masks, inner_masks = _masks(outer, admitted), _masks(inner, admitted)
        return all((inner_masks.get(k, True) <= mask).all() for k, mask in outer_masks.items())

    def without_needless_conditions(group: Group) -> Group:
        for node in reversed(group):
            wider = [other for other in group if other != node]
            if not any(overlap(wider, leaf) for leaf in excluded):
                group = wider
        return group

    groups = sorted(map(without_needless_conditions, wanted), key=len)
    for group in reversed(groups.copy()):
        others = groups.copy()
        others.remove(group)
        if all(any(contains(other, leaf) for other in others) for leaf in wanted):
            groups = others
    return groups


def _path(view: TreeView, node: Any) -> Group:
    return [*_path(view, view.parent[node]), int(node)] if node else []


def _splits_on_nominations(view: TreeView, split: int) -> bool:
    """Return whether a split uses the network's in-degree, not a user's column of the same name."""
    schema, nodes = view.schema, view.nodes
    if schema.names[nodes.feature[split]] != IN_DEGREE or nodes.missing_seen[split]:
        return False
    if IN_DEGREE in schema.labels | schema.ordered | schema.dates:
        return False
    cutoff, margin = float(nodes.cutoff[split]), float(nodes.margin[split])
    return cutoff > 0 and (cutoff - margin).is_integer() and (cutoff + margin).is_integer()


def _nominations_phrase(view: TreeView, group: Group) -> str:
    fewest, most = 0, math.inf
    for node in group:
        split = view.parent[node]
        last_on_left = math.floor(view.nodes.cutoff[split])
        if node == view.children(split)[0]:
            most = min(most, last_on_left)
        else:
            fewest = max(fewest, last_on_left + 1)
    if most == math.inf:
        return f"named by {fewest} or more"
    if fewest == 0:
        return f"named by at most {most}" if most else "named by nobody"
    return f"named by exactly {most}" if fewest == most else f"named by {fewest} to {most}"


def _describe(view: TreeView, group: Group, conditions: np.ndarray) -> str:
    """Return a phrase such as " named by 5 or more and with male = 0", or "" for everyone."""
    on_nominations = [node for node in group if _splits_on_nominations(view, view.parent[node])]
    parts = [_nominations_phrase(view, on_nominations)] if on_nominations else []
    if others := [one_line(conditions[node]) for node in group if node not in on_nominations]:
        parts.append(f"with {' and '.join(others)}")
    return f" {' and '.join(parts)}" if parts else ""


def instruction(view: TreeView, probability: np.ndarray) -> str:
    """Return a sentence such as "Treat everyone with male = 0, and a random 40% of the others"."""
    conditions = Conditions(view.nodes, view.schema)
    texts = np.append(conditions.words(labelled=True)[1], "")[conditions.of_node]
    admitted = _admitted_values(view)
    leaves = [(_path(view, leaf), probability[leaf]) for leaf in np.flatnonzero(view.is_leaf)]
    clauses: list[str] = []
    for share in sorted({p for _, p in leaves} - {0}, reverse=True):
        wanted = [path for path, p in leaves if p == share]
        excluded = [path for path, p in leaves if p < share]
        groups = [_describe(view, g, texts) for g in _fewest_groups(wanted, excluded, admitted)]
        if share == 1:
            clauses += [f"everyone{group}" for group in groups]
        else:
            units = "the others" if clauses else "those" if groups[0] else "everyone"
            clauses.append(f"a random {rounded_percent(share)} of {units}{' or'.join(groups)}")
    if len(clauses) > 1:
        clauses[-1] = f"and {clauses[-1]}"
    return f"Treat {', '.join(clauses) or 'nobody'}."
