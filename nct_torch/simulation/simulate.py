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
from nct_torch.data.batch import Batch, position_in
from nct_torch.data.eligibility import check_required_cells
from nct_torch.data.experiment import Experiment
from nct_torch.data.limits import check_reach
from nct_torch.design.base import Law, map_law
from nct_torch.design.designs import Bernoulli, Design
from nct_torch.design.exposure import Cell, Exposure
from nct_torch.design.frequencies import declared, exact_or_simulated
from nct_torch.design.sampled import SampledLaw
from nct_torch.errors import InputError
from nct_torch.estimation.contrasts import NAMED
from nct_torch.estimation.registry import as_effects
from nct_torch.inputs.building import check_mechanism, check_min_probability, check_open_clusters
from nct_torch.inputs.devices import check_device
from nct_torch.inputs.labels import to_numpy
from nct_torch.inputs.study import Study
from nct_torch.kernels.random import hash_key
from nct_torch.kernels.tensors import arange_like, take
from nct_torch.simulation.estimands import mean_over, rule_gains, unit_effects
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
    """Replicates with the rows and cluster labels of a real experiment, made when asked for."""

    def __init__(self, study: Study, design: Design, real: Experiment):
        self.study = study
        self.design = design
        self.real = real

    def __len__(self) -> int:
        return len(self.study.replicate_bounds) - 1

    def __getitem__(self, index: Any) -> Any:
        number = position_in(len(self), index)
        return Experiment.of_study(self.study.part(number, number + 1), self.design, self.real)


class SimulatedBatch(Batch):
    """A `Batch` that knows its units' true effects."""

    def __init__(self, study: Study, design: Design, truth: Truth, real: Experiment | None):
        replicates = None if real is None else _OnRealNetwork(study, design, real)
        super().__init__(study, design, replicates)
        self.truth = truth

    def cell_means(self, first: int, last: int) -> Tensor:
        """For the package: μ_i(c) less μ_i(0, 0), (units, cells), in a run of replicates."""
        return self.truth.means[self.truth.kind[self.units_of(first, last)]]

    def true_effects(self, replicate: int = 0, *, effects: Any = None) -> pd.DataFrame:
        """A row per unit of `batch[replicate]`, and a column per effect.

        The values are exact, unless the probabilities that they rest on are simulated.

        Args:
            replicate: its number in this batch.
            effects: any that a tree takes; by default the five named contrasts.

        Example:
            >>> batch = nct.simulate(true_effects={"treatment": 2, "spillover": 1})
            >>> truth = batch.true_effects(effects=["direct", "received", "sent"]).mean().round(2)
            >>> bool(truth.direct == 2 and truth.received == truth.sent)
            True
        """
        number = position_in(len(self), replicate)
        listed = as_effects(NAMED if effects is None else effects)
        experiment = self[number]

        def per_unit(given: Any, role: str) -> Tensor:
            if np.shape(given)[:1] == (self.study.network.size,):
                return self.matrix(given, role)[self.units_of(number, number + 1), 0]
            return experiment.table.numbers(given, role)

        sample = experiment.sample.for_population("with_outcome")
        values = unit_effects(listed, sample, self.cell_means(number, number + 1), per_unit)
        by_row = to_numpy(values.T[experiment.place]) + 0.0  # so that no 0 prints as -0
        return pd.DataFrame(by_row, columns=list(map(str, listed)))

    def true_value(self, probabilities: Any, replicate: int = 0, *, clusters: Any = None) -> float:
        """What a rule adds to the mean outcome of `batch[replicate]`, over treating nobody.

        Args:
            probabilities: with which units are treated, independently: a number, a value per unit
                such as `policy.predict(batch[replicate])`, or a covariate's name.
            replicate: its number in this batch.
            clusters: the labels of the clusters to average over; by default all.

        Example:
            >>> round(nct.simulate(true_effects={"treatment": 2}).true_value(0.25), 9)
            0.5
        """
        number = position_in(len(self), replicate)
        experiment = self[number]
        role = "probability of treatment"
        p = experiment.table.numbers(probabilities, role)
        problem = "is outside [0, 1]. Give shares, not percentages"
        experiment.table.refuse((p < 0) | (p > 1), probabilities, role, problem)
        gains = rule_gains(experiment, self.cell_means(number, number + 1), p, torch.zeros_like(p))
        return mean_over(gains, experiment, clusters)


def _law_of(design: Design, people: Population) -> Law:
    """The design on all the replicates. Unless it names a covariate, it is the same on each."""
    real = people.real
    sources = [getattr(design, name, None) for name in ("p", "treated", "strata", "among")]
    columns = {source for source in sources if isinstance(source, str)}
    if real is not None and design is real.design:
        law = declared(real.study.law)
    elif real is not None and columns and not columns & set(people.schema.names):
        law = design.law(real.table, None)
    elif columns:
        laws = [design.law(table, None) for table in people.tables]
        return map_law(lambda *parts: torch.cat(parts), *laws)
    else:
        law = design.law(people.bare_table, None)
    return map_law(people.in_each_replicate, law)


def _assign(law: Law, people: Population, position: Tensor) -> tuple[Tensor, Tensor]:
    """One draw of the own and the exposing treatments, from a key per replicate."""
    keys = position.new_tensor([rng.integers(2**63) for rng in people.rngs])
    key = keys.repeat_interleave(people.units)
    if isinstance(law, SampledLaw):
        own = exposing = law.assignments.gather(1, key[:, None] % law.assignments.shape[1])
    else:
        own, exposing = law.draw(people.network, hash_key(key, position), position[:1])
    return own[:, 0].long(), exposing[:, 0].contiguous()


def _baseline(baseline: Any, people: Population) -> Tensor:
    if baseline is None:
        noise = np.concatenate([rng.standard_normal(people.units) for rng in people.rngs])
        return torch.as_tensor(noise, device=people.device)
    pairs = zip(people.tables, people.rngs, strict=True)
    return torch.cat(
        [table.numbers(baseline(table.frame.copy(), rng), "baseline") for table, rng in pairs]
    )


def _draw_study(
    people: Population, design: Design, exposure: Exposure, cells: Any, min_probability: Any
) -> Study:
    """The treatments of every replicate. The outcomes are left to be filled in."""
    real = None if people.real is None else people.real.study
    weight = None
    if real is not None:
        if not real.network.closed:
            check_open_clusters(design, exposure, "A network with ties between its clusters")
        cells = real.required_cells if cells is None else cells
        min_probability = real.min_probability if min_probability is None else min_probability
        if real.survey_weight is not None:
            weight = people.in_each_replicate(real.survey_weight)
    law = _law_of(design, people)
    position = people.in_each_replicate(arange_like(people.units, people.covariates))
    own, exposing = _assign(law, people, position)
    study = Study(
        schema=people.schema,
        covariates=people.covariates,
        own_treatment=own,
        exposing=exposing,
        outcome=people.covariates.new_empty(len(own)),
        network=people.network,
        replicate_bounds=arange_like(len(people.rngs) + 1, own) * len(people.sizes),
        law=exact_or_simulated(law, exposure, people.network, position, DRAWS),
        exposure=exposure,
        max_pairs=MAX_PAIRS if real is None else real.max_pairs,
        required_cells=check_required_cells(cells, exposure),
        min_probability=0.0 if min_probability is None else check_min_probability(min_probability),
        survey_weight=weight,
    )
    check_reach(study, lambda number: f"number {number % len(people.sizes)}")
    return study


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
    required_cells: Sequence[Cell] | None = None,
    min_probability: float | None = None,
    device: str | torch.device = "cpu",
    dtype: torch.dtype = torch.float64,
) -> SimulatedBatch:
    """A batch of simulated experiments, with the methods `true_effects` and `true_value`.

    Args:
        scenario: one of the paper's: `"shared"`, `"separate"`, `"correlated_0.25"`,
            `"correlated_0.50"`, `"homophily"` or `"mixed"`. It supplies the effects, covariates and
            network that are not given.
        clusters: 30 by default.
        cluster_size: 100 by default; or a list of every cluster's size.
        effect_size: the paper's h. It multiplies `true_effects` too.
        replicates: how many.
        seed: each replicate depends on this and on its own number alone.
        start: the number of the first replicate.
        true_effects: maps contrasts to numbers, or to functions of one replicate's covariates (a
            DataFrame). Those not named add up: by default `"total"` is treatment plus spillover.
        baseline: `baseline(covariates, rng)` gives the outcomes of untreated, unexposed units,
            noise included. By default they are standard normal.
        covariates: a table with a row per unit, or a function `covariates(units, rng)` that
            returns one. An array's columns become x1, x2, ...
        network: `"erdos_renyi"`, `"barabasi_albert"`, `"homophilous"`, or an `Experiment`. Every
            replicate then has its network, clusters and survey weights, and by default its design,
            exposure, required_cells and min_probability.
        link_probability: of two units in a cluster; 0.01 by default. In a homophilous network it
            is that of two units alike in x1, and logistic(-5) by default.
        design: by default `Bernoulli(0.5)`.
        exposure: by default `Threshold(1)`.
        required_cells: as for `Experiment`.
        min_probability: likewise.
        device: likewise.
        dtype: likewise.

    Example:
        >>> batch = nct.simulate(true_effects={"treatment": lambda x: 2 * x.x1}, replicates=3)
        >>> sorted(batch.true_effects(2).treatment.unique().tolist())
        [0.0, 2.0]
    """
    check_choice("scenario", scenario, ScenarioName)
    check_whole("replicates", replicates, 1)
    check_whole("seed", seed, 0)
    check_whole("start", start, 0)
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
    levels = len(exposure.cuts) + 1
    effects = None if true_effects is None else check_effects(true_effects, levels)

    numbered = range(start, start + replicates)
    seeds = [np.random.SeedSequence(int(seed), spawn_key=(number,)) for number in numbered]
    people = Population(
        SCENARIOS[scenario],
        list(map(np.random.default_rng, seeds)),
        clusters=clusters,
        cluster_size=cluster_size,
        covariates=covariates,
        network=network,
        link_probability=link_probability,
        device=check_device(device, dtype),
        dtype=dtype,
    )
    if effects is None:
        truth = scenario_truth(SCENARIOS[scenario], people.covariates, float(effect_size), levels)
    else:
        truth = own_truth(effects, people.tables, float(effect_size), levels)
    study = _draw_study(people, design, exposure, required_cells, min_probability)
    treated = study.own_treatment == 1  # an arm in no cell responds like control
    cell = study.exposure_map.level(study.exposing).add_(treated, alpha=levels)
    mean = take(truth.means.flatten(), cell.add_(truth.kind, alpha=2 * levels))
    study.outcome.copy_(mean + _baseline(baseline, people))
    return SimulatedBatch(study, design, truth, people.real)
