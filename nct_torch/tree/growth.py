"""The controller: all trees grow together, a level at a time."""

import dataclasses
import math

import torch
from torch import Tensor

from nct_torch._tensors import concatenate, count_up, map_fields, mix, seed_key, take, which
from nct_torch.tree.bins import make_blocks
from nct_torch.tree.candidates import left_sums, shelve
from nct_torch.tree.criterion import Worth, effect_weights
from nct_torch.tree.histograms import paired, unpaired
from nct_torch.tree.scoring import Scorer
from nct_torch.tree.search import Level, Splits, best_splits
from nct_torch.tree.sharing import Common
from nct_torch.tree.significance import Multipliers
from nct_torch.tree.structure import Nodes, Stop

_TIE = 1e-11  # of a node's sum of squared scores: far above rounding, far below any real difference


class Grower:
    """Grows trees on discovery rows. Of the estimation clusters it knows only the number of units."""

    def __init__(self, scorer: Scorer, common: Common | None, n_estimation: Tensor, number: Tensor):
        self.scorer, self.settings, self.rows = scorer, scorer.settings, scorer.rows
        self.tree, self.size = count_up(self.rows.trees, number), self.rows.tree_size
        self.key = mix(seed_key(self.settings.seed, number.device), number)
        self.at_roots = {} if common is None else common.on(self.rows)
        self.unshared = (
            list(range(len(self.rows.sample.study.covariates))) if common is None else common.others
        )

        size, means = self.size.clamp(min=1), scorer.scores.means
        mean, mean_square = (
            scorer.by_node(values) / size for values in (scorer.weighed, scorer.squares)
        )
        estimate = mean if means is None else scorer.signs @ means[:-1].T
        self.gamma, self.by_variance, self.dominant = effect_weights(
            self.settings, estimate, mean, mean_square
        )
        penalty = -self.gamma * (1 + self.size / n_estimation.clamp(min=1))
        self.scale = torch.stack([paired(self.gamma.sqrt()), paired(penalty)])

    def grow(self) -> tuple[Nodes, Tensor]:
        """The nodes of all trees, and the tree of each."""
        settings, rows, pairs = self.settings, self.rows, self.scorer.pairs
        load = len(rows) + (0 if pairs is None else len(pairs.first))
        blocks = make_blocks(
            rows, self.unshared if settings.max_depth else [], settings.max_bins, load
        )
        shelves = shelve([*self.at_roots, *blocks], len(settings.effects))
        levels, trees = [], []
        for depth in range(settings.max_depth + 1):
            trees.append(self.tree)
            if depth == settings.max_depth or not shelves:
                levels.append(
                    self._leaves(
                        depth, Stop.MAX_DEPTH if depth == settings.max_depth else Stop.NO_CANDIDATE
                    )
                )
                break
            level = self._level()
            best, p_value = best_splits(level, shelves)
            levels.append(self._decide(depth, best, p_value, level.tolerance))
            if not self._advance(levels[-1], best.n_left, last=depth + 1 == settings.max_depth):
                break
        return _by_tree(concatenate(levels), torch.cat(trees))

    def _level(self) -> Level:
        """Everything that the search needs to know of the current nodes."""
        settings, scorer, multipliers = self.settings, self.scorer, None
        known, self.at_roots = self.at_roots, {}
        terms = scorer.terms() if self.unshared or not known else None
        if settings.split_alpha is not None:
            multipliers = Multipliers(
                self.rows,
                scorer.node,
                scorer.nodes,
                scorer.scores.psi,
                settings.weights,
                settings.seed,
            )
        return Level(
            self.rows,
            self.tree,
            scorer.node,
            scorer.scores.psi,
            lambda block: (
                known[block] if terms is None or block in known else left_sums(terms, block)
            ),
            unpaired(take(self.scale, self.tree))[:, :, None],
            _TIE * (scorer.by_node(scorer.squares) * take(self.gamma, self.tree)).sum(0),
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
        return (
            lots
            <= lots.sort(0).values[
                max(1, math.ceil(self.settings.covariate_fraction * total - 1e-9)) - 1
            ]
        )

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
            margin=real,
        )

    def _decide(self, depth: int, best: Splits, p_value: Tensor, tolerance: Tensor) -> Nodes:
        """This level's nodes. `jump` counts within a list of levels, until `_by_tree` sorts them."""
        stop = (p_value > (self.settings.split_alpha or 1)) * int(Stop.NOT_SIGNIFICANT)
        stop = stop.masked_fill(~(best.gain > tolerance), int(Stop.NO_GAIN))
        stop = stop.masked_fill(best.gain == -torch.inf, int(Stop.NO_CANDIDATE))
        split, larger_left, seen = (
            stop == int(Stop.SPLIT),
            2 * best.n_left >= self.size,
            best.n_missing > 0,
        )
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
            margin=best.margin,
            gain=best.gain / take(self.rows.tree_size, self.tree),
        )
        return map_fields(
            lambda one, other: torch.where(split.view(-1, *[1] * (one.dim() - 1)), one, other),
            splits,
            leaves,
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
        node = self.scorer.node
        right = level.goes_right(
            self.rows.sample.study.covariates, self.rows.position, node.clamp(max=nodes - 1)
        )
        child = split.new_full((nodes + 1,), children).index_copy_(
            0, split, 2 * count_up(len(split), split)
        )
        self.scorer.move(take(child.int(), node).add_(right.int()).clamp_(max=children), children)
        return True


def _by_tree(nodes: Nodes, tree: Tensor) -> tuple[Nodes, Tensor]:
    tree, order = tree.sort(stable=True)
    own = count_up(len(order), order)
    place = torch.empty_like(order).scatter_(0, order, own)
    nodes = dataclasses.replace(nodes, jump=take(place, own + nodes.jump) - place)
    return map_fields(lambda values: values.index_select(0, order), nodes), tree
