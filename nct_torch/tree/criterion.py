"""The splitting criteria: the paper's Q, and the test statistic S that criterion="score" uses.

For one effect, a partition into leaves ℓ has Q = Σ_ℓ q_ℓ / N_tr, where q_ℓ is `in_sample`, `honest`
or `honest_as_printed`. For several effects, Q = Σ_e γ_e Q_e. A split's gain is what it adds to Q.
τ_ℓ is the leaf's estimate, which is the mean of its units' scores ψ_i, and V_ℓ is the estimated
variance of that mean.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from nct_torch._options import Normalize
from nct_torch.kernels.tensors import safe_divide

_ZERO = 1e-9  # An average effect this small, relative to the scores' spread, is treated as 0.
_DOMINANT = 20  # An effect dominates if its Var(ψ) / τ² exceeds this many times the others' sum.
_ROUNDING = 1e-13  # A variance this small, relative to the mean square, is treated as 0.


class Leaf(NamedTuple):
    """Sums over the discovery units in one child (left or right), for every candidate split."""

    n: Tensor  # (nodes, candidates) the child's size, N_ℓ.
    sum_psi: Tensor  # (effects, nodes, candidates) the sum of the child's scores, N_ℓ τ_ℓ.
    n2_variance: Tensor  # (effects, nodes, candidates) N_ℓ² times the variance V_ℓ, if needed.


def in_sample(leaf: Leaf, factor: Tensor) -> Tensor:
    """Return a leaf's term in the paper's in-sample criterion, q_ℓ = N_ℓ τ_ℓ²."""
    return leaf.sum_psi.square().div_(leaf.n)


def honest(leaf: Leaf, factor: Tensor) -> Tensor:
    """Return q_ℓ = N_ℓ τ_ℓ² - factor N_ℓ V_ℓ, with factor = N_tr (1 / N_tr + 1 / N_est).

    The second term penalises noisy leaves. A negative variance estimate V_ℓ is treated as 0.
    Source: Athey and Imbens (2016), who penalise the variance per unit, N_ℓ V_ℓ.
    """
    penalty = leaf.n2_variance.clamp(min=0).mul_(factor)
    return leaf.sum_psi.square().sub_(penalty).div_(leaf.n)


def honest_as_printed(leaf: Leaf, factor: Tensor) -> Tensor:
    """Return q_ℓ = N_ℓ τ_ℓ² - factor V_ℓ, as printed in the paper. This penalty is weak."""
    penalty = leaf.n2_variance.clamp(min=0).mul_(factor).div_(leaf.n)
    return leaf.sum_psi.square().sub_(penalty).div_(leaf.n)


CRITERIA = {"in_sample": in_sample, "honest": honest, "honest_as_printed": honest_as_printed}


def penalty_factor(n_discovery: Tensor, n_estimation: Tensor) -> Tensor:
    """Return N_tr (1 / N_tr + 1 / N_est), from the discovery and estimation sample sizes."""
    return 1 + n_discovery / n_estimation.masked_fill(n_estimation == 0, 1)


def score_terms(left: Leaf, right: Leaf) -> tuple[Tensor, Tensor]:
    """Return the numerator Σ b_i z_i of a split's statistic, and that numerator's variance.

    z_i is the efficient score, f is the share of units that go left, and b_i = 1[i goes left] - f.
    The variance is Σ b_i² ‖z_i‖², but at least f (1 - f) Σ ‖z_i‖², its value if both children are
    equally noisy. Without that floor, a child that happens to hold no rare event would look too
    precise. Here a child's `sum_psi` is Σ z_i, and its `n2_variance` is Σ ‖z_i‖².
    """
    share = safe_divide(left.n, left.n + right.n)
    numerator = (left.sum_psi * (1 - share)).addcmul_(right.sum_psi, share, value=-1)
    in_left, in_right = left.n2_variance[0], right.n2_variance[0]
    variance = in_left * (1 - share).square() + in_right * share.square()
    return numerator, variance.maximum((in_left + in_right) * share * (1 - share))


def score_statistic(left: Leaf, right: Leaf) -> Tensor:
    """Return each split's statistic S = ‖Σ b_i z_i‖² / variance, about 1 under constant effects."""
    numerator, denominator = score_terms(left, right)
    return safe_divide(numerator.square_().sum(0), denominator)


@dataclass(frozen=True)
class Composite:
    """The paper's splitting criterion for several effects, for all nodes at one depth."""

    q: Callable[[Leaf, Tensor], Tensor]
    gamma: Tensor  # (effects, nodes, 1) the weight γ_e of each effect.
    factor: Tensor  # (nodes, 1) the multiplier of the variance penalty.

    def value(self, leaf: Leaf) -> Tensor:
        """Return a child's criterion summed over effects, Σ_e γ_e q_ℓ, as (nodes, candidates)."""
        return self.q(leaf, self.factor).mul_(self.gamma).sum(0)

    def gain(self, left: Leaf, right: Leaf) -> Tensor:
        """Return the increase in the criterion Q from each candidate split, multiplied by N_tr.

        The last candidate must send every unit left, so that it gives the unsplit node's value.
        """
        children = self.value(left)
        whole_node = children[:, -1:].clone()
        return children.add_(self.value(right)).sub_(whole_node)


class EffectWeights(NamedTuple):
    """How the target effects are weighted in each tree's criterion."""

    gamma: Tensor  # (effects, trees) the weight γ_e of each effect.
    by_variance: Tensor  # (trees,) whether an average effect was 0, so γ uses variances instead.
    dominant: Tensor  # (trees,) the effect whose tiny average gives it nearly all weight, or -1.


def composite_weights(
    omega: tuple[float, ...], normalize: Normalize, tau: Tensor, mean_square: Tensor
) -> EffectWeights:
    """Return the effects' weights: the paper's γ_e = ω_e / τ_e², or else ω_e / Var(ψ_e).

    `tau` and `mean_square` (effects, trees) are the means of ψ and ψ² on the discovery clusters.
    The variances are used if normalize="variance", or if some τ_e is 0 in the tree. An effect with
    constant scores then gets γ_e = 0.
    """
    variance = mean_square - tau.square()
    variance *= variance > _ROUNDING * mean_square
    zero = (tau.square() <= _ZERO**2 * variance).any(0)
    scale = variance if normalize == "variance" else torch.where(zero, variance, tau.square())
    scale = scale.masked_fill(scale == 0, torch.inf)
    gamma = scale.new_tensor(omega)[:, None] / scale

    inflation = variance / scale  # Each weight, relative to what normalize="variance" would give.
    largest, effect = inflation.max(0)
    others = inflation.sum(0) - largest
    dominant = effect.masked_fill((largest <= _DOMINANT * others) | (others == 0), -1)
    return EffectWeights(gamma, zero & (normalize == "effect"), dominant)
