"""The command `nct`."""

import atexit
import contextlib
import gc
import sys
import warnings
from collections.abc import Iterator
from typing import Any

import click

from nct_torch._version import __version__
from nct_torch.cli.demo import demo
from nct_torch.cli.effects import effects
from nct_torch.cli.exposures import exposures
from nct_torch.cli.fit import fit
from nct_torch.cli.output import in_flags
from nct_torch.cli.power import power
from nct_torch.cli.predict import predict
from nct_torch.cli.sweep import sweep
from nct_torch.cli.target import target
from nct_torch.errors import DataWarning, InputError


@contextlib.contextmanager
def _seldom_collecting() -> Iterator[None]:
    """Importing torch makes many lasting objects, which Python would search again and again.

    Not doing so, neither now nor at exit, saves about a second of every command.
    """
    thresholds = gc.get_threshold()
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


class _Commands(click.Group):
    """Errors and warnings go to standard error as plain sentences."""

    def invoke(self, ctx: click.Context) -> Any:
        # A redirected stream on Windows would otherwise refuse most of Unicode.
        if hasattr(sys.stdout, "reconfigure"):
            sys.stdout.reconfigure(encoding="utf-8")
        said: list[str] = []
        ctx.obj = said

        def show(message: Any, *_: Any, **__: Any) -> None:
            if (text := in_flags(str(message))) not in said:
                said.append(text)
                click.echo(f"Warning: {text}", err=True)

        with warnings.catch_warnings(), _seldom_collecting():
            warnings.simplefilter("always", DataWarning)
            warnings.showwarning = show
            try:
                return super().invoke(ctx)
            except InputError as error:
                raise click.ClickException(in_flags(str(error))) from None
            except MemoryError:
                raise click.ClickException(
                    "Out of memory. Try --variance cluster, or fewer covariates."
                ) from None


@click.group(
    cls=_Commands,
    commands=[demo, effects, exposures, fit, power, predict, sweep, target],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
@click.version_option(__version__, prog_name="nct")
def main() -> None:
    """Network Causal Trees: for whom a treatment works, and who gains from a treated friend."""
