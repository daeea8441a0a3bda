"""Every candidate split of some covariates in one flat list, and the sums in each candidate's left child.

A block's candidates are its bins, column by column. A block with missing values is listed twice over: with
them in the last bin, then in the first. A categorical column is listed once for each effect that orders it.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from nct_torch._tensors import concatenate, count_up, take
from nct_torch.tree.bins import Block, narrow
from nct_torch.tree.histograms import Grouping, Histograms

_CANDIDATES_AT_ONCE = 20_000


@dataclass(frozen=True)
class Menu:
    """What each candidate is. Candidates lie along the last dimension."""

    feature: Tensor
    column: Tensor  # among the listed columns of all the blocks
    last: Tensor  # the last bin of present values on the left
    missing_left: Tensor
    only_missing: Tensor  # the candidate whose left child holds just this column's missing values; -1 for none
    cutoff: Tensor  # (trees, candidates); for categories, the last bin
    binary: Tensor  # (trees, candidates)
    margin: Tensor


def _menu(block: Block, effects: int, start: int, first_column: int) -> Menu:
    repeats = effects if block.cutoffs is None else 1
    columns, width = len(block.features) * repeats, block.width
    listed = count_up((1 + block.gaps) * columns * width, block.features)
    column, missing_left = listed // width % columns, listed >= columns * width
    last, own = listed % width - missing_left.long(), column // repeats
    binary = take(block.binary.T, own)
    if block.cutoffs is None:
        cutoff = margin = last.double().expand_as(binary)
    else:
        cutoff = take(block.cutoffs.transpose(0, 1).flatten(1), column * width + last.clamp(min=0))
        margin = cutoff - take(
            block.top.transpose(0, 1).flatten(1), column * width + last.clamp(min=0)
        )
    only_missing = start + (columns + column) * width if block.gaps else torch.full_like(listed, -1)
    return Menu(
        take(block.features, own),
        first_column + column,
        last,
        missing_left,
        only_missing,
        cutoff,
        binary,
        margin,
    )


class Shelf:
    """Blocks whose candidates are compared in one go."""

    def __init__(self, blocks: list[Block], effects: int):
        self.blocks, self.gaps = blocks, any(block.gaps for block in blocks)
        self.columns = [
            len(block.features) * (effects if block.cutoffs is None else 1) for block in blocks
        ]
        menus: list[Menu] = []
        self.sizes: list[int] = []
        for number, block in enumerate(blocks):
            menus.append(_menu(block, effects, sum(self.sizes), sum(self.columns[:number])))
            self.sizes.append(len(menus[-1].last))
        self.menu = menu = concatenate(menus, -1)
        # Ties go to the first covariate, then the lowest cutoff, then the first listed.
        order = (menu.feature * (max(block.width for block in blocks) + 1) + menu.last).argsort(
            stable=True
        )
        self.by_preference = order.flip(0)
        self.preference = self.by_preference.argsort().double()[:, None] + 1


def shelve(blocks: list[Block], effects: int) -> list[Shelf]:
    runs: list[list[Block]] = []
    held = _CANDIDATES_AT_ONCE
    for block in blocks:
        held += (size := len(block.features) * block.width)
        if held > _CANDIDATES_AT_ONCE:
            runs.append([])
            held = size
        runs[-1].append(block)
    return [Shelf(run, effects) for run in runs]


@dataclass(frozen=True)
class Terms:
    """What the rows and pairs add to their nodes. Rows of finished nodes sit in one last, extra node."""

    node: Grouping
    node_and_cell: Grouping  # by cell * (nodes + 1) + node
    copies: Tensor  # (rows,)
    channels: Tensor  # (1 to 3 times lanes, rows) paired: scores, unit terms, and those plus the unit's pair terms
    pairs: (
        tuple[Tensor, Tensor, Grouping, Tensor] | None
    )  # both ends, their node, and paired terms (lanes, pairs)


@dataclass(frozen=True)
class LeftSums:
    counts: Tensor  # (1, candidates, cells + 1, nodes)
    channels: Tensor  # (channels, candidates, nodes)
    pairs: Tensor | None  # (lanes, candidates, nodes) over the pairs that lie wholly on the left


def _running(table: Tensor, missing_first: Tensor | None) -> Tensor:
    """From histograms (channels, columns, width, ..., nodes + 1) to each candidate's sums in the real nodes."""
    if missing_first is not None:
        table = torch.cat([table, missing_first.roll(1, 2)], 1)
    return table[..., :-1].cumsum(2).flatten(1, 2)


def _pairs_inside(
    block: Block, first: Tensor, second: Tensor, node: Grouping, terms: Tensor
) -> Tensor:
    """A pair is on the left when the larger of its two bins is."""
    one, other, width = take(block.bins, first), take(block.bins, second), block.width
    higher = torch.maximum(one, other)
    if not block.gaps:
        return _running(Histograms(higher, width)(terms, node), None)
    # A pair with a missing end is filed apart, under its other end's bin.
    apart = (
        narrow(torch.minimum(one, other), 2 * width)
        .add_(1)
        .mul_(higher.clone().eq_(width - 1))
        .add_(higher)
    )
    whole, gapped = Histograms(apart, 2 * width)(terms, node).split(width, 2)
    by_other_end = whole + gapped
    whole[:, :, -1] = gapped.sum(2)
    return _running(whole, by_other_end)


def left_sums(terms: Terms, block: Block) -> LeftSums:
    counts = block.histograms(terms.copies[None], terms.node_and_cell).unflatten(
        3, (-1, terms.node.groups)
    )
    tables = counts, block.histograms(terms.channels, terms.node)
    counts, channels = (_running(table, table if block.gaps else None) for table in tables)
    return LeftSums(counts, channels, terms.pairs and _pairs_inside(block, *terms.pairs))
