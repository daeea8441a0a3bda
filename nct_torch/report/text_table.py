"""A table of formatted text, and its layout for the terminal, HTML, LaTeX and Markdown."""

import html
import math
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

import pandas as pd

from nct_torch.report import words
from nct_torch.report.words import TERMINAL_WIDTH, one_line, text_width, typeset, wrap

Row = Sequence[str]

# Headers for these DataFrame columns. Other columns use their names, with spaces for underscores.
_COLUMN_HEADERS = {
    "std_error": "Standard error",
    "ci_low": "Interval from",
    "ci_high": "Interval to",
    "p_value": "p",
    "frequency": "Share of draws",
    "at_root": "At the root",
    "in_tree": "In the fitted tree",
}
_LATEX_ESCAPES = {
    **{character: f"\\{character}" for character in "_%&$#{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': "''",
    "“": "``",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "<": "$<$",
    ">": "$>$",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "−": "$-$",
}
_MINUS_SIGN = re.compile(r"(?<![\w)\]-])-(?=\d)")
_OPENING_QUOTE = re.compile(r'(?<![^ (])"')
_UNSUPPORTED_BY_PDFLATEX = re.compile("[^\x00-\u017f\u2013\u2014\u2018\u2019\u201c\u201d\u20ac]")
_MARKDOWN_SYNTAX = re.compile(r"[\\`*_$|&~^@]|<(?! )|\](?=[(\[:])")

_MAX_UNBROKEN_LENGTH = 16  # HTML cells of up to this many characters are kept on one line.

# These limits keep a table inside the text area of LaTeX's article class.
_MAX_LABEL_WIDTH = 26
_MAX_EFFECT_COLUMNS = 2
_MAX_LINES_PER_PAGE = 35


def escape_latex(text: str) -> str:
    printed = _OPENING_QUOTE.sub("“", _MINUS_SIGN.sub("−", typeset(one_line(text))))
    escaped = "".join(_LATEX_ESCAPES.get(character, character) for character in printed)
    return escaped.replace("--", "-{}-")


def escape_markdown(text: str) -> str:
    return _MARKDOWN_SYNTAX.sub(r"\\\g<0>", typeset(one_line(text)))


def _latex_cell(cell: str) -> str:
    lines = r"\\".join(map(escape_latex, cell.split("\n")))
    return rf"\begin{{tabular}}[t]{{@{{}}c@{{}}}}{lines}\end{{tabular}}" if "\n" in cell else lines


def _format_value(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if not isinstance(value, float):
        return f"{value:,}" if isinstance(value, int) else one_line(str(value))
    if not math.isfinite(value):
        return "" if math.isnan(value) else "unbounded"
    return f"{value:#.3g}".rstrip(".") if 0 < abs(value) < 1000 else f"{value:z,.0f}"


@dataclass(frozen=True)
class TextTable:
    """A table of plain text, which each output format escapes in its own way.

    A newline in a cell marks where the cell may be broken, such as between an estimate and its
    interval. Remove stray newlines from users' labels with `one_line` first.

    Attributes:
        blocks: the rows, in blocks that are separated by horizontal rules.
        notes: the sentences below the table.
        leading_columns: the number of left columns to repeat when a wide LaTeX table is divided.
        text_columns: the columns that are aligned left. The others hold numbers.
        indented: whether to preserve the spaces in the first column, as for a printed tree.
    """

    header: Row
    blocks: Sequence[Sequence[Row]]
    notes: Sequence[str] = ()
    caption: str = ""
    leading_columns: int = 1
    text_columns: Collection[int] = (0,)
    indented: bool = False

    @classmethod
    def from_frame(cls, frame: pd.DataFrame, caption: str = "") -> "TextTable":
        """Format a DataFrame with readable headers and rounded numbers."""
        names = list(map(str, frame))
        columns = [
            map(words.format_p_cell if name == "p_value" else _format_value, values)
            for name, values in frame.items()
        ]
        return cls(
            [_COLUMN_HEADERS.get(n, words.upper_first(n.replace("_", " "))) for n in names],
            [list(zip(*columns, strict=True))],
            caption=caption,
            text_columns=[k for k, dtype in enumerate(frame.dtypes) if dtype.kind not in "iuf"],
        )

    def _rows(self, line_break: str = " ") -> list[list[str]]:
        rows = (row for block in self.blocks for row in block)
        return [[cell.replace("\n", line_break) for cell in row] for row in rows]

    def _aligned_lines(self, rows: Sequence[Row]) -> list[str]:
        lines: list[Row] = []
        for row in [self.header, *rows]:
            lines += zip_longest(*(cell.split("\n") for cell in row), fillvalue="")
        widths = [max(map(text_width, column)) for column in zip(*lines, strict=True)]

        def pad(column: int, cell: str) -> str:
            gap = " " * (widths[column] - text_width(cell))
            return cell + gap if column in self.text_columns else gap + cell

        return ["  ".join(pad(*item) for item in enumerate(line)).rstrip() for line in lines]

    def text(self) -> str:
        """Format the table for a terminal. Cells are wrapped only if the table is too wide."""
        lines = self._aligned_lines(self._rows())
        if max(map(text_width, lines)) > TERMINAL_WIDTH:
            rows = self._rows("\n")
            excess = max(map(text_width, self._aligned_lines(rows))) - TERMINAL_WIDTH
            if excess > 0 and not self.indented:
                column = max(self.text_columns)
                width = max(max(text_width(row[column]) for row in rows) - excess, 30)
                for row in rows:
                    row[column] = wrap(row[column], width - 2).replace("\n", "\n  ")
            lines = self._aligned_lines(rows)
        notes = words.paragraphs(filter(None, self.notes))
        parts = [wrap(self.caption, TERMINAL_WIDTH), "\n".join(lines), notes]
        return "\n\n".join(filter(None, parts))

    def _html_row(self, row: Row, tag: str) -> str:
        cells = []
        for column, cell in enumerate(row):
            is_text = column in self.text_columns
            style = "text-align:left" if is_text else "text-align:right"
            if tag == "td" and is_text and self.indented:
                style += ";white-space:pre;font-family:monospace"
            elif tag == "td" and (not is_text or len(cell) <= _MAX_UNBROKEN_LENGTH):
                style += ";white-space:nowrap"
            content = html.escape(typeset(cell)).replace("\n", "<br>")
            cells.append(f'<{tag} style="{style}">{content}</{tag}>')
        return f"<tr>{''.join(cells)}</tr>"

    def html(self) -> str:
        """Return the table as HTML. Its styles are inline, so that a notebook shows them too."""
        lines = [f'<p class="caption">{html.escape(self.caption)}</p>'] if self.caption else []
        lines.append(f'<div class="wide"><table><thead>{self._html_row(self.header, "th")}</thead>')
        for block in self.blocks:
            lines += ["<tbody>", *(self._html_row(row, "td") for row in block), "</tbody>"]
        lines.append("</table></div>")
        if any(self.notes):
            lines.append(f'<p class="note">{html.escape(" ".join(self.notes))}</p>')
        return "\n".join(lines)

    def markdown(self) -> str:
        header, *body = [list(map(escape_markdown, row)) for row in [self.header, *self._rows()]]
        alignments = [":--", *["--:"] * (len(header) - 1)]
        table = "\n".join(f"| {' | '.join(row)} |" for row in [header, alignments, *body])
        notes = escape_markdown(" ".join(self.notes))
        return f"**{escape_markdown(self.caption)}**\n\n{table}\n\n{notes}\n"

    def _pages(self) -> list[list[list[Row]]]:
        """Divide the rows into pages, each a list of blocks. A block may span several pages."""
        pages: list[list[list[Row]]] = [[]]
        lines_used = 0.0
        for block in self.blocks:
            pages[-1].append([])
            for row in block:
                height = max(map(words.count_lines, [wrap(row[0], _MAX_LABEL_WIDTH), *row])) + 0.5
                if lines_used and lines_used + height > _MAX_LINES_PER_PAGE:
                    pages.append([[]])
                    lines_used = 0
                pages[-1][-1].append(row)
                lines_used += height
        return [[block for block in page if block] for page in pages]

    def _tabular(self, blocks: list[list[Row]], columns: Sequence[int]) -> list[str]:
        """Return the lines of one `tabular` environment, for some rows and columns."""
        wraps = max(text_width(row[0]) for row in self._rows()) > _MAX_LABEL_WIDTH

        def line(row: Row) -> str:
            cells = " & ".join(_latex_cell(row[column]) for column in columns)
            return (r"\raggedright " if wraps else "") + cells + r" \\"

        alignments = (r"p{0.35\linewidth}" if wraps else "l") + "r" + "c" * (len(columns) - 2)
        header = [
            wrap(name, 8 if column < self.leading_columns else 14)
            for column, name in enumerate(self.header)
        ]
        lines = [rf"\begin{{tabular}}{{@{{}}{alignments}@{{}}}}", r"\toprule", line(header)]
        for block in blocks:
            lines += [r"\midrule", "\n\\addlinespace\n".join(map(line, block))]
        return [*lines, r"\bottomrule", r"\end{tabular}\par\medskip"]

    def latex(self) -> str:
        """Return LaTeX that needs only booktabs. A wide or long table is divided into several."""
        leading = range(self.leading_columns)
        effects = range(self.leading_columns, len(self.header))
        tabulars = [
            self._tabular(page, [*leading, *effects[start : start + _MAX_EFFECT_COLUMNS]])
            for start in range(0, len(effects), _MAX_EFFECT_COLUMNS)
            for page in self._pages()
        ]
        notes = escape_latex(" ".join(self.notes))
        tabulars[-1].append(rf"\parbox{{\linewidth}}{{\footnotesize {notes}}}")
        caption = escape_latex(self.caption)
        heading = rf"\caption{{{caption}}}\smallskip"
        lines = []
        for tabular in tabulars:
            lines += [r"\begin{table}[htbp]", r"\centering\small\setlength{\tabcolsep}{4pt}"]
            lines += [heading, *tabular, r"\end{table}"]
            heading = rf"\addtocounter{{table}}{{-1}}\caption{{{caption} (continued)}}\smallskip"
        source = "\n".join(lines)
        comment = r"% Needs \usepackage{booktabs}."
        if _UNSUPPORTED_BY_PDFLATEX.search(source):
            comment += " Some labels need XeLaTeX or LuaLaTeX, and a font that has them."
        return f"{comment}\n{source}\n"
