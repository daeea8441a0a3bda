"""One randomised experiment on a clustered network."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nct_torch._options import (
    DRAWS,
    MAX_PAIRS,
    NEIGHBOUR_MEAN,
    OnProblem,
    check_choice,
    check_whole,
)
from nct_torch._tensors import count_up
from nct_torch.data.columns import UnitTable, column_of
from nct_torch.data.covariates import as_frame, read_covariates
from nct_torch.data.design_check import design_check
from nct_torch.data.devices import check_device
from nct_torch.data.edges import Edges, build_network, edges_from_adjacency, edges_from_frame
from nct_torch.data.labels import to_numpy
from nct_torch.data.limits import TooManyPairs, check_pairs, check_reach
from nct_torch.data.sample import Sample
from nct_torch.data.study import Study
from nct_torch.design.designs import Design, Sampled
from nct_torch.design.exposure import Exposure, cells_of, check_exposure
from nct_torch.design.probabilities import exact_or_simulated, from_logs
from nct_torch.errors import InputError, warn


def _listed(names: Any) -> list[Any]:
    return [names] if isinstance(names, str) else [] if names is None else list(names)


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
        draws: int = DRAWS,
        max_pairs: int = MAX_PAIRS,
        device: str | torch.device = "cpu",
        dtype: torch.dtype = torch.float64,
    ):
        frame = (
            pd.DataFrame(index=range(len(treatment)))
            if covariates is None
            else as_frame(covariates)
        )
        self._build(
            UnitTable(
                frame,
                check_device(device, dtype),
                frame.index if hasattr(covariates, "iloc") else None,
            ),
            lambda: edges_from_adjacency(adjacency, frame.index),
            None,
            cluster=cluster,
            treatment=treatment,
            outcome=outcome,
            covariates=list(frame.columns),
            design=design,
            exposure=exposure,
            network_covariates=network_covariates,
            cross_cluster=cross_cluster,
            missing_outcome=missing_outcome,
            draws=draws,
            max_pairs=max_pairs,
            dtype=dtype,
        )

    @classmethod
    def from_frames(
        cls,
        units: pd.DataFrame,
        edges: pd.DataFrame,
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
        unknown_units: OnProblem = "error",
        cross_cluster: OnProblem = "error",
        missing_outcome: OnProblem = "error",
        draws: int = DRAWS,
        max_pairs: int = MAX_PAIRS,
        device: str | torch.device = "cpu",
        dtype: torch.dtype = torch.float64,
    ) -> "Experiment":
        """An experiment from a table of units and an edge list, by the names of their columns.

        Args:
            source, target: the edges' columns, `source` having named `target`; by default the first two.
            weight: the edges' column of weights, for `Exposure(over="edge_weights")`.
            directed: False if an edge carries treatment both ways.
            unknown_units: `"drop"` leaves out edges with an end that is not among the units.

        The other options are those of `Experiment`.
        """
        check_choice("unknown_units", unknown_units, OnProblem)
        if not isinstance(directed, bool | np.bool_):
            raise InputError(f"directed must be True or False, not {directed!r}.")
        for name, frame in (("units", units), ("edges", edges)):
            if not isinstance(frame, pd.DataFrame):
                raise InputError(
                    f"{name} must be a DataFrame, not {type(frame).__name__}. nct.read_table reads files."
                )
        names = [str(name) for name in _listed(covariates)]
        for role, name in (("treatment", treatment), ("outcome", outcome)):
            if str(name) in names or f"{NEIGHBOUR_MEAN}{name}" in _listed(network_covariates):
                raise InputError(
                    f"The {role} {name!r} is among the covariates, which must precede treatment. Remove it."
                )
        if weight is None and getattr(exposure, "over", None) == "edge_weights":
            raise InputError(
                "The exposure over edge weights needs their column. Name it in `weight` (--weight)."
            )
        table = UnitTable(units.rename(columns=str), check_device(device, dtype), units.index)
        codes, ids = table.codes(str(unit), "id")
        rank = to_numpy(codes)
        table.refuse_rows(
            np.bincount(rank)[rank] > 1, str(unit), "id", "has duplicates. Give each unit one row"
        )
        table.ids = column_of(table.frame, str(unit), "units")
        ends: dict[str, Any] = {
            "source": source,
            "target": target,
            "weight": weight,
            "directed": directed,
        }
        experiment = cls.__new__(cls)
        experiment._build(
            table,
            lambda: edges_from_frame(
                edges, ids, rank.argsort(), unknown_units=unknown_units, **ends
            ),
            rank,
            cluster=str(cluster),
            treatment=str(treatment),
            outcome=str(outcome),
            covariates=names,
            design=design,
            exposure=exposure,
            network_covariates=network_covariates,
            cross_cluster=cross_cluster,
            missing_outcome=missing_outcome,
            draws=draws,
            max_pairs=max_pairs,
            dtype=dtype,
        )
        return experiment

    def _build(
        self,
        table: UnitTable,
        read_edges: Callable[[], Edges],
        id_rank: np.ndarray | None,
        *,
        cluster: Any,
        treatment: Any,
        outcome: Any,
        covariates: list[str],
        design: Design,
        exposure: Exposure | None,
        network_covariates: Sequence[str],
        cross_cluster: OnProblem,
        missing_outcome: OnProblem,
        draws: int,
        max_pairs: int,
        dtype: torch.dtype,
    ) -> None:
        exposure = check_mechanism(design, exposure)
        check_choice("cross_cluster", cross_cluster, OnProblem)
        check_choice("missing_outcome", missing_outcome, OnProblem)
        check_whole("draws", draws, 2)
        check_whole("max_pairs", max_pairs, 1)
        if not len(table.frame):
            raise InputError("There are no units: the table is empty.")
        codes, clusters = table.codes(cluster, "cluster")
        cluster_of = to_numpy(codes)
        # Sorting by id too makes every figure, and every simulated draw, independent of the order of rows.
        table.order = (
            cluster_of.argsort(kind="stable")
            if id_rank is None
            else np.lexsort((id_rank, cluster_of))
        )
        own, exposing = design.read_treatment(table, treatment)
        mend = "Fill it in, or leave these units out with missing_outcome='drop'"
        values = table.numbers(outcome, "outcome", missing=missing_outcome == "drop", mend=mend).to(
            dtype
        )
        table.network, dropped = build_network(
            read_edges(), table, cluster_of, clusters, cross_cluster
        )
        network = table.network
        law = exact_or_simulated(
            design.law(table, exposing), exposure, network, count_up(network.size, own), draws
        )
        schema, matrix = read_covariates(table, covariates, _listed(network_covariates), dtype)
        whole = own.new_tensor([0, network.clusters])
        study = Study(
            schema, matrix, own, exposing, values, network, whole, law, exposure, max_pairs
        )
        check_reach(study, lambda number: repr(clusters[number]))
        self.adopt(
            study, design, clusters, table.order, None if table.ids is None else table.ids.tolist()
        )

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
