"""A Parquet file as a grid of cells."""

import io
from typing import Any

import numpy as np
import pandas as pd

from nct_torch.io.grid import Grid, Variable
from nct_torch.io.stored import cells_of, plain, reading, require


def parquet_grid(data: bytes, name: str) -> Grid:
    parquet = require("pyarrow.parquet", name)
    arrow = require("pyarrow", name)
    columns = []
    variables = {}
    doubts = {}
    with reading(name, "a Parquet"):
        table = parquet.ParquetFile(io.BytesIO(data)).read()
        table.validate(full=True)
        named = _named_columns(table, arrow)
        for position, (label, column) in enumerate(named):
            columns.append(_cells(column, arrow))
            if arrow.types.is_dictionary(column.type):
                levels = column.combine_chunks().dictionary.to_pylist()
                variables[position] = Variable(
                    levels=[str(plain(level)) for level in levels], ordered=column.type.ordered
                )
            elif arrow.types.is_duration(column.type):
                lengths = column.to_pandas().dropna().drop_duplicates().sort_values()
                variables[position] = Variable(levels=list(map(str, lengths)), ordered=True)
            elif arrow.types.is_nested(column.type):
                doubts[position] = (
                    f"{name}: column {label!r} holds several values in a cell, which were read as "
                    "one label. Give each value a column."
                )
    header = [label.strip() for label, _ in named]
    lines = np.arange(1, table.num_rows + 1)
    return Grid(name, columns, lines, header=header, variables=variables, doubts=doubts)


def _named_columns(table: Any, arrow: Any) -> list[tuple[str, Any]]:
    """The columns, after those of an index that pandas saved, unless it repeats one of them."""
    saved = table.schema.pandas_metadata or {}
    names = {own.get("field_name"): own["name"] for own in saved.get("columns", ())}
    levels = saved.get("index_columns", ())
    fields = list(zip(table.column_names, table.columns, strict=True))
    index = [(str(names.get(field) or ""), own) for field, own in fields if field in levels]
    for level in levels:
        if isinstance(level, dict) and level["name"] is not None:
            numbers = range(level["start"], level["stop"], level["step"])
            if len(numbers) == table.num_rows:
                index.append((str(level["name"]), arrow.chunked_array([numbers], arrow.int64())))
    columns = [(field, own) for field, own in fields if field not in levels]
    repeated = {field: own for field, own in columns if field in dict(index)}
    index = [
        (label, own)
        for label, own in index
        if label not in repeated or own.to_pylist() != repeated[label].to_pylist()
    ]
    return index + columns


def _cells(column: Any, arrow: Any) -> np.ndarray:
    if getattr(column.type, "extension_name", "").startswith("pandas."):  # periods and intervals
        return cells_of(pd.Series(column.type.to_pandas_dtype().__from_arrow__(column)))
    if arrow.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    try:
        return cells_of(column.to_pandas(integer_object_nulls=True))
    except (ValueError, OverflowError, NotImplementedError):  # such as a time in nanoseconds
        if arrow.types.is_nested(column.type):
            return np.array([str(column.slice(row, 1)) for row in range(len(column))], dtype=object)
        return cells_of(column.cast(arrow.string()).to_pandas())
