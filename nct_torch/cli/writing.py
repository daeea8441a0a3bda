"""--save and --out, for any command that fits a model."""

import shlex
from collections.abc import Sequence
from typing import Any

import click

from nct_torch.cli.flags import Flags
from nct_torch.cli.output import in_flags
from nct_torch.cli.paths import short_names, shorten, shorten_argument

WRITING: Flags = {
    "save": (click.Path(dir_okay=False), "Save the fit in this file, for nct predict."),
    "out": (
        click.Path(file_okay=False),
        "Write a report, tables, figures and the saved fit in this folder.",
    ),
}


class Repeatable(click.Command):
    """Remembers its arguments, for the report."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta["arguments"] = list(args)
        return super().parse_args(ctx, args)


def note_seed(ctx: click.Context, seed: int) -> None:
    """Tell the user a seed that was drawn, and add it to the command that the report shows."""
    if ctx.params["random_state"] is None:
        ctx.meta["arguments"] += ["--random-state", str(seed)]
        click.echo(f"To repeat this fit, add --random-state {seed}", err=True)


def write_results(ctx: click.Context, shown: Any, notes: Sequence[str]) -> None:
    """`shown` is a model's presentation, and `notes` say what was read."""
    if ctx.params["save"]:
        shown.model.save(ctx.params["save"])
    if ctx.params["out"]:
        from nct_torch.models.publishing import publish

        names = short_names(ctx)
        arguments = [shorten_argument(argument, names) for argument in ctx.meta["arguments"]]
        command = shlex.join(["nct", str(ctx.command.name), *arguments])
        notes = [shorten(note, names) for note in notes]
        click.echo(f"Wrote {publish(ctx.params['out'], shown, notes, command, in_flags)}", err=True)
