"""The value of treating each unit with a given probability."""

import numbers
from typing import Any

import torch
from torch import Tensor

from nct_torch.design.exposure import Exposure
from nct_torch.errors import InputError
from nct_torch.functional.counts import Blocks, Ties
from nct_torch.functional.estimates import Effect, Estimator, blank, estimate_effect
from nct_torch.functional.exposures import cell_probabilities
from nct_torch.functional.graph import read_graph
from nct_torch.functional.inputs import (
    check_batches,
    check_zero_to_one,
    per_unit,
    read_data,
    read_membership,
    refuse,
    working_dtype,
)
from nct_torch.functional.pairs import Joint

_ROUNDING = 1e-12  # two probabilities this close, beside their size, are equal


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
    """The mean outcome if each unit were treated, independently, with the probability `policy`.

    With a `baseline` it is the gain over that policy: `Rollout(policy, baseline, own=own)`. Every
    unit counts, eligible or not. Gradients reach `policy`, `baseline`, `outcome` and `membership`.

    Args:
        policy: probabilities of treatment (..., units), or one for all. A mask is a hard rule.
        outcome: (..., units), of any real dtype. It may be NaN where `membership` is 0.
        cell: (..., units), from `cells`.
        probabilities: the design's (..., units, cells), from `probabilities`.
        edge_index: integers (2, edges), a PyTorch Geometric `Data` or `Batch`, or a `Graph`.
        baseline: a policy to compare with, in the same form.
        own: hold each unit's own treatment at 0 or 1, or at a pair: under the policy, then under
            the baseline.
        membership: whose outcomes count: weights (..., units) from 0 to 1, or a mask, such as of
            the held-out clusters. The other units are still treated, and expose their neighbours.
        joint: from `joint_probabilities`, for the pairwise variance.
        cluster: each unit's cluster number (units,), for the cluster variance. With neither this
            nor `joint`, the variance is NaN.
        estimator: `"ht"` (Horvitz-Thompson) or `"hajek"`, the better one to train on.
        exposure: the one that `cell` and `probabilities` were made with.
        check: whether to check values. `torch.vmap` and `torch.compile` need False.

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
    units, cells = probabilities.shape[-2:]
    ties, blocks = read_graph(edge_index, units, exposure, check)
    if cells != 2 * (len(ties.cuts) + 1):
        raise InputError(
            f"probabilities has {cells} cells, which {ties.exposure!r} does not give. "
            "Pass the exposure that it was made with."
        )
    policy = _read_policy("policy", policy, outcome, check)
    other = None if baseline is None else _read_policy("baseline", baseline, outcome, check)
    own_under_policy, own_under_baseline = _read_own(own, compared=other is not None)
    membership = read_membership(membership, outcome, check)
    check_batches(
        policy=policy.shape[:-1],
        baseline=() if other is None else other.shape[:-1],
        outcome=outcome.shape[:-1],
        cell=cell.shape[:-1],
        probabilities=probabilities.shape[:-2],
        membership=membership.shape[:-1],
    )

    a = _under(policy, own_under_policy, ties, blocks)
    if other is not None:
        a = _difference(a, _under(other, own_under_baseline, ties, blocks))
    unsupported = ((a != 0) & (probabilities == 0)).any(-1) & (membership > 0)
    if check:
        refuse(
            unsupported,
            "The policy or its baseline can put a unit in a cell that the design never does, so "
            "the experiment says nothing of its value. Keep the design's p where that is 0 or 1, "
            "or give the unit a membership of 0.",
        )
    effect = estimate_effect(
        a.to(working_dtype(policy, outcome)),
        outcome,
        cell,
        probabilities,
        membership,
        estimator=estimator,
        joint=joint,
        cluster=cluster,
        check=check,
    )
    return blank(effect, unsupported.any(-1), unsupported.any(-1))


def _difference(one: Tensor, other: Tensor) -> Tensor:
    """`one - other`; exactly 0 where they differ by rounding alone, but with its gradient."""
    gap = one - other
    rounding = gap.abs() <= _ROUNDING * torch.maximum(one, other)
    return gap - gap.detach() * rounding


def _under(policy: Tensor, own: int | None, ties: Ties, blocks: Blocks) -> Tensor:
    """π_i(c) under a policy, with the unit's own treatment held at `own` if that is given."""
    own_probability = policy if own is None else torch.full_like(policy, own)
    return cell_probabilities(own_probability, policy, ties, blocks)


def _read_policy(name: str, policy: Any, outcome: Tensor, check: bool) -> Tensor:
    """Probabilities (..., units), also from a number, or from one (..., 1) for each of a batch."""
    units = outcome.shape[-1]
    if isinstance(policy, numbers.Real):
        policy = outcome.new_full((), float(policy))
    if isinstance(policy, Tensor):
        is_column = policy.shape[-2:] == (units, 1)
        if policy.dim() == 0 or (policy.shape[-1] == 1 and not is_column):
            policy = policy.expand(*policy.shape[:-1], units)
    policy = per_unit(name, policy, units)
    if check:
        check_zero_to_one(name, policy, "probabilities")
    return policy


def _read_own(own: Any, compared: bool) -> tuple[int | None, int | None]:
    if own is None:
        return None, None
    is_pair = isinstance(own, tuple | list)
    pair = tuple(own) if is_pair else (own, own)
    if len(pair) != 2 or not all(isinstance(w, numbers.Integral) and w in (0, 1) for w in pair):
        raise InputError(f"own must be 0, 1 or a pair of them, such as (1, 0), not {own!r}.")
    if pair[0] != pair[1] and not compared:
        raise InputError(
            f"own={own!r} compares two own treatments, so it needs a baseline. "
            "For the direct effect, pass the policy as the baseline too."
        )
    return int(pair[0]), int(pair[1])
