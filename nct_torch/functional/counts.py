"""The law of each unit's number of treated neighbours, as a polynomial in their probabilities.

The count is a sum of independent coins, so its law is the convolution of theirs. Each unit's
neighbours fill a block whose length is a power of two, and the blocks lie end to end, longest
first. Convolving adjacent laws then halves every block at once, until each holds a single law.
Nothing is divided and no logarithm is taken, so gradients are exact at p = 0 and 1 too.

The engine finds the same numbers, and tests hold the two equal. It works in logarithms, on lists of
the outcomes that can happen. Tried on torch 2.13, its gradient is NaN at p = 0 and 1, and both
`torch.vmap` and `torch.compile(fullgraph=True)` stop where it branches on the values of p.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from nct_torch.design.exposure import Exposure
from nct_torch.kernels.tensors import arange_like


class Ties(NamedTuple):
    """The treatment of `alter[e]` reaches `ego[e]`, where `counted[e]`. Edges are sorted by ego."""

    exposure: Exposure
    units: int
    ego: Tensor  # (edges,)
    alter: Tensor  # (edges,)
    counted: Tensor  # (edges,) false for a loop or a repeat
    degree: Tensor  # (units,)
    cuts: Tensor  # (levels - 1, units) the count at which each level above 0 starts


class Blocks(NamedTuple):
    """Where each unit's neighbours lie, and where its law is found after the halvings."""

    source: Tensor  # (slots,) a neighbour; in a spare slot `units`, who is never treated
    owner: Tensor  # (slots,) the unit whose block starts at this slot, where one does
    lengths: tuple[int, ...]  # how many laws are needed after 0, 1, 2, ... halvings
    answer: Tensor  # (units,) the place of each unit's law, among those of all rounds
    cap: int  # counts from this one up are all at the top level


def sum_within(values: Tensor, group: Tensor, groups: int) -> Tensor:
    """Sums of `values` (..., n) in each group. Not in place, so either may be a batch of `vmap`."""
    values, group = torch.broadcast_tensors(values, group)
    return values.new_zeros(*values.shape[:-1], groups).scatter_add(-1, group, values)


def sum_over_neighbours(values: Tensor, ties: Ties) -> Tensor:
    """Σ_j A_ij values_j, for whole numbers or booleans (..., units)."""
    sent = values.index_select(-1, ties.alter).long() * ties.counted
    return sum_within(sent, ties.ego, ties.units)


def lay_out(ties: Ties) -> Blocks:
    """Give each unit a block. A compiler cannot read sizes off the degrees, so it gets bounds."""
    units = ties.units
    edges = len(ties.ego)
    bounded = torch.compiler.is_compiling() and not ties.exposure.share
    widest = min(units - 1, edges) if bounded else int(ties.degree.max())
    rounds = 1
    while 2 ** (rounds - 1) < widest:
        rounds += 1
    powers = 2 ** arange_like(rounds, ties.degree)
    halvings = (ties.degree[:, None] > powers).sum(1)
    length = powers[halvings]
    if bounded:
        lengths = [(2 * edges + units) // 2**done for done in range(rounds)]
        cap = math.ceil(ties.exposure.cuts[-1])
    else:
        lengths = [int((length // 2**done).sum()) for done in range(rounds)]
        cap = int(ties.cuts.max())

    order = length.argsort(descending=True, stable=True)
    start = torch.zeros_like(length).scatter(0, order, _starts(length[order]))
    owner = start.new_zeros(lengths[0]).scatter(0, start, arange_like(units, start))
    rank = _starts(ties.counted.long()) - _starts(ties.degree)[ties.ego]
    slot = torch.where(ties.counted, start[ties.ego] + rank, lengths[0])
    source = start.new_full((lengths[0] + 1,), units).scatter(0, slot, ties.alter)[:-1]
    answer = start // length
    for done in range(rounds - 1):
        answer = answer + lengths[done] * (halvings > done)
    return Blocks(source, owner, tuple(lengths), answer, cap)


def _starts(lengths: Tensor) -> Tensor:
    return lengths.cumsum(0) - lengths


def level_probabilities(p: Tensor, ties: Ties, blocks: Blocks) -> Tensor:
    """Pr(G_i = g), (..., levels, units), when each unit j is treated with probability p_j."""
    coin = pad(p, (0, 1)).index_select(-1, blocks.source)
    law = torch.stack([1 - coin, coin], -2)  # (..., counts, laws)
    levels = []
    for done, length in enumerate(blocks.lengths):
        if done:
            law = _convolve(law[..., 0 : 2 * length : 2], law[..., 1 : 2 * length : 2], blocks.cap)
        owner = blocks.owner[:: 2**done][:length]
        levels.append(_bin(law, ties.cuts[:, owner]))
    return torch.cat(levels, -1).index_select(-1, blocks.answer)


def _convolve(one: Tensor, other: Tensor, cap: int) -> Tensor:
    """The law of the sum of two counts, in which the last row stands for `cap` or more."""
    top = one.shape[-2] - 1
    law = pad(one[..., :1, :] * other, (0, 0, 0, top))
    for count in range(1, top + 1):
        law = law + pad(one[..., count : count + 1, :] * other, (0, 0, count, top - count))
    if 2 * top <= cap:
        return law
    return torch.cat([law[..., :cap, :], law[..., cap:, :].sum(-2, keepdim=True)], -2)


def _bin(law: Tensor, cuts: Tensor) -> Tensor:
    """The probabilities of counts (..., counts, laws), added up by level (..., levels, laws)."""
    count = arange_like(law.shape[-2], cuts)[:, None]
    level = (count >= cuts[:, None]).sum(0)
    return torch.stack([(law * (level == g)).sum(-2) for g in range(len(cuts) + 1)], -2)


def possible_levels(p: Tensor, ties: Ties) -> Tensor:
    """Which levels can happen, (..., levels, units), by counting and so without rounding."""
    fewest = sum_over_neighbours(p == 1, ties)[..., None, :]
    most = sum_over_neighbours(p > 0, ties)[..., None, :]
    first = pad(ties.cuts, (0, 0, 1, 0))
    last = torch.cat([ties.cuts - 1, ties.degree[None]])
    return torch.maximum(first, fewest) <= torch.minimum(last, most)
