"""What each kind of effect truly is, given every unit's mean outcome in every cell."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from nct_torch.data.cell_probabilities import JointTables
from nct_torch.data.experiment import Experiment
from nct_torch.data.limits import TooManyPairs
from nct_torch.data.sample import Sample
from nct_torch.errors import InputError
from nct_torch.estimation.contrasts import Contrast, sign_table
from nct_torch.estimation.effect import Effect, PerUnit
from nct_torch.estimation.network_effects import NetworkEffect
from nct_torch.estimation.rollouts import cell_chances
from nct_torch.kernels.tensors import arange_like, sum_by, take, which
from nct_torch.network.graph import Network
from nct_torch.tree.planning import chosen_clusters


def unit_effects(
    effects: Sequence[Effect], sample: Sample, means: Tensor, per_unit: PerUnit
) -> Tensor:
    """τ_i (effects, units), from the mean outcomes μ_i(c) (units, cells) of the sample's study."""
    by_name: dict[str, Tensor] = {}
    rows = []
    for effect in effects:
        if isinstance(effect, Contrast):  # true even where the design cannot show it
            rows.append(means @ sign_table([effect], sample.cells, means.device)[0, :-1])
            continue
        effect.check(sample)
        if isinstance(effect, NetworkEffect):
            by_name = by_name or network_effects(sample, means)
            rows.append(by_name[effect.name])
        elif (weights := effect.cell_weights(sample, per_unit)) is not None:
            rows.append((weights.view(sample.cells, -1) * means.T).sum(0))
        else:
            raise InputError(f"The true value of the effect {effect} is not known. Leave it out.")
    return torch.stack(rows)


def network_effects(sample: Sample, means: Tensor) -> dict[str, Tensor]:
    """direct, received, sent and net, as the expectations of their scores.

    E[Y_i Z_i] = Σ_c π_i(c) μ_i(c) z_i(c), and E[Y_i Z_j] = Σ_c Σ_e π_ij(c, e) μ_i(c) z_j(e), where
    z_j(e) is 1 / p_j in a treated cell and -1 / (1 - p_j) in an untreated one.
    """
    network = sample.study.network
    chance = sample.log_probabilities().exp()
    untreated, treated = chance.chunk(2, 1)
    p = treated.sum(1, keepdim=True)
    z = torch.cat([-untreated / (1 - p), treated / p], 1)  # π_j(e) z_j(e)
    direct = (means * z).sum(1)
    outcome = chance * means  # π_i(c) μ_i(c)
    ties = network.alter * network.size + network.ego

    def along_ties(tables: JointTables) -> tuple[Tensor, Tensor, Tensor]:
        dependence = tables.log_ratio.expm1()  # π_ij / (π_i π_j) - 1: the 1 adds E[Y_i] E[Z_j] = 0
        ego = torch.cat([tables.first, tables.second]).long()
        alter = torch.cat([tables.second, tables.first]).long()
        table = torch.cat([tables.group, tables.group + len(dependence)])
        tie = _ties_among(ego, alter, network, ties)
        ego, alter, table = (take(own, tie) for own in (ego, alter, table))
        both_ways = torch.cat([dependence, dependence.mT])
        return ego, alter, torch.einsum("tc,tce,te->t", outcome[ego], both_ways[table], z[alter])

    try:
        parts = sample.probabilities.map_tables(torch.ones_like(direct).bool(), along_ties)
    except TooManyPairs:
        raise InputError(
            "The true values of direct, received, sent and net need more dependent pairs than "
            "max_pairs. Raise it on the Experiment, or use smaller clusters."
        ) from None
    ego, alter, gain = map(torch.cat, zip(*parts, strict=True))
    received = sum_by(gain, ego, network.size)
    sent = sum_by(gain, alter, network.size)
    return {"direct": direct, "received": received, "sent": sent, "net": direct + sent}


def _ties_among(ego: Tensor, alter: Tensor, network: Network, ties: Tensor) -> Tensor:
    """The positions of the pairs in which the ego named the alter. `ties` are the edges' keys."""
    if network.complete:
        return arange_like(len(ego), ego)
    if not len(ties):
        return ties
    key = alter * network.size + ego
    return which(take(ties, torch.searchsorted(ties, key).clamp_(max=len(ties) - 1)) == key)


def mean_over(values: Tensor, experiment: Experiment, clusters: Any = None) -> float:
    """The mean of `values` (units,) over the units that a rollout counts, in these clusters."""
    study = experiment.study
    weight = experiment.sample.for_population("with_outcome").counted.double()
    if study.survey_weight is not None:
        weight = weight * study.survey_weight
    if clusters is not None:
        try:
            chosen = chosen_clusters(clusters, experiment.clusters)
        except InputError as error:
            raise InputError(str(error).replace("discovery", "clusters", 1)) from None
        cluster = study.network.cluster
        weight = weight * torch.isin(cluster, cluster.new_tensor(chosen))
    if not weight.any():
        raise InputError("These clusters hold no unit that counts. List others.")
    return float(weight @ values / weight.sum())


def rule_gains(experiment: Experiment, means: Tensor, p: Tensor, baseline: Tensor) -> Tensor:
    """(units,) Σ_c (π_i(c) under `p`, less π_i(c) under `baseline`) μ_i(c)."""
    gap = cell_chances(experiment.study, p) - cell_chances(experiment.study, baseline)
    return (gap * means.T).sum(0)
