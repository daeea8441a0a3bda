"""The effects and cell means of some groups: a tree's nodes, or groups that the user defined."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from nct_torch._options import Variance
from nct_torch.data.experiment import Experiment
from nct_torch.errors import Finding
from nct_torch.estimation.effect import Effect
from nct_torch.estimation.groups import effects_in_groups, effects_table, read_groups
from nct_torch.estimation.registry import as_effect
from nct_torch.inputs.labels import to_numpy
from nct_torch.inputs.schema import Schema
from nct_torch.report import methods
from nct_torch.report.paper_table import Cell, PaperTable
from nct_torch.report.words import (
    align,
    decimals_for,
    estimate_lines,
    format_number,
    is_unbounded,
    join_words,
    percent,
)

CONTROL_CELL = (0, 0)
CELLS_LEGEND = "Each cell's mean outcome, weighted by inverse probability, and its (units)."
_MAX_OUTCOME_LENGTH = 25  # The verdict says "the outcome" in place of a longer label.


@dataclass(frozen=True)
class GroupEffects:
    """Estimates for groups that are numbered from 0, with the words to show them in.

    Attributes:
        table: one row per group and effect. The column `node` holds the group's number.
        effect_labels: the label of each effect that is shown, by the effect's name.
        level: the confidence level of the intervals.
        outcome: the outcome's name, as it is written inside a sentence.
        labels: the label of each group.
        sizes: (groups,) the number of units that each group's estimates rest on.
        cell_n: (groups, cells) the number of units in each cell.
        cell_mean: (groups, cells) their mean outcome, weighted by inverse probability.
    """

    table: pd.DataFrame
    effect_labels: Mapping[str, str]
    level: float
    outcome: str
    labels: Sequence[str]
    sizes: np.ndarray
    cell_n: np.ndarray
    cell_mean: np.ndarray

    def followed_by(self, other: "GroupEffects") -> "GroupEffects":
        """Return these groups and then those of `other`, which are numbered after them."""
        appended = other.table.assign(node=other.table["node"] + len(self.labels))
        n_cells = self.cell_n.shape[1]  # A fit from the first release has no cell means.
        return replace(
            self,
            table=pd.concat([self.table, appended], ignore_index=True),
            labels=[*self.labels, *other.labels],
            sizes=np.concatenate([self.sizes, other.sizes]),
            cell_n=np.concatenate([self.cell_n, other.cell_n[:, :n_cells]]),
            cell_mean=np.concatenate([self.cell_mean, other.cell_mean[:, :n_cells]]),
        )

    @cached_property
    def shown_table(self) -> pd.DataFrame:
        return self.table[self.table["effect"].isin(list(self.effect_labels))]

    @cached_property
    def rows(self) -> dict[tuple[int, str], Any]:
        """The rows of the effects that are shown, by group and effect."""
        return {(row.node, row.effect): row for row in self.shown_table.itertuples()}

    @cached_property
    def decimals(self) -> int:
        return decimals_for(self.shown_table)

    @cached_property
    def cell_columns(self) -> dict[tuple[int, int], int]:
        """The column of `cell_mean` for each cell that has a mean in at least one group."""
        columns = np.flatnonzero(np.isfinite(self.cell_mean).any(0)).tolist()
        return {divmod(column, self.cell_mean.shape[1] // 2): column for column in columns}

    def mean(self, group: int, cell: tuple[int, int]) -> float:
        column = self.cell_columns.get(cell)
        return math.nan if column is None else float(self.cell_mean[group, column])

    def table_with_cells(self) -> pd.DataFrame:
        """Return the table with the columns `n_W_G` and `mean_W_G` for each cell (W, G)."""
        group = self.table["node"].to_numpy()
        columns = {}
        for (own, level), column in self.cell_columns.items():
            columns[f"n_{own}_{level}"] = self.cell_n[group, column].astype(int)
            columns[f"mean_{own}_{level}"] = self.cell_mean[group, column]
        return self.table.assign(**columns)

    def cell_headers(self) -> list[tuple[str, str]]:
        n_levels = self.cell_mean.shape[1] // 2
        return [methods.cell_words(cell, n_levels) for cell in self.cell_columns]

    def cell_rows(self, row_names: Mapping[int, str]) -> list[list[str]]:
        """Return a row for each named group, with entries such as "0.41 (1,796)" for its cells."""

        def entry(group: int, column: int) -> str:
            mean = format_number(self.cell_mean[group, column], self.decimals) or "none"
            return f"{mean} ({self.cell_n[group, column]:,.0f})"

        return [
            [name, *(entry(group, column) for column in self.cell_columns.values())]
            for group, name in row_names.items()
        ]

    def cells_text(self, row_names: Mapping[int, str]) -> str:
        """Return the cell means of the named groups as a text table, or "" if there are none."""
        if not self.cell_columns:
            return ""
        headers = [["", *words] for words in zip(*self.cell_headers(), strict=True)]
        return "\n".join([CELLS_LEGEND, "", *align([*headers, *self.cell_rows(row_names)])])

    def outcome_sentence(self, experiment: Experiment, group: int = 0) -> str:
        """Give the outcome's range and its control mean in a group, and say what exposed means."""
        sentences = [methods.outcome_range(experiment)]
        if mean := format_number(self.mean(group, CONTROL_CELL), self.decimals):
            sentences.append(f"Its mean with no treatment or exposure is {mean}.")
        if methods.needs_exposure(self.effect_labels):
            sentences.append(methods.exposure_sentence(experiment))
        return " ".join(sentences)

    def effect_sentence(self, effect: str, group: int = 0, *, doubted: bool) -> str:
        """Describe one effect in one group. A `doubted` estimate is not stated as a fact."""
        row = self.rows[group, effect]
        subject = methods.sentence_subject(effect, self.effect_labels[effect])
        if meaning := methods.effect_meaning(effect):
            subject += f" ({meaning})"
        if math.isnan(row.estimate):
            return f"{subject} has no estimate: {row.note}."
        estimate, low, high = (
            format_number(value, self.decimals) for value in (row.estimate, row.ci_low, row.ci_high)
        )
        neutral = f"{subject} is estimated at {estimate} on average"
        if math.isnan(row.ci_low):
            return f"{neutral}, with {row.note or 'no interval'}."
        if is_unbounded(row):
            return f"{neutral}, but its {percent(self.level)} interval is unbounded."
        interval = f"({percent(self.level)} interval {low} to {high})"
        if doubted:
            return f"{neutral} {interval}."
        if row.ci_low <= 0 <= row.ci_high:
            return (
                f"{subject} has no clear average effect on {self.outcome}: {estimate} {interval}."
            )
        verb = "raises" if row.estimate > 0 else "changes"
        return f"{subject} {verb} {self.outcome} by {estimate} on average {interval}."

    def verdict(self, group: int = 0) -> str:
        """Return one sentence that gives the sign of each effect in a group."""
        outcome = self.outcome if len(self.outcome) <= _MAX_OUTCOME_LENGTH else "the outcome"
        rows = {label: self.rows[group, effect] for effect, label in self.effect_labels.items()}
        positive = [label for label, row in rows.items() if row.ci_low > 0]
        negative = [label for label, row in rows.items() if row.ci_high < 0]
        unclear = [label for label in rows if label not in positive + negative]
        clauses = [
            f"{join_words(labels)} {singular if len(labels) == 1 else plural}"
            for labels, singular, plural in (
                (positive, f"raises {outcome}", f"raise {outcome}"),
                (negative, f"lowers {outcome}", f"lower {outcome}"),
                (unclear, "has no clear effect", "have no clear effect"),
            )
            if labels
        ]
        return f"On average, {'; '.join(clauses)}."

    def contradictions(self) -> list[Finding]:
        """Warn if an interval of group 0 excludes the difference between its two cells' means.

        That difference is the Hájek estimate, so only the other estimators can contradict it.
        """
        clauses = []
        for effect, label in self.effect_labels.items():
            if not (cells := as_effect(effect).cells):
                continue
            row = self.rows[0, effect]
            difference = self.mean(0, cells[0]) - self.mean(0, cells[1])
            if difference < row.ci_low or difference > row.ci_high:
                estimate = format_number(row.estimate, self.decimals)
                clauses.append(f"{label} is {difference:+z.{self.decimals}f}, not {estimate}")
        headline = "The cells' means contradict the estimates"
        detail = f"By the means, {'; '.join(clauses)}."
        return [Finding("contradicted_by_means", headline, detail)] if clauses else []

    def row_notes(self, group_names: Mapping[int, str]) -> list[str]:
        """Explain each estimate or interval that is missing or unusual in the named groups."""
        groups_with_note = defaultdict(list)
        for (group, effect), row in self.rows.items():
            if row.note and group in group_names:
                groups_with_note[effect, row.note].append(group_names[group])
        notes = []
        for (effect, note), names in groups_with_note.items():
            where = "" if len(names) == len(group_names) else f" ({'; '.join(names)})"
            notes.append(f"{self.effect_labels[effect]}{where}: {note}.")
        return notes

    def _paper_row(self, group: int) -> list[Cell]:
        cells: list[Cell] = [[self.labels[group]], [f"{self.sizes[group]:,}"]]
        if CONTROL_CELL in self.cell_columns:
            cells.append([format_number(self.mean(group, CONTROL_CELL), self.decimals)])
        for effect in self.effect_labels:
            row = self.rows[group, effect]
            lines = estimate_lines(row, self.decimals)
            if std_error := format_number(row.std_error, self.decimals):
                lines[0] += f" ({std_error})"
            cells.append(lines)
        return cells

    def paper_table(
        self,
        caption: str,
        blocks: Sequence[Sequence[int]],
        notes: Sequence[str],
        footer: Mapping[str, Sequence[str]],
    ) -> PaperTable:
        """Return a table with one row per group, and a horizontal rule between the `blocks`.

        `footer` holds the last rows by name. Each has one entry per effect, such as a p-value.
        """
        leading = ["Subgroup", "N"]
        legend = [f"Estimate (standard error) and [{percent(self.level)} interval]."]
        legend += methods.effect_definitions(self.effect_labels)
        if CONTROL_CELL in self.cell_columns:
            leading.append("Control mean")
            legend.append(
                "Control mean: the mean outcome of units neither treated nor exposed, weighted by "
                "inverse probability."
            )
        legend += self.row_notes({group: self.labels[group] for block in blocks for group in block})
        body = [list(map(self._paper_row, block)) for block in blocks]
        blanks = [""] * (len(leading) - 1)
        body.append([[[text] for text in (name, *blanks, *row)] for name, row in footer.items()])
        return PaperTable(
            caption,
            [*leading, *self.effect_labels.values()],
            [block for block in body if block],
            [*legend, *filter(None, notes)],
            len(leading),
        )


def _group_label(schema: Schema, column: str | None, value: Any) -> str:
    if column is None:
        return str(value)
    if value == "(missing)":
        return f"{schema.label(column)} is missing"
    plain = int(value) if isinstance(value, float) and value.is_integer() else value
    return f"{schema.label(column)} = {schema.value_label(column, plain)}"


def estimate_by_column(
    experiment: Experiment,
    column: str | None,
    effects: Sequence[Effect],
    estimator: str,
    variance: Variance,
    level: float,
    outcome_model: Any = None,
) -> tuple[GroupEffects, list[Finding]]:
    """Estimate effects on all clusters for each value of `column`, and return them with warnings.

    If `column` is None, the whole sample is the only group.
    """
    schema = experiment.study.schema
    group, values = read_groups(experiment, column)
    estimates, warnings = effects_in_groups(
        experiment, group, len(values), effects, estimator, variance, outcome_model
    )
    table = effects_table(estimates, values, effects, level)
    groups = GroupEffects(
        table.assign(by=column or "", node=table.index // len(effects)),
        {str(effect): schema.label(effect) for effect in effects},
        level,
        methods.outcome_name(schema),
        [_group_label(schema, column, value) for value in values],
        *map(to_numpy, (estimates.n, estimates.cell_n, estimates.cell_mean)),
    )
    return groups, warnings
