"""Tensors in, tensors out: the method's pieces for use inside torch code.

Units lie along the last dimension (before cells, where there are cells), and any leading
dimensions are batch dimensions that broadcast. A column (..., units, 1) is read as (..., units).
Cells are numbered `own treatment * levels + exposure level`.

An `edge_index` is PyTorch Geometric's: (2, edges), with messages flowing from row 0 to row 1. So
the treatment of `edge_index[0, e]` reaches `edge_index[1, e]`, the unit that named it. Loops and
repeats count for nothing. A `Data` or `Batch` object, or a `Graph`, may stand in its place.

Example:
    >>> ring = torch.tensor([[0, 1, 2], [1, 2, 0]])
    >>> nct.functional.cells(torch.tensor([1, 0, 0]), ring)
    tensor([2, 1, 0])
"""

from nct_torch.functional.contrasts import scores, subgroup_effect
from nct_torch.functional.estimates import Effect
from nct_torch.functional.exposures import cells, probabilities
from nct_torch.functional.graph import Graph
from nct_torch.functional.pairs import Joint, joint_probabilities
from nct_torch.functional.policies import policy_value

__all__ = [
    "Effect",
    "Graph",
    "Joint",
    "cells",
    "joint_probabilities",
    "policy_value",
    "probabilities",
    "scores",
    "subgroup_effect",
]
