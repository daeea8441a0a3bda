"""The entry point of the `nct` command."""

import atexit
import contextlib
import gc
import sys
import warnings
from collections.abc import Iterator
from typing import Any

import click

from nct_torch._version import __version__
from nct_torch.cli.device_command import device
from nct_torch.cli.effect_commands import check, effects
from nct_torch.cli.model_commands import demo, discover, fit, target
from nct_torch.cli.output import WarningLog, translate_to_flags
from nct_torch.cli.planning_commands import exposures, power, sweep
from nct_torch.cli.predict import predict
from nct_torch.errors import DataWarning, InputError

# The help lists the commands in this order.
_COMMANDS = [demo, discover, effects, check, fit, target, predict, exposures, power, sweep, device]


@contextlib.contextmanager
def _rare_garbage_collection() -> Iterator[None]:
    """Run the garbage collector rarely, and not at exit. This saves about a second per command.

    Importing torch creates many long-lived objects, which the collector would scan repeatedly.
    """
    thresholds = gc.get_threshold()
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


def _is_out_of_memory(error: Exception) -> bool:
    # On the CPU, torch raises a plain RuntimeError, so look for the allocator's name in its text.
    return (
        isinstance(error, MemoryError)
        or type(error).__name__ == "OutOfMemoryError"
        or "DefaultCPUAllocator" in str(error)
    )


class _MainGroup(click.Group):
    """The group of commands. It prints errors and warnings as sentences, without tracebacks."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def invoke(self, ctx: click.Context) -> Any:
        # Use UTF-8, because on Windows redirected output cannot encode most Unicode by default.
        if hasattr(sys.stdout, "reconfigure"):
            sys.stdout.reconfigure(encoding="utf-8")
        log = ctx.ensure_object(WarningLog)
        with warnings.catch_warnings(), _rare_garbage_collection():
            warnings.simplefilter("always", DataWarning)
            warnings.showwarning = log.add  # type: ignore[assignment]
            try:
                return super().invoke(ctx)
            except InputError as error:
                raise click.ClickException(translate_to_flags(str(error))) from None
            except (MemoryError, RuntimeError) as error:
                if not _is_out_of_memory(error):
                    raise
                raise click.ClickException(
                    "Out of memory. Try --variance cluster, fewer covariates, or smaller numbers "
                    "of draws, trees or replicates."
                ) from None
            finally:
                log.print_pending()


@click.group(
    cls=_MainGroup,
    commands=_COMMANDS,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
@click.version_option(__version__, prog_name="nct")
def main() -> None:
    """Network Causal Trees: for whom a treatment works, and who gains from a treated friend."""
