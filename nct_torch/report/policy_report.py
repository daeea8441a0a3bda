"""A rule for whom to treat as text, tables, figures and the sections of a report."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nct_torch._options import IN_DEGREE
from nct_torch.data.experiment import Experiment
from nct_torch.errors import InputError, suggest
from nct_torch.estimation.estimates import NOTES, Note, note_column
from nct_torch.estimation.inference import inference_columns
from nct_torch.report import html
from nct_torch.report.drawing import stamp
from nct_torch.report.findings import TERMINAL_WIDTH, Findings
from nct_torch.report.instructions import Instructions, share_words, treat_words
from nct_torch.report.page import Report
from nct_torch.report.paper_table import PaperTable, align
from nct_torch.report.policy_findings import RIVALS, policy_findings, untried
from nct_torch.report.policy_methods import policy_methods
from nct_torch.report.policy_plots import draw_gain, draw_rule
from nct_torch.report.presentation import Presentation
from nct_torch.report.text import paragraphs
from nct_torch.report.tree_report import TreePresentation
from nct_torch.report.words import (
    capital,
    count,
    decimals_for,
    format_estimate,
    format_interval,
    format_number,
    one_line,
    percent,
    text_width,
    typeset,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _within_the_terminal(rows: list[list[str]]) -> list[str]:
    """Aligned lines. If they are too wide, each condition of a rule gets a line of its own."""
    lines = align(rows)
    if max(map(text_width, lines)) <= TERMINAL_WIDTH:
        return lines
    broken = []
    for rule, *figures in rows:
        first, *others = rule.split(" and ")
        broken.append([first, *figures])
        broken += [[f"  and {condition}", *[""] * len(figures)] for condition in others]
    return align(broken)


class PolicyPresentation(Presentation):
    """`leaves` is the policy's summary with labels, and `gains` the rows of its value by rival."""

    def __init__(self, model: Any, experiment: Experiment | None = None, **options: Any):
        if options.get("simultaneous") or options.get("stability") is not None:
            raise InputError("A policy takes neither simultaneous nor stability. Leave them out.")
        super().__init__(model, experiment, **options | {"effects": model.result.effects})
        tree = TreePresentation(model)
        self.view = tree.brief_view
        self.key = tree.key
        self.budget = float(model.fit_params["budget"])
        self.costly = model.fit_params["cost"] is not None
        self.leaves = model.summary()
        self.leaves["rule"] = [self.view.labelled_rules[node] for node in self.leaves["node"]]
        self.treated = min(float(self.leaves["share"] @ self.leaves["probability"]), 1)
        self.value = model.value(self.level)
        self.gains = {row.against: row for row in self.value.itertuples()}
        self.decimals = decimals_for(self.value)

    @property
    def title(self) -> str:
        return "Population to treat"

    @cached_property
    def rule(self) -> str:
        probability = np.zeros(len(self.view.is_leaf))
        probability[self.leaves["node"]] = self.leaves["probability"]
        return Instructions(self.view, probability).sentence()

    @cached_property
    def effects(self) -> pd.DataFrame:
        """A row per leaf and effect."""
        estimates = self.view.estimates
        index = pd.MultiIndex.from_product(
            [range(len(estimates.n)), self.view.effects], names=["node", "effect"]
        )
        columns = inference_columns(estimates, self.level) | {"note": note_column(estimates)}
        table = pd.DataFrame(columns, index).reset_index()
        return self.model.summary()[["node", "rule", "share", "probability"]].merge(table)

    def budget_words(self) -> str:
        whole = "what treating all would cost" if self.costly else "the units"
        return f"{percent(self.budget)} of {whole}"

    def heading(self) -> str:
        found = count(len(self.model.discovery_clusters_), "cluster")
        others = count(len(self.model.estimation_clusters_), "other")
        return (
            f"Population to treat with a budget of {self.budget_words()}, chosen on {found}; "
            f"{self.result.estimator} estimates on {others}"
        )

    def method(self) -> str:
        clusters = count(len(self.model.estimation_clusters_), "held-out cluster")
        return f"{self.estimator} estimates on {clusters}."

    def findings(self) -> Findings:
        return policy_findings(self)

    def methods(self) -> list[str]:
        return policy_methods(self)

    def _leaf_rows(self) -> list[list[str]]:
        decimals = decimals_for(self.effects)
        rows = [["group", "share", "treat", *self.names.values()]]
        for leaf in self.leaves.itertuples():
            effects = self.effects[self.effects["node"] == leaf.node].itertuples()
            amounts = [share_words(leaf.share), treat_words(leaf.probability)]
            figures = [format_estimate(row, decimals) for row in effects]
            rows.append([one_line(leaf.rule), *amounts, *figures])
        return rows

    def _leaf_notes(self) -> list[str]:
        direct, sent, net = self.names.values()
        notes = [
            f"What treating one unit adds to {self.outcome}: for that unit ({direct}), for those "
            f"who named it ({sent}) and for both ({net}), with {percent(self.level)} intervals."
        ]
        if IN_DEGREE in [self.schema.names[column] for column in self.result.used]:
            notes.append(f"{IN_DEGREE} is how many named a unit.")
        unusual = self.effects[self.effects["note"] != NOTES[Note.NONE]]
        for note, rows in unusual.groupby("note", sort=False):
            rules = self.leaves["rule"][self.leaves["node"].isin(rows["node"])]
            where = "every group" if len(rules) == len(self.leaves) else "; ".join(rules)
            notes.append(f"For {where}: {note}.")
        return notes + self.key

    def _gain_rows(self) -> list[list[str]]:
        rows = [
            [RIVALS[name], format_estimate(own, self.decimals)] for name, own in self.gains.items()
        ]
        return [["the rule, against", "gain per unit"], *rows]

    def _gain_notes(self) -> list[str]:
        same = "spend as much" if self.costly else "treat the same share"
        notes = [
            f"What the rule adds to the mean of {self.outcome} over all units, treated or not. "
            f"Rivals that treat anyone {same}."
        ]
        unusual = [gain for gain in self.gains.values() if gain.note and gain.std_error != 0]
        for gain in unusual:
            note = "that is too far from what the experiment tried" if untried(gain) else gain.note
            notes.append(f"Against {RIVALS[gain.against]}: {note}.")
        return notes

    def text(self) -> str:
        blocks = [
            "\n".join(_within_the_terminal(self._leaf_rows())),
            paragraphs(self._leaf_notes()),
            "\n".join(align(self._gain_rows())),
            paragraphs(self._gain_notes()),
        ]
        return "\n\n".join(blocks)

    def _leaves_html(self) -> list[str]:
        rows = [[typeset(rule), *figures] for rule, *figures in self._leaf_rows()]
        return [html.grid(rows), html.paragraph(" ".join(self._leaf_notes()), "note")]

    def _gains_html(self) -> list[str]:
        return [html.grid(self._gain_rows()), html.paragraph(" ".join(self._gain_notes()), "note")]

    def notebook(self) -> str:
        findings = self.findings()
        opening = [
            html.paragraph(f"{self.heading()}."),
            f"<strong>{html.paragraph(findings.verdict)}</strong>",
            html.items([*findings.warnings, *findings.statements, *findings.cautions]),
        ]
        return html.for_notebook([*opening, *self._leaves_html(), *self._gains_html()])

    def table(self) -> pd.DataFrame:
        """The leaves' effects, then the rule's gains as those of the root."""
        gains = self.value.assign(
            node=0,
            rule="all",
            share=1.0,
            probability=self.treated,
            effect="gain_over_" + self.value["against"],
        )
        return pd.concat([self.effects, gains[self.effects.columns]], ignore_index=True)

    def paper_table(self) -> PaperTable:
        def figures(row: Any, decimals: int) -> list[str]:
            if np.isnan(row.estimate):
                return ["no estimate"]
            return [format_number(row.estimate, decimals), format_interval(row, decimals)]

        net = self.effects[self.effects["effect"] == "net"]
        leaves = [
            [
                [rule],
                [share_words(row.share)],
                [treat_words(row.probability)],
                figures(row, decimals_for(net)),
            ]
            for rule, row in zip(self.leaves["rule"], net.itertuples(), strict=True)
        ]
        gains = [
            [[f"The rule, against {RIVALS[name]}"], [""], [""], figures(gain, self.decimals)]
            for name, gain in self.gains.items()
        ]
        notes = [
            "A group's gain is the net effect of treating one of its units, on that unit and on "
            "those who named it.",
            "The rule's gains are per unit, treated or not.",
            f"Brackets hold {percent(self.level)} intervals.",
            *self._gain_notes()[1:],
            *self.key,
            self.method(),
            self.provenance.in_doubt(),
        ]
        caption = (
            f"Population to treat to raise {self.outcome}, with a budget of {self.budget_words()}"
        )
        header = ["Group", "Share", "Treat", "Gain"]
        return PaperTable(caption, header, [leaves, gains], list(filter(None, notes)), 3)

    def plot(self, ax: Any, *, pyplot: bool = True) -> "Axes":
        ax = draw_rule(self.leaves, self.rule, ax, pyplot=pyplot)
        legend = ["Blue marks the treated.", self.model.verdict(self.level), *self.key]
        stamp(ax, self.provenance, " ".join(legend))
        return ax

    def check_rival(self, against: Any) -> None:
        if not isinstance(against, str) or against not in self.gains:
            hint = suggest(against, self.gains)
            raise InputError(f"This rule is not valued against {against!r}. {hint}")

    def plot_gain(
        self, curve: pd.DataFrame, against: str, ax: Any, *, pyplot: bool = True
    ) -> "Axes":
        axes = (
            f"budget, as a share of {'the whole cost' if self.costly else 'the units'}",
            f"gain over {RIVALS[against]}",
        )
        curve = curve[curve["against"] == against]
        ax = draw_gain(curve, self.budget, axes, ax, pyplot=pyplot)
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
        stamp(ax, self.provenance, legend)
        return ax

    def _by_unit(self) -> pd.DataFrame:
        """The experiment's units in the user's order, each with its probability."""
        experiment = self.experiment
        table = self.predictions(experiment, intervals=False).reset_index(drop=True)
        ids = experiment.table.ids
        if ids is None:
            table.insert(0, "row", table.index + 1)
        else:
            name = "id" if ids.name is None else str(ids.name)
            table.insert(0, f"{name}_id" if name in table else name, ids.to_numpy())
        return table

    def fill(self, report: Report) -> None:
        curve = self.model.gain_curve(self.experiment, level=self.level)
        report.csv("summary", self.table())
        report.csv("gain", curve)
        report.csv("predictions", self._by_unit())
        report.paper_table("groups", self.paper_table())
        report.lead = report.figure("rule", self.plot(None, pyplot=False), self.rule)
        figures = [
            report.figure(
                f"gain_over_{rival}",
                self.plot_gain(curve, rival, None, pyplot=False),
                capital(f"the gain over {RIVALS[rival]}, against the budget"),
            )
            for rival in ("random", "nobody")
            if not untried(self.gains[rival])
        ]
        report.section("What the rule gains", *self._gains_html(), html.beside(*figures))
        report.section("What treating each group gains", *self._leaves_html())

    def settings(self) -> dict[str, Any]:
        options = super().settings()
        clusters = ", ".join(map(str, self.model.discovery_clusters_))
        own = {name: options[name] for name in self.model.fit_params}
        return own | {"discovery clusters": clusters}

    def predictions(self, units: Any, *, intervals: bool) -> pd.DataFrame:
        if intervals:
            raise InputError(
                "A policy gives each unit a probability of treatment, which has no interval. "
                "Leave out --intervals."
            )
        table = self.model.predict(units).to_frame()
        leaf = self.model.apply(units)
        table.insert(0, "rule", np.array(self.result.view.rules, dtype=object)[leaf])
        table.insert(0, "leaf", leaf)
        return table
