"""Assignments drawn under a null hypothesis, for randomisation tests.

Under "no effect at all", every unit's treatment is redrawn from the design. Under "no spillover",
some *focal* units keep their treatments, and the others are redrawn conditionally on those
(Aronow 2012; Athey, Eckles and Imbens 2018). The focal units' outcomes are then the same under
every redraw, however large the effects of their own treatments are.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from nct_torch.design.complete import CompleteLaw, nearest_count, random_ranks
from nct_torch.design.convolution import log_choose
from nct_torch.design.sampled import SampledLaw, declared
from nct_torch.design.two_stage import AssignedArmsLaw, TwoStageLaw
from nct_torch.inputs.study import Study
from nct_torch.kernels.random import hash_key, seed_key, uniform
from nct_torch.kernels.tensors import arange_like, max_int, safe_divide, sum_by, take

_FOCAL_SEARCH_ROUNDS = 12
_FOCAL_SEED = -2  # The user's seed changes only the redraws, and never the focal units.
# In a two-stage design, this share of a cluster's expected number of untreated (or treated) units
# is made focal. It is below 1 so that a cluster with fewer such units than expected has enough.
_FOCAL_SHARE = 0.75


@dataclass(frozen=True)
class NullDistribution:
    """The distribution of the assignment under a null hypothesis."""

    # Given the indexes of some draws, this returns two tensors of shape (units, draws): each unit's
    # own treatment, and the value with which that unit exposes others.
    draw: Callable[[Tensor], tuple[Tensor, Tensor]]
    focal: Tensor  # (units,) whether the null makes a unit's outcome the same in every draw.
    max_draws: int = 2**62  # A `Sampled` design has only as many draws as the user supplied.


def _unit_keys(study: Study, seed: int) -> Tensor:
    """Return a random key for each unit, from the seed and the observed treatments.

    Because the key depends on the treatments, the replicates of a simulation get independent
    redraws even if they share a seed. The redraws' Monte Carlo error then averages out.
    """
    key = hash_key(seed_key(seed, study.device), arange_like(study.network.size, study.outcome))
    return hash_key(key, hash_key(key, study.own_treatment).sum())


def under_no_effect(study: Study, seed: int) -> NullDistribution:
    """Return the null distribution for "no effect": all treatments are redrawn from the design."""
    law = declared(study.law)
    key = _unit_keys(study, seed)
    everyone = torch.ones_like(key, dtype=torch.bool)
    if not isinstance(law, SampledLaw):
        return NullDistribution(lambda draws: law.draw(study.network, key, draws), everyone)
    order = hash_key(key[0], arange_like(law.assignments.shape[1], key)).argsort()
    return NullDistribution(
        lambda draws: law.draw(study.network, key, take(order, draws)), everyone, len(order)
    )


def under_no_spillover(study: Study, seed: int) -> NullDistribution | None:
    """Return the design given the focal units' treatments, or None if we cannot draw from that."""
    law = declared(study.law)
    key = _unit_keys(study, seed)
    if isinstance(law, TwoStageLaw):
        return _conditional_two_stage(study, law, key)
    focal = choose_focal_units(study)
    if isinstance(law, CompleteLaw):
        stratum = study.network.cluster * (max_int(law.stratum) + 1) + law.stratum
        n_left = take(sum_by(study.own_treatment * ~focal, stratum, max_int(stratum) + 1), stratum)
        return NullDistribution(
            lambda draws: _treat_the_rest(study, focal, stratum, n_left[:, None], key, draws), focal
        )
    if not law.independent:
        return None

    def draw(draws: Tensor) -> tuple[Tensor, Tensor]:
        own_treatment, exposing = law.draw(study.network, key, draws)
        return (
            torch.where(focal[:, None], study.own_treatment[:, None], own_treatment),
            torch.where(focal[:, None], study.exposing[:, None], exposing),
        )

    return NullDistribution(draw, focal)


def choose_focal_units(study: Study) -> Tensor:
    """Return a mask of focal units that depends on neither the treatments nor the outcomes.

    A focal unit is informative to the extent that its neighbours are redrawn. A local search
    therefore raises the sum, over the focal units, of the share of neighbours that are not focal.
    """
    network = study.exposure_map.network
    key = hash_key(arange_like(network.size, network.bounds), -7)
    treatable = declared(study.law).treatable
    treatable = torch.ones_like(key, dtype=torch.bool) if treatable is None else treatable
    if network.complete:
        rank = random_ranks(network.cluster, key, key.new_zeros(1))[:, 0]
        return (2 * rank < network.cluster_size) | ~treatable

    ego, alter = network.ego, network.alter
    edge_share = take(treatable, alter).double()
    edge_share = safe_divide(edge_share, take(sum_by(edge_share, ego, network.size), ego))
    focal = uniform(key, 0) < 0.5
    for search_round in range(1, _FOCAL_SEARCH_ROUNDS + 1):
        gain = sum_by(edge_share * ~take(focal, alter), ego, network.size)
        loss = sum_by(edge_share * take(focal, ego), alter, network.size)
        # Only some units may switch in each round, as neighbours that switch together can cycle.
        # The margin of 1e-9 keeps rounding from deciding when the gain equals the loss.
        focal = torch.where(uniform(key, search_round) < 0.4, gain > loss + 1e-9, focal)
    return focal | ~treatable


def _treat_the_rest(
    study: Study, focal: Tensor, stratum: Tensor, n_left: Tensor, key: Tensor, draws: Tensor
) -> tuple[Tensor, Tensor]:
    """Keep the focal units' treatments, and treat `n_left` of the others in each stratum."""
    is_drawn = random_ranks(2 * stratum + focal, key, draws) < n_left
    treated = torch.where(focal[:, None], study.own_treatment[:, None] == 1, is_drawn)
    return treated.to(torch.int8), treated


def _conditional_two_stage(study: Study, law: TwoStageLaw, key: Tensor) -> NullDistribution:
    """Given the focal units, redraw each cluster's arm and number treated, and then who is treated.

    If the exposure depends on the whole cluster, the treatments of a fixed focal set would reveal
    the arm. So we pick a fixed number of untreated units and of treated units at random as focal.
    Their treatments say little or nothing about the arm (Basse, Feller and Toulis 2019).
    """
    network = study.network
    treated = study.own_treatment == 1
    treatable = torch.ones_like(treated) if law.among is None else law.among

    def count(mask: Tensor) -> Tensor:
        return sum_by((mask & treatable).long(), network.cluster, network.clusters)[:, None]

    size = count(treatable)  # (clusters, 1) the number of units that can be treated.
    n_treated = arange_like(max_int(size) + 1, size)  # Every possible number treated in a cluster.
    if study.exposure_map.network.complete:
        untreated_quota, treated_quota = _focal_quotas(law, size)
        quota = torch.cat([untreated_quota, treated_quota], 1)[network.cluster, treated.long()]
        group = 3 * network.cluster + treatable.long() + treated
        rank = random_ranks(group, _unit_keys(study, _FOCAL_SEED), key.new_zeros(1))[:, 0]
        focal = (rank < quota) | ~treatable
        fits_treated = n_treated.minimum(treated_quota) == count(focal & treated)
        fits_untreated = (size - n_treated).minimum(untreated_quota) == count(focal & ~treated)
        log_likelihood = (fits_treated & fits_untreated).double().log()
    else:
        focal = choose_focal_units(study)
        log_likelihood = log_choose(n_treated, count(focal & treated))
        log_likelihood += log_choose(size - n_treated, count(focal & ~treated))

    clusters = arange_like(network.clusters, size)[:, None]
    log_prior = law.log_arm_and_count(network, clusters, n_treated)
    log_posterior = (log_prior + log_likelihood).transpose(0, 1)
    log_posterior.masked_fill_((n_treated > size)[:, None], -torch.inf)
    # For each cluster, the cumulative probabilities of all combinations of arm and number treated.
    cumulative = log_posterior.flatten(1).softmax(1).cumsum(1)
    cluster_key = hash_key(take(key, network.bounds[:-1]), -1)[:, None]
    n_focal_treated = count(focal & treated)

    def draw(draws: Tensor) -> tuple[Tensor, Tensor]:
        uniforms = uniform(cluster_key, draws) * cumulative[:, -1:]
        choice = torch.searchsorted(cumulative, uniforms, right=True)
        n_left = (choice % len(n_treated) - n_focal_treated)[network.cluster]
        own_treatment, exposing = _treat_the_rest(study, focal, network.cluster, n_left, key, draws)
        if isinstance(law, AssignedArmsLaw):
            exposing = (choice // len(n_treated))[network.cluster]
        return own_treatment, exposing

    return NullDistribution(draw, focal)


def _focal_quotas(law: TwoStageLaw, size: Tensor) -> tuple[Tensor, Tensor]:
    """Return how many untreated and treated units of each cluster to make focal.

    The numbers are small enough for a cluster to supply them whichever arm it is in. If one arm
    treats nobody and another treats everyone, both would be 0, so the latter arm is ignored.
    """
    lowest, highest = min(law.saturations), max(law.saturations)
    if lowest == 0 and highest == 1:
        highest = max(share for share in law.saturations if share < 1)
    n_untreated, n_treated = size - nearest_count(highest, size), nearest_count(lowest, size)
    return (n_untreated * _FOCAL_SHARE).ceil().long(), (n_treated * _FOCAL_SHARE).ceil().long()
