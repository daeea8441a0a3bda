"""A slow, dense twin of the package: it lists every assignment and applies the formulas one by one."""

import itertools
import math
from collections import defaultdict

import numpy as np
import scipy.sparse.csgraph

CONTRASTS = {
    "treatment": ((1, 0), (0, 0)),
    "spillover": ((0, 1), (0, 0)),
    "treatment_exposed": ((1, 1), (0, 1)),
    "spillover_treated": ((1, 1), (1, 0)),
    "total": ((1, 1), (0, 0)),
}


# A law of one cluster is (own treatments, exposing treatments, chances), with a row per assignment.


def coins(p):
    w = np.array(list(itertools.product((0, 1), repeat=len(p))))
    return w, w, np.where(w, p, 1 - np.asarray(p)).prod(1)


def urns(strata, treated):
    """`treated[s]` units of each stratum s."""
    w = coins(np.full(len(strata), 0.5))[0]
    w = w[np.all([w[:, strata == s].sum(1) == count for s, count in treated.items()], 0)]
    return w, w, np.full(len(w), 1 / len(w))


def mixture(laws, chances):
    w = np.concatenate([law[0] for law in laws])
    return (
        w,
        w,
        np.concatenate([law[2] * chance for law, chance in zip(laws, chances, strict=True)]),
    )


def arms(size, chances, own, exposing):
    """`own` and `exposing` give each arm's treatments; an own treatment of 2 is in no cell."""
    arm = np.array(list(itertools.product(range(len(chances)), repeat=size)))
    return np.array(own)[arm], np.array(exposing)[arm], np.array(chances)[arm].prod(1)


def reach(adjacency, over):
    """The weight of j's treatment in i's exposure, within one cluster."""
    linked, others = (adjacency != 0).astype(float), 1 - np.eye(len(adjacency))
    distance = scipy.sparse.csgraph.shortest_path(linked, unweighted=True)
    return (
        others
        * {
            "neighbours": linked,
            "edge_weights": adjacency,
            "two_hops": distance <= 2,
            "inverse_distance": 1 / np.maximum(distance, 1),
            "cluster": others,
        }[over]
    )


class Twin:
    """`laws` has one law per cluster, and units come cluster by cluster."""

    def __init__(self, adjacency, laws, cuts=(1,), over="neighbours", share=False):
        self.cuts, self.share, self.levels = cuts, share, len(cuts) + 1
        self.cluster = np.concatenate([np.full(law[0].shape[1], k) for k, law in enumerate(laws)])
        size, cells = len(self.cluster), 2 * self.levels
        self.weights, self.pi, blocks = np.zeros((size, size)), np.zeros((size, cells)), []
        for k, (own, exposing, chance) in enumerate(laws):
            units = np.flatnonzero(self.cluster == k)
            self.weights[np.ix_(units, units)] = weights = reach(
                adjacency[np.ix_(units, units)], over
            )
            inside = (self._cells(own, exposing, weights)[..., None] == np.arange(cells)).astype(
                float
            )
            self.pi[units] = np.einsum("a,aic->ic", chance, inside)
            flat = inside.reshape(len(chance), -1)
            blocks.append(
                (units, ((flat.T * chance) @ flat).reshape(len(units), cells, len(units), cells))
            )
        self.joint = np.einsum("ic,je->ijce", self.pi, self.pi)
        for units, block in blocks:
            self.joint[np.ix_(units, units)] = block.transpose(0, 2, 1, 3)
        self.required = np.flatnonzero((self.pi > 0).any(0))
        self.eligible = (self.pi[:, self.required] > 0).all(1)

    def _cells(self, own, exposing, weights):
        total = exposing @ weights.T
        if self.share:
            total = total / np.where(weights.sum(1) > 0, weights.sum(1), 1)
        level = sum((total >= cut - 1e-12).astype(int) for cut in self.cuts)
        return np.where(own == 2, -1, own * self.levels + level)

    def observe(self, own, outcome, exposing=None):
        self.cell, self.y = (
            self._cells(own, own if exposing is None else exposing, self.weights),
            outcome,
        )
        self.p = np.where(self.cell < 0, np.inf, self.pi[np.arange(len(own)), self.cell])
        return self

    def cells_of(self, effect):
        return [own * self.levels + level for own, level in CONTRASTS.get(effect, effect)]

    def sign(self, effect):
        cell, reference = self.cells_of(effect)
        return (self.cell == cell).astype(float) - (self.cell == reference)

    def scores(self, effect, y):
        return self.sign(effect) * y / self.p

    def pairwise(self, units, effect, y):
        """N² V of Aronow and Samii."""
        psi, cells = self.scores(effect, y), self.cells_of(effect)
        total = (psi[units] ** 2).sum()
        for i in units[np.isin(self.cell[units], cells)]:
            for j in units[(self.cluster[units] == self.cluster[i]) & (units != i)]:
                if self.cell[j] in cells:
                    together = self.joint[i, j, self.cell[i], self.cell[j]]
                    total += (1 - self.p[i] * self.p[j] / together) * psi[i] * psi[j]
                total += (self.joint[i, j, self.cell[i], cells] == 0).sum() * y[i] ** 2 / self.p[i]
        return total

    def by_cluster(self, units, psi):
        sums = defaultdict(float)
        for i in units:
            sums[self.cluster[i]] += psi[i] - psi[units].mean()
        return (
            len(sums) / (len(sums) - 1) * sum(s**2 for s in sums.values())
            if len(sums) > 1
            else math.nan
        )

    def hajek(self, units):
        """Each cell's mean, the residuals, and the residuals that the variance uses."""
        means, residual, inflated = {}, np.zeros(len(self.y)), np.zeros(len(self.y))
        for cell in set(self.cell[units]) - {-1}:
            own = units[self.cell[units] == cell]
            total = (1 / self.p[own]).sum()
            means[cell] = (self.y[own] / self.p[own]).sum() / total
            residual[own] = self.y[own] - means[cell]
            if len(own) > 1:
                inflated[own] = residual[own] * len(units) / total / (1 - 1 / (self.p[own] * total))
        return means, residual, inflated

    def estimate(self, units, effect, estimator="ht", variance="pairwise"):
        """The estimate and its standard error among the eligible `units` (a mask)."""
        units, y = np.flatnonzero(units & self.eligible), self.y
        fewest = min((self.cell[units] == cell).sum() for cell in self.cells_of(effect))
        if not fewest:
            return math.nan, math.nan
        value = self.scores(effect, y)[units].mean()
        if estimator == "hajek":
            means, _, y = self.hajek(units)
            value = np.subtract(*(means[cell] for cell in self.cells_of(effect)))
            if fewest < 2:
                return value, math.nan
        spread = self.pairwise(units, effect, y) if variance == "pairwise" else -1
        if spread < 0:
            spread = self.by_cluster(units, self.scores(effect, y))
        return value, math.sqrt(spread) / len(units)


class TwinTree:
    """Tries every split of every node, recomputing the criterion from nothing each time."""

    def __init__(
        self, twin, x, discovery, *, effects, criterion, normalize, estimator, variance, min_size
    ):
        self.twin, self.x, self.effects, self.min_size = twin, x, effects, min_size
        self.criterion, self.estimator, self.variance = criterion, estimator, variance
        self.root = np.flatnonzero(discovery & twin.eligible)
        self.factor = 1 / len(self.root) + 1 / (~discovery & twin.eligible).sum()
        self.gamma = {}
        for effect, weight in effects.items():
            average = twin.estimate(discovery, effect, estimator)[0]
            spread = twin.scores(effect, self.outcome(self.root))[self.root].var()
            self.gamma[effect] = (
                weight / sum(effects.values()) / (average**2 if normalize == "effect" else spread)
            )

    def outcome(self, node):
        return self.twin.hajek(node)[1] if self.estimator == "hajek" else self.twin.y

    def worth(self, units, y):
        total, size = 0, len(units)
        for effect, gamma in self.gamma.items():
            psi = self.twin.scores(effect, y)[units]
            spread = (
                self.twin.pairwise(units, effect, y)
                if self.variance == "pairwise"
                else (psi**2).sum()
            )
            penalty = {"in_sample": 0, "honest": size, "honest_as_printed": 1}[
                self.criterion
            ] * max(spread, 0)
            total += gamma * (
                size * psi.mean() ** 2 / len(self.root) - self.factor * penalty / size**2
            )
        return total

    def gain(self, node, left):
        """`left` is a mask over the node's units."""
        children, y = (node[left], node[~left]), self.outcome(node)
        counts = [
            (self.twin.cell[child] == cell).sum()
            for child in children
            for cell in range(2 * self.twin.levels)
        ]
        if min(counts) < self.min_size or left.all() or not left.any():
            return -math.inf
        return sum(self.worth(child, y) for child in children) - self.worth(node, y)

    def candidates(self, node):
        for name, column in self.x.iloc[node].items():
            missing = column.isna().to_numpy()
            if column.dtype.kind == "f":
                orders = [column.to_numpy()]
            else:
                psi = [
                    self.twin.scores(effect, self.outcome(node))[node] for effect in self.effects
                ]
                means = [
                    {c: own[(column == c).to_numpy()].mean() for c in set(column.dropna())}
                    for own in psi
                ]
                ranks = [sorted(own, key=lambda c, own=own: (round(own[c], 9), c)) for own in means]
                orders = [
                    column.map({c: n for n, c in enumerate(own)}).to_numpy(float) for own in ranks
                ]
            for values in orders:
                for value in np.unique(values[~missing]):
                    yield name, values <= value
                    if missing.any():
                        yield name, (values <= value) | missing

    def grow(self, depth, node=None):
        """The gain of each split and the units of each leaf."""
        node = self.root if node is None else node
        tried = (
            [(self.gain(node, left), left) for _, left in self.candidates(node)] if depth else []
        )
        best = max((gain for gain, _ in tried), default=0)
        if best <= 1e-12:
            return [], [tuple(node)]
        left = next(left for gain, left in tried if gain >= best * (1 - 1e-11))
        (one, first), (other, second) = (
            self.grow(depth - 1, node[left]),
            self.grow(depth - 1, node[~left]),
        )
        return [best, *one, *other], first + second
