"""The interface that every design implements.

A `Design` is what the user declares. Its `Law` is the distribution of the treatments that the
design implies for particular units, held as tensors.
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

NEITHER = 2  # The own-treatment code of a unit in an arm that is neither treated nor control.


class Units(Protocol):
    """The table of units from which a design reads its arguments.

    In each method, `source` is a column's name, a value per unit, or one number for all units, and
    `role` is what error messages call it. Tensors list the units in the network's order.
    """

    network: Network
    order: np.ndarray  # The row of the user's table that each unit came from.

    def numbers(self, source: Any, role: str) -> Tensor:
        """Return a finite float64 value for each unit."""

    def codes(self, source: Any, role: str) -> tuple[Tensor, list[Any]]:
        """Return the index of each unit's label in the sorted distinct labels, and that list."""

    def refuse(self, bad: Tensor, source: Any, role: str, problem: str, fix: str) -> None:
        """If the mask `bad` marks any unit, raise an InputError that names `source` and them."""

    def refuse_clusters(self, bad: Tensor, problem: str, fix: str) -> None:
        """If the mask `bad` marks any units, raise an InputError that names their clusters."""


@dataclass(frozen=True)
class Types:
    """Groups of units with equal cell probabilities, which are computed only once per group.

    Each group is called a *type*. Two pairs of units have the same joint probabilities if their
    types match and, within each pair, the two neighbourhoods do not overlap.

    Attributes:
        key: (units,) the type of each unit.
        bound: an exclusive upper bound on the keys.
        exchangeable: whether the design randomises all neighbours of a unit in the same way. If so,
            pairs with the same types and the same overlap also have the same joint probabilities.
    """

    key: Tensor
    bound: int
    exchangeable: bool


@dataclass(frozen=True)
class Law:
    """The distribution of the treatments. Different clusters are independent.

    Every tensor field has one row per unit, so that `map_law` can slice and concatenate laws. A
    subclass must implement `draw`. Unless it also implements `has_formula` and `joint`, its
    probabilities are estimated by simulation.
    """

    has_pairwise_variance: ClassVar[bool] = True  # If False, analyses use the cluster variance.

    def draw(self, network: Network, key: Tensor, draws: Tensor) -> tuple[Tensor, Tensor]:
        """Draw treatments, given a random key for each unit and the index of each draw.

        Returns:
            Two tensors (units, draws): each unit's own treatment (int8), and whether the unit
            counts as a treated neighbour for those who named it.
        """
        raise NotImplementedError

    def has_formula(self, exposure_map: ExposureMap) -> bool:
        """Return whether `joint` can compute exact probabilities under this exposure."""
        return False

    def joint(self, pairs: Neighbourhoods) -> Tensor:
        """Return the log joint cell probabilities of each pair, as (pairs, 2, levels, 2, levels).

        The axes are the first unit's own treatment and level, and then the second unit's.
        """
        raise NotImplementedError

    def cost(self, pairs: Neighbourhoods) -> Tensor:
        """Return roughly how many temporary values `joint` needs for each pair."""
        first, second = (take(pairs.exposure_map.n_sources, units) for units in pairs.ends)
        return 4 * (first + second) + (2 * pairs.exposure_map.levels) ** 2

    def treatment_probability(self, units: Tensor, given: tuple[Tensor, int] | None) -> Tensor:
        """Return the probability that each of `units` is treated.

        If `given` is `(others, w)`, the probability for `units[k]` is conditional on `others[k]`
        having treatment w. Only laws that can be the second stage of `TwoStage` implement this.
        """
        raise NotImplementedError

    def types(self, exposure_map: ExposureMap) -> Types:
        """Group the units with equal cell probabilities. By default each unit is its own group."""
        network = exposure_map.base_network
        return Types(arange_like(network.size, network.bounds), network.size, exchangeable=False)

    def warnings(self, network: Network) -> list[Finding]:
        """Return any reasons to doubt the declared design."""
        return []

    @property
    def independent(self) -> bool:
        """Whether the treatments of units in the same cluster are independent."""
        return False

    @property
    def treatable(self) -> Tensor | None:
        """Whether each unit can be treated, or None if all can."""
        return None


class Design:
    """The base class of the ways in which treatment can be assigned."""

    # Whether the treatments of units in the same cluster are independent.
    independent: ClassVar[bool] = False
    # The attributes that may hold a value per unit or the name of a column.
    per_unit_arguments: ClassVar[tuple[str, ...]] = ()

    def law(self, units: Units, observed: Tensor | None) -> Law:
        """Return the distribution of the treatments that this design gives to these units.

        `observed` says whether each unit was treated, or is None if the experiment is only planned.
        Treatments that the design could not have produced are refused.
        """
        raise NotImplementedError

    def resolve_exposure(self, exposure: Any) -> Exposure:
        """Return the exposure to use with this design, given the user's `exposure` argument."""
        if isinstance(exposure, AssignedArm):
            raise InputError(
                f"The exposure {exposure!r} needs a TwoStage design with `assigned`, not {self!r}. "
                "Give another exposure, such as nct.Threshold(1)."
            )
        return check_exposure(exposure)

    def read_treatment(self, units: Units, treatment: Any) -> tuple[Tensor, Tensor]:
        """Return each unit's own treatment, and whether it counts as a treated neighbour."""
        values = units.numbers(treatment, "treatment")
        problem = "is not 0 or 1"
        fix = (
            "Recode it, give the value that means treated in `treated_value`, or use MultiArm "
            "for several arms"
        )
        units.refuse((values != 0) & (values != 1), treatment, "treatment", problem, fix)
        return values.long(), values.bool()

    def __repr__(self) -> str:
        def format_value(value: Any) -> str:
            if callable(value):
                return "<sampler>"
            return f"<{len(value)} values>" if np.ndim(value) and len(value) > 12 else repr(value)

        arguments = {name: value for name, value in vars(self).items() if value is not None}
        text = ", ".join(f"{name}={format_value(value)}" for name, value in arguments.items())
        return f"{type(self).__name__}({text})"


def check_probabilities(name: str, values: Iterable[Any], *, sum_to_one: bool) -> tuple[float, ...]:
    """Return the values as floats, after checking that each lies between 0 and 1."""
    try:
        floats = tuple(map(float, values))
    except (TypeError, ValueError, OverflowError):
        floats = ()
    if not floats or not all(0 <= value <= 1 for value in floats):
        raise InputError(f"{name} must be numbers from 0 to 1, not {values!r}.")
    if sum_to_one and abs(sum(floats) - 1) > 1e-6:
        raise InputError(f"{name} must sum to 1, not to {sum(floats):.6g}.")
    return tuple(value / sum(floats) for value in floats) if sum_to_one else floats


def types_by_degree(cluster_key: Tensor, exposure_map: ExposureMap) -> Types:
    """Group units by their number of neighbours and by their cluster's value of `cluster_key`."""
    distinct_keys, cluster_type = cluster_key.unique(return_inverse=True)
    n_counts = max_int(exposure_map.n_sources) + 1
    key, bound = exposure_map.n_sources, len(distinct_keys) * n_counts
    if len(distinct_keys) > 1:
        key = take(cluster_type * n_counts, exposure_map.base_network.cluster).add_(key)
    if exposure_map.treatable is None:
        return Types(key, bound, exchangeable=True)
    # A share of treated neighbours has all neighbours in its denominator, so group by degree too.
    degree = exposure_map.network.out_degree
    n_degrees = max_int(degree) + 1
    key = (key * n_degrees + degree) * 2 + exposure_map.treatable
    distinct_keys, key = unique_inverse(key, bound * n_degrees * 2)
    return Types(key, len(distinct_keys), exchangeable=True)


def as_draw(treated: Tensor) -> tuple[Tensor, Tensor]:
    """Return `treated` twice: as own treatments (int8), and as the mask of who exposes others."""
    return treated.to(torch.int8), treated


def log_bernoulli(p: Tensor) -> Tensor:
    """Return log(1 - p) and log(p), with shape (units, 2)."""
    return torch.stack([(-p).log1p(), p.log()], 1)


def log_own_treatments(law: Law, pairs: Neighbourhoods) -> Tensor:
    """Return the joint log-probabilities of each pair's own treatments, as (pairs, 2, 2)."""
    p_first = law.treatment_probability(pairs.first, None)
    if pairs.second is None:
        p_second = [torch.zeros_like(p_first)] * 2
    else:
        p_second = [law.treatment_probability(pairs.second, (pairs.first, w)) for w in (0, 1)]
    return log_bernoulli(p_first)[..., None] + torch.stack(list(map(log_bernoulli, p_second)), 1)


def map_law(function: Callable[..., Tensor], *laws: Any) -> Any:
    """Combine laws of one class into one, by calling `function` on their corresponding tensors.

    Fields that are not tensors must be equal in all the laws.
    """
    first = laws[0]
    if all(type(law) is type(first) for law in laws):
        if isinstance(first, Tensor) and all(law.shape[1:] == first.shape[1:] for law in laws):
            return function(*laws)
        if isinstance(first, Law):
            names = [field.name for field in dataclasses.fields(first)]
            fields = ([getattr(law, name) for law in laws] for name in names)
            return type(first)(*(map_law(function, *values) for values in fields))
        if isinstance(first, tuple) and all(len(law) == len(first) for law in laws):
            return tuple(map_law(function, *items) for items in zip(*laws, strict=True))
        if not isinstance(first, Tensor) and all(law == first for law in laws):
            return first
    raise InputError(
        "Experiments in one batch need the same kind of design, with the same arms, saturations "
        "and number of draws (Bernoulli probabilities and numbers treated may differ). Make a "
        "batch for each kind."
    )
