"""Results and messages as the command shows them."""

import re
from typing import TYPE_CHECKING, Any

import click

from nct_torch.cli.flags import flag

if TYPE_CHECKING:
    import pandas as pd

# Options that a message gives a value, as in estimator="hajek"
_SETTINGS = (
    "unknown_units|cross_cluster|missing_outcome|estimator|variance|normalize|estimate_on|over|"
    "device|among|stages|within|resample|draws"
)
# Options whose names are no ordinary words, and so are flags wherever they stand
_NAMES = (
    "discovery_fraction|max_pairs|min_size|split_alpha|max_depth|max_bins|n_trees|"
    "covariate_fraction|random_state|required_cells|min_probability|sample_weight|"
    "outcome_mean|outcome_sd|effect_size|base_effect|"
    "ids_within_cluster|treated_value|value_labels"
)
_VALUE = r""""([^"]*)"|'([^']*)'|\[([^\]]*)\]|(-?[\w.]*\w)"""
_SETTING = re.compile(rf"(?<![\w'])`?({_SETTINGS}|{_NAMES})=(?:{_VALUE})`?")
_NAME = re.compile(rf"(?<!['\w])`?({_NAMES})\b(?!')`?")
# Such as a design's repr, which stays as it is
_CALL = re.compile(r"(\b[A-Z]\w+\((?:[^()]|\([^()]*\))*\))")
_PHRASES = {
    "Exposure(0.5, share=True)": "--cuts 0.5 --share",
    "use estimate_effects": "use nct effects",
    "`among`": "--among",
    "`report`": "--report",
    "`within`": "--within",
    "`draws`": "--draws",
    "`by`": "--by",
}


def _as_flag(setting: re.Match[str]) -> str:
    name, *spellings = setting.groups()
    value = next(spelling for spelling in spellings if spelling is not None)
    if value == "True":
        return flag(name)
    if setting[4] is not None:
        value = value.replace(" ", "")
    return f'{flag(name)} "{value}"' if re.search(r"[ ()]", value) else f"{flag(name)} {value}"


def in_flags(message: str) -> str:
    """The library names its keywords; here they are flags."""
    message = re.sub(r"`\w+(=[^`]+)?`( and `\w+`)? \((--[^)]+)\)", r"\3", message)
    for phrase, in_command in _PHRASES.items():
        message = message.replace(phrase, in_command)
    parts = _CALL.split(message)
    for place in range(0, len(parts), 2):
        parts[place] = _NAME.sub(lambda name: flag(name[1]), _SETTING.sub(_as_flag, parts[place]))
    return "".join(parts)


def show_table(table: "pd.DataFrame", kind: str) -> None:
    from nct_torch.io.export import as_csv, as_json

    if kind == "text":
        click.echo(table.to_string(index=False, float_format="{:.4g}".format, na_rep=""))
    else:
        click.echo((as_csv if kind == "csv" else as_json)(table), nl=False)


def show_results(shown: Any, heading: str, kind: str) -> None:
    """A presentation on standard output, in the format asked for."""
    if kind == "text":
        click.echo(f"{heading}\n\n{shown.findings().reworded(in_flags)}\n\n{shown.text()}")
    elif kind == "latex":
        click.echo(shown.paper_table().latex(), nl=False)
    elif kind == "markdown":
        click.echo(shown.paper_table().markdown(), nl=False)
    else:
        show_table(shown.provenance.added_to(shown.table()), kind)
