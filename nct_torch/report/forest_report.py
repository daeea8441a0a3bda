"""A fitted forest as text, tables and the sections of a report."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import pandas as pd

from nct_torch._lazy import lazy
from nct_torch.data.experiment import Experiment
from nct_torch.forest.calibration import ForestCheck
from nct_torch.inputs.labels import to_numpy
from nct_torch.report import html, sentences
from nct_torch.report.drawing import stamp
from nct_torch.report.findings import Findings
from nct_torch.report.forest_plots import draw_distributions, draw_profiles, draw_sorted_groups
from nct_torch.report.methods import estimator_sentences
from nct_torch.report.page import Report
from nct_torch.report.paper_table import Cell, PaperTable, align
from nct_torch.report.presentation import Presentation
from nct_torch.report.tables import spread_table
from nct_torch.report.words import (
    bare_p,
    capital,
    count,
    decimals_for,
    format_estimate,
    format_interval,
    format_number,
    format_p,
    listing,
    percent,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GROUPS = 4
_ONE_STAGE = "With one stage, the units' intervals ignore a strong pull toward the mean."
_SMOOTHING = (
    "A single unit's interval covers too little where its effect is extreme, and with few "
    "clusters. The sorted groups do not rest on the forest being right."
)
_OPEN = "Ties cross clusters, so treating the clusters as independent is an approximation."
_SLOPE = (
    "The slope is that of measured on predicted effects: 1 if the predictions differ by the right "
    "amount, and 0 if they are noise. Its one-sided p-value tests for any heterogeneity."
)


class ForestPresentation(Presentation):
    """`check` compares the forest with an experiment, as `sorted_groups` does."""

    def __init__(
        self,
        model: Any,
        experiment: Experiment | None,
        check: Callable[[Experiment, str], ForestCheck],
        **options: Any,
    ):
        super().__init__(model, experiment, **options)
        self._make_check = check

    @lazy
    def check(self) -> ForestCheck:
        return self._make_check(self.experiment, "This")

    @lazy
    def by_unit(self) -> pd.DataFrame:
        return self.model.intervals(self.experiment, level=self.level, out_of_bag=True)

    @lazy
    def groups(self) -> pd.DataFrame:
        return self.check.sorted_groups(_GROUPS, self.level)

    @lazy
    def calibration(self) -> pd.DataFrame:
        return self.check.calibration(self.level)

    @lazy
    def slopes(self) -> dict[str, Any]:
        """For each effect that is shown, its row of `calibration`."""
        rows = {row.effect: row for row in self.calibration.itertuples()}
        return {effect: rows[effect] for effect in self.names}

    @lazy
    def counted(self) -> pd.Index:
        """The user's rows of the units that the results describe."""
        return pd.Index(self.experiment.order[to_numpy(self.check.sample.unit)]).sort_values()

    @lazy
    def predicted(self) -> pd.DataFrame:
        """Those units' out-of-bag predictions, a column per effect."""
        values = self.by_unit["estimate"].to_numpy().reshape(len(self.experiment), -1)
        return pd.DataFrame(values, columns=list(self.result.effects)).loc[self.counted]

    @property
    def varying(self) -> list[str]:
        """The effects that pass the test of heterogeneity, with Bonferroni's correction."""
        alpha = (1 - self.level) / len(self.names)
        return [effect for effect, row in self.slopes.items() if row.p_value < alpha]

    def method(self) -> str:
        return f"{self.model.heading().replace(self.result.estimator, self.estimator)}."

    def _verdict(self) -> str:
        if self.provenance.warnings:
            return sentences.doubted_verdict(self.provenance.warnings)
        found = [label for effect, label in self.names.items() if effect in self.varying]
        others = [label for effect, label in self.names.items() if effect not in self.varying]
        if not found:
            return "There is no clear sign that the effects differ between units."
        verdict = f"The forest can tell who gains more from {listing(found)}"
        return (
            f"{verdict}, but not clearly from {listing(others, 'or')}." if others else f"{verdict}."
        )

    def _statement(self, effect: str) -> str:
        label = capital(effect) if self.names[effect] == effect else self.names[effect]
        own = self.groups[(self.groups["effect"] == effect) & self.groups["estimate"].notna()]
        if len(own) < 2:
            return f"{label}: the predictions do not sort the units into groups."
        rows = list(own.itertuples())
        least, most = (format_estimate(row, decimals_for(own)) for row in (rows[0], rows[-1]))
        p_value = self.slopes[effect].p_value
        test = "" if pd.isna(p_value) else f" (test of any heterogeneity: {format_p(p_value)})"
        return (
            f"{label} measures {least} in the group with the lowest predictions, and {most} in "
            f"that with the highest{test}."
        )

    def findings(self) -> Findings:
        experiment = self.experiment
        warnings = self.provenance.warnings
        statements = [
            sentences.whom(experiment, len(self.counted)),
            sentences.outcome_range(experiment),
            *map(self._statement, self.names),
        ]
        told = [*warnings, *experiment.notes]
        cautions = [own for own in self.model.notes_ if own not in told]
        if self.model.stages_ > 1:
            cautions.append(_SMOOTHING)
        elif self.model.fit_params["stages"] == 1:  # otherwise a note has said so
            cautions.append(_ONE_STAGE)
        cautions += self.check.remarks()
        cautions += sentences.few_clusters(len(experiment.clusters), warnings)
        cautions += sentences.left_out(experiment)
        if not experiment.study.network.closed:
            cautions.append(_OPEN)
        return Findings(self._verdict(), statements, warnings, cautions)

    def _group_cells(self) -> dict[str, list[Cell]]:
        """For each group and then the slope, each effect's estimate above its interval."""
        shown = self.groups[self.groups["effect"].isin(list(self.names))]
        rows = {(row.group, row.effect): row for row in shown.itertuples()}

        def cell(row: Any, decimals: int) -> Cell:
            if pd.isna(row.estimate):
                return ["no estimate"]
            return [format_number(row.estimate, decimals), format_interval(row, decimals)]

        ends = {1: "1 (least)", _GROUPS: f"{_GROUPS} (most)"}
        cells = {
            ends.get(group, str(group)): [
                cell(rows[group, effect], decimals_for(shown)) for effect in self.names
            ]
            for group in range(1, _GROUPS + 1)
        }
        cells["Slope"] = [cell(row, 2) for row in self.slopes.values()]
        cells["No heterogeneity, p"] = [[bare_p(row.p_value)] for row in self.slopes.values()]
        return cells

    def paper_table(self) -> PaperTable:
        rows = [[[name], *cells] for name, cells in self._group_cells().items()]
        notes = [
            f"Measured effect and [{percent(self.level)} interval]. Each effect sorts the units by "
            "its own predictions, from trees that never saw their cluster.",
            *sentences.definitions(self.names),
            _SLOPE,
            self.method(),
            self.provenance.in_doubt(),
        ]
        return PaperTable(
            f"Effects on {self.outcome}, by predicted effect",
            ["Group", *self.names.values()],
            [rows[:_GROUPS], rows[_GROUPS:]],
            list(filter(None, notes)),
            1,
        )

    def _spread(self) -> pd.DataFrame:
        long = self.predicted[list(self.names)].melt(var_name="effect", value_name="estimate")
        return spread_table(long.assign(effect=long["effect"].map(self.names)))

    def _importance(self) -> pd.DataFrame:
        table = self.model.importance()
        return table.assign(covariate=table["covariate"].map(self.schema.label))

    def text(self) -> str:
        rows = [[name, *map(" ".join, cells)] for name, cells in self._group_cells().items()]
        groups = "\n".join(align([["Group", *self.names.values()], *rows]))
        spread, importance = (
            table.to_string(index=False, float_format="{:.3g}".format, na_rep="")
            for table in (self._spread(), self._importance())
        )
        return (
            f"Measured effects, by predicted effect:\n{groups}\n\n"
            f"The units' effects, out of bag:\n{spread}\n\n{importance}"
        )

    def table(self) -> pd.DataFrame:
        return self.by_unit

    def _with_own_ids(self) -> pd.DataFrame:
        """`by_unit`, with the user's id column for `row`, and their cluster's if ids repeat."""
        ids = self.experiment.table.ids
        if ids is None or ids.name is None:
            return self.by_unit
        table = self.by_unit.drop(columns="row")
        columns = {ids.name: self.by_unit["row"]}
        if isinstance(ids.name, tuple):
            columns = {name: self.by_unit["row"].str[k] for k, name in enumerate(ids.name)}
        for name, values in reversed(columns.items()):
            table.insert(0, f"{name}_id" if name in table else str(name), values)
        return table

    def plot_groups(self, table: pd.DataFrame, ax: Any, *, pyplot: bool = True) -> "Axes":
        ax = draw_sorted_groups(table, self.names, f"effect on {self.outcome}", ax, pyplot=pyplot)
        legend = (
            f"Points are measured effects, with {percent(self.level)} intervals; dashes are the "
            "out-of-bag predictions."
        )
        stamp(ax, self.provenance, legend)
        return ax

    def methods(self) -> list[str]:
        settings = self.result.settings
        trees = count(len(self.result.fitted.trees.size), "honest tree")
        stages = "."
        if self.model.stages_ > 1:
            stages = (
                f", in {self.model.stages_:.2g} stages on average, each fitted to the residuals "
                "of those before it."
            )
        covariates = listing([self.schema.label(name) for name in self.schema.names]) or "none"
        return [
            "We fitted a forest of Network Causal Trees (Bargagli-Stoffi, Tortù and Forastiere "
            f"2025): {trees}, each on half of the clusters{stages}",
            f"The covariates were {covariates}.",
            f"We sorted the units into {_GROUPS} groups by predictions from trees that never saw "
            "their cluster, and tested for heterogeneity by the slope of the units' scores on "
            "those predictions.",
            *estimator_sentences(list(self.names), settings.estimator, self.check.variance),
        ]

    def fill(self, report: Report) -> None:
        report.csv("predictions", self._with_own_ids())
        report.csv("sorted_groups", self.groups)
        report.csv("calibration", self.calibration)
        report.csv("importance", self.model.importance())
        groups = self.plot_groups(self.groups, None, pyplot=False)
        report.lead = report.figure("sorted_groups", groups, "Measured effects in sorted groups")
        report.section(
            "Do the predictions hold up?", report.paper_table("sorted_groups", self.paper_table())
        )

        histograms = draw_distributions(self.predicted, self.names)
        report.section(
            "Units' effects, out of bag",
            html.paragraph("Predictions vary by noise too. The sorted groups show what is real."),
            report.figure("predictions", histograms, "The distribution of each predicted effect"),
            html.table(self._spread()),
        )

        covariates = self.experiment.covariates.reset_index(drop=True).loc[self.counted]
        if profiles := draw_profiles(self.predicted, covariates, self.names, self.schema):
            legend = "Points are mean predictions, and shading spans the middle 80% of the units."
            stamp(profiles, self.provenance, legend)
            report.section(
                "Effects against their most important covariates",
                html.paragraph(
                    "For each effect, the covariates that its predictions follow most. They "
                    "describe who gains, not why: other covariates vary along with each."
                ),
                report.figure("covariates", profiles, "Predicted effects against covariates"),
            )
        report.section("Importance", html.table(self._importance()))
