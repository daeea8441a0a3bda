"""The sums in the two children of every candidate split, computed from histograms.

For a node with N units and estimated variance V, N² V is a sum of one term per unit and one per
dependent pair (see `aronow_samii`). A pair is in the left child if the larger of its units' bins
is at or below the cut, so cumulative sums over bins give the left child's N² V. For the right
child, start from the node's N² V and subtract each left unit's own term and its pairs' terms. Pairs
inside the left child are then subtracted twice, so add them back. One histogram of pairs suffices.
"""

import dataclasses
from dataclasses import dataclass

import torch
from torch import Tensor

from nct_torch._lazy import lazy
from nct_torch.data.sample import Sample
from nct_torch.estimation.pair_terms import PairTerms
from nct_torch.estimation.rows import Groups, Rows
from nct_torch.estimation.scores import Scorer
from nct_torch.kernels.histograms import histograms, pack_bins, running_sums
from nct_torch.kernels.tensors import safe_divide, sum_by, take
from nct_torch.tree.bins import Binned, narrow
from nct_torch.tree.criterion import Leaf
from nct_torch.tree.efficient_scores import EfficientScores, RegressionData, efficient_scores


@dataclass(frozen=True, eq=False)
class Frontier:
    """The discovery rows at the depth being searched, with each row's node and scores."""

    scorer: Scorer
    node: Tensor  # (rows,) each row's node. Rows in finished leaves get the number `n_nodes`.
    n_nodes: int
    psi: Tensor  # (effects, rows) each row's score for each effect.
    # (effects, rows) each row's own term in the variance, times the number of times that its
    # cluster was drawn. None if the criterion has no variance penalty.
    unit_terms: Tensor | None
    pairs: PairTerms | None = None  # The pairs whose two rows share a node.
    pair_terms: Tensor | None = None  # (effects, pairs) each pair's term in the variance.
    efficient: EfficientScores | None = None
    regression: RegressionData | None = None  # The regression data behind the efficient scores.

    @property
    def rows(self) -> Rows:
        return self.scorer.rows

    def sum_by_node(self, values: Tensor) -> Tensor:
        """Sum `values` (channels, rows) by node. A row counts once for each draw of its cluster."""
        return sum_by(self.rows.times_copies(values), self.node_index, self.n_nodes + 1)[:, :-1]

    @lazy
    def sum_of_squares(self) -> Tensor:
        """Each node's survey-weighted sum of squared scores, of shape (effects, nodes)."""
        squares = self.psi.square()
        if self.rows.survey_weight is not None:
            squares = safe_divide(squares, self.rows.survey_weight)  # ψ² holds the weight twice.
        return self.sum_by_node(squares)

    @lazy
    def node_index(self) -> Tensor:
        return self.node.long()

    @lazy
    def class_and_node(self) -> tuple[Tensor, int]:
        """One index per row that combines its size class and node, and the number of classes."""
        classes = size_classes(self.rows.sample)
        size_class = take(self.node_index.new_tensor(classes), self.rows.cell)
        return torch.add(self.node_index, size_class, alpha=self.n_nodes + 1), max(classes) + 1

    @lazy
    def summed_scores(self) -> Tensor:
        """Each row's survey weight (if any) and scores, times how often its cluster was drawn."""
        psi = self.rows.times_copies(self.psi)
        return psi if self.rows.survey_weight is None else torch.cat([self.rows.size[None], psi])

    @lazy
    def pair_rows(self) -> tuple[Tensor, Tensor, Tensor]:
        """For each dependent pair of rows: its first row, its second row and their node."""
        assert self.pairs is not None
        first, second = self.pairs.first.long(), self.pairs.second.long()
        return first, second, take(self.node_index, first)

    @lazy
    def variance_terms(self) -> list[Tensor]:
        """Each row's variance term alone and, if there are pairs, with its pairs' terms added."""
        if self.unit_terms is None or self.pair_terms is None:
            return [] if self.unit_terms is None else [self.unit_terms]
        incident = self.unit_terms.clone()
        for row in self.pair_rows[:2]:
            incident.scatter_add_(1, row.expand_as(self.pair_terms), self.pair_terms)
        return [self.unit_terms, incident]


def efficient_frontier(
    scorer: Scorer, data: RegressionData | None, node: Tensor, n_nodes: int
) -> Frontier:
    """Return a `Frontier` with efficient scores, which are computed separately in each node."""
    scores = efficient_scores(scorer, data, node, n_nodes + 1)
    squared_norm = scorer.rows.times_copies(scores.z.square().sum(0, keepdim=True))
    return Frontier(scorer, node, n_nodes, scores.z, squared_norm, None, None, scores, data)


def score_frontier(
    scorer: Scorer, pairs: PairTerms | None, node: Tensor, n_nodes: int, criterion: str
) -> Frontier:
    """Compute the scores ψ and the variance terms that one of the paper's criteria needs."""
    rows = scorer.rows
    scores = scorer.scores(Groups(n_nodes + 1, node))
    unit_terms = None if criterion == "in_sample" else rows.times_copies(scores.residual.square())
    pair_terms = None if pairs is None else pairs.terms(rows, scores.value)
    return Frontier(scorer, node, n_nodes, scores.psi, unit_terms, pairs, pair_terms)


def size_classes(sample: Sample) -> list[int]:
    """Return each cell's size class. A child needs `min_size` units in each class but the last.

    If an effect is a contrast, each required cell is its own class. Otherwise there is one class
    for untreated units and one for treated units. The last class holds all remaining units.
    """
    cells = range(sample.cells + 1)
    if sample.population != "eligible":
        return [2 * cell // sample.cells for cell in cells]
    required = sample.probabilities.required
    return [required.index(cell) if cell in required else len(required) for cell in cells]


@dataclass(frozen=True)
class LeftSums:
    """Sums over the left child of each candidate split, of shape (channels, nodes, candidates).

    The last candidate sends all units left, so it holds the node's total. Unused sums are empty.
    """

    counts: Tensor  # The number of units in each of the `size_classes`.
    weighted_n: Tensor  # The sum of the survey weights, if there are any.
    psi: Tensor
    unit_terms: Tensor  # The sum of the units' own terms in the variance.
    incident_terms: Tensor  # The variance terms of each left unit and of all the pairs it is in.
    inside_terms: Tensor  # The variance terms of the pairs whose two units both go left.

    @property
    def size(self) -> Tensor:
        """The size N of each left child, of shape (nodes, candidates)."""
        return self.weighted_n[0] if len(self.weighted_n) else self.counts.sum(0)

    def children(self) -> tuple[Leaf, Leaf]:
        """Return the sums in the left child and in the right child."""
        if len(self.inside_terms):
            left = self.unit_terms + self.inside_terms
            right = (self.inside_terms - self.incident_terms).add_(left[..., -1:])
        else:
            left = self.unit_terms
            right = left[..., -1:] - left
        n = self.size
        return Leaf(n, self.psi, left), Leaf(n[:, -1:] - n, self.psi[..., -1:] - self.psi, right)


def left_sums(frontier: Frontier, block: Binned, *, penalty: bool = True) -> LeftSums:
    """Return the sums in each candidate's left child. Variance terms are included if `penalty`."""
    n_groups = frontier.n_nodes + 1
    slot, n_classes = frontier.class_and_node
    [counts] = histograms(block.packed, slot, n_classes * n_groups, frontier.rows.copies[None])
    counts = _left_of_cuts(counts[0].unflatten(0, (n_classes, -1)), block)
    values = [frontier.summed_scores, *(frontier.variance_terms if penalty else [])]
    scores, *variance_tables = histograms(block.packed, frontier.node_index, n_groups, *values)
    has_weights = frontier.rows.survey_weight is not None
    weighted_n, psi = _left_of_cuts(scores, block).tensor_split([int(has_weights)])
    sums = LeftSums(counts, weighted_n, psi, psi[:0], psi[:0], psi[:0])
    return _with_variance_terms(sums, frontier, block, variance_tables)


def add_penalty(sums: LeftSums, frontier: Frontier, block: Binned) -> LeftSums:
    """Add the variance terms to sums that were computed without them."""
    n_groups = frontier.n_nodes + 1
    tables = histograms(block.packed, frontier.node_index, n_groups, *frontier.variance_terms)
    return _with_variance_terms(sums, frontier, block, tables)


def _with_variance_terms(
    sums: LeftSums, frontier: Frontier, block: Binned, tables: list[Tensor]
) -> LeftSums:
    terms = [_left_of_cuts(table, block) for table in tables]
    if len(terms) == 2:
        terms.append(_pairs_inside(frontier, block))
    names = "unit_terms", "incident_terms", "inside_terms"
    return dataclasses.replace(sums, **dict(zip(names, terms, strict=False)))


def _left_of_cuts(table: Tensor, block: Binned) -> Tensor:
    return running_sums(table[:, :-1], block.has_missing)


def _pairs_inside(frontier: Frontier, block: Binned) -> Tensor:
    """For each candidate split, sum the variance terms of the pairs whose units both go left."""
    assert frontier.pair_terms is not None
    first, second, node = frontier.pair_rows
    n_groups, width = frontier.n_nodes + 1, block.width
    if not block.has_missing:
        larger = block.packed.pair_maximum(first, second)
        return _left_of_cuts(histograms(larger, node, n_groups, frontier.pair_terms)[0], block)

    # If missing values go left, a pair with one missing value goes left when its other unit does.
    # Such pairs are therefore summed separately, by the bin of that other unit.
    first_bin, second_bin = take(block.bins, first), take(block.bins, second)
    larger_bin = torch.maximum(first_bin, second_bin)
    is_missing = larger_bin.clone().eq_(width - 1)
    smaller_bin = narrow(torch.minimum(first_bin, second_bin), 2 * width)
    bins = pack_bins(smaller_bin.add_(1).mul_(is_missing).add_(larger_bin), 2 * width)
    [table] = histograms(bins, node, n_groups, frontier.pair_terms)
    complete, incomplete = table[:, :-1].split(width, 3)
    missing_first = (complete + incomplete).roll(1, 3)
    complete[..., -1] = incomplete.sum(3)
    return running_sums(torch.cat([complete, missing_first], 2), False)
