"""The controller: all trees grow together, a level at a time."""

import dataclasses
import math
from collections.abc import Callable

import torch
from torch import Tensor

from nct_torch.estimation.pair_terms import PairTerms
from nct_torch.estimation.scores import Scorer
from nct_torch.kernels.random import hash_key, seed_key
from nct_torch.kernels.tensors import (
    arange_like,
    concatenate,
    map_fields,
    safe_divide,
    take,
    where_fields,
    which,
)
from nct_torch.tree.bins import Binned, make_bins
from nct_torch.tree.candidates import Candidates, list_candidates
from nct_torch.tree.child_sums import HistogramBuilder, LeftSums
from nct_torch.tree.criterion import CRITERIA, Composite, composite_weights, penalty_factor
from nct_torch.tree.nodes import Nodes, Stop
from nct_torch.tree.search import Level, Searched, SplitInfo, best_splits
from nct_torch.tree.settings import Settings
from nct_torch.tree.sharing import SharedBins
from nct_torch.tree.significance import SplitTest

# From a level, its candidates and how many levels may still be split, to each node's split.
Search = Callable[[Level, list[Candidates], int], SplitInfo]

_TIE = 1e-11  # of a node's sum of squared scores: far above rounding, far below a real difference


class TreeGrower:
    """Grows trees on discovery rows. Of the estimation clusters it knows only their size.

    Attributes:
        tree, count, key: of each node of the current level, its tree, its number of units, and
            what seeds its choice of covariates.
        weights: how the effects are weighed in each tree.
    """

    def __init__(
        self,
        settings: Settings,
        scorer: Scorer,
        pairs: PairTerms | None,
        n_estimation: Tensor,
        number: Tensor,
    ):
        self.settings = settings
        self.rows = rows = scorer.rows
        penalised = settings.criterion != "in_sample"
        self.builder = HistogramBuilder(scorer, pairs, rows.tree, rows.trees, penalised)
        self.tree = arange_like(rows.trees, number)
        self.count = rows.tree_count
        self.key = hash_key(seed_key(settings.seed, number.device), number)

        self._squares = self._sum_of_squares()
        tau = safe_divide(self.builder.by_node(self.builder.scores.psi), rows.tree_size)
        mean_square = safe_divide(self._squares, rows.tree_size)
        self.weights = composite_weights(settings.weights, settings.normalize, tau, mean_square)
        self.factor = penalty_factor(rows.tree_size, n_estimation)

    def _sum_of_squares(self) -> Tensor:
        """(effects, nodes) Σ v ψ². The scores hold v ψ."""
        squares = self.builder.scores.psi.square()
        if self.rows.survey_weight is not None:
            squares = safe_divide(squares, self.rows.survey_weight)
        return self.builder.by_node(squares)

    def grow(self, shared: SharedBins | None, search: Search | None = None) -> tuple[Nodes, Tensor]:
        """The nodes of all trees, and the tree of each. A `search` replaces the criterion's."""
        settings = self.settings
        blocks, known = self._bins(shared) if settings.max_depth else ([], {})
        candidates = list_candidates(blocks, len(settings.effects), self.rows.trees)
        del blocks
        levels, trees = [], []
        for depth in range(settings.max_depth + 1):
            trees.append(self.tree)
            if depth == settings.max_depth or not candidates:
                stop = Stop.MAX_DEPTH if depth == settings.max_depth else Stop.NO_CANDIDATE
                levels.append(self._leaves(depth, stop))
                break
            level = self._level(known if depth == 0 else {})
            searched: list[Searched] | None = None if settings.split_alpha is None else []
            if search is None:
                best = best_splits(level, candidates, searched)
            else:
                best = search(level, candidates, settings.max_depth - depth)
            nodes = self._decide(depth, best, level.tolerance, searched)
            levels.append(nodes)
            if not len(split := which(nodes.left_offset)):
                break
            if depth + 1 < settings.max_depth:
                self._move_rows(nodes, split, candidates)
            self._advance(split, best.n_left)
        return _sorted_by_tree(concatenate(levels), torch.cat(trees))

    def _bins(self, shared: SharedBins | None) -> tuple[list[Binned], dict[Binned, LeftSums]]:
        rows, pairs = self.rows, self.builder.pairs
        blocks, known = ([], {}) if shared is None else shared.on(rows)
        features = range(len(rows.sample.study.covariates)) if shared is None else shared.others
        load = len(rows) + (0 if pairs is None else len(pairs.first))
        return blocks + make_bins(rows, list(features), self.settings.max_bins, load), known

    def _level(self, known: dict[Binned, LeftSums]) -> Level:
        gamma = take(self.weights.gamma, self.tree)
        factor = take(self.factor, self.tree)
        return Level(
            builder=self.builder,
            known=known,
            tree=self.tree,
            criterion=Composite(
                CRITERIA[self.settings.criterion], gamma[..., None], factor[:, None]
            ),
            tolerance=_TIE * (gamma * self._squares).sum(0),
            allowed=self._allowed(),
            min_size=self.settings.min_size,
        )

    def _allowed(self) -> Tensor | None:
        """(nodes, covariates) a random `covariate_fraction` for each node."""
        if self.settings.covariate_fraction == 1:
            return None
        total = len(self.rows.sample.study.covariates)
        wanted = max(1, math.ceil(self.settings.covariate_fraction * total - 1e-9))
        lots = hash_key(self.key[:, None], arange_like(total, self.key) + 2)
        return lots <= lots.sort(1).values[:, wanted - 1 : wanted]

    def _leaves(self, depth: int, stop: Stop) -> Nodes:
        zero = torch.zeros_like(self.tree)
        real = torch.zeros_like(self.count)
        no = zero.bool()
        categories = self.rows.sample.study.schema.most_categories
        return Nodes(
            left_offset=zero,
            depth=zero + depth,
            feature=zero,
            cutoff=real + torch.inf,
            sides=zero.new_zeros(len(zero), categories, dtype=torch.int8),
            missing_left=~no,
            missing_seen=no,
            larger_left=~no,
            binary=no,
            gain=real,
            p_value=real + torch.nan,
            stop=zero + int(stop),
            n_discovery=self.count.long(),
            margin=real,
        )

    def _decide(
        self, depth: int, best: SplitInfo, tolerance: Tensor, searched: list[Searched] | None
    ) -> Nodes:
        """A node splits if its best gain is positive and, where splits are tested, significant."""
        leaves = self._leaves(depth, Stop.SPLIT)
        larger_left = 2 * best.n_left >= self.count
        missing_seen = best.n_missing > 0
        splits = dataclasses.replace(
            leaves,
            feature=best.feature,
            cutoff=best.cutoff,
            margin=best.margin,
            sides=best.sides,
            missing_left=torch.where(missing_seen, best.missing_left, larger_left),
            missing_seen=missing_seen,
            larger_left=larger_left,
            binary=best.binary,
            gain=best.gain / take(self.rows.tree_size, self.tree),
        )
        stop = ~(best.gain > tolerance) * int(Stop.NO_GAIN)
        stop = stop.masked_fill(best.gain == -torch.inf, int(Stop.NO_CANDIDATE))
        p_value = leaves.p_value
        if searched is not None and self.settings.split_alpha is not None:
            p_value = self._test(splits, which(stop == int(Stop.SPLIT)), searched)
            stop = stop.masked_fill(p_value > self.settings.split_alpha, int(Stop.NOT_SIGNIFICANT))

        # `jump` counts within a list of levels, until the nodes are sorted by tree.
        split = stop == int(Stop.SPLIT)
        jump = len(split) - arange_like(len(split), stop) + 2 * (split.cumsum(0) - 1)
        nodes = where_fields(split, splits, leaves)
        return dataclasses.replace(nodes, left_offset=jump * split, stop=stop, p_value=p_value)

    def _goes_right(self, nodes: Nodes) -> Tensor:
        """Finished rows go some way from the last real node, which does not matter."""
        node = self.builder.node.clamp(max=len(self.tree) - 1)
        return nodes.goes_right(self.rows.sample.study.covariates, self.rows.position, node)

    def _test(self, splits: Nodes, tested: Tensor, searched: list[Searched]) -> Tensor:
        """The p-values of the `tested` nodes' splits, and NaN for the others."""
        settings = self.settings
        p_value = splits.p_value.clone()
        if not len(tested):
            return p_value
        number = tested.new_full((len(self.tree) + 1,), len(tested))
        node = take(
            number.index_copy_(0, tested, arange_like(len(tested), tested)), self.builder.node
        )
        psi = self.builder.scores.psi
        test = SplitTest(self.rows, node, len(tested), psi, settings.weights, settings.seed)
        searched = [map_fields(lambda own: own.index_select(0, tested), own) for own in searched]
        found = test.p_values(self._goes_right(splits), searched, settings.split_alpha or 1)
        return p_value.index_copy_(0, tested, found)

    def _move_rows(self, level: Nodes, split: Tensor, candidates: list[Candidates]) -> None:
        children = 2 * len(split)
        left = split.new_full((len(self.tree) + 1,), children)
        left.index_copy_(0, split, 2 * arange_like(len(split), split))
        child = take(left.int(), self.builder.node).add_(self._goes_right(level).int())
        kept = self.builder.move(child.clamp_(max=children), children)
        if kept is not None:
            self.rows = self.builder.rows
            for own in candidates:
                own.keep_rows(kept)
        self._squares = self._sum_of_squares()

    def _advance(self, split: Tensor, n_left: Tensor) -> None:
        """Move on to the children of the nodes that `split`."""
        self.tree = take(self.tree, split).repeat_interleave(2)
        self.count = torch.stack([n_left, self.count - n_left], 1).index_select(0, split).flatten()
        self.key = hash_key(take(self.key, split)[:, None], arange_like(2, split)).flatten()


def _sorted_by_tree(nodes: Nodes, tree: Tensor) -> tuple[Nodes, Tensor]:
    tree, order = tree.sort(stable=True)
    own = arange_like(len(order), order)
    place = torch.empty_like(order).scatter_(0, order, own)
    nodes = dataclasses.replace(nodes, left_offset=take(place, own + nodes.left_offset) - place)
    return map_fields(lambda values: values.index_select(0, order), nodes), tree
