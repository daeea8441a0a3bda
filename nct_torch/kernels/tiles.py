"""Matrix products within groups of different sizes, computed as one batched product.

The items are sorted by group, and each group is padded with zeros to a whole number of tiles of
equal length. Every tile then belongs to one group.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from nct_torch import _tuning as tuning
from nct_torch.kernels.chunks import device_budget
from nct_torch.kernels.tensors import arange_like, offsets, sum_by, take

_SHORTEST_TILE = 16
_LONGEST_TILE = 4096


@dataclass(frozen=True)
class Tiles:
    """A layout of items in equal-length tiles, each from one group: (channels, tiles, length)."""

    item: Tensor  # (tiles * length,) the item at each position; 0 for padding.
    padding: Tensor  # The positions that hold no item.
    position: Tensor  # (items,) the position of each item.
    group: Tensor  # (tiles,) the group that each tile belongs to.
    n_groups: int
    length: int

    def arrange(self, values: Tensor) -> Tensor:
        """Lay `values` (channels, items) out in tiles."""
        tiled = take(values, self.item).index_fill_(1, self.padding, 0)
        return tiled.unflatten(1, (-1, self.length))

    def restore(self, tiled: Tensor) -> Tensor:
        """Undo `arrange`: put tiled values back in the items' order, as (channels, items)."""
        return take(tiled.flatten(1), self.position)

    def sum(self, tiled: Tensor) -> Tensor:
        """Sum tiled values within each group. The result has the shape (channels, groups)."""
        return sum_by(tiled.sum(2), self.group, self.n_groups)

    def gram(self, tiled: Tensor) -> Tensor:
        """Return each group's Gram matrix Σ x xᵀ, of shape (groups, channels, channels)."""
        by_tile = tiled.transpose(0, 1)
        sums = tiled.new_zeros(self.n_groups, len(tiled), len(tiled))
        return sums.index_add_(0, self.group, by_tile @ by_tile.mT)

    def multiply(self, matrices: Tensor, tiled: Tensor) -> Tensor:
        """Multiply each item's vector by its group's matrix, of shape (outputs, channels)."""
        return (matrices.index_select(0, self.group) @ tiled.transpose(0, 1)).transpose(0, 1)

    def gram_of_rows(self, table: Tensor, row: Tensor) -> Tensor:
        """Return each group's Gram matrix Σ x xᵀ, where item i has x = `table[row[i]]`."""
        sums = table.new_zeros(self.n_groups, table.shape[1], table.shape[1])
        for group, values in self._pieces(table, row):
            sums.index_add_(0, group, values.mT @ values)
        return sums

    def multiply_rows(self, matrices: Tensor, table: Tensor, row: Tensor) -> Tensor:
        """Multiply each item's vector `table[row[i]]` by its group's matrix, in tiled layout."""
        pieces = self._pieces(table, row)
        products = [matrices.index_select(0, group) @ values.mT for group, values in pieces]
        return torch.cat(products).transpose(0, 1)

    def _pieces(self, table: Tensor, row: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield a few tiles at a time: their groups, and their values (tiles, length, channels).

        A wide table is never copied whole, and each piece stays in the cache while it is used.
        The last row of `table` must be 0, because it is used as the padding.
        """
        row = take(row, self.item).index_fill_(0, self.padding, len(table) - 1)
        step = max(1, device_budget(tuning.TILED, row.device) // (self.length * table.shape[1]))
        for group, rows in zip(self.group.split(step), row.split(step * self.length), strict=True):
            yield group, table.index_select(0, rows).view(-1, self.length, table.shape[1])


def make_tiles(group: Tensor, n_groups: int) -> Tiles:
    """Assign the items to tiles of equal length, so that each tile holds items of one `group`."""
    counts = torch.bincount(group, minlength=n_groups)
    # An average group fills four to eight tiles, so padding adds 6% to 12% to the work.
    length = 1 << (len(group) // (8 * n_groups) + 1).bit_length()
    length = min(max(length, _SHORTEST_TILE), _LONGEST_TILE)
    n_tiles = (counts + length - 1) // length
    tile_group = torch.repeat_interleave(n_tiles)

    sorted_group, order = (group.short() if n_groups < 2**15 else group).sort(stable=True)
    shift = offsets(n_tiles)[:-1] * length - offsets(counts)[:-1]
    sorted_position = take(shift, sorted_group.int()).add_(arange_like(len(group), group))
    item = order.new_full((len(tile_group) * length,), -1).scatter_(0, sorted_position, order)
    padding = (item < 0).nonzero().squeeze(1)
    position = torch.empty_like(order).scatter_(0, order, sorted_position)
    return Tiles(item.clamp_(min=0), padding, position, tile_group, n_groups, length)
