"""The main loop, which grows all trees together, one depth at a time."""

import dataclasses
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from nct_torch import _tuning as tuning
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
from nct_torch.tree.candidates import Candidates, group_blocks, list_candidates
from nct_torch.tree.child_sums import Frontier, efficient_frontier, score_frontier
from nct_torch.tree.criterion import (
    CRITERIA,
    Composite,
    EffectWeights,
    composite_weights,
    penalty_factor,
)
from nct_torch.tree.efficient_scores import EfficientScores, regression_data
from nct_torch.tree.nodes import Nodes, Stop, leaf_nodes
from nct_torch.tree.search import Level, Search, SplitInfo, best_splits
from nct_torch.tree.selection import SplitHistory, record_splits
from nct_torch.tree.settings import Settings
from nct_torch.tree.sharing import SharedBins, bins_for_trees
from nct_torch.tree.significance import SplitTest, sign_flip_test

# Gains count as equal if they differ by less than this share of the node's sum of squared scores.
_TIE = 1e-11
_TIE_OF_SCORE_STATISTIC = 1e-9  # An absolute tolerance, since this statistic is scale-free.


@dataclass(frozen=True)
class GrownTrees:
    """The splits of a batch of trees, before their effects are estimated."""

    nodes: Nodes
    tree: Tensor  # (nodes,) the tree of each node.
    weights: EffectWeights
    root_scores: EfficientScores | None
    root_critical: Tensor  # (trees,) the critical value of the root's split test; NaN if unknown.
    history: SplitHistory | None  # The search's record, if intervals are to be corrected for it.


@dataclass(frozen=True)
class _OpenNodes:
    """The nodes at the current depth, which may still be split."""

    tree: Tensor
    count: Tensor  # The number of discovery units.
    key: Tensor  # The seed for the node's random choice of covariates.

    def children(self, split: Tensor, n_left: Tensor) -> "_OpenNodes":
        count = torch.stack([n_left, self.count - n_left], 1).index_select(0, split).flatten()
        key = hash_key(take(self.key, split)[:, None], arange_like(2, split)).flatten()
        return _OpenNodes(take(self.tree, split).repeat_interleave(2), count, key)


def grow_trees(
    settings: Settings,
    scorer: Scorer,
    pairs: PairTerms | None,
    n_estimation: Tensor,
    tree_number: Tensor,
    shared: SharedBins | None = None,
    search: Search | None = None,
) -> GrownTrees:
    """Choose the splits of a batch of trees.

    Args:
        settings: the options of the fit.
        scorer: computes the discovery rows' scores for the effects that the splits aim at.
        pairs: the dependent pairs of those rows, if the criterion needs them.
        n_estimation: (trees,) the size of each estimation sample, which is all that is used of it.
        tree_number: (trees,) the numbers that seed each tree's choice of covariates.
        shared: bins that were made for all trees on this sample.
        search: a search to use in place of `best_splits`.
    """
    rows = scorer.rows
    if settings.criterion == "score":
        frontier = efficient_frontier(scorer, regression_data(scorer), rows.tree, rows.trees)
    else:
        frontier = score_frontier(scorer, pairs, rows.tree, rows.trees, settings.criterion)
    root_scores = frontier.efficient
    weights = _effect_weights(settings, frontier)
    factor = penalty_factor(rows.tree_size, n_estimation)
    blocks, known_sums = bins_for_trees(rows, pairs, settings, shared)
    # Correcting the intervals for the search needs all candidate splits in a single list.
    groups = [blocks] if settings.corrected and blocks else group_blocks(blocks, rows.trees)
    candidates = [list_candidates(group, len(frontier.psi), rows.trees) for group in groups]
    all_candidates = candidates[0] if settings.corrected and candidates else None

    key = hash_key(seed_key(settings.seed, tree_number.device), tree_number)
    current = _OpenNodes(arange_like(rows.trees, tree_number), rows.tree_count, key)
    n_categories = rows.sample.study.schema.most_categories
    root_critical = torch.full_like(rows.tree_size, torch.nan)
    levels, trees, records = [], [], []
    for depth in range(settings.max_depth + 1):
        trees.append(current.tree)
        stop = Stop.MAX_DEPTH if depth == settings.max_depth else Stop.NO_CANDIDATE
        leaves = leaf_nodes(current.count, depth, stop, n_categories)
        if depth == settings.max_depth or not candidates:
            levels.append(leaves)
            break

        level = Level(
            frontier,
            current.tree,
            *_criterion_at(settings, frontier, current.tree, weights, factor),
            _allowed_covariates(settings, current.key, len(rows.sample.study.covariates)),
            settings.min_size,
            known_sums if depth == 0 else {},
        )
        if search is None:
            keep = settings.split_alpha is not None or settings.corrected
            best, searched = best_splits(level, candidates, keep=keep)
        else:
            best, searched = search(level, candidates, settings.max_depth - depth), []
        nodes = _as_splits(leaves, best, level)

        test = None
        if settings.split_alpha is not None:
            tested = which(nodes.stop == int(Stop.SPLIT))
            test = sign_flip_test(
                frontier,
                tested,
                searched,
                settings,
                best_gain=best.gain,
                goes_right=None if frontier.efficient else _goes_right(frontier, nodes),
                at_roots=not depth,
            )
            root_critical = root_critical if depth else test.critical
        nodes = _keep_accepted(nodes, leaves, test, settings.split_alpha)
        if len(split := which(nodes.left_offset)) and settings.corrected:
            first_node = sum(map(len, trees[:-1]))
            records.append(record_splits(frontier, searched[0], best, test, split, first_node))
        levels.append(nodes)
        if not len(split):
            break
        if depth + 1 < settings.max_depth:
            frontier, candidates = _next_frontier(settings, frontier, candidates, nodes, split)
        current = current.children(split, best.n_left)

    nodes, tree, new_position = _sort_by_tree(concatenate(levels), torch.cat(trees))
    history = None
    if records and all_candidates is not None:
        splits = concatenate(records)
        splits = dataclasses.replace(splits, node=take(new_position, splits.node))
        history = SplitHistory(splits, all_candidates)
    return GrownTrees(nodes, tree, weights, root_scores, root_critical, history)


def _effect_weights(settings: Settings, roots: Frontier) -> EffectWeights:
    size = roots.rows.tree_size
    if roots.efficient is not None:  # Whitened scores already put all effects on one scale.
        no_effect = torch.full_like(roots.rows.replicate, -1)
        return EffectWeights(torch.ones_like(size)[None], no_effect >= 0, no_effect)
    tau = safe_divide(roots.sum_by_node(roots.psi), size)
    mean_square = safe_divide(roots.sum_of_squares, size)
    return composite_weights(settings.weights, settings.normalize, tau, mean_square)


def _criterion_at(
    settings: Settings, frontier: Frontier, tree: Tensor, weights: EffectWeights, factor: Tensor
) -> tuple[Composite | None, Tensor]:
    """Return the splitting criterion, and the tolerance within which a node's gains are equal."""
    if frontier.efficient is not None:
        return None, factor.new_full((len(tree),), _TIE_OF_SCORE_STATISTIC)
    gamma = take(weights.gamma, tree)
    criterion = Composite(
        CRITERIA[settings.criterion], gamma[..., None], take(factor, tree)[:, None]
    )
    return criterion, _TIE * (gamma * frontier.sum_of_squares).sum(0)


def _allowed_covariates(settings: Settings, key: Tensor, n_covariates: int) -> Tensor | None:
    """Draw a random `covariate_fraction` of the covariates for each node, as a mask."""
    if settings.covariate_fraction == 1:
        return None
    n_allowed = max(1, math.ceil(settings.covariate_fraction * n_covariates - 1e-9))
    random_keys = hash_key(key[:, None], arange_like(n_covariates, key) + 2)
    return random_keys <= random_keys.sort(1).values[:, n_allowed - 1 : n_allowed]


def _as_splits(leaves: Nodes, best: SplitInfo, level: Level) -> Nodes:
    """Give every node its best split. If the split gains nothing, record that in `stop`."""
    larger_left = 2 * best.n_left >= leaves.n_discovery
    missing_seen = best.n_missing > 0
    stop = ~(best.gain > level.tolerance) * int(Stop.NO_GAIN)
    tree_size = take(level.frontier.rows.tree_size, level.tree)
    return dataclasses.replace(
        leaves,
        feature=best.feature,
        cutoff=best.cutoff,
        margin=best.margin,
        sides=best.sides,
        missing_left=torch.where(missing_seen, best.missing_left, larger_left),
        missing_seen=missing_seen,
        larger_left=larger_left,
        binary=best.binary,
        gain=best.gain if level.criterion is None else best.gain / tree_size,
        stop=stop.masked_fill(best.gain == -torch.inf, int(Stop.NO_CANDIDATE)),
    )


def _keep_accepted(
    splits: Nodes, leaves: Nodes, test: SplitTest | None, alpha: float | None
) -> Nodes:
    """Turn the nodes whose split has no gain, or fails its test, back into leaves."""
    stop, p_value = splits.stop, leaves.p_value
    if test is not None and alpha is not None:
        p_value = test.p_value
        stop = stop.masked_fill(p_value > alpha, int(Stop.NOT_SIGNIFICANT))
    accepted = stop == int(Stop.SPLIT)
    # For now, the children are stored after all nodes of this depth, in their parents' order.
    offset = len(stop) - arange_like(len(stop), stop) + 2 * (accepted.cumsum(0) - 1)
    nodes = where_fields(accepted, splits, leaves)
    return dataclasses.replace(nodes, left_offset=offset * accepted, stop=stop, p_value=p_value)


def _goes_right(frontier: Frontier, nodes: Nodes) -> Tensor:
    """Return a mask of the rows that go right. It is meaningless for rows of finished leaves."""
    rows, node = frontier.rows, frontier.node.clamp(max=frontier.n_nodes - 1)
    return nodes.goes_right(rows.sample.study.covariates, rows.position, node)


def _next_frontier(
    settings: Settings,
    frontier: Frontier,
    candidates: list[Candidates],
    nodes: Nodes,
    split: Tensor,
) -> tuple[Frontier, list[Candidates]]:
    """Send the rows of the nodes listed in `split` to their children, and score them there."""
    n_children = 2 * len(split)
    left_child = split.new_full((frontier.n_nodes + 1,), n_children)
    left_child.index_copy_(0, split, 2 * arange_like(len(split), split))
    node = take(left_child.int(), frontier.node).add_(_goes_right(frontier, nodes).int())
    node.clamp_(max=n_children)

    scorer, pairs, kept_pairs, kept_rows = frontier.scorer, frontier.pairs, None, None
    if pairs is not None:
        pairs, kept_pairs = pairs.within(node, arange_like(n_children + 1, node) < n_children)
    active = node.clone().ne_(n_children)
    if int(active.sum()) <= tuning.DROPPED * len(node):
        kept_rows = which(active)
        scorer, node = scorer.subset(kept_rows), take(node, kept_rows)
        pairs = pairs and pairs.renumbered(active)
        candidates = [listed.subset(kept_rows) for listed in candidates]
    if frontier.efficient is not None:
        data = frontier.regression
        data = data if data is None or kept_rows is None else data.subset(kept_rows)
        return efficient_frontier(scorer, data, node, n_children), candidates
    if scorer.depends_on_group:
        return score_frontier(scorer, pairs, node, n_children, settings.criterion), candidates

    # A row's Horvitz-Thompson score does not depend on its node, so it is not computed again.
    def select(values: Tensor | None, index: Tensor | None) -> Tensor | None:
        return values if values is None or index is None else take(values, index)

    psi = frontier.psi if kept_rows is None else take(frontier.psi, kept_rows)
    unit_terms = select(frontier.unit_terms, kept_rows)
    pair_terms = select(frontier.pair_terms, kept_pairs)
    return Frontier(scorer, node, n_children, psi, unit_terms, pairs, pair_terms), candidates


def _sort_by_tree(nodes: Nodes, tree: Tensor) -> tuple[Nodes, Tensor, Tensor]:
    """Reorder the nodes by tree. Return the nodes, their trees and each node's new position."""
    tree, order = tree.sort(stable=True)
    old_position = arange_like(len(order), order)
    new_position = torch.empty_like(order).scatter_(0, order, old_position)
    left_offset = take(new_position, old_position + nodes.left_offset) - new_position
    nodes = dataclasses.replace(nodes, left_offset=left_offset)
    return map_fields(lambda values: values.index_select(0, order), nodes), tree, new_position
