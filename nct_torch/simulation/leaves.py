"""Which kinds of unit fall in which leaves."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nct_torch.data.batch import Batch
from nct_torch.data.sample import Sample
from nct_torch.estimation.rows import Rows
from nct_torch.inputs.labels import to_numpy
from nct_torch.kernels.chunks import chunk_budget, cut_by_cost
from nct_torch.kernels.tensors import sum_by, take, unique_inverse
from nct_torch.tree.nodes import FittedTrees


@dataclass(frozen=True)
class LeafGroups:
    """The units that the trees count, grouped by leaf and by kind, in the order of the trees."""

    trees: int
    nodes: int
    tree: np.ndarray
    leaf: np.ndarray  # counted over all the trees
    kind: np.ndarray
    size: np.ndarray
    held_out: np.ndarray  # how many of them the estimates rest on
    weight: np.ndarray  # the sum of the survey weights of those

    def by_tree(self, tree: np.ndarray, values: Any = None) -> np.ndarray:
        return np.bincount(tree, values, self.trees).astype(np.float64)

    def by_leaf(self, values: np.ndarray) -> np.ndarray:
        """(nodes,) the sums of a value for each group."""
        return np.bincount(self.leaf, values, self.nodes)

    def leaf_means(self, values: np.ndarray) -> np.ndarray:
        """(nodes,) what a leaf's estimate aims at: the mean over its held-out units, or NaN."""
        weight = self.by_leaf(self.weight)
        return self.by_leaf(values * self.weight) / np.where(weight > 0, weight, np.nan)


def runs_of(batch: Batch) -> list[tuple[int, int]]:
    """Runs of replicates that are small enough to measure at once."""
    return cut_by_cost(batch.sizes(), chunk_budget(batch.study.device))


def group_units(
    fitted: FittedTrees,
    sample: Sample,
    replicate: Tensor,
    estimation: Tensor,
    kind: Tensor,
    kinds: int,
) -> LeafGroups:
    """Send the counted units down the trees.

    Args:
        replicate: (trees,) each tree's, in the sample.
        estimation: (trees, clusters) the clusters that each tree was estimated on.
        kind: (units of the study,) below `kinds`.
    """
    exists = torch.arange(estimation.shape[1], device=kind.device)
    exists = exists < take(sample.replicate_bounds.diff(), replicate)[:, None]
    everyone = Rows(sample, replicate, exists.long())
    roots = take(fitted.bounds, everyone.tree)
    leaf = fitted.nodes.leaves(sample.study.covariates, everyone.position, roots)
    key = leaf * kinds + take(kind, everyone.position)
    key, group = unique_inverse(key, len(fitted.tree) * kinds)

    held_out = _held_out(everyone, estimation).double()
    columns = [
        take(fitted.tree, key // kinds),
        key // kinds,
        key % kinds,
        torch.bincount(group),
        sum_by(held_out, group, len(key)),
        sum_by(everyone.times_survey_weight(held_out), group, len(key)),
    ]
    return LeafGroups(len(replicate), len(fitted.tree), *map(to_numpy, columns))


def _held_out(everyone: Rows, estimation: Tensor) -> Tensor:
    """Whether each row is among those that its tree was estimated on."""
    sample = everyone.sample
    if sample.study.network.closed:
        return take(take(estimation.flatten(), everyone.member_place), everyone.member)
    # A cluster with no counted unit is on neither side, but a fit on all clusters has no sides.
    counted = take(sample.bounds.diff(), everyone.member_cluster) > 0
    left = counted & ~take(estimation.flatten(), everyone.member_place)
    has_sides = sum_by(left.long(), everyone.member_tree, everyone.trees) > 0
    kept = Rows(sample, everyone.replicate, estimation.long(), estimation | ~has_sides[:, None])
    units = len(sample.unit)
    return torch.isin(
        everyone.tree.long() * units + everyone.unit, kept.tree.long() * units + kept.unit
    )
