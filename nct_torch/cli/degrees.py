"""`in_degree` for new units, counted from their network as a fit counts it."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any

import click

import nct_torch as nct
from nct_torch._options import IN_DEGREE
from nct_torch.cli.experiment_flags import EDGES_READING, NETWORK, TIES
from nct_torch.cli.experiment_loading import read_edges
from nct_torch.cli.flags import Flags, add_flags, given_options, refuse_flags

HOW_TO_GET_IT = (
    f"The fit uses {IN_DEGREE}, how many named each unit. Give their network after UNITS, with "
    "--unit and --directed or --undirected; or add that column; or fit again without it "
    "(nct target --no-in-degree)."
)
_PROBLEMS = ("ids_within_cluster", "unknown_units", "cross_cluster")
_FLAGS: Flags = {
    "cluster": (click.STRING, "With EDGES: the column of clusters. [none: every tie counts]"),
    **NETWORK,
    **{name: TIES[name] for name in _PROBLEMS},
    **EDGES_READING,
}


def with_network(command: Callable[..., Any]) -> Any:
    """Give a command [EDGES], and the flags that say how to read it."""
    direction = "Whether a tie runs one way or both. [required with EDGES]"
    command = add_flags("Network", _FLAGS)(command)
    command = click.option("--directed/--undirected", default=None, help=direction)(command)
    return click.argument("edges", type=click.Path(), required=False)(command)


def check_network(flags: Mapping[str, Any], needed: bool) -> None:
    """`needed` says whether the fit splits on `in_degree`."""
    if flags["edges"] is None:
        refuse_flags(flags, _FLAGS, "without EDGES")
        if flags["directed"] is not None:
            raise click.UsageError("--directed and --undirected need EDGES. Give that file too.")
    elif not needed:
        raise click.UsageError(f"This fit does not split on {IN_DEGREE}. Leave out EDGES.")
    elif flags["unit"] is None or flags["directed"] is None:
        raise click.UsageError("EDGES needs --unit, and --directed or --undirected.")
    elif flags["cluster"] is None:
        refuse_flags(flags, ["ids_within_cluster", "cross_cluster"], "without --cluster")


def count_in_degree(units: Any, flags: Mapping[str, Any]) -> Any:
    """How many named each of the `units`, in their order."""
    edges = read_edges(defaultdict(lambda: None, flags), units)
    cluster = flags["cluster"]
    ids = units[list(dict.fromkeys(given_options(flags, ["unit", "cluster"]).values()))]
    if cluster is None:
        cluster = f"all {flags['unit']}"
        ids = ids.assign(**{cluster: 0})
    planned = nct.Experiment.from_frames(
        ids,
        edges,
        cluster=cluster,
        treatment=None,
        outcome=None,
        design=nct.Bernoulli(0.5),  # any would do: only the network is used
        network_covariates=[IN_DEGREE],
        weight="weight" if "weight" in edges else None,
        **given_options(flags, ["unit", "directed", *_PROBLEMS]),
    )
    return planned.covariates[IN_DEGREE].to_numpy()
