"""Differentiable functions of tensors, for using the method inside PyTorch code.

Tensors have the shape (..., units) or (..., units, cells). Any leading dimensions are batch
dimensions, which broadcast. A column (..., units, 1) is read as (..., units). A cell's number is
`own treatment * levels + exposure level`.

An `edge_index` has the shape (2, edges), as in PyTorch Geometric. The treatment of unit
`edge_index[0, e]` affects unit `edge_index[1, e]`, which named it. Loops and repeated edges are
ignored. A `Data` or `Batch` object, or a `Graph`, can be given instead.

Results have the widest floating-point dtype among the inputs, and at least float32. Cell
probabilities are computed in float64 and then rounded; estimates and variances are computed in the
dtype of the result.

Example:
    >>> ring = torch.tensor([[0, 1, 2], [1, 2, 0]])
    >>> nct.functional.cells(torch.tensor([1, 0, 0]), ring)
    tensor([2, 1, 0])
"""

from nct_torch.functional.cell_distribution import Joint, cells, joint_probabilities, probabilities
from nct_torch.functional.edge_index import Graph
from nct_torch.functional.effect_functions import policy_value, scores, subgroup_effect
from nct_torch.functional.soft_estimates import Effect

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
