"""Fitting a tree for each replicate of a batch."""

import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nct_torch._options import check_whole
from nct_torch._released import upgrade_findings
from nct_torch.data.batch import Batch, position_in
from nct_torch.data.design_check import DesignCheck
from nct_torch.errors import Finding, InputError, unique_findings, warn
from nct_torch.estimation.attrition import batch_attrition_findings
from nct_torch.estimation.diagnostics import (
    batch_weight_findings,
    check_weights,
    few_clusters,
    note_findings,
    sample_findings,
    weight_findings,
)
from nct_torch.estimation.effect import PerUnit
from nct_torch.estimation.groups import check_outcome_model
from nct_torch.estimation.outcome_models import SeededRegressor
from nct_torch.estimation.registry import ESTIMATORS
from nct_torch.inputs.labels import to_numpy
from nct_torch.inputs.study import TooManyPairs
from nct_torch.kernels.chunks import chunk_budget, cut_by_cost, map_chunks
from nct_torch.kernels.tensors import arange_like, max_int, take
from nct_torch.report.result import Result
from nct_torch.report.tree_tables import (
    cell_means_table,
    heterogeneity_table,
    splits_table,
    summary_table,
)
from nct_torch.tree.fitting import fit_trees, prepare_fit, with_variance_used
from nct_torch.tree.nodes import FittedTrees, join_fitted
from nct_torch.tree.planning import chosen_clusters, honest_plan, name_sides, search_cost
from nct_torch.tree.settings import Settings
from nct_torch.tree.sharing import SharedBins, share_bins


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

    _kind: Any  # The class of the trees.
    _params: dict[str, Any]
    result: Result
    sides: Tensor  # (replicates, 2, clusters) masks of the discovery and the estimation clusters.
    _labels: list[list[Any]] | None  # Each replicate's cluster labels; None if they are 0, 1, ...
    _check: DesignCheck | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickle. Old pickles use other attribute names and plain-text warnings."""
        renamed = {"_result": "result", "_sides": "sides"}
        vars(self).update({renamed.get(name, name): value for name, value in state.items()})
        warnings = tuple(upgrade_findings(self.result.warnings))
        object.__setattr__(self, "result", dataclasses.replace(self.result, warnings=warnings))

    def __len__(self) -> int:
        return len(self.sides)

    def __getitem__(self, index: int) -> Any:
        number = position_in(len(self), index)
        fitted, warnings = self.result.fitted.part(number, number + 1), self.result.warnings
        settings = with_variance_used(self.result.settings, fitted)
        if self._check is not None:  # Replace the batch's warnings by this replicate's own.
            summarised = "design_check", "dominant_weights", "weak_takeup"
            warnings = (
                *weight_findings(self._check, number, ESTIMATORS[settings.estimator]),
                *(warning for warning in warnings if warning.code not in summarised),
                *note_findings(settings.report, fitted.estimates.note),
            )
        result = dataclasses.replace(
            self.result, fitted=fitted, settings=settings, warnings=warnings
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
        """Return the table of `NetworkCausalTree.summary` for all trees.

        Args:
            level: the confidence level.
            simultaneous: whether an effect's intervals hold for all of a tree's leaves at once.
        """
        return summary_table(self.result.view, level, simultaneous)

    def splits(self) -> pd.DataFrame:
        """Return the table of `NetworkCausalTree.splits` for all trees."""
        return splits_table(self.result.view)

    def heterogeneity(self) -> pd.DataFrame:
        """Return the table of `NetworkCausalTree.heterogeneity` for all trees."""
        return heterogeneity_table(self.result.view)

    def cell_means(self) -> pd.DataFrame:
        """Return the table of `NetworkCausalTree.cell_means` for all trees."""
        return cell_means_table(self.result.view)

    def predict(self, X: Any) -> pd.DataFrame:
        """Return the estimates of each row's leaf, with one column for each effect.

        The index has two levels: the replicate, and the row's label in `X`.

        Args:
            X: a batch with one replicate per tree, in which case tree r predicts replicate r.
                Or covariates as for `NetworkCausalTree.apply`, in which case every tree predicts
                every row.

        Example:
            >>> batch = nct.simulate(replicates=2)
            >>> nct.discover(batch).predict(batch).shape
            (6000, 5)
        """
        fitted = self.result.fitted
        if isinstance(X, Batch):
            if len(X) != len(self):
                raise InputError(
                    f"There are {len(self):,} trees, but the batch has {len(X):,} replicates. Give "
                    "one replicate for each tree, or one table of covariates for all trees."
                )
            parts = [self.result.read(experiment) for experiment in X]
            matrix = torch.cat([covariates for covariates, _ in parts], 1)
            index = parts[0][1].append([index for _, index in parts[1:]])
            replicate = torch.repeat_interleave(X.sizes()).to(matrix.device)
            position = arange_like(len(index), matrix)
            leaf = fitted.nodes.leaves(matrix, position, take(fitted.bounds, replicate))
        else:
            matrix, index = self.result.read(X)
            leaf = fitted.leaves_in_all(matrix, arange_like(len(index), matrix)).flatten()
            index = index[np.tile(np.arange(len(index)), len(self))]
        levels = [to_numpy(take(fitted.tree, leaf)), index.to_flat_index()]
        return pd.DataFrame(
            self.result.view.estimates.estimate[to_numpy(leaf)],
            index=pd.MultiIndex.from_arrays(levels, names=["replicate", "row"]),
            columns=list(self.result.effects),
        )


@dataclass(frozen=True)
class _BatchJob:
    """The checked arguments of `fit_batch`."""

    batch: Batch
    settings: Settings
    discovery_fraction: float
    held_out: bool
    chosen: list[list[int]] | None  # The user's discovery clusters in each replicate.
    outcome_model: Tensor | SeededRegressor | None
    per_unit: PerUnit
    shared_bins: SharedBins | None


def fit_replicates(
    tree: Any,
    settings: Settings,
    batch: Batch,
    discovery: Sequence[Sequence[Any]] | None,
    chunk_size: int | None,
) -> TreeBatch:
    """Fit a tree with the options of `tree` to each replicate, in chunks of replicates."""
    study = batch.study
    model = check_outcome_model(
        tree.outcome_model, settings.estimator, settings.seed, study, batch.matrix
    )
    shared_bins = None
    if len(batch) > len(study.replicate_bounds) - 1:
        # The replicates are different assignments of the same units, so they can share the bins.
        shared_bins = share_bins(batch.sample_of(0, 1), settings, same_rows=settings.corrected)
    job = _BatchJob(
        batch,
        settings,
        1.0 if settings.corrected else tree.discovery_fraction,
        tree.estimate_on == "held_out",
        _chosen_in_each(batch, discovery),
        model,
        _per_unit_of(batch),
        shared_bins,
    )
    parts = map_chunks(
        lambda chunk: _fit_chunk(job, *chunk),
        _chunks(batch, settings, chunk_size),
        study.device,
        parallel=not isinstance(model, SeededRegressor),
    )
    fitted_parts, sides_parts, checks, findings = zip(*parts, strict=True)
    fitted, sides, check = join_fitted(fitted_parts), torch.cat(sides_parts), _join_checks(checks)

    warnings = [] if check is None else batch_weight_findings(check, ESTIMATORS[settings.estimator])
    warnings += [finding for of_chunk in findings for finding in of_chunk]
    warnings += batch_attrition_findings(batch)
    warnings += note_findings(settings.report, fitted.estimates.note)
    warnings += few_clusters(int(sides[:, 1].sum(1).min()), held_out=job.held_out)
    warnings = unique_findings(warnings)
    for warning in warnings:
        warn(warning)
    settings = with_variance_used(settings, fitted)
    result = Result(fitted, study.schema, settings, study.outcome.dtype, tuple(warnings))
    return TreeBatch(
        type(tree), tree.get_params(), result, sides, batch.every_cluster_label(), check
    )


@torch.inference_mode()
def _fit_chunk(
    job: _BatchJob, first: int, last: int
) -> tuple[FittedTrees, Tensor, DesignCheck | None, list[Finding]]:
    """Fit the replicates from `first` to `last` - 1.

    Return the trees, the masks of discovery and estimation clusters, the design check and warnings.
    """
    batch, settings = job.batch, job.settings
    sample = batch.sample_of(first, last).for_population(settings.population)
    plan = honest_plan(
        sample,
        job.chosen and job.chosen[first:last],
        job.discovery_fraction,
        job.held_out,
        settings.seed,
        lambda number: f" in replicate {first + number}",
    )
    units, model = batch.units_of(first, last), job.outcome_model
    try:
        context = prepare_fit(
            sample,
            settings,
            model[:, units] if isinstance(model, Tensor) else model,
            lambda given, role: job.per_unit(given, role)[units],
            shared_bins=job.shared_bins,
        )
    except TooManyPairs as error:
        starts = sample.study.replicate_bounds
        number = int(torch.searchsorted(starts, error.cluster, right=True)) - 1
        refusal = batch[first + number].explain(error, error.cluster - int(starts[number]))
        raise InputError(f"Replicate {first + number}: {refusal}") from None

    sides = torch.stack([plan.discovery, plan.estimation], 1).bool()
    most_clusters = max_int(batch.study.replicate_bounds.diff())
    sides = torch.nn.functional.pad(sides, (0, most_clusters - sides.shape[2]))
    check = check_weights(context.reported, context.has_pairs)
    findings = sample_findings(context.reported, context.estimator, context.has_pairs)
    return fit_trees(context, plan), sides, check, findings


def _chunks(batch: Batch, settings: Settings, chunk_size: int | None) -> list[tuple[int, int]]:
    if chunk_size is not None:
        check_whole("chunk_size", chunk_size, 1)
        starts = range(0, len(batch), chunk_size)
        return [(start, min(start + chunk_size, len(batch))) for start in starts]
    cost = batch.costs(pairs=settings.variance == "pairwise")
    cost = cost + search_cost(settings, len(batch.study.covariates), batch.sizes())
    return cut_by_cost(cost, chunk_budget(batch.study.device))


def _chosen_in_each(
    batch: Batch, discovery: Sequence[Sequence[Any]] | None
) -> list[list[int]] | None:
    if discovery is None:
        return None
    if len(discovery) != len(batch):
        raise InputError(
            f"`discovery` needs a list of clusters for each of {len(batch)} replicates, not "
            f"{len(discovery)}."
        )
    return [
        chosen_clusters(labels, batch.cluster_labels(number), f" in replicate {number}")
        for number, labels in enumerate(discovery)
    ]


def _per_unit_of(batch: Batch) -> PerUnit:
    """Return a function that reads a per-unit argument for the whole batch, and caches it."""
    cache: dict[int, Tensor] = {}

    def read(given: Any, role: str) -> Tensor:
        if id(given) not in cache:
            cache[id(given)] = batch.matrix(given, role)[:, 0]
        return cache[id(given)]

    return read


def _join_checks(checks: Sequence[DesignCheck | None]) -> DesignCheck | None:
    if checks[0] is None:
        return None
    names = [field.name for field in dataclasses.fields(DesignCheck) if field.name != "cells"]
    joined = {name: np.concatenate([getattr(check, name) for check in checks]) for name in names}
    return DesignCheck(checks[0].cells, **joined)
