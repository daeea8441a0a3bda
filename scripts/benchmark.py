"""The tables of docs/performance.md: our whole job against scikit-learn's split search, and how it scales."""

import argparse
import multiprocessing
import platform
import resource
import statistics
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import sklearn
import torch
import workloads
from markdown_table import show

import nct_torch as nct

Make = Callable[[], workloads.Work]


def seconds(job: Callable[[], Any], device: str) -> float:
    start = time.perf_counter()
    job()
    if device.startswith("cuda"):
        torch.cuda.synchronize(device)
    return time.perf_counter() - start


def peak() -> float:
    """The most memory that this process has held, in GB."""
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage would count the parent's peak too
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e9
    return (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        * (1 if sys.platform == "darwin" else 1024)
        / 1e9
    )


def apart(function: Callable[..., Any], *arguments: Any) -> Any:
    """In a new process, so that no measurement inherits another's memory."""
    quiet = partial(warnings.simplefilter, "ignore", nct.DataWarning)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), quiet) as pool:
        return pool.submit(function, *arguments).result()


def race(make: Make, rounds: int, device: str, threads: int) -> dict[str, Any]:
    """After one untimed run of each, the two take turns."""
    torch.set_num_threads(threads)
    work = make()
    result = work.ours()
    memory = peak()
    baseline = partial(work.baseline, work.problems(result))
    del result
    baseline()
    turns = [(seconds(work.ours, device), seconds(baseline, device)) for _ in range(rounds)]
    ours, theirs = map(statistics.median, zip(*turns, strict=True))
    return {
        "ours, s": ours,
        "baseline, s": theirs,
        "ratio": f"{ours / theirs:.2f}",
        "peak, GB": f"{memory:.2f}",
    }


def alone(make: Make, rounds: int, device: str) -> tuple[float, float]:
    """The median time, and the first run's peak memory, data included, over that of a process that has fitted a toy."""
    workloads.one_fit(1000, 3, 2, device).ours()
    before = peak()
    work = make()
    work.ours()
    memory = peak() - before
    return statistics.median(seconds(work.ours, device) for _ in range(rounds)), memory


def sweep_peak(replicates: int, device: str) -> float:
    nct.sweep(
        {"effect_size": 2, "max_depth": 2}, replicates=replicates, progress=False, device=device
    )
    return peak()


def speed(cai: Path | None, rounds: int, device: str) -> Iterator[dict[str, Any]]:
    jobs: dict[str, Make] = {
        "500 replicates, first scenario, depth 2": partial(
            workloads.replicates, "shared", 500, device
        ),
        "the same with mixed covariates": partial(workloads.replicates, "mixed", 500, device),
        **(
            {
                "1,000 bootstrap draws, Cai data, depth 3": partial(
                    workloads.cai_bootstrap, cai, device
                )
            }
            if cai
            else {}
        ),
        "1,000,000 units, 20 covariates, depth 4": partial(
            workloads.one_fit, 1_000_000, 20, 4, device
        ),
    }
    for name, make in jobs.items():
        single = apart(race, make, rounds, device, 1)["ratio"]
        yield {
            "work": name,
            **apart(race, make, rounds, device, torch.get_num_threads()),
            "ratio on 1 thread": single,
        }


def small_fits(rounds: int, device: str) -> Iterator[dict[str, Any]]:
    """A short timing follows the machine's moods, so each round is the median of 30 fits in a new process."""
    jobs: dict[str, Make] = {
        "the first scenario": partial(workloads.first_scenario, 20, device),
        "mean degree 5, 10 continuous covariates": partial(workloads.one_fit, 2000, 10, 3, device),
    }
    for name, make in jobs.items():
        times = [1000 * apart(alone, make, 30, device)[0] for _ in range(rounds)]
        yield {
            "data": name,
            "median": statistics.median(times),
            "best round": min(times),
            "worst round": max(times),
        }


def scaling(rounds: int, device: str) -> Iterator[dict[str, Any]]:
    steps = {
        "100,000 to 1,000,000 units": [
            partial(workloads.one_fit, n, 20, 4, device) for n in (100_000, 1_000_000)
        ],
        "500 to 5,000 replicates": [
            partial(workloads.replicates, "shared", n, device) for n in (500, 5000)
        ],
        "20 to 200 covariates": [
            partial(workloads.one_fit, 100_000, n, 4, device) for n in (20, 200)
        ],
    }
    for name, makes in steps.items():
        (time_1, memory_1), (time_10, memory_10) = (
            apart(alone, make, rounds, device) for make in makes
        )
        yield {
            "from, to": name,
            "seconds": f"{time_1:.2f}, {time_10:.2f}",
            "time factor": time_10 / time_1,
            "GB": f"{memory_1:.2f}, {memory_10:.2f}",
            "memory factor": memory_10 / memory_1,
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument(
        "--cai", type=Path, help="the folder of the Cai files; without it, that row is left out"
    )
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--only", choices=["speed", "scaling"])
    given = parser.parse_args()
    print(
        f"{platform.machine()}, {given.device}. torch {torch.__version__} on {torch.get_num_threads()} threads; "
        f"scikit-learn {sklearn.__version__}, whose tree uses 1. Medians of {given.rounds}. Memory is the host's.\n"
    )
    if given.only != "scaling":
        show("Speed", speed(given.cai, given.rounds, given.device))
        show("One fit of 2,000 units, ms", small_fits(given.rounds, given.device), 1)
    if given.only != "speed":
        show("Ten times the work", scaling(given.rounds, given.device), 1)
        peaks = {
            f"{count:,} replicates": apart(sweep_peak, count, given.device)
            for count in (500, 5000, 50_000)
        }
        show("A sweep's peak memory, GB", [peaks], 2)


if __name__ == "__main__":
    main()
