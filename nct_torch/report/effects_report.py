"""Average effects, and the effects in groups chosen beforehand, as text, tables and a report."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import pandas as pd

from nct_torch._options import Variance, check_share
from nct_torch.data.experiment import Experiment
from nct_torch.errors import Finding, unique_findings, warn
from nct_torch.estimation.checks import check
from nct_torch.estimation.effect import common_population
from nct_torch.estimation.multiplicity import combine_outcomes, for_outcomes
from nct_torch.estimation.registry import as_effects
from nct_torch.estimation.rows import usable_clusters
from nct_torch.report import html, methods, words
from nct_torch.report.drawing import add_footnote
from nct_torch.report.findings import Findings, as_finding, data_cautions, few_clusters_caution
from nct_torch.report.group_effects import GroupEffects, estimate_by_column
from nct_torch.report.presentation import BasePresentation
from nct_torch.report.text_table import TextTable
from nct_torch.report.tree_plots import draw_effects
from nct_torch.report.words import count, format_number, join_words, one_line, percent
from nct_torch.tree.settings import named_effects

_N_HEADLINE_EFFECTS = 2  # The findings and the paper's table show this many of the default effects.
_MAX_GROUPS = 20  # A column with more values than this gets a caution.
_HOLM = (
    "Adjusted p-values allow for the number of outcomes by Holm's method, separately for each "
    "group and effect. The intervals are not adjusted."
)
_NULLS = {"no_effect": "no effect at all", "no_spillover": "no spillover"}


def _merge_findings(by_outcome: dict[str, list[Finding]]) -> list[Finding]:
    """Return each outcome's findings. One that does not hold for all outcomes names its outcome."""
    merged = []
    for name, findings in by_outcome.items():
        for finding in findings:
            if not all(finding in others for others in by_outcome.values()):
                found = as_finding(finding)
                headline = f"{found.headline} (for {name})"
                finding = Finding(found.code, headline, found.detail, f"{name}: {found.subject}")
            merged.append(finding)
    return unique_findings(merged)


class EffectsPresentation(BasePresentation):
    """Runs `estimate_effects` on the whole sample and then by each column in `by`, and shows it.

    Args:
        outcomes: the columns to analyse, if there are several outcomes.
        randomization_tests: rows of `nct.randomization_test`, to show with the effects.

    Attributes:
        experiments: the experiment of each outcome, by the outcome's name.
        groups: all the estimates for each outcome. Group 0 is the whole sample.
        headline: the same, but showing only the effects that lead the findings.
    """

    title = "Average effects"

    def __init__(
        self,
        experiment: Experiment,
        by: Sequence[str],
        *,
        outcomes: Sequence[str] = (),
        effects: Any = None,
        estimator: str = "ht",
        variance: Variance = "pairwise",
        level: float = 0.95,
        outcome_model: Any = None,
        randomization_tests: pd.DataFrame | None = None,
    ):
        check_share("level", level)
        schema = experiment.study.schema
        self.by, self.variance, self.tests = list(by), variance, randomization_tests
        self.several = len(outcomes) > 1
        self.experiments = {schema.outcome: experiment}
        if self.several:
            self.experiments = for_outcomes(experiment, outcomes)
        wanted = as_effects(
            named_effects(experiment.required_cells) if effects is None else effects
        )
        names = list(map(str, wanted))
        if effects is None and not schema.arm_saturations:
            leading = names[:_N_HEADLINE_EFFECTS]
            names = [name for name in names if methods.underlying_contrast(name) in leading]
        super().__init__(schema, experiment, names, estimator, level)

        self.groups: dict[str, GroupEffects] = {}
        warnings = {}
        for name, data in self.experiments.items():
            results = [
                estimate_by_column(data, column, wanted, estimator, variance, level, outcome_model)
                for column in (None, *by)
            ]
            self.groups[name] = reduce(GroupEffects.followed_by, (part for part, _ in results))
            warnings[name] = unique_findings(warning for _, found in results for warning in found)
        if self.several:
            adjusted = combine_outcomes({name: part.table for name, part in self.groups.items()})
            for name, part in self.groups.items():
                table = adjusted[adjusted["outcome"] == name].reset_index(drop=True)
                self.groups[name] = replace(part, table=table)
        self.headline = {
            name: replace(part, effect_labels=self.effect_labels)
            for name, part in self.groups.items()
        }
        for warning in _merge_findings(warnings):
            warn(warning)
        self._warnings = _merge_findings(
            {
                n: found and found + self.headline[n].contradictions()
                for n, found in warnings.items()
            }
        )
        self.first = next(iter(self.headline.values()))
        # The group of the whole sample, and then the groups of each column in `by`.
        nodes = self.first.table.groupby("by", sort=False)["node"]
        self.blocks = [rows.unique().tolist() for _, rows in nodes]
        sample = experiment.sample.for_population(common_population(wanted))
        self.n_clusters = int(usable_clusters(sample).sum())

    def warnings(self) -> list[Finding]:
        return self._warnings

    def checks(self) -> pd.DataFrame:
        """Check each outcome. A row that is the same for several of them is listed once."""
        if not self.several:
            return super().checks()
        tables = {name: check(experiment) for name, experiment in self.experiments.items()}
        attrs = {
            kind: _merge_findings({name: table.attrs[kind] for name, table in tables.items()})
            for kind in ("failures", "notes")
        }
        merged = pd.concat(tables, names=["outcome"]).reset_index(level=0)
        alike = merged.groupby(list(merged.columns[1:]), dropna=False, sort=False, as_index=False)
        merged = alike.agg(", ".join)[merged.columns]
        merged.attrs = attrs  # type: ignore[assignment]
        return merged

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
        return cautions + _merge_findings(
            {name: data_cautions(e, self.effect_labels) for name, e in self.experiments.items()}
        )

    def _test_sentences(self) -> list[str]:
        sentences = []
        for row in [] if self.tests is None else self.tests.to_dict("records"):
            outcome = f" on {self.schema.label(row['outcome'])}" if self.several else ""
            p_value = f"p = {row['p_value']:.3g}" + ", not adjusted" * self.several
            sentences.append(
                f"An exact randomisation test of {_NULLS[row['null']]}{outcome}, with "
                f"{count(row['draws'], 'draw')}, gives {p_value}."
            )
        return sentences

    def _outcome_statement(self, groups: GroupEffects) -> str:
        """Give all the leading effects on one of several outcomes."""
        effects = [
            f"{label} {groups.cell(0, effect, ' ')}{groups.adjusted_p(0, effect, ', ')}"
            for effect, label in groups.main_effects().items()
        ]
        units = count(int(groups.sizes[0]), "unit")
        return (
            f"Effects on {methods.outcome_name(groups.schema)}, in {units}: {'; '.join(effects)}."
        )

    def findings(self) -> Findings:
        warnings, first = self.provenance.warnings, self.first
        exposure = methods.exposure_sentence(self.experiment, self.effect_labels)
        if self.several:
            clear = [part.sign_clauses(clear_only=True) for part in self.headline.values()]
            clauses = "; ".join(filter(None, clear)) or "no average effect is clear"
            conclusion = f"Allowing for the {len(clear)} outcomes, {clauses}."
            statements = [*map(self._outcome_statement, self.headline.values()), exposure]
        else:
            conclusion = f"On average, {first.sign_clauses()}."
            statements = [
                methods.population_sentence(self.experiment, int(first.sizes[0])),
                f"{first.outcome_sentence(self.experiment)} {exposure}".strip(),
                *(first.effect_sentence(e, doubted=bool(warnings)) for e in self.effect_labels),
            ]
        statements = [*filter(None, statements), *self._test_sentences()]
        return Findings(conclusion, statements, warnings, self._cautions())

    def _all_effects(self, groups: GroupEffects) -> TextTable:
        names = dict(enumerate(map(one_line, groups.labels)))
        p_values = {"p": "p_value"} | ({"adjusted p": "p_adjusted"} if self.several else {})
        header = ["", "estimate", "std. error", f"{percent(self.level)} interval", *p_values]
        blocks = []
        for group, name in names.items():
            blocks.append([[f"{name} (n = {groups.sizes[group]:,})", *[""] * (len(header) - 1)]])
            for effect, label in groups.effect_labels.items():
                row, decimals = groups.rows[group, effect], groups.decimals[effect]
                cells = [format_number(value, decimals) for value in (row.estimate, row.std_error)]
                cells.append(words.format_interval(row, decimals))
                cells += [words.format_p_cell(getattr(row, name)) for name in p_values.values()]
                blocks[-1].append([f"  {label}", *cells])
        caption = f"Effects on {methods.outcome_name(groups.schema)}:" if self.several else ""
        return TextTable(header, blocks, groups.row_notes(names), caption, indented=True)

    def screen_tables(self) -> list[TextTable]:
        *tables, last = map(self._all_effects, self.groups.values())
        if self.several:
            return [*tables, replace(last, notes=[*last.notes, _HOLM])]
        return [last, *self.first.means_tables(dict(enumerate(map(one_line, self.first.labels))))]

    def table(self) -> pd.DataFrame:
        """Return the table of `estimate_effects`, after a column `by` that names each grouping."""
        tables = [groups.table_with_cells() for groups in self.groups.values()]
        table = pd.concat(tables, ignore_index=True).drop(columns="node")
        first = ["outcome", "by"] if self.several else ["by"]
        return table[[*first, *table.columns.drop(first)]]

    def paper_table(self) -> TextTable:
        notes = [_HOLM * self.several, self.method(), self.provenance.in_doubt()]
        if not self.several:
            return self.first.paper_table(f"Average effects on {self.outcome}", self.blocks, notes)
        tables = []
        for groups in self.headline.values():
            outcome = groups.schema.outcome_label
            labels = [outcome, *(f"{outcome}, {label}" for label in groups.labels[1:])]
            groups = replace(groups, labels=labels)
            tables.append(groups.paper_table("Average effects", [range(len(labels))], notes))
        return replace(
            tables[0],
            header=["Outcome", *tables[0].header[1:]],
            blocks=[table.blocks[0] for table in tables],
            notes=list(dict.fromkeys(note for table in tables for note in table.notes)),
        )

    def methods(self) -> list[str]:
        sentences = methods.estimator_sentences(
            list(self.effect_labels), self.schema, self.provenance.estimator, self.variance
        )
        if self.by:
            columns = join_words(map(self.schema.label, self.by))
            sentences.append(f"We also estimated them within each value of {columns}.")
        if self.tests is not None:
            nulls = join_words(_NULLS[null] for null in self.tests["null"].unique())
            sentences.append(f"We tested {nulls} by redrawing the treatments from the design.")
        return sentences + [_HOLM] * self.several

    def fill(self, report: html.Report) -> None:
        report.csv("effects", self.table())
        if self.tests is not None:
            report.csv("randomization_tests", self.tests, estimates=False)
        figures = []
        for number, groups in enumerate(self.headline.values(), 1):
            ax = draw_effects(groups, range(len(groups.labels)), None, pyplot=False)
            add_footnote(ax, self.provenance, f"Lines are {percent(self.level)} intervals.")
            name = f"effects_{number}" if self.several else "effects"
            figures.append(report.figure(name, ax, "The effects, with their intervals"))
        report.lead = "".join(figures)
        report.section("Effects", report.paper_table("effects", self.paper_table()))
        tables = (table.html() for table in self.screen_tables())
        report.section("Every effect", *tables, folded=True)

    def settings(self) -> dict[str, Any]:
        return {
            "outcomes": ", ".join(self.experiments),
            "by": ", ".join(self.by),
            "effects": ", ".join(self.first.table["effect"].unique()),
            "estimator": self.provenance.estimator,
            "variance": self.variance,
            "level": self.level,
        }
