"""One randomised experiment on a network."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import fields
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nct_torch._lazy import lazy
from nct_torch._options import DRAWS, MAX_PAIRS, CrossCluster, OnProblem
from nct_torch.data import eligibility
from nct_torch.data.design_check import design_check
from nct_torch.data.limits import TooManyPairs, check_pairs
from nct_torch.data.sample import Sample
from nct_torch.design.designs import Design, Sampled
from nct_torch.design.exposure import Cell, Exposure, cells_of
from nct_torch.design.probabilities import from_logs
from nct_torch.errors import InputError, warn
from nct_torch.inputs.building import Options, build_study, simulation_warning
from nct_torch.inputs.columns import UnitTable
from nct_torch.inputs.devices import check_device
from nct_torch.inputs.frames import Given, from_arrays, from_tables
from nct_torch.inputs.outcomes import codes_for_missing
from nct_torch.inputs.study import Study

if TYPE_CHECKING:
    from nct_torch.data.batch import Batch


class Experiment:
    """Units, their network and the design that assigned their treatments, checked and copied.

    Args:
        covariates: a table, or an array or tensor whose columns become x0, x1, ...
        treatment: a value per unit. Labelled values are matched by label, and others by position.
        outcome: likewise. For an experiment that is only planned, give None for both.
        adjacency: dense, SciPy or torch sparse, or networkx. `adjacency[i, j] != 0` means that i
            named j, so that j's treatment reaches i. With None, all in a cluster reach each other.
        cluster: a label per unit. With None, the network's communities stand in for clusters.
        design: how treatment was assigned.
        exposure: how the others' treatments become a level; by default `Threshold(1)`.
        network_covariates: any of `"in_degree"`, `"out_degree"`, `"clustering"`, `"cluster_size"`
            and `"neighbour_mean_<column>"`, added to the covariates under these names.
        cross_cluster: `"drop"` leaves out edges between clusters, and `"keep"` keeps them.
        missing_outcome: `"drop"` leaves such units out of the analysis. They still expose friends.
        required_cells: a unit is eligible if it could have been in each of these cells. By default
            they are all that are possible for some unit.
        min_probability: and if each has at least this probability. 0.01 suits dense networks.
            Intervals then take Student's quantile, as the weights near that limit are heavy.
        sample_weight: survey weights, fixed before the draw. Only their ratios matter.
        takeup: 1 for each unit that took the treatment up and 0 for the others.
        count: 1 or True for the units to analyse. The others still expose their friends.
        treated_value: the value that means treated, or its label, where the two are not 0 and 1.
        labels: words to show for covariates, effects and the outcome, by name. They are added to
            the table's `attrs["labels"]`; `{}` means none at all.
        value_labels: likewise for a column's values, as in `{"male": {0: "no", 1: "yes"}}`.
        draws: the number of assignments simulated where probabilities have no formula.
        max_pairs: the limit on dependent pairs for the pairwise variance; a cluster may hold half.
        device: where the data are kept.
        dtype: how they are kept. Sums always accumulate in float64.

    Attributes:
        clusters: the clusters' labels.
        dropped: how many edges and units were left out, by reason.
        notes: sentences on whom the results describe.
        warnings: reasons to doubt the data, which every analysis repeats.

    Example:
        >>> nct.Experiment(
        ...     covariates=pd.DataFrame({"age": [31, 45, 28, 60]}),
        ...     treatment=[1, 0, 0, 0],
        ...     outcome=[2.0, 1.5, 0.5, 1.0],
        ...     adjacency=np.array([[0, 1, 0, 0], [1, 0, 0, 0], [0, 0, 0, 1], [0, 0, 0, 0]]),
        ...     cluster=["a", "a", "b", "b"],
        ...     design=nct.Bernoulli(0.5),
        ... )
        Experiment(4 units, 3 eligible, 2 clusters, 3 links, Bernoulli(p=0.5), Threshold(1))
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
        cross_cluster: CrossCluster = "error",
        missing_outcome: OnProblem = "error",
        required_cells: Sequence[Cell] | None = None,
        min_probability: float = 0.0,
        sample_weight: Any = None,
        takeup: Any = None,
        count: Any = None,
        treated_value: Any = None,
        labels: Mapping[str, str] | None = None,
        value_labels: Mapping[str, Mapping[Any, str]] | None = None,
        draws: int = DRAWS,
        max_pairs: int = MAX_PAIRS,
        device: str | torch.device = "cpu",
        dtype: torch.dtype = torch.float64,
    ):
        options = options_among(locals())
        per_unit = {"cluster": cluster, "treatment": treatment, "outcome": outcome}
        given = from_arrays(covariates, adjacency, per_unit, check_device(device, dtype))
        self._build(given, options)

    @classmethod
    def from_frames(
        cls,
        units: Any,
        edges: Any,
        *,
        unit: str | None = None,
        cluster: str | None,
        treatment: str | None,
        outcome: str | None,
        covariates: Sequence[str] = (),
        source: str | None = None,
        target: str | None = None,
        weight: str | None = None,
        directed: bool | None = None,
        design: Design,
        exposure: Exposure | None = None,
        network_covariates: Sequence[str] = (),
        ids_within_cluster: bool = False,
        unknown_units: OnProblem = "error",
        cross_cluster: CrossCluster = "error",
        missing_outcome: OnProblem = "error",
        required_cells: Sequence[Cell] | None = None,
        min_probability: float = 0.0,
        sample_weight: Any = None,
        takeup: Any = None,
        count: Any = None,
        treated_value: Any = None,
        labels: Mapping[str, str] | None = None,
        value_labels: Mapping[str, Mapping[Any, str]] | None = None,
        draws: int = DRAWS,
        max_pairs: int = MAX_PAIRS,
        device: str | torch.device = "cpu",
        dtype: torch.dtype = torch.float64,
    ) -> "Experiment":
        """An experiment from a table of units and an edge list, by the names of their columns.

        The options not listed here are those of `Experiment`.

        Args:
            units: a table of pandas, polars or Arrow.
            edges: another, or None if there is no network.
            unit: the column of ids.
            source: the edges' column of those who named someone; by default the first.
            target: the column of those who were named; by default the second.
            weight: the edges' column of weights, for `Exposure(over="edge_weights")`.
            directed: False if an edge carries treatment both ways. It is needed if there are edges.
            ids_within_cluster: True if ids start again in each cluster. The edges then need the
                cluster's column too, under the same name.
            unknown_units: `"drop"` leaves out edges with an end that is not among the units.

        Example:
            >>> units = pd.DataFrame(
            ...     {"id": [1, 2, 3, 4], "home": [1, 1, 2, 2], "called": [1, 0, 0, 0], "voted": 1}
            ... )
            >>> nct.Experiment.from_frames(
            ...     units, None, unit="id", cluster="home", treatment="called", outcome="voted",
            ...     design=nct.TwoStage([0, 0.5], within="complete"),
            ... ).required_cells
            [(0, 0), (0, 1), (1, 0)]
        """
        cluster, treatment, outcome = (
            None if name is None else str(name) for name in (cluster, treatment, outcome)
        )
        options = options_among(locals())
        if edges is not None and weight is None and getattr(exposure, "over", "") == "edge_weights":
            raise InputError(
                "The exposure over edge weights needs their column. Name it in `weight` (--weight)."
            )
        after = {"treatment": treatment, "outcome": outcome}
        after["take-up"] = takeup if isinstance(takeup, str) else None
        given = from_tables(
            units,
            edges,
            check_device(device, dtype),
            unit=unit,
            cluster=cluster,
            after_treatment={role: name for role, name in after.items() if name is not None},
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
        experiment._build(given, options)  # noqa: SLF001
        return experiment

    @classmethod
    def of_study(
        cls, study: Study, design: Design, like: "Experiment | None" = None
    ) -> "Experiment":
        """For the package: one replicate of a batch, with the rows and labels of `like`."""
        experiment = cls.__new__(cls)
        experiment._hold(study, design)  # noqa: SLF001
        if like is not None:
            shared = ("clusters", "order", "ids", "index", "notes")
            vars(experiment).update({name: getattr(like, name) for name in shared})
        return experiment

    def _hold(self, study: Study, design: Design) -> None:
        self.study = study
        self.design = design
        self.exposure = study.exposure
        self.clusters: list[Any] = list(range(study.network.clusters))
        self.order = np.arange(study.network.size)  # the user's row of each stored unit
        self.ids: list[Any] | None = None
        self.index: pd.Index | None = None
        self.planned = False  # whether there are no outcomes yet
        self.dropped: dict[str, int] = {}
        self.notes: list[str] = []
        self.warnings: list[str] = []

    def _build(self, given: Given, options: Options) -> None:
        study, clustered = build_study(given, options)
        self._hold(study, options.design)
        self.table = table = given.table
        self.clusters = clustered.clusters
        self.order = table.order
        self.ids = None if table.ids is None else table.ids.tolist()
        self.index = table.index
        self.planned = options.outcome is None
        if study.required_cells is None:
            eligibility.check_someone_is_exposed(
                self.sample.probabilities.possible_cells, self.exposure
            )
        if not self.sample.unit.numel():
            mechanism = f"{self.design!r} and {self.exposure!r}"
            raise eligibility.nobody_is_eligible(self.sample, mechanism)

        for text in self.describe(clustered.dropped, clustered.notes):
            warn(text)
        if not study.exact and not isinstance(self.design, Sampled):
            warn(simulation_warning(self.design, self.exposure, options.draws))

    def describe(self, edges: dict[str, int], notes: list[str]) -> list[str]:
        """For the package: set `dropped`, `notes` and `warnings`, and return what to warn of.

        `edges` were dropped, by reason, and `notes` are those on the network.
        """
        study = self.study
        losses = []
        self.dropped = {f"edges {reason}": count for reason, count in edges.items()}
        if edges:
            counts = ", ".join(f"{count:,} {reason}" for reason, count in edges.items())
            left = len(study.network.ego)
            losses.append(
                f"Dropped {sum(edges.values()):,} edges: {counts}. {left:,} links remain."
            )
        if missing := study.count_missing_outcomes():
            self.dropped["units with no outcome"] = missing
            losses.append(
                f"Left out {missing:,} units whose outcome is missing. They still expose their "
                "friends."
            )
        trimmed, trimming = eligibility.trimming_note(self.sample)
        if trimmed:
            self.dropped["units below min_probability"] = trimmed
        self.notes = notes + eligibility.cells_note(self.sample) + trimming
        if study.analysed is not None and (others := int((~study.analysed).sum())):
            self.dropped["units not counted"] = others
            self.notes.append(
                f"Only {len(self) - others:,} of the {len(self):,} units are counted. The others "
                "still expose their friends."
            )
        if study.survey_weight is not None:
            self.notes.append("Units count by their survey weights.")
        self.warnings = codes_for_missing(study.outcome) + study.law.warnings(study.network)
        return losses + trimming + self.warnings

    def rerandomize(
        self, potential_outcomes: Any, *, replicates: int = 1000, seed: int | None = 0
    ) -> "Batch":
        """New draws of the treatments on this network and design, as a batch for `fit_batch`.

        Draws are made when they are needed, and share their probabilities, pairs and covariates.

        Args:
            potential_outcomes: (units, cells) each unit's outcome in each of `cells`. A cell that
                a unit can never be in may be NaN, and a unit with no outcome at all is left out.
            replicates: how many draws.
            seed: draw r depends on this and r alone.

        Example:
            >>> experiment = nct.simulate()[0]
            >>> outcomes = np.random.default_rng(0).normal(size=(3000, 1)) + [0, 0.5, 1, 1.5]
            >>> batch = experiment.rerandomize(outcomes, replicates=20)
            >>> nct.NetworkCausalTree(max_depth=0).fit_batch(batch).summary().shape
            (100, 15)
        """
        from nct_torch.data.redraws import Redraws

        return Redraws(self, potential_outcomes, replicates, seed)

    @lazy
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

    @lazy
    def sample(self) -> Sample:
        return Sample.of(self.study)

    @lazy
    def place(self) -> Tensor:
        """Where each of the user's rows is stored."""
        return torch.as_tensor(self.order.argsort(), device=self.study.device)

    def explain(self, error: TooManyPairs, cluster: int) -> InputError:
        """The refusal in the user's terms. `cluster` is the error's, counted in this experiment."""

        def name_unit(within_cluster: int) -> str:
            row = self.order[int(self.study.network.bounds[cluster]) + within_cluster]
            return f"row {row}" if self.ids is None else f"id {self.ids[row]!r}"

        return error.explain(repr(self.clusters[cluster]), name_unit)

    @contextmanager
    def explaining(self) -> Iterator[None]:
        """Turn a refusal for too many pairs into the user's terms."""
        try:
            yield
        except TooManyPairs as error:
            raise self.explain(error, error.cluster) from None

    def __len__(self) -> int:
        return self.study.network.size

    def __repr__(self) -> str:
        network = self.study.network
        links = "no network" if network.complete else f"{len(network.ego):,} links"
        return (
            f"Experiment({len(self):,} units, {len(self.sample.unit):,} eligible, "
            f"{len(self.clusters):,} clusters, {links}, {self.design!r}, {self.exposure!r})"
        )

    @property
    def cells(self) -> list[Cell]:
        """Every (own treatment, exposure level), in the order of the columns of `probabilities`."""
        return cells_of(self.exposure)

    @property
    def required_cells(self) -> list[Cell]:
        """The cells that an eligible unit could have been in."""
        return list(self.sample.probabilities.required_cells)

    @property
    def exact(self) -> bool:
        """False if the probabilities are simulated."""
        return self.study.exact

    @property
    def probabilities(self) -> Tensor:
        """(units, cells). One too small for the dtype shows as its smallest number, never as 0."""
        return from_logs(self.sample.log_probabilities()[self.place], self.study.outcome.dtype)

    @property
    def eligible(self) -> Tensor:
        """(units,) whether effects between two cells count a unit."""
        return self.sample.eligible[self.place]

    @property
    def cell(self) -> Tensor:
        """(units,) the observed cell, as a position in `cells`; -1 for an arm that is in none."""
        cell = self.sample.all_cells[self.place]
        return cell.masked_fill(cell == len(self.cells), -1)

    @property
    def outcome(self) -> Tensor:
        """(units,) NaN where it is missing."""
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
    def adjacency(self) -> Tensor | None:
        """The cleaned network as a sparse tensor, row i holding those whom i named; or None."""
        network = self.study.network
        if network.complete:
            return None
        order = torch.as_tensor(self.order, device=self.study.device)
        weight = torch.ones_like(network.ego) if network.weight is None else network.weight
        return torch.sparse_coo_tensor(
            order[torch.stack([network.ego, network.alter])],
            weight.to(self.study.outcome.dtype),
            (len(self), len(self)),
            device=order.device,
            check_invariants=False,
        ).coalesce()

    def diagnostics(self) -> pd.DataFrame:
        """The design check and the state of the weights, a row per required cell.

        `weight_ratio` should be near 1, and `z` measures how far it is; `passed` is `abs(z) <= 4`.
        `effective_n` is Kish's effective number of units. `mc_error` is the relative Monte Carlo
        error of `min_probability`, and 0 when probabilities are exact. Past the limit on pairs, z
        rests on the spread between clusters.

        Example:
            >>> bool(nct.simulate()[0].diagnostics().passed.all())
            True
        """
        try:
            check_pairs(self.study)
        except TooManyPairs:
            return pd.DataFrame(design_check(self.sample, pairs=False))
        return pd.DataFrame(design_check(self.sample, pairs=True))

    def left_out(self) -> pd.DataFrame:
        """How the units that are not eligible differ from those that are, a row per covariate.

        `kept` and `left_out` are means, and `difference` is their gap in standard deviations.

        Example:
            >>> nct.simulate()[0].left_out().iloc[0, [0, 2]].tolist()  # they named nobody
            ['out_degree', np.float64(0.0)]
        """
        return eligibility.compare_units(self.sample, ~self.sample.eligible)


def options_among(arguments: Mapping[str, Any]) -> Options:
    return Options(**{own.name: arguments[own.name] for own in fields(Options)})


def check_is_experiment(experiment: Any, *, planned: bool = False) -> None:
    """Refuse anything else and, unless it may be only `planned`, one without outcomes."""
    if not isinstance(experiment, Experiment):
        raise InputError(
            f"This needs an Experiment, not {type(experiment).__name__}. From a batch, take one, "
            "as in batch[0]."
        )
    if experiment.planned and not planned:
        raise InputError("This experiment has no outcomes. Give them, or use rerandomize.")
