"""The best split of every node of a level. The search sees scores, never what they mean."""

import dataclasses
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from nct_torch import _tuning as tuning
from nct_torch.kernels.chunks import map_chunks
from nct_torch.kernels.tensors import arange_like, concatenate, map_fields, take
from nct_torch.tree.bins import Binned, cut_between, order_categories
from nct_torch.tree.candidates import Candidates
from nct_torch.tree.child_sums import HistogramBuilder, LeftSums
from nct_torch.tree.criterion import Composite, Leaf, in_sample
from nct_torch.tree.nodes import LEFT, RIGHT


@dataclass(frozen=True)
class Level:
    """The nodes at one depth of all trees."""

    builder: HistogramBuilder
    known: dict[Binned, LeftSums]  # the sums of blocks that need no histogram
    tree: Tensor  # (nodes,)
    criterion: Composite
    tolerance: Tensor  # (nodes,) gains closer than this are equal
    allowed: Tensor | None  # (nodes, covariates) which each node may try
    min_size: int

    def left_sums(self, block: Binned) -> LeftSums:
        return self.known[block] if block in self.known else self.builder.left_sums(block)


@dataclass(frozen=True)
class SplitInfo:
    """The best split of each node."""

    gain: Tensor  # N_tr times the gain in Q; -inf where no split is feasible
    feature: Tensor
    cutoff: Tensor  # infinite for categories, and for present against missing
    margin: Tensor
    sides: Tensor  # (nodes, most categories)
    missing_left: Tensor
    n_missing: Tensor
    n_left: Tensor
    binary: Tensor


@dataclass(frozen=True)
class Searched:
    """What the test of a split needs to know of the search over one block."""

    block: Binned
    ordered: Binned  # the same, with its categories in order
    n_left: Tensor  # (nodes, candidates)
    feasible: Tensor  # (nodes, candidates)


def split_gains(level: Level, candidates: Candidates, sums: LeftSums) -> Tensor:
    """(nodes, candidates) every candidate's gain; -inf where it is not feasible."""
    gain = level.criterion.gain(*sums.children())
    return gain.masked_fill_(infeasible(level, candidates, sums), -torch.inf)


def infeasible(level: Level, candidates: Candidates, sums: LeftSums) -> Tensor:
    """Each child needs `min_size` units of every class, and at least one unit."""
    info = candidates.info
    counts = sums.counts[:-1] if level.min_size else sums.counts.sum(0, keepdim=True)
    fewest = (counts[..., -1:] - counts).clamp_(max=counts).amin(0)
    barred = fewest.lt_(max(level.min_size, 1)).bool()
    if candidates.gaps:  # missing against present is a candidate already, with the missing last
        n = sums.counts.sum(0)
        barred |= (n == n[:, info.only_missing]) & info.missing_left
    if candidates.barred is not None:
        barred |= candidates.barred.index_select(0, level.tree)
    if level.allowed is not None:
        barred |= ~take(level.allowed, info.feature)
    return barred


def with_categories_ordered(level: Level, candidates: Candidates) -> tuple[list[Binned], Tensor]:
    """The blocks, and each category's bin in each node: (columns, nodes, most categories)."""
    builder = level.builder
    most = builder.rows.sample.study.schema.most_categories
    blocks = list(candidates.blocks)
    rank = level.tree.new_full((sum(candidates.columns), builder.nodes, most), -1)
    for number, own in enumerate(rank.split(candidates.columns)):
        if blocks[number].categorical:
            blocks[number], found = order_categories(
                blocks[number], builder.rows, builder.node, builder.nodes, builder.scores.psi
            )
            own[..., : found.shape[2]] = found[..., :most]
    return blocks, rank


def _search(level: Level, candidates: Candidates, keep: list[Searched] | None) -> SplitInfo:
    blocks, rank = with_categories_ordered(level, candidates)
    builder = level.builder
    large = len(builder.rows) * tuning.GAIN_BOUNDS >= builder.nodes
    if large and level.criterion.penalised and len(blocks) > 2 and not level.known:
        plain = map_chunks(partial(builder.left_sums, penalty=False), blocks, level.tree.device)
        sums = concatenate(plain, 2)
        barred = infeasible(level, candidates, sums)
        gain = gains_or_bounds(builder, level.criterion, blocks, plain, barred, level.tolerance)
    else:
        if 4 * len(builder.rows) * len(blocks) > tuning.BINNED:
            sums = concatenate(map_chunks(level.left_sums, blocks, level.tree.device), 2)
        else:
            sums = concatenate([level.left_sums(block) for block in blocks], 2)
        gain = split_gains(level, candidates, sums)
    if keep is not None:
        n = sums.weighted_n[0] if len(sums.weighted_n) else sums.counts.sum(0)
        parts = n.split(candidates.sizes, 1), (gain > -torch.inf).split(candidates.sizes, 1)
        keep += map(Searched, candidates.blocks, blocks, *parts)
    return pick_best(level, candidates, gain, sums.counts, rank)


def pick_best(
    level: Level, candidates: Candidates, gain: Tensor, counts: Tensor, rank: Tensor
) -> SplitInfo:
    """The first candidate whose `gain` is the best to within rounding. It overwrites `gain`."""
    best = gain.amax(1)
    tied = gain.ge_((best - level.tolerance)[:, None])
    chosen = candidates.by_preference[tied.mul_(candidates.preference).amax(1).long() - 1]

    info = candidates.info
    node = arange_like(len(chosen), chosen)
    only_missing = take(info.only_missing, chosen)
    n_left = counts[:, node, chosen].sum(0)
    n_missing = counts[:, node, only_missing].sum(0) * (only_missing >= 0)
    missing_left = take(info.missing_left, chosen)
    present_left = ~missing_left & (n_left + n_missing == counts[..., -1].sum(0))
    cutoff, margin = cut_between(info.below[level.tree, chosen], info.above[level.tree, chosen])
    cutoff = cutoff.masked_fill(present_left, torch.inf)

    rank = rank[take(info.column, chosen), node]
    sides = (torch.where(rank <= cutoff[:, None], LEFT, RIGHT) * (rank >= 0)).to(torch.int8)
    cutoff = cutoff.masked_fill(sides.bool().any(1), torch.inf)
    return SplitInfo(
        gain=best,
        feature=take(info.feature, chosen),
        cutoff=cutoff,
        margin=margin.masked_fill(cutoff.isinf(), 0),
        sides=sides,
        missing_left=missing_left,
        n_missing=n_missing,
        n_left=n_left,
        binary=info.binary[level.tree, chosen],
    )


def best_splits(
    level: Level, lists: list[Candidates], keep: list[Searched] | None = None
) -> SplitInfo:
    """Each node's best feasible candidate. What was searched is added to `keep`, if given."""
    if any(block not in level.known for own in lists for block in own.blocks):
        level.builder.prepare()
    found = [_search(level, candidates, keep) for candidates in lists]
    if len(found) == 1:
        return found[0]
    every = map_fields(lambda *parts: torch.stack(parts), *found)
    tied = every.gain >= every.gain.amax(0) - level.tolerance
    first = every.feature.masked_fill(~tied, 2**62).argmin(0)
    return map_fields(lambda values: values[first, arange_like(len(first), first)], every)


def gains_or_bounds(
    builder: HistogramBuilder,
    criterion: Composite,
    blocks: list[Binned],
    plain: list[LeftSums],
    barred: Tensor,
    tolerance: Tensor,
) -> Tensor:
    """(nodes, candidates) each gain or, for a candidate that cannot be the best, a bound on it.

    `plain` are the blocks' sums without the variance's, and `barred` the infeasible candidates.
    """
    unpenalised = dataclasses.replace(criterion, q=in_sample)
    gain = unpenalised.gain(*concatenate(plain, 2).children()).masked_fill_(barred, -torch.inf)
    sizes = [own.psi.shape[2] for own in plain]
    gains, barreds = gain.split(sizes, 1), barred.split(sizes, 1)
    tops = torch.stack([own.amax(1) for own in gains])  # (blocks, nodes)

    def exact(number: int) -> tuple[Tensor, Leaf]:
        left, right = builder.with_penalty(blocks[number], plain[number]).children()
        return criterion.gain(left, right).masked_fill_(barreds[number], -torch.inf), left

    first = tops.argmax(0).unique().tolist()
    found = dict(zip(first, map_chunks(exact, first, gain.device), strict=True))
    node = Leaf(*(own[..., -1:] for own in found[first[0]][1]))
    penalty = unpenalised.value(node) - criterion.value(node)
    best = torch.stack([own.amax(1) for own, _ in found.values()]).amax(0)
    in_reach = (tops + penalty[:, 0] >= best - 2 * tolerance) & (tops > -torch.inf)
    others = [number for number in in_reach.any(1).nonzero()[:, 0].tolist() if number not in found]
    found |= dict(zip(others, map_chunks(exact, others, gain.device), strict=True))

    gain += penalty
    for number, (own, _) in found.items():
        gains[number].copy_(own)
    return gain
