"""The two variance estimators. Each gives N² V, (effects, groups)."""

import torch
from torch import Tensor

from nct_torch.estimation.pair_terms import PairTerms
from nct_torch.estimation.rows import Groups, Rows
from nct_torch.estimation.scores import Scores
from nct_torch.kernels.tensors import max_int, safe_divide, sum_by, take, unique_inverse

_ROUNDING = 1e-12  # a variance this little below 0, beside its unit terms, is 0


def aronow_samii(rows: Rows, scores: Scores, pairs: PairTerms, groups: Groups) -> Tensor:
    """N² V = Σ_i ψ_i²  +  Σ_i≠j (1 - π_i π_j / π_ij) ψ_i ψ_j  +  Σ_i≠j z_ij π_i ψ_i².

    The sums run over the units of a group, and ψ is the score's residual part. For a contrast, the
    first is the paper's (1 - π_i) ψ_i² plus the π_i ψ_i² of its bound on the covariance. The others
    are `pair_coefficients`. It is conservative on average, and can be negative in one draw.
    Source: Aronow and Samii (2017), "Estimating average causal effects under general interference".
    """
    over_units = sum_by(unit_terms(rows, scores), groups.of_row, groups.count)
    group = take(groups.of_row, pairs.first)
    together = take(groups.of_row, pairs.second).eq_(group).double()
    over_pairs = sum_by(pairs.terms(rows, scores.value).mul_(together), group, groups.count)
    return add_terms(over_units, over_pairs)


def unit_terms(rows: Rows, scores: Scores) -> Tensor:
    """(effects, rows) ψ_i², the first sum of `aronow_samii`."""
    return rows.times_copies(scores.residual.square())


def satterthwaite(rows: Rows, scores: Scores, groups: Groups) -> Tensor:
    """Degrees of freedom (Σ ψ_i²)² / Σ ψ_i⁴ for `aronow_samii`, which a few large weights make
    noisy. Source: Satterthwaite (1946), with one degree for each unit's term."""
    terms = unit_terms(rows, scores)
    squares = sum_by(terms * scores.residual.square(), groups.of_row, groups.count)
    df = sum_by(terms, groups.of_row, groups.count).square() / squares
    return df.nan_to_num(torch.inf, torch.inf)


def add_terms(over_units: Tensor, over_pairs: Tensor) -> Tensor:
    """Their sum, which is 0 where rounding alone would make it negative."""
    total = over_units + over_pairs
    return torch.where(total < -_ROUNDING * over_units, total, total.clamp(min=0))


def cluster_robust(rows: Rows, scores: Scores, groups: Groups) -> tuple[Tensor, Tensor]:
    """N² V = K / (K - 1) Σ_k (Σ_i in k (ψ_i - mean ψ))², and each group's number of clusters K.

    It needs no pairs, and is NaN for one cluster. Source: Liang and Zeger's (1986) sandwich.
    """
    member, group, deviation = cluster_deviations(rows, scores.psi, groups)
    copies = take(rows.member_copies, member)
    clusters = sum_by(copies, group, groups.count)
    squares = sum_by(deviation.square() * copies, group, groups.count)
    return (squares * clusters / (clusters - 1)).masked_fill(clusters < 2, torch.nan), clusters


def centre(rows: Rows, psi: Tensor, groups: Groups) -> Tensor:
    """ψ_i less its group's mean."""
    size = sum_by(rows.size, groups.of_row, groups.count)
    mean = safe_divide(sum_by(rows.times_copies(psi), groups.of_row, groups.count), size)
    centred = psi - rows.times_survey_weight(take(mean, groups.of_row))
    return centred.mul_(centred.abs() > _ROUNDING * psi.abs())


def cluster_deviations(rows: Rows, psi: Tensor, groups: Groups) -> tuple[Tensor, Tensor, Tensor]:
    """For each cluster in each group: its member, its group, and its sums of centred scores."""
    members = len(rows.member_tree)
    group = groups.of_row.long()
    # A member's groups lie close together, so counting from its lowest keeps the keys dense.
    lowest = group.new_full((members,), groups.count).scatter_reduce_(0, rows.member, group, "amin")
    above = group - take(lowest, rows.member)
    span = max_int(above) + 1
    key, entry = unique_inverse(above.add_(rows.member, alpha=span), members * span)
    member = key // span
    deviation = sum_by(centre(rows, psi, groups), entry, len(key))
    return member, take(lowest, member) + key % span, deviation
