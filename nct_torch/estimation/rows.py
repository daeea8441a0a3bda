"""The units that each tree sees, given as copies of clusters."""

import copy
from dataclasses import dataclass

import torch
from torch import Tensor

from nct_torch._lazy import lazy
from nct_torch.data.sample import Sample
from nct_torch.kernels.tensors import (
    arange_like,
    expand_ranges,
    max_int,
    offsets,
    sum_by,
    take,
    which,
)


class Rows:
    """A row for each tree and each counted unit of its clusters, sorted by tree.

    A *member* is one tree's share of one cluster. Copies of a cluster act as separate clusters.

    Args:
        replicate: (trees,) the replicate of each tree.
        weights: (trees, clusters) how many copies of each of its replicate's clusters a tree holds.
        side: (trees, clusters) where ties cross clusters, a unit is kept only if all its sources
            lie in these. Two sides with no cluster in common then depend on different treatments.

    Attributes:
        member, tree: of each row.
        unit, position: each row's number in the sample, and in the study.
        cell, outcome, inverse, weight: as in `Sample`.
        origin: for a `subset`, the rows that it was first taken from, and its places in them.
    """

    def __init__(
        self, sample: Sample, replicate: Tensor, weights: Tensor, side: Tensor | None = None
    ):
        self.sample = sample
        self.replicate = replicate
        self.cluster_copies = weights
        self.trees, width = weights.shape

        self.member_place = which(weights.flatten())  # in `weights`
        self.member_tree = self.member_place // width
        self.member_copies = take(weights.flatten(), self.member_place).double()
        self._first_cluster = take(take(sample.replicate_bounds, replicate), self.member_tree)
        self.member_cluster = self._first_cluster + self.member_place % width
        self._start = take(sample.bounds, self.member_cluster).int()
        self._span = take(sample.bounds.diff(), self.member_cluster)
        self._shift = offsets(self._span)[:-1].int() - self._start  # from units to rows

        self.member, self.unit = expand_ranges(self._start, self._span)
        self.member_size = self._span
        self._renumber: Tensor | None = None
        if side is not None and not sample.study.network.closed:
            self._keep_inside(side)

        self.tree = take(self.member_tree.int(), self.member)
        self.position = take(sample.unit, self.unit)
        self.cell = take(sample.cell, self.unit)
        self.outcome = take(sample.outcome, self.unit)
        self.inverse_probability = take(sample.inverse_probability, self.unit)
        self.survey_weight = (
            None if sample.survey_weight is None else take(sample.survey_weight, self.unit)
        )
        self.origin: tuple[Rows, Tensor] | None = None
        self._once = bool((self.member_copies == 1).all())

    def _keep_inside(self, side: Tensor) -> None:
        unit, cluster = self.sample.foreign
        member, tie = self.listed_for(unit)
        place = self._place_of(member, take(cluster, tie))
        outside = which(~take(side.flatten(), place))
        row = take(take(unit, tie) + take(self._shift, member), outside)
        kept = torch.ones_like(self.unit, dtype=torch.bool).index_fill_(0, row, False)
        self._renumber = (kept.cumsum(0) * kept - 1).int()
        self.member = take(self.member, which(kept))
        self.unit = take(self.unit, which(kept))
        self.member_size = torch.bincount(self.member, minlength=len(self._span))

    def _place_of(self, member: Tensor, cluster: Tensor) -> Tensor:
        """Where in `weights` these clusters are, for the trees of these members."""
        origin = self.member_tree * self.cluster_copies.shape[1] - self._first_cluster
        return take(origin, member) + cluster

    def __len__(self) -> int:
        return len(self.unit)

    def subset(self, index: Tensor) -> "Rows":
        """Some of the rows. What is known of members and trees stays that of all."""
        vars(self).update(tree_count=self.tree_count, tree_size=self.tree_size)
        other = copy.copy(self)
        for name in (
            "member",
            "unit",
            "tree",
            "position",
            "cell",
            "outcome",
            "inverse_probability",
            "survey_weight",
        ):
            if (values := getattr(self, name)) is not None:
                setattr(other, name, take(values, index))
        for name in ("copies", "size"):
            vars(other).pop(name, None)
        whole, places = self.origin or (self, None)
        other.origin = whole, index if places is None else take(places, index)
        return other

    def listed_for(self, unit: Tensor) -> tuple[Tensor, Tensor]:
        """Each member's entries in a sorted list of the sample's units: member, and entry."""
        ends = torch.stack([self._start, self._start + self._span]).to(unit.dtype)
        start, stop = torch.searchsorted(unit, ends)
        return expand_ranges(start.int(), stop - start)

    def row_of(self, member: Tensor, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
        """The rows of two units in a member's tree, the `first` being its own; -1 for no row."""
        shift = take(self._shift, member)
        first = first + shift
        if self.sample.study.network.closed:
            return first, second + shift
        place = self._place_of(member, take(self.sample.cluster, second))
        shifts = shift.new_zeros(self.cluster_copies.numel()).scatter_(
            0, self.member_place, self._shift
        )
        held = take(self.cluster_copies.flatten(), place) > 0
        second = (second + take(shifts, place)) * held
        if self._renumber is not None:
            first = take(self._renumber, first)
            second = take(self._renumber, second)
        return first, second.masked_fill(~held, -1)

    @lazy
    def copies(self) -> Tensor:
        """How many times each row counts."""
        if self._once:
            return torch.ones_like(self.outcome)
        return take(self.member_copies, self.member)

    def times_copies(self, values: Tensor) -> Tensor:
        """`values` (..., rows) times the copies."""
        return values if self._once else values * self.copies

    def times_survey_weight(self, values: Tensor) -> Tensor:
        """`values` (..., rows) times the survey weights v."""
        return values if self.survey_weight is None else values * self.survey_weight

    @lazy
    def size(self) -> Tensor:
        """What each row adds to N."""
        return self.times_survey_weight(self.copies)

    @lazy
    def tree_count(self) -> Tensor:
        """(trees,) the number of units."""
        return sum_by(self.member_size * self.member_copies, self.member_tree, self.trees)

    @lazy
    def tree_size(self) -> Tensor:
        """(trees,) N: the number of units, or the sum of their survey weights."""
        return (
            self.tree_count
            if self.survey_weight is None
            else sum_by(self.size, self.tree, self.trees)
        )

    @lazy
    def ties(self) -> tuple[Tensor, Tensor]:
        """The rows of each edge's ego and alter, if the rows hold whole, closed clusters."""
        network = self.sample.study.network
        cluster = self.member_cluster % network.clusters
        edges = network.edge_bounds
        member, edge = expand_ranges(take(edges, cluster).int(), take(edges.diff(), cluster))
        shift = take(offsets(self.member_size)[:-1] - take(network.bounds, cluster), member)
        return take(network.ego, edge).add_(shift), take(network.alter, edge).add_(shift)

    def rank_among(self, other: "Rows") -> Tensor:
        """The rank of each row's cluster among its tree's in `other`; -1 if it is not there."""
        held = other.cluster_copies > 0
        return take(take((held.cumsum(1) * held - 1).flatten(), self.member_place), self.member)


@dataclass(frozen=True)
class CellSums:
    """Sums over the units of each group that were observed in each cell: (groups, cells + 1)."""

    count: Tensor
    size: Tensor  # Σ v, which adds up to N
    total: Tensor  # T_c = Σ v / π
    outcome: Tensor  # Σ v Y / π


@dataclass(frozen=True)
class Groups:
    """A partition of some rows: a tree's nodes, or the user's own groups."""

    count: int
    of_row: Tensor
    of_training: Tensor | None = None  # of the rows that a model is trained on, if they are others
    sums: CellSums | None = None  # if they are known already


def cell_sums(rows: Rows, groups: Groups) -> CellSums:
    if groups.sums is not None:
        return groups.sums
    slots = rows.sample.cells + 1
    slot = rows.cell.add(groups.of_row, alpha=slots).long()

    def add_up(values: Tensor) -> Tensor:
        return sum_by(values, slot, groups.count * slots).view(-1, slots)

    count = add_up(rows.copies)
    weight = rows.times_copies(rows.times_survey_weight(rows.inverse_probability))
    size = count if rows.survey_weight is None else add_up(rows.size)
    return CellSums(count, size, add_up(weight), add_up(weight * rows.outcome))


def usable_clusters(sample: Sample) -> Tensor:
    """(replicates, clusters): which clusters exist and hold a unit that is counted."""
    bounds = sample.replicate_bounds
    cluster = bounds[:-1, None] + arange_like(max_int(bounds.diff()), bounds)
    sizes = sample.bounds.diff()
    return (cluster < bounds[1:, None]) & (sizes[cluster.clamp(max=len(sizes) - 1)] > 0)
