"""The effects and the cells' means in some groups, be they a tree's nodes or the user's own."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from nct_torch.data.experiment import Experiment
from nct_torch.estimation.registry import as_effect
from nct_torch.report.paper_table import Cell, PaperTable
from nct_torch.report.sentences import (
    average_effect,
    cell_words,
    definitions,
    exposure_sentence,
    needs_exposure,
    outcome_range,
)
from nct_torch.report.words import decimals_for, format_interval, format_number, listing, percent

CONTROL = (0, 0)
_LONGEST_IN_VERDICT = 25  # characters of the outcome's label


@dataclass(frozen=True)
class GroupEffects:
    """Groups are numbered from 0.

    Attributes:
        table: a row for each group and effect, with the group's number in `node`.
        names: the label of each effect that is shown.
        labels, sizes: of each group.
        cell_n, cell_mean: (groups, cells), with the cells in their usual order.
    """

    table: pd.DataFrame
    names: Mapping[str, str]
    level: float
    labels: Sequence[str]
    sizes: np.ndarray
    cell_n: np.ndarray
    cell_mean: np.ndarray

    @cached_property
    def rows(self) -> dict[tuple[int, str], Any]:
        """The rows of the effects that are shown, by group and effect."""
        shown = self.table[self.table["effect"].isin(list(self.names))]
        return {(row.node, row.effect): row for row in shown.itertuples()}

    @cached_property
    def decimals(self) -> int:
        return decimals_for(self.table[self.table["effect"].isin(list(self.names))])

    @property
    def levels(self) -> int:
        return self.cell_mean.shape[1] // 2

    @cached_property
    def cells(self) -> dict[tuple[int, int], int]:
        """The column of each cell that has a mean in some group."""
        known = np.flatnonzero(np.isfinite(self.cell_mean).any(0)).tolist()
        return {divmod(column, self.levels): column for column in known}

    def mean(self, group: int, cell: tuple[int, int]) -> float:
        return float(self.cell_mean[group, self.cells[cell]]) if cell in self.cells else math.nan

    def with_cells(self) -> pd.DataFrame:
        """The table, then the columns n_W_G and mean_W_G for each cell (W, G)."""
        group = self.table["node"].to_numpy()
        columns = {}
        for (own, level), column in self.cells.items():
            columns[f"n_{own}_{level}"] = self.cell_n[group, column].astype(int)
            columns[f"mean_{own}_{level}"] = self.cell_mean[group, column]
        return self.table.assign(**columns)

    def cell_headers(self) -> list[tuple[str, str]]:
        return [cell_words(cell, self.levels) for cell in self.cells]

    def cell_figures(self, group: int) -> list[str]:
        """Each cell's mean and count, as in "0.41 (1,796)"."""
        return [
            f"{format_number(self.mean(group, cell), self.decimals) or 'none'} "
            f"({self.cell_n[group, column]:,.0f})"
            for cell, column in self.cells.items()
        ]

    def measures(self, experiment: Experiment) -> str:
        """The outcome's range, its control mean in the first group, and what exposed means."""
        sentences = [outcome_range(experiment)]
        if mean := format_number(self.mean(0, CONTROL), self.decimals):
            sentences.append(f"Its mean with no treatment or exposure is {mean}.")
        if needs_exposure(self.names):
            sentences.append(exposure_sentence(experiment))
        return " ".join(sentences)

    def average(self, effect: str, outcome: str, *, doubted: bool) -> str:
        """A sentence on an effect in the first group."""
        row = self.rows[0, effect]
        label = self.names[effect]
        return average_effect(row, label, outcome, self.level, self.decimals, doubted=doubted)

    def verdict(self, outcome: str) -> str:
        """The signs of the first group's effects, in one sentence."""
        rows = {label: self.rows[0, effect] for effect, label in self.names.items()}
        up = [label for label, row in rows.items() if row.ci_low > 0]
        down = [label for label, row in rows.items() if row.ci_high < 0]
        unclear = [label for label in rows if label not in up + down]
        outcome = outcome if len(outcome) <= _LONGEST_IN_VERDICT else "the outcome"
        clauses = [
            f"{listing(labels)} {one if len(labels) == 1 else many}"
            for labels, one, many in (
                (up, f"raises {outcome}", f"raise {outcome}"),
                (down, f"lowers {outcome}", f"lower {outcome}"),
                (unclear, "has no clear effect", "have no clear effect"),
            )
            if labels
        ]
        return f"On average, {'; '.join(clauses)}."

    def contradictions(self) -> list[str]:
        """Warnings for the first group's effects whose interval misses the gap between the means.

        Only Horvitz-Thompson estimates can do so much: the gap is the Hájek estimate.
        """
        found = []
        for effect, label in self.names.items():
            if not (cells := as_effect(effect).cells):
                continue
            row = self.rows[0, effect]
            gap = self.mean(0, cells[0]) - self.mean(0, cells[1])
            if gap < row.ci_low or gap > row.ci_high:
                estimate = format_number(row.estimate, self.decimals)
                found.append(f"{label} is {gap:+z.{self.decimals}f} by the means, not {estimate}")
        return [f"The cells' means contradict the estimates: {'; '.join(found)}."] if found else []

    def _effect_cell(self, group: int, effect: str) -> Cell:
        row = self.rows[group, effect]
        if math.isnan(row.estimate):
            return ["no estimate"]
        estimate = format_number(row.estimate, self.decimals)
        if error := format_number(row.std_error, self.decimals):
            estimate += f" ({error})"
        return [estimate, format_interval(row, self.decimals)]

    def _paper_row(self, group: int) -> list[Cell]:
        row: list[Cell] = [[self.labels[group]], [f"{self.sizes[group]:,}"]]
        if CONTROL in self.cells:
            row.append([format_number(self.mean(group, CONTROL), self.decimals)])
        return row + [self._effect_cell(group, effect) for effect in self.names]

    def remarks(self, groups: Mapping[int, str]) -> list[str]:
        """Why an estimate or its interval is missing or unusual, in the groups that are named."""
        places = defaultdict(list)
        for (group, effect), row in self.rows.items():
            if row.note and group in groups:
                places[effect, row.note].append(groups[group])
        return [
            f"{self.names[effect]}: {note}."
            if len(names) == len(groups)
            else f"{self.names[effect]} ({'; '.join(names)}): {note}."
            for (effect, note), names in places.items()
        ]

    def paper_table(
        self,
        caption: str,
        blocks: Sequence[Sequence[int]],
        notes: Sequence[str],
        footer: Mapping[str, Sequence[str]],
    ) -> PaperTable:
        """A row for each group in `blocks`. `footer` has last rows, with a cell for each effect."""
        fixed = ["Subgroup", "N"]
        legend = [f"Estimate (standard error) and [{percent(self.level)} interval]."]
        legend += definitions(self.names)
        if CONTROL in self.cells:
            fixed.append("Control mean")
            legend.append(
                "Control mean: the mean outcome of units neither treated nor exposed, weighted by "
                "inverse probability."
            )
        body = [list(map(self._paper_row, block)) for block in blocks]
        blanks = [""] * (len(fixed) - 1)
        body.append([[[text] for text in (name, *blanks, *own)] for name, own in footer.items()])
        remarks = self.remarks({group: self.labels[group] for block in blocks for group in block})
        return PaperTable(
            caption,
            [*fixed, *self.names.values()],
            [block for block in body if block],
            [*legend, *remarks, *filter(None, notes)],
            len(fixed),
        )
