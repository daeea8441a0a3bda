"""The units that each tree sees, given as weights on clusters."""

from functools import cached_property

import torch
from torch import Tensor

from nct_torch._tensors import expand_ranges, offsets, sum_by, take, which
from nct_torch.data.sample import Sample


class Rows:
    """A row for each tree and each eligible unit of its clusters, sorted by tree.

    `weights` (trees, clusters) says how many copies of each cluster of its `replicate` a tree holds. Copies
    act as separate clusters. A *member* is one tree's share of one cluster.
    """

    def __init__(self, sample: Sample, replicate: Tensor, weights: Tensor):
        self.sample, self.replicate, self.weights = sample, replicate, weights
        self.trees, width = weights.shape
        self.place = which(weights.flatten())  # of each member, in `weights`
        self.member_tree = self.place // width
        self.member_weight = take(weights.flatten(), self.place).double()
        self.cluster = (
            take(take(sample.study.replicates, replicate), self.member_tree) + self.place % width
        )
        self.start, self.member_size = (
            take(sample.bounds, self.cluster).int(),
            take(sample.bounds.diff(), self.cluster),
        )
        self.member, self.unit = expand_ranges(
            self.start, self.member_size
        )  # `unit` counts in the sample
        self.shift = (
            offsets(self.member_size)[:-1].int() - self.start
        )  # from a member's units to its rows
        self.tree = take(self.member_tree.int(), self.member)
        self.weight = (
            take(self.member_weight, self.member) if (self.member_weight != 1).any() else None
        )
        self.position = take(sample.unit, self.unit)  # in the study
        self.cell = take(sample.cell, self.unit)
        self.outcome = take(sample.outcome, self.unit)
        self.inverse = take(sample.inverse, self.unit)

    def __len__(self) -> int:
        return len(self.unit)

    @cached_property
    def copies(self) -> Tensor:
        """How many times each row counts."""
        return torch.ones_like(self.outcome) if self.weight is None else self.weight

    @cached_property
    def tree_size(self) -> Tensor:
        return sum_by(self.member_size * self.member_weight, self.member_tree, self.trees)

    def weigh(self, values: Tensor) -> Tensor:
        return values if self.weight is None else values * self.weight

    def rank_among(self, other: "Rows") -> Tensor:
        """The rank of each row's cluster among its tree's clusters in `other`; -1 if it is not among them."""
        held = other.weights > 0
        return take(take((held.cumsum(1) * held - 1).flatten(), self.place), self.member)
