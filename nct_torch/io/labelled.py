"""Stata and SPSS files, whose variables have labels, as grids of cells."""

import io
import json
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from nct_torch.errors import some
from nct_torch.io.dates import Calendar
from nct_torch.io.grid import Grid, Variable
from nct_torch.io.stored import from_frame, reading, require

# A year (%ty) is stored as itself, and stays a number.
_STATA_CALENDARS = {
    "tc": Calendar("1960-01-01", "milliseconds"),
    "td": Calendar("1960-01-01", "days"),
    "d": Calendar("1960-01-01", "days"),
    "tw": Calendar("1960-01-01", "Stata weeks"),
    "tm": Calendar("1960-01-01", "months"),
    "tq": Calendar("1960-01-01", "months", 3),
    "th": Calendar("1960-01-01", "months", 6),
}
_SPSS_CALENDAR = Calendar("1582-10-14", "seconds")
_SPSS_DATE = re.compile(r"[AEJS]?DATE|YMDHMS|MOYR|QYR|WKYR")
# A damaged file can crash pyreadstat's C code, so it runs in a process of its own. The limit on
# rows is more than the bytes can hold, and keeps a false count from filling the memory.
_SPSS_PROGRAM = """
import io, json, sys
sys.path.append(sys.argv[1])
import pyreadstat

data = sys.stdin.buffer.read()
columns, about = pyreadstat.read_sav(
    io.BytesIO(data),
    encoding=sys.argv[2] or None,
    output_format="dict",
    disable_datetime_conversion=True,
    row_limit=min(len(data) * (1100 if data.startswith(b"$FL3") else 1), 2**31 - 1),
)
print(json.dumps([
    {
        "name": name,
        "values": list(values),
        "text": about.readstat_variable_types[name] == "string",
        "label": about.column_names_to_labels.get(name),
        "value_labels": list(about.variable_value_labels.get(name, {}).items()),
        "display": about.original_variable_types.get(name),
        "measure": about.variable_measure.get(name),
    }
    for name, values in columns.items()
]))
"""


def stata_grid(data: bytes, name: str, encoding: str | None) -> Grid:
    with reading(name, "a Stata"), pd.read_stata(io.BytesIO(data), iterator=True) as reader:
        frame = reader.read(convert_categoricals=False, convert_dates=False)
        sets = reader.value_labels()
        titles = reader.variable_labels()
        # pandas has no public record of a variable's set of labels, nor of its display format.
        attached = getattr(reader, "_lbllist", frame.columns)
        displays = getattr(reader, "_fmtlist", [""] * frame.shape[1])
        variables = {
            position: Variable(
                label=titles.get(column, ""),
                value_labels={
                    int(code): label for code, label in sets.get(attached[position], {}).items()
                },
                calendar=_stata_calendar(displays[position]),
            )
            for position, column in enumerate(frame)
        }
    grid = replace(from_frame(frame, name), variables=variables)
    return grid if re.search(rb"<release>1(1[89]|[2-9]\d)", data[:64]) else _recoded(grid, encoding)


def _stata_calendar(display: str) -> Calendar | None:
    match = re.match(r"%-?(t.|d)", display)
    return _STATA_CALENDARS.get(match[1]) if match else None


def _recoded(grid: Grid, encoding: str | None) -> Grid:
    """Files before Stata 14 do not record their code page, and pandas reads them as Latin-1."""
    columns = list(grid.columns)
    variables = dict(grid.variables)
    doubts = {}
    for position, column in enumerate(columns):
        variable = variables[position]
        texts = list(pd.unique(column)) if column.dtype == object else []
        texts += [*variable.value_labels.values(), variable.label]
        words = [text for text in texts if not str(text).isascii()]
        if not words:
            continue
        mended = _decoded(words, encoding)
        if not mended:
            doubts[position] = (
                f"{grid.name} does not record its code page. Column {grid.names[position]!r} was "
                f"read as Latin-1, which gives {some(words, 3)}. If that is wrong, give the right "
                "`encoding` (--encoding), such as cp1251 or gbk."
            )
            continue
        if column.dtype == object:
            columns[position] = np.array([mended.get(cell, cell) for cell in column], dtype=object)
        variables[position] = replace(
            variable,
            label=mended.get(variable.label, variable.label),
            value_labels={
                code: mended.get(own, own) for code, own in variable.value_labels.items()
            },
        )
    return replace(grid, columns=columns, variables=variables, doubts=doubts)


def _decoded(words: list[str], encoding: str | None) -> dict[str, str]:
    try:
        return {word: word.encode("latin-1").decode(encoding) for word in words} if encoding else {}
    except (LookupError, UnicodeError):
        return {}


def spss_grid(data: bytes, name: str, encoding: str | None) -> Grid:
    """The values that the file declares missing are blank."""
    library = Path(require("pyreadstat", name).__file__).parents[1]
    command = [sys.executable, "-P", "-c", _SPSS_PROGRAM, str(library), encoding or ""]
    finished = subprocess.run(command, input=data, capture_output=True)
    with reading(name, "an SPSS"):
        if finished.returncode:
            raise ValueError(finished.stderr.decode(errors="replace"))
        found = json.loads(finished.stdout)
        columns = {
            own["name"]: pd.Series(own["values"], dtype=object if own["text"] else float)
            for own in found
        }
    variables = {
        position: Variable(
            label=own["label"] or "",
            value_labels={code: label or "" for code, label in own["value_labels"]},
            calendar=_SPSS_CALENDAR if _SPSS_DATE.match(own["display"] or "") else None,
            ordered=own["measure"] == "ordinal",
        )
        for position, own in enumerate(found)
    }
    return replace(from_frame(pd.DataFrame(columns), name), variables=variables)
