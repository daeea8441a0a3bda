"""Effects on all clusters, in groups that were chosen beforehand."""

import dataclasses
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nct_torch._options import Variance, check_choice
from nct_torch.data.experiment import Experiment
from nct_torch.design.exposure import cells_of
from nct_torch.errors import Finding, InputError
from nct_torch.estimation.diagnostics import analysis_findings, note_findings
from nct_torch.estimation.effect import Effect, EffectSet, PerUnit, common_population
from nct_torch.estimation.estimates import Estimates, estimate_groups, note_column
from nct_torch.estimation.inference import inference_columns
from nct_torch.estimation.outcome_models import SeededRegressor
from nct_torch.estimation.pair_terms import find_pair_terms
from nct_torch.estimation.registry import estimator_named
from nct_torch.estimation.rows import CellSums, Groups, Rows, all_rows
from nct_torch.estimation.scores import Scorer
from nct_torch.estimation.takeup import (
    add_takeup_effects,
    check_estimator_is_linear,
    involves_takeup,
)
from nct_torch.estimation.variance import uses_pairwise_variance
from nct_torch.inputs.labels import encode, locate, to_numpy
from nct_torch.inputs.study import Study
from nct_torch.kernels.tensors import sum_by, take

ROOT_RULE = "all"

_DEPENDENT_MODEL = Finding(
    "dependent_outcome_model",
    "Ties run between the clusters, so the outcome model is not quite independent of the units "
    "that it predicts, and the adjusted estimates have a bias that is small only in large "
    "samples",
    'Compare them with estimator="hajek".',
)


def per_unit_of(experiment: Experiment) -> PerUnit:
    """Return a function that reads a number, an array or a column's name as a value per unit."""
    return lambda given, role: experiment.table.numbers(given, role)


def outcome_model_of(experiment: Experiment, given: Any, estimator: str, seed: int) -> Any:
    """Check the user's `outcome_model`, and return None, a regressor or fixed predictions."""

    def read(*arguments: Any) -> Tensor:
        return experiment.table.matrix(*arguments)

    return check_outcome_model(given, estimator, seed, experiment.study, read)


def read_groups(experiment: Experiment, by: Any) -> tuple[Tensor, list[Any]]:
    """Return each unit's group number and the groups' labels. Missing values form a last group."""
    device = experiment.study.device
    if by is None:
        return torch.zeros(len(experiment), dtype=torch.int64, device=device), [ROOT_RULE]
    values = experiment.table.series(by, "grouping `by`")
    codes, labels = encode(values, "The grouping `by`")
    if isinstance(values.dtype, pd.CategoricalDtype):
        order = locate(labels, list(values.cat.categories)).argsort()
        codes = np.append(order.argsort(), -1)[codes]
        labels = [labels[position] for position in order]
    if (codes < 0).any():
        codes = np.where(codes < 0, len(labels), codes)
        labels = [*labels, "(missing)"]
    return torch.as_tensor(codes[experiment.order].astype(np.int64), device=device), labels


@torch.inference_mode()
def effects_in_groups(
    experiment: Experiment,
    group: Tensor,
    n_groups: int,
    effects: Sequence[Effect],
    estimator: str,
    variance: Variance,
    outcome_model: Any = None,
    *,
    with_warnings: bool = True,
) -> tuple[Estimates, list[Finding]]:
    """Return the estimates for each group, and a list of warnings.

    `group` holds each unit's group number, with the units sorted by cluster.
    """
    kind = estimator_named(estimator)
    check_choice("variance", variance, Variance)
    check_estimator_is_linear(effects, estimator)
    model = outcome_model_of(experiment, outcome_model, estimator, 0)
    sample = experiment.sample.for_population(common_population(effects))
    effect_set = EffectSet(effects, sample, per_unit_of(experiment))
    rows = all_rows(sample)
    groups = Groups(n_groups, take(group, rows.position))
    raw_outcomes = not kind.depends_on_group and not involves_takeup(effects)
    with experiment.explaining():
        pairwise = uses_pairwise_variance(sample, variance)
        pairs = find_pair_terms(effect_set, pairwise, raw_outcomes=raw_outcomes)
    pairs = pairs and pairs.on(rows)

    def estimate(rows: Rows) -> Estimates:
        return estimate_groups(Scorer(effect_set, kind(rows, model), rows), groups, variance, pairs)

    estimates = add_takeup_effects(effects, estimate(rows), rows, estimate)
    if not with_warnings:
        return estimates, []
    findings = experiment.warnings + analysis_findings(effect_set, kind, pairs is not None)
    findings += note_findings(effects, estimates.note)
    if kind.trains and not isinstance(model, Tensor) and not experiment.study.network.closed:
        findings.append(_DEPENDENT_MODEL)
    return estimates, findings


def variance_used(
    experiment: Experiment, effects: Sequence[Effect], variance: Variance
) -> Variance:
    """Return the variance that is really used, "pairwise" or "cluster", given the user's choice."""
    sample = experiment.sample.for_population(common_population(effects))
    return "pairwise" if uses_pairwise_variance(sample, variance).all() else "cluster"


def check_outcome_model(
    given: Any, estimator: str, seed: int, study: Study, read: Callable[..., Tensor]
) -> Tensor | SeededRegressor | None:
    """Check the user's `outcome_model`, and return None, a regressor or predictions (cells, units).

    `read` turns the user's predictions into a matrix, and is called like `UnitTable.matrix`.
    """
    cells, units = cells_of(study.exposure), study.network.size
    if given is None:
        return None
    if not estimator_named(estimator).trains:
        raise InputError(
            f'outcome_model needs estimator="adjusted", not {estimator!r}. Set it, or leave the '
            "model out."
        )
    if isinstance(given, type):
        raise InputError(
            f"outcome_model must be a regressor, not its class. Write {given.__name__}()."
        )
    if hasattr(given, "fit") and hasattr(given, "predict"):
        return SeededRegressor(given, seed)
    if isinstance(given, str):
        raise InputError(
            f"outcome_model is the text {given!r}. Give a regressor, predictions, or None for "
            "ridge regression. A saved fit keeps only its model's description: give the model "
            "again with set_params."
        )
    expected = (
        "outcome_model must be a regressor with fit and predict, or finite predictions of shape "
        f"{(units, len(cells))} (a column per cell) or {(units,)}"
    )
    if not hasattr(given, "__len__"):
        raise InputError(f"{expected}; not {given!r}.")
    try:
        values = read(given, "outcome_model", cells)
    except InputError as error:
        raise InputError(f"{expected}. {error}") from None
    if values.shape[1] not in (1, len(cells)):
        raise InputError(f"{expected}; this one has shape {tuple(values.shape)}.")
    outcome = study.outcome[:, None]
    is_outcome = (values.to(outcome.dtype) == outcome) | outcome.isnan()
    if is_outcome.all() and values.amin() < values.amax():
        raise InputError(
            "`outcome_model` holds the outcome itself, which would make every effect 0. Give "
            "predictions that were made without the outcomes, such as a baseline measurement."
        )
    return values.T.contiguous().expand(len(cells), -1)


def effects_table(
    estimates: Estimates, labels: Sequence[Any], effects: Sequence[Any], level: float
) -> pd.DataFrame:
    """Return a table with one row for each group and effect."""
    names = [field.name for field in dataclasses.fields(estimates)]
    arrays = SimpleNamespace(**{name: to_numpy(getattr(estimates, name)) for name in names})
    keys = {
        "group": [label for label in labels for _ in effects],
        "effect": list(map(str, effects)) * len(labels),
    }
    others = {"n": arrays.n.repeat(len(effects)), "note": note_column(arrays)}
    return pd.DataFrame(keys | inference_columns(arrays, level) | others)


def resampled_effects(scorer: Scorer, groups: Groups, copies: Tensor) -> Tensor:
    """Estimate the effects in fixed groups under many resamplings of one tree's clusters.

    `copies[d, k]` is how many times cluster k occurs in draw d. The result has the shape (draws,
    groups, effects), and an estimate is NaN if a cell that it needs is empty.
    """
    rows, effects, estimator = scorer.rows, scorer.effects, scorer.estimator
    n_clusters = copies.shape[1]
    slot = take(rows.clusters.position, rows.cluster) * groups.count + groups.of_row

    def totals(values: Tensor) -> Tensor:
        """Sum the rows' values in each draw and group. The result is (..., draws, groups)."""
        by_cluster = sum_by(values, slot, n_clusters * groups.count).unflatten(-1, (n_clusters, -1))
        return copies.double() @ by_cluster

    in_cell = torch.nn.functional.one_hot(rows.cell.long(), rows.sample.cells + 1).T.double()
    weight = in_cell * rows.times_survey_weight(rows.inverse_probability)
    count = totals(in_cell)
    by_cell = count, totals(in_cell * rows.size), totals(weight), totals(weight * rows.outcome)
    means = estimator.cell_means(CellSums(*(sums.flatten(1).T for sums in by_cell)))
    total = totals(scorer.scores(groups).psi)
    if (
        scorer.depends_on_group
        and means is not None
        and (fitted := estimator.predict(rows, groups))
    ):
        # The scores used the original cell means m(c), so update them to each draw's means. If m(c)
        # rises by 1, the score ψ_i rises by a_i(c) (1 - 1[c_i = c] / π_i).
        change = means.T.view_as(count)[:-1] - fitted.table[:, None]
        a = effects.weights
        a = a[..., None] if effects.same_for_all_units else take(a, rows.position)
        total = total + (totals(a * (rows.size - weight))[:, :-1] * change).sum(1)
    needed = (effects.support & effects.needs_cells).double()
    empty = torch.tensordot(needed, (count == 0).double(), 1) > 0
    return (total / totals(rows.size)).masked_fill(empty, torch.nan).permute(1, 2, 0)
