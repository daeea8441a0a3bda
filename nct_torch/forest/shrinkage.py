"""How much of the differences between a tree's leaves is signal, and keeping that much."""

import torch
from torch import Tensor

from nct_torch._lazy import lazy
from nct_torch.forest.ensemble import node_values
from nct_torch.kernels.tensors import safe_divide, sum_by, take
from nct_torch.tree.nodes import FittedTrees

# A forest averages most of a tree's noise away, so it should shrink far less than one tree would.
_NOISE_TAKEN_OFF = 0.5
_NOISE_LEFT = 0.1


class LeafSpread:
    """A one-way analysis of variance of the held-out cell means in each tree's leaves.

    Args:
        fitted: trees whose estimates are the means of the cells.
        noise: (trees, cells) n times the variance of a cell's mean in a node of n units.

    Attributes:
        root: (trees, cells) the means at the root; 0 for an empty cell.
        mean_square: (trees, cells, cells) B = Σ_leaves n z z' / (leaves - 1), where z is a leaf's
            means less the root's, over √noise. Where the leaves do not differ, it is about I.
    """

    def __init__(self, fitted: FittedTrees, noise: Tensor):
        self.tree = fitted.tree
        self.scale = noise.sqrt()
        self.n = fitted.estimates.n.double()
        means = node_values(fitted).T.nan_to_num()
        self.root = means[fitted.bounds[:-1]]
        self.units = take(self.n, fitted.bounds[:-1])
        self.z = safe_divide(means - self.root[self.tree], self.scale[self.tree])

        in_leaf = self.n * (fitted.nodes.left_offset == 0)
        self.df = (sum_by(in_leaf.sign(), self.tree, len(noise)) - 1).clamp(min=0)
        products = self.z.T[:, None] * self.z.T * in_leaf
        squares = safe_divide(sum_by(products, self.tree, len(noise)), self.df)
        self.mean_square = squares.permute(2, 0, 1)

    @lazy
    def of_level(self) -> Tensor:
        """(trees,) the F statistic of what all the cells have in common: the outcome's level."""
        shift = torch.nn.functional.normalize(
            safe_divide(torch.ones_like(self.scale), self.scale), dim=1
        )
        return (shift[:, None] @ self.mean_square @ shift[:, :, None]).flatten()

    @property
    def of_effects(self) -> Tensor:
        """(trees,) the F statistic of the differences between the cells."""
        total = self.mean_square.diagonal(dim1=1, dim2=2).sum(1)
        return (total - self.of_level) / (self.scale.shape[1] - 1)

    @property
    def explained(self) -> Tensor:
        """(trees,) about what share of the outcome's variance the leaves' levels explain."""
        return safe_divide((self.of_level - 1) * self.df, self.units)

    def shrunk_means(self) -> Tensor:
        """(nodes, cells) each node's means, drawn toward the root's by empirical Bayes.

        Each eigenvector of B is a pattern over the cells, and is kept as far as its eigenvalue
        shows signal. Where effects add up, the pattern of their interaction shows none, so the
        treatment's effect is learnt from the exposed and the unexposed alike.
        Source: Efron and Morris (1972), "Empirical Bayes on vector observations".
        """
        strength, patterns = torch.linalg.eigh(self.mean_square)
        per_unit = safe_divide(self.df + 1, self.units)[:, None]
        signal = ((strength - _NOISE_TAKEN_OFF).clamp(min=0) * per_unit)[self.tree]
        signal *= self.n[:, None]
        patterns = patterns[self.tree]
        along = (patterns * self.z[:, :, None]).sum(1) * signal / (signal + _NOISE_LEFT)
        return self.root[self.tree] + (patterns * along[:, None]).sum(2) * self.scale[self.tree]
