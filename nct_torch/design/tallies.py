"""The exact joint law of two units' treatments and counts of treated neighbours.

Every exact design is a set of independent parts: a coin, or a stratum drawn without
replacement. A part is a short list of outcomes with their log-probabilities, and adding parts up is a
convolution. Counts stop at the last cut point, which keeps the lists short. An outcome that cannot happen
is simply not listed, so zeros are structural, and logarithms keep tiny probabilities apart from zero.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from nct_torch._tensors import (
    compact,
    count_up,
    expand_ranges,
    largest,
    log_sum_by,
    offsets,
    sum_by,
    take,
    which,
)
from nct_torch.design.exposure import ExposureMap
from nct_torch.network.pairs import FIRST_NAMED, SECOND_NAMED, SHARED

OUTCOMES_AT_ONCE = 1_000_000


@dataclass(frozen=True)
class Groups:
    """Groups of units that act alike on a pair, sorted by pair.

    Each treated member adds `step` to (the first's count, the second's count, own treatments), where
    own treatments hold 1 for the first unit and 2 for the second.
    """

    pair: Tensor  # (groups,)
    unit: Tensor  # (groups,) a member, or a unit that the design treats like one
    size: Tensor  # (groups,)
    step: Tensor  # (3, groups)


@dataclass(frozen=True)
class Pairs:
    """The pairs whose joint law is wanted. With `second=None`, single units."""

    exposure_map: ExposureMap
    first: Tensor
    second: Tensor | None = None
    code: Tensor | None = None  # as in `Overlaps`

    def cuts(self) -> Tensor:
        """(2, levels - 1, pairs): the whole-number counts at which levels start."""
        ends = (self.first, self.first if self.second is None else self.second)
        return torch.stack([take(self.exposure_map.cuts, end) for end in ends]).ceil().long()

    def sizes(self) -> tuple[Tensor, ...]:
        """How many reach only the first, only the second, and both; whether the first named the second, and back."""
        code = torch.zeros_like(self.first) if self.code is None else self.code
        shared, forward, back = (
            code // SHARED,
            (code & FIRST_NAMED).sign(),
            (code & SECOND_NAMED).sign(),
        )
        only_second = (
            code
            if self.second is None
            else take(self.exposure_map.size, self.second) - shared - back
        )
        return (
            take(self.exposure_map.size, self.first) - shared - forward,
            only_second,
            shared,
            forward,
            back,
        )

    def by_role(self) -> Groups:
        """Five groups a pair, which needs sizes alone: only the first's, only the second's, shared, each self."""
        one, zero = torch.ones_like(self.first), torch.zeros_like(self.first)
        only_first, only_second, shared, forward, back = self.sizes()
        rows = [
            [only_first, only_second, shared, one, zero if self.second is None else one],
            [one, zero, one, zero, forward],
            [zero, one, one, back, zero],
            [zero, zero, zero, one, 2 * one],
        ]
        table = torch.stack([torch.stack(row, 1) for row in rows]).flatten(1)
        pair = count_up(5 * len(one), one) // 5
        return Groups(pair, take(self.first, pair), table[0], table[1:])

    def by_member(self) -> Groups:
        """A group of one for each unit in the two closed neighbourhoods."""
        network, keys, steps = self.exposure_map.network, [], []
        for side, end in enumerate(
            [self.first] if self.second is None else [self.first, self.second]
        ):
            pair, edge = network.edges_of(end)
            step = end.new_zeros(3, len(edge) + len(end))
            step[side, : len(edge)] = (
                1 if network.weight is None else take(network.weight, edge).long()
            )
            step[2, len(edge) :] = side + 1
            keys += [
                pair * network.size + take(network.alter, edge),
                count_up(len(end), end) * network.size + end,
            ]
            steps.append(step)
        key, member = compact(torch.cat(keys), len(self.first) * network.size)
        step = sum_by(torch.cat(steps, 1), member, len(key))
        return Groups(key // network.size, key % network.size, torch.ones_like(key), step)


@dataclass(frozen=True)
class Parts:
    """Independent parts sorted by pair, and their possible outcomes sorted by part."""

    pair: Tensor  # (parts,)
    part: Tensor  # (outcomes,)
    tally: Tensor  # (3, outcomes), as `Groups.step`
    log_p: Tensor  # (outcomes,)


def log_choose(n: Tensor, k: Tensor) -> Tensor:
    return (n + 1).double().lgamma() - (k + 1).double().lgamma() - (n - k + 1).double().lgamma()


def coin_parts(members: Groups, p: Tensor) -> Parts:
    """Each member tosses a coin with its own probability, of `p` (units,)."""
    chance = take(p, members.unit)
    log_p = torch.stack([(-chance).log1p(), chance.log()], 1).flatten()
    possible = which(log_p > -torch.inf)
    part = possible >> 1
    return Parts(
        members.pair, part, take(members.step, part) * (possible & 1), take(log_p, possible)
    )


def urn_parts(groups: Groups, stratum: Tensor, size: Tensor, treated: Tensor) -> Parts:
    """Each stratum is a multivariate hypergeometric draw; the arguments hold a value per unit."""
    strata = largest(stratum) + 1
    key, part = compact(
        groups.pair * strata + take(stratum, groups.unit), (largest(groups.pair) + 1) * strata
    )
    member = torch.empty_like(key).scatter_(0, part, groups.unit)
    own = groups.step[2]
    role = torch.where(own > 0, 2 + own, groups.step[0] + 2 * groups.step[1] - 1)
    sizes = sum_by(groups.size, role * len(key) + part, 5 * len(key)).view(5, -1)
    steps = key.new_zeros(3, 5 * len(key)).scatter_(
        1, (role * len(key) + part).expand(3, -1), groups.step
    )

    # Draw the five roles in turn, listing only the counts that leave the rest of the draw possible.
    part, left, to_treat = count_up(len(key), key), take(size, member), take(treated, member)
    tally, log_p = key.new_zeros(3, len(key)), -log_choose(left, to_treat)
    for role_size, role_step in zip(sizes, steps.view(3, 5, -1).unbind(1), strict=True):
        here = take(role_size, part)
        fewest = (to_treat - (left - here)).clamp(min=0)
        old, count = expand_ranges(fewest, torch.minimum(here, to_treat) - fewest + 1)
        part, here = take(part, old), take(here, old)
        left, to_treat = take(left, old) - here, take(to_treat, old) - count
        tally = take(tally, old) + take(role_step, part) * count
        log_p = take(log_p, old) + log_choose(here, count)
    return Parts(key // strata, part, tally, log_p + log_choose(left, to_treat))


def _merge_equal(parts: Parts, caps: Tensor, width: int) -> Parts:
    """Stop each count at its cap, and add up the outcomes of a part that then agree."""
    counts = torch.minimum(parts.tally[:2], take(take(caps, parts.pair), parts.part))
    key = ((parts.part * width + counts[0]) * width + counts[1]) * 4 + parts.tally[2]
    key, outcome = compact(key, len(parts.pair) * width * width * 4)
    rest = key >> 2
    tally = torch.stack([rest // width % width, rest % width, key & 3])
    return Parts(parts.pair, rest // width**2, tally, log_sum_by(parts.log_p, outcome, len(key)))


def _add_up(parts: Parts, caps: Tensor, width: int) -> Parts:
    """Convolve each pair's parts, two by two, until one is left. `caps` is (2, pairs)."""
    pairs = caps.shape[1]
    while len(parts.pair) > pairs:
        per_pair = torch.bincount(parts.pair, minlength=pairs)
        bounds = offsets(per_pair)
        pair, half = expand_ranges(torch.zeros_like(per_pair), (per_pair + 1) // 2)
        left = take(bounds, pair) + 2 * half
        # An odd part out meets a last, extra part, whose one outcome adds nothing.
        right = torch.where(left + 1 < take(bounds[1:], pair), left + 1, len(parts.pair))
        outcomes = torch.cat(
            [torch.bincount(parts.part, minlength=len(parts.pair)), pair.new_ones(1)]
        )
        start, ways = offsets(outcomes), take(outcomes, left) * take(outcomes, right)
        if pairs > 1 and int(ways.sum()) > 4 * OUTCOMES_AT_ONCE:
            return _add_up_in_halves(parts, caps, width, int(bounds[pairs // 2]), start)
        part, way = expand_ranges(torch.zeros_like(ways), ways)
        across = take(take(outcomes, right), part)
        one, other = (
            take(take(start, left), part) + way // across,
            take(take(start, right), part) + way % across,
        )
        tally, log_p = (
            torch.nn.functional.pad(parts.tally, (0, 1)),
            torch.nn.functional.pad(parts.log_p, (0, 1)),
        )
        summed = Parts(
            pair, part, take(tally, one) + take(tally, other), take(log_p, one) + take(log_p, other)
        )
        parts = _merge_equal(summed, caps, width)
    return parts


def _add_up_in_halves(parts: Parts, caps: Tensor, width: int, split: int, start: Tensor) -> Parts:
    half, cut = caps.shape[1] // 2, int(start[split])
    low = Parts(parts.pair[:split], parts.part[:cut], parts.tally[:, :cut], parts.log_p[:cut])
    high = Parts(
        parts.pair[split:] - half, parts.part[cut:] - split, parts.tally[:, cut:], parts.log_p[cut:]
    )
    low, high = _add_up(low, caps[:, :half], width), _add_up(high, caps[:, half:], width)
    return Parts(
        count_up(caps.shape[1], caps),
        torch.cat([low.part, high.part + half]),
        torch.cat([low.tally, high.tally], 1),
        torch.cat([low.log_p, high.log_p]),
    )


def joint_law(pairs: Pairs, parts: Parts) -> Tensor:
    """Log-probabilities (pairs, 2, levels, 2, levels) of the first's treatment and level, then the second's."""
    cuts, levels = pairs.cuts(), pairs.exposure_map.levels
    caps = cuts[:, -1]
    width = largest(caps) + 1
    total = _add_up(_merge_equal(parts, caps, width), caps, width)
    level = (total.tally[:2, None] >= take(cuts, total.part)).sum(1)
    first, second = (
        (total.tally[2] & 1) * levels + level[0],
        (total.tally[2] >> 1) * levels + level[1],
    )
    cell = (total.part * 2 * levels + first) * 2 * levels + second
    return log_sum_by(total.log_p, cell, len(pairs.first) * 4 * levels**2).view(
        -1, 2, levels, 2, levels
    )
