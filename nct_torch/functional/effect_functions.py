"""Each unit's score, the effect in a subgroup, and the value of a policy."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from nct_torch.design.exposure import Exposure
from nct_torch.errors import InputError
from nct_torch.estimation.contrasts import as_contrast, sign_table
from nct_torch.estimation.scores import score
from nct_torch.functional.cell_distribution import Joint, cell_probabilities
from nct_torch.functional.edge_index import read_graph
from nct_torch.functional.soft_estimates import (
    Effect,
    Estimator,
    estimate_effect,
    observed,
    one_hot,
    with_nan,
)
from nct_torch.functional.validation import (
    check_batches,
    read_data,
    read_membership,
    read_own_treatments,
    read_policy,
    read_required_cells,
    refuse,
    working_dtype,
)
from nct_torch.kernels.tensors import safe_divide

_ROUNDING = 1e-12  # Probabilities whose relative difference is this small are treated as equal.


def scores(
    outcome: Tensor,
    cell: Tensor,
    probabilities: Tensor,
    *,
    effect: Any = "treatment",
    required_cells: Sequence[tuple[int, int]] | None = None,
    check: bool = True,
) -> Tensor:
    """Return each unit's Horvitz-Thompson score, as (..., units).

    The mean score of the eligible units is an unbiased estimate of the effect. An ineligible unit
    has a score of 0, even if its outcome is NaN.

    Args:
        outcome: (..., units), of any real dtype.
        cell: (..., units), from `cells`.
        probabilities: the design's cell probabilities (..., units, cells), from `probabilities`.
        effect: a `Contrast`, or its name.
        required_cells: the pairs (own treatment, exposure level) that must be possible for a unit
            to be eligible. By default every cell is required.
        check: whether to check values. It must be False under `torch.vmap` and `torch.compile`.

    Example:
        >>> outcome = torch.tensor([1.0, 2.0, 3.0])
        >>> nct.functional.scores(outcome, torch.tensor([2, 0, 3]), torch.full((3, 4), 0.25))
        tensor([ 4., -8.,  0.])
    """
    outcome, cell, probabilities = read_data(outcome, cell, probabilities, check)
    a, is_eligible = _contrast_weights(effect, required_cells, probabilities)
    in_cell = one_hot(cell, probabilities.shape[-1])
    pi = observed(probabilities, in_cell)
    inverse = safe_divide(torch.ones_like(pi), pi)
    return score(observed(a, in_cell), outcome.where(is_eligible, 0), inverse, None).psi


def subgroup_effect(
    outcome: Tensor,
    cell: Tensor,
    probabilities: Tensor,
    *,
    membership: Tensor | None = None,
    joint: Joint | None = None,
    cluster: Tensor | None = None,
    effect: Any = "treatment",
    estimator: Estimator = "ht",
    required_cells: Sequence[tuple[int, int]] | None = None,
    check: bool = True,
) -> Effect:
    """Estimate an effect among the eligible units of a subgroup.

    The result is differentiable in `outcome` and `membership`. With memberships of 0 and 1 it
    equals that of `estimate_effects`, with two exceptions: a negative variance is returned as it
    is, and Horvitz-Thompson takes the total of an empty cell to be 0.

    Args:
        outcome: (..., units), of any real dtype. It may be NaN for a unit that is ineligible or
            has a membership of 0.
        cell: (..., units), from `cells`.
        probabilities: the design's cell probabilities (..., units, cells), from `probabilities`.
        membership: weights (..., units) from 0 to 1, or a mask. By default all are 1.
        joint: the result of `joint_probabilities`, to use the pairwise variance.
        cluster: each unit's cluster number (units,), to use the cluster variance. Give either this
            or `joint`.
        effect: a `Contrast`, or its name.
        estimator: `"ht"` (Horvitz-Thompson) or `"hajek"`.
        required_cells: the pairs (own treatment, exposure level) that must be possible for a unit
            to be eligible. By default every cell is required.
        check: whether to check values. It must be False under `torch.vmap` and `torch.compile`.

    Example:
        >>> outcome = torch.tensor([3.0, 1.0, 5.0, 1.0])
        >>> cell = torch.tensor([2, 0, 2, 0])
        >>> pi = torch.full((4, 4), 0.25)
        >>> village = torch.tensor([0, 0, 1, 1])
        >>> nct.functional.subgroup_effect(outcome, cell, pi, cluster=village, estimator="hajek")
        Effect(estimate=tensor(3.), variance=tensor(4.))
    """
    if (joint is None) == (cluster is None):
        raise InputError(
            "Give either `joint`, for the pairwise variance, or `cluster`, for the cluster "
            "variance."
        )
    outcome, cell, probabilities = read_data(outcome, cell, probabilities, check)
    membership = read_membership(membership, outcome, check)
    check_batches(
        outcome=outcome.shape[:-1],
        cell=cell.shape[:-1],
        probabilities=probabilities.shape[:-2],
        membership=membership.shape[:-1],
    )
    a, is_eligible = _contrast_weights(effect, required_cells, probabilities)
    weight = membership * is_eligible
    result = estimate_effect(
        a, outcome, cell, probabilities, weight, estimator, joint, cluster, check
    )
    if estimator == "ht":
        return result
    sign = observed(a, one_hot(cell, a.shape[-1])) * (weight > 0)
    n_in_smaller_cell = torch.minimum((sign > 0).sum(-1), (sign < 0).sum(-1))
    return with_nan(result, no_estimate=n_in_smaller_cell < 1, no_variance=n_in_smaller_cell < 2)


def _contrast_weights(effect: Any, required_cells: Any, pi: Tensor) -> tuple[Tensor, Tensor]:
    """Return the contrast's sign (+1, -1 or 0) for each unit and cell, and who is eligible.

    An ineligible unit gets 0 in every cell.
    """
    n_cells = pi.shape[-1]
    contrast = as_contrast(effect)
    signs = sign_table([contrast], n_cells, pi.device)[0, :n_cells]
    all_cells = [(w, level) for w in (0, 1) for level in range(n_cells // 2)]
    required = read_required_cells(required_cells, all_cells)
    if contrast.cell not in required or contrast.reference not in required:
        raise InputError(
            f"The effect {contrast} needs the cells {contrast.cell} and {contrast.reference}. "
            "Add them to required_cells."
        )
    is_eligible = torch.stack([pi[..., all_cells.index(cell)] > 0 for cell in required]).all(0)
    return torch.where(is_eligible[..., None], signs.to(pi.dtype), 0), is_eligible


def policy_value(
    policy: Tensor | float,
    outcome: Tensor,
    cell: Tensor,
    probabilities: Tensor,
    edge_index: Any,
    *,
    baseline: Tensor | float | None = None,
    own: int | tuple[int, int] | None = None,
    membership: Tensor | None = None,
    joint: Joint | None = None,
    cluster: Tensor | None = None,
    estimator: Estimator = "ht",
    exposure: Exposure | None = None,
    check: bool = True,
) -> Effect:
    """Estimate the mean outcome if units were treated independently with probabilities `policy`.

    With a `baseline`, the result is the value of `policy` minus that of `baseline`, like `Rollout`.
    Ineligible units are included in the mean too. The result is differentiable in `policy`,
    `baseline`, `outcome` and `membership`.

    Args:
        policy: probabilities of treatment (..., units), one probability for all units, or a mask.
        outcome: (..., units), of any real dtype. It may be NaN where `membership` is 0.
        cell: (..., units), from `cells`.
        probabilities: the design's cell probabilities (..., units, cells), from `probabilities`.
        edge_index: integers (2, edges), a PyTorch Geometric `Data` or `Batch`, or a `Graph`.
        baseline: a policy to compare with, in the same form.
        own: 0 or 1 fixes each unit's own treatment, so that the policy affects only its exposure.
            A pair (w, v) fixes it at w under the policy and at v under the baseline.
        membership: the units to average over, as weights (..., units) from 0 to 1 or a mask.
            The other units are still treated, and still expose their neighbours.
        joint: the result of `joint_probabilities`, to use the pairwise variance.
        cluster: each unit's cluster number (units,), to use the cluster variance. If neither this
            nor `joint` is given, the variance is NaN.
        estimator: `"ht"` (Horvitz-Thompson) or `"hajek"`, which is better for training.
        exposure: the exposure that `cell` and `probabilities` were computed with.
        check: whether to check values. It must be False under `torch.vmap` and `torch.compile`.

    Example:
        >>> F = nct.functional
        >>> edges = torch.tensor([[0, 1, 2, 3, 0], [1, 2, 3, 4, 2]])
        >>> edges = torch.cat([edges, edges.flip(0)], 1)
        >>> cell = F.cells(torch.tensor([1, 0, 0, 0, 0]), edges)
        >>> pi = F.probabilities(torch.tensor([0.5, 0.4, 0.3, 0.5, 0.2]), edges)
        >>> outcome = torch.tensor([3, 1, 2, -1, 0.5])
        >>> F.policy_value(0.6, outcome, cell, pi, edges, baseline=0.2).estimate
        tensor(0.1224)
    """
    if joint is not None and cluster is not None:
        raise InputError("Give `joint`, for the pairwise variance, or `cluster`, but not both.")
    outcome, cell, probabilities = read_data(outcome, cell, probabilities, check)
    n_units, n_cells = probabilities.shape[-2:]
    ties, blocks = read_graph(edge_index, n_units, exposure, check)
    if n_cells != 2 * (len(ties.cuts) + 1):
        raise InputError(
            f"probabilities has {n_cells} cells, which {ties.exposure!r} does not give. "
            "Pass the exposure that it was made with."
        )
    policy = read_policy("policy", policy, outcome, check)
    baseline = None if baseline is None else read_policy("baseline", baseline, outcome, check)
    own_under_policy, own_under_baseline = read_own_treatments(own, baseline is not None)
    membership = read_membership(membership, outcome, check)
    check_batches(
        policy=policy.shape[:-1],
        baseline=() if baseline is None else baseline.shape[:-1],
        outcome=outcome.shape[:-1],
        cell=cell.shape[:-1],
        probabilities=probabilities.shape[:-2],
        membership=membership.shape[:-1],
    )

    a = cell_probabilities(policy, own_under_policy, ties, blocks)
    if baseline is not None:
        a = _exact_difference(a, cell_probabilities(baseline, own_under_baseline, ties, blocks))
    is_unsupported = ((a != 0) & (probabilities == 0)).any(-1) & (membership > 0)
    if check:
        refuse(
            is_unsupported,
            "The policy or its baseline can put a unit in a cell that the design never does, so "
            "the experiment says nothing about its value. Keep the design's p wherever that is 0 "
            "or 1, or give the unit a membership of 0.",
        )
    a = a.to(working_dtype(policy, outcome))
    result = estimate_effect(
        a, outcome, cell, probabilities, membership, estimator, joint, cluster, check
    )
    return with_nan(result, is_unsupported.any(-1), is_unsupported.any(-1))


def _exact_difference(left: Tensor, right: Tensor) -> Tensor:
    """Subtract, giving exactly 0 where the two differ only by rounding. Gradients are kept."""
    difference = left - right
    is_rounding = difference.abs() <= _ROUNDING * torch.maximum(left, right)
    return difference - difference.detach() * is_rounding
