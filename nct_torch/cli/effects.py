"""`nct effects`."""

from typing import Any

import click

from nct_torch._options import RECOMMENDED
from nct_torch.cli.flags import PAPER_FORMAT, TREE, Flags, Listed, given
from nct_torch.cli.inputs import read_inputs, with_experiment
from nct_torch.cli.output import show_results

_FLAGS: Flags = {
    "by": (Listed(), "Also give the effects in the groups of each of these columns."),
    "effects": (Listed(), "The effects to estimate. [the five named ones]"),
    "recommended": (bool, "The setting advised for applied work: --estimator hajek."),
    "estimator": TREE["estimator"],
    "variance": TREE["variance"],
    "outcome_model": (
        Listed(),
        "For adjusted: one column of predicted outcomes, or one for each cell. [ridge]",
    ),
    "level": (click.FLOAT, "Of the intervals. [0.95]"),
}


@click.command()
@with_experiment(_FLAGS, PAPER_FORMAT)
def effects(**flags: Any) -> None:
    """Estimate the average effects, and those of groups chosen beforehand, on all clusters.

    UNITS and EDGES are as for nct fit. For example:

    \b
    nct effects units.csv friends.csv --unit id --cluster village --treatment treated \\
        --outcome takeup --directed --p 0.22 --recommended --by male --format latex
    """
    from nct_torch.report.effects_report import EffectsPresentation

    by = list(dict.fromkeys(flags["by"] or ()))
    caused = [
        flags["treatment"],
        flags["outcome"],
        *(name for name, _ in flags["treated_if"] or ()),
    ]
    if late := [column for column in by if column in caused]:
        raise click.UsageError(
            f"--by names {', '.join(late)}, but groups must be fixed before treatment. Remove it."
        )
    inputs = read_inputs(flags, columns=by)
    options = {"estimator": RECOMMENDED["estimator"]} if flags["recommended"] else {}
    options |= given(flags, ["effects", "estimator", "variance", "level"])
    shown = EffectsPresentation(inputs.experiment, by, outcome_model=inputs.predictions, **options)
    show_results(shown, shown.provenance.method, flags["format"] or "text")
