"""Exposure mappings, which turn the treatments of other units into an exposure level."""

import dataclasses
import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from nct_torch._lazy import lazy
from nct_torch._options import Over, check_choice, check_whole
from nct_torch.errors import InputError
from nct_torch.network import features
from nct_torch.network.graph import Network

Cell = tuple[int, int]  # A unit's own treatment and its exposure level.

# Each named effect is the mean outcome in the first cell minus that in the second.
NAMED_CELLS = {
    "treatment": ((1, 0), (0, 0)),
    "spillover": ((0, 1), (0, 0)),
    "treatment_exposed": ((1, 1), (0, 1)),
    "spillover_treated": ((1, 1), (1, 0)),
    "total": ((1, 1), (0, 0)),
}

CUT_TOLERANCE = 1e-9  # Relative slack on cut points, so that 3 of 10 reaches 0.3 despite rounding.
_LARGEST_CUT = 1e15  # Whole numbers up to this size are exact in double precision.


class Exposure:
    """An exposure level based on a sum of other units' treatments.

    A unit's level is the number of cut points in `cuts` that are at or below its sum.

    Args:
        cuts: one positive cut point, or several in increasing order.
        over: whose treatments are summed. `"neighbours"` counts the units that a unit named, and
            `"edge_weights"` weights each of them by its edge. `"two_hops"` counts friends and
            friends of friends. `"inverse_distance"` counts every unit that can be reached along
            edges, weighted by 1 / the number of steps in the network; it does not use geographic
            distance, for which see `ties_within`. `"cluster"` counts all others in the cluster.
        share: whether to divide the sum by its largest possible value before comparing it.

    Example:
        >>> half_of_friends = nct.Exposure(0.5, share=True)
        >>> nct.simulate(exposure=nct.Exposure([1, 3]))[0].cells
        [(0, 0), (0, 1), (0, 2), (1, 0), (1, 1), (1, 2)]
    """

    def __init__(
        self, cuts: float | Sequence[float], *, over: Over = "neighbours", share: bool = False
    ):
        check_choice("over", over, Over)
        cut_list: Any = [cuts] if isinstance(cuts, numbers.Real) else cuts
        try:
            points = tuple(map(float, cut_list))
        except (TypeError, ValueError, OverflowError):
            points = ()
        gaps = zip((0, *points), (*points, math.inf), strict=True)
        is_increasing = all(low < high for low, high in gaps)
        if not points or not is_increasing or points[-1] > (1 if share else _LARGEST_CUT):
            limit = "1 for a share" if share else f"{_LARGEST_CUT:g}"
            raise InputError(
                f"`cuts` must be positive, increasing numbers, at most {limit}, not {cuts!r}."
            )
        self.cuts = points
        self.over = over
        self.share = bool(share)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Exposure) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash(tuple(vars(self).values()))

    def __repr__(self) -> str:
        cuts = ", ".join(f"{cut:.12g}" for cut in self.cuts)
        return f"Exposure([{cuts}], over={self.over!r}, share={self.share})"


class Threshold(Exposure):
    """The paper's exposure: a unit is exposed when at least `q` of the units it named are treated.

    Args:
        q: the number of treated neighbours at which a unit counts as exposed.

    Example:
        >>> nct.Threshold(2) == nct.Exposure(2)
        True
    """

    def __init__(self, q: int = 1):
        check_whole("q", q, 1)
        if q > _LARGEST_CUT:
            raise InputError(f"A threshold of {q} treated neighbours can never be reached.")
        super().__init__(q)

    def __repr__(self) -> str:
        return f"Threshold({self.cuts[0]:.0f})"


class AssignedArm(Exposure):
    """The exposure of `TwoStage(..., assigned=...)`: a unit's level is the arm of its cluster.

    Level k means that the cluster drew `saturations[k]`. `TwoStage` creates this object itself.
    """

    def __init__(self, saturations: Sequence[float]):
        super().__init__(range(1, len(saturations)), over="cluster")
        self.saturations = tuple(saturations)

    def __repr__(self) -> str:
        return f"AssignedArm([{', '.join(f'{share:.12g}' for share in self.saturations)}])"


def check_exposure(exposure: object) -> Exposure:
    """Check the type of the exposure and return it. If it is None, return `Threshold(1)`."""
    if exposure is None:
        return Threshold(1)
    if not isinstance(exposure, Exposure):
        raise InputError(
            f"exposure must be an exposure such as nct.Threshold(1), not {exposure!r}."
        )
    return exposure


def cells_of(exposure: Exposure) -> list[Cell]:
    """Return every cell of this exposure. A cell's number is its position in this list."""
    return [(own, level) for own in (0, 1) for level in range(len(exposure.cuts) + 1)]


@dataclass(frozen=True)
class ExposureMap:
    """An exposure mapping together with the network on which it computes the units' levels.

    Attributes:
        base_network: the network that the user gave.
        treatable: (units,) whether each unit can be treated, or None if all can.
    """

    exposure: Exposure
    base_network: Network
    treatable: Tensor | None = None

    @property
    def levels(self) -> int:
        return len(self.exposure.cuts) + 1

    @lazy
    def network(self) -> Network:
        """A network with an edge from each unit to every unit whose treatment can expose it."""
        match "cluster" if self.base_network.complete else self.exposure.over:
            case "cluster":
                return self.base_network.completed()
            case "two_hops":
                return features.two_hops(self.base_network)
            case "inverse_distance":
                return features.inverse_distances(self.base_network)
            case "neighbours" if self.base_network.weight is not None:
                return dataclasses.replace(self.base_network, weight=None)
        return self.base_network

    @property
    def weighted(self) -> bool:
        return self.network.weight is not None

    @property
    def is_any_treated(self) -> bool:
        """Whether one treated neighbour is enough to expose a unit, as in the paper."""
        return self.exposure.cuts == (1,) and not (self.exposure.share or self.weighted)

    @lazy
    def n_sources(self) -> Tensor:
        """Each unit's number of treatable neighbours, or of all neighbours under edge weights."""
        if self.treatable is None or self.weighted:
            return self.network.out_degree
        return self.network.sum_over_alters(self.treatable.long())

    @lazy
    def cuts(self) -> Tensor:
        """The smallest sum of neighbours' treatments for levels 1, 2, ...: (levels - 1, units)."""
        cuts = self.network.bounds.new_tensor(self.exposure.cuts, dtype=torch.float64)
        cuts = cuts[:, None] * (1 - CUT_TOLERANCE)
        if not self.exposure.share:
            return cuts.expand(-1, self.network.size)
        largest_sum = self.network.sum_over_alters(cuts.new_ones(self.network.size))
        return cuts * (largest_sum + (largest_sum == 0))

    def level(self, exposing: Tensor) -> Tensor:
        """Return the exposure level g_i, which is the number of cuts that Σ_j A_ij W_j reaches.

        Source: the paper's section 3.2.

        Args:
            exposing: (units,) or (units, draws), whether each unit exposes those who named it.
                Under `AssignedArm` it holds the arm of each unit's cluster instead.

        Returns:
            An int32 tensor of the same shape.
        """
        if isinstance(self.exposure, AssignedArm):
            return exposing.to(torch.int32, copy=True)
        # Single precision is faster, and counts exactly up to 2**24.
        counts_fit = not (self.weighted or self.exposure.share) and self.network.size < 2**24
        dtype = torch.float32 if counts_fit else torch.float64
        total = self.network.sum_over_alters(exposing.to(torch.uint8).to(dtype))
        cuts = self.cuts[:, :1].ceil().float() if counts_fit else self.cuts
        if total.dim() == 2:
            cuts = cuts[..., None]
        level = total.clone().ge_(cuts[0])
        for cut in cuts[1:]:
            level += total.clone().ge_(cut)
        return level.int()

    def cell(self, own_treatment: Tensor, exposing: Tensor) -> Tensor:
        """Return each unit's cell, numbered as in `cells_of`.

        A unit whose arm is neither treated nor control is in no cell, and gets `2 * levels`.
        """
        cell = self.level(exposing).add_(own_treatment.int(), alpha=self.levels)
        return cell.clamp_(max=2 * self.levels)
