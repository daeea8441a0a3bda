"""Splits that aim at what a budget can buy, and the leaves' shares of that budget.

A split that best predicts the scores often misses where the budget runs out. At a price λ for each
unit of cost, a leaf is worth its surplus, max(0, Σ ψ - λ Σ cost), and surpluses add up over leaves.
So for each of a range of prices, every node takes the split with the most surplus two levels down.
The price whose leaves buy the most within the budget wins.

The search is given two scores for each unit: what treating it gains, and what that costs.
"""

import dataclasses
from functools import partial

import torch
from torch import Tensor

from nct_torch.kernels.chunks import map_chunks
from nct_torch.kernels.tensors import arange_like, concatenate, safe_divide
from nct_torch.tree.bins import Binned
from nct_torch.tree.candidates import Candidates, list_candidates
from nct_torch.tree.child_sums import LeftSums, left_sums
from nct_torch.tree.search import (
    Level,
    SplitInfo,
    infeasible,
    pick_best,
    split_gains,
    with_categories_ordered,
)

_PRICES = 32
_LOOKED_INTO = 5  # columns, those that best predict the scores, whose splits are looked beyond
_ROUNDING = 1e-9  # of the sum of the scores' sizes


def allocate(gain: Tensor, cost: Tensor, price: Tensor, budget: Tensor | float) -> Tensor:
    """Each leaf's probability of treatment, along the last dimension.

    Leaves are served in the order of `gain / cost`. Treating all of one takes its `price` out of
    the budget; the last gets a fraction, and a leaf that gains nothing gets nothing.
    """
    order = (gain / cost).nan_to_num(0).argsort(dim=-1, descending=True, stable=True)
    wanted = (price * (gain > 0)).gather(-1, order)
    left = (budget - (wanted.cumsum(-1) - wanted)).clamp(min=0)
    served = torch.where(wanted <= left, 1.0, left / wanted)
    return torch.zeros_like(served).scatter_(-1, order, served) * (gain > 0)


def surplus(sums: Tensor, prices: Tensor) -> Tensor:
    """max(0, Σ ψ - λ Σ cost), (prices, ...), from the two `sums` (2, ...)."""
    gain, cost = sums
    return torch.addcmul(gain, prices.view(-1, *[1] * cost.dim()), cost, value=-1).clamp_(min=0)


def _divided(whole: Tensor, left: Tensor, barred: Tensor, prices: Tensor) -> tuple[Tensor, Tensor]:
    """The most surplus of each group with one split or none, (prices, groups), and its two leaves'
    sums (2, prices, groups, 2). `whole` is (2, groups), and `left` (2, groups, candidates)."""
    split = surplus(left, prices).add_(surplus(whole[..., None] - left, prices))
    best, chosen = split.masked_fill_(barred, -torch.inf).max(2)
    unsplit = surplus(whole, prices)
    part = left[:, arange_like(left.shape[1], left), chosen] * (best > unsplit)
    return best.maximum(unsplit), torch.stack([part, whole[:, None] - part], 3)


class BudgetSearch:
    """Chooses the splits of one tree, a level at a time. `budget` is a share of the whole cost."""

    def __init__(self, budget: float):
        self.budget = budget
        self._finished: list[Tensor] = []  # the sums (2, leaves) of earlier levels' leaves

    def __call__(self, level: Level, lists: list[Candidates], levels_left: int) -> SplitInfo:
        frontier = level.frontier
        candidates = list_candidates([block for own in lists for block in own.blocks], 2, 1)
        blocks, rank = with_categories_ordered(level, candidates)
        sums = concatenate(map_chunks(partial(left_sums, frontier), blocks, level.tree.device), 2)
        barred = infeasible(level, candidates, sums)
        whole = sums.psi[..., -1]
        children = torch.stack([sums.psi, whole[..., None] - sums.psi], 3)
        prices = _price_range(children[:, ~barred].flatten(1))

        # For each price, node and candidate: the surplus, and the sums of up to four leaves.
        value = surplus(children, prices).sum(3)
        leaves = torch.nn.functional.pad(children, (0, 2))[:, None].repeat(1, len(prices), 1, 1, 1)
        if levels_left > 1:
            for place, bins in _promising_columns(level, candidates, blocks, sums):
                value[..., place], leaves[:, :, :, place] = _look_ahead(level, bins, blocks, prices)
        gain = (value - surplus(whole, prices)[..., None]).masked_fill_(barred, -torch.inf)
        scale = frontier.sum_by_node(frontier.psi[:1].abs()).sum()
        gain = gain.masked_fill_(gain.abs() <= _ROUNDING * scale, 0)

        best, chosen = gain.max(2)
        price = arange_like(len(prices), prices)[:, None]
        planned = leaves[:, price, arange_like(frontier.n_nodes, prices), chosen]
        unsplit = torch.nn.functional.pad(whole[:, None, :, None], (0, 3))
        winner = self._bought(
            torch.where((best > 0)[..., None], planned, unsplit).flatten(2)
        ).argmax()
        self._finished.append(whole[:, ~(best[winner] > 0)])
        # The grower's tolerance suits gains that grow with the number of units alone.
        found = gain[winner] * (len(frontier.rows) / scale.clamp(min=1e-300))
        return pick_best(level, candidates, found, sums.counts, rank)

    def _bought(self, leaves: Tensor) -> Tensor:
        """(prices,) what the budget buys from `leaves` (2, prices, leaves) and earlier ones."""
        earlier = [own[:, None].expand(-1, leaves.shape[1], -1) for own in self._finished]
        gain, cost = torch.cat([*earlier, leaves], 2)
        return (allocate(gain, cost, cost, self.budget * cost[0].sum()) * gain).sum(1)


def _price_range(sums: Tensor) -> Tensor:
    """0, and prices that span what the possible children gain for their cost."""
    worth = torch.cat([safe_divide(*sums).clamp(min=0), sums.new_zeros(int(not sums.shape[1]))])
    steps = arange_like(_PRICES, sums) / (_PRICES - 1)
    return torch.cat([sums.new_zeros(1), worth.min() + (worth.max() - worth.min()) * steps**2])


def _promising_columns(
    level: Level, candidates: Candidates, blocks: list[Binned], sums: LeftSums
) -> list[tuple[slice, tuple[Tensor, int]]]:
    """Where the best columns' candidates lie in the list, and those columns' bins and width."""
    gain = split_gains(level, candidates, sums).clamp(min=0)
    columns, fit, start = [], [], 0
    for block, own in zip(blocks, gain.split(candidates.n_candidates, 1), strict=True):
        fit.append(own.unflatten(1, (-1, block.width)).amax(2).sum(0))
        missing_first = [
            (bins.long() + 1) % block.width for bins in block.bins if block.has_missing
        ]
        for bins in [*block.bins, *missing_first]:
            columns.append((slice(start, start + block.width), (bins, block.width)))
            start += block.width
    order = torch.cat(fit).argsort(descending=True, stable=True)
    return [columns[number] for number in order[:_LOOKED_INTO].tolist()]


def _look_ahead(
    level: Level, column: tuple[Tensor, int], blocks: list[Binned], prices: Tensor
) -> tuple[Tensor, Tensor]:
    """For each cut of one column, the surplus (prices, nodes, cuts) when both children take their
    best split too, and the sums of the four leaves (2, prices, nodes, cuts, 4)."""
    bins, width = column
    nodes = level.frontier.n_nodes
    group = torch.add(bins, level.frontier.node, alpha=width).clamp_(max=nodes * width)
    by_bin = dataclasses.replace(level.frontier, node=group.int(), n_nodes=nodes * width)
    sums = concatenate(map_chunks(partial(left_sums, by_bin), blocks, bins.device), 2)

    def in_children(values: Tensor) -> Tensor:
        left = values.unflatten(1, (nodes, width)).cumsum(2)
        return torch.stack([left, left[:, :, -1:] - left], 3).flatten(1, 3)

    counts = in_children(sums.counts[:-1])
    barred = torch.minimum(counts, counts[..., -1:] - counts).amin(0) < level.min_size
    psi = in_children(sums.psi)
    value, leaves = _divided(psi[..., -1], psi, barred, prices)
    return value.view(len(prices), nodes, width, 2).sum(3), leaves.view(2, -1, nodes, width, 4)
