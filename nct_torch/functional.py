"""Tensors in, tensors out: the method's pieces for use inside torch code.

Units lie along the last dimension (before cells, where there are cells), and any leading dimensions are batch
dimensions that broadcast. Cells are numbered `own treatment * levels + exposure level`.

An `edge_index` is PyTorch Geometric's: (2, edges), with messages flowing from row 0 to row 1. So the treatment
of `edge_index[0, e]` reaches `edge_index[1, e]`, the unit that named it. Loops and repeats count for nothing.
"""

from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from nct_torch._options import MAX_PAIRS, check_choice
from nct_torch._tensors import count_up, largest, sum_by, take
from nct_torch.design.exposure import Exposure, ExposureMap, check_exposure
from nct_torch.design.laws import BernoulliLaw
from nct_torch.design.probabilities import Probabilities, from_logs
from nct_torch.errors import InputError
from nct_torch.estimation.contrasts import as_contrast, sign_table
from nct_torch.network.graph import Network
from nct_torch.network.pairs import meetings

__all__ = [
    "Effect",
    "Joint",
    "cells",
    "joint_probabilities",
    "probabilities",
    "scores",
    "subgroup_effect",
]

_Estimator = Literal["ht", "hajek"]


class Joint(NamedTuple):
    first: Tensor  # (pairs,) the dependent pairs, first < second
    second: Tensor  # (pairs,)
    probabilities: Tensor  # (..., pairs, cells, cells) the first's cell, then the second's


class Effect(NamedTuple):
    estimate: Tensor  # (...)
    variance: Tensor  # (...) a pairwise estimate may be negative


def _check_units(**tensors: Tensor | None) -> None:
    """All have the units along their last dimension. Broadcasting would turn (units, 1) into a batch."""
    given = {name: values for name, values in tensors.items() if values is not None}
    for name, values in given.items():
        if not isinstance(values, Tensor) or values.dim() == 0 or not values.numel():
            raise InputError(
                f"{name} must be a tensor (..., units), with a value for each unit. Use torch.as_tensor."
            )
    if len({values.shape[-1] for values in given.values()}) > 1:
        shapes = ", ".join(f"{name} {tuple(values.shape)}" for name, values in given.items())
        raise InputError(
            f"The last dimension must be the units in all of: {shapes}. Squeeze a (units, 1) column."
        )


def _exposure_map(values: Tensor, edge_index: Tensor, exposure: Exposure | None) -> ExposureMap:
    """The network once for each batch element of `values` (..., units), as the blocks of one network."""
    exposure = check_exposure(exposure)
    if exposure.over not in ("neighbours", "two_hops"):
        raise InputError(
            f"over={exposure.over!r} needs more than an edge_index. Use nct.Experiment for it."
        )
    if not isinstance(edge_index, Tensor):
        raise InputError(
            f"edge_index must be a tensor, not {type(edge_index).__name__}. Use torch.as_tensor."
        )
    units = values.shape[-1]
    if edge_index.dim() != 2 or len(edge_index) != 2 or edge_index.is_floating_point():
        raise InputError(
            f"edge_index must be integers of shape (2, edges), not {tuple(edge_index.shape)}."
        )
    if ((edge_index < 0) | (edge_index >= units)).any():
        raise InputError(
            f"edge_index must hold positions from 0 to {units - 1}, the last of the units given."
        )
    bounds = count_up(values.numel() // units + 1, values) * units
    alter, ego = (edge_index[:, None].long() + bounds[:-1, None]).flatten(1)
    return ExposureMap(
        exposure, Network(bounds, values.numel(), ego[:0], alter[:0]).with_edges(ego, alter)
    )


def _law(p: Tensor, exposure_map: ExposureMap) -> Probabilities:
    if not p.is_floating_point() or not ((p >= 0) & (p <= 1)).all():
        raise InputError("p must hold floating-point probabilities from 0 to 1.")
    return Probabilities(BernoulliLaw(p.detach().double().flatten()), exposure_map)


def cells(treatment: Tensor, edge_index: Tensor, *, exposure: Exposure | None = None) -> Tensor:
    """Each unit's cell (..., units), from 0/1 treatments. The exposure level is the cell modulo the levels."""
    _check_units(treatment=treatment)
    exposure_map = _exposure_map(treatment, edge_index, exposure)
    if ((treatment != 0) & (treatment != 1)).any():
        raise InputError("treatment must hold 0 and 1 only.")
    return treatment.long() * exposure_map.levels + exposure_map.level(treatment.flatten()).view(
        treatment.shape
    )


def probabilities(p: Tensor, edge_index: Tensor, *, exposure: Exposure | None = None) -> Tensor:
    """Exact cell probabilities (..., units, cells), when units are treated independently with chances `p`."""
    _check_units(p=p)
    law = _law(p, _exposure_map(p, edge_index, exposure))
    return from_logs(law.marginal[law.type], p.dtype).view(*p.shape, -1)


def joint_probabilities(
    p: Tensor, edge_index: Tensor, *, exposure: Exposure | None = None
) -> Joint:
    """The dependent pairs and their exact joint probabilities, for the pairwise variance."""
    _check_units(p=p)
    law = _law(p, _exposure_map(p, edge_index, exposure))
    if (count := int(meetings(law.exposure_map.network).sum())) > MAX_PAIRS // 2:
        raise InputError(
            f"{count:,} dependent pairs are too many. Give subgroup_effect `cluster` in place of `joint`."
        )
    pairs = law.dependent_pairs()
    _, group, table = law.joint(pairs)
    each = len(group) // law.exposure_map.base.clusters
    joint = from_logs(table, p.dtype)[group].view(*p.shape[:-1], each, *table.shape[1:])
    return Joint(pairs.first[:each].long(), pairs.second[:each].long(), joint)


def _observed(
    cell: Tensor, probabilities: Tensor, effect: Any
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The effect's signs by cell; then each unit's sign, 1 / π, and eligibility. Ineligible units get zeros."""
    if not isinstance(probabilities, Tensor) or probabilities.shape[-2:-1] != cell.shape[-1:]:
        raise InputError(f"probabilities must be a tensor (..., {cell.shape[-1]} units, cells).")
    if (
        cell.dtype not in (torch.int32, torch.int64)
        or ((cell < -1) | (cell >= probabilities.shape[-1])).any()
    ):
        raise InputError(
            f"cell must hold integers below {probabilities.shape[-1]}, as from `cells`."
        )
    signs = sign_table([as_contrast(effect)], probabilities.shape[-1], cell.device)[0].to(
        probabilities.dtype
    )
    eligible = (probabilities > 0).all(-1)
    observed = (probabilities * (cell[..., None] == count_up(len(signs) - 1, cell))).sum(-1)
    return (
        signs[:-1],
        signs[cell],
        eligible / observed.masked_fill(observed == 0, torch.inf),
        eligible,
    )


def scores(
    outcome: Tensor, cell: Tensor, probabilities: Tensor, *, effect: Any = "treatment"
) -> Tensor:
    """Horvitz-Thompson scores (..., units), whose mean over eligible units is unbiased. The others score 0."""
    _check_units(outcome=outcome, cell=cell)
    _, sign, inverse, _ = _observed(cell, probabilities, effect)
    return sign * inverse * outcome


def subgroup_effect(
    outcome: Tensor,
    cell: Tensor,
    probabilities: Tensor,
    *,
    membership: Tensor | None = None,
    joint: Joint | None = None,
    cluster: Tensor | None = None,
    effect: Any = "treatment",
    estimator: _Estimator = "ht",
) -> Effect:
    """An effect among the eligible units of a subgroup, differentiable in `outcome` and `membership`.

    Args:
        membership: weights (..., units) from 0 to 1; by default all 1. With 0 and 1 alone, the result is that of
            `estimate_effects`, short of its repairs: an empty cell or a negative variance is not replaced.
        joint: from `joint_probabilities`, for the pairwise variance.
        cluster: each unit's cluster number (units,), for the cluster variance. Give this or `joint`.
    """
    check_choice("estimator", estimator, _Estimator)
    if (joint is None) == (cluster is None):
        raise InputError(
            "Give either `joint`, for the pairwise variance, or `cluster`, for the cluster variance."
        )
    _check_units(outcome=outcome, cell=cell, membership=membership, cluster=cluster)
    if membership is not None and ((membership < 0) | (membership > 1)).any():
        raise InputError("membership must hold weights from 0 to 1. Pass scores through a sigmoid.")
    signs, sign, inverse, eligible = _observed(cell, probabilities, effect)
    weight = eligible * (torch.ones_like(outcome) if membership is None else membership)
    outcome, weight, sign, inverse, cell = torch.broadcast_tensors(
        outcome, weight, sign, inverse, cell
    )
    outcome, size = (
        outcome.masked_fill(outcome.isnan() & (weight == 0), 0),
        weight.sum(-1, keepdim=True),
    )
    if estimator == "ht":
        value = outcome * inverse
        estimate = (weight * sign * value).sum(-1) / size[..., 0]
    else:
        estimate, value = torch.zeros_like(size[..., 0]), torch.zeros_like(outcome)
        for side in (1, -1):
            own = inverse * (sign == side)
            total = (weight * own).sum(-1, keepdim=True)
            mean = (weight * own * outcome).sum(-1, keepdim=True) / total
            estimate = estimate + side * mean[..., 0]
            value = value + own * (outcome - mean) * size / (total - weight * own)
    psi = sign * value
    if joint is not None:
        spread = (weight * psi).square().sum(-1) + _pair_terms(
            joint, signs, cell, psi, inverse, weight
        )
    elif cluster is not None:
        count = largest(cluster) + 1
        centred = weight * (psi - (weight * psi).sum(-1, keepdim=True) / size)
        clusters = (sum_by(weight, cluster.long(), count) > 0).sum(-1).to(psi.dtype)
        spread = sum_by(centred, cluster.long(), count).square().sum(-1) * clusters / (clusters - 1)
    return Effect(estimate, spread / size[..., 0].square())


def _pair_terms(
    joint: Joint, signs: Tensor, cell: Tensor, psi: Tensor, inverse: Tensor, weight: Tensor
) -> Tensor:
    def ends(values: Tensor) -> tuple[Tensor, Tensor]:
        return take(values, joint.first), take(values, joint.second)

    one, other = (end[..., None] == count_up(len(signs), cell) for end in ends(cell))
    row, column = (
        (joint.probabilities * one[..., None]).sum(-2),
        (joint.probabilities * other[..., None, :]).sum(-1),
    )
    (psi_i, psi_j), (pi_i, pi_j), (weight_i, weight_j) = (
        ends(psi),
        ends(1 / inverse.clamp(min=1)),
        ends(weight),
    )
    both = (row * other).sum(-1)
    cross = 2 * (1 - pi_i * pi_j / both.masked_fill(both == 0, 1)) * psi_i * psi_j
    z_i, z_j = (((given == 0) * signs.abs()).sum(-1) for given in (row, column))
    return (
        weight_i * weight_j * (cross + z_i * pi_i * psi_i.square() + z_j * pi_j * psi_j.square())
    ).sum(-1)
