"""The flags that declare a design and an exposure."""

import re
from collections.abc import Mapping
from typing import Any

import click

import nct_torch as nct
from nct_torch._options import Over, Within
from nct_torch.cli.flags import Flags, Listed, Weighted, choice, flag, given, refuse


class _NumberOrColumn(click.ParamType):
    name = "number|column"

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> float | str:
        try:
            return float(value)
        except ValueError:
            if re.fullmatch(r"[\d.,/ ]+%?", value):
                self.fail(
                    f"{value!r} is not a plain number. "
                    "Write a share with a decimal point, such as 0.4."
                )
            return value


_NEEDS = {
    "bernoulli": ["p"],
    "two-stage": ["saturations"],
    "multi-arm": ["arms", "treated_arms"],
    "sampled": ["assignments"],
}
_TAKES = {
    "bernoulli": ["p"],
    "complete": ["treated", "strata"],
    "two-stage": ["saturations", "probabilities", "within", "among"],
    "multi-arm": ["arms", "treated_arms", "control_arms", "exposing_arms"],
    "sampled": ["assignments"],
}

DESIGN: Flags = {
    "design": (
        click.Choice(list(_TAKES)),
        "How treatment was assigned. [the one that the flags below imply]",
    ),
    "p": (_NumberOrColumn(), "bernoulli: each unit's probability of treatment."),
    "treated": (
        _NumberOrColumn(),
        "complete: the number or share treated in a cluster or stratum. [as observed]",
    ),
    "strata": (click.STRING, "complete: the column of strata within clusters."),
    "saturations": (Listed(click.FLOAT), "two-stage: the shares that a cluster may draw."),
    "probabilities": (Listed(click.FLOAT), "two-stage: the chance of each saturation. [equal]"),
    "within": (choice(Within), "two-stage: how a cluster treats its share. [bernoulli]"),
    "arms": (Weighted(), "multi-arm: every arm and its chance."),
    "treated_arms": (Listed(), "multi-arm: the arms that count as one's own treatment."),
    "control_arms": (Listed(), "multi-arm: the arms that they are compared with. [all others]"),
    "exposing_arms": (Listed(), "multi-arm: the arms that expose friends. [the treated ones]"),
    "assignments": (
        click.Path(),
        "sampled: a table with the unit column and a 0/1 column for each draw.",
    ),
}
AMONG: Flags = {"among": (click.STRING, "two-stage: the 0/1 column of those who can be treated.")}
EXPOSURE: Flags = {
    "threshold": (click.INT, "A unit is exposed when this many neighbours are treated. [1]"),
    "cuts": (
        Listed(click.FLOAT),
        "In place of --threshold: the sums at which exposure levels start.",
    ),
    "over": (choice(Over), "Whose treatments are summed for --cuts. [neighbours]"),
    "share": (bool, "The cuts are shares of the largest possible sum."),
}


def design_name(flags: Mapping[str, Any]) -> str:
    """The design that the flags declare, once they are checked against it."""
    implied = [name for name, takes in _TAKES.items() if given(flags, takes)]
    if not (name := flags["design"] or next(iter(implied), None)):
        raise click.UsageError(
            "Say how treatment was assigned, as in --p 0.5 or --design complete."
        )
    refuse(
        flags,
        [own for other in implied if other != name for own in _TAKES[other]],
        f"with a {name} design",
    )
    if lacking := [flag(own) for own in _NEEDS.get(name, []) if flags[own] is None]:
        raise click.UsageError(f"A {name} design needs {' and '.join(lacking)}.")
    return name


def make_design(flags: Mapping[str, Any], ids: Any = None) -> Any:
    """`ids` is the units' column, by which a file of assignments is put in their order."""
    name = design_name(flags)
    options = given(flags, _TAKES[name])
    if name == "sampled":
        from nct_torch.io.assignments import read_assignments

        return nct.Sampled(read_assignments(flags["assignments"], ids))
    if name == "multi-arm":
        return nct.MultiArm(
            options.pop("arms"), **{key.removesuffix("_arms"): own for key, own in options.items()}
        )
    kinds = {"bernoulli": nct.Bernoulli, "complete": nct.Complete, "two-stage": nct.TwoStage}
    return kinds[name](**options)


def make_exposure(flags: Mapping[str, Any]) -> Any:
    if flags["cuts"] is None:
        refuse(flags, ["over", "share"], "without --cuts")
        return nct.Threshold(1 if flags["threshold"] is None else flags["threshold"])
    refuse(flags, ["threshold"], "with --cuts")
    return nct.Exposure(**given(flags, ["cuts", "over", "share"]))
