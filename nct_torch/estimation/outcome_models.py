"""Outcome models for the adjusted estimator.

A model is trained on a tree's discovery rows. A row whose own cluster is among them is predicted by the
model that left out that cluster's fold, so no prediction depends on its own cluster's assignment.
"""

import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nct_torch._tensors import compact, count_up, sum_by, take, which
from nct_torch.data.labels import to_numpy
from nct_torch.errors import InputError
from nct_torch.estimation.rows import Rows

FOLDS = 5
_MOST_FEATURES = 300
_PRODUCTS_AT_ONCE = 4_000_000
_PENALTIES = [float("inf"), *(10 ** (power / 2) for power in range(8, -5, -1))]
_DF_COST = (
    1.4  # the usual inflation of degrees of freedom that stops cross-validation from undersmoothing
)


class OutcomeModel:
    def __init__(self, train: Rows):
        self.train = train
        self._features: dict[Rows, Tensor] = {}

    def predict(self, train_group: Tensor, rows: Rows, group: Tensor, groups: int) -> Tensor:
        """(cells, rows): each row's expected outcome in every cell."""
        raise NotImplementedError

    def fold(self, rows: Rows) -> Tensor:
        """The fold that each row's model leaves out; FOLDS for none."""
        rank = rows.rank_among(self.train)
        return (rank % FOLDS).masked_fill(rank < 0, FOLDS)

    def _raw(self, rows: Rows) -> Tensor:
        study = rows.sample.study
        columns = [rows.outcome.new_zeros(0, len(rows))]
        for values, labels in zip(study.covariates, study.schema.categories, strict=True):
            own = take(values, rows.position).double()[None]
            columns.append(
                own if labels is None else (own == count_up(len(labels), own)[:, None]).double()
            )
            if values.isnan().any():
                columns.append(own.isnan().double())
        return torch.cat(columns)

    def features(self, rows: Rows) -> Tensor:
        """(features, rows): numbers, dummies and missing-value flags, standardised on each tree's training rows."""
        if rows not in self._features:
            train, known = self.train, self._raw(self.train)
            count = sum_by(train.weigh(known.isfinite().double()), train.tree, train.trees).clamp(
                min=1
            )
            mean = sum_by(train.weigh(known.nan_to_num()), train.tree, train.trees) / count
            squares = (known - take(mean, train.tree)).nan_to_num().square()
            scale = (sum_by(train.weigh(squares), train.tree, train.trees) / count).sqrt()
            scale = scale.masked_fill(scale <= 1e-12 * mean.abs(), torch.inf)
            own = known if rows is train else self._raw(rows)
            self._features[rows] = (
                (own - take(mean, rows.tree)) / take(scale, rows.tree)
            ).nan_to_num()
        return self._features[rows]


class Ridge(OutcomeModel):
    """A linear model for each group and cell, its shrinkage chosen by generalised cross-validation."""

    def predict(self, train_group: Tensor, rows: Rows, group: Tensor, groups: int) -> Tensor:
        train, cells, x = self.train, self.train.sample.cells, self.features(rows)
        if len(x) > _MOST_FEATURES:
            raise InputError(
                f"The default outcome model takes {_MOST_FEATURES} features, and the covariates and their "
                f"categories make {len(x)}. Use fewer, or give an outcome_model."
            )
        present, local = compact(torch.cat([train_group, group]), groups)
        slot = (local[: len(train)] * FOLDS + self.fold(train)) * (cells + 1) + train.cell
        columns = torch.cat(
            [torch.ones_like(train.outcome)[None], self.features(train), train.outcome[None]]
        )
        width, step = len(columns), max(1, _PRODUCTS_AT_ONCE // len(columns) ** 2)
        moments = columns.new_zeros(width, width, len(present) * FOLDS * (cells + 1))
        for part, weighed, index in zip(
            *(v.split(step, -1) for v in (columns, train.weigh(columns), slot)), strict=True
        ):
            moments.scatter_add_(2, index.expand(width, width, -1), part[:, None] * weighed)
        moments = moments.view(width, width, -1, FOLDS, cells + 1)[..., :cells].permute(
            2, 3, 4, 0, 1
        )

        needed, model = compact(
            local[len(train) :] * (FOLDS + 1) + self.fold(rows), len(present) * (FOLDS + 1)
        )
        kept = (count_up(FOLDS, needed) != (needed % (FOLDS + 1))[:, None]).double()
        trained = torch.einsum("mf,mfcij->mcij", kept, moments[needed // (FOLDS + 1)])
        intercept, slopes = _solve(trained)
        prediction = take(intercept.T, model)
        for slope, column in zip(slopes.permute(2, 1, 0), x, strict=True):
            prediction.addcmul_(take(slope, model), column)
        return prediction


def _solve(moments: Tensor) -> tuple[Tensor, Tensor]:
    """Intercepts (models, cells) and slopes from the sums of products of [1, features, outcome]."""
    n = moments[..., 0, 0]
    pooled = moments[..., 0, -1].sum(1, keepdim=True) / n.sum(1, keepdim=True).clamp(min=1)
    means = moments[..., 0, 1:] / n.clamp(min=1)[..., None]
    centred = moments[..., 1:, 1:] - n[..., None, None] * means[..., :, None] * means[..., None, :]
    spread = centred.diagonal(dim1=-2, dim2=-1)[..., :-1] / n.clamp(min=1)[..., None]
    unit = spread.masked_fill(spread < 1e-9, torch.inf).rsqrt()
    values, vectors = torch.linalg.eigh(
        centred[..., :-1, :-1] * unit[..., None] * unit[..., None, :]
    )
    along = (vectors.mT @ (centred[..., :-1, -1] * unit)[..., None])[..., 0]
    values = values.clamp(min=0)[..., None, :]
    shrink = 1 / (
        values + values.new_tensor(_PENALTIES)[:, None]
    )  # (models, cells, penalties, features)
    squares = centred[..., -1, -1:] - (
        along.square()[..., None, :] * shrink * (2 - values * shrink)
    ).sum(-1)
    room = n[..., None] - 1 - _DF_COST * (values * shrink).sum(-1)
    best = (squares / room.square()).masked_fill(room < 1, torch.inf).argmin(-1)
    chosen = shrink.gather(-2, best[..., None, None].expand_as(values))[..., 0, :]
    slopes = (vectors @ (along * chosen)[..., None])[..., 0] * unit
    return torch.where(n > 0, means[..., -1] - (slopes * means[..., :-1]).sum(-1), pooled), slopes


class Regressor(OutcomeModel):
    """A copy of a scikit-learn regressor for each tree, cell and fold."""

    def __init__(self, train: Rows, regressor: Any):
        super().__init__(train)
        self.regressor = regressor
        self._predictions: dict[Rows, Tensor] = {}

    def predict(self, train_group: Tensor, rows: Rows, group: Tensor, groups: int) -> Tensor:
        if rows not in self._predictions:
            train, fold = self.train, self.fold(rows)
            prediction = rows.outcome.new_zeros(train.sample.cells, len(rows))
            for key in (rows.tree * (FOLDS + 1) + fold).unique().tolist():
                tree, left_out = divmod(key, FOLDS + 1)
                known = which((train.tree == tree) & (self.fold(train) != left_out))
                wanted = which((rows.tree == tree) & (fold == left_out))
                if len(known):
                    known = known.repeat_interleave(take(train.copies, known).long())
                    fitted = self._fit(known, to_numpy(take(self.features(rows), wanted)).T)
                    prediction[:, wanted] = torch.as_tensor(fitted, device=wanted.device)
            if not prediction.isfinite().all():
                raise InputError(
                    "The outcome_model predicted missing or infinite values. Use one that does not."
                )
            self._predictions[rows] = prediction
        return self._predictions[rows]

    def _fit(self, known: Tensor, wanted: np.ndarray) -> np.ndarray:
        train = self.train
        x, y, cell = (
            to_numpy(take(values, known)).T
            for values in (self.features(train), train.outcome, train.cell)
        )
        varies = np.ptp(x, axis=0) > 0
        fitted = np.full((train.sample.cells, len(wanted)), y.mean())
        for number in range(len(fitted)):
            if (inside := cell == number).sum() > 1 and varies.any():
                model = copy.deepcopy(self.regressor).fit(x[inside][:, varies], y[inside])
                fitted[number] = np.ravel(model.predict(wanted[:, varies]))
        return fitted


class Given(OutcomeModel):
    """The user's own predictions, (cells, units of the study)."""

    def __init__(self, train: Rows, predictions: Tensor):
        super().__init__(train)
        self.predictions = predictions

    def predict(self, train_group: Tensor, rows: Rows, group: Tensor, groups: int) -> Tensor:
        return take(self.predictions, rows.position)


def outcome_model_for(train: Rows, given: Any) -> OutcomeModel:
    """`given` is None, a regressor, or predictions that are already in the study's order."""
    if given is None:
        return Ridge(train)
    return Given(train, given) if isinstance(given, Tensor) else Regressor(train, given)
