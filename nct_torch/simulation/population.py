"""Draw the units of simulated experiments: their clusters, covariates and networks."""

import math
import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nct_torch._lazy import lazy
from nct_torch._options import check_choice, check_share, check_whole
from nct_torch.data.experiment import Experiment
from nct_torch.errors import InputError
from nct_torch.inputs.adjacency import build_network, read_adjacency
from nct_torch.inputs.columns import UnitTable
from nct_torch.inputs.containers import as_frame
from nct_torch.inputs.covariates import read_covariates
from nct_torch.inputs.labels import to_numpy
from nct_torch.inputs.schema import Schema, join_covariates
from nct_torch.kernels.random import hash_key, seed_key, uniform
from nct_torch.kernels.tensors import arange_like, expand_ranges, map_fields, offsets, take, which
from nct_torch.network.graph import Network, join_networks
from nct_torch.simulation.scenarios import N_COVARIATES, NetworkName, Scenario

Links = tuple[Tensor, Tensor]  # The two ends of each undirected link, which is listed once.

DEFAULT_CLUSTERS = 30
DEFAULT_CLUSTER_SIZE = 100
_DEFAULT_LINK_PROBABILITY = 0.01
_DEFAULT_HOMOPHILOUS_PROBABILITY = 1 / (1 + math.exp(5))
_HOMOPHILY = 2.0  # The log odds of a link are this much lower between units that differ in x1.
_BYTES_PER_UNIT = 200
_BYTES_PER_EDGE = 80
_DEVICE_STREAM = -21  # Hashed with the seed, so that simulated data get their own random stream.


class HostRandom:
    """Random numbers from one NumPy generator per replicate, copied to the device.

    A replicate's random numbers depend only on the seed and on the replicate's index, so a batch
    can be drawn in blocks of any size. Results have one row per replicate, unless stated otherwise.
    """

    def __init__(self, seed: int, replicates: range, device: torch.device):
        self.seed = seed
        self.replicates = replicates
        self.device = device

    @lazy
    def generators(self) -> list[np.random.Generator]:
        seeds = (np.random.SeedSequence(self.seed, spawn_key=(r,)) for r in self.replicates)
        return [np.random.default_rng(seed) for seed in seeds]

    def _stack(self, draw: Callable[[np.random.Generator], Any]) -> Tensor:
        return torch.as_tensor(np.stack([draw(rng) for rng in self.generators]), device=self.device)

    def keys(self) -> Tensor:
        """Return one random integer per replicate, to seed the hash-based generator `hash_key`."""
        return self._stack(lambda rng: rng.integers(2**63))

    def bits(self, *shape: int) -> Tensor:
        return self._stack(lambda rng: rng.integers(0, 2, shape, dtype=bool))

    def normal(self, *shape: int) -> Tensor:
        return self._stack(lambda rng: rng.standard_normal(shape))

    def uniform(self, counts: Tensor) -> Tensor:
        """Return `counts[r]` uniform numbers for each replicate r, concatenated."""
        draws = [rng.random(n) for rng, n in zip(self.generators, counts.tolist(), strict=True)]
        return torch.as_tensor(np.concatenate(draws), device=self.device)

    def successes(self, trials: int, p: float) -> Tensor:
        """Return the sorted positions of the successes in `trials` Bernoulli trials per replicate.

        The trials of all replicates are numbered consecutively. Only the geometric gaps between
        successes are drawn, so failures cost nothing.
        """
        n_gaps = int(trials * p + 4 * math.sqrt(trials * p)) + 1
        positions = []
        for replicate, rng in enumerate(self.generators):
            last = -1
            while last < trials:
                run = last + np.minimum(rng.geometric(p, n_gaps), trials + 1).cumsum()
                positions.append(run[: run.searchsorted(trials)] + replicate * trials)
                last = run[-1]
        return torch.as_tensor(np.concatenate(positions), device=self.device)


class DeviceRandom(HostRandom):
    """Like `HostRandom`, but computes the random numbers on the device by hashing counters.

    Functions that the user supplies still receive the NumPy `generators`.
    """

    _n_calls = 0

    def keys(self) -> Tensor:
        self._n_calls += 1
        key = hash_key(seed_key(self.seed, self.device), _DEVICE_STREAM)
        replicate = arange_like(len(self.replicates), key) + self.replicates.start
        return hash_key(hash_key(key, replicate), self._n_calls)

    def _uniform_array(self, *shape: int) -> Tensor:
        keys = self.keys()
        values = uniform(keys[:, None], arange_like(math.prod(shape), keys))
        return values.clamp_(min=2.0**-54).view(len(keys), *shape)

    def bits(self, *shape: int) -> Tensor:
        return self._uniform_array(*shape) < 0.5

    def normal(self, *shape: int) -> Tensor:
        return torch.special.ndtri(self._uniform_array(*shape))

    def uniform(self, counts: Tensor) -> Tensor:
        replicate, counter = expand_ranges(torch.zeros_like(counts), counts)
        return uniform(take(self.keys(), replicate), counter)

    def successes(self, trials: int, p: float) -> Tensor:
        # Draw enough gaps between successes that the chance of running out is below 1e-20.
        n_gaps = int(trials * p + 10 * math.sqrt(trials * p)) + 50
        failures = self._uniform_array(n_gaps).log() / (math.log1p(-p) if p < 1 else -math.inf)
        position = (failures.clamp_(max=trials).long() + 1).cumsum(1) - 1
        first_trial = trials * arange_like(len(position), position)[:, None]
        return (first_trial + position)[position < trials]


def check_fits_in_memory(units: float, edges: float, device: torch.device) -> None:
    """Refuse a simulation that clearly needs more memory than the device has."""
    if device.type == "cuda":
        available = torch.cuda.get_device_properties(device).total_memory
    elif hasattr(os, "sysconf"):
        available = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    else:
        available = 2**40
    if units * _BYTES_PER_UNIT + edges * _BYTES_PER_EDGE > available:
        size = f"{units:,} units" + (f" and about {edges:,.0f} edges" if edges else "")
        raise InputError(
            f"A simulation of {size} does not fit in {available / 2**30:.0f} GB of memory. Lower "
            "clusters, cluster_size, link_probability or replicates. To run many replicates a few "
            "at a time, use sweep."
        )


def _erdos_renyi(sizes: Tensor, p: float, random: HostRandom) -> Links:
    """Link each pair in a cluster with probability `p`. `sizes` lists all replicates' clusters."""
    # Where each cluster starts if all adjacency matrices are flattened and concatenated.
    first_entry = offsets(sizes * sizes)
    entry = random.successes(int(first_entry[-1]) // len(random.replicates), p)
    cluster = torch.repeat_interleave(torch.searchsorted(entry, first_entry).diff())
    entry, size = entry - take(first_entry, cluster), take(sizes, cluster)
    row = entry // size
    column = entry - row * size
    upper = which(row < column)
    first_unit = take(offsets(sizes), cluster)
    return take(first_unit + row, upper), take(first_unit + column, upper)


def _homophilous(sizes: Tensor, p: float, group: Tensor, random: HostRandom) -> Links:
    """Link units of the same `group` with probability `p`, and other pairs at lower odds."""
    first, second = _erdos_renyi(sizes, p, random)
    n_replicates = len(random.replicates)
    counts = torch.bincount(first // (len(group) // n_replicates), minlength=n_replicates)
    keep_probability = 1 / (p + (1 - p) * math.exp(_HOMOPHILY))
    keep = (group[first] == group[second]) | (random.uniform(counts) < keep_probability)
    return first[keep], second[keep]


def _barabasi_albert(sizes: Tensor, p: float, random: HostRandom) -> Links:
    """Add the units in turn, linking each to earlier units chosen in proportion to their degrees.

    Each new unit makes enough links to match the density `p`, and at least one. Choosing a unit by
    degree is the same as picking a random end of a random earlier link, so all links are drawn at
    once.
    """
    links_per_unit = (p * (sizes.double() - 1) / 2).round().long().clamp(min=1)
    n_links = links_per_unit * (sizes - 1)
    cluster, link_in_cluster = expand_ranges(torch.zeros_like(sizes), n_links)
    links_per_unit, first_unit = links_per_unit[cluster], offsets(sizes)[cluster]
    earlier_newcomers = link_in_cluster // links_per_unit
    newcomer = first_unit + earlier_newcomers + 1
    draws = random.uniform(n_links.view(len(random.replicates), -1).sum(1))
    copied_end = (draws * 2 * links_per_unit * earlier_newcomers).long()
    copied_link = offsets(n_links)[cluster] + copied_end // 2
    # Each link joins `newcomer` to an earlier unit, `friend`. A friend of -1 is still to be copied
    # from the earlier link `copied_link`, whose friend may also be -1. The loop resolves them all.
    friend = torch.where(copied_end % 2 == 0, newcomer[copied_link], -1)
    friend = torch.where(earlier_newcomers == 0, first_unit, friend)
    while len(unknown := which(friend < 0)):
        friend[unknown] = friend[copied_link[unknown]]
    n_units = int(sizes.sum())
    distinct = (friend * n_units + newcomer).unique()
    return distinct // n_units, distinct % n_units


def _draw_named_network(name: str, p: float, sizes: Tensor, x1: Tensor, random: Any) -> Network:
    if name == "homophilous":
        first, second = _homophilous(sizes, p, x1 > 0, random)
    else:
        generator = _erdos_renyi if name == "erdos_renyi" else _barabasi_albert
        first, second = generator(sizes, p, random)
    # Store each link in both directions. Its two units are packed into one integer, so that one
    # sort orders the links by the unit who is named, and then by the unit who names.
    shift = (len(x1) - 1).bit_length()
    key = torch.cat([(first << shift) | second, (second << shift) | first]).sort().values
    return Network(offsets(sizes), len(x1), key & ((1 << shift) - 1), key >> shift)


def _draw_custom_network(
    generator: Callable[..., Any], sizes: Tensor, covariates: pd.DataFrame, random: HostRandom
) -> Network:
    """Build the networks of all replicates by calling the user's function once for each cluster."""
    clusters_per_replicate = len(sizes) // len(random.replicates)
    networks = []
    for cluster, (first, last) in enumerate(pairwise(offsets(sizes).tolist())):
        table = UnitTable(covariates[first:last].reset_index(drop=True), sizes.device)
        graph = generator(table.frame.copy(), random.generators[cluster // clusters_per_replicate])
        try:
            edges = read_adjacency(graph, table)
        except InputError as error:
            raise InputError(f"The network generator's result cannot be used. {error}") from None
        if (edges.ego == edges.alter).any() or edges.weight is not None and edges.weight.min() < 0:
            raise InputError(
                "The network generator returned an edge from a unit to itself, or a negative "
                "weight. Set those entries to 0."
            )
        networks.append(build_network(edges, table, offsets(sizes[[cluster]]), closed=True)[0])
    return join_networks(networks)


def _unit_table(frame: pd.DataFrame, sizes: Tensor, template: Experiment | None) -> UnitTable:
    """Return one replicate's units and clusters. Edges are left out, as no design needs them."""
    table = UnitTable(frame, sizes.device)
    table.order = np.arange(len(frame)) if template is None else template.order
    table.network = Network(offsets(sizes), len(frame), sizes[:0], sizes[:0])
    return table


@dataclass(frozen=True)
class Population:
    """The units of all replicates, concatenated. Every replicate has the same cluster sizes."""

    schema: Schema
    covariates: Tensor  # (covariates, units) The covariate values, with a column per unit.
    network: Network
    cluster_sizes: Tensor  # (clusters,) The number of units in each cluster of one replicate.
    n_replicates: int
    template: Experiment | None  # The experiment whose network every replicate copies, if any.

    @property
    def replicate_size(self) -> int:
        return self.network.size // self.n_replicates

    def repeat(self, values: Tensor) -> Tensor:
        """Repeat the values of one replicate's units for every replicate."""
        return torch.cat([values.to(self.covariates.device)] * self.n_replicates)

    def table_without_covariates(self) -> UnitTable:
        frame = pd.DataFrame(index=range(self.replicate_size))
        return _unit_table(frame, self.cluster_sizes, self.template)

    @lazy
    def tables(self) -> list[UnitTable]:
        """Each replicate's table of covariates, with the rows in the user's order."""
        covariates, template = self.covariates, self.template
        rows = slice(None) if template is None else template.place.to(covariates.device)
        return [
            _unit_table(self.schema.frame(part[:, rows]), self.cluster_sizes, template)
            for part in covariates.split(self.replicate_size, 1)
        ]


def _cluster_sizes(clusters: Any, cluster_size: Any, device: torch.device) -> list[int]:
    if clusters is not None:
        check_whole("clusters", clusters, 1)
    cluster_size = to_numpy(DEFAULT_CLUSTER_SIZE if cluster_size is None else cluster_size)
    if isinstance(cluster_size, str) or not isinstance(cluster_size, Iterable):
        check_whole("cluster_size", cluster_size, 2)
        n_clusters = int(clusters or DEFAULT_CLUSTERS)
        check_fits_in_memory(n_clusters * int(cluster_size), 0, device)
        return [int(cluster_size)] * n_clusters
    sizes = list(cluster_size)
    for size in sizes:
        check_whole("Each cluster_size", size, 1)
    if not sizes or clusters not in (None, len(sizes)):
        raise InputError(
            f"cluster_size lists {len(sizes)} sizes for {clusters or 'the'} clusters. Give one "
            "size for each cluster, and leave clusters out."
        )
    return [int(size) for size in sizes]


def _link_probability(network: Any, link_probability: Any) -> float:
    """Check the network option, and return its link probability (0 for a user's generator)."""
    if isinstance(network, Experiment) or callable(network):
        if link_probability is not None:
            raise InputError("link_probability applies only to the named networks. Leave it out.")
        return 0.0
    if not isinstance(network, str):
        raise InputError(
            "network must be the name of a generator, a function network(covariates, rng) or an "
            f"Experiment, not {type(network).__name__}. For a fixed network, build an Experiment."
        )
    check_choice("network", network, NetworkName)
    if link_probability is not None:
        check_share("link_probability", link_probability, one=True)
        return float(link_probability)
    if network == "homophilous":
        return _DEFAULT_HOMOPHILOUS_PROBABILITY
    return _DEFAULT_LINK_PROBABILITY


def _scenario_covariates(
    scenario: Scenario, units: int, random: HostRandom, dtype: torch.dtype
) -> tuple[Schema, Tensor]:
    values = torch.empty(
        (N_COVARIATES, len(random.replicates), units), dtype=dtype, device=random.device
    )
    by_replicate = values.transpose(0, 1)
    if rho := scenario.correlation:
        independent = random.normal(N_COVARIATES, units)
        by_replicate.copy_(independent > math.sqrt(rho / (1 - rho)) * random.normal(1, units))
    else:
        n_binary = scenario.n_binary
        by_replicate[:, :n_binary] = random.bits(n_binary, units)
        by_replicate[:, n_binary:] = random.normal(N_COVARIATES - n_binary, units)
    names = tuple(f"x{row + 1}" for row in range(N_COVARIATES))
    return Schema(names, (None,) * N_COVARIATES), values.flatten(1)


def _custom_covariates(
    source: Any, sizes: Tensor, template: Experiment | None, random: HostRandom, dtype: torch.dtype
) -> tuple[Schema, Tensor]:
    """Return covariates from the user's table, or from calling their function per replicate."""
    units = int(sizes.sum())

    def read(covariates: Any) -> tuple[Schema, Tensor]:
        frame = as_frame(covariates).reset_index(drop=True)
        if not isinstance(covariates, pd.DataFrame | pd.Series | dict):
            frame.columns = [f"x{column + 1}" for column in range(frame.shape[1])]
        if len(frame) != units or not frame.shape[1]:
            raise InputError(
                f"The covariates have shape {frame.shape}, but a replicate has {units} units. Give "
                "a table with a row per unit, or a function covariates(units, rng) that makes one."
            )
        return read_covariates(_unit_table(frame, sizes, template), list(frame.columns), (), dtype)

    if not callable(source):
        schema, matrix = read(source)
        return schema, matrix.repeat(1, len(random.replicates))
    parts = [read(source(units, rng)) for rng in random.generators]
    return parts[0] if len(parts) == 1 else join_covariates(*zip(*parts, strict=True))


def draw_population(
    scenario: Scenario,
    random: HostRandom,
    dtype: torch.dtype,
    clusters: Any,
    cluster_size: Any,
    covariates: Any,
    network: Any,
    link_probability: Any,
) -> Population:
    """Draw each replicate's covariates and then its network. The options are as for `simulate`."""
    device, n_replicates = random.device, len(random.replicates)
    network = scenario.network if network is None else network
    p = _link_probability(network, link_probability)
    template = network if isinstance(network, Experiment) else None
    if template is None:
        size_list = _cluster_sizes(clusters, cluster_size, device)
        check_fits_in_memory(n_replicates * sum(size_list), 0, device)
        n_edges = p * sum(size * size for size in size_list)
    elif clusters is None and cluster_size is None:
        size_list = template.study.network.bounds.diff().tolist()
        n_edges = len(template.study.network.ego)
    else:
        raise InputError("A fixed network has its clusters. Leave out clusters and cluster_size.")
    check_fits_in_memory(n_replicates * sum(size_list), n_replicates * n_edges, device)
    sizes = torch.tensor(size_list, device=device)

    if covariates is None:
        schema, matrix = _scenario_covariates(scenario, sum(size_list), random, dtype)
    else:
        schema, matrix = _custom_covariates(covariates, sizes, template, random, dtype)
    all_sizes = sizes.repeat(n_replicates)
    if template is not None:
        one_network = map_fields(lambda values: values.to(device), template.study.network)
        joined = join_networks([one_network] * n_replicates)
    elif callable(network):
        joined = _draw_custom_network(network, all_sizes, schema.frame(matrix), random)
    else:
        joined = _draw_named_network(network, p, all_sizes, matrix[0], random)
    return Population(schema, matrix, joined, sizes, n_replicates, template)
