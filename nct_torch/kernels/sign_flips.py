"""Flip the signs of clusters' sums, and find the largest statistic over candidate splits."""

from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor

from nct_torch import _tuning as tuning
from nct_torch.kernels.chunks import device_budget
from nct_torch.kernels.random import hash_key, seed_key
from nct_torch.kernels.tensors import arange_like, offsets, take, which

MAX_FLIP_GROUPS = 64  # Each group of clusters gets one random sign, stored as a bit of an int64.
_LONGEST_TILE = 64


@dataclass(frozen=True)
class FlipRound:
    """A batch of random sign vectors. Vectors that are equal or opposite are stored only once."""

    draws: slice
    signs: Tensor  # (groups, distinct draws) the sign, +1 or -1, of each group of clusters.
    distinct: Tensor  # (draws,) the column of `signs` for each draw.


@lru_cache(maxsize=64)
def flip_rounds(
    seed: int, n_groups: int, stops: tuple[int, ...], device: torch.device
) -> list[FlipRound]:
    """Draw random signs for groups of clusters, in batches. `stops` lists where each batch ends.

    A group's signs do not depend on how many other groups there are.
    """
    key = hash_key(seed_key(seed, device), -1)
    group = arange_like(n_groups, key)[:, None]
    positive = (hash_key(hash_key(key, group), arange_like(stops[-1], key)) & 2) > 0
    codes = ((positive == positive[:1]).long() << group).sum(0)
    rounds = []
    for draws in map(slice, (0, *stops), stops):
        distinct_codes, distinct = codes[draws].unique(return_inverse=True)
        rounds.append(FlipRound(draws, ((distinct_codes >> group) & 1).double() * 2 - 1, distinct))
    return rounds


def tile_by_node(sums: Tensor, node: Tensor, n_nodes: int) -> tuple[Tensor, Tensor]:
    """Arrange the `sums` (dimensions, candidates, groups) of many nodes for `flipped_maxima`.

    Each node's candidate splits are cut into zero-padded runs of equal length, called tiles. A
    maximum per tile is much faster than a scatter by node. Returns the tiles and each tile's node.
    """
    node, order = node.sort(stable=True)
    counts = torch.bincount(node, minlength=n_nodes)
    length = min(max(len(node) // (4 * n_nodes), 1), _LONGEST_TILE)
    n_tiles = (counts + length - 1) // length
    tile_node = torch.repeat_interleave(n_tiles)
    shift = offsets(n_tiles)[:-1] * length - offsets(counts)[:-1]
    sorted_position = arange_like(len(node), node) + take(shift, node)
    position = torch.empty_like(order).scatter_(0, order, sorted_position)
    tiled = sums.new_zeros(len(sums), len(tile_node) * length, sums.shape[2])
    return tiled.index_copy_(1, position, sums).unflatten(1, (len(tile_node), length)), tile_node


def flipped_maxima(sums: Tensor, tile_node: Tensor, active: Tensor, signs: Tensor) -> Tensor:
    """Return each node's largest statistic ‖Σ_k sign_k sums_k‖² in each draw, as (nodes, draws).

    Args:
        sums: (dimensions, tiles, candidates, groups) each group k's term for each split, float32.
        tile_node: (tiles,) the node that each tile of candidates belongs to.
        active: (nodes,) which nodes to compute. The others get 0.
        signs: (groups, draws) the random sign of each group of clusters.
    """
    if not (kept := take(active, tile_node)).all():
        tile_node, sums = take(tile_node, which(kept)), sums.index_select(1, which(kept))
    signs = signs.float()
    maxima = signs.new_zeros(len(active), signs.shape[1])
    if not len(tile_node):
        return maxima.double()
    step = max(1, device_budget(tuning.FLIPS, signs.device) // (signs.shape[1] * sums.shape[2]))
    with torch.autocast(signs.device.type, enabled=False):
        for tiles, node in zip(sums.split(step, 1), tile_node.split(step), strict=True):
            statistic = (tiles[0] @ signs).square_()
            for dimension in tiles[1:]:
                flipped = dimension @ signs
                statistic.addcmul_(flipped, flipped)
            largest = statistic.amax(1)
            maxima.scatter_reduce_(0, node[:, None].expand_as(largest), largest, "amax")
    return maxima.double()
