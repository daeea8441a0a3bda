"""Share a sweep between the processes that `torchrun` started."""

import functools
import itertools
import os
import pickle
from collections.abc import Callable
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from nct_torch.errors import Finding, InputError, warn

T = TypeVar("T")

_JOIN_TIMEOUT = timedelta(seconds=20)  # The default wait for the other ranks to call `sweep`.
_WORK_TIMEOUT = timedelta(hours=24)
_sweep_numbers = itertools.count()


@dataclass(frozen=True)
class Ranks:
    """This process's rank, and the number of processes in the sweep (by default just one)."""

    rank: int = 0
    size: int = 1
    group: Any = None  # A gloo process group that only this sweep uses.

    def run_on_all(self, work: Callable[[], T]) -> list[T]:
        """Run `work` on every rank, and return the list of all results.

        An `InputError` on one rank is raised on all of them, so that none is left waiting.
        """
        if self.size == 1:
            return [work()]
        try:
            result: Any = work()
        except InputError as error:
            result = InputError(str(error))
        message = pickle.dumps(result)
        # All messages must be equally long. Unpickling ignores the padding.
        length = int(max(self._all_gather(torch.tensor([len(message)]))))
        padded = torch.frombuffer(bytearray(message.ljust(length)), dtype=torch.uint8)
        results = [pickle.loads(part.numpy().tobytes()) for part in self._all_gather(padded)]
        for result in results:
            if isinstance(result, InputError):
                raise result
        return results

    def run_on_first(self, work: Callable[[], T]) -> T:
        """Do the work on rank 0, and return its result on every rank."""
        results: list[Any] = self.run_on_all(lambda: None if self.rank else work())
        return results[0]

    def _all_gather(self, values: torch.Tensor) -> list[Any]:
        gathered = [torch.empty_like(values) for _ in range(self.size)]
        self.group.allgather([gathered], [values]).wait()
        return gathered


def _was_launched() -> bool:
    return int(os.environ.get("WORLD_SIZE", 1)) > 1 and "MASTER_ADDR" in os.environ


def is_first_rank() -> bool:
    return not _was_launched() or int(os.environ.get("RANK", 0)) == 0


@functools.cache
def _connect(timeout: timedelta) -> tuple[Any, int, int]:
    """Return the launcher's key-value store, this process's rank and the number of ranks."""
    return next(dist.rendezvous("env://", timeout=timeout))


def join_ranks(distributed: bool | None) -> Ranks:
    """Connect to the other processes of a sweep, leaving torch's default process group alone."""
    has_group = dist.is_available() and dist.is_initialized()
    if has_group and distributed:
        group = dist.new_group(backend="gloo", timeout=_WORK_TIMEOUT)
        return Ranks(dist.get_rank(), dist.get_world_size(), group)
    if has_group or distributed is False or not _was_launched():
        return Ranks()
    timeout = dist.default_pg_timeout if distributed else _JOIN_TIMEOUT
    prefix = f"nct/{os.environ.get('TORCHELASTIC_RESTART_COUNT')}/{next(_sweep_numbers)}"
    try:
        shared_store, rank, size = _connect(timeout)
        store: Any = dist.PrefixStore(prefix, shared_store)
        store.set(f"arrived/{rank}", "")
        try:
            store.wait([f"arrived/{other}" for other in range(size)], timeout)
            proposal = "together"
        except dist.DistError:
            proposal = "alone"
        # The first rank to store "together" or "alone" decides for all, so none is left waiting.
        if store.compare_set("decision", "", proposal) == b"together":
            return Ranks(rank, size, dist.ProcessGroupGloo(store, rank, size, _WORK_TIMEOUT))
    except dist.DistError:
        if distributed:
            raise
    headline = "The other ranks did not call sweep in time, so this one works alone"
    detail = "Use distributed=False to skip the wait, or distributed=True to wait longer."
    warn(Finding("sweep_alone", headline, detail))
    return Ranks()
