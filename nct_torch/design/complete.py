"""A fixed number treated in each cluster or stratum."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from nct_torch.design.base import Design, Law, Types, Units, as_draw, types_by_degree
from nct_torch.design.convolution import (
    Neighbourhoods,
    Parts,
    Sources,
    joint_probability,
    log_choose,
)
from nct_torch.design.exposure import ExposureMap
from nct_torch.errors import InputError
from nct_torch.kernels.random import hash_key
from nct_torch.kernels.tensors import (
    arange_like,
    expand_ranges,
    max_int,
    offsets,
    sum_by,
    take,
    unique_inverse,
)
from nct_torch.network.graph import Network

_ROLES = 5  # as in `Neighbourhoods.by_role`


def nearest_count(share: Tensor | float, size: Tensor) -> Tensor:
    return (size.double() * share + 0.5 + 1e-9).long()


def _strata_in_clusters(network: Network, label: Tensor) -> tuple[Tensor, Tensor, int]:
    """The sorted keys `cluster * labels + label` that occur, each unit's among them, and labels."""
    labels = max_int(label) + 1
    keys, group = unique_inverse(network.cluster * labels + label, network.clusters * labels)
    return keys, group, labels


class Complete(Design):
    """A fixed number is treated in each cluster, or in each of its strata.

    Args:
        treated: the number treated in a unit's cluster or stratum: a number, a value per unit or a
            column's name. A value below 1 is a share, rounded to the nearest number. By default,
            the number observed.
        strata: a label per unit, or a column's name.

    Example:
        >>> experiment = nct.simulate(clusters=2, design=nct.Complete(40))[0]
        >>> int((experiment.cell >= 2).sum())
        80
    """

    per_unit_arguments = ("treated", "strata")

    def __init__(self, treated: Any = None, *, strata: Any = None):
        self.treated = treated
        self.strata = strata

    def law(self, units: Units, observed: Tensor | None) -> Law:
        network = units.network
        label = torch.zeros_like(network.cluster)
        if self.strata is not None:
            label, _ = units.codes(self.strata, "strata")
        keys, group, labels = _strata_in_clusters(network, label)
        first_in_cluster = torch.searchsorted(keys, keys // labels * labels)
        stratum = take(arange_like(len(keys), keys) - first_in_cluster, group)
        size = take(torch.bincount(group), group)
        seen = None if observed is None else take(sum_by(observed.long(), group, len(keys)), group)
        return CompleteLaw(stratum, size, self._number_treated(units, size, seen))

    def _number_treated(self, units: Units, size: Tensor, seen: Tensor | None) -> Tensor:
        if self.treated is None:
            if seen is None:
                raise InputError(
                    "Say how many to treat, as in Complete(50) or Complete(0.5): none is observed."
                )
            return seen
        role = "number treated"
        given = units.numbers(self.treated, role)
        treated = torch.where(given < 1, nearest_count(given, size), given.long())
        impossible = (given < 0) | (given > size) | ((given > 1) & (given != treated))
        problem = "is not a share, nor a count that the cluster or stratum holds"
        units.refuse(impossible, self.treated, role, problem)
        if seen is not None:
            problem = "differs from the number observed. Leave it out to use the observed number"
            units.refuse(treated != seen, self.treated, role, problem)
        return treated


@dataclass(frozen=True)
class CompleteLaw(Law):
    """`treated` of the `size` units in each stratum are drawn."""

    stratum: Tensor  # (units,) numbered within the cluster
    size: Tensor  # (units,)
    treated: Tensor  # (units,)

    def draw(self, network: Network, key: Tensor, draws: Tensor) -> tuple[Tensor, Tensor]:
        _, group, _ = _strata_in_clusters(network, self.stratum)
        lots = hash_key(key, draws[:, None]) & (2**36 - 1)
        order = ((group << 36) + lots).argsort(dim=1, stable=True)
        places = arange_like(network.size, key).expand_as(order)
        place = torch.empty_like(order).scatter_(1, order, places)
        first_place = take(offsets(torch.bincount(group)), group)
        return as_draw((place < first_place + self.treated).T.contiguous())

    def has_formula(self, exposure_map: ExposureMap) -> bool:
        over, network = exposure_map.exposure.over, exposure_map.base
        if over == "edge_weights":
            return network.weight is None
        return over != "inverse_distance" or network.complete

    def joint(self, pairs: Neighbourhoods, alike: bool) -> Tensor:
        sources = pairs.by_role() if alike else pairs.by_member()
        return joint_probability(pairs, self._hypergeometric(sources))

    def cost(self, pairs: Neighbourhoods, alike: bool) -> Tensor | int:
        roles = pairs.roles()
        return 4 * (roles.only_first + 2) * (roles.only_second + 2) * (roles.shared + 1)

    def types(self, exposure_map: ExposureMap) -> Types:
        network = exposure_map.base
        keys, key, strata = _strata_in_clusters(network, self.stratum)
        if strata == 1:
            kind = self.size * (network.size + 1) + self.treated
            return types_by_degree(take(kind, network.bounds[:-1]), exposure_map)
        span = max_int(exposure_map.sources) + 1
        for stratum in range(strata):
            inside = exposure_map.network.sum_over_alters((self.stratum == stratum).long())
            keys, key = unique_inverse(key * span + inside, len(keys) * span)
        return Types(key, len(keys), alike=False)

    def _hypergeometric(self, sources: Sources) -> Parts:
        """Each stratum that holds some of a pair's sources is a part: a multivariate
        hypergeometric draw of how many are treated in each role."""
        strata = max_int(self.stratum) + 1
        key = sources.pair * strata + take(self.stratum, sources.unit)
        keys, part = unique_inverse(key, (max_int(sources.pair) + 1) * strata)
        member = torch.empty_like(keys).scatter_(0, part, sources.unit)

        to_first, to_second, own = sources.step
        role = torch.where(own > 0, 2 + own, to_first + 2 * to_second - 1)
        slot = role * len(keys) + part
        sizes = sum_by(sources.size, slot, _ROLES * len(keys)).view(_ROLES, -1)
        steps = keys.new_zeros(3, _ROLES * len(keys)).scatter_(1, slot.expand(3, -1), sources.step)

        # Draw the roles in turn, listing only the counts that leave the rest of the draw possible.
        part = arange_like(len(keys), keys)
        left = take(self.size, member)
        to_treat = take(self.treated, member)
        tally = keys.new_zeros(3, len(keys))
        log_p = -log_choose(left, to_treat)
        for size, step in zip(sizes, steps.view(3, _ROLES, -1).unbind(1), strict=True):
            here = take(size, part)
            fewest = (to_treat - (left - here)).clamp(min=0)
            old, count = expand_ranges(fewest, torch.minimum(here, to_treat) - fewest + 1)
            part = take(part, old)
            here = take(here, old)
            left = take(left, old) - here
            to_treat = take(to_treat, old) - count
            tally = take(tally, old) + take(step, part) * count
            log_p = take(log_p, old) + log_choose(here, count)
        return Parts(keys // strata, part, tally, log_p + log_choose(left, to_treat))
