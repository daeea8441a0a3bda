"""A tree that tries every split of every node, and works out the criterion anew each time."""

import math

import numpy as np
from numpy.testing import assert_allclose

from tests.reference import is_contrast


class TwinTree:
    """`discovery` is a mask of units, and `report` lists the effects that are also estimated."""

    def __init__(
        self,
        twin,
        x,
        discovery,
        *,
        effects,
        report=(),
        criterion="honest",
        normalize="effect",
        estimator="ht",
        variance="pairwise",
        min_size=10,
        outcome_model=None,
    ):
        self.twin = twin
        self.x = x
        self.effects = effects
        self.beside = [*effects, *report]
        self.criterion = criterion
        self.estimator = estimator
        self.variance = variance
        self.min_size = min_size
        self.model = outcome_model
        counted = twin.counted(self.beside)
        in_use = np.isin(twin.cluster, twin.cluster[counted])
        self.sides = discovery & in_use, ~discovery & in_use
        self.discovery = twin.inside(self.sides[0]) & counted
        self.held_out = twin.inside(~self.sides[0]) & counted
        self.root = np.flatnonzero(self.discovery)
        self.size = twin.v[self.root].sum()
        self.factor = 1 / self.size + 1 / (twin.v[self.held_out].sum() or np.inf)
        if any(map(is_contrast, self.beside)):
            self.classes = twin.cell[:, None] == twin.required
        else:
            self.classes = (twin.w[:, None] == [0, 1]) & twin.seen[:, None]
        self._scored = {}
        self.gamma = {
            effect: weight / sum(effects.values()) / self._scale(effect, normalize)
            for effect, weight in effects.items()
        }

    def _scale(self, effect, normalize):
        units = self.root[self.twin.v[self.root] > 0]
        v = self.twin.v[units]
        psi = self.scores(self.root)[effect][0][units] / v
        mean = np.average(psi, weights=v)
        return mean**2 if normalize == "effect" else np.average((psi - mean) ** 2, weights=v)

    def scores(self, node):
        """For each effect, v ψ and the residuals, as they are in the node that is being split."""
        if (key := node.tobytes()) not in self._scored:
            found = self._scored[key] = {}
            for effect in self.effects:
                psi, y, _ = self.twin.whole_scores(
                    node, effect, self.estimator, self.model, self.sides[0]
                )
                found[effect] = psi if y is None else psi + self.twin.scores(effect, y), y
        return self._scored[key]

    def worth(self, units, scores):
        """What a leaf adds to Q."""
        size = self.twin.v[units].sum()
        total = 0
        for effect, (psi, y) in scores.items():
            if y is not None and self.variance == "pairwise":
                spread = max(self.twin.pairwise(units, effect, y), 0)
            else:
                spread = ((psi if y is None else self.twin.scores(effect, y))[units] ** 2).sum()
            times = {"in_sample": 0, "honest": size, "honest_as_printed": 1}[self.criterion]
            fit = size * (psi[units].sum() / size) ** 2 / self.size
            total += self.gamma[effect] * (fit - self.factor * times * spread / size**2)
        return total

    def feasible(self, node, left):
        return all(
            self.classes[child].sum(0).min() >= self.min_size and self.twin.v[child].any()
            for child in (node[left], node[~left])
        )

    def gain(self, node, left):
        """`left` is a mask over the node's units."""
        if not self.feasible(node, left):
            return -math.inf
        scores = self.scores(node)
        children = self.worth(node[left], scores) + self.worth(node[~left], scores)
        return children - self.worth(node, scores)

    def _orders(self, node, column):
        """A number is its own order. Categories have one for each effect, by their mean score."""
        if column.dtype.kind == "f":
            yield column.to_numpy()
            return
        members = {label: node[(column == label).to_numpy()] for label in set(column.dropna())}
        for psi, _ in self.scores(node).values():
            means = {
                label: round(psi[own].sum() / max(self.twin.v[own].sum(), 1e-300), 9)
                for label, own in members.items()
            }
            ranked = sorted(means, key=lambda label, means=means: (means[label], label))
            yield column.map({label: n for n, label in enumerate(ranked)}).to_numpy(float)

    def candidates(self, node):
        for _, column in self.x.iloc[node].items():
            missing = column.isna().to_numpy()
            for values in self._orders(node, column):
                for value in np.unique(values[~missing]):
                    yield values <= value
                    if missing.any():
                        yield (values <= value) | missing

    def grow(self, depth, node=None):
        """The gain of each split and the units of each leaf."""
        node = self.root if node is None else node
        tried = [(self.gain(node, left), left) for left in self.candidates(node)] if depth else []
        best = max((gain for gain, _ in tried), default=0)
        if best <= 1e-12:
            return [], [tuple(node)]
        left = next(left for gain, left in tried if gain >= best * (1 - 1e-11))
        left_gains, left_leaves = self.grow(depth - 1, node[left])
        right_gains, right_leaves = self.grow(depth - 1, node[~left])
        return [best, *left_gains, *right_gains], left_leaves + right_leaves

    def assert_is(self, tree, tolerance=1e-9):
        """The fitted `tree` has these leaves and gains, and the twin's figures in each node."""
        gains, leaves = self.grow(tree.max_depth)
        assert gains, "the example should split"
        assert partition(tree.apply(self.x), self.root) == sorted(leaves)
        assert_allclose(sorted(tree.splits().gain), sorted(gains), tolerance)
        inside = members(tree, self.x)
        named = {str(effect): effect for effect in self.beside}
        for row in tree.summary().itertuples():
            expected = self.twin.estimate(
                inside[row.node] & self.held_out,
                named.get(row.effect, row.effect),
                self.estimator,
                self.variance,
                self.model,
                self.beside,
                self.sides[1],
            )
            assert_allclose((row.estimate, row.std_error), expected, 1e-9, 1e-9)
            assert row.n_discovery == (inside[row.node] & self.discovery).sum()
            assert row.n_estimation == (inside[row.node] & self.held_out).sum()


def partition(leaf, units):
    return sorted(tuple(units[leaf[units] == number]) for number in set(leaf[units]))


def members(tree, x):
    """For each node, a mask of the rows of `x` that pass through it."""
    leaf = tree.apply(x)
    parents = tree.summary().groupby("node").parent.first()
    inside = {node: leaf == node for node in parents.index}
    for node, parent in parents[:0:-1].items():
        inside[parent] |= inside[node]
    return inside
