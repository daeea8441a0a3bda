"""Designs in which every unit is assigned independently: Bernoulli and MultiArm."""

import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from nct_torch import _tuning as tuning
from nct_torch.design.bernoulli_formulas import (
    any_treated_joint,
    binomial_joint,
    whole_cluster_joint,
)
from nct_torch.design.convolution import MAX_WEIGHTED_CUT, Neighbourhoods, Parts, joint_probability
from nct_torch.design.exposure import ExposureMap
from nct_torch.design.interface import (
    NEITHER,
    Design,
    Law,
    Types,
    Units,
    as_draw,
    check_probabilities,
    log_bernoulli,
    types_by_degree,
)
from nct_torch.errors import InputError, some
from nct_torch.kernels.random import hash_key, uniform
from nct_torch.kernels.tensors import max_int, take, unique_inverse, which
from nct_torch.network.graph import Network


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
        if isinstance(self.p, numbers.Real) and not 0 <= self.p <= 1:  # type: ignore[operator]
            raise InputError(
                f"The probability p={self.p} is outside [0, 1]. Give a share, not a percentage."
            )

    def law(self, units: Units, observed: Tensor | None) -> Law:
        p = units.numbers(self.p, "probability")
        problem = "is outside [0, 1]"
        fix = "Give shares, not percentages"
        units.refuse((p < 0) | (p > 1), self.p, "probability", problem, fix)
        if observed is not None:
            problem = "rules out the treatment that was observed"
            fix = "Check both"
            units.refuse(p == (~observed).double(), self.p, "probability", problem, fix)
        return BernoulliLaw(p)


@dataclass(frozen=True)
class BernoulliLaw(Law):
    p: Tensor  # (units,) the probability of treatment

    @property
    def independent(self) -> bool:
        return True

    def draw(self, network: Network, key: Tensor, draws: Tensor) -> tuple[Tensor, Tensor]:
        return as_draw(uniform(key[:, None], draws) < self.p[:, None])

    def treatment_probability(self, units: Tensor, given: tuple[Tensor, int] | None) -> Tensor:
        return take(self.p, units)

    def has_formula(self, exposure_map: ExposureMap) -> bool:
        over, network = exposure_map.exposure.over, exposure_map.base_network
        if over != "edge_weights" or network.weight is None:
            return over != "inverse_distance" or network.complete
        has_whole_weights = torch.equal(network.weight, network.weight.round())
        return has_whole_weights and max_int(exposure_map.cuts) < MAX_WEIGHTED_CUT

    def joint(self, pairs: Neighbourhoods) -> Tensor:
        if pairs.exchangeable and tuning.PRODUCT_FORMULA and pairs.exposure_map.is_any_treated:
            return any_treated_joint(pairs, self.p)
        if pairs.exchangeable:
            return binomial_joint(pairs, self.p)
        if pairs.exposure_map.network.complete:
            return whole_cluster_joint(pairs, self.p)
        # General case: convolve the Bernoulli draws of the pair's two units and their neighbours.
        groups = pairs.group_by_unit()
        log_p = log_bernoulli(take(self.p, groups.unit)).flatten()
        outcome = which(log_p > -torch.inf)
        part, is_treated = outcome >> 1, outcome & 1
        tally = take(groups.step, part) * is_treated
        return joint_probability(pairs, Parts(groups.pair, part, tally, take(log_p, outcome)))

    def cost(self, pairs: Neighbourhoods) -> Tensor:
        if not pairs.exchangeable and pairs.exposure_map.network.complete:
            return torch.zeros_like(pairs.first)  # `whole_cluster_joint` limits its own memory.
        if not pairs.exchangeable or pairs.exposure_map.is_any_treated:
            return super().cost(pairs)
        counts = pairs.overlap_counts()
        cap = pairs.cuts()[:, -1].amax(0)
        per_case = pairs.exposure_map.levels**2 + cap.minimum(
            counts.only_first + counts.only_second
        )
        return super().cost(pairs) + 4 * counts.shared.minimum(cap) * per_case

    def types(self, exposure_map: ExposureMap) -> Types:
        network = exposure_map.network
        cluster_p = take(self.p, network.bounds[:-1])
        if not exposure_map.weighted and (
            torch.equal(*self.p.aminmax())
            or (network.closed and torch.equal(self.p, take(cluster_p, network.cluster)))
        ):
            return types_by_degree(cluster_p, exposure_map)
        if not network.complete:
            return super().types(exposure_map)
        distinct_p, p_rank = self.p.unique(return_inverse=True)
        key = network.cluster * len(distinct_p) + p_rank
        distinct_keys, key = unique_inverse(key, network.clusters * len(distinct_p))
        return Types(key, len(distinct_keys), exchangeable=False)


class MultiArm(Design):
    """Each unit draws one of several arms independently. The treatment column holds the arm.

    Args:
        probabilities: the probability of every arm.
        treated: the arms in which a unit itself counts as treated.
        control: the arms that count as untreated; by default all the others. A unit whose arm is in
            neither set is in no cell, but it is still part of the population and can expose others.
        exposing: the arms in which a unit counts as a treated neighbour; by default `treated`.

    Example:
        >>> nct.MultiArm({"none": 0.5, "leaflet": 0.3, "visit": 0.2}, treated="visit").control
        ['none', 'leaflet']
    """

    independent = True

    def __init__(
        self,
        probabilities: Mapping[Any, float],
        *,
        treated: Any,
        control: Any = None,
        exposing: Any = None,
    ):
        if not isinstance(probabilities, Mapping):
            raise InputError(
                "probabilities must map each arm to its probability, as in {'a': 0.5, 'b': 0.5}."
            )
        values = list(probabilities.values())
        checked = check_probabilities("The arms' probabilities", values, sum_to_one=True)
        self.probabilities = dict(zip(probabilities, checked, strict=True))
        self.treated = self._check_arms("treated", treated)
        other_arms = [arm for arm in probabilities if arm not in self.treated]
        self.control = self._check_arms("control", other_arms if control is None else control)
        self.exposing = self._check_arms("exposing", self.treated if exposing is None else exposing)
        if in_both := [arm for arm in self.treated if arm in self.control]:
            raise InputError(
                f"Arms {some(in_both)} are both treated and control. Put each in one set."
            )

    def _check_arms(self, name: str, arms: Any) -> list[Any]:
        arm_list = list(arms) if pd.api.types.is_list_like(arms) else [arms]
        if not arm_list or any(arm not in self.probabilities for arm in arm_list):
            raise InputError(
                f"{name}={arms!r} must name some of the arms {some(self.probabilities, 20)}."
            )
        return arm_list

    def read_treatment(self, units: Units, treatment: Any) -> tuple[Tensor, Tensor]:
        codes, labels = units.codes(treatment, "treatment")

        def per_unit(by_label: list[Any]) -> Tensor:
            return take(codes.new_tensor(by_label), codes)

        # A label also matches an arm that has the same text, so the label "1" matches the arm 1.
        by_text = {str(arm): arm for arm in self.probabilities}
        arms = [arm if arm in self.probabilities else by_text.get(str(arm)) for arm in labels]
        is_unknown = per_unit([not self.probabilities.get(arm) for arm in arms]).bool()
        problem = "is an arm with no probability"
        fix = f"The design has {some(self.probabilities, 20)}"
        units.refuse(is_unknown, treatment, "treatment", problem, fix)
        own = [1 if arm in self.treated else 0 if arm in self.control else NEITHER for arm in arms]
        return per_unit(own), per_unit([arm in self.exposing for arm in arms]).bool()

    def law(self, units: Units, observed: Tensor | None) -> Law:
        def probability(arms: Iterable[Any], exposing: bool) -> float:
            """Sum the probabilities of the `arms` that expose others, or of those that do not."""
            matching = [arm for arm in set(arms) if (arm in self.exposing) == exposing]
            return sum(self.probabilities[arm] for arm in matching)

        def own_given(exposing: bool) -> tuple[float, float]:
            total = probability(self.probabilities, exposing) or 1.0
            control = probability(self.control, exposing)
            return control / total, probability(self.treated, exposing) / total

        all_expose = not probability(self.probabilities, False)
        p = 1.0 if all_expose else probability(self.probabilities, True)
        p_exposing = torch.full_like(units.network.cluster, p, dtype=torch.float64)
        return MultiArmLaw(p_exposing, (own_given(False), own_given(True)))


@dataclass(frozen=True)
class MultiArmLaw(BernoulliLaw):
    """The law of `MultiArm`: first draw whether a unit exposes others, then its own treatment.

    Attributes:
        p: (units,) the probability of drawing an arm in which a unit exposes others.
        own_given_exposing: entry [x][w] is P(own treatment is w | x), where x is 1 if the unit's
            arm exposes others and 0 if not.
    """

    own_given_exposing: tuple[tuple[float, float], tuple[float, float]]

    def draw(self, network: Network, key: Tensor, draws: Tensor) -> tuple[Tensor, Tensor]:
        _, exposing = super().draw(network, key, draws)
        thresholds = self.p.new_tensor(self.own_given_exposing).cumsum(1)[exposing.long()]
        uniforms = uniform(hash_key(key, -2)[:, None], draws)
        return (uniforms[..., None] >= thresholds).sum(2).to(torch.int8), exposing

    def joint(self, pairs: Neighbourhoods) -> Tensor:
        """Compute log π_ij by whether each unit exposes others, then convert to own treatments."""
        joint = super().joint(pairs)
        log_own = joint.new_tensor(self.own_given_exposing).log()
        joint = (joint[:, :, None] + log_own[:, :, None, None, None]).logsumexp(1)
        if pairs.second is not None:
            joint = (joint[..., None, :] + log_own[:, :, None]).logsumexp(3)
        return joint

    def exposing_given_own(self) -> Tensor:
        """Return P(a unit exposes others | its own treatment is w) for w = 0, 1: (2, units)."""
        own_if_not_exposing, own_if_exposing = self.p.new_tensor(self.own_given_exposing)[..., None]
        exposing = own_if_exposing * self.p
        return (exposing / (exposing + own_if_not_exposing * (1 - self.p))).nan_to_num()
