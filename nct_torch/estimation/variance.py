"""The two variance estimators, their degrees of freedom, and the choice between them.

Each estimator returns the variance times the group's squared size N², with shape (effects, groups).
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from nct_torch._options import Variance
from nct_torch.data.sample import Sample
from nct_torch.design.exposure import AssignedArm
from nct_torch.estimation.pair_terms import GroupPairs
from nct_torch.estimation.rows import Groups, Rows, usable_clusters
from nct_torch.estimation.scores import VarianceScores, exact_difference
from nct_torch.inputs.study import TooManyPairs, check_pairs
from nct_torch.kernels.tensors import max_int, offsets, safe_divide, sum_by, take, unique_inverse

_ROUNDING = 1e-12  # A negative variance this small, relative to its unit terms, is treated as 0.
ENOUGH_CLUSTERS = 10  # With fewer clusters, "auto" is pairwise if units are treated independently.
_USABLE_CLUSTERS = 4  # With fewer clusters, variance="auto" is pairwise under any design.
_HEAVY_TAILS = 6  # An outcome has heavy tails above this kurtosis. A normal outcome has 3.


def uses_pairwise_variance(sample: Sample, variance: Variance) -> Tensor:
    """Return a mask (replicates,) of the replicates that use the pairwise variance.

    `"auto"` usually means the cluster variance. If units are treated independently, it means the
    pairwise variance when clusters are few or have ties between them. Under other designs the
    pairwise variance is a very loose bound, so `"auto"` uses it only with very few clusters.
    """
    study = sample.study
    n_clusters = usable_clusters(sample).sum(1)
    never = torch.zeros_like(n_clusters, dtype=torch.bool)
    if variance == "cluster" or not study.law.has_pairwise_variance:
        return never
    if variance == "pairwise":
        return ~never
    pairwise = n_clusters < (ENOUGH_CLUSTERS if study.law.independent else _USABLE_CLUSTERS)
    if study.law.independent and not (network := study.network).closed:
        crosses = take(network.cluster, network.ego) != take(network.cluster, network.alter)
        first_edge = take(network.edge_bounds, study.replicate_bounds)
        pairwise |= take(offsets(crosses.long()), first_edge).diff() > 0
    if pairwise.any():
        try:
            check_pairs(study)
        except TooManyPairs:
            return never
    return pairwise


def aronow_samii(unit_terms: Tensor, pairs: GroupPairs) -> Tensor:
    """Return N² V = Σ_i ψ_i²  +  Σ_i≠j (1 - π_i π_j / π_ij) ψ_i ψ_j  +  Σ_i≠j z_ij π_i ψ_i².

    The sums run over the units of a group, and ψ is the residual part of the score. z_ij counts the
    effect's cells that j cannot be in while i is in its observed cell. For a contrast,
    the first sum is the paper's (1 - π_i) ψ_i² plus the π_i ψ_i² of its bound on the covariance.
    The estimator is conservative on average, and can be negative in a single draw.
    Source: Aronow and Samii (2017), "Estimating average causal effects under general interference".

    Args:
        unit_terms: (effects, groups) the first sum, Σ_i ψ_i².
        pairs: the terms of the other two sums, from `pair_coefficients`.
    """
    terms = pairs.parts[0] if len(pairs.parts) == 1 else pairs.parts.sum(0)
    n_groups = unit_terms.shape[1]
    group = pairs.first.masked_fill(pairs.first != pairs.second, n_groups)
    total = unit_terms + sum_by(terms, group, n_groups + 1)[:, :n_groups]
    return torch.where(total < -_ROUNDING * unit_terms, total, total.clamp(min=0))


@dataclass(frozen=True)
class ClusterSums:
    """Sums of scores. Each entry covers the units that share one cluster and one group."""

    cluster: Tensor  # (entries,) the cluster's index in `Rows.clusters`.
    group: Tensor  # (entries,) the group's number.
    copies: Tensor  # (entries,) how many times the cluster was drawn.
    size: Tensor  # (entries,) the number of units, or the sum of their survey weights.
    deviation: Tensor  # (effects, entries) the sum of the scores, centred at the group's mean.
    arm: Tensor | None = None  # (entries,) the cluster's arm, if the design records arms.


def cluster_sums(scores: VarianceScores, groups: Groups) -> ClusterSums:
    """Sum the centred scores by cluster within each group."""
    rows = scores.rows
    # Number the groups from 0 within each tree, so that the (cluster, group) keys stay small.
    first_group = rows.cluster.new_zeros(len(rows.clusters))
    if groups.tree is not None:
        first_group = torch.searchsorted(groups.tree, rows.clusters.tree)
    local_group = groups.of_row - take(first_group, rows.cluster)
    span = max_int(local_group) + 1
    key, entry = unique_inverse(local_group.add_(rows.cluster, alpha=span), len(first_group) * span)
    cluster = key // span
    group = take(first_group, cluster) + key % span

    copies = take(rows.clusters.copies, cluster)
    size = sum_by(rows.times_survey_weight(torch.ones_like(rows.outcome)), entry, len(key))
    total = scores.sum_scores(entry, len(key))
    group_total = sum_by(total * copies, group, groups.count)
    mean = safe_divide(group_total, sum_by(size * copies, group, groups.count))
    deviation = exact_difference(total, size * take(mean, group))
    arm = None
    if isinstance(rows.sample.study.exposure, AssignedArm):
        level = rows.cell.long() % (rows.sample.cells // 2)
        arm = torch.empty_like(key, dtype=torch.long).scatter_(0, entry.long(), level)
    return ClusterSums(cluster, group, copies, size, deviation, arm)


def cluster_robust(sums: ClusterSums, n_groups: int) -> tuple[Tensor, Tensor]:
    """Return N² V = K / (K - 1) Σ_k (Σ_i in k (ψ_i - mean ψ))², and the number of clusters K.

    The variance is NaN for a group with one cluster. Source: Liang and Zeger's (1986) sandwich.
    """
    n_clusters = sum_by(sums.copies, sums.group, n_groups)
    squares = sum_by(sums.deviation.square() * sums.copies, sums.group, n_groups)
    variance = squares * n_clusters / (n_clusters - 1)
    return variance.masked_fill(n_clusters < 2, torch.nan), n_clusters


def effective_clusters(size: Tensor, copies: Tensor, group: Tensor, n_groups: int) -> Tensor:
    """Return each group's effective number of clusters K_eff = (Σ n_k)² / Σ n_k², for sizes n_k.

    K_eff is the number of clusters if they are equally large, and is smaller otherwise. The cluster
    variance has at most K_eff - 1 degrees of freedom.
    """
    total = sum_by(size * copies, group, n_groups)
    return safe_divide(total.square(), sum_by(size.square() * copies, group, n_groups))


def arm_df(sums: ClusterSums, n_groups: int) -> Tensor:
    """Return Welch's degrees of freedom (Σ_a v_a)² / Σ_a (v_a² / (K_a - 1)) over assigned arms.

    v_a is arm a's part of the cluster variance, and K_a is its effective number of clusters. So an
    effect within one arm gets only the degrees of freedom of that arm's clusters.
    """
    assert sums.arm is not None
    n_arms = max_int(sums.arm) + 1
    slot = sums.group * n_arms + sums.arm
    df = effective_clusters(sums.size, sums.copies, slot, n_groups * n_arms).sub_(1).clamp_(min=1)
    by_arm = sum_by(sums.deviation.square() * sums.copies, slot, n_groups * n_arms)
    variance, denominator = (
        values.unflatten(1, (n_groups, n_arms)).sum(2) for values in (by_arm, by_arm.square() / df)
    )
    return (variance.square() / denominator).nan_to_num(torch.inf, torch.inf)


def welch_df(cell_variance: Tensor, weights_squared: Tensor, weights_fourth: Tensor) -> Tensor:
    """Return Welch's degrees of freedom (Σ_c v_c)² / Σ_c (v_c² / ν_c) for a contrast of cells.

    v_c is a cell's part of the variance. ν_c = max(1, (Σ h_i²)² / Σ h_i⁴ - 1) is the effective
    number of its units less one, where h_i is the weight of unit i's outcome in the estimate. The
    arguments are v_c, Σ h_i² and Σ h_i⁴, with the cells on the last axis. Source: Welch (1947).
    """
    cell_df = (weights_squared.square() / weights_fourth - 1).nan_to_num(1, 1).clamp(min=1)
    share = cell_variance / cell_variance.sum(-1, keepdim=True)
    return (share.square() / cell_df).sum(-1).reciprocal().nan_to_num(torch.inf, torch.inf)


def satterthwaite_df(squares: Tensor, fourth_powers: Tensor) -> Tensor:
    """Return the degrees of freedom (Σ ψ_i²)² / Σ ψ_i⁴, which are few if a few scores dominate.

    Source: Satterthwaite (1946), with one degree of freedom for each unit's term.
    """
    return (squares.square() / fourth_powers).nan_to_num(torch.inf, torch.inf)


def has_heavy_tails(rows: Rows) -> Tensor:
    """Return a mask of the trees whose outcome is heavy-tailed, skewed or rarely nonzero."""
    observed = rows.times_copies((rows.cell < rows.sample.cells).double())
    tree = rows.tree.long()
    count = sum_by(observed, tree, rows.trees)
    mean = safe_divide(sum_by(observed * rows.outcome, tree, rows.trees), count)
    squares = exact_difference(rows.outcome, take(mean, tree)).square_()
    second = sum_by(observed.mul_(squares), tree, rows.trees)
    fourth = sum_by(observed.mul_(squares), tree, rows.trees)
    return fourth * count > _HEAVY_TAILS * second.square()
