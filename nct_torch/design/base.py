"""What every design provides.

A `Design` is what the user declares. Its `Law` is that design on particular units, as tensors.
"""

import dataclasses
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import numpy as np
import torch
from torch import Tensor

from nct_torch.design.convolution import Neighbourhoods
from nct_torch.design.exposure import AssignedArm, Exposure, ExposureMap, check_exposure
from nct_torch.errors import Finding, InputError
from nct_torch.kernels.tensors import arange_like, max_int, take, unique_inverse
from nct_torch.network.graph import Network

NEITHER = 2  # the own treatment of a unit whose arm is neither treated nor control


class Units(Protocol):
    """What a design may ask about the units. Results are in the network's order."""

    network: Network
    order: np.ndarray  # the user's row of each unit

    def numbers(self, source: Any, role: str) -> Tensor:
        """Finite float64 values from a number, a value per unit, or a column's name."""

    def codes(self, source: Any, role: str) -> tuple[Tensor, list[Any]]:
        """Labels per unit, or a column's name, as codes and the sorted labels."""

    def refuse(self, bad: Tensor, source: Any, role: str, problem: str) -> None:
        """If any unit is `bad`, raise an InputError that names the column and some units."""


@dataclass(frozen=True)
class Types:
    """Units of one type have the same probabilities, which are then worked out once.

    So have pairs of the same two types that do not overlap. If the design treats all sources
    `alike`, so have pairs of the same two types that overlap in the same way.
    """

    key: Tensor  # (units,)
    bound: int
    alike: bool


@dataclass(frozen=True)
class Law:
    """How treatments are drawn, independently between clusters.

    Every tensor field has a row per unit, so that laws can be sliced and stacked. A law needs only
    `draw`: without a formula, its probabilities are simulated.
    """

    has_pairwise_variance: ClassVar[bool] = True  # If False, analyses use the cluster variance.

    def draw(self, network: Network, key: Tensor, draws: Tensor) -> tuple[Tensor, Tensor]:
        """Own treatments (int8) and exposing ones (bool), (units, draws), from a key per unit."""
        raise NotImplementedError

    def has_formula(self, exposure_map: ExposureMap) -> bool:
        """Whether `joint` is exact under this exposure."""
        return False

    def joint(self, pairs: Neighbourhoods, alike: bool) -> Tensor:
        """log π_ij, shaped as by `joint_probability`."""
        raise NotImplementedError

    def cost(self, pairs: Neighbourhoods, alike: bool) -> Tensor | int:
        """About how many outcomes `joint` lists for each pair, beyond one for each source."""
        return 0

    def types(self, exposure_map: ExposureMap) -> Types:
        network = exposure_map.base
        return Types(arange_like(network.size, network.bounds), network.size, alike=False)

    def warnings(self, network: Network) -> list[Finding]:
        """Reasons to doubt the declared design that need no data."""
        return []

    @property
    def independent(self) -> bool:
        """Whether the units within a cluster are independent too."""
        return False

    @property
    def treatable(self) -> Tensor | None:
        """Who can be treated, if not everyone."""
        return None


class Design:
    """How treatment was assigned, independently between clusters."""

    independent: ClassVar[bool] = False  # whether the units within a cluster are independent too

    per_unit_arguments: ClassVar[tuple[str, ...]] = ()  # Attributes that may hold a value per unit.

    def resolve_exposure(self, exposure: Any) -> Exposure:
        """Return the exposure to use with this design, given the user's `exposure` argument."""
        if isinstance(exposure, AssignedArm):
            raise InputError(
                f"The exposure {exposure!r} needs a TwoStage design with `assigned`, not {self!r}. "
                "Give another exposure, such as nct.Threshold(1)."
            )
        return check_exposure(exposure)

    def law(self, units: Units, observed: Tensor | None) -> Law:
        """The design on these units, checked against the exposing treatments if `observed`."""
        raise NotImplementedError

    def read_treatment(self, units: Units, treatment: Any) -> tuple[Tensor, Tensor]:
        """The own treatment and the exposing treatment of each unit."""
        values = units.numbers(treatment, "treatment")
        problem = (
            "is not 0 or 1. Recode it, name the treated one in treated_value, or use MultiArm for "
            "several arms"
        )
        units.refuse((values != 0) & (values != 1), treatment, "treatment", problem)
        return values.long(), values.bool()

    def __repr__(self) -> str:
        def show(value: Any) -> str:
            if callable(value):
                return "<sampler>"
            return f"<{len(value)} values>" if np.ndim(value) and len(value) > 12 else repr(value)

        given = {name: value for name, value in vars(self).items() if value is not None}
        options = ", ".join(f"{name}={show(value)}" for name, value in given.items())
        return f"{type(self).__name__}({options})"


def check_chances(name: str, chances: Iterable[Any], *, whole: bool) -> tuple[float, ...]:
    """Numbers from 0 to 1 that, if `whole`, sum to 1."""
    try:
        values = tuple(float(chance) for chance in chances)
    except (TypeError, ValueError):
        values = ()
    if not values or not all(0 <= value <= 1 for value in values):
        raise InputError(f"{name} must be numbers from 0 to 1, not {chances!r}.")
    if whole and abs(sum(values) - 1) > 1e-6:
        raise InputError(f"{name} must sum to 1, not to {sum(values):.6g}.")
    return tuple(value / sum(values) for value in values) if whole else values


def types_by_degree(cluster_kind: Tensor, exposure_map: ExposureMap) -> Types:
    """Types for units that differ only in their cluster's kind and their number of sources."""
    kinds, kind = cluster_kind.unique(return_inverse=True)
    span = max_int(exposure_map.sources) + 1
    key = exposure_map.sources
    if len(kinds) > 1:
        key = take(kind * span, exposure_map.base.cluster).add_(key)
    if exposure_map.treatable is None:
        return Types(key, len(kinds) * span, alike=True)
    # A share's cuts depend on the sources that cannot be treated, too.
    degree = exposure_map.network.out_degree
    degrees = max_int(degree) + 1
    key = (key * degrees + degree) * 2 + exposure_map.treatable
    distinct, key = unique_inverse(key, len(kinds) * span * degrees * 2)
    return Types(key, len(distinct), alike=True)


def as_draw(treated: Tensor) -> tuple[Tensor, Tensor]:
    """The result of `Law.draw` for two arms, where being treated is what exposes."""
    return treated.to(torch.int8), treated


def map_law(function: Callable[..., Tensor], *laws: Any) -> Any:
    """One law from several of the same kind, with `function` applied across their tensors."""
    first = laws[0]
    if all(type(law) is type(first) for law in laws):
        if isinstance(first, Tensor) and all(law.shape[1:] == first.shape[1:] for law in laws):
            return function(*laws)
        if isinstance(first, Law):
            names = [field.name for field in dataclasses.fields(first)]
            parts = ([getattr(law, name) for law in laws] for name in names)
            return type(first)(*(map_law(function, *part) for part in parts))
        if isinstance(first, tuple) and all(len(law) == len(first) for law in laws):
            return tuple(map_law(function, *items) for items in zip(*laws, strict=True))
        if not isinstance(first, Tensor) and all(law == first for law in laws):
            return first
    raise InputError(
        "Experiments in one batch need the same kind of design, with the same arms, saturations "
        "and number of draws (Bernoulli probabilities and numbers treated may differ). Make a "
        "batch for each kind."
    )
