"""Exposure mappings: weights on the others' treatments, then cut points."""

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

Cell = tuple[int, int]  # own treatment, exposure level

_SLACK = 1e-9  # so that 3 of 10 reaches a cut at 0.3, whatever the rounding


class Exposure:
    """A unit's exposure level is the number of `cuts` that a sum of the others' treatments reaches.

    Args:
        cuts: one positive cut point, or several in increasing order.
        over: who counts, and how much. `"neighbours"`: those the unit named; `"edge_weights"`: the
            same, by the weight of the edge; `"two_hops"`: friends and their friends;
            `"inverse_distance"`: all it can reach, by 1 / geodesic distance; `"cluster"`: everyone
            else in its cluster.
        share: cut the sum as a share of its largest possible value.

    Example:
        >>> half_of_friends = nct.Exposure(0.5, share=True)
        >>> nct.simulate(exposure=nct.Exposure([1, 3]))[0].cells
        [(0, 0), (0, 1), (0, 2), (1, 0), (1, 1), (1, 2)]
    """

    def __init__(
        self, cuts: float | Sequence[float], *, over: Over = "neighbours", share: bool = False
    ):
        check_choice("over", over, Over)
        listed: Any = [cuts] if isinstance(cuts, numbers.Real) else cuts
        try:
            points = tuple(map(float, listed))
        except (TypeError, ValueError):
            points = ()
        steps = zip((0, *points), (*points, math.inf), strict=True)
        if not points or not all(low < high for low, high in steps) or (share and points[-1] > 1):
            limit = ", at most 1 for a share" if share else ""
            raise InputError(f"cuts must be positive, increasing numbers{limit}, not {cuts!r}.")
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
    """The paper's exposure: level 1 when at least `q` of those a unit named are treated.

    Args:
        q: how many treated neighbours it takes.

    Example:
        >>> nct.Threshold(2) == nct.Exposure(2)
        True
    """

    def __init__(self, q: int = 1):
        check_whole("q", q, 1)
        super().__init__(q)

    def __repr__(self) -> str:
        return f"Threshold({self.cuts[0]:.0f})"


class AssignedArm(Exposure):
    """The exposure of `TwoStage(..., assigned=...)`: a unit's level is the arm of its cluster.

    Level k is the arm that has the saturation `saturations[k]`. The design creates this object.
    """

    def __init__(self, saturations: Sequence[float]):
        super().__init__(range(1, len(saturations)), over="cluster")
        self.saturations = tuple(saturations)

    def __repr__(self) -> str:
        return f"AssignedArm([{', '.join(f'{share:.12g}' for share in self.saturations)}])"


def check_exposure(exposure: object) -> Exposure:
    """The exposure given, or the default one."""
    if exposure is None:
        return Threshold(1)
    if not isinstance(exposure, Exposure):
        raise InputError(
            f"exposure must be an exposure such as nct.Threshold(1), not {exposure!r}."
        )
    return exposure


def cells_of(exposure: Exposure) -> list[Cell]:
    """Every cell, in the order that numbers them."""
    return [(own, level) for own in (0, 1) for level in range(len(exposure.cuts) + 1)]


@dataclass(frozen=True)
class ExposureMap:
    """An exposure on one network: whose treatment reaches whom, and where each unit's cuts lie."""

    exposure: Exposure
    base: Network
    treatable: Tensor | None = None  # (units,) who can be treated at all, if not everyone

    @property
    def levels(self) -> int:
        return len(self.exposure.cuts) + 1

    @lazy
    def network(self) -> Network:
        """Each unit names its *sources*: those whose treatments make up its exposure."""
        match "cluster" if self.base.complete else self.exposure.over:
            case "cluster":
                return self.base.completed()
            case "two_hops":
                return features.two_hops(self.base)
            case "inverse_distance":
                return features.inverse_distances(self.base)
            case "neighbours" if self.base.weight is not None:
                return dataclasses.replace(self.base, weight=None)
        return self.base

    @property
    def weighted(self) -> bool:
        return self.network.weight is not None

    @property
    def one_is_enough(self) -> bool:
        """Whether this is the paper's exposure: level 1 as soon as any source is treated."""
        return self.exposure.cuts == (1,) and not (self.exposure.share or self.weighted)

    @lazy
    def sources(self) -> Tensor:
        """How many sources each unit has that can be treated."""
        if self.treatable is None or self.weighted:
            return self.network.out_degree
        return self.network.sum_over_alters(self.treatable.long())

    @lazy
    def cuts(self) -> Tensor:
        """(levels - 1, units): the sum that each level needs, less a rounding slack."""
        cuts = self.base.bounds.new_tensor(self.exposure.cuts, dtype=torch.float64)
        cuts = cuts[:, None] * (1 - _SLACK)
        if not self.exposure.share:
            return cuts.expand(-1, self.base.size)
        most = self.network.sum_over_alters(cuts.new_ones(self.base.size))
        return cuts * (most + (most == 0))

    def level(self, treated: Tensor) -> Tensor:
        """The exposure g_i: how many of its cuts Σ_j A_ij W_j reaches (the paper's section 3.2).

        `treated` is 0/1, (units,) or (units, draws). The result is int32, shaped alike.
        """
        if isinstance(self.exposure, AssignedArm):
            return treated.to(torch.int32, copy=True)
        total = self.network.sum_over_alters(treated.to(torch.uint8).double())
        level = torch.zeros_like(total, dtype=torch.int32)
        for cut in self.cuts:
            level += total.clone().ge_(cut if total.dim() == 1 else cut[:, None]).int()
        return level

    def cell(self, own: Tensor, exposing: Tensor) -> Tensor:
        """Each unit's cell, numbered as in `cells_of`; one past the last for a unit in none."""
        return self.level(exposing).add_(own.int(), alpha=self.levels).clamp_(max=2 * self.levels)
