"""The controller: all trees grow together, a level at a time."""

import dataclasses
import math

import torch
from torch import Tensor

from nct_torch._tensors import concatenate, count_up, map_fields, mix, seed_key, take, which
from nct_torch.estimation.outcome_models import OutcomeModel
from nct_torch.estimation.pair_terms import PairTerms
from nct_torch.estimation.rows import Rows
from nct_torch.estimation.scores import score
from nct_torch.tree.bins import make_blocks
from nct_torch.tree.criterion import Worth, effect_weights
from nct_torch.tree.histograms import Grouping, paired, unpaired
from nct_torch.tree.search import Candidates, Level, best_splits
from nct_torch.tree.settings import Settings
from nct_torch.tree.significance import Multipliers
from nct_torch.tree.structure import Nodes, Stop

_TIE = 1e-11  # of a node's sum of squared scores: far above rounding, far below any real difference


class Grower:
    """Grows trees on discovery rows. Of the estimation clusters it knows only the number of units."""

    def __init__(
        self,
        settings: Settings,
        rows: Rows,
        signs: Tensor,
        pairs: PairTerms | None,
        model: OutcomeModel | None,
        n_estimation: Tensor,
        number: Tensor,
    ):
        self.settings, self.rows, self.signs, self.pairs, self.model = settings, rows, signs, pairs, model
        self.tree, self.node, self.size = count_up(rows.trees, number), rows.tree, rows.tree_size
        self.key = mix(seed_key(settings.seed, number.device), number)
        self.grouping = Grouping(self.node, rows.trees + 1)
        self.terms: Tensor | None = None
        self._score()
        size, means = self.size.clamp(min=1), self.scores.means
        mean, mean_square = (self._by_node(values) / size for values in (self.weighed, self.squares))
        estimate = mean if means is None else signs @ means[: rows.trees].T
        self.gamma, self.by_variance = effect_weights(settings, estimate, mean, mean_square)
        penalty = -self.gamma * (1 + rows.tree_size / n_estimation.clamp(min=1))
        self.scale = torch.stack([paired(self.gamma.sqrt()), paired(penalty)])

    def grow(self) -> tuple[Nodes, Tensor]:
        """The nodes of all trees, and the tree of each."""
        settings, rows = self.settings, self.rows
        load = len(rows) + (0 if self.pairs is None else len(self.pairs.first))
        blocks = make_blocks(rows, settings.max_bins, load) if settings.max_depth else []
        levels, trees = [], []
        for depth in range(settings.max_depth + 1):
            trees.append(self.tree)
            if depth == settings.max_depth or not blocks:
                levels.append(self._leaves(depth, Stop.MAX_DEPTH if depth == settings.max_depth else Stop.NO_CANDIDATE))
                break
            level = self.level(depth)
            best, p_value = best_splits(level, blocks)
            levels.append(self._decide(depth, best, p_value, level.tolerance))
            if not self._advance(levels[-1], best.n_left, last=depth + 1 == settings.max_depth):
                break
        return _by_tree(concatenate(levels), torch.cat(trees))

    def _score(self) -> None:
        """The scores within the current nodes, and the variance terms that follow from them."""
        rows, groups = self.rows, len(self.tree) + 1
        prediction = None if self.model is None else self.model.predict(self.node, rows, self.node, groups)
        self.scores = scores = score(self.settings.estimator, rows, self.node, groups, self.signs, prediction)
        weighed = rows.weigh(scores.psi)
        self.weighed, self.squares = paired(weighed), paired(weighed * scores.psi)
        channels = [self.weighed]
        if self.settings.criterion != "in_sample":
            own = self.squares if scores.signed is scores.psi else paired(rows.weigh(scores.signed.square()))
            channels += [own] * (1 if self.pairs is None else 2)
        self.channels = torch.cat(channels)
        if self.pairs is not None:
            self.terms = paired(self.pairs.terms(rows, scores.value))

    def _by_node(self, values: Tensor) -> Tensor:
        """Sums (effects, nodes) of paired values."""
        sums = unpaired(self.grouping.sums(values)[:, 0, 0, :-1])
        return sums.mT.flatten(0, 1)[: len(self.signs)]

    def level(self, depth: int) -> Level:
        """Everything that the search needs to know of the current nodes."""
        settings, rows, nodes, pairs = self.settings, self.rows, len(self.tree), None
        if depth and settings.estimator != "ht":
            self._score()
        if self.pairs is not None and self.terms is not None:
            first, second, terms = self.pairs.first.long(), self.pairs.second.long(), self.terms
            _, own, touched = self.channels.chunk(3)
            touched.copy_(own).scatter_add_(1, first.expand_as(terms), terms)
            touched.scatter_add_(1, second.expand_as(terms), terms)
            pairs = first, second, Grouping(take(self.node, self.pairs.first), nodes + 1), terms
        multipliers = None
        if settings.split_alpha is not None:
            multipliers = Multipliers(rows, self.node, nodes, self.scores.psi, settings.weights, settings.seed)
        return Level(
            rows,
            self.tree,
            self.grouping,
            Grouping(torch.add(self.node, rows.cell, alpha=nodes + 1), (rows.sample.cells + 1) * (nodes + 1)),
            self.scores.psi,
            self.channels,
            pairs,
            unpaired(take(self.scale, self.tree))[:, :, None, None],
            _TIE * (self._by_node(self.squares) * take(self.gamma, self.tree)).sum(0),
            self._allowed(),
            settings.min_size,
            Worth(printed=settings.criterion == "honest_as_printed"),
            multipliers,
        )

    def _allowed(self) -> Tensor | None:
        """The covariates that each node may try, (covariates, nodes)."""
        if self.settings.covariate_fraction == 1:
            return None
        total = len(self.rows.sample.study.covariates)
        lots = mix(self.key, count_up(total, self.key)[:, None] + 2)
        return lots <= lots.sort(0).values[max(1, math.ceil(self.settings.covariate_fraction * total - 1e-9)) - 1]

    def _leaves(self, depth: int, stop: Stop) -> Nodes:
        zero, real = torch.zeros_like(self.tree), torch.zeros_like(self.size)
        categories = self.rows.sample.study.schema.most_categories
        return Nodes(
            jump=zero,
            depth=zero + depth,
            feature=zero,
            cutoff=real + torch.inf,
            sides=zero.new_zeros(len(zero), categories, dtype=torch.int8),
            missing_left=zero == 0,
            missing_seen=zero != 0,
            larger_left=zero == 0,
            binary=zero != 0,
            gain=real,
            p_value=real + torch.nan,
            stop=zero + int(stop),
            n_discovery=self.size.long(),
        )

    def _decide(self, depth: int, best: Candidates, p_value: Tensor, tolerance: Tensor) -> Nodes:
        """This level's nodes. `jump` counts within a list of levels, until `_by_tree` sorts them."""
        stop = (p_value > (self.settings.split_alpha or 1)) * int(Stop.NOT_SIGNIFICANT)
        stop = stop.masked_fill(~(best.gain > tolerance), int(Stop.NO_GAIN))
        stop = stop.masked_fill(best.gain == -torch.inf, int(Stop.NO_CANDIDATE))
        split, larger_left, seen = stop == int(Stop.SPLIT), 2 * best.n_left >= self.size, best.n_missing > 0
        leaves = dataclasses.replace(self._leaves(depth, Stop.SPLIT), stop=stop, p_value=p_value)
        splits = dataclasses.replace(
            leaves,
            jump=len(split) - count_up(len(split), stop) + 2 * (split.cumsum(0) - 1),
            feature=best.feature,
            cutoff=best.cutoff.masked_fill(best.sides.bool().any(1), torch.inf),
            sides=best.sides,
            missing_left=torch.where(seen, best.missing_left, larger_left),
            missing_seen=seen,
            larger_left=larger_left,
            binary=best.binary,
            gain=best.gain / take(self.rows.tree_size, self.tree),
        )
        return map_fields(
            lambda one, other: torch.where(split.view(-1, *[1] * (one.dim() - 1)), one, other), splits, leaves
        )

    def _advance(self, level: Nodes, n_left: Tensor, *, last: bool) -> bool:
        """Move on to the children of this level's splits, if there are any."""
        split = which(level.jump)
        nodes, children = len(self.tree), 2 * len(split)
        if not children:
            return False
        self.tree = take(self.tree, split).repeat_interleave(2)
        self.size = torch.stack([n_left, self.size - n_left], 1).index_select(0, split).flatten()
        self.key = mix(take(self.key, split)[:, None], count_up(2, split)).flatten()
        if last:
            return True
        # Finished rows may go either way from the last real node: both ways lead to the new extra node.
        right = level.goes_right(self.rows.sample.study.covariates, self.rows.position, self.node.clamp(max=nodes - 1))
        child = split.new_full((nodes + 1,), children).index_copy_(0, split, 2 * count_up(len(split), split))
        self.node = take(child.int(), self.node).add_(right.int()).clamp_(max=children)
        self.grouping = Grouping(self.node, children + 1)
        if self.pairs is not None and self.terms is not None:
            one = take(self.node, self.pairs.first)
            together = which(take(self.node, self.pairs.second).eq_(one).mul_(one.ne_(children)).bool())
            self.pairs, self.terms = self.pairs.at(together), take(self.terms, together)
        return True


def _by_tree(nodes: Nodes, tree: Tensor) -> tuple[Nodes, Tensor]:
    tree, order = tree.sort(stable=True)
    own = count_up(len(order), order)
    place = torch.empty_like(order).scatter_(0, order, own)
    nodes = dataclasses.replace(nodes, jump=take(place, own + nodes.jump) - place)
    return map_fields(lambda values: values.index_select(0, order), nodes), tree
