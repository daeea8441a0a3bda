"""A coin for each unit."""

import numbers
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from nct_torch import _tuning as tuning
from nct_torch.design.base import Design, Law, Types, Units, as_draw, types_by_degree
from nct_torch.design.binomials import any_treated_joint, binomial_joint, log_coin
from nct_torch.design.convolution import Neighbourhoods, Parts, Sources, joint_probability
from nct_torch.design.exposure import ExposureMap
from nct_torch.errors import InputError
from nct_torch.kernels.random import uniform
from nct_torch.kernels.tensors import max_int, sum_by, take, unique_inverse, which
from nct_torch.network.graph import Network

_LARGEST_EXACT_SUM = 32  # whole-number edge weights are convolved for cut points up to this


@dataclass(repr=False, eq=False)
class Bernoulli(Design):
    """Each unit is treated independently.

    Args:
        p: the probability of treatment: a number, a value per unit, or a column's name.

    Example:
        >>> nct.simulate(design=nct.Bernoulli(0.3))[0].design
        Bernoulli(p=0.3)
    """

    p: Any

    independent = True
    per_unit_arguments = ("p",)

    def __post_init__(self) -> None:
        if isinstance(self.p, numbers.Real) and not 0 <= float(self.p) <= 1:
            raise InputError(
                f"The probability p={self.p} is outside [0, 1]. Give a share, not a percentage."
            )

    def law(self, units: Units, observed: Tensor | None) -> Law:
        p = units.numbers(self.p, "probability")
        problem = "is outside [0, 1]. Give shares, not percentages"
        units.refuse((p < 0) | (p > 1), self.p, "probability", problem)
        if observed is not None:
            problem = "rules out the treatment that was observed. Check both"
            units.refuse(p == (~observed).double(), self.p, "probability", problem)
        return BernoulliLaw(p)


@dataclass(frozen=True)
class BernoulliLaw(Law):
    p: Tensor  # (units,)

    @property
    def independent(self) -> bool:
        return True

    def draw(self, network: Network, key: Tensor, draws: Tensor) -> tuple[Tensor, Tensor]:
        return as_draw(uniform(key[:, None], draws) < self.p[:, None])

    def has_formula(self, exposure_map: ExposureMap) -> bool:
        weight = exposure_map.base.weight
        if exposure_map.exposure.over != "edge_weights" or weight is None:
            return exposure_map.exposure.over != "inverse_distance" or exposure_map.base.complete
        whole = torch.equal(weight, weight.round())
        return whole and max_int(exposure_map.cuts) < _LARGEST_EXACT_SUM

    def joint(self, pairs: Neighbourhoods, alike: bool) -> Tensor:
        """The first case is the paper's: one p, no weights, and one treated neighbour exposes."""
        if alike and tuning.PRODUCT_FORMULA and pairs.exposure_map.one_is_enough:
            return any_treated_joint(pairs, self.p)
        if alike:
            return binomial_joint(pairs, self.p)
        return joint_probability(pairs, _coins(pairs.by_member(), self.p))

    def cost(self, pairs: Neighbourhoods, alike: bool) -> Tensor | int:
        if not alike or pairs.exposure_map.one_is_enough:
            return 0
        roles = pairs.roles()
        cap = pairs.cuts()[:, -1].amax(0)
        own = (roles.only_first + roles.only_second).minimum(cap)
        return roles.shared.minimum(cap) * 4 * (pairs.exposure_map.levels**2 + own)

    def types(self, exposure_map: ExposureMap) -> Types:
        network = exposure_map.network
        by_cluster = take(self.p, network.bounds[:-1])
        if not exposure_map.weighted and (
            torch.equal(*self.p.aminmax())
            or (network.closed and torch.equal(self.p, take(by_cluster, network.cluster)))
        ):
            return types_by_degree(by_cluster, exposure_map)
        if not network.complete:
            return super().types(exposure_map)
        chances, chance = self.p.unique(return_inverse=True)
        key = network.cluster * len(chances) + chance
        distinct, key = unique_inverse(key, network.clusters * len(chances))
        return Types(key, len(distinct), alike=False)


def any_source_treated(p: Tensor, network: Network) -> Tensor:
    """log π_i (units, 4) when one treated source exposes: Pr(g_i = 0) = Π_j (1 - p_j)."""
    unexposed = sum_by(take((-p).log1p(), network.alter), network.ego, network.size)
    level = torch.stack([unexposed, (-unexposed.expm1()).log()], 1)
    return (log_coin(p)[:, :, None] + level[:, None]).flatten(1)


def _coins(members: Sources, p: Tensor) -> Parts:
    """Each member is a part: untreated, it adds nothing; treated, it adds its step."""
    log_p = log_coin(take(p, members.unit)).flatten()
    possible = which(log_p > -torch.inf)
    part = possible >> 1
    treated = possible & 1
    return Parts(members.pair, part, take(members.step, part) * treated, take(log_p, possible))
