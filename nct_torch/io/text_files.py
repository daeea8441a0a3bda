"""Reading delimited text: detecting its encoding and its separator, and splitting it into cells."""

import codecs
import csv
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from nct_torch.errors import InputError
from nct_torch.io.grid import SAVE_AS, FileOptions, Grid, fold, tidy, warn_at
from nct_torch.io.parsing import is_number

# UTF-32 is tested first because its little-endian byte-order mark starts with UTF-16's mark.
_BYTE_ORDER_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8": (codecs.BOM_UTF8,),
}
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x19]")
_GIVE_ENCODING = (
    "Give `encoding`, such as cp1252, cp1250, cp1251 or gbk, or save the file as UTF-8."
)
# The comma has the lowest priority, because commas may also be decimal marks.
_SEPARATORS = ("\t", ";", "|", ",")
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?[,;\t ]*', re.IGNORECASE)  # Excel's "sep=;" line.
_R_TABLE_HEADER = re.compile(r'"[^"]*"( "[^"]*")+')
_QUOTED_TEXT_OR_TIMESTAMP = re.compile(r'("(?:\\"|[^"])*")|\d{4}-\d\d-\d\d \d\d:\d\d[0-9:.]*')


def decode(data: bytes, name: str, encoding: str | None) -> str:
    """Return a file's text with Unix line ends. A byte-order mark overrides `encoding`."""
    marked = (codec for codec, marks in _BYTE_ORDER_MARKS.items() if data.startswith(marks))
    declared = next(marked, encoding)
    codec = declared or _detect_utf16(data) or "utf-8"
    try:
        if _CONTROL_CHARACTER.search(data[:4096].decode(codec, "replace")):
            raise InputError(
                f"{name} is not {codec} text. {SAVE_AS} If it is text, give `encoding`."
            )
        text = data.decode(codec)
    except LookupError:
        raise InputError(f"There is no encoding {codec!r}. {_GIVE_ENCODING}") from None
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(codec, "replace").count("\n") + 1
        place = f"{name}, line {line}"
        if codec != "utf-8" or declared:
            raise InputError(f"{place} is not {codec} text. {_GIVE_ENCODING}") from None
        text = _decode_as_western(data, error.start, place)
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.replace("\ufeff", ""))
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def _detect_utf16(data: bytes) -> str | None:
    """Recognise UTF-16 without a byte-order mark by the zero byte beside each ASCII character."""
    even_zeros = data[0:4096:2].count(0)
    odd_zeros = data[1:4096:2].count(0)
    if max(even_zeros, odd_zeros) <= max(min(len(data), 4096) // 8, 8 * min(even_zeros, odd_zeros)):
        return None
    return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"


def _decode_as_western(data: bytes, bad_byte: int, place: str) -> str:
    """Decode a file as cp1252 and warn. `bad_byte` is the index of its first non-UTF-8 byte."""
    valid = data.decode("utf-8", "ignore")
    valid_non_ascii = len(valid) - len(valid.encode("ascii", "ignore"))
    if valid_non_ascii > len(data) - len(valid.encode()):
        raise InputError(
            f"{place} is not utf-8 text. Most of the file is UTF-8, so retype that line or save "
            "the file again."
        )
    try:
        text = data.decode("cp1252")
    except UnicodeDecodeError:
        raise InputError(f"{place} is not utf-8 text. {_GIVE_ENCODING}") from None
    start = max(bad_byte - 12, text.rfind("\n", 0, bad_byte) + 1)
    sample = text[start : bad_byte + 12].splitlines()[0]
    problem = f"this is not UTF-8, so cp1252 (Western European) was assumed, which gives {sample!r}"
    warn_at(place, "encoding_assumed", problem, _GIVE_ENCODING)
    return text


def text_grid(data: bytes, name: str, options: FileOptions, wanted: Sequence[str]) -> Grid:
    """Return the cells of a text file. The `wanted` column names help to detect the separator."""
    lines = decode(data, name, options.encoding).split("\n")
    # Text that was copied from Markdown may still have the lines that open and close a code block.
    lines = ["" if line.startswith("```") else line for line in lines]
    separator = options.separator
    if declaration := _SEPARATOR_LINE.fullmatch(lines[0]):
        separator = separator or declaration[1]
        lines[0] = ""
    separator = separator or _detect_separator(lines, wanted, options.earlier_separator)
    separator = _SEPARATOR_NAMES.get(separator, separator)
    if len(separator) != 1 or separator in '"\n\r':
        raise InputError(f"`separator` must be one character, 'tab' or 'space', not {separator!r}.")
    if separator == " " and _R_TABLE_HEADER.fullmatch(lines[0].strip()):
        # R's write.table does not quote a timestamp, although it contains a space.
        add_quotes = _QUOTED_TEXT_OR_TIMESTAMP.sub
        lines = [add_quotes(lambda match: match[1] or f'"{match[0]}"', line) for line in lines]
    try:
        grid = _split_lines(lines, name, separator)
    except InputError:
        # Try again, allowing spaces after a closing quotation mark, and R's \" inside a cell.
        padding = re.compile(f'"[ \u00a0]+(?={re.escape(separator)}|$)')
        repaired = [padding.sub('"', line.replace('\\"', '""')) for line in lines]
        grid = _split_lines(repaired, name, separator)
    return _with_r_row_names(grid, lines)


def _csv_reader(lines: Iterable[str], separator: str, *, strict: bool) -> Any:
    terminated = (f"{line.strip() if separator == ' ' else line}\n" for line in lines)
    return csv.reader(terminated, delimiter=separator, skipinitialspace=True, strict=strict)


def _detect_separator(lines: list[str], wanted: Sequence[str], extra: str | None) -> str:
    """Return the separator that best splits the first 200 lines. `extra` is one more candidate."""
    sample = list(islice((line for line in lines if line.strip() and line[:2] != "# "), 200))
    if sample and _R_TABLE_HEADER.fullmatch(sample[0].strip()):
        return " "
    names = set(map(fold, wanted))

    def score(separator: str) -> tuple[int, int]:
        """Score a separator by a pair of counts. The first count takes priority.

        The first is the largest number of `wanted` names found in one row. The second is the number
        of rows with several cells, where rows of the most common width count twice.
        """
        try:
            rows = list(_csv_reader(sample, separator, strict=False))
        except csv.Error:
            return 0, 0
        widths = Counter(len(row) for row in rows if len(row) > 1)
        matches = [len(names.intersection(map(fold, row))) for row in rows[:50] if names]
        return max(matches, default=0), widths.total() + max(widths.values(), default=0)

    candidates = [*_SEPARATORS, extra] if extra and extra != " " else _SEPARATORS
    scores = {separator: score(separator) for separator in candidates}
    best = max(scores, key=scores.__getitem__)
    n_names, n_split = scores[best]
    # Spaces also occur inside cells, so a space is chosen only if it beats the other separators.
    if n_split < len(sample) and score(" ") > (n_names, math.inf if n_names else n_split):
        return " "
    return best if n_split else ","


def _split_lines(lines: list[str], name: str, separator: str) -> Grid:
    reader = _csv_reader(lines, separator, strict=True)
    cells = [""]  # All cells in one list. The blank at index 0 is used to pad short rows.
    row_widths = []
    first_lines = [1]  # The line on which each row starts. A quoted cell may span several lines.
    try:
        for row in reader:
            cells += row
            row_widths.append(len(row))
            first_lines.append(reader.line_num + 1)
    except csv.Error:
        raise InputError(
            f'{name}, line {first_lines[-1]}: a quotation mark (") opens a cell and does not '
            "close at its end. Close or remove it, or give the right `separator`."
        ) from None
    flat = np.array(cells, dtype=object)
    widths = np.array(row_widths)
    if len(widths) * widths.max() > max(100 * len(flat), 10**7):
        raise InputError(
            f"{name}, line {first_lines[widths.argmax()]} has {widths.max():,} cells, far more "
            "than the other lines. Correct it, or give the right `separator`."
        )
    starts = 1 + np.cumsum(widths) - widths
    columns = [flat[np.where(index < widths, starts + index, 0)] for index in range(widths.max())]
    return Grid(name, columns, np.array(first_lines[:-1]), separator=separator, widths=widths)


def _with_r_row_names(grid: Grid, lines: list[str]) -> Grid:
    """Detect a header that is one cell short, as R's write.table writes it, and pad it."""
    assert grid.widths is not None
    rows = np.flatnonzero(grid.widths)
    width = len(grid.columns)
    if len(rows) < 2 or grid.widths[rows[0]] != width - 1 or (grid.widths[rows[1:]] < width).any():
        return grid
    header = grid.row(rows[0])[:-1]
    body = grid.take(rows[1:])
    row_names = body.columns[0]
    if not all(header) or not any(map(tidy, body.columns[-1])) or len(set(row_names)) < len(body):
        return grid
    raw_lines = [lines[number - 1].strip() for number in grid.lines[rows].tolist()]
    quoted = all(line.startswith('"') for line in raw_lines)
    # Without quotes, a short first line may not be a header, but a title, an edge or matrix labels.
    is_title = header[0][0] in "#%" or body.lines[0] > grid.lines[rows[0]] + 1
    numbered = grid.separator in (" ", "\t") and all(map(str.isdecimal, row_names))
    if width < 3 or not (quoted or (numbered and not is_title and not any(map(is_number, header)))):
        return grid
    every_cell_quoted = all(line.count('"') >= 2 * width for line in raw_lines[1:])
    if not quoted or (every_cell_quoted and grid.separator != " "):
        problem = "the header is one cell short, so the first column was taken for R's row names"
        remedy = "If that is wrong, give every column a name."
        warn_at(grid.place(rows[0]), "row_names_assumed", problem, remedy)
    return replace(body, header=["", *header])
