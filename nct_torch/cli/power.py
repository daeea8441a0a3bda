"""`nct power`."""

import sys
from typing import Any

import click

import nct_torch as nct
from nct_torch._options import RECOMMENDED
from nct_torch.cli.flags import FORMAT, TREE, Flags, Listed, given
from nct_torch.cli.inputs import read_inputs, with_experiment
from nct_torch.cli.mechanism import design_name
from nct_torch.cli.output import in_flags, show_table

_SUBGROUP: Flags = {
    "subgroup": (
        click.STRING,
        "A column of 0s and 1s, or conditions in quotes, such as 'age>=50 and region=north'.",
    ),
}
_QUESTION: Flags = {
    "effect_size": (
        Listed(click.FLOAT),
        "How much larger the effect is in the subgroup, in the outcome's units. [seven sizes]",
    ),
    "effect": (click.STRING, "The effect that differs, such as spillover. [treatment]"),
    "base_effect": (click.FLOAT, "The effect outside the subgroup. [0]"),
    "outcome_mean": (click.FLOAT, "Of units that are neither treated nor exposed. [0]"),
    "outcome_sd": (click.FLOAT, "The standard deviation of the outcome's noise. [1]"),
    "binary": (bool, "The outcome is 0 or 1; its mean and the effects are probabilities."),
    "icc": (click.FLOAT, "The share of the noise's variance that is common to a cluster. [0]"),
    "tolerance": (
        click.FLOAT,
        "How many units a tree may misplace, as a share of the subgroup or the rest. [0.2]",
    ),
    "level": (click.FLOAT, "Of the intervals, and of the test that confirms a subgroup. [0.95]"),
    "replicates": (click.INT, "The draws at each size. [200]"),
    "seed": (click.INT, "Of the draws. [0]"),
}
_TREE: Flags = {name: own for name, own in TREE.items() if name != "report"} | {
    name: (TREE[name][0], f"{TREE[name][1].rpartition(' [')[0]} [{value}]")
    for name, value in RECOMMENDED.items()
}
_RUN: Flags = {
    "out": (click.Path(file_okay=False), "Write the table and the curve in this folder."),
    "no_progress": (bool, "Show no progress bar."),
}


def _write(curve: Any, folder: str) -> None:
    from nct_torch.io.atomic import make_folder, write_atomically
    from nct_torch.io.export import csv_file
    from nct_torch.report.drawing import freeze_layout, render

    figure = curve.plot(pyplot=False)[0].figure
    freeze_layout(figure)
    files = {f"power.{kind}": render(figure, kind) for kind in ("png", "pdf")}
    files["power.csv"] = csv_file(curve.summary())
    path = make_folder(folder)
    for name, content in files.items():
        write_atomically(path / name, content)
    click.echo(f"Wrote {', '.join(files)} in {path}", err=True)


@click.command()
@with_experiment(_SUBGROUP, _QUESTION, _TREE, _RUN, FORMAT, required=("subgroup",), planned=True)
def power(**flags: Any) -> None:
    """Before the field work: how often would a tree find a subgroup on your network?

    UNITS and EDGES are as for nct fit, but need no treatment and no outcome. For example:

    \b
    nct power units.csv friends.csv --unit id --cluster village --covariates age,male \\
        --directed --p 0.3 --subgroup 'age>=50' --effect-size 0,0.25,0.5,1 --out plan
    """
    from nct_torch.simulation.subgroups import parse_conditions

    if design_name(flags) == "complete" and flags["treated"] is None:
        raise click.UsageError("Say how many to treat, as in --treated 50 or --treated 0.5.")
    columns = [condition.column for condition in parse_conditions(flags["subgroup"])]
    in_file = [name for name in columns if name not in (flags["network_covariates"] or ())]
    experiment = read_inputs(flags, columns=in_file).experiment
    curve = nct.power(
        experiment,
        flags["subgroup"],
        tree=nct.NetworkCausalTree.recommended(**given(flags, _TREE)),
        progress=not flags["no_progress"] and sys.stderr.isatty(),
        **given(flags, _QUESTION),
    )
    if flags["format"] in (None, "text"):
        click.echo(f"{curve.findings().reworded(in_flags)}\n\n{curve.text()}")
    else:
        show_table(curve.summary(), flags["format"])
    if flags["out"]:
        _write(curve, flags["out"])
