"""Marginal and joint cell probabilities, computed once per group of equivalent units or pairs."""

import dataclasses
from operator import itemgetter

import torch
from torch import Tensor

from nct_torch import _tuning as tuning
from nct_torch._lazy import lazy
from nct_torch.design.bernoulli import BernoulliLaw
from nct_torch.design.bernoulli_formulas import any_treated_marginal
from nct_torch.design.convolution import Neighbourhoods
from nct_torch.design.exposure import ExposureMap
from nct_torch.design.interface import Law, Types
from nct_torch.design.sampled import Simulated, joint_log_frequency, log_frequency, simulate_cells
from nct_torch.kernels.chunks import cut_by_cost
from nct_torch.kernels.pairs import (
    FIRST_NAMED,
    SECOND_NAMED,
    SHARED,
    Overlaps,
    overlapping_pairs,
    pairs_within_clusters,
)
from nct_torch.kernels.tensors import (
    arange_like,
    flat_index,
    group_equal_keys,
    map_fields,
    max_int,
    take,
)
from nct_torch.network.graph import Network


def from_logs(log_p: Tensor, dtype: torch.dtype) -> Tensor:
    """Return exp(log_p) in `dtype`, rounding up any positive value that would underflow to 0."""
    return log_p.exp().to(dtype).clamp(min=torch.finfo(dtype).tiny) * log_p.isfinite()


def dependent_pairs(network: Network, independent: bool, treatable: Tensor | None) -> Overlaps:
    """Return the pairs of units whose π_ij may differ from π_i π_j.

    Under `independent` treatments, these are the pairs whose neighbourhoods overlap. Otherwise they
    are all the pairs within each cluster. Only `treatable` neighbours count in an overlap.
    """
    if network.complete:
        pairs = pairs_within_clusters(take(network.bounds[1:], network.cluster))
        is_source = (torch.ones_like(network.cluster) if treatable is None else treatable).int()
        first_named, second_named = take(is_source, pairs.second), take(is_source, pairs.first)
        shared = take(network.sum_over_alters(is_source), pairs.first) - first_named
        code = shared * SHARED + first_named * FIRST_NAMED + second_named * SECOND_NAMED
        return dataclasses.replace(pairs, code=code)
    if treatable is not None:
        network = network.keeping(take(treatable, network.alter))
    max_gap = max_int(network.bounds.diff()) if network.closed else network.size
    overlaps = overlapping_pairs(network.ego, network.alter, network.in_degree, max_gap)
    if independent:
        return overlaps
    return pairs_within_clusters(take(network.bounds[1:], network.cluster), overlaps)


@dataclasses.dataclass(frozen=True, eq=False)
class ProbabilityCalculator:
    """Computes the probabilities of the cells under a law and an exposure.

    Probabilities are returned as logarithms, and are -inf only for events that cannot happen.
    """

    law: Law
    exposure_map: ExposureMap

    @lazy
    def _types(self) -> Types:
        return self.law.types(self.exposure_map)

    @lazy
    def _grouped_units(self) -> tuple[Tensor, Tensor]:
        """One representative of each group of units with equal π_i, and each unit's group."""
        return group_equal_keys(self._types.key, self._types.bound)

    @property
    def unit_type(self) -> Tensor:
        """For each unit, the row of `marginal` that holds its cell probabilities."""
        return self._grouped_units[1]

    @lazy
    def _simulated_cells(self) -> Tensor:
        assert isinstance(self.law, Simulated)
        return simulate_cells(self.law, self.exposure_map)

    @lazy
    def marginal(self) -> Tensor:
        """The log-probability of each cell, log π_i(c), in a row per group of equivalent units."""
        law, exposure_map, exchangeable = self.law, self.exposure_map, self._types.exchangeable
        if isinstance(law, Simulated):
            return log_frequency(self._simulated_cells, law.draws)
        has_product_formula = tuning.PRODUCT_FORMULA and exposure_map.is_any_treated
        has_type_per_unit = not (exchangeable or exposure_map.network.complete)
        if type(law) is BernoulliLaw and has_product_formula and has_type_per_unit:
            return any_treated_marginal(exposure_map.network, law.p)
        units = Neighbourhoods(exposure_map, exchangeable, self._grouped_units[0])
        return self._exact_joint(units).logsumexp(2)

    def dependent_pairs(self) -> Overlaps:
        """Return the pairs of units whose π_ij may differ from π_i π_j."""
        return dependent_pairs(self.exposure_map.network, self.law.independent, self.law.treatable)

    def joint(self, pairs: Overlaps) -> tuple[Tensor, Tensor, Tensor]:
        """Compute log π_ij(c, e) once for each group of pairs that must have equal probabilities.

        Returns:
            Three tensors: the index of one representative pair for each group, the group of each
            pair, and each group's log-probabilities with shape (groups, cells, cells).
        """
        representative, group = self._group_pairs(pairs)
        first, second, code = (
            take(values, representative).long()
            for values in (pairs.first, pairs.second, pairs.code)
        )
        if isinstance(self.law, Simulated):
            log_p = joint_log_frequency(self._simulated_cells, self.law.draws, first, second)
        else:
            exchangeable = self._types.exchangeable
            distinct = Neighbourhoods(self.exposure_map, exchangeable, first, second, code)
            log_p = self._exact_joint(distinct)
        return representative, group, log_p

    def _group_pairs(self, pairs: Overlaps) -> tuple[Tensor, Tensor]:
        n_types = len(self._grouped_units[0])
        n_keys = n_types**2
        first, second = take(self.unit_type, pairs.first), take(self.unit_type, pairs.second)
        key = flat_index(first, second, n_types, n_types)
        if self._types.exchangeable:
            n_codes = max_int(pairs.code) + 1
            return group_equal_keys(flat_index(pairs.code, key, n_keys, n_codes), n_keys * n_codes)
        position = arange_like(len(key), key)
        if n_types == self.exposure_map.network.size:
            return position, position
        # In a complete network, the overlap of a pair follows from its two units' `unit_type`.
        if self.exposure_map.network.complete:
            return group_equal_keys(key, n_keys)
        # Each pair whose neighbourhoods overlap forms a group by itself.
        key = torch.where(pairs.code > 0, n_keys + position, key)
        return group_equal_keys(key, n_keys + len(key))

    def _exact_joint(self, pairs: Neighbourhoods) -> Tensor:
        """Return the exact log π_ij as (pairs, cells, cells), working in chunks to limit memory."""
        n_cells = 2 * self.exposure_map.levels
        if not len(pairs.first):
            return pairs.first.new_zeros(0, n_cells, n_cells, dtype=torch.float64)
        tables = [
            self.law.joint(map_fields(itemgetter(slice(start, stop)), pairs))
            for start, stop in cut_by_cost(self.law.cost(pairs), tuning.OUTCOMES)
        ]
        return torch.cat(tables).reshape(-1, n_cells, n_cells)
