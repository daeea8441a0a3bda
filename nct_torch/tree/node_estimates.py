"""The effects in every node of some trees, and the tests that their leaves differ."""

from functools import partial

import torch
from torch import Tensor

from nct_torch import _tuning as tuning
from nct_torch._options import Variance
from nct_torch.estimation.estimates import Estimates, Moments, finish, group_moments
from nct_torch.estimation.heterogeneity import Leaves, wald_by_clusters, wald_by_pairs
from nct_torch.estimation.pair_terms import GroupPairs, PairTerms
from nct_torch.estimation.rows import CellSums, Groups, Rows, cell_sums
from nct_torch.estimation.scores import Scorer, Scores, combine_cells
from nct_torch.estimation.variance import add_terms
from nct_torch.kernels.tensors import map_fields, max_int, offsets, sum_by, take
from nct_torch.tree.nodes import Nodes


class NodeEstimator:
    """Estimates on the rows of `scorer`, in trees of `size` nodes each.

    Attributes:
        estimates: in every node.
    """

    def __init__(
        self,
        scorer: Scorer,
        pairs: PairTerms | None,
        variance: Variance | None,
        nodes: Nodes,
        size: Tensor,
    ):
        self.scorer = scorer
        self.pairs = pairs
        self.variance = variance
        self.nodes = nodes
        self.size = size
        self.deepest = max_int(nodes.depth)
        self._paths = self._descend(scorer.rows)
        self._leaves = Groups(len(nodes.left_offset), self._paths[-1])
        self._scores: Scores | None = None  # within the leaves
        self._between: GroupPairs | None = None

        in_leaves = cell_sums(scorer.rows, self._leaves)
        fields = torch.stack([own.T for own in vars(in_leaves).values()])
        self._sums = CellSums(*self._roll_up(fields).mT)
        moments = self._from_sums() if tuning.ROLLED_UP else None
        self.estimates = finish(scorer, self._sums, moments or self._by_depth())

    def _descend(self, rows: Rows) -> list[Tensor]:
        """Each row's node at each depth."""
        path = [take(offsets(self.size).int(), rows.tree)]
        for _ in range(self.deepest):
            path.append(self.nodes.descend(rows.sample.study.covariates, rows.position, path[-1]))
        return path

    def _roll_up(self, sums: Tensor) -> Tensor:
        """Add `sums` (..., nodes) to all the nodes above each."""
        for depth in range(self.deepest, 0, -1):
            sums += sum_by(sums * (self.nodes.depth == depth), self.nodes.parent, sums.shape[-1])
        return sums

    def _by_depth(self) -> Moments:
        """The plain way: the nodes at each depth are a partition, and are estimated as groups."""
        estimator = self.scorer.estimator
        training = self._descend(estimator.discovery) if estimator.trains else None
        pairs = [self.pairs]
        for depth, node in enumerate(self._paths[1:], 1):
            pairs.append(pairs[-1] and pairs[-1].within(node, self.nodes.depth == depth)[0])

        def at(depth: int) -> tuple[Moments, Scores]:
            of_training = None if training is None else training[depth]
            groups = Groups(self._leaves.count, self._paths[depth], of_training, self._sums)
            return group_moments(
                self.scorer, groups, self.variance, pairs[depth], self.nodes.depth == depth
            )

        found, self._scores = at(self.deepest)
        for depth in reversed(range(self.deepest)):
            here = self.nodes.depth == depth
            found = map_fields(partial(torch.where, here), at(depth)[0], found)
        return found

    def _from_sums(self) -> Moments | None:
        """The same in one pass, where the leaves' sums by cell are enough; None where not."""
        effects, estimator = self.scorer.effects, self.scorer.estimator
        means = estimator.cell_means(self._sums) if effects.by_cell_alone else None
        if means is None:
            return None
        estimate = combine_cells(effects.weights, means.T)
        if self.variance is None:
            return Moments.bare(estimate)
        if self.pairs is None or self.scorer.by_group or effects.sample.study.min_probability:
            return None

        # The scores ignore the node, so a pair counts from the lowest node with both ends upward.
        rows, nodes = self.scorer.rows, self._leaves.count
        value = rows.times_survey_weight(rows.outcome * rows.inverse_probability)
        self._between = self.pairs.between(rows, value, self._leaves, max_int(self.size))
        one, other = self._between.one, self._between.other
        for _ in range(2 * self.deepest):  # a node comes after its parent
            one, other = torch.minimum(one, other), torch.maximum(one, other)
            other = torch.where(other > one, take(self.nodes.parent, other), other)
        slot = torch.add(self._leaves.of_row, rows.cell, alpha=nodes)
        squares = sum_by(rows.times_copies(value.square()), slot, effects.weights.shape[1] * nodes)
        over_units = effects.weights.square() @ squares.view(-1, nodes)
        over_pairs = sum_by(self._between.parts.sum(0), one, nodes)
        n2_variance = add_terms(*self._roll_up(torch.stack([over_units, over_pairs])))
        return None if (n2_variance < 0).any() else Moments.normal(estimate, n2_variance)

    def wald_tests(self, tree: Tensor) -> Tensor:
        """(trees, effects, 3) the test that an effect is the same in all the leaves."""
        rows, effects = self.scorer.rows, self.scorer.effects
        estimates: Estimates = self.estimates
        leaves = Leaves.of(
            estimates, self._sums.size.sum(1), self.nodes.left_offset == 0, tree, rows.trees
        )
        by_pairs = None
        if self.pairs is not None:
            if self._between is None:
                assert self._scores is not None
                span = max_int(self.size)
                self._between = self.pairs.between(rows, self._scores.value, self._leaves, span)
            by_pairs = wald_by_pairs(leaves, self._between)
            if not effects.scored:
                return by_pairs
        assert self._scores is not None
        by_clusters = wald_by_clusters(leaves, rows, self._scores.psi, self._leaves.of_row)
        return by_clusters if by_pairs is None else by_clusters.where(effects.is_scored, by_pairs)
