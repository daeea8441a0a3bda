"""The splitting criterion: how effects are weighed, and what a node is worth."""

from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor

from nct_torch.tree.settings import Settings

_ZERO = 1e-9  # a root estimate this small beside the scores' spread is 0
_DOMINANT = (
    20  # an effect whose weight is inflated this many times more than the others decides the splits
)
_ROUNDING = 1e-13  # a variance this small beside the mean square is 0


def effect_weights(
    settings: Settings, estimate: Tensor, mean: Tensor, mean_square: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """γ (effects, trees) from the root's estimates and scores; then `by_variance` and `dominant`, as in `PerTree`."""
    variance, root = mean_square - mean.square(), estimate.square()
    variance *= variance > _ROUNDING * mean_square
    zero = (root <= _ZERO**2 * variance).any(0)
    scale = variance if settings.normalize == "variance" else torch.where(zero, variance, root)
    scale = scale.masked_fill(scale == 0, torch.inf)
    weights = scale.new_tensor(settings.weights)[:, None] / scale
    inflation = variance / scale  # beside normalize="variance"
    most, dominant = inflation.max(0)
    others = inflation.sum(0) - most
    dominant = dominant.masked_fill((most <= _DOMINANT * others) | (others == 0), -1)
    return weights, zero & (settings.normalize == "effect"), dominant


@dataclass(frozen=True)
class Worth:
    """N_tr times a node's share of Q. Effects lie along the first and last dimensions, as from `unpaired`."""

    printed: bool

    def __call__(
        self, size: Tensor, total: Tensor, spread: Tensor | None, penalty: Tensor
    ) -> Tensor:
        """`total` is Σ √γ ψ; `spread`, which gets overwritten, is N² V; `penalty` is -γ (1 + N_tr / N_est)."""
        if spread is None:
            each = total.square()
        else:
            spread.clamp_(min=0).mul_(penalty)
            each = (spread.div_(size[..., None]) if self.printed else spread).addcmul_(total, total)
        return reduce(torch.add, reduce(torch.add, each.unbind(0)).unbind(-1)) / size
