"""A table of effects as journals print it, in LaTeX or Markdown."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from nct_torch.report.words import align as align  # TEMPORARY
from nct_torch.report.words import one_line, text_width, typeset, wrap

Cell = Sequence[str]  # The lines of text in one cell of a table.
Row = Sequence[Cell]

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


def _latex_cell(cell: Cell) -> str:
    lines = r"\\".join(map(escape_latex, cell))
    return rf"\begin{{tabular}}[t]{{@{{}}c@{{}}}}{lines}\end{{tabular}}" if cell[1:] else lines


@dataclass(frozen=True)
class PaperTable:
    """A table of plain text, which each output format escapes in its own way.

    Attributes:
        blocks: the rows, in blocks that are separated by horizontal rules.
        notes: the sentences below the table.
        leading_columns: the number of columns that come before those of the effects.
    """

    caption: str
    header: Sequence[str]
    blocks: Sequence[Sequence[Row]]
    notes: Sequence[str]
    leading_columns: int

    def _single_line_rows(self) -> list[list[str]]:
        body = [[" ".join(cell) for cell in row] for block in self.blocks for row in block]
        return [list(self.header), *body]

    def markdown(self) -> str:
        header, *body = [list(map(escape_markdown, row)) for row in self._single_line_rows()]
        alignments = [":--", *["--:"] * (len(header) - 1)]
        table = "\n".join(f"| {' | '.join(row)} |" for row in [header, alignments, *body])
        notes = escape_markdown(" ".join(self.notes))
        return f"**{escape_markdown(self.caption)}**\n\n{table}\n\n{notes}\n"

    def _pages(self) -> list[list[list[Row]]]:
        """Return the blocks of rows on each page. A block may continue on the next page."""
        pages: list[list[list[Row]]] = [[]]
        lines_used = 0.0
        for block in self.blocks:
            pages[-1].append([])
            for row in block:
                label_lines = wrap(row[0][0], _MAX_LABEL_WIDTH).split("\n")
                height = max(len(label_lines), *map(len, row)) + 0.5
                if lines_used and lines_used + height > _MAX_LINES_PER_PAGE:
                    pages.append([[]])
                    lines_used = 0
                pages[-1][-1].append(row)
                lines_used += height
        return [[block for block in page if block] for page in pages]

    def _tabular(self, blocks: list[list[Row]], columns: Sequence[int]) -> list[str]:
        """Return the lines of one `tabular` environment, for some rows and columns."""
        wraps = max(text_width(row[0]) for row in self._single_line_rows()) > _MAX_LABEL_WIDTH

        def line(row: Row) -> str:
            cells = " & ".join(_latex_cell(row[column]) for column in columns)
            return (r"\raggedright " if wraps else "") + cells + r" \\"

        alignments = (r"p{0.35\linewidth}" if wraps else "l") + "r" + "c" * (len(columns) - 2)
        header = [
            wrap(name, 8 if column < self.leading_columns else 14).split("\n")
            for column, name in enumerate(self.header)
        ]
        lines = [rf"\begin{{tabular}}{{@{{}}{alignments}@{{}}}}", r"\toprule", line(header)]
        for block in blocks:
            lines += [r"\midrule", "\n\\addlinespace\n".join(map(line, block))]
        return [*lines, r"\bottomrule", r"\end{tabular}\par\medskip"]

    def latex(self) -> str:
        """Return LaTeX that needs only booktabs. What does not fit continues in further tables."""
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
