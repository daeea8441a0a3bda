"""Any design that can be drawn from."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nct_torch._options import DRAWS, check_whole
from nct_torch.design.base import Design, Law, Units, as_draw
from nct_torch.errors import InputError
from nct_torch.kernels.random import uniform
from nct_torch.kernels.tensors import arange_like, safe_divide, sum_by, take
from nct_torch.network.graph import Network

_LARGEST_Z = 6.0  # rare enough among the millions of pairs of clusters that may be compared
_MOST_COMPARED = 2000  # clusters, and draws, in the check that clusters are independent


class Sampled(Design):
    """Any design that can be drawn from. Probabilities are frequencies over the draws.

    Args:
        assignments: a 0/1 matrix (draws, units), its columns in the order of the units' rows; or a
            function `sampler(draws, rng)` that returns one, given a `numpy.random.Generator`.
        draws: how many draws a sampler is asked for.
        seed: of the sampler's generator.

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
        check_whole("draws", draws, 2)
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
        given = self.assignments
        if callable(given):
            given = given(self.draws, np.random.default_rng(self.seed))
        if isinstance(given, Tensor):
            given = given.detach().cpu()
            given = given.float() if given.dtype == torch.bfloat16 else given
        matrix = np.ma.filled(given, -1) if np.ma.isMaskedArray(given) else np.asarray(given)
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
    assignments: Tensor  # (units, draws) the user's own

    def draw(self, network: Network, key: Tensor, draws: Tensor) -> tuple[Tensor, Tensor]:
        return as_draw(take(self.assignments, draws))

    def warnings(self, network: Network) -> list[str]:
        """Compare clusters by how many they treat, and by whom: a score for each place in one."""
        place = arange_like(network.size, network.bounds) - take(network.bounds, network.cluster)
        marks = torch.stack([torch.ones_like(place).double(), uniform(place, 0) - 0.5])
        draws = self.assignments[:, :_MOST_COMPARED].T.split(max(1, 2**22 // network.size))
        sums = [sum_by(part[:, None] * marks, network.cluster, network.clusters) for part in draws]
        if not any(map(_correlated, torch.cat(sums).unbind(1))):
            return []
        return [
            "The draws of Sampled are dependent between clusters, as when a total is fixed or "
            "clusters are matched. Standard errors and the honest split assume that they are not. "
            "Make each set of clusters that was randomised together one cluster."
        ]


def _correlated(sums: Tensor) -> bool:
    """Whether the columns of (draws, clusters) are correlated, on average or in any one pair."""
    draws = len(sums)
    spread = sums.std(0)
    z = safe_divide(sums - sums.mean(0), spread * (spread > 1e-9))
    products = z.sum(1).square() - z.square().sum(1)  # over all pairs of clusters
    if products.sum().abs() > _LARGEST_Z * products.norm() + 1e-6:
        return True
    z = z[:, :_MOST_COMPARED]
    error = (z.square().T @ z.square()).clamp(min=draws).sqrt()
    return bool(((z.T @ z).fill_diagonal_(0).abs() > _LARGEST_Z * error).any())
