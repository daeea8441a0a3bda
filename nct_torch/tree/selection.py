"""The selection sets, which correct a node's intervals for the search that chose the node.

Take one node and one effect, with the estimate T. Moving the outcomes along a fixed direction turns
T into T + δ. The selection set holds the δ for which every ancestor would still choose the same
split and still pass its test. The whitening, the denominators, the critical values, the order of
categories and the slopes of the covariates are held at what was observed. Each candidate's
numerator is then linear in δ, so its statistic is quadratic, and the set has a closed form.
`inference_columns` turns the sets into intervals.

Source: Neufeld, Gao and Witten (2022), "Tree-Values".
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from nct_torch.estimation.estimators import Hajek
from nct_torch.estimation.rows import CellSums, Groups, Rows, cell_sums
from nct_torch.estimation.scores import Scorer, centre_scores
from nct_torch.kernels.histograms import histograms, running_sums
from nct_torch.kernels.tensors import arange_like, safe_divide, sum_by, take, which
from nct_torch.tree.candidates import Candidates
from nct_torch.tree.child_sums import Frontier
from nct_torch.tree.criterion import score_terms
from nct_torch.tree.efficient_scores import centred_indicators, other_targets, target_cells
from nct_torch.tree.nodes import Nodes
from nct_torch.tree.search import Searched, SplitInfo
from nct_torch.tree.significance import SplitTest

_TIE = 1e-9  # A candidate whose statistic is this close to the chosen one makes the same partition.


@dataclass(frozen=True)
class SplitRecords:
    """What the search observed at each split."""

    node: Tensor  # (splits,)
    numerator: Tensor  # (splits, dimensions, candidates) Σ b_i z_i.
    denominator: Tensor  # (splits, candidates) its variance, or infinity if it is not feasible.
    chosen: Tensor  # (splits,) the candidate that won.
    critical: Tensor  # (splits,) the value that its statistic had to exceed.
    whitening: Tensor  # (splits, dimensions, dimensions)
    category_rank: Tensor  # (splits, columns, categories)
    log_choices: Tensor  # (splits,) the log of the number of children that could have been chosen.


@dataclass(frozen=True)
class SplitHistory:
    """The splits of some trees, and the candidates on all their rows."""

    splits: SplitRecords
    candidates: Candidates


def record_splits(
    frontier: Frontier,
    searched: Searched,
    best: SplitInfo,
    test: SplitTest | None,
    split: Tensor,
    first_node: int,
) -> SplitRecords:
    """Record the nodes `split` of a level whose nodes are numbered from `first_node`."""
    assert frontier.efficient is not None
    numerator, denominator = score_terms(*searched.sums.children())
    denominator.masked_fill_(~searched.feasible | (denominator <= 0), torch.inf)
    rank = searched.category_rank.transpose(0, 1)
    # Ordering k categories by their scores can lead to any of their 2^(k - 1) - 1 partitions.
    n_categories = (rank >= 0).sum(2).clamp(min=1, max=500).double()
    n_splits = searched.feasible.sum(1) + (torch.exp2(n_categories - 1) - 1).sum(1) / len(numerator)
    critical = torch.zeros_like(best.gain) if test is None else test.critical
    fields = [
        numerator.transpose(0, 1),
        denominator,
        best.candidate,
        critical,
        frontier.efficient.whitening,
        rank,
        (2 * n_splits).log(),
    ]
    return SplitRecords(split + first_node, *(values.index_select(0, split) for values in fields))


def selection_sets(
    history: SplitHistory | None,
    nodes: Nodes,
    paths: list[Tensor],
    sums: CellSums,
    targets: Scorer,
    reported: Scorer,
) -> Tensor:
    """Return the field `selection` of `Estimates`.

    Args:
        history: the splits, or None if there are none.
        nodes: the nodes of all trees.
        paths: each row's node at each depth.
        sums: the sums by cell in each node.
        targets, reported: the effects that the splits aim at, and those that are estimated.
    """
    n_nodes = len(nodes.depth)
    selection = sums.count.new_tensor([-torch.inf, torch.inf, 0])
    selection = selection.repeat(n_nodes, len(reported.effects), 1)
    if history is None:
        return selection
    splits = history.splits
    split_of_node = torch.zeros_like(nodes.depth)
    split_of_node.index_copy_(0, splits.node, arange_like(len(splits.node), splits.node))
    n_splits, n_dimensions, n_candidates = splits.numerator.shape
    left_information = selection.new_zeros(n_splits, n_dimensions**2, n_candidates)

    for depth, path in enumerate(paths[1:], 1):
        at_depth = nodes.depth == depth
        index, members = which(take(at_depth, path)), which(at_depth)
        groups = Groups(n_nodes, take(path, index), sums=sums)
        values = score_movement(targets.subset(index), reported.subset(index), groups)
        member_of_row = take(at_depth.cumsum(0) - 1, groups.of_row)
        tables = [
            histograms(block.subset(index).packed, member_of_row, len(members), *values)
            for block in history.candidates.blocks
        ]
        movement_tables, information_tables = zip(*tables, strict=True)

        ancestor = members
        low, high, log_choices = selection.index_select(0, members).unbind(2)
        for step in range(depth):
            ancestor = take(nodes.parent, ancestor)
            split = take(split_of_node, ancestor)
            rank = splits.category_rank.index_select(0, split)
            if step == 0:  # A parent's sums are those of its two children.
                of_children = _left_sums(information_tables, history.candidates, rank)
                left_information.index_add_(0, split, of_children)
            movement = _left_sums(movement_tables, history.candidates, rank)
            slope = _numerator_slopes(movement, left_information.index_select(0, split))
            slope = splits.whitening.index_select(0, split)[:, None] @ slope
            split_low, split_high = _same_split_range(splits, split, slope)
            low, high = low.maximum(split_low), high.minimum(split_high)
            log_choices = log_choices + take(splits.log_choices, split)[:, None]
        selection.index_copy_(0, members, torch.stack([low, high, log_choices], 2))
    return selection


def score_movement(targets: Scorer, reported: Scorer, groups: Groups) -> tuple[Tensor, Tensor]:
    """Return how each row's unwhitened score moves when its group's estimate moves by 1.

    A Hájek contrast is T = Σ a_i Y_i, and the outcomes move along d_i = a_i σ²_i / Σ a_j² σ²_j,
    where σ²_i is the mean squared residual of i's cell. The score then moves by D_i d_i. That is
    the row's share of the covariance of the scores with T, divided by the variance of T. For other
    estimates the same ratio is computed from each row's own residual.

    Returns:
        The movement, as (effects * dimensions, rows), and each row's term in the `information` of
        `EfficientScores`, as (dimensions * dimensions, rows).
    """
    rows = targets.rows
    sums = cell_sums(rows, groups)
    slot = rows.cell.add(groups.of_row, alpha=rows.sample.cells + 1).long()
    residual = rows.outcome - take(safe_divide(sums.outcome, sums.total).flatten(), slot)
    others = other_targets(targets.effects)
    if (
        isinstance(reported.estimator, Hajek)
        and reported.effects.combines_cell_means
        and not others
    ):
        squares = sum_by(rows.times_copies(residual.square()), slot, sums.count.numel())
        residual = take(safe_divide(squares, sums.count.flatten()).sqrt(), slot)
        weight = rows.times_survey_weight(rows.inverse_probability)
        weight = safe_divide(weight, take(sums.total.flatten(), slot))
        influence = reported.effects.observed(rows.cell, rows.position).mul_(weight * residual)
    else:
        influence = centre_scores(rows, reported.scores(groups).psi, groups)
        influence = safe_divide(influence, take(sums.size.sum(1), groups.of_row))
    variance = sum_by(rows.times_copies(influence.square()), groups.of_row, groups.count)
    direction = rows.times_copies(influence).mul_(take(safe_divide(1, variance), groups.of_row))

    noise, information = _contrast_terms(rows, target_cells(targets.effects), residual)
    if others:
        noise = torch.cat([noise, centre_scores(rows, targets.scores(groups).psi[others], groups)])
        information = pad(information, (0, 0, 0, len(others), 0, len(others)))
        information.diagonal()[:, -len(others) :] = rows.size[:, None]
    return (direction[:, None] * noise).flatten(0, 1), information.flatten(0, 1)


def _contrast_terms(rows: Rows, cells: list[int], residual: Tensor) -> tuple[Tensor, Tensor]:
    """Return v_i D_i times the residual, and v_i D_i D_iᵀ times the copies."""
    indicators = centred_indicators(rows, cells)[1] if cells else residual.expand(0, -1)
    weighted = rows.times_survey_weight(indicators)
    return weighted * residual, rows.times_copies(weighted)[:, None] * indicators


def _left_sums(tables: tuple[Tensor, ...], candidates: Candidates, rank: Tensor) -> Tensor:
    """Turn each block's histograms into sums (nodes, channels, candidates) left of every cut.

    `rank` (nodes, columns, categories) gives the order in which an ancestor listed the categories.
    """
    parts = []
    ranks = rank.split(candidates.n_columns, 1)
    for block, table, block_rank in zip(candidates.blocks, tables, ranks, strict=True):
        if block.categorical:
            table = table.repeat_interleave(block_rank.shape[1] // table.shape[2], 2)
            new_bin = block_rank[..., : block.width - block.has_missing].clamp(min=0)
            new_bin = pad(new_bin, (0, block.width - new_bin.shape[2]), value=block.width - 1)
            table = torch.zeros_like(table).scatter_add_(3, new_bin.expand_as(table), table)
        parts.append(running_sums(table.transpose(0, 1), block.has_missing))
    return parts[0] if len(parts) == 1 else torch.cat(parts, 2)


def _numerator_slopes(movement: Tensor, information: Tensor) -> Tensor:
    """Return the unwhitened numerators' slopes in δ, (nodes, effects, dimensions, candidates).

    The ancestor's own average effects absorb the total movement, so their part is subtracted.
    """
    n_dimensions = round(information.shape[1] ** 0.5)
    movement = movement.unflatten(1, (-1, n_dimensions))
    information = information.unflatten(1, (n_dimensions, n_dimensions))
    change = movement[..., -1] @ torch.linalg.pinv(information[..., -1], rtol=1e-12, hermitian=True)
    return movement - (change @ information.flatten(2)).view_as(movement)


def _same_split_range(splits: SplitRecords, split: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
    """Return how far δ can fall and rise before an ancestor decides otherwise, (nodes, effects)."""
    numerator = splits.numerator.index_select(0, split)[:, None]
    denominator = splits.denominator.index_select(0, split)[:, None]
    chosen = take(splits.chosen, split)[:, None, None]

    def lead(products: Tensor, critical: Tensor | float = 0.0) -> Tensor:
        """Return the chosen split's lead over each candidate, and last over the critical value."""
        terms = pad(products.sum(2).div_(denominator), (0, 1))
        terms[..., -1] = critical
        return terms.take_along_dim(chosen, 2) - terms

    # Each lead is quadratic δ² + 2 linear δ + constant, and the constant is at least 0.
    quadratic, linear = lead(slope.square()), lead(slope * numerator)
    constant = lead(numerator.square(), take(splits.critical, split)[:, None])
    tied = constant <= _TIE * (1 + constant.amax(2, keepdim=True))
    # The reciprocals of its roots solve a quadratic too, and the nearest root has the largest one.
    spread = (linear.square() - quadratic * constant).sqrt_()
    inverse_constant = constant.masked_fill(tied, torch.inf).reciprocal()
    above = (spread - linear).mul_(inverse_constant).nan_to_num_(0).amax(2)
    below = (spread + linear).mul_(inverse_constant).nan_to_num_(0).amax(2)
    return -below.clamp(min=0).abs().reciprocal(), above.clamp(min=0).abs().reciprocal()
