"""`nct sweep`."""

from typing import Any

import click

import nct_torch as nct
from nct_torch.cli.flags import (
    FORMAT,
    PLACE,
    TREE,
    Flags,
    Listed,
    Weighted,
    choice,
    given,
    with_flags,
)
from nct_torch.cli.input_flags import POPULATION
from nct_torch.cli.mechanism import AMONG, DESIGN, EXPOSURE, make_design, make_exposure
from nct_torch.cli.output import show_table
from nct_torch.simulation.scenarios import NetworkName, ScenarioName

_GRID: Flags = {
    "scenario": (Listed(choice(ScenarioName)), "[shared]"),
    "clusters": (Listed(click.INT), "[30]"),
    "cluster_size": (Listed(click.INT), "[100]"),
    "effect_size": (Listed(click.FLOAT), "The paper's h. [1]"),
    "network": (Listed(choice(NetworkName)), "[the scenario's]"),
    "link_probability": (Listed(click.FLOAT), "Of two units in a cluster. [0.01]"),
    "min_probability": (Listed(click.FLOAT), POPULATION["min_probability"][1]),
    "effects": (
        Listed(Weighted("+")),
        "What the splits aim at; + joins the effects of one tree. [treatment+spillover]",
    ),
    **{
        name: (Listed(kind), text)
        for name, (kind, text) in TREE.items()
        if name not in ("effects", "report")
    },
}
_AT_EVERY_POINT: Flags = {
    "report": (Listed(), "The effects to measure. [treatment,spillover and those aimed at]"),
    "required_cells": POPULATION["required_cells"],
}
_RUN: Flags = {
    "paper": (
        bool,
        "Run the paper's eight tables and draw its figures. Other flags change its settings.",
    ),
    "replicates": (click.INT, "At each point. [500]"),
    "seed": (click.INT, "[0]"),
    "out": (
        click.Path(file_okay=False),
        "The folder for results, where a run resumes. [with --paper: paper-sweep]",
    ),
    "chunk_size": (click.INT, "Replicates in a block; it changes speed and memory, not results."),
    "no_progress": (bool, "Show no progress bar."),
}
_DESIGN: Flags = {name: own for name, own in DESIGN.items() if name != "assignments"} | {
    "design": (
        click.Choice(["bernoulli", "complete", "two-stage", "multi-arm"]),
        "One for all points. [--p 0.5]",
    )
}


@click.command()
@with_flags(_GRID, _AT_EVERY_POINT, _RUN, FORMAT, _DESIGN, AMONG, EXPOSURE, PLACE)
def sweep(**flags: Any) -> None:
    """Run a simulation study over every combination of the listed values.

    \b
    nct sweep --effect-size 1,2,5 --estimator ht,hajek --max-depth 2 --out study
    torchrun --nproc-per-node 2 -m nct_torch sweep --paper
    """
    from nct_torch.simulation.averages import overview
    from nct_torch.simulation.ranks import is_first_rank

    grid = given(flags, _GRID)
    grid |= {name: tuple(items) for name, items in given(flags, _AT_EVERY_POINT).items()}
    if given(flags, [*_DESIGN, *AMONG]):
        grid["design"] = make_design(flags)
    if given(flags, EXPOSURE):
        grid["exposure"] = make_exposure(flags)
    folder = flags["out"] or ("paper-sweep" if flags["paper"] else None)
    kind = flags["format"] or "text"
    options = given(flags, ["paper", "replicates", "seed", "chunk_size", *PLACE])
    results = nct.sweep(grid, folder=folder, progress=not flags["no_progress"], **options)
    if is_first_rank():
        show_table(overview(results) if kind == "text" else results, kind)
        if folder:
            click.echo(f"Every measure and its Monte Carlo error are in {folder}", err=True)
