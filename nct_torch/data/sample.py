"""From a study to what estimation needs: eligible units with their cells, and dependent pairs."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from nct_torch._tensors import (
    compact,
    concatenate,
    cut_by_cost,
    map_chunks,
    map_fields,
    nest,
    offsets,
    take,
    which,
)
from nct_torch.data.limits import check_pairs
from nct_torch.data.study import Study
from nct_torch.design.probabilities import Probabilities

PIECE_COST = 1_500_000  # a study is worked through in runs of clusters that cost about this much


@dataclass(frozen=True)
class PairKinds:
    """What the variance needs of a pair, for each kind of pair. A kind fixes the two observed cells."""

    cells: Tensor  # (kinds, 2)
    dependence: Tensor  # (kinds,) 1 - π_i π_j / π_ij
    excluded: (
        Tensor  # (kinds, 2, cells) whether each end's observed cell rules the other out of a cell
    )


@dataclass(frozen=True)
class DependentPairs:
    """Pairs of eligible units, sorted by `first`, numbered as in the `Sample`."""

    first: Tensor  # (pairs,) int32, as are `second` and `kind`
    second: Tensor
    kind: Tensor
    kinds: PairKinds
    covariance: Tensor  # (cells,) Σ over ordered pairs of π_ij(c, c) / (π_i(c) π_j(c)) - 1


class _Piece:
    """A run of clusters whose probabilities are worked out together."""

    def __init__(self, study: Study):
        self.probabilities = probabilities = Probabilities(study.law, study.exposure_map)
        self.log_p, self.cells = probabilities.marginal, probabilities.marginal.shape[1]
        levels = study.exposure_map.levels
        self.cell = (
            study.exposure_map.level(study.exposing)
            .add_(study.own.int(), alpha=levels)
            .clamp_(max=self.cells)
        )
        self.eligible = take(self.log_p.isfinite().all(1), probabilities.type)
        if study.outcome.sum().isnan():
            self.eligible &= ~study.outcome.isnan()

    def pairs(self, start: int) -> DependentPairs:
        """`start` is the number in the sample of this piece's first eligible unit."""
        met, cells, slots = self.probabilities.dependent_pairs(), self.cells, self.cells + 1
        number = (
            self.eligible.cumsum(0).int().add_(start).mul_(self.eligible.int())
        )  # from 1; 0 if not eligible
        first, second = take(number, met.first), take(number, met.second)
        if len(first) and not (both := torch.minimum(first, second)).amin():
            keep = which(both.bool())
            met, first, second = (
                map_fields(lambda own: take(own, keep), met),
                take(first, keep),
                take(second, keep),
            )
        example, group, joint = self.probabilities.joint(met)
        one, other = (
            self.log_p[take(self.probabilities.type, take(end, example))]
            for end in (met.first, met.second)
        )
        ratio = joint - one[:, :, None] - other[:, None, :]
        counts = torch.bincount(group, minlength=len(example)).double()
        covariance = 2 * counts @ ratio.diagonal(dim1=1, dim2=2).expm1()

        observed = take(self.cell, met.second).add_(take(self.cell, met.first), alpha=slots)
        key = nest(group, observed, slots**2, len(example))
        if 16 * (possible := len(example) * slots**2) <= len(key):  # few enough to list them all
            kinds, kind = torch.arange(possible, device=key.device), key
        elif possible <= 8 * len(key):
            kinds, kind = compact(key, possible)
        else:
            kinds, kind = key.long(), torch.arange(len(key), device=key.device)
        table, row, column = kinds // slots**2, kinds // slots % slots, kinds % slots
        ratio = torch.nn.functional.pad(ratio, (0, 1, 0, 1))  # the last slot: a unit in no cell
        # A joint zero can be observed only if it was simulated; it then takes the zero's correction alone.
        dependence = -(-ratio[table, row, column].nan_to_num(neginf=0.0)).expm1()
        zero = ratio == -torch.inf
        excluded = torch.stack([zero[table, row, :cells], zero[table, :cells, column]], 1)
        return DependentPairs(
            first.sub_(1),
            second.sub_(1),
            kind.int(),
            PairKinds(torch.stack([row, column], 1).short(), dependence, excluded),
            covariance,
        )


class Sample:
    """The eligible units of a study. Their numbers are float64 whatever the study stores."""

    @torch.inference_mode()
    def __init__(self, study: Study):
        self.study, self.cells = study, 2 * study.exposure_map.levels
        self._pieces = pieces = self._work_out(
            cut_by_cost(study.cluster_costs(pairs=False), PIECE_COST)
        )
        self.eligible = torch.cat(
            [piece.eligible for piece in pieces]
        )  # over all the study's units
        self.all_cells = torch.cat([piece.cell for piece in pieces])  # `cells` for a unit in none
        self.unit = which(self.eligible).int()  # each eligible unit's position in the study
        self.bounds = torch.searchsorted(
            self.unit, study.network.bounds.int()
        )  # each cluster's first
        self.cell = take(self.all_cells, self.unit)
        self.outcome = take(study.outcome, self.unit).double()
        inverse = [
            take(
                _reciprocals(p.log_p), torch.add(p.cell, p.probabilities.type, alpha=self.cells + 1)
            )
            for p in pieces
        ]
        self.inverse = take(
            torch.cat(inverse), self.unit
        )  # 1 / π of the observed cell; 0 for a unit in none

    def _work_out(self, runs: list[tuple[int, int]]) -> list[_Piece]:
        if len(runs) == 1:
            return [_Piece(self.study)]
        return map_chunks(lambda run: _Piece(self.study.clusters(*run)), runs, self.study.device)

    @cached_property
    def checksums(self) -> Tensor:
        """(replicates,) wrapping sums of the bits of outcomes and cells, which tell a fit's data from other data."""
        running = offsets(self.outcome.view(torch.int64).add(self.cell, alpha=0x9E3779B1))
        return take(running, take(self.bounds, self.study.replicates)).diff()

    def log_probabilities(self) -> Tensor:
        """(units of the study, cells)."""
        return torch.cat([piece.log_p[piece.probabilities.type] for piece in self._pieces])

    @cached_property
    @torch.inference_mode()
    def pairs(self) -> DependentPairs:
        study = self.study
        check_pairs(study)
        runs = cut_by_cost(study.cluster_costs(pairs=True), PIECE_COST)
        if len(runs) == len(self._pieces) == 1:
            return self._pieces[0].pairs(0)
        starts = self.bounds.tolist()
        parts = map_chunks(
            lambda run: _Piece(study.clusters(*run)).pairs(starts[run[0]]), runs, study.device
        )
        shifts = offsets(
            self.unit.new_tensor([len(part.kinds.dependence) for part in parts])
        ).tolist()
        parts = [
            dataclasses.replace(p, kind=p.kind.add_(shift))
            for p, shift in zip(parts, shifts, strict=False)
        ]
        return dataclasses.replace(
            concatenate(parts),
            kinds=concatenate([part.kinds for part in parts]),
            covariance=torch.stack([part.covariance for part in parts]).sum(0),
        )


def _reciprocals(log_p: Tensor) -> Tensor:
    """1 / π for each type and slot, flat. The cap keeps squares finite."""
    return torch.nn.functional.pad((-log_p).clamp(max=300).exp(), (0, 1)).flatten()
