"""Simulate batches of experiments whose true effects are known."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nct_torch._options import DRAWS, MAX_PAIRS, check_choice, check_seed, check_whole
from nct_torch.data.batch import Batch, position_in
from nct_torch.data.experiment import Experiment
from nct_torch.design.bernoulli import Bernoulli
from nct_torch.design.exposure import AssignedArm, Cell, Exposure
from nct_torch.design.interface import Design, Law, map_law
from nct_torch.design.sampled import SampledLaw, declared, exact_or_simulated
from nct_torch.errors import InputError
from nct_torch.estimation.contrasts import NAMED
from nct_torch.estimation.registry import as_effects
from nct_torch.inputs.arguments import (
    check_mechanism,
    check_min_probability,
    check_open_clusters,
    check_required_cells,
)
from nct_torch.inputs.containers import check_device
from nct_torch.inputs.labels import to_numpy
from nct_torch.inputs.study import Study, check_reach
from nct_torch.kernels.random import hash_key
from nct_torch.kernels.tensors import arange_like, take
from nct_torch.simulation.population import DeviceRandom, HostRandom, Population, draw_population
from nct_torch.simulation.scenarios import SCENARIOS, GenerateOn, NetworkName, ScenarioName
from nct_torch.simulation.truth import (
    ContrastValues,
    EffectFunctions,
    Truth,
    check_finite,
    check_true_effects,
    custom_contrasts,
    means_from_contrasts,
    scenario_contrasts,
    true_policy_gain,
    unit_effects,
)


class _OnRealNetwork(Sequence[Experiment]):
    """Simulated replicates, built on demand, that keep a real experiment's row order and labels."""

    def __init__(self, study: Study, design: Design, real: Experiment):
        self.study = study
        self.design = design
        self.real = real

    def __len__(self) -> int:
        return len(self.study.replicate_bounds) - 1

    def __getitem__(self, index: Any) -> Any:
        number = position_in(len(self), index)
        return Experiment.of_study(self.study.part(number, number + 1), self.design, self.real)


@dataclass(frozen=True)
class _SimulatedDraw:
    """Everything that is random in a simulated batch. None of it depends on the effect size."""

    study: Study  # The units, with the float64 outcomes that they would have in cell (0, 0).
    design: Design
    template: Experiment | None
    kind: Tensor  # (units,) Unit i's true effect is `contrasts[effect][kind[i]]`.
    contrasts: ContrastValues  # The effects at an effect size of 1.

    def at_effect_size(self, effect_size: float) -> "SimulatedBatch":
        study = self.study
        n_levels = len(study.exposure.cuts) + 1
        scaled = {contrast: effect_size * values for contrast, values in self.contrasts.items()}
        truth = Truth(self.kind, means_from_contrasts(scaled, n_levels))
        treated = study.own_treatment == 1  # Any arm other than treatment counts as untreated.
        cell = study.exposure_map.level(study.exposing).add_(treated, alpha=n_levels)
        mean = take(truth.means.flatten(), cell.add_(self.kind, alpha=2 * n_levels))
        outcome = (mean + study.outcome).to(study.covariates.dtype)
        return SimulatedBatch(dataclasses.replace(study, outcome=outcome), truth, self)


class SimulatedBatch(Batch):
    """A `Batch` that knows the true effects of its units."""

    def __init__(self, study: Study, truth: Truth, draw: _SimulatedDraw):
        real = draw.template
        replicates = None if real is None else _OnRealNetwork(study, draw.design, real)
        super().__init__(study, draw.design, replicates)
        self.truth = truth
        self._draw = draw

    def with_effect_size(self, effect_size: float) -> "SimulatedBatch":
        """Return the same simulated batch with another effect size. `sweep` uses this method.

        Only the outcomes change, so the cell probabilities and dependent pairs of units are reused.
        """
        batch = self._draw.at_effect_size(float(effect_size))
        batch.required_cells = self.required_cells
        batch.sample = self.sample.with_outcome(batch.study.outcome)
        return batch

    def cell_means(self, first: int, last: int) -> Tensor:
        """Return each unit's mean outcome in each cell, minus its mean in cell (0, 0). Internal."""
        return self.truth.means[self.truth.kind[self.units_of(first, last)]]

    def true_effects(self, replicate: int = 0, *, effects: Any = None) -> pd.DataFrame:
        """Return the true effects, with a row per unit of one replicate and a column per effect.

        The values are exact, unless they depend on probabilities that had to be simulated.

        Args:
            replicate: the replicate's position in this batch.
            effects: any effects that a tree accepts. The default is the five named contrasts.

        Example:
            >>> batch = nct.simulate(true_effects={"treatment": 2, "spillover": 1})
            >>> truth = batch.true_effects(effects=["direct", "received", "sent"]).mean().round(2)
            >>> bool(truth.direct == 2 and truth.received == truth.sent)
            True
        """
        number = position_in(len(self), replicate)
        effects = as_effects(NAMED if effects is None else effects)
        experiment = self[number]

        def per_unit(source: Any, role: str) -> Tensor:
            if np.shape(source)[:1] == (self.study.network.size,):
                return self.matrix(source, role)[self.units_of(number, number + 1), 0]
            return experiment.table.numbers(source, role)

        sample = experiment.sample.for_population("with_outcome")
        values = unit_effects(effects, sample, self.cell_means(number, number + 1), per_unit)
        by_row = to_numpy(values.T[experiment.place]) + 0.0  # Adding 0 turns -0.0 into 0.0.
        return pd.DataFrame(by_row, columns=list(map(str, effects)))

    def true_value(self, probabilities: Any, replicate: int = 0, *, clusters: Any = None) -> float:
        """Return how much a treatment rule raises the mean outcome, compared with treating nobody.

        Args:
            probabilities: the probabilities with which units are treated, independently. Give a
                number, a covariate's name, or a value per unit such as a policy's predictions.
            replicate: the replicate's position in this batch.
            clusters: the labels of the clusters to average over. The default is all of them.

        Example:
            >>> round(nct.simulate(true_effects={"treatment": 2}).true_value(0.25), 9)
            0.5
        """
        number = position_in(len(self), replicate)
        experiment = self[number]
        role = "probability of treatment"
        p = experiment.table.numbers(probabilities, role)
        problem = "is outside [0, 1]"
        fix = "Give shares, not percentages"
        experiment.table.refuse((p < 0) | (p > 1), probabilities, role, problem, fix)
        means = self.cell_means(number, number + 1)
        return true_policy_gain(experiment, means, p, torch.zeros_like(p), clusters)


def _assignment_law(design: Design, population: Population) -> Law:
    """Return the distribution of the treatment assignment for the units of all replicates."""
    template = population.template
    sources = [getattr(design, name, None) for name in ("p", "treated", "strata", "among")]
    columns = {source for source in sources if isinstance(source, str)}
    if template is not None and design is template.design:
        law = declared(template.study.law)
    elif template is not None and columns and not columns & set(population.schema.names):
        law = design.law(template.table, None)
    elif columns:
        laws = [design.law(table, None) for table in population.tables]
        return map_law(lambda *parts: torch.cat(parts), *laws)
    else:
        law = design.law(population.table_without_covariates(), None)
    return map_law(population.repeat, law)


def _draw_baseline(baseline: Any, population: Population, random: HostRandom) -> Tensor:
    if baseline is None:
        return random.normal(population.replicate_size).flatten()
    pairs = zip(population.tables, random.generators, strict=True)
    return torch.cat(
        [table.numbers(baseline(table.frame.copy(), rng), "baseline") for table, rng in pairs]
    )


def _draw_study(
    population: Population,
    random: HostRandom,
    design: Design,
    exposure: Exposure,
    baseline: Any,
    required_cells: Any,
    min_probability: Any,
) -> Study:
    """Draw the treatments of every replicate, and then the baseline outcomes."""
    network = population.network
    survey_weight, max_pairs = None, MAX_PAIRS
    if population.template is not None:
        real = population.template.study
        if not real.network.closed:
            check_open_clusters(design, exposure, "A network with ties between its clusters")
        required_cells = real.required_cells if required_cells is None else required_cells
        min_probability = real.min_probability if min_probability is None else min_probability
        max_pairs = real.max_pairs
        if real.survey_weight is not None:
            survey_weight = population.repeat(real.survey_weight)

    law = _assignment_law(design, population)
    position = population.repeat(arange_like(population.replicate_size, network.bounds))
    key = random.keys().repeat_interleave(population.replicate_size)
    if isinstance(law, SampledLaw):
        treatment = exposing = law.assignments.gather(1, key[:, None] % law.assignments.shape[1])
    else:
        treatment, exposing = law.draw(network, hash_key(key, position), position[:1])
    n_clusters = len(population.cluster_sizes)
    arms = exposure.saturations if isinstance(exposure, AssignedArm) else ()
    study = Study(
        schema=dataclasses.replace(population.schema, arm_saturations=arms),
        covariates=population.covariates,
        own_treatment=treatment[:, 0].long(),
        exposing=exposing[:, 0].contiguous(),
        outcome=_draw_baseline(baseline, population, random),
        network=network,
        replicate_bounds=arange_like(population.n_replicates + 1, position) * n_clusters,
        law=exact_or_simulated(law, exposure, network, position, DRAWS),
        exposure=exposure,
        max_pairs=max_pairs,
        required_cells=check_required_cells(required_cells, exposure),
        min_probability=0.0 if min_probability is None else check_min_probability(min_probability),
        survey_weight=survey_weight,
    )
    check_reach(study, lambda cluster: f"number {cluster % n_clusters}")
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
    network: NetworkName | Experiment | Callable[..., Any] | None = None,
    link_probability: float | None = None,
    design: Design | None = None,
    exposure: Exposure | None = None,
    required_cells: Sequence[Cell] | None = None,
    min_probability: float | None = None,
    generate_on: GenerateOn = "host",
    device: str | torch.device = "cpu",
    dtype: torch.dtype = torch.float64,
) -> SimulatedBatch:
    """Return a batch of simulated experiments, with the methods `true_effects` and `true_value`.

    Args:
        scenario: one of the paper's scenarios: `"shared"`, `"separate"`, `"correlated_0.25"`,
            `"correlated_0.50"`, `"homophily"` or `"mixed"`. It supplies the effects, covariates and
            network, unless they are given.
        clusters: the number of clusters in a replicate, 30 by default.
        cluster_size: the number of units in a cluster, 100 by default, or a list of all sizes.
        effect_size: the paper's h. It also multiplies `true_effects`.
        replicates: the number of experiments.
        seed: the random seed. A replicate depends only on the seed and on its number.
        start: the number of the first replicate.
        true_effects: a mapping from contrasts to numbers, or to functions of one replicate's
            covariates (a DataFrame). Omitted contrasts are derived by assuming no interaction: for
            example, `"total"` is treatment plus spillover by default.
        baseline: a function `baseline(covariates, rng)` that returns the outcomes of untreated,
            unexposed units, including noise. By default these outcomes are standard normal.
        covariates: a table with a row per unit, or a function `covariates(units, rng)` that
            returns one. The columns of an array are named x1, x2, and so on.
        network: `"erdos_renyi"`, `"barabasi_albert"`, `"homophilous"`, a function or an
            `Experiment`. The function `network(covariates, rng)` is called with each cluster's
            covariates, and returns that cluster's adjacency matrix or networkx graph. With an
            `Experiment`, every replicate has its network, clusters and survey weights, and by
            default its design, exposure, required_cells and min_probability.
        link_probability: the probability that two units in a cluster are linked, 0.01 by default.
            In a homophilous network it applies to units with the same x1, and is logistic(-5) by
            default.
        design: how treatments are assigned. The default is `Bernoulli(0.5)`.
        exposure: the exposure mapping. The default is `Threshold(1)`.
        required_cells: as for `Experiment`.
        min_probability: as for `Experiment`.
        generate_on: where the random numbers are drawn: by NumPy on the `"host"`, or by torch on
            the `"device"`. The two give different data from the same distribution.
        device: as for `Experiment`.
        dtype: as for `Experiment`.

    Example:
        >>> batch = nct.simulate(true_effects={"treatment": lambda x: 2 * x.x1}, replicates=3)
        >>> sorted(batch.true_effects(2).treatment.unique().tolist())
        [0.0, 2.0]
    """
    check_choice("scenario", scenario, ScenarioName)
    check_choice("generate_on", generate_on, GenerateOn)
    check_whole("replicates", replicates, 1)
    check_seed("seed", seed)
    check_whole("start", start, 0, 2**62)
    numbers = range(int(start), int(start) + int(replicates))
    check_finite("effect_size", effect_size)
    if baseline is not None and not callable(baseline):
        raise InputError(
            "baseline must be a function, as in lambda x, rng: 20 + rng.normal(size=len(x))."
        )
    if isinstance(network, Experiment):
        design = network.design if design is None else design
        exposure = network.exposure if exposure is None else exposure
    design = Bernoulli(0.5) if design is None else design
    exposure = check_mechanism(design, exposure)
    if true_effects is not None:
        true_effects = check_true_effects(true_effects, len(exposure.cuts) + 1)

    random_source = HostRandom if generate_on == "host" else DeviceRandom
    random = random_source(int(seed), numbers, check_device(device, dtype))
    paper = SCENARIOS[scenario]
    population = draw_population(
        paper, random, dtype, clusters, cluster_size, covariates, network, link_probability
    )
    if true_effects is None:
        kind, contrasts = scenario_contrasts(paper, population.covariates)
    else:
        kind, contrasts = custom_contrasts(true_effects, population.tables)
    study = _draw_study(
        population, random, design, exposure, baseline, required_cells, min_probability
    )
    draw = _SimulatedDraw(study, design, population.template, kind, contrasts)
    return draw.at_effect_size(float(effect_size))


STORY = """A made-up experiment: 40% of 6,000 farmers in 60 villages are trained.
Training adds 3 to the harvest of women of 50 and over, 1.5 for younger women and 0.5 for men.
A trained friend adds 1.5 for men in the north, and 0.5 for everyone else."""


def farmers() -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the demo's experiment, which `STORY` describes: its units and its friendships."""
    experiment = simulate(
        clusters=60,
        link_probability=0.02,
        design=Bernoulli(0.4),
        covariates=lambda units, rng: {
            "age": rng.integers(20, 76, units),
            "male": rng.integers(0, 2, units),
            "acres": rng.lognormal(1, 0.5, units).round(1),
            "region": rng.choice(["north", "south", "east"], units // 100).repeat(100),
        },
        baseline=lambda x, rng: 10 + rng.normal(size=len(x)),
        true_effects={
            "treatment": lambda x: np.where(x.male == 1, 0.5, np.where(x.age >= 50, 3, 1.5)),
            "spillover": lambda x: np.where((x.male == 1) & (x.region == "north"), 1.5, 0.5),
        },
    )[0]
    columns = {
        "id": np.arange(len(experiment)) + 1,
        "village": to_numpy(experiment.cluster) + 1,
        "trained": to_numpy(experiment.cell) // 2,
        "harvest": to_numpy(experiment.outcome).round(2),
    }
    units = pd.DataFrame(columns).join(experiment.covariates.astype({"age": int, "male": int}))
    assert experiment.adjacency is not None
    edges = pd.DataFrame(to_numpy(experiment.adjacency.indices().T) + 1, columns=["id", "friend"])
    return units, edges[edges["id"] < edges["friend"]].reset_index(drop=True)
