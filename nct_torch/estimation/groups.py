"""Effects in groups that were chosen beforehand."""

from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nct_torch._options import Variance, check_choice
from nct_torch.data.experiment import Experiment
from nct_torch.design.exposure import Cell
from nct_torch.errors import InputError
from nct_torch.estimation.diagnostics import analysis_warnings
from nct_torch.estimation.effect import Effect, EffectSet, PerUnit, common_population
from nct_torch.estimation.estimates import Estimates, estimate_groups, note_column
from nct_torch.estimation.inference import inference_columns
from nct_torch.estimation.outcome_models import SeededRegressor
from nct_torch.estimation.pair_terms import PairTerms
from nct_torch.estimation.registry import estimator_named
from nct_torch.estimation.rows import Groups, Rows, usable_clusters
from nct_torch.estimation.scores import Scorer
from nct_torch.inputs.labels import encode, locate, to_numpy
from nct_torch.kernels.tensors import take


def per_unit_of(experiment: Experiment) -> PerUnit:
    """Reads the values per unit that an effect names."""
    return lambda given, role: experiment.table.numbers(given, role)


def outcome_model_of(experiment: Experiment, given: Any, estimator: str, seed: int) -> Any:
    def read(*arguments: Any) -> Tensor:
        return experiment.table.matrix(*arguments)

    return check_outcome_model(given, estimator, seed, experiment.cells, len(experiment), read)


def read_groups(experiment: Experiment, by: Any) -> tuple[Tensor, list[Any]]:
    """Each unit's group in the study's order, and the labels. Missing labels form a last group."""
    device = experiment.study.device
    if by is None:
        return torch.zeros(len(experiment), dtype=torch.int64, device=device), [ROOT_RULE]
    values = experiment.table.series(by, "grouping `by`")
    codes, labels = encode(values, "The grouping `by`")
    if isinstance(values.dtype, pd.CategoricalDtype):
        order = locate(labels, list(values.cat.categories)).argsort()
        codes = np.append(order.argsort(), -1)[codes]
        labels = [labels[place] for place in order]
    if (codes < 0).any():
        codes = np.where(codes < 0, len(labels), codes)
        labels = [*labels, "(missing)"]
    return torch.as_tensor(codes[experiment.order].astype(np.int64), device=device), labels


@torch.inference_mode()
def effects_in_groups(
    experiment: Experiment,
    group: Tensor,
    groups: int,
    effects: Sequence[Effect],
    estimator: str,
    variance: Variance,
    outcome_model: Any = None,
) -> tuple[Estimates, list[str]]:
    """Estimates on all clusters, and their warnings. `group` is in the study's order."""
    kind = estimator_named(estimator)
    check_choice("variance", variance, Variance)
    model = outcome_model_of(experiment, outcome_model, estimator, 0)
    sample = experiment.sample.for_population(common_population(effects))
    wanted = EffectSet(effects, sample, per_unit_of(experiment))
    rows = Rows(sample, sample.replicate_bounds[:1], usable_clusters(sample).long())
    pairs = None
    if variance == "pairwise" and wanted.weighs_cells:
        with experiment.explaining():
            pairs = PairTerms.of(wanted, raw=not kind.by_group).on(rows)
    scorer = Scorer(wanted, kind(rows, model), rows)
    estimates = estimate_groups(scorer, Groups(groups, take(group, rows.position)), variance, pairs)
    warnings = experiment.warnings + analysis_warnings(wanted, kind, pairs is not None)
    if kind.trains and not isinstance(model, Tensor) and not experiment.study.network.closed:
        warnings.append(
            "Ties run between the clusters, so the outcome model is not quite independent of the "
            "units that it predicts, and the adjusted estimates have a bias that is small only in "
            'large samples. Compare them with estimator="hajek".'
        )
    return estimates, warnings


def check_outcome_model(
    given: Any,
    estimator: str,
    seed: int,
    cells: Sequence[Cell],
    units: int,
    read: Callable[..., Tensor],
) -> Tensor | SeededRegressor | None:
    """None, a regressor, or predictions (cells, units). `read` is as `UnitTable.matrix`."""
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
    wanted = (
        "outcome_model must be a regressor with fit and predict, or finite predictions of shape "
        f"{(units, len(cells))} (a column per cell) or {(units,)}"
    )
    if not hasattr(given, "__len__"):
        raise InputError(f"{wanted}; not {given!r}.")
    try:
        values = read(given, "outcome_model", cells)
    except InputError as error:
        raise InputError(f"{wanted}. {error}") from None
    if values.shape[1] not in (1, len(cells)):
        raise InputError(f"{wanted}; this one has shape {tuple(values.shape)}.")
    return values.T.contiguous().expand(len(cells), -1)


def effects_table(
    estimates: Estimates, labels: Sequence[Any], effects: Sequence[Any], level: float
) -> pd.DataFrame:
    """A row per group and effect."""
    found = SimpleNamespace(**{name: to_numpy(own) for name, own in vars(estimates).items()})
    names = {
        "group": [label for label in labels for _ in effects],
        "effect": list(map(str, effects)) * len(labels),
    }
    others = {"n": found.n.repeat(len(effects)), "note": note_column(found)}
    return pd.DataFrame(names | inference_columns(found, level) | others)


ROOT_RULE = "all"
