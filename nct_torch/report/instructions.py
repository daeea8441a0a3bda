"""A tree with a probability of treatment in each leaf, as one sentence for a field team."""

import math
from collections.abc import Sequence

import numpy as np

from nct_torch._options import IN_DEGREE
from nct_torch.report.conditions import Conditions
from nct_torch.report.tree_view import TreeView
from nct_torch.report.words import one_line
from nct_torch.tree.nodes import LEFT, RIGHT

Group = list[int]  # those who meet the condition that leads to each of these nodes


def share_words(share: float) -> str:
    """A whole percentage, or more digits where it is under 1% from none or from all."""
    gap = min(share, 1 - share)
    decimals = min(-math.floor(math.log10(100 * gap)), 4) if 0 < gap < 0.01 else 0
    return f"{share:.{decimals}%}"


def treat_words(probability: float) -> str:
    return {0.0: "none", 1.0: "all"}.get(probability) or share_words(probability)


def _admitted(view: TreeView) -> dict[int, np.ndarray]:
    """For each node but the root, the kinds of value that the words of its condition admit.

    A covariate's kinds are its categories, or the stretches between its cutoffs; then missing.
    """
    nodes = view.nodes
    admitted = {}
    for split in np.flatnonzero(~view.is_leaf).tolist():
        if nodes.sides[split].any():
            sides = [nodes.sides[split] == LEFT, nodes.sides[split] == RIGHT]
        else:
            alike = ~view.is_leaf & (nodes.feature == nodes.feature[split])
            tops = np.unique([*nodes.cutoff[alike], np.inf])
            sides = [tops <= nodes.cutoff[split], tops > nodes.cutoff[split]]
        missing = [nodes.missing_left[split], not nodes.missing_left[split]]
        for child, values, goes_here in zip(view.children(split), sides, missing, strict=True):
            admitted[child] = np.append(values, goes_here and nodes.missing_seen[split])
    return admitted


class Instructions:
    """The leaves with each probability, from the highest down, in as few conditions as will do."""

    def __init__(self, view: TreeView, probability: np.ndarray):
        self.view = view
        self.probability = probability
        self._admitted = _admitted(view)
        self._feature = view.nodes.feature[view.parent]  # of the condition that leads to each node

    def _path(self, node: int) -> Group:
        return [*self._path(int(self.view.parent[node])), node] if node else []

    def _kinds(self, group: Group) -> dict[int, np.ndarray]:
        """What the group admits of each covariate that it asks about."""
        kinds: dict[int, np.ndarray] = {}
        for node in group:
            feature = self._feature[node]
            kinds[feature] = kinds.get(feature, True) & self._admitted[node]
        return kinds

    def _overlap(self, one: Group, other: Group) -> bool:
        return all(kinds.any() for kinds in self._kinds(one + other).values())

    def _holds(self, outer: Group, inner: Group) -> bool:
        kinds = self._kinds(inner)
        return all(
            (kinds.get(feature, True) <= own).all() for feature, own in self._kinds(outer).items()
        )

    def _widened(self, group: Group, barred: Sequence[Group]) -> Group:
        """Without each condition that it does not need to keep clear of the `barred`."""
        for node in reversed(group):
            wider = [own for own in group if own != node]
            if not any(self._overlap(wider, other) for other in barred):
                group = wider
        return group

    def _groups(self, probability: float) -> list[Group]:
        """They hold all the leaves with this probability, and nothing of one with less."""
        leaves = np.flatnonzero(self.view.is_leaf)
        chances = self.probability[leaves]
        barred = [self._path(leaf) for leaf in leaves[chances < probability]]
        wanted = [self._path(leaf) for leaf in leaves[chances == probability]]
        groups = sorted((self._widened(path, barred) for path in wanted), key=len)
        for group in reversed(groups.copy()):
            others = groups.copy()
            others.remove(group)
            if all(any(self._holds(other, path) for other in others) for path in wanted):
                groups = others
        return groups

    def _counts_ties(self, node: int) -> bool:
        """Whether the condition is on `in_degree`, as a count. A user's own column may be none."""
        schema = self.view.schema
        nodes = self.view.nodes
        split = self.view.parent[node]
        if schema.names[self._feature[node]] != IN_DEGREE or IN_DEGREE in schema.labels:
            return False
        if IN_DEGREE in schema.ordered | schema.dates or nodes.missing_seen[split]:
            return False
        cutoff = float(nodes.cutoff[split])
        margin = float(nodes.margin[split])
        return cutoff > 0 and (cutoff - margin).is_integer() and (cutoff + margin).is_integer()

    def _named_by(self, group: Group) -> str:
        fewest = 0
        most = math.inf
        for node in group:
            split = self.view.parent[node]
            last = math.floor(self.view.nodes.cutoff[split])
            if node == self.view.children(split)[0]:
                most = min(most, last)
            else:
                fewest = max(fewest, last + 1)
        if most == math.inf:
            return f"named by {fewest} or more"
        if fewest == 0:
            return f"named by at most {most}" if most else "named by nobody"
        return f"named by exactly {most}" if fewest == most else f"named by {fewest} to {most}"

    def _describe(self, group: Group, words: np.ndarray) -> str:
        """As in " named by 5 or more and with male = 0"; empty for everyone."""
        on_ties = [node for node in group if self._counts_ties(node)]
        others = [one_line(words[node]) for node in group if node not in on_ties]
        parts = [self._named_by(on_ties)] if on_ties else []
        if others:
            parts.append(f"with {' and '.join(others)}")
        return f" {' and '.join(parts)}" if parts else ""

    def sentence(self) -> str:
        """As in "Treat everyone named by 5 or more, and a random 40% of the others"."""
        conditions = Conditions(self.view.nodes, self.view.schema)
        words = np.append(conditions.words(labelled=True)[1], "")[conditions.of_node]
        clauses: list[str] = []
        for chance in sorted({*self.probability[self.view.is_leaf]} - {0}, reverse=True):
            groups = [self._describe(group, words) for group in self._groups(chance)]
            if chance == 1:
                clauses += [f"everyone{group}" for group in groups]
                continue
            whom = "the others" if clauses else "those" if groups[0] else "everyone"
            clauses.append(f"a random {share_words(chance)} of {whom}{' or'.join(groups)}")
        if len(clauses) > 1:
            clauses[-1] = f"and {clauses[-1]}"
        return f"Treat {', '.join(clauses) or 'nobody'}."
