"""Each unit's cell, and the probabilities of its cells."""

from typing import Any

import torch
from torch import Tensor

from nct_torch.design.exposure import Exposure
from nct_torch.functional.counts import (
    Blocks,
    Ties,
    level_probabilities,
    possible_levels,
    sum_over_neighbours,
)
from nct_torch.functional.graph import read_graph, read_reach
from nct_torch.functional.inputs import per_unit, read_p, refuse, working_dtype


def cells(
    treatment: Tensor, edge_index: Any, *, exposure: Exposure | None = None, check: bool = True
) -> Tensor:
    """Each unit's cell (..., units). Its exposure level is the cell modulo the number of levels.

    Args:
        treatment: 0 and 1 (..., units), of any dtype.
        edge_index: integers (2, edges), a PyTorch Geometric `Data` or `Batch`, or a `Graph`.
        exposure: over neighbours or two hops. By default the `Graph`'s, or `Threshold(1)`.
        check: whether to check values. `torch.vmap` and `torch.compile` need False.

    Example:
        >>> nct.functional.cells(torch.tensor([1, 0, 0]), torch.tensor([[0], [1]]))
        tensor([2, 1, 0])
    """
    treatment = per_unit("treatment", treatment)
    ties = read_reach(edge_index, treatment.shape[-1], exposure, check)
    if check:
        refuse((treatment != 0) & (treatment != 1), "treatment must hold 0 and 1 only.")
    treated_neighbours = sum_over_neighbours(treatment, ties)
    level = (treated_neighbours[..., None, :] >= ties.cuts).sum(-2)
    return treatment.long() * (len(ties.cuts) + 1) + level


def probabilities(
    p: Tensor, edge_index: Any, *, exposure: Exposure | None = None, check: bool = True
) -> Tensor:
    """Exact cell probabilities (..., units, cells) under independent treatment, with gradients.

    Only a cell that cannot happen gets 0. One too rare for the dtype gets its smallest number.

    Args:
        p: each unit's probability of treatment (..., units).
        edge_index: integers (2, edges), a PyTorch Geometric `Data` or `Batch`, or a `Graph`.
        exposure: over neighbours or two hops. By default the `Graph`'s, or `Threshold(1)`.
        check: whether to check values. `torch.vmap` and `torch.compile` need False.

    Example:
        >>> nct.functional.probabilities(torch.tensor([0.2, 0.5]), torch.tensor([[0], [1]]))
        tensor([[0.8000, 0.0000, 0.2000, 0.0000],
                [0.4000, 0.1000, 0.4000, 0.1000]])
    """
    p = read_p(p, check)
    ties, blocks = read_graph(edge_index, p.shape[-1], exposure, check)
    pi = cell_probabilities(p, p, ties, blocks).to(working_dtype(p))
    own_possible = torch.stack([p < 1, p > 0], -2)
    possible = _by_cell(own_possible, possible_levels(p, ties))
    shortfall = (torch.finfo(pi.dtype).tiny - pi.detach()).clamp(min=0)
    return pi + shortfall * possible


def cell_probabilities(own: Tensor, p: Tensor, ties: Ties, blocks: Blocks) -> Tensor:
    """π_i(w, g) = Pr(W_i = w) Pr(G_i = g) in float64, when i is treated with probability `own`."""
    own = own.double()
    return _by_cell(torch.stack([1 - own, own], -2), level_probabilities(p.double(), ties, blocks))


def _by_cell(own: Tensor, level: Tensor) -> Tensor:
    """The products of (..., 2, units) and (..., levels, units), as (..., units, cells)."""
    products = own[..., :, None, :] * level[..., None, :, :]
    return products.flatten(-3, -2).transpose(-1, -2).contiguous()
