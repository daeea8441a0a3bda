"""The batch that `Experiment.rerandomize` returns: new draws of the treatments on one network."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from nct_torch._lazy import lazy
from nct_torch._options import draw_seed
from nct_torch.data.batch import Batch, position_in
from nct_torch.data.experiment import Experiment
from nct_torch.data.sample import Sample
from nct_torch.design.exposure import Cell
from nct_torch.design.sampled import SampledLaw, declared
from nct_torch.errors import InputError
from nct_torch.inputs.arguments import check_draws
from nct_torch.kernels.random import hash_key, seed_key
from nct_torch.kernels.tensors import arange_like, take


class Redraws(Batch):
    """A batch whose replicates share one `study`. Each draw is made when it is asked for.

    Attributes:
        potential_outcomes: a tensor of shape (units, cells), in the stored order of the units.
    """

    def __init__(self, experiment: Experiment, potential_outcomes: Any, count: int, seed: Any):
        check_draws("replicates", count, 1)
        self.experiment = experiment
        self.count = int(count)
        self.seed = draw_seed("seed", seed)
        self.potential_outcomes = _read_potential_outcomes(experiment, potential_outcomes)
        # This placeholder outcome is 0, or NaN for a unit that has no potential outcomes.
        outcome = self.potential_outcomes[:, 0].clamp(0, 0)
        study = dataclasses.replace(experiment.study, outcome=outcome, takeup=None)
        super().__init__(study, experiment.design)
        # The original treatment and outcome predate the new draws, so they are valid input.
        self.table = experiment.table.unguarded()
        probabilities = experiment.sample.probabilities
        self._probabilities = dataclasses.replace(probabilities, study=study, cached_tables={})

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, index: int) -> Experiment:
        number = position_in(len(self), index)
        own_treatment, exposing = self._draw(number, number + 1)
        sample = self._observe(own_treatment, exposing)
        study = dataclasses.replace(
            self.study,
            own_treatment=own_treatment[:, 0].long(),
            exposing=exposing[:, 0],
            outcome=sample.all_outcomes,
        )
        experiment = Experiment.of_study(study, self.design, self.experiment)
        experiment.sample = sample.of_same_design(study)
        experiment.table = self.table
        return experiment

    def _draw(self, first: int, last: int) -> tuple[Tensor, Tensor]:
        """Make draws `first` to `last - 1`. Return who is treated and who exposes others."""
        network = self.study.network
        law = declared(self.study.law)
        key = seed_key(self.seed, self.study.device)
        number = arange_like(last - first, key) + first
        if isinstance(law, SampledLaw):  # Resample the assignments that the user supplied.
            number = hash_key(key, number) % law.assignments.shape[1]
        return law.draw(network, hash_key(key, arange_like(network.size, key)), number)

    @torch.inference_mode()
    def _observe(self, own_treatment: Tensor, exposing: Tensor) -> Sample:
        cell = self.study.exposure_map.cell(own_treatment, exposing).T.contiguous()
        # A unit whose arm is in no cell has weight 0 in every estimate, so any outcome will do.
        n_units, n_cells = self.potential_outcomes.shape
        slot = cell.clamp(max=n_cells - 1).add_(arange_like(n_units, cell).int(), alpha=n_cells)
        outcome = take(self.potential_outcomes.flatten(), slot.flatten())
        return Sample(self._probabilities, cell.flatten(), outcome)

    @lazy
    def required_cells(self) -> tuple[Cell, ...]:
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

    def every_cluster_label(self) -> list[list[Any]]:
        return [self.experiment.clusters] * len(self)

    def cluster_labels(self, number: int) -> list[Any]:
        return self.experiment.clusters

    def matrix(self, source: Any, role: str, columns: Sequence[Any] | None = None) -> Tensor:
        if isinstance(source, float):
            return super().matrix(source, role)
        return self.table.matrix(source, role, columns)


def _read_potential_outcomes(experiment: Experiment, source: Any) -> Tensor:
    """Read the potential outcomes. NaN becomes 0, except in a row that is entirely missing."""
    table, cells, role = (
        experiment.table.unguarded(),
        experiment.cells,
        "table of potential outcomes",
    )
    outcomes = table.matrix(source, role, cells, missing=True)
    if outcomes.shape[1] != len(cells):
        raise InputError(
            f"The {role} has {outcomes.shape[1]} columns. Give one for each of the {len(cells)} "
            f"cells, in the order {cells}."
        )
    has_none = outcomes.isnan().all(1, keepdim=True)
    is_needed = experiment.sample.log_probabilities().isfinite() & ~has_none
    problem, fix = "lacks a cell that is possible", "Fill it in, or leave the whole row missing"
    table.refuse((outcomes.isnan() & is_needed).any(1), 0, role, problem, fix)
    return outcomes.nan_to_num().masked_fill(has_none, torch.nan).to(experiment.study.outcome.dtype)
