"""The joint law of two units' cells when all who reach them toss the same coin.

Given how many of their shared neighbours are treated, and each other's treatment, their levels are independent.
"""

import torch
from torch import Tensor

from nct_torch._tensors import count_up, expand_ranges, log_sum_by, offsets, take
from nct_torch.design.tallies import Pairs, log_choose


def _capped_binomials(size: Tensor, chance: Tensor, top: Tensor) -> tuple[Tensor, Tensor]:
    """Where each group's list starts, and the log-probabilities of the counts 0, 1, ..., `top` or more."""
    group, count = expand_ranges(torch.zeros_like(size), size + 1)
    size, chance, start = take(size, group), take(chance, group), offsets(top + 1)
    log_p = (
        log_choose(size, count)
        + torch.xlogy(count, chance)
        + torch.special.xlog1py(size - count, -chance)
    )
    return start, log_sum_by(
        log_p, take(start, group) + torch.minimum(count, take(top, group)), int(start[-1])
    )


def like_coins(pairs: Pairs, p: Tensor) -> Tensor:
    """Log-probabilities shaped as by `joint_law`. A single unit is paired with a stranger who names nobody."""
    count, levels, cuts, chance = (
        len(pairs.first),
        pairs.exposure_map.levels,
        pairs.cuts(),
        take(p, pairs.first),
    )
    only_first, only_second, shared, forward, back = pairs.sizes()
    size = torch.cat([only_first, only_second, shared])
    top = torch.minimum(size, cuts[:, -1].amax(0).repeat(3))
    start, log_p = _capped_binomials(size, chance.repeat(3), top)

    # A case is a pair and a count of treated shared neighbours. Each end adds its own neighbours, then the other end.
    pair, common = expand_ranges(torch.zeros_like(shared), top[2 * count :] + 1)
    group, cases = torch.cat([pair, pair + count]), len(pair)
    end, own = expand_ranges(torch.zeros_like(group), take(top, group) + 1)
    group, other = take(group, end), count_up(2, end)[:, None]
    total = own + take(common.repeat(2), end) + other * take(torch.cat([forward, back]), group)
    level = (total[:, None] >= take(cuts.transpose(0, 1).flatten(1), group)).sum(1)
    slot = ((end * 2 + other) * levels + level).flatten()
    first, second = log_sum_by(
        take(log_p, take(start, group) + own).repeat(2), slot, 4 * cases * levels
    ).view(2, cases, 2, levels)
    coin = torch.stack([(-chance).log1p(), chance.log()], 1).index_select(0, pair)[..., None]
    first = first + coin + take(log_p, take(start[2 * count :], pair) + common)[:, None, None]
    table = first.mT[:, None, :, :, None] + (second + coin)[:, :, None, None]
    slot = pair[:, None] * 4 * levels**2 + count_up(4 * levels**2, pair)
    return log_sum_by(table.flatten(), slot.flatten(), count * 4 * levels**2).view(
        -1, 2, levels, 2, levels
    )
