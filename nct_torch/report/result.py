"""What fitting leaves behind, apart from the data: enough to print, predict and save."""

from dataclasses import dataclass
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nct_torch.data.checksums import checksum_of_version_1, checksums
from nct_torch.data.experiment import Experiment, check_is_experiment
from nct_torch.errors import InputError, some
from nct_torch.estimation.inference import inference_columns
from nct_torch.estimation.registry import ESTIMATORS, as_effects
from nct_torch.inputs.covariates import Schema, match_covariates
from nct_torch.inputs.labels import to_numpy
from nct_torch.kernels.tensors import arange_like
from nct_torch.report.tree_view import TreeView
from nct_torch.tree.nodes import FittedTrees, Stop
from nct_torch.tree.settings import Settings

BY_VARIANCE = (
    "An average effect is 0 on the discovery clusters, so effects were weighed with "
    'normalize="variance".'
)


@dataclass(frozen=True)
class Result:
    fitted: FittedTrees
    schema: Schema
    settings: Settings
    dtype: torch.dtype  # of the covariates; new ones are rounded alike before they meet a cutoff
    warnings: tuple[str, ...] = ()

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickled view may be an earlier release's, so it is made anew."""
        vars(self).update({name: value for name, value in state.items() if name != "view"})

    @property
    def effects(self) -> tuple[str, ...]:
        return tuple(map(str, self.settings.report))

    @property
    def estimator(self) -> str:
        return ESTIMATORS[self.settings.estimator].label

    @property
    def targets(self) -> list[str]:
        """The effects to show first: those that the splits aim at, if they were estimated."""
        return [
            str(effect) for effect in self.settings.effects if effect in self.settings.report
        ] or list(self.effects)

    def shown(self, effects: Any) -> list[str]:
        """The names of the effects that a user asks to see; by default the targets."""
        names = self.targets if effects is None else list(map(str, as_effects(effects)))
        if lacking := [name for name in names if name not in self.effects]:
            raise InputError(
                f"The fit did not estimate {some(lacking)}. Add that to `report`, and fit again."
            )
        return names

    @cached_property
    def view(self) -> TreeView:
        return TreeView(self.fitted, self.schema, self.effects)

    @property
    def used(self) -> list[int]:
        """The covariates that some split reads."""
        return self.fitted.nodes.feature[self.fitted.nodes.left_offset > 0].unique().tolist()

    def check_fitted_on(self, experiment: Any, purpose: str) -> None:
        check_is_experiment(experiment)
        trees = self.fitted.trees
        if trees.checksum_version[0] == 1:
            found = checksum_of_version_1(experiment.sample)
        else:
            found = int(checksums(experiment.sample)[0])
        if found != int(trees.checksum[0]) or self.schema != experiment.study.schema:
            raise InputError(
                f"{purpose} needs the experiment that the model was fitted on: the outcomes, "
                "treatments, covariates, clusters, network or design differ. Give that one, or fit "
                "again."
            )

    def read(self, covariates: Any) -> tuple[Tensor, pd.Index]:
        """New units' covariates as a matrix that the nodes can route, and their index."""
        given = covariates.covariates if isinstance(covariates, Experiment) else covariates
        return match_covariates(
            given, self.schema, self.used, self.dtype, self.fitted.bounds.device
        )

    def route(self, covariates: Any) -> tuple[np.ndarray, pd.Index]:
        """New units' leaves in the first tree, and their index."""
        matrix, index = self.read(covariates)
        position = arange_like(len(index), matrix)
        return to_numpy(
            self.fitted.nodes.leaves(matrix, position, torch.zeros_like(position))
        ), index

    def by_unit(
        self, given: Any, index: pd.Index, estimate: Any, std_error: Any, df: Any, level: float
    ) -> pd.DataFrame:
        """A row per unit and effect. `row` is a DataFrame's index, or an Experiment's ids."""
        if isinstance(given, Experiment) and given.ids is not None:
            index = pd.Index(given.ids)
        labels = {
            "row": index.to_flat_index().repeat(len(self.effects)),
            "effect": list(self.effects) * len(index),
        }
        figures = SimpleNamespace(estimate=estimate, std_error=std_error, df=df)
        return pd.DataFrame(labels | inference_columns(figures, level))

    def why_a_root(self) -> list[str]:
        """A sentence if the first tree has no split."""
        nodes = self.view.nodes
        reasons = {
            Stop.MAX_DEPTH: "max_depth is 0",
            Stop.NO_CANDIDATE: (
                f"no split leaves min_size={self.settings.min_size} discovery units of every cell "
                "in both children. Lower min_size, or check that the covariates vary"
            ),
            Stop.NO_GAIN: "no split has a positive gain on the discovery clusters",
            Stop.NOT_SIGNIFICANT: (
                f"its best split has p = {nodes.p_value[0]:.3f}, above split_alpha"
            ),
        }
        if (stop := Stop(nodes.stop[0])) not in reasons:
            return []
        reason = reasons[stop] if self.schema.names else "there are no covariates"
        return [f"The tree stays a root because {reason}."]

    def on_weights(self) -> list[str]:
        """Sentences if the first tree did not weigh its effects as one would expect."""
        settings = self.settings
        remarks = []
        if self.view.trees.by_variance[0] and len(settings.effects) > 1:
            remarks.append(BY_VARIANCE)
        dominant = self.view.trees.dominant[0]
        if dominant >= 0 and self.schema.names and settings.max_depth:
            remarks.append(
                f"The splits answer almost only to {settings.effects[dominant]}, whose average is "
                "much nearer 0 on the discovery clusters. To weigh the effects evenly, use "
                'normalize="variance".'
            )
        return remarks

    def remarks(self) -> list[str]:
        """What a reader of the first tree should know of how it grew."""
        return self.on_weights() + self.why_a_root()
