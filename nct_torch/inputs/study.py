"""The checked tensors of one or more experiments, and the limits on their size."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from nct_torch import _tuning as tuning
from nct_torch._lazy import lazy
from nct_torch.design.exposure import Cell, Exposure, ExposureMap
from nct_torch.design.interface import Law, map_law
from nct_torch.design.sampled import Simulated
from nct_torch.errors import InputError
from nct_torch.inputs.schema import Schema, join_covariates
from nct_torch.kernels.chunks import cut_by_cost
from nct_torch.kernels.pairs import count_meetings
from nct_torch.kernels.tensors import arange_like, offsets, sum_by, take
from nct_torch.network.graph import Network, join_networks

_PER_UNIT_FIELDS = ("own_treatment", "exposing", "outcome", "survey_weight", "takeup", "analysed")


@dataclass(frozen=True)
class Study:
    """The data of all replicates, on one block-diagonal network, sorted by replicate and cluster.

    The honest split assigns whole *clusters* to discovery or estimation, and the cluster variance
    treats them as independent. A *block* is a range of clusters that no edge leaves, so that it
    can be processed alone. It is one cluster or, if ties cross clusters, a whole replicate.
    """

    schema: Schema
    covariates: Tensor  # (covariates, units) the values, coded as `schema` describes.
    own_treatment: Tensor  # (units,) 0 for control, 1 for treated, NEITHER for another arm.
    # (units,) Whether each unit counts as a treated neighbour. Under `AssignedArm`, its arm.
    exposing: Tensor
    outcome: Tensor  # (units,) each unit's outcome, or NaN where it is missing.
    network: Network
    replicate_bounds: Tensor  # Each replicate's first cluster, followed by the number of clusters.
    law: Law
    exposure: Exposure
    max_pairs: int
    required_cells: tuple[Cell, ...] | None = None  # None if the user did not choose them.
    min_probability: float = 0.0
    survey_weight: Tensor | None = None  # (units,) scaled to a mean of 1 in each replicate.
    takeup: Tensor | None = None  # (units,) 1.0 for a unit that took the treatment up, else 0.0.
    analysed: Tensor | None = None  # (units,) a mask of the units to analyse. None means all.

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
    def has_missing(self) -> list[bool]:
        """Whether each covariate has a missing value."""
        return self.covariates.sum(1).isnan().tolist()

    @lazy
    def starts(self) -> Tensor:
        """The first unit of each replicate, followed by the total number of units."""
        return take(self.network.bounds, self.replicate_bounds)

    @lazy
    def blocks(self) -> Tensor:
        """The cluster indices that divide the study into blocks with no edges between them."""
        if self.network.closed:
            return arange_like(self.network.clusters + 1, self.replicate_bounds)
        return self.replicate_bounds

    def count_missing_outcomes(self) -> int:
        """Return the number of missing outcomes among the units that the user chose to analyse."""
        if not self.outcome.sum().isnan():
            return 0
        is_missing = self.outcome.isnan()
        return int((is_missing if self.analysed is None else is_missing & self.analysed).sum())

    def clusters(self, first: int, last: int) -> "Study":
        """Return a view of the clusters in range(first, last). No edge may leave that range."""
        network, units = self.network.part(first, last)
        per_unit = {name: getattr(self, name) for name in _PER_UNIT_FIELDS}
        return dataclasses.replace(
            self,
            covariates=self.covariates[:, units],
            network=network,
            replicate_bounds=self.replicate_bounds.new_tensor([0, last - first]),
            law=map_law(lambda values: values[units], self.law),
            **{name: values[units] for name, values in per_unit.items() if values is not None},
        )

    def part(self, first: int, last: int) -> "Study":
        """Return a view of the replicates in range(first, last)."""
        bounds = self.replicate_bounds[first : last + 1]
        part = self.clusters(*bounds[:: last - first].tolist())
        return dataclasses.replace(part, replicate_bounds=bounds - bounds[0])

    def cluster_costs(self, *, pairs: bool) -> Tensor:
        """Estimate each cluster's memory from its units, edges, draws and, if `pairs`, pairs."""
        sizes = self.network.bounds.diff()
        edges = self.network.edge_bounds.diff()
        words_of_draws = self.law.draws // 64 if isinstance(self.law, Simulated) else 0
        cost = sizes * (1 + words_of_draws) + edges
        if self.exposure.over in ("two_hops", "inverse_distance") and not self.network.complete:
            return cost + sizes * sizes
        if not pairs:
            return cost
        if self.law.independent and not self.exposure_map.network.complete:
            return cost + edges * edges // sizes
        return cost + sizes * sizes // 2

    def pair_counts(self) -> tuple[Tensor, Tensor]:
        """Return upper bounds on the dependent pairs, and on the candidate pairs searched for them.

        Both have a value per range of clusters in `blocks`. The search lists a candidate pair once
        for each neighbour that its two units share.
        """
        network = self.exposure_map.network
        starts = take(network.bounds, self.blocks)
        all_pairs = starts.diff() * (starts.diff() - 1) // 2
        if network.complete:
            return all_pairs, all_pairs
        candidates = take(offsets(count_meetings(network.in_degree)), starts).diff()
        if self.law.independent:
            return torch.minimum(candidates, all_pairs), candidates
        return all_pairs, torch.maximum(candidates, all_pairs)

    def pieces(self, *, pairs: bool) -> list[tuple[int, int]]:
        """Divide the clusters into chunks that fit in memory and have no edges between them."""
        cost = self.cluster_costs(pairs=pairs)
        if self.network.closed:
            return cut_by_cost(cost, tuning.PIECE)
        block_ranges = cut_by_cost(take(offsets(cost), self.blocks).diff(), tuning.PIECE)
        blocks = self.blocks.tolist()
        return [(blocks[first], blocks[last]) for first, last in block_ranges]


def join_studies(studies: Sequence[Study]) -> Study:
    """Return one study whose replicates are those of all the `studies`."""

    def settings(study: Study) -> dict[str, object]:
        return {
            "exposure": study.exposure,
            "device": study.device,
            "dtype": study.outcome.dtype,
            "required_cells": study.required_cells,
            "min_probability": study.min_probability,
            "adjacency": "None" if study.network.complete else "of a network",
            "takeup": "None" if study.takeup is None else "of its units",
        }

    expected = settings(studies[0])
    for number, study in enumerate(studies):
        for name, value in settings(study).items():
            if value != expected[name]:
                raise InputError(
                    f"Experiment {number} has the {name} {value}, and experiment 0 has "
                    f"{expected[name]}. All experiments of a batch need the same."
                )

    per_unit = {}
    for name in _PER_UNIT_FIELDS:
        parts = [getattr(study, name) for study in studies]
        present = next((part for part in parts if part is not None), None)
        if present is not None:  # Use ones for a study that lacks survey weights or `analysed`.
            ones = (present.new_ones(()).expand(study.network.size) for study in studies)
            filled = [one if part is None else part for part, one in zip(parts, ones, strict=True)]
            per_unit[name] = torch.cat(filled)
    schema, covariates = join_covariates(
        [study.schema for study in studies], [study.covariates for study in studies]
    )
    return dataclasses.replace(
        studies[0],
        schema=schema,
        covariates=covariates,
        network=join_networks([study.network for study in studies]),
        replicate_bounds=offsets(torch.cat([study.replicate_bounds.diff() for study in studies])),
        law=map_law(lambda *values: torch.cat(values), *(study.law for study in studies)),
        max_pairs=max(study.max_pairs for study in studies),
        **per_unit,  # type: ignore[arg-type]
    )


class TooManyPairs(InputError):
    """Raised when the pairwise variance would need more dependent pairs than `max_pairs` allows.

    `cluster` is the index of the cluster with the most pairs. If one unit causes most of these
    pairs, `hub` is that unit's position in the cluster, and `named_by` is its in-degree.
    """

    def __init__(self, cluster: int, hub: int | None, named_by: int, pairs: int, limit: str):
        super().__init__(cluster, hub, named_by, pairs, limit)
        self.cluster = cluster

    def explain(self, cluster: str, name_unit: Callable[[int], str]) -> InputError:
        """Return an error that names the cluster and its most named unit by the user's labels."""
        _, hub, named_by, pairs, limit = self.args
        cause = f"Most are in cluster {cluster}"
        if hub is not None:
            cause += f", where the hub ({name_unit(hub)}) reaches {named_by:,} units"
        return InputError(
            f"The pairwise variance needs {pairs:,} dependent pairs, above the limit of {limit}. "
            f'{cause}. Use variance="cluster", which needs no pairs, or raise `max_pairs` if '
            "there is memory for it."
        )


def check_pairs(study: Study) -> None:
    """Raise `TooManyPairs` before any pair is built, if the pairs would exceed `max_pairs`.

    A replicate may have `max_pairs` dependent pairs. The search in any one cluster, or in the whole
    network if ties cross clusters, may list half as many candidate pairs.
    """
    pairs, candidates = study.pair_counts()
    first_block = torch.searchsorted(study.blocks, study.replicate_bounds)
    totals = take(offsets(pairs), first_block).diff()
    most_pairs, most_candidates = torch.stack([totals.max(), candidates.max()]).tolist()
    if most_candidates > study.max_pairs // 2:
        block, count = int(candidates.argmax()), most_candidates
        scope = "cluster" if study.network.closed else "network"
        limit = f"{study.max_pairs // 2:,} in one {scope}"
    elif most_pairs > study.max_pairs:
        first, last = first_block[int(totals.argmax()) :][:2].tolist()
        block, count = first + int(pairs[first:last].argmax()), most_pairs
        limit = f"{study.max_pairs:,}"
    else:
        return
    network = study.exposure_map.network
    start, stop = take(network.bounds, study.blocks[block : block + 2]).tolist()
    named_by, position = map(int, network.in_degree[start:stop].max(0))
    cluster = int(network.cluster[start + position])
    is_hub = not network.complete and 5 * named_by**2 > int(candidates[block])
    hub = start + position - int(network.bounds[cluster]) if is_hub else None
    raise TooManyPairs(cluster, hub, named_by, count, limit)


def check_reach(study: Study, name_cluster: Callable[[int], str]) -> None:
    """Refuse an exposure that uses negative edge weights, or whose network would be too large."""
    network = study.network
    over = "cluster" if network.complete else study.exposure.over
    if over == "edge_weights" and network.weight is not None and (network.weight < 0).any():
        cluster = int(network.cluster[network.ego[network.weight.argmin()]])
        raise InputError(
            f"Some edge weights are negative, as in cluster {name_cluster(cluster)}. "
            "Make them positive."
        )
    if over in ("neighbours", "edge_weights"):
        return
    if over == "cluster" and (not study.exact or study.law.types(study.exposure_map).exchangeable):
        return
    links = take(network.bounds, study.blocks).diff() ** 2
    if over == "two_hops":
        walks = (network.in_degree + 1) * network.out_degree
        walks = sum_by(walks, network.cluster, network.clusters)
        links = torch.minimum(links, take(offsets(walks), study.blocks).diff())
    if int(links.max()) > study.max_pairs // 2:
        name = name_cluster(int(study.blocks[links.argmax()]))
        where = f"in cluster {name}" if network.closed else "in the network"
        raise InputError(
            f"The exposure over={over!r} may link {int(links.max()):,} pairs of units {where}, "
            f"above the limit of {study.max_pairs // 2:,}. Use over='neighbours', or raise "
            "`max_pairs` if there is memory for it."
        )
