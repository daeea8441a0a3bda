"""A fitted treatment rule as text, tables, figures and the sections of a report."""

import math
import re
from collections import defaultdict
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nct_torch._options import IN_DEGREE
from nct_torch.data.experiment import Experiment
from nct_torch.errors import InputError, suggest
from nct_torch.report import drawing, html, methods, words
from nct_torch.report.drawing import COLOURS, COLUMN_WIDTH, FONT_SIZE, SMALL_FONT_SIZE
from nct_torch.report.findings import Findings, data_cautions, few_clusters_caution
from nct_torch.report.instructions import instruction
from nct_torch.report.presentation import Presentation
from nct_torch.report.text_table import TextTable
from nct_torch.report.tree_report import node_effects, shorten_labels
from nct_torch.report.words import count, format_estimate, join_words, percent, rounded_percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BASELINES = {
    "random": "random allocation",
    "nobody": "treating nobody",
    "most_named": "treating the most named",
}
_BAR_HEIGHT = 0.18  # In inches.


def _share_to_treat(probability: float) -> str:
    return {0.0: "none", 1.0: "all"}.get(probability) or rounded_percent(probability)


def _comparison(gain: Any) -> tuple[str, str]:
    """Return a verb for how the rule compares with a baseline, and a word to join baselines."""
    if math.isnan(gain.estimate):
        return "cannot be compared with", "or"
    if gain.ci_high < 0:
        return "does worse than", "and"
    return ("beats", "and") if gain.ci_low > 0 else ("is not shown to beat", "or")


def _draw_rule(leaves: pd.DataFrame, sentence: str, ax: Any, pyplot: bool) -> "Axes":
    """Draw a bar for each leaf's share of the units, and colour the part that is treated."""
    labels = list(map(words.wrap_rule, leaves["rule"]))
    style = drawing.plain_text_style([*labels, sentence])
    line_height = 1.25 * FONT_SIZE / 72  # Lengths are in inches, unless they are called points.
    label_points = max(drawing.drawn_width(label, SMALL_FONT_SIZE, style) for label in labels)
    width = max(COLUMN_WIDTH, label_points / 72 + 2)
    heights = np.maximum([line_height * words.count_lines(x) for x in labels], _BAR_HEIGHT) + 0.1
    centres = heights.cumsum() - heights / 2
    is_new_figure = ax is None
    title_points = 72 * width if is_new_figure else ax.bbox.width * 72 / ax.figure.dpi
    unbroken = re.sub(
        " ([=≤>]) ", "\N{NO-BREAK SPACE}\\1\N{NO-BREAK SPACE}", words.typeset(sentence)
    )
    title = drawing.wrap_to_width(unbroken, title_points - 10, FONT_SIZE, style)
    height = heights.sum() + 0.6 + line_height * words.count_lines(title)
    ax = drawing.new_axes(ax, (width, height), pyplot=pyplot)
    if is_new_figure:
        ax.figure.suptitle(title, x=3 / title_points, ha="left", fontsize=FONT_SIZE, **style)
    else:
        ax.set_title(title, loc="left", fontsize=FONT_SIZE, **style)

    bars = ax.barh(centres, leaves["share"], _BAR_HEIGHT, color="0.85")
    ax.barh(centres, leaves["share"] * leaves["probability"], _BAR_HEIGHT, color=COLOURS[0])
    actions = [f"treat {_share_to_treat(probability)}" for probability in leaves["probability"]]
    ax.bar_label(bars, actions, padding=3, fontsize=FONT_SIZE)
    ax.set_yticks(centres, labels, fontsize=SMALL_FONT_SIZE, **style)
    ax.set(xlim=(0, 1.5 * leaves["share"].max()), ylim=(heights.sum(), 0))
    ax.locator_params(axis="x", nbins=4)
    ax.set_xticks([tick for tick in ax.get_xticks() if tick <= min(1, ax.get_xlim()[1])])
    ax.xaxis.set_major_formatter(lambda share, _: percent(share))
    ax.set_xlabel("share of the units")
    drawing.style_axes(ax, "x")
    return ax


def _draw_gain(curve: pd.DataFrame, budget: float, ax: Any, pyplot: bool) -> "Axes":
    """Plot the gain over one baseline against the budget, and circle the point at `budget`."""
    ax = drawing.new_axes(ax, (COLUMN_WIDTH, 2.4), pyplot=pyplot)
    band = [curve[name] for name in ("budget", "ci_low", "ci_high")]
    ax.fill_between(*band, color=COLOURS[0], alpha=0.18, linewidth=0)
    ax.plot(curve["budget"], curve["estimate"], "o-", color=COLOURS[0], markersize=2.5, lw=1.2)
    fitted = curve[curve["budget"] == budget]
    marked = curve if len(curve) == 1 else fitted  # A band with no width would be invisible.
    ax.vlines(marked["budget"], marked["ci_low"], marked["ci_high"], color=COLOURS[1], lw=1)
    ax.plot(fitted["budget"], fitted["estimate"], "o", color=COLOURS[1], ms=6, fillstyle="none")
    ax.axhline(0, color="0.3", linewidth=0.8)
    ax.set_xlim(left=0)
    ax.xaxis.set_major_formatter(lambda share, _: percent(share))
    drawing.style_axes(ax, "y")
    return ax


class PolicyPresentation(Presentation):
    """Shows a fitted `NetworkPolicyTree`.

    Attributes:
        leaves: the table from the policy's `summary()`, with rules that use the user's labels.
        gains: the rule's estimated gain over each baseline, as a row of the policy's `value()`.
        treated: the share of the units that the rule treats.
    """

    title = "Population to treat"

    def __init__(self, model: Any, experiment: Experiment | None = None, **options: Any):
        if options.get("simultaneous") or options.get("stability") is not None:
            raise InputError("A policy takes neither `simultaneous` nor `stability`. Omit them.")
        super().__init__(model, experiment, **options | {"effects": model.result.effects})
        self.view, self.key = shorten_labels(self.result)
        self.nodes = node_effects(self, self.view)
        self.budget = float(model.fit_params["budget"])
        self.has_costs = model.fit_params["cost"] is not None
        self.leaves = model.summary()
        self.leaves["rule"] = [words.one_line(self.nodes.labels[n]) for n in self.leaves["node"]]
        self.treated = min(float(self.leaves["share"] @ self.leaves["probability"]), 1)
        self.value = model.value(self.level)
        self.gains = {row.against: row for row in self.value.itertuples()}
        self.decimals = words.decimals_for(self.value)
        self.whole = "the cost of treating everyone" if self.has_costs else "the units"
        self.budget_phrase = f"a budget of {percent(self.budget)} of {self.whole}"

    @cached_property
    def rule(self) -> str:
        probability = np.zeros(len(self.view.is_leaf))
        probability[self.leaves["node"]] = self.leaves["probability"]
        return instruction(self.view, probability)

    def heading(self) -> str:
        discovery = count(len(self.model.discovery_clusters_), "cluster")
        others = count(len(self.model.estimation_clusters_), "other")
        return (
            f"Population to treat with {self.budget_phrase}, chosen on {discovery}; "
            f"{self.result.estimator} estimates on {others}"
        )

    def method(self) -> str:
        clusters = count(len(self.model.estimation_clusters_), "held-out cluster")
        return f"{self.estimator} estimates on {clusters}."

    def verdict(self) -> str:
        """Say whether the rule beats random allocation."""
        if not self.treated:
            return "The rule treats nobody: no group gained on the discovery clusters."
        if self.leaves["probability"].nunique() == 1:
            return "The rule treats all alike, so it is not shown to beat random allocation."
        gain = self.gains["random"]
        return (
            f"On the held-out clusters, the rule {_comparison(gain)[0]} random allocation: its "
            f"gain per unit is {words.estimate_in_words(gain, self.decimals, self.level)}."
        )

    def _other_comparisons(self) -> str:
        baselines = defaultdict(list)
        for name, gain in self.gains.items():
            if name != "random":
                baselines[_comparison(gain)].append(_BASELINES[name])
        clauses = [f"{verb} {join_words(names, word)}" for (verb, word), names in baselines.items()]
        return f"It {', and '.join(clauses)}."

    def _spending(self) -> str:
        sentence = f"It treats {rounded_percent(self.treated)} of the units"
        spent = self.treated
        if self.has_costs:
            spent = self.leaves["cost_share"] @ self.leaves["probability"]
            sentence += f", for {rounded_percent(spent)} of {self.whole}"
        if not math.isclose(spent, self.budget):
            sentence += (
                f". That is under the budget of {rounded_percent(self.budget)}, because no other "
                "group gained on the discovery clusters"
            )
        return f"{sentence}."

    def findings(self) -> Findings:
        """Return the findings.

        They open with the rule only if it beats random allocation and there are no warnings.
        """
        warnings, experiment = self.provenance.warnings, self.known_experiment
        statements = [self.verdict()]
        conclusion = "No group is shown to gain from treatment."
        if self.treated:
            statements += [self._other_comparisons(), self._spending()]
            is_confirmed = self.gains["random"].ci_low > 0 and not warnings
            conclusion = (
                self.rule if is_confirmed else "No rule is shown to beat random allocation."
            )
            if not is_confirmed:
                statements.insert(0, f"The best rule found: {words.lower_first(self.rule)}")
        statements += self.result.why_a_root(cell_word="arm")
        if experiment is not None:
            n_units = int((~experiment.outcome.isnan()).sum())
            statements.append(
                f"The analysis uses {methods.analysed_units(experiment, n_units)}. The gains are "
                f"measured on the {len(self.model.estimation_clusters_):,} held-out clusters alone."
            )
        cautions = data_cautions(experiment, ())
        cautions += few_clusters_caution(len(self.model.estimation_clusters_), warnings)
        return Findings(conclusion, statements, warnings, cautions)

    def methods(self) -> list[str]:
        options = self.model.fit_params
        return [
            f"We chose whom to treat on {count(len(self.model.discovery_clusters_), 'cluster')}, "
            f"by searching for the tree whose leaves gain most within {self.budget_phrase}.",
            methods.limits_sentence(options["max_depth"], options["min_size"], "arm"),
            methods.covariates_sentence(self.schema),
            f"Leaves were treated in the order of their net effect{' per cost' * self.has_costs}, "
            "while it was positive.",
            f"All estimates come from the other {len(self.model.estimation_clusters_):,} clusters, "
            "so that they are honest (Athey and Imbens 2016).",
            *methods.estimator_sentences(
                list(self.effect_labels), self.schema, options["estimator"], "cluster"
            ),
            f"We valued the rule against {join_words(map(_BASELINES.get, self.gains))}, as the "
            "difference in the mean outcome between two sets of probabilities of treatment "
            "(Hudgens and Halloran 2008). Those values rest on the exposure mapping.",
            methods.exposure_sentence(self.experiment),
            methods.VARIANCE_SENTENCES[options["variance"]],
        ]

    def _leaf_rows(self, effects: list[str]) -> list[list[str]]:
        return [
            [leaf.rule, rounded_percent(leaf.share), _share_to_treat(leaf.probability)]
            + [self.nodes.cell(leaf.node, effect) for effect in effects]
            for leaf in self.leaves.itertuples()
        ]

    def _gain_notes(self) -> list[str]:
        """Explain each gain that is missing or unusual."""
        untried = "that is too far from what the experiment tried"
        return [
            f"Against {_BASELINES[name]}: {untried if math.isnan(gain.estimate) else gain.note}."
            for name, gain in self.gains.items()
            if gain.note and gain.std_error != 0
        ]

    def screen_tables(self) -> list[TextTable]:
        direct, sent, net = self.effect_labels.values()
        leaf_notes = [
            f"What treating one unit adds to {self.outcome}: for that unit ({direct}), for those "
            f"who named it ({sent}) and for both ({net}), with {percent(self.level)} intervals."
        ]
        if IN_DEGREE in [self.schema.names[column] for column in self.result.used]:
            leaf_notes.append(f"{IN_DEGREE} is the number of units that named a unit.")
        leaf_notes += self.nodes.row_notes(self.leaves.set_index("node")["rule"].to_dict())
        header = ["group", "share", "treat", direct, sent, net]
        leaves = TextTable(
            header, [self._leaf_rows(list(self.effect_labels))], leaf_notes + self.key
        )
        gain_rows = [
            [_BASELINES[name], format_estimate(gain, self.decimals)]
            for name, gain in self.gains.items()
        ]
        same_budget = "spend as much as the rule" if self.has_costs else "treat as many as the rule"
        legend = (
            f"What the rule adds to the mean of {self.outcome} over all units, treated or not. "
            f"Apart from treating nobody, the alternatives {same_budget}."
        )
        header = ["the rule, against", "gain per unit"]
        return [leaves, TextTable(header, [gain_rows], [legend, *self._gain_notes()])]

    def table(self) -> pd.DataFrame:
        """Return rows for each leaf's effects, then for the gains over baselines (with node=0)."""
        figures = self.value.columns.drop("against")
        leaves = self.model.summary()[["node", "rule", "share", "probability"]]
        leaves = leaves.merge(self.nodes.table[["node", "effect", *figures]])
        gains = self.value.assign(node=0, rule="all", share=1.0, probability=self.treated)
        gains["effect"] = "gain_over_" + gains["against"]
        return pd.concat([leaves, gains[leaves.columns]], ignore_index=True)

    def paper_table(self) -> TextTable:
        gain_rows = [
            [
                f"The rule, against {_BASELINES[name]}",
                "",
                "",
                format_estimate(g, self.decimals, "\n"),
            ]
            for name, g in self.gains.items()
        ]
        notes = [
            "A group's gain is the net effect of treating one of its units, on that unit and on "
            "those who named it. The rule's gains are per unit, treated or not. Brackets hold "
            f"{percent(self.level)} intervals.",
            *self._gain_notes(),
            *self.key,
            self.method(),
            self.provenance.in_doubt(),
        ]
        caption = f"Population to treat to raise {self.outcome}, with {self.budget_phrase}"
        header = ["Group", "Share", "Treat", "Gain"]
        return TextTable(header, [self._leaf_rows(["net"]), gain_rows], notes, caption, 3)

    def plot(self, ax: Any, *, pyplot: bool = True) -> "Axes":
        ax = _draw_rule(self.leaves, self.rule, ax, pyplot)
        legend = ["Blue marks the treated.", self.verdict(), *self.key]
        drawing.add_footnote(ax, self.provenance, " ".join(legend))
        return ax

    def check_rival(self, against: Any) -> None:
        if not isinstance(against, str) or against not in self.gains:
            hint = suggest(against, self.gains)
            raise InputError(f"This rule is not valued against {against!r}. {hint}")

    def plot_gain(
        self, curve: pd.DataFrame, against: str, ax: Any, *, pyplot: bool = True
    ) -> "Axes":
        curve = curve[curve["against"] == against].sort_values("budget")
        ax = _draw_gain(curve, self.budget, ax, pyplot)
        ax.set_xlabel(f"budget, as a share of {self.whole}")
        ax.set_ylabel(words.wrap(f"gain over {_BASELINES[against]}", 32))
        legend = (
            f"Gains in the mean of {self.outcome}. Each budget has its own rule, and its own "
            f"{percent(self.level)} interval."
        )
        if not np.allclose(curve["spent"], curve["budget"]):
            legend += " Some rules leave a part of their budget unspent."
        if curve["estimate"].isna().any():
            legend += " Gaps are too far from what the experiment tried."
        if curve["estimate"][curve["budget"] == self.budget].notna().any():
            legend += " The ring marks the fitted rule."
        drawing.add_footnote(ax, self.provenance, legend)
        return ax

    def fill(self, report: html.Report) -> None:
        curve = self.model.gain_curve(self.experiment, level=self.level)
        report.csv("summary", self.table())
        report.csv("gain", curve)
        predictions = self.predictions(self.experiment, intervals=False)
        predictions.insert(0, "row", range(1, len(predictions) + 1))
        report.csv("predictions", self._with_unit_ids(predictions))
        report.paper_table("groups", self.paper_table())
        report.lead = report.figure("rule", self.plot(None, pyplot=False), self.rule)
        figures = [
            report.figure(
                f"gain_over_{baseline}",
                self.plot_gain(curve, baseline, None, pyplot=False),
                f"The gain over {_BASELINES[baseline]}, against the budget",
            )
            for baseline in ("random", "nobody")
            if not math.isnan(self.gains[baseline].estimate)
        ]
        leaves, gains = self.screen_tables()
        report.section("What the rule gains", gains.html(), html.beside(*figures))
        report.section("What treating each group gains", leaves.html())

    def settings(self) -> dict[str, Any]:
        options = super().settings()
        clusters = {"discovery clusters": ", ".join(map(str, self.model.discovery_clusters_))}
        return {name: options[name] for name in self.model.fit_params} | clusters

    def predictions(self, units: Any, *, intervals: bool) -> pd.DataFrame:
        if intervals:
            raise InputError(
                "A policy gives each unit a probability of treatment, which has no interval. "
                "Leave out `intervals`."
            )
        return self._with_leaves(self.model.predict(units).to_frame(), self.model.apply(units))
