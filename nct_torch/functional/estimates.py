"""The estimate and variance of any effect that is a weight a_i(c) for each unit and cell.

A unit's `weight` is its membership of the subgroup. An undefined figure is computed with a safe
denominator and made NaN last: otherwise it would turn the gradients of all the others into NaN.
"""

from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from nct_torch._options import check_choice
from nct_torch._tensors import count_up
from nct_torch.functional.counts import sum_within
from nct_torch.functional.inputs import check_batches, read_cluster, refuse
from nct_torch.functional.pairs import Joint, check_joint

Estimator = Literal["ht", "hajek"]


class Effect(NamedTuple):
    """An estimate with its variance, each with the shape of the batch.

    Args:
        estimate: the effect, or the policy's value.
        variance: its estimated variance. A pairwise one may be negative.

    Example:
        >>> effect = nct.functional.Effect(torch.tensor(3.0), torch.tensor(4.0))
        >>> effect.estimate / effect.variance.sqrt()
        tensor(1.5000)
    """

    estimate: Tensor
    variance: Tensor


def in_cell(cell: Tensor, cells: int) -> Tensor:
    """(..., units, cells): whether each unit was seen in each cell. Cell -1 is none of them."""
    return cell[..., None] == count_up(cells, cell)


def observed(by_cell: Tensor, seen: Tensor) -> Tensor:
    """Each unit's value in the cell where it was `seen`; 0 if it was in none."""
    return torch.where(seen, by_cell, 0).sum(-1)


def ratio(top: Tensor, bottom: Tensor) -> Tensor:
    """top / bottom; 0 where the bottom is 0, with a finite gradient."""
    return torch.where(bottom == 0, 0, top / bottom.masked_fill(bottom == 0, 1))


def estimate_effect(
    a: Tensor,
    outcome: Tensor,
    cell: Tensor,
    probabilities: Tensor,
    weight: Tensor,
    *,
    estimator: Estimator,
    joint: Joint | None,
    cluster: Any,
    check: bool,
) -> Effect:
    """The weighted mean of τ_i = Σ_c a_i(c) Y_i(c), where `a` is (..., units, cells)."""
    check_choice("estimator", estimator, Estimator)
    units, cells = probabilities.shape[-2:]
    outcome = torch.where(~outcome.isfinite() & (weight == 0), 0, outcome)
    seen = in_cell(cell, cells)
    pi = observed(probabilities, seen)
    if check:
        refuse(
            ~outcome.isfinite(),
            "outcome is missing or infinite for a unit that counts. Give it a membership of 0.",
        )
        refuse(
            (pi == 0) & (cell >= 0) & (weight > 0),
            "A unit is in a cell of probability 0. Make `cell` and `probabilities` from the same "
            "edge_index and exposure, with the p that was really used.",
        )
    inverse = ratio(torch.ones_like(pi), pi)
    size = weight.sum(-1)
    no_estimate = size == 0
    no_variance = no_estimate
    if estimator == "ht":
        fitted = torch.zeros_like(outcome)
        psi = observed(a, seen) * outcome * inverse
        estimate = ratio((weight * psi).sum(-1), size)
    else:
        means, totals = _cell_means(outcome, seen, weight * inverse)
        fitted = (a * means).sum(-1)
        psi = observed(a, seen) * (outcome - observed(means, seen)) * inverse
        estimate = ratio((weight * (fitted + psi)).sum(-1), size)
        # N / (T_c (1 - h_i)), without which small samples undercover
        psi = psi * ratio(size[..., None], observed(totals, seen) - weight * inverse)
        fewest = _fewest_in_a_needed_cell(a, seen, weight)
        no_estimate = no_estimate | (fewest < 1)
        no_variance = no_variance | (fewest < 2)

    if joint is not None:
        check_joint(joint, units, cells, check)
        check_batches(joint=joint.probabilities.shape[:-3], others=estimate.shape)
        spread = aronow_samii(psi, weight, pi, seen, a != 0, joint)
    elif cluster is not None:
        cluster = read_cluster(cluster, units, check)
        check_batches(cluster=cluster.shape[:-1], others=estimate.shape)
        spread, clusters = cluster_robust(fitted + psi, weight, cluster)
        no_variance = no_variance | (clusters < 2)
    else:
        spread = torch.full_like(estimate, torch.nan)
        size = size.detach()
    return Effect(
        torch.where(no_estimate, torch.nan, estimate),
        torch.where(no_variance, torch.nan, ratio(spread, size.square())),
    )


def _cell_means(outcome: Tensor, seen: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """Hájek's μ̂_c and T_c, each (..., 1, cells), from the weights over π."""
    by_cell = seen * weight[..., None]
    totals = by_cell.sum(-2, keepdim=True)
    return ratio((by_cell * outcome[..., None]).sum(-2, keepdim=True), totals), totals


def _fewest_in_a_needed_cell(a: Tensor, seen: Tensor, weight: Tensor) -> Tensor:
    member = (weight > 0)[..., None]
    needed = ((a != 0) & member).any(-2)
    return torch.where(needed, (seen & member).sum(-2), 2).amin(-1)


def aronow_samii(
    psi: Tensor, weight: Tensor, pi: Tensor, seen: Tensor, needed: Tensor, joint: Joint
) -> Tensor:
    """N² V̂ = Σ_i ψ_i² + Σ_{i≠j} (1 − π_i π_j / π_ij) ψ_i ψ_j + Σ_{i≠j} z_ij π_i ψ_i².

    z_ij counts the cells `needed` of j that cannot happen together with the cell of i. A pair
    weighs the product of its units' weights. Source: Aronow and Samii (2017).
    """
    i = joint.first
    j = joint.second
    given_i = observed(joint.probabilities.transpose(-1, -2), seen[..., i, None, :])  # π_ij(c_i, ·)
    given_j = observed(joint.probabilities, seen[..., j, None, :])  # π_ij(·, c_j)
    pi_ij = observed(given_i, seen[..., j, :])
    z_ij = ((given_i == 0) & needed[..., j, :]).sum(-1)
    z_ji = ((given_j == 0) & needed[..., i, :]).sum(-1)
    covariance = 2 * (1 - ratio(pi[..., i] * pi[..., j], pi_ij)) * psi[..., i] * psi[..., j]
    bound = pi * psi.square()
    pair_terms = covariance + z_ij * bound[..., i] + z_ji * bound[..., j]
    return (weight * psi).square().sum(-1) + (weight[..., i] * weight[..., j] * pair_terms).sum(-1)


def cluster_robust(psi: Tensor, weight: Tensor, cluster: Tensor) -> tuple[Tensor, Tensor]:
    """N² V̂ = K/(K−1) Σ_k (Σ_{i∈k} (ψ_i − ψ̄))², and K, the clusters that have any weight."""
    units = cluster.shape[-1]
    mean = ratio((weight * psi).sum(-1, keepdim=True), weight.sum(-1, keepdim=True))
    deviation = sum_within(weight * (psi - mean), cluster, units)
    clusters = (sum_within(weight, cluster, units) > 0).sum(-1).to(psi.dtype)
    return ratio(clusters, clusters - 1) * deviation.square().sum(-1), clusters
