"""Tables as CSV and JSON."""

import json
import math
import re
from typing import Any

import pandas as pd

_FORMULA = re.compile(r"[\t\r]|\s*(?![+-]?\d+(\.\d+)?$)[=+@-]")


def _inert(value: Any) -> Any:
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value


def as_csv(table: pd.DataFrame) -> str:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front."""
    safe = table.apply(
        lambda column: column if column.dtype.kind in "biuf" else column.astype(object).map(_inert)
    )
    return safe.rename(columns=_inert).to_csv(index=False, lineterminator="\n")


def csv_file(table: pd.DataFrame) -> bytes:
    """With a byte-order mark, without which Excel misreads anything but ASCII."""
    return as_csv(table).encode("utf-8-sig")


def as_json(table: pd.DataFrame) -> str:
    """A list of rows, at full precision. What is missing or infinite is null."""

    def plain(value: Any) -> Any:
        return (
            None
            if value is pd.NA or (isinstance(value, float) and not math.isfinite(value))
            else value
        )

    rows = [{name: plain(value) for name, value in row.items()} for row in table.to_dict("records")]
    return (
        "[\n"
        + ",\n".join(json.dumps(row, ensure_ascii=False, default=str) for row in rows)
        + "\n]\n"
    )
