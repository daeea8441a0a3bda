"""A text file's bytes as text."""

import codecs
import re
import unicodedata

from nct_torch.errors import InputError, warn

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")
_MEND = (
    "Give `encoding` (--encoding), such as cp1252, cp1250, cp1251 or gbk, or save the file as "
    "UTF-8."
)


def decode(data: bytes, name: str, encoding: str | None) -> str:
    """The text of the file `name`, with `\\n` line ends. A byte-order mark overrules `encoding`."""
    declared = next((codec for mark, codec in _MARKS if data.startswith(mark)), encoding)
    codec = declared or _unmarked_utf16(data) or "utf-8"
    if _CONTROL.search(_decode(data[:4096], codec, "replace")):
        raise InputError(
            f"{name} is not {codec} text. Save it as CSV, Excel (.xlsx), Stata (.dta) or Parquet; "
            "if it is text, give its `encoding` (--encoding)."
        )
    try:
        text = _decode(data, codec, "strict")
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(codec, "replace").count("\n") + 1
        problem = f"{name}, line {line} is not {codec} text."
        if codec != "utf-8" or declared:
            raise InputError(f"{problem} {_MEND}") from None
        text = _assume_western(data, error.start, problem)
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.replace("\ufeff", ""))
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def _decode(data: bytes, codec: str, errors: str) -> str:
    try:
        return data.decode(codec, errors)
    except LookupError:
        raise InputError(f"There is no encoding {codec!r}. {_MEND}") from None


def _unmarked_utf16(data: bytes) -> str | None:
    """UTF-16 without a mark shows as a zero byte beside every digit and separator."""
    even = data[0:4096:2].count(0)
    odd = data[1:4096:2].count(0)
    if max(even, odd) <= max(min(len(data), 4096) // 8, 8 * min(even, odd)):
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def _assume_western(data: bytes, position: int, problem: str) -> str:
    salvaged = data.decode("utf-8", "ignore")
    if len(salvaged) - len(salvaged.encode("ascii", "ignore")) > len(data) - len(salvaged.encode()):
        raise InputError(
            f"{problem} Most of the file is UTF-8: retype that line, or save the file again."
        )
    try:
        text = data.decode("cp1252")
    except UnicodeDecodeError:
        raise InputError(f"{problem} {_MEND}") from None
    sample = text[
        max(position - 12, text.rfind("\n", 0, position) + 1) : position + 12
    ].splitlines()[0]
    warn(
        f"{problem} The code page cp1252 (Western European) was assumed, which gives {sample!r}. "
        f"{_MEND}"
    )
    return text
