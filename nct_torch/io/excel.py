"""A sheet of an Excel workbook as a grid of cells."""

import io
import re
import zipfile
from collections.abc import Sequence
from typing import Any

import numpy as np

from nct_torch.errors import InputError, some, suggest
from nct_torch.io.grid import UNSAVED_FORMULA, Grid, fold
from nct_torch.io.stored import plain, reading, require

_MERGED_DOWN = re.compile(rb'mergeCell ref="([A-Z]+)([0-9]+):\1([0-9]+)"')
_LAST_ROW = 1_048_576


def excel_grid(data: bytes, name: str, sheet: str | int | None, wanted: Sequence[str]) -> Grid:
    openpyxl = require("openpyxl", name)
    with reading(name, "an Excel"):
        page = _choose_sheet(_pages(openpyxl, data, values=True), name, sheet, wanted)
        rows = {}
        valueless = False
        for number, row in enumerate(page.iter_rows(), 1):
            if number > _LAST_ROW:
                raise ValueError("more rows than a sheet can have")
            if row:
                rows[number] = [_cell(cell) for cell in row]
                valueless = valueless or any(map(_lacks_value, row))
        if valueless:
            formulas = next(
                p for p in _pages(openpyxl, data, values=False) if p.title == page.title
            )
            _mark_unsaved(rows, page, formulas)
        cells = np.full((len(rows), max(map(len, rows.values()), default=0)), "", dtype=object)
        for index, row in enumerate(rows.values()):
            cells[index, : len(row)] = row
        lines = np.array(list(rows), dtype=int)
        for letters, first, last in _merged_down(data, page):
            column = openpyxl.utils.column_index_from_string(letters.decode()) - 1
            inside = np.flatnonzero((lines >= int(first)) & (lines <= int(last)))
            if len(inside) and column < cells.shape[1]:
                cells[inside, column] = cells[inside[0], column]
    return Grid(name, list(cells.T), lines)


def _pages(openpyxl: Any, data: bytes, *, values: bool) -> list[Any]:
    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=values)
    for page in book.worksheets:
        page.reset_dimensions()  # some programs record a wrong size
    return book.worksheets


def _choose_sheet(
    pages: list[Any], name: str, sheet: str | int | None, wanted: Sequence[str]
) -> Any:
    if sheet is not None:
        named = [page for page in pages if fold(page.title) == fold(sheet)]
        placed = pages[int(sheet) : int(sheet) + 1] if str(sheet).isdecimal() else []
        if found := named + placed if isinstance(sheet, str) else placed + named:
            return found[0]
        raise InputError(
            f"{name} has no sheet {sheet!r}. {suggest(sheet, [page.title for page in pages])}"
        )

    def head(page: Any) -> list[set[str]]:
        rows = page.iter_rows(max_row=100, values_only=True)
        return [{fold(cell) for cell in row if cell is not None} for row in rows]

    keys = set(map(fold, wanted))
    filled = [page for page in pages if page.sheet_state == "visible" and any(head(page))]
    fitting = [page for page in filled if any(keys <= row for row in head(page))] or filled
    if len(fitting) > 1:
        titles = some(page.title for page in fitting)
        raise InputError(f"{name} has several sheets: {titles}. Choose one with `sheet` (--sheet).")
    return (fitting or pages)[0]


def _cell(cell: Any) -> str | int | float:
    if type(cell.value) is int and re.fullmatch("00+", cell.number_format or ""):
        return str(cell.value).zfill(len(cell.number_format))  # 7, shown as 007
    return plain(cell.value)


def _lacks_value(cell: Any) -> bool:
    """Whether the file has the cell, with no value. A formula that gave "" has the type of text."""
    return cell.value is None and cell.data_type == "n" and hasattr(cell, "row")


def _mark_unsaved(rows: dict[int, list[Any]], values: Any, formulas: Any) -> None:
    for saved, written in zip(values.iter_rows(), formulas.iter_rows(), strict=True):
        for cell, formula in zip(saved, written, strict=True):
            if formula.data_type == "f" and _lacks_value(cell):
                rows[cell.row][cell.column - 1] = UNSAVED_FORMULA


def _merged_down(data: bytes, page: Any) -> list[tuple[bytes, bytes, bytes]]:
    """The column, first row and last row of cells that show one value over several rows."""
    # openpyxl has no public record of them for a sheet that is only read.
    part = getattr(page, "_worksheet_path", None)
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        return _MERGED_DOWN.findall(archive.read(part)) if part else []
