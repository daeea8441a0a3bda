"""Each unit's score ψ_i, for any effect and any estimator."""

from dataclasses import dataclass

import torch
from torch import Tensor

from nct_torch._lazy import lazy
from nct_torch.estimation.effect import EffectSet
from nct_torch.estimation.estimators import Estimator, Prediction
from nct_torch.estimation.rows import Groups, Rows
from nct_torch.kernels.tensors import offsets, take

_ROUNDING = 1e-12  # a difference this small, beside what was subtracted, is 0


@dataclass(frozen=True)
class Scores:
    """All are multiplied by the survey weights, if there are any."""

    value: Tensor  # (rows,) (Y_i - m_i(c_i)) / π_i
    residual: Tensor  # (effects, rows) a_i(c_i) times that: the part of ψ_i that the draw decides
    psi: Tensor  # (effects, rows)


def score(a: Tensor, error: Tensor, inverse: Tensor, expected: Tensor | None) -> Scores:
    """ψ_i = Σ_c a_i(c) m_i(c)  +  a_i(c_i) (Y_i - m_i(c_i)) / π_i.

    Source: the paper's Horvitz-Thompson estimator, which is the case m = 0, augmented as in Aronow
    and Samii (2017).

    Args:
        a: (effects, rows) a_i(c_i).
        error: (rows,) Y_i - m_i(c_i).
        inverse: (rows,) 1 / π_i.
        expected: (effects, rows) Σ_c a_i(c) m_i(c); None for 0.
    """
    value = error * inverse
    residual = a * value
    return Scores(value, residual, residual if expected is None else expected + residual)


def _difference(one: Tensor, other: Tensor) -> Tensor:
    """`one - other`, and exactly 0 where they differ by rounding alone."""
    gap = one - other
    return gap.mul_(gap.abs().gt_(other.abs().mul_(_ROUNDING)))


def combine_cells(weights: Tensor, means: Tensor) -> Tensor:
    """Σ_c a(c) m(c), from (effects, cells) or (effects, cells, columns), and (cells, columns)."""
    if weights.dim() == 2:
        total = weights @ means
    else:
        total = torch.zeros_like(weights[:, 0])
        for cell, mean in enumerate(means):
            total.addcmul_(weights[:, cell], mean)
    return total.mul_(total.abs().gt_(means.abs().amax(0).mul_(_ROUNDING)))


class Scorer:
    """Scores some rows, within whatever groups they are put."""

    def __init__(self, effects: EffectSet, estimator: Estimator, rows: Rows):
        self.effects = effects
        self.estimator = estimator
        self.rows = rows

    def subset(self, index: Tensor) -> "Scorer":
        other = Scorer(self.effects, self.estimator, self.rows.subset(index))
        if self.effects.scored:
            vars(other)["_own_scores"] = take(self._own_scores, index)
        return other

    @property
    def by_group(self) -> bool:
        """Whether the scores change when the rows are put in other groups."""
        return self.estimator.by_group and self.effects.weighs_cells

    def scores(self, groups: Groups, *, for_variance: bool = False) -> tuple[Scores, Scores]:
        """The scores and, if asked, those that their variance rests on; or the same twice."""
        rows = self.rows
        if not self.effects.weighs_cells:
            own = Scores(torch.zeros_like(rows.outcome), self._own_scores, self._own_scores)
            return own, own
        prediction = self.estimator.predict(rows, groups)
        error, expected, factor = rows.outcome, None, None
        if prediction is not None:
            error = _difference(rows.outcome, prediction.observed(rows))
            expected = rows.times_survey_weight(self._expected(prediction))
            factor = prediction.variance_factor(rows) if for_variance else None
        inverse = rows.times_survey_weight(rows.inverse_probability)
        plain = self._with_own_scores(score(self._observed_weights, error, inverse, expected))
        if factor is None:
            return plain, plain
        inflated = score(self._observed_weights, error * factor, inverse, expected)
        return plain, self._with_own_scores(inflated)

    @lazy
    def _observed_weights(self) -> Tensor:
        return self.effects.observed(self.rows.cell, self.rows.position)

    def _expected(self, prediction: Prediction) -> Tensor:
        weights, table, column = self.effects.weights[:, :-1], prediction.table, prediction.column
        if self.effects.alike:
            expected = combine_cells(weights, table)
            return expected if column is None else take(expected, column)
        means = table if column is None else take(table, column)
        return combine_cells(take(weights, self.rows.position), means)

    def _with_own_scores(self, scores: Scores) -> Scores:
        if self.effects.scored:
            scores.psi[self.effects.scored] = self._own_scores
            scores.residual[self.effects.scored] = self._own_scores
        return scores

    @lazy
    def _own_scores(self) -> Tensor:
        """Of the effects that give their own. They involve neighbours, counted or not."""
        rows = whole = self.rows
        if rows.sample.population != "positive_weight" or rows.survey_weight is not None:
            whole = Rows(
                rows.sample.for_population("all_units"), rows.replicate, rows.cluster_copies
            )
        baseline = torch.as_tensor(self.estimator.baseline(whole), device=whole.outcome.device)
        residual = _difference(whole.outcome, baseline.double()) * (whole.cell < whole.sample.cells)
        effects = [self.effects.effects[number] for number in self.effects.scored]
        psi = torch.stack([effect.scores(whole, residual) for effect in effects])
        if whole is not rows:
            first_row = offsets(whole.member_size)[:-1]
            shift = first_row - take(whole.position, first_row)
            psi = take(psi, rows.position + take(shift, rows.member))
        return rows.times_survey_weight(psi)
