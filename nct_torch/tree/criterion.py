"""The splitting criterion: how effects are weighed, and what a node is worth."""

from dataclasses import dataclass

import torch
from torch import Tensor

from nct_torch._tensors import sum_by, take
from nct_torch.estimation.rows import Rows
from nct_torch.estimation.scores import Scores
from nct_torch.tree.settings import Settings

_ZERO = 1e-9  # a root estimate this small beside the scores' spread is 0


def effect_weights(settings: Settings, rows: Rows, scores: Scores, signs: Tensor) -> tuple[Tensor, Tensor]:
    """γ (effects, trees) from the root's scores, and whether each tree fell back on their variance."""
    size = rows.tree_size.clamp(min=1)
    mean = sum_by(rows.weigh(scores.psi), rows.tree, rows.trees) / size
    variance = sum_by(rows.weigh((scores.psi - take(mean, rows.tree)).square_()), rows.tree, rows.trees) / size
    root = (mean if scores.means is None else signs @ scores.means[: rows.trees].T).square()
    zero = (root <= _ZERO**2 * variance).any(0)
    scale = variance if settings.normalize == "variance" else torch.where(zero, variance, root)
    weights = scale.new_tensor(settings.weights)[:, None] / scale.masked_fill(scale == 0, torch.inf)
    return weights, zero & (settings.normalize == "effect")


@dataclass(frozen=True)
class Worth:
    """N_tr times a node's share of Q, from sums that already hold γ and the penalty's factor."""

    printed: bool

    def __call__(self, size: Tensor, total: Tensor, spread: Tensor | None) -> Tensor:
        """`total` (effects, ...) is Σ √γ ψ, and `spread`, which gets overwritten, is γ (1 + N_tr / N_est) N² V."""
        if spread is None:
            return total.square().sum(0).div_(size)
        spread.clamp_(min=0)
        if self.printed:
            spread /= size
        return spread.addcmul_(total, total, value=-1).sum(0).div_(size).neg_()
