"""A tree for each replicate of a batch."""

import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from nct_torch._options import check_whole
from nct_torch.data.batch import Batch, position_in
from nct_torch.data.sample import Sample
from nct_torch.design.exposure import cells_of
from nct_torch.errors import InputError, warn
from nct_torch.estimation.diagnostics import design_warnings, few_clusters, large_outcome
from nct_torch.estimation.groups import check_outcome_model
from nct_torch.inputs.study import TooManyPairs
from nct_torch.kernels.chunks import chunk_budget, cut_by_cost, map_chunks
from nct_torch.kernels.tensors import max_int
from nct_torch.report.result import Result
from nct_torch.report.tree_tables import (
    cell_means_table,
    heterogeneity_table,
    splits_table,
    summary_table,
)
from nct_torch.tree.fitting import Engine, share_bins
from nct_torch.tree.nodes import FittedTrees, join_fitted
from nct_torch.tree.planning import chosen_clusters, histogram_cost, honest_plan, name_sides
from nct_torch.tree.settings import Settings


@dataclass(frozen=True, repr=False, eq=False)
class TreeBatch:
    """The trees from `fit_batch`. `trees[r]` is a fitted `NetworkCausalTree`.

    Its tables are those of a tree, with a `replicate` column.

    Example:
        >>> trees = nct.NetworkCausalTree(max_depth=1).fit_batch(nct.simulate(replicates=4))
        >>> trees.summary().replicate.unique().tolist()
        [0, 1, 2, 3]
        >>> tables = trees.splits(), trees.heterogeneity(), trees.cell_means()
        >>> {table.columns[0] for table in tables}
        {'replicate'}
    """

    _kind: Any
    _params: dict[str, Any]
    result: Result
    sides: Tensor  # (replicates, 2, clusters) bool: discovery, then estimation
    _labels: list[list[Any]] | None  # of each replicate's clusters; None if they are 0, 1, ...

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Pickles of the first release spell some attributes otherwise."""
        renamed = {"_result": "result", "_sides": "sides"}
        vars(self).update({renamed.get(name, name): value for name, value in state.items()})

    def __len__(self) -> int:
        return len(self.sides)

    def __getitem__(self, index: int) -> Any:
        number = position_in(len(self), index)
        result = dataclasses.replace(
            self.result, fitted=self.result.fitted.part(number, number + 1)
        )
        labels = range(self.sides.shape[2]) if self._labels is None else self._labels[number]
        record = name_sides(self.sides[number], labels)
        notes = [*result.remarks(), *result.warnings]
        return self._kind(**self._params).adopt(result, self._params, record, notes)

    def __iter__(self) -> Iterator[Any]:
        return (self[number] for number in range(len(self)))

    def __repr__(self) -> str:
        return f"TreeBatch({len(self):,} trees, {self._kind(**self._params)!r})"

    def summary(self, level: float = 0.95, *, simultaneous: bool = False) -> pd.DataFrame:
        """As `NetworkCausalTree.summary`.

        Args:
            level: of the intervals.
            simultaneous: whether an effect's intervals hold for all of a tree's leaves at once.
        """
        return summary_table(self.result.view, level, simultaneous)

    def splits(self) -> pd.DataFrame:
        """As `NetworkCausalTree.splits`."""
        return splits_table(self.result.view)

    def heterogeneity(self) -> pd.DataFrame:
        """As `NetworkCausalTree.heterogeneity`."""
        return heterogeneity_table(self.result.view)

    def cell_means(self) -> pd.DataFrame:
        """As `NetworkCausalTree.cell_means`."""
        return cell_means_table(self.result.view)


def _chunks(batch: Batch, settings: Settings, chunk_size: int | None) -> list[tuple[int, int]]:
    if chunk_size is not None:
        check_whole("chunk_size", chunk_size, 1)
        starts = range(0, len(batch), chunk_size)
        return [(start, min(start + chunk_size, len(batch))) for start in starts]
    cost = batch.costs(pairs=settings.variance == "pairwise")
    cost = cost + histogram_cost(settings, len(batch.study.covariates), batch.sizes())
    return cut_by_cost(cost, chunk_budget(batch.study.device))


class _BatchFit:
    """Fits runs of a batch's replicates, each by an engine of its own."""

    def __init__(self, batch: Batch, settings: Settings, params: dict[str, Any], discovery: Any):
        self.batch = batch
        self.settings = settings
        self.params = params
        self.chosen = None
        if discovery is not None:
            if len(discovery) != len(batch):
                raise InputError(
                    f"discovery needs a list of clusters for each of {len(batch)} replicates, not "
                    f"{len(discovery)}."
                )
            self.chosen = [
                chosen_clusters(own, batch.cluster_labels(number), f" in replicate {number}")
                for number, own in enumerate(discovery)
            ]
        cells = cells_of(batch.study.exposure)
        self.model = check_outcome_model(
            params["outcome_model"],
            settings.estimator,
            settings.seed,
            cells,
            batch.study.network.size,
            batch.matrix,
        )
        self._values: dict[int, Tensor] = {}  # that effects name, by identity
        self.width = max_int(batch.study.replicate_bounds.diff())
        self.bins = None
        if len(batch) > len(batch.study.replicate_bounds) - 1:  # its replicates share their units
            self.bins = share_bins(batch.sample_of(0, 1), settings)

    def _per_unit(self, given: Any, role: str) -> Tensor:
        if id(given) not in self._values:
            self._values[id(given)] = self.batch.matrix(given, role)[:, 0]
        return self._values[id(given)]

    def _engine(self, sample: Sample, first: int, last: int) -> Engine:
        units = self.batch.units_of(first, last)
        model = self.model[:, units] if isinstance(self.model, Tensor) else self.model

        def per_unit(given: Any, role: str) -> Tensor:
            return self._per_unit(given, role)[units]

        try:
            return Engine(sample, self.settings, model, per_unit, bins=self.bins)
        except TooManyPairs as error:
            starts = sample.study.replicate_bounds
            number = int(torch.searchsorted(starts, error.cluster, right=True)) - 1
            refusal = self.batch[first + number].explain(error, error.cluster - int(starts[number]))
            raise InputError(f"Replicate {first + number}: {refusal}") from None

    @torch.inference_mode()
    def __call__(self, chunk: tuple[int, int]) -> tuple[FittedTrees, Tensor, list[str]]:
        first, last = chunk
        sample = self.batch.sample_of(first, last).for_population(self.settings.population)
        plan = honest_plan(
            sample,
            self.chosen and self.chosen[first:last],
            self.params["discovery_fraction"],
            self.params["estimate_on"] == "held_out",
            self.settings.seed,
            lambda number: f" in replicate {first + number}",
        )
        engine = self._engine(sample, first, last)
        sides = torch.stack([plan.discovery, plan.estimation], 1).bool()
        sides = torch.nn.functional.pad(sides, (0, self.width - sides.shape[2]))
        warnings = large_outcome(sample.outcome, engine.estimator)
        if first == 0:
            warnings += design_warnings(engine.reported, engine.reported_pairs is not None)
        return engine.fit(plan), sides, warnings


def fit_replicates(
    kind: Any,
    params: dict[str, Any],
    settings: Settings,
    batch: Batch,
    discovery: Sequence[Sequence[Any]] | None,
    chunk_size: int | None,
) -> TreeBatch:
    study = batch.study
    fit = _BatchFit(batch, settings, params, discovery)
    parts = map_chunks(fit, _chunks(batch, settings, chunk_size), study.device)
    fitted, by_chunk, found = zip(*parts, strict=True)
    sides = torch.cat(by_chunk)
    # The chunks' warnings differ only in their figures, which follow a bracket.
    warnings = list({text.partition("(")[0]: text for own in found[::-1] for text in own}.values())
    warnings += few_clusters(int(sides[:, 1].sum(1).min()))
    for text in warnings:
        warn(text)
    dtype = study.outcome.dtype
    result = Result(join_fitted(fitted), study.schema, settings, dtype, tuple(warnings))
    return TreeBatch(kind, params, result, sides, batch.every_cluster_label())
