"""`nct fit`."""

from collections.abc import Mapping
from typing import Any

import click

import nct_torch as nct
from nct_torch._options import Resample, check_share, check_whole
from nct_torch.cli.flags import (
    PAPER_FORMAT,
    TREE,
    Flags,
    IntegerOrAuto,
    Listed,
    choice,
    given,
    refuse,
)
from nct_torch.cli.inputs import read_inputs, with_experiment
from nct_torch.cli.output import show_results
from nct_torch.cli.writing import WRITING, Repeatable, note_seed, write_results

_ADVICE: Flags = {
    "recommended": (
        bool,
        "The settings advised for applied work: --estimator hajek --normalize variance "
        "--split-alpha 0.05. Other flags override them.",
    ),
}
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
    "stages": (IntegerOrAuto(), "For a forest: each further stage fits what is left. [auto]"),
}
_RESULTS: Flags = {
    "level": (click.FLOAT, "Of the intervals. [0.95]"),
    "simultaneous": (bool, "Intervals that hold for all leaves at once."),
    "bootstrap": (click.INT, "Also measure stability, with this many draws."),
    "resample": (choice(Resample), "What the bootstrap redraws. [clusters]"),
}
_TREE_ONLY = ["recommended", "estimate_on", "split_alpha", "discovery", "simultaneous", "bootstrap"]


def _check(flags: Mapping[str, Any]) -> None:
    if flags["forest"]:
        refuse(flags, _TREE_ONLY, "with --forest")
    else:
        refuse(flags, _FOREST, "without --forest")
    if flags["bootstrap"] is None:
        refuse(flags, ["resample"], "without --bootstrap")
    else:
        check_whole("--bootstrap", flags["bootstrap"], 1)
    if flags["format"] not in (None, "text") and flags["out"] is None:
        reason = f"with --format {flags['format']}, unless --out gives its results a place"
        refuse(flags, ["bootstrap"], reason)
    if flags["level"] is not None:
        check_share("--level", flags["level"])


def _unfitted(flags: Mapping[str, Any], predictions: Any) -> Any:
    options = given(flags, [*TREE, *_FOREST, "random_state"]) | {"outcome_model": predictions}
    if flags["forest"]:
        return nct.NetworkCausalForest(**options)
    if flags["recommended"]:
        return nct.NetworkCausalTree.recommended(**options)
    return nct.NetworkCausalTree(**options)


@click.command(cls=Repeatable)
@with_experiment(_ADVICE, TREE, _FIT, _FOREST, _RESULTS, WRITING, PAPER_FORMAT)
@click.pass_context
def fit(ctx: click.Context, **flags: Any) -> None:
    """Fit a tree or a forest to a table of UNITS and a network of EDGES.

    Both may be CSV, TSV, Excel, Stata, SPSS, R or Parquet files. Without EDGES, all the units of
    a cluster reach each other. For example:

    \b
    nct fit units.csv friends.csv --unit id --cluster village --treatment treated \\
        --outcome takeup --covariates age,male --directed --p 0.22 --recommended --out results
    """
    _check(flags)
    inputs = read_inputs(flags)
    experiment = inputs.experiment
    notes = [*inputs.notes, *ctx.obj]
    model = _unfitted(flags, inputs.predictions).fit(experiment, **given(flags, ["discovery"]))
    model.missing_codes = flags["missing"] or ()
    note_seed(ctx, model.random_state_)
    stability = None
    if flags["bootstrap"]:
        resample = given(flags, ["resample"])
        stability = nct.bootstrap(
            model, experiment, draws=flags["bootstrap"], seed=model.random_state_, **resample
        )
    intervals = given(flags, ["level", "simultaneous"])
    shown = model.presentation(
        experiment, effects=flags["report"], stability=stability, **intervals
    )
    kind = flags["format"] or "text"
    show_results(shown, model.heading(), kind)
    if stability is not None and kind == "text":
        click.echo(f"\n{stability}")
    write_results(ctx, shown, notes)
