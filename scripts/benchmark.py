"""Measure the tables of docs/performance.md, which compare our whole job with a bare search."""

import argparse
import multiprocessing
import os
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

import torch
import workloads
from markdown_table import show

import nct_torch as nct
from nct_torch import _tuning as tuning

Make = Callable[[], workloads.Work]
Row = dict[str, Any]


def check_quiet() -> None:
    """Stop if other programs are using the processors, because the timings would then mislead."""
    statistics_file = Path("/proc/stat")
    if not statistics_file.exists():
        return

    def busy_seconds() -> float:
        user, nice, system, _, _, *others = map(int, statistics_file.read_text().split()[1:9])
        return (user + nice + system + sum(others)) / os.sysconf("SC_CLK_TCK")

    for _ in range(10):
        before = busy_seconds()
        time.sleep(1)
        if (cores := busy_seconds() - before) < 0.15:
            return
    raise SystemExit(f"Other programs are using {cores:.1f} cores. Wait, or pass --busy.")


def seconds(job: Callable[[], Any], device: str) -> float:
    start = time.perf_counter()
    job()
    if device.startswith("cuda"):
        torch.cuda.synchronize(device)
    return time.perf_counter() - start


def peak_memory() -> float:
    """Return the most memory that this process has held, in GB."""
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, getrusage would also count the parent's peak.
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e9
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def in_new_process(options: argparse.Namespace, function: Callable[..., Any], *given: Any) -> Any:
    """Run a measurement in its own process, so that it inherits no memory from another."""
    if not options.busy:
        check_quiet()
    no_warnings = partial(warnings.simplefilter, "ignore", nct.DataWarning)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), no_warnings) as pool:
        return pool.submit(function, *given, options.rounds, options.device).result()


def race(make: Make, rounds: int, device: str) -> Row:
    """Check the answer of an untimed run. Then time our job and the baseline's in turns."""
    torch.set_num_threads(2)
    work = make()
    result = work.ours()
    memory = peak_memory()
    work.check(result)
    baseline = work.baseline(result)
    del result
    baseline()
    turns = [(seconds(work.ours, device), seconds(baseline, device)) for _ in range(rounds)]
    ours, theirs = map(statistics.median, zip(*turns, strict=True))
    ratios = [our_time / their_time for our_time, their_time in turns]
    return {
        "ours, s": ours,
        "baseline, s": theirs,
        "ratio": statistics.median(ratios),
        "range": f"{min(ratios):.2f} to {max(ratios):.2f}",
        "peak, GB": memory,
    }


def time_and_memory(make: Make, rounds: int, device: str) -> tuple[float, float]:
    """Return the median time, and the peak memory above that of a process that has fitted a toy."""
    workloads.one_fit("discover", 1000, 3, 2, device).ours()
    before = peak_memory()
    work = make()
    result = work.ours()
    memory = peak_memory() - before
    work.check(result)
    del result
    return statistics.median(seconds(work.ours, device) for _ in range(rounds)), memory


def jobs(cai: Path | None, device: str) -> dict[str, Make]:
    """Return the rows of the table of speed. Those on the Cai data need its folder."""
    batch, one_fit = workloads.replicates, workloads.one_fit
    bootstrap, redraws = workloads.cai_bootstrap, workloads.cai_redraws
    rows: dict[str, tuple[Any, ...]] = {
        "`discover`, 200 replicates, 0/1 covariates": (batch, "discover", True, 3, 200),
        "`discover`, 200 replicates, continuous": (batch, "discover", False, 3, 200),
        "the paper's tree, 200 replicates, 0/1": (batch, "paper", True, 3, 200),
        '`"adjusted"`, 200 replicates, 0/1': (batch, "adjusted", True, 3, 200),
        "`recommended`, the paper's scenario, 0/1": (workloads.papers_scenario, True),
        "`recommended`, the paper's scenario, continuous": (workloads.papers_scenario, False),
        "`recommended`, 1,000 bootstrap draws on Cai": (bootstrap, cai, "recommended"),
        "`discover`, 1,000 new draws on Cai": (redraws, cai, "discover", 1000),
        "the paper's tree, 1,000 new draws on Cai": (redraws, cai, "paper", 1000),
        "`discover`, a million units, against LightGBM": (one_fit, "discover", 10**6, 20, 4),
        "the paper's tree, a million units, against LightGBM": (one_fit, "paper", 10**6, 20, 4),
        "a rule, a million units, against LightGBM": (workloads.one_policy, 10**6, 20),
        "the forest, 3,000 units, against EconML": (workloads.one_forest, 3000),
        "the forest, 20,000 units, against EconML": (workloads.one_forest, 20_000),
    }
    return {name: partial(*row, device) for name, row in rows.items() if cai or "Cai" not in name}


def speed(options: argparse.Namespace) -> Iterator[Row]:
    for name, make in jobs(options.cai, options.device).items():
        if options.rows in name:
            yield {"work": name} | in_new_process(options, race, make)


def small_fits(options: argparse.Namespace) -> Iterator[Row]:
    for method in ("discover", "paper", "recommended"):
        make = partial(workloads.one_fit, method, 2000, 10, 3, options.device)
        yield {"method": method, "ms": 1000 * in_new_process(options, time_and_memory, make)[0]}


def scaling(options: argparse.Namespace) -> Iterator[Row]:
    """Give `discover` ten times the work."""
    steps: dict[str, tuple[int, Callable[[int], tuple[Any, ...]]]] = {
        "units": (100_000, lambda n: (workloads.one_fit, "discover", n, 20, 4)),
        "replicates": (200, lambda n: (workloads.replicates, "discover", False, 3, n)),
        "covariates": (20, lambda n: (workloads.one_fit, "discover", 100_000, n, 4)),
    }
    if options.cai:
        steps["new draws on Cai"] = (
            1000,
            lambda n: (workloads.cai_redraws, options.cai, "discover", n),
        )
    for name, (size, job) in steps.items():
        small, large = (
            in_new_process(options, time_and_memory, partial(*job(n), options.device))
            for n in (size, 10 * size)
        )
        yield {
            "from, to": f"{size:,} to {10 * size:,} {name}",
            "seconds": f"{small[0]:.2f}, {large[0]:.2f}",
            "time factor": large[0] / small[0],
            "GB": f"{small[1]:.2f}, {large[1]:.2f}",
            "memory factor": large[1] / small[1],
        }


def sweep_peak(replicates: int, _rounds: int, device: str) -> float:
    grid = {"effect_size": 2, "max_depth": 2}
    nct.sweep(grid, replicates=replicates, progress=False, device=device)
    return peak_memory()


def sweep_memory(options: argparse.Namespace) -> Iterator[Row]:
    yield {f"{n:,} replicates": in_new_process(options, sweep_peak, n) for n in (500, 50_000)}


def slowdowns(make: Make, names: list[str], rounds: int, device: str) -> dict[str, float]:
    """Return how much longer the work takes with each of these fast paths turned off."""
    work = make()
    work.check(work.ours())
    found = {}
    for name in names:
        default, turns = getattr(tuning, name), []
        for value in [0, default] * rounds:
            setattr(tuning, name, value)
            turns.append(seconds(work.ours, device))
        found[name] = min(turns[0::2]) / min(turns[1::2]) - 1
    return found


def switches(options: argparse.Namespace) -> Iterator[Row]:
    """Time each fast path on the work that it exists for."""
    if options.cai is None:
        raise SystemExit("The table of switches needs --cai.")
    named = jobs(options.cai, options.device)
    named["the paper's tree, 1,000 bootstrap draws on Cai"] = partial(
        workloads.cai_bootstrap, options.cai, "paper", options.device
    )
    served = {
        "the paper's tree, 200 replicates, 0/1": (
            "DENSE_KEYS INT32_BOUND JOINT_BINS BY_CELL PRODUCT_FORMULA"
        ),
        '`"adjusted"`, 200 replicates, 0/1': "MERGED_MOMENTS",
        "the paper's tree, 1,000 bootstrap draws on Cai": "SHARED_BINS SHARED_ROOTS",
        "`recommended`, 1,000 bootstrap draws on Cai": "DROPPED",
        "the paper's tree, a million units, against LightGBM": "BUCKETED GAIN_BOUNDS",
    }
    for work, names in served.items():
        for name, share in in_new_process(options, slowdowns, named[work], names.split()).items():
            yield {"switch": f"`{name}`", "work": work, "slower without it": f"{share:.0%}"}


TABLES = {
    "speed": ("Speed", speed, 2),
    "small": ("One fit of 2,000 units", small_fits, 0),
    "scaling": ("Ten times the work", scaling, 1),
    "sweep": ("A sweep's peak memory, GB", sweep_memory, 2),
    "switches": ("What each fast path saves", switches, 0),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--cai", type=Path, help="the folder of the Cai files, for their rows")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--only", nargs="+", choices=TABLES, default=list(TABLES)[:-1])
    parser.add_argument("--rows", default="", help="time only the rows whose name has this text")
    parser.add_argument("--busy", action="store_true", help="run even if the machine is not quiet")
    options = parser.parse_args()
    print(f"{platform.machine()}, {options.device}, torch {torch.__version__}.")
    print(f"Times are medians of {options.rounds} runs.\n")
    for title, rows, digits in map(TABLES.get, options.only):
        show(title, rows(options), digits)


if __name__ == "__main__":
    main()
