"""The `Batch` class, which holds many experiments so that they can be fitted together."""

import dataclasses
import numbers
import operator
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nct_torch._lazy import lazy
from nct_torch._options import DRAWS, MAX_PAIRS, CrossCluster, OnProblem
from nct_torch.data.cell_probabilities import CellProbabilities
from nct_torch.data.eligibility import check_someone_is_exposed, input_warnings
from nct_torch.data.experiment import Experiment, check_is_experiment
from nct_torch.data.sample import Sample
from nct_torch.design.exposure import Cell, Exposure, cells_of
from nct_torch.design.interface import Design
from nct_torch.errors import InputError, warn
from nct_torch.inputs.arguments import Options, pick
from nct_torch.inputs.building import Layout, build_study, read_arrays
from nct_torch.inputs.columns import UnitTable
from nct_torch.inputs.containers import as_table
from nct_torch.inputs.labels import to_numpy
from nct_torch.inputs.study import Study, join_studies
from nct_torch.inputs.treatments import PostTreatmentGuard
from nct_torch.kernels.tensors import offsets, take


def position_in(length: int, index: Any) -> int:
    """Check the index of a replicate, which may be negative, and return it counted from 0."""
    if isinstance(index, slice):
        raise TypeError(
            "Take one replicate at a time. `nct.stack` joins experiments into a smaller batch."
        )
    if not -length <= operator.index(index) < length:
        raise IndexError(f"There are {length} replicates, so no replicate {index}.")
    return operator.index(index) % length


class Batch:
    """Experiments, called replicates, that are fitted together. `batch[r]` is an `Experiment`.

    To make a batch, use `Batch.from_arrays`, `nct.stack`, `nct.simulate` or
    `Experiment.rerandomize`.

    Example:
        >>> batch = nct.simulate(replicates=3)
        >>> len(batch), len(batch[0])
        (3, 3000)
    """

    def __init__(
        self, study: Study, design: Design, experiments: Sequence[Experiment] | None = None
    ):
        self.study = study
        self.design = design
        self.experiments = experiments  # The original experiments, if they were stacked.
        self.attached_effects: dict[Any, Tensor] | None = None  # Each unit's true effects, by name.

    @staticmethod
    def from_arrays(
        *,
        covariates: Any,
        treatment: Any,
        outcome: Any,
        adjacency: Any,
        cluster: Any,
        replicate: Any,
        design: Design,
        true_effects: Any = None,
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
    ) -> "Batch":
        """Build a batch from the units of all replicates, which may be in any order.

        `batch[r]` is the `Experiment` of one replicate's rows. The options that are not listed here
        are the same as for `Experiment`.

        Args:
            adjacency: one matrix or graph of all the units, with no edge between replicates, or
                None if there is no network.
            cluster: a label per unit. Labels may start again in each replicate. With None, the
                communities of each replicate are found in turn, which is slow.
            replicate: a label per unit. Replicates are numbered in the order of their sorted
                labels, which `batch.replicate_labels` lists.
            design: how the treatment was assigned. Its per-unit arguments may cover all the units
                or, if all replicates have the same size, the rows of one replicate.
            true_effects: for `nct.evaluate`, a table or a dict that maps the name of an effect to
                its true value, which is a number or a value per unit.

        Example:
            >>> rng = np.random.default_rng(0)
            >>> nct.Batch.from_arrays(
            ...     covariates=rng.normal(size=(24, 3)),
            ...     treatment=rng.integers(0, 2, 24),
            ...     outcome=rng.normal(size=24),
            ...     adjacency=np.kron(np.eye(12), [[0, 1], [1, 0]]),
            ...     cluster=np.tile([0, 0, 1, 1, 2, 2], 4),
            ...     replicate=np.repeat(range(4), 6),
            ...     design=nct.Bernoulli(0.5),
            ... )
            Batch(4 replicates, 24 units in all)
        """
        options = pick(Options, locals())
        if treatment is None or outcome is None:
            raise InputError(
                "A batch needs treatments and outcomes. To draw them on one network, use "
                "Experiment.rerandomize."
            )
        inputs = read_arrays(covariates, adjacency, options, replicate)
        study, layout = build_study(inputs, options)
        for finding in input_warnings(study, layout, design):
            warn(finding)
        batch = _ArrayBatch(study, design, layout, inputs.table)
        if true_effects is not None:
            batch.attached_effects = _read_true_effects(inputs.table.unguarded(), true_effects)
        return batch

    def __len__(self) -> int:
        return len(self.study.replicate_bounds) - 1

    def __getitem__(self, index: int) -> Experiment:
        number = position_in(len(self), index)
        if self.experiments is not None:
            return self.experiments[number]
        return Experiment.of_study(self.study.part(number, number + 1), self.design)

    def __iter__(self) -> Iterator[Experiment]:
        return (self[number] for number in range(len(self)))

    def __repr__(self) -> str:
        return f"Batch({len(self):,} replicates, {int(self.sizes().sum()):,} units in all)"

    # The remaining members are internal. Models use them to fit a batch in chunks of replicates.

    @lazy
    def required_cells(self) -> tuple[Cell, ...]:
        """The cells that the user required, or else those that are possible for some unit."""
        if self.study.required_cells is not None:
            return self.study.required_cells
        # If all cells are possible in the first replicate, as is usual, skip the other replicates.
        cells = CellProbabilities.of(self.study.part(0, 1)).default_cells
        if len(cells) < len(cells_of(self.study.exposure)):
            cells = self.sample.probabilities.default_cells
        check_someone_is_exposed(cells, self.study.exposure)
        return cells

    @lazy
    def sample(self) -> Sample:
        """The data of all replicates as one `Sample`, which is cached for later fits."""
        return Sample.of(self.study)

    def sample_of(self, first: int, last: int) -> Sample:
        """Return the sample of the replicates in range(first, last)."""
        if last - first == len(self):
            return self.sample
        part = self.study.part(first, last)
        return Sample.of(dataclasses.replace(part, required_cells=self.required_cells))

    def units_of(self, first: int, last: int) -> slice:
        """Return the slice of `study`'s units that belong to replicates `first` to `last - 1`."""
        return slice(self._starts[first], self._starts[last])

    @lazy
    def _starts(self) -> list[int]:
        return self.study.starts.tolist()

    def sizes(self) -> Tensor:
        """Return the number of units in each replicate."""
        return self.study.starts.diff()

    def costs(self, *, pairs: bool) -> Tensor:
        """Estimate the memory that each replicate needs, including dependent pairs if `pairs`."""
        cumulative = offsets(self.study.cluster_costs(pairs=pairs))
        return take(cumulative, self.study.replicate_bounds).diff()

    def every_cluster_label(self) -> list[list[Any]] | None:
        """Return each replicate's cluster labels, or None if they are 0, 1, ... in all of them."""
        if self.experiments is None:
            return None
        return [experiment.clusters for experiment in self.experiments]

    def cluster_labels(self, number: int) -> list[Any]:
        """Return the cluster labels of one replicate."""
        if self.experiments is not None:
            return self.experiments[number].clusters
        return list(range(int(self.study.replicate_bounds[number : number + 2].diff())))

    def matrix(self, source: Any, role: str, columns: Sequence[Any] | None = None) -> Tensor:
        """Return `source` as (units, columns). Values given for one replicate apply to all."""
        if isinstance(source, numbers.Real):
            return self.table.numbers(float(source), role)[:, None]
        if isinstance(source, str):
            is_per_replicate = source not in self.table.column_names
        else:
            is_per_replicate = len(self) > 1 and np.shape(source)[:1] == (self._starts[1],)
        if is_per_replicate:
            return torch.cat([each.table.matrix(source, role, columns) for each in self])
        return self.table.matrix(source, role, columns)

    @lazy
    def table(self) -> UnitTable:
        """The units of all replicates, in the user's row order."""
        table = UnitTable.of_stored(self.study.schema, self.study.covariates)
        table.guard = PostTreatmentGuard(self.study, {})
        if self.experiments is not None:
            placed = zip(self.experiments, self._starts, strict=False)
            table.order = np.concatenate([experiment.order + start for experiment, start in placed])
        return table


def _read_true_effects(table: UnitTable, true_effects: Any) -> dict[Any, Tensor]:
    """Return a dict that maps each effect to its true value for every unit of the `Study`."""
    columns = true_effects if isinstance(true_effects, Mapping) else as_table(true_effects)
    if columns is None or not len(columns.keys()):
        raise InputError(
            "`true_effects` must map effects to their values, as in {'treatment': values}."
        )
    return {
        name: table.numbers(values, f"true effect {name!r}") for name, values in columns.items()
    }


class _ArrayBatch(Batch):
    """A batch made by `Batch.from_arrays`. Each replicate keeps the user's row order and labels."""

    def __init__(self, study: Study, design: Design, layout: Layout, table: UnitTable):
        super().__init__(study, design)
        self.table = table
        self.replicate_labels = table.replicate_labels
        self._layout = layout

    def __getitem__(self, index: int) -> Experiment:
        number = position_in(len(self), index)
        experiment = super().__getitem__(number)
        experiment.clusters = self.cluster_labels(number)
        rows: Any = self.units_of(number, number + 1)
        if self.table.rows is not None:
            rows, experiment.table.rows = self.table.rows[rows].unique(return_inverse=True)
        if self.table.index is not None:
            experiment.table.index = self.table.index[to_numpy(rows)]
        experiment.record_findings(self._layout, number)
        return experiment

    @lazy
    def _cluster_labels(self) -> list[list[Any]]:
        labels = [self._layout.cluster_labels[code] for code in self._layout.cluster_codes.tolist()]
        return [labels[low:high] for low, high in pairwise(self.study.replicate_bounds.tolist())]

    def every_cluster_label(self) -> list[list[Any]]:
        return self._cluster_labels

    def cluster_labels(self, number: int) -> list[Any]:
        return list(self._cluster_labels[number])


def stack(experiments: Iterable[Experiment]) -> Batch:
    """Join experiments that have the same covariates, exposure and kind of design into a batch.

    Args:
        experiments: the experiments, whose sizes may differ. If there are many, it is much faster
            to pass their data to `Batch.from_arrays`.

    Example:
        >>> nct.stack([nct.simulate(clusters=10)[0], nct.simulate(clusters=20)[0]])
        Batch(2 replicates, 3,000 units in all)
    """
    experiments = list(experiments) if isinstance(experiments, Iterable) else []
    if not experiments or not all(isinstance(item, Experiment) for item in experiments):
        raise InputError("`nct.stack` needs a list of one or more Experiments.")
    for experiment in experiments:
        check_is_experiment(experiment)
    study = join_studies([experiment.study for experiment in experiments])
    return Batch(study, experiments[0].design, experiments)
