"""Study files, which store options in TOML so that they need not be typed for every command.

The keys are the names of the flags, and `units` and `edges` name the data files. A key at the top
level applies to every command that has that flag. The keys in a table such as `[nct.fit]` apply
to that command only. Paths are relative to the study file.
"""

import json
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from nct_torch._options import RECOMMENDED
from nct_torch._version import __version__
from nct_torch.cli.experiment_flags import (
    DESIGN_FLAGS,
    DISTANCE,
    EDGES_READING,
    EXPERIMENT_OPTIONS,
    EXPOSURE,
    NETWORK,
)
from nct_torch.cli.flags import COMMON_HEADING, Command, Comparison, Option
from nct_torch.errors import InputError, suggest

# Each row lists groups of flags that exclude each other. If the command line has a flag from one
# group, the study file's values for the other groups in that row are ignored.
_ALTERNATIVES = [
    [["treatment", "treated_value"], ["treated_if"]],
    [["treated_if"], DESIGN_FLAGS["multi-arm"]],
    [["count"], ["count_if"]],
    [["threshold"], ["cuts", "over", "share"]],
    [["assigned"], list(EXPOSURE)],
    [["edges", "directed", "unknown_units", *NETWORK, *EDGES_READING], list(DISTANCE)],
    list(DESIGN_FLAGS.values()),
]
# These flags say where the output goes. They are not part of the analysis, so they are not saved.
_OUTPUT_OPTIONS = ("study", "out", "save", "plot", "format", "no_progress")


class StudyCommand(Command):
    """A command that takes `--study FILE`, and that remembers its arguments for the report."""

    def __init__(self, *args: Any, **kwargs: Any):
        super().__init__(*args, **kwargs)
        study = Option(
            ["--study"],
            type=click.Path(dir_okay=False),
            is_eager=True,
            callback=_use_as_defaults,
            heading=COMMON_HEADING,
            help='A TOML file that gives any of these options, as in cluster = "village". Flags '
            "override it. Every --out folder gets one that repeats its analysis.",
        )
        self.params.append(study)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta["arguments"] = list(args)
        remaining = super().parse_args(ctx, args)
        _drop_overridden_alternatives(ctx)
        return remaining


def _drop_overridden_alternatives(ctx: click.Context) -> None:
    """Ignore the study file's values that conflict with flags given on the command line."""
    sources = {name: ctx.get_parameter_source(name) for name in ctx.params}
    typed = {name for name, source in sources.items() if source is ParameterSource.COMMANDLINE}
    if "design" in typed:
        typed.update(DESIGN_FLAGS[ctx.params["design"]][:1])
    overridden: set[str] = set()
    for alternatives in _ALTERNATIVES:
        if any(typed.intersection(names) for names in alternatives):
            overridden.update(*(names for names in alternatives if typed.isdisjoint(names)))
    if any(typed.intersection(names) for names in DESIGN_FLAGS.values()):
        overridden.add("design")  # The flags that were typed imply the design.
    if "recommended" in typed:
        overridden.update(RECOMMENDED)
    for name in overridden:
        if sources.get(name) is ParameterSource.DEFAULT_MAP:
            ctx.params[name] = None


def _use_as_defaults(ctx: click.Context, _: click.Parameter, path: str | None) -> str | None:
    """Make the study file's values the defaults of the command's flags."""
    if path is None:
        return None
    params = {param.name: param for param in ctx.command.params}
    ctx.default_map = {}
    for name, value in _read_study(path, ctx).items():
        param = params[name]
        try:
            value = _as_default(value, param, Path(path).expanduser().parent)
            param.type_cast_value(ctx, value)
        except click.BadParameter as error:
            raise InputError(f"{path} has a wrong value for {name!r}. {error.message}") from None
        if value is not None:
            ctx.default_map[name] = value
    return path


def _read_study(path: str, ctx: click.Context) -> dict[str, Any]:
    """Return the values that the study file gives for the flags of the running command."""
    try:
        document = tomllib.loads(Path(path).expanduser().read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"Cannot read the study file {path}: {error.strerror}.") from None
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path} is not a TOML file in UTF-8: {error}. Write one option on each line, with "
            "text in quotes, as in \"cluster = 'village'\"."
        ) from None
    commands: Mapping[str, click.Command] = getattr(ctx.find_root().command, "commands", {})
    options_of = {
        name: [str(param.name) for param in command.params if param.name != "study"]
        for name, command in commands.items()
        if isinstance(command, StudyCommand)
    }
    tables = document.pop("nct", {})
    if not isinstance(tables, dict) or not all(isinstance(each, dict) for each in tables.values()):
        raise InputError(f"{path}: put the options of one command in a table such as [nct.fit].")
    if unknown := [name for name in tables if name not in options_of]:
        hint = suggest(unknown[0], options_of)
        raise InputError(f"{path} has a table for the unknown command {unknown[0]!r}. {hint}")

    every_option = dict.fromkeys(name for names in options_of.values() for name in names)
    command = str(ctx.command.name)
    values = _check_keys(document, list(every_option), path)
    values |= _check_keys(
        tables.get(command, {}), options_of[command], f"[nct.{command}] in {path}"
    )
    return {name: value for name, value in values.items() if name in options_of[command]}


def _check_keys(table: dict[str, Any], options: list[str], place: str) -> dict[str, Any]:
    """Return the table with underscores in its keys, and refuse a key that is not an option."""
    values = {key.replace("-", "_"): value for key, value in table.items()}
    if len(values) < len(table):
        raise InputError(f"{place} gives an option twice, once with hyphens. Remove one.")
    if "undirected" in values and isinstance(values["undirected"], bool):
        values.setdefault("directed", not values.pop("undirected"))
    for name in values:
        if name not in options:
            raise InputError(f"{place} has the unknown option {name!r}. {suggest(name, options)}")
    return values


def _as_default(value: Any, param: click.Parameter, folder: Path) -> Any:
    """Convert a TOML value to the form in which click takes the default of `param`.

    Numbers become text, so that they are parsed and checked exactly as on the command line.
    """
    if getattr(param, "is_flag", False):
        if not isinstance(value, bool):
            raise click.BadParameter("Write true or false, without quotes.")
        return value if value or param.secondary_opts else None
    if param.multiple:
        if isinstance(value, list):
            return [[item if isinstance(item, list | dict) else str(item) for item in value]]
        return [value if isinstance(value, dict) else str(value)]
    if isinstance(value, list) and len(value) == 1:
        value = value[0]
    if isinstance(value, list | dict):
        raise click.BadParameter("This command takes one value for it, not several.")
    if isinstance(param.type, click.Path):
        return str(folder / os.path.expanduser(str(value)))
    return str(value)


def study_text(ctx: click.Context, folder: Path) -> str:
    """Return the text of a study file that repeats this command. Paths are relative to `folder`."""
    shared: list[str] = []
    specific: list[str] = []
    for param in ctx.command.params:
        name = str(param.name)
        if (value := ctx.params[name]) is None or name in _OUTPUT_OPTIONS:
            continue
        if isinstance(param.type, click.Path):
            value = _relative_path(value, folder)
        describes_experiment = name in EXPERIMENT_OPTIONS and "units" in ctx.params
        # Most commands take one outcome or radius, so the shared section gets only the first value.
        if describes_experiment and name in ("outcome", "radius") and isinstance(value, list):
            if len(value) > 1:
                specific.append(f"{name} = {_toml(value)}")
            value = value[0]
        (shared if describes_experiment else specific).append(f"{name} = {_toml(value)}")
    command = ctx.command.name
    header = [
        f"# Written by nct-torch {__version__}. Paths are relative to this file.",
        f"# To repeat the analysis, run: nct {command} --study THIS_FILE",
    ]
    return "\n".join([*header, *shared, "", f"[nct.{command}]", *specific, ""])


def _relative_path(path: str, folder: Path) -> str:
    location = Path(path).expanduser()
    location = location.parent.resolve() / location.name
    try:
        return Path(os.path.relpath(location, folder.resolve())).as_posix()
    except ValueError:  # On Windows, there is no relative path to another drive.
        return location.as_posix()


def _toml(value: Any) -> str:
    """Format a flag's value as TOML. Text, numbers and booleans have the same syntax as in JSON."""
    if isinstance(value, Comparison):
        return _toml(str(value))
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_toml, value))}]"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_toml(key)} = {_toml(value[key])}" for key in value) + "}"
    text = json.dumps(value, ensure_ascii=False)
    return re.sub("[\x7f\ud800-\udfff]", lambda match: f"\\u{ord(match[0]):04x}", text)
