"""The sums in the two children of every candidate split, from histograms.

N² V is a sum of unit terms and pair terms (`aronow_samii`). A pair lies in the left child when the
larger of its two bins is at or below the cutoff, so running sums over bins give the left child. A
pair lies in the right child when neither end is on the left. So the right child's N² V is the
node's, less the terms of each left unit and of its pairs, plus the left child's pairs, which that
took off twice. One histogram of pairs thus serves both children.
"""

import copy
import dataclasses
from dataclasses import dataclass

import torch
from torch import Tensor

from nct_torch import _tuning as tuning
from nct_torch.data.sample import Sample
from nct_torch.estimation.pair_terms import PairTerms
from nct_torch.estimation.rows import Groups
from nct_torch.estimation.scores import Scorer
from nct_torch.estimation.variance import unit_terms
from nct_torch.kernels.histograms import Grouping, Histograms
from nct_torch.kernels.tensors import arange_like, map_fields, sum_by, take, which
from nct_torch.tree.bins import Binned, narrow
from nct_torch.tree.criterion import Leaf


@dataclass(frozen=True)
class LeftSums:
    """Sums over each candidate's left child, all (channels, nodes, candidates).

    The last candidate sends the whole node left. A sum that is not needed has no channels.
    """

    counts: Tensor  # units in each of the `size_classes`, then in none
    weighted_n: Tensor  # Σ v, if there are survey weights
    psi: Tensor
    unit_terms: Tensor
    touching: Tensor  # the unit terms, and the terms of pairs once for each end on the left
    inside: Tensor  # the terms of pairs with both ends on the left

    def children(self) -> tuple[Leaf, Leaf]:
        n = self.weighted_n[0] if len(self.weighted_n) else self.counts.sum(0)
        if len(self.inside):
            left = self.unit_terms + self.inside
            right = (self.inside - self.touching).add_(left[..., -1:])
        else:  # under the cluster variance the penalty has the unit terms alone
            left = self.unit_terms
            right = left[..., -1:] - left
        return Leaf(n, self.psi, left), Leaf(n[:, -1:] - n, self.psi[..., -1:] - self.psi, right)


def size_classes(sample: Sample) -> list[int]:
    """For each slot, the class that `min_size` counts it in; the last class is for none.

    With a contrast the classes are the required cells, and otherwise the treated and untreated.
    """
    if sample.population != "eligible":
        return [2 * cell // sample.cells for cell in range(sample.cells + 1)]
    required = sample.probabilities.required
    slots = range(sample.cells + 1)
    return [required.index(cell) if cell in required else len(required) for cell in slots]


class HistogramBuilder:
    """The discovery rows in their current nodes. Rows of finished nodes sit in one extra node.

    Attributes:
        node: (rows,) each row's node, of `nodes`.
        scores: the rows' scores within those nodes.
    """

    def __init__(
        self, scorer: Scorer, pairs: PairTerms | None, node: Tensor, nodes: int, penalised: bool
    ):
        self.scorer = scorer
        self.rows = scorer.rows
        self.pairs = pairs
        self.penalised = penalised
        classes = size_classes(self.rows.sample)
        self._classes = max(classes) + 1
        self._class = take(self.rows.cell.new_tensor(classes), self.rows.cell)
        self._place(node, nodes)
        self._score()

    def _place(self, node: Tensor, nodes: int) -> None:
        self.node = node
        self.nodes = nodes
        groups = nodes + 1
        self._by_node = Grouping(node, groups)
        self._by_class = Grouping(
            torch.add(node, self._class, alpha=groups), self._classes * groups
        )

    def _score(self) -> None:
        self.scores, _ = self.scorer.scores(Groups(self.nodes + 1, self.node))
        if self.pairs is not None:
            self._pair_terms = self.pairs.terms(self.rows, self.scores.value)

    def move(self, node: Tensor, nodes: int) -> Tensor | None:
        """Put the rows in other nodes, and forget the pairs that this parts.

        If it also drops the rows of finished nodes, it returns the places of those that are left.
        """
        if self.pairs is not None:
            self.pairs, places = self.pairs.within(node, arange_like(nodes + 1, node) < nodes)
            if not self.scorer.by_group:
                self._pair_terms = take(self._pair_terms, places)
        active = node.clone().ne_(nodes)
        kept = which(active) if int(active.sum()) <= tuning.DROPPED * len(node) else None
        if kept is not None:
            self._drop(kept, active.cumsum(0).int().sub_(1))
            node = take(node, kept)
        self._place(node, nodes)
        if self.scorer.by_group:
            self._score()
        return kept

    def _drop(self, kept: Tensor, number: Tensor) -> None:
        self.scorer = self.scorer.subset(kept)
        self.rows = self.scorer.rows
        self._class = take(self._class, kept)
        if not self.scorer.by_group:
            self.scores = map_fields(lambda values: take(values, kept), self.scores)
        if (pairs := self.pairs) is not None:
            first, second = take(number, pairs.first), take(number, pairs.second)
            self.pairs = dataclasses.replace(pairs, first=first, second=second)

    def regrouped(self, node: Tensor, nodes: int) -> "HistogramBuilder":
        """The same scores in other nodes, ready for `left_sums`. There must be no pairs."""
        other = copy.copy(self)
        other._place(node, nodes)  # noqa: SLF001
        return other

    def by_node(self, values: Tensor) -> Tensor:
        """(channels, nodes) sums of `values`, each row counted as often as its cluster."""
        return sum_by(self.rows.times_copies(values), self._by_node.group, self.nodes + 1)[:, :-1]

    def prepare(self) -> None:
        """Gather what the rows and pairs add to their nodes, for `left_sums`."""
        rows = self.rows
        psi = rows.times_copies(self.scores.psi)
        self._of_scores = psi if rows.survey_weight is None else torch.cat([rows.size[None], psi])
        self._of_variance = [unit_terms(rows, self.scores)] if self.penalised else []
        if self.pairs is not None:
            self._ends = self.pairs.first.long(), self.pairs.second.long()
            self._pairs_by_node = Grouping(take(self.node, self.pairs.first), self.nodes + 1)
            touching = self._of_variance[0].clone()
            for end in self._ends:
                touching.scatter_add_(1, end.expand_as(self._pair_terms), self._pair_terms)
            self._of_variance.append(touching)

    def left_sums(self, block: Binned, *, penalty: bool = True) -> LeftSums:
        [counts] = block.histograms(self._by_class, self.rows.copies[None])
        counts = _left_of(block, counts[0].unflatten(0, (self._classes, -1)))
        of_variance = self._of_variance if penalty else []
        scores, *variance = block.histograms(self._by_node, self._of_scores, *of_variance)
        weighted_n, psi = _left_of(block, scores).tensor_split(
            [int(self.rows.survey_weight is not None)]
        )
        plain = LeftSums(counts, weighted_n, psi, psi[:0], psi[:0], psi[:0])
        return self._with_variance(block, plain, variance)

    def with_penalty(self, block: Binned, plain: LeftSums) -> LeftSums:
        """Complete the sums that were taken without the penalty."""
        return self._with_variance(
            block, plain, block.histograms(self._by_node, *self._of_variance)
        )

    def _with_variance(self, block: Binned, plain: LeftSums, tables: list[Tensor]) -> LeftSums:
        sums = [_left_of(block, table) for table in tables]
        if len(sums) == 2:
            sums.append(self._pairs_inside(block))
        names = "unit_terms", "touching", "inside"
        return dataclasses.replace(plain, **dict(zip(names, sums, strict=False)))

    def _pairs_inside(self, block: Binned) -> Tensor:
        """A pair is on the left when the larger of its two bins is."""
        width = block.width
        if not block.gaps and (width == 2 or block.histograms.share == 1):
            [table] = block.histograms.of_larger(*self._ends)(self._pairs_by_node, self._pair_terms)
            return _running(table, None)
        one, other = (take(block.bins, end) for end in self._ends)
        higher = torch.maximum(one, other)
        if not block.gaps:
            [table] = Histograms(higher, width)(self._pairs_by_node, self._pair_terms)
            return _running(table, None)
        # A pair with a missing end is filed apart, under its other end's bin.
        gapped = higher.clone().eq_(width - 1)
        apart = narrow(torch.minimum(one, other), 2 * width).add_(1).mul_(gapped).add_(higher)
        [table] = Histograms(apart, 2 * width)(self._pairs_by_node, self._pair_terms)
        whole, with_gap = table.split(width, 3)
        by_other_end = whole + with_gap
        whole[..., -1] = with_gap.sum(3)
        return _running(whole, by_other_end)


def _left_of(block: Binned, table: Tensor) -> Tensor:
    return _running(table, table if block.gaps else None)


def _running(table: Tensor, missing_first: Tensor | None) -> Tensor:
    """From histograms (channels, nodes + 1, columns, width) to each candidate's left sums."""
    if missing_first is not None:
        table = torch.cat([table, missing_first.roll(1, 3)], 2)
    return table[:, :-1].cumsum(3).flatten(2)
