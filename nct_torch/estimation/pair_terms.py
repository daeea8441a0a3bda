"""What each dependent pair adds to the Aronow-Samii variance."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import TypeVar

import torch
from torch import Tensor

from nct_torch import _tuning as tuning
from nct_torch.estimation.effect import EffectSet
from nct_torch.estimation.rows import Groups, Rows
from nct_torch.kernels.chunks import map_chunks
from nct_torch.kernels.tensors import (
    arange_like,
    concatenate,
    flat_index,
    sum_by,
    take,
    unique_inverse,
    which,
)

T = TypeVar("T")

_INDEPENDENT = 1e-13  # a dependence below this is the rounding of an exact zero


def pair_coefficients(
    dependence: Tensor, a_i: Tensor, a_j: Tensor, z_ij: Tensor, z_ji: Tensor
) -> Tensor:
    """What multiplies y_i y_j, π_i y_i² and π_j y_j² in an unordered pair's term, y being Y / π.

        2 (1 - π_i π_j / π_ij) a_i a_j y_i y_j  +  z_ij a_i² π_i y_i²  +  z_ji a_j² π_j y_j²

    a_i is the effect's weight on i's observed cell: 1, -1 or 0 for a contrast. `dependence` is
    1 - π_i π_j / π_ij, from `observe_pairs`.
    z_ij counts the cells that the effect weighs for j, and that j cannot be in while i is in its
    observed one. Source: Aronow and Samii (2017), with both corrections for zero probabilities.
    """
    return torch.stack([2 * dependence * a_i * a_j, z_ij * a_i.square(), z_ji * a_j.square()])


@dataclass(frozen=True)
class GroupPairs:
    """Pair terms added up by the groups of their two ends. Two groups may be listed again."""

    one: Tensor  # (entries,)
    other: Tensor  # (entries,)
    parts: Tensor  # (3, effects, entries) as in `pair_coefficients`; or (1, ...) their sum


@dataclass(frozen=True)
class PairTerms:
    """The pairs that can add to some effects' variances, between a sample's units or some rows."""

    first: Tensor
    second: Tensor
    kind: Tensor
    table: Tensor  # (3, effects, kinds) `pair_coefficients`; or (1, ...) finished terms

    @staticmethod
    def of(effects: EffectSet, *, raw: bool, shared: bool = False) -> "PairTerms":
        """Scores of `raw` outcomes, not residuals, vanish where the outcome is 0, and their terms
        can be finished once if they are `shared` by many trees."""
        sample = effects.sample
        every = _every_pair(effects)
        cross, by_first, by_second = (every.table != 0).any(1)
        useful, case = cross | by_first | by_second, every.kind
        if raw and (zero := sample.outcome.clone().eq_(0).int()).any():
            # Four cases of each kind: neither outcome is 0, the second is, the first is, both are.
            useful = torch.stack([useful, by_first, by_second, torch.zeros_like(cross)], 1)
            zeros = take(zero, every.second).add_(take(zero, every.first), alpha=2)
            case = flat_index(every.kind, zeros, 4, len(cross))
        terms = every.at(which(take(useful.flatten(), case)))
        if not (raw and shared):
            return terms
        value = (
            sample.outcome
            * sample.inverse_probability
            * (1 if sample.survey_weight is None else sample.survey_weight)
        )
        square = value.square() / sample.inverse_probability.clamp(min=1)
        finished = terms.parts(slice(None), value, value, square).sum(0, keepdim=True)
        return PairTerms(
            terms.first, terms.second, arange_like(len(terms.kind), value).int(), finished
        )

    def at(self, chosen: Tensor) -> "PairTerms":
        first, second, kind = (take(own, chosen) for own in (self.first, self.second, self.kind))
        return PairTerms(first, second, kind, self.table)

    def within(self, group: Tensor, wanted: Tensor) -> tuple["PairTerms", Tensor]:
        """The pairs with both rows in one group, of those `wanted`; and their places here."""
        own = take(group, self.first)
        together = take(group, self.second).eq_(own).bool().logical_and_(take(wanted, own))
        places = which(together)
        return self.at(places), places

    def on(self, rows: Rows) -> "PairTerms":
        """The same pairs in each tree, between its rows."""
        member, pair = rows.listed_for(self.first)
        own = self.at(pair)
        first, second = rows.row_of(member, own.first, own.second)
        between = PairTerms(first, second, own.kind, self.table)
        if rows.sample.study.network.closed:
            return between
        return between.at(which(torch.minimum(first, second) >= 0))

    def parts(self, run: slice, value: Tensor, weighed: Tensor, square: Tensor) -> Tensor:
        """(3, effects, pairs) the coefficients times y_i y_j, π_i y_i² and π_j y_j²."""
        first, second = self.first[run], self.second[run]
        parts = take(self.table, self.kind[run])
        parts[0].mul_(take(weighed, first).mul_(take(value, second)))
        parts[1].mul_(take(square, first))
        parts[2].mul_(take(square, second))
        return parts

    def _map_parts(self, rows: Rows, value: Tensor, use: Callable[[slice, Tensor], T]) -> list[T]:
        """`use` the parts of each run of pairs, counted as often as their cluster."""
        if len(self.table) == 1:
            finished = take(self.table, self.kind).mul_(take(rows.copies, self.first))
            return [use(slice(None), finished)]
        weighed = rows.times_copies(value)
        square = (weighed * value).div_(rows.inverse_probability.clamp(min=1))
        step = tuning.PAIR_TERMS
        runs = [slice(start, start + step) for start in range(0, max(len(self.first), 1), step)]
        return map_chunks(
            lambda run: use(run, self.parts(run, value, weighed, square)), runs, value.device
        )

    def terms(self, rows: Rows, value: Tensor) -> Tensor:
        """(effects, pairs) each pair's whole term. `value` is `Scores.value`."""
        runs = self._map_parts(rows, value, lambda _, parts: reduce(torch.add, parts))
        return runs[0] if len(runs) == 1 else torch.cat(runs, 1)

    def between(self, rows: Rows, value: Tensor, groups: Groups, span: int) -> GroupPairs:
        """The terms by group, where the groups of one tree lie less than `span` apart."""

        def add_up(run: slice, parts: Tensor) -> GroupPairs:
            own = take(groups.of_row, self.first[run])
            distance = take(groups.of_row, self.second[run]).sub_(own).add_(span)
            key = flat_index(own, distance, 2 * span, groups.count)
            key, entry = unique_inverse(key, 2 * span * groups.count)
            one = key // (2 * span)
            return GroupPairs(one, one + key % (2 * span) - span, sum_by(parts, entry, len(key)))

        return concatenate(self._map_parts(rows, value, add_up), -1)


def _every_pair(effects: EffectSet) -> PairTerms:
    """Where the weights differ by unit, each pair is a kind of its own."""
    sample = effects.sample
    pairs, kinds = sample.pairs, sample.pairs.kinds
    dependence = kinds.dependence * (kinds.dependence.abs() > _INDEPENDENT)
    weighed = effects.weights[:, :-1] != 0
    if effects.alike:
        a_i, a_j = (take(effects.weights, kinds.cells[:, end]) for end in (0, 1))
        z_ij, z_ji = (weighed.double() @ kinds.excluded[:, end].T.double() for end in (0, 1))
        table = pair_coefficients(dependence, a_i, a_j, z_ij, z_ji)
        return PairTerms(pairs.first, pairs.second, pairs.kind, table)
    a = effects.observed(sample.cell, sample.unit)
    excluded = kinds.excluded.index_select(0, pairs.kind)
    z_ij, z_ji = (
        (take(weighed, take(sample.unit, other)) & excluded[:, end].T).sum(1)
        for end, other in enumerate([pairs.second, pairs.first])
    )
    table = pair_coefficients(
        take(dependence, pairs.kind), take(a, pairs.first), take(a, pairs.second), z_ij, z_ji
    )
    return PairTerms(pairs.first, pairs.second, arange_like(len(pairs.kind), a).int(), table)
