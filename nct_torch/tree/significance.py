"""A null for the best split of a node: a multiplier bootstrap of the largest studentised gain.

For a candidate that sends the share f of a node left, cluster k contributes
`u_k = Σ (1[left] - f) (ψ_i - mean ψ)` over its units in the node. The studentised gain is
`(Σ u_k)² / Σ u_k²`, averaged over effects by their weights. If the effects do not vary, each u_k is
centred, and flipping the signs of whole clusters imitates new data whatever the dependence within them.
The same flips serve every candidate, so their maximum allows for the search.
"""

import torch
from torch import Tensor

from nct_torch._tensors import count_up, largest, mix, nest, seed_key, sum_by, take
from nct_torch.estimation.rows import Rows
from nct_torch.tree.bins import Block

DRAWS = 999
_LANES = 64  # more clusters than this are flipped in this many groups
_ELEMENTS_AT_ONCE = 500_000


class Multipliers:
    """The bootstrap of one level."""

    def __init__(
        self,
        rows: Rows,
        node: Tensor,
        nodes: int,
        psi: Tensor,
        weights: tuple[float, ...],
        seed: int,
    ):
        self.rows, self.node, self.nodes = rows, node, nodes
        self.lane = rows.rank_among(rows) % _LANES
        self.lanes = largest(self.lane) + 1
        size = sum_by(rows.copies, node, nodes + 1).clamp(min=1)
        self.centred = rows.weigh(psi - take(sum_by(rows.weigh(psi), node, nodes + 1) / size, node))
        self.floor = (
            1e-9 * sum_by(self.centred.square(), node, nodes + 1)[:, :nodes].sqrt() + 1e-300
        )
        self.root_weights = psi.new_tensor(weights).sqrt()
        keys = mix(mix(seed_key(seed, node.device), -1), count_up(self.lanes, node))
        self.signs = (mix(keys[:, None], count_up(DRAWS, node)) & 2).double() - 1  # (lanes, draws)

    def _slot(self, block: Block) -> Tensor:
        return nest(self.node, block.bins, block.width, self.nodes + 1)

    def _by_lane(self, block: Block) -> Tensor:
        """(effects, columns, nodes, width, lanes) sums of centred scores."""
        slot = self._slot(block).long() * self.lanes + self.lane
        sums = sum_by(
            self.centred[:, None].expand(-1, len(slot), -1),
            slot,
            (self.nodes + 1) * block.width * self.lanes,
        )
        return sums.unflatten(2, (-1, block.width, self.lanes))[:, :, : self.nodes]

    def _studentise(self, running: Tensor, sizes: Tensor) -> Tensor:
        """From left sums (effects, ..., nodes, width, lanes) to each u_k over its norm, times √weight."""
        u = running - (sizes / sizes[..., -1:])[..., None] * running[..., -1:, :]
        norm = u.norm(dim=-1, keepdim=True)
        middle = (1,) * (u.dim() - 4)
        norm = norm.masked_fill(norm <= self.floor.view(len(u), *middle, -1, 1, 1), torch.inf)
        return u * (self.root_weights.view(-1, *middle, 1, 1, 1) / norm)

    def test(
        self, given: Block, ordered: Block, sizes: Tensor, feasible: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The statistic of each of a block's candidates (candidates, nodes), and the null maxima (nodes, draws)."""
        sizes, feasible = (own.unflatten(0, (-1, given.width)).mT for own in (sizes, feasible))
        statistic, maxima = self._cutoffs(ordered, sizes, feasible)
        if given.cutoffs is None:
            usable = (
                feasible.any(2).view(1 + given.gaps, len(given.bins), -1, self.nodes).any(2).any(0)
            )
            maxima = torch.maximum(maxima, self._categories(given, usable))
        return statistic.mT.flatten(0, 1), maxima

    def _cutoffs(self, block: Block, sizes: Tensor, feasible: Tensor) -> tuple[Tensor, Tensor]:
        sums = self._by_lane(block)
        sums = torch.cat([sums, sums.roll(1, 3)], 1) if block.gaps else sums
        u = self._studentise(sums.cumsum(3), sizes) * feasible[..., None]
        statistic = u.sum(4).square().sum(0)
        u, node = (
            u.permute(0, 2, 1, 3, 4)[:, feasible.transpose(0, 1)],
            feasible.transpose(0, 1).nonzero()[:, :1],
        )
        maxima, step = u.new_zeros(self.nodes, DRAWS), max(1, _ELEMENTS_AT_ONCE // (DRAWS * len(u)))
        for part, owner in zip(u.split(step, 1), node.split(step), strict=True):
            flipped = (part @ self.signs).square_().sum(0)
            maxima.scatter_reduce_(0, owner.expand_as(flipped), flipped, "amax")
        return statistic, maxima

    def _categories(self, block: Block, usable: Tensor) -> Tensor:
        """The null maxima of categorical columns, whose order is part of the search and is found anew in each draw."""
        sums = self._by_lane(block)
        slot = self._slot(block)
        counts = sum_by(self.rows.copies.expand_as(slot), slot, (self.nodes + 1) * block.width)
        counts = counts.unflatten(1, (-1, block.width))[:, : self.nodes]
        maxima = []
        for signs in self.signs.T.split(
            max(1, 4 * _ELEMENTS_AT_ONCE // (len(sums) * sums.numel()))
        ):
            flipped = (
                sums[:, None] * signs[:, None, None, None]
            )  # (effects, draws, columns, nodes, width, lanes)
            order = (flipped.sum(5) / counts.clamp(min=1)).argsort(
                dim=4, stable=True
            )  # by each effect in turn
            running = flipped[:, None].take_along_dim(order[None, ..., None], 5).cumsum(5)
            u = self._studentise(running, counts.expand_as(order).gather(4, order).cumsum(4))
            maxima.append((u.sum(6).square().sum(0).amax((0, 4)) * usable).amax(1))
        return torch.cat(maxima).T
