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
from nct_torch.estimation.groups import variance_used
from nct_torch.estimation.multiplicity import combine_outcomes, for_outcomes, merge_findings
from nct_torch.estimation.registry import as_effects
from nct_torch.estimation.rows import usable_clusters
from nct_torch.report import html, methods, words
from nct_torch.report.drawing import add_footnote
from nct_torch.report.findings import Findings, data_cautions, few_clusters_caution
from nct_torch.report.group_effects import GroupEffects, estimate_by_column, without_long_labels
from nct_torch.report.presentation import BasePresentation
from nct_torch.report.text_table import TextTable
from nct_torch.report.tree_plots import draw_effects
from nct_torch.report.words import count, format_number, join_words, one_line, percent
from nct_torch.tree.settings import named_effects

_MAX_GROUPS = 20  # A column with more values than this gets a caution.
_HOLM = (
    "Adjusted p-values allow for the number of outcomes by Holm's method, separately for each "
    "group and effect. The intervals are not adjusted."
)
_NULLS = {"no_effect": "no effect at all", "no_spillover": "no spillover"}


def present_effects(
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
) -> "EffectsPresentation":
    """Estimate the effects on each outcome, in the whole sample and by each column in `by`.

    `randomization_tests` is a table from `nct.randomization_test`, which is shown with the effects.
    """
    check_share("level", level)
    schema = experiment.study.schema
    several = len(outcomes) > 1
    experiments = for_outcomes(experiment, outcomes) if several else {schema.outcome: experiment}
    takeup = experiment.study.takeup is not None and estimator != "adjusted"
    cells = experiment.required_cells
    wanted = as_effects(named_effects(cells, takeup=takeup) if effects is None else effects)
    leading = list(map(str, wanted))
    # By default, the opening sentences cover the treatment and spillover effects. If clusters were
    # assigned to saturations, they also cover the treatment effect at the second saturation.
    if effects is None:
        contrasts = leading[: 3 if schema.arm_saturations else 2]
        leading = [name for name in leading if methods.underlying_contrast(name) in contrasts]

    groups, warnings = {}, {}
    for name, data in experiments.items():
        results = [
            estimate_by_column(data, column, wanted, estimator, variance, level, outcome_model)
            for column in (None, *by)
        ]
        groups[name] = reduce(GroupEffects.followed_by, (part for part, _ in results))
        warnings[name] = unique_findings(warning for _, found in results for warning in found)
    for warning in merge_findings(warnings):
        warn(warning)
    if several:
        table = combine_outcomes({name: part.table for name, part in groups.items()})
        for name, rows in table.groupby("outcome"):
            groups[str(name)] = replace(groups[str(name)], table=rows.reset_index(drop=True))
    options = {"by": list(by), "estimator": estimator, "variance": variance, "level": level}
    return EffectsPresentation(experiments, groups, warnings, leading, options, randomization_tests)


class EffectsPresentation(BasePresentation):
    """Shows the results of `present_effects`. Its dictionaries are keyed by outcome variable.

    Attributes:
        groups: the estimates of every effect in every group. Group 0 is the whole sample.
        headline: like `groups`, but showing only the effects that the opening sentences describe.
        blocks: the group numbers, as a list [0] followed by one list for each column in `by`.
    """

    title = "Average effects"

    def __init__(
        self,
        experiments: dict[str, Experiment],
        groups: dict[str, GroupEffects],
        warnings: dict[str, list[Finding]],
        leading: Sequence[str],
        options: dict[str, Any],
        tests: pd.DataFrame | None,
    ):
        experiment = next(iter(experiments.values()))
        schema = experiment.study.schema
        super().__init__(schema, experiment, leading, options["estimator"], options["level"])
        self.experiments, self.groups, self._warnings = experiments, groups, warnings
        self.options, self.by, self.tests = options, options["by"], tests
        _, self.key = without_long_labels(schema, self.by)
        self.several = len(experiments) > 1
        self.headline = {n: replace(g, effect_labels=self.effect_labels) for n, g in groups.items()}
        self.first = next(iter(self.headline.values()))
        nodes = self.first.table.groupby("by", sort=False)["node"]
        self.blocks = [rows.unique().tolist() for _, rows in nodes]
        effects = as_effects(self.first.table["effect"].unique())
        sample = experiment.sample.for_population(common_population(effects))
        self.n_clusters = int(usable_clusters(sample).sum())
        self.variance = variance_used(experiment, effects, options["variance"])

    def warnings(self) -> list[Finding]:
        found = {name: list(warnings) for name, warnings in self._warnings.items()}
        for name in filter(found.get, found):
            found[name] += self.headline[name].contradictions()
        return merge_findings(found)

    def checks(self) -> pd.DataFrame:
        """Run `nct.check` for each outcome variable, and merge the rows that are identical."""
        if not self.several:
            return super().checks()
        tables = {name: check(experiment) for name, experiment in self.experiments.items()}
        attrs = {
            kind: merge_findings({name: table.attrs[kind] for name, table in tables.items()})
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
            clusters += " that contain analysed units"
        return f"{self.estimator} estimates on all {clusters}, with the {self.variance} variance."

    def _cautions(self) -> list[Finding]:
        cautions = []
        if self.by:
            detail = (
                "They are valid only if the groups were chosen before the outcomes were seen. "
                "Comparing them does not test whether the groups differ."
            )
            headline = "The groups' intervals are not adjusted for multiple comparisons"
            cautions.append(Finding("separate_intervals", headline, detail))
        for column, block in zip(self.by, self.blocks[1:], strict=True):
            if len(block) > _MAX_GROUPS:
                headline = f"The column {column} has {len(block):,} values"
                detail = "Its groups are therefore small. Group its values into bands."
                cautions.append(Finding("many_groups", headline, detail, column))
        cautions += few_clusters_caution(self.n_clusters, self.warnings())
        return cautions + merge_findings(
            {name: data_cautions(e, self.effect_labels) for name, e in self.experiments.items()}
        )

    def _test_sentences(self, outcome: str) -> list[str]:
        """Give the p-values of one outcome's randomisation tests, if there are any."""
        if self.tests is None:
            return []
        tests = self.tests[self.tests["outcome"] == outcome] if self.several else self.tests
        p_values = [
            f"p = {test.p_value:.3g} for {_NULLS[test.null]}" for test in tests.itertuples()
        ]
        return [
            f"The randomisation test gives {join_words(p_values)}, from "
            f"{count(tests['draws'].iloc[0], 'draw')}. It is exact under the declared design"
            f"{', and is not adjusted for the other outcomes' if self.several else ''}."
        ]

    def _outcome_statement(self, outcome: str) -> str:
        """Describe the average effects and randomisation tests for one of several outcomes."""
        groups = self.headline[outcome]
        effects = "; ".join(
            f"{label} {groups.cell(0, effect, ' ')}{groups.adjusted_p(0, effect, ', ')}"
            for effect, label in groups.main_effects().items()
        )
        units = f"{groups.sizes[0]:,} of the {count(len(self.experiment), 'unit')}"
        sentence = f"Effects on {methods.outcome_name(groups.schema)}, in {units}: {effects}."
        return " ".join([sentence, *self._test_sentences(outcome)])

    def findings(self) -> Findings:
        warnings, cautions = self.provenance.by_reach()
        first = self.first
        exposure = methods.exposure_sentence(self.experiment, self.effect_labels)
        if self.several:
            clear = [part.sign_clauses(clear_only=True) for part in self.headline.values()]
            clauses = "; ".join(filter(None, clear)) or "no average effect is clear"
            conclusion = f"Allowing for the {len(clear)} outcomes, {clauses}."
            statements = [*map(self._outcome_statement, self.headline), exposure]
        else:
            conclusion = f"On average, {first.sign_clauses()}."
            statements = [
                *methods.population_sentences(self.experiment, int(first.sizes[0])),
                f"{first.outcome_sentence(self.experiment)} {exposure}".strip(),
                *(first.effect_sentence(e, doubted=bool(warnings)) for e in self.effect_labels),
                *self._test_sentences(self.schema.outcome),
            ]
        statements = list(filter(None, statements))
        return Findings(conclusion, statements, warnings, cautions + self._cautions())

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
                cells.append(words.format_interval(row, decimals) if cells[0] else "no estimate")
                cells += [words.format_p_cell(getattr(row, name)) for name in p_values.values()]
                blocks[-1].append([f"  {label}", *cells])
        caption = f"Effects on {methods.outcome_name(groups.schema)}:" if self.several else ""
        return TextTable(header, blocks, groups.row_notes(names), caption, indented=True)

    def screen_tables(self) -> list[TextTable]:
        *tables, last = map(self._all_effects, self.groups.values())
        tables.append(replace(last, notes=[*last.notes, *self.key, *[_HOLM] * self.several]))
        if not self.several:
            tables += self.first.means_tables(dict(enumerate(map(one_line, self.first.labels))))
        return tables

    def table(self) -> pd.DataFrame:
        """Return the table of `estimate_effects`, with the grouping variable in a column `by`."""
        tables = [groups.table_with_cells() for groups in self.groups.values()]
        table = pd.concat(tables, ignore_index=True).drop(columns="node")
        first = ["outcome", "by"] if self.several else ["by"]
        return table[[*first, *table.columns.drop(first)]]

    def paper_table(self) -> TextTable:
        notes = [*self.key, _HOLM * self.several, self.method(), self.provenance.in_doubt()]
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
            legend = [f"Lines are {percent(self.level)} intervals.", *self.key]
            add_footnote(ax, self.provenance, " ".join(legend))
            name = f"effects_{number}" if self.several else "effects"
            figures.append(report.figure(name, ax, "The effects, with their intervals"))
        report.lead = "".join(figures)
        report.section("Effects", report.paper_table("effects", self.paper_table()))
        tables = (table.html() for table in self.screen_tables())
        report.section("Every effect", *tables, folded=True)

    def settings(self) -> dict[str, Any]:
        names = {"outcomes": self.experiments, "effects": self.first.table["effect"].unique()}
        return self.options | {key: ", ".join(x) for key, x in (names | {"by": self.by}).items()}
