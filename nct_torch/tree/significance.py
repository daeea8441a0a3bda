"""A significance test for a node's best split, by flipping the signs of whole clusters' scores.

If a split sends a share f of the units left, cluster k contributes u_k = Σ (1[i goes left] - f) ψ_i
over its units i. Under constant effects each u_k has mean 0, so random signs imitate new data,
whatever the dependence within clusters. To allow for the search, the observed statistic is compared
with the largest flipped statistic among all candidate splits.

The statistic is Σ_e (Σ_k u_k)² / d_e, summed over effects e. With criterion="score", d_e is the
denominator of `score_statistic`. Otherwise d_e = Σ_k u_k² / ω_e, where ω_e is the effect's weight,
and the statistic cannot exceed the number of clusters.
Source: the multiplier bootstrap of Chernozhukov, Chetverikov and Kato (2013).
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from nct_torch import _tuning as tuning
from nct_torch.estimation.rows import Groups, Rows
from nct_torch.estimation.scores import centre_scores
from nct_torch.kernels.chunks import device_budget
from nct_torch.kernels.histograms import PackedBins, histograms, pack_bins, running_sums
from nct_torch.kernels.sign_flips import MAX_FLIP_GROUPS, flip_rounds, flipped_maxima, tile_by_node
from nct_torch.kernels.tensors import arange_like, max_int, safe_divide, sum_by, take, which
from nct_torch.tree.bins import Binned
from nct_torch.tree.child_sums import Frontier
from nct_torch.tree.criterion import Leaf, score_statistic, score_terms
from nct_torch.tree.search import Searched
from nct_torch.tree.settings import Settings

_FEWEST_EXCEEDANCES = 10  # At least this many flips must reach the observed value to stop early.
_EQUAL = 1 - 1e-5  # Observed statistics are scaled by this, to allow for the flips' float32 error.


@dataclass(frozen=True)
class SplitTest:
    """The test result of each node at one depth. Both fields are NaN for an untested node."""

    p_value: Tensor
    # The value that the statistic had to exceed. It is valid only with criterion="score", and only
    # for roots and for nodes that pass the test.
    critical: Tensor


@dataclass(frozen=True)
class _TestedNodes:
    """The rows of the nodes that are tested. All other rows are in the extra node `n_nodes`."""

    rows: Rows
    node: Tensor  # (rows,) each row's node, numbered among the tested nodes.
    n_nodes: int
    flip_group: Tensor  # (rows,) rows with the same number flip together: one or more clusters.
    n_groups: int
    scores: Tensor  # (effects, rows) the scores, centred by node, times their cluster's draws.
    squared_norm: Tensor | None  # (1, rows) each efficient score's ‖z_i‖²; None for other scores.
    omega: Tensor  # (effects,) the weights of the effects.
    rounding: Tensor  # (effects, nodes) a norm √(Σ_k u_k²) up to this size is rounding error.

    def sums_by_group(self, bins: PackedBins) -> Tensor:
        """Return the sums of the scores, of shape (effects, nodes, flip groups, columns, bins)."""
        slot = torch.add(self.flip_group, self.node, alpha=self.n_groups)
        [table] = histograms(bins, slot, (self.n_nodes + 1) * self.n_groups, self.scores)
        return table.unflatten(1, (-1, self.n_groups))[:, :-1]

    def sums(self, bins: PackedBins, values: Tensor) -> Tensor:
        """Return the sums of `values` (1, rows), of shape (nodes, columns, bins)."""
        return histograms(bins, self.node, self.n_nodes + 1, values)[0][0, :-1]


def sequential_p_value(exceeded: Tensor, enough: int) -> Tensor:
    """Return Monte Carlo p-values that stay valid when the draws stop early.

    `exceeded` (nodes, draws) marks the draws that reach the observed statistic. If draw L is the
    h-th such draw, with h = `enough`, the p-value is h / L. With fewer than h such draws, it is
    (their number + 1) / (draws + 1). Source: Besag and Clifford (1991).
    """
    running = exceeded.cumsum(1)
    stopped_at = (running < enough).sum(1).double() + 1
    total = running[:, -1].double()
    return torch.where(total >= enough, enough / stopped_at, (total + 1) / (exceeded.shape[1] + 1))


def round_ends(criterion: str, alpha: float) -> tuple[int, ...]:
    """Return the numbers of sign flips at which to stop testing the nodes that cannot pass."""
    if criterion != "score":
        return 128, 256, 999
    return 64, 160, min(max(math.ceil(25 / alpha), 500), 20_000) - 1


def sign_flip_test(
    frontier: Frontier,
    tested: Tensor,
    searched: list[Searched],
    settings: Settings,
    *,
    best_gain: Tensor,
    goes_right: Tensor | None,
    at_roots: bool,
) -> SplitTest:
    """Test the best split of each node in `tested`, by flipping the signs of clusters.

    Args:
        frontier: the rows and their scores at the current depth.
        tested: the positions of the nodes to test.
        searched: all candidates that the search considered.
        settings: the options of the fit, with a `split_alpha`.
        best_gain: the gain of each node's best split. With criterion="score", it is the statistic.
        goes_right: for other criteria, a mask of the rows that the best splits send right.
        at_roots: whether these nodes are the roots.
    """
    unknown = frontier.psi.new_full((frontier.n_nodes,), torch.nan)
    if not len(tested):
        return SplitTest(unknown, unknown)
    assert settings.split_alpha is not None
    nodes = _tested_nodes(frontier, tested, settings)
    efficient = frontier.efficient is not None
    if goes_right is None:
        observed = take(best_gain, tested) * _EQUAL
    else:
        observed = _observed_statistic(nodes, goes_right) * _EQUAL
    sums, tile_node = _flippable_candidates(nodes, searched, tested, observed)
    categories = _category_tables(nodes, searched, tested)

    ends = round_ends(settings.criterion, settings.split_alpha)
    most_exceedances = int(settings.split_alpha * (ends[-1] + 1) + 1e-9)
    enough = max(most_exceedances, _FEWEST_EXCEEDANCES)
    maxima = observed.new_zeros(len(tested), ends[-1])
    for flips in flip_rounds(settings.seed, nodes.n_groups, ends, observed.device):
        active = (maxima[:, : flips.draws.start] >= observed[:, None]).sum(1) < enough
        active |= efficient and at_roots
        largest = flipped_maxima(sums, tile_node, active, flips.signs)
        for table in categories:
            _add_categorical_maxima(largest, nodes, table, active, flips.signs)
        maxima[:, flips.draws] = take(largest, flips.distinct)

    p_value = sequential_p_value(maxima >= observed[:, None], enough)
    critical = unknown
    if efficient:
        # Pad with infinity and 0, so that the order statistic exists for any `split_alpha`.
        padded_maxima = torch.nn.functional.pad(maxima, (1, 1))
        padded_maxima[:, 0] = torch.inf
        values = padded_maxima.topk(most_exceedances + 1, sorted=False).values.amin(1) / _EQUAL
        critical = unknown.index_copy(0, tested, values)
    return SplitTest(unknown.index_copy(0, tested, p_value), critical)


def _tested_nodes(frontier: Frontier, tested: Tensor, settings: Settings) -> _TestedNodes:
    rows, n_nodes = frontier.rows, len(tested)
    number = tested.new_full((frontier.n_nodes + 1,), n_nodes)
    node = take(number.index_copy_(0, tested, arange_like(n_nodes, tested)), frontier.node)
    flip_group = rows.cluster_rank_in(rows, MAX_FLIP_GROUPS)
    omega = frontier.psi.new_tensor(settings.weights)
    if frontier.efficient is not None:
        scores, squared_norm = rows.times_copies(frontier.psi), frontier.unit_terms
        rounding = scores.new_zeros(len(scores), n_nodes)
    else:
        scores = rows.times_copies(centre_scores(rows, frontier.psi, Groups(n_nodes + 1, node)))
        squared_norm = None
        rounding = 1e-9 * sum_by(scores.square(), node, n_nodes + 1)[:, :n_nodes].sqrt()
    n_groups = max_int(flip_group) + 1
    return _TestedNodes(
        rows, node, n_nodes, flip_group, n_groups, scores, squared_norm, omega, rounding
    )


def contributions(left: Tensor, share: Tensor) -> Tensor:
    """Return each cluster's u_k: its score sum in the left child, minus `share` of its total."""
    return torch.addcmul(left, share, left[..., -1:], value=-1)


def _studentise(u: Tensor, omega: Tensor, rounding: Tensor) -> Tensor:
    """Divide the clusters' contributions u_k by √(Σ_k u_k² / ω_e) in place. Axis 2 indexes k."""
    trailing = (1,) * (u.dim() - 2)
    norm = u.square().sum(2, keepdim=True).sqrt_()
    norm.masked_fill_(norm <= rounding.view(*rounding.shape, *trailing), torch.inf)
    return u.mul_(omega.sqrt().view(-1, 1, *trailing) / norm)


def _observed_statistic(nodes: _TestedNodes, goes_right: Tensor) -> Tensor:
    bins = pack_bins(goes_right[None], 2)
    left = running_sums(nodes.sums_by_group(bins), False)
    size = running_sums(nodes.sums(bins, nodes.rows.size[None]), False)
    u = contributions(left, (size / size[:, -1:])[:, None])[..., 0]
    return _studentise(u, nodes.omega, nodes.rounding).sum(2).square().sum(0)


def _flippable_candidates(
    nodes: _TestedNodes, searched: list[Searched], tested: Tensor, observed: Tensor
) -> tuple[Tensor, Tensor]:
    """Return each cluster's scaled contribution to each allowed split, for `flipped_maxima`."""
    parts, part_nodes = [], []
    for seen in searched:
        size = seen.sums.size.index_select(0, tested)
        columns = [size / size[:, -1:], seen.feasible.index_select(0, tested)]
        if nodes.squared_norm is not None:
            denominator = score_terms(*seen.sums.children())[1].index_select(0, tested)
            columns.append(denominator.masked_fill(denominator <= 0, torch.inf).rsqrt())
        for node_slice, left, (share, kept, *scale) in _left_sums_in_pieces(nodes, seen, columns):
            u = contributions(left, share[:, None])
            if scale:
                u = u.mul_(scale[0][:, None]).float()
            else:
                # A flipped statistic is largest when all the u_k have the same sign. Skip the
                # candidates that cannot reach the observed statistic even then.
                u = _studentise(u, nodes.omega, nodes.rounding[:, node_slice]).float()
                largest = u.abs().sum(2).square_().sum(0)
                kept = kept & (largest >= observed[node_slice, None] * _EQUAL)
            index = which(kept.flatten())
            parts.append(u.mT.flatten(1, 2).index_select(1, index))
            part_nodes.append(index // kept.shape[1] + node_slice.start)
    sums = parts[0] if len(parts) == 1 else torch.cat(parts, 1)
    return tile_by_node(sums, torch.cat(part_nodes), nodes.n_nodes)


def _left_sums_in_pieces(
    nodes: _TestedNodes, seen: Searched, values: list[Tensor]
) -> Iterator[tuple[slice, Tensor, list[Tensor]]]:
    """Sum the scores in each candidate's left child by cluster, in pieces that fit in the cache.

    A piece covers a few covariates and nodes. For each piece, yield the slice of its nodes, its
    sums (effects, nodes, flip groups, candidates), and its part of each tensor in `values`.
    """
    budget = device_budget(tuning.TILED, nodes.node.device)
    by_block = (each.split(seen.candidates.n_candidates, 1) for each in values)
    for block, *block_values in zip(seen.ordered_blocks, *by_block, strict=True):
        column_size = len(nodes.scores) * nodes.n_nodes * nodes.n_groups * block.width
        n_columns = max(1, budget // column_size)
        shape = 1 + block.has_missing, len(block.bins), block.width
        by_columns = (each.unflatten(1, shape).split(n_columns, 2) for each in block_values)
        for bins, *parts in zip(block.bins.split(n_columns), *by_columns, strict=True):
            is_whole = len(bins) == len(block.bins)
            table = nodes.sums_by_group(block.packed if is_whole else pack_bins(bins, block.width))
            step = max(1, budget // (2 * table[:, 0].numel()))
            for start in range(0, nodes.n_nodes, step):
                node_slice = slice(start, start + step)
                left = running_sums(table[:, node_slice], block.has_missing)
                yield node_slice, left, [part[node_slice].flatten(1) for part in parts]


@dataclass(frozen=True)
class _CategoryTable:
    """Sums by category, with one entry per pair of a node and a categorical covariate."""

    node: Tensor  # (entries,) the node of each entry.
    sums: Tensor  # (effects, entries, flip groups, categories) the sums of the scores.
    size: Tensor  # (entries, categories) the weighted number of units.
    squared_norm: Tensor  # (entries, categories) the efficient scores' Σ ‖z_i‖²; otherwise unused.


def _category_tables(
    nodes: _TestedNodes, searched: list[Searched], tested: Tensor
) -> list[_CategoryTable]:
    def tabulate(block: Binned, feasible: Tensor) -> _CategoryTable:
        feasible = feasible.view(nodes.n_nodes, 1 + block.has_missing, len(block.bins), -1)
        node, column = feasible.any(3).any(1).nonzero().unbind(1)
        sums = nodes.sums_by_group(block.packed).transpose(2, 3)[:, node, column]
        size = squared_norm = nodes.sums(block.packed, nodes.rows.size[None])[node, column]
        if nodes.squared_norm is not None:
            squared_norm = nodes.sums(block.packed, nodes.squared_norm)[node, column]
        return _CategoryTable(node, sums, size, squared_norm)

    return [
        tabulate(block, feasible.index_select(0, tested))
        for seen in searched
        for block, feasible in zip(
            seen.candidates.blocks,
            seen.feasible.split(seen.candidates.n_candidates, 1),
            strict=True,
        )
        if block.categorical
    ]


def _add_categorical_maxima(
    maxima: Tensor, nodes: _TestedNodes, table: _CategoryTable, active: Tensor, signs: Tensor
) -> None:
    """Update `maxima` (nodes, draws) in place with the flipped statistics of categorical splits.

    The order of the categories is part of the search, so they are sorted again after every flip.
    """
    if not len(entries := which(take(active, table.node))):
        return
    node, sums = take(table.node, entries), table.sums.index_select(1, entries)
    size, squared_norm = table.size[entries, None], table.squared_norm[entries, None]
    efficient = nodes.squared_norm is not None
    cost = len(sums) * sums.numel() // (nodes.n_groups if efficient else 1)
    found = []
    for flips in signs.T.split(max(1, 4 * device_budget(tuning.FLIPS, signs.device) // cost)):
        totals = flips @ sums  # (effects, entries, flips, categories) the flipped score sums.
        # Each effect sorts the categories differently, so the arrays below have an axis for that.
        order = safe_divide(totals, size).argsort(dim=3, stable=True).transpose(0, 1)

        def in_order(values: Tensor, order: Tensor = order) -> Tensor:
            return values.take_along_dim(order.view(*[1] * (values.dim() - 4), *order.shape), -1)

        n_left = in_order(size[:, None]).cumsum_(-1)
        if efficient:
            left_sum = in_order(totals[:, :, None]).cumsum_(-1)
            left = Leaf(n_left, left_sum, in_order(squared_norm[None, :, None]).cumsum_(-1))
            statistic = score_statistic(left, Leaf(*(part[..., -1:] - part for part in left)))
        else:
            flipped = sums.transpose(1, 2)[:, :, :, None, None] * flips.T[:, None, None, :, None]
            u = contributions(in_order(flipped).cumsum_(-1), n_left / n_left[..., -1:])
            u = _studentise(u.transpose(1, 2), nodes.omega, nodes.rounding[:, node])
            statistic = u.sum(2).square().sum(0)
        found.append(statistic.amax((1, 3)))
    largest = torch.cat(found, 1)
    maxima.scatter_reduce_(0, node[:, None].expand_as(largest), largest, "amax")
