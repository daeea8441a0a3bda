"""The effects and cell means of some groups: a tree's nodes, or groups that the user defined."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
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
from nct_torch.report import methods, words
from nct_torch.report.methods import underlying_contrast
from nct_torch.report.text_table import TextTable
from nct_torch.report.words import format_number, join_words, one_line

CONTROL_CELL = (0, 0)
_MAX_OUTCOME_LENGTH = 25  # A longer label is replaced by "the outcome" in the opening sentence.
_MAX_LABEL_WIDTH = 30


@dataclass(frozen=True)
class GroupEffects:
    """The estimates for groups of units, with labels to print. Groups are numbered from 0.

    Attributes:
        table: one row per group and effect. The column `node` holds the group's number.
        effect_labels: the label of each effect that is shown, by the effect's name.
        level: the confidence level of the intervals.
        labels: the label of each group.
        sizes: (groups,) the number of units that each group's estimates rest on.
        cell_n: (groups, cells) the number of units in each cell.
        cell_mean: (groups, cells) the mean outcome in each cell, weighted by inverse probability.
    """

    table: pd.DataFrame
    effect_labels: Mapping[str, str]
    level: float
    schema: Schema
    labels: Sequence[str]
    sizes: np.ndarray
    cell_n: np.ndarray
    cell_mean: np.ndarray

    def followed_by(self, other: "GroupEffects") -> "GroupEffects":
        """Return these groups followed by those of `other`, numbered consecutively."""
        appended = other.table.assign(node=other.table["node"] + len(self.labels))
        n_cells = self.cell_n.shape[1]  # It is 0 for older saved fits, which lack cell means.
        return replace(
            self,
            table=pd.concat([self.table, appended], ignore_index=True),
            labels=[*self.labels, *other.labels],
            sizes=np.concatenate([self.sizes, other.sizes]),
            cell_n=np.concatenate([self.cell_n, other.cell_n[:, :n_cells]]),
            cell_mean=np.concatenate([self.cell_mean, other.cell_mean[:, :n_cells]]),
        )

    @cached_property
    def rows(self) -> dict[tuple[int, str], Any]:
        """The rows of `table`, keyed by (group number, effect name), for the effects shown."""
        shown = self.table[self.table["effect"].isin(list(self.effect_labels))]
        return {(row.node, row.effect): row for row in shown.itertuples()}

    @cached_property
    def decimals(self) -> dict[str, int]:
        """Each effect's number of decimals. Effects on the same variable get the same number."""
        shown = self.table[self.table["effect"].isin(list(self.effect_labels))]
        outcomes = {effect: self.outcome_of(effect) for effect in self.effect_labels}
        tables = shown.groupby(shown["effect"].map(outcomes))
        decimals = {outcome: words.decimals_for(table) for outcome, table in tables}
        return {effect: decimals[outcome] for effect, outcome in outcomes.items()}

    def outcome_of(self, effect: str) -> str:
        return "take-up" if methods.is_on_takeup(effect) else methods.outcome_name(self.schema)

    def main_effects(self) -> Mapping[str, str]:
        """Return the labels of the effects on the outcome or, if there are none, on take-up."""
        labels = {
            e: label for e, label in self.effect_labels.items() if not methods.is_on_takeup(e)
        }
        return labels or self.effect_labels

    def header(self, effect: str) -> str:
        """Return an effect's column header. A name like complier(treatment) gets two lines."""
        label = self.effect_labels[effect]
        return (
            label.replace("(", "\n(", 1)
            if label == effect != underlying_contrast(effect)
            else label
        )

    def adjusted_p(self, group: int, effect: str, separator: str) -> str:
        """Format the p-value adjusted for testing several outcomes, or "" if there is none."""
        p_value = getattr(self.rows[group, effect], "p_adjusted", math.nan)
        return "" if math.isnan(p_value) else f"{separator}adjusted {words.format_p(p_value)}"

    def estimate(self, group: int, effect: str) -> str:
        return format_number(self.rows[group, effect].estimate, self.decimals[effect])

    def cell(self, group: int, effect: str, separator: str = "\n") -> str:
        """Format an estimate and its interval."""
        return words.format_estimate(self.rows[group, effect], self.decimals[effect], separator)

    @cached_property
    def cell_columns(self) -> dict[tuple[int, int], int]:
        """The column of `cell_mean` for each cell that has a mean in at least one group."""
        columns = np.flatnonzero(np.isfinite(self.cell_mean).any(0)).tolist()
        return {divmod(column, self.cell_mean.shape[1] // 2): column for column in columns}

    def mean(self, group: int, cell: tuple[int, int]) -> float:
        column = self.cell_columns.get(cell)
        return math.nan if column is None else float(self.cell_mean[group, column])

    def _format_mean(self, group: int, cell: tuple[int, int]) -> str:
        return format_number(self.mean(group, cell), self.decimals[next(iter(self.main_effects()))])

    def table_with_cells(self) -> pd.DataFrame:
        """Return `table` plus the size `n_W_G` and mean outcome `mean_W_G` of each cell (W, G)."""
        group = self.table["node"].to_numpy()
        columns = {}
        for (treated, level), column in self.cell_columns.items():
            columns[f"n_{treated}_{level}"] = self.cell_n[group, column].astype(int)
            columns[f"mean_{treated}_{level}"] = self.cell_mean[group, column]
        return self.table.assign(**columns)

    def means_tables(self, row_names: Mapping[int, str]) -> list[TextTable]:
        """Return a table of cell means by group, wrapped in a list. Without means, return []."""
        if not self.cell_columns:
            return []
        n_levels = self.cell_mean.shape[1] // 2
        names = (methods.cell_words(cell, n_levels, self.schema) for cell in self.cell_columns)
        cells = [f"{treatment}\n{words.wrap(exposure, 12)}" for treatment, exposure in names]
        rows = [[name] for name in row_names.values()]
        for row, group in zip(rows, row_names, strict=True):
            for cell, column in self.cell_columns.items():
                mean = self._format_mean(group, cell) or "none"
                row.append(f"{mean} ({self.cell_n[group, column]:,.0f})")
        caption = "Mean outcome in each cell, weighted by inverse probability (number of units):"
        return [TextTable(["", *cells], [rows], caption=caption, indented=True)]

    def outcome_sentence(self, experiment: Experiment, group: int = 0) -> str:
        """State the outcome's range, and the group's mean outcome in the control cell (0, 0)."""
        sentence = methods.outcome_range(experiment)
        if mean := self._format_mean(group, CONTROL_CELL):
            sentence += f" Its mean is {mean} for {methods.control_units(self.schema)}."
        return sentence

    def _sign(self, group: int, effect: str) -> int:
        """Return 1 if the effect's interval is above 0, -1 if it is below 0, and otherwise 0.

        With several outcome variables, also return 0 if the adjusted p-value is not significant.
        """
        row = self.rows[group, effect]
        if getattr(row, "p_adjusted", 0) > 1 - self.level:
            return 0
        return int(row.ci_low > 0) - int(row.ci_high < 0)

    def effect_sentence(self, effect: str, group: int = 0, *, doubted: bool) -> str:
        """Describe one effect in a group. If `doubted`, give the estimate but no conclusion."""
        row, outcome = self.rows[group, effect], self.outcome_of(effect)
        subject = methods.sentence_subject(effect, self.effect_labels[effect])
        if meaning := methods.effect_meaning(effect, self.schema):
            subject += f" ({meaning})"
        if math.isnan(row.estimate):
            return f"{subject} has no estimate: {row.note}."
        estimate = words.estimate_in_words(row, self.decimals[effect], self.level)
        if doubted or not math.isfinite(row.ci_high - row.ci_low):
            return f"{subject} has an estimated average effect on {outcome} of {estimate}."
        if not self._sign(group, effect):
            return f"{subject} has no clear average effect on {outcome}: {estimate}."
        verb = "raises" if row.estimate > 0 else "changes"
        return f"{subject} {verb} {outcome} on average by {estimate}."

    def sign_clauses(self, group: int = 0, *, clear_only: bool = False) -> str:
        """Say which effects raise the outcome in a group, which lower it, and which are unclear."""
        labels = defaultdict(list)
        effects = self.main_effects()
        # A complier effect has the sign of its intention-to-treat effect, so do not list both.
        for effect, label in effects.items():
            if not (methods.is_for_compliers(effect) and underlying_contrast(effect) in effects):
                labels[self._sign(group, effect)].append(label)
        outcome = self.outcome_of(effect)
        if len(outcome) > _MAX_OUTCOME_LENGTH and not clear_only:
            outcome = "the outcome"
        predicates = {  # The singular and plural wording for each sign.
            1: (f"raises {outcome}", f"raise {outcome}"),
            -1: (f"lowers {outcome}", f"lower {outcome}"),
            0: ("has no clear effect", "have no clear effect"),
        }
        return "; ".join(
            f"{join_words(labels[sign])} {predicate[len(labels[sign]) > 1]}"
            for sign, predicate in predicates.items()
            if labels[sign] and (sign or not clear_only)
        )

    def contradictions(self) -> list[Finding]:
        """Return a warning if a contrast's interval excludes the difference in its cells' means.

        Only the whole sample (group 0) is checked. The difference in means equals the Hájek
        estimate, so the warning can arise only with other estimators.
        """
        clauses = []
        for effect, label in self.effect_labels.items():
            if underlying_contrast(effect) == effect and (cells := as_effect(effect).cells):
                row, decimals = self.rows[0, effect], self.decimals[effect]
                difference = self.mean(0, cells[0]) - self.mean(0, cells[1])
                if difference < row.ci_low or difference > row.ci_high:
                    estimate = format_number(row.estimate, decimals)
                    clauses.append(f"{label} is {difference:+z.{decimals}f}, not {estimate}")
        headline = "The cells' means contradict the estimates"
        detail = f"By the means, {'; '.join(clauses)}."
        return [Finding("contradicted_by_means", headline, detail)] if clauses else []

    def row_notes(self, group_names: Mapping[int, str]) -> list[str]:
        """Explain each estimate or interval that is missing or unusual in the named groups."""
        groups_with_note = defaultdict(list)
        for (group, effect), row in self.rows.items():
            if row.note and group in group_names:
                groups_with_note[effect, row.note].append(group_names[group])
        effects_with_note = defaultdict(list)
        for (effect, note), names in groups_with_note.items():
            where = "" if len(names) == len(group_names) else f" ({'; '.join(names)})"
            effects_with_note[f"{where}: {note}."].append(self.effect_labels[effect])
        return [join_words(labels) + note for note, labels in effects_with_note.items()]

    def _paper_row(self, group: int) -> list[str]:
        cells = [one_line(self.labels[group]), f"{self.sizes[group]:,}"]
        if CONTROL_CELL in self.cell_columns:
            cells.append(self._format_mean(group, CONTROL_CELL))
        for effect, decimals in self.decimals.items():
            row = self.rows[group, effect]
            std_error = format_number(row.std_error, decimals)
            cells.append(self.cell(group, effect, f" ({std_error})\n" if std_error else "\n"))
            cells[-1] += self.adjusted_p(group, effect, "\n")
        return cells

    def paper_table(
        self, caption: str, blocks: Sequence[Sequence[int]], notes: Sequence[str]
    ) -> TextTable:
        """Return a table with one row per group, and a horizontal rule between the `blocks`."""
        leading = ["Subgroup", "N"]
        legend = [f"Estimate (standard error) and [{words.percent(self.level)} interval]."]
        legend += methods.effect_definitions(self.effect_labels, self.schema)
        if CONTROL_CELL in self.cell_columns:
            leading.append("Control mean")
            legend.append(
                f"Control mean: the mean outcome of {methods.control_units(self.schema)}, weighted "
                "by inverse probability."
            )
        legend += self.row_notes({group: self.labels[group] for block in blocks for group in block})
        body = [list(map(self._paper_row, block)) for block in blocks if block]
        header = [*leading, *map(self.header, self.effect_labels)]
        return TextTable(header, body, [*legend, *filter(None, notes)], caption, len(leading))


def without_long_labels(schema: Schema, columns: Iterable[str]) -> tuple[Schema, list[str]]:
    """Drop overlong labels of `columns`. Return the new schema, and footnotes giving the labels.

    A column without a label is shown by its name. Labels in data files are often whole sentences.
    """
    too_long = [
        name
        for name in columns
        if words.text_width(schema.label(name)) > max(_MAX_LABEL_WIDTH, words.text_width(name))
    ]
    labels = {name: label for name, label in schema.labels.items() if name not in too_long}
    notes = [f"{name}: {schema.label(name).rstrip('.')}." for name in too_long]
    return replace(schema, labels=labels), notes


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
    """Return the effects in each group defined by `column`, using all clusters, and any warnings.

    If `column` is None, the whole sample is the only group.
    """
    schema, _ = without_long_labels(experiment.study.schema, [column] if column else [])
    group, values = read_groups(experiment, column)
    estimates, warnings = effects_in_groups(
        experiment, group, len(values), effects, estimator, variance, outcome_model
    )
    table = effects_table(estimates, values, effects, level)
    groups = GroupEffects(
        table.assign(by=column or "", node=table.index // len(effects)),
        methods.effect_labels(schema, effects),
        level,
        schema,
        [_group_label(schema, column, value) for value in values],
        *map(to_numpy, (estimates.n, estimates.cell_n, estimates.cell_mean)),
    )
    return groups, warnings
