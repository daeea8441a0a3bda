"""The search for the splits that gain the most within a budget, and the allocation of that budget.

The split that best predicts the scores is often a poor boundary between those whom the budget can
cover and the rest, so the search uses prices instead. At a price λ per unit of cost, a leaf's
surplus is max(0, Σ ψ - λ Σ cost), and surpluses add up over leaves. For each price in a range,
every node finds the split with the largest surplus when its children may split once more. The
search then keeps the price whose leaves gain the most within the budget.

Each unit has two scores: the gain from treating it, and the cost. Arrays of their sums therefore
have a first axis of length 2.

Many splits have exactly the same surplus, for example when every leaf has a positive surplus.
Every comparison therefore has a tolerance, so that rounding never decides the rule.
"""

import dataclasses
import math
from dataclasses import dataclass, field
from functools import partial

import torch
from torch import Tensor

from nct_torch.kernels.chunks import map_chunks
from nct_torch.kernels.tensors import arange_like, concatenate, safe_divide
from nct_torch.tree.bins import Binned
from nct_torch.tree.candidates import Candidates, list_candidates
from nct_torch.tree.child_sums import Frontier, LeftSums, left_sums
from nct_torch.tree.search import (
    Level,
    SplitInfo,
    infeasible,
    pick_best,
    split_gains,
    with_categories_ordered,
)

TOLERANCE = 1e-9  # Gains count as equal if they differ by less than this share of Σ |scores|.
_N_PRICES = 32
_LOOK_AHEAD_COLUMNS = 5  # The search looks two splits deep for this many of the best covariates.
# Looking two splits deep tries every combination of a first and a second split. If there are more
# combinations than this, it tries only evenly spaced first cuts, at least `_MIN_LOOK_AHEAD_CUTS`.
_MAX_SPLIT_PAIRS = 2**18
_MIN_LOOK_AHEAD_CUTS = 64
_SURPLUSES_AT_ONCE = 2**20


def allocate(gain: Tensor, cost: Tensor, full_cost: Tensor, budget: Tensor | float) -> Tensor:
    """Return each leaf's probability of treatment. The leaves lie along the last axis.

    Leaves are treated in decreasing order of `gain / cost`, and treating a whole leaf takes its
    `full_cost` out of the budget. The leaf at which the budget runs out gets a probability below 1.
    A leaf that gains nothing is never treated.
    """
    order = _descending_order((gain / cost).nan_to_num(0, torch.inf, -torch.inf))
    wanted = (full_cost * (gain > 0)).gather(-1, order)
    remaining = (budget - (wanted.cumsum(-1) - wanted)).clamp(min=0)
    probability = torch.where(wanted <= remaining, 1.0, remaining / wanted)
    return torch.zeros_like(probability).scatter_(-1, order, probability) * (gain > 0)


def surplus(sums: Tensor, prices: Tensor) -> Tensor:
    """Return max(0, gain - price * cost) for each price. `sums` stacks the gains and the costs."""
    gain, cost = sums
    return torch.addcmul(gain, prices.view(-1, *[1] * cost.dim()), cost, value=-1).clamp_(min=0)


def _descending_order(values: Tensor) -> Tensor:
    """Return a descending argsort of the last axis. Nearly equal values keep their order."""
    values, order = values.sort(dim=-1, descending=True, stable=True)
    previous = values.roll(1, -1)
    tie_group = (~torch.isclose(values, previous, rtol=TOLERANCE, atol=0)).cumsum(-1)
    return order.gather(-1, (tie_group * values.shape[-1] + order).argsort(-1))


def _first_maximum(values: Tensor, tolerance: Tensor) -> tuple[Tensor, Tensor]:
    """Return the maximum along the last axis, and the first position within `tolerance` of it."""
    best = values.amax(-1, keepdim=True)
    return best[..., 0], (values >= best - tolerance).max(-1).indices


@dataclass
class BudgetSearch:
    """Chooses one tree's splits, depth by depth, and remembers the nodes that became leaves."""

    budget: float  # The budget, as a share of the cost of treating everyone.
    # One tensor (2, leaves) for each depth, with the total gain and cost of each finished leaf.
    finished_leaves: list[Tensor] = field(default_factory=list)

    def __call__(self, level: Level, lists: list[Candidates], levels_left: int) -> SplitInfo:
        frontier = level.frontier
        candidates = list_candidates([block for listed in lists for block in listed.blocks], 2, 1)
        blocks, category_rank = with_categories_ordered(level, candidates)
        sums = _all_left_sums(frontier, blocks)
        barred = infeasible(level, candidates, sums)
        node_sums = sums.psi[..., -1]
        children = torch.stack([sums.psi, node_sums[..., None] - sums.psi], 3)
        prices = _price_range(children[:, ~barred].flatten(1))
        scale = frontier.sum_by_node(frontier.psi[:1].abs()).sum().clamp(min=1e-300)
        tolerance = TOLERANCE * scale

        # A split and its children's splits make up to four leaves. Find their surplus and sums.
        value = surplus(children, prices).sum(3)
        leaves = torch.nn.functional.pad(children, (0, 2))[:, None].repeat(1, len(prices), 1, 1, 1)
        columns = _best_columns(level, candidates, blocks, sums) if levels_left > 1 else []
        for bins, cuts in columns:
            value[..., cuts], leaves[:, :, :, cuts] = _look_ahead(
                level, bins, len(cuts), blocks, prices, tolerance
            )
        gain = (value - surplus(node_sums, prices)[..., None]).masked_fill_(barred, -torch.inf)
        gain.masked_fill_(gain.abs() <= tolerance, 0)

        # For each price, list the leaves that the best splits give. An unsplit node is one leaf.
        best_gain, best = _first_maximum(gain, tolerance)
        splits = best_gain > 0
        price, node = arange_like(len(prices), best)[:, None], arange_like(frontier.n_nodes, best)
        unsplit = torch.nn.functional.pad(node_sums[:, None, :, None], (0, 3))
        planned = torch.where(splits[..., None], leaves[:, price, node, best], unsplit).flatten(2)
        _, best_price = _first_maximum(self._gain_within_budget(planned), tolerance)
        self.finished_leaves.append(node_sums[:, ~splits[best_price]])

        # Rescale the gains, since the tolerance in `pick_best` assumes that they have no units.
        gain = gain[best_price] * (len(frontier.rows) / scale)
        return pick_best(level, candidates, gain, sums.counts, category_rank)

    def _gain_within_budget(self, leaves: Tensor) -> Tensor:
        """For each price, return the total gain if the budget goes to the best of all leaves."""
        finished = [sums[:, None].expand(-1, leaves.shape[1], -1) for sums in self.finished_leaves]
        gain, cost = torch.cat([*finished, leaves], 2)
        return (allocate(gain, cost, cost, self.budget * cost[0].sum()) * gain).sum(1)


def _all_left_sums(frontier: Frontier, blocks: list[Binned]) -> LeftSums:
    return concatenate(map_chunks(partial(left_sums, frontier), blocks, frontier.node.device), 2)


def _price_range(children: Tensor) -> Tensor:
    """Return the prices to try: 0, and a grid that spans the children's ratios of gain to cost."""
    gain, cost = children if children.shape[1] else children.new_zeros(2, 1)
    gain_per_cost = safe_divide(gain, cost * (cost > TOLERANCE * cost.max())).clamp(min=0)
    lowest, highest = gain_per_cost.aminmax()
    steps = arange_like(_N_PRICES, gain) / (_N_PRICES - 1)
    return torch.cat([gain.new_zeros(1), lowest + (highest - lowest) * steps**2])


def _best_columns(
    level: Level, candidates: Candidates, blocks: list[Binned], sums: LeftSums
) -> list[tuple[Tensor, Tensor]]:
    """Choose the covariates to search two splits deep: those that best predict the scores.

    For each, return the bin of every row, and the index of the candidate that cuts after each bin.
    """
    gain = split_gains(level, candidates, sums)
    gain = torch.where(gain > level.tolerance[:, None], gain, 0)
    max_cuts = max(_MAX_SPLIT_PAIRS // gain.shape[1], _MIN_LOOK_AHEAD_CUTS)
    columns, column_gain, start = [], [], 0
    for block, block_gain in zip(blocks, gain.split(candidates.n_candidates, 1), strict=True):
        width = block.width
        column_gain.append(block_gain.unflatten(1, (-1, width)).amax(2).sum(0))
        missing_first = [(bins.long() + 1) % width for bins in block.bins if block.has_missing]
        merged = math.ceil(width / max_cuts)  # This many adjacent bins become one.
        last_bin = (arange_like(math.ceil(width / merged), gain) + 1) * merged - 1
        for bins in [*block.bins, *missing_first]:
            columns.append((bins.long() // merged, start + last_bin.clamp(max=width - 1)))
            start += width
    best = _descending_order(torch.cat(column_gain))[:_LOOK_AHEAD_COLUMNS]
    return [columns[number] for number in best.tolist()]


def _look_ahead(
    level: Level, bins: Tensor, width: int, blocks: list[Binned], prices: Tensor, tolerance: Tensor
) -> tuple[Tensor, Tensor]:
    """Evaluate each cut of one covariate, assuming that both children then take their best split.

    Return the surplus, of shape (prices, nodes, cuts), and the total gain and cost in each of the
    four resulting leaves, of shape (2, prices, nodes, cuts, 4).
    """
    n_nodes = level.frontier.n_nodes
    node_and_bin = torch.add(bins, level.frontier.node, alpha=width).clamp_(max=n_nodes * width)
    by_bin = dataclasses.replace(level.frontier, node=node_and_bin.int(), n_nodes=n_nodes * width)
    sums = _all_left_sums(by_bin, blocks)

    def in_children(values: Tensor) -> Tensor:
        left = values.unflatten(1, (n_nodes, width)).cumsum(2)
        return torch.stack([left, left[:, :, -1:] - left], 3).flatten(1, 3)

    counts = in_children(sums.counts[:-1])
    barred = torch.minimum(counts, counts[..., -1:] - counts).amin(0) < level.min_size
    step = max(1, _SURPLUSES_AT_ONCE // (len(prices) * barred.shape[1]))
    chunks = zip(in_children(sums.psi).split(step, 1), barred.split(step), strict=True)
    values, leaves = zip(*(_best_split(*chunk, prices, tolerance) for chunk in chunks), strict=True)
    value = torch.cat(values, 1).view(len(prices), n_nodes, width, 2).sum(3)
    return value, torch.cat(leaves, 2).view(2, len(prices), n_nodes, width, 4)


def _best_split(
    left: Tensor, barred: Tensor, prices: Tensor, tolerance: Tensor
) -> tuple[Tensor, Tensor]:
    """Find each group's best split, or leave the group unsplit if no split adds surplus.

    `left` (2, groups, candidates) holds the gain and cost of each candidate's left child.
    Return the best surplus (prices, groups), and each leaf's gain and cost (2, prices, groups, 2).
    """
    total = left[..., -1]
    if_split = surplus(left, prices).add_(surplus(total[..., None] - left, prices))
    best_surplus, best = _first_maximum(if_split.masked_fill_(barred, -torch.inf), tolerance)
    unsplit = surplus(total, prices)
    best_left = left[:, arange_like(left.shape[1], left), best]
    best_left *= best_surplus > unsplit + tolerance
    return best_surplus.maximum(unsplit), torch.stack([best_left, total[:, None] - best_left], 3)
