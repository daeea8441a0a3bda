"""One tree as rows of text."""

from collections.abc import Iterator, Sequence

import numpy as np

from nct_torch.report.findings import TERMINAL_WIDTH
from nct_torch.report.groups import GroupEffects
from nct_torch.report.paper_table import align
from nct_torch.report.tree_view import TreeView
from nct_torch.report.words import format_estimate, format_p, one_line, percent, wrap

CELLS_LEGEND = "Each cell's mean outcome, weighted by inverse probability, and its (units)."
_BRANCHES = [("|- ", "|  "), ("`- ", "   ")]


def walk(
    view: TreeView, node: int = 0, own: str = "", below: str = ""
) -> Iterator[tuple[int, str]]:
    """The nodes depth first, each with the lines that lead to it."""
    yield node, own
    for child, (branch, onward) in zip(view.children(node), _BRANCHES, strict=False):
        yield from walk(view, child, below + branch, below + onward)


def node_names(view: TreeView) -> dict[int, str]:
    """The first column of the text tree, by node and in its order."""
    return {
        node: f"{lines}[{node}] {one_line(view.labelled_branches[node])}"
        + (" *" if view.is_leaf[node] else "")
        for node, lines in walk(view)
    }


def effect_rows(view: TreeView, nodes: GroupEffects) -> list[list[str]]:
    """The header, then a row for each node."""
    rows = [["node", "n", *nodes.names.values()]]
    names = node_names(view)
    for node, name in names.items():
        figures = [format_estimate(nodes.rows[node, own], nodes.decimals) for own in nodes.names]
        rows.append([name, f"{nodes.sizes[node]:,}", *figures])
    if np.isfinite(view.nodes.p_value[~view.is_leaf]).any():
        tests = ["" if view.is_leaf[node] else format_p(view.nodes.p_value[node]) for node in names]
        rows = [[*row, test] for row, test in zip(rows, ["split", *tests], strict=True)]
    return rows


def effect_notes(nodes: GroupEffects, simultaneous: bool) -> list[str]:
    """The legend of `effect_rows`, then the notes on its nodes."""
    notes = [
        f"* marks a leaf. Estimates with {percent(nodes.level)} intervals; n counts the units "
        "that they rest on."
    ]
    if simultaneous:
        notes.append("An effect's intervals hold for all leaves at once.")
    return notes + nodes.remarks({node: f"node {node}" for node in range(len(nodes.labels))})


def cells_text(groups: GroupEffects, names: dict[int, str]) -> str:
    """The cells' means of the groups that are named; empty if there are none."""
    if not groups.cells:
        return ""
    headers = [["", *words] for words in zip(*groups.cell_headers(), strict=True)]
    rows = [[name, *groups.cell_figures(group)] for group, name in names.items()]
    return "\n".join([CELLS_LEGEND, "", *align([*headers, *rows])])


def paragraphs(notes: Sequence[str]) -> str:
    return "\n".join(wrap(note, TERMINAL_WIDTH - 2).replace("\n", "\n  ") for note in notes)
