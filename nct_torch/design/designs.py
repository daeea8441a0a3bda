"""The designs that users declare, and their checks against the observed assignment."""

import inspect
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nct_torch._options import DRAWS, Within, check_choice, check_whole
from nct_torch._tensors import compact, count_up, largest, sum_by, take
from nct_torch.design.laws import NEITHER, BernoulliLaw, CompleteLaw, Law, SampledLaw, TwoStageLaw
from nct_torch.errors import InputError, some
from nct_torch.network.graph import Network


class Units(Protocol):
    """What a design may ask about the units. Results are in the network's order."""

    network: Network
    order: np.ndarray  # the user's row of each unit

    def numbers(self, source: Any, role: str) -> Tensor:
        """Finite float64 values from a number, a value per unit, or a column's name."""

    def codes(self, source: Any, role: str) -> tuple[Tensor, list[Any]]:
        """Labels per unit, or a column's name, as codes and the sorted labels."""

    def refuse(self, bad: Tensor, source: Any, role: str, problem: str) -> None:
        """If any unit is `bad`, raise an InputError that names the column and some of the units."""


class Design:
    """How treatment was assigned, independently between clusters."""

    def read_treatment(self, units: Units, treatment: Any) -> tuple[Tensor, Tensor]:
        """The own treatment and the exposing treatment of each unit."""
        values = units.numbers(treatment, "treatment")
        problem = "is not 0 or 1. Recode it, or use MultiArm for several arms"
        units.refuse((values != 0) & (values != 1), treatment, "treatment", problem)
        return values.long(), values.bool()

    def law(self, units: Units, observed: Tensor | None) -> Law:
        """The design on these units, checked against the exposing treatments if they are `observed`."""
        raise NotImplementedError

    def __repr__(self) -> str:
        def show(value: Any) -> str:
            if callable(value):
                return "<sampler>"
            return f"<{len(value)} values>" if np.ndim(value) and len(value) > 12 else repr(value)

        options = [
            f"{name}={show(value)}" for name, value in vars(self).items() if value is not None
        ]
        return f"{type(self).__name__}({', '.join(options)})"


def _check_chances(name: str, chances: Iterable[Any], *, whole: bool) -> tuple[float, ...]:
    try:
        values = tuple(float(chance) for chance in chances)
    except (TypeError, ValueError):
        values = ()
    if not values or not all(0 <= value <= 1 for value in values):
        raise InputError(f"{name} must be numbers from 0 to 1, not {chances!r}.")
    if whole and abs(sum(values) - 1) > 1e-6:
        raise InputError(f"{name} must sum to 1, not to {sum(values):.6g}.")
    return tuple(value / sum(values) for value in values) if whole else values


@dataclass(repr=False, eq=False)
class Bernoulli(Design):
    """Each unit is treated independently. `p` is a number, a value per unit, or a column's name."""

    p: Any

    def __post_init__(self) -> None:
        if isinstance(self.p, numbers.Real) and not 0 <= float(self.p) <= 1:
            raise InputError(
                f"The probability p={self.p} is outside [0, 1]. Give a share, not a percentage."
            )

    def law(self, units: Units, observed: Tensor | None) -> Law:
        p = units.numbers(self.p, "probability")
        units.refuse(
            (p < 0) | (p > 1),
            self.p,
            "probability",
            "is outside [0, 1]. Give shares, not percentages",
        )
        if observed is not None:
            problem = "rules out the treatment that was observed. Check both"
            units.refuse(p == (~observed).double(), self.p, "probability", problem)
        return BernoulliLaw(p)


def _urns(network: Network, stratum: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each unit's urn, the urn's number within its cluster, and its size."""
    strata = largest(stratum) + 1
    key, urn = compact(network.cluster * strata + stratum, network.clusters * strata)
    number = count_up(len(key), key) - torch.searchsorted(key, key // strata * strata)
    return urn, take(number, urn), take(torch.bincount(urn), urn)


def _nearest(share: Tensor | float, size: Tensor) -> Tensor:
    return (size.double() * share + 0.5 + 1e-9).long()


class Complete(Design):
    """A fixed number is treated in each cluster, or in each of its strata.

    Args:
        treated: the number treated in a unit's cluster or stratum: a number, a value per unit or a column's
            name. A value below 1 is a share, rounded to the nearest number. By default, the number observed.
        strata: a label per unit, or a column's name.
    """

    def __init__(self, treated: Any = None, *, strata: Any = None):
        self.treated, self.strata = treated, strata

    def law(self, units: Units, observed: Tensor | None) -> Law:
        network = units.network
        codes = (
            torch.zeros_like(network.cluster)
            if self.strata is None
            else units.codes(self.strata, "strata")[0]
        )
        urn, stratum, size = _urns(network, codes)
        seen = (
            None if observed is None else take(sum_by(observed.long(), urn, largest(urn) + 1), urn)
        )
        if self.treated is None:
            if seen is None:
                raise InputError(
                    "Say how many to treat, as in Complete(50) or Complete(0.5): none is observed."
                )
            return CompleteLaw(stratum, size, seen)
        role = "number treated"
        given = units.numbers(self.treated, role)
        treated = torch.where(given < 1, _nearest(given, size), given.long())
        impossible = (given < 0) | (given > size) | ((given > 1) & (given != treated))
        units.refuse(
            impossible,
            self.treated,
            role,
            "is not a share, nor a count that the cluster or stratum holds",
        )
        if seen is not None:
            problem = "differs from the number observed. Leave it out to use the observed number"
            units.refuse(treated != seen, self.treated, role, problem)
        return CompleteLaw(stratum, size, treated)


class TwoStage(Design):
    """Each cluster draws one of the `saturations`, independently, and then treats that share of its units.

    Args:
        probabilities: the chance of each saturation; equal by default.
        within: `"bernoulli"` treats units independently; `"complete"` treats the nearest whole number.
    """

    def __init__(
        self,
        saturations: Sequence[float],
        *,
        probabilities: Sequence[float] | None = None,
        within: Within = "bernoulli",
    ):
        check_choice("within", within, Within)
        self.saturations = _check_chances("saturations", saturations, whole=False)
        count = len(self.saturations)
        chances = [1 / count] * count if probabilities is None else probabilities
        self.probabilities = _check_chances("probabilities", chances, whole=True)
        self.within = within
        if len(self.probabilities) != count:
            raise InputError(
                f"There are {count} saturations but {len(self.probabilities)} probabilities."
            )

    def law(self, units: Units, observed: Tensor | None) -> Law:
        network, size = units.network, units.network.cluster_size
        drawn = [
            (s, chance)
            for s, chance in zip(self.saturations, self.probabilities, strict=True)
            if chance
        ]
        laws: list[Law] = []
        possible = torch.zeros_like(size, dtype=torch.bool)
        seen = (
            size
            if observed is None
            else take(sum_by(observed.long(), network.cluster, network.clusters), network.cluster)
        )
        for share, _ in drawn:
            treated = _nearest(share, size)
            if self.within == "complete":
                laws.append(CompleteLaw(torch.zeros_like(size), size, treated))
            else:
                laws.append(BernoulliLaw(torch.full_like(size, share, dtype=torch.float64)))
            possible |= (seen == treated) | (self.within == "bernoulli" and 0 < share < 1)
        if observed is not None:
            problem = "of the cluster fits none of the saturations. Check them, and `within`"
            units.refuse(~possible, None, "number treated", problem)
        return TwoStageLaw(tuple(laws), tuple(chance for _, chance in drawn))


class MultiArm(Design):
    """Each unit draws an arm independently. The treatment column holds the arm.

    Args:
        probabilities: the chance of every arm.
        treated: the arms that count as a unit's own treatment.
        control: the arms that it is compared with; by default all others. A unit in neither set falls in no
            cell, but still counts in the population and still exposes its friends.
        exposing: the arms that expose friends; by default `treated`.
    """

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
        chances = _check_chances("The arms' probabilities", probabilities.values(), whole=True)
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
        spelt = {str(arm): arm for arm in self.probabilities}
        arms = [label if label in self.probabilities else spelt.get(str(label)) for label in labels]
        unknown = take(
            codes.new_tensor([not self.probabilities.get(arm) for arm in arms]), codes
        ).bool()
        problem = f"is an arm with no probability. The design has {some(self.probabilities, 20)}"
        units.refuse(unknown, treatment, "treatment", problem)
        own = [1 if arm in self.treated else 0 if arm in self.control else NEITHER for arm in arms]
        exposing = [arm in self.exposing for arm in arms]
        return take(codes.new_tensor(own), codes), take(codes.new_tensor(exposing), codes).bool()

    def law(self, units: Units, observed: Tensor | None) -> Law:
        def chance(exposing: bool, among: Iterable[Any]) -> float:
            return sum(
                self.probabilities[arm] for arm in set(among) if (arm in self.exposing) == exposing
            )

        def own(exposing: bool) -> tuple[float, float]:
            total = chance(exposing, self.probabilities) or 1.0
            return chance(exposing, self.control) / total, chance(exposing, self.treated) / total

        p = chance(True, self.probabilities) if chance(False, self.probabilities) else 1.0
        return BernoulliLaw(
            torch.full_like(units.network.cluster, p, dtype=torch.float64), (own(False), own(True))
        )


class Sampled(Design):
    """Any design that can be drawn from. Probabilities are frequencies over the draws.

    Args:
        assignments: a 0/1 matrix (draws, units), columns in the order of the units' rows; or a function
            `sampler(draws, rng)` that returns one, given a `numpy.random.Generator`.
        draws, seed: what a sampler is called with.
    """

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
        self.assignments, self.draws, self.seed = assignments, draws, seed

    def __repr__(self) -> str:
        return (
            super().__repr__()
            if callable(self.assignments)
            else f"Sampled(<{len(self.assignments)} draws>)"
        )

    def law(self, units: Units, observed: Tensor | None) -> Law:
        given = self.assignments
        if callable(given):
            given = given(self.draws, np.random.default_rng(self.seed))
        matrix = given.detach().cpu().numpy() if isinstance(given, Tensor) else np.asarray(given)
        if matrix.ndim != 2 or matrix.shape[1] != len(units.order) or len(matrix) < 2:
            raise InputError(
                f"Sampled needs a matrix with a row per draw and {len(units.order)} columns, one per unit; "
                f"this one has shape {matrix.shape}."
            )
        if (bad := np.argwhere((matrix != 0) & (matrix != 1))).size:
            raise InputError(
                f"Draw {bad[0, 0]} of Sampled is not 0 or 1 in column {bad[0, 1]}. Recode it."
            )
        return SampledLaw(
            torch.as_tensor((matrix == 1).T[units.order], device=units.network.bounds.device)
        )
