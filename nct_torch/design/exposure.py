"""Exposure mappings: weights on the others' treatments, then cut points."""

import dataclasses
import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import torch
from torch import Tensor

from nct_torch._options import Over, check_choice, check_whole
from nct_torch._tensors import sum_by, take
from nct_torch.errors import InputError
from nct_torch.network import features
from nct_torch.network.graph import Network

_SLACK = 1e-9  # so that 3 of 10 reaches a cut at 0.3, whatever the rounding


class Exposure:
    """A unit's exposure level is the number of `cuts` that a sum of the others' treatments reaches.

    Args:
        cuts: one positive cut point, or several in increasing order.
        over: who counts, and how much. `"neighbours"`: those the unit named; `"edge_weights"`: the same,
            by the weight of the edge; `"two_hops"`: friends and their friends; `"inverse_distance"`:
            all it can reach, by 1 / geodesic distance; `"cluster"`: everyone else in its cluster.
        share: cut the sum as a share of its largest possible value.
    """

    def __init__(
        self, cuts: float | Sequence[float], *, over: Over = "neighbours", share: bool = False
    ):
        check_choice("over", over, Over)
        try:
            points = tuple(map(float, [cuts] if isinstance(cuts, numbers.Real) else cuts))  # type: ignore
        except (TypeError, ValueError):
            points = ()
        rising = all(
            low < high for low, high in zip((0, *points), (*points, math.inf), strict=True)
        )
        if not points or not rising or (share and points[-1] > 1):
            limit = ", at most 1 for a share" if share else ""
            raise InputError(f"cuts must be positive, increasing numbers{limit}, not {cuts!r}.")
        self.cuts, self.over, self.share = points, over, bool(share)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Exposure) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash(tuple(vars(self).values()))

    def __repr__(self) -> str:
        cuts = ", ".join(f"{cut:.12g}" for cut in self.cuts)
        return f"Exposure([{cuts}], over={self.over!r}, share={self.share})"


class Threshold(Exposure):
    """The paper's exposure: level 1 when at least `q` of those a unit named are treated."""

    def __init__(self, q: int = 1):
        check_whole("q", q, 1)
        super().__init__(q)

    def __repr__(self) -> str:
        return f"Threshold({self.cuts[0]:.0f})"


def check_exposure(exposure: object) -> Exposure:
    """The exposure given, or the default one."""
    if exposure is not None and not isinstance(exposure, Exposure):
        raise InputError(
            f"exposure must be an exposure such as nct.Threshold(1), not {exposure!r}."
        )
    return Threshold(1) if exposure is None else exposure


def cells_of(exposure: Exposure) -> list[tuple[int, int]]:
    """Every (own treatment, exposure level), in the order that numbers them."""
    return [(own, level) for own in (0, 1) for level in range(len(exposure.cuts) + 1)]


@dataclass(frozen=True)
class ExposureMap:
    """An exposure mapping on one network: whose treatment reaches whom, and where each unit's cuts lie."""

    exposure: Exposure
    base: Network

    @property
    def levels(self) -> int:
        return len(self.exposure.cuts) + 1

    @property
    def whole_cluster(self) -> bool:
        """Everyone reaches everyone; counts and sizes then never list the edges."""
        return self.exposure.over == "cluster"

    @cached_property
    def network(self) -> Network:
        match self.exposure.over:
            case "cluster":
                return self.base.complete()
            case "two_hops":
                return features.two_hops(self.base)
            case "inverse_distance":
                return features.inverse_distances(self.base)
            case "neighbours" if self.base.weight is not None:
                return dataclasses.replace(self.base, weight=None)
        return self.base

    @property
    def weighted(self) -> bool:
        return not self.whole_cluster and self.network.weight is not None

    @cached_property
    def size(self) -> Tensor:
        """How many others reach each unit."""
        return self.base.cluster_size - 1 if self.whole_cluster else self.network.out_degree

    @cached_property
    def cuts(self) -> Tensor:
        """(levels - 1, units): the sum that each level needs, less a rounding slack."""
        cuts = self.base.bounds.new_tensor(self.exposure.cuts, dtype=torch.float64)[:, None] * (
            1 - _SLACK
        )
        if not self.exposure.share:
            return cuts.expand(-1, self.base.size)
        total = self.sums(torch.ones_like(self.size, dtype=torch.float64))
        return cuts * (total + (total == 0))

    def sums(self, treated: Tensor) -> Tensor:
        """The weighted number of treated others, from float treatments (units,) or (units, draws)."""
        if not self.whole_cluster:
            return self.network.sum_over_alters(treated)
        across = treated.transpose(0, -1)
        totals = sum_by(across, self.base.cluster, self.base.clusters)
        return (take(totals, self.base.cluster) - across).transpose(0, -1)

    def level(self, treated: Tensor) -> Tensor:
        """Exposure levels (int32) from 0/1 treatments (units,) or (units, draws)."""
        sums = self.sums(treated.to(torch.uint8).double())
        cuts = self.cuts if sums.dim() == 1 else self.cuts[:, :, None]
        return reduce(torch.add, [sums.clone().ge_(cut).int() for cut in cuts])
