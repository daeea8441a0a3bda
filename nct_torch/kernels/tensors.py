"""Indexing and grouped sums on ragged arrays. Each function runs on the device of its arguments.

A *record* is a frozen dataclass of tensors that describe the same items, like a table's columns.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from nct_torch import _tuning as tuning

Record = TypeVar("Record")


def take(values: Tensor, index: Tensor) -> Tensor:
    """Return `values[..., index]`. On a CPU this is several times faster than indexing."""
    if values.dim() == 1:
        return values.index_select(0, index)
    return values.gather(-1, index.long().expand(*values.shape[:-1], -1))


def which(values: Tensor) -> Tensor:
    """Return the positions of the nonzero values."""
    return values.nonzero().squeeze(1)


def index_type(bound: int) -> torch.dtype:
    """Return the smaller of int32 and int64 that can hold all indexes below `bound`."""
    return torch.int32 if bound < tuning.INT32_BOUND else torch.int64


def flat_index(row: Tensor, column: Tensor, n_columns: int, n_rows: int) -> Tensor:
    """Return the positions of entries in a flattened table, in a type that cannot overflow."""
    dtype = index_type(n_rows * n_columns)
    return torch.add(column.to(dtype), row.to(dtype), alpha=n_columns)


def arange_like(size: int, like: Tensor) -> Tensor:
    """Return 0, 1, ..., size - 1 on the device of `like`."""
    return torch.arange(size, device=like.device)


def max_int(values: Tensor) -> int:
    """Return the largest value as a Python integer, or 0 if there are no values."""
    return int(values.amax()) if values.numel() else 0


def safe_divide(numerator: Tensor | float, denominator: Tensor) -> Tensor:
    """Divide, and return 0 wherever the denominator is 0."""
    return numerator / denominator.masked_fill(denominator == 0, torch.inf)


def sum_by(values: Tensor, group: Tensor, n_groups: int) -> Tensor:
    """Sum `values` (..., n) within groups along the last axis, and return (..., n_groups)."""
    sums = values.new_zeros(*values.shape[:-1], n_groups)
    return sums.scatter_add_(-1, group.long().expand_as(values), values)


def log_sum_by(logs: Tensor, group: Tensor, n_groups: int) -> Tensor:
    """Return the logarithm of each group's sum of `exp(logs)`, without underflow."""
    largest = logs.new_full((n_groups,), torch.finfo(logs.dtype).min)
    largest.scatter_reduce_(0, group, logs, "amax")
    return sum_by((logs - take(largest, group)).exp(), group, n_groups).log() + largest


def offsets(counts: Tensor) -> Tensor:
    """Return where consecutive segments of these lengths start, followed by their total length."""
    return torch.cat([counts.new_zeros(1), counts.cumsum(0)])


def segment_ids(bounds: Tensor, total: int) -> Tensor:
    """Return the segment that each of `total` elements lies in, given the segments' boundaries."""
    return torch.repeat_interleave(bounds.diff(), output_size=total)


def expand_ranges(start: Tensor, count: Tensor) -> tuple[Tensor, Tensor]:
    """Concatenate the integer ranges from `start` to `start + count`.

    Returns two tensors: the index of the range that each integer came from, and the integers.
    """
    bounds = offsets(count)
    total = int(bounds[-1])
    segment = segment_ids(bounds, total)
    steps = torch.arange(total, dtype=start.dtype, device=start.device)
    return segment, take(start - bounds[:-1].to(start.dtype), segment).add_(steps)


def batched_eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Return `torch.linalg.eigh` of any number of symmetric matrices."""
    parts = matrices.flatten(0, -3).split(tuning.MATRICES)
    values, vectors = zip(*map(torch.linalg.eigh, parts), strict=True)
    return torch.cat(values).view(matrices.shape[:-1]), torch.cat(vectors).view(matrices.shape)


def _fits_in_table(key: Tensor, bound: int) -> bool:
    return bound <= tuning.DENSE_KEYS * (len(key) + 8192)


def unique_inverse(key: Tensor, bound: int) -> tuple[Tensor, Tensor]:
    """Return the sorted distinct values of `key` (all < `bound`), and each key's index in them."""
    if not _fits_in_table(key, bound):
        distinct, position = torch.unique(key, return_inverse=True)
        return distinct.long(), position
    present = torch.bincount(key, minlength=bound).bool()
    return which(present), take(present.cumsum(0).sub_(1), key)


def group_equal_keys(key: Tensor, bound: int) -> tuple[Tensor, Tensor]:
    """Group equal keys. Return one member's position per group, and each key's group (int32)."""
    if not _fits_in_table(key, bound):
        distinct, key = torch.unique(key, return_inverse=True)
        bound = len(distinct)
    example = key.new_full((bound,), -1, dtype=torch.int32)
    example.scatter_(0, key.long(), torch.arange(len(key), dtype=torch.int32, device=key.device))
    present = example >= 0
    return take(example, which(present)).long(), take(present.cumsum(0).sub_(1).int(), key)


def map_fields(function: Callable[..., Any], *records: Record) -> Record:
    """Apply `function` to the matching tensor fields of some records, and return a new record.

    Fields that are not tensors are copied from the first record.
    """
    first: Any = records[0]
    values = {name: getattr(first, name) for name in first.__dataclass_fields__}
    for name, value in values.items():
        if isinstance(value, Tensor):
            values[name] = function(*[getattr(record, name) for record in records])
    return type(first)(**values)


def concatenate(records: Sequence[Record], dim: int = 0) -> Record:
    """Concatenate records field by field."""
    if len(records) == 1:
        return records[0]
    return map_fields(lambda *parts: torch.cat(parts, dim), *records)


def where_fields(condition: Tensor, if_true: Record, if_false: Record) -> Record:
    """Take the rows where `condition` holds from the first record, and the rest from the second."""

    def pick(first: Tensor, second: Tensor) -> Tensor:
        return torch.where(condition if first.dim() == 1 else condition[:, None], first, second)

    return map_fields(pick, if_true, if_false)
