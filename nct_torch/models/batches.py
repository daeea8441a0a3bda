"""A tree for each replicate of a batch."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nct_torch._options import check_whole
from nct_torch._tensors import cut_by_cost, largest, map_chunks, offsets, take
from nct_torch.data.batch import Batch, position_in
from nct_torch.data.labels import to_numpy
from nct_torch.data.limits import TooManyPairs
from nct_torch.data.sample import Sample
from nct_torch.errors import InputError, warn
from nct_torch.estimation.diagnostics import doubt_clusters, doubt_outcome
from nct_torch.models.options import check_outcome_model
from nct_torch.models.planning import chosen_clusters, chunk_budget, histogram_cost, honest_plan
from nct_torch.models.result import Result
from nct_torch.report.tables import heterogeneity_table, splits_table, summary_table
from nct_torch.tree.fitting import Engine
from nct_torch.tree.settings import Settings
from nct_torch.tree.structure import Fitted, join_fitted


def name_sides(sides: Tensor, labels: Sequence[Any]) -> dict[str, list[Any]]:
    """The labels of the clusters on each side of the honest split, from weights (2, clusters)."""
    discovery, estimation = ([labels[k] for k in side.nonzero()[0]] for side in to_numpy(sides))
    return {"discovery_clusters": discovery, "estimation_clusters": estimation}


@dataclass(frozen=True, repr=False, eq=False)
class TreeBatch:
    """The trees from `fit_batch`. `trees[r]` is a fitted `NetworkCausalTree`; tables gain a `replicate` column."""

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
        number, whole = position_in(len(self), index), self.result
        result = Result(
            whole.fitted.part(number, number + 1), whole.schema, whole.settings, whole.dtype
        )
        labels = range(self.sides.shape[2]) if self._labels is None else self._labels[number]
        record = name_sides(self.sides[number], labels)
        return self._kind(**self._params).adopt(result, self._params, record, result.remarks())

    def __iter__(self) -> Iterator[Any]:
        return (self[number] for number in range(len(self)))

    def __repr__(self) -> str:
        return f"TreeBatch({len(self):,} trees, {self._kind(**self._params)!r})"

    def summary(self, level: float = 0.95, *, simultaneous: bool = False) -> pd.DataFrame:
        return summary_table(self.result.view, level, simultaneous)

    def splits(self) -> pd.DataFrame:
        return splits_table(self.result.view)

    def heterogeneity(self) -> pd.DataFrame:
        return heterogeneity_table(self.result.view)


def _chunks(batch: Batch, settings: Settings, chunk_size: int | None) -> list[tuple[int, int]]:
    if chunk_size is not None:
        check_whole("chunk_size", chunk_size, 1)
        return [
            (start, min(start + chunk_size, len(batch)))
            for start in range(0, len(batch), chunk_size)
        ]
    study = batch.study
    cost = take(
        offsets(study.cluster_costs(pairs=settings.variance == "pairwise")), study.replicates
    ).diff()
    units = take(study.network.bounds, study.replicates).diff()
    return cut_by_cost(
        cost + histogram_cost(settings, len(study.covariates), units), chunk_budget(study.device)
    )


def fit_replicates(
    kind: Any,
    params: dict[str, Any],
    settings: Settings,
    batch: Batch,
    discovery: Sequence[Sequence[Any]] | None,
    chunk_size: int | None,
) -> TreeBatch:
    if not isinstance(batch, Batch):
        raise InputError(
            f"fit_batch needs a batch from nct.stack or nct.simulate, not {type(batch).__name__}."
        )
    study, experiments, chosen, order = batch.study, batch.experiments, None, None
    if discovery is not None:
        if len(discovery) != len(batch):
            raise InputError(
                f"discovery needs a list of clusters for each of {len(batch)} replicates, not {len(discovery)}."
            )
        chosen = [
            chosen_clusters(own, batch.cluster_labels(r), f" in replicate {r}")
            for r, own in enumerate(discovery)
        ]
    starts = take(study.network.bounds, study.replicates).tolist()
    if experiments is not None and params["outcome_model"] is not None:
        order = np.concatenate(
            [own.order + start for own, start in zip(experiments, starts, strict=False)]
        )
    model = check_outcome_model(params["outcome_model"], settings.estimator, study, order)
    width, held_out = largest(study.replicates.diff()), params["estimate_on"] == "held_out"

    def fit(chunk: tuple[int, int]) -> tuple[Fitted, Tensor, list[str]]:
        first, last = chunk
        sample = batch.sample if last - first == len(batch) else Sample(study.part(first, last))
        own = chosen and chosen[first:last]
        plan = honest_plan(
            sample,
            own,
            params["discovery_fraction"],
            held_out,
            settings.seed,
            lambda r: f" in replicate {first + r}",
        )
        try:
            engine = Engine(
                sample,
                settings,
                model[:, starts[first] : starts[last]] if isinstance(model, Tensor) else model,
            )
        except TooManyPairs as error:
            number = int(torch.searchsorted(sample.study.replicates, error.cluster, right=True)) - 1
            refusal = batch[first + number].explain(
                error, error.cluster - int(sample.study.replicates[number])
            )
            raise InputError(f"Replicate {first + number}: {refusal}") from None
        sides = torch.stack([plan.discovery, plan.estimation], 1).bool()
        doubts = doubt_outcome(sample.outcome, settings.estimator)
        return engine.fit(plan), torch.nn.functional.pad(sides, (0, width - sides.shape[2])), doubts

    parts = map_chunks(fit, _chunks(batch, settings, chunk_size), study.device)
    sides = torch.cat([part[1] for part in parts])
    for doubt in max((part[2] for part in parts), key=len) + doubt_clusters(
        int(sides[:, 1].sum(1).min())
    ):
        warn(doubt)
    result = Result(
        join_fitted([part[0] for part in parts]), study.schema, settings, study.outcome.dtype
    )
    return TreeBatch(
        kind, params, result, sides, experiments and [own.clusters for own in experiments] or None
    )
