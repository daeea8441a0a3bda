"""`nct predict`."""

from typing import Any

import click

import nct_torch as nct
from nct_torch.cli.flags import FORMAT, READING, Flags, given, refuse, with_flags
from nct_torch.cli.output import show_table

_FLAGS: Flags = {
    "unit": (click.STRING, "A column of ids to label the rows with. [their numbers, from 1]"),
    "intervals": (bool, "A row for each unit and effect, with its standard error and interval."),
    "level": (click.FLOAT, "Of the intervals. [0.95]"),
}


@click.command()
@click.argument("saved", type=click.Path())
@click.argument("units", type=click.Path())
@with_flags(_FLAGS, FORMAT, READING)
def predict(saved: str, units: str, **flags: Any) -> None:
    """Apply a SAVED tree or forest to a table of UNITS, which needs only the covariates that the splits use."""
    if not flags["intervals"]:
        refuse(flags, ["level"], "without --intervals")
    model = nct.load(saved)
    schema, used, ids = (
        model.result.schema,
        model.result.used,
        list(given(flags, ["unit"]).values()),
    )
    names = [schema.names[column] for column in used]
    categorical = [schema.names[column] for column in used if schema.categories[column] is not None]
    reading: dict[str, Any] = given(flags, READING) | {
        "missing": [*model.missing_codes, *(flags["missing"] or ())]
    }
    table = nct.read_table(
        units, columns=names if names or ids else None, ids=ids, categorical=categorical, **reading
    )
    labels = table[ids[0]].astype(object).to_numpy() if ids else table.index.to_numpy() + 1
    if flags["intervals"]:
        results = model.intervals(table, **given(flags, ["level"]))
        row = results.pop("row").to_numpy()
    else:
        results, row = model.predict(table), table.index.to_numpy()
    if isinstance(model, nct.NetworkCausalTree):
        leaf = model.apply(table)[row]
        results.insert(0, "rule", [model.result.view.rules[node] for node in leaf])
        results.insert(0, "leaf", leaf)
    name = ids[0] if ids else "row"
    results.insert(0, f"{name}_id" if name in results else name, labels[row])
    show_table(results, flags["format"] or "text")
