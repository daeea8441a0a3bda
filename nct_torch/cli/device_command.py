"""`nct device`, which checks a GPU's results against the CPU's and measures its speed."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import click

import nct_torch as nct
from nct_torch.cli.flags import REPETITIONS
from nct_torch.cli.output import print_result

_TOLERANCE = 1e-7


def _papers_trees(batch: Any) -> Any:
    return nct.NetworkCausalTree(random_state=0).fit_batch(batch).summary()


def _forest_intervals(batch: Any) -> Any:
    return nct.NetworkCausalForest(n_trees=100, random_state=0).fit(batch[0]).intervals(batch[0])


_JOBS: dict[str, Callable[[Any], Any]] = {
    "discover": lambda batch: nct.discover(batch).summary(),
    "the paper's tree": _papers_trees,
    "one forest": _forest_intervals,
}


def _run(job: Callable[[Any], Any], device: str, replicates: int) -> tuple[Any, float]:
    """Return a job's estimates and run time. A small untimed run first warms up the device."""
    job(nct.simulate("mixed", effect_size=2, clusters=10, device=device))
    batch = nct.simulate("mixed", effect_size=2, replicates=replicates, device=device)
    start = time.perf_counter()
    table = job(batch)  # Building the DataFrame waits for the GPU, so the timing is complete.
    return table[["estimate", "std_error", "ci_low"]].to_numpy(), time.perf_counter() - start


@click.command()
@click.argument("name", default="cuda")
@click.option(
    "--replicates",
    type=REPETITIONS,
    default=200,
    show_default=True,
    help="The number of simulated experiments, of 3,000 units each.",
)
def device(name: str, replicates: int) -> None:
    """Check that a GPU gives the CPU's results, and print its speed-up.

    NAME is cuda, which is the default, or cuda:N. The exit status is 1 if any result differs.
    """
    import numpy as np
    import torch

    if name.startswith("cuda") and not torch.cuda.is_available():
        raise click.ClickException(f"torch {torch.__version__} finds no GPU to check.")
    differing = []
    for label, job in _JOBS.items():
        with warnings.catch_warnings(action="ignore", category=nct.DataWarning):
            found, seconds = _run(job, name, replicates)
            expected, cpu_seconds = _run(job, "cpu", replicates)
        agrees = found.shape == expected.shape and np.allclose(
            found, expected, _TOLERANCE, _TOLERANCE, equal_nan=True
        )
        differing += [] if agrees else [label]
        print_result(
            f"{label}: results {'agree' if agrees else 'DIFFER'}; {seconds:.2f} s on {name} and "
            f"{cpu_seconds:.2f} s on the CPU, a speed-up of {cpu_seconds / seconds:.1f}\n"
        )
    if differing:
        raise click.ClickException(
            f"The results on {name} differ from the CPU's for {', '.join(differing)}. Use "
            "--device cpu, and please report this."
        )
