"""Any supported file as a grid of cells."""

import re
from collections.abc import Sequence
from pathlib import Path

from nct_torch.errors import InputError, suggest
from nct_torch.io.decoding import decode
from nct_torch.io.delimited import split
from nct_torch.io.excel import excel_grid
from nct_torch.io.grid import Grid
from nct_torch.io.labelled import spss_grid, stata_grid
from nct_torch.io.parquet import parquet_grid
from nct_torch.io.rds import rds_grid
from nct_torch.io.stored import SAVE_AS

_UNSUPPORTED = re.compile(
    r"\.(xlsb|ods|numbers|por|sas7bdat|rda|rdata|mat|np[yz]|pkl|pt|feather|jsonl?|xml|html?|pdf|docx?"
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
    """The rows of the file that are not empty. Options that its format lacks are ignored."""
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
        grid = excel_grid(data, name, sheet, wanted)
    elif data.startswith(b"<stata_dta>") or suffix == ".dta":
        grid = stata_grid(data, name, encoding)
    elif suffix in (".parquet", ".pq") or data[:4] == data[-4:] == b"PAR1":
        grid = parquet_grid(data, name)
    elif data.startswith((b"$FL2", b"$FL3")) or suffix in (".sav", ".zsav"):
        grid = spss_grid(data, name, encoding)
    elif suffix == ".rds":
        grid = rds_grid(data, name, encoding)
    else:
        grid = split(decode(data, name, encoding), name, separator, wanted)
    if grid.header is None:
        grid = grid.without_empty_rows()
    if not len(grid) or not grid.columns:
        raise InputError(f"{name} is empty.")
    return grid


def read_bytes(file: Path) -> bytes:
    try:
        return file.read_bytes()
    except FileNotFoundError:
        hint = suggest(file.name, [other.name for other in file.parent.glob("*")])
        hint = f" {hint}" if hint.startswith("Did") else ""
        raise InputError(f"There is no file {file}.{hint}") from None
    except OSError as error:
        raise InputError(f"{file} cannot be read: {error.strerror}.") from None
