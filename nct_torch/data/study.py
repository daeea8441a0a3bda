"""The checked tensors of one experiment or many: one block-diagonal network, cut into replicates."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from nct_torch._tensors import offsets, take
from nct_torch.data.covariates import Schema, join_covariates
from nct_torch.design.exposure import Exposure, ExposureMap
from nct_torch.design.laws import Law, Simulated, map_law
from nct_torch.errors import InputError
from nct_torch.network.graph import Network, join_networks
from nct_torch.network.pairs import meetings


@dataclass(frozen=True)
class Study:
    """Units are stored by replicate, then cluster. Nothing here is derived from the design yet."""

    schema: Schema
    covariates: Tensor  # (covariates, units)
    own: Tensor  # (units,) 0, 1 or NEITHER
    exposing: Tensor  # (units,) bool: whether the unit's arm exposes those who named it
    outcome: Tensor  # (units,) NaN where it was dropped
    network: Network
    replicates: Tensor  # (replicates + 1,) the first cluster of each
    law: Law
    exposure: Exposure
    max_pairs: int

    @property
    def device(self) -> torch.device:
        return self.outcome.device

    @property
    def exact(self) -> bool:
        return not isinstance(self.law, Simulated)

    @cached_property
    def exposure_map(self) -> ExposureMap:
        return ExposureMap(self.exposure, self.network)

    def clusters(self, first: int, last: int) -> "Study":
        """A run of clusters, as a study of one replicate that shares this one's memory."""
        network, units = self.network.part(first, last)
        return dataclasses.replace(
            self,
            covariates=self.covariates[:, units],
            own=self.own[units],
            exposing=self.exposing[units],
            outcome=self.outcome[units],
            network=network,
            replicates=self.replicates.new_tensor([0, last - first]),
            law=map_law(lambda values: values[units], self.law),
        )

    def part(self, first: int, last: int) -> "Study":
        """A run of replicates."""
        bounds = self.replicates[first : last + 1]
        return dataclasses.replace(
            self.clusters(int(bounds[0]), int(bounds[-1])), replicates=bounds - bounds[0]
        )

    def cluster_costs(self, *, pairs: bool) -> Tensor:
        """Roughly how many numbers each cluster's probabilities take: its units, edges, draws and pairs."""
        network = self.network
        sizes, edges = network.bounds.diff(), network.edge_bounds.diff()
        cost = (
            sizes * (1 + (self.law.draws // 64 if isinstance(self.law, Simulated) else 0)) + edges
        )
        if self.exposure.over in ("two_hops", "inverse_distance"):
            return cost + sizes * sizes
        if not pairs:
            return cost
        if self.law.independent and not self.exposure_map.whole_cluster:
            return cost + edges * edges // sizes
        return cost + sizes * sizes // 2

    def pair_counts(self) -> tuple[Tensor, Tensor]:
        """For each cluster: a bound on its dependent pairs, and the meetings that finding them would list."""
        sizes = self.network.bounds.diff()
        every = sizes * (sizes - 1) // 2
        if self.exposure_map.whole_cluster:
            return every, every
        met = take(offsets(meetings(self.exposure_map.network)), self.network.bounds).diff()
        return (
            (torch.minimum(met, every), met)
            if self.law.independent
            else (every, torch.maximum(met, every))
        )


def join_studies(studies: Sequence[Study]) -> Study:
    first = studies[0]
    for number, study in enumerate(studies):
        for name, one, other in [
            ("exposure", first.exposure, study.exposure),
            ("device", first.device, study.device),
            ("dtype", first.outcome.dtype, study.outcome.dtype),
        ]:
            if one != other:
                raise InputError(
                    f"Experiment {number} has the {name} {other}, and experiment 0 has {one}. A batch needs one."
                )
    schema, covariates = join_covariates(
        [s.schema for s in studies], [s.covariates for s in studies]
    )
    return Study(
        schema,
        covariates,
        torch.cat([study.own for study in studies]),
        torch.cat([study.exposing for study in studies]),
        torch.cat([study.outcome for study in studies]),
        join_networks([study.network for study in studies]),
        offsets(torch.cat([study.replicates.diff() for study in studies])),
        map_law(lambda *values: torch.cat(values), *(study.law for study in studies)),
        first.exposure,
        max(study.max_pairs for study in studies),
    )
