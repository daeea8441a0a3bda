"""Compare a forest's out-of-bag predictions with design-based estimates of the effects."""

from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nct_torch._lazy import lazy
from nct_torch._options import Variance
from nct_torch.data.experiment import Experiment
from nct_torch.data.sample import Sample
from nct_torch.errors import Finding, InputError, unique_findings
from nct_torch.estimation.diagnostics import analysis_findings
from nct_torch.estimation.effect import Effect, EffectSet
from nct_torch.estimation.groups import (
    effects_in_groups,
    effects_table,
    outcome_model_of,
    per_unit_of,
    variance_used,
)
from nct_torch.estimation.inference import inference_columns
from nct_torch.estimation.registry import ESTIMATORS
from nct_torch.estimation.rows import Groups, Rows, all_rows
from nct_torch.estimation.scores import Scorer
from nct_torch.forest.ensemble import PredictionRanks
from nct_torch.inputs.labels import to_numpy
from nct_torch.inputs.study import TooManyPairs, check_pairs
from nct_torch.kernels.tensors import sum_by, take
from nct_torch.tree.settings import Settings

_CLUSTER_VARIANCE = Finding(
    "cluster_variance",
    "The sorted groups use the cluster variance, because the pairwise one is not available",
)


def calibration_slope(rows: Rows, psi: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Regress scores on centred predictions. Return the slope, its variance and the cluster count.

    β = Σ x_i (ψ_i - mean ψ) / Σ x_i². Both `psi` and `x` are (effects, rows), and x is NaN for a
    unit without a prediction. A cluster's predictions are built from the other clusters' outcomes.
    The product of the outcomes of clusters A and B thus enters β twice: as A's score times A's
    prediction, and as B's score times B's prediction. Without heterogeneity, this makes the
    variance twice the cluster-robust variance.
    Source: Chernozhukov, Demirer, Duflo and Fernández-Val's best linear predictor.
    """

    def sum_by_cluster(values: Tensor) -> Tensor:
        return sum_by(values, rows.cluster, len(rows.clusters))

    clusters = (sum_by_cluster(x.isfinite().double()) > 0).sum(1).double()
    x = x.nan_to_num()
    centred = psi - rows.size * psi.sum(1, keepdim=True) / rows.size.sum()
    products = sum_by_cluster(x * centred)
    squares = sum_by_cluster(rows.size * x.square())
    slope = products.sum(1) / squares.sum(1)
    sandwich = (products - slope[:, None] * squares).square().sum(1) / squares.sum(1).square()
    return slope, 2 * sandwich * clusters / (clusters - 1), clusters


@dataclass(frozen=True)
class ForestCheck:
    """Checks a forest's out-of-bag predictions on the experiment that it was fitted on."""

    experiment: Experiment
    settings: Settings
    outcome_model: Any
    ranks: PredictionRanks  # The ranks of all units' predictions, in the study's unit order.

    @property
    def effects(self) -> tuple[Effect, ...]:
        """The predicted and the targeted effects, which together decide which units are used."""
        return tuple(dict.fromkeys(self.settings.report + self.settings.effects))

    @property
    def sample(self) -> Sample:
        return self.experiment.sample.for_population(self.settings.population)

    @lazy
    def variance(self) -> Variance:
        """The forest's variance estimator, or "cluster" if there are too many dependent pairs."""
        try:
            if self.settings.variance == "pairwise":
                check_pairs(self.sample.study)
        except TooManyPairs:
            return "cluster"
        return variance_used(self.experiment, self.effects, self.settings.variance)

    def remarks(self) -> list[Finding]:
        """Return a note if some units have no out-of-bag prediction."""
        unranked = int(take(self.ranks.rank, self.sample.unit).isnan().any(0).sum())
        headline = f"{unranked:,} units have no out-of-bag prediction, and are left out"
        detail = "No bag of trees without their cluster has an estimate. Raise `n_trees`."
        return [Finding("no_out_of_bag_prediction", headline, detail)] if unranked else []

    def sorted_groups(self, groups: int, level: float) -> pd.DataFrame:
        """Group the units by quantiles of each predicted effect, and estimate it in each group."""
        settings, sample, effects = self.settings, self.sample, self.effects
        if groups > len(sample.unit):
            raise InputError(
                f"groups={groups} is more than the {len(sample.unit):,} analysed units. Lower it."
            )
        fell_back = settings.variance == "pairwise" and self.variance == "cluster"
        warnings = [_CLUSTER_VARIANCE] if fell_back else []
        tables = []
        for effect, rank, prediction in zip(
            settings.report, self.ranks.rank, self.ranks.prediction, strict=True
        ):
            # Units without a rank go to one extra group, which is not shown.
            group = (rank * groups).clamp(max=groups - 1).nan_to_num(groups).long()
            estimates, effect_warnings = effects_in_groups(
                self.experiment,
                group,
                groups + 1,
                effects,
                settings.estimator,
                self.variance,
                self.outcome_model,
            )
            table = effects_table(estimates, range(1, groups + 2), effects, level)
            table = table[table["effect"] == str(effect)].iloc[:groups]
            table.insert(2, "predicted", _group_means(sample, prediction, group, groups))
            tables.append(table)
            warnings += effect_warnings
        table = pd.concat(tables).sort_values("group", kind="stable", ignore_index=True)
        return self._with_attrs(table, warnings)

    @torch.inference_mode()
    def calibration(self, level: float) -> pd.DataFrame:
        """Estimate each effect's calibration slope, and test that it is above 0."""
        experiment, sample = self.experiment, self.sample
        estimator = ESTIMATORS[self.settings.estimator]
        rows = all_rows(sample)
        model = outcome_model_of(experiment, self.outcome_model, self.settings.estimator, 0)
        effects = EffectSet(self.settings.report, sample, per_unit_of(experiment))
        scores = Scorer(effects, estimator(rows, model), rows).scores(Groups(1, rows.tree))
        deviation = take(self.ranks.deviation, rows.position)
        slope, variance, clusters = map(to_numpy, calibration_slope(rows, scores.psi, deviation))
        estimates = SimpleNamespace(estimate=slope, std_error=np.sqrt(variance), df=clusters - 1)
        columns = inference_columns(estimates, level)
        tail = columns["p_value"] / 2
        columns["p_value"] = np.where(slope > 0, tail, 1 - tail)
        table = pd.DataFrame({"effect": list(map(str, effects.effects))} | columns)
        warnings = experiment.warnings + analysis_findings(effects, estimator, False)
        return self._with_attrs(table, warnings)

    def _with_attrs(self, table: pd.DataFrame, warnings: list[Finding]) -> pd.DataFrame:
        warnings = unique_findings(warnings + self.remarks())
        table.attrs = {"estimator": self.settings.estimator, "warnings": warnings}
        return table


def _group_means(sample: Sample, values: Tensor, group: Tensor, groups: int) -> np.ndarray:
    """Return the survey-weighted mean of `values` in each group, omitting the unranked units."""
    values = take(values, sample.unit)
    weight = torch.ones_like(values) if sample.survey_weight is None else sample.survey_weight
    sums = torch.stack([weight * values, weight])
    total, size = sum_by(sums, take(group, sample.unit), groups + 1)
    return to_numpy(total / size)[:groups]
