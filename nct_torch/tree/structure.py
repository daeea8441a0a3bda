"""Fitted trees as flat parallel tensors, and the way a unit goes down them."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import torch
from torch import Tensor

from nct_torch._tensors import (
    concatenate,
    count_up,
    index_type,
    largest,
    map_fields,
    offsets,
    owners,
    take,
)
from nct_torch.estimation.estimates import Estimates

UNSEEN, LEFT, RIGHT = 0, 1, 2


class Stop(IntEnum):
    """Why a node is a leaf. Saved trees store these numbers."""

    SPLIT = 0
    MAX_DEPTH = 1
    NO_CANDIDATE = 2
    NO_GAIN = 3
    NOT_SIGNIFICANT = 4


@dataclass(frozen=True)
class Nodes:
    """A row per node. A tree's nodes are consecutive, level by level, and a right child follows its sibling.

    A leaf looks like a split that sends everything left, to itself.
    """

    jump: Tensor  # how many rows further on the left child is; 0 for a leaf
    depth: Tensor
    feature: Tensor
    cutoff: (
        Tensor  # x <= cutoff goes left; infinite for present against missing, and for categories
    )
    sides: (
        Tensor  # (nodes, most categories) where each category goes; all UNSEEN for a numeric split
    )
    missing_left: Tensor
    missing_seen: Tensor  # whether discovery met a missing value here
    larger_left: Tensor  # where an unseen category goes
    binary: Tensor  # whether discovery met only 0 and 1 in this covariate
    gain: Tensor  # in the criterion
    p_value: Tensor  # of the best split; NaN where none was tested
    stop: Tensor
    n_discovery: Tensor
    margin: Tensor  # how far the nearest discovery values lie from the cutoff; NaN if not known

    def __setstate__(self, state: dict[str, Tensor]) -> None:
        """Pickles of the first release have no margins."""
        vars(self).update({"margin": torch.full_like(state["cutoff"], torch.nan)} | state)

    def goes_right(self, covariates: Tensor, position: Tensor, node: Tensor) -> Tensor:
        """Whether the units at `position` in `covariates` (covariates, units) go right from their nodes."""
        (columns, units), (stride, step) = covariates.shape, covariates.stride()
        flat = covariates.as_strided(
            (max((columns - 1) * stride + (units - 1) * step + 1, 0) * bool(units),), (1,)
        )
        dtype = index_type(len(flat))
        x = take(
            flat, take((self.feature * stride).to(dtype), node).add_(position.to(dtype), alpha=step)
        )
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
        left = (count_up(len(self.jump), node) + self.jump).to(node.dtype)
        return take(left, node).add_(self.goes_right(covariates, position, node).to(node.dtype))

    def leaves(self, covariates: Tensor, position: Tensor, node: Tensor) -> Tensor:
        """All the way down."""
        for _ in range(largest(self.depth)):
            node = self.descend(covariates, position, node)
        return node

    @cached_property
    def parent(self) -> Tensor:
        """Each node's parent; a root's is itself."""
        own = count_up(len(self.jump), self.jump)
        split = own[self.jump > 0]
        left = split + take(self.jump, split)
        return own.index_copy(0, torch.cat([left, left + 1]), split.repeat(2))


@dataclass(frozen=True)
class PerTree:
    size: Tensor  # (trees,) the number of nodes
    by_variance: Tensor  # (trees,) whether a root estimate of 0 forced normalize="variance"
    dominant: (
        Tensor  # (trees,) the effect whose small average gave it nearly all the weight; -1 for none
    )
    checksum: Tensor  # (trees,) of the data, as in `Sample.checksums`
    wald: Tensor  # (trees, effects, 3) as from `wald_tests`


@dataclass(frozen=True)
class Fitted:
    """Any number of fitted trees."""

    nodes: Nodes
    estimates: Estimates
    trees: PerTree

    @cached_property
    def bounds(self) -> Tensor:
        """(trees + 1,) each tree's root, then the number of nodes."""
        return offsets(self.trees.size)

    @cached_property
    def tree(self) -> Tensor:
        """The tree of each node."""
        return owners(self.bounds, len(self.nodes.jump))

    def part(self, first: int, last: int) -> "Fitted":
        start, stop = int(self.bounds[first]), int(self.bounds[last])
        return Fitted(
            map_fields(lambda values: values[start:stop].clone(), self.nodes),
            map_fields(lambda values: values[start:stop].clone(), self.estimates),
            map_fields(lambda values: values[first:last].clone(), self.trees),
        )


def join_fitted(parts: Sequence[Fitted]) -> Fitted:
    return Fitted(
        concatenate([part.nodes for part in parts]),
        concatenate([part.estimates for part in parts]),
        concatenate([part.trees for part in parts]),
    )
