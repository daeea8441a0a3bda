"""Ragged-array primitives that every step shares. Each runs on the device of its arguments."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from nct_torch import _tuning as tuning

T = TypeVar("T")


def take(values: Tensor, index: Tensor) -> Tensor:
    """`values[..., index]`, by kernels that are several times faster than indexing on a CPU."""
    if values.dim() == 1:
        return values.index_select(0, index)
    return values.gather(-1, index.long().expand(*values.shape[:-1], -1))


def which(values: Tensor) -> Tensor:
    """The positions of the values that are not 0."""
    return values.nonzero().squeeze(1)


def index_type(bound: int) -> torch.dtype:
    """The type for whole numbers below `bound`."""
    return torch.int32 if bound < tuning.INT32_BOUND else torch.int64


def flat_index(outer: Tensor, inner: Tensor, width: int, outers: int) -> Tensor:
    """`outer * width + inner`, where `outer` is below `outers`."""
    dtype = index_type(outers * width)
    return torch.add(inner.to(dtype), outer.to(dtype), alpha=width)


def arange_like(size: int, like: Tensor) -> Tensor:
    return torch.arange(size, device=like.device)


def max_int(values: Tensor) -> int:
    """The largest of some whole numbers, read back to the host; 0 if there are none."""
    return int(values.amax()) if values.numel() else 0


def safe_divide(top: Tensor, bottom: Tensor) -> Tensor:
    """`top / bottom`, and 0 where `bottom` is."""
    return top / bottom.masked_fill(bottom == 0, torch.inf)


def sum_by(values: Tensor, index: Tensor, size: int) -> Tensor:
    """Sums of `values` (..., n) within each of `size` groups: (..., size)."""
    out = values.new_zeros(*values.shape[:-1], size)
    return out.scatter_add_(-1, index.long().expand_as(values), values)


def log_sum_by(logs: Tensor, index: Tensor, size: int) -> Tensor:
    """`sum_by` for logarithms. A sum is -inf only if every term is, so nothing underflows."""
    top = logs.new_full((size,), torch.finfo(logs.dtype).min)
    top.scatter_reduce_(0, index, logs, "amax")
    return sum_by((logs - take(top, index)).exp(), index, size).log() + top


def offsets(counts: Tensor) -> Tensor:
    """Where consecutive segments of these lengths start, then where the last one ends."""
    return torch.cat([counts.new_zeros(1), counts.cumsum(0)])


def segment_ids(bounds: Tensor, total: int) -> Tensor:
    """The segment that each of `total` elements lies in, given the segments' `offsets`."""
    return torch.repeat_interleave(bounds.diff(), output_size=total)


def expand_ranges(start: Tensor, count: Tensor) -> tuple[Tensor, Tensor]:
    """All the ranges `start .. start + count` end to end: each element's range, and its value."""
    bounds = offsets(count)
    total = int(bounds[-1])
    owner = segment_ids(bounds, total)
    steps = torch.arange(total, dtype=start.dtype, device=start.device)
    return owner, take(start - bounds[:-1].to(start.dtype), owner).add_(steps)


def _dense(key: Tensor, bound: int) -> bool:
    return bound <= tuning.DENSE_KEYS * (len(key) + 8192)


def unique_inverse(key: Tensor, bound: int) -> tuple[Tensor, Tensor]:
    """The sorted distinct keys (all below `bound`), and each key's position among them."""
    if not _dense(key, bound):
        distinct, position = torch.unique(key, return_inverse=True)
        return distinct.long(), position
    present = torch.bincount(key, minlength=bound).bool()
    return which(present), take(present.cumsum(0).sub_(1), key)


def group_equal_keys(key: Tensor, bound: int) -> tuple[Tensor, Tensor]:
    """Group equal keys: the index of one member of each group, and each key's group (int32)."""
    if not _dense(key, bound):
        distinct, key = torch.unique(key, return_inverse=True)
        bound = len(distinct)
    member = key.new_full((bound,), -1, dtype=torch.int32)
    member.scatter_(0, key.long(), torch.arange(len(key), dtype=torch.int32, device=key.device))
    present = member >= 0
    return take(member, which(present)).long(), take(present.cumsum(0).sub_(1).int(), key)


def map_fields(function: Callable[..., Any], *records: T) -> T:
    """A dataclass like the first record, with `function` applied across their tensor fields."""
    first: Any = records[0]
    values = {name: getattr(first, name) for name in first.__dataclass_fields__}
    for name, value in values.items():
        if isinstance(value, Tensor):
            values[name] = function(*[getattr(record, name) for record in records])
    return type(first)(**values)


def concatenate(records: Sequence[T], dim: int = 0) -> T:
    """Dataclasses of parallel tensors, end to end."""
    if len(records) == 1:
        return records[0]
    return map_fields(lambda *parts: torch.cat(parts, dim), *records)


def where_fields(chosen: Tensor, one: T, other: T) -> T:
    """Row by row, the first of two dataclasses where `chosen`, and else the second."""

    def pick(first: Tensor, second: Tensor) -> Tensor:
        return torch.where(chosen if first.dim() == 1 else chosen[:, None], first, second)

    return map_fields(pick, one, other)
