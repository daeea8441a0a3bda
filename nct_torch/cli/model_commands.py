"""The commands that fit a model: `nct discover`, `nct fit`, `nct target` and `nct demo`."""

import tempfile
from typing import Any

import click

import nct_torch as nct
from nct_torch._options import IN_DEGREE, Resample, check_share, check_whole
from nct_torch.cli.experiment_flags import (
    LEVEL,
    OUTCOME_MODEL,
    TREE,
    add_experiment_flags,
    with_defaults,
)
from nct_torch.cli.experiment_loading import LoadedExperiment, load_experiment
from nct_torch.cli.flags import (
    COLUMN,
    INTEGER,
    NUMBER,
    REPETITIONS,
    Command,
    Flags,
    FlagValues,
    add_flags,
    choice,
    given_options,
    integer_up_to,
    list_of,
    or_keyword,
    refuse_flags,
)
from nct_torch.cli.output import (
    PAPER_FORMAT,
    check_save_path,
    out_flag,
    print_message,
    print_presentation,
    print_result,
    write_report,
)
from nct_torch.cli.predict import record_reading
from nct_torch.cli.study_file import StudyCommand
from nct_torch.io.writing import as_csv, make_folder, replace_files

_RECOMMENDED: Flags = {
    "recommended": (
        bool,
        "Fit a held-out tree with --estimator hajek --normalize variance --split-alpha 0.05. Use "
        "it to repeat released numbers, or when estimates must come from clusters that the search "
        "never saw. To find subgroups, use nct discover, which has far more power.",
    ),
}
_DISCOVER: Flags = {
    "effects": (
        TREE["effects"][0],
        "The effects whose differences the splits look for, such as total or spillover. "
        "[default: all contrasts between cells]",
    ),
    "max_depth": TREE["max_depth"],
    "min_size": (INTEGER, "The smallest number of units in each cell of a leaf. [default: 10]"),
    "split_alpha": (
        NUMBER,
        "The chance of splitting a group in which the effects do not differ. [default: 0.05]",
    ),
}
_SAMPLE_SPLIT: Flags = {
    "discovery": (list_of(), "The clusters to search on, in place of a random draw."),
    "random_state": (click.INT, "The random seed. [default: a new one, which is printed]"),
}
_FOREST_SWITCH: Flags = {
    "forest": (bool, "Fit a forest, which estimates each unit's effects. Its defaults differ."),
}
_FOREST: Flags = {
    "n_trees": (REPETITIONS, "The number of trees, a multiple of 5. [default: 500]"),
    "covariate_fraction": (
        NUMBER,
        "The share of the covariates that a node may try. [default: 0.7]",
    ),
    "stages": (
        or_keyword(integer_up_to(1000), "auto"),
        "The number of stages. Each one fits what the earlier stages left. [default: auto]",
    ),
}
_INFERENCE: Flags = {
    **LEVEL,
    "simultaneous": (bool, "Give intervals that hold for all leaves at once."),
    "bootstrap": (REPETITIONS, "Also measure the stability of the tree, with this many draws."),
}
_RESAMPLE: Flags = {
    "resample": (choice(Resample), "What the bootstrap redraws. [default: clusters]")
}
_OUTPUT: Flags = {
    **out_flag("a report, tables, figures, the saved fit and a study file"),
    "save": (click.Path(dir_okay=False), "Save the fit in this file, for nct predict."),
    **PAPER_FORMAT,
}
_POLICY: Flags = {
    "budget": (
        NUMBER,
        "The share of the units that can be treated, such as 0.25. With --cost, the share of their "
        "total cost that can be spent.",
    ),
    "cost": (COLUMN, "The column with the cost of treating each unit. [default: equal costs]"),
    "in_degree": (
        "--in-degree/--no-in-degree",
        "Whether the rule may use the number of people who named a unit. Turn it off if you will "
        "have no network data when you apply the rule. [default: on]",
    ),
    "min_size": (
        INTEGER,
        "The smallest number of treated, and of untreated, discovery units in a group. "
        "[default: 25]",
    ),
    **with_defaults(
        TREE, estimator="hajek", variance="cluster", max_depth=2, discovery_fraction=0.5
    ),
    "max_bins": (INTEGER, "The largest number of bins for a covariate. [default: 32]"),
}
_TREE_ONLY = ["recommended", "estimate_on", "split_alpha", "discovery", "simultaneous", "bootstrap"]
_DEMO_ARGUMENTS = (
    "--unit id --cluster village --treatment trained --outcome harvest "
    "--covariates age,male,acres,region --undirected --p 0.4 --max-depth 2"
)


def _check_result_flags(ctx: click.Context, flags: FlagValues) -> None:
    """Check the output flags before fitting, so that a mistake in them does not waste a fit."""
    if flags["level"] is not None:
        check_share("--level", flags["level"])
    if flags.get("bootstrap") is None:
        refuse_flags(flags, ["resample"], "without --bootstrap")
    else:
        check_whole("--bootstrap", flags["bootstrap"], 1)
    if flags["format"] not in (None, "text") and flags["out"] is None:
        reason = f"with --format {flags['format']}, unless --out gives its results a place"
        refuse_flags(flags, ["bootstrap"], reason)
    check_save_path(ctx)


def _record_seed(ctx: click.Context, seed: int) -> None:
    """If the user gave no seed, print the one used and record it in the report and study file."""
    if ctx.params["random_state"] is None:
        ctx.params["random_state"] = seed
        ctx.meta["arguments"] += ["--random-state", str(seed)]
        print_message(f"To repeat this fit, add --random-state {seed}")


def _present_tree(model: Any, experiment: Any, flags: FlagValues) -> Any:
    """Run the bootstrap if requested, and return the object that formats the fit's results."""
    stability = None
    if flags["bootstrap"]:
        options = given_options(flags, ["resample"])
        stability = nct.bootstrap(
            model, experiment, draws=flags["bootstrap"], seed=model.random_state_, **options
        )
    intervals = given_options(flags, ["level", "simultaneous"])
    return model.presentation(experiment, effects=flags["report"], stability=stability, **intervals)


def _write_and_print(ctx: click.Context, presentation: Any, loaded: LoadedExperiment) -> None:
    """Write the files that `--save` and `--out` ask for, and then print the results.

    The files come first, so that they are written even if standard output is closed or full. The
    results are printed even if the files cannot be written.
    """
    flags = ctx.params
    model = presentation.model
    model.missing_codes = flags["missing"] or ()
    model.file_reading = record_reading(flags, loaded.units, model.result.schema.names)
    try:
        if flags["out"]:
            make_folder(flags["out"])  # Create it first, since the --save path may be inside it.
        if flags["save"]:
            model.save(flags["save"])
        if flags["out"]:
            write_report(ctx, presentation, loaded.notes)
    finally:
        print_presentation(presentation, flags["format"])
    if presentation.stability is not None and flags["format"] in (None, "text"):
        print_result(f"\n{presentation.stability}")


@click.command(cls=StudyCommand)
@add_flags("The tree", _DISCOVER)
@add_flags("Results", {"report": TREE["report"]}, _INFERENCE, _OUTPUT)
@add_experiment_flags()
@click.pass_context
def discover(ctx: click.Context, **flags: Any) -> None:
    """Find the subgroups in which the effects differ. Start here.

    The search uses all clusters, and the intervals are corrected for it. There is no seed to
    choose: the same data always give the same tree.

    UNITS is a table with a row for each unit. EDGES says who named whom, as an edge list, a matrix
    or a survey's columns of friends. Without EDGES or --coordinates, all units in a cluster are
    taken to reach each other. The files can be CSV, Excel, Stata, SPSS, R or Parquet files.
    For example:

    \b
    nct discover units.csv friends.csv --unit id --cluster village --treatment treated \\
        --outcome bought --covariates age,male --directed --p 0.22 --out results
    nct discover --study results/study.toml --max-depth 2
    """
    if not flags["covariates"] and not flags["network_covariates"]:
        raise click.UsageError(
            "Missing option '--covariates', the columns that may define subgroups. For the average "
            "effects alone, use nct effects."
        )
    _check_result_flags(ctx, flags)
    loaded = load_experiment(flags)
    tree = nct.discover(loaded.experiment, **given_options(flags, _DISCOVER))
    _write_and_print(ctx, _present_tree(tree, loaded.experiment, flags), loaded)


@click.command(cls=StudyCommand)
@add_flags("The tree", _RECOMMENDED, TREE, OUTCOME_MODEL, _SAMPLE_SPLIT)
@add_flags("A forest in place of the tree", _FOREST_SWITCH, _FOREST)
@add_flags("Results", _INFERENCE, _RESAMPLE, _OUTPUT)
@add_experiment_flags()
@click.pass_context
def fit(ctx: click.Context, **flags: Any) -> None:
    """Fit the paper's tree, a tree with other settings, or a forest.

    UNITS and EDGES are as for nct discover. For example:

    \b
    nct fit units.csv friends.csv --unit id --cluster village --treatment treated \\
        --outcome bought --covariates age,male --directed --p 0.22 --out results
    """
    if flags["forest"]:
        refuse_flags(flags, _TREE_ONLY, "with --forest")
    else:
        refuse_flags(flags, _FOREST, "without --forest")
    _check_result_flags(ctx, flags)
    loaded = load_experiment(flags)
    options = given_options(flags, [*TREE, *_FOREST, "random_state"])
    options["outcome_model"] = loaded.outcome_predictions
    model: Any
    if flags["forest"]:
        model = nct.NetworkCausalForest(**options)
    elif flags["recommended"]:
        model = nct.NetworkCausalTree.recommended(**options)
    else:
        model = nct.NetworkCausalTree(**options)
    model.fit(loaded.experiment, **given_options(flags, ["discovery"]))
    _record_seed(ctx, model.random_state_)
    _write_and_print(ctx, _present_tree(model, loaded.experiment, flags), loaded)


def _check_target_flags(flags: FlagValues) -> None:
    check_share("--budget", flags["budget"], one=True)
    has_network = flags["edges"] is not None or flags["coordinates"]
    if flags["in_degree"] and not has_network:
        refuse_flags(flags, ["in_degree"], "without EDGES")
    if has_network and flags["cluster"] is None:
        raise click.UsageError("Missing option '--cluster'. A rule needs closed clusters.")
    covariates = [*(flags["covariates"] or ()), *(flags["network_covariates"] or ())]
    if flags["in_degree"] is False and IN_DEGREE in covariates:
        raise click.UsageError(
            f"--no-in-degree rules out {IN_DEGREE}, which is among the covariates. Remove one."
        )


@click.command(cls=StudyCommand)
@add_flags("The rule", _POLICY, OUTCOME_MODEL, _SAMPLE_SPLIT, required=["budget"])
@add_flags("Results", LEVEL, _OUTPUT)
@add_experiment_flags()
@click.pass_context
def target(ctx: click.Context, **flags: Any) -> None:
    """Choose whom to treat within a budget, and estimate the gain over treating at random.

    UNITS and EDGES are as for nct discover. The design must be Bernoulli, no tie may cross
    clusters, and a higher outcome is taken to be better. For example:

    \b
    nct target units.csv friends.csv --unit id --cluster village --treatment treated \\
        --outcome bought --covariates age,male --directed --p 0.22 --budget 0.25 --out results
    """
    _check_target_flags(flags)
    _check_result_flags(ctx, flags)
    loaded = load_experiment(flags)
    options = given_options(flags, [*_POLICY, "random_state"])
    policy = nct.NetworkPolicyTree(outcome_model=loaded.outcome_predictions, **options)
    policy.fit(loaded.experiment, **given_options(flags, ["discovery"]))
    _record_seed(ctx, policy.random_state_)
    presentation = policy.presentation(loaded.experiment, **given_options(flags, LEVEL))
    _write_and_print(ctx, presentation, loaded)


@click.command(cls=Command)
@add_flags("Results", out_flag("the two data files, a report and a study file"), PAPER_FORMAT)
@click.pass_context
def demo(ctx: click.Context, **flags: Any) -> None:
    """Run nct discover on a made-up experiment. This needs no files."""
    from nct_torch.simulation.simulate import STORY, farmers

    print_message(f"{STORY}\n")
    names = ("demo-farmers.csv", "demo-friends.csv")
    files = {name: as_csv(table).encode() for name, table in zip(names, farmers(), strict=True)}
    with tempfile.TemporaryDirectory() as scratch:
        folder = replace_files(flags["out"] or scratch, files, run_kind="demo")
        arguments = [*(str(folder / name) for name in names), *_DEMO_ARGUMENTS.split()]
        if flags["out"]:
            arguments += ["--bootstrap", "500", "--out", flags["out"]]
        if flags["format"]:
            arguments += ["--format", flags["format"]]
        with discover.make_context("discover", arguments, parent=ctx) as inner:
            discover.invoke(inner)
