"""Complete randomisation: a fixed number of units is treated in each cluster or stratum."""

import numbers
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from nct_torch.design.convolution import (
    Neighbourhoods,
    Parts,
    SourceGroups,
    joint_probability,
    log_choose,
)
from nct_torch.design.exposure import ExposureMap
from nct_torch.design.interface import (
    Design,
    Law,
    Types,
    Units,
    as_draw,
    log_own_treatments,
    types_by_degree,
)
from nct_torch.errors import InputError
from nct_torch.kernels.random import hash_key
from nct_torch.kernels.tensors import (
    arange_like,
    expand_ranges,
    max_int,
    offsets,
    safe_divide,
    sum_by,
    take,
    unique_inverse,
)
from nct_torch.network.graph import Network

# A unit can be a pair's first or second unit, or a neighbour of the first, the second, or both.
_N_ROLES = 5


def nearest_count(share: Tensor | float, size: Tensor) -> Tensor:
    """Return the whole number nearest to `share * size`. Halves are rounded up."""
    return (size.double() * share + 0.5 + 1e-9).long()


def random_ranks(group: Tensor, key: Tensor, draws: Tensor) -> Tensor:
    """Return each unit's rank in a random ordering of its group, with shape (units, draws)."""
    random_keys = hash_key(key, draws[:, None]) & (2**36 - 1)
    order = ((group << 36) + random_keys).argsort(dim=1, stable=True)
    ranks = torch.empty_like(order).scatter_(1, order, arange_like(len(key), key).expand_as(order))
    return (ranks - take(offsets(torch.bincount(group)), group)).T.contiguous()


def _number_strata(network: Network, label: Tensor) -> tuple[Tensor, Tensor]:
    """Number the combinations of cluster and stratum label that occur, in sorted order.

    Returns:
        The cluster of each combination, and the number of each unit's combination.
    """
    n_labels = max_int(label) + 1
    keys, number = unique_inverse(network.cluster * n_labels + label, network.clusters * n_labels)
    return keys // n_labels, number


class Complete(Design):
    """A fixed number of units is treated in each cluster, or in each of its strata.

    Args:
        treated: the number treated in a unit's cluster or stratum: a number, a value per unit or a
            column's name. A value below 1 is a share, which is rounded to the nearest count. By
            default it is the number that was observed.
        strata: a label per unit, or a column's name.

    Example:
        >>> experiment = nct.simulate(clusters=2, design=nct.Complete(40))[0]
        >>> int((experiment.cell >= 2).sum())
        80
    """

    per_unit_arguments = ("treated", "strata")

    def __init__(self, treated: Any = None, *, strata: Any = None):
        if isinstance(treated, numbers.Real) and abs(treated) >= 2**53:  # type: ignore[operator]
            raise InputError(f"treated={treated} is not a share, nor a count that a cluster holds.")
        self.treated = treated
        self.strata = strata

    def law(self, units: Units, observed: Tensor | None) -> Law:
        label = torch.zeros_like(units.network.cluster)
        if self.strata is not None:
            label, _ = units.codes(self.strata, "strata")
        cluster, number = _number_strata(units.network, label)
        stratum = number - take(torch.searchsorted(cluster, cluster), number)
        size = take(torch.bincount(number), number)
        n_observed = None
        if observed is not None:
            n_observed = take(sum_by(observed.long(), number, len(cluster)), number)
        return CompleteLaw(stratum, size, self._number_treated(units, size, n_observed))

    def _number_treated(self, units: Units, size: Tensor, n_observed: Tensor | None) -> Tensor:
        if self.treated is None:
            if n_observed is None:
                raise InputError(
                    "No treatment has been observed, so the design must say how many units to "
                    "treat, as in Complete(50) or Complete(0.5)."
                )
            return n_observed
        role = "number treated"
        values = units.numbers(self.treated, role)
        n_treated = torch.where(values < 1, nearest_count(values, size), values.long())
        is_impossible = (values < 0) | (values > size) | ((values > 1) & (values != n_treated))
        problem = "is not a share, nor a count that the cluster or stratum holds"
        fix = "Correct it"
        units.refuse(is_impossible, self.treated, role, problem, fix)
        if n_observed is not None:
            problem = "has a number treated in the design that differs from the number observed"
            remedy = "Leave `treated` out to use the observed number"
            units.refuse_clusters(n_treated != n_observed, problem, remedy)
        return n_treated


@dataclass(frozen=True)
class CompleteLaw(Law):
    """In each stratum, `n_treated` of its `size` units are drawn without replacement."""

    stratum: Tensor  # (units,) each unit's stratum, numbered from 0 within its cluster
    size: Tensor  # (units,) the size of the unit's stratum
    n_treated: Tensor  # (units,) the number treated in the unit's stratum

    def draw(self, network: Network, key: Tensor, draws: Tensor) -> tuple[Tensor, Tensor]:
        _, stratum = _number_strata(network, self.stratum)
        return as_draw(random_ranks(stratum, key, draws) < self.n_treated[:, None])

    def treatment_probability(self, units: Tensor, given: tuple[Tensor, int] | None) -> Tensor:
        n_treated, size = (take(values, units).double() for values in (self.n_treated, self.size))
        if given is None:
            return n_treated / size
        others, w = given
        in_same_stratum = (take(self.stratum, units) == take(self.stratum, others)).double()
        return safe_divide(n_treated - w * in_same_stratum, size - in_same_stratum).clamp(0, 1)

    def has_formula(self, exposure_map: ExposureMap) -> bool:
        over, network = exposure_map.exposure.over, exposure_map.base_network
        if over == "edge_weights":
            return network.weight is None
        return over != "inverse_distance" or network.complete

    def joint(self, pairs: Neighbourhoods) -> Tensor:
        if pairs.exposure_map.network.complete:
            return self._whole_cluster_joint(pairs)
        groups = pairs.group_by_role() if pairs.exchangeable else pairs.group_by_unit()
        return joint_probability(pairs, self._hypergeometric_parts(groups))

    def cost(self, pairs: Neighbourhoods) -> Tensor:
        if pairs.exposure_map.network.complete:
            return torch.full_like(pairs.first, (2 * pairs.exposure_map.levels) ** 2)
        only_first, only_second, shared, _, _ = pairs.overlap_counts()
        return super().cost(pairs) + 4 * (only_first + 2) * (only_second + 2) * (shared + 1)

    def types(self, exposure_map: ExposureMap) -> Types:
        network = exposure_map.base_network
        n_strata = max_int(self.stratum) + 1
        if n_strata == 1:
            size_and_count = self.size * (network.size + 1) + self.n_treated
            return types_by_degree(take(size_and_count, network.bounds[:-1]), exposure_map)
        # Group units that share a stratum and have equally many neighbours in each stratum.
        distinct_keys, key = _number_strata(network, self.stratum)
        n_counts = max_int(exposure_map.n_sources) + 1
        for stratum in range(0 if exposure_map.network.complete else n_strata):
            count = exposure_map.network.sum_over_alters((self.stratum == stratum).long())
            distinct_keys, key = unique_inverse(
                key * n_counts + count, len(distinct_keys) * n_counts
            )
        return Types(key, len(distinct_keys), exchangeable=False)

    def _whole_cluster_joint(self, pairs: Neighbourhoods) -> Tensor:
        """Return log π_ij when each unit's exposure depends on all the others in its cluster.

        The cluster's total number treated is fixed, so a unit's own treatment determines its level.
        """
        network = pairs.exposure_map.network
        total = network.sum_over_cluster(self.n_treated / self.size.double()).round()
        others_treated = take(total, pairs.first)[:, None] - arange_like(2, total)
        level = (others_treated >= pairs.cuts()[..., None]).sum(1)  # (2, pairs, own treatment)
        is_level = level[..., None] == arange_like(pairs.exposure_map.levels, level)
        first, second = is_level.double().log()
        log_own = log_own_treatments(self, pairs)[:, :, None, :, None]
        return log_own + first[..., None, None] + second[:, None, None]

    def _hypergeometric_parts(self, groups: SourceGroups) -> Parts:
        """For each pair, list how many units of each role a stratum can treat, with probabilities.

        A unit can have five roles: it is the pair's first or second unit, or a neighbour of the
        first alone, the second alone, or both. The numbers treated by role are multivariate
        hypergeometric.
        """
        n_strata = max_int(self.stratum) + 1
        key = groups.pair * n_strata + take(self.stratum, groups.unit)
        keys, part = unique_inverse(key, (max_int(groups.pair) + 1) * n_strata)
        member = torch.empty_like(keys).scatter_(0, part, groups.unit)

        reaches_first, reaches_second, own = groups.step
        role = torch.where(own > 0, 2 + own, reaches_first + 2 * reaches_second - 1)
        index = role * len(keys) + part
        role_sizes = sum_by(groups.size, index, _N_ROLES * len(keys)).view(_N_ROLES, -1)
        steps = keys.new_zeros(3, _N_ROLES * len(keys))
        steps = steps.scatter_(1, index.expand(3, -1), groups.step).view(3, _N_ROLES, -1)

        # For each role in turn, list the numbers treated that are compatible with the fixed total.
        part = arange_like(len(keys), keys)
        n_remaining = take(self.size, member)
        n_to_treat = take(self.n_treated, member)
        tally = keys.new_zeros(3, len(keys))
        log_p = -log_choose(n_remaining, n_to_treat)
        for role_size, step in zip(role_sizes, steps.unbind(1), strict=True):
            size = take(role_size, part)
            fewest = (n_to_treat - (n_remaining - size)).clamp(min=0)
            parent, count = expand_ranges(fewest, torch.minimum(size, n_to_treat) - fewest + 1)
            part = take(part, parent)
            size = take(size, parent)
            n_remaining = take(n_remaining, parent) - size
            n_to_treat = take(n_to_treat, parent) - count
            tally = take(tally, parent) + take(step, part) * count
            log_p = take(log_p, parent) + log_choose(size, count)
        return Parts(keys // n_strata, part, tally, log_p + log_choose(n_remaining, n_to_treat))
