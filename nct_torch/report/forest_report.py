"""A fitted forest as text, tables, figures and the sections of a report."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nct_torch.data.experiment import Experiment
from nct_torch.errors import Finding
from nct_torch.inputs.labels import to_numpy
from nct_torch.inputs.schema import Schema
from nct_torch.report import drawing, html, methods, words
from nct_torch.report.drawing import COLUMN_WIDTH, FONT_SIZE, PAGE_WIDTH, SMALL_FONT_SIZE
from nct_torch.report.findings import Findings, data_cautions, few_clusters_caution, not_among
from nct_torch.report.presentation import Presentation
from nct_torch.report.text_table import TextTable
from nct_torch.report.words import format_estimate, join_words, percent, wrap

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_N_GROUPS = 4
_N_PANELS = 3  # The number of panels in a row of a figure.
_MAX_BINS = 12  # A covariate with more distinct values is cut into this many quantile bins.
_MAX_CATEGORIES = 8  # Only the commonest categories are drawn.
_ONE_STAGE = Finding(
    "one_stage",
    "The forest has one stage",
    "Its predictions are pulled strongly toward the mean, and the units' intervals ignore that.",
)
_UNIT_INTERVALS = Finding(
    "unit_intervals",
    "A single unit's interval may be too narrow",
    "This happens where the unit's effect is extreme, and with few clusters. The intervals of the "
    "sorted groups hold even if the forest's predictions are wrong.",
)
_CROSSING_TIES = Finding(
    "ties_cross_clusters",
    "Some ties cross clusters",
    "Treating the clusters as independent is therefore an approximation.",
)


def _panels(n_rows: int, n_columns: int, row_height: float, **sharing: Any) -> np.ndarray:
    """Return a grid of axes in a new figure that opens no window."""
    size = (PAGE_WIDTH if n_columns > 1 else COLUMN_WIDTH, row_height * n_rows)
    figure = drawing.new_axes(None, size, pyplot=False).figure
    figure.clear()
    axes = figure.subplots(n_rows, n_columns, squeeze=False, **sharing)
    for ax in axes.flat:
        ax.tick_params(labelsize=FONT_SIZE, length=2.5)
        drawing.style_axes(ax, "y")
    return axes


def _label_axis(axis: Any, text: str, width: int = 34) -> None:
    axis.label.set(text=wrap(text, width), fontsize=FONT_SIZE, **drawing.plain_text_style([text]))


def _draw_sorted_groups(
    table: pd.DataFrame, labels: Mapping[str, str], ax: Any, pyplot: bool
) -> "Axes":
    """Draw each group's estimate and interval, and a dashed line through the predicted effects."""
    size = (COLUMN_WIDTH, 2.4 + drawing.legend_height(labels.values()))
    ax = drawing.new_axes(ax, size, pyplot=pyplot)
    handles, intervals = [], []
    for number, effect in enumerate(labels):
        rows = table[table["effect"] == effect].dropna(subset="predicted")
        x = rows["group"] + min(0.15, 0.6 / len(labels)) * (number - (len(labels) - 1) / 2)
        marker = drawing.marker_style(number)
        ax.plot(x, rows["predicted"], "_--", color=marker["color"], linewidth=0.8, alpha=0.6)
        handles += ax.plot(x, rows["estimate"], **marker)
        intervals += [(*pair, marker["color"]) for pair in zip(rows.itertuples(), x, strict=True)]
    ax.axhline(0, color="0.3", linewidth=0.8)
    drawing.draw_intervals(ax, intervals, "y")
    n_groups = table["group"].max()
    ax.set_xticks(range(1, n_groups + 1, -(-n_groups // 10)))
    ax.set(xlim=(0.5, n_groups + 0.5), xlabel="group, from the least predicted effect to the most")
    drawing.effects_legend(ax, handles, labels.values())
    drawing.style_axes(ax, "y")
    return ax


def _draw_distributions(predictions: pd.DataFrame, labels: Mapping[str, str]) -> "Axes":
    """Draw a histogram of each effect's predictions, and return the first panel."""
    n_columns = min(len(labels), _N_PANELS)
    axes = _panels(-(-len(labels) // n_columns), n_columns, 1.9).flatten()
    for number, (effect, label) in enumerate(labels.items()):
        values = predictions[effect].dropna()
        if len(values) and np.ptp(values) <= 1e-9 * values.abs().max():
            values[:] = values.mean()  # Bins cannot divide a range that is only rounding error.
        colour = drawing.marker_style(number)["color"]
        axes[number].hist(values, bins=30, color=colour, edgecolor="white", linewidth=0.3)
        _label_axis(axes[number].xaxis, f"predicted {label}")
        _label_axis(axes[number].yaxis, "units")
    for ax in axes[len(labels) :]:
        ax.set_visible(False)
    return axes[0]


def _bins(values: pd.Series) -> pd.Series:
    """Bin a covariate by category, distinct value or quantile. Missing values get the bin -1."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.cat.codes
    if values.nunique() <= _MAX_BINS:
        return values.rank(method="dense").fillna(-1)
    return (values.rank() * _MAX_BINS // (values.count() + 1)).fillna(-1)


def _leading_covariates(predicted: pd.Series, covariates: pd.DataFrame) -> list[Any]:
    """Return the few covariates whose bins explain most of the variance of the predictions."""
    residual_variance = {
        name: (predicted - predicted.groupby(_bins(values)).transform("mean")).var()
        for name, values in covariates.items()
        if values.nunique(dropna=False) > 1
    }
    return sorted(residual_variance, key=residual_variance.__getitem__)[:_N_PANELS]


def _draw_profile(
    ax: Any, predicted: pd.Series, values: pd.Series, schema: Schema, colour: str
) -> None:
    """Plot the predictions' mean and 10th to 90th percentiles against one covariate."""
    name, bins = str(values.name), _bins(values)
    grouped = predicted.groupby(bins)
    mean, low, high = grouped.mean(), grouped.quantile(0.1), grouped.quantile(0.9)
    _label_axis(ax.xaxis, schema.label(name))
    is_categorical = isinstance(values.dtype, pd.CategoricalDtype) or name in schema.value_labels
    if not is_categorical and values.nunique() > 2:
        x = values.groupby(bins).median().dropna()
        ax.fill_between(x, low[x.index], high[x.index], color=colour, alpha=0.2, linewidth=0)
        ax.plot(x, mean[x.index], "o-", color=colour, markersize=2.5, linewidth=1)
        if name in schema.dates:
            ax.tick_params(axis="x", labelrotation=45, labelsize=SMALL_FONT_SIZE)
        return

    drawn = grouped.size().nlargest(_MAX_CATEGORIES).index.sort_values()
    labels = [
        "missing"
        if pd.isna(value)
        else wrap(schema.value_label(name, value).removesuffix(".0"), 14)
        for value in values.groupby(bins).first()[drawn]
    ]
    positions = range(len(drawn))
    ax.vlines(positions, low[drawn], high[drawn], color=colour, alpha=0.3, linewidth=6)
    ax.plot(positions, mean[drawn], "o", color=colour, markersize=3.5)
    style = drawing.plain_text_style(labels) | {"fontsize": SMALL_FONT_SIZE}
    if sum(map(len, labels)) > 26:
        style |= {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(positions, labels, **style)
    ax.set_xlim(-0.5, len(drawn) - 0.5)


class ForestPresentation(Presentation):
    """Presents a fitted `NetworkCausalForest`, with tests of its out-of-bag predictions."""

    title = "Network causal forest"

    def __init__(
        self, model: Any, experiment: Experiment | None, check: Callable[..., Any], **options: Any
    ):
        super().__init__(model, experiment, **options)
        self._make_check = check

    @cached_property
    def check(self) -> Any:
        return self._make_check(self.experiment, "A forest's report")

    @cached_property
    def by_unit(self) -> pd.DataFrame:
        return self.model.intervals(self.experiment, level=self.level, out_of_bag=True)

    @cached_property
    def groups(self) -> pd.DataFrame:
        return self.check.sorted_groups(_N_GROUPS, self.level)

    @cached_property
    def decimals(self) -> int:
        return words.decimals_for(self.groups[self.groups["effect"].isin(list(self.effect_labels))])

    @cached_property
    def calibration(self) -> pd.DataFrame:
        return self.check.calibration(self.level)

    @cached_property
    def slopes(self) -> dict[str, Any]:
        """The calibration slope and its test, as a row of `calibration`, for each effect shown."""
        rows = {row.effect: row for row in self.calibration.itertuples()}
        return {effect: rows[effect] for effect in self.effect_labels}

    @cached_property
    def predicted(self) -> pd.DataFrame:
        """The analysed units' out-of-bag predictions, indexed by the user's row numbers."""
        values = self.by_unit["estimate"].to_numpy().reshape(len(self.experiment), -1)
        analysed = np.sort(self.experiment.order[to_numpy(self.check.sample.unit)])
        return pd.DataFrame(values, columns=list(self.result.effects)).loc[analysed]

    def heading(self) -> str:
        return self.model.heading()

    def method(self) -> str:
        return f"{self.estimator} estimates from a forest, out of bag."

    def _conclusion(self) -> str:
        alpha = (1 - self.level) / len(self.slopes)  # Bonferroni's correction.
        labels = self.effect_labels
        varying = [labels[effect] for effect, row in self.slopes.items() if row.p_value < alpha]
        if all(np.isnan(row.p_value) for row in self.slopes.values()):
            return (
                "The forest cannot test whether the effects differ between units, because its "
                "predictions are missing or all the same."
            )
        if not varying:
            return "There is no clear sign that the effects differ between units."
        others = join_words((label for label in labels.values() if label not in varying), "or")
        ending = f", but not clearly from {others}." if others else "."
        return f"The forest can tell who gains more from {join_words(varying)}{ending}"

    def _statement(self, effect: str) -> str:
        subject = methods.sentence_subject(effect, self.effect_labels[effect])
        table = self.groups[self.groups["effect"] == effect].dropna(subset="estimate")
        if len(rows := list(table.itertuples())) < 2:
            return f"{subject}: the predictions do not sort the units into groups."
        low, high = (format_estimate(rows[end], self.decimals) for end in (0, -1))
        p_value = self.slopes[effect].p_value
        test = "" if pd.isna(p_value) else f" (test of heterogeneity: {words.format_p(p_value)})"
        return (
            f"{subject} is measured at {low} in the group with the lowest predictions, and at "
            f"{high} in the group with the highest{test}."
        )

    def findings(self) -> Findings:
        experiment, warnings = self.experiment, self.provenance.warnings
        exposure = methods.exposure_sentence(experiment, self.effect_labels)
        statements = [
            *methods.population_sentences(experiment, len(self.predicted)),
            f"{methods.outcome_range(experiment)} {exposure}".strip(),
            *map(self._statement, self.effect_labels),
        ]
        cautions = not_among(self.model.notes_, experiment.notes)
        if self.model.stages_ > 1:
            cautions.append(_UNIT_INTERVALS)
        elif self.model.fit_params["stages"] == 1:  # If more were asked for, `notes_` explains it.
            cautions.append(_ONE_STAGE)
        cautions += self.check.remarks()
        cautions += few_clusters_caution(len(experiment.clusters), warnings)
        cautions += data_cautions(experiment, self.effect_labels)
        if not experiment.study.network.closed:
            cautions.append(_CROSSING_TIES)
        return Findings(self._conclusion(), statements, warnings, cautions)

    def paper_table(self) -> TextTable:
        table = self.groups[self.groups["effect"].isin(list(self.effect_labels))]
        cells = {
            (r.group, r.effect): format_estimate(r, self.decimals, "\n") for r in table.itertuples()
        }
        ends = {1: " (least)", _N_GROUPS: " (most)"}
        groups = [
            [f"{group}{ends.get(group, '')}", *(cells[group, e] for e in self.effect_labels)]
            for group in range(1, _N_GROUPS + 1)
        ]
        tests = [
            ["Slope", *(format_estimate(row, 2, "\n") for row in self.slopes.values())],
            [
                "No heterogeneity, p",
                *(words.format_p_cell(r.p_value) for r in self.slopes.values()),
            ],
        ]
        notes = [
            f"Measured effect and [{percent(self.level)} interval]. Each effect sorts the units by "
            "its own predictions, from trees that never saw their cluster.",
            "The slope of the measured on the predicted effects is 1 if the predictions differ by "
            "the right amount, and 0 if they are noise. Its p-value is one-sided.",
            *methods.effect_definitions(self.effect_labels, self.schema),
            self.method(),
            self.provenance.in_doubt(),
        ]
        caption = f"Effects on {self.outcome}, by predicted effect"
        return TextTable(["Group", *self.effect_labels.values()], [groups, tests], notes, caption)

    def screen_tables(self) -> list[TextTable]:
        groups = self.paper_table()
        spread = self.predicted[list(self.effect_labels)].describe().T.drop(columns="count")
        spread.insert(0, "effect", list(self.effect_labels.values()))
        importance = self.model.importance()
        importance["covariate"] = importance["covariate"].map(self.schema.label)
        return [
            replace(groups, notes=groups.notes[:2]),
            TextTable.from_frame(spread, "The units' predicted effects, out of bag"),
            TextTable.from_frame(importance),
        ]

    def table(self) -> pd.DataFrame:
        return self.by_unit

    def plot_groups(self, table: pd.DataFrame, ax: Any, *, pyplot: bool = True) -> "Axes":
        ax = _draw_sorted_groups(table, self.effect_labels, ax, pyplot)
        _label_axis(ax.yaxis, f"effect on {self.outcome}")
        legend = f"Points are measured effects, with {percent(self.level)} intervals."
        drawing.add_footnote(ax, self.provenance, f"{legend} Dashes are the predictions.")
        return ax

    def methods(self) -> list[str]:
        trees = words.count(len(self.result.fitted.trees.size), "honest tree")
        stages = (self.model.stages_ > 1) * (
            f", in {self.model.stages_:.2g} stages on average, each fitted to the residuals of "
            "those before it"
        )
        effects, estimator = list(self.effect_labels), self.result.settings.estimator
        return [
            "We fitted a forest of Network Causal Trees (Bargagli-Stoffi, Tortù and Forastiere "
            f"2025): {trees}, each on half of the clusters{stages}.",
            methods.covariates_sentence(self.schema),
            f"We sorted the units into {_N_GROUPS} groups by predictions from trees that never saw "
            "their cluster, and tested for heterogeneity by the slope of the units' scores on "
            "those predictions.",
            *methods.estimator_sentences(effects, self.schema, estimator, self.check.variance),
        ]

    def _add_profiles(self, report: html.Report) -> None:
        """Plot each effect's predictions against the covariates that explain them best."""
        covariates = self.experiment.covariates.reset_index(drop=True).loc[self.predicted.index]
        leading = [_leading_covariates(self.predicted[e], covariates) for e in self.effect_labels]
        if not leading[0]:
            return
        axes = _panels(len(leading), len(leading[0]), 2, sharey="row")
        for row, (effect, label) in enumerate(self.effect_labels.items()):
            _label_axis(axes[row, 0].yaxis, f"predicted {label}", 26)
            colour = drawing.marker_style(row)["color"]
            for ax, name in zip(axes[row], leading[row], strict=True):
                _draw_profile(ax, self.predicted[effect], covariates[name], self.schema, colour)
        legend = "Points are mean predictions, and shading spans the middle 80% of the units."
        drawing.add_footnote(axes[0, 0], self.provenance, legend)
        report.section(
            "Effects against their most important covariates",
            html.paragraph("These describe who gains, not why: the other covariates vary too."),
            report.figure("covariates", axes[0, 0], "Predicted effects against covariates"),
        )

    def fill(self, report: html.Report) -> None:
        report.csv("predictions", self._with_unit_ids(self.by_unit))
        report.csv("sorted_groups", self.groups)
        report.csv("calibration", self.calibration)
        report.csv("importance", self.model.importance())
        groups = self.plot_groups(self.groups, None, pyplot=False)
        report.lead = report.figure("sorted_groups", groups, "Measured effects in sorted groups")
        table = report.paper_table("sorted_groups", self.paper_table())
        report.section("Do the predictions hold up?", table)
        _, spread, importance = self.screen_tables()
        histograms = _draw_distributions(self.predicted, self.effect_labels)
        report.section(
            spread.caption,
            html.paragraph(
                "Noise also makes predictions vary. The sorted groups show what is real."
            ),
            report.figure("predictions", histograms, "The distribution of each predicted effect"),
            replace(spread, caption="").html(),
        )
        self._add_profiles(report)
        report.section("Importance", importance.html())
