"""The flags that turn two files into an Experiment."""

import re
from collections.abc import Mapping
from typing import Any

import click

import nct_torch as nct
from nct_torch._options import NEIGHBOUR_MEAN, Layout, OnProblem
from nct_torch.cli.flags import PLACE, READING, Flags, Listed, choice, given
from nct_torch.cli.mechanism import design_name, make_design, make_exposure

COLUMNS: Flags = {
    "unit": (click.STRING, "The column of ids."),
    "cluster": (click.STRING, "The column of clusters, such as villages."),
    "treatment": (click.STRING, "The column of treatments: 0/1, yes/no, or arms."),
    "outcome": (click.STRING, "The column of outcomes."),
    "covariates": (Listed(), "The columns to split on."),
    "categorical": (Listed(), "Covariates whose numbers stand for categories."),
    "network_covariates": (
        Listed(),
        "Add in_degree, out_degree, clustering, cluster_size, neighbour_mean_COLUMN.",
    ),
}
NETWORK: Flags = {
    "layout": (choice(Layout), "Of EDGES: an edge list, a matrix or survey columns. [auto]"),
    "source": (click.STRING, "The column of EDGES with those who named someone."),
    "target": (Listed(), "The column with those who were named; for a survey, its columns."),
    "weight": (click.STRING, "The column of EDGES with weights."),
}
PROBLEMS: Flags = {
    "unknown_units": (choice(OnProblem), "Edges with an end that is not among the units. [error]"),
    "cross_cluster": (choice(OnProblem), "Edges between clusters. [error]"),
    "missing_outcome": (
        choice(OnProblem),
        "Units with no outcome; dropped ones still expose their friends. [error]",
    ),
    "draws": (click.INT, "Assignments simulated where probabilities have no formula. [10000]"),
    "max_pairs": (click.INT, "The limit on dependent pairs. [50000000]"),
}
_BOTH_FILES = ("encoding", "separator", "decimal")
EDGES_READING: Flags = {
    **{
        f"edges_{name}": (READING[name][0], f"For EDGES, if it differs from --{name}.")
        for name in _BOTH_FILES
    },
    "edges_sheet": (click.STRING, "The Excel sheet of EDGES."),
    "edges_missing": (Listed(), "Values in EDGES that mean that nobody was named, such as 99."),
}


def _read_units(path: str, flags: Mapping[str, Any]) -> Any:
    labels = [flags["unit"], flags["cluster"], *given(flags, ["strata"]).values()]
    labels += [flags["treatment"]] * (design_name(flags) == "multi-arm")
    means = [name for name in flags["network_covariates"] or () if name.startswith(NEIGHBOUR_MEAN)]
    columns = [
        flags["treatment"],
        flags["outcome"],
        *(flags["covariates"] or ()),
        *(flags["outcome_model"] or ()),
    ]
    columns += [name.removeprefix(NEIGHBOUR_MEAN) for name in means]
    columns += [name for name in (flags["p"], flags["treated"]) if isinstance(name, str)]
    return nct.read_table(
        path, columns=columns, ids=labels, **given(flags, ["categorical", *READING])
    )


def _read_edges(path: str, flags: Mapping[str, Any]) -> Any:
    options = given(flags, [*NETWORK, *_BOTH_FILES])
    options |= {
        name.removeprefix("edges_"): value for name, value in given(flags, EDGES_READING).items()
    }
    if len(options.get("target", ())) == 1:
        options["target"] = options["target"][0]
    try:
        return nct.read_network(path, **options)
    except nct.InputError as error:
        raise nct.InputError(
            re.sub(rf"--({'|'.join(READING)})\b", r"--edges-\1", str(error))
        ) from None


def read_experiment(
    units_path: str, edges_path: str, flags: Mapping[str, Any]
) -> tuple[Any, Any, list[str]]:
    """The experiment, the predictions of --outcome-model if there are any, and a sentence on the files."""
    design_name(flags)
    if flags["directed"] is None:
        raise click.UsageError(
            "Say whether a tie carries treatment one way (--directed) or both (--undirected)."
        )
    if stray := [
        name for name in flags["categorical"] or () if name not in (flags["covariates"] or ())
    ]:
        raise click.UsageError(
            f"--categorical names {', '.join(stray)}, which --covariates lacks. Add it there."
        )
    exposure = make_exposure(flags)
    units, edges = _read_units(units_path, flags), _read_edges(edges_path, flags)
    experiment = nct.Experiment.from_frames(
        units,
        edges,
        weight="weight" if "weight" in edges else None,
        design=make_design(flags, units[flags["unit"]]),
        exposure=exposure,
        **given(
            flags,
            [*(name for name in COLUMNS if name != "categorical"), "directed", *PROBLEMS, *PLACE],
        ),
    )
    predictions = (
        flags["outcome_model"] and units[flags["outcome_model"]].squeeze(axis=1).to_numpy()
    )
    return (
        experiment,
        predictions,
        [
            f"{len(units):,} units from {units_path}, with the treatment {flags['treatment']} and the outcome "
            f"{flags['outcome']}; {len(edges):,} ties from {edges_path}."
        ],
    )
