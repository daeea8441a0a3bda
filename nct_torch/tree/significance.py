"""The test of a node's best split: a multiplier bootstrap of the largest studentised gain.

If the effects do not vary within the node, each cluster's contribution to a split is centred.
Flipping the signs of whole clusters then imitates new data, whatever the dependence within them.
The same flips serve every candidate, so their maximum allows for the search.
"""

from functools import lru_cache

import torch
from torch import Tensor

from nct_torch import _tuning as tuning
from nct_torch.estimation.rows import Groups, Rows
from nct_torch.estimation.variance import centre
from nct_torch.kernels.random import hash_key, seed_key
from nct_torch.kernels.tensors import arange_like, flat_index, max_int, offsets, sum_by, take, which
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
        left, whole: (effects, clusters, ...) sums of centred scores in the left child and the node.
        share: f, the share of the node that goes left.
        floor: a norm up to this is the rounding of 0.
    """
    u = torch.addcmul(left, share, whole, value=-1)
    norm = u.square().sum(1, keepdim=True).sqrt_()
    return u.mul_(norm.masked_fill_(norm <= floor, torch.inf).reciprocal_())


def sequential_p_value(exceeded: Tensor, enough: int) -> Tensor:
    """h / L if the h-th exceedance came at draw L, and else (exceedances + 1) / (draws + 1).

    So drawing may stop at the h-th. `exceeded` is (nodes, draws).
    Source: Besag and Clifford (1991).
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
        group = rows.rank_among(rows) % _MOST_GROUPS
        self.groups = max_int(group) + 1
        self._place = torch.add(node, group, alpha=nodes + 1)
        self.centred = rows.times_copies(centre(rows, psi, Groups(nodes + 1, node)))
        self.floor = 1e-9 * sum_by(self.centred.square(), node, nodes + 1)[:, :nodes].sqrt()
        self.omega = psi.new_tensor(omega)
        self.seed = seed

    def p_values(self, right: Tensor, searched: list[Searched], alpha: float) -> Tensor:
        """(nodes,) for the splits that send the rows `right`."""
        observed = self._statistic(right) * _EQUAL
        u, owner = zip(*(self._rivals(own, observed) for own in searched), strict=True)
        rivals = _Rivals(torch.cat(u, 1), torch.cat(owner), self.nodes)
        categories = [_Categories(self, own) for own in searched if own.block.categorical]
        enough = max(int(alpha * (DRAWS + 1) + 1e-9), _FEWEST_EXCEEDANCES)

        exceeded = (observed == 0)[:, None].repeat(1, DRAWS)
        for draws, signs, flip in _rounds(self.seed, self.groups, observed.device):
            live = exceeded.sum(1) < enough
            maxima = rivals.maxima(live, signs)
            for own in categories:
                own.raise_maxima(maxima, live, signs)
            exceeded[:, draws] |= take(maxima >= observed[:, None], flip)
        return sequential_p_value(exceeded, enough)

    def sums_by_bin(self, bins: Tensor, width: int) -> Tensor:
        """Of the centred scores: (effects, groups, columns, nodes, width)."""
        slot = bins.to(torch.int64, copy=True).add_(self._place, alpha=width)
        values = self.centred[:, None].expand(-1, len(slot), -1)
        sums = sum_by(values, slot, self.groups * (self.nodes + 1) * width)
        return sums.unflatten(2, (self.groups, -1, width)).transpose(1, 2)[..., : self.nodes, :]

    def sizes_by_bin(self, bins: Tensor, width: int) -> Tensor:
        """(columns, nodes, width)."""
        slot = flat_index(self.node, bins, width, self.nodes + 1).long()
        sizes = sum_by(self.rows.size.expand_as(slot), slot, (self.nodes + 1) * width)
        return sizes.unflatten(1, (-1, width))[:, : self.nodes]

    def _statistic(self, right: Tensor) -> Tensor:
        sums = self.sums_by_bin(right[None], 2)[:, :, 0]
        sizes = self.sizes_by_bin(right[None], 2)[0]
        u = contributions(
            sums[..., 0], sums.sum(3), sizes[:, 0] / sizes.sum(1), self.floor[:, None]
        )
        return self.omega @ u.sum(1).square()

    def _rivals(self, searched: Searched, observed: Tensor) -> tuple[Tensor, Tensor]:
        """The candidates that some flip could lift to the observed statistic: their contributions
        times √ω, (effects, rivals, groups), and their nodes."""
        block = searched.ordered
        sums = self.sums_by_bin(block.bins, block.width)
        if block.gaps:
            sums = torch.cat([sums, sums.roll(1, 4)], 2)
        sums = sums.cumsum(4)
        n_left, feasible = (
            own.unflatten(1, (-1, block.width)).transpose(0, 1).contiguous()
            for own in (searched.n_left, searched.feasible)
        )
        floor = self.floor[:, None, None, :, None]
        u = contributions(sums, sums[..., -1:], n_left / n_left[..., -1:], floor).float().flatten(2)

        # No flip does better than the one that makes every u_k positive.
        best = (u.abs().sum(1).square_() * self.omega[:, None]).sum(0).view_as(n_left)
        rival = which((feasible & (best >= observed[:, None] * _EQUAL)).flatten())
        u = u.mT.index_select(1, rival).mul_(self.omega.sqrt().float()[:, None, None])
        return u, rival // block.width % self.nodes


@lru_cache(maxsize=64)
def _rounds(seed: int, groups: int, device: torch.device) -> list[tuple[slice, Tensor, Tensor]]:
    """Each round's draws, its distinct flips (groups, flips), and each draw's among those.

    A flip and its opposite give the same statistic, and few clusters have few flips.
    """
    key = hash_key(seed_key(seed, device), -1)
    keys = hash_key(key, arange_like(groups, key))
    signs = (hash_key(keys[:, None], arange_like(DRAWS, key)) & 2).double() - 1
    signs *= signs[0].clone()
    rounds = []
    for draws in map(slice, _ROUNDS, _ROUNDS[1:]):
        codes = ((signs[:, draws] > 0).long() << arange_like(groups, key)[:, None]).sum(0)
        distinct, flip = codes.unique(return_inverse=True)
        flips = ((distinct >> arange_like(groups, key)[:, None]) & 1).double() * 2 - 1
        rounds.append((draws, flips, flip))
    return rounds


class _Rivals:
    """Each node's rivals, filled up to whole tiles, whose maxima are cheaper than a scatter's."""

    def __init__(self, u: Tensor, node: Tensor, nodes: int):
        self.nodes = nodes
        node, order = node.sort(stable=True)
        rivals = torch.bincount(node, minlength=nodes)
        tile = min(max(len(node) // (4 * nodes), 1), _TILE)
        tiles = (rivals + tile - 1) // tile
        self.owner = torch.repeat_interleave(tiles)
        shift = offsets(tiles)[:-1] * tile - offsets(rivals)[:-1]
        place = torch.empty_like(order).scatter_(
            0, order, arange_like(len(node), node) + take(shift, node)
        )
        self.u = u.new_zeros(len(u), len(self.owner) * tile, u.shape[2]).index_copy_(1, place, u)
        self.u = self.u.unflatten(1, (len(self.owner), tile))

    def maxima(self, live: Tensor, signs: Tensor) -> Tensor:
        """(nodes, flips) the largest flipped statistic of each node that is still `live`."""
        if not (alive := take(live, self.owner)).all():
            self.owner = take(self.owner, which(alive))
            self.u = self.u.index_select(1, which(alive))
        flips = signs.float()
        maxima = flips.new_zeros(self.nodes, flips.shape[1])
        if not len(self.owner):
            return maxima.double()
        step = max(1, tuning.FLIPS // (flips.shape[1] * len(self.u) * self.u.shape[2]))
        with torch.autocast(flips.device.type, enabled=False):
            for part, owner in zip(self.u.split(step, 1), self.owner.split(step), strict=True):
                statistic = (part[0] @ flips).square_()
                for other in part[1:]:
                    flipped = other @ flips
                    statistic.addcmul_(flipped, flipped)
                top = statistic.amax(1)
                maxima.scatter_reduce_(0, owner[:, None].expand_as(top), top, "amax")
        return maxima.double()


class _Categories:
    """Categorical columns, whose order is part of the search and so is found anew in each flip."""

    def __init__(self, test: SplitTest, searched: Searched):
        block: Binned = searched.block
        self.test = test
        self.sums = test.sums_by_bin(block.bins, block.width)
        self.sizes = test.sizes_by_bin(block.bins, block.width)
        feasible = searched.feasible.view(test.nodes, 1 + block.gaps, len(block.bins), -1)
        self.usable = feasible.any(3).any(1).T  # (columns, nodes)

    def raise_maxima(self, maxima: Tensor, live: Tensor, signs: Tensor) -> None:
        column, node = (self.usable & live).nonzero().unbind(1)
        if not len(node):
            return
        sums = self.sums[:, :, column, node].mT[..., None]  # (effects, groups, width, cases, 1)
        sizes = self.sizes[column, node].T[..., None]
        floor = self.test.floor[:, None, None, None, node, None]
        found = []
        for flips in signs.split(max(1, 4 * tuning.FLIPS // (len(sums) * sums.numel())), 1):
            flipped = sums * flips[:, None, None]  # (effects, groups, width, cases, flips)
            means = flipped.sum(1) / sizes.masked_fill(sizes == 0, 1)
            order = means.argsort(dim=1, stable=True)  # by each effect in turn
            left = flipped[:, :, None].take_along_dim(order[None, None], 3).cumsum(3)
            n_left = sizes.expand_as(order).gather(1, order).cumsum(1)
            u = contributions(left, left[:, :, :, -1:], n_left / n_left[:, -1:], floor)
            found.append(torch.tensordot(self.test.omega, u.sum(1).square(), 1).amax((0, 1)))
        top = torch.cat(found, 1)
        maxima.scatter_reduce_(0, node[:, None].expand_as(top), top, "amax")
