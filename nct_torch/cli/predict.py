"""`nct predict`."""

from typing import Any

import click

import nct_torch as nct
from nct_torch._options import IN_DEGREE
from nct_torch.cli.degrees import HOW_TO_GET_IT, check_network, count_in_degree, with_network
from nct_torch.cli.experiment_flags import READING
from nct_torch.cli.flags import Command, Flags, add_flags, given_options, refuse_flags
from nct_torch.cli.output import FORMAT, print_table, translate_to_flags
from nct_torch.errors import InputError, warn

_FLAGS: Flags = {
    "unit": (click.STRING, "A column of ids to label the rows with. [their numbers, from 1]"),
    "intervals": (bool, "A row for each unit and effect, with its standard error and interval."),
    "level": (click.FLOAT, "Of the intervals. [0.95]"),
}


def _read_units(path: str, model: Any, flags: dict[str, Any]) -> Any:
    schema = model.result.schema
    used = model.result.used
    ids = list(given_options(flags, ["unit", "cluster"]).values())
    names = [schema.names[column] for column in used]
    categorical = [
        name
        for name, column in zip(names, used, strict=True)
        if schema.categories[column] is not None or name in schema.ordered
    ]
    check_network(flags, IN_DEGREE in names)
    if flags["edges"] is not None:
        names.remove(IN_DEGREE)
    reading: dict[str, Any] = given_options(flags, READING)
    reading["missing"] = [*model.missing_codes, *(flags["missing"] or ())]
    columns = names if names or ids else None
    try:
        table = nct.read_table(path, columns=columns, ids=ids, categorical=categorical, **reading)
    except InputError as error:
        if IN_DEGREE in names and f"column {IN_DEGREE!r}" in str(error):
            raise InputError(f"{error}\n{HOW_TO_GET_IT}") from None
        raise
    if flags["edges"] is not None:
        table[IN_DEGREE] = count_in_degree(table, flags)
    return table


@click.command(cls=Command)
@click.argument("saved", type=click.Path())
@click.argument("units", type=click.Path())
@add_flags("Predictions and files", _FLAGS, FORMAT, READING)
@with_network
def predict(saved: str, units: str, **flags: Any) -> None:
    """Apply a SAVED fit to a table of UNITS, which needs only the covariates that it splits on.

    A tree or a forest gives each unit's effects, and a rule from nct target its probability of
    treatment. If the fit splits on in_degree, that is counted from EDGES, or else read from UNITS.
    """
    if not flags["intervals"]:
        refuse_flags(flags, ["level"], "without --intervals")
    model = nct.load(saved)
    table = _read_units(units, model, flags)
    shown = model.presentation(**given_options(flags, ["level"]))
    for warning in shown.provenance.warnings:
        warn(warning)
    results = shown.predictions(table, intervals=bool(flags["intervals"]))
    name = flags["unit"] or "row"
    labels = table[name].astype(object) if flags["unit"] else table.index.to_series() + 1
    own = labels.loc[results.index].to_numpy()
    results.insert(0, f"{name}_id" if name in results else name, own)
    kind = flags["format"] or "text"
    if kind == "text":
        print_table(results, kind)
        click.echo(
            translate_to_flags(
                f"\n{shown.provenance.method} {shown.provenance.in_doubt()}".rstrip()
            )
        )
    else:
        print_table(shown.provenance.added_to(results), kind)
