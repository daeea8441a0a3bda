"""A slow, dense twin of the package: it lists every assignment, and applies each formula."""

import itertools
import math

import numpy as np
import scipy.linalg
import scipy.sparse.csgraph

CONTRASTS = {
    "treatment": ((1, 0), (0, 0)),
    "spillover": ((0, 1), (0, 0)),
    "treatment_exposed": ((1, 1), (0, 1)),
    "spillover_treated": ((1, 1), (1, 0)),
    "total": ((1, 1), (0, 0)),
}
NETWORK_EFFECTS = ("direct", "received", "sent", "net")


# A law of one block is (own treatments, exposing treatments, chances), with a row per assignment.


def coins(p):
    w = np.array(list(itertools.product((0, 1), repeat=len(p))), dtype=int)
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


def among(treatable, law):
    """`law` for the `treatable` units, and no treatment for the others."""
    w = np.zeros((len(law[2]), len(treatable)), dtype=int)
    w[:, treatable] = law[0]
    return w, w, law[2]


def draw(laws, rng, count):
    """The own and the exposing treatments of all blocks, each (count, units)."""
    rows = [rng.choice(len(law[2]), count, p=law[2]) for law in laws]
    return [
        np.hstack([law[side][row] for law, row in zip(laws, rows, strict=True)]) for side in (0, 1)
    ]


def arms(size, chances, own, exposing):
    """`own` and `exposing` give each arm's treatments; an own treatment of 2 is in no cell."""
    arm = np.array(list(itertools.product(range(len(chances)), repeat=size)))
    return np.array(own)[arm], np.array(exposing)[arm], np.array(chances)[arm].prod(1)


def reach(adjacency, over):
    """The weight of j's treatment in i's exposure, within one block."""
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


def is_rollout(effect):
    return hasattr(effect, "baseline")


def is_contrast(effect):
    return not is_rollout(effect) and effect not in NETWORK_EFFECTS


class Twin:
    """`laws` has one law per block: a run of units that no tie leaves.

    The blocks are the clusters, unless `cluster` gives others. An effect is a name, a pair of
    cells, or a rollout, whose columns are looked up in `columns`.
    """

    def __init__(
        self,
        adjacency,
        laws,
        cuts=(1,),
        over="neighbours",
        share=False,
        *,
        cluster=None,
        required_cells=None,
        min_probability=0,
        sample_weight=None,
        columns=None,
    ):
        self.linked = (adjacency != 0).astype(float)
        self.cuts = cuts
        self.share = share
        self.levels = len(cuts) + 1
        self.columns = columns
        block = np.repeat(np.arange(len(laws)), [law[0].shape[1] for law in laws])
        self.blocks = [np.flatnonzero(block == k) for k in range(len(laws))]
        self.cluster = block if cluster is None else cluster
        self.v = np.ones(len(block))
        if sample_weight is not None:
            self.v = sample_weight / sample_weight.mean()
        self.weights = scipy.linalg.block_diag(
            *(reach(adjacency[np.ix_(units, units)], over) for units in self.blocks)
        )
        self.treated = np.concatenate([chance @ exposing for _, exposing, chance in laws])
        self.pi = self._marginal(laws)
        self.joint = self._joint(laws)
        self.required = np.flatnonzero((self.pi > 0).any(0))
        if required_cells is not None:
            self.required = np.array([own * self.levels + level for own, level in required_cells])
        smallest = self.pi[:, self.required].min(1)
        self.eligible = (smallest > 0) & (smallest >= min_probability - 1e-12) & (self.v > 0)
        self._tables = {}

    # Probabilities

    def _cells(self, own, exposing, weights):
        total = exposing @ weights.T
        if self.share:
            total = total / np.where(weights.sum(1) > 0, weights.sum(1), 1)
        level = sum((total >= cut - 1e-12).astype(int) for cut in self.cuts)
        return np.where(own == 2, -1, own * self.levels + level)

    def _indicators(self, laws):
        """For each block: its units, its chances, and (assignments, units, cells) who is where."""
        for units, (own, exposing, chance) in zip(self.blocks, laws, strict=True):
            cell = self._cells(own, exposing, self.weights[np.ix_(units, units)])
            yield units, chance, (cell[..., None] == np.arange(2 * self.levels)).astype(float)

    def _marginal(self, laws):
        return np.concatenate(
            [np.tensordot(chance, inside, 1) for _, chance, inside in self._indicators(laws)]
        )

    def _joint(self, laws):
        joint = np.einsum("ic,je->ijce", self.pi, self.pi)
        for units, chance, inside in self._indicators(laws):
            flat = inside.reshape(len(chance), -1)
            table = ((flat.T * chance) @ flat).reshape(2 * inside.shape[1:])
            joint[np.ix_(units, units)] = table.transpose(0, 2, 1, 3)
        return joint

    def rolled_out(self, p, own=None):
        """π_i(c) if each unit were treated with chance `p`, its own treatment held at `own`."""
        p = np.broadcast_to(self.columns[p] if isinstance(p, str) else p, len(self.v))
        laws = [coins(p[units]) for units in self.blocks]
        if own is not None:
            laws = [(np.full_like(w, own), w, chance) for w, _, chance in laws]
        return self._marginal(laws)

    # Effects

    def cells_of(self, effect):
        return [own * self.levels + level for own, level in CONTRASTS.get(effect, effect)]

    def a(self, effect):
        """a_i(c), (units, cells)."""
        if effect not in self._tables:
            if is_rollout(effect):
                own = effect.own or (None, None)
                a = self.rolled_out(effect.p, own[0]) - self.rolled_out(effect.baseline, own[1])
                a[abs(a) < 1e-14] = 0
            else:
                a = np.zeros_like(self.pi)
                a[:, self.cells_of(effect)] = 1, -1
            self._tables[effect] = a
        return self._tables[effect]

    def counted(self, effects):
        """Population a fit of all these effects counts."""
        if any(map(is_contrast, effects)):
            return self.eligible & self.seen
        if any(map(is_rollout, effects)):
            return self.seen & (self.v > 0)
        return self.v > 0

    def inside(self, side):
        """The units whose own treatment and all of whose sources lie on a side (a mask)."""
        return side & ~self.weights[:, ~side].any(1)

    # One draw

    def observe(self, own, outcome, exposing=None):
        self.w = own
        self.cell = self._cells(own, own if exposing is None else exposing, self.weights)
        self.p = np.where(self.cell < 0, np.inf, self.observed(self.pi))
        if outcome is not None:
            self.seen = ~np.isnan(outcome)
            self.y = np.nan_to_num(outcome)
        self._pair_tables = {}
        return self

    def observed(self, table):
        """Each unit's entry for its own cell."""
        return table[np.arange(len(table)), self.cell]

    def scores(self, effect, y):
        """v_i a_i(c_i) y_i / π_i."""
        return self.v * self.observed(self.a(effect)) * y / self.p

    def pairwise(self, units, effect, y):
        """N² V of Aronow and Samii."""
        if effect not in self._pair_tables:
            everyone = np.arange(len(y))
            given_mine = self.joint[everyone, :, self.cell]  # π_ij(c_i, e)
            together = given_mine[:, everyone, self.cell]
            with np.errstate(divide="ignore", invalid="ignore"):
                dependence = 1 - np.outer(self.p, self.p) / together
            dependence[(self.cell < 0)[:, None] | (self.cell < 0)] = 0
            z = ((given_mine == 0) & (self.a(effect) != 0)).sum(2) * (self.cell >= 0)[:, None]
            np.fill_diagonal(dependence, 1)
            np.fill_diagonal(z, 0)
            self._pair_tables[effect] = dependence, z
        dependence, z = (table[units][:, units] for table in self._pair_tables[effect])
        psi = self.scores(effect, y)[units]
        return psi @ dependence @ psi + z.sum(1) @ (psi**2 * np.minimum(self.p[units], 1))

    def by_cluster(self, units, psi):
        """N² V from the spread between clusters."""
        centred = psi[units] - self.v[units] * psi[units].sum() / self.v[units].sum()
        sums = np.array([centred[self.cluster[units] == k].sum() for k in set(self.cluster[units])])
        return len(sums) / (len(sums) - 1) * (sums @ sums) if len(sums) > 1 else math.nan

    def hajek(self, units, where_possible=False):
        """Each cell's mean, the residuals, and the residuals that the variance uses.

        N in N / T_c counts all the units or, `where_possible`, those that could be in the cell.
        """
        means = {}
        residual = np.zeros(len(self.y))
        inflated = np.zeros(len(self.y))
        for cell in set(self.cell[units]) - {-1}:
            own = units[self.cell[units] == cell]
            weight = self.v[own] / self.p[own]
            means[cell] = np.average(self.y[own], weights=weight)
            residual[own] = self.y[own] - means[cell]
            size = self.v[units[self.pi[units, cell] > 0] if where_possible else units].sum()
            if len(own) > 1:
                inflated[own] = residual[own] * size / weight.sum() / (1 - weight / weight.sum())
        return means, residual, inflated

    def network_scores(self, effect, estimator="ht", model=None, side=None):
        """`side` is a mask of the units on this side of the honest split; by default all."""
        less = 0
        if estimator == "hajek":
            others = (self.cluster != self.cluster[:, None]) * self.v * self.seen
            others = others if side is None else others * side
            less = others @ self.y / others.sum(1)
        elif estimator == "adjusted":
            less = (self.pi * model).sum(1)
        r = (self.y - less) * self.seen
        z = (self.w - self.treated) / (self.treated * (1 - self.treated))
        sent = z * ((r * (self.v > 0)) @ self.linked)
        scores = {"direct": r * z, "received": r * (self.linked @ z), "sent": sent}
        return self.v * (scores["direct"] + scores["sent"] if effect == "net" else scores[effect])

    def whole_scores(self, units, effect, estimator="ht", model=None, side=None):
        """In the group of `units`: Σ_c a_i(c) m_i(c), the residuals, and those of the variance.

        An effect that needs no exposure mapping has its scores first, and no residuals.
        """
        if effect in NETWORK_EFFECTS:
            return self.network_scores(effect, estimator, model, side), None, None
        m = model if estimator == "adjusted" else np.zeros_like(self.pi)
        residual = inflated = self.y - self.observed(m)
        if estimator == "hajek":
            means, residual, inflated = self.hajek(units, where_possible=True)
            pooled = np.average(self.y[units], weights=self.v[units] / self.p[units])
            m = [means.get(cell, pooled) for cell in range(2 * self.levels)]
        return self.v * (self.a(effect) * m).sum(1), residual, inflated

    def estimate(
        self, units, effect, estimator="ht", variance="pairwise", model=None, beside=(), side=None
    ):
        """The estimate and its standard error in a group (a mask), in a fit with those `beside`."""
        units = np.flatnonzero(units & self.counted([effect, *beside]))
        size = self.v[units].sum()
        fewest = math.inf
        if is_contrast(effect):
            fewest = min((self.cell[units] == cell).sum() for cell in self.cells_of(effect))
        if not fewest or not size:
            return math.nan, math.nan
        expected, residual, inflated = self.whole_scores(units, effect, estimator, model, side)
        if residual is None:
            return expected[units].sum() / size, math.sqrt(self.by_cluster(units, expected)) / size
        value = (expected + self.scores(effect, residual))[units].sum() / size
        if estimator == "hajek" and fewest < 2:
            return value, math.nan
        spread = self.pairwise(units, effect, inflated) if variance == "pairwise" else -1
        if spread < -1e-9:
            spread = self.by_cluster(units, expected + self.scores(effect, inflated))
        return value, math.sqrt(max(spread, 0)) / size
