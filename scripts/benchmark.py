"""The tables of docs/performance.md: our whole job against a bare split search."""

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

import torch
import workloads
from markdown_table import show
from workloads import ADJUSTED, RECOMMENDED

import nct_torch as nct
from nct_torch import _tuning as tuning

Make = Callable[[], workloads.Work]
Row = dict[str, Any]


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
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def apart(function: Callable[..., Any], *arguments: Any) -> Any:
    """In a new process, so that no measurement inherits another's memory."""
    quiet = partial(warnings.simplefilter, "ignore", nct.DataWarning)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), quiet) as pool:
        return pool.submit(function, *arguments).result()


def race(make: Make, rounds: int, device: str) -> Row:
    """After one untimed run, whose answer is checked, we and the baseline take turns."""
    work = make()
    result = work.ours()
    memory = peak()
    work.check(result)
    baseline = partial(work.rival, work.problems(result), work.depth)
    del result
    baseline()

    def medians(threads: int) -> list[float]:
        torch.set_num_threads(threads)
        turns = [(seconds(work.ours, device), seconds(baseline, device)) for _ in range(rounds)]
        return list(map(statistics.median, zip(*turns, strict=True)))

    ours, theirs = medians(2)
    ours_alone, theirs_alone = medians(1)
    return {
        "ours, s": ours,
        "baseline, s": theirs,
        "ratio": f"{ours / theirs:.2f}",
        "on 1 thread": f"{ours_alone / theirs_alone:.2f}",
        "peak, GB": f"{memory:.2f}",
    }


def alone(make: Make, rounds: int, device: str) -> tuple[float, float]:
    """The median time, and the peak memory above that of a process that has fitted a toy."""
    workloads.one_fit(1000, 3, 2, {}, device).ours()
    before = peak()
    work = make()
    result = work.ours()
    memory = peak() - before
    work.check(result)
    del result
    return statistics.median(seconds(work.ours, device) for _ in range(rounds)), memory


def jobs(cai: Path | None, device: str) -> dict[str, Make]:
    def batch(part: str, binary: bool, options: Row) -> Make:
        return partial(workloads.from_arrays, part, binary, options, 200, device)

    found: dict[str, Make] = {
        "building a batch of 200 experiments": batch("build", True, {}),
        "raw arrays to `summary()`, recommended, 0/1 covariates": batch("both", True, RECOMMENDED),
        "the same with continuous covariates": batch("both", False, RECOMMENDED),
        'fitting alone, `"adjusted"`': batch("fit", True, {"estimator": "adjusted"}),
        "fitting alone, defaults": batch("fit", True, {}),
    }
    if cai:
        draws = partial(workloads.cai_bootstrap, cai, device=device)
        redraws = partial(workloads.cai_redraws, cai, count=1000, device=device)
        found |= {
            "1,000 bootstrap draws on Cai, recommended": partial(draws, RECOMMENDED),
            'the same, `"adjusted"`': partial(draws, ADJUSTED),
            "1,000 new draws on the Cai network, defaults": partial(redraws, {}),
            'the same, `variance="cluster"`': partial(redraws, {"variance": "cluster"}),
        }
    return found | {
        "a million units, against LightGBM": partial(workloads.one_fit, 10**6, 20, 4, {}, device),
        "a rule for them, against LightGBM": partial(workloads.one_policy, 10**6, 20, device),
    }


def small_fits(rounds: int, device: str) -> Iterator[Row]:
    for name, options in (("defaults", {}), ("recommended", RECOMMENDED)):
        make = partial(workloads.one_fit, 2000, 10, 3, options, device)
        yield {"settings": name, "ms": 1000 * apart(alone, make, 20 * rounds, device)[0]}


def scaling(cai: Path | None, rounds: int, device: str) -> Iterator[Row]:
    steps: dict[str, tuple[Callable[[int], Make], int]] = {
        "units": (lambda n: partial(workloads.one_fit, n, 20, 4, {}, device), 100_000),
        "replicates": (
            lambda n: partial(workloads.from_arrays, "both", True, RECOMMENDED, n, device),
            200,
        ),
        "covariates": (lambda n: partial(workloads.one_fit, 100_000, n, 4, {}, device), 20),
    }
    if cai:
        steps["new draws on Cai"] = (
            lambda n: partial(workloads.cai_redraws, cai, {}, n, device),
            1000,
        )
    for name, (make, size) in steps.items():
        small, large = (apart(alone, make(n), rounds, device) for n in (size, 10 * size))
        yield {
            "from, to": f"{size:,} to {10 * size:,} {name}",
            "seconds": f"{small[0]:.2f}, {large[0]:.2f}",
            "time factor": large[0] / small[0],
            "GB": f"{small[1]:.2f}, {large[1]:.2f}",
            "memory factor": large[1] / small[1],
        }


def sweep_peak(replicates: int, device: str) -> float:
    nct.sweep(
        {"effect_size": 2, "max_depth": 2}, replicates=replicates, progress=False, device=device
    )
    return peak()


def earned(make: Make, switches: list[str], rounds: int, device: str) -> dict[str, float]:
    """How much longer the work takes with each fast path off, in turns with it on."""
    work = make()
    work.check(work.ours())
    found = {}
    for name in switches:
        default, turns = getattr(tuning, name), []
        for value in [0, default] * rounds:
            setattr(tuning, name, value)
            turns.append(seconds(work.ours, device))
        found[name] = min(turns[0::2]) / min(turns[1::2]) - 1
    return found


def switches(cai: Path, rounds: int, device: str) -> Iterator[Row]:
    """Each fast path, on the work that it is there for."""
    named = jobs(cai, device)
    named["1,000 bootstrap draws on Cai, defaults"] = partial(
        workloads.cai_bootstrap, cai, {}, device
    )
    named["one fit of 2,000 units"] = partial(workloads.one_fit, 2000, 10, 3, {}, device)
    served = {
        "fitting alone, defaults": "DENSE_KEYS INT32_BOUND JOINT_BINS ROLLED_UP",
        "one fit of 2,000 units": "PRODUCT_FORMULA",
        "the same with continuous covariates": "RADIX_SORT",
        'fitting alone, `"adjusted"`': "MERGED_MOMENTS",
        "1,000 bootstrap draws on Cai, defaults": "SHARED_BINS SHARED_ROOTS",
        "1,000 bootstrap draws on Cai, recommended": "DROPPED",
        "a million units, against LightGBM": "BUCKETED GAIN_BOUNDS",
    }
    for work, names in served.items():
        for name, share in apart(earned, named[work], names.split(), rounds, device).items():
            yield {"switch": f"`{name}`", "work": work, "slower without it": f"{share:.0%}"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--cai", type=Path, help="the folder of the Cai files, for their rows")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--only", choices=["speed", "scaling", "sweep", "switches"])
    given = parser.parse_args()
    cai, rounds, device = given.cai, given.rounds, given.device
    print(f"{platform.machine()}, {device}, torch {torch.__version__}. Medians of {rounds}.\n")
    if given.only in (None, "speed"):
        raced = (
            {"work": n} | apart(race, job, rounds, device) for n, job in jobs(cai, device).items()
        )
        show("Speed", raced)
        show("One fit of 2,000 units", small_fits(rounds, device), 1)
    if given.only in (None, "scaling"):
        show("Ten times the work", scaling(cai, rounds, device), 1)
    if given.only in (None, "sweep"):
        peaks = {f"{n:,} replicates": apart(sweep_peak, n, device) for n in (500, 5000, 50_000)}
        show("A sweep's peak memory, GB", [peaks], 2)
    if given.only == "switches":
        if cai is None:
            parser.error("--only switches needs --cai")
        show("What each fast path earns", switches(cai, rounds, device))


if __name__ == "__main__":
    main()
