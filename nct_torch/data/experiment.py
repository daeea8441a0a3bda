"""The `Experiment` class, which holds one randomised experiment on a network."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nct_torch._lazy import lazy
from nct_torch._options import DRAWS, MAX_PAIRS, CrossCluster, OnProblem
from nct_torch.data import eligibility
from nct_torch.data.design_check import design_check
from nct_torch.data.sample import Sample
from nct_torch.design.exposure import Cell, Exposure, cells_of
from nct_torch.design.interface import Design
from nct_torch.design.probabilities import from_logs
from nct_torch.errors import Finding, InputError, warn
from nct_torch.inputs.arguments import FrameOptions, Options, pick
from nct_torch.inputs.building import Inputs, Layout, build_study, read_arrays, read_frames
from nct_torch.inputs.columns import UnitTable
from nct_torch.inputs.study import Study, TooManyPairs, check_pairs
from nct_torch.inputs.treatments import PostTreatmentGuard

if TYPE_CHECKING:
    from nct_torch.data.batch import Batch


class Experiment:
    """Units, their network, and the design that assigned their treatments.

    The input is checked and copied. Values that have labels, such as a Series, are matched to the
    units by label, and other values by position. A *cell* is a pair (own treatment, exposure
    level), and a unit is *eligible* if the design could have put it in every required cell.

    Args:
        covariates: a table, or an array or a tensor whose columns are then named x0, x1, ...
        treatment: a value per unit, or None if the experiment is only planned.
        outcome: a value per unit, or None if the experiment is only planned.
        adjacency: a dense or sparse matrix, a networkx graph or a PyTorch Geometric graph.
            `adjacency[i, j] != 0` means that i named j, so that j's treatment reaches i. With None,
            each unit's treatment reaches all the others in its cluster.
        cluster: a label per unit. With None, the network's communities are used as clusters.
        design: how the treatment was assigned.
        exposure: how other units' treatments set a unit's exposure level. The default is
            `Threshold(1)`.
        network_covariates: covariates to compute from the network. Choose from `"in_degree"`,
            `"out_degree"`, `"clustering"`, `"cluster_size"` and `"neighbour_mean_<column>"`.
        cross_cluster: `"drop"` leaves out the edges between clusters, and `"keep"` keeps them.
        missing_outcome: `"drop"` leaves out units without an outcome. They still expose others.
        required_cells: the cells that must be possible for a unit to be eligible. The default is
            every cell that is possible for some unit.
        min_probability: the smallest probability that an eligible unit may have for a required
            cell. 0.01 suits dense networks. Intervals then use Student's t, because units near the
            limit have large weights.
        sample_weight: survey weights that were fixed before treatment. Only their ratios matter.
        takeup: 1 for each unit that took the treatment up, and 0 for the others.
        count: 1 or True for the units to analyse. The others still expose their friends.
        treated_value: the value that means treated, or its label, if the values are not 0 and 1.
        labels: the text to display for covariates, effects and the outcome, by name. It is added
            to the table's `attrs["labels"]`. Pass `{}` to use no labels at all.
        value_labels: the text to display for values, as in `{"male": {0: "no", 1: "yes"}}`.
        draws: the number of assignments to simulate if the probabilities have no formula.
        max_pairs: the largest number of dependent pairs that the pairwise variance may use. A
            single cluster may have half as many.
        device: where to store the data. The default is the device of the tensors, or the CPU.
        dtype: the type in which to store the data. Sums are always computed in float64.

    Attributes:
        clusters: the sorted labels of the clusters.
        dropped: the numbers of edges and units that were left out, by reason.
        notes: sentences that say which units the results describe.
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
        device: str | torch.device | None = None,
        dtype: torch.dtype = torch.float64,
    ):
        options = pick(Options, locals())
        self._build(read_arrays(covariates, adjacency, options), options)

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
        device: str | torch.device | None = None,
        dtype: torch.dtype = torch.float64,
    ) -> "Experiment":
        """Build an experiment from a table of units and an edge list, by naming their columns.

        The options that are not listed here are the same as for `Experiment`.

        Args:
            units: a pandas, polars or Arrow table with a row per unit.
            edges: a table with a row per edge, or None if there is no network.
            unit: the column of ids. It is needed if there are edges.
            source: the edges' column of the units that named someone. The default is the first.
            target: the edges' column of the units that were named. The default is the second.
            weight: the edges' column of weights, for `Exposure(over="edge_weights")`. The default
                is a column called "weight". A row of weight 0 is not a tie, under any exposure.
            directed: False if an edge carries treatment both ways. It is needed if there are edges.
            ids_within_cluster: True if ids start again in each cluster. The edges then need the
                cluster's column too, under the same name.
            unknown_units: `"drop"` leaves out edges that have an end that is not among the units.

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
        options = pick(Options, locals())
        inputs = read_frames(units, edges, options, pick(FrameOptions, locals()))
        experiment = cls.__new__(cls)
        experiment._build(inputs, options)  # noqa: SLF001
        return experiment

    @classmethod
    def of_study(
        cls, study: Study, design: Design, like: "Experiment | None" = None
    ) -> "Experiment":
        """Wrap a one-replicate `Study`, copying the row order and labels of `like` (internal)."""
        table = UnitTable.of_stored(study.schema, study.covariates, like.table if like else None)
        table.network, table.guard = study.network, PostTreatmentGuard(study, {})
        experiment = cls.__new__(cls)
        experiment._set_data(study, design, table)  # noqa: SLF001
        if like is not None:
            experiment.clusters, experiment.notes = like.clusters, like.notes
        return experiment

    def _set_data(self, study: Study, design: Design, table: UnitTable) -> None:
        self.study = study
        self.design = design
        self.exposure = study.exposure
        self.table = table  # Analyses use it to read further columns and per-unit arguments.
        self.clusters: list[Any] = list(range(study.network.clusters))
        self.has_treatment = True  # If False, the stored treatments are random placeholders.
        self.planned = False  # Whether there are no outcomes yet.
        # These two options are kept so that outcomes given later are read like the first.
        self.drops_missing_outcomes = False
        self.takeup_source: Any = None
        self.dropped: dict[str, int] = {}
        self.n_listed_edges = len(study.network.ego)  # Counts repeated input edges each time.
        self.notes: list[Finding] = []
        self.warnings: list[Finding] = []

    def _build(self, inputs: Inputs, options: Options) -> None:
        study, layout = build_study(inputs, options)
        self._set_data(study, options.design, inputs.table)
        self.clusters, self.n_listed_edges = layout.cluster_labels, layout.n_listed_edges
        self.has_treatment = options.treatment is not None
        self.planned = options.outcome is None
        self.drops_missing_outcomes = options.missing_outcome == "drop"
        self.takeup_source = options.takeup
        eligibility.check_someone_is_eligible(self.sample, options.design)
        self.record_findings(layout, 0)
        trimming = [note for note in self.notes if note.code == "min_probability"]
        for finding in eligibility.input_warnings(study, layout, options.design) + trimming:
            warn(finding)

    def record_findings(self, layout: Layout, replicate: int) -> None:
        """Record what was left out of this replicate, and its notes and warnings (internal)."""
        counts = {f"edges {reason}": n[replicate] for reason, n in layout.dropped_edges.items()}
        counts |= eligibility.count_units_left_out(self.sample)
        self.dropped = {reason: count for reason, count in counts.items() if count}
        self.notes = eligibility.population_notes(self.sample, layout)
        self.warnings = eligibility.reasons_for_doubt(self.study, layout)

    def rerandomize(
        self, potential_outcomes: Any, *, replicates: int = 1000, seed: int | None = 0
    ) -> "Batch":
        """Return a batch of new draws of the treatments, on this network and under this design.

        Each draw is made when it is needed. The draws share their probabilities, dependent pairs
        and covariates.

        Args:
            potential_outcomes: each unit's outcome in each of `cells`, of shape (units, cells). A
                cell that a unit cannot be in may be NaN. A unit whose whole row is NaN is left out.
            replicates: the number of draws.
            seed: the random seed. A draw depends only on the seed and on its index in the batch.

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
    def sample(self) -> Sample:
        return Sample.of(self.study)

    @lazy
    def order(self) -> np.ndarray:
        """Each unit's row in the user's table. Internally, units are sorted by cluster."""
        return self.table.order

    @lazy
    def place(self) -> Tensor:
        """For each of the user's rows, the unit's position after sorting by cluster."""
        return self.table.stored_positions()

    @lazy
    def ids(self) -> list[Any] | None:
        """The units' ids in the user's row order, or None if no column of ids was named."""
        return None if self.table.ids is None else self.table.ids.tolist()

    @property
    def index(self) -> pd.Index | None:
        """The user's row labels, or None if the input had none."""
        return self.table.index

    def explain(self, error: TooManyPairs, cluster: int) -> InputError:
        """Reword the error with the user's ids. `cluster` is an index into `self.clusters`."""

        def name_unit(within_cluster: int) -> str:
            row = self.order[int(self.study.network.bounds[cluster]) + within_cluster]
            return f"row {row}" if self.ids is None else f"id {self.ids[row]!r}"

        return error.explain(repr(self.clusters[cluster]), name_unit)

    @contextmanager
    def explaining(self) -> Iterator[None]:
        """Catch `TooManyPairs`, and raise it again with the user's cluster labels and ids."""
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
        """The cells that must be possible for a unit to be eligible."""
        return list(self.sample.probabilities.required_cells)

    @property
    def exact(self) -> bool:
        """False if the probabilities are simulated."""
        return self.study.exact

    @property
    def probabilities(self) -> Tensor:
        """Each unit's probability of each cell, as (units, cells). Only impossible cells have 0."""
        return from_logs(self.sample.log_probabilities()[self.place], self.study.outcome.dtype)

    @property
    def eligible(self) -> Tensor:
        """Whether each unit is included in the estimates of contrasts between cells."""
        return self.sample.eligible[self.place]

    @property
    def cell(self) -> Tensor:
        """Each unit's observed cell as a position in `cells`, or -1 if its arm is in no cell."""
        cell = self.sample.all_cells[self.place]
        return cell.masked_fill(cell == len(self.cells), -1)

    @property
    def outcome(self) -> Tensor:
        """Each unit's outcome, or NaN where it is missing."""
        return self.study.outcome[self.place]

    @property
    def cluster(self) -> Tensor:
        """Each unit's cluster, as a position in `clusters`."""
        return self.study.network.cluster[self.place]

    @property
    def covariates(self) -> pd.DataFrame:
        """The covariates, including those that were computed from the network."""
        frame = self.study.schema.frame(self.study.covariates[:, self.place])
        return frame if self.index is None else frame.set_axis(self.index)

    @property
    def adjacency(self) -> Tensor | None:
        """The sparse adjacency matrix, nonzero at [i, j] if i named j. None without a network."""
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
        """Return the design check and a summary of the weights, in a row per required cell.

        `weight_ratio` is the sum of the cell's weights 1 / π divided by its expected value, so it
        should be near 1. `z` is its distance from 1 in standard errors, and `passed` is
        `abs(z) <= 4`. If there are more than `max_pairs` dependent pairs, the standard error comes
        from the variation between clusters. `effective_n` is Kish's effective sample size.
        `mc_error` is the relative Monte Carlo error of `min_probability`, or 0 if it is exact.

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
        """Compare the units that are not eligible with those that are, in a row per covariate.

        `kept` and `left_out` are means, and `difference` is their gap in standard deviations.

        Example:
            >>> nct.simulate()[0].left_out().iloc[0, [0, 2]].tolist()  # they named nobody
            ['out_degree', np.float64(0.0)]
        """
        return eligibility.compare_units(self.sample, ~self.sample.eligible)


def check_is_experiment(experiment: Any, *, planned: bool = False) -> None:
    """Refuse anything but an `Experiment`. It must have outcomes, unless `planned` is True."""
    if not isinstance(experiment, Experiment):
        raise InputError(
            f"This needs an Experiment, not {type(experiment).__name__}. From a batch, take one, "
            "as in batch[0]."
        )
    if experiment.planned and not planned:
        raise InputError("This experiment has no outcomes. Give them, or use rerandomize.")
