"""Exact joint cell probabilities π_ij for any design that consists of independent random draws.

A *part* is one unit's Bernoulli draw, or the draw within one stratum. It is stored as a list of
its possible results and their log-probabilities. For a pair of units, each result contributes three
numbers, which are called a *tally*:

0. the number of the first unit's neighbours that are treated in this result;
1. the same number for the second unit;
2. the pair's own treatments, coded as 1 if the first unit is treated plus 2 if the second is.

The distribution of the total tally is the convolution of the parts. Counts are capped at the last
cut point, which keeps the lists short. Impossible results are never listed and probabilities are
held as logarithms, so a probability is 0 only if its event really cannot happen.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from nct_torch import _tuning as tuning
from nct_torch.design.exposure import ExposureMap
from nct_torch.kernels.pairs import FIRST_NAMED, SECOND_NAMED, SHARED
from nct_torch.kernels.tensors import (
    arange_like,
    expand_ranges,
    log_sum_by,
    max_int,
    offsets,
    sum_by,
    take,
    unique_inverse,
    which,
)

MAX_WEIGHTED_CUT = 32  # Exact formulas for integer edge weights need all cut points below this.


@dataclass(frozen=True)
class SourceGroups:
    """Groups of units whose treatments affect a pair's cells in the same way, sorted by pair."""

    pair: Tensor  # (groups,) the pair that each group affects
    unit: Tensor  # (groups,) one member of the group, or a unit that is randomised like them
    size: Tensor  # (groups,) the number of members
    # (3, groups) What one treated member adds to the first unit's number of treated neighbours, to
    # the second unit's number, and to the code of own treatments (1 for first, 2 for second).
    step: Tensor


class OverlapCounts(NamedTuple):
    """How the neighbours of the two units of each pair overlap. Each field is (pairs,)."""

    only_first: Tensor  # the number of neighbours of the first unit alone, not counting the second
    only_second: Tensor  # the number of neighbours of the second unit alone, not counting the first
    shared: Tensor  # the number of neighbours that the two units share
    first_named: Tensor  # 1 if the first unit named the second, and otherwise 0
    second_named: Tensor  # 1 if the second unit named the first, and otherwise 0


@dataclass(frozen=True)
class Neighbourhoods:
    """The pairs of units whose joint probabilities are to be computed.

    If `second` is None, each unit is paired with an imaginary unit that has no ties. Summing the
    joint probabilities over that unit's cells gives the marginal probabilities π_i.

    Attributes:
        exchangeable: whether the design randomises all the neighbours of a unit in the same way.
        code: for each pair, who named whom and how many neighbours they share, packed into one
            integer as in `Overlaps`.
    """

    exposure_map: ExposureMap
    exchangeable: bool
    first: Tensor
    second: Tensor | None = None
    code: Tensor | None = None

    @property
    def ends(self) -> tuple[Tensor, Tensor]:
        """The first and second units. If `second` is None, the first units take its place."""
        return self.first, self.first if self.second is None else self.second

    def cuts(self) -> Tensor:
        """Return the treated neighbours needed for each level, as (2 units, levels - 1, pairs)."""
        exposure_map = self.exposure_map
        cuts = torch.stack([take(exposure_map.cuts, units) for units in self.ends]).ceil().long()
        if exposure_map.weighted:
            return cuts
        # Cap unreachable cut points at the number of neighbours plus 1, which saves work later.
        n_sources = torch.stack([take(exposure_map.n_sources, units) for units in self.ends])
        return cuts.minimum(n_sources[:, None] + 1)

    def overlap_counts(self) -> OverlapCounts:
        n_sources = self.exposure_map.n_sources
        if self.second is None or self.code is None:
            zero = torch.zeros_like(self.first)
            return OverlapCounts(take(n_sources, self.first), zero, zero, zero, zero)
        shared = self.code // SHARED
        first_named = (self.code & FIRST_NAMED).sign()
        second_named = (self.code & SECOND_NAMED).sign()
        only_first = take(n_sources, self.first) - shared - first_named
        only_second = take(n_sources, self.second) - shared - second_named
        return OverlapCounts(only_first, only_second, shared, first_named, second_named)

    def typical_source(self) -> Tensor:
        """Return a treatable unit from each pair's cluster, or any unit if none is treatable."""
        treatable, network = self.exposure_map.treatable, self.exposure_map.base_network
        if treatable is None:
            return self.first
        units = which(treatable)
        typical = network.bounds[:-1].scatter_reduce(0, take(network.cluster, units), units, "amax")
        return take(typical, take(network.cluster, self.first))

    def group_by_role(self) -> SourceGroups:
        """Divide the units that affect each pair into five groups, if all are randomised alike.

        The groups are the neighbours of the first unit alone, those of the second alone, the
        shared neighbours, the first unit itself, and the second unit itself.
        """
        counts = self.overlap_counts()
        one = torch.ones_like(self.first)
        zero = torch.zeros_like(self.first)
        typical = self.typical_source()
        first, second = self.ends
        groups = [  # The columns are the fields `unit`, `size` and `step` of `SourceGroups`.
            [typical, counts.only_first, one, zero, zero],
            [typical, counts.only_second, zero, one, zero],
            [typical, counts.shared, one, one, zero],
            [first, one, zero, counts.second_named, one],
            [second, zero if self.second is None else one, counts.first_named, zero, 2 * one],
        ]
        table = torch.stack([torch.stack(group) for group in groups], 2).flatten(1)
        return SourceGroups(arange_like(5 * len(one), one) // 5, table[0], table[1], table[2:])

    def group_by_unit(self) -> SourceGroups:
        """Return a separate group for each of a pair's two units and each of their neighbours."""
        network = self.exposure_map.network
        keys, steps = [], []
        for side, units in enumerate([self.first] if self.second is None else self.ends):
            pair, source, weight = network.alters_of(units)
            keys.append(pair * network.size + source)
            keys.append(arange_like(len(units), units) * network.size + units)
            step = units.new_zeros(3, len(source) + len(units))
            step[side, : len(source)] = 1 if weight is None else weight.clamp(max=MAX_WEIGHTED_CUT)
            step[2, len(source) :] = side + 1
            steps.append(step)
        key, group = unique_inverse(torch.cat(keys), len(self.first) * network.size)
        step = sum_by(torch.cat(steps, 1), group, len(key))
        return SourceGroups(key // network.size, key % network.size, torch.ones_like(key), step)


@dataclass(frozen=True)
class Parts:
    """The independent random draws (*parts*) that affect each pair, and their possible results."""

    pair: Tensor  # (parts,) the pair that each part affects, in increasing order
    part: Tensor  # (results,) the part that each result belongs to, in increasing order
    # (3, results) The first unit's number of treated neighbours, the second unit's number, and the
    # code of their own treatments: 1 if the first is treated, plus 2 if the second is.
    tally: Tensor
    log_p: Tensor  # (results,) the log-probability of each result


def joint_probability(pairs: Neighbourhoods, parts: Parts) -> Tensor:
    """Return each pair's log joint cell probabilities, as (pairs, 2, levels, 2, levels).

    Convolving the independent `parts` gives the distribution of both units' treatments and numbers
    of treated neighbours, and so of their cells. These are the paper's joint probabilities.
    """
    cuts = pairs.cuts()
    caps = cuts[:, -1]
    n_counts = max_int(caps) + 1
    total = _convolve(_merge_equal_outcomes(parts, caps, n_counts), caps, n_counts)

    levels = pairs.exposure_map.levels
    level = (total.tally[:2, None] >= take(cuts, total.part)).sum(1)
    first_cell = (total.tally[2] & 1) * levels + level[0]
    second_cell = (total.tally[2] >> 1) * levels + level[1]
    index = (total.part * 2 * levels + first_cell) * 2 * levels + second_cell
    log_p = log_sum_by(total.log_p, index, len(pairs.first) * 4 * levels**2)
    return log_p.view(-1, 2, levels, 2, levels)


def log_choose(n: Tensor, k: Tensor) -> Tensor:
    """Return the logarithm of the binomial coefficient."""
    return (n + 1).double().lgamma() - (k + 1).double().lgamma() - (n - k + 1).double().lgamma()


def _merge_equal_outcomes(parts: Parts, caps: Tensor, n_counts: int) -> Parts:
    """Cap the numbers of treated neighbours at `caps`, and merge results that become identical."""
    counts = torch.minimum(parts.tally[:2], take(take(caps, parts.pair), parts.part))
    key = ((parts.part * n_counts + counts[0]) * n_counts + counts[1]) * 4 + parts.tally[2]
    key, outcome = unique_inverse(key, len(parts.pair) * n_counts**2 * 4)
    count_key = key >> 2
    tally = torch.stack([count_key // n_counts % n_counts, count_key % n_counts, key & 3])
    log_p = log_sum_by(parts.log_p, outcome, len(key))
    return Parts(parts.pair, count_key // n_counts**2, tally, log_p)


def _convolve(parts: Parts, caps: Tensor, n_counts: int) -> Parts:
    """Convolve each pair's independent draws two at a time, until one distribution remains."""
    n_pairs = caps.shape[1]
    while len(parts.pair) > n_pairs:
        n_parts = torch.bincount(parts.pair, minlength=n_pairs)
        first_part = offsets(n_parts)
        pair, rank = expand_ranges(torch.zeros_like(n_parts), (n_parts + 1) // 2)
        left = take(first_part, pair) + 2 * rank
        # If a pair has an odd number of draws, convolve the last with a dummy that is always 0.
        right = torch.where(left + 1 < take(first_part[1:], pair), left + 1, len(parts.pair))
        n_outcomes = pad(torch.bincount(parts.part, minlength=len(parts.pair)), (0, 1), value=1)
        first_outcome = offsets(n_outcomes)
        n_combinations = take(n_outcomes, left) * take(n_outcomes, right)
        if n_pairs > 1 and int(n_combinations.sum()) > 4 * tuning.OUTCOMES:
            return _convolve_in_halves(parts, caps, n_counts)

        part, combination = expand_ranges(torch.zeros_like(n_combinations), n_combinations)
        n_right = take(take(n_outcomes, right), part)
        left_outcome = take(take(first_outcome, left), part) + combination // n_right
        right_outcome = take(take(first_outcome, right), part) + combination % n_right
        tally, log_p = (
            take(values, left_outcome) + take(values, right_outcome)
            for values in (pad(parts.tally, (0, 1)), pad(parts.log_p, (0, 1)))
        )
        parts = _merge_equal_outcomes(Parts(pair, part, tally, log_p), caps, n_counts)
    return parts


def _convolve_in_halves(parts: Parts, caps: Tensor, n_counts: int) -> Parts:
    """Convolve the two halves of the pairs one after the other, to halve the peak memory."""
    half = caps.shape[1] // 2
    n_parts = int((parts.pair < half).sum())
    n_outcomes = int((parts.part < n_parts).sum())
    head, tail = slice(n_outcomes), slice(n_outcomes, None)
    low = Parts(parts.pair[:n_parts], parts.part[head], parts.tally[:, head], parts.log_p[head])
    low = _convolve(low, caps[:, :half], n_counts)
    pair, part = parts.pair[n_parts:] - half, parts.part[tail] - n_parts
    high = Parts(pair, part, parts.tally[:, tail], parts.log_p[tail])
    high = _convolve(high, caps[:, half:], n_counts)
    return Parts(
        arange_like(caps.shape[1], caps),
        torch.cat([low.part, high.part + half]),
        torch.cat([low.tally, high.tally], 1),
        torch.cat([low.log_p, high.log_p]),
    )
