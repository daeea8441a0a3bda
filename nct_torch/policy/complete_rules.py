"""Splits whose printed conditions also hold for units that discovery never met."""

from dataclasses import replace

import torch
from torch import Tensor

from nct_torch.kernels.tensors import arange_like, which
from nct_torch.tree.nodes import LEFT, RIGHT, UNSEEN, Nodes


def covering(nodes: Nodes, covariates: Tensor, leaf: Tensor) -> Nodes:
    """One small tree, redescribed so that its rules select exactly the units that it routes.

    No unit changes its `leaf`. A split gains the missing values and the categories that reach it,
    and its cutoff moves midway between the nearest values of its whole column.
    """
    changed = ("cutoff", "margin", "binary", "missing_seen", "sides")
    new = replace(nodes, **{name: getattr(nodes, name).clone() for name in changed})
    below = _descendants(nodes)
    for node in which(nodes.left_offset).tolist():
        x = covariates[nodes.feature[node]]
        if x.sum().isnan():
            new.missing_seen[node] |= below[node, leaf[x.isnan()]].any()
        if (nodes.sides[node] != UNSEEN).any():
            reaching = x[below[node, leaf] & ~x.isnan()].long().unique()
            unseen = reaching[nodes.sides[node, reaching] == UNSEEN]
            new.sides[node, unseen] = LEFT if nodes.larger_left[node] else RIGHT
        elif (cutoff := nodes.cutoff[node]).isfinite():
            x = x.double()
            last = torch.where(x <= cutoff, x, -torch.inf).max()
            following = torch.where(x > cutoff, x, torch.inf).min()
            if (middle := last / 2 + following / 2) < following:
                new.cutoff[node] = middle
            new.margin[node] = new.cutoff[node] - last
        if nodes.binary[node]:
            new.binary[node] = ((x == 0) | (x == 1) | x.isnan()).all()
    return new


def _descendants(nodes: Nodes) -> Tensor:
    """(nodes, nodes) whether the second is the first, or lies below it."""
    own = arange_like(len(nodes.left_offset), nodes.left_offset)
    below = own[:, None] == own
    for _ in range(int(nodes.depth.max())):
        below = below | below[:, nodes.parent]
    return below
