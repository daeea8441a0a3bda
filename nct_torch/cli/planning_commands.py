"""The commands that need no outcomes: `nct exposures`, `nct power` and `nct sweep`."""

import re
import sys
from pathlib import Path
from typing import Any

import click

import nct_torch as nct
from nct_torch._options import DISCOVER, RECOMMENDED
from nct_torch.cli.experiment_flags import (
    DESIGN,
    DEVICE,
    EXPOSURE,
    POPULATION,
    TREE,
    add_experiment_flags,
    make_design,
    make_exposure,
    with_defaults,
)
from nct_torch.cli.experiment_loading import load_experiment
from nct_torch.cli.flags import (
    INTEGER,
    NUMBER,
    REPETITIONS,
    Flags,
    FlagValues,
    add_flags,
    choice,
    given_options,
    integer_up_to,
    list_of,
    weighted_names,
)
from nct_torch.cli.output import (
    FORMAT,
    out_flag,
    print_findings,
    print_message,
    print_result,
    print_table,
    warning_log,
    write_folder,
)
from nct_torch.cli.study_file import StudyCommand
from nct_torch.errors import InputError
from nct_torch.io.writing import csv_file, write_atomically
from nct_torch.simulation.scenarios import GenerateOn, MethodName, NetworkName, ScenarioName

_NO_PROGRESS: Flags = {"no_progress": (bool, "Do not show a progress bar.")}

# nct exposures

_COMPARISON: Flags = {
    "exposures": (
        list_of(),
        "The exposures to compare, as numbers or shares of treated neighbours, such as 1,2,50%. "
        "[default: several thresholds, and the exposure that the other flags declare]",
    ),
    "plot": (click.Path(dir_okay=False), "Also draw the table in this .png, .pdf or .svg file."),
}
_RADII = (list_of(NUMBER), "The radii to compare. Units within the radius of each other are tied.")
_EXPOSURES_LEGEND = (
    "rare: the share of the eligible units for which some cell has a probability below 0.01.\n"
    "The column of each cell (own treatment, exposure level) gives its effective sample size.\n"
    "Prefer an exposure that is plausible, keeps most units and has no small cell."
)


def _parse_exposure(text: str) -> Any:
    if re.fullmatch(r"[1-9]\d{0,8}", text):
        return nct.Threshold(int(text))
    if re.fullmatch(r"\d+(\.\d+)?%", text) and 0 < float(text[:-1]) <= 100:
        return nct.Exposure(float(text[:-1]) / 100, share=True)
    raise click.UsageError(
        f"--exposures takes counts from 1 and shares up to 100%, as in 1,2,50%; not {text!r}."
    )


def _compare_radii(flags: FlagValues, candidates: list[Any] | None) -> Any:
    """Compare the exposure mappings at each radius. Return one table, with a `radius` column."""
    import pandas as pd

    tables = []
    for radius in dict.fromkeys(flags["radius"]):
        try:
            experiment = load_experiment({**flags, "radius": radius}).experiment
        except InputError as error:
            raise InputError(f"With --radius {radius:g}: {error}") from None
        # With several radii and no --exposures, try only the experiment's own exposure mapping.
        default = [experiment.exposure] if len(flags["radius"]) > 1 else None
        tables.append(
            nct.compare_exposures(experiment, candidates or default).assign(radius=radius)
        )
    return pd.concat(tables, ignore_index=True)


def _with_readable_names(table: Any) -> Any:
    """Shorten the names of the exposure mappings in the table, and append the radius if any."""
    from nct_torch.report.experiment_plots import short_name

    names = table["exposure"].map(short_name)
    if "radius" in table:
        names += table["radius"].map(" within {:g}".format)
    return table.assign(exposure=names)


def _exposures_text(table: Any) -> str:
    """Format a table with a row per exposure mapping and a column per treatment-exposure cell."""
    totals = table.drop_duplicates("exposure").set_index("exposure")
    sizes = table.pivot(index="exposure", columns="cell", values="effective_n")
    rows = sizes.loc[totals.index].map("{:,.0f}".format, na_action="ignore").rename(columns=str)
    rows.insert(0, "eligible", totals["eligible"].map("{:,}".format))
    rows.insert(1, "of all", totals["eligible_share"].map("{:.0%}".format))
    rows.insert(2, "rare", totals["rare_share"].map("{:.0%}".format, na_action="ignore"))
    rows = rows.rename_axis(index=None, columns="exposure")
    return f"{rows.to_string(na_rep='')}\n\n{_EXPOSURES_LEGEND}"


@click.command(cls=StudyCommand)
@add_flags("The comparison", _COMPARISON, FORMAT)
@add_experiment_flags(planned=True, radius=_RADII)
def exposures(**flags: Any) -> None:
    """Compare exposures by how many units each leaves to analyse, before looking at outcomes.

    UNITS and EDGES are as for nct discover, but need no treatment or outcome. For example:

    \b
    nct exposures units.csv friends.csv --unit id --cluster village --directed --p 0.22 \\
        --exposures 1,2,3,50% --plot exposures.png
    nct exposures places.csv --unit id --coordinates x,y --radius 0.5,1,2 --treated 10
    """
    from nct_torch.report.drawing import render
    from nct_torch.report.experiment_plots import draw_exposures

    plot_format = Path(flags["plot"] or "").suffix.lower().removeprefix(".")
    if flags["plot"] is not None and plot_format not in ("png", "pdf", "svg"):
        raise click.UsageError(f"--plot must end in .png, .pdf or .svg, not {flags['plot']!r}.")
    candidates = [_parse_exposure(text) for text in flags["exposures"] or ()] or None
    if flags["radius"]:
        table = _compare_radii(flags, candidates)
    else:
        table = nct.compare_exposures(load_experiment(flags).experiment, candidates)
    if flags["plot"] is not None:
        figure = draw_exposures(_with_readable_names(table), None, pyplot=False)[0].figure
        verb = "Replaced" if Path(flags["plot"]).exists() else "Wrote"
        write_atomically(flags["plot"], render(figure, plot_format))
        print_message(f"{verb} {flags['plot']}")
    if flags["format"] in (None, "text"):
        print_result(_exposures_text(_with_readable_names(table)))
    else:
        print_table(table, flags["format"])


# nct power

_SUBGROUP: Flags = {
    "subgroup": (
        click.STRING,
        "The subgroup whose effect differs: a column of 0s and 1s, or conditions in quotes, such "
        "as 'age>=50 and region=north'.",
    ),
}
_POWER_SCENARIO: Flags = {
    "effect_size": (
        list_of(NUMBER),
        "How much larger the effect is in the subgroup, in the units of the outcome. "
        "[default: seven sizes]",
    ),
    "effect": (click.STRING, "The effect that differs, such as spillover. [default: treatment]"),
    "base_effect": (NUMBER, "The effect outside the subgroup. [default: 0]"),
    "outcome_mean": (
        NUMBER,
        "The mean outcome of units that are neither treated nor exposed. [default: 0]",
    ),
    "outcome_sd": (NUMBER, "The standard deviation of the noise in the outcome. [default: 1]"),
    "binary": (bool, "The outcome is 0 or 1, so its mean and the effects are probabilities."),
    "icc": (NUMBER, "The share of the noise's variance that is common to a cluster. [default: 0]"),
    "tolerance": (
        NUMBER,
        "The number of units that a tree may misplace and still count as finding the subgroup, as "
        "a share of the subgroup or of the rest. [default: 0.2]",
    ),
    "level": (
        NUMBER,
        "The confidence level of the intervals, and of the test that confirms a subgroup. "
        "[default: 0.95]",
    ),
    "replicates": (REPETITIONS, "The number of simulated experiments at each size. [default: 200]"),
    "seed": (click.INT, "The random seed. [default: 0]"),
}
_POWER_METHOD: Flags = {
    "method": (
        click.Choice(["recommended", "discover"]),
        "Plan for nct fit --recommended, or for nct discover. The flags below change its settings. "
        "[default: recommended]",
    ),
}
_POWER_TREE: Flags = {
    **{name: flag for name, flag in TREE.items() if name != "report"},
    **with_defaults(TREE, **RECOMMENDED),
}


def _power_files(curve: Any) -> dict[str, bytes]:
    from nct_torch.report.drawing import freeze_layout, render

    figure = curve.plot(pyplot=False)[0].figure
    freeze_layout(figure)
    plots = {f"power.{extension}": render(figure, extension) for extension in ("png", "pdf")}
    return plots | {"power.csv": csv_file(curve.summary())}


@click.command(cls=StudyCommand)
@add_flags("The subgroup to find", _SUBGROUP, _POWER_SCENARIO, required=["subgroup"])
@add_flags("The tree", _POWER_METHOD, _POWER_TREE)
@add_flags("Results", out_flag("the table, the curve and a study file"), FORMAT, _NO_PROGRESS)
@add_experiment_flags(planned=True)
@click.pass_context
def power(ctx: click.Context, **flags: Any) -> None:
    """Before the field work, estimate how often a tree would find a subgroup on your network.

    UNITS and EDGES are as for nct discover, but need no treatment or outcome. For example:

    \b
    nct power units.csv friends.csv --unit id --cluster village --covariates age,male \\
        --directed --p 0.3 --subgroup 'age>=50' --effect-size 0,0.25,0.5,1 --out plan
    """
    from nct_torch.simulation.subgroups import parse_conditions

    columns = [condition.column for condition in parse_conditions(flags["subgroup"])]
    settings = DISCOVER if flags["method"] == "discover" else RECOMMENDED
    curve = nct.power(
        load_experiment(flags, columns=columns).experiment,
        flags["subgroup"],
        tree=nct.NetworkCausalTree(**settings | given_options(flags, _POWER_TREE)),
        progress=not flags["no_progress"] and sys.stderr.isatty(),
        **given_options(flags, _POWER_SCENARIO),
    )
    try:
        if flags["out"]:
            write_folder(ctx, _power_files(curve), "power")
    finally:
        if flags["format"] in (None, "text"):
            print_findings(curve.findings(), curve.text())
        else:
            print_table(curve.summary(), flags["format"])


# nct sweep

_SIZES = list_of(integer_up_to(100_000_000))
_DATA_GRID: Flags = {
    "scenario": (list_of(choice(ScenarioName)), "The pattern of true effects. [default: shared]"),
    "clusters": (_SIZES, "The number of clusters. [default: 30]"),
    "cluster_size": (_SIZES, "The number of units in a cluster. [default: 100]"),
    "effect_size": (list_of(NUMBER), "The size of the effects, the paper's h. [default: 1]"),
    "network": (list_of(choice(NetworkName)), "The kind of network. [default: the scenario's]"),
    "link_probability": (
        list_of(NUMBER),
        "The probability of a tie between two units of a cluster. [default: 0.01]",
    ),
    "min_probability": (list_of(NUMBER), POPULATION["min_probability"][1]),
    "generate_on": (
        choice(GenerateOn),
        "Where the random numbers are drawn. The device gives other data from the same "
        "distribution. [default: host]",
    ),
}
_TREE_GRID: Flags = {
    "method": (
        list_of(choice(MethodName)),
        "The methods to compare. Of the flags below, forest takes only --effects. [default: tree]",
    ),
    **{name: (list_of(kind), text) for name, (kind, text) in TREE.items() if name != "report"},
    "effects": (
        list_of(weighted_names("+")),
        "The effects whose differences the splits look for. Join the effects of one tree with +. "
        "[default: treatment+spillover]",
    ),
}
_AT_EVERY_POINT: Flags = {
    "report": (
        list_of(),
        "The effects to measure. [default: treatment, spillover and those in --effects]",
    ),
    "required_cells": POPULATION["required_cells"],
}
_SWEEP_RUN: Flags = {
    "paper": (
        bool,
        "Run the paper's eight tables and draw its figures. Other flags change its settings.",
    ),
    "replicates": (REPETITIONS, "The number of replicates at each point. [default: 500]"),
    "seed": (click.INT, "The random seed. [default: 0]"),
    "chunk_size": (
        INTEGER,
        "The number of replicates in a block. It changes speed and memory use, but not results.",
    ),
}
_SWEEP_OUT: Flags = {
    "out": (
        click.Path(file_okay=False),
        "Keep the results in this folder, from which an interrupted run resumes. "
        "[default with --paper: paper-sweep]",
    ),
}
_SWEEP_DESIGN: Flags = {
    **{name: flag for name, flag in DESIGN.items() if name not in ("assignments", "assigned")},
    "design": (
        click.Choice(["bernoulli", "complete", "two-stage", "multi-arm"]),
        "The design, which is the same at every point. [default: --p 0.5]",
    ),
}


@click.command(cls=StudyCommand)
@add_flags("The run", _SWEEP_RUN, _SWEEP_OUT, FORMAT, _NO_PROGRESS)
@add_flags("The simulated data, with lists of values to try", _DATA_GRID)
@add_flags("The method, with lists of values to try", _TREE_GRID)
@add_flags("Settings for every point", _AT_EVERY_POINT, EXPOSURE, DEVICE)
@add_flags("Design", _SWEEP_DESIGN)
@click.pass_context
def sweep(ctx: click.Context, **flags: Any) -> None:
    """Run a simulation study over every combination of the listed values.

    \b
    nct sweep --effect-size 1,2,5 --estimator ht,hajek --max-depth 2 --out study
    torchrun --nproc-per-node 2 -m nct_torch sweep --paper
    """
    from nct_torch.simulation.measures import overview
    from nct_torch.simulation.ranks import is_first_rank

    warning_log().print_at_once = True
    grid = given_options(flags, [*_DATA_GRID, *_TREE_GRID])
    # `nct.sweep` tries each item of a list in turn. Tuples keep these settings as single values.
    grid |= {name: tuple(items) for name, items in given_options(flags, _AT_EVERY_POINT).items()}
    if given_options(flags, _SWEEP_DESIGN):
        grid["design"] = make_design(flags)
    if given_options(flags, EXPOSURE):
        grid["exposure"] = make_exposure(flags)
    folder = ctx.params["out"] = flags["out"] or ("paper-sweep" if flags["paper"] else None)
    options = given_options(flags, [*_SWEEP_RUN, *DEVICE])
    progress = not flags["no_progress"]
    results = nct.sweep(grid, folder=folder, progress=progress, distributed=True, **options)
    if is_first_rank():
        if folder:
            write_folder(ctx, {}, "sweep-study")
        is_text = flags["format"] in (None, "text")
        print_table(overview(results) if is_text else results, flags["format"])
