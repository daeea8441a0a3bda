"""The effects in every node of some trees, and tests of whether they differ between leaves."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from nct_torch import _tuning as tuning
from nct_torch._options import Variance
from nct_torch.estimation.estimates import (
    Estimates,
    Moments,
    add_variance,
    finish_estimates,
    plan_variance,
)
from nct_torch.estimation.heterogeneity import tabulate_leaves, wald_by_clusters, wald_by_pairs
from nct_torch.estimation.pair_terms import GroupPairs, PairTerms
from nct_torch.estimation.rows import CellSums, Groups, Rows, cell_sums
from nct_torch.estimation.scores import Scorer, VarianceScores
from nct_torch.estimation.variance import cluster_sums
from nct_torch.kernels.tensors import map_fields, max_int, take, which
from nct_torch.tree.nodes import Nodes


@dataclass(frozen=True)
class NodeEstimates:
    """The estimates in every node, and the intermediate results that later steps need."""

    estimates: Estimates
    leaves: Groups  # Each row's leaf, and each node's counts and outcome sums by cell.
    leaf_scores: VarianceScores | None = None
    leaf_pairs: GroupPairs | None = None


def node_paths(nodes: Nodes, rows: Rows) -> list[Tensor]:
    """Return each row's node at each depth. A row stays in its leaf once it has reached it."""
    paths = [take(which(nodes.depth == 0).int(), rows.tree)]
    for _ in range(max_int(nodes.depth)):
        paths.append(nodes.descend(rows.sample.study.covariates, rows.position, paths[-1]))
    return paths


def node_cell_sums(nodes: Nodes, rows: Rows, leaf: Tensor) -> CellSums:
    """Sum the rows by cell in each leaf, and add those sums to all the leaf's ancestors."""
    in_leaves = cell_sums(rows, Groups(len(nodes.depth), leaf))
    sums = torch.stack([in_leaves.count, in_leaves.size, in_leaves.total, in_leaves.outcome])
    return CellSums(*nodes.sum_over_subtrees(sums, 1))


def estimate_nodes(
    scorer: Scorer,
    pairs: PairTerms | None,
    variance: Variance | None,
    nodes: Nodes,
    tree: Tensor,
    paths: list[Tensor],
    *,
    for_wald_tests: bool = False,
) -> NodeEstimates:
    """Estimate the effects in the leaves, and then in the internal nodes, from the deepest up.

    Args:
        scorer: computes the estimation rows' scores for the reported effects.
        pairs: the dependent pairs of those rows, if some tree uses the pairwise variance.
        variance: the variance estimator that the user chose, or None to skip the standard errors.
        nodes, tree: the nodes, and the tree of each.
        paths: each row's node at each depth.
        for_wald_tests: whether to keep the covariance terms of pairs that span two leaves.
    """
    rows, estimator = scorer.rows, scorer.estimator
    n_nodes, deepest = len(tree), len(paths) - 1
    sums = node_cell_sums(nodes, rows, paths[-1])
    training = node_paths(nodes, estimator.discovery) if estimator.trains else [None] * len(paths)
    leaves = Groups(n_nodes, paths[-1], training[-1], sums, tree)
    if variance is None and (estimate := scorer.estimates_from_sums(sums)) is not None:
        moments = Moments.without_variance(estimate)
        return NodeEstimates(finish_estimates(scorer, sums, moments), leaves)
    plan = None if variance is None else plan_variance(scorer, leaves, variance, pairs)

    def with_variance(
        estimate: Tensor, scores: VarianceScores, groups: Groups, terms: GroupPairs | None
    ) -> Moments:
        if plan is None:
            return Moments.without_variance(estimate)
        return add_variance(estimate, scores, groups, terms, plan)

    estimate, leaf_scores = scorer.estimate(leaves)
    leaf_pairs = None
    if pairs is not None and (for_wald_tests or (deepest and not scorer.depends_on_group)):
        span = max_int(tree.bincount())
        leaf_pairs = pairs.summed_by_group(rows, leaf_scores.value, leaves, span)
    elif pairs is not None:
        leaf_pairs = pairs.by_group(rows, leaf_scores.value, leaves)
    moments = with_variance(estimate, leaf_scores, leaves, leaf_pairs)

    terms = leaf_pairs
    for depth in reversed(range(deepest)):
        is_split = (nodes.depth == depth) & (nodes.left_offset > 0)
        groups = Groups(n_nodes, paths[depth], training[depth], sums, tree)
        if scorer.depends_on_group:
            split_scorer, groups, split_pairs = _rows_in(is_split, scorer, groups, pairs)
            estimate, scores = split_scorer.estimate(groups)
            if split_pairs is not None:
                terms = split_pairs.by_group(scores.rows, scores.value, groups)
        else:  # A row's score does not depend on its node, so the pair terms are just regrouped.
            scores, terms = leaf_scores, terms and terms.regrouped(nodes.lifted_to(depth))
            # Estimates from per-row scores are recomputed at each depth. Estimates from cell sums
            # were already computed for all nodes.
            if leaf_scores.scores is not None:
                estimate = scorer.estimate(groups)[0]
        in_splits = with_variance(estimate, scores, groups, terms)
        moments = map_fields(partial(torch.where, is_split), in_splits, moments)
    return NodeEstimates(finish_estimates(scorer, sums, moments), leaves, leaf_scores, leaf_pairs)


def _rows_in(
    wanted: Tensor, scorer: Scorer, groups: Groups, pairs: PairTerms | None
) -> tuple[Scorer, Groups, PairTerms | None]:
    """Keep only the pairs in the `wanted` groups. Also drop the other rows, if there are many."""
    active = take(wanted, groups.of_row)
    index = which(active)
    if pairs is not None and len(index) < len(active):
        pairs = pairs.within(groups.of_row, wanted)[0]
    if len(index) > tuning.DROPPED * len(active):
        return scorer, groups, pairs
    of_row = take(groups.of_row, index)
    groups = Groups(groups.count, of_row, groups.of_training, groups.sums, groups.tree)
    return scorer.subset(index), groups, pairs and pairs.renumbered(active)


def wald_tests(found: NodeEstimates, nodes: Nodes, pairwise: Tensor) -> Tensor:
    """Test whether each effect is the same in all the leaves of a tree.

    Returns the F statistic and its two degrees of freedom, as (trees, effects, 3). `pairwise` is a
    mask of the trees that use the pairwise variance.
    """
    scores, groups = found.leaf_scores, found.leaves
    assert scores is not None and groups.sums is not None and groups.tree is not None
    size, is_leaf = groups.sums.size.sum(1), nodes.left_offset == 0
    leaves = tabulate_leaves(found.estimates, size, is_leaf, groups.tree, len(pairwise))
    by_pairs = None if found.leaf_pairs is None else wald_by_pairs(leaves, found.leaf_pairs)
    uses_pairs = pairwise[:, None, None] & ~scores.effects.is_custom
    if by_pairs is not None and uses_pairs.all():
        return by_pairs
    by_clusters = wald_by_clusters(leaves, scores.rows, cluster_sums(scores, groups))
    return by_clusters if by_pairs is None else torch.where(uses_pairs, by_pairs, by_clusters)
