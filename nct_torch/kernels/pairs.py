"""Kernels that list pairs of units, given the edges or the clusters as tensors.

In edge e, unit `ego[e]` named unit `alter[e]` as a contact. Edges are sorted by alter, then by ego.
There are no loops or repeated edges.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from nct_torch.kernels.tensors import arange_like, expand_ranges, index_type, offsets, sum_by, take

FIRST_NAMED, SECOND_NAMED, SHARED = 1, 2, 4


@dataclass(frozen=True)
class Overlaps:
    """Sorted pairs of units with `first < second`, and how their neighbourhoods overlap.

    `code` is a sum of terms: FIRST_NAMED if the first unit named the second, SECOND_NAMED for the
    reverse, and SHARED once for each third unit that both named. All fields are (pairs,) int32.
    """

    first: Tensor
    second: Tensor
    code: Tensor


def count_meetings(in_degree: Tensor) -> Tensor:
    """Return, for each unit, the number of pairs among that unit and those who named it.

    Such a pair is said to meet at the unit. The total is the work that `overlapping_pairs` does,
    and an upper bound on the number of pairs that it returns.
    """
    return (in_degree + 1).mul_(in_degree).bitwise_right_shift_(1)


def overlapping_pairs(ego: Tensor, alter: Tensor, in_degree: Tensor, max_gap: int) -> Overlaps:
    """Return the pairs in which one unit named the other, or both named the same third unit.

    `max_gap` is an upper bound on `second - first`, such as the size of the largest cluster.
    """
    # Each link or shared neighbour of a pair becomes one integer, so one sort groups them by pair.
    # The high bits hold `first`, and the next `shift` bits hold `second - first`. The lowest two
    # bits say whether they share a neighbour, or else who named whom. Note that
    # (first << shift) + (second - first) equals first * stride + second.
    shift = max_gap.bit_length()
    stride = (1 << shift) - 1
    dtype = index_type(len(in_degree) << (shift + 2))
    ego = ego.to(dtype)
    alter = alter.to(dtype)

    # Edges with the same alter are consecutive. Pair each edge with the later edges to its alter.
    next_edge = torch.arange(1, len(ego) + 1, dtype=torch.int32, device=ego.device)
    n_later_edges = take(in_degree.cumsum(0).int(), alter).sub_(next_edge)
    edge, later_edge = expand_ranges(next_edge, n_later_edges)
    shared_keys = take(ego * (4 * stride), edge).add_(take(ego, later_edge), alpha=4)

    lower_end = torch.minimum(ego, alter)
    linked_pair = torch.maximum(ego, alter).add_(lower_end, alpha=stride)
    linked_keys = lower_end.eq_(alter).add_(FIRST_NAMED).add_(linked_pair, alpha=4)

    keys = torch.cat([shared_keys, linked_keys]).sort().values
    pair_keys, pair = (keys >> 2).unique_consecutive(return_inverse=True)
    code_of_kind = next_edge.new_tensor([SHARED, FIRST_NAMED, SECOND_NAMED])
    code = sum_by(take(code_of_kind, keys & 3), pair, len(pair_keys))
    first = pair_keys >> shift
    return Overlaps(first.int(), (pair_keys & stride).add_(first).int(), code)


def pairs_within_clusters(cluster_end: Tensor, overlaps: Overlaps | None = None) -> Overlaps:
    """Return every pair of units that share a cluster.

    Args:
        cluster_end: (units,) for each unit, the position just after its cluster's last unit.
        overlaps: the pairs whose neighbourhoods overlap, if any. All other pairs get the code 0.
    """
    next_unit = arange_like(len(cluster_end), cluster_end).add_(1)
    n_later_units = cluster_end - next_unit
    first, second = (units.int() for units in expand_ranges(next_unit.int(), n_later_units))
    code = torch.zeros_like(first)
    if overlaps is not None:
        position = take(offsets(n_later_units)[:-1] - next_unit, overlaps.first) + overlaps.second
        code.scatter_(0, position, overlaps.code)
    return Overlaps(first, second, code)
