"""Fitted trees as flat parallel tensors, and the way a unit goes down them."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum

import torch
from torch import Tensor

from nct_torch._lazy import lazy
from nct_torch.estimation.estimates import Estimates
from nct_torch.kernels.tensors import (
    arange_like,
    concatenate,
    index_type,
    map_fields,
    max_int,
    offsets,
    segment_ids,
    take,
    which,
)

UNSEEN, LEFT, RIGHT = 0, 1, 2


class Stop(IntEnum):
    """Why a node is a leaf. Saved trees store these numbers."""

    SPLIT = 0
    MAX_DEPTH = 1
    NO_CANDIDATE = 2
    NO_GAIN = 3
    NOT_SIGNIFICANT = 4


def _entries(matrix: Tensor, row: Tensor, node: Tensor, column: Tensor) -> Tensor:
    """`matrix[row[node], column]`, as one flat lookup. The matrix may be a view with gaps."""
    rows, columns = matrix.shape
    row_step, column_step = matrix.stride()
    length = (rows - 1) * row_step + (columns - 1) * column_step + 1 if matrix.numel() else 0
    dtype = index_type(length)
    index = take((row * row_step).to(dtype), node).add_(column.to(dtype), alpha=column_step)
    return take(matrix.as_strided((length,), (1,)), index)


@dataclass(frozen=True)
class Nodes:
    """A row per node. A tree's nodes are consecutive, level by level, and siblings are adjacent.

    A leaf looks like a split that sends everything left, to itself.
    """

    left_offset: Tensor  # how many rows further on the left child is; 0 for a leaf
    depth: Tensor
    feature: Tensor
    cutoff: Tensor  # x <= cutoff goes left; inf for present against missing, and for categories
    sides: Tensor  # (nodes, most categories) where each category goes; all UNSEEN for a number
    missing_left: Tensor
    missing_seen: Tensor  # whether discovery met a missing value here
    larger_left: Tensor  # where an unseen category goes
    binary: Tensor  # whether discovery met only 0 and 1 in this covariate
    gain: Tensor  # in the criterion
    p_value: Tensor  # of the best split; NaN where none was tested
    stop: Tensor
    n_discovery: Tensor
    margin: Tensor  # how far the nearest discovery value lies from the cutoff; NaN if not known

    def __setstate__(self, state: dict[str, Tensor]) -> None:
        """Migrate the pickles of earlier releases."""
        if "jump" in state:
            state["left_offset"] = state.pop("jump")
        vars(self).update({"margin": torch.full_like(state["cutoff"], torch.nan)} | state)

    def goes_right(self, covariates: Tensor, position: Tensor, node: Tensor) -> Tensor:
        """Whether the units at `position` in `covariates` (covariates, units) go right."""
        x = _entries(covariates, self.feature, node, position)
        right = take(self.cutoff, node).lt_(x).bool()
        if width := self.sides.shape[1]:
            sides = torch.nn.functional.pad(self.sides, (0, 1))
            unseen_right = (sides != UNSEEN).any(1) & ~self.larger_left
            table = (sides == RIGHT) | ((sides == UNSEEN) & unseen_right[:, None])
            code = x.nan_to_num(width).clamp_(0, width).long()
            right |= take(table.flatten(), code.add_(node, alpha=width + 1))
        if x.sum().isnan():
            missing = x.clone().ne_(x).bool()
            right = (right & ~missing) | (missing & take(~self.missing_left, node))
        return right

    def descend(self, covariates: Tensor, position: Tensor, node: Tensor) -> Tensor:
        """One level further down."""
        left = (arange_like(len(self.left_offset), node) + self.left_offset).to(node.dtype)
        return take(left, node).add_(self.goes_right(covariates, position, node).to(node.dtype))

    def leaves(self, covariates: Tensor, position: Tensor, node: Tensor) -> Tensor:
        """All the way down."""
        for _ in range(max_int(self.depth)):
            node = self.descend(covariates, position, node)
        return node

    @lazy
    def parent(self) -> Tensor:
        """Each node's parent; a root's is itself."""
        split = which(self.left_offset)
        left = split + take(self.left_offset, split)
        own = arange_like(len(self.left_offset), self.left_offset)
        return own.index_copy(0, torch.cat([left, left + 1]), split.repeat(2))


@dataclass(frozen=True)
class PerTree:
    size: Tensor  # (trees,) the number of nodes
    by_variance: Tensor  # (trees,) as in `EffectWeights`
    dominant: Tensor  # (trees,) likewise
    checksum: Tensor  # (trees,) of the data, from `checksums`
    wald: Tensor  # (trees, effects, 3) F and its two degrees of freedom
    checksum_version: Tensor  # (trees,)

    def __setstate__(self, state: dict[str, Tensor]) -> None:
        """Pickles of the first release have its checksums."""
        vars(self).update({"checksum_version": torch.ones_like(state["size"])} | state)


@dataclass(frozen=True)
class FittedTrees:
    """Any number of fitted trees."""

    nodes: Nodes
    estimates: Estimates
    trees: PerTree

    @lazy
    def bounds(self) -> Tensor:
        """(trees + 1,) each tree's root, then the number of nodes."""
        return offsets(self.trees.size)

    @lazy
    def tree(self) -> Tensor:
        """The tree of each node."""
        return segment_ids(self.bounds, len(self.nodes.left_offset))

    def leaves_in_all(self, covariates: Tensor, position: Tensor) -> Tensor:
        """(trees, units) each unit's leaf in each tree, counted over all trees."""
        roots = self.bounds[:-1]
        node = roots.repeat_interleave(len(position))
        leaf = self.nodes.leaves(covariates, position.repeat(len(roots)), node)
        return leaf.view(len(roots), len(position))

    def part(self, first: int, last: int) -> "FittedTrees":
        start = int(self.bounds[first])
        stop = int(self.bounds[last])
        return FittedTrees(
            map_fields(lambda values: values[start:stop].clone(), self.nodes),
            map_fields(lambda values: values[start:stop].clone(), self.estimates),
            map_fields(lambda values: values[first:last].clone(), self.trees),
        )


def join_fitted(parts: Sequence[FittedTrees]) -> FittedTrees:
    return FittedTrees(
        concatenate([part.nodes for part in parts]),
        concatenate([part.estimates for part in parts]),
        concatenate([part.trees for part in parts]),
    )
