"""Check users' tensors, and convert them to the shapes and dtypes that the formulas take.

Shapes and dtypes are always checked. Values are checked only if `check` is true, because reading a
value waits for the device, and is impossible under `torch.vmap` or in a compiled graph.
"""

import numbers
from typing import Any

import torch
from torch import Tensor

from nct_torch.errors import InputError


def refuse(is_bad: Tensor, message: str) -> None:
    """Raise an `InputError` that gives the first position at which `is_bad` is true, if any."""
    try:
        any_is_bad = bool(is_bad.any())
    except RuntimeError as error:
        if "vmap" not in str(error):
            raise
        raise InputError("Values cannot be checked under torch.vmap. Pass check=False.") from None
    if any_is_bad:  # If torch.compile(fullgraph=True) fails on this line, pass check=False.
        position = [int(index) for index in is_bad.nonzero()[0]]
        raise InputError(f"{message} See position {position}." if position else message)


def is_integer(values: Tensor) -> bool:
    return not (values.is_floating_point() or values.is_complex() or values.dtype == torch.bool)


def working_dtype(*tensors: Tensor) -> torch.dtype:
    """Return the widest dtype, and at least float32, because half precision overflows in sums."""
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


def read_per_unit(name: str, values: Any, n_units: int | None = None) -> Tensor:
    """Return `values` with shape (..., units). A shape (..., units, 1) loses its last axis."""
    if not isinstance(values, Tensor) or values.dim() == 0 or not values.numel():
        raise InputError(
            f"{name} must be a tensor (..., units), with a value for each unit. "
            "Use torch.as_tensor."
        )
    if values.is_complex():
        raise InputError(f"{name} must hold real numbers, not {values.dtype}.")
    check_dense(name, values)
    is_column = values.dim() > 1 and values.shape[-1] == 1 and n_units != 1
    squeezed = values.squeeze(-1) if is_column else values
    if n_units is not None and squeezed.shape[-1] != n_units:
        raise InputError(
            f"{name} must have the shape (..., {n_units}) or (..., {n_units}, 1), with a value "
            f"for each unit, not {tuple(values.shape)}."
        )
    return squeezed


def check_batches(**shapes: tuple[int, ...]) -> None:
    """Refuse batch shapes that do not broadcast together."""
    for axis in range(1, max(len(shape) for shape in shapes.values()) + 1):
        sizes = [shape[-axis] for shape in shapes.values() if len(shape) >= axis]
        if any(size != 1 and size != max(sizes) for size in sizes):
            listed = ", ".join(f"{name} {tuple(shape)}" for name, shape in shapes.items() if shape)
            raise InputError(f"The dimensions before the units must broadcast, but are: {listed}.")


def _check_zero_to_one(name: str, values: Tensor, meaning: str) -> None:
    message = f"{name} must hold {meaning} from 0 to 1. Pass a model's scores through a sigmoid."
    refuse(~((values >= 0) & (values <= 1)), message)


def read_p(p: Any, check: bool) -> Tensor:
    """Return the design's probabilities of treatment as (..., units)."""
    p = read_per_unit("p", p)
    if not p.is_floating_point():
        raise InputError(f"p must hold floating-point probabilities from 0 to 1, not {p.dtype}.")
    if check:
        refuse(~((p >= 0) & (p <= 1)), "p must hold probabilities from 0 to 1.")
    return p


def read_data(outcome: Any, cell: Any, probabilities: Any, check: bool) -> tuple[Tensor, ...]:
    """Return the outcome and cell as (..., units), and the probabilities as (..., units, cells)."""
    is_matrix = isinstance(probabilities, Tensor) and probabilities.dim() >= 2
    if not is_matrix or probabilities.shape[-1] < 4 or probabilities.shape[-1] % 2:
        raise InputError(
            "probabilities must be a tensor (..., units, cells), as from functional.probabilities."
        )
    n_units, n_cells = probabilities.shape[-2:]
    outcome = read_per_unit("outcome", outcome, n_units)
    cell = read_per_unit("cell", cell, n_units)
    if not is_integer(cell):
        raise InputError(f"cell must hold integers, as from functional.cells, not {cell.dtype}.")
    cell = cell.long()
    check_batches(
        outcome=outcome.shape[:-1], cell=cell.shape[:-1], probabilities=probabilities.shape[:-2]
    )
    if check:
        message = f"cell must hold integers below {n_cells}, as from functional.cells."
        refuse((cell < -1) | (cell >= n_cells), message)
        message = "probabilities must lie from 0 to 1, as from functional.probabilities."
        refuse(~((probabilities >= 0) & (probabilities <= 1 + 1e-6)), message)
    dtype = working_dtype(outcome, probabilities)
    return outcome.to(dtype), cell, probabilities.to(dtype)


def read_membership(membership: Any, outcome: Tensor, check: bool) -> Tensor:
    """Return each unit's weight in the subgroup as (..., units). The default weight is 1."""
    if membership is None:
        return outcome.new_ones(outcome.shape[-1])
    membership = read_per_unit("membership", membership, outcome.shape[-1])
    if check:
        _check_zero_to_one("membership", membership, "weights")
    return membership.to(working_dtype(membership, outcome))


def read_cluster(cluster: Any, n_units: int, check: bool) -> Tensor:
    """Map cluster labels to integers below `n_units`, so that tensor shapes can stay fixed."""
    cluster = read_per_unit("cluster", cluster, n_units)
    if check and cluster.is_floating_point():
        refuse(cluster.isnan(), "cluster is missing for a unit. Give each unit a cluster number.")
    cluster = (cluster.double() if cluster.is_floating_point() else cluster.long()).contiguous()
    return torch.searchsorted(cluster.sort().values, cluster)


def read_policy(name: str, policy: Any, outcome: Tensor, check: bool) -> Tensor:
    """Return a policy's probabilities as (..., units), repeating a single value for all units."""
    n_units = outcome.shape[-1]
    if isinstance(policy, numbers.Real):
        policy = outcome.new_full((), float(policy))
    if isinstance(policy, Tensor):
        is_column = policy.shape[-2:] == (n_units, 1)
        if policy.dim() == 0 or (policy.shape[-1] == 1 and not is_column):
            policy = policy.expand(*policy.shape[:-1], n_units)
    policy = read_per_unit(name, policy, n_units)
    if check:
        _check_zero_to_one(name, policy, "probabilities")
    return policy


def read_own_treatments(given: Any, has_baseline: bool) -> tuple[int | None, int | None]:
    """Read the option `own`: the own treatment to fix under the policy and under the baseline."""
    if given is None:
        return None, None
    pair = tuple(given) if isinstance(given, tuple | list) else (given, given)
    if len(pair) != 2 or not all(isinstance(w, numbers.Integral) and w in (0, 1) for w in pair):
        raise InputError(f"own must be 0, 1 or a pair of them, such as (1, 0), not {given!r}.")
    if pair[0] != pair[1] and not has_baseline:
        raise InputError(
            f"own={given!r} compares two own treatments, so it needs a baseline. "
            "For the direct effect, pass the policy as the baseline too."
        )
    return int(pair[0]), int(pair[1])


def read_required_cells(given: Any, all_cells: list[tuple[int, int]]) -> list[tuple[int, int]]:
    if given is None:
        return all_cells
    if isinstance(given, list | tuple):
        required = [tuple(cell) if isinstance(cell, list | tuple) else None for cell in given]
        if all(cell in all_cells for cell in required):
            return [cell for cell in all_cells if cell in required]
    raise InputError(f"required_cells must be a list of some of {all_cells}, not {given!r}.")
