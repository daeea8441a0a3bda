"""Many experiments that are fitted together."""

import dataclasses
import numbers
import operator
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nct_torch._lazy import lazy
from nct_torch._options import DRAWS, MAX_PAIRS, CrossCluster, OnProblem
from nct_torch.data.cell_probabilities import CellProbabilities
from nct_torch.data.eligibility import check_someone_is_exposed
from nct_torch.data.experiment import Experiment, check_is_experiment, options_among
from nct_torch.data.sample import Sample
from nct_torch.design.designs import Design
from nct_torch.design.exposure import Cell, Exposure, cells_of
from nct_torch.errors import InputError
from nct_torch.inputs.columns import UnitTable
from nct_torch.inputs.devices import check_device
from nct_torch.inputs.study import Study, join_studies
from nct_torch.kernels.tensors import offsets, take


def position_in(length: int, index: Any) -> int:
    """A Python-style index as a position."""
    if isinstance(index, slice):
        raise TypeError(
            "Take one replicate at a time. nct.stack joins experiments into a smaller batch."
        )
    if not -length <= operator.index(index) < length:
        raise IndexError(f"There are {length} replicates, so no replicate {index}.")
    return operator.index(index) % length


class Batch:
    """Experiments that `fit_batch` fits together. `batch[r]` is an `Experiment`.

    `Batch.from_arrays`, `nct.stack`, `nct.simulate` and `Experiment.rerandomize` make one.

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
        self.experiments = experiments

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
        """A batch from the units of all replicates, in any order, checked and copied in one pass.

        `batch[r]` is the `Experiment` of one replicate's rows. The options not listed here are
        those of `Experiment`.

        Args:
            adjacency: one matrix over all the units, with no edge between replicates; or None.
            cluster: a label per unit. Labels may start again in each replicate. With None, each
                replicate's communities are found in turn, which is slow.
            replicate: a label per unit. Replicates are numbered in the order of their sorted
                labels, which `batch.replicate_labels` lists.
            design: its values per unit are given for all the units or, if the replicates are of
                one size, for the rows of one.
            device: by default that of the tensors given, or else the CPU.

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
        from nct_torch.data.arrays import build_batch

        options = options_among(locals())
        if device is None:
            given = covariates, treatment, outcome, adjacency, cluster, replicate
            places = [own.device for own in given if isinstance(own, Tensor)]
            device = next((place for place in places if place.type != "cpu"), "cpu")
        return build_batch(covariates, adjacency, replicate, options, check_device(device, dtype))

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

    # The rest is what fitting asks of a batch.

    @lazy
    def required_cells(self) -> tuple[Cell, ...]:
        """By default those possible for some unit. The first replicate mostly settles that."""
        if self.study.required_cells is not None:
            return self.study.required_cells
        cells = CellProbabilities(self.study.part(0, 1)).possible_cells
        if len(cells) < len(cells_of(self.study.exposure)):
            cells = CellProbabilities(self.study).possible_cells
        check_someone_is_exposed(cells, self.study.exposure)
        return cells

    @lazy
    def sample(self) -> Sample:
        """Of the whole batch. It is kept, with its pairs, for further fits."""
        return Sample.of(self.study)

    def sample_of(self, first: int, last: int) -> Sample:
        """Of a run of replicates."""
        if last - first == len(self):
            return self.sample
        part = self.study.part(first, last)
        return Sample.of(dataclasses.replace(part, required_cells=self.required_cells))

    def units_of(self, first: int, last: int) -> slice:
        """Where the units of a run of replicates lie in `study`."""
        return slice(self._starts[first], self._starts[last])

    @lazy
    def _starts(self) -> list[int]:
        return self.study.starts.tolist()

    def sizes(self) -> Tensor:
        """(replicates,) the number of units."""
        return self.study.starts.diff()

    def costs(self, *, pairs: bool) -> Tensor:
        """(replicates,) roughly how many numbers each takes."""
        return take(
            offsets(self.study.cluster_costs(pairs=pairs)), self.study.replicate_bounds
        ).diff()

    def cluster_labels(self, number: int) -> list[Any]:
        if self.experiments is not None:
            return self.experiments[number].clusters
        return list(
            range(
                int(self.study.replicate_bounds[number + 1] - self.study.replicate_bounds[number])
            )
        )

    def every_cluster_label(self) -> list[list[Any]] | None:
        """Of each replicate; None if they are 0, 1, ... in all."""
        if self.experiments is None:
            return None
        return [self.cluster_labels(number) for number in range(len(self))]

    def matrix(self, given: Any, role: str, columns: Sequence[Any] | None = None) -> Tensor:
        """As `UnitTable.matrix`, for all the units end to end, or for those of every replicate."""
        schema = self.study.schema
        size = self.study.network.size
        if isinstance(given, numbers.Real):
            return self.study.outcome.new_full((size, 1), float(given), dtype=torch.float64)
        if isinstance(given, str) and given in schema.names:
            row = schema.names.index(given)
            values = self.study.covariates[row]
            if schema.categories[row] is None and not values.isnan().any():
                return values.double()[:, None]
        if isinstance(given, str) or (len(self) > 1 and np.shape(given)[:1] == (self._starts[1],)):
            return torch.cat([own.table.matrix(given, role, columns) for own in self])
        return self.table.matrix(given, role, columns)

    @lazy
    def table(self) -> UnitTable:
        """All the units end to end, each replicate's in the user's order."""
        table = UnitTable(pd.DataFrame(index=range(self.study.network.size)), self.study.device)
        if self.experiments is not None:
            placed = zip(self.experiments, self._starts, strict=False)
            table.order = np.concatenate([own.order + start for own, start in placed])
        table.settle(self.study.schema, self.study.covariates)
        return table


def stack(experiments: Iterable[Experiment]) -> Batch:
    """A batch of experiments with the same covariates, exposure and kind of design.

    Args:
        experiments: their sizes may differ. For many, `Batch.from_arrays` is far faster.

    Example:
        >>> nct.stack([nct.simulate(clusters=10)[0], nct.simulate(clusters=20)[0]])
        Batch(2 replicates, 3,000 units in all)
    """
    listed = list(experiments) if isinstance(experiments, Iterable) else []
    if not listed or not all(isinstance(experiment, Experiment) for experiment in listed):
        raise InputError("stack needs a list of one or more Experiments.")
    for experiment in listed:
        check_is_experiment(experiment)
    return Batch(join_studies([own.study for own in listed]), listed[0].design, listed)
