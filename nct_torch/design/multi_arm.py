"""Each unit draws one of several arms."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from nct_torch.design.base import NEITHER, Design, Law, Units, check_chances
from nct_torch.design.bernoulli import BernoulliLaw
from nct_torch.design.convolution import Neighbourhoods
from nct_torch.errors import InputError, some
from nct_torch.kernels.random import hash_key, uniform
from nct_torch.kernels.tensors import take
from nct_torch.network.graph import Network


class MultiArm(Design):
    """Each unit draws an arm independently. The treatment column holds the arm.

    Args:
        probabilities: the chance of every arm.
        treated: the arms that count as a unit's own treatment.
        control: the arms that it is compared with; by default all others. A unit in neither set
            falls in no cell, but still counts in the population and still exposes its friends.
        exposing: the arms that expose friends; by default `treated`.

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
                "probabilities must map each arm to its chance, as in {'a': 0.5, 'b': 0.5}."
            )
        chances = check_chances("The arms' probabilities", probabilities.values(), whole=True)
        self.probabilities = dict(zip(probabilities, chances, strict=True))
        self.treated = self._arms("treated", treated)
        others = [arm for arm in probabilities if arm not in self.treated]
        self.control = self._arms("control", others if control is None else control)
        self.exposing = self._arms("exposing", self.treated if exposing is None else exposing)
        if both := [arm for arm in self.treated if arm in self.control]:
            raise InputError(
                f"Arms {some(both)} are both treated and control. Put each in one set."
            )

    def _arms(self, name: str, arms: Any) -> list[Any]:
        listed = list(arms) if pd.api.types.is_list_like(arms) else [arms]
        if not listed or any(arm not in self.probabilities for arm in listed):
            raise InputError(
                f"{name}={arms!r} must name some of the arms {some(self.probabilities, 20)}."
            )
        return listed

    def read_treatment(self, units: Units, treatment: Any) -> tuple[Tensor, Tensor]:
        codes, labels = units.codes(treatment, "treatment")

        def per_unit(by_label: list[Any]) -> Tensor:
            return take(codes.new_tensor(by_label), codes)

        spelt = {str(arm): arm for arm in self.probabilities}
        arms = [label if label in self.probabilities else spelt.get(str(label)) for label in labels]
        unknown = per_unit([not self.probabilities.get(arm) for arm in arms]).bool()
        problem = f"is an arm with no probability. The design has {some(self.probabilities, 20)}"
        units.refuse(unknown, treatment, "treatment", problem)
        own = [1 if arm in self.treated else 0 if arm in self.control else NEITHER for arm in arms]
        return per_unit(own), per_unit([arm in self.exposing for arm in arms]).bool()

    def law(self, units: Units, observed: Tensor | None) -> Law:
        def chance(exposing: bool, among: Iterable[Any]) -> float:
            arms = [arm for arm in set(among) if (arm in self.exposing) == exposing]
            return sum(self.probabilities[arm] for arm in arms)

        def own(exposing: bool) -> tuple[float, float]:
            total = chance(exposing, self.probabilities) or 1.0
            return chance(exposing, self.control) / total, chance(exposing, self.treated) / total

        p = chance(True, self.probabilities) if chance(False, self.probabilities) else 1.0
        per_unit = torch.full_like(units.network.cluster, p, dtype=torch.float64)
        return MultiArmLaw(per_unit, (own(False), own(True)))


@dataclass(frozen=True)
class MultiArmLaw(BernoulliLaw):
    """`p` is the chance of an exposing arm; `own[x][w]` is Pr(own treatment w | exposing x)."""

    own: tuple[tuple[float, float], tuple[float, float]]

    def draw(self, network: Network, key: Tensor, draws: Tensor) -> tuple[Tensor, Tensor]:
        _, exposing = super().draw(network, key, draws)
        limits = self.p.new_tensor(self.own).cumsum(1)[exposing.long()]
        lot = uniform(hash_key(key, -2)[:, None], draws)
        return (lot[..., None] >= limits).sum(2).to(torch.int8), exposing

    def joint(self, pairs: Neighbourhoods, alike: bool) -> Tensor:
        """That of the exposing treatments, with each end's turned into its own treatment."""
        joint = super().joint(pairs, alike)
        own = joint.new_tensor(self.own).log()
        joint = (joint[:, :, None] + own[:, :, None, None, None]).logsumexp(1)
        if pairs.second is not None:
            joint = (joint[..., None, :] + own[:, :, None]).logsumexp(3)
        return joint
