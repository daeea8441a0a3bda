"""What many trees on one experiment have in common: bins, and the sums at their roots.

A covariate with few enough values has a bin for each, whichever clusters a tree holds. Horvitz-Thompson
scores do not depend on the tree either, so a root's sums are its weights times the sums of each cluster.
"""

import torch
from torch import Tensor

from nct_torch._tensors import map_fields, take
from nct_torch.data.sample import Sample
from nct_torch.estimation.pair_terms import PairTerms
from nct_torch.estimation.rows import Rows
from nct_torch.tree.bins import Block, cutoffs_between, make_blocks
from nct_torch.tree.candidates import LeftSums, left_sums
from nct_torch.tree.scoring import Scorer
from nct_torch.tree.settings import Settings

_MOST_SUMS = 200_000  # bins times clusters, past which a covariate is not worth sharing


class Common:
    """The covariates that are shared, as `blocks`, and the numbers of the `others`."""

    def __init__(self, sample: Sample, settings: Settings, signs: Tensor, pairs: PairTerms | None):
        study, clusters = sample.study, sample.study.network.clusters
        rows = Rows(sample, study.replicates[:1], study.replicates.new_ones(1, clusters))
        terms = Scorer(
            settings, rows, signs, pairs and pairs.on(rows), None, rows.member, clusters
        ).terms()
        features = list(range(len(study.covariates)))
        blocks = make_blocks(
            rows,
            features,
            settings.max_bins,
            len(rows) + (0 if pairs is None else len(pairs.first)),
        )
        self.blocks = [
            own for own in blocks if own.values is not None and own.width * clusters <= _MOST_SUMS
        ]
        self.by_cluster = [left_sums(terms, block) for block in self.blocks]
        self.others = sorted(
            set(features).difference(*(block.features.tolist() for block in self.blocks))
        )

    def on(self, rows: Rows) -> dict[Block, LeftSums]:
        """Each block on these rows, with its left sums at the roots."""
        weights, unit, found = rows.weights.T.double(), rows.unit.long(), {}

        def weigh(sums: Tensor) -> Tensor:
            return sums @ weights.to(sums.dtype)

        for block, by_cluster in zip(self.blocks, self.by_cluster, strict=True):
            assert block.values is not None
            sums, (columns, _, width) = map_fields(weigh, by_cluster), block.values.shape
            upto = sums.counts[0, : columns * width].sum(1).view(columns, width, -1).mT
            absent = (
                upto.diff(dim=2, prepend=torch.zeros_like(upto[..., :1])) == 0
            ) | block.values.isinf()
            top, bottom = (
                torch.where(absent, end, block.values) for end in (-torch.inf, torch.inf)
            )
            binary = ((block.values == 0) | (block.values == 1) | absent).all(2)
            bins, cutoffs = take(block.bins, unit), cutoffs_between(top, bottom)
            found[Block(block.features, bins, width, block.gaps, cutoffs, binary, None, top)] = sums
        return found
