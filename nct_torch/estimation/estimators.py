"""The three estimators. They differ only in m_i(c), the predicted outcome of unit i in cell c."""

from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from nct_torch.estimation.outcome_models import outcome_model_for
from nct_torch.estimation.rows import CellSums, Groups, Rows, cell_sums
from nct_torch.kernels.tensors import safe_divide, sum_by, take

_NEGLIGIBLE_WEIGHT = 1e-6  # A typical unit has a weight of 1.


@dataclass(frozen=True)
class Prediction:
    """The predicted outcome m_i(c) of each row i in each cell c."""

    table: Tensor  # (cells, columns) the predictions, with a column for each row or each group.
    column: Tensor | None = None  # Each row's column in `table`; None if row i uses column i.

    def observed(self, rows: Rows) -> Tensor:
        """Return each row's prediction in its observed cell. It is arbitrary if there is none."""
        cell = rows.cell.clamp(max=len(self.table) - 1)
        if self.column is None:
            return self.table.gather(0, cell.long()[None])[0]
        return take(self.table.flatten(), torch.add(self.column, cell, alpha=self.table.shape[1]))

    def variance_factor(self, rows: Rows) -> Tensor | None:
        """Return the factor that inflates each residual in the variance, or None for no factor."""
        return None


class Estimator:
    """The base class of the estimators. Each set of trees has its own instance.

    An estimator subtracts a predicted outcome from each observed outcome before weighting it. A
    group is a set of rows in which effects are estimated, such as a node of a tree.

    Args:
        discovery: the rows that an outcome model may be trained on.
        outcome_model: the user's regressor or fixed predictions, or None for ridge regression.

    Attributes:
        name: the value of the `estimator` option.
        label: the name that results show.
        depends_on_group: whether a row's predicted outcome depends on its group. This is false
            for Horvitz-Thompson, whose predictions are all 0.
        trains: whether the predictions come from a model that is trained on the discovery rows.
        min_cell_units: how many units each cell needs for a standard error.
    """

    name: ClassVar[str]
    label: ClassVar[str]
    depends_on_group: ClassVar[bool] = True
    trains: ClassVar[bool] = False
    min_cell_units: ClassVar[int] = 1

    def __init__(self, discovery: Rows, outcome_model: Any = None):
        self.discovery = discovery

    def predict(self, rows: Rows, groups: Groups) -> Prediction | None:
        """Return each row's predicted outcome in every cell, or None if all predictions are 0."""
        return None

    def baseline(self, rows: Rows) -> Tensor | float:
        """Return the value to subtract from each outcome, for effects that define their own scores.

        The value must not depend on the treatments in the unit's own cluster.
        """
        return 0.0

    def cell_means(self, sums: CellSums) -> Tensor | None:
        """Return each group's estimated cell means, or None if `sums` do not determine them."""
        return None


class HorvitzThompson(Estimator):
    """Estimates a cell's mean as Σ (Y_i / π_i) / N. Source: the paper, after Aronow and Samii."""

    name = "ht"
    label = "Horvitz-Thompson"
    depends_on_group = False

    def cell_means(self, sums: CellSums) -> Tensor:
        return sums.outcome / sums.size.sum(1, keepdim=True)


class Hajek(Estimator):
    """Estimates a cell's mean as Σ (Y_i / π_i) / Σ (1 / π_i). Source: Hájek (1971)."""

    name = "hajek"
    label = "Hajek"
    min_cell_units = 2

    def cell_means(self, sums: CellSums) -> Tensor:
        """Return the weighted cell means.

        An empty cell gets the group's pooled mean, so adding a constant to Y changes no effect.
        """
        pooled = safe_divide(sums.outcome.sum(1, keepdim=True), sums.total.sum(1, keepdim=True))
        return torch.where(sums.total > 0, sums.outcome / sums.total, pooled)

    def predict(self, rows: Rows, groups: Groups) -> Prediction:
        sums = cell_sums(rows, groups)
        return _CellMeans(self.cell_means(sums)[:, :-1].T.contiguous(), groups.of_row, sums)

    def baseline(self, rows: Rows) -> Tensor:
        """Return the mean outcome in the other clusters of `rows`, leaving out each row's own."""
        return mean_of_other_clusters(rows)


def mean_of_other_clusters(
    rows: Rows, weight: Tensor | float = 1.0, default: Tensor | float = 0.0
) -> Tensor:
    """Return, for each row, the weighted mean outcome in the other clusters of its tree.

    The mean is over the analysed units with an outcome. If their weights sum to 0, use `default`.
    """
    clusters = rows.clusters
    is_counted = take(rows.sample.for_population("with_outcome").counted, rows.position)
    weight = rows.times_survey_weight(is_counted.double() * weight)

    def sum_over_other_clusters(values: Tensor) -> Tensor:
        by_cluster = sum_by(values, rows.cluster, len(clusters))
        by_tree = sum_by(by_cluster * clusters.copies, clusters.tree, rows.trees)
        return take(take(by_tree, clusters.tree) - by_cluster, rows.cluster)

    total, total_weight = map(sum_over_other_clusters, (weight * rows.outcome, weight))
    return torch.where(total_weight > _NEGLIGIBLE_WEIGHT, total / total_weight, default)


@dataclass(frozen=True)
class _CellMeans(Prediction):
    column: Tensor
    sums: CellSums | None = None

    def variance_factor(self, rows: Rows) -> Tensor:
        """Return (N / T_c) / (1 - h_i), a small-sample correction that multiplies each residual.

        T_c is the sum of the weights 1 / π in the unit's cell, and h_i is the unit's share of that
        sum. N is the number of the group's units that could have been in that cell.
        """
        assert self.sums is not None
        n_groups, n_slots = self.sums.total.shape
        slot = rows.cell.add(self.column, alpha=n_slots)
        size = self.sums.size.sum(1, keepdim=True).expand(-1, n_slots)
        if rows.sample.population != "eligible":
            probabilities = rows.sample.probabilities
            unit_type = take(probabilities.unit_type, rows.position)
            possible = take(probabilities.log_probability.isfinite().T, unit_type)
            size = sum_by(possible * rows.size, self.column, n_groups).T
            size = torch.nn.functional.pad(size, (0, 1))
        weight = rows.times_survey_weight(rows.inverse_probability)
        weight_of_others = take(self.sums.total.flatten(), slot).sub_(weight)  # T_c (1 - h_i)
        return take(size.flatten(), slot).div_(weight_of_others).nan_to_num_(0, 0, 0)


class Adjusted(Estimator):
    """Subtracts a model's predicted outcomes. Fitting it on other clusters avoids any bias.

    Source: Aronow and Samii's (2017) covariate adjustment, with cross-fitting.
    """

    name = "adjusted"
    label = "adjusted"
    trains = True

    def __init__(self, discovery: Rows, outcome_model: Any = None):
        super().__init__(discovery)
        self.model = outcome_model_for(discovery, outcome_model)

    def predict(self, rows: Rows, groups: Groups) -> Prediction:
        return Prediction(self.model.predict(rows, groups))

    def baseline(self, rows: Rows) -> Tensor:
        """Return the outcome that the model expects under the design, Σ_c π_i(c) m_i(c)."""
        predicted = self.model.predict(rows, Groups(rows.trees, rows.tree, self.discovery.tree))
        probabilities = rows.sample.probabilities
        unit_type = take(probabilities.unit_type, rows.position)
        return (take(probabilities.log_probability.exp().T, unit_type) * predicted).sum(0)
