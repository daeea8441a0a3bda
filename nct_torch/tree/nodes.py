"""Fitted trees as flat, parallel tensors, and the routing of units down them."""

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
    """Return `matrix[row[node], column]` by one flat lookup. The matrix may be a strided view."""
    rows, columns = matrix.shape
    row_step, column_step = matrix.stride()
    length = (rows - 1) * row_step + (columns - 1) * column_step + 1 if matrix.numel() else 0
    dtype = index_type(length)
    index = take((row * row_step).to(dtype), node).add_(column.to(dtype), alpha=column_step)
    return take(matrix.as_strided((length,), (1,)), index)


@dataclass(frozen=True)
class Nodes:
    """The nodes of one or more trees. Each field has one row per node, ordered by tree and depth.

    A right child is stored directly after its left sibling. A leaf is stored as its own left child,
    with a split that sends every unit left.
    """

    left_offset: Tensor  # The left child's position minus this node's position; 0 for a leaf.
    depth: Tensor
    feature: Tensor
    # Units with x <= cutoff go left. The cutoff is infinite if the split is categorical, or if it
    # only separates missing values from observed values.
    cutoff: Tensor
    sides: Tensor  # (nodes, categories) each category's child: LEFT, RIGHT, or else UNSEEN.
    missing_left: Tensor
    missing_seen: Tensor  # Whether a discovery unit in this node had a missing value.
    larger_left: Tensor  # Whether the left child is larger. New categories go to the larger child.
    binary: Tensor  # Whether the discovery units had only 0 and 1 in this covariate.
    gain: Tensor  # The split's gain in the criterion Q or, with criterion="score", its statistic.
    p_value: Tensor  # The p-value of the best split, or NaN if none was tested.
    stop: Tensor  # Why the node is a leaf, as a value of `Stop`, or `Stop.SPLIT` if it is not.
    n_discovery: Tensor
    margin: Tensor  # The distance from the cutoff to the nearest discovery value; NaN if unknown.

    def __setstate__(self, state: dict[str, Tensor]) -> None:
        """Migrate the pickles of earlier releases."""
        if "jump" in state:
            state["left_offset"] = state.pop("jump")
        vars(self).update({"margin": torch.full_like(state["cutoff"], torch.nan)} | state)

    def goes_right(self, covariates: Tensor, position: Tensor, node: Tensor) -> Tensor:
        """Return whether each unit goes right at its `node`. `position` indexes the covariates."""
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
        """Return the child of `node` that each unit goes to. A unit in a leaf stays there."""
        left = (arange_like(len(self.left_offset), node) + self.left_offset).to(node.dtype)
        return take(left, node).add_(self.goes_right(covariates, position, node).to(node.dtype))

    def leaves(self, covariates: Tensor, position: Tensor, node: Tensor) -> Tensor:
        """Return the leaves that the units reach from `node`."""
        for _ in range(max_int(self.depth)):
            node = self.descend(covariates, position, node)
        return node

    @lazy
    def parent(self) -> Tensor:
        """Each node's parent. A root is its own parent."""
        split = which(self.left_offset)
        left = split + take(self.left_offset, split)
        itself = arange_like(len(self.left_offset), self.left_offset)
        return itself.index_copy(0, torch.cat([left, left + 1]), split.repeat(2))

    def sum_over_subtrees(self, leaf_sums: Tensor, dim: int = -1) -> Tensor:
        """Add each leaf's sums to all its ancestors, in place, with the nodes along `dim`.

        `leaf_sums` must be 0 at the internal nodes.
        """
        for depth in range(max_int(self.depth), 0, -1):
            children = which(self.depth == depth)
            of_children = leaf_sums.index_select(dim, children)
            leaf_sums.index_add_(dim, take(self.parent, children), of_children)
        return leaf_sums

    def lifted_to(self, depth: int) -> Tensor:
        """Map the nodes one level below `depth` to their parents, and all others to themselves."""
        itself = arange_like(len(self.depth), self.depth)
        return torch.where(self.depth == depth + 1, self.parent, itself)


def leaf_nodes(n_discovery: Tensor, depth: int, stop: Stop, n_categories: int) -> Nodes:
    """Return new leaves, one for each element of `n_discovery`, which gives their sizes."""
    zero = torch.zeros_like(n_discovery, dtype=torch.long)
    real_zero, false = zero.double(), zero.bool()
    return Nodes(
        left_offset=zero,
        depth=zero + depth,
        feature=zero,
        cutoff=real_zero + torch.inf,
        sides=zero.new_zeros(len(zero), n_categories, dtype=torch.int8),
        missing_left=~false,
        missing_seen=false,
        larger_left=~false,
        binary=false,
        gain=real_zero,
        p_value=real_zero + torch.nan,
        stop=zero + int(stop),
        n_discovery=n_discovery.long(),
        margin=real_zero,
    )


@dataclass(frozen=True)
class PerTree:
    """The results that have one row for each tree."""

    size: Tensor  # The number of nodes.
    by_variance: Tensor  # Whether an average effect was 0, so normalize="variance" was used.
    dominant: Tensor  # The effect with nearly all the weight in the criterion, or -1 if none has.
    checksum: Tensor  # A checksum of the data.
    wald: Tensor  # (trees, effects, 3) the F statistic for equal leaf effects, and its two df.
    checksum_version: Tensor
    pairwise: Tensor | None = None  # Whether the pairwise variance was used; None in older fits.
    # (trees, effects) the difference in effect that the test at the root finds with 80% power.
    detectable: Tensor | None = None

    def __setstate__(self, state: dict[str, Tensor]) -> None:
        """Migrate the pickles of the first release, whose checksums have no version."""
        vars(self).update({"checksum_version": torch.ones_like(state["size"])} | state)


@dataclass(frozen=True)
class FittedTrees:
    """One or more fitted trees: their nodes, the estimates in those nodes, and results per tree."""

    nodes: Nodes
    estimates: Estimates
    trees: PerTree

    @lazy
    def bounds(self) -> Tensor:
        """The position of each tree's root in `nodes`, followed by the total number of nodes."""
        return offsets(self.trees.size)

    @lazy
    def tree(self) -> Tensor:
        """The tree of each node."""
        return segment_ids(self.bounds, len(self.nodes.left_offset))

    def leaves_in_all(self, covariates: Tensor, position: Tensor) -> Tensor:
        """Return the position in `nodes` of each unit's leaf in each tree, as (trees, units)."""
        roots = self.bounds[:-1]
        node = roots.repeat_interleave(len(position))
        leaf = self.nodes.leaves(covariates, position.repeat(len(roots)), node)
        return leaf.view(len(roots), len(position))

    def part(self, first: int, last: int) -> "FittedTrees":
        """Return a copy of the trees from `first` up to, but not including, `last`."""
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
