"""Reading the files of Stata, SPSS and R, with their variable labels and value labels."""

import io
import json
import re
import subprocess
import sys
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from nct_torch.errors import InputError, some, suggest
from nct_torch.io.grid import (
    Calendar,
    FileOptions,
    Grid,
    Metadata,
    fold,
    import_reader,
    named_grid,
    reporting_damage,
    to_cell,
    to_cells,
)

# The keys are Stata's date formats. The format %ty stores the year itself and needs no conversion.
_STATA_CALENDARS = {
    "tc": Calendar("1960-01-01", "milliseconds"),
    "td": Calendar("1960-01-01", "days"),
    "d": Calendar("1960-01-01", "days"),
    "tw": Calendar("1960-01-01", "Stata weeks"),
    "tm": Calendar("1960-01-01", "months"),
    "tq": Calendar("1960-01-01", "months", 3),
    "th": Calendar("1960-01-01", "months", 6),
}
_R_CALENDARS = {
    "Date": Calendar("1970-01-01", "days"),
    "POSIXct": Calendar("1970-01-01", "seconds"),
}
_R_MISSING_INTEGER64 = -(2**63)
_SPSS_CALENDAR = Calendar("1582-10-14", "seconds")
_SPSS_DATE_FORMAT = re.compile(r"[AEJS]?DATE|YMDHMS|MOYR|QYR|WKYR")
# A damaged file can crash pyreadstat's C code, so pyreadstat runs in a separate process. The
# `row_limit` stops a corrupt row count from filling the memory. No valid file has that many rows.
_SPSS_PROGRAM = """
import io, json, sys
sys.path.append(sys.argv[1])
import pyreadstat

data = sys.stdin.buffer.read()
columns, metadata = pyreadstat.read_sav(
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
        "dtype": "object" if metadata.readstat_variable_types[name] == "string" else "float",
        "label": metadata.column_names_to_labels.get(name) or "",
        "value_labels": list(metadata.variable_value_labels.get(name, {}).items()),
        "format": metadata.original_variable_types.get(name) or "",
        "measure": metadata.variable_measure.get(name),
    }
    for name, values in columns.items()
]))
"""


def stata_grid(data: bytes, name: str, encoding: str | None) -> Grid:
    records_encoding = re.search(rb"<release>1(1[89]|[2-9]\d)", data[:64])  # Stata 14 and later.
    columns = []
    with (
        reporting_damage(name, "a Stata"),
        pd.read_stata(io.BytesIO(data), iterator=True) as reader,
    ):
        frame = reader.read(convert_categoricals=False, convert_dates=False)
        label_sets = reader.value_labels()
        variable_labels = reader.variable_labels()
        # pandas has no public way to get a variable's set of value labels, or its display format.
        set_names = getattr(reader, "_lbllist", frame.columns)
        formats = getattr(reader, "_fmtlist", [""] * frame.shape[1])
        for position, (column, values) in enumerate(frame.items()):
            value_labels = label_sets.get(set_names[position], {})
            date_format = re.match(r"%-?(t.|d)", formats[position])
            cells = to_cells(values)
            metadata = Metadata(
                label=variable_labels.get(column, ""),
                value_labels={int(code): label for code, label in value_labels.items()},
                calendar=_STATA_CALENDARS.get(date_format[1]) if date_format else None,
            )
            if not records_encoding:
                cells, metadata = _decode_again(cells, metadata, encoding)
            columns.append((column, cells, metadata))
    return named_grid(name, columns)


def _decode_again(
    cells: np.ndarray, metadata: Metadata, encoding: str | None
) -> tuple[np.ndarray, Metadata]:
    """Apply `encoding` to a column of an old Stata file, which pandas has decoded as Latin-1."""
    texts = list(pd.unique(cells)) if cells.dtype == object else []
    texts += [*metadata.value_labels.values(), metadata.label]
    non_ascii = [text for text in texts if not str(text).isascii()]
    if not non_ascii:
        return cells, metadata
    try:  # Without `encoding`, use ASCII. That always fails here, and so leads to the warning.
        decoded = {text: text.encode("latin-1").decode(encoding or "ascii") for text in non_ascii}
    except (LookupError, UnicodeError):
        problem = (
            f"no encoding is recorded, so Latin-1 was assumed, which gives {some(non_ascii, 3)}"
        )
        remedy = "If that is wrong, give the right `encoding`, such as cp1251 or gbk."
        return cells, replace(metadata, warning=("encoding_assumed", problem, remedy))
    if cells.dtype == object:
        cells = np.array([decoded.get(cell, cell) for cell in cells], dtype=object)
    value_labels = {code: decoded.get(text, text) for code, text in metadata.value_labels.items()}
    label = decoded.get(metadata.label, metadata.label)
    return cells, replace(metadata, label=label, value_labels=value_labels)


def spss_grid(data: bytes, name: str, encoding: str | None) -> Grid:
    """Return the cells of an SPSS file. Values that the file declares as missing are blank."""
    library_folder = Path(import_reader("pyreadstat", name).__file__).parents[1]
    command = [sys.executable, "-P", "-c", _SPSS_PROGRAM, str(library_folder), encoding or ""]
    process = subprocess.run(command, input=data, capture_output=True)
    columns = []
    with reporting_damage(name, "an SPSS"):
        if process.returncode:
            raise ValueError(process.stderr.decode(errors="replace"))
        for variable in json.loads(process.stdout):
            metadata = Metadata(
                label=variable["label"],
                value_labels={code: label or "" for code, label in variable["value_labels"]},
                calendar=_SPSS_CALENDAR if _SPSS_DATE_FORMAT.match(variable["format"]) else None,
                ordered=variable["measure"] == "ordinal",
            )
            cells = to_cells(pd.Series(variable["values"], dtype=variable["dtype"]))
            columns.append((variable["name"], cells, metadata))
    return named_grid(name, columns)


@dataclass(frozen=True)
class _RObject:
    """An R object as parsed by the package rdata. Converting it to pandas would lose its labels."""

    parsed: Any  # The parsed object, or None for an R attribute that does not exist.
    converter: Any  # The converter from rdata, which decodes text.

    def entries(self) -> dict[str, "_RObject"]:
        """Return the entries of an R pairlist by name. Workspaces and attributes are pairlists."""
        entries = {}
        pair = self.parsed
        while pair is not None and pair.info.type.name == "LIST":
            entries[str(self.converter.convert(pair.tag))] = replace(self, parsed=pair.value[0])
            pair = pair.value[1]
        return entries

    def attribute(self, name: str) -> "_RObject":
        attributes = replace(self, parsed=self.parsed and self.parsed.attributes).entries()
        return attributes.get(name, replace(self, parsed=None))

    def elements(self) -> list["_RObject"]:
        return [replace(self, parsed=element) for element in self.parsed.value]

    def values(self) -> list[Any]:
        """Return the values of a plain vector, with None for NA, or [] for any other object."""
        kind = self.parsed and self.parsed.info.type.name
        if kind == "STR":
            texts = map(self.converter.convert, self.parsed.value)
            return [None if text is None else str(to_cell(text)) for text in texts]
        return self.parsed.value.tolist() if kind in ("LGL", "INT", "REAL") else []

    def is_data_frame(self) -> bool:
        return "data.frame" in self.attribute("class").values()

    def is_table(self) -> bool:
        is_matrix = len(self.attribute("dim").values()) == 2 and bool(self.values())
        return is_matrix or self.is_data_frame()


def r_grid(data: bytes, name: str, options: FileOptions, wanted: Sequence[str]) -> Grid:
    """Return the cells of a data frame or a matrix in an .rds file or an R workspace."""
    rdata = import_reader("rdata", name)
    with reporting_damage(name, "an R"), warnings.catch_warnings(action="ignore"):
        parsed = rdata.parser.parse_data(data)
        encoding = options.encoding or parsed.extra.encoding or "utf-8"
        content = _RObject(
            parsed.object, rdata.conversion.SimpleConverter({}, default_encoding=encoding)
        )
        if workspace := content.entries():
            choice = _choose_r_object(workspace, name, options.r_object, wanted)
            content = workspace[choice]
            name = f"{name} ({choice})" if len(workspace) > 1 else name
        if content.is_table():
            read_columns = _r_frame_columns if content.is_data_frame() else _r_matrix_columns
            return named_grid(name, read_columns(content))
    raise InputError(
        f"{name} holds neither a data frame nor a plain matrix. Save it again in R, after "
        "as.data.frame(), as.matrix() or igraph::as_data_frame()."
    )


def _choose_r_object(
    workspace: dict[str, _RObject], name: str, choice: str | None, wanted: Sequence[str]
) -> str:
    """Return the name of the R object to read: `choice`, or the table with the `wanted` columns."""
    if choice is not None:
        if choice not in workspace:
            raise InputError(f"{name} has no object {choice!r}. {suggest(choice, workspace)}")
        return choice
    tables = [label for label, content in workspace.items() if content.is_table()]
    columns = {label: workspace[label].attribute("names").values() for label in tables}
    matches = [label for label in tables if {*map(fold, wanted)} <= {*map(fold, columns[label])}]
    matches = matches or tables or list(workspace)
    if len(matches) > 1:
        raise InputError(
            f"{name} holds several objects: {some(matches, 30)}. Choose one with `r_object`."
        )
    return matches[0]


def _r_vector(vector: _RObject) -> tuple[np.ndarray, Metadata]:
    classes = vector.attribute("class").values()
    values = vector.values()
    metadata = Metadata(label=" ".join(map(str, vector.attribute("label").values())))
    if "factor" in classes:
        levels = vector.attribute("levels").values()
        values = [None if code is None else levels[code - 1] for code in values]
        levels = [level for level in levels if level is not None]
        metadata = replace(metadata, levels=levels, ordered="ordered" in classes)
    elif "integer64" in classes:  # R's bit64 stores each 64-bit integer in a double's bytes.
        integers = vector.parsed.value.astype(np.float64).view(np.int64).tolist()
        values = [None if number == _R_MISSING_INTEGER64 else number for number in integers]
    elif vector.parsed.info.type.name != "STR":
        # The package haven keeps the labels and missing codes of Stata and SPSS in attributes.
        numbers = np.array(values, dtype=float)
        numbers[np.isin(numbers, vector.attribute("na_values").values())] = np.nan
        if bounds := vector.attribute("na_range").values():
            numbers[(numbers >= bounds[0]) & (numbers <= bounds[1])] = np.nan
        codes = vector.attribute("labels")
        pairs = zip(codes.values(), codes.attribute("names").values(), strict=False)
        value_labels = {code: label for code, label in pairs if label and pd.notna(code)}
        calendar = next(filter(None, map(_R_CALENDARS.get, classes)), None)
        return numbers, replace(metadata, value_labels=value_labels, calendar=calendar)
    return to_cells(pd.Series(values, dtype=object)), metadata


def _r_frame_columns(frame: _RObject) -> list[tuple[str, np.ndarray, Metadata]]:
    row_names = frame.attribute("row.names").values()
    compact = len(row_names) == 2 and row_names[0] is None  # R stores rows 1:n as (NA, -n).
    n_rows = abs(int(row_names[1])) if compact else len(row_names)
    vectors = [_r_vector(vector) for vector in frame.elements()]
    if all(len(cells) != n_rows for cells, _ in vectors):
        raise ValueError("No column has the data frame's number of rows.")
    columns = []
    if row_names and isinstance(row_names[0], str):
        columns.append(("", np.array(row_names, dtype=object), Metadata()))
    for name, (cells, metadata) in zip(frame.attribute("names").values(), vectors, strict=True):
        if len(cells) != n_rows:
            cells = np.full(n_rows, "", dtype=object)
            problem = "this is a list or a matrix, and was read as blank"
            metadata = Metadata(warning=("nested_column", problem, "Make it a plain vector in R."))
        columns.append((name, cells, metadata))
    return columns


def _r_matrix_columns(matrix: _RObject) -> list[tuple[str, np.ndarray, Metadata]]:
    """Return a matrix's columns. Any row names become an unnamed first column, as in write.csv."""
    n_rows, n_columns = matrix.attribute("dim").values()
    cells = _r_vector(matrix)[0].reshape(n_columns, n_rows)
    dimnames = matrix.attribute("dimnames")
    row_names, names = (
        [axis.values() for axis in dimnames.elements()] if dimnames.parsed else [[], []]
    )
    names = names or [f"V{index + 1}" for index in range(n_columns)]
    columns = [(name, column, Metadata()) for name, column in zip(names, cells, strict=True)]
    if row_names:
        columns.insert(0, ("", to_cells(pd.Series(row_names, range(n_rows), object)), Metadata()))
    return columns
