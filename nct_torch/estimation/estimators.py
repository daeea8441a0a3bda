"""The three estimators. They differ only in the prediction m_i(c) that enters the score."""

from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from nct_torch.estimation.outcome_models import outcome_model_for
from nct_torch.estimation.rows import CellSums, Groups, Rows, cell_sums
from nct_torch.kernels.tensors import safe_divide, sum_by, take


@dataclass(frozen=True)
class Prediction:
    """m_i(c), as a table (cells, columns) and each row's column; None for a column per row."""

    table: Tensor
    column: Tensor | None = None

    def observed(self, rows: Rows) -> Tensor:
        """m_i(c_i). A unit in no cell has no weight, so any value will do for it."""
        cell = rows.cell.clamp(max=len(self.table) - 1)
        if self.column is None:
            return self.table.gather(0, cell.long()[None])[0]
        return take(self.table.flatten(), torch.add(self.column, cell, alpha=self.table.shape[1]))

    def variance_factor(self, rows: Rows) -> Tensor | None:
        """What multiplies each residual in the variance, if anything."""
        return None


class Estimator:
    """An estimator for one set of trees.

    Args:
        discovery: the rows that a model may be trained on.
        outcome_model: the user's, checked.
    """

    name: ClassVar[str]  # as users give it
    label: ClassVar[str]  # as results show it
    by_group: ClassVar[bool] = True  # False only if m is 0, so that no score depends on the node
    trains: ClassVar[bool] = False  # whether m comes from the discovery rows, not the group's own
    fewest: ClassVar[int] = 1  # units that each cell needs for a standard error

    def __init__(self, discovery: Rows, outcome_model: Any = None):
        self.discovery = discovery

    def predict(self, rows: Rows, groups: Groups) -> Prediction | None:
        """m_i(c); None for 0."""
        return None

    def baseline(self, rows: Rows) -> Tensor | float:
        """What R_i takes off Y_i. It must not depend on the treatments of i's own cluster."""
        return 0.0

    def cell_means(self, sums: CellSums) -> Tensor | None:
        """(groups, slots) the estimated mean of each cell, if these sums are all that it takes."""
        return None


class HorvitzThompson(Estimator):
    """m = 0, so a cell's mean is Σ (Y_i / π_i) / N. Source: the paper, after Aronow and Samii."""

    name = "ht"
    label = "Horvitz-Thompson"
    by_group = False

    def cell_means(self, sums: CellSums) -> Tensor:
        return sums.outcome / sums.size.sum(1, keepdim=True)


class Hajek(Estimator):
    """m is the group's weighted cell means, μ_c = Σ (Y_i / π_i) / T_c. Source: Hájek (1971)."""

    name = "hajek"
    label = "Hajek"
    fewest = 2

    def cell_means(self, sums: CellSums) -> Tensor:
        """An empty cell takes the mean of the others, so that a shift of Y changes nothing."""
        pooled = safe_divide(sums.outcome.sum(1, keepdim=True), sums.total.sum(1, keepdim=True))
        return torch.where(sums.total > 0, sums.outcome / sums.total, pooled)

    def predict(self, rows: Rows, groups: Groups) -> Prediction:
        sums = cell_sums(rows, groups)
        return _CellMeans(self.cell_means(sums)[:, :-1].T.contiguous(), groups.of_row, sums)

    def baseline(self, rows: Rows) -> Tensor:
        """The mean outcome of the other clusters on this side of the honest split."""

        def in_others(values: Tensor) -> Tensor:
            own = sum_by(rows.times_survey_weight(values), rows.member, len(rows.member_tree))
            whole = sum_by(own * rows.member_copies, rows.member_tree, rows.trees)
            return take(whole, rows.member_tree) - own

        observed = (rows.cell < rows.sample.cells).double()
        return take(safe_divide(in_others(rows.outcome), in_others(observed)), rows.member)


@dataclass(frozen=True)
class _CellMeans(Prediction):
    column: Tensor
    sums: CellSums | None = None

    def variance_factor(self, rows: Rows) -> Tensor:
        """(N / T_c) / (1 - h_i), with h_i = 1 / (π_i T_c). Without it small samples undercover.

        N counts the group's units for which the cell is possible.
        """
        assert self.sums is not None
        groups, slots = self.sums.total.shape
        slot = rows.cell.add(self.column, alpha=slots)
        size = self.sums.size.sum(1, keepdim=True).expand(-1, slots)
        if rows.sample.population != "eligible":
            probabilities = rows.sample.probabilities
            possible = take(
                probabilities.log_probability.isfinite().T,
                take(probabilities.unit_type, rows.position),
            )
            size = sum_by(possible * rows.size, self.column, groups).T
            size = torch.nn.functional.pad(size, (0, 1))
        others = take(self.sums.total.flatten(), slot) - rows.times_survey_weight(
            rows.inverse_probability
        )
        return safe_divide(take(size.flatten(), slot), others)  # others is T_c (1 - h_i)


class Adjusted(Estimator):
    """m is a model of the outcome, fitted on other clusters, so the estimate stays unbiased.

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
        """The outcome that the model expects under the design: Σ_c π_i(c) m_i(c)."""
        m = self.model.predict(rows, Groups(rows.trees, rows.tree, self.discovery.tree))
        probabilities = rows.sample.probabilities
        return (
            take(
                probabilities.log_probability.exp().T, take(probabilities.unit_type, rows.position)
            )
            * m
        ).sum(0)
