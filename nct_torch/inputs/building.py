"""Build a checked `Study` from the user's input. A single experiment is a batch of one replicate.

`read_arrays` or `read_frames` finds the units and the edges, and `build_study` does the rest. All
the problems of the input are reported in one error.
"""

import copy
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nct_torch._options import OnProblem, check_choice
from nct_torch.design.bernoulli import MultiArm
from nct_torch.design.exposure import AssignedArm, ExposureMap
from nct_torch.design.interface import Design
from nct_torch.design.sampled import Sampled, exact_or_simulated
from nct_torch.errors import Finding, InputError, Problems
from nct_torch.inputs import adjacency, arguments, containers, treatments
from nct_torch.inputs.adjacency import Edges
from nct_torch.inputs.arguments import FrameOptions, Options
from nct_torch.inputs.columns import UnitTable
from nct_torch.inputs.containers import as_list, check_device
from nct_torch.inputs.covariates import read_covariates
from nct_torch.inputs.edge_lists import read_edge_list, read_ids, weight_column_of
from nct_torch.inputs.labels import to_numpy
from nct_torch.inputs.schema import Schema, read_labels
from nct_torch.inputs.study import Study, check_reach
from nct_torch.kernels.random import hash_key
from nct_torch.kernels.tensors import arange_like, index_type, offsets, segment_ids, sum_by, take
from nct_torch.network.features import find_communities
from nct_torch.network.graph import Network


@dataclass(frozen=True)
class Inputs:
    """The units and the edges that the user gave, with the problems found in them so far."""

    table: UnitTable
    covariates: list[str]
    has_network: bool
    edges: Edges | None  # None if there is no network, or if the edges could not be read.
    problems: Problems
    id_key: Tensor | None = None  # For each row, a number that sorts the units by id.


@dataclass(frozen=True)
class Layout:
    """How the user's rows were arranged into replicates, clusters and a network."""

    network: Network
    replicate_bounds: Tensor  # Each replicate's first cluster, followed by the number of clusters.
    cluster_codes: Tensor  # (clusters,) each cluster's position in `cluster_labels`.
    cluster_labels: list[Any]
    community_library: str | None = None  # The library used, if clusters are detected communities.
    keeps_crossing_ties: bool = False
    dropped_edges: dict[str, list[int]] = field(default_factory=dict)  # {reason: n per replicate}
    n_listed_edges: int = 0  # The number of the user's edges that were kept, including repeats.
    warnings: tuple[Finding, ...] = ()


def read_arrays(covariates: Any, graph: Any, options: Options, replicate: Any = ...) -> Inputs:
    """Read the covariates and the adjacency. For a single experiment, leave `replicate` out."""
    per_unit = {"replicate": replicate} if replicate is not ... else {}
    per_unit |= {role: getattr(options, role) for role in ("cluster", "treatment", "outcome")}
    device = options.device
    if device is None:
        device = containers.device_of([covariates, graph, *per_unit.values()])
    if covariates is None:
        sizes = [len(values) for values in per_unit.values() if hasattr(values, "__len__")]
        covariates = np.empty((sizes[0] if sizes else 0, 0))
    table = UnitTable.of(covariates, check_device(device, options.dtype))
    if replicate is not ...:
        table.replicate, table.replicate_labels = table.codes(replicate, "replicate")
    problems = Problems()
    # Read any Series first, so that the adjacency can be matched to the units by their row labels.
    for role, values in per_unit.items():
        if containers.has_row_labels(values):
            with problems:
                table.series(values, role)
    edges = None
    if graph is not None:
        with problems:
            edges = adjacency.read_adjacency(graph, table)
    return Inputs(table, table.column_names, graph is not None, edges, problems)


def read_frames(units: Any, edges: Any, options: Options, columns: FrameOptions) -> Inputs:
    """Read a table of units and an edge list.

    If the file of edges could not be read, the caller passes a `Problems` object as `edges`. Any
    problems with the units are then added to that object.
    """
    check_choice("unknown_units", columns.unknown_units, OnProblem)
    arguments.check_flag("ids_within_cluster", columns.ids_within_cluster)
    device = check_device(options.device or "cpu", options.dtype)
    table = UnitTable.of(containers.require_table("units", units), device)
    problems = edges if isinstance(edges, Problems) else Problems()
    if edges is not None and edges is not problems:
        arguments.check_flag("directed", columns.directed)
        edges = containers.require_table("edges", edges)
        if columns.unit is None:
            raise InputError("The edges name units by id. Name the ids' column in `unit`.")
        if columns.weight is None and getattr(options.exposure, "over", "") == "edge_weights":
            columns = replace(columns, weight=weight_column_of(edges, columns))
            if columns.weight is None:
                raise InputError("The exposure needs a weight column. Name it in `weight`.")
    id_key = ties = None
    if columns.unit is not None:
        with problems:
            ids = read_ids(table, str(columns.unit), columns.cluster, columns.ids_within_cluster)
            id_key = torch.as_tensor(ids.key, device=device)
            if isinstance(edges, pd.DataFrame):
                ties = read_edge_list(edges, table, ids, columns, problems)
    names = [str(name) for name in as_list(columns.covariates)]
    return Inputs(table, names, edges is not None, ties, problems, id_key)


def build_study(inputs: Inputs, options: Options) -> tuple[Study, Layout]:
    """Check the rest of the input, and return the study and the layout of its units."""
    table, problems = inputs.table, inputs.problems
    exposure = arguments.check_mechanism(options.design, options.exposure)
    arguments.check_options(options, exposure, inputs.has_network)
    required_cells = arguments.check_required_cells(options.required_cells, exposure)
    min_probability = arguments.check_min_probability(options.min_probability)
    schema = read_labels(table.frame, options.labels, options.value_labels, options.outcome)
    if isinstance(exposure, AssignedArm):
        schema = replace(schema, arm_saturations=exposure.saturations)
    post_treatment = arguments.check_post_treatment_columns(options, inputs.covariates, problems)
    design = _repeat_design(options.design, table)

    layout = own_treatment = analysed = takeup = survey_weight = None
    with problems:
        if layout := _arrange_units(inputs, options):
            table.network = layout.network
    with problems:
        # The `assigned` arms are checked cluster by cluster, so the clusters must be known first.
        needs_layout = getattr(design, "assigned", None) is not None
        if options.treatment is not None and (layout or not needs_layout):
            own_treatment, exposing = _read_treatment(table, design, options, schema)
    with problems:
        if options.count is not None:
            analysed = treatments.read_indicator(table, options.count, "`count`").bool()
        source = 0.0 if options.outcome is None else options.outcome
        outcome = treatments.read_outcome(
            table, source, analysed, options.missing_outcome == "drop"
        )
        outcome = outcome.to(options.dtype)
        if options.takeup is not None:
            takeup = treatments.read_takeup(table, options.takeup, outcome, analysed)
    with problems:
        if options.sample_weight is not None:
            survey_weight = _read_survey_weights(table, options.sample_weight)
    with problems:
        network_names = as_list(options.network_covariates) if layout else []
        schema, covariates = read_covariates(
            table, inputs.covariates, network_names, options.dtype, schema
        )
    with problems:
        if layout:
            law = design.law(table, None if own_treatment is None else own_treatment == 1)
    problems.refuse()
    assert layout is not None

    network = layout.network
    if own_treatment is None:  # The experiment is only planned, so draw placeholder treatments.
        position = _position_in_replicate(layout)
        draw = law.draw(network, hash_key(position, 1), position[:1])
        own_treatment, exposing = (values[:, 0] for values in draw)
    if not law.has_formula(ExposureMap(exposure, network)):
        position = _position_in_replicate(layout)
        law = exact_or_simulated(law, exposure, network, position, options.draws)
    study = Study(
        schema=schema,
        covariates=covariates,
        own_treatment=own_treatment.long(),
        exposing=exposing,
        outcome=outcome,
        network=network,
        replicate_bounds=layout.replicate_bounds,
        law=law,
        exposure=exposure,
        max_pairs=options.max_pairs,
        required_cells=required_cells,
        min_probability=min_probability,
        survey_weight=survey_weight,
        takeup=takeup,
        analysed=analysed,
    )
    check_reach(study, table.name_cluster)
    table.settle(schema, covariates)
    if options.treatment is not None:
        table.guard = treatments.PostTreatmentGuard(study, post_treatment)
        for name in options.design.per_unit_arguments:
            if name != "assigned":  # If whole clusters are treated, the arm equals the treatment.
                table.guard(getattr(options.design, name), f"design's `{name}`", None)
        if analysed is not None:
            table.guard(options.count, "`count`", analysed.double())
        if survey_weight is not None:
            table.guard(options.sample_weight, "sample weight", None)
    return study, layout


def _position_in_replicate(layout: Layout) -> Tensor:
    starts, size = take(layout.network.bounds, layout.replicate_bounds), layout.network.size
    return arange_like(size, starts) - take(starts, segment_ids(starts, size))


def _arrange_units(inputs: Inputs, options: Options) -> Layout | None:
    """Sort the table by replicate and cluster, and build the network in that order.

    Return None if the edges could not be read.
    """
    table, edges = inputs.table, inputs.edges
    library = None
    if options.cluster is not None:
        label, labels = table.codes(options.cluster, "cluster")
    elif edges is None:
        return None
    elif options.design.independent:
        label, library = _find_communities(inputs, edges)
        labels = list(range(int(label.max()) + 1))
    else:  # The treatments may all be dependent, so the whole network is one cluster.
        label, labels = torch.zeros_like(table.replicate_of_rows()), [0]
    table.cluster_of_rows, table.cluster_labels = label, labels
    if isinstance(options.cluster, str):
        table.cluster_column = options.cluster

    # Labels may start again in each replicate, so the key combines replicate and label.
    key = label if table.replicate is None else label.add(table.replicate, alpha=len(labels))
    if inputs.id_key is not None:  # This makes every result independent of the order of the rows.
        table.sort_by(inputs.id_key)
    table.sort_by(key)
    keys, sizes = table.stored(key).unique_consecutive(return_counts=True)
    bounds = offsets(sizes)
    network = Network(bounds, len(table), bounds[:0], bounds[:0], complete=True)
    replicate_bounds = offsets(torch.bincount(keys // len(labels)))
    layout = Layout(network, replicate_bounds, keys % len(labels), labels, library)
    if edges is None:
        return None if inputs.has_network else layout

    keep = library is not None or (options.cross_cluster == "keep" and options.cluster is not None)
    is_closed = True
    if adjacency.has_loops_or_crossings(edges, key.to(index_type(int(keys[-1]) + 1))):
        edges = edges.drop(edges.ego == edges.alter, "from a unit to itself", table)
        crosses = take(key, edges.ego) != take(key, edges.alter)
        if crosses.any():
            adjacency.refuse_edges_across_replicates(edges, table)
            if not keep and options.cross_cluster == "error":
                inputs.problems.add(adjacency.describe_edges_across_clusters(edges, table, crosses))
            edges = edges if keep else edges.drop(crosses, "across clusters", table)
            is_closed = not keep
    network, dropped = adjacency.build_network(edges, table, bounds, closed=is_closed)
    return replace(
        layout,
        network=network,
        keeps_crossing_ties=keep,
        dropped_edges=dropped,
        n_listed_edges=len(edges.ego),
        warnings=edges.warnings,
    )


def _find_communities(inputs: Inputs, edges: Edges) -> tuple[Tensor, str]:
    """Return each row's community within its replicate, and the library that found them.

    The search takes the units in the order of their ids or labels, so that its result does not
    depend on the order of the rows.
    """
    table, key, index = inputs.table, inputs.id_key, inputs.table.index
    adjacency.refuse_edges_across_replicates(edges, table)
    if key is None and index is not None and index.is_unique and index.nlevels == 1:
        labels = np.asarray(index if index.dtype.kind in "iuf" else index.astype(str))
        key = torch.as_tensor(labels.argsort().argsort(), device=table.device)
    rank, replicate = table.rank_in_replicate(key), table.replicate_of_rows()
    sizes = torch.bincount(replicate)
    edge_replicate, order = take(replicate, edges.ego).sort()
    edges = edges.select(order)
    splits = to_numpy(torch.bincount(edge_replicate, minlength=len(sizes)).cumsum(0)[:-1])
    egos, alters = (np.split(to_numpy(take(rank, end)), splits) for end in (edges.ego, edges.alter))
    communities, libraries = zip(*map(find_communities, egos, alters, sizes.tolist()), strict=True)
    community = torch.as_tensor(np.concatenate(communities), device=table.device)
    community = take(community, take(offsets(sizes), replicate) + rank)
    return community, " or ".join(sorted(set(libraries)))


def _read_treatment(
    table: UnitTable, design: Design, options: Options, schema: Schema
) -> tuple[Tensor, Tensor]:
    """Return each unit's own treatment, and the values from which exposure levels are computed."""
    treatment = options.treatment
    if not isinstance(design, MultiArm):
        treatment = treatments.binary_treatment(table, treatment, options.treated_value, schema)
    return design.read_treatment(table, treatment)


def _read_survey_weights(table: UnitTable, source: Any) -> Tensor:
    """Return the survey weights (units,), scaled to a mean of 1 in each replicate."""
    weight = table.numbers(source, "sample weight")
    table.refuse(weight < 0, source, "sample weight", "is negative", "Correct it")
    replicate = table.stored(table.replicate_of_rows())
    sizes = torch.bincount(replicate)
    mean = weight.mean()[None] if len(sizes) == 1 else sum_by(weight, replicate, len(sizes)) / sizes
    if not mean.all():
        where = table.name_replicate(int(mean.argmin()))
        raise InputError(f"The sample weight is 0 for every unit{where}. Correct it.")
    return weight / take(mean, replicate)


def _repeat_design(design: Design, table: UnitTable) -> Design:
    """If the design's per-unit values cover only one replicate, repeat them for all replicates."""
    n_replicates = len(table.replicate_labels)
    if n_replicates == 1:
        return design
    design = copy.copy(design)
    if isinstance(design, Sampled) and callable(design.assignments):
        design.assignments = design.assignments(design.draws, np.random.default_rng(design.seed))
    size = len(table) / n_replicates
    for name in design.per_unit_arguments:
        values = getattr(design, name)
        is_for_one_replicate = np.shape(values)[-1:] == (size,)
        if is_for_one_replicate and (torch.bincount(table.replicate_of_rows()) == size).all():
            row = table.rank_in_replicate()
            if isinstance(values, Tensor):
                setattr(design, name, values[..., row.to(values.device)])
            else:
                setattr(design, name, np.asanyarray(values)[..., to_numpy(row)])
    return design
