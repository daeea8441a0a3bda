"""`nct predict`, which applies a saved fit to new data, read in the same way as the original."""

import contextlib
import json
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import click

import nct_torch as nct
from nct_torch._options import IN_DEGREE
from nct_torch.cli.experiment_flags import DISTANCE, EDGES_READING, NETWORK, READING, TIES
from nct_torch.cli.experiment_loading import read_edges
from nct_torch.cli.flags import (
    COLUMN,
    NUMBER,
    Command,
    Flags,
    FlagValues,
    add_flags,
    given_options,
    refuse_flags,
)
from nct_torch.cli.output import FORMAT, print_result, print_table, translate_to_flags
from nct_torch.errors import InputError, warn

_PREDICTIONS: Flags = {
    "unit": (COLUMN, "The column of ids that label the rows. [default: row numbers, from 1]"),
    "intervals": (bool, "Print a row for each unit and effect, with its confidence interval."),
    "level": (NUMBER, "The confidence level of the intervals. [default: 0.95]"),
}
_NEW_NETWORK: Flags = {
    "cluster": (COLUMN, "With EDGES: the column of clusters."),
    **NETWORK,
    **TIES,
    "directed": (TIES["directed"][0], "Whether ties run one way or both. [default: as in the fit]"),
    **EDGES_READING,
}
# These flags determine how the network is built, so they are saved with the fit.
_RECORDED_FLAGS = ("directed", "source", "target", "weight", "edges_missing", *DISTANCE)


def record_reading(flags: FlagValues, units: Any, covariates: Iterable[str]) -> dict[str, Any]:
    """Return a record of how the covariates and the network were read, to save with the fit."""
    record = json.loads(units.attrs["reading"])
    needed = {*covariates, *(flags["coordinates"] or ())}
    record["columns"] = {name: entry for name, entry in record["columns"].items() if name in needed}
    network = given_options(flags, _RECORDED_FLAGS)
    if flags["coordinates"]:
        network["directed"] = False
    if flags["ids_within_cluster"] or flags["cross_cluster"] == "drop":
        network |= given_options(flags, ["cluster", "ids_within_cluster", "cross_cluster"])
    return record | {"network": network}


def _infer_reading(model: Any, name: str) -> dict[str, Any]:
    """Infer how to read a covariate. This is needed for fits that were saved from Python."""
    schema = model.result.schema
    levels = schema.ordered.get(name, schema.categories[schema.names.index(name)])
    reading: dict[str, Any] = {"missing": list(model.missing_codes)}
    if levels is None:
        labels = list(schema.value_labels.get(name, {}).items())
        reading["value_labels"] = [pair for pair in labels if not isinstance(pair[0], str)]
        # Despite its name, "binary" suits any numeric column: it accepts all numbers, yes and no.
        return reading | {"kind": "date" if name in schema.dates else "binary"}
    if not all(isinstance(level, str) for level in levels):
        return reading | {"kind": "code"}
    reading["missing"] += [] if "NA" in levels else ["NA"]
    return reading | {"kind": "category", "uses_labels": True}


def _read_columns(path: str, names: list[str], model: Any, flags: FlagValues) -> Any:
    """Read the named columns of UNITS as the fit read them, together with the columns of ids."""
    readings = {name: _infer_reading(model, name) for name in model.result.schema.names}
    like = {**model.file_reading, "columns": readings | model.file_reading.get("columns", {})}
    id_columns = given_options(flags, ["unit", "cluster"]).values()
    ids = [name for name in id_columns if name not in names]
    columns = names if names or ids else None
    return nct.read_table(
        path, columns=columns, ids=ids, like=like, **given_options(flags, READING)
    )


def _read_units(path: str, model: Any, flags: FlagValues) -> Any:
    """Read the covariates that the fit splits on. If needed, compute `in_degree` from the ties."""
    from nct_torch.io.grid import MissingColumnError

    names = [model.result.schema.names[column] for column in model.result.used]
    recorded = model.file_reading.get("network", {})
    if flags["edges"] is None:
        if flags["directed"] is not None:
            raise click.UsageError("--directed and --undirected need EDGES. Give that file too.")
        refuse_flags(flags, _NEW_NETWORK, "without EDGES")
        try:
            return _read_columns(path, names, model, flags)
        except MissingColumnError as error:
            if error.column != IN_DEGREE:
                raise
            if "coordinates" not in recorded:
                raise InputError(
                    f"{error}\nThe fit uses {IN_DEGREE}, the number of units that named each unit. "
                    "Give their network after UNITS, with --unit. Otherwise add that column, or "
                    "fit again without it (nct target --no-in-degree)."
                ) from None
    elif IN_DEGREE not in names:
        raise click.UsageError(f"This fit does not split on {IN_DEGREE}. Leave out EDGES.")

    flags = _complete_network_flags(flags, recorded)
    names.remove(IN_DEGREE)
    if flags["edges"] is None:
        units = _read_columns(path, [*names, *recorded["coordinates"]], model, flags)
        flags = {**flags, "unit": "row in the file"}
        units[flags["unit"]] = units.index + 1
        edges = nct.ties_within(units, unit=flags["unit"], **given_options(recorded, DISTANCE))
    else:
        units = _read_columns(path, names, model, flags)
        edges = _read_new_edges(units, flags, recorded)
    return units.assign(**{IN_DEGREE: _count_in_degree(units, edges, flags)})


def _complete_network_flags(flags: FlagValues, recorded: FlagValues) -> FlagValues:
    """Fill in the network flags that the user did not give with the values saved in the fit."""
    if {flags["directed"], recorded.get("directed")} == {True, False}:
        fitted = "--directed" if recorded["directed"] else "--undirected"
        raise click.UsageError(
            f"This fit was made with {fitted}, so {IN_DEGREE} must be counted in the same way. "
            f"Give {fitted}, or neither flag."
        )
    inherited = ["directed", "edges_missing", "cluster", "ids_within_cluster", "cross_cluster"]
    completed = defaultdict(lambda: None, flags)
    completed |= given_options(recorded, inherited) | given_options(flags, inherited)
    if flags["edges"] is not None and flags["unit"] is None:
        raise click.UsageError("EDGES needs --unit, the column of ids in UNITS.")
    if completed["directed"] is None:
        raise click.UsageError("EDGES needs --directed or --undirected, whichever the fit used.")
    if completed["cluster"] is None:
        refuse_flags(flags, ["ids_within_cluster", "cross_cluster"], "without --cluster")
    return completed


def _read_new_edges(units: Any, flags: FlagValues, recorded: FlagValues) -> Any:
    """Read EDGES. Unless the user names its columns, first try the names used in the fit."""
    from nct_torch.io.grid import MissingColumnError

    attempts = [["source", "target", "weight"], ["source", "target"]]
    for names in [] if given_options(flags, ["layout", "source", "target"]) else attempts:
        columns = given_options(recorded, names) | given_options(flags, ["weight"])
        with contextlib.suppress(MissingColumnError):
            return read_edges({**flags, **columns}, units)
    return read_edges(flags, units)


def _count_in_degree(units: Any, edges: Any, flags: FlagValues) -> Any:
    """Return how many units named each unit. The ties are first cleaned as they are for fitting."""
    ids = units[list(dict.fromkeys(given_options(flags, ["unit", "cluster"]).values()))]
    cluster = flags["cluster"]
    if cluster is None:
        cluster = f"one cluster of every {flags['unit']}"
        ids = ids.assign(**{cluster: 0})
    planned = nct.Experiment.from_frames(
        ids,
        edges,
        unit=flags["unit"],
        cluster=cluster,
        treatment=None,
        outcome=None,
        design=nct.Bernoulli(0.5),  # Any design would do, because only the network is used.
        network_covariates=[IN_DEGREE],
        weight="weight" if "weight" in edges else None,
        **given_options(flags, TIES),
    )
    return planned.covariates[IN_DEGREE].to_numpy()


@click.command(cls=Command)
@click.argument("saved", type=click.Path())
@click.argument("units", type=click.Path())
@click.argument("edges", type=click.Path(), required=False)
@add_flags("Predictions and files", _PREDICTIONS, FORMAT, READING)
@add_flags("Network", _NEW_NETWORK)
def predict(saved: str, units: str, **flags: Any) -> None:
    """Apply a SAVED fit to a table of UNITS.

    UNITS needs only the covariates that the fit splits on.

    A tree or a forest gives each unit's effects. A rule from nct target gives each unit's
    probability of treatment. Columns are read in the same way as when the model was fitted. The
    covariate in_degree is counted from EDGES, or from the coordinates if the fit used them. Without
    either, UNITS needs a column of that name.
    """
    if not flags["intervals"]:
        refuse_flags(flags, ["level"], "without --intervals")
    model = nct.load(saved)
    table = _read_units(units, model, flags)
    presentation = model.presentation(**given_options(flags, ["level"]))
    provenance = presentation.provenance
    for warning in provenance.warnings:
        warn(warning)
    results = presentation.predictions(table, intervals=bool(flags["intervals"]))
    name = flags["unit"] or "row"
    labels = table[name].astype(object) if flags["unit"] else table.index.to_series() + 1
    results.insert(0, f"{name}_id" if name in results else name, labels[results.index].to_numpy())
    if flags["format"] in (None, "text"):
        print_table(results, "text")
        print_result(translate_to_flags(f"\n{provenance.method} {provenance.in_doubt()}".rstrip()))
    else:
        print_table(provenance.added_to(results), flags["format"])
