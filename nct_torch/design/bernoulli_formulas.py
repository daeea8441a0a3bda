"""Fast formulas for special cases of independent treatments.

Each gives the same probabilities as the general method in `convolution.py`. In all of them, `p` is
each unit's probability of treatment, and joint probabilities are shaped as in `Law.joint`.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from nct_torch import _tuning as tuning
from nct_torch.design.convolution import Neighbourhoods, log_choose
from nct_torch.design.interface import log_bernoulli
from nct_torch.kernels.tensors import (
    arange_like,
    expand_ranges,
    log_sum_by,
    max_int,
    offsets,
    sum_by,
    take,
    which,
)
from nct_torch.network.graph import Network


def any_treated_marginal(network: Network, p: Tensor) -> Tensor:
    """Return log π_i as (units, 4) when one treated neighbour is enough to expose a unit.

    The probability of being unexposed is then the product of 1 - p_j over the unit's neighbours.
    """
    log_unexposed = sum_by(take((-p).log1p(), network.alter), network.ego, network.size)
    log_level = torch.stack([log_unexposed, (-log_unexposed.expm1()).log()], 1)
    return (log_bernoulli(p)[:, :, None] + log_level[:, None]).flatten(1)


def any_treated_joint(pairs: Neighbourhoods, p: Tensor) -> Tensor:
    """Return log π_ij under `Threshold(1)`, when all neighbours have the same probability p.

    Let a, b and s be the probabilities that nobody is treated among the neighbours of the first
    unit alone, of the second alone, and of both. Ignoring the pair's own treatments, the levels
    (0, 0), (0, 1), (1, 0) and (1, 1) have the probabilities s a b, s a (1 - b), s (1 - a) b and
    (1 - s) + s (1 - a) (1 - b). A unit is also exposed if it named the other unit, and that unit
    is treated.
    """
    counts = pairs.overlap_counts()
    sizes = torch.stack([counts.only_first, counts.only_second, counts.shared])
    log_none = torch.special.xlog1py(sizes, -take(p, pairs.typical_source()))
    # a, b and s are (pairs, 2): log P(nobody is treated) and log P(somebody is treated).
    a, b, s = torch.stack([log_none, (-log_none.expm1()).log()], 2)
    surely_exposed = p.new_tensor([-torch.inf, 0])

    def level_given_other(unshared: Tensor, named_other: Tensor) -> Tensor:
        """Return log P(level | the other unit's treatment, no shared neighbour is treated)."""
        if_other_treated = torch.where(named_other[:, None] > 0, surely_exposed, unshared)
        return torch.stack([unshared, if_other_treated], 1)

    first = level_given_other(a, counts.first_named).mT[:, None, :, :, None]
    second = level_given_other(b, counts.second_named)[:, :, None, None, :]
    levels = first + second + s[:, 0, None, None, None, None]
    levels[:, :, 1, :, 1] = torch.logaddexp(levels[:, :, 1, :, 1], s[:, 1, None, None])
    first_own, second_own = (log_bernoulli(take(p, units)) for units in pairs.ends)
    return levels + first_own[:, :, None, None, None] + second_own[:, None, None, :, None]


def _capped_binomials(size: Tensor, p: Tensor, cap: Tensor) -> tuple[Tensor, Tensor]:
    """For each Binomial(size, p), list the log-probabilities of 0, ..., cap - 1 and cap or more.

    Returns:
        The position at which each binomial's list starts, and the concatenated lists.
    """
    start = offsets(cap + 1)
    binomial, count = expand_ranges(torch.zeros_like(size), size + 1)
    size, p = take(size, binomial), take(p, binomial)
    log_p = log_choose(size, count) + torch.xlogy(count, p)
    log_p += torch.special.xlog1py(size - count, -p)
    index = take(start, binomial) + torch.minimum(count, take(cap, binomial))
    return start, log_sum_by(log_p, index, int(start[-1]))


def binomial_joint(pairs: Neighbourhoods, p: Tensor) -> Tensor:
    """Return log π_ij when all neighbours of a pair have the same probability of treatment.

    Given the pair's own treatments and the number of treated shared neighbours, the two exposure
    levels are independent, and each depends on one binomial count.
    """
    n_pairs = len(pairs.first)
    levels = pairs.exposure_map.levels
    cuts = pairs.cuts()
    counts = pairs.overlap_counts()

    # Each pair has three binomial counts: the treated neighbours of the first unit alone, of the
    # second unit alone, and of both.
    size = torch.cat([counts.only_first, counts.only_second, counts.shared])
    cap = torch.minimum(size, cuts[:, -1].amax(0).repeat(3))
    start, log_p = _capped_binomials(size, take(p, pairs.typical_source()).repeat(3), cap)

    # A "case" is a pair together with one possible number of treated shared neighbours.
    pair, n_shared = expand_ranges(torch.zeros_like(counts.shared), cap[2 * n_pairs :] + 1)
    log_case = take(log_p, take(start[2 * n_pairs :], pair) + n_shared)

    # For each pair and number of treated shared neighbours, find the distribution of each unit's
    # level given the other unit's treatment. `side` indexes first units and then second units.
    binomial = torch.cat([pair, pair + n_pairs])
    side, n_unshared = expand_ranges(torch.zeros_like(binomial), take(cap, binomial) + 1)
    binomial = take(binomial, side)
    other_treated = arange_like(2, side)[:, None]
    named_other = take(torch.cat([counts.first_named, counts.second_named]), binomial)
    n_treated = n_unshared + take(n_shared.repeat(2), side) + other_treated * named_other
    level = (n_treated[:, None] >= take(cuts.transpose(0, 1).flatten(1), binomial)).sum(1)
    index = ((side * 2 + other_treated) * levels + level).flatten()
    log_unshared = take(log_p, take(start, binomial) + n_unshared).repeat(2)
    first, second = log_sum_by(log_unshared, index, 4 * len(pair) * levels).view(2, -1, 2, levels)

    # Multiply by the own treatments' probabilities, and sum out the treated shared neighbours.
    first_own, second_own = (log_bernoulli(take(p, take(units, pair))) for units in pairs.ends)
    first = first + second_own[..., None] + log_case[:, None, None]
    second = second + first_own[..., None]
    by_case = first.mT[:, None, :, :, None] + second[:, :, None, None]
    index = pair[:, None] * 4 * levels**2 + arange_like(4 * levels**2, pair)
    joint = log_sum_by(by_case.flatten(), index.flatten(), n_pairs * 4 * levels**2)
    return joint.view(-1, 2, levels, 2, levels)


def whole_cluster_joint(pairs: Neighbourhoods, p: Tensor) -> Tensor:
    """Return log π_ij when each unit's exposure depends on all the other units of its cluster.

    Let S be the number treated in the cluster apart from units i and j. Their exposure levels
    depend on the counts S + W_j and S + W_i. So it is enough to know which *bin* S falls in, where
    a new bin starts at each cut point and at each cut point minus 1.
    """
    network, levels = pairs.exposure_map.network, pairs.exposure_map.levels
    cuts = take(pairs.exposure_map.cuts, network.bounds[:-1]).ceil().T
    cuts = cuts.minimum(network.bounds.diff()[:, None]).long()  # (clusters, levels - 1)
    bin_start = pad(torch.cat([cuts - 1, cuts], 1).sort().values, (1, 0))  # (clusters, bins)
    cluster = take(network.cluster, pairs.first)
    bin_probability = _bin_probabilities(pairs, p, bin_start)

    # A unit's exposure level in each bin, if the pair's other unit is untreated and if treated.
    level = [(bin_start[..., None] + w >= cuts[:, None]).sum(2) for w in (0, 1)]
    joint = p.new_zeros(2, 2, len(cluster), levels**2)
    for w_first, w_second in ((0, 0), (0, 1), (1, 0), (1, 1)):
        both_levels = (level[w_second] * levels + level[w_first]).index_select(0, cluster)
        joint[w_first, w_second].scatter_add_(1, both_levels, bin_probability)
    joint = joint.log_().unflatten(3, (levels, levels)).permute(2, 0, 3, 1, 4)
    p_second = p.new_zeros(1) if pairs.second is None else take(p, pairs.second)
    joint += log_bernoulli(take(p, pairs.first))[:, :, None, None, None]
    return joint.add_(log_bernoulli(p_second)[:, None, None, :, None])


def _bin_probabilities(pairs: Neighbourhoods, p: Tensor, bin_start: Tensor) -> Tensor:
    """Return the probability that the number treated in a cluster, apart from a pair, is in a bin.

    The bins are ranges of counts that start at `bin_start`. The result has shape (pairs, bins).
    """
    network = pairs.exposure_map.network
    cluster = take(network.cluster, pairs.first)
    first, second = (units - take(network.bounds, cluster) for units in pairs.ends)
    column = first if pairs.second is None else second * (second - 1) // 2 + first
    probability = p.new_empty(len(cluster), bin_start.shape[1])

    # Clusters of similar size are padded to one size with units that are never treated.
    sizes = network.bounds.diff()
    size_class = (4 * sizes.double().log2()).ceil()
    for value in take(size_class, cluster.unique()).unique():
        similar = which(size_class == value)
        place = arange_like(max_int(take(sizes, similar)), sizes)
        cost = len(place) * (max_int(bin_start[similar]) + 1)
        for chunk in similar.split(max(1, tuning.OUTCOMES // cost)):
            unit = (network.bounds[chunk, None] + place).clamp_(max=network.size - 1)
            padded_p = p[unit] * (place < sizes[chunk, None])
            table = _leave_out_table(padded_p, bin_start[chunk], two=pairs.second is not None)
            pair = which(torch.isin(cluster, chunk))
            row = torch.searchsorted(chunk, take(cluster, pair))
            probability[pair] = table[row, take(column, pair)]

    # Find the smallest and largest possible number treated, to tell underflow from a true 0.
    is_sure_or_possible = torch.stack([p == 1, p > 0]).long()
    extremes = take(network.sum_over_alters(is_sure_or_possible.T).T, pairs.first)
    if pairs.second is not None:
        extremes -= take(is_sure_or_possible, pairs.second)
    fewest, most = extremes[..., None]
    bin_end = pad(bin_start[:, 1:] - 1, (0, 1), value=network.size)
    is_possible = bin_start[cluster].maximum(fewest) <= bin_end[cluster].minimum(most)
    return probability.clamp_(min=torch.finfo(p.dtype).tiny).mul_(is_possible)


def _leave_out_table(p: Tensor, bin_start: Tensor, *, two: bool) -> Tensor:
    """Return the binned distribution of a cluster's number treated, leaving out one or two units.

    Only sums and products of probabilities are used, so small results keep their precision.

    Args:
        p: (clusters, units) the probabilities of treatment.
        bin_start: (clusters, bins) the smallest count in each bin.
        two: whether to leave out two units rather than one.

    Returns:
        A tensor (clusters, columns, bins). Column i leaves out unit i, or if `two` is true, column
        j (j - 1) / 2 + i leaves out the units i < j.
    """
    n_clusters, n_units = p.shape
    # The last value of `count` means "this many or more", since all those are in the last bin.
    count = arange_like(max_int(bin_start) + 1, p)
    is_reached = (count[:, None] >= bin_start[:, None]).double()
    coins = p.T[..., None, None]

    # completion[j][:, s, b] is P(s + the number treated among the units after j is in bin b).
    completion = [is_reached - pad(is_reached[..., 1:], (0, 1))]
    for coin in coins[1:].flip(0):
        one_more = torch.cat([completion[-1][:, 1:], completion[-1][:, -1:]], 1)
        completion.append(torch.lerp(completion[-1], one_more, coin))
    completion.reverse()

    # At step j, row 0 of `earlier` is the distribution of the number treated before unit j. If
    # `two` is true, row i + 1 is the same distribution with unit i left out.
    earlier = p.new_zeros(n_clusters, n_units + 1 if two else 1, len(count))
    earlier[:, 0, 0] = 1
    columns = []
    for j, coin in enumerate(coins):
        rows = earlier[:, : j + 1, : j + 2]
        columns.append((rows[:, 1:] if two else rows) @ completion[j][:, : j + 2])
        if two:
            earlier[:, j + 1] = earlier[:, 0]
        if_treated = rows * coin
        rows.mul_(1 - coin)
        rows[..., 1:] += if_treated[..., :-1]
        rows[..., -1] += if_treated[..., -1]
    return torch.cat(columns, 1)
