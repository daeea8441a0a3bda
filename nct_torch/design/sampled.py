"""Probabilities estimated from draws, for designs and exposures that have no exact formula."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nct_torch import _tuning as tuning
from nct_torch._options import DRAWS, check_whole
from nct_torch.design.exposure import Exposure, ExposureMap
from nct_torch.design.interface import Design, Law, Units, as_draw
from nct_torch.errors import Finding, InputError
from nct_torch.kernels.random import hash_key, uniform
from nct_torch.kernels.tensors import arange_like, safe_divide, sum_by, take
from nct_torch.network.graph import Network

_MAX_DRAWS = 10_000_000  # At this limit, the simulated cells take several megabytes per unit.
# Clusters count as correlated above this z-score, which is rare even among millions of pairs.
_LARGEST_Z = 6.0
_MAX_COMPARED = 2000  # The check for dependent clusters uses at most this many clusters and draws.


class Sampled(Design):
    """A design given by sample assignments. Probabilities are estimated by their frequencies.

    Args:
        assignments: a 0/1 matrix (draws, units), whose columns are in the order of the units' rows;
            or a function `sampler(draws, rng)` that returns one, given a `numpy.random.Generator`.
        draws: the number of draws to request from a sampler.
        seed: the seed of the generator that is passed to a sampler.

    Example:
        >>> def matched_pairs(draws, rng):
        ...     first = rng.integers(0, 2, (draws, 100))
        ...     return np.stack([first, 1 - first], 2).reshape(draws, 200)
        >>> nct.simulate(clusters=2, design=nct.Sampled(matched_pairs, draws=500))[0].exact
        False
    """

    per_unit_arguments = ("assignments",)

    def __init__(
        self,
        assignments: Callable[[int, np.random.Generator], Any] | Any,
        *,
        draws: int = DRAWS,
        seed: int = 0,
    ):
        check_whole("draws", draws, 2, _MAX_DRAWS)
        check_whole("seed", seed, 0)
        if inspect.isfunction(assignments):
            try:
                inspect.signature(assignments).bind(draws, None)
            except TypeError:
                raise InputError(
                    "A sampler is called as sampler(draws, rng). Give it these two arguments."
                ) from None
        self.assignments = assignments
        self.draws = draws
        self.seed = seed

    def __repr__(self) -> str:
        if callable(self.assignments):
            return super().__repr__()
        return f"Sampled(<{len(self.assignments)} draws>)"

    def law(self, units: Units, observed: Tensor | None) -> Law:
        values = self.assignments
        if callable(values):
            values = values(self.draws, np.random.default_rng(self.seed))
        if isinstance(values, Tensor):
            values = values.detach().cpu()
            values = values.float() if values.dtype == torch.bfloat16 else values
        matrix = np.ma.filled(values, -1) if np.ma.isMaskedArray(values) else np.asarray(values)
        if matrix.ndim != 2 or matrix.shape[1] != len(units.order) or len(matrix) < 2:
            raise InputError(
                f"Sampled needs a matrix with a row per draw and {len(units.order)} columns, one "
                f"per unit; this one has shape {matrix.shape}."
            )
        if (bad := np.argwhere((matrix != 0) & (matrix != 1))).size:
            raise InputError(
                f"Draw {bad[0, 0]} of Sampled is not 0 or 1 in column {bad[0, 1]}. Recode it."
            )
        treated = (matrix == 1).T[units.order]
        return SampledLaw(torch.as_tensor(treated, device=units.network.bounds.device))


@dataclass(frozen=True)
class SampledLaw(Law):
    assignments: Tensor  # (units, draws) the draws that the user supplied

    def draw(self, network: Network, key: Tensor, draws: Tensor) -> tuple[Tensor, Tensor]:
        return as_draw(take(self.assignments, draws))

    def warnings(self, network: Network) -> list[Finding]:
        """Warn if the treatments of different clusters are dependent across the draws.

        Two statistics of each cluster are tested for correlation between clusters. One is the
        number treated. The other sums a fixed pseudo-random number over the treated units.
        """
        position = arange_like(network.size, network.bounds) - take(network.bounds, network.cluster)
        scores = torch.stack([torch.ones_like(position).double(), uniform(position, 0) - 0.5])
        chunks = self.assignments[:, :_MAX_COMPARED].T.split(max(1, 2**22 // network.size))
        sums = [
            sum_by(rows[:, None] * scores, network.cluster, network.clusters) for rows in chunks
        ]
        if not any(map(_are_correlated, torch.cat(sums).unbind(1))):
            return []
        headline = "The draws of Sampled are dependent between clusters"
        detail = (
            "This happens when a total is fixed or clusters are matched. Standard errors and the "
            "honest split assume independent clusters. Make each set of clusters that was "
            "randomised together one cluster."
        )
        return [Finding("dependent_clusters", headline, detail)]


def _are_correlated(sums: Tensor) -> bool:
    """Test whether any two clusters, or clusters on average, have correlated columns in `sums`."""
    spread = sums.std(0)
    z = safe_divide(sums - sums.mean(0), spread * (spread > 1e-9))
    sum_of_products = z.sum(1).square() - z.square().sum(1)  # The sum runs over pairs of clusters.
    if sum_of_products.sum().abs() > _LARGEST_Z * sum_of_products.norm() + 1e-6:
        return True
    z = z[:, :_MAX_COMPARED]
    std_error = (z.square().T @ z.square()).clamp(min=len(sums)).sqrt()
    return bool(((z.T @ z).fill_diagonal_(0).abs() > _LARGEST_Z * std_error).any())


@dataclass(frozen=True)
class Simulated(Law):
    """A wrapper that marks `law` as having its cell probabilities estimated by simulation."""

    law: Law
    key: Tensor  # (units,) the random key of each unit
    draws: int

    @property
    def independent(self) -> bool:
        return self.law.independent

    def warnings(self, network: Network) -> list[Finding]:
        return self.law.warnings(network)


def exact_or_simulated(
    law: Law, exposure: Exposure, network: Network, position: Tensor, draws: int
) -> Law:
    """Return `law` if it has an exact formula under this exposure, or else wrap it in `Simulated`.

    `position` is each unit's position within its experiment, which seeds that unit's draws.
    """
    if isinstance(law, SampledLaw):
        return Simulated(law, position, law.assignments.shape[1])
    if law.has_formula(ExposureMap(exposure, network)):
        return law
    return Simulated(law, hash_key(position, 0), draws)


def declared(law: Law) -> Law:
    """Return the underlying distribution of the treatments, without any `Simulated` wrapper."""
    return law.law if isinstance(law, Simulated) else law


def simulate_cells(law: Simulated, exposure_map: ExposureMap) -> Tensor:
    """Draw from the law, and record with one bit whether each unit is in each cell in each draw.

    Returns:
        An int64 tensor (units, cells, words), in which each word holds the bits of 64 draws.
    """
    network = exposure_map.base_network
    cells = arange_like(2 * exposure_map.levels, law.key)[:, None]
    chunk_size = 64 * max(1, tuning.SIMULATED_CELLS // (64 * network.size))
    words = []
    for draws in arange_like(law.draws, law.key).split(chunk_size):
        cell = exposure_map.cell(*law.law.draw(network, law.key, draws))
        cell = torch.nn.functional.pad(cell, (0, -len(draws) % 64), value=-1)
        # Viewed as one int64, eight booleans occupy the lowest bit of each byte. Eight such words
        # are then shifted by 0 to 7 bits and added, which fills all 64 bits.
        sparse = (cell[:, None] == cells).contiguous().view(torch.int64).unflatten(2, (-1, 8))
        words.append((sparse << arange_like(8, cell)).sum(3))
    return torch.cat(words, 2)


def log_frequency(words: Tensor, draws: int) -> Tensor:
    """Count the 1 bits along the last axis of `words`, and return log(count / draws)."""
    words = words - ((words >> 1) & 0x5555555555555555)
    words = (words & 0x3333333333333333) + ((words >> 2) & 0x3333333333333333)
    words = (words + (words >> 4)) & 0x0F0F0F0F0F0F0F0F
    return (((words * 0x0101010101010101) >> 56).sum(-1).double() / draws).log()


def joint_log_frequency(words: Tensor, draws: int, first: Tensor, second: Tensor) -> Tensor:
    """Estimate log π_ij from the bits that `simulate_cells` returns, as (pairs, cells, cells)."""
    _, n_cells, n_words = words.shape
    chunk_size = max(1, tuning.SIMULATED_CELLS // (4 * n_cells**2 * n_words))
    chunks = zip(first.split(chunk_size), second.split(chunk_size), strict=True)
    return torch.cat([log_frequency(words[i, :, None] & words[j, None], draws) for i, j in chunks])
