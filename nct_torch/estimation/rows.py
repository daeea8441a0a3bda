"""The units that each tree works on, and sums over groups of them.

A tree's data are one replicate's clusters, each taken some number of times, called its *copies*. An
ordinary fit takes a cluster once or not at all, and a bootstrap draw may take it several times.
"""

import dataclasses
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


@dataclass(frozen=True, eq=False)
class TreeClusters:
    """The clusters that some trees use, with one element for each tree and each of its clusters."""

    tree: Tensor
    copies: Tensor  # How often the cluster was drawn (float64). The variance counts each draw.
    position: Tensor  # The index of this tree and cluster in the flattened `Rows.cluster_copies`.
    number: Tensor  # The cluster's number in the sample.
    first_unit: Tensor  # The cluster's first unit in the sample.
    n_units: Tensor  # The number of its units in the sample.
    n_rows: Tensor  # The number of its units that the tree keeps.

    def __len__(self) -> int:
        return len(self.tree)

    def match(self, sorted_units: Tensor, among: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Find the elements of a sorted list of the sample's units that lie in each cluster.

        Returns each match's cluster and position in the list. The mask `among` limits the clusters.
        """
        ends = torch.stack([self.first_unit, self.first_unit + self.n_units])
        start, stop = torch.searchsorted(sorted_units, ends.to(sorted_units.dtype))
        return expand_ranges(start.int(), stop - start if among is None else (stop - start) * among)

    @lazy
    def unit_to_row(self) -> Tensor:
        """For each cluster, a unit's row index minus its sample index, if no unit was dropped."""
        return offsets(self.n_units)[:-1].int() - self.first_unit


@dataclass(frozen=True, eq=False)
class Rows:
    """The data of several trees, sorted by tree. A unit has one row for each tree that uses it."""

    sample: Sample
    replicate: Tensor  # (trees,) the data set that each tree uses.
    cluster_copies: Tensor  # (trees, clusters of a replicate) how many times a tree uses a cluster.
    clusters: TreeClusters
    tree_count: Tensor  # (trees,) the number of units, counting a cluster as often as it was drawn.
    tree_size: Tensor  # (trees,) the sum of the survey weights, or `tree_count` if there are none.
    has_copies: bool  # Whether some tree holds a cluster more than once.

    # The following fields have one value for each row. The last four are copied from `Sample`.
    tree: Tensor
    cluster: Tensor  # The position of the row's cluster in `clusters`.
    unit: Tensor  # The unit's index among the analysed units.
    position: Tensor  # The unit's index among all units, including those not analysed.
    cell: Tensor
    outcome: Tensor
    inverse_probability: Tensor
    survey_weight: Tensor | None

    # If units with ties between discovery and estimation clusters were dropped, this gives each
    # original row's new index, or -1 for a dropped row.
    renumbered: Tensor | None = None
    # For a `subset`, the full set of rows and the subset's positions in it.
    origin: "tuple[Rows, Tensor] | None" = None

    def __len__(self) -> int:
        return len(self.unit)

    @property
    def trees(self) -> int:
        return len(self.replicate)

    def subset(self, index: Tensor) -> "Rows":
        """Return some of the rows. The sizes of trees and clusters remain those of all rows."""
        names = [
            "tree",
            "cluster",
            "unit",
            "position",
            "cell",
            "outcome",
            "inverse_probability",
            "survey_weight",
        ]
        columns = {name: getattr(self, name) for name in names}
        kept = {name: take(column, index) for name, column in columns.items() if column is not None}
        whole, positions = self.origin or (self, None)
        origin = whole, index if positions is None else take(positions, index)
        return dataclasses.replace(self, origin=origin, **kept)  # type: ignore[arg-type]

    def with_outcome(self, outcome: Tensor, inverse_probability: Tensor | None = None) -> "Rows":
        """Return the same rows with new outcome values and, optionally, new weights 1 / π."""
        weights = self.inverse_probability if inverse_probability is None else inverse_probability
        return dataclasses.replace(self, outcome=outcome, inverse_probability=weights)

    def rows_of_pair(self, cluster: Tensor, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
        """Return the rows of pairs of units, or -1 for a unit that the tree does not have.

        For each pair, `cluster` is the index in `self.clusters` of the cluster that holds `first`.
        """
        shift = take(self.clusters.unit_to_row, cluster)
        first = first + shift
        if self.sample.study.network.closed:
            return first, second + shift
        position = _position_of(self.clusters, cluster, take(self.sample.cluster, second))
        shifts = shift.new_zeros(self.cluster_copies.numel())
        shifts.scatter_(0, self.clusters.position, self.clusters.unit_to_row)
        held = take(self.cluster_copies.flatten(), position) > 0
        second = (second + take(shifts, position)) * held
        if self.renumbered is not None:
            first, second = take(self.renumbered, first), take(self.renumbered, second)
        return first, second.masked_fill(~held, -1)

    @lazy
    def copies(self) -> Tensor:
        """For each row, the number of times that its cluster was drawn."""
        if not self.has_copies:
            return torch.ones_like(self.outcome)
        return take(self.clusters.copies, self.cluster)

    def times_copies(self, values: Tensor) -> Tensor:
        """Multiply each row's values by the number of times that its cluster was drawn."""
        return values * self.copies if self.has_copies else values

    def times_survey_weight(self, values: Tensor) -> Tensor:
        """Multiply `values` (..., rows) by the survey weights v, if there are any."""
        return values if self.survey_weight is None else values * self.survey_weight

    @lazy
    def size(self) -> Tensor:
        """Each row's survey weight, times the number of times that its cluster was drawn."""
        return self.times_survey_weight(self.copies)

    @lazy
    def ties(self) -> tuple[Tensor, Tensor]:
        """The row indexes of each edge's two ends. No edge may lead to a unit without a row."""
        network = self.sample.study.network
        number = self.clusters.number % network.clusters
        bounds = network.edge_bounds
        cluster, edge = expand_ranges(take(bounds, number).int(), take(bounds.diff(), number))
        shift = take(offsets(self.clusters.n_rows)[:-1] - take(network.bounds, number), cluster)
        return take(network.ego, edge).add_(shift), take(network.alter, edge).add_(shift)

    def cluster_rank_in(self, other: "Rows", modulo: int) -> Tensor:
        """Deal each tree's clusters in `other` into `modulo` folds, and return our rows' folds.

        A row whose cluster is not in `other` gets the number `modulo`.
        """
        held = other.cluster_copies > 0
        group = ((held.cumsum(1) - 1) % modulo).masked_fill(~held, modulo)
        return take(take(group.flatten(), self.clusters.position), self.cluster)


def select_rows(
    sample: Sample, replicate: Tensor, cluster_copies: Tensor, side: Tensor | None = None
) -> Rows:
    """Return a row for each tree and each unit in that tree's clusters.

    Args:
        sample: the units of all replicates.
        replicate: (trees,) the replicate of each tree.
        cluster_copies: (trees, clusters) how many times each tree uses each cluster.
        side: (trees, clusters) a mask of the discovery clusters, or of the estimation clusters. If
            ties cross clusters, a unit is kept only if everyone who can expose it is inside the
            mask. The discovery and estimation units then depend on different treatments.
    """
    n_trees, width = cluster_copies.shape
    position = which(cluster_copies.flatten())
    cluster_tree = position // width
    number = take(take(sample.replicate_bounds, replicate), cluster_tree) + position % width
    n_units = take(sample.bounds.diff(), number)
    copies = take(cluster_copies.flatten(), position).double()
    first_unit = take(sample.bounds, number).int()
    clusters = TreeClusters(cluster_tree, copies, position, number, first_unit, n_units, n_units)
    cluster, unit = expand_ranges(first_unit, n_units)

    renumbered = None
    if side is not None and not sample.study.network.closed:
        kept = _exposed_within(side, sample, clusters, len(unit))
        renumbered = (kept.cumsum(0) * kept - 1).int()
        cluster, unit = take(cluster, which(kept)), take(unit, which(kept))
        clusters = dataclasses.replace(clusters, n_rows=cluster.bincount(minlength=len(clusters)))

    tree = take(cluster_tree.int(), cluster)
    tree_size = tree_count = sum_by(clusters.n_rows * copies, cluster_tree, n_trees)
    survey_weight = None
    if sample.survey_weight is not None:
        survey_weight = take(sample.survey_weight, unit)
        tree_size = sum_by(take(copies, cluster) * survey_weight, tree, n_trees)
    return Rows(
        sample=sample,
        replicate=replicate,
        cluster_copies=cluster_copies,
        clusters=clusters,
        tree_count=tree_count,
        tree_size=tree_size,
        has_copies=bool((copies != 1).any()),
        tree=tree,
        cluster=cluster,
        unit=unit,
        position=take(sample.unit, unit),
        cell=take(sample.cell, unit),
        outcome=take(sample.outcome, unit),
        inverse_probability=take(sample.inverse_probability, unit),
        survey_weight=survey_weight,
        renumbered=renumbered,
    )


def all_rows(sample: Sample) -> Rows:
    """List all units of the sample, with one tree for each replicate."""
    usable = usable_clusters(sample)
    return select_rows(sample, arange_like(len(usable), usable), usable.long())


def _position_of(clusters: TreeClusters, entry: Tensor, number: Tensor) -> Tensor:
    """Return the index in flat `cluster_copies` of cluster `number`, in the tree of `entry`."""
    return take(clusters.position - clusters.number, entry) + number


def _exposed_within(side: Tensor, sample: Sample, clusters: TreeClusters, n_rows: int) -> Tensor:
    """Return a mask of the rows whose exposure depends only on the clusters marked in `side`."""
    unit, other_cluster = sample.foreign
    cluster, tie = clusters.match(unit)
    position = _position_of(clusters, cluster, take(other_cluster, tie))
    crossing = which(~take(side.flatten(), position))
    row = take(take(unit, tie) + take(clusters.unit_to_row, cluster), crossing)
    return side.new_ones(n_rows).index_fill_(0, row, False)


def usable_clusters(sample: Sample) -> Tensor:
    """Return a mask (replicates, clusters) of the clusters that hold a unit of the sample."""
    bounds = sample.replicate_bounds
    cluster = bounds[:-1, None] + arange_like(max_int(bounds.diff()), bounds)
    sizes = sample.bounds.diff()
    return (cluster < bounds[1:, None]) & (sizes[cluster.clamp(max=len(sizes) - 1)] > 0)


@dataclass(frozen=True)
class CellSums:
    """Sums over the units of each group and observed cell, of shape (groups, cells + 1).

    The last column is for the units that are in no cell. v is the survey weight.
    """

    count: Tensor
    size: Tensor  # Σ v, the sum of the survey weights.
    total: Tensor  # Σ v / π, the sum of the inverse probability weights.
    outcome: Tensor  # Σ v Y / π, the weighted sum of the outcomes.


@dataclass(frozen=True)
class Groups:
    """A partition of some rows, such as the nodes at one depth or the user's own groups."""

    count: int
    of_row: Tensor
    of_training: Tensor | None = None  # The group of each row that trains the outcome model.
    sums: CellSums | None = None  # The sums by cell, if they have already been computed.
    tree: Tensor | None = None  # (groups,) the tree of each group; None if there is one tree.

    def from_trees(self, values: Tensor) -> Tensor:
        """Return the value of each group's tree, given one value for each tree."""
        return values[:1].expand(self.count) if self.tree is None else take(values, self.tree)


def cell_sums(rows: Rows, groups: Groups) -> CellSums:
    """Sum the units, weights and weighted outcomes of each group by observed cell."""
    if groups.sums is not None:
        return groups.sums
    n_slots = rows.sample.cells + 1
    slot = rows.cell.add(groups.of_row, alpha=n_slots).long()

    def by_cell(values: Tensor) -> Tensor:
        return sum_by(values, slot, groups.count * n_slots).view(-1, n_slots)

    count = by_cell(rows.copies)
    weight = rows.times_copies(rows.times_survey_weight(rows.inverse_probability))
    size = count if rows.survey_weight is None else by_cell(rows.size)
    return CellSums(count, size, by_cell(weight), by_cell(weight * rows.outcome))
