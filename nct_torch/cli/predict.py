"""`nct predict`."""

from typing import Any

import click

import nct_torch as nct
from nct_torch.cli.flags import FORMAT, READING, Flags, given, refuse, with_flags
from nct_torch.cli.output import in_flags, show_table
from nct_torch.errors import warn

_FLAGS: Flags = {
    "unit": (click.STRING, "A column of ids to label the rows with. [their numbers, from 1]"),
    "intervals": (bool, "A row for each unit and effect, with its standard error and interval."),
    "level": (click.FLOAT, "Of the intervals. [0.95]"),
}


def _read_units(path: str, model: Any, flags: dict[str, Any]) -> Any:
    schema = model.result.schema
    used = model.result.used
    ids = list(given(flags, ["unit"]).values())
    names = [schema.names[column] for column in used]
    categorical = [
        name
        for name, column in zip(names, used, strict=True)
        if schema.categories[column] is not None or name in schema.ordered
    ]
    reading: dict[str, Any] = given(flags, READING)
    reading["missing"] = [*model.missing_codes, *(flags["missing"] or ())]
    columns = names if names or ids else None
    return nct.read_table(path, columns=columns, ids=ids, categorical=categorical, **reading)


@click.command()
@click.argument("saved", type=click.Path())
@click.argument("units", type=click.Path())
@with_flags(_FLAGS, FORMAT, READING)
def predict(saved: str, units: str, **flags: Any) -> None:
    """Apply a SAVED fit to a table of UNITS, which needs only the covariates that it splits on."""
    if not flags["intervals"]:
        refuse(flags, ["level"], "without --intervals")
    model = nct.load(saved)
    table = _read_units(units, model, flags)
    shown = model.presentation(**given(flags, ["level"]))
    for warning in shown.provenance.warnings:
        warn(warning)
    results = shown.predictions(table, intervals=bool(flags["intervals"]))
    name = flags["unit"] or "row"
    labels = table[name].astype(object) if flags["unit"] else table.index.to_series() + 1
    own = labels.loc[results.index].to_numpy()
    results.insert(0, f"{name}_id" if name in results else name, own)
    kind = flags["format"] or "text"
    if kind == "text":
        show_table(results, kind)
        click.echo(in_flags(f"\n{shown.provenance.method} {shown.provenance.in_doubt()}".rstrip()))
    else:
        show_table(shown.provenance.added_to(results), kind)
