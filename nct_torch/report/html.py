"""Build the HTML page, escaping all plain text, and collect the files that are saved with it."""

import base64
import re
from collections.abc import Iterable
from dataclasses import replace
from html import escape
from importlib.resources import files
from typing import Any

import pandas as pd

from nct_torch.errors import Finding
from nct_torch.io.writing import csv_file
from nct_torch.report.drawing import add_footnote, area_above_warnings, freeze_layout, render
from nct_torch.report.findings import Findings, Provenance
from nct_torch.report.text_table import TextTable
from nct_torch.report.words import typeset

_SCREEN_SCALE = 1.25  # Figures are enlarged on screen, where their printed size is hard to read.


def paragraph(text: str, css_class: str = "") -> str:
    attribute = f' class="{css_class}"' if css_class else ""
    return f"<p{attribute}>{escape(typeset(text))}</p>"


def items(sentences: Iterable[str]) -> str:
    """Return a bulleted list. The headline of each `Finding` is in bold."""

    def item(text: str) -> str:
        if isinstance(text, Finding):
            return f"<li><strong>{escape(text.headline)}.</strong> {escape(text.detail)}</li>"
        return f"<li>{escape(typeset(text))}</li>"

    return f"<ul>{''.join(map(item, sentences))}</ul>"


def beside(*parts: str) -> str:
    """Place pieces of HTML side by side, if the window is wide enough."""
    return f'<div class="beside">{"".join(f"<div>{part}</div>" for part in parts)}</div>'


def _image(svg: bytes, description: str, inches: float) -> str:
    # Browsers that lack matplotlib's font should fall back on a sans serif one.
    svg = re.sub(rb"(style=\"[^\"]*font(?:-family)?: [^;\"]*)", rb"\1, sans-serif", svg)
    source = f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}"
    size = f"--printed:{inches:.2f}in;width:{inches * _SCREEN_SCALE:.2f}in"
    image = f'<img alt="{escape(description)}" style="{size}" src="{source}">'
    return f'<div class="wide">{image}</div>'


def table(frame: pd.DataFrame, caption: str = "") -> str:
    return TextTable.from_frame(frame, caption).html()


def for_notebook(heading: str, findings: Findings, *parts: str) -> str:
    """Return a model's display in a notebook: its heading, its findings and then `parts`."""
    lists = [paragraph(f"{title}:") + items(texts) for _, title, texts in findings.sections()]
    opening = f"{paragraph(f'{heading}.')}<strong>{paragraph(findings.verdict)}</strong>"
    # These classes stop the notebook from reading dollar signs as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join([opening, *lists, *parts])}</div>'


class Report:
    """A report while it is being put together.

    Nothing is written to disk here, so an error leaves the user's folder unchanged. Tables and
    figures that are saved as separate files carry the warnings. Their copies on the HTML page do
    not, because the page lists the warnings at the top.

    Attributes:
        lead: the HTML that stands beside the findings on the first screen, such as the tree.
        files: the contents of each file, by its name.
    """

    def __init__(self, provenance: Provenance):
        self.provenance = provenance
        self.lead = ""
        self.files: dict[str, bytes] = {}
        self._open_sections: list[str] = []
        self._folded_sections: list[str] = []

    def section(self, heading: str, *parts: str, folded: bool = False) -> None:
        """Add a section whose `parts` are HTML. Folded sections come after all the open ones."""
        title = f"<h2>{escape(heading)}</h2>"
        body = "\n".join(parts)
        if folded:
            self._folded_sections.append(f"<details><summary>{title}</summary>\n{body}</details>")
        else:
            self._open_sections.append(f"<section>{title}\n{body}</section>")

    def figure(self, name: str, ax: Any, description: str, *, estimates: bool = True) -> str:
        """Add the files NAME.png and NAME.pdf, and return the figure as HTML.

        If `estimates` is true, add a footnote with the method and warnings, unless there is one.
        """
        figure = ax.figure
        if estimates and not getattr(figure, "has_footnote", False):
            add_footnote(ax, self.provenance)
        freeze_layout(figure)
        for file_format in ("png", "pdf"):
            self.files[f"{name}.{file_format}"] = render(figure, file_format)
        svg = render(figure, "svg", bbox_inches=area_above_warnings(figure))
        return _image(svg, description, figure.get_figwidth())

    def csv(self, name: str, table: pd.DataFrame, *, estimates: bool = True) -> None:
        """Add NAME.csv. If `estimates` is true, append columns with the estimator and warnings."""
        table = self.provenance.added_to(table) if estimates else table
        self.files[f"{name}.csv"] = csv_file(table)

    def paper_table(self, name: str, table: TextTable) -> str:
        """Add the files NAME.tex and NAME.md, and return the table as HTML."""
        self.files[f"{name}.tex"] = table.latex().encode()
        self.files[f"{name}.md"] = table.markdown().encode()
        notes = [note for note in table.notes if note != self.provenance.in_doubt()]
        return replace(table, notes=notes, caption="").html()

    def page(self, title: str, findings: Findings) -> str:
        """Return the whole HTML document, which needs no other file and runs no script."""
        style = files(__package__).joinpath("report.css").read_text(encoding="utf-8")
        verdict = paragraph(findings.verdict, "verdict doubted" if findings.warnings else "verdict")
        lists = [
            f'<div class="{kind}"><h2>{heading}</h2>{items(sentences)}</div>'
            for kind, heading, sentences in findings.sections()
        ]
        lines = [
            '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{escape(title)}</title><style>{style}</style></head><body>",
            f'<header class="{"with-figure" if self.lead else "plain"}">',
            f"<div><h1>{escape(title)}</h1>{verdict}</div>",
            f'<div class="findings">{"".join(lists)}</div>',
            f'<div class="lead">{self.lead}</div></header>',
            *self._open_sections,
            *self._folded_sections,
            "</body></html>\n",
        ]
        return "\n".join(lines)
