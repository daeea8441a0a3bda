"""What many trees on the same units can share: their bins, and the sums at their roots.

A covariate with few values has one bin for each value, whichever clusters a tree uses. If the
scores do not depend on the tree either, a root's sums are the total of its clusters' sums, with
each cluster counted as often as it was drawn.
"""

import dataclasses
from dataclasses import dataclass, field

import torch
from torch import Tensor

from nct_torch import _tuning as tuning
from nct_torch.data.sample import Sample
from nct_torch.estimation.pair_terms import PairTerms
from nct_torch.estimation.rows import Rows, select_rows
from nct_torch.kernels.histograms import histograms
from nct_torch.kernels.tensors import map_fields
from nct_torch.tree.bins import Binned, make_bins
from nct_torch.tree.child_sums import Frontier, LeftSums, left_sums
from nct_torch.tree.settings import Settings

_MOST_COUNTS = 2**20  # Bins are shared only if (bins * clusters) is at most this.


@dataclass(frozen=True)
class SharedBins:
    """Bins that all trees on one study can reuse, whatever their clusters and treatments."""

    rows: Rows  # One row for each unit of the sample, as if a single tree used all clusters.
    blocks: list[Binned]
    counts: list[Tensor]  # Per block, (columns, clusters, bins) the units in each bin by cluster.
    other_features: list[int]  # The covariates that each tree must bin for itself.
    # Each cluster's left-child sums, keyed by the block's position in `blocks`.
    cluster_sums: dict[int, LeftSums] = field(default_factory=dict)


def share_bins(sample: Sample, settings: Settings, *, same_rows: bool = False) -> SharedBins | None:
    """Bin the covariates once for all trees on one data set. Return None if they cannot share.

    `same_rows` means that every tree uses every cluster once, so quantile bins can be shared too.
    """
    study = sample.study
    if not (tuning.SHARED_BINS and study.network.closed and settings.max_depth):
        return None
    n_clusters, zero = study.network.clusters, study.replicate_bounds[:1]
    rows = select_rows(
        sample.for_population(settings.population), zero, zero.new_ones(1, n_clusters)
    )
    features = list(range(len(study.covariates)))
    max_bins = settings.bin_limit(rows.tree_count if same_rows else zero)
    blocks = [
        block
        for block in make_bins(rows, features, max_bins, 2 * len(rows))
        if (block.exact or same_rows) and block.width * n_clusters <= _MOST_COUNTS
    ]
    cluster, ones = rows.cluster.long(), rows.copies[None]
    counts = [histograms(block.packed, cluster, n_clusters, ones)[0][0] for block in blocks]
    others = set(features).difference(*(block.features.tolist() for block in blocks))
    return SharedBins(rows, blocks, [table.transpose(0, 1) for table in counts], sorted(others))


def with_cluster_sums(shared: SharedBins, by_cluster: Frontier) -> SharedBins:
    """Add each cluster's left-child sums to `shared`. In `by_cluster`, each cluster is a node."""
    sums = {
        number: left_sums(by_cluster, block)
        for number, block in enumerate(shared.blocks)
        if not block.categorical and block.width * by_cluster.n_nodes <= tuning.SHARED_ROOTS
    }
    return dataclasses.replace(shared, cluster_sums=sums)


def bins_for_trees(
    rows: Rows, pairs: PairTerms | None, settings: Settings, shared: SharedBins | None
) -> tuple[list[Binned], dict[Binned, LeftSums]]:
    """Return these rows' binned covariates, and any precomputed left-child sums of the roots."""
    if not settings.max_depth:
        return [], {}
    blocks, root_sums = [], {}
    features = list(range(len(rows.sample.study.covariates)))
    if shared is not None:
        features = shared.other_features
        copies = rows.cluster_copies.double()
        unit = rows.unit.long() if rows.sample.draws == 1 else rows.unit.long() % len(shared.rows)
        for number, block in enumerate(shared.blocks):
            block = block.subset(unit)
            if block.largest is not None and block.smallest is not None:
                empty = (copies @ shared.counts[number]) == 0
                largest = torch.where(empty, -torch.inf, block.largest)
                smallest = torch.where(empty, torch.inf, block.smallest)
                block = dataclasses.replace(block, largest=largest, smallest=smallest)
            blocks.append(block)
            if number in shared.cluster_sums:
                root_sums[block] = map_fields(copies.matmul, shared.cluster_sums[number])
    column_cost = len(rows) + (0 if pairs is None else len(pairs.first))
    max_bins = settings.bin_limit(rows.tree_count)
    blocks += rows.sample.reuse(
        ("bins", *features),
        [rows.position, rows.cluster_copies, max_bins],
        lambda: make_bins(rows, features, max_bins, column_cost),
    )
    return blocks, root_sums
