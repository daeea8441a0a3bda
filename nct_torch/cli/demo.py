"""`nct demo`."""

import tempfile
from typing import Any

import click

from nct_torch.cli.fit import fit
from nct_torch.cli.flags import PAPER_FORMAT, with_flags

_ARGUMENTS = (
    "--unit id --cluster village --treatment trained --outcome harvest "
    "--covariates age,male,acres,region --undirected --p 0.4 --estimator hajek --max-depth 2 "
    "--random-state 0"
)


@click.command()
@click.option(
    "--out",
    type=click.Path(file_okay=False),
    help="Write the two data files and a report in this folder.",
)
@with_flags(PAPER_FORMAT)
@click.pass_context
def demo(ctx: click.Context, out: str | None, **flags: Any) -> None:
    """Fit a generated example. It needs no file."""
    from nct_torch.io.atomic import make_folder, write_atomically
    from nct_torch.io.export import as_csv
    from nct_torch.simulation.example import STORY, farmers

    click.echo(f"{STORY}\n", err=True)
    with tempfile.TemporaryDirectory() as scratch:
        paths = [
            make_folder(out or scratch) / name for name in ("demo-farmers.csv", "demo-friends.csv")
        ]
        for path, table in zip(paths, farmers(), strict=True):
            write_atomically(path, as_csv(table))
        arguments = [*map(str, paths), *_ARGUMENTS.split()]
        if out:
            arguments += ["--bootstrap", "500", "--out", out]
        if flags["format"]:
            arguments += ["--format", flags["format"]]
        with fit.make_context("fit", arguments, parent=ctx) as inner:
            fit.invoke(inner)
