"""Ragged-array primitives that every step shares. Each runs on the device of its arguments."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import torch
from torch import Tensor

from nct_torch import _tuning as tuning

T = TypeVar("T")
R = TypeVar("R")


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


def nest(outer: Tensor, inner: Tensor, width: int, outers: int) -> Tensor:
    """`outer * width + inner`, where `outer` is below `outers`."""
    dtype = index_type(outers * width)
    return torch.add(inner.to(dtype), outer.to(dtype), alpha=width)


def count_up(size: int, like: Tensor) -> Tensor:
    return torch.arange(size, device=like.device)


def largest(values: Tensor) -> int:
    """The largest of some whole numbers, read back to the host; 0 if there are none."""
    return int(values.amax()) if values.numel() else 0


def ratio(top: Tensor, bottom: Tensor) -> Tensor:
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


def owners(bounds: Tensor, total: int) -> Tensor:
    """The segment that each of `total` elements lies in, given the segments' `offsets`."""
    return torch.repeat_interleave(bounds.diff(), output_size=total)


def expand_ranges(start: Tensor, count: Tensor) -> tuple[Tensor, Tensor]:
    """All the ranges `start .. start + count` end to end: each element's range, and its value."""
    bounds = offsets(count)
    total = int(bounds[-1])
    owner = owners(bounds, total)
    steps = torch.arange(total, dtype=start.dtype, device=start.device)
    return owner, take(start - bounds[:-1].to(start.dtype), owner).add_(steps)


def _dense(key: Tensor, bound: int) -> bool:
    return bound <= tuning.DENSE_KEYS * (len(key) + 8192)


def compact(key: Tensor, bound: int) -> tuple[Tensor, Tensor]:
    """The sorted distinct keys (all below `bound`), and each key's position among them."""
    if not _dense(key, bound):
        distinct, position = torch.unique(key, return_inverse=True)
        return distinct.long(), position
    present = torch.bincount(key, minlength=bound).bool()
    return which(present), take(present.cumsum(0).sub_(1), key)


def classify(key: Tensor, bound: int) -> tuple[Tensor, Tensor]:
    """Group equal keys: the index of one member of each group, and each key's group (int32)."""
    if not _dense(key, bound):
        distinct, key = torch.unique(key, return_inverse=True)
        bound = len(distinct)
    member = key.new_full((bound,), -1, dtype=torch.int32)
    member.scatter_(0, key.long(), torch.arange(len(key), dtype=torch.int32, device=key.device))
    present = member >= 0
    return take(member, which(present)).long(), take(present.cumsum(0).sub_(1).int(), key)


def even_chunks(least: float) -> int:
    """At least this many chunks and, if there are several, as many for each thread."""
    threads = torch.get_num_threads()
    return 1 if least <= 1 else math.ceil(least / threads) * threads


def cut_by_cost(cost: Tensor, budget: float) -> list[tuple[int, int]]:
    """Consecutive ranges of the items that cost about `budget` at most, or hold one dear item."""
    if (total := float(cost.sum())) <= budget:
        return [(0, len(cost))]
    budget = total / even_chunks(total / budget)
    spent = cost.double().cumsum(0) - cost
    ends = (spent // budget).unique_consecutive(return_counts=True)[1].cumsum(0).tolist()
    return list(zip([0, *ends], ends, strict=False))


def mix(key: Tensor, counter: Tensor | int) -> Tensor:
    """A well-scrambled int64 from a key and a counter (SplitMix64), the same on every device."""
    step = counter + 1 if isinstance(counter, Tensor) else key.new_full((), counter + 1)
    bits = key + step.long() * -0x61C8864680B583EB
    bits.bitwise_xor_((bits >> 30).bitwise_and_(2**34 - 1)).mul_(-0x40A7B892E31B1A47)
    bits.bitwise_xor_((bits >> 27).bitwise_and_(2**37 - 1)).mul_(-0x6B2FB644ECCEEE15)
    return bits.bitwise_xor_((bits >> 31).bitwise_and_(2**33 - 1))


def uniform(key: Tensor, counter: Tensor | int) -> Tensor:
    """Uniform numbers in [0, 1) that depend on their key and counter alone."""
    return mix(key, counter).bitwise_and_(2**53 - 1).double().mul_(2.0**-53)


def seed_key(seed: int, device: torch.device) -> Tensor:
    return mix(torch.tensor(int(seed) % 2**63, device=device), 0)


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


def choose(chosen: Tensor, one: T, other: T) -> T:
    """Row by row, the first of two dataclasses where `chosen`, and else the second."""

    def pick(first: Tensor, second: Tensor) -> Tensor:
        return torch.where(chosen if first.dim() == 1 else chosen[:, None], first, second)

    return map_fields(pick, one, other)


def map_chunks(function: Callable[[T], R], chunks: Sequence[T], device: torch.device) -> list[R]:
    """`function` of each chunk, in order.

    On a CPU each of torch's threads takes whole chunks: sorts, scans and gathers of cache-sized
    tensors gain little from being split, and a chunk that stays on one core stays in its cache.
    """
    threads = torch.get_num_threads()
    if device.type != "cpu" or threads == 1 or len(chunks) < 2:
        return [function(chunk) for chunk in chunks]

    def work_alone() -> None:
        torch.get_num_threads()  # sets the new thread up now, which later would undo the next line
        torch.set_num_threads(1)

    # The mode is each thread's own.
    work = torch.inference_mode(torch.is_inference_mode_enabled())(function)
    pool = ThreadPoolExecutor(min(threads, len(chunks)), initializer=work_alone)
    try:
        return list(pool.map(work, chunks))
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(threads)  # the workers' setting is also the default of later threads
