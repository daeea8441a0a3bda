"""What the design implies for a study's units, whatever was drawn: π_i, eligibility and π_ij."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate
from typing import TypeVar

import torch
from torch import Tensor

from nct_torch._lazy import lazy
from nct_torch._tensors import map_chunks, map_fields, take, which
from nct_torch.data.limits import check_pairs
from nct_torch.data.study import Study
from nct_torch.design.exposure import Cell, cells_of
from nct_torch.design.probabilities import Probabilities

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


class Propensities:
    """The probabilities of a study, worked out a piece at a time.

    Attributes:
        log_p: (types, cells) log π_i(c).
        type: (units,) each unit's row in `log_p`.
    """

    def __init__(self, study: Study):
        self.study = study
        runs = study.pieces(pairs=False)
        self._whole = Probabilities(study.law, study.exposure_map) if len(runs) == 1 else None

        def marginal(run: tuple[int, int]) -> tuple[Tensor, Tensor]:
            piece = self._piece(run)
            return piece.marginal, piece.type

        tables, types = zip(*map_chunks(marginal, runs, study.device), strict=True)
        shifts = accumulate(map(len, tables), initial=0)
        self.log_p = torch.cat(tables)
        self.type = torch.cat([own + shift for own, shift in zip(types, shifts, strict=False)])
        self.kept: dict[str, JointTables] | None = None  # by whom they count

    def for_redraws(self, study: Study) -> "Propensities":
        """The same for a `study` that differs in its outcomes. Its joint tables will be kept."""
        other = copy.copy(self)
        other.study = study
        other.kept = {}
        return other

    def _piece(self, run: tuple[int, int]) -> Probabilities:
        if self._whole is not None and run == (0, self.study.network.clusters):
            return self._whole
        piece = self.study.clusters(*run)
        return Probabilities(piece.law, piece.exposure_map)

    @lazy
    def possible_cells(self) -> tuple[Cell, ...]:
        """The cells that are possible for some unit."""
        possible = self.log_p.isfinite().any(0).tolist()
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
        return self.log_p[:, self.required].amin(1)

    @lazy
    def eligible(self) -> Tensor:
        """(units,) whether every required cell is possible, and at least `min_probability`."""
        floor = self.study.min_probability
        return take(
            self.log_smallest > (math.log(floor) - _SLACK if floor else -math.inf), self.type
        )

    @lazy
    def inverse(self) -> Tensor:
        """(types, cells + 1) 1 / π_i(c); 0 in the last slot, which is for a unit in no cell."""
        inverse = (-self.log_p).clamp(max=_LARGEST_LOG_WEIGHT).exp()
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


def _joint_tables(probabilities: Probabilities, number: Tensor) -> JointTables:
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
        probabilities.marginal[take(probabilities.type, take(end, example))]
        for end in (pairs.first, pairs.second)
    )
    log_ratio = joint - log_first[:, :, None] - log_second[:, None, :]
    # 0 / 0, for a cell that one of the two is never in, counts as independence.
    return JointTables(first.sub_(1), second.sub_(1), group, log_ratio.nan_to_num(0, 0, -math.inf))
