"""Outcome models for the adjusted estimator.

A model is trained on a tree's discovery rows. A row whose own cluster is among them is predicted by
the model that left out that cluster's fold, so no prediction depends on its own cluster's draw.
"""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nct_torch import _tuning as tuning
from nct_torch._lazy import lazy
from nct_torch.errors import InputError
from nct_torch.estimation.rows import Groups, Rows
from nct_torch.inputs.labels import to_numpy
from nct_torch.kernels.tensors import arange_like, safe_divide, sum_by, take, unique_inverse, which

FOLDS = 5
_MOST_FEATURES = 300


class OutcomeModel:
    def __init__(self, train: Rows):
        self.train = train
        self._features: dict[Rows, Tensor] = {}

    def predict(self, rows: Rows, groups: Groups) -> Tensor:
        """(cells, rows): each row's expected outcome in every cell."""
        raise NotImplementedError

    def fold(self, rows: Rows) -> Tensor:
        """The fold that each row's model leaves out; FOLDS for none."""
        rank = rows.rank_among(self.train)
        return (rank % FOLDS).masked_fill(rank < 0, FOLDS)

    def _raw(self, rows: Rows) -> Tensor:
        study = rows.sample.study
        columns = [rows.outcome.new_zeros(0, len(rows))]
        for values, labels, gaps in zip(
            study.covariates, study.schema.categories, self._has_gaps, strict=True
        ):
            own = take(values, rows.position).double()[None]
            dummies = None if labels is None else own == arange_like(len(labels), own)[:, None]
            columns.append(own if dummies is None else dummies.double())
            if gaps:
                columns.append(own.isnan().double())
        return torch.cat(columns)

    @lazy
    def _has_gaps(self) -> list[bool]:
        return self.train.sample.study.covariates.sum(1).isnan().tolist()

    @lazy
    def _standards(self) -> tuple[Tensor, Tensor]:
        """The features' means and spreads on each tree's training rows, (features, trees)."""
        train, known = self.train, self._raw(self.train)

        def add_up(values: Tensor) -> Tensor:
            return sum_by(train.times_copies(values), train.tree, train.trees)

        count = add_up(known.isfinite().double()) if any(self._has_gaps) else train.tree_count
        mean = add_up(known.nan_to_num()) / count.clamp(min=1)
        centred = known.sub_(take(mean, train.tree)).nan_to_num_()
        scale = (add_up(centred.square()) / count.clamp(min=1)).sqrt()
        scale = scale.masked_fill(scale <= 1e-12 * mean.abs(), torch.inf)
        self._features[train] = centred.div_(take(scale, train.tree))
        return mean, scale

    def features(self, rows: Rows) -> Tensor:
        """(features, rows): numbers, dummies and flags for missing values, all standardised."""
        if rows.origin is not None:
            return take(self.features(rows.origin[0]), rows.origin[1])
        mean, scale = self._standards
        if rows not in self._features:
            centred = self._raw(rows).sub_(take(mean, rows.tree)).nan_to_num_()
            self._features[rows] = centred.div_(take(scale, rows.tree))
        return self._features[rows]


class Ridge(OutcomeModel):
    """A linear model for each group and cell, shrunk by generalised cross-validation."""

    _last: tuple[Rows, Tensor, Tensor] | None = None  # training rows, their groups, and moments

    def predict(self, rows: Rows, groups: Groups) -> Tensor:
        x = self.features(rows)
        if len(x) > _MOST_FEATURES:
            raise InputError(
                f"The default outcome model takes {_MOST_FEATURES} features, and the covariates "
                f"and their categories make {len(x)}. Use fewer, or give an outcome_model."
            )
        # The rows are training rows themselves, unless the groups of those are given too.
        train = rows if groups.of_training is None else self.train
        of_training = groups.of_row if groups.of_training is None else groups.of_training
        present, group = unique_inverse(torch.cat([of_training, groups.of_row]), groups.count)
        moments = self._moments(train, group[: len(train)], len(present))

        key = group[len(train) :] * (FOLDS + 1) + self.fold(rows)
        needed, model = unique_inverse(key, len(present) * (FOLDS + 1))
        kept = (arange_like(FOLDS, needed) != (needed % (FOLDS + 1))[:, None]).double()
        trained = kept[:, None] @ moments.index_select(0, needed // (FOLDS + 1)).flatten(2)
        trained = trained.view(len(needed), *moments.shape[2:])
        intercept, slopes = solve_ridge(trained[..., _symmetric(len(x) + 2, x.device)])
        prediction = take(intercept.T, model)
        untrained = take(trained[..., 0].sum(1) == 0, model)
        for slope, column in zip(slopes.permute(2, 1, 0).contiguous(), x, strict=True):
            prediction.addcmul_(take(slope, model), column)
        return prediction.add_(take(self._level, rows.tree)).masked_fill_(untrained, 0)

    @lazy
    def _level(self) -> Tensor:
        """(trees,) what is taken off the outcome, so that its squares do not swamp its spread."""
        train = self.train
        return safe_divide(
            sum_by(train.times_copies(train.outcome), train.tree, train.trees), train.tree_count
        )

    def _moments(self, train: Rows, group: Tensor, groups: int) -> Tensor:
        """(groups, folds, cells, products) sums of the products of [1, features, outcome].

        Where the groups are unions of the last ones, as a tree's nodes are, their sums are added.
        """
        if tuning.MERGED_MOMENTS and self._last is not None and self._last[0] is train:
            _, finer, moments = self._last
            union = group.new_zeros(len(moments)).scatter_(0, finer, group)
            if torch.equal(take(union, finer), group):
                merged = moments.new_zeros(groups, *moments.shape[1:])
                return merged.index_add_(0, union, moments)
        slots = train.sample.cells + 1
        slot = (group * FOLDS + self.fold(train)) * slots + train.cell
        ones = torch.ones_like(train.outcome)
        centred = train.outcome - take(self._level, train.tree)
        columns = torch.cat([ones[None], self.features(train), centred[None]])
        weighed = train.times_copies(columns)
        products = [
            sum_by(weighed[: row + 1] * column, slot, groups * FOLDS * slots)
            for row, column in enumerate(columns)
        ]
        moments = torch.cat(products).view(-1, groups, FOLDS, slots)[..., :-1]
        self._last = train, group, moments.permute(1, 2, 3, 0).contiguous()
        return self._last[2]


def _symmetric(width: int, device: torch.device) -> Tensor:
    """(width, width) the place of each entry in a list of the lower triangle, row by row."""
    index = torch.arange(width, device=device)
    row = torch.maximum(index, index[:, None])
    return row * (row + 1) // 2 + torch.minimum(index, index[:, None])


@dataclass(frozen=True)
class SeededRegressor:
    """The user's regressor, and the seed of the fit."""

    regressor: Any
    seed: int

    def fresh(self) -> Any:
        """A copy that has learnt nothing, with every unset `random_state` in it seeded."""
        if not hasattr(self.regressor, "get_params"):
            return copy.deepcopy(self.regressor)
        try:
            from sklearn.base import clone
        except ImportError:
            model = type(self.regressor)(**copy.deepcopy(self.regressor.get_params(deep=False)))
        else:
            model = clone(self.regressor)
        unseeded = [
            name
            for name, value in model.get_params().items()
            if name.rpartition("__")[2] == "random_state" and value is None
        ]
        if unseeded:
            model.set_params(**dict.fromkeys(unseeded, self.seed % 2**32))
        return model


class Regressor(OutcomeModel):
    """A fresh copy of a scikit-learn regressor for each tree, cell and fold."""

    def __init__(self, train: Rows, given: SeededRegressor):
        super().__init__(train)
        self.given = given
        self._predictions: dict[Rows, Tensor] = {}

    def predict(self, rows: Rows, groups: Groups) -> Tensor:
        if rows.origin is not None:
            return take(self.predict(rows.origin[0], groups), rows.origin[1])
        if rows in self._predictions:
            return self._predictions[rows]
        train = self.train
        fold = self.fold(rows)
        train_fold = self.fold(train)
        prediction = rows.outcome.new_zeros(train.sample.cells, len(rows))
        for key in (rows.tree * (FOLDS + 1) + fold).unique().tolist():
            tree, left_out = divmod(key, FOLDS + 1)
            known = which((train.tree == tree) & (train_fold != left_out))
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
        return prediction

    def _fit(self, known: Tensor, wanted: np.ndarray) -> np.ndarray:
        train = self.train
        x = to_numpy(take(self.features(train), known)).T
        y = to_numpy(take(train.outcome, known))
        cell = to_numpy(take(train.cell, known))
        varies = np.ptp(x, axis=0) > 0
        fitted = np.full((train.sample.cells, len(wanted)), y.mean())
        for number in range(len(fitted)):
            inside = cell == number
            if inside.sum() < 2 or not varies.any():
                continue
            if np.ptp(y[inside]) == 0:  # a regressor's own rounding would look like an effect
                fitted[number] = y[inside][0]
                continue
            with torch.inference_mode(False), torch.enable_grad():  # it may train with torch
                model = self.given.fresh()
                model.fit(x[inside][:, varies], y[inside])
                fitted[number] = np.ravel(to_numpy(model.predict(wanted[:, varies])))
        return fitted


class Given(OutcomeModel):
    """The user's own predictions, (cells, units of the study)."""

    def __init__(self, train: Rows, predictions: Tensor):
        super().__init__(train)
        self.predictions = predictions

    def predict(self, rows: Rows, groups: Groups) -> Tensor:
        return take(self.predictions, rows.position)


def outcome_model_for(train: Rows, given: Tensor | SeededRegressor | None) -> OutcomeModel:
    if given is None:
        return Ridge(train)
    return Given(train, given) if isinstance(given, Tensor) else Regressor(train, given)


_PENALTIES = [float("inf"), *(10 ** (power / 2) for power in range(8, -5, -1))]
_DF_COST = 1.4  # the usual inflation of degrees of freedom, which stops undersmoothing


def _eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    flat = matrices.flatten(0, -3)
    values, vectors = zip(*map(torch.linalg.eigh, flat.split(tuning.MATRICES)), strict=True)
    return torch.cat(values).view(matrices.shape[:-1]), torch.cat(vectors).view(matrices.shape)


def solve_ridge(moments: Tensor) -> tuple[Tensor, Tensor]:
    """Intercepts (models, cells) and slopes, each with the penalty that GCV prefers.

    `moments` (models, cells, width, width) holds the sums of products of [1, features, outcome].
    A cell with no unit takes its model's mean outcome.
    """
    n = moments[..., 0, 0]
    pooled = moments[..., 0, -1].sum(1, keepdim=True) / n.sum(1, keepdim=True).clamp(min=1)
    means = moments[..., 0, 1:] / n.clamp(min=1)[..., None]
    centred = moments[..., 1:, 1:] - n[..., None, None] * means[..., :, None] * means[..., None, :]

    # Scale the features within the cell, and rotate them to be uncorrelated.
    spread = centred.diagonal(dim1=-2, dim2=-1)[..., :-1] / n.clamp(min=1)[..., None]
    unit = spread.masked_fill(spread < 1e-9, torch.inf).rsqrt()
    values, vectors = _eigh(centred[..., :-1, :-1] * unit[..., None] * unit[..., None, :])
    along = (vectors.mT @ (centred[..., :-1, -1] * unit)[..., None])[..., 0]
    values = values.clamp(min=0)[..., None, :]

    # Generalised cross-validation: the residual sum of squares over (n - df)².
    shrink = 1 / (values + values.new_tensor(_PENALTIES)[:, None])  # (..., penalties, features)
    explained = (along.square()[..., None, :] * shrink * (2 - values * shrink)).sum(-1)
    squares = centred[..., -1, -1:] - explained
    room = n[..., None] - 1 - _DF_COST * (values * shrink).sum(-1)
    best = (squares / room.square()).masked_fill(room < 1, torch.inf).argmin(-1)

    chosen = shrink.gather(-2, best[..., None, None].expand_as(values))[..., 0, :]
    slopes = (vectors @ (along * chosen)[..., None])[..., 0] * unit
    intercept = means[..., -1] - (slopes * means[..., :-1]).sum(-1)
    return torch.where(n > 0, intercept, pooled), slopes
