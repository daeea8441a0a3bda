"""One randomised experiment on a clustered network."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nct_torch._options import (
    DRAWS,
    MAX_PAIRS,
    OnProblem,
    check_choice,
    check_whole,
)
from nct_torch._tensors import count_up
from nct_torch.data.columns import UnitTable
from nct_torch.data.covariates import read_covariates
from nct_torch.data.design_check import design_check
from nct_torch.data.devices import check_device
from nct_torch.data.edges import build_network, refuse_across_clusters
from nct_torch.data.frames import Given, binary_treatment, from_arrays, from_tables, listed
from nct_torch.data.labels import to_numpy
from nct_torch.data.limits import TooManyPairs, check_pairs, check_reach
from nct_torch.data.sample import Sample
from nct_torch.data.schema import read_labels
from nct_torch.data.study import Study
from nct_torch.design.designs import Design, MultiArm, Sampled
from nct_torch.design.exposure import Exposure, cells_of, check_exposure
from nct_torch.design.probabilities import exact_or_simulated, from_logs
from nct_torch.errors import InputError, warn


class Experiment:
    """Units, their network and the design that assigned their treatments, checked and copied.

    Args:
        covariates: a DataFrame, or an array or tensor (units, covariates) whose columns become x0, x1, ...
        treatment, outcome, cluster: a value per unit, in the order of the covariates' rows.
        adjacency: dense, SciPy or torch sparse, or networkx. `adjacency[i, j] != 0` means that i named j,
            so that j's treatment reaches i.
        design: how treatment was assigned.
        exposure: how the others' treatments become a level; by default `Threshold(1)`.
        network_covariates: any of `"in_degree"`, `"out_degree"`, `"clustering"`, `"cluster_size"` and
            `"neighbour_mean_<column>"`, added to the covariates under these names.
        cross_cluster: `"drop"` leaves out edges between clusters.
        missing_outcome: `"drop"` leaves such units out of the analysis; they still expose their friends.
        treated_value: the value that means treated, or its label, where the two are not 0 and 1.
        labels: words to show for covariates, effects and the outcome, by name. They are added to
            the table's `attrs["labels"]`; `{}` means none at all.
        value_labels: likewise, words for a column's values, as in `{"male": {0: "no", 1: "yes"}}`.
        draws: the number of assignments simulated where probabilities have no formula.
        max_pairs: the limit on dependent pairs for the pairwise variance; one cluster may hold half.
        device, dtype: where and how the data are kept. Sums always accumulate in float64.
    """

    def __init__(
        self,
        *,
        covariates: Any,
        treatment: Any,
        outcome: Any,
        adjacency: Any,
        cluster: Any,
        design: Design,
        exposure: Exposure | None = None,
        network_covariates: Sequence[str] = (),
        cross_cluster: OnProblem = "error",
        missing_outcome: OnProblem = "error",
        treated_value: Any = None,
        labels: Mapping[str, str] | None = None,
        value_labels: Mapping[str, Mapping[Any, str]] | None = None,
        draws: int = DRAWS,
        max_pairs: int = MAX_PAIRS,
        device: str | torch.device = "cpu",
        dtype: torch.dtype = torch.float64,
    ):
        per_unit = {"cluster": cluster, "treatment": treatment, "outcome": outcome}
        self._build(
            from_arrays(covariates, adjacency, per_unit, check_device(device, dtype)),
            cluster=cluster,
            treatment=treatment,
            outcome=outcome,
            design=design,
            exposure=exposure,
            network_covariates=network_covariates,
            cross_cluster=cross_cluster,
            missing_outcome=missing_outcome,
            treated_value=treated_value,
            labels=labels,
            value_labels=value_labels,
            draws=draws,
            max_pairs=max_pairs,
            dtype=dtype,
        )

    @classmethod
    def from_frames(
        cls,
        units: Any,
        edges: Any,
        *,
        unit: str,
        cluster: str,
        treatment: str,
        outcome: str,
        covariates: Sequence[str] = (),
        source: str | None = None,
        target: str | None = None,
        weight: str | None = None,
        directed: bool,
        design: Design,
        exposure: Exposure | None = None,
        network_covariates: Sequence[str] = (),
        ids_within_cluster: bool = False,
        unknown_units: OnProblem = "error",
        cross_cluster: OnProblem = "error",
        missing_outcome: OnProblem = "error",
        treated_value: Any = None,
        labels: Mapping[str, str] | None = None,
        value_labels: Mapping[str, Mapping[Any, str]] | None = None,
        draws: int = DRAWS,
        max_pairs: int = MAX_PAIRS,
        device: str | torch.device = "cpu",
        dtype: torch.dtype = torch.float64,
    ) -> "Experiment":
        """An experiment from a table of units and an edge list, by the names of their columns.

        Args:
            units, edges: tables of pandas, polars or Arrow.
            ids_within_cluster: True if ids start again in each cluster. The edges then need the
                cluster's column too, under the same name.
            source, target: the edges' columns, `source` having named `target`; by default the first two.
            weight: the edges' column of weights, for `Exposure(over="edge_weights")`.
            directed: False if an edge carries treatment both ways.
            unknown_units: `"drop"` leaves out edges with an end that is not among the units.

        The other options are those of `Experiment`.
        """
        if weight is None and getattr(exposure, "over", None) == "edge_weights":
            raise InputError(
                "The exposure over edge weights needs their column. Name it in `weight` (--weight)."
            )
        given = from_tables(
            units,
            edges,
            check_device(device, dtype),
            unit=unit,
            cluster=str(cluster),
            after_treatment={"treatment": str(treatment), "outcome": str(outcome)},
            covariates=covariates,
            network_covariates=network_covariates,
            ids_within_cluster=ids_within_cluster,
            source=source,
            target=target,
            weight=weight,
            directed=directed,
            unknown_units=unknown_units,
        )
        experiment = cls.__new__(cls)
        experiment._build(
            given,
            cluster=str(cluster),
            treatment=str(treatment),
            outcome=str(outcome),
            design=design,
            exposure=exposure,
            network_covariates=network_covariates,
            cross_cluster=cross_cluster,
            missing_outcome=missing_outcome,
            treated_value=treated_value,
            labels=labels,
            value_labels=value_labels,
            draws=draws,
            max_pairs=max_pairs,
            dtype=dtype,
        )
        return experiment

    def _build(
        self,
        given: Given,
        *,
        cluster: Any,
        treatment: Any,
        outcome: Any,
        design: Design,
        exposure: Exposure | None,
        network_covariates: Sequence[str],
        cross_cluster: OnProblem,
        missing_outcome: OnProblem,
        treated_value: Any,
        labels: Any,
        value_labels: Any,
        draws: int,
        max_pairs: int,
        dtype: torch.dtype,
    ) -> None:
        exposure = check_mechanism(design, exposure)
        check_choice("cross_cluster", cross_cluster, OnProblem)
        check_choice("missing_outcome", missing_outcome, OnProblem)
        check_whole("draws", draws, 2)
        check_whole("max_pairs", max_pairs, 1)
        if not given.has_network:
            raise InputError("There is no network. Give the adjacency or the edges.")
        table = given.table
        problems = given.problems
        labelled = read_labels(table.frame, labels, value_labels, outcome)
        network = exposing = None
        with problems:
            codes, clusters = table.codes(cluster, "cluster")
            cluster_of = to_numpy(codes)
            # Sorting by id too makes every figure and every draw independent of the order of rows.
            table.order = (
                cluster_of.argsort(kind="stable")
                if given.id_rank is None
                else np.lexsort((given.id_rank, cluster_of))
            )
            if given.edges is not None:
                if cross_cluster == "error":
                    with problems:
                        refuse_across_clusters(given.edges, table, cluster_of, clusters)
                network, dropped = build_network(given.edges, table, cluster_of)
                table.network = network
        with problems:
            if not isinstance(design, MultiArm):
                treatment = binary_treatment(table, treatment, treated_value, labelled)
            elif treated_value is not None:
                raise InputError("MultiArm says which arms are treated. Leave treated_value out.")
            own, exposing = design.read_treatment(table, treatment)
        with problems:
            mend = "Fill it in, or leave these units out with missing_outcome='drop'"
            values = table.numbers(outcome, "outcome", missing=missing_outcome == "drop", mend=mend)
            values = values.to(dtype)
        with problems:
            from_network = [] if network is None else listed(network_covariates)
            schema, matrix = read_covariates(table, given.covariates, from_network, dtype, labelled)
        if network is not None:
            with problems:
                law = design.law(table, exposing)
        problems.refuse()
        assert network is not None and exposing is not None
        law = exact_or_simulated(law, exposure, network, count_up(network.size, own), draws)
        table.settle(schema, matrix)
        whole = own.new_tensor([0, network.clusters])
        study = Study(
            schema, matrix, own, exposing, values, network, whole, law, exposure, max_pairs
        )
        check_reach(study, lambda number: repr(clusters[number]))
        self.adopt(
            study, design, clusters, table.order, None if table.ids is None else table.ids.tolist()
        )

        self.table = table
        self.index = table.index
        self.dropped = {f"edges {reason}": count for reason, count in dropped.items()}
        if dropped:
            counts = ", ".join(f"{count:,} {reason}" for reason, count in dropped.items())
            warn(
                f"Dropped {sum(dropped.values()):,} edges: {counts}. {len(network.ego):,} links remain."
            )
        if missing := int(values.isnan().sum()):
            self.dropped["units with no outcome"] = missing
            warn(
                f"Left out {missing:,} units whose outcome is missing. They still expose their friends."
            )
        if not self.sample.unit.numel():
            raise InputError(
                f"No unit is eligible: none has an outcome and a positive probability of every cell under {design!r} "
                f"and {exposure!r}. Check that the edges match the units, and try another exposure."
            )
        if not study.exact and not isinstance(design, Sampled):
            warn(
                f"{design!r} with {exposure!r} has no exact formula, so probabilities are simulated from "
                f"{draws:,} draws. diagnostics() gives the Monte Carlo error; more `draws` lower it."
            )

    def adopt(
        self,
        study: Study,
        design: Design,
        clusters: list[Any],
        order: np.ndarray,
        ids: list[Any] | None,
    ) -> None:
        self.study, self.order, self.ids = study, order, ids
        self.design, self.exposure, self.clusters = design, study.exposure, clusters
        self.index, self.dropped = None, {}

    @cached_property
    def table(self) -> UnitTable:
        """The user's units, for columns and values per unit that are given later.

        An experiment that was simulated, or taken from a batch, has only its covariates.
        """
        index = pd.RangeIndex(len(self)) if self.index is None else self.index
        table = UnitTable(pd.DataFrame(index=index), self.study.device, self.index)
        table.ids = None if self.ids is None else pd.Series(self.ids)
        table.order = self.order
        table.network = self.study.network
        table.settle(self.study.schema, self.study.covariates)
        return table

    @cached_property
    def sample(self) -> Sample:
        return Sample(self.study)

    @cached_property
    def place(self) -> Tensor:
        """Where each of the user's rows is stored."""
        return torch.as_tensor(self.order.argsort(), device=self.study.device)

    def explain(self, error: TooManyPairs, cluster: int) -> InputError:
        """The refusal in the user's terms. `cluster` is the error's cluster, counted within this experiment."""

        def name_unit(within_cluster: int) -> str:
            row = self.order[int(self.study.network.bounds[cluster]) + within_cluster]
            return f"row {row}" if self.ids is None else f"id {self.ids[row]!r}"

        return error.explain(repr(self.clusters[cluster]), name_unit)

    def __len__(self) -> int:
        return self.study.network.size

    def __repr__(self) -> str:
        return (
            f"Experiment({len(self):,} units, {len(self.sample.unit):,} eligible, {len(self.clusters):,} clusters, "
            f"{len(self.study.network.ego):,} links, {self.design!r}, {self.exposure!r})"
        )

    @property
    def cells(self) -> list[tuple[int, int]]:
        """Every (own treatment, exposure level), in the order of the columns of `probabilities`."""
        return cells_of(self.exposure)

    @property
    def exact(self) -> bool:
        """False if the probabilities are simulated."""
        return self.study.exact

    @property
    def probabilities(self) -> Tensor:
        """(units, cells). A probability too small for the dtype shows as its smallest number, never as 0."""
        return from_logs(self.sample.log_probabilities()[self.place], self.study.outcome.dtype)

    @property
    def eligible(self) -> Tensor:
        """(units,) whether a unit is analysed: it has an outcome, and every cell is possible for it."""
        return self.sample.eligible[self.place]

    @property
    def cell(self) -> Tensor:
        """(units,) the observed cell, as a position in `cells`; -1 for an arm that is in none."""
        cell = self.sample.all_cells[self.place]
        return cell.masked_fill(cell == len(self.cells), -1)

    @property
    def outcome(self) -> Tensor:
        return self.study.outcome[self.place]

    @property
    def cluster(self) -> Tensor:
        """(units,) each unit's cluster, as a position in `clusters`."""
        return self.study.network.cluster[self.place]

    @property
    def covariates(self) -> pd.DataFrame:
        """The covariates, those read off the network included."""
        frame = self.study.schema.frame(self.study.covariates[:, self.place])
        return frame if self.index is None else frame.set_axis(self.index)

    @property
    def adjacency(self) -> Tensor:
        """The cleaned network as a sparse tensor (units, units), row i holding those whom i named."""
        network, order = self.study.network, torch.as_tensor(self.order, device=self.study.device)
        weight = torch.ones_like(network.ego) if network.weight is None else network.weight
        ends, values = (
            order[torch.stack([network.ego, network.alter])],
            weight.to(self.study.outcome.dtype),
        )
        shape = (len(self), len(self))
        return torch.sparse_coo_tensor(
            ends, values, shape, device=ends.device, check_invariants=False
        ).coalesce()

    def diagnostics(self) -> pd.DataFrame:
        """The design check and the state of the weights, a row per cell.

        `weight_ratio` should be near 1, and `z` measures how far it is; `passed` is |z| <= 4. `effective_n` is
        Kish's effective number of units. `mc_error` is the relative Monte Carlo error of `min_probability`,
        and 0 when probabilities are exact. Past the limit on pairs, z rests on the spread between clusters.
        """
        try:
            check_pairs(self.study)
        except TooManyPairs:
            return pd.DataFrame(design_check(self.sample, pairs=False))
        return pd.DataFrame(design_check(self.sample, pairs=True))


def check_is_experiment(experiment: Any) -> None:
    if not isinstance(experiment, Experiment):
        raise InputError(
            f"This needs an Experiment, not {type(experiment).__name__}. From a batch, take one, as in batch[0]."
        )


def check_mechanism(design: Any, exposure: Any) -> Exposure:
    """Refuse anything but a design and an exposure; return the exposure, or the default one."""
    if not isinstance(design, Design):
        raise InputError(f"design must be a design such as nct.Bernoulli(0.5), not {design!r}.")
    return check_exposure(exposure)
