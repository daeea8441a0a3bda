"""Users' tensors into the shapes and dtypes that the formulas take.

Shapes and dtypes are always checked. Values are checked only if `check` is true, because reading
one waits for the device, and cannot be done under `torch.vmap` or in a compiled graph.
"""

from typing import Any

import torch
from torch import Tensor

from nct_torch.errors import InputError


def refuse(bad: Tensor, message: str) -> None:
    """Raise an `InputError` if any of `bad` is true, with the first position that is."""
    try:
        found = bool(bad.any())
    except RuntimeError as error:
        if "vmap" not in str(error):
            raise
        raise InputError("Values cannot be checked under torch.vmap. Pass check=False.") from None
    if found:  # torch.compile(fullgraph=True) stops here, and prints this line: pass check=False
        position = [int(index) for index in bad.nonzero()[0]]
        raise InputError(f"{message} See position {position}." if position else message)


def is_integer(values: Tensor) -> bool:
    return not (values.is_floating_point() or values.is_complex() or values.dtype == torch.bool)


def working_dtype(*tensors: Tensor) -> torch.dtype:
    """At least float32: float16 overflows at 256², and bfloat16 cannot count past 256."""
    dtype = torch.float32
    for values in tensors:
        dtype = torch.promote_types(dtype, values.dtype)
    return dtype


def check_dense(name: str, values: Tensor) -> None:
    if values.layout != torch.strided:
        raise InputError(
            f"{name} must be a dense tensor. Use .to_dense(), or for a sparse adjacency matrix "
            "whose rows name its columns, .coalesce().indices().flip(0)."
        )


def per_unit(name: str, values: Any, units: int | None = None) -> Tensor:
    """`values` as (..., units). A column is squeezed, or broadcasting would make it a batch."""
    if not isinstance(values, Tensor) or values.dim() == 0 or not values.numel():
        raise InputError(
            f"{name} must be a tensor (..., units), with a value for each unit. "
            "Use torch.as_tensor."
        )
    if values.is_complex():
        raise InputError(f"{name} must hold real numbers, not {values.dtype}.")
    check_dense(name, values)
    is_column = values.dim() > 1 and values.shape[-1] == 1 and units != 1
    found = values.squeeze(-1) if is_column else values
    if units is not None and found.shape[-1] != units:
        raise InputError(
            f"{name} must have the shape (..., {units}) or (..., {units}, 1), with a value for "
            f"each unit, not {tuple(values.shape)}."
        )
    return found


def check_batches(**shapes: tuple[int, ...]) -> None:
    """Refuse leading dimensions that do not broadcast."""
    for back in range(1, max(len(shape) for shape in shapes.values()) + 1):
        sizes = [shape[-back] for shape in shapes.values() if len(shape) >= back]
        if any(size != 1 and size != max(sizes) for size in sizes):
            listed = ", ".join(f"{name} {tuple(shape)}" for name, shape in shapes.items() if shape)
            raise InputError(f"The dimensions before the units must broadcast, but are: {listed}.")


def check_zero_to_one(name: str, values: Tensor, what: str) -> None:
    refuse(
        ~((values >= 0) & (values <= 1)),
        f"{name} must hold {what} from 0 to 1. Pass a model's scores through a sigmoid.",
    )


def read_p(p: Any, check: bool) -> Tensor:
    """The design's probabilities of treatment, (..., units)."""
    p = per_unit("p", p)
    if not p.is_floating_point():
        raise InputError(f"p must hold floating-point probabilities from 0 to 1, not {p.dtype}.")
    if check:
        refuse(~((p >= 0) & (p <= 1)), "p must hold probabilities from 0 to 1.")
    return p


def read_data(outcome: Any, cell: Any, probabilities: Any, check: bool) -> tuple[Tensor, ...]:
    """The outcome and cell (..., units), and the probabilities (..., units, cells)."""
    if (
        not isinstance(probabilities, Tensor)
        or probabilities.dim() < 2
        or probabilities.shape[-1] < 4
        or probabilities.shape[-1] % 2
    ):
        raise InputError(
            "probabilities must be a tensor (..., units, cells), as from functional.probabilities."
        )
    units, cells = probabilities.shape[-2:]
    outcome = per_unit("outcome", outcome, units)
    cell = per_unit("cell", cell, units)
    if not is_integer(cell):
        raise InputError(f"cell must hold integers, as from functional.cells, not {cell.dtype}.")
    cell = cell.long()
    check_batches(
        outcome=outcome.shape[:-1], cell=cell.shape[:-1], probabilities=probabilities.shape[:-2]
    )
    if check:
        refuse(
            (cell < -1) | (cell >= cells),
            f"cell must hold integers below {cells}, as from functional.cells.",
        )
        refuse(
            ~((probabilities >= 0) & (probabilities <= 1 + 1e-6)),
            "probabilities must lie from 0 to 1, as from functional.probabilities.",
        )
    dtype = working_dtype(outcome, probabilities)
    return outcome.to(dtype), cell, probabilities.to(dtype)


def read_membership(membership: Any, outcome: Tensor, check: bool) -> Tensor:
    """Each unit's weight in the subgroup, (..., units); 1 if none is given."""
    if membership is None:
        return outcome.new_ones(outcome.shape[-1])
    membership = per_unit("membership", membership, outcome.shape[-1])
    if check:
        check_zero_to_one("membership", membership, "weights")
    return membership.to(working_dtype(membership, outcome))


def read_cluster(cluster: Any, units: int, check: bool) -> Tensor:
    """The clusters, renumbered below `units`, so that no shape depends on how many there are."""
    cluster = per_unit("cluster", cluster, units)
    if check and cluster.is_floating_point():
        refuse(cluster.isnan(), "cluster is missing for a unit. Give each unit a cluster number.")
    cluster = (cluster.double() if cluster.is_floating_point() else cluster.long()).contiguous()
    return torch.searchsorted(cluster.sort().values, cluster)
