"""What the design implies for a study's units, whatever was drawn: π_i, eligibility and π_ij."""

import copy
import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate
from typing import TypeVar

import torch
from torch import Tensor

from nct_torch import _tuning as tuning
from nct_torch._lazy import lazy
from nct_torch.data.limits import check_pairs
from nct_torch.design.exposure import Cell, cells_of
from nct_torch.design.probabilities import ProbabilityCalculator
from nct_torch.inputs.study import Study
from nct_torch.kernels.chunks import map_chunks
from nct_torch.kernels.tensors import (
    arange_like,
    concatenate,
    flat_index,
    map_fields,
    take,
    unique_inverse,
    which,
)

T = TypeVar("T")

_SLACK = 1e-9  # so that a probability of 0.01 reaches min_probability=0.01, whatever the rounding
_LARGEST_LOG_WEIGHT = 300  # keeps the square of 1 / π finite


@dataclass(frozen=True)
class JointTables:
    """Dependent pairs, sorted by `first`. The pairs of a group share one table."""

    first: Tensor  # (pairs,) int32, numbered among the units that are counted
    second: Tensor
    group: Tensor
    log_ratio: Tensor  # (groups, cells, cells) log π_ij(c, e) / (π_i(c) π_j(e))


class CellProbabilities:
    """The probabilities of a study, worked out a piece at a time.

    Attributes:
        log_p: (types, cells) log π_i(c).
        type: (units,) each unit's row in `log_p`.
    """

    def __init__(self, study: Study):
        self.study = study
        runs = study.pieces(pairs=False)
        self._whole = (
            ProbabilityCalculator(study.law, study.exposure_map) if len(runs) == 1 else None
        )

        def marginal(run: tuple[int, int]) -> tuple[Tensor, Tensor]:
            piece = self._piece(run)
            return piece.marginal, piece.unit_type

        tables, types = zip(*map_chunks(marginal, runs, study.device), strict=True)
        shifts = accumulate(map(len, tables), initial=0)
        self.log_probability = torch.cat(tables)
        self.unit_type = torch.cat([own + shift for own, shift in zip(types, shifts, strict=False)])
        self.kept: dict[str, JointTables] | None = None  # by whom they count

    def for_redraws(self, study: Study) -> "CellProbabilities":
        """The same for a `study` that differs in its outcomes. Its joint tables will be kept."""
        other = copy.copy(self)
        other.study = study
        other.kept = {}
        return other

    def _piece(self, run: tuple[int, int]) -> ProbabilityCalculator:
        if self._whole is not None and run == (0, self.study.network.clusters):
            return self._whole
        piece = self.study.clusters(*run)
        return ProbabilityCalculator(piece.law, piece.exposure_map)

    @lazy
    def possible_cells(self) -> tuple[Cell, ...]:
        """The cells that are possible for some unit."""
        possible = self.log_probability.isfinite().any(0).tolist()
        cells = cells_of(self.study.exposure)
        return tuple(cell for cell, kept in zip(cells, possible, strict=True) if kept)

    @property
    def required_cells(self) -> tuple[Cell, ...]:
        return self.study.required_cells or self.possible_cells

    @lazy
    def required(self) -> list[int]:
        """The numbers of the required cells."""
        return [cells_of(self.study.exposure).index(cell) for cell in self.required_cells]

    @lazy
    def log_smallest(self) -> Tensor:
        """(types,) the log of the smallest probability of a required cell."""
        return self.log_probability[:, self.required].amin(1)

    @lazy
    def eligible(self) -> Tensor:
        """(units,) whether every required cell is possible, and at least `min_probability`."""
        floor = self.study.min_probability
        return take(
            self.log_smallest > (math.log(floor) - _SLACK if floor else -math.inf), self.unit_type
        )

    @lazy
    def inverse_probability(self) -> Tensor:
        """(types, cells + 1) 1 / π_i(c); 0 in the last slot, which is for a unit in no cell."""
        inverse = (-self.log_probability).clamp(max=_LARGEST_LOG_WEIGHT).exp()
        return torch.nn.functional.pad(inverse, (0, 1))

    def map_tables(self, counted: Tensor, use: Callable[[JointTables], T]) -> list[T]:
        """`use` the tables of each piece's `counted` units, so that they need not all be held."""
        study = self.study
        check_pairs(study)
        number = counted.cumsum(0).int().mul_(counted.int())  # from 1; 0 if not counted
        runs = study.pieces(pairs=True)
        starts = study.network.bounds.tolist() if len(runs) > 1 else None

        def work(run: tuple[int, int]) -> T:
            own = number if starts is None else number[starts[run[0]] : starts[run[1]]]
            return use(_joint_tables(self._piece(run), own))

        return map_chunks(work, runs, study.device)

    def kept_tables(self, counted: Tensor, name: str) -> JointTables:
        """All the pieces' tables in one, kept under `name` for every new draw of the treatments."""
        assert self.kept is not None
        if name not in self.kept:
            parts = self.map_tables(counted, lambda tables: tables)
            shifts = accumulate((len(part.log_ratio) for part in parts), initial=0)
            self.kept[name] = JointTables(
                torch.cat([part.first for part in parts]),
                torch.cat([part.second for part in parts]),
                torch.cat([part.group + shift for part, shift in zip(parts, shifts, strict=False)]),
                torch.cat([part.log_ratio for part in parts]),
            )
        return self.kept[name]


def _joint_tables(probabilities: ProbabilityCalculator, number: Tensor) -> JointTables:
    """`number` counts the piece's units from 1, and is 0 for those that are left out."""
    pairs = probabilities.dependent_pairs()
    first = take(number, pairs.first)
    second = take(number, pairs.second)
    both = torch.minimum(first, second)
    if len(both) and not both.amin():
        kept = which(both)
        pairs = map_fields(lambda values: take(values, kept), pairs)
        first = take(first, kept)
        second = take(second, kept)
    example, group, joint = probabilities.joint(pairs)
    log_first, log_second = (
        probabilities.marginal[take(probabilities.unit_type, take(end, example))]
        for end in (pairs.first, pairs.second)
    )
    log_ratio = joint - log_first[:, :, None] - log_second[:, None, :]
    # 0 / 0, for a cell that one of the two is never in, counts as independence.
    return JointTables(first.sub_(1), second.sub_(1), group, log_ratio.nan_to_num(0, 0, -math.inf))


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
        shift = arange_like(len(cell), cell).int()[:, None] * cell.shape[1]
        first = (first + shift).flatten()
        second = (second + shift).flatten()
    key = flat_index(tables.group, observed, slots**2, groups).flatten()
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
        return unique_inverse(key, possible)
    return key.long(), arange_like(len(key), key)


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
