"""The options of an experiment, and the checks on them that need no data."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import torch

from nct_torch._options import NEIGHBOUR_MEAN, CrossCluster, OnProblem, check_choice, check_whole
from nct_torch.design.bernoulli import MultiArm
from nct_torch.design.exposure import Cell, Exposure, cells_of
from nct_torch.design.interface import Design
from nct_torch.design.two_stage import TwoStage
from nct_torch.errors import InputError, Problems, some
from nct_torch.inputs.containers import as_list
from nct_torch.inputs.labels import to_numpy

T = TypeVar("T")

MAX_DRAWS = 10**7  # The most draws of the treatments that `draws` or `replicates` may ask for.


@dataclass(frozen=True)
class Options:
    """The arguments of `Experiment`, other than the covariates and the network."""

    cluster: Any
    treatment: Any
    outcome: Any
    design: Design
    exposure: Exposure | None
    network_covariates: Any
    cross_cluster: CrossCluster
    missing_outcome: OnProblem
    required_cells: Any
    min_probability: float
    sample_weight: Any
    takeup: Any
    count: Any
    treated_value: Any
    labels: Any
    value_labels: Any
    draws: int
    max_pairs: int
    device: str | torch.device | None
    dtype: torch.dtype


@dataclass(frozen=True)
class FrameOptions:
    """The further arguments of `Experiment.from_frames`, which say how to read the two tables."""

    unit: str | None
    cluster: str | None
    covariates: Any
    source: Any
    target: Any
    weight: Any
    directed: Any
    ids_within_cluster: bool
    unknown_units: OnProblem


def pick(record: type[T], arguments: Mapping[str, Any]) -> T:
    """Build the dataclass `record`, taking each field's value from `arguments` by name."""
    return record(**{name: arguments[name] for name in record.__annotations__})


def check_flag(name: str, value: Any) -> None:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"`{name}` must be True or False, not {value!r}.")


def check_draws(name: str, value: Any, least: int) -> None:
    check_whole(name, value, least)
    if value > MAX_DRAWS:
        raise InputError(f"{name}={value} is above the limit of {MAX_DRAWS:,}. Ask for fewer.")


def check_mechanism(design: Any, exposure: Any) -> Exposure:
    """Check the types of the design and the exposure, and return the exposure or its default."""
    if not isinstance(design, Design):
        raise InputError(f"`design` must be a design such as nct.Bernoulli(0.5), not {design!r}.")
    return design.resolve_exposure(exposure)


def check_min_probability(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or value < 0 or not value < 1:
        raise InputError(f"`min_probability` must be at least 0 and below 1, not {value!r}.")
    return float(value)


def check_required_cells(required: Any, exposure: Exposure) -> tuple[Cell, ...] | None:
    """Return the required cells in their standard order, or None if the user named none."""
    if required is None:
        return None
    cells = cells_of(exposure)
    try:
        wanted = {tuple(to_numpy(cell)) for cell in required}
    except TypeError:
        wanted = set()
    if len(wanted) < 2 or not wanted <= set(cells):
        raise InputError(
            f"`required_cells` must list two or more of the cells {some(cells, 20)}, as in "
            f"[(0, 0), (0, 1)]; not {required!r}."
        )
    return tuple(cell for cell in cells if cell in wanted)


def check_open_clusters(design: Design, exposure: Exposure, subject: str) -> None:
    """Refuse a design or an exposure that needs all ties to stay within their clusters.

    `subject` is the option that lets ties cross clusters. The error message starts with it.
    """
    if not design.independent:
        raise InputError(
            f"{subject} needs units that were treated independently (Bernoulli or MultiArm), not "
            f"{type(design).__name__}. Give the clusters that were randomised, with "
            "cross_cluster='drop'. If a fixed number was treated in each, you can also keep every "
            "tie by giving no clusters, and naming them as the `strata` of a Complete design."
        )
    _refuse_exposure_over_clusters(exposure, subject)


def _refuse_exposure_over_clusters(exposure: Exposure, subject: str) -> None:
    if exposure.over == "cluster":
        raise InputError(
            f"{subject} does not suit the exposure over='cluster', which needs closed clusters and "
            "no network. Choose another exposure, or leave the network out."
        )


def check_options(options: Options, exposure: Exposure, has_network: bool) -> None:
    """Refuse options that are invalid, or that contradict each other."""
    check_choice("cross_cluster", options.cross_cluster, CrossCluster)
    check_choice("missing_outcome", options.missing_outcome, OnProblem)
    check_draws("draws", options.draws, 2)
    check_whole("max_pairs", options.max_pairs, 1)
    if options.treatment is None and not (options.outcome is None and options.takeup is None):
        raise InputError("There are outcomes but no treatment. Give the treatment.")
    if isinstance(options.design, MultiArm) and options.treated_value is not None:
        raise InputError("MultiArm says which arms are treated. Leave `treated_value` out.")
    if options.cluster is not None:
        if options.cross_cluster == "keep" and has_network:
            check_open_clusters(options.design, exposure, "cross_cluster='keep'")
    elif not has_network:
        raise InputError("There is neither a network nor clusters. Give one, or both.")
    elif options.cross_cluster == "drop":
        raise InputError(
            "With cluster=None every tie is kept, as cross_cluster='drop' would cut real ties "
            "between communities. Leave it out."
        )
    elif isinstance(options.design, TwoStage):
        raise InputError("A TwoStage design needs the clusters that were randomised. Give them.")
    else:
        _refuse_exposure_over_clusters(exposure, "One network (cluster=None)")


def check_post_treatment_columns(
    options: Options, covariates: list[str], problems: Problems
) -> dict[str, str]:
    """Refuse treatment, take-up and outcome columns as covariates. Return {column: role}."""
    sources = {
        "take-up": options.takeup,
        "outcome": options.outcome,
        "treatment": options.treatment,
    }
    roles = {source: role for role, source in sources.items() if isinstance(source, str)}
    for name, role in roles.items():
        if name in covariates or f"{NEIGHBOUR_MEAN}{name}" in as_list(options.network_covariates):
            problems.add(
                f"The {role} {name!r} is among the covariates, which must precede treatment. "
                "Remove it."
            )
    return roles
