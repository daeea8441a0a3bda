"""Estimates and variances in a subgroup whose membership is a weight from 0 to 1.

The formulas for scores and pair terms are imported from `estimation/`. The sums there work in place
and need memberships of 0 or 1, which rules out `torch.vmap`, `torch.compile` and gradients with
respect to membership. This module therefore has its own sums, and the tests compare the two.

An undefined result is computed with a safe denominator and is set to NaN only at the end.
Otherwise it would turn the gradients of all the other results into NaN.
"""

from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from nct_torch._options import check_choice
from nct_torch.errors import InputError
from nct_torch.estimation.pair_terms import pair_coefficients
from nct_torch.estimation.scores import score
from nct_torch.functional.cell_distribution import Joint
from nct_torch.functional.edge_index import sum_within
from nct_torch.functional.validation import check_batches, read_cluster, refuse
from nct_torch.kernels.tensors import arange_like, safe_divide

Estimator = Literal["ht", "hajek"]


class Effect(NamedTuple):
    """An estimate and its variance. Each has the shape of the batch.

    Args:
        estimate: the effect, or the policy's value.
        variance: its estimated variance. The pairwise variance can be negative.

    Example:
        >>> effect = nct.functional.Effect(torch.tensor(3.0), torch.tensor(4.0))
        >>> effect.estimate / effect.variance.sqrt()
        tensor(1.5000)
    """

    estimate: Tensor
    variance: Tensor


def one_hot(cell: Tensor, n_cells: int) -> Tensor:
    """Return a mask (..., units, cells) of each unit's observed cell. Cell -1 means no cell."""
    return cell[..., None] == arange_like(n_cells, cell)


def observed(by_cell: Tensor, in_cell: Tensor) -> Tensor:
    """Return each unit's value in its observed cell, or 0 for a unit that is in no cell."""
    return torch.where(in_cell, by_cell, 0).sum(-1)


def with_nan(effect: Effect, no_estimate: Tensor, no_variance: Tensor) -> Effect:
    return Effect(
        torch.where(no_estimate, torch.nan, effect.estimate),
        torch.where(no_variance, torch.nan, effect.variance),
    )


def estimate_effect(
    a: Tensor,
    outcome: Tensor,
    cell: Tensor,
    probabilities: Tensor,
    weight: Tensor,
    estimator: Estimator,
    joint: Joint | None,
    cluster: Any,
    check: bool,
) -> Effect:
    """Estimate the weighted mean of τ_i = Σ_c a_i(c) Y_i(c), for coefficients `a` on the cells."""
    check_choice("estimator", estimator, Estimator)
    n_units, n_cells = probabilities.shape[-2:]
    outcome = torch.where(~outcome.isfinite() & (weight == 0), 0, outcome)
    in_cell = one_hot(cell, n_cells)
    pi = observed(probabilities, in_cell)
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
    prediction = outcome.new_zeros(1, n_cells)
    if estimator == "hajek":
        prediction = _hajek_cell_means(outcome, in_cell, weight * inverse)
    a_observed = observed(a, in_cell)
    error = outcome - observed(prediction, in_cell)
    expected = (a * prediction).sum(-1)
    scores = score(a_observed, error, inverse, expected)
    size = weight.sum(-1)
    estimate = safe_divide((weight * scores.psi).sum(-1), size)
    if estimator == "hajek":
        factor = _hajek_variance_factor(in_cell, probabilities > 0, weight, inverse)
        scores = score(a_observed, error * factor, inverse, expected)

    is_empty = no_variance = size == 0
    if joint is not None:
        _check_joint(joint, n_units, n_cells, check)
        check_batches(joint=joint.probabilities.shape[:-3], others=estimate.shape)
        n2_variance = _aronow_samii(scores.residual, weight, pi, in_cell, a != 0, joint)
    elif cluster is not None:
        cluster = read_cluster(cluster, n_units, check)
        check_batches(cluster=cluster.shape[:-1], others=estimate.shape)
        n2_variance, n_clusters = _cluster_robust(scores.psi, weight, cluster)
        no_variance = n_clusters < 2
    else:
        n2_variance = torch.zeros_like(estimate)
        no_variance = torch.ones_like(is_empty)
    variance = safe_divide(n2_variance, size.square())
    return with_nan(Effect(estimate, variance), is_empty, no_variance)


def _check_joint(joint: Any, n_units: int, n_cells: int, check: bool) -> None:
    """Refuse a `joint` whose cells or units show that it is for another network or exposure."""
    if not isinstance(joint, Joint):
        raise InputError(
            f"joint must come from functional.joint_probabilities, not be a {type(joint).__name__}."
        )
    if joint.probabilities.shape[-1] != n_cells:
        raise InputError(
            f"joint has {joint.probabilities.shape[-1]} cells, but probabilities has {n_cells}. "
            "Make both with the same exposure."
        )
    if check:
        refuse(
            joint.second >= n_units,
            f"joint names a unit beyond the {n_units} given. Make it from the same edge_index.",
        )


def _hajek_cell_means(outcome: Tensor, in_cell: Tensor, weight: Tensor) -> Tensor:
    """Return each cell's weighted mean outcome. An empty cell gets the mean over all cells."""
    by_cell = in_cell * weight[..., None]
    totals = by_cell.sum(-2, keepdim=True)
    sums = (by_cell * outcome[..., None]).sum(-2, keepdim=True)
    pooled = safe_divide(sums.sum(-1, keepdim=True), totals.sum(-1, keepdim=True))
    return torch.where(totals > 0, safe_divide(sums, totals), pooled)


def _hajek_variance_factor(
    in_cell: Tensor, is_possible: Tensor, weight: Tensor, inverse: Tensor
) -> Tensor:
    """Return the small-sample factor (N / T_c) / (1 - h_i) for each unit's Hájek residual.

    N is the weighted number of units that can be in the unit's cell c, T_c is the sum of the
    weights 1 / π in that cell, and h_i is the unit's share of that sum.
    """
    size = (is_possible * weight[..., None]).sum(-2, keepdim=True)
    totals = (in_cell * (weight * inverse)[..., None]).sum(-2, keepdim=True)
    return safe_divide(observed(size, in_cell), observed(totals, in_cell) - weight * inverse)


def _aronow_samii(
    psi: Tensor, weight: Tensor, pi: Tensor, in_cell: Tensor, is_needed: Tensor, joint: Joint
) -> Tensor:
    """Return N² V = Σ_i ψ_i² + Σ_i≠j (1 - π_i π_j / π_ij) ψ_i ψ_j + Σ_i≠j z_ij π_i ψ_i².

    V is the pairwise variance, N the sum of the weights, and ψ_i the score of unit i. z_ij counts
    the cells that the effect needs for j, but that j cannot be in while i is in its observed cell.
    Each pair is weighted by the product of its two units' weights.
    Source: Aronow and Samii (2017).
    """
    i, j = joint.first, joint.second
    given_i = observed(joint.probabilities.mT, in_cell[..., i, None, :])  # π_ij(c_i, ·)
    given_j = observed(joint.probabilities, in_cell[..., j, None, :])  # π_ij(·, c_j)
    pi_ij = observed(given_i, in_cell[..., j, :])
    z_ij = ((given_i == 0) & is_needed[..., j, :]).sum(-1)
    z_ji = ((given_j == 0) & is_needed[..., i, :]).sum(-1)
    dependence = 1 - safe_divide(pi[..., i] * pi[..., j], pi_ij)
    # Passing the scores ψ gives each pair's three variance terms, up to the factors π_i and π_j.
    arguments = torch.broadcast_tensors(dependence, psi[..., i], psi[..., j], z_ij, z_ji)
    cross_term, term_i, term_j = pair_coefficients(*arguments)
    pair_terms = cross_term + term_i * pi[..., i] + term_j * pi[..., j]
    return (weight * psi).square().sum(-1) + (weight[..., i] * weight[..., j] * pair_terms).sum(-1)


def _cluster_robust(psi: Tensor, weight: Tensor, cluster: Tensor) -> tuple[Tensor, Tensor]:
    """Return N² times the cluster variance, and the number K of clusters with positive weight.

    For scores ψ and total weight N, this is K / (K - 1) Σ_k (Σ_i in k weight_i (ψ_i - mean ψ))².
    """
    n_units = cluster.shape[-1]
    mean = safe_divide((weight * psi).sum(-1, keepdim=True), weight.sum(-1, keepdim=True))
    deviation = sum_within(weight * (psi - mean), cluster, n_units)
    n_clusters = (sum_within(weight, cluster, n_units) > 0).sum(-1).to(psi.dtype)
    return safe_divide(n_clusters, n_clusters - 1) * deviation.square().sum(-1), n_clusters
