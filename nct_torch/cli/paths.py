"""Files by their names, so that a report does not show where its author keeps them."""

import re
from collections import Counter
from pathlib import PurePath

import click


def short_names(ctx: click.Context) -> dict[str, str]:
    """Each path that the command was given, and the least of its end that tells it apart."""
    paths = {
        str(value): PurePath(value)
        for parameter in ctx.command.params
        if isinstance(parameter.type, click.Path)
        and (value := ctx.params.get(parameter.name or ""))
    }
    shared = Counter(path.name for path in set(paths.values()))
    return {
        given: "/".join(path.parts[-2:]) if shared[path.name] > 1 else path.name or given
        for given, path in paths.items()
    }


def shorten(text: str, names: dict[str, str]) -> str:
    """A message with names in place of paths, as they were typed or as Python spells them."""
    spellings = {str(PurePath(given)): name for given, name in names.items()} | names
    known = "|".join(map(re.escape, sorted(spellings, key=len, reverse=True)))
    return re.sub(rf"(?<![\w/\\.])(?:{known})", lambda path: spellings[path[0]], text)


def shorten_argument(argument: str, names: dict[str, str]) -> str:
    """A path within the working folder stays, so that the command still runs there."""
    name, equals, value = argument.partition("=")
    if not argument.startswith("--"):
        name, equals, value = "", "", argument
    path = PurePath(value)
    if value in names and (path.is_absolute() or ".." in path.parts):
        return f"{name}{equals}{names[value]}"
    return argument
