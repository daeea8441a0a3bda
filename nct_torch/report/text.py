"""One tree as text, and the labels that text and plots share."""

import math
import textwrap
import unicodedata
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from nct_torch.report.rules import TreeView
from nct_torch.report.tables import summary_table


def decimals_for(summary: pd.DataFrame) -> int:
    """Enough decimals to show two digits of a typical standard error."""
    errors = summary["std_error"][summary["std_error"] > 0]
    scale = errors.median() if len(errors) else summary["estimate"].abs().max()
    return max(0, 1 - math.floor(math.log10(scale))) if 0 < scale < math.inf else 2


def format_estimate(row: Any, decimals: int) -> str:
    """A row of a summary, as in "0.14 [0.07, 0.21]"."""
    estimate, low, high = row.estimate, row.ci_low, row.ci_high
    if math.isnan(estimate):
        return "no estimate"
    interval = "no interval" if math.isnan(low) else f"{low:z.{decimals}f}, {high:z.{decimals}f}"
    return f"{estimate:z.{decimals}f} [{interval}]"


def format_p(p_value: float) -> str:
    return "p < 0.001" if p_value < 0.001 else f"p = {p_value:.3f}"


def walk(
    view: TreeView, node: int = 0, own: str = "", below: str = ""
) -> Iterator[tuple[int, str]]:
    """The nodes depth first, each with the lines that lead to it."""
    yield node, own
    for child, (branch, onward) in zip(
        view.children(node), [("|- ", "|  "), ("`- ", "   ")], strict=False
    ):
        yield from walk(view, child, below + branch, below + onward)


def text_width(text: str) -> int:
    return sum(1 + (unicodedata.east_asian_width(character) in "WF") for character in text)


def node_figures(
    view: TreeView, effects: Sequence[str], level: float, simultaneous: bool = False
) -> tuple[list[list[str]], list[str]]:
    """Each node's estimates in words, and the notes on them."""
    summary = summary_table(view, level, simultaneous)
    summary = summary[summary["effect"].isin(effects)]
    decimals, rows = (
        decimals_for(summary),
        {(row.node, row.effect): row for row in summary.itertuples()},
    )
    figures = [
        [format_estimate(rows[node, effect], decimals) for effect in effects]
        for node in range(len(view.tree))
    ]
    return figures, [
        f"Node {row.node}, {row.effect}: {row.note}." for row in rows.values() if row.note
    ]


def tree_rows(
    view: TreeView, effects: Sequence[str], level: float = 0.95, simultaneous: bool = False
) -> tuple[list[list[str]], list[str]]:
    """The cells of the text tree, header first; and its legend, then the notes on its nodes."""
    figures, notes = node_figures(view, effects, level, simultaneous)
    tested = bool(np.isfinite(view.nodes.p_value[~view.is_leaf]).any())
    rows = [["node", "n", *effects, *["split"] * tested]]
    for node, lines in walk(view):
        split = "" if view.is_leaf[node] else format_p(view.nodes.p_value[node])
        label = f"{lines}[{node}] {view.branches[node]}{' *' * bool(view.is_leaf[node])}"
        rows.append([label, f"{view.estimates.n[node]:,}", *figures[node], *[split] * tested])
    legend = f"* marks a leaf. Estimates with {100 * level:g}% intervals; n counts the units that they rest on."
    return rows, [
        legend,
        *["An effect's intervals hold for all leaves at once."] * simultaneous,
        *notes,
    ]


def tree_text(
    view: TreeView, heading: str, effects: Sequence[str], notes: Sequence[str], **intervals: Any
) -> str:
    rows, node_notes = tree_rows(view, effects, **intervals)
    widths = [max(map(text_width, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        gaps = [" " * (width - text_width(cell)) for cell, width in zip(row, widths, strict=True)]
        lines.append(
            "  ".join(
                [row[0] + gaps[0], *(g + c for g, c in zip(gaps[1:], row[1:], strict=True))]
            ).rstrip()
        )
    ending = [
        textwrap.fill(note, 100, subsequent_indent="  ", break_on_hyphens=False)
        for note in (*node_notes, *notes)
    ]
    return "\n".join([heading, "", *lines, "", *ending])
