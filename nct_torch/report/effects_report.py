"""Average effects, and the effects in groups chosen beforehand, as text, tables and a report."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import pandas as pd

from nct_torch._options import Variance, check_share
from nct_torch.data.experiment import Experiment
from nct_torch.errors import Finding, warn
from nct_torch.estimation.effect import common_population
from nct_torch.estimation.registry import as_effects
from nct_torch.estimation.rows import usable_clusters
from nct_torch.report import html, methods
from nct_torch.report.drawing import add_footnote
from nct_torch.report.findings import (
    Findings,
    doubted_verdict,
    dropped_data_cautions,
    few_clusters_caution,
)
from nct_torch.report.group_effects import GroupEffects, estimate_by_column
from nct_torch.report.html import Report
from nct_torch.report.paper_table import PaperTable
from nct_torch.report.presentation import BasePresentation
from nct_torch.report.tree_plots import draw_effects
from nct_torch.report.words import (
    align,
    count,
    format_interval,
    format_number,
    format_p_cell,
    join_words,
    one_line,
    paragraphs,
    percent,
)
from nct_torch.tree.settings import named_effects

_N_HEADLINE_EFFECTS = 2  # The findings and the paper's table show this many of the default effects.
_MAX_GROUPS = 20  # A column with more values than this gets a caution.


class EffectsPresentation(BasePresentation):
    """Runs `estimate_effects` on the whole sample and then by each column in `by`, and shows it.

    Attributes:
        groups: all the estimates. Group 0 is the whole sample.
        headline: the same, but showing only the effects that lead the findings.
    """

    title = "Average effects"

    def __init__(
        self,
        experiment: Experiment,
        by: Sequence[str],
        *,
        effects: Any = None,
        estimator: str = "ht",
        variance: Variance = "pairwise",
        level: float = 0.95,
        outcome_model: Any = None,
    ):
        check_share("level", level)
        self.by = list(by)
        self.variance = variance
        self.effects = as_effects(
            named_effects(experiment.required_cells) if effects is None else effects
        )
        parts = []
        for column in (None, *by):
            part, self._warnings = estimate_by_column(
                experiment, column, self.effects, estimator, variance, level, outcome_model
            )
            parts.append(part)
        for warning in self._warnings:
            warn(warning)
        names = list(map(str, self.effects))[: _N_HEADLINE_EFFECTS if effects is None else None]
        super().__init__(experiment.study.schema, experiment, names, estimator, level)
        self.groups = reduce(GroupEffects.followed_by, parts)
        self.headline = replace(self.groups, effect_labels=self.effect_labels)
        sample = experiment.sample.for_population(common_population(self.effects))
        self.n_clusters = int(usable_clusters(sample).sum())

    @property
    def blocks(self) -> list[list[int]]:
        """The group of the whole sample, and then the groups of each column in `by`."""
        return [
            rows.unique().tolist()
            for _, rows in self.groups.table.groupby("by", sort=False)["node"]
        ]

    def warnings(self) -> list[Finding]:
        return self._warnings and self._warnings + self.headline.contradictions()

    def method(self) -> str:
        clusters = count(self.n_clusters, "cluster")
        if self.n_clusters < len(self.experiment.clusters):
            clusters += " with units that count"
        return f"{self.estimator} estimates on all {clusters}."

    def _cautions(self) -> list[Finding]:
        cautions = []
        if self.by:
            detail = (
                "They hold only if the groups were chosen before the outcomes were seen, and they "
                "are no test that the groups differ."
            )
            headline = "The groups' intervals hold one at a time"
            cautions.append(Finding("separate_intervals", headline, detail))
        for column, block in zip(self.by, self.blocks[1:], strict=True):
            if len(block) > _MAX_GROUPS:
                headline = f"The column {column} has {len(block):,} values"
                detail = "Its groups are therefore small. Group its values into bands."
                cautions.append(Finding("many_groups", headline, detail, column))
        cautions += few_clusters_caution(self.n_clusters, self._warnings)
        return cautions + dropped_data_cautions(self.experiment)

    def findings(self) -> Findings:
        groups = self.headline
        warnings = self.provenance.warnings
        statements = [
            methods.population_sentence(self.experiment, int(groups.sizes[0])),
            groups.outcome_sentence(self.experiment),
            *(groups.effect_sentence(name, doubted=bool(warnings)) for name in self.effect_labels),
        ]
        verdict = doubted_verdict(warnings) if warnings else groups.verdict()
        return Findings(verdict, statements, warnings, self._cautions())

    def _rows(self) -> list[list[str]]:
        groups = self.groups
        rows = [["", "estimate", "std. error", f"{percent(self.level)} interval", "p"]]
        for group, name in enumerate(groups.labels):
            rows.append([f"{one_line(name)} (n = {groups.sizes[group]:,})", "", "", "", ""])
            for effect, label in groups.effect_labels.items():
                row = groups.rows[group, effect]
                numbers = [format_number(x, groups.decimals) for x in (row.estimate, row.std_error)]
                interval = format_interval(row, groups.decimals)
                rows.append([f"  {label}", *numbers, interval, format_p_cell(row.p_value)])
        return rows

    def text(self) -> str:
        names = dict(enumerate(map(one_line, self.groups.labels)))
        blocks = [
            "\n".join(align(self._rows())),
            paragraphs(self.groups.row_notes(names)),
            self.groups.cells_text(names),
        ]
        return "\n\n".join(filter(None, blocks))

    def table(self) -> pd.DataFrame:
        """Return the table of `estimate_effects`, after a column `by` that names each grouping."""
        table = self.groups.table_with_cells().drop(columns="node")
        return table[["by", *table.columns.drop("by")]]

    def paper_table(self) -> PaperTable:
        notes = [self.method(), self.provenance.in_doubt()]
        caption = f"Average effects on {self.outcome}"
        return self.headline.paper_table(caption, self.blocks, notes, {})

    def methods(self) -> list[str]:
        sentences = methods.estimator_sentences(
            list(self.effect_labels), self.provenance.estimator, self.variance
        )
        if self.by:
            columns = join_words(map(self.schema.label, self.by))
            sentences.append(f"We also estimated them within each value of {columns}.")
        return sentences

    def fill(self, report: Report) -> None:
        report.csv("effects", self.table())
        ax = draw_effects(self.headline, range(len(self.groups.labels)), None, pyplot=False)
        add_footnote(ax, self.provenance, f"Lines are {percent(self.level)} intervals.")
        report.lead = report.figure("effects", ax, "The effects, with their intervals")
        report.section("Effects", report.paper_table("effects", self.paper_table()))
        report.section("Every effect", html.grid(self._rows(), monospace_names=True), folded=True)

    def settings(self) -> dict[str, Any]:
        return {
            "by": ", ".join(self.by),
            "effects": ", ".join(self.groups.effect_labels),
            "estimator": self.provenance.estimator,
            "variance": self.variance,
            "level": self.level,
        }
