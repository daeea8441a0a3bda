"""Cutting work into chunks that fit a memory budget, and running the chunks on threads."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import torch
from torch import Tensor

from nct_torch import _tuning as tuning

Chunk = TypeVar("Chunk")
Output = TypeVar("Output")

# A GPU's size limits are the CPU's limits times (GPU memory / this number). This is safe because
# work within the CPU's limits needs far fewer bytes than this.
_BYTES_PER_CPU_BUDGET = 2**28
_ASSUMED_DEVICE_BYTES = 2**34  # This is used for a device that does not report its memory.


def device_budget(cpu_budget: int, device: torch.device) -> int:
    """Return the limit on a chunk's size for this device, given the limit for a CPU.

    On a CPU, small chunks stay in the cache. On a GPU, large chunks launch fewer kernels.
    """
    if device.type == "cpu":
        return cpu_budget
    memory = _ASSUMED_DEVICE_BYTES
    if device.type == "cuda" and torch.cuda.is_available():
        memory = torch.cuda.get_device_properties(device).total_memory
    return cpu_budget * max(memory // _BYTES_PER_CPU_BUDGET, 1)


def chunk_budget(device: torch.device) -> int:
    """Return the limit on the total number of units, edges and pairs in one batch of trees."""
    return device_budget(tuning.CHUNK, device)


def even_chunks(minimum: float) -> int:
    """Round a number of chunks up to a multiple of the thread count, unless one is enough."""
    threads = torch.get_num_threads()
    return 1 if minimum <= 1 else math.ceil(minimum / threads) * threads


def cut_by_cost(cost: Tensor, budget: float) -> list[tuple[int, int]]:
    """Cut a list of items into consecutive (start, stop) ranges that each cost about `budget`.

    A range exceeds the budget by at most the cost of its last item.
    """
    if (total := float(cost.sum())) <= budget:
        return [(0, len(cost))]
    budget = total / even_chunks(total / budget)
    cost_before = cost.double().cumsum(0) - cost
    stops = (cost_before // budget).unique_consecutive(return_counts=True)[1].cumsum(0).tolist()
    return list(zip([0, *stops], stops, strict=False))


def map_chunks(
    function: Callable[[Chunk], Output],
    chunks: Sequence[Chunk],
    device: torch.device,
    *,
    parallel: bool = True,
) -> list[Output]:
    """Apply `function` to each chunk, and return the outputs in order.

    On a CPU, each of torch's threads takes whole chunks. That is faster than sharing every small
    operation between the threads, because a chunk then stays in one core's cache.
    """
    threads = torch.get_num_threads()
    if not parallel or device.type != "cpu" or threads == 1 or len(chunks) < 2:
        return [function(chunk) for chunk in chunks]

    def use_one_thread() -> None:
        # The first torch call in a new thread resets its thread count, so make that call first.
        torch.get_num_threads()
        torch.set_num_threads(1)

    # Torch's inference mode is set per thread, so each worker must copy the caller's setting.
    work = torch.inference_mode(torch.is_inference_mode_enabled())(function)
    pool = ThreadPoolExecutor(min(threads, len(chunks)), initializer=use_one_thread)
    try:
        return list(pool.map(work, chunks))
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(threads)  # Restore the default thread count, which workers changed.
