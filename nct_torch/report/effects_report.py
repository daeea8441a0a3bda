"""The average effects, and those of groups chosen beforehand, as text and tables."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from nct_torch._options import Variance, check_share
from nct_torch.data.experiment import Experiment
from nct_torch.errors import warn
from nct_torch.estimation.effect import common_population
from nct_torch.estimation.estimates import Estimates
from nct_torch.estimation.groups import effects_in_groups, effects_table, read_groups
from nct_torch.estimation.registry import as_effects
from nct_torch.estimation.rows import usable_clusters
from nct_torch.inputs.labels import to_numpy
from nct_torch.report import sentences
from nct_torch.report.findings import Findings, Provenance
from nct_torch.report.groups import GroupEffects
from nct_torch.report.paper_table import PaperTable, align
from nct_torch.report.presentation import estimator_in_print
from nct_torch.report.text import cells_text, paragraphs
from nct_torch.report.words import (
    bare_p,
    count,
    format_interval,
    format_number,
    one_line,
    percent,
)
from nct_torch.tree.settings import named_effects

_LEADING = 2  # of the default effects, those that the findings and a paper's table show
_MOST_GROUPS = 20


class EffectsPresentation:
    """`estimate_effects` on the whole sample, then by each of some columns.

    It has the methods of a model's `Presentation` that standard output needs.
    """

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
        self.experiment = experiment
        self.schema = experiment.study.schema
        self.by = list(by)
        self.level = level
        wanted = as_effects(
            named_effects(experiment.required_cells) if effects is None else effects
        )
        tables, found = [], []
        for column in (None, *by):
            group, labels = read_groups(experiment, column)
            estimates, warnings = effects_in_groups(
                experiment, group, len(labels), wanted, estimator, variance, outcome_model
            )
            tables.append(effects_table(estimates, labels, wanted, level).assign(by=column or ""))
            found.append(estimates)
        self.every = self._joined(tables, found, list(map(str, wanted)))
        self.leading = self.every
        if effects is None:
            self.leading = replace(
                self.every, names=dict(list(self.every.names.items())[:_LEADING])
            )
        for warning in warnings:
            warn(warning)
        if warnings:
            warnings += self.leading.contradictions()
        self.clusters = int(
            usable_clusters(experiment.sample.for_population(common_population(wanted))).sum()
        )
        clusters = f"all {count(self.clusters, 'cluster')}"
        if self.clusters < len(experiment.clusters):
            clusters += " with units that count"
        method = f"{estimator_in_print(estimator)} estimates on {clusters}."
        self.provenance = Provenance(estimator, method, warnings)

    def _joined(
        self, tables: list[pd.DataFrame], found: list[Estimates], effects: list[str]
    ) -> GroupEffects:
        table = pd.concat(tables, ignore_index=True)
        table["node"] = table.index // len(effects)
        firsts = table.iloc[:: len(effects)]
        return GroupEffects(
            table,
            {effect: self.schema.label(effect) for effect in effects},
            self.level,
            [self._label(row.by, row.group) for row in firsts.itertuples()],
            firsts["n"].to_numpy(),
            np.concatenate([to_numpy(own.cell_n) for own in found]),
            np.concatenate([to_numpy(own.cell_mean) for own in found]),
        )

    @property
    def blocks(self) -> list[list[int]]:
        """The groups of the whole sample, then those of each column."""
        nodes = self.every.table.groupby("by", sort=False)["node"]
        return [own.unique().tolist() for _, own in nodes]

    def _label(self, column: str, value: Any) -> str:
        if not column:
            return str(value)
        if value == "(missing)":
            return f"{self.schema.label(column)} is missing"
        plain = int(value) if isinstance(value, float) and value.is_integer() else value
        return f"{self.schema.label(column)} = {self.schema.value_label(column, plain)}"

    def _verdict(self) -> str:
        if self.provenance.warnings:
            return sentences.doubted_verdict(self.provenance.warnings)
        return self.leading.verdict(sentences.outcome_name(self.schema))

    def _cautions(self) -> list[str]:
        cautions = []
        if self.by:
            cautions.append(
                "The groups' intervals hold one at a time, and only if the groups were chosen "
                "before the outcomes were seen. They are no test that the groups differ."
            )
        cautions += [
            f"The column {column} has {len(block):,} values, so its groups are small. Use bands."
            for column, block in zip(self.by, self.blocks[1:], strict=True)
            if len(block) > _MOST_GROUPS
        ]
        cautions += sentences.few_clusters(self.clusters, self.provenance.warnings)
        return cautions + sentences.left_out(self.experiment)

    def findings(self) -> Findings:
        groups = self.leading
        doubted = bool(self.provenance.warnings)
        outcome = sentences.outcome_name(self.schema)
        statements = [
            sentences.whom(self.experiment, int(groups.sizes[0])),
            groups.measures(self.experiment),
            *(groups.average(effect, outcome, doubted=doubted) for effect in groups.names),
        ]
        return Findings(self._verdict(), statements, self.provenance.warnings, self._cautions())

    def text(self) -> str:
        groups = self.every
        names = dict(enumerate(map(one_line, groups.labels)))
        rows = [["", "estimate", "std. error", f"{percent(self.level)} interval", "p"]]
        for group, name in names.items():
            rows.append([f"{name} (n = {groups.sizes[group]:,})", "", "", "", ""])
            for effect, label in groups.names.items():
                row = groups.rows[group, effect]
                figures = [format_number(x, groups.decimals) for x in (row.estimate, row.std_error)]
                interval = format_interval(row, groups.decimals)
                rows.append([f"  {label}", *figures, interval, bare_p(row.p_value)])
        remarks = paragraphs(groups.remarks(names))
        return "\n\n".join(
            filter(None, ["\n".join(align(rows)), remarks, cells_text(groups, names)])
        )

    def table(self) -> pd.DataFrame:
        """The columns of `estimate_effects`, after `by`, which names each group's column."""
        table = self.every.with_cells().drop(columns="node")
        return table[["by", *table.columns.drop("by")]]

    def paper_table(self) -> PaperTable:
        caption = f"Average effects on {sentences.outcome_name(self.schema)}"
        notes = [self.provenance.method, self.provenance.in_doubt()]
        return self.leading.paper_table(caption, self.blocks, notes, {})
