"""`nct exposures`."""

import re
from pathlib import Path
from typing import Any

import click

import nct_torch as nct
from nct_torch.cli.flags import FORMAT, Flags, Listed
from nct_torch.cli.inputs import read_inputs, with_experiment
from nct_torch.cli.output import show_table

_FLAGS: Flags = {
    "exposures": (
        Listed(),
        "Those to compare: numbers of treated neighbours, or their shares, as in 1,2,50%. "
        "[some thresholds, and the exposure that the other flags give]",
    ),
    "plot": (click.Path(dir_okay=False), "Also draw the table in this .png, .pdf or .svg file."),
}
_KEY = (
    "rare: the share of the eligible units for whom some cell has a probability below 0.01.\n"
    "Under each cell (own treatment, exposure level) is its effective sample size.\n"
    "Prefer an exposure that is plausible, keeps most units and has no small cell."
)


def _exposure(text: str) -> Any:
    if re.fullmatch(r"[1-9]\d{0,8}", text):
        return nct.Threshold(int(text))
    if re.fullmatch(r"\d+(\.\d+)?%", text) and 0 < float(text[:-1]) <= 100:
        return nct.Exposure(float(text[:-1]) / 100, share=True)
    raise click.UsageError(
        f"--exposures takes counts from 1 and shares up to 100%, as in 1,2,50%; not {text!r}."
    )


def _as_text(table: Any) -> str:
    """A row per exposure, and a column per cell."""
    from nct_torch.report.exposure_plot import short_name

    first = table.drop_duplicates("exposure").set_index("exposure")
    sizes = table.pivot(index="exposure", columns="cell", values="effective_n")
    shown = sizes.loc[first.index].map("{:,.0f}".format, na_action="ignore").rename(columns=str)
    shown.insert(0, "eligible", first["eligible"].map("{:,}".format))
    shown.insert(1, "of all", first["eligible_share"].map("{:.0%}".format))
    shown.insert(2, "rare", first["rare_share"].map("{:.0%}".format, na_action="ignore"))
    shown = shown.rename(index=short_name).rename_axis(index=None, columns="exposure")
    return f"{shown.to_string(na_rep='')}\n\n{_KEY}"


@click.command()
@with_experiment(_FLAGS, FORMAT, planned=True)
def exposures(**flags: Any) -> None:
    """Compare exposures by the units that each leaves to analyse, before looking at outcomes.

    UNITS and EDGES are as for nct fit, but need no treatment or outcome. For example:

    \b
    nct exposures units.csv friends.csv --unit id --cluster village --directed --p 0.22 \\
        --exposures 1,2,3,50% --plot exposures.png
    """
    from nct_torch.io.atomic import write_atomically
    from nct_torch.report.drawing import render
    from nct_torch.report.exposure_plot import draw_exposures

    kind = Path(flags["plot"] or "").suffix.lower().removeprefix(".")
    if flags["plot"] is not None and kind not in ("png", "pdf", "svg"):
        raise click.UsageError(f"--plot must end in .png, .pdf or .svg, not {flags['plot']!r}.")
    wanted = None if flags["exposures"] is None else list(map(_exposure, flags["exposures"]))
    table = nct.compare_exposures(read_inputs(flags).experiment, wanted)
    if flags["plot"] is not None:
        figure = draw_exposures(table, None, pyplot=False)[0].figure
        write_atomically(flags["plot"], render(figure, kind))
    if flags["format"] in (None, "text"):
        click.echo(_as_text(table))
    else:
        show_table(table, flags["format"])
