"""Each unit's score under the three estimators."""

from dataclasses import dataclass

from torch import Tensor

from nct_torch._options import Estimator
from nct_torch._tensors import sum_by, take
from nct_torch.estimation.rows import Rows

_ROUNDING = 1e-12  # a residual this small beside its outcome is zero


@dataclass(frozen=True)
class Scores:
    value: Tensor  # (rows,) the outcome, or its residual, over the probability of the observed cell
    signed: Tensor  # (effects, rows) the value with the sign of its cell: the part of the score that varies
    psi: Tensor  # (effects, rows) the score
    means: Tensor | None = None  # (groups, slots) Hájek's cell means
    totals: Tensor | None = None  # (groups, slots) the sums of weights behind them

    @staticmethod
    def of(value: Tensor, rows: Rows, signs: Tensor) -> "Scores":
        signed = take(signs, rows.cell).mul_(value)
        return Scores(value, signed, signed)


def _residual(rows: Rows, fitted: Tensor) -> Tensor:
    residual = rows.outcome - fitted
    return residual.mul_(residual.abs() > _ROUNDING * fitted.abs()).mul_(rows.inverse)


def score(
    estimator: Estimator,
    rows: Rows,
    group: Tensor,
    groups: int,
    signs: Tensor,
    prediction: Tensor | None,
) -> Scores:
    """The scores of rows within their groups. `prediction` (cells, rows) is the adjusted estimator's model."""
    if estimator == "ht":
        return Scores.of(rows.outcome * rows.inverse, rows, signs)
    if prediction is not None:
        observed = prediction.gather(0, rows.cell.long().clamp(max=len(prediction) - 1)[None])[0]
        scores = Scores.of(_residual(rows, observed), rows, signs)
        return Scores(scores.value, scores.signed, scores.signed + signs[:, :-1] @ prediction)
    slots = signs.shape[1]
    slot, weight = rows.cell.add(group, alpha=slots), rows.weigh(rows.inverse)
    totals = sum_by(weight, slot, groups * slots)
    means = sum_by(weight * rows.outcome, slot, groups * slots) / totals.clamp(min=1)
    scores = Scores.of(_residual(rows, take(means, slot)), rows, signs)
    return Scores(
        scores.value, scores.signed, scores.psi, means.view(-1, slots), totals.view(-1, slots)
    )


def hajek_for_variance(
    scores: Scores, totals: Tensor, rows: Rows, group: Tensor, size: Tensor, signs: Tensor
) -> Scores:
    """Hájek's residuals times (N / T_c) / (1 - h_i), without which small samples undercover."""
    others = (
        take(totals.flatten(), rows.cell.add(group, alpha=signs.shape[1])) - rows.inverse
    )  # T_c (1 - h_i)
    return Scores.of(scores.value * take(size, group) / others.clamp(min=1), rows, signs)
