"""The search for the best split of every node at one depth."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from nct_torch import _tuning as tuning
from nct_torch.kernels.chunks import map_chunks
from nct_torch.kernels.tensors import arange_like, concatenate, map_fields, take
from nct_torch.tree.bins import Binned, order_categories
from nct_torch.tree.candidates import Candidates
from nct_torch.tree.child_sums import Frontier, LeftSums, add_penalty, left_sums
from nct_torch.tree.criterion import Composite, Leaf, in_sample, score_statistic
from nct_torch.tree.nodes import LEFT, RIGHT


@dataclass(frozen=True)
class Level:
    """The nodes at one depth of all trees, and the rules for splitting them."""

    frontier: Frontier
    tree: Tensor  # (nodes,) the tree that each node belongs to.
    criterion: Composite | None  # None means that splits are compared by `score_statistic`.
    tolerance: Tensor  # (nodes,) gains that are closer than this count as equal.
    allowed: Tensor | None  # (nodes, covariates) the covariates that each node may try.
    min_size: int
    known_sums: dict[Binned, LeftSums]  # Precomputed left-child sums, by block of covariates.


@dataclass(frozen=True)
class SplitInfo:
    """The best split of each node. See `Nodes` for the meaning of the fields that both have."""

    candidate: Tensor  # The split's position in its list of candidates.
    gain: Tensor  # The gain in Q times N_tr, or the score statistic; -inf if no split is allowed.
    feature: Tensor
    cutoff: Tensor
    margin: Tensor
    sides: Tensor
    missing_left: Tensor
    binary: Tensor
    n_missing: Tensor
    n_left: Tensor


@dataclass(frozen=True)
class Searched:
    """Intermediate results of searching one list of candidates, which the sign-flip test reuses."""

    candidates: Candidates
    ordered_blocks: list[Binned]  # The covariates, with categories sorted by mean score per node.
    category_rank: Tensor  # (columns, nodes, categories) each category's rank by mean score.
    sums: LeftSums
    feasible: Tensor  # (nodes, candidates) whether each split is allowed.


# A search takes the nodes, their candidate splits and the remaining depth, and picks their splits.
Search = Callable[[Level, list[Candidates], int], SplitInfo]


def best_splits(
    level: Level, candidate_lists: list[Candidates], *, keep: bool = False
) -> tuple[SplitInfo, list[Searched]]:
    """Return each node's best feasible split and, if `keep` is true, the intermediate results."""
    winners, kept = [], []
    for candidates in candidate_lists:
        winner, searched = _search_list(level, candidates)
        winners.append(winner)
        kept += [searched] if keep else []
    if len(winners) == 1:
        return winners[0], kept
    stacked = map_fields(lambda *parts: torch.stack(parts), *winners)
    tied = stacked.gain >= stacked.gain.amax(0) - level.tolerance
    first = stacked.feature.masked_fill(~tied, 2**62).argmin(0)
    return map_fields(lambda values: values[first, arange_like(len(first), first)], stacked), kept


def _search_list(level: Level, candidates: Candidates) -> tuple[SplitInfo, Searched]:
    frontier, device = level.frontier, level.tree.device
    blocks, rank = with_categories_ordered(level, candidates)
    penalised = level.criterion is not None and level.criterion.q is not in_sample
    large_nodes = len(frontier.rows) * tuning.GAIN_BOUNDS >= frontier.n_nodes
    if penalised and large_nodes and len(blocks) > 2 and not level.known_sums:
        by_block = map_chunks(partial(left_sums, frontier, penalty=False), blocks, device)
        sums = concatenate(by_block, 2)
        gain = gains_or_bounds(level, blocks, by_block, infeasible(level, candidates, sums))
    else:
        by_block = map_chunks(
            lambda block: level.known_sums.get(block) or left_sums(frontier, block),
            blocks,
            device,
            parallel=4 * len(frontier.rows) * len(blocks) > tuning.BINNED,
        )
        sums = concatenate(by_block, 2)
        gain = split_gains(level, candidates, sums)
    searched = Searched(candidates, blocks, rank, sums, gain > -torch.inf)
    return pick_best(level, candidates, gain, sums.counts, rank), searched


def split_gains(level: Level, candidates: Candidates, sums: LeftSums) -> Tensor:
    """Return every candidate's gain, or -inf if the split is not allowed, (nodes, candidates)."""
    criterion = score_statistic if level.criterion is None else level.criterion.gain
    return criterion(*sums.children()).masked_fill_(infeasible(level, candidates, sums), -torch.inf)


def infeasible(level: Level, candidates: Candidates, sums: LeftSums) -> Tensor:
    """Mark the splits that are not allowed, such as those with a child below `min_size`."""
    info = candidates.info
    counts = sums.counts[:-1] if level.min_size else sums.counts.sum(0, keepdim=True)
    fewest = (counts[..., -1:] - counts).clamp_(max=counts).amin(0)
    barred = fewest.lt_(max(level.min_size, 1)).bool()
    if any(block.has_missing for block in candidates.blocks):
        # Missing versus observed is listed twice. Keep only the version that sends missing right.
        n = sums.counts.sum(0)
        barred |= (n == n[:, info.only_missing]) & info.missing_left
    if candidates.within_rounding is not None:
        barred |= candidates.within_rounding.index_select(0, level.tree)
    if level.allowed is not None:
        barred |= ~take(level.allowed, info.feature)
    return barred


def with_categories_ordered(level: Level, candidates: Candidates) -> tuple[list[Binned], Tensor]:
    """Sort each node's categories by mean score. Return the blocks and the categories' ranks."""
    frontier = level.frontier
    n_categories = frontier.rows.sample.study.schema.most_categories
    blocks = list(candidates.blocks)
    rank = level.tree.new_full((sum(candidates.n_columns), frontier.n_nodes, n_categories), -1)
    for number, block_rank in enumerate(rank.split(candidates.n_columns)):
        if blocks[number].categorical:
            blocks[number], new_bins = order_categories(
                blocks[number], frontier.rows, frontier.node, frontier.n_nodes, frontier.psi
            )
            block_rank[..., : new_bins.shape[2]] = new_bins[..., :n_categories]
    return blocks, rank


def pick_best(
    level: Level, candidates: Candidates, gain: Tensor, counts: Tensor, rank: Tensor
) -> SplitInfo:
    """Return each node's best split. Equal gains go to the first covariate. Overwrites `gain`."""
    best_gain = gain.amax(1)
    tied = gain.ge_((best_gain - level.tolerance)[:, None])
    chosen = candidates.by_preference[tied.mul_(candidates.preference).amax(1).long() - 1]

    info = candidates.info
    node = arange_like(len(chosen), chosen)
    only_missing = take(info.only_missing, chosen)
    n_left = counts[:, node, chosen].sum(0)
    n_missing = counts[:, node, only_missing].sum(0) * (only_missing >= 0)
    missing_left = take(info.missing_left, chosen)
    all_present_go_left = ~missing_left & (n_left + n_missing == counts[..., -1].sum(0))
    cutoff, margin = _midpoint(info.below[level.tree, chosen], info.above[level.tree, chosen])
    cutoff = cutoff.masked_fill(all_present_go_left, torch.inf)

    rank = rank[take(info.column, chosen), node]
    sides = (torch.where(rank <= cutoff[:, None], LEFT, RIGHT) * (rank >= 0)).to(torch.int8)
    cutoff = cutoff.masked_fill(sides.bool().any(1), torch.inf)
    return SplitInfo(
        candidate=chosen,
        gain=best_gain,
        feature=take(info.feature, chosen),
        cutoff=cutoff,
        margin=margin.masked_fill(cutoff.isinf(), 0),
        sides=sides,
        missing_left=missing_left,
        binary=info.binary[level.tree, chosen],
        n_missing=n_missing,
        n_left=n_left,
    )


def _midpoint(below: Tensor, above: Tensor) -> tuple[Tensor, Tensor]:
    """Return the cutoff midway between two values, and its distance from the nearer one."""
    middle = below / 2 + above / 2
    cutoff = torch.where(middle < above, middle, below)
    return cutoff, torch.minimum(cutoff - below, above - cutoff).nan_to_num_(0, 0, 0)


def gains_or_bounds(
    level: Level, blocks: list[Binned], by_block: list[LeftSums], barred: Tensor
) -> Tensor:
    """Return each candidate's gain, or only an upper bound in blocks that cannot hold the winner.

    The variance penalty is slow to compute. A gain is the unpenalised gain, plus the parent's
    penalty, minus the children's. Leaving out the children's, which are at least 0, bounds it.

    Args:
        level: the nodes to split. Their criterion must have a variance penalty.
        blocks, by_block: the binned covariates, and their left-child sums without variance terms.
        barred: a mask of the infeasible candidates.
    """
    criterion = level.criterion
    assert criterion is not None
    unpenalised = dataclasses.replace(criterion, q=in_sample)
    gain = unpenalised.gain(*concatenate(by_block, 2).children()).masked_fill_(barred, -torch.inf)
    sizes = [sums.psi.shape[2] for sums in by_block]
    block_gain, block_barred = gain.split(sizes, 1), barred.split(sizes, 1)
    block_best = torch.stack([gains.amax(1) for gains in block_gain])

    def exact_gains(number: int) -> tuple[Tensor, Leaf]:
        left, right = add_penalty(by_block[number], level.frontier, blocks[number]).children()
        return criterion.gain(left, right).masked_fill_(block_barred[number], -torch.inf), left

    leaders = block_best.argmax(0).unique().tolist()
    exact = dict(zip(leaders, map_chunks(exact_gains, leaders, gain.device), strict=True))
    whole_node = Leaf(*(sums[..., -1:] for sums in exact[leaders[0]][1]))
    node_penalty = unpenalised.value(whole_node) - criterion.value(whole_node)
    best = torch.stack([gains.amax(1) for gains, _ in exact.values()]).amax(0)
    can_win = block_best + node_penalty[:, 0] >= best - 2 * level.tolerance
    can_win &= block_best > -torch.inf
    others = [number for number in can_win.any(1).nonzero()[:, 0].tolist() if number not in exact]
    exact |= dict(zip(others, map_chunks(exact_gains, others, gain.device), strict=True))

    gain += node_penalty
    for number, (gains, _) in exact.items():
        block_gain[number].copy_(gains)
    return gain
