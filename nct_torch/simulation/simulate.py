"""Simulated experiments, many at a time, with their true effects."""

import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nct_torch._options import DRAWS, MAX_PAIRS, check_choice, check_whole
from nct_torch._tensors import count_up, mix, take
from nct_torch.data.batch import Batch, position_in
from nct_torch.data.building import check_mechanism
from nct_torch.data.devices import check_device
from nct_torch.data.experiment import Experiment
from nct_torch.data.labels import to_numpy
from nct_torch.data.limits import check_reach
from nct_torch.data.study import Study
from nct_torch.design.base import Law, map_law
from nct_torch.design.designs import Bernoulli, Design
from nct_torch.design.exposure import Exposure
from nct_torch.design.frequencies import declared, exact_or_simulated
from nct_torch.design.sampled import SampledLaw
from nct_torch.errors import InputError
from nct_torch.estimation.contrasts import NAMED, as_contrast
from nct_torch.estimation.registry import as_effects
from nct_torch.simulation.population import Population
from nct_torch.simulation.scenarios import SCENARIOS, NetworkName, ScenarioName
from nct_torch.simulation.truth import (
    EffectFunctions,
    Truth,
    check_effects,
    own_truth,
    scenario_truth,
)


class _OnRealNetwork(Sequence[Experiment]):
    """Replicates with the rows and cluster labels of a real experiment, each made when it is asked for."""

    def __init__(self, study: Study, design: Design, real: Experiment):
        self.study, self.design, self.real = study, design, real

    def __len__(self) -> int:
        return len(self.study.replicates) - 1

    def __getitem__(self, index: Any) -> Any:
        number = position_in(len(self), index)
        return Experiment.of_study(self.study.part(number, number + 1), self.design, self.real)


class SimulatedBatch(Batch):
    """A `Batch` that knows its units' true effects."""

    def __init__(self, study: Study, design: Design, truth: Truth, real: Experiment | None):
        super().__init__(
            study, design, None if real is None else _OnRealNetwork(study, design, real)
        )
        self.truth = truth

    def true_effects(self, replicate: int = 0, *, effects: Any = None) -> pd.DataFrame:
        """A row per unit of `batch[replicate]`, and a column per effect: by default the five named ones."""
        number, contrasts = (
            position_in(len(self), replicate),
            [as_contrast(own) for own in as_effects(NAMED if effects is None else effects)],
        )
        kind = self.truth.kind.view(len(self), -1)[number, self[number].place]
        values = Truth(count_up(len(kind), kind), self.truth.means[kind]).effects(contrasts)
        return pd.DataFrame(to_numpy(values.T) + 0.0, columns=list(map(str, contrasts)))


def _law_of(design: Design, people: Population) -> Law:
    """The design on all the replicates. Unless it names a covariate, it is the same on each."""
    if people.real is not None and design is people.real.design:
        law = declared(people.real.study.law)
    elif any(
        isinstance(getattr(design, name, None), str) for name in ("p", "treated", "strata", "among")
    ):
        return map_law(
            lambda *parts: torch.cat(parts), *(design.law(table, None) for table in people.tables)
        )
    else:
        law = design.law(people.bare_table, None)
    return map_law(lambda values: torch.cat([values.to(people.device)] * len(people.rngs)), law)


def _assign(law: Law, people: Population, position: Tensor) -> tuple[Tensor, Tensor]:
    """One draw of the own and the exposing treatments, from a key per replicate."""
    key = position.new_tensor([rng.integers(2**63) for rng in people.rngs]).repeat_interleave(
        people.units
    )
    if isinstance(law, SampledLaw):
        own = exposing = law.assignments.gather(1, key[:, None] % law.assignments.shape[1])
    else:
        own, exposing = law.draw(people.network, mix(key, position), position[:1])
    return own[:, 0].long(), exposing[:, 0].contiguous()


def _baseline(baseline: Any, people: Population) -> Tensor:
    if baseline is None:
        noise = np.concatenate([rng.standard_normal(people.units) for rng in people.rngs])
        return torch.as_tensor(noise, device=people.device)
    pairs = zip(people.tables, people.rngs, strict=True)
    return torch.cat(
        [table.numbers(baseline(table.frame.copy(), rng), "baseline") for table, rng in pairs]
    )


def simulate(
    scenario: ScenarioName = "shared",
    *,
    clusters: int | None = None,
    cluster_size: int | Sequence[int] | None = None,
    effect_size: float = 1.0,
    replicates: int = 1,
    seed: int = 0,
    start: int = 0,
    true_effects: EffectFunctions | None = None,
    baseline: Callable[[pd.DataFrame, np.random.Generator], Any] | None = None,
    covariates: Callable[[int, np.random.Generator], Any] | pd.DataFrame | None = None,
    network: NetworkName | Experiment | None = None,
    link_probability: float | None = None,
    design: Design | None = None,
    exposure: Exposure | None = None,
    device: str | torch.device = "cpu",
    dtype: torch.dtype = torch.float64,
) -> SimulatedBatch:
    """A batch of simulated experiments. `batch.true_effects(r)` gives the effects of the units of `batch[r]`.

    Args:
        scenario: one of the paper's: `"shared"`, `"separate"`, `"correlated_0.25"`, `"correlated_0.50"`,
            `"homophily"` or `"mixed"`. It supplies the effects, covariates and network that are not given.
        clusters, cluster_size: 30 clusters of 100 by default. `cluster_size` may list every cluster's size.
        effect_size: the paper's h. It multiplies `true_effects` too.
        replicates, seed, start: the batch holds replicates `start`, `start + 1`, ... Each depends on `seed`
            and its own number alone.
        true_effects: maps effects to numbers, or to functions of one replicate's covariates (a DataFrame).
            Effects that are not named add up: by default `"total"` is treatment plus spillover.
        baseline: `baseline(covariates, rng)` gives the outcomes of untreated, unexposed units, noise included.
            By default they are standard normal.
        covariates: a table with a row per unit, or a function `covariates(units, rng)` that returns one.
            An array's columns become x1, x2, ...
        network: `"erdos_renyi"`, `"barabasi_albert"`, `"homophilous"`, or an `Experiment`, whose network and
            clusters every replicate then has, and by default its design and exposure too.
        link_probability: of two units in a cluster; 0.01 by default. In a homophilous network it is that of
            two units alike in x1, and logistic(-5) by default.
        design, exposure: by default `Bernoulli(0.5)` and `Threshold(1)`.
    """
    check_choice("scenario", scenario, ScenarioName)
    for name, value, least in (
        ("replicates", replicates, 1),
        ("seed", seed, 0),
        ("start", start, 0),
    ):
        check_whole(name, value, least)
    if not isinstance(effect_size, numbers.Real) or not math.isfinite(effect_size):
        raise InputError(f"effect_size must be a finite number, not {effect_size!r}.")
    if baseline is not None and not callable(baseline):
        raise InputError(
            "baseline must be a function, as in lambda x, rng: 20 + rng.normal(size=len(x))."
        )
    if isinstance(network, Experiment):
        design = network.design if design is None else design
        exposure = network.exposure if exposure is None else exposure
    design = Bernoulli(0.5) if design is None else design
    exposure = check_mechanism(design, exposure)
    levels, size = len(exposure.cuts) + 1, float(effect_size)
    effects = None if true_effects is None else check_effects(true_effects, levels)

    numbered = range(start, start + replicates)
    people = Population(
        SCENARIOS[scenario],
        [
            np.random.default_rng(np.random.SeedSequence(int(seed), spawn_key=(r,)))
            for r in numbered
        ],
        clusters=clusters,
        cluster_size=cluster_size,
        covariates=covariates,
        network=network,
        link_probability=link_probability,
        device=check_device(device, dtype),
        dtype=dtype,
    )
    if effects is None:
        truth = scenario_truth(SCENARIOS[scenario], people.covariates, size, levels)
    else:
        truth = own_truth(effects, people.tables, size, levels)
    law, position = _law_of(design, people), count_up(people.units, truth.kind).repeat(replicates)
    own, exposing = _assign(law, people, position)
    study = Study(
        people.schema,
        people.covariates,
        own,
        exposing,
        torch.empty_like(own, dtype=dtype),
        people.network,
        count_up(replicates + 1, own) * len(people.sizes),
        exact_or_simulated(law, exposure, people.network, position, DRAWS),
        exposure,
        MAX_PAIRS if people.real is None else people.real.study.max_pairs,
    )
    check_reach(study, lambda number: f"number {number % len(people.sizes)}")
    cell = study.exposure_map.level(exposing).add_(
        own == 1, alpha=levels
    )  # an arm in no cell responds like control
    mean = take(truth.means.flatten(), cell.add_(truth.kind, alpha=2 * levels))
    study.outcome.copy_(mean + _baseline(baseline, people))
    return SimulatedBatch(study, design, truth, people.real)
