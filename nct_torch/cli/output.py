"""Results and messages as the command shows them."""

import re
from typing import TYPE_CHECKING

import click

from nct_torch.cli.flags import flag

if TYPE_CHECKING:
    import pandas as pd

_SETTINGS = "unknown_units|cross_cluster|missing_outcome|estimator|variance|normalize|estimate_on|over|min_size|device"
_NAMES = "discovery_fraction|max_pairs|min_size|split_alpha|max_depth|max_bins|n_trees|covariate_fraction|random_state"


def in_flags(message: str) -> str:
    """The library names its keywords; here they are flags."""
    message = re.sub(r"`\w+`( and `\w+`)? \((--[^)]+)\)", r"\2", message)
    message = message.replace("Exposure(0.5, share=True)", "--cuts 0.5 --share")
    message = re.sub(rf"\b({_SETTINGS})=(['\"]?)(\w+)\2", lambda m: f"{flag(m[1])} {m[3]}", message)
    return re.sub(rf"(?<!['\w])({_NAMES})\b(?!')", lambda m: flag(m[1]), message)


def show_table(table: "pd.DataFrame", kind: str) -> None:
    from nct_torch.io.export import as_csv, as_json

    if kind == "text":
        click.echo(table.to_string(index=False, float_format="{:.4g}".format, na_rep=""))
    else:
        click.echo((as_csv if kind == "csv" else as_json)(table), nl=False)
