"""Spare the variance penalty's histograms where they cannot change which split is best.

The children's penalties are never negative. So a split's gain is at most its in-sample gain plus
the node's own penalty, which needs no pairs. In a large node with a real difference, that rules out
nearly every covariate.
"""

import dataclasses

import torch
from torch import Tensor

from nct_torch._tensors import concatenate, map_chunks
from nct_torch.tree.bins import Binned
from nct_torch.tree.children import HistogramBuilder, LeftSums
from nct_torch.tree.criterion import Composite, Leaf, in_sample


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
