"""The arguments and flags of every command that starts from an experiment's files."""

import re
from collections.abc import Callable
from typing import Any

import click

from nct_torch._options import CrossCluster, Layout, OnProblem
from nct_torch.cli.flags import PLACE, READING, Flags, Listed, choice, with_flags
from nct_torch.cli.mechanism import AMONG, DESIGN, EXPOSURE

_CELL = r"\(\s*(\d+)\s*,\s*(\d+)\s*\)"


class _Pairs(Listed):
    """Pairs such as a=1,b=2. A value may hold commas, and a name may be cells such as (1,0)."""

    def __init__(self, form: str):
        self.form = form

    def get_metavar(self, param: click.Parameter, ctx: click.Context) -> str:
        return f"{self.form},..."

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> list[tuple[str, str]]:
        name = r'(?:"[^"]*"|\([^()=]*\)|[^,=()"])+'
        pairs = []
        for item in re.split(rf',(?={name}=)(?=(?:[^"]*"[^"]*")*[^"]*$)', value):
            if not (found := re.fullmatch(rf"({name})=(.+)", item, re.DOTALL)):
                self.fail(f"{item!r} is not of the form {self.form}.")
            pairs.append((_unquoted(found[1]), _unquoted(found[2])))
        return pairs


def _unquoted(text: str) -> str:
    return re.sub(r'^"([^"]*)"$', r"\1", text.strip())


class _Cells(Listed):
    """Cells such as (0,0),(0,1)."""

    def get_metavar(self, param: click.Parameter, ctx: click.Context) -> str:
        return "(OWN,LEVEL),..."

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> list[tuple[int, int]]:
        cells = [(int(own), int(level)) for own, level in re.findall(_CELL, value)]
        if not cells or re.sub(_CELL, "", value).strip(" ,[]"):
            self.fail(f"{value!r} is not a list of cells. Write them as in '(0,0),(0,1)'.")
        return cells


COLUMNS: Flags = {
    "unit": (click.STRING, "The column of ids. [required with EDGES]"),
    "cluster": (click.STRING, "The column of clusters, such as villages. [none: one network]"),
    "treatment": (click.STRING, "The column of treatments: 0/1, yes/no, or arms."),
    "treated_value": (click.STRING, "The value of --treatment that means treated, or its label."),
    "treated_if": (
        _Pairs("COLUMN=VALUE"),
        "In place of --treatment: a unit is treated if each column has its value, as in "
        "intensive=1,delay=0. A column that is named twice may have either value.",
    ),
    "outcome": (click.STRING, "The column of outcomes."),
    "covariates": (Listed(), "The columns to split on."),
    "categorical": (Listed(), "Covariates whose numbers stand for categories."),
    "network_covariates": (
        Listed(),
        "Add in_degree, out_degree, clustering, cluster_size, neighbour_mean_COLUMN.",
    ),
}
POPULATION: Flags = {
    "required_cells": (
        _Cells(),
        "The cells that must be possible for a unit to count. [all that the design allows]",
    ),
    "min_probability": (click.FLOAT, "Leave out units for whom a required cell is less likely."),
    "sample_weight": (click.STRING, "The column of survey weights."),
}
LABELS: Flags = {
    "labels": (_Pairs("NAME=TEXT"), "Words for columns and effects. [those in the file]"),
    "value_labels": (
        _Pairs("COLUMN:VALUE=TEXT"),
        "Words for values, as in male:0=woman,male:1=man. [those in the file]",
    ),
}
NETWORK: Flags = {
    "layout": (choice(Layout), "Of EDGES: an edge list, a matrix or survey columns. [auto]"),
    "source": (click.STRING, "The column of EDGES with those who named someone."),
    "target": (Listed(), "The column with those who were named; for a survey, its columns."),
    "weight": (click.STRING, "The column of EDGES with weights."),
}
PROBLEMS: Flags = {
    "ids_within_cluster": (bool, "Ids start again in each cluster; EDGES has that column too."),
    "unknown_units": (choice(OnProblem), "Edges with an end that is not among the units. [error]"),
    "cross_cluster": (choice(CrossCluster), "Edges between clusters. [error]"),
    "missing_outcome": (
        choice(OnProblem),
        "Units with no outcome; dropped ones still expose their friends. [error]",
    ),
    "draws": (click.INT, "Assignments simulated where probabilities have no formula. [10000]"),
    "max_pairs": (click.INT, "The limit on dependent pairs. [50000000]"),
}
BOTH_FILES = ("encoding", "separator", "decimal")
EDGES_READING: Flags = {
    **{
        f"edges_{name}": (READING[name][0], f"For EDGES, if it differs from --{name}.")
        for name in BOTH_FILES
    },
    "edges_sheet": (click.STRING, "The Excel sheet of EDGES."),
    "edges_missing": (Listed(), "Values in EDGES that mean that nobody was named, such as 99."),
}


AFTER_THE_DRAW = ("treatment", "treated_value", "treated_if", "outcome", "missing_outcome")


def with_experiment(
    *own: Flags, required: tuple[str, ...] = (), planned: bool = False
) -> Callable[[Any], Any]:
    """Give a command UNITS, [EDGES] and the flags that `read_inputs` takes, around its `own`.

    An experiment that is only `planned` has no flags for its treatment and outcome.
    """
    absent = AFTER_THE_DRAW if planned else ()
    columns, problems = (
        {name: entry for name, entry in group.items() if name not in absent}
        for group in (COLUMNS, PROBLEMS)
    )
    direction = "Whether a tie carries treatment one way or both. [required with EDGES]"
    later = (POPULATION, LABELS, NETWORK, problems, READING, EDGES_READING, PLACE)
    decorators = [
        click.argument("units", type=click.Path()),
        click.argument("edges", type=click.Path(), required=False),
        with_flags(columns, required=["outcome"]),
        click.option("--directed/--undirected", default=None, help=direction),
        with_flags(DESIGN, AMONG, EXPOSURE, *own, *later, required=required),
    ]

    def decorate(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate
