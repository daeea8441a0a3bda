"""From what the user gave to a checked `Study`, with all the problems of the input at once."""

import numbers
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nct_torch._options import CrossCluster, OnProblem, check_choice, check_whole
from nct_torch.data.eligibility import check_required_cells
from nct_torch.data.limits import check_reach
from nct_torch.design.designs import Design, MultiArm
from nct_torch.design.exposure import Exposure
from nct_torch.design.frequencies import exact_or_simulated
from nct_torch.errors import InputError
from nct_torch.inputs.columns import UnitTable
from nct_torch.inputs.covariates import read_covariates
from nct_torch.inputs.edges import build_network, refuse_across_clusters
from nct_torch.inputs.frames import Given, binary_treatment, listed
from nct_torch.inputs.labels import to_numpy
from nct_torch.inputs.schema import read_labels
from nct_torch.inputs.study import Study
from nct_torch.kernels.random import hash_key
from nct_torch.kernels.tensors import arange_like, offsets, take
from nct_torch.network.communities import find_communities
from nct_torch.network.graph import Network


@dataclass(frozen=True)
class Options:
    """Those of `Experiment`, once the covariates and the network have been read."""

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
    dtype: torch.dtype


@dataclass(frozen=True)
class Clustered:
    network: Network
    clusters: list[Any]  # their labels
    dropped: dict[str, int] = field(default_factory=dict)  # edges, by reason
    notes: list[str] = field(default_factory=list)


def check_mechanism(design: Any, exposure: Any) -> Exposure:
    """Refuse anything but a design and an exposure; return the exposure, or the default one."""
    if not isinstance(design, Design):
        raise InputError(f"design must be a design such as nct.Bernoulli(0.5), not {design!r}.")
    return design.resolve_exposure(exposure)


def check_min_probability(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 <= float(value) < 1:
        raise InputError(f"min_probability must be at least 0 and below 1, not {value!r}.")
    return float(value)


def check_open_clusters(design: Design, exposure: Exposure, option: str) -> None:
    """Refuse what is not valid when ties cross clusters. `option` is what asked for that."""
    if not design.independent:
        raise InputError(
            f"{option} needs units that were treated independently (Bernoulli or MultiArm), not "
            f"{type(design).__name__}, under which the two sides of the honest split would be "
            "dependent. Give the clusters that were randomised, with cross_cluster='drop'."
        )
    if exposure.over == "cluster":
        raise InputError(
            f"{option} does not suit the exposure over='cluster', which needs closed clusters and "
            "no network. Choose another exposure, or leave the network out."
        )


def check_options(options: Options, exposure: Exposure, has_network: bool) -> None:
    check_choice("cross_cluster", options.cross_cluster, CrossCluster)
    check_choice("missing_outcome", options.missing_outcome, OnProblem)
    check_whole("draws", options.draws, 2)
    check_whole("max_pairs", options.max_pairs, 1)
    if options.treatment is None and options.outcome is not None:
        raise InputError("There are outcomes but no treatment. Give the treatment.")
    if options.cluster is None:
        if not has_network:
            raise InputError("There is neither a network nor clusters. Give one, or both.")
        if options.cross_cluster == "drop":
            raise InputError(
                "With cluster=None every tie is kept, as cross_cluster='drop' would cut real ties "
                "between communities. Leave it out."
            )
        check_open_clusters(options.design, exposure, "One network (cluster=None)")
    elif options.cross_cluster == "keep" and has_network:
        check_open_clusters(options.design, exposure, "cross_cluster='keep'")


def _communities(given: Given) -> tuple[np.ndarray, str]:
    """Units are taken in the order of their ids, so that the order of the rows does not matter."""
    assert given.edges is not None
    size, index = len(given.table.frame), given.table.index
    key = given.id_rank
    if key is None and index is not None and index.is_unique and index.nlevels == 1:
        key = np.asarray(index if index.dtype.kind in "iuf" else index.astype(str))
    rank = np.arange(size) if key is None else key.argsort().argsort()
    community, library = find_communities(rank[given.edges.ego], rank[given.edges.alter], size)
    return community[rank], library


def _cluster(given: Given, options: Options) -> Clustered | None:
    """Put the table in the network's order. None if the edges could not be read."""
    table, edges = given.table, given.edges
    library = None
    if options.cluster is not None:
        codes, clusters = table.codes(options.cluster, "cluster")
        cluster_of = to_numpy(codes)
    elif edges is None:
        return None
    else:
        cluster_of, library = _communities(given)
        clusters = list(range(cluster_of.max() + 1))
    # Sorting by id too makes every figure and every draw independent of the order of the rows.
    if given.id_rank is None:
        table.order = cluster_of.argsort(kind="stable")
    else:
        table.order = np.lexsort((given.id_rank, cluster_of))

    if not given.has_network:
        bounds = offsets(torch.as_tensor(np.bincount(cluster_of), device=table.device))
        network = Network(bounds, len(cluster_of), bounds[:0], bounds[:0], complete=True)
        return Clustered(network, clusters, notes=network_notes(network, None, kept=False))
    if edges is None:
        return None
    keep = options.cluster is None or options.cross_cluster == "keep"
    if not keep and options.cross_cluster == "error":
        with given.problems:
            refuse_across_clusters(edges, table, cluster_of, clusters)
    network, dropped = build_network(edges, table, cluster_of, keep_across=keep)
    if keep and _crossing(network):
        network = replace(network, closed=False)
    return Clustered(network, clusters, dropped, network_notes(network, library, kept=keep))


def _crossing(network: Network) -> int:
    """How many edges run between clusters."""
    return int((take(network.cluster, network.ego) != take(network.cluster, network.alter)).sum())


def network_notes(network: Network, library: str | None, *, kept: bool) -> list[str]:
    """What was assumed. `library` found the communities; `kept` is for ties between clusters."""
    if network.complete:
        return ["There is no network: everyone in a cluster is taken to reach everyone else in it."]
    notes = []
    if library is not None:
        notes.append(
            f"The network's {network.clusters:,} Louvain communities, found by {library}, stand in "
            "for clusters."
        )
    if kept:
        share = _crossing(network) / max(len(network.ego), 1)
        notes.append(f"{share:.1%} of the ties run between clusters.")
    return notes


def simulation_warning(design: Design, exposure: Exposure, draws: int) -> str:
    return (
        f"{design!r} with {exposure!r} has no exact formula, so probabilities are simulated from "
        f"{draws:,} draws. diagnostics() gives the Monte Carlo error; more `draws` lower it."
    )


def _read_weights(table: UnitTable, given: Any) -> Tensor:
    weight = table.numbers(given, "sample weight")
    table.refuse(weight < 0, given, "sample weight", "is negative. Correct it")
    if not weight.any():
        raise InputError("The sample weight is 0 for every unit. Correct it.")
    return weight / weight.mean()


def read_outcomes(
    table: UnitTable, options: Options
) -> tuple[Tensor, Tensor | None, Tensor | None]:
    """Return the outcome, the take-up and the mask of analysed units, each of shape (units,)."""
    analysed = takeup = None
    if options.count is not None:
        values = table.numbers(options.count, "count")
        table.refuse(
            (values != 0) & (values != 1), options.count, "count", "is not 0 or 1. Recode it"
        )
        analysed = values.bool()
    source = 0.0 if options.outcome is None else options.outcome
    fix = "Fill it in, or leave these units out with missing_outcome='drop'"
    drop = options.missing_outcome == "drop"
    outcome = table.numbers(source, "outcome", missing=drop or analysed is not None, mend=fix)
    if analysed is not None and not drop:
        table.refuse(outcome.isnan() & analysed, source, "outcome", f"is missing. {fix}")
    if options.takeup is not None:
        takeup = table.numbers(options.takeup, "take-up", missing=True)
        needed = ~outcome.isnan() if analysed is None else ~outcome.isnan() & analysed
        table.refuse(takeup.isnan() & needed, options.takeup, "take-up", "is missing. Fill it in")
        takeup = takeup.nan_to_num().to(options.dtype)
        table.refuse(
            (takeup != 0) & (takeup != 1), options.takeup, "take-up", "is not 0 or 1. Recode it"
        )
    return outcome, takeup, analysed


def build_study(given: Given, options: Options) -> tuple[Study, Clustered]:
    table, problems, design = given.table, given.problems, options.design
    exposure = check_mechanism(design, options.exposure)
    check_options(options, exposure, given.has_network)
    required_cells = check_required_cells(options.required_cells, exposure)
    min_probability = check_min_probability(options.min_probability)
    labelled = read_labels(table.frame, options.labels, options.value_labels, options.outcome)

    clustered = exposing = weight = None
    with problems:
        if clustered := _cluster(given, options):
            table.network = clustered.network
    with problems:
        if isinstance(design, MultiArm) and options.treated_value is not None:
            raise InputError("MultiArm says which arms are treated. Leave treated_value out.")
        if (treatment := options.treatment) is not None:
            if not isinstance(design, MultiArm):
                treatment = binary_treatment(table, treatment, options.treated_value, labelled)
            own, exposing = design.read_treatment(table, treatment)
    with problems:
        outcome, takeup, analysed = read_outcomes(table, options)
    with problems:
        if options.sample_weight is not None:
            weight = _read_weights(table, options.sample_weight)
    with problems:
        from_network = listed(options.network_covariates) if clustered else []
        schema, matrix = read_covariates(
            table, given.covariates, from_network, options.dtype, labelled
        )
    with problems:
        law = design.law(table, None if exposing is None else own == 1) if clustered else None
    problems.refuse()
    assert clustered is not None and law is not None
    table.settle(schema, matrix)

    network = clustered.network
    position = arange_like(network.size, outcome)
    if exposing is None:  # an experiment that is only planned: any draw will do
        own, exposing = (
            drawn[:, 0] for drawn in law.draw(network, hash_key(position, 1), position[:1])
        )
    study = Study(
        schema=schema,
        covariates=matrix,
        own_treatment=own.long(),
        exposing=exposing,
        outcome=outcome.to(options.dtype),
        network=network,
        replicate_bounds=position.new_tensor([0, network.clusters]),
        law=exact_or_simulated(law, exposure, network, position, options.draws),
        exposure=exposure,
        max_pairs=options.max_pairs,
        required_cells=required_cells,
        min_probability=min_probability,
        survey_weight=weight,
        takeup=takeup,
        analysed=analysed,
    )
    check_reach(study, lambda number: repr(clustered.clusters[number]))
    return study, clustered
