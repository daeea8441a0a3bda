"""A report as it is put together: one page, and the tables and figures that go beside it."""

from html import escape
from importlib.resources import files
from typing import Any

import pandas as pd

from nct_torch.report import html
from nct_torch.report.drawing import freeze_layout, render, stamp
from nct_torch.report.findings import Findings, Provenance
from nct_torch.report.paper_table import PaperTable


class Report:
    """Everything stays in memory, so that a failure leaves the folder as it was.

    Attributes:
        lead: the HTML that stands beside the findings on the first screen, such as the tree.
        tables: those to write as CSV, by the name of their file.
        files: the other files, by name.
    """

    def __init__(self, provenance: Provenance):
        self.provenance = provenance
        self.lead = ""
        self.tables: dict[str, pd.DataFrame] = {}
        self.files: dict[str, bytes] = {}
        self._open: list[str] = []
        self._folded: list[str] = []

    def section(self, heading: str, *parts: str, folded: bool = False) -> None:
        """Add parts that are HTML already. Folded sections follow all the open ones."""
        title = f"<h2>{escape(heading)}</h2>"
        body = "\n".join(parts)
        if folded:
            self._folded.append(f"<details><summary>{title}</summary>\n{body}</details>")
        else:
            self._open.append(f"<section>{title}\n{body}</section>")

    def figure(self, name: str, ax: Any, description: str, *, estimates: bool = True) -> str:
        """Add NAME.png and NAME.pdf, and return the figure as HTML.

        A figure that shows `estimates` is stamped with their provenance, if it is not yet.
        """
        figure = ax.figure
        if estimates and not getattr(figure, "stamped", False):
            stamp(ax, self.provenance)
        freeze_layout(figure)
        for kind in ("png", "pdf"):
            self.files[f"{name}.{kind}"] = render(figure, kind)
        return html.picture(render(figure, "svg"), description, figure.get_figwidth())

    def csv(self, name: str, table: pd.DataFrame, *, estimates: bool = True) -> None:
        """Add NAME.csv. A table of `estimates` gains the columns of their provenance."""
        self.tables[f"{name}.csv"] = self.provenance.added_to(table) if estimates else table

    def paper_table(self, name: str, table: PaperTable) -> str:
        """Add NAME.tex and NAME.md, and return the table as HTML."""
        self.files[f"{name}.tex"] = table.latex().encode()
        self.files[f"{name}.md"] = table.markdown().encode()
        return html.paper_table(table)

    def page(self, title: str, findings: Findings) -> str:
        """A whole document that needs no other file and runs no script."""
        style = files(__package__).joinpath("report.css").read_text(encoding="utf-8")
        verdict = "verdict doubted" if findings.warnings else "verdict"
        lines = [
            '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{escape(title)}</title><style>{style}</style></head><body>",
            f'<header class="{"with-figure" if self.lead else "plain"}">',
            f"<div><h1>{escape(title)}</h1>{html.paragraph(findings.verdict, verdict)}</div>",
            f'<div class="findings">{html.findings(findings)}</div>',
            f'<div class="lead">{self.lead}</div></header>',
            *self._open,
            *self._folded,
            "</body></html>\n",
        ]
        return "\n".join(lines)
