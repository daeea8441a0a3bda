"""The best split of every node of a level, from the sums in each candidate's left child.

A pair lies in the right child when neither end is on the left. So the right child's variance is the node's,
less the terms of each left unit and its pairs, plus the left child's pairs, which that counted twice. One
histogram of pairs thus serves both children.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from nct_torch._tensors import concatenate, count_up, map_chunks, map_fields, take
from nct_torch.estimation.rows import Rows
from nct_torch.tree.bins import ELEMENTS_AT_ONCE, Block, order_categories
from nct_torch.tree.candidates import LeftSums, Shelf
from nct_torch.tree.criterion import Worth
from nct_torch.tree.histograms import unpaired
from nct_torch.tree.significance import Multipliers
from nct_torch.tree.structure import LEFT, RIGHT


@dataclass(frozen=True)
class Level:
    """The nodes at one depth of all trees. Rows of finished nodes sit in one extra node, `len(tree)`."""

    rows: Rows
    tree: Tensor  # (nodes,)
    node: Tensor  # (rows,)
    psi: Tensor  # (effects, rows)
    left_sums: Callable[[Block], LeftSums]
    scale: Tensor  # (2, lanes, 1, nodes, 1 or 2) what multiplies sums of scores, then of variance terms
    tolerance: Tensor  # (nodes,) gains closer than this are equal
    allowed: Tensor | None  # (covariates, nodes)
    min_size: int
    worth: Worth
    multipliers: Multipliers | None


@dataclass(frozen=True)
class Splits:
    """The best split of each node."""

    gain: Tensor  # -inf where none is feasible
    feature: Tensor
    cutoff: Tensor  # for categories, the last bin on the left
    sides: Tensor  # (nodes, most categories)
    missing_left: Tensor
    n_missing: Tensor
    n_left: Tensor
    binary: Tensor
    statistic: Tensor  # the studentised gain, if splits are tested
    margin: Tensor


def gains(level: Level, shelf: Shelf, blocks: list[Block]) -> tuple[Tensor, Tensor]:
    """Every candidate's gain (-inf if it is infeasible) and left size, both (candidates, nodes).

    `blocks` are the shelf's, with their categories in order. The last candidate sends everything left.
    """
    if len(level.rows) * len(blocks) > ELEMENTS_AT_ONCE // 4:
        sums = concatenate(map_chunks(level.left_sums, blocks, level.tree.device), 1)
    else:
        sums = concatenate([level.left_sums(block) for block in blocks], 1)
    n_left, in_cells = sums.counts[0].sum(1), sums.counts[0, :, :-1]
    n_right = n_left[-1] - n_left

    total, *spread = unpaired(sums.channels).split(level.scale.shape[1])
    left = right = None
    if sums.pairs is not None:
        left = spread[0].add_(unpaired(sums.pairs))
        right = unpaired(sums.pairs).sub_(spread[1]).add_(left[:, -1:])
    elif spread:
        left, right = spread[0], spread[0][:, -1:] - spread[0]
    gain = level.worth(n_left, total.mul_(level.scale[0]), left, level.scale[1])
    gain = (
        level.worth(n_right, total[:, -1:] - total, right, level.scale[1]).add_(gain).sub_(gain[-1])
    )

    if level.min_size:
        infeasible = (
            torch.minimum(in_cells, in_cells[-1] - in_cells).amin(1).lt_(level.min_size).bool()
        )
    else:
        infeasible = torch.minimum(n_left, n_right) == 0
    if shelf.gaps:  # missing against present is a candidate already, with the missing last
        infeasible |= (n_left == n_left[shelf.menu.only_missing]) & shelf.menu.missing_left[:, None]
    if level.allowed is not None:
        infeasible |= ~level.allowed.index_select(0, shelf.menu.feature)
    return gain.masked_fill_(infeasible, -torch.inf), n_left


def _order(level: Level, shelf: Shelf) -> tuple[list[Block], Tensor]:
    """The blocks with their categories in order, and each category's bin (columns, nodes, most categories)."""
    nodes, most, blocks = (
        len(level.tree),
        level.rows.sample.study.schema.most_categories,
        list(shelf.blocks),
    )
    rank = level.tree.new_full((sum(shelf.columns), nodes, most), -1)
    for number, own in enumerate(rank.split(shelf.columns)):
        if blocks[number].cutoffs is None:
            blocks[number], found = order_categories(
                blocks[number], level.rows, level.node, nodes, level.psi
            )
            own[..., : found.shape[2]] = found[..., :most]
    return blocks, rank


def _search(level: Level, shelf: Shelf) -> tuple[Splits, Tensor | None]:
    """The best splits on one shelf, and the multiplier bootstrap's maxima over it, (nodes, draws)."""
    menu, node = shelf.menu, count_up(len(level.tree), level.tree)
    blocks, rank = _order(level, shelf)
    gain, sizes = gains(level, shelf, blocks)
    best = gain.amax(0)
    preference = gain.clone().ge_(best - level.tolerance).mul_(shelf.preference).amax(0)
    chosen = shelf.by_preference[preference.long() - 1]

    n_left, only_missing = sizes[chosen, node], take(menu.only_missing, chosen)
    n_missing, missing_left = (
        sizes[only_missing, node] * (only_missing >= 0),
        take(menu.missing_left, chosen),
    )
    present_left = ~missing_left & (n_left + n_missing == sizes[-1])
    cutoff = menu.cutoff[level.tree, chosen].masked_fill(present_left, torch.inf)
    rank = rank[take(menu.column, chosen), node]
    sides = (torch.where(rank <= cutoff[:, None], LEFT, RIGHT) * (rank >= 0)).to(torch.int8)
    statistic, maxima = torch.zeros_like(best), None
    if level.multipliers is not None:
        parts = zip(
            shelf.blocks,
            blocks,
            sizes.split(shelf.sizes),
            gain.isfinite().split(shelf.sizes),
            strict=True,
        )
        tested = [level.multipliers.test(*part) for part in parts]
        statistic = torch.cat([own for own, _ in tested])[chosen, node]
        maxima = torch.stack([own for _, own in tested]).amax(0)
    feature, binary = take(menu.feature, chosen), menu.binary[level.tree, chosen]
    return Splits(
        best,
        feature,
        cutoff,
        sides,
        missing_left,
        n_missing,
        n_left,
        binary,
        statistic,
        menu.margin[level.tree, chosen].nan_to_num(0, 0, 0),
    ), maxima


def best_splits(level: Level, shelves: list[Shelf]) -> tuple[Splits, Tensor]:
    """Each node's best candidate and its p-value."""
    found = [_search(level, shelf) for shelf in shelves]
    best = found[0][0]
    if len(found) > 1:
        every = map_fields(lambda *parts: torch.stack(parts), *(splits for splits, _ in found))
        tied = every.gain >= every.gain.amax(0) - level.tolerance
        shelf, node = (
            every.feature.masked_fill(~tied, 2**62).argmin(0),
            count_up(len(level.tree), level.tree),
        )
        best = map_fields(lambda values: values[shelf, node], every)
    if level.multipliers is None:
        return best, torch.full_like(best.gain, torch.nan)
    maxima = torch.stack([maxima for _, maxima in found if maxima is not None]).amax(0)
    beaten = (maxima >= best.statistic[:, None] * (1 - 1e-9)).sum(1).double()
    return best, ((beaten + 1) / (maxima.shape[1] + 1)).masked_fill(
        best.gain == -torch.inf, torch.nan
    )
