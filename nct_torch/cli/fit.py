"""`nct fit`."""

import shlex
from collections.abc import Mapping
from typing import Any

import click

import nct_torch as nct
from nct_torch._options import Resample, check_share, check_whole
from nct_torch.cli.flags import (
    FORMAT,
    PLACE,
    READING,
    TREE,
    Flags,
    Listed,
    choice,
    given,
    refuse,
    with_flags,
)
from nct_torch.cli.inputs import COLUMNS, EDGES_READING, NETWORK, PROBLEMS, read_experiment
from nct_torch.cli.mechanism import DESIGN, EXPOSURE
from nct_torch.cli.output import in_flags, show_table

_FIT: Flags = {
    "outcome_model": (
        Listed(),
        "For adjusted: one column of predicted outcomes, or one for each cell. [ridge]",
    ),
    "discovery": (Listed(), "The discovery clusters, in place of a random draw."),
    "random_state": (click.INT, "The seed. [a fresh one, which is reported]"),
    "forest": (bool, "Fit a forest, which gives each unit's effects. It has defaults of its own."),
}
_FOREST: Flags = {
    "n_trees": (click.INT, "For a forest: a multiple of 5. [500]"),
    "covariate_fraction": (
        click.FLOAT,
        "For a forest: the share of covariates that a node may try. [0.7]",
    ),
}
_RESULTS: Flags = {
    "level": (click.FLOAT, "Of the intervals. [0.95]"),
    "simultaneous": (bool, "Intervals that hold for all leaves at once."),
    "bootstrap": (click.INT, "Also measure stability, with this many draws."),
    "resample": (choice(Resample), "What the bootstrap redraws. [clusters]"),
    "save": (click.Path(dir_okay=False), "Save the fit in this file, for nct predict."),
    "out": (
        click.Path(file_okay=False),
        "Write a report, tables, figures and the saved fit in this folder.",
    ),
}


class _Repeatable(click.Command):
    """Remembers its arguments, for the report."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta["arguments"] = list(args)
        return super().parse_args(ctx, args)


def _check(flags: Mapping[str, Any]) -> None:
    if flags["forest"]:
        refuse(
            flags,
            ["estimate_on", "split_alpha", "discovery", "simultaneous", "bootstrap"],
            "with --forest",
        )
    else:
        refuse(flags, _FOREST, "without --forest")
    if flags["bootstrap"] is None:
        refuse(flags, ["resample"], "without --bootstrap")
    else:
        check_whole("--bootstrap", flags["bootstrap"], 1)
    if flags["format"] in ("csv", "json") and flags["out"] is None:
        refuse(
            flags,
            ["bootstrap"],
            f"with --format {flags['format']}, unless --out gives its results a place",
        )
    if flags["level"] is not None:
        check_share("--level", flags["level"])


def _show(model: Any, experiment: Any, stability: Any, flags: Mapping[str, Any]) -> None:
    from nct_torch.report.tables import spread_table

    kind, intervals = flags["format"] or "text", given(flags, ["level", "simultaneous"])
    if kind != "text" and flags["forest"]:
        show_table(model.intervals(experiment, out_of_bag=True, **intervals), kind)
    elif kind != "text":
        show_table(model.summary(**intervals), kind)
    elif flags["forest"]:
        click.echo(f"{model.heading()}\n\nThe units' effects, out of bag:")
        show_table(spread_table(model.intervals(experiment, out_of_bag=True)), kind)
        click.echo()
        show_table(model.importance(), kind)
    else:
        click.echo(model.to_text(flags["report"], list(map(in_flags, model.notes_)), **intervals))
        if stability is not None:
            click.echo(f"\n{stability}")


@click.command(cls=_Repeatable)
@click.argument("units", type=click.Path())
@click.argument("edges", type=click.Path())
@with_flags(COLUMNS, required=["unit", "cluster", "treatment", "outcome"])
@click.option(
    "--directed/--undirected",
    default=None,
    help="Whether a tie carries treatment one way or both. [required]",
)
@with_flags(
    DESIGN,
    EXPOSURE,
    TREE,
    _FIT,
    _FOREST,
    _RESULTS,
    FORMAT,
    NETWORK,
    PROBLEMS,
    READING,
    EDGES_READING,
    PLACE,
)
@click.pass_context
def fit(ctx: click.Context, units: str, edges: str, **flags: Any) -> None:
    """Fit a tree or a forest to a table of UNITS and a network of EDGES.

    Both may be CSV, TSV, Excel, Stata or Parquet files. For example:

    \b
    nct fit units.csv friends.csv --unit id --cluster village --treatment treated \\
        --outcome takeup --covariates age,male --directed --p 0.22 --out results
    """
    _check(flags)
    experiment, predictions, sources = read_experiment(units, edges, flags)
    reading = list(ctx.obj)
    options = given(flags, [*TREE, *_FOREST, "random_state"]) | {"outcome_model": predictions}
    model: Any = (
        nct.NetworkCausalForest(**options) if flags["forest"] else nct.NetworkCausalTree(**options)
    )
    model.fit(experiment, **given(flags, ["discovery"]))
    model.missing_codes = flags["missing"] or ()
    stability, arguments = None, ctx.meta["arguments"]
    if flags["random_state"] is None:
        arguments += ["--random-state", str(model.random_state_)]
        click.echo(f"To repeat this fit, add {' '.join(arguments[-2:])}", err=True)
    if flags["bootstrap"]:
        resample = given(flags, ["resample"])
        stability = nct.bootstrap(
            model, experiment, draws=flags["bootstrap"], seed=model.random_state_, **resample
        )
    _show(model, experiment, stability, flags)
    if flags["save"]:
        model.save(flags["save"])
    if flags["out"]:
        page: dict[str, Any] = {
            "notes": sources + reading,
            "command": shlex.join(["nct", "fit", *arguments]),
            "stability": stability,
        }
        path = nct.write_report(
            flags["out"], model, experiment, **page, **given(flags, ["level", "simultaneous"])
        )
        click.echo(f"Wrote {path}", err=True)
