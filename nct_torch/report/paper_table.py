"""A table of effects as journals print it, in LaTeX or Markdown."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from nct_torch.report.words import one_line, text_width, typeset, wrap

Cell = Sequence[str]  # its lines
Row = Sequence[Cell]

_LATEX = {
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
_MINUS = re.compile(r"(?<![\w)\]-])-(?=\d)")
_OPENING_QUOTE = re.compile(r'(?<![^ (])"')
_BEYOND_PDFLATEX = re.compile("[^\x00-\u017f\u2013\u2014\u2018\u2019\u201c\u201d\u20ac]")
_MARKDOWN = re.compile(r"[\\`*_$|&~^@]|<(?! )|\](?=[(\[:])")
# What fits in the text of LaTeX's article class
_NAME_CHARACTERS = 26
_EFFECTS_ACROSS = 2
_PAGE_LINES = 35


def escape_latex(text: str) -> str:
    printed = _OPENING_QUOTE.sub("“", _MINUS.sub("−", typeset(one_line(text))))
    return "".join(_LATEX.get(character, character) for character in printed).replace("--", "-{}-")


def escape_markdown(text: str) -> str:
    return _MARKDOWN.sub(r"\\\g<0>", typeset(one_line(text)))


def _latex_cell(cell: Cell) -> str:
    lines = r"\\".join(map(escape_latex, cell))
    return rf"\begin{{tabular}}[t]{{@{{}}c@{{}}}}{lines}\end{{tabular}}" if cell[1:] else lines


def align(rows: Sequence[Sequence[str]]) -> list[str]:
    """Lines of text, the first column to the left and the others to the right."""
    widths = [max(map(text_width, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        gaps = [" " * (width - text_width(cell)) for cell, width in zip(row, widths, strict=True)]
        others = [gap + cell for gap, cell in zip(gaps[1:], row[1:], strict=True)]
        lines.append("  ".join([row[0] + gaps[0], *others]).rstrip())
    return lines


@dataclass(frozen=True)
class PaperTable:
    """Plain text in cells; each format escapes it.

    Attributes:
        blocks: runs of rows, with a rule between them.
        fixed: how many columns come before the effects.
    """

    caption: str
    header: Sequence[str]
    blocks: Sequence[Sequence[Row]]
    notes: Sequence[str]
    fixed: int

    def _flat_rows(self) -> list[list[str]]:
        body = [[" ".join(cell) for cell in row] for block in self.blocks for row in block]
        return [list(self.header), *body]

    def markdown(self) -> str:
        header, *body = [list(map(escape_markdown, row)) for row in self._flat_rows()]
        sides = [":--", *["--:"] * (len(header) - 1)]
        table = "\n".join(f"| {' | '.join(row)} |" for row in [header, sides, *body])
        notes = escape_markdown(" ".join(self.notes))
        return f"**{escape_markdown(self.caption)}**\n\n{table}\n\n{notes}\n"

    def _pages(self) -> list[list[list[Row]]]:
        """The blocks, cut where a page is full."""
        pages: list[list[list[Row]]] = [[]]
        used = 0.0
        for block in self.blocks:
            pages[-1].append([])
            for row in block:
                name = wrap(row[0][0], _NAME_CHARACTERS).split("\n")
                height = max(len(name), *map(len, row)) + 0.5
                if used and used + height > _PAGE_LINES:
                    pages.append([[]])
                    used = 0
                pages[-1][-1].append(row)
                used += height
        return [[block for block in page if block] for page in pages]

    def _tabular(self, blocks: list[list[Row]], columns: Sequence[int]) -> list[str]:
        wrapped = max(text_width(row[0]) for row in self._flat_rows()) > _NAME_CHARACTERS

        def line(row: Row) -> str:
            cells = " & ".join(_latex_cell(row[column]) for column in columns)
            return (r"\raggedright " if wrapped else "") + cells + r" \\"

        sides = (r"p{0.35\linewidth}" if wrapped else "l") + "r" + "c" * (len(columns) - 2)
        header = [
            wrap(name, 8 if column < self.fixed else 14).split("\n")
            for column, name in enumerate(self.header)
        ]
        lines = [rf"\begin{{tabular}}{{@{{}}{sides}@{{}}}}", r"\toprule", line(header)]
        for block in blocks:
            lines += [r"\midrule", "\n\\addlinespace\n".join(map(line, block))]
        return [*lines, r"\bottomrule", r"\end{tabular}\par\medskip"]

    def latex(self) -> str:
        """It needs the package booktabs and no other. What does not fit is continued in another."""
        effects = range(self.fixed, len(self.header))
        tabulars = [
            self._tabular(page, [*range(self.fixed), *effects[start : start + _EFFECTS_ACROSS]])
            for start in range(0, len(effects), _EFFECTS_ACROSS)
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
        needs = r"% Needs \usepackage{booktabs}."
        if _BEYOND_PDFLATEX.search(source):
            needs += " Some labels need XeLaTeX or LuaLaTeX, and a font that has them."
        return f"{needs}\n{source}\n"
