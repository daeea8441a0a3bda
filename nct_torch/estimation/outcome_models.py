"""Outcome models for the adjusted estimator.

A model is trained on a tree's discovery clusters, which are divided into folds. A discovery row is
predicted by a model that was trained without its fold. So no prediction depends on the treatments
in the row's own cluster.
"""

import copy
import random
import threading
from collections.abc import Iterator
from contextlib import contextmanager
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
from nct_torch.kernels.tensors import (
    arange_like,
    batched_eigh,
    safe_divide,
    sum_by,
    take,
    unique_inverse,
    which,
)

FOLDS = 5
_MOST_FEATURES = 300
_PENALTIES = [float("inf"), *(10 ** (power / 2) for power in range(8, -5, -1))]
_DF_COST = 1.4  # Cross-validation multiplies the degrees of freedom by this, to avoid overfitting.
_USER_MODEL_LOCK = threading.RLock()


def covariate_features(rows: Rows, most_categories: int | None = None) -> Tensor:
    """Return the covariates as regressors, of shape (features, rows).

    A categorical covariate becomes one dummy for each category, and is left out if it has more than
    `most_categories`. Missing numbers stay NaN, and a covariate with any is followed by a 0/1 flag.
    """
    study = rows.sample.study
    values = take(study.covariates, rows.position).double()
    if not any(study.has_missing) and all(labels is None for labels in study.schema.categories):
        return values
    columns = [values[:0]]
    for column, labels, has_missing in zip(
        values[:, None], study.schema.categories, study.has_missing, strict=True
    ):
        if labels is None:
            columns.append(column)
        elif most_categories is None or len(labels) <= most_categories:
            columns.append((column == arange_like(len(labels), column)[:, None]).double())
        if has_missing:
            columns.append(column.isnan().double())
    return torch.cat(columns)


class OutcomeModel:
    """The base class of the outcome models. `train` holds the training rows of all the trees."""

    def __init__(self, train: Rows):
        self.train = train
        self._features: dict[Rows, Tensor] = {}

    def predict(self, rows: Rows, groups: Groups) -> Tensor:
        """Return each row's expected outcome in every cell, as (cells, rows)."""
        raise NotImplementedError

    def fold(self, rows: Rows) -> Tensor:
        """Return the cross-fitting fold of each row's cluster, or `FOLDS` if not in training."""
        return rows.cluster_rank_in(self.train, FOLDS)

    @lazy
    def _mean_and_scale(self) -> tuple[Tensor, Tensor]:
        """The mean and the standard deviation of each feature in each tree's training rows."""
        train, features = self.train, covariate_features(self.train)

        def sum_by_tree(values: Tensor) -> Tensor:
            return sum_by(train.times_copies(values), train.tree, train.trees)

        count = train.tree_count
        if any(train.sample.study.has_missing):
            count = sum_by_tree(features.isfinite().double())
        mean = sum_by_tree(features.nan_to_num()) / count.clamp(min=1)
        centred = features.sub_(take(mean, train.tree)).nan_to_num_()
        scale = (sum_by_tree(centred.square()) / count.clamp(min=1)).sqrt()
        scale = scale.masked_fill(scale <= 1e-12 * mean.abs(), torch.inf)
        self._features[train] = centred.div_(take(scale, train.tree))
        return mean, scale

    def features(self, rows: Rows) -> Tensor:
        """Return the standardised `covariate_features`, with missing values set to the mean."""
        if rows.origin is not None:
            return take(self.features(rows.origin[0]), rows.origin[1])
        mean, scale = self._mean_and_scale
        if rows not in self._features:
            centred = covariate_features(rows).sub_(take(mean, rows.tree)).nan_to_num_()
            self._features[rows] = centred.div_(take(scale, rows.tree))
        return self._features[rows]


class Ridge(OutcomeModel):
    """A linear model for each group and cell, with a penalty from generalised cross-validation."""

    # A cache of the last call's training rows, their groups and their sums of products.
    _previous: tuple[Rows, Tensor, Tensor] | None = None

    def predict(self, rows: Rows, groups: Groups) -> Tensor:
        x = self.features(rows)
        if len(x) > _MOST_FEATURES:
            raise InputError(
                f"The default outcome model takes {_MOST_FEATURES} features, and the covariates "
                f"and their categories make {len(x)}. Use fewer, or give an outcome_model."
            )
        # If `groups.of_training` is None, the model is trained on `rows` themselves.
        train = rows if groups.of_training is None else self.train
        of_training = groups.of_row if groups.of_training is None else groups.of_training
        present, group = unique_inverse(torch.cat([of_training, groups.of_row]), groups.count)
        products = self._sums_of_products(train, group[: len(train)], len(present))

        # Fit one model for each combination of group and left-out fold that occurs in `rows`.
        key = group[len(train) :] * (FOLDS + 1) + self.fold(rows)
        needed, model = unique_inverse(key, len(present) * (FOLDS + 1))
        uses_fold = (arange_like(FOLDS, needed) != (needed % (FOLDS + 1))[:, None]).double()
        by_model = uses_fold[:, None] @ products.index_select(0, needed // (FOLDS + 1)).flatten(2)
        by_model = by_model.view(len(needed), *products.shape[2:])
        intercept, slopes = solve_ridge(by_model[..., _triangle_positions(len(x) + 2, x.device)])
        prediction = take(intercept.T, model)
        for slope, column in zip(slopes.permute(2, 1, 0).contiguous(), x, strict=True):
            prediction.addcmul_(take(slope, model), column)
        untrained = take(by_model[..., 0].sum(1) == 0, model)
        return prediction.add_(take(self._mean_outcome, rows.tree)).masked_fill_(untrained, 0)

    @lazy
    def _mean_outcome(self) -> Tensor:
        """Each tree's mean outcome, which is subtracted to keep the sums of squares accurate."""
        train = self.train
        total = sum_by(train.times_copies(train.outcome), train.tree, train.trees)
        return safe_divide(total, train.tree_count)

    def _sums_of_products(self, train: Rows, group: Tensor, n_groups: int) -> Tensor:
        """Return X'X for X = [1, features, outcome], in each group, fold and cell.

        If each group is a union of the previous call's groups (as a node is the union of its
        children), the previous call's sums are added up instead of being computed again.
        """
        if tuning.MERGED_MOMENTS and self._previous is not None and self._previous[0] is train:
            _, finer_group, products = self._previous
            union = group.new_zeros(len(products)).scatter_(0, finer_group, group)
            if torch.equal(take(union, finer_group), group):
                merged = products.new_zeros(n_groups, *products.shape[1:])
                return merged.index_add_(0, union, products)
        n_slots = train.sample.cells + 1
        slot = (group * FOLDS + self.fold(train)) * n_slots + train.cell
        centred = train.outcome - take(self._mean_outcome, train.tree)
        columns = torch.cat([torch.ones_like(centred)[None], self.features(train), centred[None]])
        weighted = train.times_copies(columns)
        triangle = [
            sum_by(weighted[: row + 1] * column, slot, n_groups * FOLDS * n_slots)
            for row, column in enumerate(columns)
        ]
        products = torch.cat(triangle).view(-1, n_groups, FOLDS, n_slots)[..., :-1]
        self._previous = train, group, products.permute(1, 2, 3, 0).contiguous()
        return self._previous[2]


def _triangle_positions(width: int, device: torch.device) -> Tensor:
    """Return the indexes that expand a lower triangle, stored row by row, to a symmetric matrix."""
    index = torch.arange(width, device=device)
    row = torch.maximum(index, index[:, None])
    return row * (row + 1) // 2 + torch.minimum(index, index[:, None])


@dataclass(frozen=True)
class SeededRegressor:
    """The user's regressor, and the seed of the fit."""

    regressor: Any
    seed: int

    @contextmanager
    def seeded(self) -> Iterator[None]:
        """Let one thread at a time run the user's code, with seeded global random generators.

        The generators' states are restored afterwards, and torch's gradients are switched on.
        """
        with _USER_MODEL_LOCK, torch.inference_mode(False), torch.enable_grad():
            states = torch.get_rng_state(), np.random.get_state(), random.getstate()
            torch.default_generator.manual_seed(self.seed % 2**63)
            np.random.seed(self.seed % 2**32)
            random.seed(self.seed)
            try:
                yield
            finally:
                torch.set_rng_state(states[0])
                np.random.set_state(states[1])
                random.setstate(states[2])

    def fresh(self) -> Any:
        """Return an untrained copy, in which every unset `random_state` has been seeded."""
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
            training = which((train.tree == tree) & (train_fold != left_out))
            predicted = which((rows.tree == tree) & (fold == left_out))
            if len(training):
                training = training.repeat_interleave(take(train.copies, training).long())
                fitted = self._fit(training, to_numpy(take(self.features(rows), predicted)).T)
                prediction[:, predicted] = torch.as_tensor(fitted, device=predicted.device)
        if not prediction.isfinite().all():
            raise InputError(
                "The outcome_model predicted missing or infinite values. Use one that does not."
            )
        self._predictions[rows] = prediction
        return prediction

    def _fit(self, training: Tensor, predicted: np.ndarray) -> np.ndarray:
        """Train on the rows `training`, and predict outcomes in each cell for new features."""
        train = self.train
        x = to_numpy(take(self.features(train), training)).T
        y = to_numpy(take(train.outcome, training))
        cell = to_numpy(take(train.cell, training))
        varies = np.ptp(x, axis=0) > 0
        fitted = np.full((train.sample.cells, len(predicted)), y.mean())
        for number in range(len(fitted)):
            inside = cell == number
            if inside.sum() < 2 or not varies.any():
                continue
            if np.ptp(y[inside]) == 0:  # Skip the regressor, whose rounding would mimic effects.
                fitted[number] = y[inside][0]
                continue
            with self.given.seeded():
                model = self.given.fresh()
                model.fit(x[inside][:, varies], y[inside])
                fitted[number] = np.ravel(to_numpy(model.predict(predicted[:, varies])))
        return fitted


class Given(OutcomeModel):
    """Fixed predictions that the user supplied, with shape (cells, units of the study)."""

    def __init__(self, train: Rows, predictions: Tensor):
        super().__init__(train)
        self.predictions = predictions

    def predict(self, rows: Rows, groups: Groups) -> Tensor:
        return take(self.predictions, rows.position)


def outcome_model_for(train: Rows, given: Tensor | SeededRegressor | None) -> OutcomeModel:
    if given is None:
        return Ridge(train)
    return Given(train, given) if isinstance(given, Tensor) else Regressor(train, given)


def solve_ridge(moments: Tensor) -> tuple[Tensor, Tensor]:
    """Fit a ridge regression for each model and cell, and return the intercepts and the slopes.

    `moments[model, cell]` is the matrix X'X for X = [1, features, outcome].
    Generalised cross-validation picks each penalty. An empty cell gets the mean of all cells.
    """
    n = moments[..., 0, 0]
    pooled = moments[..., 0, -1].sum(1, keepdim=True) / n.sum(1, keepdim=True).clamp(min=1)
    means = moments[..., 0, 1:] / n.clamp(min=1)[..., None]
    centred = moments[..., 1:, 1:] - n[..., None, None] * means[..., :, None] * means[..., None, :]

    # Scale the features within the cell, and rotate them to be uncorrelated.
    spread = centred.diagonal(dim1=-2, dim2=-1)[..., :-1] / n.clamp(min=1)[..., None]
    scale = spread.masked_fill(spread < 1e-9, torch.inf).rsqrt()
    values, vectors = batched_eigh(centred[..., :-1, :-1] * scale[..., None] * scale[..., None, :])
    projection = (vectors.mT @ (centred[..., :-1, -1] * scale)[..., None])[..., 0]
    values = values.clamp(min=0)[..., None, :]

    # Generalised cross-validation minimises the residual sum of squares divided by (n - df)².
    shrink = 1 / (values + values.new_tensor(_PENALTIES)[:, None])  # (..., penalties, features)
    explained = (projection.square()[..., None, :] * shrink * (2 - values * shrink)).sum(-1)
    squares = centred[..., -1, -1:] - explained
    residual_df = n[..., None] - 1 - _DF_COST * (values * shrink).sum(-1)
    best = (squares / residual_df.square()).masked_fill(residual_df < 1, torch.inf).argmin(-1)

    chosen = shrink.gather(-2, best[..., None, None].expand_as(values))[..., 0, :]
    slopes = (vectors @ (projection * chosen)[..., None])[..., 0] * scale
    intercept = means[..., -1] - (slopes * means[..., :-1]).sum(-1)
    return torch.where(n > 0, intercept, pooled), slopes
