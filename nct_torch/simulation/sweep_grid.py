"""Expand a sweep's grid into data sets, each with the methods to fit on it."""

import copy
import inspect
import itertools
import json
import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from nct_torch.data.experiment import Experiment
from nct_torch.design.exposure import Cell, Exposure
from nct_torch.design.interface import Design
from nct_torch.errors import InputError, suggest
from nct_torch.estimation.registry import as_effects
from nct_torch.models.forest import NetworkCausalForest
from nct_torch.models.tree import NetworkCausalTree
from nct_torch.simulation.methods import as_estimator, default_contrasts
from nct_torch.simulation.population import DEFAULT_CLUSTER_SIZE, DEFAULT_CLUSTERS
from nct_torch.simulation.simulate import simulate
from nct_torch.simulation.truth import check_finite

Grid = Mapping[str, Any] | Sequence[Mapping[str, Any]]

_SET_BY_SWEEP = ("replicates", "seed", "start", "device", "dtype", "random_state")
_MAX_POINTS = 100_000


def _defaults(function: Any) -> dict[str, Any]:
    parameters = inspect.signature(function).parameters.values()
    return {p.name: p.default for p in parameters if p.name not in _SET_BY_SWEEP}


_DATA_OPTIONS = _defaults(simulate)
_TREE_OPTIONS = _defaults(NetworkCausalTree)
_OPTIONS = _DATA_OPTIONS | {"method": "tree"} | _TREE_OPTIONS


@dataclass(frozen=True)
class Method:
    """A method at one point of the grid."""

    estimator: Any
    report: Any  # The effects to measure, from the grid's option `report`, or None.
    labels: dict[str, Any]  # The option values that identify this grid point in the results.

    @property
    def user_model(self) -> Any:
        """The user's own estimator or outcome model, or None if this method has neither."""
        if isinstance(self.estimator, NetworkCausalTree | NetworkCausalForest):
            return self.estimator.outcome_model
        return self.estimator


@dataclass(frozen=True)
class DataSet:
    """The options of `simulate`, and the methods to fit on its batches."""

    options: dict[str, Any]
    methods: list[Method] = field(default_factory=list)

    @property
    def is_built_in(self) -> bool:
        """Whether all options are strings, numbers or None, rather than objects from the user."""
        return all(map(_is_scalar, self.options.values()))

    def key(self, *ignored: str) -> tuple[Any, ...]:
        """Return a hashable key of the options not in `ignored`. Objects compare by identity."""
        options = {name: value for name, value in self.options.items() if name not in ignored}
        return tuple(value if _is_scalar(value) else (id(value),) for value in options.values())


def _is_scalar(value: Any) -> bool:
    return value is None or isinstance(value, str | numbers.Real)


def tree_for_sweep(tree: Any, seed: int, cells: Sequence[Cell] | None = None) -> NetworkCausalTree:
    """Return a copy of the tree, with defaults filled in for `random_state` and `report`.

    By default `report` lists the effects used for splitting. If any of them is a contrast, it also
    lists treatment and spillover.
    """
    tree = copy.copy(tree)
    tree.random_state = seed if tree.random_state is None else tree.random_state
    if tree.report is None:
        targets = list(tree.settings(0, cells).effects)
        has_contrast = any(effect.cells for effect in targets)
        tree.report = [*default_contrasts(cells), *targets] if has_contrast else targets
    return tree


def _describe(value: Any) -> Any:
    """Return a label for an option's value. It omits memory addresses, which vary by run."""
    if _is_scalar(value):
        return value.item() if isinstance(value, np.generic) else value
    if isinstance(value, Mapping):
        return ", ".join(f"{key}: {_describe(item)}" for key, item in value.items())
    if isinstance(value, list | tuple):
        return ", ".join(str(_describe(item)) for item in value)
    if hasattr(value, "shape"):
        return f"<{' x '.join(map(str, value.shape))} values>"
    has_parameters = isinstance(value, Design | Exposure | Experiment) or hasattr(
        value, "get_params"
    )
    if callable(value) and not has_parameters:
        return getattr(value, "__name__", type(value).__name__)
    text = " ".join(repr(value).split()) if has_parameters else str(value)
    if " at 0x" not in text:
        return text
    attributes = getattr(value, "__dict__", {}).items()
    shown = [f"{name}={item!r}" for name, item in attributes if _is_scalar(item)]
    return f"{type(value).__name__}({', '.join(shown)})"


def _label(name: str, point: Mapping[str, Any], estimator: Any) -> Any:
    value = point[name]
    if name in ("effects", "report") and isinstance(estimator, NetworkCausalTree):
        settings = tree_for_sweep(estimator, 0).settings(0)
        if name == "report" or len(set(settings.weights)) == 1:
            return "+".join(map(str, getattr(settings, name)))
        weighted = zip(settings.weights, settings.effects, strict=True)
        return "+".join(f"{weight:.12g} {effect}" for weight, effect in weighted)
    if name in ("effects", "report") and value is not None and not isinstance(value, Mapping):
        return "+".join(map(str, as_effects(value)))
    if value is None and not isinstance(point.get("network"), Experiment):
        sizes: Any = point.get("cluster_size")
        clusters = DEFAULT_CLUSTERS if _is_scalar(sizes) else len(sizes)
        return {"clusters": clusters, "cluster_size": DEFAULT_CLUSTER_SIZE}.get(name)
    if name == "required_cells" and isinstance(value, list | tuple):
        return ", ".join(map(str, value))
    return float(value) if name == "effect_size" else _describe(value)


def values_to_try(name: str, given: Any) -> list[Any]:
    """Return the list of values to try for the option `name`, which the grid sets to `given`."""
    if name in _SET_BY_SWEEP:
        raise InputError(
            f"{name} cannot be in the grid. Give replicates, seed, device and dtype to sweep "
            "itself."
        )
    if name not in _OPTIONS:
        raise InputError(f"The grid has no option {name!r}. {suggest(name, _OPTIONS)}")
    if name == "method" and isinstance(given, Mapping):
        given = [{label: method} for label, method in given.items()]
    if not (isinstance(given, list | range) or isinstance(given, np.ndarray) and given.ndim == 1):
        return [given]
    if not len(given[:1]):
        raise InputError(f"The grid lists no value for {name}. Give one, or leave it out.")
    if len(given[_MAX_POINTS : _MAX_POINTS + 1]):
        raise InputError(f"The grid lists over {_MAX_POINTS:,} values for {name}. List fewer.")
    is_one_set_of_cells = name == "required_cells" and np.shape(given[0]) == (2,)
    return [given] if is_one_set_of_cells else list(given)


def _points(grid: Grid) -> list[dict[str, Any]]:
    """Return every combination of the listed values, with the last option changing fastest."""
    parts: list[Any] = list(grid) if isinstance(grid, list | tuple) else [grid]
    if not parts or not all(isinstance(part, Mapping) for part in parts):
        raise InputError(
            "The grid must map options to values, as in {'effect_size': [1, 2], 'estimator': "
            "'hajek'}, or be a list of such mappings."
        )
    points: list[dict[str, Any]] = []
    for part in parts:
        axes = [values_to_try(name, given) for name, given in part.items()]
        if len(points) + math.prod(map(len, axes)) > _MAX_POINTS:
            raise InputError(f"The grid has over {_MAX_POINTS:,} points. List fewer values.")
        points += [dict(zip(part, values, strict=True)) for values in itertools.product(*axes)]
    return points


def _configure(method: Any, point: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
    """Return the estimator for this grid point, and the values of the options that apply to it."""
    estimator = as_estimator(method)
    if not isinstance(estimator, NetworkCausalTree | NetworkCausalForest):
        return estimator, {"report": point.get("report")}
    names = _TREE_OPTIONS if isinstance(estimator, NetworkCausalTree) else ["effects", "report"]
    options = estimator.get_params(deep=False) | {k: v for k, v in point.items() if k in names}
    estimator = type(estimator)(**options)
    estimator.settings(0)  # Refuses bad options before any long work.
    if estimator.outcome_model is not None and not hasattr(estimator.outcome_model, "fit"):
        raise InputError(
            "In a sweep, outcome_model must be a regressor. Predictions suit only one data set."
        )
    return estimator, {name: options[name] for name in names}


def expand_grid(grid: Grid) -> list[DataSet]:
    """Return a `DataSet` for each distinct set of `simulate` options, with its methods to fit."""
    points = _points(grid)
    named = {name for point in points for name in point} | {"scenario", "clusters", "effect_size"}
    columns = [name for name in _OPTIONS if name in named]
    unused = named & _TREE_OPTIONS.keys()
    data_sets: dict[Any, DataSet] = {}
    seen_labels: set[str] = set()
    objects_by_label: dict[tuple[str, Any], list[int]] = {}

    for point in points:
        data = {name: point.get(name, _OPTIONS[name]) for name in columns if name in _DATA_OPTIONS}
        check_finite("effect_size", data["effect_size"])
        method = method_label = point.get("method", "tree")
        if isinstance(method, Mapping) and len(method) == 1:
            [(method_label, method)] = method.items()
        estimator, options = _configure(method, point)
        unused -= options.keys()
        values = dict.fromkeys(columns) | data | {"method": method_label} | options
        labels = {name: _label(name, values, estimator) for name in columns}
        for name in set(columns) - {"effects", "report"}:
            # Different objects with the same label, such as two lambdas, are numbered.
            value = method if name == "method" and not _is_scalar(method) else values[name]
            if not _is_scalar(value):
                objects = objects_by_label.setdefault((name, labels[name]), [])
                objects += [] if id(value) in objects else [id(value)]
                if position := objects.index(id(value)):
                    labels[name] = f"{labels[name]} #{position + 1}"
        if (text := json.dumps(labels)) not in seen_labels:
            seen_labels.add(text)
            data_set = data_sets.setdefault(DataSet(data).key(), DataSet(data))
            data_set.methods.append(Method(estimator, point.get("report"), labels))
    if unused:
        raise InputError(
            f"No method in the grid is a tree, so {min(unused)} would have no effect. Set it on "
            "the method itself."
        )
    return list(data_sets.values())
