"""A batch from the arrays of all its replicates, checked in one pass."""

import copy
import dataclasses
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nct_torch._lazy import lazy
from nct_torch.data import eligibility
from nct_torch.data.batch import Batch, position_in
from nct_torch.data.experiment import Experiment
from nct_torch.data.limits import check_reach
from nct_torch.design.designs import Design, MultiArm, Sampled
from nct_torch.design.frequencies import exact_or_simulated
from nct_torch.errors import InputError, warn
from nct_torch.inputs import array_network
from nct_torch.inputs.array_network import Entries
from nct_torch.inputs.array_table import ReplicateTable, plain_tensor
from nct_torch.inputs.building import (
    Options,
    check_mechanism,
    check_min_probability,
    check_options,
    network_notes,
    read_outcomes,
    simulation_warning,
)
from nct_torch.inputs.columns import UnitTable
from nct_torch.inputs.frames import listed
from nct_torch.inputs.labels import to_numpy
from nct_torch.inputs.outcomes import codes_for_missing
from nct_torch.inputs.problems import Problems
from nct_torch.inputs.schema import Schema, read_labels
from nct_torch.inputs.study import Study
from nct_torch.inputs.treatments import binary_treatment
from nct_torch.kernels.tensors import (
    arange_like,
    offsets,
    segment_ids,
    sum_by,
    take,
    unique_inverse,
)
from nct_torch.network.graph import Network


@dataclass(frozen=True)
class Layout:
    """How the user's rows became replicates, clusters and a network."""

    network: Network
    replicates: Tensor  # (replicates + 1,) the first cluster of each
    label: Tensor  # (clusters,) a position in `labels`
    labels: list[Any]
    dropped: dict[str, Tensor] = field(default_factory=dict)  # edges by reason, (replicates,)
    library: str | None = None  # that found the communities, if they stand in for clusters
    keeps_ties: bool = False


class ArrayBatch(Batch):
    """A batch that remembers the user's rows and labels, to give each replicate its own.

    Attributes:
        replicate_labels: the values of `replicate`, sorted. `batch[r]` has the one at r.
    """

    def __init__(self, study: Study, design: Design, layout: Layout, table: ReplicateTable):
        super().__init__(study, design)
        self.replicate_labels = table.replicate_labels
        self._layout = layout
        self._rows = table.rows
        self._index = table.index

    def __getitem__(self, index: int) -> Experiment:
        number = position_in(len(self), index)
        experiment = super().__getitem__(number)
        experiment.clusters = self.cluster_labels(number)
        rows: Any = self.units_of(number, number + 1)
        if self._rows is not None:
            rows, experiment.order = np.unique(to_numpy(self._rows[rows]), return_inverse=True)
        experiment.index = None if self._index is None else self._index[rows]
        counts = {reason: int(own[number]) for reason, own in self._layout.dropped.items()}
        dropped = {reason: count for reason, count in counts.items() if count}
        experiment.describe(dropped, self._notes(experiment))
        return experiment

    def _notes(self, experiment: Experiment) -> list[str]:
        layout = self._layout
        return network_notes(experiment.study.network, layout.library, kept=layout.keeps_ties)

    @lazy
    def _cluster_labels(self) -> list[list[Any]]:
        labels = pd.Series(self._layout.labels, dtype=object).to_numpy()
        by_cluster = labels[to_numpy(self._layout.label)]
        return [
            own.tolist()
            for own in np.split(by_cluster, to_numpy(self.study.replicate_bounds[1:-1]))
        ]

    def cluster_labels(self, number: int) -> list[Any]:
        return list(self._cluster_labels[number])

    def every_cluster_label(self) -> list[list[Any]]:
        return self._cluster_labels

    @lazy
    def table(self) -> UnitTable:
        """All the units, in the order in which the user gave them."""
        index = pd.RangeIndex(self.study.network.size) if self._index is None else self._index
        table = UnitTable(pd.DataFrame(index=index), self.study.device, self._index)
        if self._rows is not None:
            table.order = to_numpy(self._rows)
        table.settle(self.study.schema, self.study.covariates)
        return table


def _lay_out(table: ReplicateTable, adjacency: Any, options: Options) -> Layout:
    """Sort the table by replicate and cluster, and build the network in that order."""
    problems = Problems()
    entries = library = None
    with problems:
        entries = None if adjacency is None else array_network.read_entries(adjacency, table)
    with problems:
        if options.cluster is not None:
            label, labels = table.codes(options.cluster, "cluster")
        elif entries is not None:
            label, library = array_network.communities(entries, table)
            labels = list(range(int(label.max()) + 1))
    problems.refuse()

    count = len(table.replicate_labels)
    key = torch.add(label, table.replicate, alpha=len(labels))
    keys, cluster = unique_inverse(key, count * len(labels))
    table.sort_by(cluster)
    bounds = offsets(torch.bincount(cluster))
    replicates = offsets(torch.bincount(keys // len(labels)))
    everyone = Network(bounds, len(cluster), bounds[:0], bounds[:0], complete=True)
    layout = Layout(everyone, replicates, keys % len(labels), labels, library=library)
    if entries is None:
        return layout

    keep = options.cluster is None or options.cross_cluster == "keep"
    unwanted = {"from a unit to itself": entries.ego == entries.alter}
    across = take(cluster.int(), entries.ego) != take(cluster.int(), entries.alter)
    if crossed := bool(across.any()):
        array_network.refuse_across_replicates(entries, table)
        if options.cross_cluster == "error" and not keep:
            array_network.refuse_crossing(entries, table, label, labels)
        if not keep:
            unwanted["across clusters"] = across
    entries, dropped = _without(entries, unwanted, table)
    network = array_network.network_of(entries, table, bounds, closed=not (crossed and keep))
    return dataclasses.replace(layout, network=network, dropped=dropped, keeps_ties=keep)


def _without(
    entries: Entries, unwanted: dict[str, Tensor], table: ReplicateTable
) -> tuple[Entries, dict[str, Tensor]]:
    """The other entries, and how many went from each replicate for each reason."""
    masks = {reason: mask for reason, mask in unwanted.items() if mask.any()}
    if not masks:
        return entries, {}
    replicate = take(table.replicate, entries.ego)
    count = len(table.replicate_labels)
    dropped = {reason: sum_by(mask.long(), replicate, count) for reason, mask in masks.items()}
    return entries.keeping(~torch.stack(list(masks.values())).any(0)), dropped


def _read_treatment(table: UnitTable, options: Options, labelled: Schema) -> tuple[Tensor, Tensor]:
    treatment = options.treatment
    if isinstance(options.design, MultiArm):
        if options.treated_value is not None:
            raise InputError("MultiArm says which arms are treated. Leave treated_value out.")
    elif options.treated_value is not None or plain_tensor(treatment) is None:
        treatment = binary_treatment(table, treatment, options.treated_value, labelled)
    return options.design.read_treatment(table, treatment)


def _read_weights(table: ReplicateTable, given: Any) -> Tensor:
    """With mean 1 in each replicate."""
    weight = table.numbers(given, "sample weight")
    table.refuse(weight < 0, given, "sample weight", "is negative. Correct it")
    replicate = table.stored(table.replicate)
    mean = sum_by(weight, replicate, len(table.replicate_labels)) / torch.bincount(replicate)
    if not mean.all():
        raise InputError(
            "The sample weight is 0 for every unit of replicate "
            f"{table.replicate_labels[int(mean.argmin())]!r}. Correct it."
        )
    return weight / take(mean, replicate)


def _on_all_replicates(design: Design, table: ReplicateTable) -> Design:
    """The design, with any values that are given for one replicate's rows repeated for all."""
    if len(table.replicate_labels) == 1:
        return design
    design = copy.copy(design)
    if isinstance(design, Sampled) and callable(design.assignments):
        design.assignments = design.assignments(design.draws, np.random.default_rng(design.seed))
    units, rest = divmod(len(table.frame), len(table.replicate_labels))
    for name in design.per_unit_arguments:
        values: Any = None if isinstance(design, MultiArm) else getattr(design, name, None)
        if rest or np.shape(values)[-1:] != (units,):
            continue
        if (torch.bincount(table.replicate) == units).all():
            row = table.row_in_replicate()
            if isinstance(values, Tensor):
                setattr(design, name, values[..., row.to(values.device)])
            else:
                setattr(design, name, np.asanyarray(values)[..., to_numpy(row)])
    return design


def _warn_of_losses(study: Study, layout: Layout, options: Options) -> None:
    if counts := {reason: int(own.sum()) for reason, own in layout.dropped.items()}:
        reasons = ", ".join(f"{count:,} {reason}" for reason, count in counts.items())
        warn(f"Dropped {sum(counts.values()):,} edges in all replicates: {reasons}.")
    if options.missing_outcome == "drop" and (missing := study.count_missing_outcomes()):
        warn(
            f"Left out {missing:,} units whose outcome is missing. They still expose their friends."
        )
    for text in codes_for_missing(study.outcome):
        warn(text)
    if isinstance(options.design, Sampled):
        first = study.part(0, 1)
        for text in first.law.warnings(first.network):
            warn(text)
    elif not study.exact:
        warn(simulation_warning(options.design, study.exposure, options.draws))


def build_batch(
    covariates: Any, adjacency: Any, replicate: Any, options: Options, device: torch.device
) -> ArrayBatch:
    """The steps of `building.build_study`, for all replicates at once."""
    exposure = check_mechanism(options.design, options.exposure)
    if options.treatment is None or options.outcome is None:
        raise InputError(
            "A batch needs treatments and outcomes. To draw them on one network, use rerandomize."
        )
    check_options(options, exposure, adjacency is not None)
    required_cells = eligibility.check_required_cells(options.required_cells, exposure)
    min_probability = check_min_probability(options.min_probability)
    table = ReplicateTable(covariates, replicate, device)
    labelled = read_labels(table.frame, options.labels, options.value_labels, options.outcome)

    problems = Problems()
    layout = exposing = weight = None
    with problems:
        layout = _lay_out(table, adjacency, options)
        table.network = layout.network
    with problems:
        own, exposing = _read_treatment(table, options, labelled)
    with problems:
        outcome, takeup, analysed = read_outcomes(table, options)
    with problems:
        if options.sample_weight is not None:
            weight = _read_weights(table, options.sample_weight)
    with problems:
        from_network = listed(options.network_covariates) if layout else []
        schema, matrix = table.covariates(from_network, options.dtype, labelled)
    with problems:
        if layout and exposing is not None:
            units: UnitTable = table
            law = _on_all_replicates(options.design, table).law(units, own == 1)
    problems.refuse()
    assert layout is not None and exposing is not None

    network = layout.network
    first_unit = take(take(network.bounds, layout.replicates), table.stored(table.replicate))
    position = arange_like(network.size, outcome).sub_(first_unit)
    study = Study(
        schema=schema,
        covariates=matrix,
        own_treatment=own.long(),
        exposing=exposing,
        outcome=outcome.to(options.dtype),
        network=network,
        replicate_bounds=layout.replicates,
        law=exact_or_simulated(law, exposure, network, position, options.draws),
        exposure=exposure,
        max_pairs=options.max_pairs,
        required_cells=required_cells,
        min_probability=min_probability,
        survey_weight=weight,
        takeup=takeup,
        analysed=analysed,
    )

    def name_cluster(number: int) -> str:
        owner = table.replicate_labels[
            int(segment_ids(layout.replicates, network.clusters)[number])
        ]
        return f"{layout.labels[int(layout.label[number])]!r} of replicate {owner!r}"

    check_reach(study, name_cluster)
    _warn_of_losses(study, layout, options)
    return ArrayBatch(study, options.design, layout, table)
