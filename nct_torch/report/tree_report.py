"""A fitted tree as text, tables, figures and the sections of a report."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nct_torch.report import html
from nct_torch.report.drawing import stamp
from nct_torch.report.effect_plots import draw_effects, group_label
from nct_torch.report.findings import Findings
from nct_torch.report.groups import GroupEffects
from nct_torch.report.methods import estimator_sentences
from nct_torch.report.page import Report
from nct_torch.report.paper_table import PaperTable, align
from nct_torch.report.presentation import Presentation
from nct_torch.report.text import (
    CELLS_LEGEND,
    cells_text,
    effect_notes,
    effect_rows,
    node_names,
    paragraphs,
    walk,
)
from nct_torch.report.tree_findings import confirmed, tree_findings
from nct_torch.report.tree_plot import draw_tree
from nct_torch.report.tree_view import TreeView
from nct_torch.report.words import bare_p, count, listing, percent, text_width

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NOT_HONEST = (
    "The estimates are not honest: the clusters that chose the splits also estimate their effects, "
    "which exaggerates the differences between subgroups."
)
_CRITERIA = {
    "honest": "the honest criterion, which penalises each leaf's variance",
    "honest_as_printed": "the honest criterion with the paper's printed penalty",
    "in_sample": "the in-sample criterion",
}
# In characters
_LONGEST_RULE = 120
_LONGEST_BRANCH = 60
_LONGEST_LABEL = 30
_SCALES = {"effect": "its squared average", "variance": "the variance of its scores"}


class TreePresentation(Presentation):
    @property
    def view(self) -> TreeView:
        return self.result.view

    @property
    def honest(self) -> bool:
        return self.model.fit_params["estimate_on"] == "held_out"

    @cached_property
    def leaves(self) -> list[int]:
        """From the top of the drawing down."""
        return [node for node, _ in walk(self.view) if self.view.is_leaf[node]]

    @cached_property
    def long_labels(self) -> dict[str, str]:
        """The labels that give way to names, if rules would be too long with them.

        A data file's labels are often whole sentences. `key` then spells them out.
        """
        view = self.view
        if (
            max(map(text_width, view.labelled_rules)) <= _LONGEST_RULE
            and max(map(text_width, view.labelled_branches)) <= _LONGEST_BRANCH
        ):
            return {}
        names = [self.schema.names[column] for column in self.result.used]
        labels = {name: self.schema.label(name) for name in names}
        return {
            name: label
            for name, label in labels.items()
            if text_width(label) > max(_LONGEST_LABEL, text_width(name))
        }

    @property
    def key(self) -> list[str]:
        return [f"{name}: {label.rstrip('.')}." for name, label in self.long_labels.items()]

    @cached_property
    def brief_view(self) -> TreeView:
        """The view without the long labels."""
        if not self.long_labels:
            return self.view
        labels = {n: text for n, text in self.schema.labels.items() if n not in self.long_labels}
        return TreeView(self.result.fitted, replace(self.schema, labels=labels), self.view.effects)

    @cached_property
    def nodes(self) -> GroupEffects:
        estimates = self.view.estimates
        return GroupEffects(
            self.model.summary(self.level, simultaneous=self.simultaneous),
            self.names,
            self.level,
            self.brief_view.labelled_rules,
            estimates.n,
            estimates.cell_n,
            estimates.cell_mean,
        )

    @cached_property
    def tests(self) -> dict[str, Any]:
        """For each effect that is shown, its row of `heterogeneity()`."""
        rows = {row.effect: row for row in self.model.heterogeneity().itertuples()}
        return {effect: rows[effect] for effect in self.names}

    def warnings(self) -> list[str]:
        warnings = super().warnings()
        if warnings:
            warnings += self.nodes.contradictions()
        if not self.honest and len(self.leaves) > 1:
            warnings.append(_NOT_HONEST)
        return warnings

    def heading(self) -> str:
        found = count(len(self.model.discovery_clusters_), "cluster")
        estimated = len(self.model.estimation_clusters_)
        where = count(estimated, "other") if self.honest else f"all {estimated} (not honest)"
        return (
            f"Network causal tree with {count(len(self.leaves), 'leaf', 'leaves')}, found on "
            f"{found}; {self.result.estimator} estimates on {where}"
        )

    def method(self) -> str:
        clusters = len(self.model.estimation_clusters_)
        if self.honest:
            return f"{self.estimator} estimates on {count(clusters, 'held-out cluster')}."
        return f"{self.estimator} estimates on all {count(clusters, 'cluster')}."

    def _standing(self) -> str:
        """How far the subgroups can be believed, for a caption."""
        if len(self.leaves) == 1:
            return ""
        alpha = self.model.fit_params["split_alpha"]
        splits = "Splits are untested." if alpha is None else f"Splits were tested at {alpha:g}."
        if self.honest and not confirmed(self):
            return f"{splits} Held-out clusters do not confirm that the leaves differ."
        return splits

    def findings(self) -> Findings:
        return tree_findings(self)

    def text(self) -> str:
        blocks = [
            "\n".join(align(effect_rows(self.brief_view, self.nodes))),
            paragraphs([*effect_notes(self.nodes, self.simultaneous), *self.key]),
            cells_text(self.nodes, node_names(self.brief_view)),
        ]
        return "\n\n".join(filter(None, blocks))

    def _cells_html(self) -> list[str]:
        if not self.nodes.cells:
            return []
        rows = [["node", *map(", ".join, self.nodes.cell_headers())]]
        for node, name in node_names(self.brief_view).items():
            rows.append([name, *self.nodes.cell_figures(node)])
        return [html.paragraph(CELLS_LEGEND), html.grid(rows, drawn=True)]

    def notebook(self) -> str:
        findings = self.findings()
        return html.for_notebook(
            [
                html.paragraph(f"{self.model.heading()}. {findings.verdict}"),
                html.items([*findings.warnings, *findings.statements, *findings.cautions]),
                html.grid(effect_rows(self.brief_view, self.nodes), drawn=True),
                *map(html.paragraph, [*effect_notes(self.nodes, self.simultaneous), *self.key]),
                *self._cells_html(),
            ]
        )

    def table(self) -> pd.DataFrame:
        return self.nodes.with_cells()

    def paper_table(self) -> PaperTable:
        leaves = [leaf for leaf in self.leaves if leaf]
        footer = {}
        if leaves and self.honest:
            footer["Equal in all leaves, p"] = [bare_p(own.p_value) for own in self.tests.values()]
        notes = [*self.key, self.method(), self._standing(), self.provenance.in_doubt()]
        if self.simultaneous:
            notes.insert(0, "An effect's intervals hold for all leaves at once.")
        caption = f"Effects on {self.outcome}, by subgroup"
        return self.nodes.paper_table(caption, [[0], leaves], notes, footer)

    def _intervals(self) -> str:
        return f"{percent(self.level)} {'simultaneous ' if self.simultaneous else ''}intervals"

    def plot(self, ax: Any, *, pyplot: bool = True) -> "Axes":
        ax = draw_tree(self.view, self.nodes, ax, pyplot=pyplot)
        legend = (
            f"Effects on {self.outcome}, with {self._intervals()}; blue is positive and red "
            f"negative. {self._standing()}"
        )
        stamp(ax, self.provenance, legend)
        return ax

    def plot_effects(self, ax: Any, *, pyplot: bool = True) -> "Axes":
        nodes = self.nodes
        groups = {
            node: group_label(f"[{node}] {nodes.labels[node]}", nodes.sizes[node])
            for node in [0, *self.leaves]
        }
        table = nodes.table.set_index(["effect", "node"])
        axis = f"effect on {self.outcome}"
        ax = draw_effects(table, groups, self.names, axis, ax, pyplot=pyplot)
        legend = [f"Lines are {self._intervals()}.", self._standing(), *self.key]
        stamp(ax, self.provenance, " ".join(legend))
        return ax

    def _search_sentences(self) -> list[str]:
        options = self.model.fit_params
        settings = self.result.settings
        aims = listing([self.schema.label(effect) for effect in settings.effects])
        if len(settings.effects) > 1:
            scale = "variance" if self.view.trees.by_variance[0] else options["normalize"]
            weights = listing([f"{weight:.3g}" for weight in settings.weights])
            aims += f" (weights {weights}, each effect scaled by {_SCALES[scale]})"
        covariates = listing([self.schema.label(name) for name in self.schema.names]) or "none"
        kind = (
            "combination of treatment and exposure" if settings.population == "eligible" else "arm"
        )
        test = "Splits were not tested."
        if (alpha := options["split_alpha"]) is not None:
            test = (
                f"A split was kept if its p-value, allowing for the search, was at most {alpha:g}."
            )
        return [
            f"Splits aimed at {aims}, by {_CRITERIA[options['criterion']]}, to a depth of at most "
            f"{options['max_depth']} and with at least {count(options['min_size'], 'unit')} of "
            f"each {kind} in a leaf.",
            f"The covariates were {covariates}.",
            test,
        ]

    def methods(self) -> list[str]:
        options = self.model.fit_params
        found = count(len(self.model.discovery_clusters_), "cluster")
        estimated = f"{len(self.model.estimation_clusters_):,}"
        units = count(int(self.nodes.sizes[0]), "unit")
        where = f"the other {estimated} ({units}), so that they are honest (Athey and Imbens 2016)"
        if not self.honest:
            where = f"all {estimated} ({units})"
        sentences = [
            "We fitted a Network Causal Tree (Bargagli-Stoffi, Tortù and Forastiere 2025).",
            f"Its splits were chosen on {found}, and its estimates come from {where}.",
            *self._search_sentences(),
            *estimator_sentences(list(self.names), options["estimator"], options["variance"]),
        ]
        if self.simultaneous:
            sentences.append("Intervals hold for all leaves at once, by Šidák's correction.")
        if self.honest and len(self.leaves) > 1:
            sentences.append("Wald tests on the held-out clusters compare the leaves' effects.")
        return sentences

    def fill(self, report: Report) -> None:
        report.csv("summary", self.table())
        report.csv("heterogeneity", self.model.heterogeneity())
        tree = self.plot(None, pyplot=False)
        report.lead = report.figure("tree", tree, "The tree, with the effects in each node")
        effects = self.plot_effects(None, pyplot=False)
        report.section(
            "Effects in each subgroup",
            html.beside(
                report.paper_table("leaves", self.paper_table()),
                report.figure("effects", effects, "Each leaf's effects, with their intervals"),
            ),
        )
        if cells := self._cells_html():
            report.section("Mean outcomes", *cells)
        table = self.nodes.table.assign(effect=lambda own: own["effect"].map(self.schema.label))
        columns = ["node", "effect", "estimate", "std_error", "ci_low", "ci_high", "p_value"]
        if any(table["note"]):
            columns.append("note")
        report.section("Every effect in every node", html.table(table[columns]), folded=True)

    def settings(self) -> dict[str, Any]:
        clusters = ", ".join(map(str, self.model.discovery_clusters_))
        return super().settings() | {"discovery clusters": clusters}

    def predictions(self, units: pd.DataFrame, *, intervals: bool) -> pd.DataFrame:
        table = super().predictions(units, intervals=intervals)
        leaf = pd.Series(self.model.apply(units), units.index).loc[table.index].to_numpy()
        table.insert(0, "rule", np.array(self.view.rules, dtype=object)[leaf])
        table.insert(0, "leaf", leaf)
        return table
