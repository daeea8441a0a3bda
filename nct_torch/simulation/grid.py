"""From a grid of options to the data sets of a sweep, each with the trees to fit on it."""

import hashlib
import inspect
import itertools
import json
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from nct_torch.data.experiment import Experiment
from nct_torch.design.base import map_law
from nct_torch.design.designs import Design
from nct_torch.design.exposure import Cell, Exposure
from nct_torch.errors import InputError, suggest
from nct_torch.estimation.contrasts import named_within
from nct_torch.inputs.labels import to_numpy
from nct_torch.kernels.tensors import map_fields
from nct_torch.models.tree import NetworkCausalTree
from nct_torch.simulation.population import CLUSTER_SIZE, CLUSTERS
from nct_torch.simulation.simulate import SimulatedBatch, simulate

Grid = Mapping[str, Any] | Sequence[Mapping[str, Any]]

_FOR_THE_SWEEP = ("replicates", "seed", "start", "device", "dtype", "random_state")


def _defaults(function: Any) -> dict[str, Any]:
    parameters = inspect.signature(function).parameters
    return {
        name: parameter.default
        for name, parameter in parameters.items()
        if name not in _FOR_THE_SWEEP
    }


DATA_OPTIONS = _defaults(simulate)
TREE_OPTIONS = _defaults(NetworkCausalTree)
OPTIONS = DATA_OPTIONS | TREE_OPTIONS


@dataclass
class DataSet:
    """The options of `simulate`, and those of each tree that is fitted on its batches."""

    options: dict[str, Any]
    trees: list[dict[str, Any]] = field(default_factory=list)
    labels: list[dict[str, Any]] = field(default_factory=list)  # each tree's columns in the results

    @property
    def plain(self) -> bool:
        """Whether names and numbers describe the data in full, so that clusters are alike."""
        return all(_is_plain(value) for value in self.options.values())


def _is_plain(value: Any) -> bool:
    return value is None or isinstance(value, str | numbers.Real)


def _among(point: Mapping[str, Any], known: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in point.items() if name in known}


def make_tree(
    options: Mapping[str, Any], seed: int, cells: Sequence[Cell] | None = None
) -> NetworkCausalTree:
    """By default a sweep estimates what the splits aim at.

    Beside a contrast it also estimates the treatment and spillover effects, if the `cells` allow.
    """
    tree = NetworkCausalTree(**options, random_state=seed)
    if tree.report is None:
        targets = tree.settings(0, cells).effects
        usual = [own for own in named_within(cells) if str(own) in ("treatment", "spillover")]
        has_contrast = any(effect.cells for effect in targets)
        tree.report = [*usual, *targets] if has_contrast else list(targets)
    return tree


def _describe(value: Any) -> Any:
    """A value as a cell of the results. It holds no address, so it is the same in the next run."""
    if _is_plain(value):
        return value.item() if isinstance(value, np.generic) else value
    if isinstance(value, Mapping):
        return ", ".join(f"{key}: {_describe(item)}" for key, item in value.items())
    if isinstance(value, list | tuple):
        return ", ".join(str(_describe(item)) for item in value)
    if isinstance(value, Design | Exposure | Experiment) or hasattr(value, "get_params"):
        return " ".join(repr(value).split())
    if hasattr(value, "shape"):
        return f"<{' x '.join(map(str, value.shape))} values>"
    return getattr(value, "__name__", type(value).__name__) if callable(value) else str(value)


def _label(name: str, point: Mapping[str, Any]) -> Any:
    value = point[name]
    if name in ("effects", "report"):
        settings = make_tree(_among(point, TREE_OPTIONS), 0).settings(0)
        if name == "report" or len(set(settings.weights)) == 1:
            return "+".join(map(str, getattr(settings, name)))
        weighted = zip(settings.weights, settings.effects, strict=True)
        return "+".join(f"{weight:.12g} {effect}" for weight, effect in weighted)
    if value is None and not isinstance(point.get("network"), Experiment):
        sizes: Any = point.get("cluster_size")
        clusters = CLUSTERS if _is_plain(sizes) else len(sizes)
        return {"clusters": clusters, "cluster_size": CLUSTER_SIZE}.get(name)
    if name == "required_cells" and isinstance(value, list | tuple):
        return ", ".join(map(str, value))
    return float(value) if name == "effect_size" else _describe(value)


def _axis(name: str, given: Any) -> list[Any]:
    """The values to try for one option."""
    if name in _FOR_THE_SWEEP:
        raise InputError(
            f"{name} cannot be in the grid. Give replicates, seed, device and dtype to sweep "
            "itself."
        )
    if name not in OPTIONS:
        raise InputError(f"The grid has no option {name!r}. {suggest(name, OPTIONS)}")
    if not (isinstance(given, list | range) or isinstance(given, np.ndarray) and given.ndim == 1):
        return [given]
    if not len(given):
        raise InputError(f"The grid lists no value for {name}. Give one, or leave it out.")
    is_one_set_of_cells = name == "required_cells" and np.shape(given[0]) == (2,)
    return [given] if is_one_set_of_cells else list(given)


def _points(grid: Grid) -> list[dict[str, Any]]:
    """Every combination of the listed values, the last option changing fastest."""
    parts: list[Any] = list(grid) if isinstance(grid, list | tuple) else [grid]
    if not parts or not all(isinstance(part, Mapping) for part in parts):
        raise InputError(
            "The grid must map options to values, as in {'effect_size': [1, 2], 'estimator': "
            "'hajek'}, or be a list of such mappings."
        )
    points = []
    for part in parts:
        axes = [_axis(name, given) for name, given in part.items()]
        points += [dict(zip(part, values, strict=True)) for values in itertools.product(*axes)]
    return points


def _identity(options: Mapping[str, Any]) -> tuple[Any, ...]:
    return tuple(
        (name, value if _is_plain(value) else (id(value),))
        for name, value in sorted(options.items())
    )


def _check_point(data: dict[str, Any], tree: dict[str, Any]) -> None:
    make_tree(tree, 0).settings(0)
    if not isinstance(data["effect_size"], numbers.Real):
        simulate(**data)  # which says what is wrong
    if not (tree.get("outcome_model") is None or hasattr(tree["outcome_model"], "fit")):
        raise InputError(
            "In a sweep, outcome_model must be a regressor: predictions suit one data set only."
        )


def data_sets(grid: Grid) -> list[DataSet]:
    """The grid's points without repeats, grouped by their data. Bad tree options are refused."""
    points = _points(grid)
    named = {name for point in points for name in point} | {"scenario", "clusters", "effect_size"}
    defaults = {name: value for name, value in OPTIONS.items() if name in named}
    sets: dict[Any, DataSet] = {}
    seen: set[str] = set()
    variants: dict[tuple[str, Any], list[int]] = {}

    def label(name: str, point: dict[str, Any]) -> Any:
        """Different objects that read alike, such as two lambdas, are told apart by a number."""
        text = _label(name, point)
        value = point[name]
        if _is_plain(value) or name in ("effects", "report"):
            return text
        alike = variants.setdefault((name, text), [])
        if id(value) not in alike:
            alike.append(id(value))
        return text if alike[0] == id(value) else f"{text} #{alike.index(id(value)) + 1}"

    for point in (defaults | point for point in points):
        data = _among(point, DATA_OPTIONS)
        tree = _among(point, TREE_OPTIONS)
        _check_point(data, tree)
        labels = {name: label(name, point) for name in defaults}
        if (spelling := json.dumps(labels)) not in seen:
            seen.add(spelling)
            own = sets.setdefault(_identity(data), DataSet(data))
            own.trees.append(tree)
            own.labels.append(labels)
    return list(sets.values())


def fingerprint(batch: SimulatedBatch) -> str:
    """A digest of simulated data, to tell apart functions and networks with one description."""
    digest = hashlib.sha256()
    study = batch.study

    def feed(values: torch.Tensor) -> torch.Tensor:
        digest.update(to_numpy(values.float() if values.is_floating_point() else values).tobytes())
        return values

    for record in (study, study.network, batch.truth):
        map_fields(feed, record)
    map_law(feed, study.law)
    if study.required_cells or study.min_probability:
        digest.update(repr((study.required_cells, study.min_probability)).encode())
    return digest.hexdigest()[:16]
