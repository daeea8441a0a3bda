"""π_ij in closed form, when all the sources of two units are treated with one probability.

Given how many of their shared sources are treated, and each other's treatment, the two levels are
independent, and each count is binomial. The tests hold this equal to the general convolution.
"""

import torch
from torch import Tensor

from nct_torch.design.convolution import Neighbourhoods, log_choose
from nct_torch.kernels.tensors import arange_like, expand_ranges, log_sum_by, offsets, take


def log_coin(p: Tensor) -> Tensor:
    """(units, 2): the log-probabilities of being untreated and treated."""
    return torch.stack([(-p).log1p(), p.log()], 1)


def any_treated_joint(pairs: Neighbourhoods, p: Tensor) -> Tensor:
    """log π_ij for the paper's exposure, where one treated source is enough.

    Let a, b and s be the chances that nobody is treated among the first's own sources, the second's
    and the shared ones. By third units alone, the two levels (0, 0), (0, 1), (1, 0) and (1, 1) have
    the chances s a b,  s a (1 - b),  s (1 - a) b  and  (1 - s) + s (1 - a) (1 - b).
    """
    roles = pairs.roles()
    sizes = torch.stack([roles.only_first, roles.only_second, roles.shared])
    none = torch.special.xlog1py(sizes, -take(p, pairs.typical_source()))
    a, b, s = torch.stack([none, (-none.expm1()).log()], 2)  # (pairs, 2): none, then some
    first_coin, second_coin = (log_coin(take(p, end)) for end in pairs.ends)

    def given_other(own: Tensor, named: Tensor) -> Tensor:
        """(pairs, other's treatment, level), if no shared source is treated."""
        return torch.stack([own, torch.where(named[:, None] > 0, exposed, own)], 1)

    exposed = p.new_tensor([-torch.inf, 0])
    first = given_other(a, roles.forward).mT[:, None, :, :, None]
    second = given_other(b, roles.back)[:, :, None, None, :]
    levels = first + second + s[:, 0, None, None, None, None]
    levels[:, :, 1, :, 1] = torch.logaddexp(levels[:, :, 1, :, 1], s[:, 1, None, None])
    return levels + first_coin[:, :, None, None, None] + second_coin[:, None, None, :, None]


def _capped_binomials(size: Tensor, chance: Tensor, cap: Tensor) -> tuple[Tensor, Tensor]:
    """Where each group's list starts, and the log-probabilities of 0, 1, ..., `cap` or more."""
    start = offsets(cap + 1)
    group, count = expand_ranges(torch.zeros_like(size), size + 1)
    size = take(size, group)
    chance = take(chance, group)
    log_p = log_choose(size, count) + torch.xlogy(count, chance)
    log_p += torch.special.xlog1py(size - count, -chance)
    slot = take(start, group) + torch.minimum(count, take(cap, group))
    return start, log_sum_by(log_p, slot, int(start[-1]))


def binomial_joint(pairs: Neighbourhoods, p: Tensor) -> Tensor:
    """log π_ij, shaped as by `joint_probability`. `p` is each unit's probability."""
    count = len(pairs.first)
    levels = pairs.exposure_map.levels
    cuts = pairs.cuts()
    roles = pairs.roles()

    # Three binomials a pair: the first's own sources, the second's, and the shared ones.
    size = torch.cat([roles.only_first, roles.only_second, roles.shared])
    cap = torch.minimum(size, cuts[:, -1].amax(0).repeat(3))
    start, log_p = _capped_binomials(size, take(p, pairs.typical_source()).repeat(3), cap)

    # A case is a pair and a count of treated shared sources.
    pair, shared = expand_ranges(torch.zeros_like(roles.shared), cap[2 * count :] + 1)
    log_shared = take(log_p, take(start[2 * count :], pair) + shared)

    # In each case, each end's level given the other's treatment: add its own sources, and the
    # other end if it named it.
    group = torch.cat([pair, pair + count])
    end, own = expand_ranges(torch.zeros_like(group), take(cap, group) + 1)
    group = take(group, end)
    other_treated = arange_like(2, end)[:, None]
    named_other = take(torch.cat([roles.forward, roles.back]), group)
    total = own + take(shared.repeat(2), end) + other_treated * named_other
    level = (total[:, None] >= take(cuts.transpose(0, 1).flatten(1), group)).sum(1)
    slot = ((end * 2 + other_treated) * levels + level).flatten()
    log_own = take(log_p, take(start, group) + own).repeat(2)
    first, second = log_sum_by(log_own, slot, 4 * len(pair) * levels).view(2, -1, 2, levels)

    # Multiply by the two ends' own coins, and add up over the cases.
    first_coin, second_coin = (log_coin(take(p, take(end, pair)))[..., None] for end in pairs.ends)
    first = first + second_coin + log_shared[:, None, None]  # (cases, second's w, first's g)
    second = second + first_coin  # (cases, first's w, second's g)
    table = first.mT[:, None, :, :, None] + second[:, :, None, None]
    slot = pair[:, None] * 4 * levels**2 + arange_like(4 * levels**2, pair)
    joint = log_sum_by(table.flatten(), slot.flatten(), count * 4 * levels**2)
    return joint.view(-1, 2, levels, 2, levels)
