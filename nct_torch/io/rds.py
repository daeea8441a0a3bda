"""A data frame or matrix that R saved with saveRDS, as a grid of cells."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from nct_torch.errors import InputError
from nct_torch.io.dates import Calendar
from nct_torch.io.grid import Grid, Variable
from nct_torch.io.stored import cells_of, plain, reading, require

_CALENDARS = {"Date": Calendar("1970-01-01", "days"), "POSIXct": Calendar("1970-01-01", "seconds")}
_VECTORS = ("LGL", "INT", "REAL", "STR")
_MISSING_INTEGER64 = -(2**63)


class _Reader:
    """Takes R's vectors apart, because rdata's data frames lose their columns' labels."""

    def __init__(self, rdata: Any, encoding: str | None) -> None:
        self._converter = rdata.conversion.SimpleConverter({}, default_encoding=encoding)

    def attributes(self, thing: Any) -> dict[str, Any]:
        found = {}
        pair = thing.attributes
        while pair is not None and pair.info.type.name == "LIST":
            found[self._converter.convert(pair.tag)] = pair.value[0]
            pair = pair.value[1]
        return found

    def values(self, vector: Any) -> list[Any]:
        """With None for NA, and nothing for what is not a vector."""
        if vector is None or vector.info.type.name not in _VECTORS:
            return []
        if vector.info.type.name == "STR":
            texts = map(self._converter.convert, vector.value)
            return [None if text is None else str(plain(text)) for text in texts]
        return vector.value.tolist()

    def column(self, vector: Any) -> tuple[np.ndarray, Variable]:
        attributes = self.attributes(vector)
        classes = self.values(attributes.get("class"))
        values = self.values(vector)
        variable = Variable(label=" ".join(map(str, self.values(attributes.get("label")))))
        if "factor" in classes:
            levels = self.values(attributes["levels"])
            values = [None if code is None else levels[code - 1] for code in values]
            known = [level for level in levels if level is not None]
            variable = replace(variable, levels=known, ordered="ordered" in classes)
        elif "integer64" in classes:  # whole numbers, kept in the bits of doubles
            whole = vector.value.astype(np.float64).view(np.int64).tolist()
            values = [None if number == _MISSING_INTEGER64 else number for number in whole]
        elif vector.info.type.name != "STR":
            numbers = np.array(values, dtype=float)
            calendar = next((_CALENDARS[own] for own in classes if own in _CALENDARS), None)
            numbers[np.isin(numbers, self.values(attributes.get("na_values")))] = np.nan
            if bounds := self.values(attributes.get("na_range")):
                numbers[(numbers >= bounds[0]) & (numbers <= bounds[1])] = np.nan
            labels = self._value_labels(attributes)
            return numbers, replace(variable, value_labels=labels, calendar=calendar)
        return cells_of(pd.Series(values, dtype=object)), variable

    def _value_labels(self, attributes: Mapping[str, Any]) -> dict[Any, str]:
        """Those that the haven package keeps from Stata and SPSS."""
        if "labels" not in attributes:
            return {}
        codes = attributes["labels"]
        names = self.values(self.attributes(codes).get("names"))
        pairs = zip(self.values(codes), names, strict=False)
        return {code: label for code, label in pairs if label and pd.notna(code)}


def rds_grid(data: bytes, name: str, encoding: str | None) -> Grid:
    rdata = require("rdata", name)
    with reading(name, "an R (.rds)"), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        parsed = rdata.parser.parse_data(data, extension=".rds")
        reader = _Reader(rdata, encoding or parsed.extra.encoding or "utf-8")
        attributes = reader.attributes(parsed.object)
        if "data.frame" in reader.values(attributes.get("class")):
            return _data_frame(reader, parsed.object, name)
        if len(reader.values(attributes.get("dim"))) == 2 and reader.values(parsed.object):
            return _matrix(reader, parsed.object, name)
    raise InputError(
        f"{name} holds neither a data frame nor a plain matrix. Save it again in R, after "
        "as.data.frame(), as.matrix() or igraph::as_data_frame()."
    )


def _data_frame(reader: _Reader, frame: Any, name: str) -> Grid:
    attributes = reader.attributes(frame)
    row_names = reader.values(attributes["row.names"])
    compact = len(row_names) == 2 and row_names[0] is None
    rows = abs(int(row_names[1])) if compact else len(row_names)
    header = [str(label).strip() for label in reader.values(attributes["names"])]
    columns = []
    variables = {}
    doubts = {}
    if row_names and isinstance(row_names[0], str):
        header.insert(0, "")
        columns.append(np.array(row_names, dtype=object))
    read = [reader.column(vector) for vector in frame.value]
    if len(columns) + len(read) != len(header) or all(len(cells) != rows for cells, _ in read):
        raise ValueError("the names or the number of rows do not fit the columns")
    for position, (cells, variable) in enumerate(read, len(columns)):
        columns.append(cells if len(cells) == rows else np.full(rows, "", dtype=object))
        variables[position] = variable
        if len(cells) != rows:
            doubts[position] = (
                f"{name}: column {header[position]!r} is a list or a matrix, and was read as "
                "blank. Make it a plain vector in R."
            )
    lines = np.arange(1, rows + 1)
    return Grid(name, columns, lines, header=header, variables=variables, doubts=doubts)


def _matrix(reader: _Reader, matrix: Any, name: str) -> Grid:
    """As write.csv would lay it out."""
    attributes = reader.attributes(matrix)
    rows, width = reader.values(attributes["dim"])
    columns = list(reader.column(matrix)[0].reshape(width, rows))
    side: list[Any] = []
    top: list[Any] = []
    if "dimnames" in attributes:
        side, top = map(reader.values, attributes["dimnames"].value)
    if len(side) not in (0, rows) or len(top) not in (0, width):
        raise ValueError("the names do not fit the matrix")
    header = [str(label).strip() for label in top] or [f"V{n + 1}" for n in range(len(columns))]
    if side:
        header.insert(0, "")
        columns.insert(0, cells_of(pd.Series(side, dtype=object)))
    return Grid(name, columns, np.arange(1, len(columns[0]) + 1), header=header)
