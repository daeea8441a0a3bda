"""The processes that share a sweep: one, or those that `torchrun` started."""

import atexit
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from nct_torch.errors import InputError
from nct_torch.inputs.devices import check_device

T = TypeVar("T")


@dataclass(frozen=True)
class Ranks:
    rank: int
    size: int
    device: torch.device

    def from_each(self, work: Callable[[], T]) -> list[T]:
        """Every rank's result, on every rank. An `InputError` is raised on all, so none waits."""
        if self.size == 1:
            return [work()]
        try:
            own: Any = work()
        except InputError as error:
            own = InputError(str(error))
        results: list[Any] = [None] * self.size
        dist.all_gather_object(results, own)
        for result in results:
            if isinstance(result, InputError):
                raise result
        return results

    def from_first(self, work: Callable[[], T]) -> T:
        """Rank 0 does the work, and every rank gets the result."""
        results: list[Any] = self.from_each(lambda: None if self.rank else work())
        return results[0]


def _leave() -> None:
    if dist.is_initialized():
        dist.destroy_process_group()


def join_ranks(device: str | torch.device, dtype: torch.dtype) -> Ranks:
    """Join the other ranks, if there are any. Among several, `"cuda"` is the local rank's GPU."""
    chosen = check_device(device, dtype)
    started = dist.is_available() and dist.is_initialized()
    launched = int(os.environ.get("WORLD_SIZE", 1)) > 1 and "MASTER_ADDR" in os.environ
    if not started and not launched:
        return Ranks(0, 1, chosen)
    if chosen.type == "cuda" and chosen.index is None:
        chosen = check_device(f"cuda:{os.environ.get('LOCAL_RANK', 0)}", dtype)
    if not started:
        # Only small results travel, and they are on the host by then. The group stays for later
        # sweeps: under torchrun it cannot safely be formed twice.
        dist.init_process_group("gloo")
        atexit.register(_leave)
    return Ranks(dist.get_rank(), dist.get_world_size(), chosen)


def is_first_rank() -> bool:
    return not (dist.is_available() and dist.is_initialized()) or dist.get_rank() == 0
