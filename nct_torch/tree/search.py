"""The best split of every node of a level, from histograms and their cumulative sums.

A pair lies in the left child when the larger of its two bins does. It lies in the right child when neither
end is on the left, so the right child's sum is the node's, less the terms of each left unit's pairs, plus
the left child's pairs, which that counted twice. One histogram of pairs thus serves both children.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from nct_torch._tensors import concatenate, count_up, map_chunks, map_fields, sum_by, take
from nct_torch.estimation.rows import Rows
from nct_torch.tree.bins import ELEMENTS_AT_ONCE, Block, order_categories
from nct_torch.tree.criterion import Worth
from nct_torch.tree.significance import Multipliers
from nct_torch.tree.structure import LEFT, RIGHT


@dataclass(frozen=True)
class Level:
    """The nodes at one depth of all trees. Rows of finished nodes sit in one extra node, `len(tree)`."""

    rows: Rows
    tree: Tensor  # (nodes,)
    node: Tensor  # (rows,)
    psi: Tensor  # (effects, rows)
    channels: Tensor  # (1 to 3 times effects, rows): scores, unit terms, and those plus the unit's pair terms
    pairs: tuple[Tensor, Tensor, Tensor] | None  # both ends, and the terms (effects, pairs)
    tolerance: Tensor  # (nodes,) gains closer than this are equal
    allowed: Tensor | None  # (covariates, nodes)
    min_size: int
    worth: Worth
    multipliers: Multipliers | None


@dataclass(frozen=True)
class Candidates:
    """The best split of each column in each node, (columns, nodes); or of each node, (nodes,)."""

    gain: Tensor  # -inf where none is feasible
    feature: Tensor
    cutoff: Tensor  # for categories, the last bin on the left
    sides: Tensor  # (..., most categories)
    missing_left: Tensor
    n_missing: Tensor
    n_left: Tensor
    binary: Tensor
    statistic: Tensor  # the studentised gain, if splits are tested


def _running(values: Tensor, slot: Tensor, nodes: int, width: int) -> Tensor:
    """Sums of `values` (channels, items) up to each bin: (channels, columns, nodes, width)."""
    table = sum_by(values[:, None].expand(-1, len(slot), -1), slot, (nodes + 1) * width)
    return table.unflatten(2, (-1, width))[:, :, :nodes].cumsum(3)


def gains(level: Level, block: Block) -> tuple[Tensor, Tensor]:
    """Every candidate's gain (-inf if it is infeasible) and left size, both (columns, nodes, width)."""
    rows, nodes, width, effects = level.rows, len(level.tree), block.width, len(level.psi)
    cells, span = rows.sample.cells, (nodes + 1) * width
    start = level.node * width
    slot = block.bins.long().add_(start)
    sums = _running(level.channels, slot, nodes, width)
    counts = sum_by(rows.copies.expand_as(slot), slot.add_(rows.cell, alpha=span), (cells + 1) * span)
    counts = counts.unflatten(1, (cells + 1, -1, width))[:, :, :nodes].cumsum(3)
    n_left, in_cells = counts.sum(1), counts[:, :cells]
    n_right = n_left[..., -1:] - n_left

    total, left, right = sums[:effects], None, None
    if len(sums) > effects:
        left = sums[effects : 2 * effects]
        if level.pairs is None:
            right = left[..., -1:] - left
        else:
            first, second, terms = level.pairs
            higher = torch.maximum(take(block.bins, first), take(block.bins, second))
            inside = _running(terms, higher.long().add_(take(start, first)), nodes, width)
            left += inside
            right = inside.sub_(sums[2 * effects :]).add_(left[..., -1:])
    gain = level.worth(n_left, total, left)
    gain = level.worth(n_right, total[..., -1:] - total, right).add_(gain).sub_(gain[..., -1:])

    if level.min_size:
        infeasible = torch.minimum(in_cells, in_cells[..., -1:] - in_cells).amin(1) < level.min_size
    else:
        infeasible = torch.minimum(n_left, n_right) == 0
    if block.missing == "first":  # missing against present is a candidate of the other block
        infeasible |= n_left == n_left[..., :1]
    if level.allowed is not None:
        infeasible |= ~level.allowed.index_select(0, block.features)[..., None]
    return gain.masked_fill_(infeasible, -torch.inf), n_left


def _best_in_columns(level: Level, block: Block, rank: Tensor | None) -> tuple[Candidates, Tensor | None]:
    """The candidates, and the multiplier bootstrap's maxima over these columns, (nodes, draws)."""
    gain, sizes = gains(level, block)
    best = gain.amax(2)
    chosen = (gain >= (best - level.tolerance)[..., None]).view(torch.uint8).argmax(2, keepdim=True)
    n_left, n_missing = sizes.gather(2, chosen)[..., 0], torch.zeros_like(best)
    if block.cutoffs is None:
        cutoff = chosen[..., 0].double() - float(block.missing == "first")
    else:
        cutoff = block.cutoffs[count_up(len(best), best)[:, None], level.tree, chosen[..., 0]]
    if block.missing == "last":
        n_missing = sizes[..., -1] - sizes[..., -2]
        cutoff = cutoff.masked_fill(n_left == sizes[..., -2], torch.inf)
    elif block.missing == "first":
        n_missing = sizes[..., 0]
    sides = best.new_zeros(*best.shape, level.rows.sample.study.schema.most_categories, dtype=torch.int8)
    if rank is not None:
        rank = rank[..., : sides.shape[2]]
        sides[..., : rank.shape[2]] = torch.where(rank <= cutoff[..., None], LEFT, RIGHT) * (rank >= 0)
    statistic, maxima = torch.zeros_like(best), None
    if level.multipliers is not None:
        statistic, maxima = level.multipliers.cutoffs(block, sizes, gain > -torch.inf, chosen)
    candidates = Candidates(
        best,
        block.features[:, None].expand_as(best),
        cutoff,
        sides,
        torch.full_like(best, block.missing == "first", dtype=torch.bool),
        n_missing,
        n_left,
        take(block.binary, level.tree),
        statistic,
    )
    return candidates, maxima


def _search_block(level: Level, block: Block) -> list[tuple[Candidates, Tensor | None]]:
    ordered, rank = block, None
    if block.cutoffs is None:
        ordered, rank = order_categories(block, level.rows, level.node, len(level.tree), level.psi)
    found = [_best_in_columns(level, ordered, rank)]
    if block.missing:
        found.append(_best_in_columns(level, ordered.with_missing_first(), rank))
    if rank is not None and level.multipliers is not None:
        usable = torch.stack([candidates.gain for candidates, _ in found]).amax(0) > -torch.inf
        found[0] = (
            found[0][0],
            level.multipliers.categories(block, usable.unflatten(0, (len(block.features), -1)).any(1)),
        )
    return found


def best_splits(level: Level, blocks: list[Block]) -> tuple[Candidates, Tensor]:
    """Each node's best candidate and its p-value. Ties go to the first covariate, then the lowest cutoff."""
    if len(level.node) * len(blocks) > ELEMENTS_AT_ONCE // 4:
        searched = map_chunks(lambda block: _search_block(level, block), blocks, level.node.device)
    else:
        searched = [_search_block(level, block) for block in blocks]
    found = [result for results in searched for result in results]
    every = concatenate([candidates for candidates, _ in found])
    tied = every.gain >= every.gain.amax(0) - level.tolerance
    for key in (every.feature.double(), every.cutoff):
        tied &= key == key.masked_fill(~tied, torch.inf).amin(0)
    column, nodes = tied.view(torch.uint8).argmax(0), count_up(len(level.tree), level.tree)
    best = map_fields(lambda values: values[column, nodes], every)
    if level.multipliers is None:
        return best, torch.full_like(best.gain, torch.nan)
    maxima = torch.stack([maxima for _, maxima in found if maxima is not None]).amax(0)
    beaten = (maxima >= best.statistic[:, None] * (1 - 1e-9)).sum(1).double()
    return best, ((beaten + 1) / (maxima.shape[1] + 1)).masked_fill(best.gain == -torch.inf, torch.nan)
