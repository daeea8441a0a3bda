"""The best split of every node of a level, from histograms and their cumulative sums.

A pair lies in the left child when the larger of its two bins does. It lies in the right child when neither
end is on the left, so the right child's sum is the node's, less the terms of each left unit's pairs, plus
the left child's pairs, which that counted twice. One histogram of pairs thus serves both children.

A block with missing values is searched twice over: its columns with them last, then with them first.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from nct_torch._tensors import concatenate, count_up, first_true, map_chunks, map_fields, take
from nct_torch.estimation.rows import Rows
from nct_torch.tree.bins import ELEMENTS_AT_ONCE, Block, narrow, order_categories
from nct_torch.tree.criterion import Worth
from nct_torch.tree.histograms import Grouping, Histograms, unpaired
from nct_torch.tree.significance import Multipliers
from nct_torch.tree.structure import LEFT, RIGHT


@dataclass(frozen=True)
class Level:
    """The nodes at one depth of all trees. Rows of finished nodes sit in one extra node, `len(tree)`."""

    rows: Rows
    tree: Tensor  # (nodes,)
    node: Grouping  # of the rows
    node_and_cell: Grouping  # of the rows, by cell * (nodes + 1) + node
    psi: Tensor  # (effects, rows)
    channels: Tensor  # (1 to 3 times lanes, rows) paired: scores, unit terms, and those plus the unit's pair terms
    pairs: tuple[Tensor, Tensor, Grouping, Tensor] | None  # both ends, their node, and the paired terms (lanes, pairs)
    scale: Tensor  # (2, lanes, 1, 1, nodes, 1 or 2) what multiplies sums of scores, then of variance terms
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


def _running(table: Tensor, block: Block) -> Tensor:
    """From histograms (channels, columns, width, ..., nodes + 1) to the sums up to each bin in the real nodes."""
    table = table[..., :-1]
    return (torch.cat([table, table.roll(1, 2)], 1) if block.gaps else table).cumsum(2, dtype=table.dtype)


def _pairs_inside(block: Block, first: Tensor, second: Tensor, node: Grouping, terms: Tensor) -> Tensor:
    """The terms of the pairs that lie wholly on the left, as from `_running`."""
    one, other, width = take(block.bins, first), take(block.bins, second), block.width
    higher = torch.maximum(one, other)
    if not block.gaps:
        return _running(Histograms(higher, width)(terms, node), block)
    # A pair with a missing end is filed apart, under its other end's bin.
    apart = narrow(torch.minimum(one, other), 2 * width).add_(1).mul_(higher.clone().eq_(width - 1)).add_(higher)
    whole, gapped = Histograms(apart, 2 * width)(terms, node)[..., :-1].split(width, 2)
    missing_first = (whole + gapped).roll(1, 2)
    whole[:, :, -1] = gapped.sum(2)
    return torch.cat([whole, missing_first], 1).cumsum(2)


def gains(level: Level, block: Block) -> tuple[Tensor, Tensor]:
    """Every candidate's gain (-inf if it is infeasible) and left size, both (columns, width, nodes)."""
    rows, groups, lanes = level.rows, len(level.tree) + 1, level.scale.shape[1]
    histograms, cells = Histograms(block.bins, block.width), rows.sample.cells
    counts = histograms(rows.copies[None], level.node_and_cell).int()
    counts = _running(counts.unflatten(3, (-1, groups)), block)[0]  # (columns, width, cells + 1, nodes)
    n_left, in_cells = counts.sum(2, dtype=torch.int32).double(), counts[:, :, :cells]
    n_right = n_left[:, -1:] - n_left

    sums = unpaired(_running(histograms(level.channels, level.node), block)).split(lanes)
    total, left, right = sums[0].mul_(level.scale[0]), None, None
    if level.pairs is not None:
        inside = unpaired(_pairs_inside(block, *level.pairs))
        left = sums[1].add_(inside)
        right = inside.sub_(sums[2]).add_(left[:, :, -1:])
    elif len(sums) > 1:
        left, right = sums[1], sums[1][:, :, -1:] - sums[1]
    gain = level.worth(n_left, total, left, level.scale[1])
    gain = level.worth(n_right, total[:, :, -1:] - total, right, level.scale[1]).add_(gain).sub_(gain[:, -1:])

    if level.min_size:
        infeasible = torch.minimum(in_cells, in_cells[:, -1:] - in_cells).amin(2).lt_(level.min_size).bool()
    else:
        infeasible = torch.minimum(n_left, n_right) == 0
    if block.gaps:  # missing against present is a candidate already, with the missing last
        infeasible[len(block.bins) :] |= n_left[len(block.bins) :] == n_left[len(block.bins) :, :1]
    if level.allowed is not None:
        infeasible |= ~level.allowed.index_select(0, block.twice(block.features))[:, None]
    return gain.masked_fill_(infeasible, -torch.inf), n_left


def _search_block(level: Level, given: Block) -> tuple[Candidates, Tensor | None]:
    """Each column's candidates, and the multiplier bootstrap's maxima over these columns, (nodes, draws)."""
    block, rank = given, None
    if given.cutoffs is None:
        block, rank = order_categories(given, level.rows, level.node.group, len(level.tree), level.psi)
    gain, sizes = gains(level, block)
    best, columns = gain.amax(1), len(block.bins)
    chosen = first_true(gain.clone().ge_((best - level.tolerance)[:, None]), 1)
    n_left, n_missing = sizes.gather(1, chosen[:, None])[:, 0], torch.zeros_like(best)
    column = count_up(len(best), best)[:, None]
    missing_left = (column >= columns).expand_as(best)
    last = chosen - missing_left.long()  # the last bin of present values on the left
    cutoff = last.double() if block.cutoffs is None else block.cutoffs[column % columns, level.tree, last]
    if block.gaps:
        n_missing = block.twice(sizes[columns:, 0])
        cutoff[:columns].masked_fill_(n_left[:columns] == sizes[:columns, -2], torch.inf)
    sides = best.new_zeros(*best.shape, level.rows.sample.study.schema.most_categories, dtype=torch.int8)
    if rank is not None:
        rank = block.twice(rank[..., : sides.shape[2]])
        sides[..., : rank.shape[2]] = torch.where(rank <= cutoff[..., None], LEFT, RIGHT) * (rank >= 0)
    statistic, maxima = torch.zeros_like(best), None
    if level.multipliers is not None:
        statistic, maxima = level.multipliers.cutoffs(block, sizes.mT, gain.mT > -torch.inf, chosen[..., None])
        if rank is not None:
            usable = (best > -torch.inf).view(1 + block.gaps, len(given.bins), -1, len(level.tree))
            maxima = torch.maximum(maxima, level.multipliers.categories(given, usable.any(2).any(0)))
    feature, binary = block.twice(block.features)[:, None].expand_as(best), take(block.twice(block.binary), level.tree)
    return Candidates(best, feature, cutoff, sides, missing_left, n_missing, n_left, binary, statistic), maxima


def best_splits(level: Level, blocks: list[Block]) -> tuple[Candidates, Tensor]:
    """Each node's best candidate and its p-value. Ties go to the first covariate, then the lowest cutoff."""
    if len(level.rows) * len(blocks) > ELEMENTS_AT_ONCE // 4:
        found = map_chunks(lambda block: _search_block(level, block), blocks, level.tree.device)
    else:
        found = [_search_block(level, block) for block in blocks]
    every = concatenate([candidates for candidates, _ in found])
    tied = every.gain >= every.gain.amax(0) - level.tolerance
    for key in (every.feature.double(), every.cutoff):
        tied &= key == key.masked_fill(~tied, torch.inf).amin(0)
    column, nodes = first_true(tied, 0), count_up(len(level.tree), level.tree)
    best = map_fields(lambda values: values[column, nodes], every)
    if level.multipliers is None:
        return best, torch.full_like(best.gain, torch.nan)
    maxima = torch.stack([maxima for _, maxima in found if maxima is not None]).amax(0)
    beaten = (maxima >= best.statistic[:, None] * (1 - 1e-9)).sum(1).double()
    return best, ((beaten + 1) / (maxima.shape[1] + 1)).masked_fill(best.gain == -torch.inf, torch.nan)
