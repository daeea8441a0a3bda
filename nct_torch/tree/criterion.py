"""The splitting criterion Q, in the paper's notation.

For one effect, a partition into leaves ℓ has Q = Σ_ℓ q_ℓ / N_tr, where q_ℓ is one of the three
functions below. For several effects, Q = Σ_e γ_e Q_e. A split's gain is what it adds to Q.

τ_ℓ is the leaf's estimate: the mean of its units' scores ψ_i (`estimation/scores.py`). V_ℓ is that
mean's estimated variance, which `LeftSums.children` adds up for every cutoff.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from nct_torch._options import Normalize

_ZERO = 1e-9  # a root estimate this small beside the scores' spread is 0
_DOMINANT = 20  # an effect whose weight is inflated this much more than the rest decides the splits
_ROUNDING = 1e-13  # a variance this small beside the mean square is 0


class Leaf(NamedTuple):
    """Sums over the discovery units of a leaf. There is one for each node and candidate."""

    n: Tensor  # (nodes, candidates) N_ℓ
    sum_psi: Tensor  # (effects, nodes, candidates) N_ℓ τ_ℓ
    n2_variance: Tensor  # (effects, nodes, candidates) N_ℓ² V_ℓ; empty if it is not needed


def in_sample(leaf: Leaf, factor: Tensor) -> Tensor:
    """q_ℓ = N_ℓ τ_ℓ². Source: the paper's in-sample criterion, after Athey and Imbens (2016)."""
    return leaf.sum_psi.square().div_(leaf.n)


def honest(leaf: Leaf, factor: Tensor) -> Tensor:
    """q_ℓ = N_ℓ τ_ℓ² - factor N_ℓ V_ℓ, with factor = N_tr (1 / N_tr + 1 / N_est).

    This is where the variance penalty enters a split. A negative V_ℓ counts as 0.
    Source: Athey and Imbens (2016), who penalise the variance per unit, N_ℓ V_ℓ.
    """
    penalty = leaf.n2_variance.clamp(min=0).mul_(factor)
    return leaf.sum_psi.square().sub_(penalty).div_(leaf.n)


def honest_as_printed(leaf: Leaf, factor: Tensor) -> Tensor:
    """q_ℓ = N_ℓ τ_ℓ² - factor V_ℓ. Source: the paper's honest criterion, which prunes little."""
    penalty = leaf.n2_variance.clamp(min=0).mul_(factor).div_(leaf.n)
    return leaf.sum_psi.square().sub_(penalty).div_(leaf.n)


CRITERIA = {"in_sample": in_sample, "honest": honest, "honest_as_printed": honest_as_printed}


def penalty_factor(n_discovery: Tensor, n_estimation: Tensor) -> Tensor:
    """N_tr (1 / N_tr + 1 / N_est)."""
    return 1 + n_discovery / n_estimation.masked_fill(n_estimation == 0, 1)


@dataclass(frozen=True)
class Composite:
    """The criterion at the nodes of one level."""

    q: Callable[[Leaf, Tensor], Tensor]
    gamma: Tensor  # (effects, nodes, 1)
    factor: Tensor  # (nodes, 1)

    @property
    def penalised(self) -> bool:
        return self.q is not in_sample

    def value(self, leaf: Leaf) -> Tensor:
        """Σ_e γ_e q_ℓ, (nodes, candidates). Source: the paper's composite criterion."""
        return self.q(leaf, self.factor).mul_(self.gamma).sum(0)

    def gain(self, left: Leaf, right: Leaf) -> Tensor:
        """N_tr times what each split adds to Q. The last candidate's left child is the node."""
        children = self.value(left)
        node = children[:, -1:].clone()
        return children.add_(self.value(right)).sub_(node)


class EffectWeights(NamedTuple):
    gamma: Tensor  # (effects, trees)
    by_variance: Tensor  # (trees,) whether a root estimate of 0 forced normalize="variance"
    dominant: Tensor  # (trees,) the effect whose small average gave it nearly all weight, or -1


def composite_weights(
    omega: tuple[float, ...], normalize: Normalize, tau: Tensor, mean_square: Tensor
) -> EffectWeights:
    """γ_e = ω_e / τ_e², as in the paper, or ω_e / Var(ψ_e) with normalize="variance".

    `tau` and `mean_square` (effects, trees) are the means of ψ and ψ² on the discovery clusters.
    If any τ_e is 0, the tree takes the variances. An effect whose scores do not vary gets 0.
    """
    variance = mean_square - tau.square()
    variance *= variance > _ROUNDING * mean_square
    zero = (tau.square() <= _ZERO**2 * variance).any(0)
    scale = variance if normalize == "variance" else torch.where(zero, variance, tau.square())
    scale = scale.masked_fill(scale == 0, torch.inf)
    gamma = scale.new_tensor(omega)[:, None] / scale
    return EffectWeights(gamma, zero & (normalize == "effect"), _dominant(variance / scale))


def _dominant(inflation: Tensor) -> Tensor:
    """`inflation` is each weight over what normalize="variance" would give."""
    most, effect = inflation.max(0)
    others = inflation.sum(0) - most
    return effect.masked_fill((most <= _DOMINANT * others) | (others == 0), -1)
