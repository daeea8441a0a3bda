"""Pieces of HTML. Every function escapes the text that it is given."""

import base64
import math
import re
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

import pandas as pd

from nct_torch.report.findings import Findings, headline
from nct_torch.report.paper_table import Cell, PaperTable
from nct_torch.report.words import bare_p, capital, typeset

# Other columns are headed by their names, with spaces for underscores.
HEADERS = {
    "std_error": "Standard error",
    "ci_low": "Interval from",
    "ci_high": "Interval to",
    "p_value": "p-value",
    "n": "Units",
    "rule": "Subgroup",
    "frequency": "Share of draws",
    "at_root": "At the root",
    "in_tree": "In the fitted tree",
    "effective_n": "Effective units",
    "min_probability": "Least probability",
    "mc_error": "Monte Carlo error",
    "std": "Standard deviation",
    "min": "Least",
    "max": "Greatest",
    "z": "z",
}
# The page gives the design check's figures in a table of their own.
_FAILED_CELLS = re.compile(r"(?<=^The design check fails): in cell .*?\)(?=\. )")
_FLAG = re.compile(r"--[a-z][a-z-]*")
_SCREEN_SCALE = 1.25  # type that suits a printed column is small on a screen


def paragraph(text: str, kind: str = "") -> str:
    return f'<p class="{kind}">{escape(text)}</p>' if kind else f"<p>{escape(text)}</p>"


def code(text: str) -> str:
    return f"<pre>{escape(text)}</pre>"


def items(sentences: Iterable[str]) -> str:
    return f"<ul>{''.join(f'<li>{escape(sentence)}</li>' for sentence in sentences)}</ul>"


def beside(*parts: str) -> str:
    """Side by side where there is room."""
    return f'<div class="beside">{"".join(f"<div>{part}</div>" for part in parts)}</div>'


def picture(svg: bytes, description: str, inches: float) -> str:
    """Browsers that lack matplotlib's font fall back on any without serifs."""
    svg = re.sub(rb"(style=\"[^\"]*font(?:-family)?: [^;\"]*)", rb"\1, sans-serif", svg)
    source = f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}"
    size = f"--printed:{inches:.2f}in;width:{inches * _SCREEN_SCALE:.2f}in"
    image = f'<img alt="{escape(description)}" style="{size}" src="{source}">'
    return f'<div class="wide">{image}</div>'


def _cell(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        if not value or abs(value) >= 1000:
            return f"{value:z,.0f}"
        return "" if math.isnan(value) else f"{value:#.3g}".rstrip(".")
    return f"{value:,}" if isinstance(value, int) else str(value)


def _row(cells: Sequence[Cell], styles: Sequence[str], tag: str) -> str:
    parts = (
        f'<{tag} style="{style}">{"<br>".join(map(escape, cell))}</{tag}>'
        for cell, style in zip(cells, styles, strict=True)
    )
    return f"<tr>{''.join(parts)}</tr>"


def _grid(
    header: Sequence[str], blocks: Iterable[Iterable[Sequence[Cell]]], styles: Sequence[str]
) -> str:
    sides = [style.partition(";")[0] for style in styles]
    parts = [f"<thead>{_row([[name] for name in header], sides, 'th')}</thead>"]
    for block in blocks:
        parts += ["<tbody>", *(_row(row, styles, "td") for row in block), "</tbody>"]
    return '<div class="wide"><table>{}</table></div>'.format("\n".join(parts))


_WORDS = "text-align:left"
_FIGURES = "text-align:right;white-space:nowrap"


def grid(rows: Sequence[Sequence[str]], *, drawn: bool = False) -> str:
    """A header, then rows of a name and figures. With `drawn`, names hold the lines of a tree."""
    header, *body = rows
    first = f"{_WORDS};white-space:pre;font-family:monospace" if drawn else _WORDS
    cells = [[[text] for text in row] for row in body]
    return _grid(header, [cells], [first, *[_FIGURES] * (len(header) - 1)])


def table(frame: pd.DataFrame) -> str:
    """A DataFrame, with headers in words."""
    header = [HEADERS.get(name, capital(name.replace("_", " "))) for name in map(str, frame)]
    columns = [
        [[(bare_p if name == "p_value" else _cell)(value)] for value in column.tolist()]
        for name, column in frame.items()
    ]
    styles = [_FIGURES if dtype.kind in "iuf" else _WORDS for dtype in frame.dtypes]
    return _grid(header, [zip(*columns, strict=True)], styles)


def paper_table(source: PaperTable) -> str:
    blocks = [[[[typeset(row[0][0])], *row[1:]] for row in block] for block in source.blocks]
    styles = [_WORDS, *[_FIGURES] * (len(source.header) - 1)]
    return _grid(source.header, blocks, styles) + paragraph(" ".join(source.notes), "note")


def _warning(text: str) -> str:
    first = headline(text)
    rest = escape(_FAILED_CELLS.sub("", text).removeprefix(first))
    rest = _FLAG.sub(r"<code>\g<0></code>", rest)
    return f"<li><strong>{escape(first)}</strong>{rest}</li>"


def findings(found: Findings) -> str:
    """What was found and what to doubt, without the verdict. Warnings come before all else."""
    statements = items(map(typeset, found.statements))
    title = "What was found, subject to those doubts" if found.warnings else "What was found"
    parts = [f'<div class="found"><h2>{title}</h2>{statements}</div>']
    doubts = "".join(map(_warning, [*found.warnings, *found.cautions]))
    kind = "warning" if found.warnings else "caution"
    if doubts:
        box = f'<div class="{kind}"><h2>What to doubt</h2><ul>{doubts}</ul></div>'
        parts.insert(0 if found.warnings else 1, box)
    return "".join(parts)


def for_notebook(parts: Iterable[str]) -> str:
    """The class keeps notebooks from reading dollar signs as mathematics."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
