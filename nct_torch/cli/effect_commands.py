"""The commands that analyse an experiment without a model: `nct effects` and `nct check`."""

from typing import Any

import click

from nct_torch._options import RECOMMENDED
from nct_torch.cli.experiment_flags import LEVEL, OUTCOME_MODEL, TREE, add_experiment_flags
from nct_torch.cli.experiment_loading import load_experiment
from nct_torch.cli.flags import COLUMN, Flags, add_flags, given_options, list_of
from nct_torch.cli.output import PAPER_FORMAT, print_presentation
from nct_torch.cli.study_file import StudyCommand

_ESTIMATION: Flags = {
    "effects": TREE["report"],
    "estimator": TREE["estimator"],
    "variance": TREE["variance"],
    **LEVEL,
}
_GROUPS: Flags = {
    "by": (
        list_of(COLUMN),
        "Also estimate the effects within the groups of each of these columns.",
    ),
    "recommended": (bool, "Use the estimator that suits most applied work: --estimator hajek."),
}


@click.command(cls=StudyCommand)
@add_flags("The estimates", _GROUPS, _ESTIMATION, OUTCOME_MODEL, PAPER_FORMAT)
@add_experiment_flags()
def effects(**flags: Any) -> None:
    """Estimate the average effects, overall and in groups that were chosen in advance.

    UNITS and EDGES are as for nct discover. For example:

    \b
    nct effects units.csv friends.csv --unit id --cluster village --treatment treated \\
        --outcome bought --directed --p 0.22 --recommended --by male --format latex
    """
    from nct_torch.report.effects_report import EffectsPresentation

    loaded = load_experiment(flags)
    options = {"estimator": RECOMMENDED["estimator"]} if flags["recommended"] else {}
    options |= given_options(flags, _ESTIMATION)
    by = list(dict.fromkeys(flags["by"] or ()))
    presentation = EffectsPresentation(
        loaded.experiment, by, outcome_model=loaded.outcome_predictions, **options
    )
    print_presentation(presentation, presentation.provenance.method, flags["format"])
