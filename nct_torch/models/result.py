"""What fitting leaves behind, apart from the data: enough to print, predict and save."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from nct_torch._tensors import which
from nct_torch.data.covariates import Schema, match_covariates
from nct_torch.data.experiment import Experiment
from nct_torch.report.rules import TreeView
from nct_torch.tree.settings import Settings
from nct_torch.tree.structure import Fitted, Stop

BY_VARIANCE = 'An average effect is 0 on the discovery clusters, so effects were weighed with normalize="variance".'


@dataclass(frozen=True)
class Result:
    fitted: Fitted
    schema: Schema
    settings: Settings
    dtype: torch.dtype  # of the covariates; new ones are rounded alike before they meet a cutoff

    @property
    def effects(self) -> tuple[str, ...]:
        return tuple(map(str, self.settings.report))

    @property
    def targets(self) -> list[str]:
        """The effects to show first: those that the splits aim at, if they were estimated."""
        return [str(effect) for effect in self.settings.effects if effect in self.settings.report] or list(self.effects)

    @cached_property
    def view(self) -> TreeView:
        return TreeView(self.fitted, self.schema, self.effects)

    def read(self, covariates: Any) -> tuple[Tensor, pd.Index]:
        """New units' covariates as a matrix that the nodes can route, and their index."""
        nodes = self.fitted.nodes
        used = nodes.feature[which(nodes.jump)].unique().tolist()
        given = covariates.covariates if isinstance(covariates, Experiment) else covariates
        return match_covariates(given, self.schema, used, self.dtype, nodes.jump.device)

    def remarks(self) -> list[str]:
        """What a reader of the first tree should know of how it grew."""
        settings, nodes, remarks = self.settings, self.view.nodes, []
        if self.view.trees.by_variance[0] and len(settings.effects) > 1:
            remarks.append(BY_VARIANCE)
        reason = {
            Stop.MAX_DEPTH: "max_depth is 0",
            Stop.NO_CANDIDATE: f"no split leaves min_size={settings.min_size} discovery units of every cell in both "
            "children. Lower min_size, or check that the covariates vary",
            Stop.NO_GAIN: "no split has a positive gain: the discovery clusters show no heterogeneity to speak of",
            Stop.NOT_SIGNIFICANT: f"its best split has p = {nodes.p_value[0]:.3f}, above split_alpha",
        }.get(Stop(nodes.stop[0]))
        if reason:
            remarks.append(
                f"The tree stays a root because {reason if self.schema.names else 'there are no covariates'}."
            )
        return remarks
