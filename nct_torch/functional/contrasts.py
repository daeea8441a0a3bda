"""Differences between two cells: each unit's score, and the effect in a subgroup."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from nct_torch.errors import InputError
from nct_torch.estimation.contrasts import as_contrast, sign_table
from nct_torch.estimation.scores import score
from nct_torch.functional.estimates import (
    Effect,
    Estimator,
    blank,
    estimate_effect,
    in_cell,
    observed,
)
from nct_torch.functional.inputs import check_batches, read_data, read_membership
from nct_torch.functional.pairs import Joint
from nct_torch.kernels.tensors import safe_divide


def scores(
    outcome: Tensor,
    cell: Tensor,
    probabilities: Tensor,
    *,
    effect: Any = "treatment",
    required_cells: Sequence[tuple[int, int]] | None = None,
    check: bool = True,
) -> Tensor:
    """Horvitz-Thompson scores (..., units), whose mean over the eligible units is unbiased.

    The other units score 0, even if their outcome is NaN.

    Args:
        outcome: (..., units), of any real dtype.
        cell: (..., units), from `cells`.
        probabilities: the design's (..., units, cells), from `probabilities`.
        effect: a `Contrast`, or its name.
        required_cells: the (own treatment, exposure level) that must be possible for a unit to
            be eligible. By default every cell.
        check: whether to check values. `torch.vmap` and `torch.compile` need False.

    Example:
        >>> outcome = torch.tensor([1.0, 2.0, 3.0])
        >>> nct.functional.scores(outcome, torch.tensor([2, 0, 3]), torch.full((3, 4), 0.25))
        tensor([ 4., -8.,  0.])
    """
    outcome, cell, probabilities = read_data(outcome, cell, probabilities, check)
    a, eligible = _weights(effect, required_cells, probabilities)
    seen = in_cell(cell, probabilities.shape[-1])
    pi = observed(probabilities, seen)
    inverse = safe_divide(torch.ones_like(pi), pi)
    return score(observed(a, seen), outcome.where(eligible, 0), inverse, None).psi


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
    """An effect among a subgroup's eligible units, differentiable in `outcome` and `membership`.

    With memberships of 0 and 1 the result is that of `estimate_effects`, short of its repairs:
    a negative variance is not replaced, and Horvitz-Thompson takes an empty cell's total as 0.

    Args:
        outcome: (..., units), of any real dtype. It may be NaN for a unit that does not count.
        cell: (..., units), from `cells`.
        probabilities: the design's (..., units, cells), from `probabilities`.
        membership: weights (..., units) from 0 to 1, or a mask. By default all 1.
        joint: from `joint_probabilities`, for the pairwise variance.
        cluster: each unit's cluster number (units,), for the cluster variance. Give this or
            `joint`.
        effect: a `Contrast`, or its name.
        estimator: `"ht"` (Horvitz-Thompson) or `"hajek"`.
        required_cells: the (own treatment, exposure level) that must be possible for a unit to
            be eligible. By default every cell.
        check: whether to check values. `torch.vmap` and `torch.compile` need False.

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
    a, eligible = _weights(effect, required_cells, probabilities)
    weight = membership * eligible
    found = estimate_effect(
        a,
        outcome,
        cell,
        probabilities,
        weight,
        estimator=estimator,
        joint=joint,
        cluster=cluster,
        check=check,
    )
    if estimator == "ht":
        return found
    fewest = _fewest_in_its_cells(a, cell, weight)
    return blank(found, no_estimate=fewest < 1, no_variance=fewest < 2)


def _fewest_in_its_cells(a: Tensor, cell: Tensor, weight: Tensor) -> Tensor:
    """The number of members in the emptier of the contrast's two cells."""
    sign = observed(a, in_cell(cell, a.shape[-1])) * (weight > 0)
    return torch.minimum((sign > 0).sum(-1), (sign < 0).sum(-1))


def _weights(effect: Any, required_cells: Any, probabilities: Tensor) -> tuple[Tensor, Tensor]:
    """a_i(c), which is the contrast's sign for an eligible unit, and who is eligible."""
    cells = probabilities.shape[-1]
    contrast = as_contrast(effect)
    signs = sign_table([contrast], cells, probabilities.device)[0, :cells]
    every = [(own, level) for own in (0, 1) for level in range(cells // 2)]
    required = every if required_cells is None else _read_required(required_cells, every)
    if contrast.cell not in required or contrast.reference not in required:
        raise InputError(
            f"The effect {contrast} needs the cells {contrast.cell} and {contrast.reference}. "
            "Add them to required_cells."
        )
    possible = [probabilities[..., every.index(cell)] > 0 for cell in required]
    eligible = torch.stack(possible).all(0)
    return torch.where(eligible[..., None], signs.to(probabilities.dtype), 0), eligible


def _read_required(given: Any, every: list[tuple[int, int]]) -> list[tuple[int, int]]:
    if isinstance(given, list | tuple):
        required = [tuple(cell) if isinstance(cell, list | tuple) else None for cell in given]
        if all(cell in every for cell in required):
            return [cell for cell in every if cell in required]
    raise InputError(f"required_cells must be a list of some of {every}, not {given!r}.")
