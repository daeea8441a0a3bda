"""The methods that a simulation compares: trees, forests, and competing methods ("rivals")."""

import copy
import inspect
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
import pandas as pd
import torch

from nct_torch._options import DISCOVER, check_choice
from nct_torch.data.batch import Batch
from nct_torch.data.experiment import Experiment
from nct_torch.data.sample import Sample
from nct_torch.errors import InputError, some
from nct_torch.estimation.contrasts import Contrast, named_within
from nct_torch.estimation.effect import Effect
from nct_torch.estimation.registry import as_effects
from nct_torch.estimation.rows import usable_clusters
from nct_torch.inputs.labels import to_numpy
from nct_torch.kernels.random import hash_key, seed_key
from nct_torch.kernels.tensors import arange_like
from nct_torch.models.forest import NetworkCausalForest
from nct_torch.models.policy import NetworkPolicyTree
from nct_torch.models.tree import NetworkCausalTree
from nct_torch.simulation.measures import Intervals
from nct_torch.simulation.scenarios import MethodName
from nct_torch.tree.planning import draw_clusters


def draw_discovery_clusters(
    batch: Batch, sample: Sample, tree: Any, seed: int, start: int = 0
) -> list[list[Any]] | None:
    """Draw each replicate's discovery clusters. The replicates are numbered from `start`.

    `sample` covers the whole batch, or just one replicate if all of them have the same units. The
    result is None for a tree that searches all the clusters.
    """
    if tree.estimate_on == "all_corrected":
        return None
    population = tree.settings(0, batch.required_cells).population
    usable = usable_clusters(sample.for_population(population)).expand(len(batch), -1)
    keys = hash_key(seed_key(seed, usable.device), start + arange_like(len(batch), usable))
    drawn = to_numpy(draw_clusters(usable, tree.discovery_fraction, keys))
    labels: Any = batch.every_cluster_label() or [list(range(drawn.shape[1]))] * len(batch)
    return [[labels[r][k] for k in np.flatnonzero(drawn[r])] for r in range(len(batch))]


def as_estimator(method: Any) -> Any:
    """Return the estimator for a name such as "forest". A user's object is checked and returned."""
    if getattr(method, "__module__", "").startswith("nct_torch.") and inspect.isfunction(method):
        method = method.__name__  # Treat the function `nct.discover` like the string "discover".
    if isinstance(method, str):
        check_choice("method", method, MethodName)
        if method == "forest":
            return NetworkCausalForest()
        return NetworkCausalTree(**DISCOVER) if method == "discover" else NetworkCausalTree()
    has_methods = hasattr(method, "fit") and hasattr(method, "predict")
    if not has_methods or isinstance(method, type | NetworkPolicyTree):
        raise InputError(
            "A method must be 'tree', 'discover', 'forest', or an object (not a class) with fit "
            f"and predict that estimates each unit's effects. {method!r} is none of these."
        )
    return method


def seeded_copy(estimator: Any, seed: int) -> Any:
    """Return a copy in which `seed` replaces every `random_state` that is None."""
    estimator = copy.deepcopy(estimator)
    if hasattr(estimator, "get_params") and hasattr(estimator, "set_params"):
        unset = [name for name, value in estimator.get_params().items() if value is None]
        estimator.set_params(**{name: seed for name in unset if name.endswith("random_state")})
    return estimator


def default_contrasts(cells: Any) -> list[Contrast]:
    """Return the treatment and spillover contrasts, except any that uses a cell not in `cells`."""
    return [effect for effect in named_within(cells) if str(effect) in ("treatment", "spillover")]


def _t_learner(regressor: Any, experiment: Experiment, effects: Sequence[Effect]) -> pd.DataFrame:
    """Predict contrasts by fitting a copy of a scikit-learn regressor to each cell's outcomes.

    If the regressor accepts `sample_weight`, a unit's weight is its survey weight divided by the
    probability of its cell. That removes the confounding between exposure and degree.
    """
    contrasts = [effect for effect in effects if isinstance(effect, Contrast)]
    if len(contrasts) < len(effects):
        raise InputError("A regressor estimates only contrasts, so list no others in `report`.")
    sample = experiment.sample
    X = pd.get_dummies(experiment.covariates, dtype=float)
    row = experiment.order[to_numpy(sample.unit)]
    observed_cell, y = to_numpy(sample.cell), to_numpy(sample.outcome)
    weight = to_numpy(sample.inverse_probability)
    if sample.survey_weight is not None:
        weight = weight * to_numpy(sample.survey_weight)
    takes_weights = "sample_weight" in inspect.signature(regressor.fit).parameters
    means = {}
    for cell in sorted({cell for effect in contrasts for cell in (effect.cell, effect.reference)}):
        means[cell] = np.full(len(X), np.nan)
        number = experiment.cells.index(cell) if cell in experiment.cells else -1
        if (in_cell := observed_cell == number).any():
            model, weights = copy.deepcopy(regressor), weight[in_cell] / weight[in_cell].mean()
            options = {"sample_weight": weights} if takes_weights else {}
            model.fit(X.iloc[row[in_cell]], y[in_cell], **options)
            means[cell] = np.ravel(to_numpy(model.predict(X)))
    return pd.DataFrame({str(e): means[e.cell] - means[e.reference] for e in contrasts})


def fit_and_predict(
    rival: Any, experiment: Experiment, report: Any, seed: int
) -> tuple[dict[Effect, Intervals], bool]:
    """Fit a seeded copy of `rival`. Return its predictions and whether they have intervals.

    The global generators of torch and NumPy are seeded for the fit, and restored afterwards.
    """
    effects = as_effects(report or default_contrasts(experiment.required_cells) or "treatment")
    model, table = seeded_copy(rival, seed), None
    parameters = list(inspect.signature(model.fit).parameters)
    with ExitStack() as stack:
        if isinstance(model, NetworkCausalForest):
            table = model.fit(experiment).intervals(experiment, out_of_bag=True)
            effects = report = tuple(model.result.settings.report)
            predictions = table["estimate"].to_numpy().reshape(-1, len(effects))
        else:
            stack.enter_context(torch.random.fork_rng(range(torch.cuda.device_count())))
            stack.callback(np.random.set_state, np.random.get_state())  # noqa: NPY002
            torch.manual_seed(seed)
            np.random.seed(seed)  # noqa: NPY002
            if len(parameters) > 1 and (parameters[0] == "X" or parameters[1] == "y"):
                predictions = _t_learner(model, experiment, effects)
            else:
                model.fit(experiment)
                predictions = model.predict(experiment)
                table = model.intervals(experiment) if hasattr(model, "intervals") else None
    effects, estimates = _read_predictions(predictions, len(experiment), effects, report)
    return {
        effect: Intervals(
            estimate, estimate * np.nan, *_read_interval(table, effect, len(estimate))
        )
        for effect, estimate in zip(effects, estimates, strict=True)
    }, table is not None


def _read_predictions(
    predictions: Any, n_units: int, requested: tuple[Effect, ...], report: Any
) -> tuple[tuple[Effect, ...], np.ndarray]:
    """Return the effects that a competing method predicted, and a row of predictions for each."""
    effects = requested
    if isinstance(predictions, dict | pd.DataFrame):
        predictions = pd.DataFrame(predictions).rename(columns=str)
        if report is None:
            effects = as_effects(list(predictions))
        else:
            predictions = predictions.filter(map(str, effects))
    values = np.asarray(to_numpy(predictions), dtype=np.float64)
    values = values[:, None] if values.ndim == 1 else values
    if values.shape != (n_units, len(effects)):
        raise InputError(
            f"predict must return a row for each of the {n_units} units and a column for each of "
            f"the effects {some(map(str, effects))}, not shape {values.shape}. Return a DataFrame "
            "whose columns name the effects, or list the effects in report."
        )
    return effects, values.T


def _read_interval(table: Any, effect: Effect, n_units: int) -> np.ndarray:
    """Return an effect's lower and upper confidence limits as two rows; NaN if `table` is None."""
    if table is None:
        return np.full((2, n_units), np.nan)
    if isinstance(table, pd.DataFrame) and {"effect", "ci_low", "ci_high"} <= set(table):
        ends = table.loc[table["effect"].map(str) == str(effect), ["ci_low", "ci_high"]]
        if len(ends) == n_units:
            return ends.to_numpy(np.float64).T
    raise InputError(
        "intervals must return a DataFrame with the columns effect, ci_low and ci_high, and a row "
        "for each unit and effect."
    )
