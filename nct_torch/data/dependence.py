"""The dependent pairs as they were observed: what the pairwise variance needs of each."""

import dataclasses
from dataclasses import dataclass

import torch
from torch import Tensor

from nct_torch import _tuning as tuning
from nct_torch._tensors import compact, concatenate, count_up, nest, take
from nct_torch.data.propensities import JointTables


@dataclass(frozen=True)
class PairKinds:
    """A kind of pair is a joint table and the two observed cells."""

    cells: Tensor  # (kinds, 2)
    dependence: Tensor  # (kinds,) 1 - π_i π_j / π_ij
    excluded: Tensor  # (kinds, 2, cells) whether each end's cell rules the other out of a cell


@dataclass(frozen=True)
class DependentPairs:
    """Sorted by `first`, and numbered as in the `Sample`."""

    first: Tensor  # (pairs,) int32, as are `second` and `kind`
    second: Tensor
    kind: Tensor
    kinds: PairKinds
    covariance: Tensor  # (cells,) Σ over ordered pairs of π_ij(c, c) / (π_i(c) π_j(c)) - 1


def observe_pairs(tables: JointTables, cell: Tensor) -> DependentPairs:
    """The pairs in each draw, end to end. `cell` is (draws, units)."""
    groups, cells, _ = tables.log_ratio.shape
    slots = cells + 1  # the last is for a unit in no cell
    first, second = tables.first, tables.second
    if len(cell) == 1:
        observed = take(cell[0], second).add_(take(cell[0], first), alpha=slots)
    else:
        observed = take(cell, second).add_(take(cell, first), alpha=slots)
        shift = count_up(len(cell), cell).int()[:, None] * cell.shape[1]
        first = (first + shift).flatten()
        second = (second + shift).flatten()
    key = nest(tables.group, observed, slots**2, groups).flatten()
    keys, kind = _list_kinds(key, groups * slots**2)

    group = keys // slots**2
    one = keys // slots % slots
    other = keys % slots
    log_ratio = torch.nn.functional.pad(tables.log_ratio, (0, 1, 0, 1))
    # A joint zero can be observed only if it was simulated. It then takes no cross term.
    dependence = -(-log_ratio[group, one, other].nan_to_num(neginf=0.0)).expm1()
    zero = log_ratio == -torch.inf
    excluded = torch.stack([zero[group, one, :cells], zero[group, :cells, other]], 1)
    kinds = PairKinds(torch.stack([one, other], 1).short(), dependence, excluded)

    sizes = torch.bincount(tables.group, minlength=groups).double()
    covariance = 2 * sizes @ tables.log_ratio.diagonal(dim1=1, dim2=2).expm1()
    return DependentPairs(first, second, kind.int(), kinds, covariance)


def _list_kinds(key: Tensor, possible: int) -> tuple[Tensor, Tensor]:
    """The keys of some kinds, and each pair's among them: the kinds seen, or one for each pair."""
    if possible <= tuning.DENSE_KEYS * len(key):
        return compact(key, possible)
    return key.long(), count_up(len(key), key)


def join_pairs(parts: list[DependentPairs]) -> DependentPairs:
    """The pairs of consecutive pieces."""
    if len(parts) == 1:
        return parts[0]
    kinds = 0
    for part in parts:
        part.kind.add_(kinds)
        kinds += len(part.kinds.dependence)
    return dataclasses.replace(
        concatenate(parts),
        kinds=concatenate([part.kinds for part in parts]),
        covariance=torch.stack([part.covariance for part in parts]).sum(0),
    )
