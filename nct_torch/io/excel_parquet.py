"""Reading Excel workbooks and Parquet files."""

import io
import re
import zipfile
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from nct_torch.errors import InputError, some, suggest
from nct_torch.io.grid import (
    UNSAVED_FORMULA,
    Grid,
    Metadata,
    fold,
    import_reader,
    named_grid,
    reporting_damage,
    to_cell,
    to_cells,
)

_MERGED_ROWS = re.compile(rb'mergeCell ref="([A-Z]+)([0-9]+):\1([0-9]+)"')
_MAX_SHEET_ROWS = 1_048_576


def excel_grid(data: bytes, name: str, sheet: str | int | None, wanted: Sequence[str]) -> Grid:
    """Return the cells of `sheet`. If it is None, use the sheet that has the `wanted` columns."""
    openpyxl = import_reader("openpyxl", name)
    with reporting_damage(name, "an Excel"):
        worksheet = _choose_sheet(_load_sheets(openpyxl, data, formulas=False), name, sheet, wanted)
        rows = {}
        has_valueless_cell = False
        for number, row in enumerate(worksheet.iter_rows(), 1):
            if number > _MAX_SHEET_ROWS:
                raise ValueError("The file has more rows than a sheet can have.")
            if row:
                rows[number] = [_excel_cell(cell) for cell in row]
                has_valueless_cell = has_valueless_cell or any(map(_lacks_value, row))
        if has_valueless_cell:
            sheets = {other.title: other for other in _load_sheets(openpyxl, data, formulas=True)}
            _mark_unsaved_formulas(rows, worksheet, sheets[worksheet.title])
        cells = np.full((len(rows), max(map(len, rows.values()), default=0)), "", dtype=object)
        for index, row in enumerate(rows.values()):
            cells[index, : len(row)] = row
        lines = np.array(list(rows), dtype=int)
        for letters, first, last in _merged_rows(data, worksheet):
            column = openpyxl.utils.column_index_from_string(letters.decode()) - 1
            merged = np.flatnonzero((lines >= int(first)) & (lines <= int(last)))
            if len(merged) and column < cells.shape[1]:
                cells[merged, column] = cells[merged[0], column]
    return Grid(name, list(cells.T), lines)


def _load_sheets(openpyxl: Any, data: bytes, *, formulas: bool) -> list[Any]:
    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=not formulas)
    for worksheet in book.worksheets:
        worksheet.reset_dimensions()  # Some programs record the wrong size for a sheet.
    return book.worksheets


def _choose_sheet(
    sheets: list[Any], name: str, choice: str | int | None, wanted: Sequence[str]
) -> Any:
    if choice is not None:
        by_name = [sheet for sheet in sheets if fold(sheet.title) == fold(choice)]
        by_position = sheets[int(choice) : int(choice) + 1] if str(choice).isdecimal() else []
        if matches := by_name + by_position if isinstance(choice, str) else by_position + by_name:
            return matches[0]
        hint = suggest(choice, [sheet.title for sheet in sheets])
        raise InputError(f"{name} has no sheet {choice!r}. {hint}")

    def first_rows(sheet: Any) -> list[set[str]]:
        rows = sheet.iter_rows(max_row=100, values_only=True)
        return [{fold(cell) for cell in row if cell is not None} for row in rows]

    names = set(map(fold, wanted))
    filled = [
        sheet for sheet in sheets if sheet.sheet_state == "visible" and any(first_rows(sheet))
    ]
    matches = [
        sheet for sheet in filled if any(names <= row for row in first_rows(sheet))
    ] or filled
    if len(matches) > 1:
        titles = some(sheet.title for sheet in matches)
        raise InputError(f"{name} has several sheets: {titles}. Choose one with `sheet`.")
    return (matches or sheets)[0]


def _excel_cell(cell: Any) -> str | int | float:
    if type(cell.value) is int and re.fullmatch("00+", cell.number_format or ""):
        return str(cell.value).zfill(len(cell.number_format))  # The sheet displays 7 as 007.
    return to_cell(cell.value)


def _lacks_value(cell: Any) -> bool:
    """Return whether the file lists a cell but stores no value for it, not even empty text."""
    return cell.value is None and cell.data_type == "n" and hasattr(cell, "row")


def _mark_unsaved_formulas(rows: dict[int, list[Any]], values: Any, formulas: Any) -> None:
    for value_row, formula_row in zip(values.iter_rows(), formulas.iter_rows(), strict=True):
        for cell, formula in zip(value_row, formula_row, strict=True):
            if formula.data_type == "f" and _lacks_value(cell):
                rows[cell.row][cell.column - 1] = UNSAVED_FORMULA


def _merged_rows(data: bytes, worksheet: Any) -> list[tuple[bytes, bytes, bytes]]:
    """Return the column, first row and last row of each cell that is merged over several rows."""
    # In read-only mode openpyxl does not report merged cells, so search the sheet's XML.
    path = getattr(worksheet, "_worksheet_path", None)
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        return _MERGED_ROWS.findall(archive.read(path)) if path else []


def parquet_grid(data: bytes, name: str) -> Grid:
    parquet = import_reader("pyarrow.parquet", name)
    arrow = import_reader("pyarrow", name)
    with reporting_damage(name, "a Parquet"):
        # By default, INT96 timestamps become nanoseconds, which overflow outside 1677 to 2262.
        table = parquet.ParquetFile(io.BytesIO(data), coerce_int96_timestamp_unit="us").read()
        table.validate(full=True)
        columns = [
            (label, _parquet_cells(column, arrow), _parquet_metadata(column, arrow))
            for label, column in _parquet_columns(table, arrow)
        ]
    return named_grid(name, columns)


def _parquet_columns(table: Any, arrow: Any) -> list[tuple[str, Any]]:
    """Return each column's name and values, preceded by the pandas index if it was saved."""
    saved = table.schema.pandas_metadata or {}
    names = {entry.get("field_name"): entry["name"] for entry in saved.get("columns", ())}
    levels = saved.get("index_columns", ())
    fields = list(zip(table.column_names, table.columns, strict=True))
    index = [(str(names.get(field) or ""), values) for field, values in fields if field in levels]
    for level in levels:
        if isinstance(level, dict) and level["name"] is not None:  # A named pandas RangeIndex.
            numbers = range(level["start"], level["stop"], level["step"])
            if len(numbers) == table.num_rows:
                index.append((str(level["name"]), arrow.chunked_array([numbers], arrow.int64())))
    columns = [(field, values) for field, values in fields if field not in levels]
    by_name = dict(columns)
    return [
        (label, values)
        for label, values in index
        if label not in by_name or values.to_pylist() != by_name[label].to_pylist()
    ] + columns


def _parquet_cells(column: Any, arrow: Any) -> np.ndarray:
    if getattr(column.type, "extension_name", "").startswith("pandas."):  # A Period or Interval.
        return to_cells(pd.Series(column.type.to_pandas_dtype().__from_arrow__(column)))
    if arrow.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    try:
        return to_cells(column.to_pandas(integer_object_nulls=True))
    except (ValueError, OverflowError, NotImplementedError):  # For example, a time in nanoseconds.
        if arrow.types.is_nested(column.type):
            return np.array([str(column.slice(row, 1)) for row in range(len(column))], dtype=object)
        return to_cells(column.cast(arrow.string()).to_pandas())


def _parquet_metadata(column: Any, arrow: Any) -> Metadata:
    if arrow.types.is_dictionary(column.type):
        levels = [str(to_cell(level)) for level in column.combine_chunks().dictionary.to_pylist()]
        return Metadata(levels=levels, ordered=column.type.ordered)
    if arrow.types.is_duration(column.type):
        durations = column.to_pandas().dropna().drop_duplicates().sort_values()
        return Metadata(levels=list(map(str, durations)), ordered=True)
    if arrow.types.is_nested(column.type):
        problem = "each cell holds several values, which were read as one label"
        return Metadata(warning=("nested_column", problem, "Give each value a column."))
    return Metadata()
