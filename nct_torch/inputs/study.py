"""The checked tensors of one experiment or many: a block-diagonal network, cut into replicates."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from nct_torch import _tuning as tuning
from nct_torch._lazy import lazy
from nct_torch.design.base import Law, map_law
from nct_torch.design.exposure import Cell, Exposure, ExposureMap
from nct_torch.design.frequencies import Simulated
from nct_torch.errors import InputError
from nct_torch.inputs.covariates import Schema, join_covariates
from nct_torch.kernels.chunks import cut_by_cost
from nct_torch.kernels.tensors import arange_like, offsets, take
from nct_torch.network.dependent_pairs import meetings
from nct_torch.network.graph import Network, join_networks


@dataclass(frozen=True)
class Study:
    """Units are stored by replicate, then cluster. Nothing here is derived from the design yet.

    A *cluster* is what the honest split deals out, and what the cluster variance treats as
    independent. A *block* is a run of clusters that no edge leaves, so that it can be worked on
    alone: one cluster or, where ties cross clusters, a whole replicate.
    """

    schema: Schema
    covariates: Tensor  # (covariates, units)
    own_treatment: Tensor  # (units,) 0, 1 or NEITHER
    exposing: Tensor  # (units,) bool: whether the unit's arm exposes those who named it
    outcome: Tensor  # (units,) NaN where it was dropped
    network: Network
    replicate_bounds: Tensor  # (replicates + 1,) the first cluster of each
    law: Law
    exposure: Exposure
    max_pairs: int
    required_cells: tuple[Cell, ...] | None = None  # None for all that are possible for some unit
    min_probability: float = 0.0
    survey_weight: Tensor | None = None  # (units,) with mean 1 in each replicate
    takeup: Tensor | None = None  # (units,) 1.0 for a unit that took the treatment up, else 0.0
    analysed: Tensor | None = None  # (units,) bool: the user's `count`; None to analyse all units

    def count_missing_outcomes(self) -> int:
        """Return the number of units that would be analysed if they had an outcome."""
        missing = self.outcome.isnan()
        return int((missing if self.analysed is None else missing & self.analysed).sum())

    @property
    def device(self) -> torch.device:
        return self.outcome.device

    @property
    def exact(self) -> bool:
        return not isinstance(self.law, Simulated)

    @lazy
    def exposure_map(self) -> ExposureMap:
        return ExposureMap(self.exposure, self.network, self.law.treatable)

    @lazy
    def starts(self) -> Tensor:
        """(replicates + 1,) the first unit of each."""
        return take(self.network.bounds, self.replicate_bounds)

    @lazy
    def blocks(self) -> Tensor:
        """(blocks + 1,) the first cluster of each."""
        if self.network.closed:
            return arange_like(self.network.clusters + 1, self.replicate_bounds)
        return self.replicate_bounds

    def clusters(self, first: int, last: int) -> "Study":
        """A run of whole blocks, as a study of one replicate that shares this one's memory."""
        network, units = self.network.part(first, last)
        return dataclasses.replace(
            self,
            covariates=self.covariates[:, units],
            own_treatment=self.own_treatment[units],
            exposing=self.exposing[units],
            outcome=self.outcome[units],
            network=network,
            replicate_bounds=self.replicate_bounds.new_tensor([0, last - first]),
            law=map_law(lambda values: values[units], self.law),
            survey_weight=None if self.survey_weight is None else self.survey_weight[units],
            takeup=None if self.takeup is None else self.takeup[units],
            analysed=None if self.analysed is None else self.analysed[units],
        )

    def part(self, first: int, last: int) -> "Study":
        """A run of replicates."""
        bounds = self.replicate_bounds[first : last + 1]
        run = self.clusters(*bounds[:: last - first].tolist())
        return dataclasses.replace(run, replicate_bounds=bounds - bounds[0])

    def cluster_costs(self, *, pairs: bool) -> Tensor:
        """Roughly how many numbers each cluster takes: its units, edges, draws and pairs."""
        sizes = self.network.bounds.diff()
        edges = self.network.edge_bounds.diff()
        words = self.law.draws // 64 if isinstance(self.law, Simulated) else 0
        cost = sizes * (1 + words) + edges
        if self.exposure.over in ("two_hops", "inverse_distance") and not self.network.complete:
            return cost + sizes * sizes
        if not pairs:
            return cost
        if self.law.independent and not self.exposure_map.network.complete:
            return cost + edges * edges // sizes
        return cost + sizes * sizes // 2

    def pieces(self, *, pairs: bool) -> list[tuple[int, int]]:
        """Runs of clusters, each of whole blocks, that are small enough to work on at once."""
        cost = self.cluster_costs(pairs=pairs)
        if self.network.closed:
            return cut_by_cost(cost, tuning.PIECE)
        runs = cut_by_cost(take(offsets(cost), self.blocks).diff(), tuning.PIECE)
        blocks = self.blocks.tolist()
        return [(blocks[first], blocks[last]) for first, last in runs]

    def pair_counts(self) -> tuple[Tensor, Tensor]:
        """For each block: a bound on its dependent pairs, and the meetings that find them."""
        network = self.exposure_map.network
        starts = take(network.bounds, self.blocks)
        every = starts.diff() * (starts.diff() - 1) // 2
        if network.complete:
            return every, every
        met = take(offsets(meetings(network)), starts).diff()
        if self.law.independent:
            return torch.minimum(met, every), met
        return every, torch.maximum(met, every)


def _must_agree(study: Study) -> dict[str, object]:
    return {
        "exposure": study.exposure,
        "device": study.device,
        "dtype": study.outcome.dtype,
        "required_cells": study.required_cells,
        "min_probability": study.min_probability,
        "adjacency": "None" if study.network.complete else "of a network",
        "takeup": "None" if study.takeup is None else "of its units",
    }


def join_studies(studies: Sequence[Study]) -> Study:
    first = studies[0]
    wanted = _must_agree(first)
    for number, study in enumerate(studies):
        for name, value in _must_agree(study).items():
            if value != wanted[name]:
                raise InputError(
                    f"Experiment {number} has the {name} {value}, and experiment 0 has "
                    f"{wanted[name]}. A batch needs one."
                )

    def weight_of(study: Study) -> Tensor:
        given = study.survey_weight
        return torch.ones_like(study.outcome).double() if given is None else given

    def analysed_of(study: Study) -> Tensor:
        return torch.ones_like(study.outcome).bool() if study.analysed is None else study.analysed

    takeups = [study.takeup for study in studies if study.takeup is not None]
    restricted = any(study.analysed is not None for study in studies)
    weighted = any(study.survey_weight is not None for study in studies)
    schema, covariates = join_covariates(
        [study.schema for study in studies], [study.covariates for study in studies]
    )
    return dataclasses.replace(
        first,
        schema=schema,
        covariates=covariates,
        own_treatment=torch.cat([study.own_treatment for study in studies]),
        exposing=torch.cat([study.exposing for study in studies]),
        outcome=torch.cat([study.outcome for study in studies]),
        network=join_networks([study.network for study in studies]),
        replicate_bounds=offsets(torch.cat([study.replicate_bounds.diff() for study in studies])),
        law=map_law(lambda *values: torch.cat(values), *(study.law for study in studies)),
        max_pairs=max(study.max_pairs for study in studies),
        survey_weight=torch.cat(list(map(weight_of, studies))) if weighted else None,
        takeup=torch.cat(takeups) if takeups else None,
        analysed=torch.cat(list(map(analysed_of, studies))) if restricted else None,
    )
