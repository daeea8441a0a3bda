"""How commands declare their flags, parse the values and group the help under headings.

A flag that the user does not give has the value None and is not passed to the library. The
library's own default then applies, so each default is defined only once.
"""

import csv
import math
import operator
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from functools import reduce
from typing import Any, NamedTuple, get_args

import click

# Maps each option's Python name to its type and help text. A `bool` flag takes no value.
Flags = Mapping[str, tuple[Any, str]]
# Maps each option's Python name to the value that the user gave, or to None.
FlagValues = Mapping[str, Any]

NO_LIMIT = "none"  # What the user types to pass None to an option where None means no limit.
COMMON_HEADING = "Common options"
# A command's help lists these flags first, in this order, under "Common options".
_COMMON_FLAGS = (
    "study",
    "unit",
    "cluster",
    "treatment",
    "outcome",
    "covariates",
    "directed",
    "p",
    "out",
    "format",
    "help",
)


def flag_name(option: str) -> str:
    """Return the flag for a Python option, such as `--max-depth` for `max_depth`."""
    return "--" + option.replace("_", "-")


def choice(literal: Any) -> click.Choice:
    """Return the parameter type that accepts the strings of a `Literal`."""
    return click.Choice(get_args(literal))


def split_list(text: str, separator: str = ",") -> list[str]:
    """Split text at each `separator`, except inside double quotes or parentheses."""
    items: list[str] = []
    for piece in next(
        csv.reader([" ".join(text.splitlines())], delimiter=separator, skipinitialspace=True), []
    ):
        if items and items[-1].count("(") > items[-1].count(")"):
            items[-1] += separator + piece
        else:
            items.append(piece)
    return [item.strip() for item in items if item.strip()]


class Parsed(click.ParamType):
    """A parameter type that is defined by a parsing function.

    Args:
        metavar: the placeholder for the value in the help.
        parse: takes the text from the command line, or a value from a study file. It raises
            `click.BadParameter` if it cannot read the value.
        repeatable: whether the flag may be given several times. Its values are then merged.
    """

    def __init__(self, metavar: str, parse: Callable[[Any], Any], *, repeatable: bool = False):
        self.name = metavar
        self.parse = parse
        self.repeatable = repeatable

    def get_metavar(self, param: click.Parameter, ctx: click.Context) -> str:
        return self.name

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return self.parse(value)


def _metavar(kind: click.ParamType) -> str:
    if isinstance(kind, click.Choice):
        return f"[{'|'.join(kind.choices)}]"
    return kind.name if isinstance(kind, Parsed) else kind.name.upper()


def _parse_number(value: Any) -> float:
    if not math.isfinite(number := click.FLOAT(value)):
        raise click.BadParameter(f"{value!r} is not a finite number.")
    return number


def integer_up_to(limit: int) -> Parsed:
    """Return a parameter type for integers up to `limit`, so a typo cannot exhaust the memory."""

    def parse(value: Any) -> int:
        if abs(number := click.INT(value)) > limit:
            raise click.BadParameter(f"{value} is too large. The limit is {limit:,}.")
        return number

    return Parsed("INTEGER", parse)


def _parse_number_or_column(value: Any) -> float | str:
    try:
        return _parse_number(value)
    except click.BadParameter:
        if re.fullmatch(r"[\d.,/ ]+%?", value):
            raise click.BadParameter(
                f"{value!r} is not a plain number. Write a share with a decimal point, such as 0.4."
            ) from None
        return value


NUMBER = Parsed("NUMBER", _parse_number)
INTEGER = integer_up_to(2**63 - 1)
REPETITIONS = integer_up_to(1_000_000)
NUMBER_OR_COLUMN = Parsed("NUMBER|COLUMN", _parse_number_or_column)
COLUMN = Parsed("COLUMN", str)


def or_keyword(kind: click.ParamType, keyword: str) -> Parsed:
    """Return a type that accepts `keyword`, such as "auto", as well as the values of `kind`."""
    return Parsed(
        f"{_metavar(kind)}|{keyword}",
        lambda value: keyword if str(value).lower() == keyword else kind(value),
    )


def list_of(kind: click.ParamType = click.STRING) -> Parsed:
    """Return a type that accepts values of `kind` separated by commas."""

    def parse(value: str | list[Any]) -> list[Any]:
        return [kind(item) for item in (split_list(value) if isinstance(value, str) else value)]

    return Parsed(f"{_metavar(kind)},...", parse, repeatable=True)


def weighted_names(separator: str = ",") -> Parsed:
    """Return a type that reads `a=0.3,b=0.7` as a dictionary. A name alone has the weight 1."""

    def parse(value: str | list[Any] | dict[str, Any]) -> dict[str, float]:
        if isinstance(value, dict):
            return {name: NUMBER(str(weight)) for name, weight in value.items()}
        weights = {}
        for item in split_list(value, separator) if isinstance(value, str) else map(str, value):
            name, equals_sign, weight = item.rpartition("=")
            # In "Rollout(0.6, 0.2, own=(0, 0))", the equals sign is part of the name.
            if not equals_sign or weight.endswith(")"):
                weights[item] = 1.0
            else:
                weights[name.strip()] = NUMBER(weight)
        return weights

    return Parsed(f"NAME[=NUMBER]{separator}...", parse, repeatable=True)


class Comparison(NamedTuple):
    """A name, a sign and a value as the user wrote them, such as `age>=50` or `age=Age`."""

    name: str
    sign: str
    value: str

    def __str__(self) -> str:
        name = f'"{self.name}"' if re.search(r"[,=<>!()]", self.name) else self.name
        value = f'"{self.value}"' if re.search(r"^[=\s]|,.*[=<>]|\s$", self.value) else self.value
        return f"{name}{self.sign}{value}"


def comparisons(form: str, signs: str = "=") -> Parsed:
    """Return a type that reads `a=1,b=2` as a list of `Comparison`s.

    A value may contain commas. A name needs double quotes if it contains one of the `signs`, or a
    comma outside parentheses. The name (1,0), for example, needs no quotes.

    Args:
        form: a template of one item, such as "NAME=TEXT", for the help and for errors.
        signs: a regular expression for the signs that may stand between a name and its value.
    """
    name = rf'(?:"[^"]*"|\([^()=]*\)|(?!{signs})[^,()"])+'
    outside_quotes = r'(?=(?:[^"]*"[^"]*")*[^"]*$)'

    def unquote(text: str) -> str:
        return re.sub(r'^"([^"]*)"$', r"\1", text.strip())

    def parse_item(item: str) -> Comparison:
        if not (match := re.fullmatch(rf"({name})({signs})(.+)", item, re.DOTALL)):
            raise click.BadParameter(f"{item!r} is not of the form {form}.")
        return Comparison(unquote(match[1]), match[2].replace("==", "="), unquote(match[3]))

    def parse(value: str | list[Any] | dict[str, Any]) -> list[Comparison]:
        if isinstance(value, dict):
            return [Comparison(key, "=", str(item)) for key, item in value.items()]
        if isinstance(value, str):
            value = re.split(rf",(?={name}(?:{signs})){outside_quotes}", value) if value else []
        return [parse_item(str(item)) for item in value]

    return Parsed(f"{form},...", parse, repeatable=True)


class Option(click.Option):
    """A command-line flag, with the heading of its section in the help."""

    def __init__(self, *args: Any, heading: str, **kwargs: Any):
        super().__init__(*args, **kwargs)
        self.heading = heading


class Command(click.Command):
    """A command whose help lists the common flags first, and the others under their headings."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        params = {param.name: param for param in self.get_params(ctx)}
        sections = defaultdict(list)
        sections[COMMON_HEADING] = [params.pop(name) for name in _COMMON_FLAGS if name in params]
        for param in params.values():
            if isinstance(param, click.Option):
                sections[getattr(param, "heading", "Other options")].append(param)
        for heading, options in sections.items():
            with formatter.section(heading):
                records = (option.get_help_record(ctx) for option in options)
                formatter.write_dl(list(filter(None, records)))


def _join_repeats(ctx: click.Context, param: click.Parameter, values: tuple[Any, ...]) -> Any:
    """Merge the lists or dictionaries from a repeated flag. Return None if the result is empty."""
    if not values:
        return None
    return reduce(operator.or_ if isinstance(values[0], dict) else operator.add, values) or None


def add_flags(heading: str, *tables: Flags, required: Iterable[str] = ()) -> Callable[[Any], Any]:
    """Return a decorator that gives a command the flags of `tables`, under one heading.

    Each table maps option names to (type, help text). In place of a type, a string such as
    "--directed/--undirected" declares a pair of opposite switches.
    """

    def decorate(command: Any) -> Any:
        for name, (kind, text) in reversed([item for table in tables for item in table.items()]):
            settings: dict[str, Any] = {"type": kind}
            if kind is bool or isinstance(kind, str):
                settings = {"is_flag": True, "default": None}
            elif isinstance(kind, Parsed) and kind.repeatable:
                settings |= {"multiple": True, "callback": _join_repeats}
            settings |= {"heading": heading, "help": text, "required": name in required}
            spelling = kind if isinstance(kind, str) else flag_name(name)
            command = click.option(spelling, name, cls=Option, **settings)(command)
        return command

    return decorate


def given_options(flags: FlagValues, names: Iterable[str]) -> dict[str, Any]:
    """Return the flags in `names` as keyword arguments, omitting any that the user did not give."""

    def python_value(name: str, value: Any) -> Any:
        if name == "dtype":
            import torch

            return getattr(torch, value)
        if name not in ("max_bins", "split_alpha"):
            return value
        if isinstance(value, list):
            return [python_value(name, item) for item in value]
        return None if value == NO_LIMIT else value

    return {name: python_value(name, flags[name]) for name in names if flags.get(name) is not None}


def refuse_flags(flags: FlagValues, names: Iterable[str], reason: str) -> None:
    """Raise a usage error if the user gave a flag in `names`. `reason` says why it cannot apply."""
    if ignored := [flag_name(name) for name in names if flags.get(name) is not None]:
        raise click.UsageError(f"{', '.join(ignored)} cannot be used {reason}.")
