"""A design as it applies to particular units. Every tensor has a row per unit, so laws slice and stack."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from nct_torch._tensors import compact, count_up, largest, mix, offsets, take, uniform
from nct_torch.design.binomials import like_coins
from nct_torch.design.exposure import ExposureMap
from nct_torch.design.tallies import Pairs, coin_parts, joint_law, urn_parts
from nct_torch.errors import InputError
from nct_torch.network.graph import Network

NEITHER = 2  # the own treatment of a unit whose arm is neither treated nor control


@dataclass(frozen=True)
class Types:
    """Units of one type have the same probabilities.

    So have pairs of the same two types that do not overlap and, if `alike`, those that overlap alike.
    """

    key: Tensor  # (units,)
    bound: int
    alike: bool


@dataclass(frozen=True)
class Law:
    """How treatments are drawn. Clusters are independent of each other."""

    @property
    def independent(self) -> bool:
        """Whether units within a cluster are independent too."""
        return False

    def types(self, exposure_map: ExposureMap) -> Types:
        return Types(
            count_up(exposure_map.base.size, exposure_map.size), exposure_map.base.size, alike=False
        )

    def joint(self, pairs: Pairs, alike: bool) -> Tensor:
        """Exact log-probabilities, shaped as by `joint_law`."""
        raise NotImplementedError

    def draw(self, network: Network, key: Tensor, draws: Tensor) -> tuple[Tensor, Tensor]:
        """Own treatments (int8) and exposing treatments (bool), both (units, draws), from a key per unit."""
        raise NotImplementedError


def _by_degree(cluster_kind: Tensor, exposure_map: ExposureMap) -> Types:
    """Types for units that differ only in their cluster's kind and in how many reach them."""
    kinds, kind = cluster_kind.unique(return_inverse=True)
    span = largest(exposure_map.size) + 1
    key = (
        exposure_map.size
        if len(kinds) == 1
        else take(kind * span, exposure_map.base.cluster).add_(exposure_map.size)
    )
    return Types(key, len(kinds) * span, alike=True)


@dataclass(frozen=True)
class BernoulliLaw(Law):
    """Independent draws. With several arms, `own[x][w]` is Pr(own treatment w | exposing treatment x)."""

    p: Tensor
    own: tuple[tuple[float, float], tuple[float, float]] | None = None

    @property
    def independent(self) -> bool:
        return True

    def types(self, exposure_map: ExposureMap) -> Types:
        first = take(self.p, exposure_map.base.bounds[:-1])
        if exposure_map.weighted or not (
            torch.equal(*self.p.aminmax())
            or torch.equal(self.p, take(first, exposure_map.base.cluster))
        ):
            return super().types(exposure_map)
        return _by_degree(first, exposure_map)

    def joint(self, pairs: Pairs, alike: bool) -> Tensor:
        law = (
            like_coins(pairs, self.p)
            if alike
            else joint_law(pairs, coin_parts(pairs.by_member(), self.p))
        )
        if self.own is not None:
            own = law.new_tensor(self.own).log()
            law = (law[:, :, None] + own[:, :, None, None, None]).logsumexp(1)
            if pairs.second is not None:
                law = (law[..., None, :] + own[:, :, None]).logsumexp(3)
        return law

    def draw(self, network: Network, key: Tensor, draws: Tensor) -> tuple[Tensor, Tensor]:
        exposing = uniform(key[:, None], draws) < self.p[:, None]
        if self.own is None:
            return exposing.to(torch.int8), exposing
        limits = self.p.new_tensor(self.own).cumsum(1)[exposing.long()]
        return (uniform(mix(key, -2)[:, None], draws)[..., None] >= limits).sum(2).to(
            torch.int8
        ), exposing


@dataclass(frozen=True)
class CompleteLaw(Law):
    """`treated` of the `size` units in each stratum are drawn. Strata are numbered within their cluster."""

    stratum: Tensor
    size: Tensor
    treated: Tensor

    def types(self, exposure_map: ExposureMap) -> Types:
        strata, base = largest(self.stratum) + 1, exposure_map.base
        if strata == 1:
            return _by_degree(
                take(self.size * (base.size + 1) + self.treated, base.bounds[:-1]), exposure_map
            )
        distinct, key = compact(base.cluster * strata + self.stratum, base.clusters * strata)
        span = largest(exposure_map.size) + 1
        for stratum in range(strata):
            inside = exposure_map.sums((self.stratum == stratum).double()).long()
            distinct, key = compact(key * span + inside, len(distinct) * span)
        return Types(key, len(distinct), alike=False)

    def joint(self, pairs: Pairs, alike: bool) -> Tensor:
        groups = pairs.by_role() if alike else pairs.by_member()
        return joint_law(pairs, urn_parts(groups, self.stratum, self.size, self.treated))

    def draw(self, network: Network, key: Tensor, draws: Tensor) -> tuple[Tensor, Tensor]:
        strata = largest(self.stratum) + 1
        _, urn = compact(network.cluster * strata + self.stratum, network.clusters * strata)
        order = ((urn << 36) + (mix(key, draws[:, None]) & (2**36 - 1))).argsort(dim=1, stable=True)
        place = torch.empty_like(order).scatter_(
            1, order, count_up(network.size, key).expand_as(order)
        )
        exposing = (place < take(offsets(torch.bincount(urn)), urn) + self.treated).T.contiguous()
        return exposing.to(torch.int8), exposing


@dataclass(frozen=True)
class TwoStageLaw(Law):
    """Each cluster draws one of several laws, none of which tells its units apart."""

    laws: tuple[Law, ...]
    chances: tuple[float, ...]

    def types(self, exposure_map: ExposureMap) -> Types:
        if exposure_map.weighted:
            return super().types(exposure_map)
        sizes = exposure_map.base.bounds.diff()
        return _by_degree(
            torch.zeros_like(sizes) if self.laws[0].independent else sizes, exposure_map
        )

    def joint(self, pairs: Pairs, alike: bool) -> Tensor:
        laws = torch.stack([law.joint(pairs, alike) for law in self.laws], -1)
        return (laws + laws.new_tensor(self.chances).log()).logsumexp(-1)

    def draw(self, network: Network, key: Tensor, draws: Tensor) -> tuple[Tensor, Tensor]:
        number = uniform(mix(take(key, network.bounds[:-1]), -3)[:, None], draws)
        chosen = torch.bucketize(number, number.new_tensor(self.chances).cumsum(0)[:-1], right=True)
        options = torch.stack([law.draw(network, key, draws)[1] for law in self.laws])
        exposing = options.gather(0, chosen[network.cluster][None])[0]
        return exposing.to(torch.int8), exposing


@dataclass(frozen=True)
class SampledLaw(Law):
    """The user's own draws, (units, draws)."""

    assignments: Tensor

    def draw(self, network: Network, key: Tensor, draws: Tensor) -> tuple[Tensor, Tensor]:
        exposing = take(self.assignments, draws)
        return exposing.to(torch.int8), exposing


@dataclass(frozen=True)
class Simulated(Law):
    """A law whose probabilities are frequencies over `draws` draws, made from a `key` per unit."""

    law: Law
    key: Tensor
    draws: int

    @property
    def independent(self) -> bool:
        return self.law.independent


def map_law(function: Callable[..., Tensor], *laws: Any) -> Any:
    """One law from several of the same kind, with `function` applied across each of their tensors."""
    first = laws[0]
    if all(type(law) is type(first) for law in laws):
        if isinstance(first, Tensor) and all(law.shape[1:] == first.shape[1:] for law in laws):
            return function(*laws)
        if isinstance(first, Law):
            names = [field.name for field in dataclasses.fields(first)]
            return type(first)(
                *(map_law(function, *(getattr(law, name) for law in laws)) for name in names)
            )
        if isinstance(first, tuple) and all(len(law) == len(first) for law in laws):
            return tuple(map_law(function, *items) for items in zip(*laws, strict=True))
        if not isinstance(first, Tensor) and all(law == first for law in laws):
            return first
    raise InputError(
        "Experiments in one batch need the same kind of design, with the same arms, saturations and number "
        "of draws (Bernoulli probabilities and numbers treated may differ). Make a batch for each kind."
    )
