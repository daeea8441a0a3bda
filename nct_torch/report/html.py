"""Pieces of HTML. Every function escapes the text that it is given."""

import base64
import math
import re
from collections.abc import Iterable, Sequence
from html import escape
from importlib.resources import files
from typing import Any

import pandas as pd

from nct_torch.report.rules import TreeView
from nct_torch.report.text import tree_rows


def paragraph(text: str, kind: str = "") -> str:
    return f'<p class="{kind}">{escape(text)}</p>' if kind else f"<p>{escape(text)}</p>"


def code(text: str) -> str:
    return f"<pre>{escape(text)}</pre>"


def picture(svg: bytes, description: str) -> str:
    """Browsers that lack matplotlib's font fall back on any without serifs."""
    svg = re.sub(rb"(style=\"[^\"]*font(?:-family)?: [^;\"]*)", rb"\1, sans-serif", svg)
    source = f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}"
    return f'<div class="wide"><img alt="{escape(description)}" src="{source}"></div>'


def _cell(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        if not value or abs(value) >= 1000:
            return f"{value:z,.0f}"
        return "" if math.isnan(value) else f"{value:#.3g}".rstrip(".")
    return f"{value:,}" if isinstance(value, int) else str(value)


def _grid(rows: Sequence[Sequence[str]], styles: Sequence[str]) -> str:
    def line(row: Sequence[str], tag: str) -> str:
        cells = (
            f'<{tag} style="{style}">{escape(text)}</{tag}>'
            for text, style in zip(row, styles, strict=True)
        )
        return f"<tr>{''.join(cells)}</tr>"

    body = "\n".join(line(row, "td") for row in rows[1:])
    return f'<div class="wide"><table><thead>{line(rows[0], "th")}</thead><tbody>{body}</tbody></table></div>'


def table(frame: pd.DataFrame) -> str:
    columns = [[str(name), *map(_cell, column.tolist())] for name, column in frame.items()]
    styles = [
        f"text-align:{'right;white-space:nowrap' if kind.kind in 'iuf' else 'left'}"
        for kind in frame.dtypes
    ]
    return _grid(list(zip(*columns, strict=True)), styles)


def tree_html(view: TreeView, heading: str, effects: Sequence[str], notes: Sequence[str]) -> str:
    """The text tree as a table. The class keeps notebooks from reading dollar signs as mathematics."""
    rows, node_notes = tree_rows(view, effects)
    styles = [
        "text-align:left;white-space:pre;font-family:monospace",
        *["text-align:right"] * (len(rows[0]) - 1),
    ]
    parts = [paragraph(heading), _grid(rows, styles), *map(paragraph, [*node_notes, *notes])]
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def page(title: str, opening: Iterable[str], sections: dict[str, list[str]]) -> str:
    """A whole document that needs no other file. `opening` and the sections' parts are HTML already."""
    style = files(__package__).joinpath("report.css").read_text(encoding="utf-8")
    body = [f"<h1>{escape(title)}</h1>", *opening]
    for heading, parts in sections.items():
        body += [f"<h2>{escape(heading)}</h2>", *parts]
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
    )
    head += f"<title>{escape(title)}</title><style>{style}</style>"
    return "\n".join(
        [f'<!doctype html>\n<html lang="en"><head>{head}</head><body>', *body, "</body></html>\n"]
    )
