"""The estimate and variance of any effect that is a weight a_i(c) for each unit and cell.

A unit's `weight` is its membership of the subgroup. An undefined figure is computed with a safe
denominator and made NaN last: otherwise it would turn the gradients of all the others into NaN.

`score` and `pair_coefficients` are the engine's. The sums are not, and tests hold them equal to it.
Tried on torch 2.13, the engine's `aronow_samii` fails under `torch.vmap`, as it works in place, and
neither it nor `cluster_robust` compiles whole. Its groups are also hard, with no soft membership.
"""

from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from nct_torch._options import check_choice
from nct_torch.estimation.pair_terms import pair_coefficients
from nct_torch.estimation.scores import score
from nct_torch.functional.counts import sum_within
from nct_torch.functional.inputs import check_batches, read_cluster, refuse
from nct_torch.functional.pairs import Joint, check_joint
from nct_torch.kernels.tensors import arange_like, safe_divide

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
    return cell[..., None] == arange_like(cells, cell)


def observed(by_cell: Tensor, seen: Tensor) -> Tensor:
    """Each unit's value in the cell where it was `seen`; 0 if it was in none."""
    return torch.where(seen, by_cell, 0).sum(-1)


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
    inverse = safe_divide(torch.ones_like(pi), pi)
    m = outcome.new_zeros(1, cells)
    if estimator == "hajek":
        m = _cell_means(outcome, seen, weight * inverse)
    a_observed = observed(a, seen)
    error = outcome - observed(m, seen)
    expected = (a * m).sum(-1)
    scores = score(a_observed, error, inverse, expected)
    size = weight.sum(-1)
    estimate = safe_divide((weight * scores.psi).sum(-1), size)
    if estimator == "hajek":
        factor = _variance_factor(seen, probabilities > 0, weight, inverse)
        scores = score(a_observed, error * factor, inverse, expected)

    no_variance = size == 0
    if joint is not None:
        check_joint(joint, units, cells, check)
        check_batches(joint=joint.probabilities.shape[:-3], others=estimate.shape)
        n2_variance = aronow_samii(scores.residual, weight, pi, seen, a != 0, joint)
    elif cluster is not None:
        cluster = read_cluster(cluster, units, check)
        check_batches(cluster=cluster.shape[:-1], others=estimate.shape)
        n2_variance, clusters = cluster_robust(scores.psi, weight, cluster)
        no_variance = clusters < 2
    else:
        n2_variance = torch.zeros_like(estimate)
        no_variance = torch.ones_like(no_variance)
    return blank(Effect(estimate, safe_divide(n2_variance, size.square())), size == 0, no_variance)


def blank(effect: Effect, no_estimate: Tensor, no_variance: Tensor) -> Effect:
    """The same effect, with NaN for its undefined figures."""
    return Effect(
        torch.where(no_estimate, torch.nan, effect.estimate),
        torch.where(no_variance, torch.nan, effect.variance),
    )


def _cell_means(outcome: Tensor, seen: Tensor, weight: Tensor) -> Tensor:
    """Hájek's μ̂_c (..., 1, cells), from weights over π. An empty cell takes the pooled mean."""
    by_cell = seen * weight[..., None]
    totals = by_cell.sum(-2, keepdim=True)
    sums = (by_cell * outcome[..., None]).sum(-2, keepdim=True)
    pooled = safe_divide(sums.sum(-1, keepdim=True), totals.sum(-1, keepdim=True))
    return torch.where(totals > 0, safe_divide(sums, totals), pooled)


def _variance_factor(seen: Tensor, possible: Tensor, weight: Tensor, inverse: Tensor) -> Tensor:
    """Hájek's (N / T_c) / (1 − h_i), where N counts the units for which the cell is possible."""
    size = (possible * weight[..., None]).sum(-2, keepdim=True)
    totals = (seen * (weight * inverse)[..., None]).sum(-2, keepdim=True)
    return safe_divide(observed(size, seen), observed(totals, seen) - weight * inverse)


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
    dependence = 1 - safe_divide(pi[..., i] * pi[..., j], pi_ij)
    # The scores stand for a_i here, so that only π_i and π_j are left to multiply.
    arguments = torch.broadcast_tensors(dependence, psi[..., i], psi[..., j], z_ij, z_ji)
    cross, by_i, by_j = pair_coefficients(*arguments)
    pair_terms = cross + by_i * pi[..., i] + by_j * pi[..., j]
    return (weight * psi).square().sum(-1) + (weight[..., i] * weight[..., j] * pair_terms).sum(-1)


def cluster_robust(psi: Tensor, weight: Tensor, cluster: Tensor) -> tuple[Tensor, Tensor]:
    """N² V̂ = K/(K−1) Σ_k (Σ_{i∈k} (ψ_i − ψ̄))², and K, the clusters that have any weight."""
    units = cluster.shape[-1]
    mean = safe_divide((weight * psi).sum(-1, keepdim=True), weight.sum(-1, keepdim=True))
    deviation = sum_within(weight * (psi - mean), cluster, units)
    clusters = (sum_within(weight, cluster, units) > 0).sum(-1).to(psi.dtype)
    return safe_divide(clusters, clusters - 1) * deviation.square().sum(-1), clusters
