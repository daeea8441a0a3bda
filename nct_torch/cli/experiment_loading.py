"""Building an `Experiment` from a command's flags and files."""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import click

import nct_torch as nct
from nct_torch._options import NEIGHBOUR_MEAN
from nct_torch.cli.experiment_flags import (
    COLUMNS,
    DEVICE,
    DISTANCE,
    EDGES_READING,
    LIMITS,
    NETWORK,
    OBSERVED_ONLY,
    POPULATION,
    READING,
    READING_OF_BOTH_FILES,
    TIES,
    design_name,
    make_design,
    make_exposure,
)
from nct_torch.cli.flags import (
    Comparison,
    FlagValues,
    flag_name,
    given_options,
    refuse_flags,
    split_list,
)
from nct_torch.cli.output import translate_to_flags, warning_log
from nct_torch.cli.row_conditions import (
    ORDER_SIGNS,
    combine_arms,
    describe_conditions,
    evaluate_conditions,
    keep_rows,
    select_rows,
)
from nct_torch.errors import Finding, InputError, Problems, warn

_CONDITION_FLAGS = ("treated_if", "keep_if", "count_if")
# These flags are options of `Experiment.from_frames`, and are passed to it as they are.
_FROM_FRAMES_OPTIONS = [
    name
    for name in (*COLUMNS, *POPULATION, *TIES, *LIMITS, *DEVICE)
    if name not in ("categorical", *_CONDITION_FLAGS)
]
# The columns that these flags name must hold pre-treatment data.
_BASELINE_FLAGS = (
    "covariates",
    "by",
    "cost",
    "outcome_model",
    "sample_weight",
    "count",
    "p",
    "treated",
    "among",
    "coordinates",
)


@dataclass(frozen=True)
class LoadedExperiment:
    """An experiment, together with the other data that a command needs from the input files.

    Attributes:
        units: the DataFrame of the columns that were read, without the rows that were removed.
        outcome_predictions: the columns named by `--outcome-model` as an array, or None.
        notes: sentences for the report on where the data came from and what was left out.
    """

    experiment: Any
    units: Any
    outcome_predictions: Any
    notes: list[str]


def load_experiment(flags: FlagValues, *, columns: Iterable[str] = ()) -> LoadedExperiment:
    """Read a command's files and build the experiment. All problems are reported in one error.

    Args:
        flags: the values of all the command's flags, including `units` and `edges`.
        columns: further columns of UNITS to read, which the experiment can then find by name.
    """
    flags = dict.fromkeys(OBSERVED_ONLY) | dict(flags)
    _check_flags(flags)
    exposure = make_exposure(flags)
    units, edges = _read_files(flags, columns)
    flags |= _add_derived_columns(flags, units)
    options: dict[str, Any] = dict.fromkeys(["unit", "cluster", "treatment"])
    options |= given_options(flags, _FROM_FRAMES_OPTIONS)
    options["outcome"] = next(iter(_named_columns(flags, "outcome")), None)
    if flags["coordinates"]:
        edges = nct.ties_within(units, unit=flags["unit"], **given_options(flags, DISTANCE))
        options["directed"] = False
    if isinstance(edges, Problems) or "weight" in getattr(edges, "columns", ()):
        options["weight"] = "weight"
    experiment = nct.Experiment.from_frames(
        units,
        edges,
        design=make_design(flags, None if flags["unit"] is None else units[flags["unit"]]),
        exposure=exposure,
        labels={name: text for name, _, text in flags["labels"] or ()} or None,
        value_labels=_value_labels(flags),
        **options,
    )

    predictions = None
    if flags.get("outcome_model"):
        predictions = units[flags["outcome_model"]].squeeze(axis=1).to_numpy()
    origin = flags["edges"] or f"coordinates, within a radius of {flags['radius']}"
    ties = "no network" if edges is None else f"{len(edges):,} ties from {origin}"
    note = (
        f"{len(units):,} units from {flags['units']}, with the treatment {options['treatment']} "
        f"and the outcome {options['outcome']}; {ties}."
    )
    return LoadedExperiment(experiment, units, predictions, [note, *warning_log().warnings])


# Checks of the flags, which are made before any file is read


def _check_flags(flags: FlagValues) -> None:
    """Raise one usage error that lists every problem with the flags."""
    messages = []
    checks = (_check_columns, _check_treatment, _check_network, _check_baseline_columns)
    for check in (*checks, design_name, _value_labels):
        try:
            check(flags)
        except click.UsageError as error:
            messages.append(error.message)
    if messages:
        raise click.UsageError("\n".join(messages))


def _check_columns(flags: FlagValues) -> None:
    has_network = flags["edges"] is not None or flags["coordinates"]
    if flags["unit"] is None and (
        has_network or flags["assignments"] or flags["ids_within_cluster"]
    ):
        raise click.UsageError("Missing option '--unit', the column of ids.")
    if flags["cluster"] is None and (not has_network or flags["ids_within_cluster"]):
        raise click.UsageError(
            "Missing option '--cluster'. It can be left out only for a single network, which is "
            "given by EDGES or --coordinates."
        )
    covariates = flags["covariates"] or ()
    if unlisted := [name for name in flags["categorical"] or () if name not in covariates]:
        raise click.UsageError(
            f"--categorical names {', '.join(unlisted)}, which --covariates lacks. Add it there."
        )
    if flags["count_if"]:
        refuse_flags(flags, ["count"], "with --count-if")


def _check_treatment(flags: FlagValues) -> None:
    if flags["treated_if"]:
        refuse_flags(flags, ["treatment", "treated_value", "arms"], "with --treated-if")
    elif flags["treatment"] is None and flags["outcome"] is not None:
        raise click.UsageError("Missing option '--treatment', or '--treated-if'.")
    if len(columns := _arm_columns(flags)) > 1:
        for arm in flags["arms"]:
            if len(arm.split(":")) != len(columns):
                raise click.UsageError(
                    f"--treatment names {len(columns)} columns, so write each of the --arms as "
                    f"their values joined by colons, in the order {':'.join(columns)}; not {arm!r}."
                )


def _check_network(flags: FlagValues) -> None:
    about_edges_file = [*NETWORK, *EDGES_READING, "unknown_units"]
    if flags["coordinates"]:
        if flags["edges"] is not None:
            raise click.UsageError("Give the network as EDGES or as --coordinates, not as both.")
        if flags["radius"] is None:
            raise click.UsageError("--coordinates needs --radius, the largest distance of a tie.")
        if flags["directed"]:
            raise click.UsageError("Ties between nearby units run both ways. Remove --directed.")
        refuse_flags(flags, [*about_edges_file, "ids_within_cluster"], "with --coordinates")
        return
    refuse_flags(flags, DISTANCE, "without --coordinates")
    if flags["edges"] is None:
        reason = "without EDGES. If UNITS also holds the ties, give that file twice"
        refuse_flags(flags, [*about_edges_file, "cross_cluster"], reason)
        if flags["directed"] is not None:
            raise click.UsageError("--directed and --undirected need EDGES. Give that file too.")
    elif flags["directed"] is None:
        raise click.UsageError(
            "Say whether a tie carries treatment one way (--directed) or both (--undirected)."
        )


def _check_baseline_columns(flags: FlagValues) -> None:
    """Raise if a flag that needs pre-treatment data names the treatment, take-up or outcome."""
    roles = dict.fromkeys(_treatment_columns(flags), "records the treatment")
    roles |= dict.fromkeys(_named_columns(flags, "takeup"), "records the take-up")
    roles |= dict.fromkeys(_named_columns(flags, "outcome"), "is the outcome")
    names = (*_BASELINE_FLAGS, "network_covariates", "strata", "count_if", "keep_if")
    uses = [(name, column) for name in names for column in _named_columns(flags, name)]
    for name, column in uses:
        # --keep-if may drop whole treatment arms, since the other arms still form a valid design.
        removes_an_arm = name == "keep_if" and column in _treatment_columns(flags)
        if column in roles and not removes_an_arm:
            raise click.UsageError(
                f"{flag_name(name)} uses the column {column!r}, which {roles[column]}. It needs "
                "columns that were fixed before treatment, so remove that one."
            )


def _value_labels(flags: FlagValues) -> dict[str, dict[Any, str]] | None:
    labels: dict[str, dict[Any, str]] = defaultdict(dict)
    for key, _, text in flags["value_labels"] or ():
        column, _, value = key.rpartition(":")
        if not column:
            raise click.UsageError(f"--value-labels needs COLUMN:VALUE, as in male:1, not {key!r}.")
        labels[column][float(value) if re.fullmatch(r"-?\d*\.\d+", value) else value] = text
    return dict(labels) or None


# Finding the columns that the flags refer to


def _named_columns(flags: FlagValues, *names: str) -> list[str]:
    """Return the columns of UNITS that the named flags refer to."""
    columns = []
    for name, value in given_options(flags, names).items():
        for item in value if isinstance(value, list) else [value]:
            if isinstance(item, Comparison):
                columns.append(item.name)
            elif name == "network_covariates":
                if item.startswith(NEIGHBOUR_MEAN):
                    columns.append(item.removeprefix(NEIGHBOUR_MEAN))
            elif isinstance(item, str):
                columns.append(item)
    return columns


def _arm_columns(flags: FlagValues) -> list[str]:
    """Return the columns that define the arms of a multi-arm design, or [] for other designs."""
    if not flags["arms"] or not flags["treatment"]:
        return []
    has_joined_arms = any(":" in arm for arm in flags["arms"])
    return split_list(flags["treatment"]) if has_joined_arms else [flags["treatment"]]


def _treatment_columns(flags: FlagValues) -> list[str]:
    return _arm_columns(flags) or _named_columns(flags, "treatment", "treated_if")


def _rollout_columns(flags: FlagValues) -> list[str]:
    """Return the columns of probabilities that effects such as `Rollout(q, 0.2)` refer to."""
    effects = [*(flags.get("effects") or ()), *(flags.get("report") or ()), flags.get("effect")]
    rollouts = filter(None, map(nct.Rollout.parse, filter(None, effects)))
    probabilities = [p for rollout in rollouts for p in (rollout.p, rollout.baseline)]
    return [p for p in probabilities if isinstance(p, str)]


# Reading the files


def _read_files(flags: FlagValues, extra_columns: Iterable[str]) -> tuple[Any, Any]:
    """Return the units and the edges, without the rows that `--keep-if` removes.

    If EDGES cannot be read, a `Problems` object is returned in place of the edges. `from_frames`
    adds any problems with the units to that object, so that the user sees them all in one error.
    """
    from nct_torch.io.matrices import UnitsNeededError

    problems = Problems()
    all_units = units = edges = None
    with problems:
        all_units = _read_units(flags, extra_columns)
        units = keep_rows(all_units, flags["keep_if"]) if flags["keep_if"] else all_units
    if flags["edges"] is not None:
        # A matrix without ids needs UNITS. If UNITS could not be read, report only that error.
        try:
            edges = _read_edges_of_kept_units(flags, all_units, units)
        except InputError as error:
            if units is not None or not isinstance(error, UnitsNeededError):
                problems.add(str(error))
    if units is None:
        problems.refuse()
    return units, problems or edges


def _read_units(flags: FlagValues, extra_columns: Iterable[str]) -> Any:
    """Read the columns of UNITS that the flags name, as ids, categories or ordinary values."""
    columns = _named_columns(flags, *_BASELINE_FLAGS, "network_covariates", "outcome")
    columns += [
        *_named_columns(flags, "takeup", "assigned"),
        *_rollout_columns(flags),
        *extra_columns,
    ]
    conditions = [item for name in _CONDITION_FLAGS for item in flags[name] or ()]
    columns += [name for name, sign, _ in conditions if sign in ORDER_SIGNS]
    columns = [name for name in columns if name not in (flags["network_covariates"] or ())]

    # A column that is used only in a comparison such as --keep-if consent=yes is read as
    # categories. That keeps the file's own spelling. Otherwise "yes" would become 1.
    compared = [name for name, _, _ in conditions]
    ids = _named_columns(flags, "unit", "cluster")
    if flags["treated_value"] is not None or len(_arm_columns(flags)) > 1:
        compared += _treatment_columns(flags)
    elif flags["arms"]:
        ids += _arm_columns(flags)
    else:
        columns += _named_columns(flags, "treatment")
    categorical = [*(flags["categorical"] or ())]
    categorical += [name for name in compared if name not in (*columns, *ids)]

    strata = _named_columns(flags, "strata")
    strata_have_another_role = any(name in (*columns, *categorical) for name in strata)
    reading = given_options(flags, READING)
    units = nct.read_table(
        flags["units"],
        columns=columns,
        ids=ids if strata_have_another_role else ids + strata,
        categorical=categorical,
        **reading,
    )
    if strata_have_another_role:
        # Read the column again as ids: 99 may mean missing in a covariate, but is a valid stratum.
        labels = nct.read_table(flags["units"], columns=[], ids=strata, **reading)
        units[_strata_copy_name(flags)] = labels[flags["strata"]]
    return units


def _strata_copy_name(flags: FlagValues) -> str:
    return f"{flags['strata']} (stratum)"


def _edges_reading_options(flags: FlagValues) -> dict[str, Any]:
    specific = given_options(flags, EDGES_READING)
    renamed = {name.removeprefix("edges_"): value for name, value in specific.items()}
    return given_options(flags, READING_OF_BOTH_FILES) | renamed


def read_edges(flags: FlagValues, units: Any) -> Any:
    """Read EDGES as an edge list with the columns `source` and `target`."""
    from nct_torch.io.networks import names_several_files

    options = given_options(flags, NETWORK) | _edges_reading_options(flags)
    if len(options.get("target", ())) == 1:
        options["target"] = options["target"][0]
    if flags["ids_within_cluster"] or names_several_files(flags["edges"]):
        options["cluster"] = flags["cluster"]
    try:
        return nct.read_network(flags["edges"], units=units, unit=flags["unit"], **options)
    except InputError as error:
        # The error is about EDGES, so it should name --edges-encoding for --encoding, and so on.
        message = translate_to_flags(str(error))
        reading_flags = "|".join(map(flag_name, READING))
        error.args = (re.sub(rf"(?=({reading_flags})\b)--", "--edges-", message),)
        raise


def _read_edges_of_kept_units(flags: FlagValues, all_units: Any, units: Any) -> Any:
    """Read EDGES, and remove the ties of the units that `--keep-if` removed."""
    if units is None or len(units) == len(all_units):
        return read_edges(flags, units)
    from nct_torch.inputs.labels import identity

    cluster = [flags["cluster"]] if flags["ids_within_cluster"] else []

    def keys(table: Any, id_column: str) -> list[tuple[Any, ...]]:
        columns = (table[name].tolist() for name in [*cluster, id_column])
        return list(zip(*(map(identity, column) for column in columns), strict=True))

    # An adjacency matrix also has rows for the removed units, so match its rows to all units. If
    # ids repeat, as in a file with several survey waves, match its rows to the kept units only.
    all_keys = keys(all_units, flags["unit"])
    ids_are_distinct = len(set(all_keys)) == len(all_keys) and not all_units[flags["unit"]].hasnans
    edges = read_edges(flags, all_units if ids_are_distinct else units)
    removed = set(all_keys) - set(keys(units, flags["unit"]))
    ends = zip(keys(edges, "source"), keys(edges, "target"), strict=True)
    kept_edges = edges.loc[[removed.isdisjoint(pair) for pair in ends]]
    if count := len(edges) - len(kept_edges):
        warn(Finding("ties_removed", f"--keep-if also removed {count:,} ties of the removed units"))
    return kept_edges


def _add_derived_columns(flags: FlagValues, units: Any) -> dict[str, str]:
    """Add to `units` the columns that flags like `--treated-if` define. Return {option: column}."""
    derived = {}
    if flags["treated_if"]:
        name = derived["treatment"] = describe_conditions(flags["treated_if"])
        units[name] = evaluate_conditions(units, flags["treated_if"])
    if len(_arm_columns(flags)) > 1:
        name = derived["treatment"] = ":".join(_arm_columns(flags))
        units[name] = combine_arms(units, _arm_columns(flags), flags["arms"])
    if flags["count_if"]:
        name = derived["count"] = describe_conditions(flags["count_if"])
        units[name] = select_rows(units, flags["count_if"], "count_if").astype(int)
    if _strata_copy_name(flags) in units:
        derived["strata"] = _strata_copy_name(flags)
    if flags["keep_if"] and flags["unit"] is None:
        # Use the file's row numbers as ids, so that errors point to the right rows after filtering.
        name = derived["unit"] = "row in the file"
        units[name] = units.index + 1
    return derived
