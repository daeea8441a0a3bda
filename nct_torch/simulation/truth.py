"""The true effects of simulated units, computed from each unit's mean outcome in each cell."""

import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nct_torch.data.cell_probabilities import JointTables
from nct_torch.data.experiment import Experiment
from nct_torch.data.sample import Sample
from nct_torch.errors import InputError, some
from nct_torch.estimation.contrasts import NAMED, Contrast, as_contrast, sign_table
from nct_torch.estimation.effect import Effect, PerUnit
from nct_torch.estimation.network_effects import NetworkEffect
from nct_torch.estimation.rollouts import Rollout, rollout_probabilities
from nct_torch.inputs.columns import UnitTable
from nct_torch.inputs.labels import locate, to_numpy
from nct_torch.inputs.study import TooManyPairs
from nct_torch.kernels.tensors import arange_like, sum_by, take, which
from nct_torch.simulation.scenarios import Scenario

EffectFunctions = Mapping[Any, Callable[[pd.DataFrame], Any] | float]
# Each contrast's true values: one per unit, or one per set of units that have equal effects.
ContrastValues = dict[Contrast, Tensor]

_LARGEST_MAGNITUDE = 1e30  # Much larger values would overflow float32, or overflow when squared.


@dataclass(frozen=True)
class Truth:
    """The mean outcomes of simulated units. Units with equal effects may share a row of `means`."""

    kind: Tensor  # (units,) Each unit's row in `means`.
    means: Tensor  # The mean outcome in each cell (a column each), minus that in cell (0, 0).


def check_finite(name: str, value: Any) -> None:
    """Refuse anything but a number that is small enough to simulate outcomes with."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not is_number or not abs(value) <= _LARGEST_MAGNITUDE:
        raise InputError(f"{name} must be a finite number from -1e30 to 1e30, not {value!r}.")


def check_true_effects(true_effects: Any, n_levels: int) -> dict[Contrast, Any]:
    """Check the option `true_effects`, and return it with its keys converted to `Contrast`s."""
    if not isinstance(true_effects, Mapping) or not true_effects:
        raise InputError(
            "true_effects must map effects to numbers or functions of the covariates, as in "
            "{'treatment': lambda x: x.x1, 'spillover': 0.5}."
        )
    checked: dict[Contrast, Any] = {}
    for name, effect in true_effects.items():
        contrast = as_contrast(name)
        sign_table([contrast], 2 * n_levels, torch.device("cpu"))  # Refuses an unknown level.
        if isinstance(effect, numbers.Real):
            check_finite(f"The true effect {contrast}", effect)
        elif not callable(effect):
            raise InputError(
                f"The true effect {contrast} must be a number or a function of the covariates."
            )
        if contrast.reference > contrast.cell:
            raise InputError(
                f"The true effect {contrast} must compare a cell with a lower one. Swap them and "
                "change its sign."
            )
        for other in checked:
            if other.cell == contrast.cell:
                raise InputError(
                    f"The true effects {other} and {contrast} both set cell {other.cell}. Keep one "
                    "of them."
                )
        checked[contrast] = effect
    return checked


def scenario_contrasts(scenario: Scenario, covariates: Tensor) -> tuple[Tensor, ContrastValues]:
    """Return each unit's pattern of (x1, x2, x3), from 0 to 7, and the effects for each pattern.

    These are the paper's effects at an effect size of 1. The total effect is always 0.
    """
    n_needed = 2 if scenario.spillover[::2] == scenario.spillover[1::2] else 3
    if len(covariates) < n_needed:
        raise InputError(
            f"This scenario's effects depend on the first {n_needed} covariates, and there are "
            f"{len(covariates)}. Add covariates, or give true_effects."
        )
    kind = torch.zeros_like(covariates[0], dtype=torch.uint8)
    for row in range(n_needed):
        kind.add_(covariates[row] > 0, alpha=4 >> row)
    multiples = {"treatment": scenario.treatment, "spillover": scenario.spillover, "total": [0] * 8}
    return kind.long(), {
        NAMED[name]: kind.new_tensor(by_kind, dtype=torch.float64)
        for name, by_kind in multiples.items()
    }


def custom_contrasts(
    true_effects: Mapping[Contrast, Any], tables: Sequence[UnitTable]
) -> tuple[Tensor, ContrastValues]:
    """Evaluate the user's `true_effects`. Return the units' indices and their true effects.

    The user's functions are called on one replicate at a time, to keep the replicates independent.
    """
    contrasts = {}
    for contrast, effect in true_effects.items():
        parts = []
        for table in tables:
            values = effect(table.frame.copy()) if callable(effect) else effect
            by_position = np.asarray(values) if isinstance(values, pd.Series) else values
            parts.append(table.numbers(by_position, f"true effect {contrast}"))
        contrasts[contrast] = torch.cat(parts)
    return arange_like(len(contrasts[contrast]), contrasts[contrast]), contrasts


def means_from_contrasts(contrasts: ContrastValues, n_levels: int) -> Tensor:
    """Return the mean outcomes that these contrasts imply, with a column per cell and 0 in (0, 0).

    Where no contrast sets a cell, values carry over from the exposure level below: untreated units
    have the same mean as at that level, and treatment has the same effect.
    """
    by_cell = {contrast.cell: (contrast.reference, gap) for contrast, gap in contrasts.items()}
    means = {(0, 0): torch.zeros_like(next(iter(contrasts.values())))}
    for treated, level in [(treated, level) for treated in (0, 1) for level in range(n_levels)][1:]:
        if (treated, level) in by_cell:
            reference, gap = by_cell[treated, level]
            means[treated, level] = means[reference] + gap
        elif treated and level:
            means[1, level] = means[0, level] + (means[1, level - 1] - means[0, level - 1])
        else:
            means[treated, level] = means[0, max(level - 1, 0)]
    return torch.stack(list(means.values()), 1)


def unit_effects(
    effects: Sequence[Effect], sample: Sample, means: Tensor, per_unit: PerUnit
) -> Tensor:
    """Return each unit's true effects, computed from its mean outcome in each cell.

    `means` has shape (units, cells), and the result has shape (effects, units). A contrast has a
    true value even for a unit that can never be in its cells under the design.
    """
    network_effects: dict[str, Tensor] = {}
    rows = []
    for effect in effects:
        if isinstance(effect, Contrast):
            rows.append(means @ sign_table([effect], sample.cells, means.device)[0, :-1])
            continue
        effect.check(sample)
        if isinstance(effect, NetworkEffect):
            network_effects = network_effects or _true_network_effects(sample, means)
            rows.append(network_effects[effect.name])
        elif isinstance(effect, Rollout):
            effect.cell_weights(sample, per_unit)  # This refuses an unsupported rollout.
            rows.append((effect.probability_changes(sample.study, per_unit) * means.T).sum(0))
        elif (weights := effect.cell_weights(sample, per_unit)) is not None:
            rows.append((weights.view(sample.cells, -1) * means.T).sum(0))
        else:
            raise InputError(f"The true value of the effect {effect} is not known. Leave it out.")
    return torch.stack(rows)


def _true_network_effects(sample: Sample, means: Tensor) -> dict[str, Tensor]:
    """Return each unit's direct, received, sent and net effect, as the expectation of its score.

    Let μ_i(c) be unit i's mean outcome in cell c, and p_j unit j's probability of treatment. Z_j
    takes the value z_j(e) = 1 / p_j in a treated cell e, and -1 / (1 - p_j) in an untreated one.
    Then E[Y_i Z_i] = Σ_c π_i(c) μ_i(c) z_i(c), and E[Y_i Z_j] = Σ_c Σ_e π_ij(c, e) μ_i(c) z_j(e).
    """
    network = sample.study.network
    probability = sample.log_probabilities().exp()
    untreated, treated = probability.chunk(2, 1)
    p = treated.sum(1, keepdim=True)
    weighted_z = torch.cat([-untreated / (1 - p), treated / p], 1)  # π_j(e) z_j(e)
    weighted_mean = probability * means  # π_i(c) μ_i(c)
    direct = (means * weighted_z).sum(1)
    edge_keys = network.alter * network.size + network.ego

    def effects_along_edges(tables: JointTables) -> tuple[Tensor, Tensor, Tensor]:
        # Subtracting 1 from π_ij / (π_i π_j) removes E[Y_i] E[Z_j], which is 0.
        dependence = tables.log_ratio.expm1()
        ego = torch.cat([tables.first, tables.second]).long()
        alter = torch.cat([tables.second, tables.first]).long()
        table = torch.cat([tables.group, tables.group + len(dependence)])
        if not network.complete:
            is_edge = which(torch.isin(alter * network.size + ego, edge_keys))
            ego, alter, table = (take(values, is_edge) for values in (ego, alter, table))
        dependence = torch.cat([dependence, dependence.mT])[table]
        effect = torch.einsum("tc,tce,te->t", weighted_mean[ego], dependence, weighted_z[alter])
        return ego, alter, effect

    try:
        parts = sample.probabilities.map_tables(torch.ones_like(direct).bool(), effects_along_edges)
    except TooManyPairs:
        raise InputError(
            "The true values of direct, received, sent and net need more dependent pairs than "
            "max_pairs. Raise it on the Experiment, or use smaller clusters."
        ) from None
    ego, alter, edge_effect = map(torch.cat, zip(*parts, strict=True))
    received = sum_by(edge_effect, ego, network.size)
    sent = sum_by(edge_effect, alter, network.size)
    return {"direct": direct, "received": received, "sent": sent, "net": direct + sent}


def true_policy_gain(
    experiment: Experiment, means: Tensor, p: Tensor, baseline_p: Tensor, clusters: Any
) -> float:
    """Return the rise in mean outcome when treatment probabilities change from `baseline_p` to `p`.

    Unit i gains Σ_c Δπ_i(c) μ_i(c), where Δπ_i(c) is the change in its probability of cell c, and
    μ_i(c) is its mean outcome there. The gains are averaged over the units with an outcome in
    `clusters`, which is a list of labels, or None for all clusters.
    """
    study = experiment.study
    change = rollout_probabilities(study, p) - rollout_probabilities(study, baseline_p)
    gain = (change * means.T).sum(0)
    weight = experiment.sample.for_population("with_outcome").counted.double()
    if study.survey_weight is not None:
        weight = weight * study.survey_weight
    if clusters is not None:
        weight = weight * cluster_mask(experiment, clusters)[study.network.cluster]
    if not weight.any():
        raise InputError("These clusters have no unit with an outcome and a weight. List others.")
    return float(weight @ gain / weight.sum())


def cluster_mask(experiment: Experiment, labels: Any) -> Tensor:
    """Return whether each of the experiment's clusters has one of these labels."""
    labels = to_numpy(labels)
    if isinstance(labels, str) or not hasattr(labels, "__iter__"):
        raise InputError(f"clusters must be a list of cluster labels, not {labels!r}.")
    labels = [to_numpy(label) for label in labels]
    positions = locate(labels, experiment.clusters)
    if unknown := [label for label, found in zip(labels, positions, strict=True) if found < 0]:
        raise InputError(
            f"clusters names clusters that do not exist: {some(unknown)}. There are "
            f"{some(experiment.clusters)}."
        )
    mask = np.isin(np.arange(len(experiment.clusters)), positions)
    return torch.as_tensor(mask, device=experiment.study.device)
