"""The units of a simulation: their clusters, their covariates and their network."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nct_torch._lazy import lazy
from nct_torch._options import check_choice, check_share, check_whole
from nct_torch.data.experiment import Experiment
from nct_torch.errors import InputError
from nct_torch.inputs.columns import UnitTable
from nct_torch.inputs.containers import as_frame
from nct_torch.inputs.covariates import join_covariates, read_covariates
from nct_torch.inputs.labels import to_numpy
from nct_torch.inputs.schema import Schema
from nct_torch.kernels.tensors import map_fields, offsets
from nct_torch.network.graph import Network, join_networks
from nct_torch.simulation.networks import draw_links, network_of
from nct_torch.simulation.scenarios import COVARIATES, NetworkName, Scenario

CLUSTERS = 30
CLUSTER_SIZE = 100


def _check_generator(network: Any, link_probability: Any) -> None:
    if not isinstance(network, str):
        raise InputError(
            "network must be the name of a generator or an Experiment, not "
            f"{type(network).__name__}. For a network of your own, build an Experiment on it."
        )
    check_choice("network", network, NetworkName)
    if link_probability is not None:
        check_share("link_probability", link_probability, one=True)


def _sizes(clusters: Any, cluster_size: Any) -> np.ndarray:
    if clusters is not None:
        check_whole("clusters", clusters, 1)
    given = to_numpy(CLUSTER_SIZE if cluster_size is None else cluster_size)
    if isinstance(given, str) or not isinstance(given, Iterable):
        check_whole("cluster_size", given, 2)
        return np.full(clusters or CLUSTERS, given, dtype=np.int64)
    sizes = list(given)
    for size in sizes:
        check_whole("Each cluster_size", size, 1)
    if not sizes or clusters not in (None, len(sizes)):
        raise InputError(
            f"cluster_size lists {len(sizes)} sizes for {clusters or 'the'} clusters. Give one "
            "size for each cluster, and leave clusters out."
        )
    return np.array(sizes, dtype=np.int64)


def _draw_covariates(scenario: Scenario, out: np.ndarray, rng: np.random.Generator) -> None:
    """Fill `out` (covariates, units)."""
    units = out.shape[1]
    if rho := scenario.correlation:
        own = rng.standard_normal(out.shape)
        common = rng.standard_normal(units)
        out[:] = own > np.sqrt(rho / (1 - rho)) * common
    else:
        out[: scenario.binary] = rng.integers(0, 2, (scenario.binary, units), dtype=bool)
        out[scenario.binary :] = rng.standard_normal((len(out) - scenario.binary, units))


def _named(covariates: Any) -> pd.DataFrame:
    frame = as_frame(covariates).reset_index(drop=True)
    if isinstance(covariates, pd.DataFrame | pd.Series | dict):
        return frame
    return frame.set_axis([f"x{column + 1}" for column in range(frame.shape[1])], axis=1)


class Population:
    """Every replicate's units, stored end to end. All replicates have the same cluster sizes.

    Each replicate draws from its own generator in `rngs`: first its covariates, then its network.
    """

    def __init__(
        self,
        scenario: Scenario,
        rngs: list[np.random.Generator],
        *,
        clusters: Any,
        cluster_size: Any,
        covariates: Any,
        network: Any,
        link_probability: Any,
        device: torch.device,
        dtype: torch.dtype,
    ):
        self.rngs = rngs
        self.device = device
        self.real = network if isinstance(network, Experiment) else None
        if self.real is None:
            network = scenario.network if network is None else network
            _check_generator(network, link_probability)
            self.sizes = _sizes(clusters, cluster_size)
            self.order = np.arange(self.sizes.sum())
        else:
            if any(given is not None for given in (clusters, cluster_size, link_probability)):
                raise InputError(
                    "A fixed network brings its own clusters and links. Leave out clusters, "
                    "cluster_size and link_probability."
                )
            self.sizes = to_numpy(self.real.study.network.bounds.diff())
            self.order = self.real.order
        self.units = len(self.order)  # of one replicate

        if covariates is None:
            self.schema, self.covariates = self._scenario_covariates(scenario, dtype)
        else:
            self.schema, self.covariates = self._own_covariates(covariates, dtype)

        if self.real is None:
            x1 = to_numpy(self.covariates[0]).reshape(len(rngs), -1)
            links = [
                draw_links(network, self.sizes, link_probability, own, rng)  # type: ignore[arg-type]
                for own, rng in zip(x1, rngs, strict=True)
            ]
            self.network = network_of(links, self.sizes, device)
        else:
            moved = map_fields(lambda values: values.to(device), self.real.study.network)
            self.network = join_networks([moved] * len(rngs))

    def in_each_replicate(self, values: Tensor) -> Tensor:
        """The values of one replicate's units, repeated for all."""
        return torch.cat([values.to(self.device)] * len(self.rngs))

    def _scenario_covariates(self, scenario: Scenario, dtype: torch.dtype) -> tuple[Schema, Tensor]:
        values = np.empty((COVARIATES, len(self.rngs), self.units))
        for number, rng in enumerate(self.rngs):
            _draw_covariates(scenario, values[:, number], rng)
        names = tuple(f"x{row + 1}" for row in range(COVARIATES))
        matrix = torch.as_tensor(values, device=self.device).flatten(1).to(dtype)
        return Schema(names, (None,) * COVARIATES), matrix

    def _own_covariates(self, given: Any, dtype: torch.dtype) -> tuple[Schema, Tensor]:
        def read(covariates: Any) -> tuple[Schema, Tensor]:
            frame = _named(covariates)
            if len(frame) != self.units or not frame.shape[1]:
                raise InputError(
                    f"The covariates have shape {frame.shape}, but a replicate has {self.units} "
                    "units. Give a table with a row per unit, or a function "
                    "covariates(units, rng) that returns one."
                )
            return read_covariates(self._table(frame), list(frame.columns), (), dtype)

        if not callable(given):
            schema, matrix = read(given)
            return schema, matrix.repeat(1, len(self.rngs))
        parts = [read(given(self.units, rng)) for rng in self.rngs]
        return parts[0] if len(parts) == 1 else join_covariates(*zip(*parts, strict=True))

    @lazy
    def _clusters_alone(self) -> Network:
        """One replicate with no links, which is all that a design looks at."""
        bounds = offsets(torch.as_tensor(self.sizes, device=self.device))
        return Network(bounds, self.units, bounds[:0], bounds[:0])

    def _table(self, frame: pd.DataFrame) -> UnitTable:
        table = UnitTable(frame, self.device)
        table.order = self.order
        table.network = self._clusters_alone
        return table

    @lazy
    def bare_table(self) -> UnitTable:
        """Any replicate's units, without their covariates."""
        return self._table(pd.DataFrame(index=range(self.units)))

    @lazy
    def tables(self) -> list[UnitTable]:
        """Each replicate's units, with their covariates in the order of the user's rows."""
        place = slice(None) if self.real is None else self.real.place.to(self.device)
        return [
            self._table(self.schema.frame(part[:, place]))
            for part in self.covariates.split(self.units, 1)
        ]
