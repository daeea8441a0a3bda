"""π_i and π_ij, computed once for each type of unit and of pair."""

import torch
from torch import Tensor

from nct_torch import _tuning as tuning
from nct_torch._lazy import lazy
from nct_torch.design.base import Law
from nct_torch.design.bernoulli import BernoulliLaw, any_source_treated
from nct_torch.design.convolution import Neighbourhoods
from nct_torch.design.exposure import ExposureMap
from nct_torch.design.frequencies import Frequencies, Simulated
from nct_torch.kernels.chunks import cut_by_cost
from nct_torch.kernels.tensors import (
    arange_like,
    flat_index,
    group_equal_keys,
    map_fields,
    max_int,
    take,
)
from nct_torch.network.dependent_pairs import Overlaps, cluster_pairs, overlapping_pairs


def from_logs(log_p: Tensor, dtype: torch.dtype) -> Tensor:
    """Probabilities in which only a true zero is 0: a tiny one becomes the dtype's smallest."""
    return log_p.exp().to(dtype).clamp(min=torch.finfo(dtype).tiny) * log_p.isfinite()


class ProbabilityCalculator:
    """The probabilities that a law induces through an exposure, as logarithms: -inf is a true 0.

    Attributes:
        type: (units,) each unit's row in `marginal`.
    """

    def __init__(self, law: Law, exposure_map: ExposureMap):
        self.law = law
        self.exposure_map = exposure_map
        types = law.types(exposure_map)
        self._alike = types.alike
        self._example, self.unit_type = group_equal_keys(types.key, types.bound)

    @lazy
    def _frequencies(self) -> Frequencies | None:
        return Frequencies(self.law, self.exposure_map) if isinstance(self.law, Simulated) else None

    @lazy
    def marginal(self) -> Tensor:
        """log π_i(c), (types, cells): the joint with a stranger, summed over the stranger's cells.

        Source: the paper's marginal exposure probabilities, each source with its own chance.
        """
        if self._frequencies:
            return self._frequencies.marginal()
        network = self.exposure_map.network
        by_unit = type(self.law) is BernoulliLaw and not self._alike and not network.complete
        if by_unit and tuning.PRODUCT_FORMULA and self.exposure_map.one_is_enough:
            return any_source_treated(self.law.p, network)  # type: ignore[attr-defined]
        return self._exact(Neighbourhoods(self.exposure_map, self._example)).logsumexp(2)

    def dependent_pairs(self) -> Overlaps:
        """The pairs whose π_ij may differ from π_i π_j."""
        network = self.exposure_map.network
        if self.law.independent and not network.complete:
            return overlapping_pairs(network)
        return cluster_pairs(network, self.law.treatable)

    def joint(self, pairs: Overlaps) -> tuple[Tensor, Tensor, Tensor]:
        """log π_ij(c, e), the chance that i is in cell c and j in cell e.

        It comes from the design's `Law.joint` or by simulation, as `exact_or_simulated` chose.
        Pairs that must have the same table are grouped. Returns one pair of each group, each
        pair's group, and the groups' tables (groups, cells, cells).
        """
        example, group = self._group(pairs)
        chosen = map_fields(lambda values: take(values, example).long(), pairs)
        if self._frequencies:
            return example, group, self._frequencies.joint(chosen.first, chosen.second)
        wanted = Neighbourhoods(self.exposure_map, chosen.first, chosen.second, chosen.code)
        return example, group, self._exact(wanted)

    def _group(self, pairs: Overlaps) -> tuple[Tensor, Tensor]:
        types = len(self._example)
        key = flat_index(
            take(self.unit_type, pairs.first), take(self.unit_type, pairs.second), types, types
        )
        if self._alike:
            codes = max_int(pairs.code) + 1
            return group_equal_keys(flat_index(pairs.code, key, types**2, codes), types**2 * codes)
        each = arange_like(len(key), key)
        if types == self.exposure_map.base.size:
            return each, each
        return group_equal_keys(
            torch.where(pairs.code > 0, types**2 + each, key), types**2 + len(key)
        )

    def _exact(self, pairs: Neighbourhoods) -> Tensor:
        """The law's tables (pairs, cells, cells), as many at a time as memory allows."""
        cells = 2 * self.exposure_map.levels
        if not len(pairs.first):
            return pairs.first.new_zeros(0, cells, cells, dtype=torch.float64)
        one, other = (take(self.exposure_map.sources, end) for end in pairs.ends)
        cost = 4 * (one + other) + cells**2 + self.law.cost(pairs, self._alike)
        runs = cut_by_cost(cost, tuning.OUTCOMES)
        if len(runs) == 1:
            return self.law.joint(pairs, self._alike).reshape(-1, cells, cells)
        tables = [
            self.law.joint(map_fields(lambda values, run=run: values[run], pairs), self._alike)
            for run in (slice(*ends) for ends in runs)
        ]
        return torch.cat(tables).reshape(-1, cells, cells)
