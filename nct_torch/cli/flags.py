"""Flags that several commands share. One that is not given is None, and leaves the default."""

import csv
import operator
from collections.abc import Callable, Iterable, Mapping
from functools import reduce
from typing import Any, get_args

import click

from nct_torch._options import Criterion, EstimateOn, Estimator, Normalize, Variance

UNLIMITED = "none"


def choice(literal: Any) -> click.Choice:
    return click.Choice(get_args(literal))


def split(text: str, separator: str = ",") -> list[str]:
    """The items of a list. Double quotes or brackets keep an item with a comma in it whole."""
    items: list[str] = []
    for piece in next(csv.reader([text], delimiter=separator, skipinitialspace=True), []):
        if items and items[-1].count("(") > items[-1].count(")"):
            items[-1] += separator + piece
        else:
            items.append(piece)
    return [item.strip() for item in items if item.strip()]


class Listed(click.ParamType):
    """Values separated by commas."""

    name = "list"

    def __init__(self, each: click.ParamType = click.STRING):
        self.each = each

    def get_metavar(self, param: click.Parameter, ctx: click.Context) -> str:
        return f"{self.each.get_metavar(param, ctx) or self.each.name.upper()},..."

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> list[Any]:
        return [self.each.convert(item, param, ctx) for item in split(value)]


class OrNone(click.ParamType):
    def __init__(self, kind: click.ParamType):
        self.kind = kind
        self.name = f"{kind.name}|{UNLIMITED}"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return (
            UNLIMITED if str(value).lower() == UNLIMITED else self.kind.convert(value, param, ctx)
        )


class IntegerOrAuto(click.ParamType):
    name = "integer|auto"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return "auto" if str(value).lower() == "auto" else click.INT.convert(value, param, ctx)


class Weighted(click.ParamType):
    """Names with numbers, as in a=0.3,b=0.7. A name on its own has 1."""

    def __init__(self, separator: str = ","):
        self.separator = separator
        self.name = f"name[=number]{separator}..."

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> dict[str, float]:
        numbers = {}
        for item in split(value, self.separator):
            name, equals, number = item.rpartition("=")
            if not equals or number.endswith(")"):  # that sign is a rollout's, as in own=(0, 0)
                numbers[item] = 1.0
            else:
                numbers[name.strip()] = click.FLOAT(number, param, ctx)
        return numbers


Flags = Mapping[str, tuple[Any, str]]  # each keyword's type and help; the type bool makes a switch

TREE: Flags = {
    "effects": (
        Weighted(),
        "What the splits aim at: names such as total or net, cells such as '(1,2)-(0,0)', or "
        "'Rollout(0.6, 0.2)'. [treatment,spillover]",
    ),
    "report": (Listed(), "The effects to estimate. [the five named ones]"),
    "criterion": (choice(Criterion), "What a split must improve. [honest]"),
    "normalize": (choice(Normalize), "How several effects are put on one scale. [effect]"),
    "estimator": (choice(Estimator), "Horvitz-Thompson, Hajek, or adjusted for covariates. [ht]"),
    "variance": (choice(Variance), "The cluster variance needs no pairs of units. [pairwise]"),
    "max_depth": (click.INT, "The most splits above a leaf. [3]"),
    "min_size": (click.INT, "The fewest discovery units of every cell in a leaf. [10]"),
    "max_bins": (OrNone(click.INT), "The most bins of a covariate; none tries every cutoff. [256]"),
    "discovery_fraction": (
        click.FLOAT,
        "The share of clusters that the splits are chosen on. [0.5]",
    ),
    "estimate_on": (
        choice(EstimateOn),
        "The clusters to estimate on; all is not honest. [held_out]",
    ),
    "split_alpha": (OrNone(click.FLOAT), "Keep only splits with a p-value up to this. [none]"),
}
PLACE: Flags = {
    "device": (click.STRING, "cpu, cuda or cuda:N. [cpu]"),
    "dtype": (click.Choice(["float64", "float32"]), "How the data are stored. [float64]"),
}
READING: Flags = {
    "encoding": (click.STRING, "A text file's code page, such as cp1250 or gbk."),
    "separator": (click.STRING, "One character, tab or space. [detected]"),
    "decimal": (click.Choice([".", ","]), "The decimal mark. [detected]"),
    "sheet": (click.STRING, "An Excel sheet's name."),
    "missing": (Listed(), "More values that mean missing, such as -99."),
}
FORMAT: Flags = {
    "format": (click.Choice(["text", "csv", "json"]), "Of the results on standard output. [text]")
}
PAPER_FORMAT: Flags = {
    "format": (
        click.Choice(["text", "csv", "json", "latex", "markdown"]),
        "Of the results on standard output; the last two are tables for a paper. [text]",
    )
}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _join_repeats(ctx: click.Context, param: click.Parameter, values: tuple[Any, ...]) -> Any:
    """A list may be given in several flags."""
    if not values:
        return None
    return reduce(operator.or_ if isinstance(values[0], dict) else operator.add, values)


def with_flags(*groups: Flags, required: Iterable[str] = ()) -> Callable[[Any], Any]:
    def decorate(command: Any) -> Any:
        for name, (kind, text) in reversed([item for group in groups for item in group.items()]):
            options: dict[str, Any] = (
                {"is_flag": True, "default": None} if kind is bool else {"type": kind}
            )
            if isinstance(kind, Listed | Weighted):
                options |= {"multiple": True, "callback": _join_repeats}
            command = click.option(
                flag(name), name, help=text, required=name in required, **options
            )(command)
        return command

    return decorate


def given(flags: Mapping[str, Any], names: Iterable[str]) -> dict[str, Any]:
    """The keywords of those flags that were given."""

    def value(name: str, item: Any) -> Any:
        if name == "dtype":
            import torch

            return getattr(torch, item)
        if name not in ("max_bins", "split_alpha"):
            return item
        if isinstance(item, list):
            return [value(name, own) for own in item]
        return None if item == UNLIMITED else item

    return {name: value(name, flags[name]) for name in names if flags.get(name) is not None}


def refuse(flags: Mapping[str, Any], names: Iterable[str], reason: str) -> None:
    """A flag that would do nothing is an error."""
    if useless := [flag(name) for name in names if flags.get(name) is not None]:
        raise click.UsageError(f"{', '.join(useless)} cannot be used {reason}.")
