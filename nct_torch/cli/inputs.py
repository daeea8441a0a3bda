"""From the flags of `with_experiment` and their files to an Experiment."""

import contextlib
import re
import warnings
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import click

import nct_torch as nct
from nct_torch._options import NEIGHBOUR_MEAN
from nct_torch.cli.flags import PLACE, READING, given, refuse
from nct_torch.cli.input_flags import (
    AFTER_THE_DRAW,
    BOTH_FILES,
    COLUMNS,
    EDGES_READING,
    NETWORK,
    POPULATION,
    PROBLEMS,
    with_experiment,
)
from nct_torch.cli.mechanism import design_name, make_design, make_exposure
from nct_torch.errors import InputError
from nct_torch.inputs.problems import Problems

__all__ = ["Inputs", "read_edges", "read_inputs", "with_experiment"]

_PASSED_ON = [
    *(name for name in COLUMNS if name not in ("categorical", "treated_if")),
    *POPULATION,
    *PROBLEMS,
    *PLACE,
]


@dataclass(frozen=True)
class Inputs:
    experiment: Any
    units: Any  # the columns that were read, as a DataFrame
    predictions: Any  # of --outcome-model, for a command that has that flag; otherwise None
    notes: list[str]  # on where the data came from


def _check_treatment(flags: Mapping[str, Any]) -> None:
    if not flags["treated_if"]:
        if flags["treatment"] is None and flags["outcome"] is not None:
            raise click.UsageError("Missing option '--treatment', or '--treated-if'.")
        return
    refuse(flags, ["treatment", "treated_value", "arms"], "with --treated-if")
    for name, _ in flags["treated_if"]:
        if name in _covariate_columns(flags):
            raise click.UsageError(
                f"{name} is part of the treatment, so it cannot be a covariate. Remove it."
            )


def _check_network(flags: Mapping[str, Any]) -> None:
    if flags["edges"] is None:
        about_ties = [*NETWORK, *EDGES_READING, "unknown_units", "cross_cluster"]
        refuse(flags, about_ties, "without EDGES. If UNITS holds the ties, give that file twice")
        if flags["directed"] is not None:
            raise click.UsageError("--directed and --undirected need EDGES. Give that file too.")
    elif flags["directed"] is None:
        raise click.UsageError(
            "Say whether a tie carries treatment one way (--directed) or both (--undirected)."
        )


def _check_columns(flags: Mapping[str, Any]) -> None:
    if flags["unit"] is None and given(flags, ["edges", "assignments", "ids_within_cluster"]):
        raise click.UsageError("Missing option '--unit', the column of ids.")
    if flags["cluster"] is None and (flags["edges"] is None or flags["ids_within_cluster"]):
        raise click.UsageError(
            "Missing option '--cluster'. Only one network, given as EDGES, can do without."
        )
    covariates = flags["covariates"] or ()
    if stray := [name for name in flags["categorical"] or () if name not in covariates]:
        raise click.UsageError(
            f"--categorical names {', '.join(stray)}, which --covariates lacks. Add it there."
        )


def _check_flags(flags: Mapping[str, Any]) -> None:
    messages = []
    for check in (_check_columns, _check_treatment, _check_network, design_name, _value_labels):
        try:
            check(flags)
        except click.UsageError as error:
            messages.append(error.message)
    if messages:
        raise click.UsageError("\n".join(messages))


def _value_labels(flags: Mapping[str, Any]) -> dict[str, dict[Any, str]] | None:
    labels: dict[str, dict[Any, str]] = defaultdict(dict)
    for key, text in flags["value_labels"] or ():
        column, _, value = key.rpartition(":")
        if not column:
            raise click.UsageError(f"--value-labels needs COLUMN:VALUE, as in male:1, not {key!r}.")
        labels[column][float(value) if re.fullmatch(r"-?\d*\.\d+", value) else value] = text
    return dict(labels) or None


def _covariate_columns(flags: Mapping[str, Any]) -> list[str]:
    means = [name for name in flags["network_covariates"] or () if name.startswith(NEIGHBOUR_MEAN)]
    return [*(flags["covariates"] or ()), *(name.removeprefix(NEIGHBOUR_MEAN) for name in means)]


def _read_units(flags: Mapping[str, Any], more: Iterable[str]) -> Any:
    ids = list(given(flags, ["unit", "cluster", "strata"]).values())
    if design_name(flags) == "multi-arm" and flags["treatment"] is not None:
        ids.append(flags["treatment"])
    # As categories, the arms keep the file's own spelling, where "yes" would otherwise become 1.
    categorical = [*(flags["categorical"] or ()), *(name for name, _ in flags["treated_if"] or ())]
    if flags["treated_value"] is not None:
        categorical.append(flags["treatment"])
    named = given(flags, ["treatment", "outcome", "p", "treated", "among", "sample_weight"])
    columns = [name for name in named.values() if isinstance(name, str)]
    columns += [*_covariate_columns(flags), *(flags.get("outcome_model") or ()), *more]
    return nct.read_table(
        flags["units"], columns=columns, ids=ids, categorical=categorical, **given(flags, READING)
    )


def _edges_reading(flags: Mapping[str, Any]) -> dict[str, Any]:
    own = given(flags, EDGES_READING)
    return given(flags, BOTH_FILES) | {name.removeprefix("edges_"): own[name] for name in own}


def read_edges(flags: Mapping[str, Any], units: Any) -> Any:
    from nct_torch.io.cluster_files import names_several_files

    options = given(flags, NETWORK) | _edges_reading(flags)
    if len(options.get("target", ())) == 1:
        options["target"] = options["target"][0]
    if flags["ids_within_cluster"] or names_several_files(flags["edges"]):
        options["cluster"] = flags["cluster"]
    try:
        edges = nct.read_network(flags["edges"], units=units, unit=flags["unit"], **options)
    except InputError as error:
        raise InputError(re.sub(rf"--({'|'.join(READING)})\b", r"--edges-\1", str(error))) from None
    edges.attrs.setdefault("column_names", _column_names(flags))
    return edges


def _column_names(flags: Mapping[str, Any]) -> dict[str, str | None]:
    """What the file calls the two ends of a tie, where the flags say."""
    return {"source": flags["source"], "target": ", ".join(flags["target"] or ()) or None}


def _with_column_names(message: str, flags: Mapping[str, Any], edges: Any) -> str:
    """Where the two ends of a tie were detected, find the file's columns that hold them."""
    from nct_torch.inputs.edge_lists import END_ROLES
    from nct_torch.inputs.labels import identity

    def first(column: Any) -> list[Any]:
        return [identity(value) for value in column.dropna()[:1000]]

    if not any(role in message for role in END_ROLES.values()):
        return message
    with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore"):
        table = nct.read_table(flags["edges"], **_edges_reading(flags))
        for end, role in END_ROLES.items():
            names = [name for name in table if first(table[name]) == first(edges[end])]
            message = message.replace(role, repr(names[0])) if len(names) == 1 else message
    return message


def _read_files(flags: Mapping[str, Any], more: Iterable[str]) -> tuple[Any, Any]:
    """The two tables. Edges that cannot be read come as their `Problems`, to join the units'."""
    problems = Problems()
    units = edges = None
    with problems:
        units = _read_units(flags, more)
    if flags["edges"] is not None:
        try:
            edges = read_edges(flags, units)
        except InputError as error:
            if units is not None or "`units`" not in str(error):  # else it may be a mere sequel
                problems.add(str(error))
    if units is None:
        problems.refuse()
    return units, problems or edges


def _as_flags(message: str) -> str:
    message = message.replace("ids_within_cluster=True", "--ids-within-cluster")
    return re.sub(r"\btreated_value(=?)", lambda own: f"--treated-value{own[1] and ' '}", message)


def read_inputs(flags: Mapping[str, Any], *, columns: Iterable[str] = ()) -> Inputs:
    """Read the files that a command was given, and list all their problems if they have any.

    Args:
        flags: all the command's keywords, `units` and `edges` among them.
        columns: more columns of UNITS to read, which `experiment.table` then finds by name.
    """
    flags = dict.fromkeys(AFTER_THE_DRAW) | dict(flags)  # a planned experiment has none of these
    _check_flags(flags)
    exposure = make_exposure(flags)
    units, edges = _read_files(flags, columns)
    options: dict[str, Any] = dict.fromkeys(["unit", "cluster", "treatment", "outcome"])
    options |= given(flags, [*_PASSED_ON, "directed"])
    if flags["treated_if"]:
        from nct_torch.inputs.treatments import add_treatment

        options["treatment"] = add_treatment(units, flags["treated_if"])
    if isinstance(edges, Problems) or "weight" in getattr(edges, "columns", ()):
        options["weight"] = "weight"
    try:
        experiment = nct.Experiment.from_frames(
            units,
            edges,
            design=make_design(flags, None if flags["unit"] is None else units[flags["unit"]]),
            exposure=exposure,
            labels=dict(flags["labels"] or ()) or None,
            value_labels=_value_labels(flags),
            **options,
        )
    except InputError as error:
        raise InputError(_as_flags(_with_column_names(str(error), flags, edges))) from None
    predictions = None
    if flags.get("outcome_model"):
        predictions = units[flags["outcome_model"]].squeeze(axis=1).to_numpy()
    ties = "no network" if edges is None else f"{len(edges):,} ties from {flags['edges']}"
    note = (
        f"{len(units):,} units from {flags['units']}, with the treatment {options['treatment']} "
        f"and the outcome {flags['outcome']}; {ties}."
    )
    return Inputs(experiment, units, predictions, [note])
