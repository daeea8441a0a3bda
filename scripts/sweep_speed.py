"""Time the paper's sweep, and measure how much of it would leave a GPU waiting for the host.

To compare with an earlier release, run this again with PYTHONPATH set to a checkout of it.
"""

import argparse
import time
import warnings
from typing import Any
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode

import nct_torch as nct


class OperatorTimer(TorchFunctionMode):
    """Adds up the CPU time that this thread spends in torch's operators."""

    seconds, calls = 0.0, 0

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        start = time.thread_time()
        try:
            return function(*args, **kwargs or {})
        finally:
            self.seconds += time.thread_time() - start
            self.calls += 1


def timer_overhead(calls: int = 200_000) -> float:
    """Return the time for each call that `OperatorTimer` itself spends outside the operators."""
    tensor = torch.zeros(1)
    with OperatorTimer() as timer:
        start = time.thread_time()
        for _ in range(calls):
            tensor.dim()
        return (time.thread_time() - start - timer.seconds) / calls


def time_sweep(grid: dict[str, Any], replicates: int) -> None:
    wall, cpu = time.perf_counter(), time.process_time()
    nct.sweep(grid, paper=True, replicates=replicates, progress=False)
    print(
        f"wall time {time.perf_counter() - wall:.1f} s, CPU time {time.process_time() - cpu:.1f} s"
    )


def host_share(grid: dict[str, Any], replicates: int) -> None:
    """Run the sweep as on a GPU, with one block per draw, and split its CPU time three ways.

    A GPU would take over the fitting thread's operators, and the other threads work meanwhile. What
    remains is the fitting thread's time in Python and NumPy, without this timer's own overhead.
    """
    torch.set_num_threads(1)
    total, fitting_thread = time.process_time(), time.thread_time()
    with mock.patch("nct_torch.simulation.sweeps._overlaps"), OperatorTimer() as operators:
        nct.sweep(grid, paper=True, replicates=replicates, chunk_size=replicates, progress=False)
    total, fitting_thread = time.process_time() - total, time.thread_time() - fitting_thread
    overhead = operators.calls * timer_overhead()
    print(f"the timer's own overhead, which is left out below: {overhead / total:.1%}")
    total, fitting_thread = total - overhead, fitting_thread - overhead
    print(f"operators in the fitting thread: {operators.seconds / total:.1%}")
    print(f"other threads, which overlap:    {1 - fitting_thread / total:.1%}")
    print(f"host work that cannot overlap:   {(fitting_thread - operators.seconds) / total:.1%}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=500)
    parser.add_argument("--scenario", nargs="+", help="by default, all of the paper's")
    parser.add_argument("--host-share", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore", nct.DataWarning)
    nct.sweep({}, replicates=1, progress=False)  # Imports the modules before the clock starts.
    grid = {"scenario": options.scenario} if options.scenario else {}
    (host_share if options.host_share else time_sweep)(grid, options.replicates)


if __name__ == "__main__":
    main()
