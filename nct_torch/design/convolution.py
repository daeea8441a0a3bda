"""The exact joint probability π_ij of two units' cells, for any design made of independent parts.

A *part* is a coin, or a stratum drawn without replacement: a short list of outcomes with their
log-probabilities. An outcome says how many treated sources it adds to each of the two units, and
whether it treats either of them. Adding parts up is a convolution. Counts stop at the last cut
point, which keeps the lists short. An outcome that cannot happen is simply not listed, so zeros are
structural, and logarithms keep tiny probabilities apart from zero.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from nct_torch import _tuning as tuning
from nct_torch.design.exposure import ExposureMap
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
from nct_torch.network.dependent_pairs import FIRST_NAMED, SECOND_NAMED, SHARED


@dataclass(frozen=True)
class Sources:
    """Groups of units whose treatments act alike on a pair, sorted by pair.

    Each treated member adds `step` to the pair's tally: the first unit's treated sources, the
    second's, and their own treatments, written as 1 for the first plus 2 for the second.
    """

    pair: Tensor  # (groups,)
    unit: Tensor  # (groups,) a member, or a unit that the design treats like one
    size: Tensor  # (groups,)
    step: Tensor  # (3, groups)


class Roles(NamedTuple):
    """How the sources of two units overlap. Each is (pairs,)."""

    only_first: Tensor  # how many third units reach the first alone
    only_second: Tensor
    shared: Tensor  # how many reach both
    forward: Tensor  # 1 if the first named the second
    back: Tensor  # 1 if the second named the first


@dataclass(frozen=True)
class Neighbourhoods:
    """The pairs whose joint probabilities are wanted.

    With `second=None` each unit is paired with a stranger who names nobody, which gives π_i.
    """

    exposure_map: ExposureMap
    first: Tensor
    second: Tensor | None = None
    code: Tensor | None = None  # as in `Overlaps`

    @property
    def ends(self) -> tuple[Tensor, Tensor]:
        return self.first, self.first if self.second is None else self.second

    def cuts(self) -> Tensor:
        """(2, levels - 1, pairs): the whole-number counts at which each end's levels start."""
        return torch.stack([take(self.exposure_map.cuts, end) for end in self.ends]).ceil().long()

    def roles(self) -> Roles:
        sources = self.exposure_map.sources
        if self.second is None or self.code is None:
            none = torch.zeros_like(self.first)
            return Roles(take(sources, self.first), none, none, none, none)
        shared = self.code // SHARED
        forward = (self.code & FIRST_NAMED).sign()
        back = (self.code & SECOND_NAMED).sign()
        only_first = take(sources, self.first) - shared - forward
        only_second = take(sources, self.second) - shared - back
        return Roles(only_first, only_second, shared, forward, back)

    def typical_source(self) -> Tensor:
        """For each pair, a unit of its cluster that can be treated, if there is one."""
        treatable, network = self.exposure_map.treatable, self.exposure_map.base
        if treatable is None:
            return self.first
        units = which(treatable)
        typical = network.bounds[:-1].scatter_reduce(0, take(network.cluster, units), units, "amax")
        return take(typical, take(network.cluster, self.first))

    def by_role(self) -> Sources:
        """Five groups a pair, for a design that treats all sources alike: the first's alone, the
        second's alone, the shared ones, and the two units themselves."""
        roles = self.roles()
        one = torch.ones_like(self.first)
        zero = torch.zeros_like(self.first)
        typical = self.typical_source()
        first, second = self.ends
        groups = [  # unit, size, and the three steps
            [typical, roles.only_first, one, zero, zero],
            [typical, roles.only_second, zero, one, zero],
            [typical, roles.shared, one, one, zero],
            [first, one, zero, roles.back, one],
            [second, zero if self.second is None else one, roles.forward, zero, 2 * one],
        ]
        table = torch.stack([torch.stack(group) for group in groups], 2).flatten(1)
        return Sources(arange_like(5 * len(one), one) // 5, table[0], table[1], table[2:])

    def by_member(self) -> Sources:
        """A group of one for each unit in the two closed neighbourhoods."""
        network = self.exposure_map.network
        keys, steps = [], []
        for side, end in enumerate([self.first] if self.second is None else self.ends):
            pair, alter, weight = network.alters_of(end)
            keys += [pair * network.size + alter, arange_like(len(end), end) * network.size + end]
            step = end.new_zeros(3, len(alter) + len(end))
            step[side, : len(alter)] = 1 if weight is None else weight.long()
            step[2, len(alter) :] = side + 1
            steps.append(step)
        key, member = unique_inverse(torch.cat(keys), len(self.first) * network.size)
        step = sum_by(torch.cat(steps, 1), member, len(key))
        return Sources(key // network.size, key % network.size, torch.ones_like(key), step)


@dataclass(frozen=True)
class Parts:
    """Independent parts sorted by pair, and their possible outcomes sorted by part."""

    pair: Tensor  # (parts,)
    part: Tensor  # (outcomes,)
    tally: Tensor  # (3, outcomes), as `Sources.step`
    log_p: Tensor  # (outcomes,)


def joint_probability(pairs: Neighbourhoods, parts: Parts) -> Tensor:
    """log π_ij(c, e): add up the parts, and read each end's cell off the tally.

    Source: the paper's joint exposure probabilities, here exact. The result is
    (pairs, 2, levels, 2, levels): the first's treatment and level, then the second's.
    """
    cuts = pairs.cuts()
    caps = cuts[:, -1]
    width = max_int(caps) + 1
    total = _convolve(_merge_equal(parts, caps, width), caps, width)

    levels = pairs.exposure_map.levels
    level = (total.tally[:2, None] >= take(cuts, total.part)).sum(1)
    first_cell = (total.tally[2] & 1) * levels + level[0]
    second_cell = (total.tally[2] >> 1) * levels + level[1]
    slot = (total.part * 2 * levels + first_cell) * 2 * levels + second_cell
    log_p = log_sum_by(total.log_p, slot, len(pairs.first) * 4 * levels**2)
    return log_p.view(-1, 2, levels, 2, levels)


def log_choose(n: Tensor, k: Tensor) -> Tensor:
    return (n + 1).double().lgamma() - (k + 1).double().lgamma() - (n - k + 1).double().lgamma()


def _merge_equal(parts: Parts, caps: Tensor, width: int) -> Parts:
    """Stop each count at its cap, and add up the outcomes of a part that then agree."""
    counts = torch.minimum(parts.tally[:2], take(take(caps, parts.pair), parts.part))
    key = ((parts.part * width + counts[0]) * width + counts[1]) * 4 + parts.tally[2]
    key, outcome = unique_inverse(key, len(parts.pair) * width * width * 4)
    rest = key >> 2
    tally = torch.stack([rest // width % width, rest % width, key & 3])
    return Parts(parts.pair, rest // width**2, tally, log_sum_by(parts.log_p, outcome, len(key)))


def _convolve(parts: Parts, caps: Tensor, width: int) -> Parts:
    """Add up each pair's parts, two by two, until one is left. `caps` is (2, pairs)."""
    pairs = caps.shape[1]
    while len(parts.pair) > pairs:
        per_pair = torch.bincount(parts.pair, minlength=pairs)
        bounds = offsets(per_pair)
        pair, half = expand_ranges(torch.zeros_like(per_pair), (per_pair + 1) // 2)
        left = take(bounds, pair) + 2 * half
        # An odd part out meets a last, extra part, whose one outcome adds nothing.
        right = torch.where(left + 1 < take(bounds[1:], pair), left + 1, len(parts.pair))
        outcomes = pad(torch.bincount(parts.part, minlength=len(parts.pair)), (0, 1), value=1)
        start = offsets(outcomes)
        ways = take(outcomes, left) * take(outcomes, right)
        if pairs > 1 and int(ways.sum()) > 4 * tuning.OUTCOMES:
            return _convolve_in_halves(parts, caps, width, int(bounds[pairs // 2]), start)

        part, way = expand_ranges(torch.zeros_like(ways), ways)
        across = take(take(outcomes, right), part)
        one = take(take(start, left), part) + way // across
        other = take(take(start, right), part) + way % across
        tally = pad(parts.tally, (0, 1))
        tally = take(tally, one) + take(tally, other)
        log_p = pad(parts.log_p, (0, 1))
        log_p = take(log_p, one) + take(log_p, other)
        parts = _merge_equal(Parts(pair, part, tally, log_p), caps, width)
    return parts


def _convolve_in_halves(parts: Parts, caps: Tensor, width: int, split: int, start: Tensor) -> Parts:
    """The same in less memory. The second half of the pairs begins at the part `split`."""
    half = caps.shape[1] // 2
    cut = int(start[split])
    low = Parts(parts.pair[:split], parts.part[:cut], parts.tally[:, :cut], parts.log_p[:cut])
    low = _convolve(low, caps[:, :half], width)
    high = Parts(
        parts.pair[split:] - half,
        parts.part[cut:] - split,
        parts.tally[:, cut:],
        parts.log_p[cut:],
    )
    high = _convolve(high, caps[:, half:], width)
    return Parts(
        arange_like(caps.shape[1], caps),
        torch.cat([low.part, high.part + half]),
        torch.cat([low.tally, high.tally], 1),
        torch.cat([low.log_p, high.log_p]),
    )
