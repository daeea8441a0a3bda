"""Reading a table of units, and recording how it was read so that new files can be read alike."""

import json
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from nct_torch.errors import InputError, some
from nct_torch.io import cells, parsing
from nct_torch.io.formats import load_grid, read_bytes, warn_about_short_rows, with_header
from nct_torch.io.grid import Column, FileOptions, as_list, fold, int_if_whole, tidy, warn_at
from nct_torch.io.parsing import YES_NO, NumberParser, is_number, is_word


@dataclass(frozen=True)
class ColumnReading:
    """How one column was read. Saved fits store these fields as JSON.

    The kind "binary" means that the cells were the numbers 0 and 1, and "yes_no" that they were
    words which became 0 and 1. The kind "code" means categories whose labels were all numbers.
    """

    kind: Literal["id", "number", "binary", "yes_no", "date", "code", "category", "text"]
    missing: Sequence[str] = ()  # Missing-value codes, in addition to blanks, NaN and the like.
    value_labels: Sequence[tuple[Any, str]] = ()  # Pairs of a code and its label in the file.
    uses_labels: bool = False  # Whether value labels were used in place of the numeric codes.
    decimal: str | None = None
    day_first: bool | None = None


@dataclass(frozen=True)
class TableReading:
    """How a file and each of its columns were read."""

    columns: Mapping[str, ColumnReading]
    separator: str | None = None
    encoding: str | None = None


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
    r_object: str | None = None,
    missing: Sequence[str | float] = (),
    like: pd.DataFrame | Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Read a table from a CSV, TSV, Excel, Stata, SPSS, R or Parquet file.

    Numbers become numbers, yes/no and TRUE/FALSE become 1/0, dates become dates, ordered factors
    stay ordered, and text stays text.

    Args:
        path: The file.
        columns: The columns to read, besides those in `ids` and `categorical`; by default, all.
            Names match in any letter case and spacing, and are returned as they are spelled here.
        ids: Columns of ids. `007` stays text, `7.0` is 7, and long integers stay exact.
        categorical: Columns to return as categories, whatever they hold.
        encoding: The encoding of a text file without a byte-order mark, or of an old Stata file.
        separator: One character, "tab" or "space". By default it is detected.
        decimal: The decimal mark, "." or ",". By default it is detected.
        sheet: The name of an Excel sheet, or its position counted from 0.
        r_object: The name of the object to read from an .rda or .RData file that holds several.
        missing: More values that mean missing, such as -99 or "refused". In the columns of `ids`,
            a code such as 99 is not treated as missing, because it could be someone's id.
        like: A table that `read_table` returned earlier, or the `file_reading` of a fit that the
            `nct` command saved. Each column is read as the earlier column of that name was, so
            that the meaning of a cell does not depend on which other rows are in this file.

    Returns:
        The table. Its `attrs["reading"]` records how it was read, for `like`. If the file has
        labels, `attrs` also holds dictionaries by column: "labels" has the variable labels, and
        "value_labels" has the labels of the numbers returned. For columns whose codes were
        replaced by labels, "value_codes" maps each code to the value that replaced it.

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
    ids, categorical, missing = as_list(ids), as_list(categorical), as_list(missing)
    wanted = list(dict.fromkeys([*as_list(columns), *ids, *categorical]))
    earlier = _load_reading(like)
    file = Path(path).expanduser()
    data = read_bytes(file)
    if earlier.encoding and not encoding and "\ufffd" in data.decode("utf-8", "replace"):
        encoding = earlier.encoding
    options = FileOptions(encoding, separator, decimal, sheet, r_object, missing, earlier.separator)
    grid = load_grid(data, file, options, wanted)
    if grid.header is None and not wanted and all(map(is_number, filter(None, grid.row(0)))):
        raise InputError(
            f"{grid.place(0)} holds numbers ({some(grid.row(0))}). Add a row of column names."
        )
    grid = with_header(grid)
    positions = {name: grid.find(name) for name in wanted}
    if columns is None:
        spellings = {position: name for name, position in positions.items()}
        names = [spellings.get(position, name) for position, name in enumerate(grid.names)]
        positions = {name: grid.find(name) for name in names}
    warn_about_short_rows(grid)

    parser = NumberParser(grid, decimal)
    id_positions = set(map(grid.find, ids))
    category_positions = set(map(grid.find, categorical))
    raw = {name: grid.column(position) for name, position in positions.items()}
    na_is_missing = _columns_where_na_is_missing(raw)
    recorded = {fold(name): reading for name, reading in earlier.columns.items()}
    # A file with another separator comes from another program, so its decimal mark may differ.
    same_format = grid.separator == earlier.separator or len(grid.columns) == 1
    table, readings = {}, {}
    for name, position in positions.items():
        column = raw[name]
        reading = earlier.columns.get(name, recorded.get(fold(name)))
        column_missing = [*missing, "NA"] if name in na_is_missing else missing
        if position in id_positions:
            values = cells.to_ids(column, parsing.missing_for_ids(missing))
            table[name] = values.astype("category") if position in category_positions else values
            reading = ColumnReading("id", list(map(str, missing)))
        elif position in category_positions:
            table[name] = cells.to_category(column, column_missing)
            reading = None
        elif reading is None:
            table[name] = cells.to_values(column, column_missing, parser)
        else:
            reading = replace(reading, missing=[*reading.missing, *map(str, missing)])
            mark = reading.decimal if same_format else None
            table[name] = _read_as_recorded(column, reading, NumberParser(grid, decimal, mark))
        readings[str(name)] = reading or _describe_column(column, table[name], missing)
    frame = pd.DataFrame(table)
    # Store how the file was read as a JSON string, as pandas deep-copies `attrs` in each operation.
    record = json.dumps(asdict(TableReading(readings, grid.separator, encoding)))
    frame.attrs = _label_attrs(raw, table) | {"reading": record}
    return frame


def _columns_where_na_is_missing(columns: Mapping[str, Column]) -> list[str]:
    """Return the columns, including text columns, in which `NA` means a missing value.

    If a numeric column has `NA`, the file uses `NA` for missing values, as R does. `NA` is then
    missing in every column, except in columns of two-letter codes, where it may be a country.
    """

    def holds_two_letter_codes(texts: set[str]) -> bool:
        codes = {text for text in texts if re.fullmatch("[A-Z]{2}", text)} - {"NA"}
        return bool(codes) and not any(map(is_word, texts - codes))

    with_na = {
        name: set(column.distinct[2])
        for name, column in columns.items()
        if column.values.dtype == object and "NA" in column.distinct[2]
    }
    if all(any(map(is_word, texts)) for texts in with_na.values()):
        return []
    return [name for name, texts in with_na.items() if not holds_two_letter_codes(texts)]


def _label_attrs(raw: Mapping[str, Column], table: Mapping[str, pd.Series]) -> dict[str, Any]:
    """Return the file's variable labels and value labels by column, for the table's `attrs`."""
    attrs: dict[str, dict[str, Any]] = {"labels": {}, "value_labels": {}, "value_codes": {}}
    for name, column in raw.items():
        if column.metadata.label:
            attrs["labels"][name] = column.metadata.label
        labels = {
            int_if_whole(code): text for code, text in column.metadata.value_labels.items() if text
        }
        if not labels or column.metadata.calendar is not None:
            continue
        if replaced := _replaced_codes(column, table[name]):
            attrs["value_codes"][name] = replaced
            labels = {value: labels[code] for code, value in replaced.items() if code in labels}
        if not replaced or pd.api.types.is_numeric_dtype(table[name]):
            attrs["value_labels"][name] = labels
    return {key: entries for key, entries in attrs.items() if entries}


def _replaced_codes(column: Column, values: pd.Series) -> dict[Any, Any]:
    """Map each labelled numeric code to the value it was read as. Return {} if no code changed."""
    if column.values.dtype == object or not column.metadata.value_labels:
        return {}
    pairs = pd.DataFrame({"code": cells.stored_numbers(column, []), "value": values})
    pairs = pairs[pairs["code"].isin(list(column.metadata.value_labels))]
    pairs = pairs.dropna().drop_duplicates("code").sort_values("code")
    replaced = {
        int_if_whole(code): int_if_whole(value) for code, value in pairs.itertuples(index=False)
    }
    return replaced if any(code != value for code, value in replaced.items()) else {}


def _load_reading(like: Any) -> TableReading:
    if like is None:
        return TableReading({})
    try:
        record = json.loads(like.attrs["reading"]) if isinstance(like, pd.DataFrame) else like
        columns = {name: ColumnReading(**entry) for name, entry in record["columns"].items()}
        return TableReading(columns, record.get("separator"), record.get("encoding"))
    except (KeyError, TypeError, ValueError, AttributeError):
        raise InputError(
            "`like` must be a table that `nct.read_table` returned, or the file_reading of a fit "
            "that the command saved."
        ) from None


def _describe_column(column: Column, values: pd.Series, missing: Sequence[Any]) -> ColumnReading:
    """Infer how a column was read, by comparing its raw cells with the parsed `values`."""
    labels = {} if column.metadata.calendar else cells.unique_labels(column.metadata.value_labels)
    missing, missing_codes = list(map(str, missing)), parsing.missing_numbers(missing)
    for code, label in labels.items():  # Record both a missing-value code and its label.
        if code in missing_codes or column.metadata.value_labels[code] in missing:
            missing += [f"{code:.15g}", label]
    uses_labels = bool(_replaced_codes(column, values))
    reading = ColumnReading("number", missing, list(labels.items()), uses_labels)
    # `examples` maps each distinct text in the first rows to the value that it was parsed as.
    is_text = column.values.dtype == object
    pairs = zip(column.values[:10_000], values[:10_000], strict=True) if is_text else ()
    examples = {tidy(cell): value for cell, value in dict(pairs).items() if pd.notna(value)}
    if values.dtype.kind == "M":
        orders = (
            parsing.to_date(text) == date
            for text, date in examples.items()
            if parsing.to_date(text) != parsing.to_date(text, day_first=False)
        )
        return replace(reading, kind="date", day_first=next(orders, None))
    if values.dtype.kind in "if" and values.dropna().isin([0, 1]).all():
        is_yes_no = uses_labels or any(map(is_word, examples))
        return replace(reading, kind="yes_no" if is_yes_no else "binary", uses_labels=is_yes_no)
    if values.dtype.kind in "if":
        marks = (
            "." if parsing.to_float(text, ".") == number else ","
            for text, number in examples.items()
            if "." in text or "," in text
        )
        return replace(reading, decimal=next(marks, None))
    levels = set(map(str, values.dropna().unique()))
    if "NA" not in levels:
        reading = replace(reading, missing=[*missing, "NA"])
    if uses_labels or values.dtype != "category" or values.cat.ordered:
        return replace(reading, kind="text", uses_labels=True)
    has_words = not all(map(is_number, levels))
    return replace(reading, kind="category" if has_words else "code", uses_labels=has_words)


def _read_as_recorded(column: Column, reading: ColumnReading, parser: NumberParser) -> pd.Series:
    """Read a column with the type and coding it had in an earlier file. Raise if that fails."""
    if reading.kind == "id":
        return cells.to_ids(column, parsing.missing_for_ids(reading.missing))
    missing = reading.missing
    column = _with_recorded_coding(cells.dates_as_text(column, missing), reading)
    if column.values.dtype != object and reading.kind in ("number", "binary"):
        return cells.to_values(column, missing, parser)
    distinct = cells.distinct_values(column, missing)
    present = distinct.present
    if reading.kind == "code":
        return cells.to_category(column, [*missing, *distinct.texts[distinct.maybe_missing]])
    if reading.kind == "category":
        labels = cells.without_number_formats(distinct).to_series(distinct.is_missing)
        return labels.astype("category")
    if reading.kind == "text":
        return distinct.to_series(distinct.is_missing)
    if reading.kind == "date":
        dates = parsing.parse_dates(distinct.texts[present].tolist(), reading.day_first)
        if isinstance(dates, list):
            return cells.dates_by_row(distinct, dates, missing)
        index, reason = dates
        raise InputError(f"{distinct.quote(present[index])} {reason}. Write dates as 2021-03-24.")
    if reading.kind == "yes_no":
        # If the earlier file coded "no" as 1, a bare 0 or 1 is ambiguous, so accept only words.
        one_is_no = YES_NO.get(fold(dict(reading.value_labels).get(1))) == 0
        answers = {text: YES_NO[text] for text in YES_NO if not (one_is_no and is_number(text))}
        numbers = np.array([answers.get(text.casefold(), np.nan) for text in distinct.texts])
        if len(unknown := present[np.isnan(numbers[present])]):
            raise InputError(
                f"{distinct.quote(unknown[0])} is neither yes nor no, which this column held "
                f"before. Write yes or no. {cells.LIST_AS_MISSING}"
            )
        return cells.numbers_by_row(distinct, np.where(distinct.is_missing, np.nan, numbers))
    parsed = cells.parse_numbers(distinct, missing, parser)
    if parsed is None:
        raise cells.words_error(distinct, cells.LIST_AS_MISSING)
    return cells.numbers_by_row(distinct, parsed)


def _with_recorded_coding(column: Column, reading: ColumnReading) -> Column:
    """Convert between value labels and codes, so that the cells are as in the earlier file.

    Values are matched by label, so the two files may use different codes for the same answer.
    """
    new_labels = cells.unique_labels(column.metadata.value_labels)
    old_labels = dict(reading.value_labels)
    old_codes = {fold(label): code for code, label in old_labels.items()}
    if reading.kind == "binary":
        old_codes = YES_NO | old_codes
    if not new_labels and not old_codes:
        return Column(column.values, column.place)
    if column.values.dtype != object:
        column = Column(cells.stored_numbers(column, reading.missing), column.place)
    distinct = cells.distinct_values(column, reading.missing)
    recoded = np.array(list(map(int_if_whole, distinct.values)), dtype=object)
    for index in np.flatnonzero(~distinct.is_missing).tolist():
        text = distinct.texts[index]
        code = parsing.to_float(text, ".")
        label = new_labels.get(code, text if code is None else "")
        if reading.uses_labels:
            if label:
                recoded[index] = label
            elif new_labels or fold(text) not in old_codes:  # Keep a number that is a label.
                recoded[index] = old_labels.get(code, recoded[index])
        elif fold(label) in old_codes:
            recoded[index] = int_if_whole(old_codes[fold(label)])
        elif code in new_labels and code not in (0, 1) and reading.kind != "code":
            problem = f"{code:.15g} is labelled {label!r}, but was read as a number, as before"
            warn_at(distinct.place(index), "labelled_number", problem, cells.LIST_AS_MISSING)
    return Column(recoded[distinct.indices], column.place)


def read_assignments(path: str | os.PathLike[str], ids: pd.Series) -> np.ndarray:
    """Read the possible treatment assignments (draws) of a `Sampled` design from a file.

    The file has a column of unit ids called `ids.name`, and a column of 0s and 1s for each draw.
    The result is a boolean array of shape (draws, units), with the units in the order of `ids`.
    """
    from nct_torch.inputs.labels import locate  # Imported late because it loads torch.

    table = read_table(path, ids=[str(ids.name)])
    file_ids = table.pop(ids.name)
    if len(repeated := file_ids[file_ids.duplicated()]):
        raise InputError(f"{path} repeats the ids {some(repeated)}. Give each unit one row.")
    rows = locate(ids.tolist(), file_ids.tolist())
    if len(absent := ids[rows < 0]):
        raise InputError(
            f"{path} has no row for the ids {some(absent)}. Give every unit its draws."
        )
    table = table.iloc[rows]
    if (invalid := np.argwhere(~table.isin([0, 1]).to_numpy())).size:
        row, column = invalid[0]
        raise InputError(
            f"{path}: the draw {table.columns[column]!r} is not 0 or 1 for id "
            f"{some([ids.iloc[row]])}. Recode it, or remove the column."
        )
    return table.to_numpy(bool).T
