"""The record of a fit, from which all of its tables, text and plots are made."""

from collections.abc import Iterator
from dataclasses import dataclass, is_dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nct_torch._lazy import lazy
from nct_torch.data.checksums import checksum_of_version_1, checksums
from nct_torch.data.experiment import Experiment, check_is_experiment
from nct_torch.errors import Finding, InputError, some
from nct_torch.estimation.groups import ROOT_RULE
from nct_torch.estimation.inference import inference_columns
from nct_torch.estimation.registry import ESTIMATORS, as_effects
from nct_torch.inputs.covariates import match_covariates
from nct_torch.inputs.labels import to_numpy
from nct_torch.inputs.schema import Schema
from nct_torch.kernels.tensors import arange_like
from nct_torch.report.conditions import Conditions
from nct_torch.report.methods import underlying_contrast
from nct_torch.tree.nodes import FittedTrees, Stop
from nct_torch.tree.settings import Settings

BY_VARIANCE = Finding(
    "normalized_by_variance",
    "An average effect is 0 on the discovery clusters",
    'The effects were therefore weighted with normalize="variance".',
)


class _NumpyFields:
    """Exposes a record's tensors as NumPy arrays. Each is copied to the CPU when first read."""

    def __init__(self, record: Any):
        self.record = record

    def __getattr__(self, name: str) -> Any:
        if name == "record" or name.startswith("__"):
            raise AttributeError(name)
        value = getattr(self.record, name)
        if isinstance(value, Tensor):
            value = to_numpy(value)
        elif is_dataclass(value):
            value = _NumpyFields(value)
        setattr(self, name, value)
        return value


class TreeView:
    """Fitted trees as NumPy arrays, with their rules in words. Nodes are numbered across all trees.

    Attributes:
        nodes, estimates, trees: the parts of a `FittedTrees`, with arrays in place of tensors.
        tree, root: (nodes,) the index of each node's tree, and that tree's root node.
        parent, is_leaf: (nodes,) each node's parent (itself for a root), and whether it is a leaf.
    """

    def __init__(self, fitted: FittedTrees, schema: Schema, effects: tuple[str, ...]):
        self.schema = schema
        self.effects = effects
        self.nodes = _NumpyFields(fitted.nodes)
        self.estimates = _NumpyFields(fitted.estimates)
        self.trees = _NumpyFields(fitted.trees)
        self.tree = to_numpy(fitted.tree)
        self.parent = to_numpy(fitted.nodes.parent)
        self.root = to_numpy(fitted.bounds)[self.tree]
        self.is_leaf = self.nodes.left_offset == 0

    def children(self, node: int) -> tuple[int, ...]:
        left = node + int(self.nodes.left_offset[node])
        return () if left == node else (left, left + 1)

    def depth_first(self, node: int = 0) -> Iterator[int]:
        """Yield a node and all the nodes below it, in the order in which a tree is printed."""
        yield node
        for child in self.children(node):
            yield from self.depth_first(child)

    @lazy
    def _conditions(self) -> Conditions:
        return Conditions(self.nodes, self.schema)

    @lazy
    def _words(self) -> tuple[np.ndarray, np.ndarray]:
        return self._conditions.words(labelled=False)

    @lazy
    def _labelled_words(self) -> tuple[np.ndarray, np.ndarray]:
        if not (self.schema.labels or self.schema.value_labels):
            return self._words
        return self._conditions.words(labelled=True)

    @lazy
    def _paths(self) -> np.ndarray:
        """The condition numbers on the path to each node, a row each. Unneeded entries are -1."""
        conditions = self._conditions
        paths = np.full((len(self.tree), self.nodes.depth.max()), -1, dtype=np.int32)
        for step in range(paths.shape[1]):
            nodes = np.flatnonzero(self.nodes.depth == step + 1)
            last = conditions.of_node[nodes]
            path = paths[self.parent[nodes]]
            path[:, step] = last
            same_covariate = conditions.feature(path[:, :step]) == conditions.feature(last)[:, None]
            row, column = np.nonzero(same_covariate & (path[:, :step] >= 0))
            earlier = path[row, column]
            redundant = conditions.implies(last[row], earlier)
            path[row[redundant], column[redundant]] = -1
            # Simplify "(male = 1 or missing) and male is not missing" to "male = 1".
            present = ~redundant & conditions.says_binary_is_present(last[row])
            path[row[present], column[present]] = earlier[present] // 2 * 2
            path[row[present], step] = -1
            paths[nodes] = path
        return paths

    @lazy
    def branches(self) -> list[str]:
        """The text of the condition that leads to each node from its parent."""
        return np.append(self._words[0], ROOT_RULE)[self._conditions.of_node].tolist()

    @lazy
    def labelled_branches(self) -> list[str]:
        """The same as `branches`, with the user's labels in place of names and values."""
        return np.append(self._labelled_words[0], ROOT_RULE)[self._conditions.of_node].tolist()

    @lazy
    def rules(self) -> list[str]:
        """Each node's rule: the conditions on its path from the root, without redundant ones."""
        return _join_conditions(self._paths, self._words[1])

    @lazy
    def labelled_rules(self) -> list[str]:
        """The same as `rules`, with the user's labels in place of names and values."""
        return _join_conditions(self._paths, self._labelled_words[1])

    @lazy
    def sorted_rules(self) -> list[str]:
        """The same as `rules`, with sorted conditions, so that equal subgroups have equal rules."""
        words = self._words[1]
        features = self._conditions.feature(np.arange(len(words)))
        without_brackets = np.char.lstrip(words.astype(str), "(")
        rank = np.append(np.lexsort((without_brackets, features)).argsort(), len(words))
        order = rank[self._paths].argsort(1)
        return _join_conditions(np.take_along_axis(self._paths, order, 1), words)


def _join_conditions(paths: np.ndarray, words: np.ndarray) -> list[str]:
    """Join the texts of each path's conditions with "and". A condition of -1 is skipped."""
    rules = np.full(len(paths), ROOT_RULE, dtype=object)
    started = np.zeros(len(paths), dtype=bool)
    continuations = " and " + words
    for condition in paths.T:
        first = (condition >= 0) & ~started
        later = (condition >= 0) & started
        rules[first] = words[condition[first]]
        rules[later] += continuations[condition[later]]
        started |= first
    return rules.tolist()


@dataclass(frozen=True)
class Result:
    """Everything that is needed to print, apply and save a fit. It holds no unit's data.

    Attributes:
        dtype: the dtype of the fitted covariates. New covariates are rounded to it before they are
            compared with a cutoff.
    """

    fitted: FittedTrees
    schema: Schema
    settings: Settings
    dtype: torch.dtype
    warnings: tuple[Finding, ...] = ()

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Unpickle without the cached `view`, whose fields may differ between releases."""
        vars(self).update({name: value for name, value in state.items() if name != "view"})

    @lazy
    def view(self) -> TreeView:
        return TreeView(self.fitted, self.schema, self.effects)

    @property
    def effects(self) -> tuple[str, ...]:
        """The names of the estimated effects."""
        return tuple(map(str, self.settings.report))

    @property
    def estimator(self) -> str:
        return ESTIMATORS[self.settings.estimator].label

    @property
    def targets(self) -> list[str]:
        """The reported effects that the splits were chosen for, or else all reported effects."""
        targets = [effect for effect in self.settings.effects if effect in self.settings.report]
        return list(map(str, targets or self.effects))

    @property
    def used(self) -> list[int]:
        """The indices of the covariates that are used in at least one split."""
        return self.fitted.nodes.feature[self.fitted.nodes.left_offset > 0].unique().tolist()

    def effects_to_show(self, effects: Any) -> list[str]:
        """Check and return the names of the effects to show.

        The default is the effects used for splitting, plus their take-up and complier versions.
        """
        if effects is None:
            targets = self.targets
            related = [name for name in self.effects if underlying_contrast(name) in targets]
            return list(dict.fromkeys(targets + related))
        names = list(map(str, as_effects(effects)))
        if missing := [name for name in names if name not in self.effects]:
            raise InputError(
                f"The fit did not estimate {some(missing)}. Add that to `report`, and fit again."
            )
        return names

    def check_fitted_on(self, experiment: Any, purpose: str) -> None:
        """Raise an error that names the caller, `purpose`, unless the fit used this experiment."""
        check_is_experiment(experiment)
        trees = self.fitted.trees
        if trees.checksum_version[0] == 1:
            checksum = checksum_of_version_1(experiment.sample)
        else:
            checksum = int(checksums(experiment.sample)[0])
        if checksum != int(trees.checksum[0]) or self.schema != experiment.study.schema:
            raise InputError(
                f"{purpose} needs the experiment that the model was fitted on: the outcomes, "
                "treatments, covariates, clusters, network or design differ. Give that one, or fit "
                "again."
            )

    def read(self, units: Any) -> tuple[Tensor, pd.Index]:
        """Return the units' covariate matrix, with a column per unit, and their pandas index."""
        covariates = units.covariates if isinstance(units, Experiment) else units
        device = self.fitted.bounds.device
        return match_covariates(covariates, self.schema, self.used, self.dtype, device)

    def route(self, units: Any) -> tuple[np.ndarray, pd.Index]:
        """Return each unit's leaf in the first tree, and the units' pandas index."""
        matrix, index = self.read(units)
        position = arange_like(len(index), matrix)
        leaf = self.fitted.nodes.leaves(matrix, position, torch.zeros_like(position))
        return to_numpy(leaf), index

    def _unit_table(self, units: Any, index: pd.Index, columns: dict[str, Any]) -> pd.DataFrame:
        if isinstance(units, Experiment) and units.ids is not None:
            index = pd.Index(units.ids)
        labels = {
            "row": index.to_flat_index().repeat(len(self.effects)),
            "effect": list(self.effects) * len(index),
        }
        return pd.DataFrame(labels | columns)

    def by_unit(
        self, units: Any, index: pd.Index, estimate: Any, std_error: Any, df: Any, level: float
    ) -> pd.DataFrame:
        """Return a table of estimates and t intervals, with one row per unit and effect.

        `estimate`, `std_error` and `df` have shape (units, effects). The column `row` holds the
        unit's id if `units` has ids, and otherwise its value in `index`.
        """
        estimates = SimpleNamespace(estimate=estimate, std_error=std_error, df=df)
        return self._unit_table(units, index, inference_columns(estimates, level))

    def leaf_intervals(self, units: Any, level: float) -> pd.DataFrame:
        """Return one row per unit and effect, with the estimate and interval of the unit's leaf."""
        leaf, index = self.route(units)
        columns = {
            name: values.reshape(-1, len(self.effects))[leaf].ravel()
            for name, values in inference_columns(self.view.estimates, level).items()
        }
        return self._unit_table(units, index, columns)

    def why_a_root(self, cell_word: str = "cell") -> list[Finding]:
        """Return a note that says why the first tree has no split, or nothing if it has one."""
        nodes = self.view.nodes
        reasons = {
            Stop.MAX_DEPTH: "`max_depth` is 0",
            Stop.NO_CANDIDATE: (
                f"no split leaves min_size={self.settings.min_size} discovery units of every "
                f"{cell_word} in both children"
            ),
            Stop.NO_GAIN: "no split has a positive gain on the discovery clusters",
            Stop.NOT_SIGNIFICANT: (
                f"its best split has p = {nodes.p_value[0]:.3f}, above "
                f"split_alpha={self.settings.split_alpha}"
            ),
        }
        if (stop := Stop(nodes.stop[0])) not in reasons:
            return []
        reason, advice = reasons[stop], ""
        if not self.schema.names:
            reason = "there are no covariates"
        elif stop == Stop.NO_CANDIDATE:
            advice = "Lower `min_size`, or check that the covariates vary."
        return [Finding("stays_root", f"The tree stays a root because {reason}", advice)]

    def weighting_notes(self) -> list[Finding]:
        """Return notes if one effect dominated the splits, or `normalize` had to be changed."""
        settings = self.settings
        notes = []
        if self.view.trees.by_variance[0] and len(settings.effects) > 1:
            notes.append(BY_VARIANCE)
        dominant = self.view.trees.dominant[0]
        if dominant >= 0 and self.schema.names and settings.max_depth:
            headline = f"The splits are chosen almost entirely for {settings.effects[dominant]}"
            detail = (
                "Its average is much nearer 0 than the others' on the discovery clusters. To "
                'weight the effects evenly, use normalize="variance".'
            )
            notes.append(Finding("dominant_effect", headline, detail))
        return notes

    def remarks(self) -> list[Finding]:
        """Return all the notes on how the first tree grew."""
        return self.weighting_notes() + self.why_a_root()
