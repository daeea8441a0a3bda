"""The terms that dependent pairs of units add to the Aronow-Samii variance."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import TypeVar

import torch
from torch import Tensor

from nct_torch import _tuning as tuning
from nct_torch.estimation.effect import EffectSet
from nct_torch.estimation.rows import Groups, Rows
from nct_torch.kernels.chunks import device_budget, map_chunks
from nct_torch.kernels.tensors import (
    arange_like,
    concatenate,
    flat_index,
    sum_by,
    take,
    unique_inverse,
    which,
)

Output = TypeVar("Output")

_INDEPENDENT = 1e-13  # If |1 - π_i π_j / π_ij| is below this, the pair counts as independent.


def pair_coefficients(
    dependence: Tensor, a_i: Tensor, a_j: Tensor, z_ij: Tensor, z_ji: Tensor
) -> Tensor:
    """Return the three coefficients in the variance term of an unordered pair, where y = Y / π:

        2 (1 - π_i π_j / π_ij) a_i a_j y_i y_j  +  z_ij a_i² π_i y_i²  +  z_ji a_j² π_j y_j²

    Source: Aronow and Samii (2017), with both of their corrections for zero probabilities.

    Args:
        dependence: 1 - π_i π_j / π_ij, for the two observed cells.
        a_i, a_j: the effect's weight on each unit's observed cell: 1, -1 or 0 for a contrast.
        z_ij, z_ji: z_ij is the number of the effect's cells that j cannot be in while i is in its
            observed cell, and z_ji is the reverse.
    """
    return torch.stack([2 * dependence * a_i * a_j, z_ij * a_i.square(), z_ji * a_j.square()])


@dataclass(frozen=True)
class GroupPairs:
    """The variance terms of pairs of units, each with the groups that its two units belong to."""

    first: Tensor  # (terms,) the group of the first unit. Several terms may have the same groups.
    second: Tensor  # (terms,) the group of the second unit.
    parts: Tensor  # (3, effects, terms) the three summands of each term, or (1, ...) their sum.

    def regrouped(self, new_group: Tensor) -> "GroupPairs":
        """Relabel the groups, given the new group of each old one."""
        return GroupPairs(take(new_group, self.first), take(new_group, self.second), self.parts)


@dataclass(frozen=True)
class PairTerms:
    """The pairs of units whose cells are dependent, and their coefficients in the variance."""

    first: Tensor  # Each pair's first unit, as an index into the sample, or into the rows of `on`.
    second: Tensor
    kind: Tensor  # Each pair's column in `table`. Pairs with equal coefficients may share one.
    # (3, effects, columns) the three values from `pair_coefficients`. If these have already been
    # multiplied by the outcomes, only their sum is stored, and the first axis has length 1.
    table: Tensor
    replicates: Tensor | None = None  # Which replicates use the pairwise variance; None for all.

    def at(self, index: Tensor) -> "PairTerms":
        """Return the pairs at these positions."""
        first, second, kind = (
            take(column, index) for column in (self.first, self.second, self.kind)
        )
        return dataclasses.replace(self, first=first, second=second, kind=kind)

    def within(self, group: Tensor, wanted: Tensor) -> tuple["PairTerms", Tensor]:
        """Return the pairs with both rows in the same `wanted` group, and those pairs' indexes."""
        first_group = take(group, self.first)
        together = take(group, self.second).eq_(first_group).bool()
        index = which(together.logical_and_(take(wanted, first_group)))
        return self.at(index), index

    def renumbered(self, kept: Tensor) -> "PairTerms":
        """Return the pairs with the row numbers that apply once only the `kept` rows remain."""
        new_row = kept.cumsum(0).int().sub_(1)
        first, second = take(new_row, self.first), take(new_row, self.second)
        return dataclasses.replace(self, first=first, second=second)

    def used_by(self, rows: Rows) -> Tensor:
        """Return a mask (trees,) of the trees that use the pairwise variance."""
        if self.replicates is None:
            return torch.ones_like(rows.replicate, dtype=torch.bool)
        return take(self.replicates, rows.replicate)

    def on(self, rows: Rows) -> "PairTerms":
        """Return the pairs that each tree contains, indexed by row instead of by unit."""
        inputs = [self.table, self.first, self.second, self.kind, self.used_by(rows)]
        inputs += [rows.cluster_copies, rows.position]
        return rows.sample.reuse("pairs of rows", inputs, lambda: self._on(rows))

    def _on(self, rows: Rows) -> "PairTerms":
        among = None if self.replicates is None else take(self.used_by(rows), rows.clusters.tree)
        cluster, index = rows.clusters.match(self.first, among)
        pairs = self.at(index)
        first, second = rows.rows_of_pair(cluster, pairs.first, pairs.second)
        pairs = dataclasses.replace(pairs, first=first, second=second)
        if rows.sample.study.network.closed:
            return pairs
        return pairs.at(which(torch.minimum(first, second) >= 0))

    def parts(self, chunk: slice, y: Tensor, y_with_copies: Tensor, pi_y2: Tensor) -> Tensor:
        """Return each pair's three coefficients times y_i y_j, π_i y_i² and π_j y_j², in turn."""
        first, second = self.first[chunk], self.second[chunk]
        parts = take(self.table, self.kind[chunk])
        parts[0].mul_(take(y_with_copies, first).mul_(take(y, second)))
        parts[1].mul_(take(pi_y2, first))
        parts[2].mul_(take(pi_y2, second))
        return parts

    def _map_parts(
        self, rows: Rows, y: Tensor, function: Callable[[slice, Tensor], Output]
    ) -> list[Output]:
        """Call `function` on each chunk of variance terms, weighted by bootstrap multiplicity."""
        if len(self.table) == 1:
            terms = take(self.table, self.kind).mul_(take(rows.copies, self.first))
            return [function(slice(None), terms)]
        y_with_copies = rows.times_copies(y)
        pi_y2 = (y_with_copies * y).div_(rows.inverse_probability.clamp(min=1))
        step = device_budget(tuning.PAIR_TERMS, y.device)
        chunks = [slice(start, start + step) for start in range(0, max(len(self.first), 1), step)]
        return map_chunks(
            lambda chunk: function(chunk, self.parts(chunk, y, y_with_copies, pi_y2)),
            chunks,
            y.device,
        )

    def terms(self, rows: Rows, y: Tensor) -> Tensor:
        """Return each pair's variance term, given y = residual / π. Shape (effects, pairs)."""
        chunks = self._map_parts(rows, y, lambda _, parts: reduce(torch.add, parts))
        return chunks[0] if len(chunks) == 1 else torch.cat(chunks, 1)

    def by_group(self, rows: Rows, y: Tensor, groups: Groups) -> GroupPairs:
        """Label each pair's term with the groups of its two rows."""
        first, second = take(groups.of_row, self.first), take(groups.of_row, self.second)
        return GroupPairs(first, second, self.terms(rows, y)[None])

    def summed_by_group(self, rows: Rows, y: Tensor, groups: Groups, span: int) -> GroupPairs:
        """Sum the terms for each pair of groups. A tree's group numbers differ by under `span`."""

        def add_up(chunk: slice, parts: Tensor) -> GroupPairs:
            first = take(groups.of_row, self.first[chunk])
            distance = take(groups.of_row, self.second[chunk]).sub_(first).add_(span)
            key = flat_index(first, distance, 2 * span, groups.count)
            key, entry = unique_inverse(key, 2 * span * groups.count)
            first = key // (2 * span)
            return GroupPairs(
                first, first + key % (2 * span) - span, sum_by(parts, entry, len(key))
            )

        return concatenate(self._map_parts(rows, y, add_up), -1)


def find_pair_terms(
    effects: EffectSet, replicates: Tensor, *, raw_outcomes: bool, many_trees: bool = False
) -> PairTerms | None:
    """Return the pairs that can add to these effects' variances, or None if none are needed.

    Args:
        effects: the effects, on their sample.
        replicates: a mask of the replicates that use the pairwise variance.
        raw_outcomes: whether the scores use the sample's outcomes rather than residuals. Terms with
            an outcome of 0 can then be left out.
        many_trees: whether many trees will use the pairs. If so, and if `raw_outcomes` is true, the
            coefficients are multiplied by the outcomes here, once for all trees.
    """
    if not effects.weighs_cells or not (n_replicates := int(replicates.sum())):
        return None
    sample = effects.sample
    pairs = _all_pair_terms(effects)
    if n_replicates < len(replicates):
        pairs = dataclasses.replace(pairs, replicates=replicates)
    has_product, has_first, has_second = (pairs.table != 0).any(1)
    useful, case = has_product | has_first | has_second, pairs.kind
    if raw_outcomes and (is_zero := sample.outcome.clone().eq_(0).int()).any():
        # Separate four cases: neither outcome is 0, only the second is, only the first is, or both.
        useful = torch.stack([useful, has_first, has_second, torch.zeros_like(useful)], 1)
        zeros = take(is_zero, pairs.second).add_(take(is_zero, pairs.first), alpha=2)
        case = flat_index(pairs.kind, zeros, 4, len(useful))
    pairs = pairs.at(which(take(useful.flatten(), case)))
    if not (raw_outcomes and many_trees):
        return pairs
    y = sample.outcome * sample.inverse_probability
    if sample.survey_weight is not None:
        y *= sample.survey_weight
    pi_y2 = y.square() / sample.inverse_probability.clamp(min=1)
    terms = pairs.parts(slice(None), y, y, pi_y2).sum(0, keepdim=True)
    return dataclasses.replace(pairs, kind=arange_like(len(pairs.kind), y).int(), table=terms)


def _all_pair_terms(effects: EffectSet) -> PairTerms:
    """Return all dependent pairs. If effects weight units unequally, each has its own column."""
    sample = effects.sample
    pairs, kinds = sample.pairs, sample.pairs.kinds
    dependence = kinds.dependence * (kinds.dependence.abs() > _INDEPENDENT)
    has_weight = effects.weights[:, :-1] != 0
    if effects.same_for_all_units:
        a_i, a_j = (take(effects.weights, kinds.cells[:, end]) for end in (0, 1))
        z_ij, z_ji = (has_weight.double() @ kinds.excluded[:, end].T.double() for end in (0, 1))
        table = pair_coefficients(dependence, a_i, a_j, z_ij, z_ji)
        return PairTerms(pairs.first, pairs.second, pairs.kind, table)
    a = effects.observed(sample.cell, sample.unit)
    excluded = kinds.excluded.index_select(0, pairs.kind)
    z_ij, z_ji = (
        (take(has_weight, take(sample.unit, other)) & excluded[:, end].T).sum(1)
        for end, other in enumerate([pairs.second, pairs.first])
    )
    table = pair_coefficients(
        take(dependence, pairs.kind), take(a, pairs.first), take(a, pairs.second), z_ij, z_ji
    )
    return PairTerms(pairs.first, pairs.second, arange_like(len(pairs.kind), a).int(), table)
