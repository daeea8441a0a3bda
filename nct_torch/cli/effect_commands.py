"""The commands that analyse an experiment without a model: `nct effects` and `nct check`."""

import contextlib
import warnings
from typing import Any

import click

import nct_torch as nct
from nct_torch._options import RECOMMENDED, Null, check_share, check_whole
from nct_torch.cli.experiment_flags import (
    LEVEL,
    OUTCOME_MODEL,
    POPULATION,
    READING,
    TREE,
    add_experiment_flags,
    with_defaults,
)
from nct_torch.cli.experiment_loading import load_experiment
from nct_torch.cli.flags import (
    COLUMN,
    REPETITIONS,
    Flags,
    FlagValues,
    Parsed,
    add_flags,
    choice,
    given_options,
    list_of,
    refuse_flags,
    split_list,
)
from nct_torch.cli.output import (
    FORMAT,
    PAPER_FORMAT,
    out_flag,
    print_presentation,
    print_result,
    print_table,
    translate_to_flags,
    write_folder,
    write_report,
)
from nct_torch.cli.study_file import StudyCommand
from nct_torch.errors import InputError
from nct_torch.io.writing import csv_file

_OUTCOMES = (
    Parsed(
        "COLUMN,...", lambda value: value if isinstance(value, list) else [value], repeatable=True
    ),
    "The column of outcomes. With several, p-values are also adjusted for their number.",
)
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
_RANDOMIZATION: Flags = {
    "randomization_test": (
        list_of(choice(Null)),
        "Also give an exact p-value for each of these null hypotheses. The tests need no large "
        "sample, so they suit very few clusters and a single network.",
    ),
    "test_draws": (
        REPETITIONS,
        "The number of redraws of the treatments. [default: 999]",
    ),
    "seed": (click.INT, "The random seed of the redraws. [default: 0]"),
}


def _outcome_columns(flags: FlagValues) -> list[str]:
    """Split each value of `--outcome` at commas, unless the whole value is a column's name."""

    def is_column(name: str) -> bool:
        with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore"):
            nct.read_table(flags["units"], columns=[name], **given_options(flags, READING))
            return True
        return False

    columns: list[str] = []
    for text in flags["outcome"]:
        columns += split_list(text) if "," in text and not is_column(text) else [text]
    if not columns:
        raise click.UsageError("--outcome names no column.")
    return list(dict.fromkeys(columns))


def _check_effects_flags(flags: FlagValues) -> None:
    if flags["level"] is not None:
        check_share("--level", flags["level"])
    if not flags["randomization_test"]:
        refuse_flags(flags, ["test_draws", "seed"], "without --randomization-test")
    elif flags["test_draws"] is not None:
        check_whole("--test-draws", flags["test_draws"], 1)
    if len(flags["outcome"]) > 1:
        refuse_flags(flags, ["outcome_model"], "with several outcomes")


def _randomization_tests(experiment: Any, flags: FlagValues) -> Any:
    """Return a table with a row for each outcome and null hypothesis, or None if none is tested."""
    import pandas as pd

    from nct_torch.estimation.multiplicity import for_outcomes

    if not flags["randomization_test"]:
        return None
    options = given_options({**flags, "draws": flags["test_draws"]}, ["draws", "seed"])
    several = len(flags["outcome"]) > 1
    experiments = for_outcomes(experiment, flags["outcome"]) if several else {None: experiment}
    rows = []
    for outcome, tested in experiments.items():
        for null in dict.fromkeys(flags["randomization_test"]):
            rows.append(nct.randomization_test(tested, null=null, **options))
            if several:
                rows[-1].insert(0, "outcome", outcome)
    return pd.concat(rows, ignore_index=True)


@click.command(cls=StudyCommand)
@add_flags("The estimates", _GROUPS, _ESTIMATION, OUTCOME_MODEL)
@add_flags("Randomisation tests", _RANDOMIZATION)
@add_flags("Results", out_flag("a report, tables, a figure and a study file"), PAPER_FORMAT)
@add_experiment_flags(outcome=_OUTCOMES)
@click.pass_context
def effects(ctx: click.Context, **flags: Any) -> None:
    """Estimate the average effects, overall and in groups that were chosen in advance.

    UNITS and EDGES are as for nct discover. For example:

    \b
    nct effects units.csv friends.csv --unit id --cluster village --treatment treated \\
        --outcome bought,knowledge --directed --p 0.22 --recommended --by male --out results
    """
    from nct_torch.report.effects_report import present_effects

    flags["outcome"] = ctx.params["outcome"] = _outcome_columns(flags)
    _check_effects_flags(flags)
    loaded = load_experiment(flags)
    options = {"estimator": RECOMMENDED["estimator"]} if flags["recommended"] else {}
    options |= given_options(flags, _ESTIMATION)
    if len(flags["outcome"]) > 1:
        options["outcomes"] = flags["outcome"]
    presentation = present_effects(
        loaded.experiment,
        list(dict.fromkeys(flags["by"] or ())),
        outcome_model=loaded.outcome_predictions,
        randomization_tests=_randomization_tests(loaded.experiment, flags),
        **options,
    )
    try:
        if flags["out"]:
            write_report(ctx, presentation, loaded.notes)
    finally:
        print_presentation(presentation, flags["format"])


def _print_checks(table: Any) -> None:
    """Print which checks failed and why, and then a table for each kind of check."""
    from nct_torch.report.document import check_tables
    from nct_torch.report.words import paragraphs

    failed = table["check"][~table["passed"]].unique()
    conclusion = f"Failed checks: {', '.join(failed)}." if len(failed) else "All checks pass."
    findings = [*table.attrs["failures"], *table.attrs["notes"]]
    in_tables = set(table["note"])
    remarks = [text for text in map(translate_to_flags, findings) if text not in in_tables]
    parts = [conclusion, paragraphs(remarks, "- "), *(part.text() for part in check_tables(table))]
    print_result("\n\n".join(filter(None, parts)), stated_warnings=findings)


@click.command(cls=StudyCommand)
@add_flags("Results", out_flag("the table and a study file"), FORMAT)
@add_experiment_flags(
    planned=False, required=(), **with_defaults(POPULATION, missing_outcome="drop")
)
@click.pass_context
def check(ctx: click.Context, **flags: Any) -> None:
    """Check the design, the balance of the covariates, attrition, the exposure and the network.

    UNITS and EDGES are as for nct discover. Without --outcome, only the checks that need none are
    made. A failed check is a result, so the exit status is still 0. For example:

    \b
    nct check units.csv friends.csv --unit id --cluster village --treatment treated \\
        --outcome bought --covariates age,male --directed --p 0.22
    """
    loaded = load_experiment(flags | {"missing_outcome": flags["missing_outcome"] or "drop"})
    table = nct.check(loaded.experiment)
    if table.empty:
        raise InputError("There is nothing to check. Give the treatment, or a network.")
    table["note"] = table["note"].map(translate_to_flags)
    try:
        if flags["out"]:
            write_folder(ctx, {"checks.csv": csv_file(table)}, "check")
    finally:
        if flags["format"] in (None, "text"):
            _print_checks(table)
        else:
            print_table(table, flags["format"])
