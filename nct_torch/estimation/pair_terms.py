"""The pair terms of the Aronow-Samii variance.

For a contrast, `N² V` is `Σ ψ_i²` over units plus, over unordered dependent pairs,

    2 (1 - π_i π_j / π_ij) ψ_i ψ_j  +  z_ij π_i ψ_i²  +  z_ji π_j ψ_j²

where `z_ij` counts the contrast's cells that j cannot be in while i is in its observed one.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import TypeVar

import torch
from torch import Tensor

from nct_torch._tensors import (
    compact,
    concatenate,
    count_up,
    expand_ranges,
    map_chunks,
    nest,
    sum_by,
    take,
    which,
)
from nct_torch.data.sample import Sample
from nct_torch.estimation.rows import Rows

T = TypeVar("T")

_INDEPENDENT = 1e-13  # a dependence below this is the rounding of an exact zero
_PAIRS_AT_ONCE = 2**17


def _coefficients(sample: Sample, signs: Tensor) -> Tensor:
    """(3, effects, kinds): what multiplies v_i v_j, π_i v_i² and π_j v_j², where v is the outcome over π."""
    kinds = sample.pairs.kinds
    one, other = take(signs, kinds.cells[:, 0]), take(signs, kinds.cells[:, 1])
    excluded = [signs[:, :-1].abs() @ kinds.excluded[:, end].T.double() for end in (0, 1)]
    dependence = kinds.dependence * (kinds.dependence.abs() > _INDEPENDENT)
    return torch.stack(
        [2 * dependence * one * other, excluded[0] * one.abs(), excluded[1] * other.abs()]
    )


@dataclass(frozen=True)
class GroupPairs:
    """Pair terms added up by the groups of their two ends. Two groups may be listed more than once."""

    one: Tensor  # (entries,)
    other: Tensor  # (entries,)
    parts: Tensor  # (3, effects, entries) the cross term, then the correction of each end; or (1, ...) their sum


@dataclass(frozen=True)
class PairTerms:
    """The pairs that can contribute to some contrasts' variances, between units or between rows."""

    first: Tensor
    second: Tensor
    kind: Tensor
    table: Tensor  # as from `_coefficients`; or (1, effects, pairs), each pair's finished term as a kind of its own

    @staticmethod
    def of(sample: Sample, signs: Tensor, *, raw: bool, shared: bool = False) -> "PairTerms":
        """Scores of `raw` outcomes, not residuals, vanish for an outcome of 0, and may be `shared` by many trees."""
        pairs = sample.pairs
        every = PairTerms(pairs.first, pairs.second, pairs.kind, _coefficients(sample, signs))
        cross, one, other = (every.table != 0).any(1)
        useful, case = cross | one | other, pairs.kind
        if raw and (zero := sample.outcome.clone().eq_(0).int()).amax():
            useful = torch.stack([useful, one, other, torch.zeros_like(one)], 1).flatten()
            case = nest(
                pairs.kind,
                take(zero, pairs.second).add_(take(zero, pairs.first), alpha=2),
                4,
                len(one),
            )
        terms = every.at(which(take(useful, case)))
        if not (raw and shared):
            return terms
        value = sample.outcome * sample.inverse
        parts = terms._parts(
            slice(None), value, value, value.square() / sample.inverse.clamp(min=1)
        )
        return PairTerms(
            terms.first,
            terms.second,
            count_up(len(terms.kind), value).int(),
            parts.sum(0, keepdim=True),
        )

    def at(self, chosen: Tensor) -> "PairTerms":
        return PairTerms(
            take(self.first, chosen), take(self.second, chosen), take(self.kind, chosen), self.table
        )

    def on(self, rows: Rows) -> "PairTerms":
        """The same pairs in each tree, between its rows."""
        ends = torch.searchsorted(
            self.first, torch.stack([rows.start, rows.start + rows.member_size]).int()
        )
        member, pair = expand_ranges(ends[0].int(), ends[1] - ends[0])
        own, shift = self.at(pair), take(rows.shift, member)
        return PairTerms(own.first.add_(shift), own.second.add_(shift), own.kind, self.table)

    def _parts(self, run: slice, value: Tensor, weighed: Tensor, square: Tensor) -> Tensor:
        first, second, parts = self.first[run], self.second[run], take(self.table, self.kind[run])
        parts[0].mul_(take(weighed, first).mul_(take(value, second)))
        parts[1].mul_(take(square, first))
        parts[2].mul_(take(square, second))
        return parts

    def _map_parts(self, rows: Rows, value: Tensor, use: Callable[[slice, Tensor], T]) -> list[T]:
        """`use` the terms (parts, effects, pairs) of each run of pairs, counted as often as their cluster."""
        if len(self.table) == 1:
            return [
                use(slice(None), take(self.table, self.kind).mul_(take(rows.copies, self.first)))
            ]
        weighed = rows.weigh(value)
        square = (weighed * value).div_(rows.inverse.clamp(min=1))

        def work(start: int) -> T:
            run = slice(start, start + _PAIRS_AT_ONCE)
            return use(run, self._parts(run, value, weighed, square))

        return map_chunks(work, range(0, max(len(self.first), 1), _PAIRS_AT_ONCE), value.device)

    def terms(self, rows: Rows, value: Tensor) -> Tensor:
        """(effects, pairs): each pair's whole contribution. `value` (rows,) is the outcome over π."""
        runs = self._map_parts(rows, value, lambda _, parts: reduce(torch.add, parts))
        return runs[0] if len(runs) == 1 else torch.cat(runs, 1)

    def between(
        self, rows: Rows, value: Tensor, group: Tensor, groups: int, span: int
    ) -> GroupPairs:
        """The terms by group, where the groups of one tree lie less than `span` apart."""

        def add_up(run: slice, parts: Tensor) -> GroupPairs:
            own = take(group, self.first[run])
            key = nest(own, take(group, self.second[run]).sub_(own).add_(span), 2 * span, groups)
            key, entry = compact(key, 2 * span * groups)
            one = key // (2 * span)
            return GroupPairs(one, one + key % (2 * span) - span, sum_by(parts, entry, len(key)))

        return concatenate(self._map_parts(rows, value, add_up), -1)
