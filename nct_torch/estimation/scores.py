"""Each unit's score ψ_i, for any effect and any estimator. An estimate is a mean of scores."""

from dataclasses import dataclass

import torch
from torch import Tensor

from nct_torch import _tuning as tuning
from nct_torch._lazy import lazy
from nct_torch.estimation.effect import EffectSet
from nct_torch.estimation.estimators import Estimator, Prediction
from nct_torch.estimation.rows import CellSums, Groups, Rows, cell_sums, select_rows
from nct_torch.kernels.tensors import offsets, safe_divide, sum_by, take

_ROUNDING = 1e-12  # A difference this small, relative to its terms, is treated as 0.


@dataclass(frozen=True)
class Scores:
    """Scores and their parts. All are multiplied by the survey weights, if there are any."""

    value: Tensor  # (rows,) the weighted error (Y_i - m_i(c_i)) / π_i.
    residual: Tensor  # (effects, rows) `value` times the effect's weight on the observed cell.
    psi: Tensor  # (effects, rows) the whole score ψ_i: the predicted effect plus `residual`.


def score(a: Tensor, error: Tensor, inverse: Tensor, expected: Tensor | None) -> Scores:
    """Return ψ_i = Σ_c a_i(c) m_i(c)  +  a_i(c_i) (Y_i - m_i(c_i)) / π_i.

    Source: the paper's Horvitz-Thompson estimator, which is the case m = 0, augmented as in Aronow
    and Samii (2017).

    Args:
        a: (effects, rows) the effect's weight on the observed cell, a_i(c_i).
        error: (rows,) the outcome minus its prediction in the observed cell, Y_i - m_i(c_i).
        inverse: (rows,) the inverse probability of the observed cell, 1 / π_i.
        expected: (effects, rows) the predicted effect Σ_c a_i(c) m_i(c), or None for 0.
    """
    value = error * inverse
    residual = a * value
    return Scores(value, residual, residual if expected is None else expected + residual)


def exact_difference(one: Tensor, other: Tensor) -> Tensor:
    """Return `one - other`, which is exactly 0 where the two differ only by rounding."""
    difference = one - other
    return difference.mul_(difference.abs().gt_(other.abs().mul_(_ROUNDING)))


def centre_scores(rows: Rows, psi: Tensor, groups: Groups) -> Tensor:
    """Subtract from the scores (effects, rows) their mean in each group."""
    size = sum_by(rows.size, groups.of_row, groups.count)
    mean = safe_divide(sum_by(rows.times_copies(psi), groups.of_row, groups.count), size)
    return exact_difference(psi, rows.times_survey_weight(take(mean, groups.of_row)))


def combine_cells(weights: Tensor, means: Tensor) -> Tensor:
    """Return each effect's weighted sum of the cell means, with shape (effects, columns).

    `means` is (cells, columns), and `weights` is (effects, cells) or (effects, cells, columns).
    """
    if weights.dim() == 2:
        total = weights @ means
    else:
        total = torch.zeros_like(weights[:, 0])
        for cell, mean in enumerate(means):
            total.addcmul_(weights[:, cell], mean)
    return total.mul_(total.abs().gt_(means.abs().amax(0).mul_(_ROUNDING)))


@dataclass(frozen=True)
class VarianceScores:
    """The scores that a variance is computed from.

    For contrasts of cell means, the weighted errors in `value` are enough, because they can be
    summed by cell and then combined into effects. `scores` is None in that case.
    """

    effects: EffectSet
    rows: Rows
    value: Tensor  # (rows,) the weighted error (Y_i - m_i(c_i)) / π_i.
    scores: Scores | None

    def sum_scores(self, index: Tensor, size: int) -> Tensor:
        """Sum the scores of the rows that have the same `index`. The result is (effects, size).

        Each row counts once, even if its cluster was drawn several times. The sums may leave out a
        term that is the same for all units of a group.
        """
        if self.scores is not None:
            return sum_by(self.scores.psi, index, size)
        weights = self.effects.weights
        slot = index.long().add(self.rows.cell, alpha=size)
        return weights @ sum_by(self.value, slot, weights.shape[1] * size).view(-1, size)

    def residual_powers(self, groups: Groups, power: int) -> Tensor:
        """Sum `Scores.residual` to the `power` 2 or 4, for each effect, group and cell."""
        values = self.value if self.scores is None else self.scores.residual
        return self._sum_powers(values, groups, power)

    def weight_powers(self, groups: Groups, power: int) -> Tensor:
        """Raise each outcome's weight in the estimate to `power`, which is 2 or 4, and sum them.

        The result has the shape (effects, groups, cells + 1).
        """
        rows = self.rows
        weight = rows.times_survey_weight(rows.inverse_probability)
        if not self.effects.same_for_all_units:
            weight = self.effects.observed(rows.cell, rows.position) * weight
        return self._sum_powers(weight, groups, power)

    def _sum_powers(self, values: Tensor, groups: Groups, power: int) -> Tensor:
        """Sum `values ** power` by group and cell. 1-D values first get each effect's weight."""
        n_slots = self.rows.sample.cells + 1
        powers = values.square() if power == 2 else values.square().square_()
        slot = self.rows.cell.add(groups.of_row, alpha=n_slots)
        sums = sum_by(self.rows.times_copies(powers), slot, groups.count * n_slots)
        sums = sums.unflatten(-1, (-1, n_slots))
        return sums if values.dim() == 2 else self.effects.weights[:, None].pow(power) * sums


@dataclass(frozen=True, eq=False)
class Scorer:
    """Computes the scores of some rows, within whatever groups the rows are put in."""

    effects: EffectSet
    estimator: Estimator
    rows: Rows
    known_custom_scores: Tensor | None = None

    def subset(self, index: Tensor) -> "Scorer":
        """Return a scorer for some of the rows."""
        custom = take(self._custom_scores, index) if self.effects.custom else None
        return Scorer(self.effects, self.estimator, self.rows.subset(index), custom)

    @property
    def depends_on_group(self) -> bool:
        """Whether the scores change when the rows are put in other groups."""
        return self.estimator.depends_on_group and self.effects.weighs_cells

    def scores(self, groups: Groups) -> Scores:
        """Return the scores, whose mean in a group is the estimate for that group."""
        return self._scores(self._predict(groups), None)

    def estimates_from_sums(self, sums: CellSums) -> Tensor | None:
        """Return the estimates (effects, groups) if sums by cell determine them, or else None."""
        if not (tuning.BY_CELL and self.effects.combines_cell_means):
            return None
        means = self.estimator.cell_means(sums)
        return None if means is None else combine_cells(self.effects.weights, means.T)

    def estimate(self, groups: Groups) -> tuple[Tensor, VarianceScores]:
        """Return each effect's estimate in each group, and the scores to compute variances from."""
        rows = self.rows
        sums = cell_sums(rows, groups)
        prediction = self._predict(groups)
        factor = None if prediction is None else prediction.variance_factor(rows)
        if (estimate := self.estimates_from_sums(sums)) is not None:
            value = self._error(prediction, factor) * self._inverse_probability
            return estimate, VarianceScores(self.effects, rows, value, None)
        scores = self._scores(prediction, None)
        total = sum_by(rows.times_copies(scores.psi), groups.of_row, groups.count)
        if factor is not None:
            scores = self._scores(prediction, factor)
        return total / sums.size.sum(1), VarianceScores(self.effects, rows, scores.value, scores)

    def _predict(self, groups: Groups) -> Prediction | None:
        return self.estimator.predict(self.rows, groups) if self.effects.weighs_cells else None

    def _error(self, prediction: Prediction | None, factor: Tensor | None) -> Tensor:
        if prediction is None:
            return self.rows.outcome
        error = exact_difference(self.rows.outcome, prediction.observed(self.rows))
        return error if factor is None else error.mul_(factor)

    def _scores(self, prediction: Prediction | None, factor: Tensor | None) -> Scores:
        rows = self.rows
        if not self.effects.weighs_cells:
            return Scores(torch.zeros_like(rows.outcome), self._custom_scores, self._custom_scores)
        expected = None
        if prediction is not None:
            expected = rows.times_survey_weight(self._predicted_effects(prediction))
        error = self._error(prediction, factor)
        scores = score(self._observed_weights, error, self._inverse_probability, expected)
        if self.effects.custom:
            scores.psi[self.effects.custom] = self._custom_scores
            scores.residual[self.effects.custom] = self._custom_scores
        return scores

    @lazy
    def _observed_weights(self) -> Tensor:
        return self.effects.observed(self.rows.cell, self.rows.position)

    @lazy
    def _inverse_probability(self) -> Tensor:
        return self.rows.times_survey_weight(self.rows.inverse_probability)

    def _predicted_effects(self, prediction: Prediction) -> Tensor:
        """Return each row's predicted effects Σ_c a_i(c) m_i(c), with shape (effects, rows)."""
        weights, table, column = self.effects.weights[:, :-1], prediction.table, prediction.column
        if self.effects.same_for_all_units:
            expected = combine_cells(weights, table)
            return expected if column is None else take(expected, column)
        means = table if column is None else take(table, column)
        return combine_cells(take(weights, self.rows.position), means)

    @lazy
    def _custom_scores(self) -> Tensor:
        """The scores of the effects that define their own `scores` method.

        These can depend on a unit's neighbours, so they are computed on whole clusters, including
        the units that the analysis leaves out. A unit with no outcome, a survey weight of 0, or
        excluded by the option `count` gets a residual of 0, so that only its treatment matters.
        """
        if self.known_custom_scores is not None:
            return self.known_custom_scores
        rows = whole = self.rows
        if len(rows.sample.unit) < len(rows.sample.all_cells):
            everyone = rows.sample.for_population("all_units")
            whole = select_rows(everyone, rows.replicate, rows.cluster_copies)
        baseline = torch.as_tensor(self.estimator.baseline(whole), device=whole.outcome.device)
        residual = exact_difference(whole.outcome, baseline.double())
        residual *= take(whole.sample.for_population("with_outcome").counted, whole.position)
        effects = [self.effects.effects[number] for number in self.effects.custom]
        psi = torch.stack([effect.scores(whole, residual) for effect in effects])
        if whole is not rows:
            first_row = offsets(whole.clusters.n_rows)[:-1]
            position_to_row = first_row - take(whole.position, first_row)
            psi = take(psi, rows.position + take(position_to_row, rows.cluster))
        return rows.times_survey_weight(psi)
