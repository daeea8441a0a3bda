"""What many trees on the same units have in common: bins, and the sums at their roots.

A covariate with few enough values has a bin for each, whichever clusters a tree holds. If the
scores do not depend on the tree either, a root's sums are its copies times each cluster's sums.
"""

import dataclasses

import torch
from torch import Tensor

from nct_torch import _tuning as tuning
from nct_torch.data.sample import Sample
from nct_torch.estimation.rows import Rows
from nct_torch.kernels.tensors import map_fields, sum_by, take
from nct_torch.tree.bins import Binned, make_bins
from nct_torch.tree.child_sums import HistogramBuilder, LeftSums

_MOST_COUNTS = 2**20  # bins times clusters, past which a covariate is not worth sharing


class SharedBins:
    """The bins of a study with closed clusters, for trees on any draw of its treatments.

    Attributes:
        rows: all counted units, as one tree.
        others: the covariates that each tree must bin for itself.
    """

    def __init__(self, sample: Sample, max_bins: int | None):
        study = sample.study
        clusters = study.network.clusters
        self.rows = Rows(
            sample, study.replicate_bounds[:1], study.replicate_bounds.new_ones(1, clusters)
        )
        features = list(range(len(study.covariates)))
        blocks = make_bins(self.rows, features, max_bins, 2 * len(self.rows))
        self._blocks = [own for own in blocks if own.exact and own.width * clusters <= _MOST_COUNTS]
        self._counts = [self._count(block, clusters) for block in self._blocks]
        self._root_sums: dict[int, LeftSums] = {}
        shared = (block.features.tolist() for block in self._blocks)
        self.others = sorted(set(features).difference(*shared))

    def _count(self, block: Binned, clusters: int) -> Tensor:
        """(columns, clusters, width)."""
        slot = torch.add(block.bins, self.rows.member, alpha=block.width)
        counts = sum_by(self.rows.copies.expand_as(slot), slot, clusters * block.width)
        return counts.unflatten(1, (clusters, -1))

    def share_roots(self, by_cluster: HistogramBuilder) -> None:
        """Keep each cluster's sums, from `rows` with their clusters as nodes."""
        by_cluster.prepare()
        for number, block in enumerate(self._blocks):
            if not block.categorical and block.width * by_cluster.nodes <= tuning.SHARED_ROOTS:
                self._root_sums[number] = by_cluster.left_sums(block)

    def on(self, rows: Rows) -> tuple[list[Binned], dict[Binned, LeftSums]]:
        """The blocks on these rows, and the left sums at their roots where they are known."""
        copies = rows.cluster_copies.double()
        unit = rows.unit.long() if rows.sample.draws == 1 else rows.unit.long() % len(self.rows)
        blocks, known = [], {}
        for number, (block, counts) in enumerate(zip(self._blocks, self._counts, strict=True)):
            own = dataclasses.replace(block, bins=take(block.bins, unit))
            if block.top is not None and block.bottom is not None:
                absent = (copies @ counts) == 0
                top = torch.where(absent, -torch.inf, block.top)
                bottom = torch.where(absent, torch.inf, block.bottom)
                own = dataclasses.replace(own, top=top, bottom=bottom)
            blocks.append(own)
            if number in self._root_sums:
                known[own] = map_fields(lambda sums: copies @ sums, self._root_sums[number])
        return blocks, known
