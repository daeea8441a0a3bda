"""The probabilities that a design gives to a study's units and to their dependent pairs.

π_i(c) is the probability that unit i is in cell c, and π_ij(c, e) is the probability that i is in
cell c while j is in cell e. Two units are dependent if π_ij can differ from π_i π_j.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import accumulate, compress
from typing import TypeVar

import torch
from torch import Tensor

from nct_torch import _tuning as tuning
from nct_torch._lazy import lazy
from nct_torch.design.exposure import NAMED_CELLS, Cell, cells_of
from nct_torch.design.probabilities import ProbabilityCalculator
from nct_torch.inputs.study import Study, check_pairs
from nct_torch.kernels.chunks import map_chunks
from nct_torch.kernels.tensors import (
    arange_like,
    concatenate,
    flat_index,
    map_fields,
    offsets,
    segment_ids,
    sum_by,
    take,
    unique_inverse,
    which,
)

T = TypeVar("T")

_SLACK = 1e-9  # A probability of 0.01 must reach min_probability=0.01 despite rounding errors.
# If this share of the units have the same possible cells, those may be the default required cells.
_NEARLY_ALL = 0.9
_LARGEST_LOG_WEIGHT = 300  # The cap on log(1 / π), which keeps the square of 1 / π finite.


@dataclass(frozen=True)
class JointTables:
    """Dependent pairs, sorted by `first`. Pairs with equal joint probabilities form a *group*."""

    first: Tensor  # (pairs,) int32, the index of each pair's first unit among the analysed units.
    second: Tensor  # (pairs,) int32, the index of its second unit.
    group: Tensor  # (pairs,) each pair's row in `log_ratio`.
    log_ratio: Tensor  # (groups, cells, cells) log[π_ij(c, e) / (π_i(c) π_j(e))]


@dataclass(frozen=True, eq=False)
class CellProbabilities:
    """Each unit's probability of each cell. Units with equal probabilities share a *type*."""

    study: Study
    log_probability: Tensor  # (types, cells) the log-probability of each cell, log π_i(c).
    unit_type: Tensor  # (units,) each unit's row in `log_probability`.
    calculator: ProbabilityCalculator | None  # None if a large study is processed in chunks.
    # The dependent pairs and their π_ij, cached by population when many draws will reuse them.
    cached_tables: dict[str, JointTables] | None = None

    @staticmethod
    def of(study: Study) -> "CellProbabilities":
        """Compute the cell probabilities of a study, a few clusters at a time if it is large."""
        pieces = study.pieces(pairs=False)
        if len(pieces) == 1:
            whole = _calculator_of(study)
            return CellProbabilities(study, whole.marginal, whole.unit_type, whole)

        def marginal(piece: tuple[int, int]) -> tuple[Tensor, Tensor]:
            calculator = _calculator_of(study.clusters(*piece))
            return calculator.marginal, calculator.unit_type

        tables, types = zip(*map_chunks(marginal, pieces, study.device), strict=True)
        return CellProbabilities(study, torch.cat(tables), _renumber(types, tables), None)

    @lazy
    def possible_cells(self) -> tuple[Cell, ...]:
        """The cells that are possible for some unit."""
        possible = self.log_probability.isfinite().any(0).tolist()
        return tuple(compress(cells_of(self.study.exposure), possible))

    @lazy
    def default_cells(self) -> tuple[Cell, ...]:
        """The cells that are required unless the user says otherwise.

        Normally these are all the cells that are possible for some unit. But an unusual unit, such
        as the only pupil of a school, can add a cell that nobody else can be in, so that no unit
        can be in every cell. We then require only the cells that are possible for nearly all the
        units that can be exposed, provided that these cells define a named effect.
        """
        is_possible = self.log_probability.isfinite()
        can_be_exposed = is_possible.unflatten(1, (2, -1))[..., 1:].flatten(1).any(1)
        if (is_possible == is_possible.any(0)).all(1).any() or not can_be_exposed.any():
            return self.possible_cells
        patterns, pattern = is_possible.unique(dim=0, return_inverse=True)
        n_units = self.unit_type.bincount(minlength=len(pattern)) * can_be_exposed
        n_units = sum_by(n_units, pattern, len(patterns))
        common = tuple(compress(cells_of(self.study.exposure), patterns[n_units.argmax()].tolist()))
        has_effect = any(set(cells) <= set(common) for cells in NAMED_CELLS.values())
        is_usual = n_units.max() >= _NEARLY_ALL * n_units.sum()
        return common if has_effect and is_usual else self.possible_cells

    @property
    def required_cells(self) -> tuple[Cell, ...]:
        return self.study.required_cells or self.default_cells

    @lazy
    def required(self) -> list[int]:
        """The positions of the required cells among all cells."""
        return [cells_of(self.study.exposure).index(cell) for cell in self.required_cells]

    @lazy
    def log_smallest(self) -> Tensor:
        """The smallest log π_i(c) over the required cells, for each row of `log_probability`."""
        return self.log_probability[:, self.required].amin(1)

    @lazy
    def eligible(self) -> Tensor:
        """Whether every required cell has a positive probability of at least `min_probability`."""
        floor = self.study.min_probability
        log_floor = math.log(floor) - _SLACK if floor else -math.inf
        return take(self.log_smallest > log_floor, self.unit_type)

    @lazy
    def inverse_probability(self) -> Tensor:
        """1 / π_i(c), of shape (types, cells + 1). The last column, for units in no cell, is 0."""
        inverse = (-self.log_probability).clamp(max=_LARGEST_LOG_WEIGHT).exp()
        return torch.nn.functional.pad(inverse, (0, 1))

    def map_tables(self, counted: Tensor, function: Callable[[JointTables], T]) -> list[T]:
        """Call `function` on the dependent pairs of each chunk of clusters, and list the results.

        Only units in the mask `counted` are paired. Each thread holds one chunk in memory.
        """
        study = self.study
        check_pairs(study)
        number = counted.cumsum(0).int().mul_(counted.int())  # 1, 2, ... if counted, and else 0.
        pieces = study.pieces(pairs=True)
        if len(pieces) == 1:
            return [function(_joint_tables(self.calculator or _calculator_of(study), number))]
        starts = study.network.bounds.tolist()

        def apply(piece: tuple[int, int]) -> T:
            calculator = _calculator_of(study.clusters(*piece))
            return function(_joint_tables(calculator, number[starts[piece[0]] : starts[piece[1]]]))

        return map_chunks(apply, pieces, study.device)

    def pairs(self, counted: Tensor, cell: Tensor, population: str) -> "DependentPairs":
        """Return the dependent pairs within the mask `counted`. `cell` holds the observed cells."""
        replicate_starts = take(offsets(counted.long()), self.study.starts)

        def observe(tables: JointTables) -> DependentPairs:
            return _observe_pairs(tables, cell, replicate_starts)

        if self.cached_tables is None:
            return _join_pairs(self.map_tables(counted, observe))
        if population not in self.cached_tables:
            parts = self.map_tables(counted, lambda part: part)
            group = _renumber([part.group for part in parts], [part.log_ratio for part in parts])
            self.cached_tables[population] = dataclasses.replace(concatenate(parts), group=group)
        return observe(self.cached_tables[population])


def _calculator_of(study: Study) -> ProbabilityCalculator:
    return ProbabilityCalculator(study.law, study.exposure_map)


def _renumber(indices: Sequence[Tensor], tables: Sequence[Tensor]) -> Tensor:
    """Turn indices into separate tables into indices into the concatenation of the tables."""
    shifts = accumulate(map(len, tables), initial=0)
    return torch.cat([index + shift for index, shift in zip(indices, shifts, strict=False)])


def _joint_tables(probabilities: ProbabilityCalculator, number: Tensor) -> JointTables:
    """Return the dependent pairs of analysed units, with their joint probabilities.

    `number` numbers the analysed units from 1, and is 0 for all other units.
    """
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
    # The ratio is 0 / 0 for a cell that one of the units cannot be in. Treat that as independence.
    return JointTables(first.sub_(1), second.sub_(1), group, log_ratio.nan_to_num(0, 0, -math.inf))


@dataclass(frozen=True)
class PairKinds:
    """Values stored once per *kind*, a set of pairs with equal π_ij and equal observed cells."""

    cells: Tensor  # (kinds, 2) the observed cells of the first and the second unit.
    dependence: Tensor  # (kinds,) 1 - π_i π_j / π_ij, at the two observed cells.
    # (kinds, 2, cells) Row 0 marks the cells that the second unit cannot be in, given the first
    # unit's observed cell. Row 1 marks the same with the two units swapped.
    excluded: Tensor


@dataclass(frozen=True)
class DependentPairs:
    """The pairs of units of a `Sample` whose cells are dependent, sorted by `first`."""

    first: Tensor  # (pairs,) int32, the index of each pair's first unit in the sample
    second: Tensor  # (pairs,) int32, the index of its second unit
    kind: Tensor  # (pairs,) int32, the row of `kinds` that holds the pair's cells and dependence
    kinds: PairKinds
    # For each replicate of the study and each cell c, the covariance part of the variance of the
    # cell's total weight: Σ_i≠j [π_ij(c, c) / (π_i(c) π_j(c)) - 1].
    covariance: Tensor


def _observe_pairs(tables: JointTables, cell: Tensor, replicate_starts: Tensor) -> DependentPairs:
    """Combine the dependent pairs with the observed `cell` (draws, units), draw after draw."""
    groups, cells, _ = tables.log_ratio.shape
    slots = cells + 1  # The extra value is for a unit that is in no cell.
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
    # Simulation can estimate π_ij = 0 for cells that were observed. Then set the dependence to 0.
    dependence = -(-log_ratio[group, one, other].nan_to_num(neginf=0.0)).expm1()
    zero = log_ratio == -torch.inf
    excluded = torch.stack([zero[group, one, :cells], zero[group, :cells, other]], 1)
    kinds = PairKinds(torch.stack([one, other], 1).short(), dependence, excluded)

    by_group = tables.log_ratio.diagonal(dim1=1, dim2=2).expm1()
    first_pair = torch.searchsorted(tables.first, replicate_starts.int())
    covariance = 2 * sum_rows(by_group, tables.group, first_pair)
    return DependentPairs(first, second, kind.int(), kinds, covariance)


def sum_rows(table: Tensor, row: Tensor, bounds: Tensor) -> Tensor:
    """Return the sum of `table[row[low:high]]` for each pair of consecutive `bounds`."""
    n_ranges, n_rows = len(bounds) - 1, len(table)
    if n_ranges * n_rows > len(row) or not n_rows:
        return sum_by(take(table.T, row), segment_ids(bounds, len(row)), n_ranges).T
    # There are few distinct rows, so it is faster to count how often each range uses each row.
    if n_ranges > 1:
        row = torch.add(row, segment_ids(bounds, len(row)), alpha=n_rows)
    return torch.bincount(row, minlength=n_ranges * n_rows).view(n_ranges, n_rows).double() @ table


def _list_kinds(key: Tensor, possible: int) -> tuple[Tensor, Tensor]:
    """Return a list of the keys, and the index of each pair's key in that list.

    Duplicates are removed, unless there are far more `possible` keys than pairs.
    """
    if possible <= tuning.DENSE_KEYS * len(key):
        return unique_inverse(key, possible)
    return key.long(), arange_like(len(key), key)


def _join_pairs(parts: list[DependentPairs]) -> DependentPairs:
    """Concatenate the dependent pairs that were found in consecutive chunks of clusters."""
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
