"""`nct target`."""

from typing import Any

import click

import nct_torch as nct
from nct_torch._options import IN_DEGREE, Estimator, Variance, check_share
from nct_torch.cli.flags import PAPER_FORMAT, Flags, Listed, choice, given, refuse
from nct_torch.cli.inputs import read_inputs, with_experiment
from nct_torch.cli.output import show_results
from nct_torch.cli.writing import WRITING, Repeatable, note_seed, write_results

_OPTIONS: Flags = {
    "budget": (
        click.FLOAT,
        "The share of the units that can be treated, such as 0.25; with --cost, of their whole "
        "cost.",
    ),
    "cost": (click.STRING, "The column with the cost of treating each unit. [all alike]"),
    "estimator": (
        choice(Estimator),
        "Horvitz-Thompson, Hajek, or adjusted for covariates. [hajek]",
    ),
    "variance": (choice(Variance), "Of the rule's gains. [cluster]"),
    "max_depth": (click.INT, "The most conditions that define a group. [2]"),
    "min_size": (
        click.INT,
        "The fewest treated, and the fewest untreated, discovery units in a group. [25]",
    ),
    "max_bins": (click.INT, "The most bins of a covariate. [32]"),
    "discovery_fraction": (click.FLOAT, "The share of clusters that the rule is chosen on. [0.5]"),
    "random_state": (click.INT, "The seed. [a fresh one, which is reported]"),
}
_FIT: Flags = {
    "outcome_model": (
        Listed(),
        "For adjusted: one column of predicted outcomes, or one for each cell. [ridge]",
    ),
    "discovery": (Listed(), "The discovery clusters, in place of a random draw."),
    "level": (click.FLOAT, "Of the intervals. [0.95]"),
}


def _check(flags: dict[str, Any]) -> None:
    check_share("--budget", flags["budget"], one=True)
    if flags["level"] is not None:
        check_share("--level", flags["level"])
    if flags["edges"] is None and flags["in_degree"]:
        refuse(flags, ["in_degree"], "without EDGES")
    if flags["edges"] is not None and flags["cluster"] is None:
        raise click.UsageError("Missing option '--cluster'. A rule needs closed clusters.")
    caused = [flags["treatment"], flags["outcome"], *dict(flags["treated_if"] or ())]
    if flags["cost"] is not None and flags["cost"] in caused:
        raise click.UsageError(
            f"--cost names {flags['cost']}, but costs must be known before treatment. Name "
            "another column."
        )
    listed = [*(flags["covariates"] or ()), *(flags["network_covariates"] or ())]
    if flags["in_degree"] is False and IN_DEGREE in listed:
        raise click.UsageError(
            f"--no-in-degree rules out {IN_DEGREE}, which is among the covariates. Remove one."
        )


@click.command(cls=Repeatable)
@with_experiment(_OPTIONS, _FIT, WRITING, PAPER_FORMAT, required=("budget",))
@click.option(
    "--in-degree/--no-in-degree",
    default=None,
    help="Whether the rule may use how many named a unit. Turn it off if you will have no network "
    "when you roll out. [on]",
)
@click.pass_context
def target(ctx: click.Context, **flags: Any) -> None:
    """Find whom to treat within a budget, and what that gains over treating at random.

    UNITS and EDGES are as for nct fit. It needs a Bernoulli design and closed clusters, and takes
    a higher outcome to be better. For example:

    \b
    nct target units.csv friends.csv --unit id --cluster village --treatment treated \\
        --outcome takeup --covariates age,male --directed --p 0.22 --budget 0.25 --out results
    """
    _check(flags)
    inputs = read_inputs(flags, columns=given(flags, ["cost"]).values())
    notes = [*inputs.notes, *ctx.obj]
    options = given(flags, [*_OPTIONS, "in_degree"])
    policy = nct.NetworkPolicyTree(outcome_model=inputs.predictions, **options)
    policy.fit(inputs.experiment, **given(flags, ["discovery"]))
    policy.missing_codes = flags["missing"] or ()
    note_seed(ctx, policy.random_state_)
    shown = policy.presentation(inputs.experiment, **given(flags, ["level"]))
    show_results(shown, shown.heading(), flags["format"] or "text")
    write_results(ctx, shown, notes)
