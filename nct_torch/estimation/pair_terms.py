"""The pair terms of the Aronow-Samii variance.

For a contrast, `N² V` is `Σ ψ_i²` over units plus, over unordered dependent pairs,

    2 (1 - π_i π_j / π_ij) ψ_i ψ_j  +  z_ij π_i ψ_i²  +  z_ji π_j ψ_j²

where `z_ij` counts the contrast's cells that j cannot be in while i is in its observed one.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from nct_torch._tensors import expand_ranges, take, which
from nct_torch.data.sample import Sample
from nct_torch.estimation.rows import Rows

_INDEPENDENT = 1e-13  # a dependence below this is the rounding of an exact zero


def coefficients(sample: Sample, signs: Tensor) -> Tensor:
    """(3, effects, kinds): what multiplies v_i v_j, π_i v_i² and π_j v_j², where v is the outcome over π."""
    kinds = sample.pairs.kinds
    one, other = take(signs, kinds.cells[:, 0]), take(signs, kinds.cells[:, 1])
    excluded = [signs[:, :-1].abs() @ kinds.excluded[:, end].T.double() for end in (0, 1)]
    dependence = kinds.dependence * (kinds.dependence.abs() > _INDEPENDENT)
    return torch.stack([2 * dependence * one * other, excluded[0] * one.abs(), excluded[1] * other.abs()])


def pair_parts(
    table: Tensor, kind: Tensor, first: Tensor, second: Tensor, value: Tensor, inverse: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The three terms of each pair, each (..., effects, pairs). `value` (..., units) is the outcome over π."""
    square = value.square() / inverse.clamp(min=1)
    factors = take(value, first) * take(value, second), take(square, first), take(square, second)
    cross, one, other = (take(part, kind) * factor.unsqueeze(-2) for part, factor in zip(table, factors, strict=True))
    return cross, one, other


@dataclass(frozen=True)
class PairTerms:
    """The pairs that can contribute to some contrasts' variances, between units or between rows."""

    first: Tensor
    second: Tensor
    kind: Tensor
    table: Tensor  # as from `coefficients`
    fixed: Tensor | None  # (effects, pairs) the terms, where scores are the same in every node

    @staticmethod
    def of(sample: Sample, signs: Tensor, *, fixed: bool) -> "PairTerms":
        pairs, table = sample.pairs, coefficients(sample, signs)
        cross, one, other = (table != 0).any(1)
        if fixed and (zero := sample.outcome == 0).any():  # the terms of a unit with no outcome to show vanish
            useful = torch.stack([cross | one | other, one, other, torch.zeros_like(one)], 1).flatten()
            zero = zero.int()
            keep = take(
                useful,
                take(zero, pairs.second).add_(take(zero, pairs.first), alpha=2).add_(pairs.kind, alpha=4),
            )
        else:
            keep = take(cross | one | other, pairs.kind)
        chosen = which(keep)
        first, second, kind = (take(part, chosen).long() for part in (pairs.first, pairs.second, pairs.kind))
        terms = PairTerms(first, second, kind, table, None)
        if not fixed:
            return terms
        return PairTerms(first, second, kind, table, terms._total(sample.outcome * sample.inverse, sample.inverse))

    def _total(self, value: Tensor, inverse: Tensor) -> Tensor:
        cross, one, other = pair_parts(self.table, self.kind, self.first, self.second, value, inverse)
        return cross.add_(one).add_(other)

    def on(self, rows: Rows) -> "PairTerms":
        """The same pairs in each tree, between its rows and counted as often as their cluster."""
        bounds = torch.searchsorted(self.first, rows.sample.bounds)
        member, pair = expand_ranges(take(bounds, rows.cluster), take(bounds.diff(), rows.cluster))
        shift, fixed = take(rows.shift, member), None if self.fixed is None else take(self.fixed, pair)
        if fixed is not None and rows.weight is not None:
            fixed *= take(rows.member_weight, member)
        first, second = take(self.first, pair).add_(shift), take(self.second, pair).add_(shift)
        return PairTerms(first, second, take(self.kind, pair), self.table, fixed)

    def where(self, keep: Tensor) -> "PairTerms":
        chosen = which(keep)
        fixed = None if self.fixed is None else take(self.fixed, chosen)
        return PairTerms(
            take(self.first, chosen), take(self.second, chosen), take(self.kind, chosen), self.table, fixed
        )

    def terms(self, rows: Rows, value: Tensor) -> Tensor:
        """(effects, pairs): each pair's whole contribution."""
        if self.fixed is not None:
            return self.fixed
        total = self._total(value, rows.inverse)
        return total if rows.weight is None else total.mul_(take(rows.weight, self.first))
