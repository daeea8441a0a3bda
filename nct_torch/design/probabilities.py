"""Marginal and joint probabilities of cells, computed once for each type of unit and of pair."""

from functools import cached_property

import torch
from torch import Tensor

from nct_torch._tensors import classify, count_up, cut_by_cost, largest, mix, nest, take
from nct_torch.design.exposure import Exposure, ExposureMap
from nct_torch.design.frequencies import Frequencies
from nct_torch.design.laws import BernoulliLaw, Law, SampledLaw, Simulated, TwoStageLaw
from nct_torch.design.tallies import OUTCOMES_AT_ONCE, Pairs
from nct_torch.network.graph import Network
from nct_torch.network.pairs import SHARED, Overlaps, cluster_pairs, overlapping_pairs

_LARGEST_EXACT_SUM = 32  # whole-number edge weights are convolved exactly for cut points up to this


def from_logs(log_p: Tensor, dtype: torch.dtype) -> Tensor:
    """Probabilities in which only a true zero is 0: one too small for the dtype becomes its smallest number."""
    return log_p.exp().to(dtype).clamp(min=torch.finfo(dtype).tiny) * log_p.isfinite()


def _tosses_coins(law: Law) -> bool:
    return isinstance(law.laws[0] if isinstance(law, TwoStageLaw) else law, BernoulliLaw)


def exact_or_simulated(
    law: Law, exposure: Exposure, network: Network, position: Tensor, draws: int
) -> Law:
    """The law itself where this exposure has a formula under it, else its simulation.

    `position` is each unit's place in its own experiment, which seeds its draws.
    """
    if isinstance(law, SampledLaw):
        return Simulated(law, position, law.assignments.shape[1])
    exact = exposure.over != "inverse_distance"
    if exposure.over == "edge_weights" and network.weight is not None:
        whole = torch.equal(network.weight, network.weight.round())
        exact = (
            whole
            and _tosses_coins(law)
            and largest(ExposureMap(exposure, network).cuts) < _LARGEST_EXACT_SUM
        )
    return law if exact else Simulated(law, mix(position, 0), draws)


class Probabilities:
    """The probabilities that a law induces through an exposure mapping, as logarithms: -inf is a true zero."""

    def __init__(self, law: Law, exposure_map: ExposureMap):
        self.law, self.exposure_map = law, exposure_map
        types = law.types(exposure_map)
        self._alike = types.alike
        self._example, self.type = classify(types.key, types.bound)

    @cached_property
    def _frequencies(self) -> Frequencies | None:
        return Frequencies(self.law, self.exposure_map) if isinstance(self.law, Simulated) else None

    @cached_property
    def marginal(self) -> Tensor:
        """(types, cells); `type` gives each unit's row."""
        if self._frequencies:
            return self._frequencies.marginal()
        return self._exact(self._example, None, None).logsumexp(2)

    def dependent_pairs(self) -> Overlaps:
        if self.exposure_map.whole_cluster:
            return cluster_pairs(self.exposure_map.base, complete=True)
        return (overlapping_pairs if self.law.independent else cluster_pairs)(
            self.exposure_map.network
        )

    def joint(self, pairs: Overlaps) -> tuple[Tensor, Tensor, Tensor]:
        """Group pairs that share their probabilities.

        Returns one pair of each group, each pair's group, and the groups' tables (groups, cells, cells).
        """
        types, count = len(self._example), len(pairs.first)
        key = nest(take(self.type, pairs.first), take(self.type, pairs.second), types, types)
        if self._alike:
            codes = largest(pairs.code) + 1
            example, group = classify(nest(pairs.code, key, types**2, codes), types**2 * codes)
        elif types == self.exposure_map.base.size:
            example = group = count_up(count, key)
        else:
            own = torch.where(pairs.code > 0, types**2 + count_up(count, key), key)
            example, group = classify(own, types**2 + count)
        first, second = take(pairs.first, example).long(), take(pairs.second, example).long()
        if self._frequencies:
            return example, group, self._frequencies.joint(first, second)
        return example, group, self._exact(first, second, take(pairs.code, example).long())

    def _exact(self, first: Tensor, second: Tensor | None, code: Tensor | None) -> Tensor:
        cells = 2 * self.exposure_map.levels
        if not len(first):
            return first.new_zeros(0, cells, cells, dtype=torch.float64)
        one, other = (
            take(self.exposure_map.size, first),
            0 if second is None else take(self.exposure_map.size, second),
        )
        cost = 4 * (one + other) + cells**2
        if code is not None:
            shared = code // SHARED
            if not _tosses_coins(self.law):
                cost = cost + 4 * (one - shared + 1) * (other - shared + 1) * (shared + 1)
            elif self._alike:
                cap = (
                    take(self.exposure_map.cuts[-1], first)
                    .maximum(take(self.exposure_map.cuts[-1], first if second is None else second))
                    .long()
                    + 1
                )
                cost = cost + shared.minimum(cap) * (
                    cells**2 + 4 * (one + other - 2 * shared).minimum(cap)
                )
        tables = []
        for start, stop in cut_by_cost(cost, OUTCOMES_AT_ONCE):
            ends = [None if end is None else end[start:stop] for end in (second, code)]
            tables.append(
                self.law.joint(Pairs(self.exposure_map, first[start:stop], *ends), self._alike)
            )
        return torch.cat(tables).reshape(-1, cells, cells)
