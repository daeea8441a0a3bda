"""Each cluster draws a saturation, and then treats that share."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from nct_torch._options import Within, check_choice
from nct_torch.design.base import Design, Law, Types, Units, as_draw, check_chances, types_by_degree
from nct_torch.design.bernoulli import BernoulliLaw
from nct_torch.design.complete import CompleteLaw, nearest_count
from nct_torch.design.convolution import Neighbourhoods
from nct_torch.design.exposure import ExposureMap
from nct_torch.errors import InputError
from nct_torch.kernels.random import hash_key, uniform
from nct_torch.kernels.tensors import sum_by, take
from nct_torch.network.graph import Network


def _in_cluster(mask: Tensor, network: Network) -> Tensor:
    """For each unit, how many of its cluster the mask holds."""
    return take(sum_by(mask.long(), network.cluster, network.clusters), network.cluster)


class TwoStage(Design):
    """Each cluster draws one of the `saturations`, and then treats that share of its units.

    Args:
        saturations: the shares that a cluster may draw. `[0, 1]` treats whole clusters.
        probabilities: the chance of each saturation; equal by default.
        within: `"bernoulli"` treats units independently; `"complete"` treats the nearest whole
            number.
        among: only these units can be treated, and a saturation is a share of them: 0 or 1 for
            each unit, or a column's name.

    Example:
        >>> households = nct.TwoStage([0, 0.5], within="complete")
        >>> poor_of_treated_villages = nct.TwoStage([0, 1], among="poor")
    """

    among: Any = None  # pickles of the first release lack it

    def __init__(
        self,
        saturations: Sequence[float],
        *,
        probabilities: Sequence[float] | None = None,
        within: Within = "bernoulli",
        among: Any = None,
    ):
        check_choice("within", within, Within)
        self.saturations = check_chances("saturations", saturations, whole=False)
        count = len(self.saturations)
        chances = [1 / count] * count if probabilities is None else probabilities
        self.probabilities = check_chances("probabilities", chances, whole=True)
        self.within = within
        self.among = among
        if len(self.probabilities) != count:
            raise InputError(
                f"There are {count} saturations but {len(self.probabilities)} probabilities."
            )

    def law(self, units: Units, observed: Tensor | None) -> Law:
        network = units.network
        among = self._among(units, observed)
        size = _in_cluster(among, network)
        drawn = [
            (share, chance)
            for share, chance in zip(self.saturations, self.probabilities, strict=True)
            if chance
        ]
        shares, chances = zip(*drawn, strict=True)
        if observed is not None and (self.within == "complete" or set(shares) <= {0, 1}):
            seen = _in_cluster(observed, network)
            fits = torch.stack([seen == nearest_count(share, size) for share in shares]).any(0)
            problem = (
                "of the cluster fits none of the saturations. Check them, `within` and `among`"
            )
            units.refuse(~fits, 0, "number treated", problem)

        def second_stage(share: float) -> Law:
            if self.within == "bernoulli":
                return BernoulliLaw(among.double() * share)
            # Those who cannot be treated are a stratum of their own.
            stratum_size = torch.where(among, size, network.cluster_size - size)
            return CompleteLaw((~among).long(), stratum_size, nearest_count(share, size) * among)

        laws = tuple(map(second_stage, shares))
        return TwoStageLaw(laws, chances, None if self.among is None else among)

    def _among(self, units: Units, observed: Tensor | None) -> Tensor:
        if self.among is None:
            return torch.ones_like(units.network.cluster, dtype=torch.bool)
        role = "`among`"
        values = units.numbers(self.among, role)
        units.refuse((values != 0) & (values != 1), self.among, role, "is not 0 or 1. Recode it")
        if observed is not None:
            problem = "is 0, but the unit was treated. Check both"
            units.refuse(observed & (values == 0), self.among, role, problem)
        return values.bool()


@dataclass(frozen=True)
class TwoStageLaw(Law):
    """Each cluster draws one of several laws, none of which tells its treatable units apart."""

    laws: tuple[Law, ...]
    chances: tuple[float, ...]
    among: Tensor | None = None  # (units,)

    @property
    def treatable(self) -> Tensor | None:
        return self.among

    def draw(self, network: Network, key: Tensor, draws: Tensor) -> tuple[Tensor, Tensor]:
        lot = uniform(hash_key(take(key, network.bounds[:-1]), -3)[:, None], draws)
        chosen = torch.bucketize(lot, lot.new_tensor(self.chances).cumsum(0)[:-1], right=True)
        options = torch.stack([law.draw(network, key, draws)[1] for law in self.laws])
        return as_draw(options.gather(0, chosen[network.cluster][None])[0])

    def has_formula(self, exposure_map: ExposureMap) -> bool:
        return self.laws[0].has_formula(exposure_map)

    def joint(self, pairs: Neighbourhoods, alike: bool) -> Tensor:
        """The mixture, over saturations, of the second stage's π_ij."""
        joints = torch.stack([law.joint(pairs, alike) for law in self.laws], -1)
        return (joints + joints.new_tensor(self.chances).log()).logsumexp(-1)

    def cost(self, pairs: Neighbourhoods, alike: bool) -> Tensor | int:
        return self.laws[0].cost(pairs, alike)

    def types(self, exposure_map: ExposureMap) -> Types:
        if exposure_map.weighted:
            return super().types(exposure_map)
        network = exposure_map.base
        sizes = network.bounds.diff()
        if self.among is not None:
            sizes = sum_by(self.among.long(), network.cluster, network.clusters)
        # A coin's chance does not depend on how many toss it, so long as anyone does.
        return types_by_degree(sizes.sign() if self.laws[0].independent else sizes, exposure_map)
