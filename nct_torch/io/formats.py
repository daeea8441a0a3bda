"""Any supported file as a grid of cells."""

import io
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from nct_torch.errors import InputError, some, suggest
from nct_torch.io.decoding import decode
from nct_torch.io.delimited import split
from nct_torch.io.grid import Grid, fold
from nct_torch.io.stored import SAVE_AS, from_frame, plain, reading, require

_UNSUPPORTED = re.compile(
    r"\.(xlsb|ods|numbers|sav|sas7bdat|rds|rda|rdata|mat|np[yz]|pkl|pt|feather|jsonl?|xml|html?|pdf|docx?"
    r"|zip|gz|bz2|xz|gml|gexf|net)"
)
_OLD_OFFICE = b"\xd0\xcf\x11\xe0"


def load(
    data: bytes,
    file: Path,
    *,
    wanted: Sequence[str],
    encoding: str | None,
    separator: str | None,
    sheet: str | int | None,
) -> Grid:
    """The rows of the file that are not empty. Options that its format has no use for are ignored."""
    name = file.name
    suffix = file.suffix.lower()
    if suffix in (".mtx", ".graphml"):
        raise InputError(f"{name} holds a network, not a table. Give it as the network.")
    if _UNSUPPORTED.fullmatch(suffix):
        raise InputError(f"{name}: {suffix} files are not supported. {SAVE_AS}")
    if data.startswith(_OLD_OFFICE):
        raise InputError(f"{name} is an old (.xls) or password-protected workbook. {SAVE_AS}")
    if not data:
        raise InputError(f"{name} is empty.")
    if data.startswith(b"PK\x03\x04") or suffix in (".xlsx", ".xlsm"):
        grid = _excel(data, name, sheet, wanted)
    elif data.startswith(b"<stata_dta>") or suffix == ".dta":
        grid = _stata(data, name, encoding)
    elif suffix in (".parquet", ".pq") or data[:4] == data[-4:] == b"PAR1":
        grid = _parquet(data, name)
    else:
        grid = split(decode(data, name, encoding), name, separator, wanted)
    if grid.header is None:
        grid = grid.without_empty_rows()
    if not len(grid):
        raise InputError(f"{name} is empty.")
    return grid


def read_bytes(file: Path) -> bytes:
    try:
        return file.read_bytes()
    except FileNotFoundError:
        hint = suggest(file.name, [other.name for other in file.parent.glob("*")])
        raise InputError(
            f"There is no file {file}." + f" {hint}" * hint.startswith("Did")
        ) from None
    except OSError as error:
        raise InputError(f"{file} cannot be read: {error.strerror}.") from None


def _excel(data: bytes, name: str, sheet: str | int | None, wanted: Sequence[str]) -> Grid:
    openpyxl = require("openpyxl", name)
    with reading(name, "an Excel"):
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        for page in book.worksheets:
            page.reset_dimensions()  # some programs record a wrong size
        page = _choose_sheet(book.worksheets, name, sheet, wanted)
        rows = [[_excel_cell(cell) for cell in row] for row in page.iter_rows()]
    cells = np.full((len(rows), max(map(len, rows), default=0)), "", dtype=object)
    for index, row in enumerate(rows):
        cells[index, : len(row)] = row
    return Grid(name, list(cells.T), np.arange(1, len(rows) + 1))


def _choose_sheet(
    pages: list[Any], name: str, sheet: str | int | None, wanted: Sequence[str]
) -> Any:
    if sheet is not None:
        for page in pages:
            if fold(page.title) == fold(sheet):
                return page
        if str(sheet).isdecimal() and int(sheet) < len(pages):
            return pages[int(sheet)]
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


def _excel_cell(cell: Any) -> str | int | float:
    if type(cell.value) is int and re.fullmatch("00+", cell.number_format or ""):
        return str(cell.value).zfill(len(cell.number_format))  # 7, shown as 007
    return plain(cell.value)


def _parquet(data: bytes, name: str) -> Grid:
    parquet = require("pyarrow.parquet", name)
    with reading(name, "a Parquet"):
        frame = parquet.ParquetFile(io.BytesIO(data)).read().to_pandas(integer_object_nulls=True)
        named = any(level is not None for level in frame.index.names)
        if named or not isinstance(frame.index, pd.RangeIndex):
            frame = frame.reset_index(
                names=[level or "" for level in frame.index.names], allow_duplicates=True
            )
    return from_frame(frame, name)


def _stata(data: bytes, name: str, encoding: str | None) -> Grid:
    with reading(name, "a Stata"), pd.read_stata(io.BytesIO(data), iterator=True) as reader:
        frame = reader.read(convert_categoricals=False)
        # pandas has no public record of which set of labels belongs to which variable.
        sets, attached = reader.value_labels(), getattr(reader, "_lbllist", frame.columns)
    grid = from_frame(frame, name)
    labels = {position: dict(sets[key]) for position, key in enumerate(attached) if key in sets}
    grid = replace(grid, labels=labels)
    return grid if re.search(rb"<release>1(1[89]|[2-9]\d)", data[:64]) else _recoded(grid, encoding)


def _recoded(grid: Grid, encoding: str | None) -> Grid:
    """Files before Stata 14 do not record their code page, and pandas reads them as Latin-1."""
    columns, labels, doubts = list(grid.columns), dict(grid.labels), {}
    for position, column in enumerate(columns):
        texts = pd.unique(column) if column.dtype == object else labels.get(position, {}).values()
        words = [text for text in texts if not str(text).isascii()]
        if not words:
            continue
        mended = {}
        with suppress(LookupError, UnicodeError):
            mended = (
                {word: word.encode("latin-1").decode(encoding) for word in words}
                if encoding
                else {}
            )
        if not mended:
            doubts[position] = (
                f"{grid.name} does not record its code page. Column {grid.names[position]!r} was read as "
                f"Latin-1, which gives {some(words, 3)}. If that is wrong, give the right `encoding` "
                "(--encoding), such as cp1251 or gbk."
            )
        elif column.dtype == object:
            columns[position] = np.array([mended.get(cell, cell) for cell in column], dtype=object)
        else:
            labels[position] = {
                code: mended.get(label, label) for code, label in labels[position].items()
            }
    return replace(grid, columns=columns, labels=labels, doubts=doubts)
