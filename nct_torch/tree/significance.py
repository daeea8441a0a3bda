"""The test of a node's best split: a multiplier bootstrap of the largest studentised gain.

If the effects do not vary within the node, each cluster's contribution to a split is centred.
Flipping the signs of whole clusters then imitates new data, whatever the dependence within them.
The same flips serve every candidate, so their maximum allows for the search.
"""

import torch
from torch import Tensor

from nct_torch import _tuning as tuning
from nct_torch._tensors import count_up, largest, mix, nest, offsets, seed_key, sum_by, take, which
from nct_torch.estimation.rows import Groups, Rows
from nct_torch.estimation.variance import centre
from nct_torch.tree.bins import Binned
from nct_torch.tree.search import Searched

DRAWS = 999
_ROUNDS = (0, 128, 256, DRAWS)  # after each round of draws, nodes that have failed drop out
_MOST_GROUPS = 64  # more clusters than this are flipped in this many groups
_FEWEST_EXCEEDANCES = 10
_EQUAL = 1 - 1e-5  # a flip this near the observed statistic equals it: flips are in float32
_TILE = 16  # a node's candidates are compared this many at a time


def contributions(left: Tensor, whole: Tensor, share: Tensor, floor: Tensor) -> Tensor:
    """u_k / √(Σ_k u_k²), where u_k = Σ_i in k (1[i goes left] - f) (ψ_i - mean ψ).

    The studentised gain is (Σ_k u_k)² / Σ_k u_k², averaged over effects by their weights. Source:
    the multiplier bootstrap of a maximum, as in Chernozhukov, Chetverikov and Kato (2013).

    Args:
        left, whole: (..., clusters) sums of centred scores in the left child, and in the node.
        share: (..., 1) f, the share of the node that goes left.
        floor: (..., 1) a norm up to this is the rounding of 0.
    """
    u = torch.addcmul(left, share, whole, value=-1)
    norm = torch.linalg.vector_norm(u, dim=-1, keepdim=True)
    return u.div_(norm.masked_fill_(norm <= floor, torch.inf))


def sequential_p_value(exceeded: Tensor, enough: int) -> Tensor:
    """h / L if the h-th exceedance came at draw L, and else (exceedances + 1) / (draws + 1).

    So drawing may stop at the h-th. Source: Besag and Clifford (1991). `exceeded` is (nodes, draws).
    """
    running = exceeded.cumsum(1)
    stopped_at = (running < enough).sum(1).double() + 1
    total = running[:, -1].double()
    return torch.where(total >= enough, enough / stopped_at, (total + 1) / (DRAWS + 1))


class SplitTest:
    """The test at one level, of the `nodes` whose rows these are; the last node is for the rest."""

    def __init__(
        self, rows: Rows, node: Tensor, nodes: int, psi: Tensor, omega: tuple[float, ...], seed: int
    ):
        self.rows = rows
        self.node = node
        self.nodes = nodes
        self.group = rows.rank_among(rows) % _MOST_GROUPS
        self.groups = largest(self.group) + 1
        self.centred = rows.weigh(centre(rows, psi, Groups(nodes + 1, node)))
        self.floor = 1e-9 * sum_by(self.centred.square(), node, nodes + 1)[:, :nodes].sqrt()
        self.omega = psi.new_tensor(omega)
        keys = mix(mix(seed_key(seed, node.device), -1), count_up(self.groups, node))
        self.signs = (mix(keys[:, None], count_up(DRAWS, node)) & 2).double() - 1  # (groups, draws)

    def p_values(self, right: Tensor, searched: list[Searched], alpha: float) -> Tensor:
        """(nodes,) for the splits that send the rows `right`."""
        observed = self._statistic(right) * _EQUAL
        rivals = [self._rivals(own, observed) for own in searched]
        categories = [_Categories(self, own) for own in searched if own.block.categorical]
        enough = max(int(alpha * (DRAWS + 1) + 1e-9), _FEWEST_EXCEEDANCES)

        exceeded = (observed == 0)[:, None].repeat(1, DRAWS)
        for start, stop in zip(_ROUNDS, _ROUNDS[1:], strict=False):
            live = exceeded.sum(1) < enough
            # A flip and its opposite give the same statistic, and few clusters have few flips.
            signs = self.signs[:, start:stop]
            signs, draw = (signs * signs[0]).unique(dim=1, return_inverse=True)
            maxima = signs.new_zeros(self.nodes, signs.shape[1])
            for u, owner in rivals:
                self._raise_maxima(maxima, u, owner, live, signs)
            for own in categories:
                own.raise_maxima(maxima, live, signs)
            exceeded[:, start:stop] |= take(maxima >= observed[:, None], draw)
        return sequential_p_value(exceeded, enough)

    def by_bin(self, bins: Tensor, width: int) -> tuple[Tensor, Tensor]:
        """Centred scores (effects, columns, nodes, width, groups), and sizes without the groups."""
        slot = nest(self.node, bins, width, self.nodes + 1).long()
        slots = (self.nodes + 1) * width
        sizes = sum_by(self.rows.size.expand_as(slot), slot, slots).unflatten(1, (-1, width))
        return self._sums_by_bin(bins, width), sizes[:, : self.nodes]

    def _sums_by_bin(self, bins: Tensor, width: int) -> Tensor:
        start = torch.add(self.group, self.node, alpha=width * self.groups)
        slot = torch.add(start, bins, alpha=self.groups)
        values = self.centred[:, None].expand(-1, len(slot), -1)
        sums = sum_by(values, slot, (self.nodes + 1) * width * self.groups)
        return sums.unflatten(2, (-1, width, self.groups))[:, :, : self.nodes]

    def _statistic(self, right: Tensor) -> Tensor:
        sums, sizes = self.by_bin(right[None].int(), 2)
        share = (sizes[0, :, 0] / sizes[0].sum(1))[:, None]
        u = contributions(sums[:, 0, :, 0], sums[:, 0].sum(2), share, self.floor[..., None])
        return self.omega @ u.sum(2).square()

    def _rivals(self, searched: Searched, observed: Tensor) -> tuple[Tensor, Tensor]:
        """The candidates that some flip could lift to the observed statistic, sorted by node:
        their contributions times √ω, (effects, rivals, groups), and their nodes."""
        block = searched.ordered
        sums = self._sums_by_bin(block.bins, block.width)
        if block.gaps:
            sums = torch.cat([sums, sums.roll(1, 3)], 1)
        sums = sums.cumsum_(3)
        n_left = searched.n_left.unflatten(1, (-1, block.width)).transpose(0, 1)
        share = (n_left / n_left[..., -1:])[..., None]
        u = contributions(sums, sums[..., -1:, :], share, self.floor[:, None, :, None, None])

        # No flip does better than the one that makes every u_k positive.
        best = torch.linalg.vector_norm(u, 1, dim=-1).square_().flatten(1)
        best = (self.omega @ best).view_as(n_left).transpose(0, 1).flatten(1)
        rival = which((searched.feasible & (best >= observed[:, None])).flatten())
        node, candidate = rival // best.shape[1], rival % best.shape[1]
        place = (
            candidate // block.width * self.nodes + node
        ) * block.width + candidate % block.width
        u = u.flatten(1, 3).index_select(1, place)
        return u.mul_(self.omega.sqrt()[:, None, None]).float(), node

    def _raise_maxima(
        self, maxima: Tensor, u: Tensor, node: Tensor, live: Tensor, signs: Tensor
    ) -> None:
        """Raise each live node's `maxima` (nodes, flips) to its rivals' flipped statistics."""
        kept = which(take(live, node))
        if not len(kept):
            return
        node = take(node, kept)
        # Fill up each node's rivals to whole tiles, whose maxima are far cheaper than a scatter's.
        rivals = torch.bincount(node, minlength=self.nodes)
        tile = min(max(len(kept) // (4 * self.nodes), 1), _TILE)
        tiles = (rivals + tile - 1) // tile
        shift = offsets(tiles)[:-1] * tile - offsets(rivals)[:-1]
        owner = torch.repeat_interleave(tiles)
        tiled = u.new_zeros(len(u), len(owner) * tile, self.groups)
        tiled.index_copy_(1, count_up(len(kept), kept) + take(shift, node), u.index_select(1, kept))

        flips = signs.float()
        step = max(1, tuning.FLIPS // (flips.shape[1] * len(u) * tile))
        with torch.autocast(u.device.type, enabled=False):
            for part, own in zip(tiled.split(step * tile, 1), owner.split(step), strict=True):
                first, *others = part @ flips
                statistic = first.square_()
                for other in others:
                    statistic.addcmul_(other, other)
                top = statistic.view(len(own), tile, -1).amax(1).double()
                maxima.scatter_reduce_(0, own[:, None].expand_as(top), top, "amax")


class _Categories:
    """Categorical columns, whose order is part of the search and so is found anew in each flip."""

    def __init__(self, test: SplitTest, searched: Searched):
        block: Binned = searched.block
        self.test = test
        self.sums, self.sizes = test.by_bin(block.bins, block.width)
        feasible = searched.feasible.view(test.nodes, 1 + block.gaps, len(block.bins), -1)
        self.usable = feasible.any(3).any(1).T  # (columns, nodes)

    def raise_maxima(self, maxima: Tensor, live: Tensor, signs: Tensor) -> None:
        column, node = (self.usable & live).nonzero().unbind(1)
        if not len(node):
            return
        sums = self.sums[:, column, node]  # (effects, cases, width, groups)
        sizes = self.sizes[column, node]
        floor = self.test.floor[:, node][:, None, None, :, None, None]
        found = []
        for flips in signs.T.split(max(1, 4 * tuning.FLIPS // (len(sums) * sums.numel()))):
            flipped = sums[:, None] * flips[:, None, None]  # (effects, flips, cases, width, groups)
            means = flipped.sum(4) / sizes.masked_fill(sizes == 0, 1)
            order = means.argsort(dim=3, stable=True)  # by each effect in turn
            left = flipped[:, None].take_along_dim(order[None, ..., None], 4).cumsum(4)
            n_left = sizes.expand_as(order).gather(3, order).cumsum(3)
            share = (n_left / n_left[..., -1:])[..., None]
            u = contributions(left, left[..., -1:, :], share, floor)
            found.append(torch.tensordot(self.test.omega, u.sum(5).square(), 1).amax((0, 3)))
        top = torch.cat(found).T
        maxima.scatter_reduce_(0, node[:, None].expand_as(top), top, "amax")
