"""Pairs of units whose exposures can depend on each other."""

from dataclasses import dataclass

import torch
from torch import Tensor

from nct_torch.kernels.tensors import (
    arange_like,
    expand_ranges,
    index_type,
    max_int,
    offsets,
    sum_by,
    take,
)
from nct_torch.network.graph import Network

FIRST_NAMED, SECOND_NAMED, SHARED = 1, 2, 4


@dataclass(frozen=True)
class Overlaps:
    """Pairs with `first < second`, sorted, and how their closed neighbourhoods meet.

    `code` adds FIRST_NAMED if the first named the second, SECOND_NAMED for the reverse, and SHARED
    for each third unit that both named. All three are int32.
    """

    first: Tensor
    second: Tensor
    code: Tensor


def meetings(network: Network) -> Tensor:
    """How many pairs meet at each unit: those among it and all who named it."""
    return (network.in_degree + 1).mul_(network.in_degree).bitwise_right_shift_(1)


def overlapping_pairs(network: Network) -> Overlaps:
    """The pairs in which one named the other, or both named a third."""
    # One sortable number holds a meeting: the first unit, how far on the second is, and in its two
    # lowest bits how they meet. The second is `first + distance`, hence the stride.
    farthest = max_int(network.bounds.diff()) if network.closed else network.size
    shift = farthest.bit_length()
    stride = (1 << shift) - 1
    dtype = index_type(network.size << (shift + 2))
    ego = network.ego.to(dtype)
    alter = network.alter.to(dtype)

    # The edges into one alter are consecutive: each meets those that follow it.
    following = torch.arange(1, len(ego) + 1, dtype=torch.int32, device=ego.device)
    rivals = take(network.in_degree.cumsum(0).int(), alter).sub_(following)
    edge, later = expand_ranges(following, rivals)
    through_third = take(ego * (4 * stride), edge).add_(take(ego, later), alpha=4)

    lower = torch.minimum(ego, alter)
    linked = torch.maximum(ego, alter).add_(lower, alpha=stride)
    linked = lower.eq_(alter).add_(FIRST_NAMED).add_(linked, alpha=4)

    keys = torch.cat([through_third, linked]).sort().values
    key, pair = (keys >> 2).unique_consecutive(return_inverse=True)
    codes = following.new_tensor([SHARED, FIRST_NAMED, SECOND_NAMED])
    code = sum_by(take(codes, keys & 3), pair, len(key))
    first = key >> shift
    return Overlaps(first.int(), (key & stride).add_(first).int(), code)


def cluster_pairs(network: Network, treatable: Tensor | None = None) -> Overlaps:
    """Every pair that shares a cluster. Naming a unit that is not `treatable` does not count."""
    following = arange_like(network.size, network.bounds).add_(1)
    later = take(network.bounds[1:], network.cluster) - following
    first, second = (end.int() for end in expand_ranges(following.int(), later))
    if network.complete:
        counts = torch.ones_like(following).int() if treatable is None else treatable.int()
        others = take(network.sum_over_alters(counts), first)
        forward = take(counts, second)
        back = take(counts, first)
        code = (others - forward) * SHARED + forward * FIRST_NAMED + back * SECOND_NAMED
        return Overlaps(first, second, code)
    if treatable is not None:
        network = network.keeping(take(treatable, network.alter))
    met = overlapping_pairs(network)
    position = take(offsets(later)[:-1] - following, met.first) + met.second
    return Overlaps(first, second, torch.zeros_like(first).scatter_(0, position, met.code))
