"""Reading a table of units."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from nct_torch.errors import InputError, some
from nct_torch.io.cells import stored_numbers, to_category, to_ids, to_values
from nct_torch.io.formats import load, read_bytes
from nct_torch.io.grid import Column, listed
from nct_torch.io.headers import skip_title, warn_of_short_rows, with_header
from nct_torch.io.missing import columns_with_na_missing, without_codes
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
    """Read a CSV, TSV, Excel, Stata, SPSS, R (.rds) or Parquet table.

    Numbers become numbers, yes/no and TRUE/FALSE become 1/0, dates become dates, ordered factors
    stay ordered, and text stays text.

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

    Returns:
        The table. If the file has labels, its `attrs` hold them by column: "labels" has the
        variables' labels, "value_labels" those of the numbers returned, and "value_codes" what
        each of the file's numbers became, where labels replaced them.

    Raises:
        InputError: The file cannot be read, or can be read in more than one way.

    Example:
        >>> units = {"id": ["007", "012"], "treated": ["yes", "no"], "age": [41, -99]}
        >>> pd.DataFrame(units).to_csv("units.csv", index=False)
        >>> nct.read_table("units.csv", ids=["id"], missing=[-99])
            id  treated   age
        0  007        1  41.0
        1  012        0   NaN
    """
    ids = listed(ids)
    categorical = listed(categorical)
    missing = listed(missing)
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
    id_positions = set(map(grid.find, ids))
    category_positions = set(map(grid.find, categorical))
    missing_ids = without_codes(missing)
    found = {name: grid.column(position) for name, position in positions.items()}
    with_na = columns_with_na_missing(found)
    table = {}
    for name, position in positions.items():
        column = found[name]
        marks = [*missing, "NA"] if name in with_na else missing
        if position in id_positions:
            labels = to_ids(column, missing_ids)
            table[name] = labels.astype("category") if position in category_positions else labels
        elif position in category_positions:
            table[name] = to_category(column, marks)
        else:
            table[name] = to_values(column, marks, numerals)
    frame = pd.DataFrame(table)
    frame.attrs = _labels(found, table)
    return frame


def _labels(found: Mapping[str, Column], table: Mapping[str, pd.Series]) -> dict[str, Any]:
    """What the file calls its variables and their values."""
    labels = {name: own.variable.label for name, own in found.items() if own.variable.label}
    value_labels = {}
    value_codes = {}
    for name, column in found.items():
        texts = {_whole(code): text for code, text in column.variable.value_labels.items() if text}
        if not texts or column.variable.calendar is not None:
            continue
        became = _replacements(column, table[name]) if column.values.dtype != object else {}
        if all(code == value for code, value in became.items()):
            value_labels[name] = texts
            continue
        value_codes[name] = became
        if pd.api.types.is_numeric_dtype(table[name]):  # yes and no
            value_labels[name] = {became[code]: texts[code] for code in became if code in texts}
    attrs: dict[str, Any] = {
        "labels": labels,
        "value_labels": value_labels,
        "value_codes": value_codes,
    }
    return {key: own for key, own in attrs.items() if own}


def _replacements(column: Column, returned: pd.Series) -> dict[Any, Any]:
    """What each labelled number of the file was returned as."""
    pairs = pd.DataFrame({"code": stored_numbers(column, []), "value": returned})
    pairs = pairs[pairs["code"].isin(list(column.variable.value_labels))]
    pairs = pairs.dropna().drop_duplicates("code").sort_values("code")
    return dict(zip(map(_whole, pairs["code"]), map(_whole, pairs["value"].tolist()), strict=True))


def _whole(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value
