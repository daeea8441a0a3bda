"""The selection sets, which correct a node's intervals for the search that chose the node.

Let T be the estimate of one effect in one node. Shifting the outcomes in a fixed direction turns T
into T + δ. The selection set is the largest interval around δ = 0 in which every ancestor of the
node would still choose the same split and pass its test. A split's statistic is a squared numerator
over a denominator. We hold fixed the denominators, the scores' whitening, the critical values, the
order of categories and the covariates' slopes. Each numerator is then linear in δ, so the set has a
closed form. `inference_columns` turns the sets into confidence intervals.

Source: Neufeld, Gao and Witten (2022), "Tree-Values".
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from nct_torch import _tuning as tuning
from nct_torch.estimation.estimators import Hajek
from nct_torch.estimation.rows import CellSums, Groups, Rows, cell_sums
from nct_torch.estimation.scores import Scorer, centre_scores
from nct_torch.kernels.chunks import device_budget, map_chunks
from nct_torch.kernels.histograms import histograms, running_sums
from nct_torch.kernels.tensors import arange_like, safe_divide, sum_by, take, which
from nct_torch.tree.bins import Binned
from nct_torch.tree.candidates import Candidates
from nct_torch.tree.child_sums import Frontier
from nct_torch.tree.criterion import score_terms
from nct_torch.tree.efficient_scores import centred_indicators, other_targets, target_cells
from nct_torch.tree.nodes import Nodes
from nct_torch.tree.search import Searched, SplitInfo
from nct_torch.tree.significance import SplitTest

# If a candidate's statistic is within this relative tolerance of the winner's, the two are assumed
# to divide the units in the same way. Such a candidate does not limit the selection set.
_TIE = 1e-9


@dataclass(frozen=True)
class SplitRecords:
    """The statistics of all candidates at each node that was split, kept to correct intervals."""

    node: Tensor  # (splits,) the node that was split.
    numerator: Tensor  # (splits, dimensions, candidates) the statistic's numerator, Σ b_i z_i.
    denominator: Tensor  # (splits, candidates) the numerator's variance; infinite if not feasible.
    chosen: Tensor  # (splits,) the candidate that won.
    critical: Tensor  # (splits,) the value that the winner's statistic had to exceed.
    whitening: Tensor  # (splits, dimensions, dimensions) the matrix that whitened the scores.
    category_rank: Tensor  # (splits, columns, categories) each category's rank by mean score.
    log_choices: Tensor  # (splits,) the log of the number of children that could have been chosen.


@dataclass(frozen=True)
class SplitHistory:
    """The records of the chosen splits, and the candidate splits from which they were chosen."""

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
    """Record the search at the nodes listed in `split`, which are numbered from `first_node`."""
    assert frontier.efficient is not None
    numerator, denominator = score_terms(*searched.sums.children())
    denominator.masked_fill_(~searched.feasible | (denominator <= 0), torch.inf)
    rank = searched.category_rank.transpose(0, 1)
    # Ordering k categories by their scores can lead to any of their 2^(k - 1) - 1 partitions. A
    # categorical covariate is listed once for each dimension of the scores, but is counted once.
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
    """Return how far each estimate could shift without changing the splits above its node.

    The shape is (nodes, effects, 3). The three values are the lowest shift δ, the highest shift,
    and the log of the number of subgroups that the search could have chosen.

    Args:
        history: the splits, or None if there are none.
        nodes: the nodes of all trees.
        paths: each row's node at each depth.
        sums: the sums by cell in each node.
        targets, reported: the effects that the splits aim at, and those that are estimated.
    """
    selection = sums.count.new_tensor([-torch.inf, torch.inf, 0])
    selection = selection.repeat(len(nodes.depth), len(reported.effects), 1)
    if history is None:
        return selection
    splits = history.splits
    split_of_node = torch.zeros_like(nodes.depth)
    split_of_node.index_copy_(0, splits.node, arange_like(len(splits.node), splits.node))
    blocks, cells = history.candidates.blocks, target_cells(targets.effects)
    if len(in_split_trees := which(take(nodes.depth, paths[-1]))) < len(targets.rows):
        targets, reported = targets.subset(in_split_trees), reported.subset(in_split_trees)
        blocks = [block.subset(in_split_trees) for block in blocks]
        paths = [take(path, in_split_trees) for path in paths]
    rows = targets.rows
    indicators = centred_indicators(rows, cells)[1] if cells else rows.outcome.expand(0, -1)
    information = _left_information(history, blocks, nodes, paths[-1], targets, indicators)
    movements = _movement_tables(blocks, nodes, paths, sums, targets, reported, indicators)

    size_of_node = len(reported.effects) * splits.numerator[0].numel()
    nodes_at_once = max(1, device_budget(tuning.TILED, selection.device) // size_of_node)
    for depth, tables_of in enumerate(movements, 1):
        for members in which(nodes.depth == depth).split(nodes_at_once):
            tables, ancestor = tables_of(members), members
            low, high, log_choices = selection[members].unbind(2)
            for _ in range(depth):
                ancestor = take(nodes.parent, ancestor)
                split = take(split_of_node, ancestor)
                movement = _left_sums(tables, history.candidates, splits.category_rank[split])
                slope = _numerator_slopes(movement, information.index_select(0, split))
                slope = splits.whitening.index_select(0, split)[:, None] @ slope
                split_low, split_high = _same_split_range(splits, split, slope)
                low, high = low.maximum(split_low), high.minimum(split_high)
                log_choices = log_choices + take(splits.log_choices, split)[:, None]
            selection[members] = torch.stack([low, high, log_choices], 2)
    return selection


def _movement_tables(
    blocks: list[Binned],
    nodes: Nodes,
    paths: list[Tensor],
    sums: CellSums,
    targets: Scorer,
    reported: Scorer,
    indicators: Tensor,
) -> Iterator[Callable[[Tensor], list[Tensor]]]:
    """For each depth below the root, yield a function that gives histograms for some of its nodes.

    A histogram sums how the unwhitened scores change when the node's estimates rise by 1. There is
    one for each block, of shape (nodes, effects * dimensions, columns, bins).
    """
    rows, n_nodes = targets.rows, len(nodes.depth)
    by_depth = [Groups(n_nodes, path, sums=sums) for path in paths[1:]]
    only_cell_means = reported.effects.combines_cell_means and not other_targets(targets.effects)
    if only_cell_means and isinstance(reported.estimator, Hajek):
        # The change is a multiple of each cell's sums, so one histogram serves every depth.
        weight = rows.times_survey_weight(rows.size * rows.inverse_probability)
        by_cell = _sums_in_nodes(blocks, nodes, paths[-1], indicators * weight, rows)
        for groups in by_depth:
            yield partial(_combine_cells, hajek_direction(reported, groups), by_cell)
    else:
        for groups in by_depth:
            values = score_movement(targets, reported, groups, indicators)
            tables = [histograms(b.packed, groups.of_row, n_nodes, values)[0] for b in blocks]
            yield partial(_select_nodes, tables)


def _select_nodes(tables: list[Tensor], members: Tensor) -> list[Tensor]:
    return [table.transpose(0, 1)[members] for table in tables]


def hajek_direction(reported: Scorer, groups: Groups) -> Tensor:
    """Return the shift of the outcomes that raises a Hájek contrast by 1, as a factor per cell.

    The contrast is T = Σ h_i Y_i. Here h_i is unit i's share of its cell's total weight Σ v / π,
    with the cell's sign in the contrast, and v is the survey weight. Let σ²_i be the mean squared
    residual in i's cell. Adding d_i = h_i σ²_i / Σ h_j² σ²_j to each outcome raises T by 1.
    The result, (groups, effects, cells + 1), is d_i divided by v_i / π_i. The unit's unwhitened
    score changes by v_i D_i d_i, where D_i holds its centred cell indicators.
    """
    rows, sums = reported.rows, cell_sums(reported.rows, groups)
    slot, residual = _cell_residuals(rows, groups)
    weight = rows.times_survey_weight(rows.inverse_probability)
    squares = rows.times_copies(torch.stack([residual, weight]).square_())
    squared_residuals, squared_weights = sum_by(squares, slot, sums.count.numel()).view(
        2, groups.count, 1, -1
    )
    h = safe_divide(reported.effects.weights, sums.total[:, None])
    covariance = h * safe_divide(squared_residuals, sums.count[:, None])
    return safe_divide(covariance, (h * covariance * squared_weights).sum(2, keepdim=True))


def score_movement(targets: Scorer, reported: Scorer, groups: Groups, indicators: Tensor) -> Tensor:
    """Return the change in each row's unwhitened score when an estimate T rises by 1.

    This works for any estimator. The change is the row's term in Cov(scores, T), divided by Var(T).
    `indicators` are the centred cell indicators. The shape is (effects * dimensions, rows).
    """
    rows = targets.rows
    influence = centre_scores(rows, reported.scores(groups).psi, groups)
    influence = safe_divide(influence, take(cell_sums(rows, groups).size.sum(1), groups.of_row))
    variance = sum_by(rows.times_copies(influence.square()), groups.of_row, groups.count)
    direction = rows.times_copies(influence).mul_(take(safe_divide(1, variance), groups.of_row))

    noise = indicators * rows.times_survey_weight(_cell_residuals(rows, groups)[1])
    if others := other_targets(targets.effects):
        noise = torch.cat([noise, centre_scores(rows, targets.scores(groups).psi[others], groups)])
    return (direction[:, None] * noise).flatten(0, 1)


def _cell_residuals(rows: Rows, groups: Groups) -> tuple[Tensor, Tensor]:
    """Return each row's flat (group, cell) index, and its outcome minus the mean at that index."""
    sums = cell_sums(rows, groups)
    slot = rows.cell.add(groups.of_row, alpha=rows.sample.cells + 1).long()
    return slot, rows.outcome - take(safe_divide(sums.outcome, sums.total).flatten(), slot)


def _sums_in_nodes(
    blocks: list[Binned], nodes: Nodes, leaf: Tensor, values: Tensor, by_cell_of: Rows | None = None
) -> list[Tensor]:
    """Sum `values` (channels, rows) in each leaf, and add those sums to the leaf's ancestors.

    Returns a table (nodes, cells, channels, columns, bins) for each block. If `by_cell_of` is
    given, the sums are separated by the cells of those rows. Otherwise the cell axis has length 1.
    """
    n_cells = 1 if by_cell_of is None else by_cell_of.sample.cells + 1
    slot = leaf if by_cell_of is None else by_cell_of.cell.add(leaf, alpha=n_cells)

    def sum_block(block: Binned) -> Tensor:
        [table] = histograms(block.packed, slot, len(nodes.depth) * n_cells, values)
        table = table.unflatten(1, (-1, n_cells)).permute(1, 2, 0, 3, 4).contiguous()
        return nodes.sum_over_subtrees(table, 0)

    return map_chunks(sum_block, blocks, leaf.device, parallel=len(leaf) > tuning.BINNED // 16)


def _combine_cells(direction: Tensor, by_cell: list[Tensor], members: Tensor) -> list[Tensor]:
    """Sum the tables of the nodes `members` over the cells, weighted by each effect's direction."""
    weights = direction[members]
    return [
        (weights @ table[members].flatten(2)).view(len(members), -1, *table.shape[3:])
        for table in by_cell
    ]


def _left_information(
    history: SplitHistory,
    blocks: list[Binned],
    nodes: Nodes,
    leaf: Tensor,
    targets: Scorer,
    indicators: Tensor,
) -> Tensor:
    """Return the information matrix of each candidate's left child, at every node that was split.

    The result has the shape (splits, dimensions * dimensions, candidates).
    """
    rows, n_contrasts = targets.rows, len(indicators)
    n_dimensions = n_contrasts + len(other_targets(targets.effects))
    # Sum only the lower triangle for the contrasts, and the diagonal for the other effects.
    entries = [(i, j) for i in range(n_contrasts) for j in range(i + 1)]
    weighted = indicators * rows.size
    values = [weighted[i] * indicators[j] for i, j in entries]
    entries += [(i, i) for i in range(n_contrasts, n_dimensions)]
    values += [rows.size] * (n_dimensions - n_contrasts)

    tables = _sums_in_nodes(blocks, nodes, leaf, torch.stack(values))
    splits = history.splits
    tables = [table[splits.node, 0] for table in tables]
    sums = _left_sums(tables, history.candidates, splits.category_rank)
    information = sums.new_zeros(len(sums), n_dimensions, n_dimensions, sums.shape[2])
    first, second = leaf.new_tensor(entries).T
    information[:, first, second] = information[:, second, first] = sums
    return information.flatten(1, 2)


def _left_sums(tables: list[Tensor], candidates: Candidates, rank: Tensor) -> Tensor:
    """Turn each block's table (nodes, channels, columns, bins) into the sums left of every cut.

    `rank` (nodes, columns, categories) gives the order in which an ancestor listed the categories.
    """
    parts = []
    ranks = rank.split(candidates.n_columns, 1)
    for block, table, block_rank in zip(candidates.blocks, tables, ranks, strict=True):
        if block.categorical:
            table = table.repeat_interleave(block_rank.shape[1] // table.shape[2], 2)
            new_bin = block_rank[..., : block.width - block.has_missing].clamp(min=0)
            new_bin = pad(new_bin, (0, block.width - new_bin.shape[2]), value=block.width - 1)
            new_bin = new_bin[:, None].expand_as(table)
            table = torch.zeros_like(table).scatter_add_(3, new_bin, table)
        parts.append(running_sums(table, block.has_missing))
    return parts[0] if len(parts) == 1 else torch.cat(parts, 2)


def _numerator_slopes(movement: Tensor, information: Tensor) -> Tensor:
    """Return the derivative of each candidate's unwhitened numerator with respect to the shift δ.

    The shift also changes the ancestor's estimated average effects, so that change is subtracted.
    The result has the shape (nodes, effects, dimensions, candidates).
    """
    n_dimensions = round(information.shape[1] ** 0.5)
    movement = movement.unflatten(1, (-1, n_dimensions))
    information = information.unflatten(1, (n_dimensions, n_dimensions))
    change = movement[..., -1] @ torch.linalg.pinv(information[..., -1], rtol=1e-12, hermitian=True)
    slopes = torch.baddbmm(movement.flatten(2), change, information.flatten(2), alpha=-1)
    return slopes.view_as(movement)


def _same_split_range(splits: SplitRecords, split: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
    """Return the lowest and highest shift δ at which an ancestor still chooses the same split."""
    numerator = splits.numerator.index_select(0, split)[:, None]
    denominator = splits.denominator.index_select(0, split)[:, None]
    chosen = take(splits.chosen, split)[:, None, None]

    def lead(products: Tensor, critical: Tensor | float = 0.0) -> Tensor:
        """Return how far the winner's statistic exceeds each rival's, and the critical value."""
        terms = pad(products.sum(2).div_(denominator), (0, 1))
        terms[..., -1] = critical
        return terms.take_along_dim(chosen, 2) - terms

    # The winner leads each rival by `quadratic` δ² + 2 `linear` δ + `constant`, with constant ≥ 0.
    quadratic, linear = lead(slope.square()), lead(slope * numerator)
    constant = lead(numerator.square(), take(splits.critical, split)[:, None])
    tied = constant <= _TIE * (1 + constant.amax(2, keepdim=True))
    # With u = 1 / δ, a lead is 0 where constant u² + 2 linear u + quadratic = 0. The largest
    # positive u gives the upper limit of δ, and the most negative u gives the lower limit.
    discriminant = linear.square().addcmul_(quadratic, constant, value=-1)
    scale = discriminant.ge(0).mul(constant.masked_fill(tied, torch.inf).reciprocal_())
    spread = discriminant.abs_().sqrt_()  # The square root of a negative number is much slower.
    above = (spread - linear).mul_(scale).amax(2)
    below = spread.add_(linear).mul_(scale).amax(2)
    # `abs` turns -0.0 into 0.0, so that an unbounded end gets an infinity of the correct sign.
    return -below.clamp(min=0).abs().reciprocal(), above.clamp(min=0).abs().reciprocal()
