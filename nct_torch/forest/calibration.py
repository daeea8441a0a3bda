"""A forest's out-of-bag predictions against effects that the design measures."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nct_torch._lazy import lazy
from nct_torch._options import Variance
from nct_torch.data.experiment import Experiment
from nct_torch.errors import InputError
from nct_torch.estimation.diagnostics import analysis_warnings
from nct_torch.estimation.effect import EffectSet
from nct_torch.estimation.groups import (
    effects_in_groups,
    effects_table,
    outcome_model_of,
    per_unit_of,
)
from nct_torch.estimation.inference import inference_columns
from nct_torch.estimation.registry import ESTIMATORS
from nct_torch.estimation.rows import Groups, Rows, usable_clusters
from nct_torch.estimation.scores import Scorer
from nct_torch.forest.ensemble import Standing
from nct_torch.inputs.labels import to_numpy
from nct_torch.inputs.study import TooManyPairs, check_pairs
from nct_torch.kernels.tensors import map_fields, sum_by, take
from nct_torch.tree.settings import Settings

# One cluster's outcomes shape another's predictions, and the other's shape its own. Where nothing
# but noise shapes them, each such product enters the slope twice, and the sandwich sees half of
# the variance.
_MUTUAL_DEPENDENCE = 2
_BY_CLUSTER = "The sorted groups take the cluster variance: there are too many dependent pairs."


def calibration_slope(rows: Rows, psi: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The slope of the scores on centred predictions `x`, its variance, and the clusters behind it.

    β = Σ x_i (ψ_i - mean ψ) / Σ x_i², with twice the cluster-robust variance. Both arguments are
    (effects, rows); x is NaN for a unit without a prediction.
    Source: Chernozhukov, Demirer, Duflo and Fernández-Val's best linear predictor.
    """
    members = len(rows.member_tree)
    clusters = (sum_by(x.isfinite().double(), rows.member, members) > 0).sum(1).double()
    x = x.nan_to_num()
    centred = psi - rows.size * psi.sum(1, keepdim=True) / rows.size.sum()
    products = sum_by(x * centred, rows.member, members)
    squares = sum_by(rows.size * x.square(), rows.member, members)
    slope = products.sum(1) / squares.sum(1)
    sandwich = (products - slope[:, None] * squares).square().sum(1) / squares.sum(1).square()
    return slope, _MUTUAL_DEPENDENCE * sandwich * clusters / (clusters - 1), clusters


class ForestCheck:
    """`standing` covers all the experiment's units, in the study's order."""

    def __init__(
        self, experiment: Experiment, settings: Settings, outcome_model: object, standing: Standing
    ):
        self.experiment = experiment
        self.settings = settings
        self.outcome_model = outcome_model
        self.standing = map_fields(lambda own: own.to(experiment.study.device), standing)
        self.sample = experiment.sample.for_population(settings.population)

    def remarks(self) -> list[str]:
        """On the units that cannot be ranked."""
        unranked = take(self.standing.rank, self.sample.unit).isnan().any(0)
        if not (count := int(unranked.sum())):
            return []
        return [
            f"{count:,} units have no out-of-bag prediction, and are left out: no bag of trees "
            "without their cluster has an estimate. Raise n_trees."
        ]

    def _finish(self, table: pd.DataFrame, warnings: list[str]) -> pd.DataFrame:
        table.attrs = {
            "estimator": self.settings.estimator,
            "warnings": list(dict.fromkeys(warnings + self.remarks())),
        }
        return table

    @lazy
    def variance(self) -> Variance:
        """The forest's own, which its fit may never have needed."""
        if self.settings.variance == "pairwise":
            try:
                check_pairs(self.sample.study)
            except TooManyPairs:
                return "cluster"
        return self.settings.variance

    def sorted_groups(self, groups: int, level: float) -> pd.DataFrame:
        settings = self.settings
        if groups > len(self.sample.unit):
            raise InputError(
                f"groups is {groups:,}, but only {len(self.sample.unit):,} units count. Lower it."
            )
        warnings = [] if self.variance == settings.variance else [_BY_CLUSTER]
        # The targets come along because they, too, decide which units are counted.
        effects = tuple(dict.fromkeys(settings.report + settings.effects))
        tables = []
        for number, effect in enumerate(settings.report):
            quantile = (self.standing.rank[number] * groups).clamp(max=groups - 1)
            group = quantile.nan_to_num(groups).long()  # a last group for those without a rank
            estimates, found = effects_in_groups(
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
            table.insert(2, "predicted", self._mean_prediction(number, group, groups))
            tables.append(table)
            warnings += found
        table = pd.concat(tables).sort_values("group", kind="stable", ignore_index=True)
        return self._finish(table, warnings)

    def _mean_prediction(self, effect: int, group: Tensor, groups: int) -> np.ndarray:
        prediction = take(self.standing.prediction[effect], self.sample.unit)
        weight = (
            torch.ones_like(prediction)
            if self.sample.survey_weight is None
            else self.sample.survey_weight
        )
        sums = torch.stack([weight * prediction, weight])
        total, size = sum_by(sums, take(group, self.sample.unit), groups + 1)
        return to_numpy(total / size)[:groups]

    @torch.inference_mode()
    def calibration(self, level: float) -> pd.DataFrame:
        sample = self.sample
        name = self.settings.estimator
        rows = Rows(sample, sample.replicate_bounds[:1], usable_clusters(sample).long())
        model = outcome_model_of(self.experiment, self.outcome_model, name, 0)
        effects = EffectSet(self.settings.report, sample, per_unit_of(self.experiment))
        scores, _ = Scorer(effects, ESTIMATORS[name](rows, model), rows).scores(
            Groups(1, rows.tree)
        )
        x = take(self.standing.deviation, rows.position)
        slope, variance, clusters = map(to_numpy, calibration_slope(rows, scores.psi, x))
        figures = SimpleNamespace(estimate=slope, std_error=np.sqrt(variance), df=clusters - 1)
        columns = inference_columns(figures, level)
        tail = columns["p_value"] / 2
        columns["p_value"] = np.where(slope > 0, tail, 1 - tail)
        table = pd.DataFrame({"effect": list(map(str, effects.effects))} | columns)
        warnings = self.experiment.warnings + analysis_warnings(effects, ESTIMATORS[name], False)
        return self._finish(table, warnings)
