"""Reading a table of units."""

import os
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from nct_torch.errors import InputError, some
from nct_torch.io.cells import (
    columns_with_na_missing,
    to_category,
    to_ids,
    to_values,
    without_codes,
)
from nct_torch.io.formats import load, read_bytes
from nct_torch.io.grid import listed
from nct_torch.io.headers import skip_title, warn_of_short_rows, with_header
from nct_torch.io.numerals import Numerals, is_number


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[str] | None = None,
    ids: Sequence[str] = (),
    categorical: Sequence[str] = (),
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    missing: Sequence[str | float] = (),
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Stata or Parquet table.

    Numbers become numbers, yes/no and TRUE/FALSE become 1/0, and text stays text.

    Args:
        path: The file.
        columns: The columns to read; by default, all. Names match whatever their letter case and
            spacing, and come back as spelled here. Those in `ids` and `categorical` are read too.
        ids: Columns of labels. `007` stays text, `7.0` is 7, and long integers stay exact.
        categorical: Columns to return as categories, whatever they hold.
        encoding: The code page of a text file without a byte-order mark, or of an old Stata file.
        separator: One character, "tab" or "space"; by default, detected.
        decimal: "." or ","; by default, detected.
        sheet: An Excel sheet's name, or its position from 0.
        missing: More values that mean missing, such as -99 or "refused". A code such as 99, which
            could be someone's id, does not apply to `ids`.

    Raises:
        InputError: The file cannot be read, or can be read in more than one way.
    """
    ids, categorical, missing = listed(ids), listed(categorical), listed(missing)
    wanted = list(dict.fromkeys([*listed(columns), *ids, *categorical]))
    file = Path(path).expanduser()
    data = read_bytes(file)
    grid = load(data, file, wanted=wanted, encoding=encoding, separator=separator, sheet=sheet)
    grid = skip_title(grid, wanted)
    if grid.header is None and all(is_number(cell) for cell in grid.row(0) if cell) and not wanted:
        raise InputError(
            f"{grid.place(0)} holds numbers ({some(grid.row(0))}). Add a row of column names."
        )
    grid = with_header(grid)
    positions = {name: grid.find(name) for name in wanted}
    if columns is None:
        spelling = {position: name for name, position in positions.items()}
        names = [spelling.get(position, name) for position, name in enumerate(grid.names)]
        positions = {name: grid.find(name) for name in names}
    warn_of_short_rows(grid)

    numerals = Numerals(grid, decimal)
    id_positions, category_positions = set(map(grid.find, ids)), set(map(grid.find, categorical))
    missing_ids = without_codes(missing)
    found = {name: grid.column(position) for name, position in positions.items()}
    table, with_na = {}, columns_with_na_missing(found)
    for name, position in positions.items():
        column, marks = found[name], [*missing, *["NA"] * (name in with_na)]
        if position in id_positions:
            labels = to_ids(column, missing_ids)
            table[name] = labels.astype("category") if position in category_positions else labels
        elif position in category_positions:
            table[name] = to_category(column, marks)
        else:
            table[name] = to_values(column, marks, numerals)
    return pd.DataFrame(table)
