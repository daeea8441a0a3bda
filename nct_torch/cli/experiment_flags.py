"""The flags that describe the experiment and the estimators, which several commands share."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import click

import nct_torch as nct
from nct_torch._options import (
    Criterion,
    CrossCluster,
    EstimateOn,
    Estimator,
    Layout,
    Normalize,
    OnProblem,
    Over,
    Variance,
    Within,
)
from nct_torch.cli.flags import (
    COLUMN,
    INTEGER,
    NO_LIMIT,
    NUMBER,
    NUMBER_OR_COLUMN,
    Flags,
    FlagValues,
    Parsed,
    add_flags,
    choice,
    comparisons,
    flag_name,
    given_options,
    list_of,
    or_keyword,
    refuse_flags,
    weighted_names,
)

_CELL = r"[(\[]\s*(\d+)\s*,\s*(\d+)\s*[)\]]"


def _parse_cells(value: Any) -> list[tuple[int, int]]:
    cells = [(INTEGER(own), INTEGER(level)) for own, level in re.findall(_CELL, str(value))]
    if not cells or re.sub(_CELL, "", str(value)).strip(" ,[]'"):
        raise click.BadParameter(
            f"{value!r} is not a list of cells. Write them as in '(0,0),(0,1)'."
        )
    return cells


def _parse_saturation(value: Any) -> float:
    if isinstance(saturation := NUMBER_OR_COLUMN(value), str):
        raise click.BadParameter(
            f"{value!r} is not a share. If it is the column with each cluster's arm, give it as "
            f"--assigned {value}, and list the arms' shares here, as in --saturations 0.4,0.8."
        )
    return saturation


_CONDITIONS = comparisons("COLUMN=VALUE", signs="!=|<=|>=|==|[<>=]")

COLUMNS: Flags = {
    "unit": (COLUMN, "The column of unit ids. It is required with a network."),
    "cluster": (COLUMN, "The column of clusters, such as villages. Omit it for one network."),
    "treatment": (COLUMN, "The column of assigned treatments: 0/1, yes/no, or arms."),
    "treated_value": (click.STRING, "The value of --treatment that means treated, or its label."),
    "treated_if": (
        _CONDITIONS,
        "In place of --treatment: a unit is treated if it meets every condition, as in "
        "intensive=1,delay=0. A column that is named twice with = may have either value. The "
        "other signs are !=, <, <=, > and >=; put quotes around a condition that has one.",
    ),
    "takeup": (COLUMN, "The 0/1 column that says who actually took the treatment."),
    "outcome": (COLUMN, "The column of outcomes."),
    "covariates": (list_of(COLUMN), "The covariates, which were measured before treatment."),
    "categorical": (list_of(COLUMN), "The covariates whose numbers stand for categories."),
    "network_covariates": (
        list_of(),
        "Covariates to compute from the network: in_degree, out_degree, clustering, "
        "cluster_size or neighbour_mean_COLUMN.",
    ),
}
POPULATION: Flags = {
    "keep_if": (
        _CONDITIONS,
        "Keep only the rows that meet these conditions, written as for --treated-if. The other "
        "rows were never in the experiment, so they are removed with their ties.",
    ),
    "count_if": (
        _CONDITIONS,
        "Analyse only the units that meet these conditions. The others still expose their friends.",
    ),
    "count": (COLUMN, "In place of --count-if: a 0/1 column that marks the units to analyse."),
    "missing_outcome": (
        choice(OnProblem),
        "What to do with units that have no outcome. Dropped units still expose their friends. "
        "[default: error]",
    ),
    "required_cells": (
        Parsed("(OWN,LEVEL),...", _parse_cells, repeatable=True),
        "Analyse only the units that could have been in each of these cells. A cell is an own "
        "treatment and an exposure level. [default: all cells that the design allows]",
    ),
    "min_probability": (
        NUMBER,
        "Leave out units for which a required cell has a probability below this.",
    ),
    "sample_weight": (COLUMN, "The column of survey weights."),
}

# The flags that each design accepts. They are optional unless listed in `_REQUIRED_DESIGN_FLAGS`.
DESIGN_FLAGS = {
    "bernoulli": ["p"],
    "complete": ["treated", "strata"],
    "two-stage": ["saturations", "probabilities", "within", "assigned", "among"],
    "multi-arm": ["arms", "treated_arms", "control_arms", "exposing_arms"],
    "sampled": ["assignments"],
}
_REQUIRED_DESIGN_FLAGS = ("p", "saturations", "arms", "treated_arms", "assignments")

DESIGN: Flags = {
    "design": (
        click.Choice(list(DESIGN_FLAGS)),
        "How treatment was assigned. [default: the design that the other flags imply]",
    ),
    "p": (
        NUMBER_OR_COLUMN,
        "Each unit's probability of treatment, if units were assigned independently (the "
        "bernoulli design). Other designs are under 'Design'.",
    ),
    "treated": (
        NUMBER_OR_COLUMN,
        "complete: the number or share treated in each cluster or stratum. [default: as observed]",
    ),
    "strata": (COLUMN, "complete: the column of strata within clusters."),
    "saturations": (
        list_of(Parsed("NUMBER", _parse_saturation)),
        "two-stage: the treated shares from which each cluster drew one.",
    ),
    "probabilities": (
        list_of(NUMBER),
        "two-stage: the probability of each saturation. [default: equal]",
    ),
    "within": (
        choice(Within),
        "two-stage: how units were assigned within a cluster. [default: bernoulli]",
    ),
    "assigned": (
        COLUMN,
        "two-stage: the column with the saturation that each cluster drew, or with its position "
        "in --saturations, counted from 0. That arm is then the exposure level.",
    ),
    "among": (COLUMN, "two-stage: the 0/1 column of the units that could be treated."),
    "arms": (
        weighted_names(),
        "multi-arm: every arm and its probability. If two columns make up the arms, join their "
        "values with a colon, as in --treatment intensive,delay --arms 1:0=0.22,1:1=0.28,...",
    ),
    "treated_arms": (list_of(), "multi-arm: the arms that count as a unit's own treatment."),
    "control_arms": (list_of(), "multi-arm: the arms to compare them with. [default: all others]"),
    "exposing_arms": (
        list_of(),
        "multi-arm: the arms that expose a unit's friends. [default: the treated arms]",
    ),
    "assignments": (
        click.Path(),
        "sampled: a table with the unit column and a 0/1 column for each possible assignment.",
    ),
}
EXPOSURE: Flags = {
    "threshold": (
        INTEGER,
        "A unit is exposed when at least this many of its neighbours are treated. [default: 1]",
    ),
    "cuts": (
        list_of(NUMBER),
        "In place of --threshold: the sums of treatments at which the exposure levels start.",
    ),
    "over": (choice(Over), "Whose treatments are summed for --cuts. [default: neighbours]"),
    "share": (bool, "Read --cuts as shares of the largest possible sum."),
}
NETWORK: Flags = {
    "layout": (
        choice(Layout),
        "Whether EDGES is an edge list, a matrix or a survey's columns. [default: auto]",
    ),
    "source": (COLUMN, "The column of EDGES with the units that named someone."),
    "target": (
        list_of(COLUMN),
        "The column with the units that were named, or a survey's columns.",
    ),
    "weight": (COLUMN, "The column of EDGES with the weights of the ties."),
    "matrix_ids": (
        click.Path(),
        "If EDGES is a matrix without ids: a file that lists the id of each of its rows, or a "
        "pattern such as ids_{cluster}.csv. [default: the ids of UNITS, in their order]",
    ),
}
TIES: Flags = {
    "directed": (
        "--directed/--undirected",
        "Whether a tie carries treatment one way or both ways. One is required with EDGES.",
    ),
    "ids_within_cluster": (
        bool,
        "The ids start again in each cluster. EDGES then needs the cluster column too.",
    ),
    "unknown_units": (
        choice(OnProblem),
        "What to do with ties that name someone who is not in UNITS. [default: error]",
    ),
    "cross_cluster": (
        choice(CrossCluster),
        "What to do with ties between clusters. [default: error]",
    ),
}
DISTANCE: Flags = {
    "coordinates": (
        list_of(COLUMN),
        "In place of EDGES: the columns with each unit's position, as in x,y.",
    ),
    "radius": (NUMBER, "Two units are tied if their distance is at most this."),
    "geographic": (bool, "The coordinates are latitude, then longitude, and the radius is in km."),
}
READING: Flags = {
    "encoding": (click.STRING, "The encoding of a text file, such as cp1250 or gbk."),
    "separator": (click.STRING, "One character, 'tab' or 'space'. [default: detected]"),
    "decimal": (click.Choice([".", ","]), "The decimal mark. [default: detected]"),
    "sheet": (click.STRING, "The name of the Excel sheet to read."),
    "r_object": (click.STRING, "The name of the object to read from an .rda or .RData file."),
    "missing": (list_of(), "Further values that mean missing, such as -99."),
}
READING_OF_BOTH_FILES = ("encoding", "separator", "decimal")
EDGES_READING: Flags = {
    **{
        f"edges_{name}": (READING[name][0], f"Use this for EDGES, if it differs from --{name}.")
        for name in READING_OF_BOTH_FILES
    },
    "edges_sheet": (click.STRING, "The name of the Excel sheet of EDGES."),
    "edges_r_object": (click.STRING, "The name of the object to read if EDGES is an R workspace."),
    "edges_missing": (list_of(), "Values in EDGES that mean that nobody was named, such as 99."),
}
LABELS: Flags = {
    "labels": (
        comparisons("NAME=TEXT"),
        "The text to show for columns and effects. [default: the labels in the file]",
    ),
    "value_labels": (
        comparisons("COLUMN:VALUE=TEXT"),
        "The text to show for values, as in male:0=woman,male:1=man. [default: the labels in the "
        "file]",
    ),
}
LIMITS: Flags = {
    "draws": (
        INTEGER,
        "The number of assignments to simulate where probabilities have no formula. "
        "[default: 10000]",
    ),
    "max_pairs": (
        INTEGER,
        "The largest number of dependent pairs for the pairwise variance. [default: 50000000]",
    ),
}
DEVICE: Flags = {
    "device": (click.STRING, "Where to compute: cpu, cuda or cuda:N. [default: cpu]"),
    "dtype": (
        click.Choice(["float64", "float32"]),
        "The precision in which the data are stored. [default: float64]",
    ),
}
_EXPERIMENT_SECTIONS: dict[str, Flags] = {
    "Columns of UNITS": COLUMNS,
    "Which units are analysed": POPULATION,
    "Design": DESIGN,
    "Exposure": EXPOSURE,
    "Network": {**NETWORK, **TIES, **DISTANCE},
    "Reading files": {**READING, **EDGES_READING},
    "Labels": LABELS,
    "Computation": {**LIMITS, **DEVICE},
}
EXPERIMENT_OPTIONS = [
    "units",
    "edges",
    *(name for section in _EXPERIMENT_SECTIONS.values() for name in section),
]
# An experiment that is only planned has no treatments or outcomes yet, and so lacks these flags.
OBSERVED_ONLY = (
    "treatment",
    "treated_value",
    "treated_if",
    "takeup",
    "assigned",
    "outcome",
    "missing_outcome",
)

TREE: Flags = {
    "effects": (
        weighted_names(),
        "The effects whose differences the splits look for, with optional weights: names such as "
        "total or net, cells such as '(1,2)-(0,0)', or 'Rollout(0.6, 0.2)'. "
        "[default: treatment,spillover]",
    ),
    "report": (list_of(), "The effects to estimate. [default: the five named effects]"),
    "criterion": (choice(Criterion), "The criterion that a split must improve. [default: honest]"),
    "normalize": (
        choice(Normalize),
        "How the criterion puts several effects on one scale. [default: effect]",
    ),
    "estimator": (
        choice(Estimator),
        "Horvitz-Thompson, Hajek, or adjusted for covariates. [default: ht]",
    ),
    "variance": (
        choice(Variance),
        "Compute standard errors from pairs of units or from clusters, or choose between the "
        "two automatically. [default: pairwise]",
    ),
    "max_depth": (INTEGER, "The largest number of splits above a leaf. [default: 3]"),
    "min_size": (
        INTEGER,
        "The smallest number of discovery units in each cell of a leaf. [default: 10]",
    ),
    "max_bins": (
        or_keyword(INTEGER, NO_LIMIT),
        "The largest number of bins for a covariate; none tries every cutoff. [default: 256]",
    ),
    "discovery_fraction": (
        NUMBER,
        "The share of the clusters on which the splits are chosen. [default: 0.5]",
    ),
    "estimate_on": (
        choice(EstimateOn),
        "The clusters on which effects are estimated. With all, intervals ignore the search; with "
        "all_corrected, they are corrected for it. [default: held_out]",
    ),
    "split_alpha": (
        or_keyword(NUMBER, NO_LIMIT),
        "Keep only the splits whose p-value is at most this. [default: none]",
    ),
}
OUTCOME_MODEL: Flags = {
    "outcome_model": (
        list_of(COLUMN),
        "For --estimator adjusted: one column of predicted outcomes, or one for each cell. "
        "[default: a ridge regression]",
    ),
}
LEVEL: Flags = {"level": (NUMBER, "The confidence level of the intervals. [default: 0.95]")}


def with_defaults(table: Flags, **defaults: Any) -> Flags:
    """Copy the flags named in `defaults` from `table`, changing the default shown in their help."""
    return {
        name: (table[name][0], f"{table[name][1].partition(' [default')[0]} [default: {default}]")
        for name, default in defaults.items()
    }


def add_experiment_flags(
    *, planned: bool = False, required: Sequence[str] = ("outcome",), **overrides: Any
) -> Callable[[Any], Any]:
    """Return a decorator that adds UNITS, EDGES and the flags that `load_experiment` reads.

    Args:
        planned: whether the experiment has not been run yet, and so has no treatment or outcome.
        required: the flags that the user must give.
        overrides: (type, help) pairs that replace the usual definitions of the named flags.
    """

    def decorate(command: Any) -> Any:
        for heading, section in reversed(_EXPERIMENT_SECTIONS.items()):
            names = [name for name in section if not (planned and name in OBSERVED_ONLY)]
            table = {name: overrides.get(name, section[name]) for name in names}
            command = add_flags(heading, table, required=required)(command)
        command = click.argument("edges", type=click.Path(), required=False)(command)
        return click.argument("units", type=click.Path())(command)

    return decorate


def design_name(flags: FlagValues) -> str:
    """Return the name of the design that the flags declare. Refuse missing or conflicting flags."""
    implied = [name for name, options in DESIGN_FLAGS.items() if given_options(flags, options)]
    if not (name := flags["design"] or next(iter(implied), None)):
        raise click.UsageError(
            "Say how treatment was assigned, as in --p 0.5 or --design complete."
        )
    of_other_designs = [
        option for other in implied if other != name for option in DESIGN_FLAGS[other]
    ]
    refuse_flags(flags, of_other_designs, f"with a {name} design")
    required = [option for option in DESIGN_FLAGS[name] if option in _REQUIRED_DESIGN_FLAGS]
    if lacking := [flag_name(option) for option in required if flags[option] is None]:
        raise click.UsageError(f"A {name} design needs {' and '.join(lacking)}.")
    return name


def make_design(flags: FlagValues, unit_ids: Any = None) -> Any:
    """Build the design from the flags. `unit_ids` gives the order of units for `--assignments`."""
    name = design_name(flags)
    options = given_options(flags, DESIGN_FLAGS[name])
    if name == "sampled":
        from nct_torch.io.tables import read_assignments

        return nct.Sampled(read_assignments(flags["assignments"], unit_ids))
    if name == "multi-arm":
        probabilities = options.pop("arms")
        roles = {option.removesuffix("_arms"): arms for option, arms in options.items()}
        return nct.MultiArm(probabilities, **roles)
    classes = {"bernoulli": nct.Bernoulli, "complete": nct.Complete, "two-stage": nct.TwoStage}
    return classes[name](**options)


def make_exposure(flags: FlagValues) -> Any:
    """Build the exposure mapping from the flags. Return None if the default should be used."""
    if flags["cuts"] is None:
        refuse_flags(flags, ["over", "share"], "without --cuts")
        return None if flags["threshold"] is None else nct.Threshold(flags["threshold"])
    refuse_flags(flags, ["threshold"], "with --cuts")
    return nct.Exposure(**given_options(flags, ["cuts", "over", "share"]))
