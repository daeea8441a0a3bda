"""Chunks."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import torch
from torch import Tensor

from nct_torch import _tuning as tuning
from nct_torch.kernels.tensors import T

R = TypeVar("R")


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


def chunk_budget(device: torch.device) -> int:
    return tuning.CHUNK_ON_CPU if device.type == "cpu" else tuning.CHUNK_ON_GPU
