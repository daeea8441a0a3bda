"""New draws of the treatments on one network."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from nct_torch._lazy import lazy
from nct_torch._options import check_whole, draw_seed
from nct_torch.data.batch import Batch, position_in
from nct_torch.data.experiment import Experiment
from nct_torch.data.sample import Sample
from nct_torch.design.exposure import Cell
from nct_torch.design.frequencies import declared
from nct_torch.design.sampled import SampledLaw
from nct_torch.errors import InputError
from nct_torch.kernels.random import hash_key, seed_key
from nct_torch.kernels.tensors import arange_like, take

_ROLE = "table of potential outcomes"


class Redraws(Batch):
    """A batch whose replicates all share one `study`. A draw is made when it is asked for.

    Attributes:
        potential_outcomes: (units, cells) in the study's order.
    """

    def __init__(self, experiment: Experiment, potential_outcomes: Any, count: int, seed: Any):
        check_whole("replicates", count, 1)
        self.experiment = experiment
        self.count = int(count)
        self.seed = draw_seed("seed", seed)
        self.potential_outcomes, missing = _read_outcomes(experiment, potential_outcomes)
        outcome = torch.zeros_like(experiment.study.outcome).masked_fill(missing, torch.nan)
        study = dataclasses.replace(experiment.study, outcome=outcome, takeup=None)
        vars(study)["exposure_map"] = experiment.study.exposure_map
        super().__init__(study, experiment.design)
        self._probabilities = experiment.sample.probabilities.for_redraws(study)

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, index: int) -> Experiment:
        number = position_in(len(self), index)
        own, exposing = self._draw(number, number + 1)
        sample = self._observe(own, exposing)
        study = dataclasses.replace(
            self.study,
            own_treatment=own[:, 0].long(),
            exposing=exposing[:, 0],
            outcome=sample.all_outcomes,
        )
        experiment = Experiment.of_study(study, self.design, self.experiment)
        experiment.sample = sample.of_same_design(study)
        experiment.table = self.experiment.table
        return experiment

    def _draw(self, first: int, last: int) -> tuple[Tensor, Tensor]:
        """The own and the exposing treatments, (units, draws)."""
        network = self.study.network
        law = declared(self.study.law)
        key = seed_key(self.seed, self.study.device)
        number = arange_like(last - first, key) + first
        if isinstance(law, SampledLaw):  # one of the draws that the probabilities rest on
            number = hash_key(key, number) % law.assignments.shape[1]
        return law.draw(network, hash_key(key, arange_like(network.size, key)), number)

    @torch.inference_mode()
    def _observe(self, own: Tensor, exposing: Tensor) -> Sample:
        cell = self.study.exposure_map.cell(own, exposing).T.contiguous()
        # A unit whose arm is in no cell has no weight in any score, so any outcome will do.
        cells = self.potential_outcomes.shape[1]
        slot = cell.clamp(max=cells - 1).add_(arange_like(len(own), own).int(), alpha=cells)
        outcome = take(self.potential_outcomes.flatten(), slot.flatten())
        return Sample(self._probabilities, cell.flatten(), outcome)

    @property
    def required_cells(self) -> tuple[Cell, ...]:  # type: ignore[override]
        return self._probabilities.required_cells

    @lazy
    def sample(self) -> Sample:
        return self.sample_of(0, len(self))

    def sample_of(self, first: int, last: int) -> Sample:
        return self._observe(*self._draw(first, last))

    def units_of(self, first: int, last: int) -> slice:
        return slice(None)

    def sizes(self) -> Tensor:
        return super().sizes().expand(len(self))

    def costs(self, *, pairs: bool) -> Tensor:
        return super().costs(pairs=pairs).expand(len(self))

    def cluster_labels(self, number: int) -> list[Any]:
        return self.experiment.clusters

    def every_cluster_label(self) -> list[list[Any]]:
        return [self.experiment.clusters] * len(self)

    def matrix(self, given: Any, role: str, columns: Sequence[Any] | None = None) -> Tensor:
        if isinstance(given, float):
            return super().matrix(given, role)
        return self.experiment.table.matrix(given, role, columns)


def _read_outcomes(experiment: Experiment, given: Any) -> tuple[Tensor, Tensor]:
    """The outcomes (units, cells), NaN only for the units that have none; and who those are."""
    table, cells = experiment.table, experiment.cells
    outcomes = table.matrix(given, _ROLE, cells, missing=True)
    if outcomes.shape[1] != len(cells):
        raise InputError(
            f"The {_ROLE} has {outcomes.shape[1]} columns. Give one for each of the {len(cells)} "
            f"cells, in the order {cells}."
        )
    missing = outcomes.isnan().all(1)
    needed = experiment.sample.log_probabilities().isfinite() & ~missing[:, None]
    problem = "lacks a cell that is possible. Fill it in, or leave the whole row missing"
    table.refuse((outcomes.isnan() & needed).any(1), 0, _ROLE, problem)
    outcomes = outcomes.nan_to_num().masked_fill(missing[:, None], torch.nan)
    return outcomes.to(experiment.study.outcome.dtype), missing
