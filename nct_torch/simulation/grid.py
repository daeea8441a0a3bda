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

from nct_torch._tensors import map_fields
from nct_torch.data.experiment import Experiment
from nct_torch.data.labels import to_numpy
from nct_torch.design.base import map_law
from nct_torch.design.designs import Design
from nct_torch.design.exposure import Exposure
from nct_torch.errors import InputError, suggest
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


DATA_OPTIONS, TREE_OPTIONS = _defaults(simulate), _defaults(NetworkCausalTree)


@dataclass
class DataSet:
    """The options of `simulate`, and those of each tree that is fitted on its batches."""

    options: dict[str, Any]
    trees: list[dict[str, Any]] = field(default_factory=list)
    labels: list[dict[str, Any]] = field(default_factory=list)  # each tree's columns in the results

    @property
    def plain(self) -> bool:
        """Whether names and numbers describe the data in full. Clusters are then interchangeable."""
        return all(_is_plain(value) for value in self.options.values())


def _is_plain(value: Any) -> bool:
    return value is None or isinstance(value, str | numbers.Real)


def make_tree(options: Mapping[str, Any], seed: int) -> NetworkCausalTree:
    """By default a sweep estimates the treatment and spillover effects, and any that the splits aim at."""
    tree = NetworkCausalTree(**options, random_state=seed)
    if tree.report is None:
        tree.report = ["treatment", "spillover", *tree.settings(0).effects]
    return tree


def _describe(value: Any) -> Any:
    """A value as a cell of the results. It holds no address, so that it is the same in the next run."""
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


def _label(name: str, value: Any, options: Mapping[str, Any]) -> Any:
    if name in ("effects", "report"):
        settings = make_tree({k: v for k, v in options.items() if k in TREE_OPTIONS}, 0).settings(0)
        if name == "report" or len(set(settings.weights)) == 1:
            return "+".join(map(str, getattr(settings, name)))
        return "+".join(
            f"{w:.12g} {effect}"
            for w, effect in zip(settings.weights, settings.effects, strict=True)
        )
    if value is None and not isinstance(options.get("network"), Experiment):
        sizes = options.get("cluster_size")
        clusters = CLUSTERS if _is_plain(sizes) else len(sizes)  # type: ignore[arg-type]
        return {"clusters": clusters, "cluster_size": CLUSTER_SIZE}.get(name)
    return float(value) if name == "effect_size" else _describe(value)


def _points(grid: Grid) -> list[dict[str, Any]]:
    """Every combination of the listed values, the last option changing fastest."""
    parts = [grid] if isinstance(grid, Mapping) else grid
    if (
        not isinstance(parts, list | tuple)
        or not parts
        or not all(isinstance(p, Mapping) for p in parts)
    ):
        raise InputError(
            "The grid must map options to values, as in {'effect_size': [1, 2], 'estimator': 'hajek'}, or be "
            "a list of such mappings."
        )
    points = []
    for part in parts:
        axes = {}
        for name, given in part.items():
            if name in _FOR_THE_SWEEP:
                raise InputError(
                    f"{name} cannot be in the grid. Give replicates, seed, device and dtype to sweep itself."
                )
            if name not in DATA_OPTIONS | TREE_OPTIONS:
                raise InputError(
                    f"The grid has no option {name!r}. {suggest(name, DATA_OPTIONS | TREE_OPTIONS)}"
                )
            listed = isinstance(given, list | range) or (
                isinstance(given, np.ndarray) and given.ndim == 1
            )
            axes[name] = list(given) if listed else [given]
            if not axes[name]:
                raise InputError(f"The grid lists no value for {name}. Give one, or leave it out.")
        points += [
            dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())
        ]
    return points


def _identity(options: Mapping[str, Any]) -> tuple[Any, ...]:
    return tuple(
        (name, value if _is_plain(value) else (id(value),))
        for name, value in sorted(options.items())
    )


def data_sets(grid: Grid) -> list[DataSet]:
    """The grid's points without repeats, grouped by their data. Bad options of a tree are refused here."""
    points = _points(grid)
    named = {name for point in points for name in point} | {"scenario", "clusters", "effect_size"}
    defaults = {
        name: value for name, value in (DATA_OPTIONS | TREE_OPTIONS).items() if name in named
    }
    sets: dict[Any, DataSet] = {}
    seen: dict[Any, dict[str, Any]] = {}
    variants: dict[tuple[str, Any], list[int]] = {}

    def label(name: str, point: dict[str, Any]) -> Any:
        """Different objects that read alike, such as two lambdas, are told apart by a number."""
        text, value = _label(name, point[name], point), point[name]
        if _is_plain(value) or name in ("effects", "report"):
            return text
        alike = variants.setdefault((name, text), [])
        alike += [id(value)] * (id(value) not in alike)
        return text if alike[0] == id(value) else f"{text} #{alike.index(id(value)) + 1}"

    for point in (defaults | point for point in points):
        data, tree = (
            {k: v for k, v in point.items() if k in known} for known in (DATA_OPTIONS, TREE_OPTIONS)
        )
        make_tree(tree, 0).settings(0)
        if not isinstance(data["effect_size"], numbers.Real):
            simulate(**data)  # which says what is wrong
        if not (tree.get("outcome_model") is None or hasattr(tree["outcome_model"], "fit")):
            raise InputError(
                "In a sweep, outcome_model must be a regressor: predictions suit one data set only."
            )
        labels = {name: label(name, point) for name in defaults}
        if seen.setdefault(json.dumps(labels), labels) is labels:
            own = sets.setdefault(_identity(data), DataSet(data))
            own.trees.append(tree)
            own.labels.append(labels)
    return list(sets.values())


def fingerprint(batch: SimulatedBatch) -> str:
    """A digest of simulated data, which tells apart functions and networks that have one description."""
    digest, study = hashlib.sha256(), batch.study

    def feed(values: torch.Tensor) -> torch.Tensor:
        digest.update(to_numpy(values.float() if values.is_floating_point() else values).tobytes())
        return values

    for record in (study, study.network, batch.truth):
        map_fields(feed, record)
    map_law(feed, study.law)
    return digest.hexdigest()[:16]
