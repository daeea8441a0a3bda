"""A fitted tree as text, tables, figures and the sections of a report."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nct_torch.data.experiment import Experiment
from nct_torch.errors import Finding, InputError
from nct_torch.report import html, methods, words
from nct_torch.report.drawing import add_footnote
from nct_torch.report.findings import Findings
from nct_torch.report.group_effects import GroupEffects, estimate_by_column, without_long_labels
from nct_torch.report.presentation import Presentation
from nct_torch.report.result import Result, TreeView
from nct_torch.report.text_table import TextTable
from nct_torch.report.tree_findings import TreeEvidence
from nct_torch.report.tree_plots import draw_effects, draw_stability, draw_tree
from nct_torch.report.tree_tables import heterogeneity_table, summary_table
from nct_torch.report.words import count, format_p, format_p_cell, join_words, one_line, percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CRITERIA = {
    "honest": "the honest criterion, which penalises each leaf's variance",
    "honest_as_printed": "the honest criterion with the paper's printed penalty",
    "in_sample": "the in-sample criterion",
    "score": "the largest difference in the efficient scores of the R-learner (Nie and Wager 2021)",
}
_SCALES = {"effect": "its squared average", "variance": "the variance of its scores"}
_SIMULTANEOUS = "An effect's intervals hold for all leaves at once."

# If a rule or one condition has more characters than this, names replace long covariate labels.
_MAX_RULE_WIDTH = 120
_MAX_BRANCH_WIDTH = 60


def shorten_labels(result: Result) -> tuple[TreeView, list[str]]:
    """Return the tree with overlong covariate labels replaced by names, and footnotes for them."""
    view, schema = result.view, result.schema
    if (
        max(map(words.text_width, view.labelled_rules)) <= _MAX_RULE_WIDTH
        and max(map(words.text_width, view.labelled_branches)) <= _MAX_BRANCH_WIDTH
    ):
        return view, []
    schema, notes = without_long_labels(schema, [schema.names[column] for column in result.used])
    return TreeView(result.fitted, schema, view.effects), notes


def node_effects(presentation: Presentation, view: TreeView) -> GroupEffects:
    """Return the effects in each node of a fitted tree, labelled with the rules of `view`."""
    level, estimates = presentation.level, view.estimates
    table = summary_table(view, level, presentation.simultaneous).drop(columns="replicate")
    sizes_and_means = estimates.n, estimates.cell_n, estimates.cell_mean
    labels = presentation.effect_labels
    return GroupEffects(table, labels, level, view.schema, view.labelled_rules, *sizes_and_means)


def _node_names(view: TreeView, node: int = 0, stem: str = "", indent: str = "") -> dict[int, str]:
    """Return the first column of the printed tree, by node and in the printed order."""
    leaf_mark = " *" if view.is_leaf[node] else ""
    names = {node: f"{stem}[{node}] {one_line(view.labelled_branches[node])}{leaf_mark}"}
    for child, fork, below in zip(
        view.children(node), ("|- ", "`- "), ("|  ", "   "), strict=False
    ):
        names |= _node_names(view, child, indent + fork, indent + below)
    return names


class TreePresentation(Presentation):
    """Shows a fitted `NetworkCausalTree`."""

    title = "Network causal tree"

    def __init__(self, model: Any, experiment: Experiment | None = None, **options: Any):
        super().__init__(model, experiment, **options)
        self.brief_view, self.key = shorten_labels(self.result)
        self.nodes = node_effects(self, self.brief_view)

    @cached_property
    def all_clusters(self) -> GroupEffects | None:
        """The average effects on all clusters. None without held-out clusters or the experiment.

        The adjusted estimator always uses its default, cross-fitted outcome model here. The user's
        own model may have been trained on the discovery clusters, which would bias these averages.
        """
        if self.known_experiment is None or self.model.fit_params["estimate_on"] != "held_out":
            return None
        settings = self.result.settings
        effects = list(dict.fromkeys(settings.report + settings.effects))
        try:
            averages, _ = estimate_by_column(
                self.experiment, None, effects, settings.estimator, settings.variance, self.level
            )
        except InputError:  # A saved tree does not store a rollout's per-unit probabilities.
            return None
        return averages

    @cached_property
    def evidence(self) -> TreeEvidence:
        view = self.result.view
        groups, overall = self.nodes, 0
        if self.all_clusters is not None:
            overall = len(groups.labels)
            labels = ["all held-out clusters", *groups.labels[1:], "all clusters"]
            groups = replace(groups.followed_by(self.all_clusters), labels=labels)
        tests = {row.effect: row for row in heterogeneity_table(view).itertuples()}
        return TreeEvidence(
            result=self.result,
            groups=groups,
            overall=overall,
            leaves=[node for node in view.depth_first() if view.is_leaf[node]],
            tests={e: tests[e] for e in self.effect_labels if methods.underlying_contrast(e) == e},
            options=self.model.fit_params,
            branches=self.brief_view.labelled_branches,
            n_discovery_clusters=len(self.model.discovery_clusters_),
            n_estimation_clusters=len(self.model.estimation_clusters_),
            notes=self.model.notes_,
            experiment=self.known_experiment,
        )

    def warnings(self) -> list[Finding]:
        return self.evidence.warnings()

    def findings(self) -> Findings:
        agreement = self.stability and self.stability.agreement()["agreement"].median()
        return self.evidence.findings(self.provenance, agreement)

    def heading(self) -> str:
        evidence = self.evidence
        n_clusters = evidence.n_estimation_clusters
        tree = f"Network causal tree with {count(len(evidence.leaves), 'leaf', 'leaves')}"
        estimates = f"{self.result.estimator} estimates"
        if evidence.corrected:
            return f"{tree}, found on all {count(n_clusters, 'cluster')}; {estimates}"
        where = (
            count(n_clusters, "other") if evidence.held_out else f"all {n_clusters} (not honest)"
        )
        discovery = count(evidence.n_discovery_clusters, "cluster")
        return f"{tree}, found on {discovery}; {estimates} on {where}"

    def method(self) -> str:
        n_clusters = self.evidence.n_estimation_clusters
        clusters = f"all {count(n_clusters, 'cluster')}"
        if self.evidence.held_out:
            clusters = count(n_clusters, "held-out cluster")
        variance = self.result.settings.variance
        return f"{self.estimator} estimates on {clusters}, with the {variance} variance."

    def _all_clusters_note(self) -> list[str]:
        if self.all_clusters is None:
            return []
        note = 'Only the row "all clusters" includes the clusters that chose the splits'
        if self.result.settings.estimator == "adjusted":
            note += ", and adjusts by cross-fitted ridge regression"
        return [f"{note}."]

    def _row_names(self) -> dict[int, str]:
        """Return the row labels of the printed tables, keyed by node or group number."""
        names = _node_names(self.brief_view)
        if not (overall := self.evidence.overall):
            return names
        root = "[0] all held-out clusters" + (" *" if len(names) == 1 else "")
        return {overall: "all clusters"} | names | {0: root}

    def _effects_by_kind(self) -> list[list[str]]:
        """Return the ordinary effects and the take-up or complier effects, as up to two lists."""
        with_takeup = [effect for effect in self.effect_labels if effect not in self.evidence.tests]
        return [effects for effects in (list(self.evidence.tests), with_takeup) if effects]

    def screen_tables(self) -> list[TextTable]:
        groups, view = self.evidence.groups, self.result.view
        tested = np.flatnonzero(~view.is_leaf & np.isfinite(view.nodes.p_value)).tolist()
        tests = {node: format_p(view.nodes.p_value[node]) for node in tested}
        tables = []
        for effects in self._effects_by_kind():
            header = ["node", "n", *map(groups.header, effects), *["split"] * bool(tests)]
            rows = []
            for group, name in self._row_names().items():
                cells = [*(groups.cell(group, effect) for effect in effects), tests.get(group, "")]
                rows.append([name, f"{groups.sizes[group]:,}", *cells][: len(header)])
            tables.append(TextTable(header, [rows], indented=True))
            tests = {}  # Only the first table shows the tests of the splits.
        names = {node: f"node {node}" for node in range(len(self.nodes.labels))}
        if self.evidence.overall:
            names[self.evidence.overall] = "all clusters"
        notes = [
            f"* marks a leaf. Estimates with {percent(self.level)} intervals; n counts the units "
            "that they rest on.",
            *[_SIMULTANEOUS] * self.simultaneous,
            *self._all_clusters_note(),
            *groups.row_notes(names),
            *self.key,
        ]
        tables[-1] = replace(tables[-1], notes=notes)
        return tables + groups.means_tables(self._row_names())

    def table(self) -> pd.DataFrame:
        return self.nodes.table_with_cells()

    def _blocks(self) -> list[list[int]]:
        """Return two lists of group numbers: the whole-sample rows, and then the leaves."""
        evidence = self.evidence
        whole_sample = [evidence.overall, 0] if evidence.overall else [0]
        return [whole_sample, [leaf for leaf in evidence.leaves if leaf]]

    def paper_table(self) -> TextTable:
        evidence = self.evidence
        notes = [
            *[_SIMULTANEOUS] * self.simultaneous,
            *self.key,
            self.method(),
            *self._all_clusters_note(),
            evidence.splits_caption(),
            self.provenance.in_doubt(),
        ]
        caption = f"Effects on {self.outcome}, by subgroup"
        table = evidence.groups.paper_table(caption, self._blocks(), notes)
        if not (evidence.has_splits and evidence.held_out):
            return table
        tests = {effect: format_p_cell(test.p_value) for effect, test in evidence.tests.items()}
        p_values = [tests.get(effect, "") for effect in self.effect_labels]
        last_row = ["Equal in all leaves, p", *[""] * (table.leading_columns - 1), *p_values]
        return replace(table, blocks=[*table.blocks, [last_row]])

    def _intervals(self) -> str:
        return f"{percent(self.level)} {'simultaneous ' if self.simultaneous else ''}intervals"

    def plot(self, ax: Any, *, effects: Sequence[str] = (), pyplot: bool = True) -> "Axes":
        labels = methods.effect_labels(self.schema, effects or self.effect_labels)
        groups = replace(self.evidence.groups, effect_labels=labels)
        ax = draw_tree(self.result.view, groups, ax, pyplot=pyplot)
        outcomes = join_words(dict.fromkeys(map(groups.outcome_of, labels)))
        legend = f"Effects on {outcomes}, with {self._intervals()}; blue is positive, red negative."
        notes = [*self._all_clusters_note(), legend, self.evidence.splits_caption()]
        add_footnote(ax, self.provenance, " ".join(notes))
        return ax

    def plot_effects(self, ax: Any, *, pyplot: bool = True) -> "Axes":
        groups = self.evidence.groups
        labels = [
            f"[{group}] {label}" if group < len(self.nodes.labels) else label
            for group, label in enumerate(groups.labels)
        ]
        whole_sample, leaves = self._blocks()
        ax = draw_effects(replace(groups, labels=labels), whole_sample + leaves, ax, pyplot=pyplot)
        legend = [*self._all_clusters_note(), f"Lines are {self._intervals()}."]
        legend += [self.evidence.splits_caption(), *self.key]
        add_footnote(ax, self.provenance, " ".join(legend))
        return ax

    def _search_sentences(self) -> list[str]:
        settings = self.result.settings
        targets = join_words(map(self.schema.label, settings.effects))
        if len(settings.effects) > 1 and settings.criterion != "score":
            scale = "variance" if self.result.view.trees.by_variance[0] else settings.normalize
            weights = join_words(f"{weight:.3g}" for weight in settings.weights)
            targets += f" (weights {weights}, each effect scaled by {_SCALES[scale]})"
        cell = "arm"
        if settings.population == "eligible":
            cell = "combination of treatment and exposure"
        test = "Splits were not tested."
        if (alpha := settings.split_alpha) is not None:
            test = (
                f"A split was kept if its p-value was at most {alpha:g}, in a test that flips the "
                "signs of whole clusters' scores and allows for all the candidate splits."
            )
        return [
            f"Splits aimed at {targets}, by {_CRITERIA[settings.criterion]}.",
            methods.limits_sentence(settings.max_depth, settings.min_size, cell),
            methods.covariates_sentence(self.schema),
            test,
        ]

    def methods(self) -> list[str]:
        evidence, settings = self.evidence, self.result.settings
        clusters = f"{evidence.n_estimation_clusters:,} ({count(int(self.nodes.sizes[0]), 'unit')})"
        source = f"all {clusters}"
        if evidence.held_out:
            source = f"the other {clusters}, so that they are honest (Athey and Imbens 2016)"
        effects = list(self.effect_labels)
        discovery = count(evidence.n_discovery_clusters, "cluster")
        if evidence.corrected:
            discovery, source = f"all {discovery}", "the same clusters"
        sentences = [
            "We fitted a Network Causal Tree (Bargagli-Stoffi, Tortù and Forastiere 2025).",
            f"Its splits were chosen on {discovery}, and its estimates come from {source}.",
            *self._search_sentences(),
            *methods.estimator_sentences(
                effects, self.schema, settings.estimator, settings.variance
            ),
        ]
        if evidence.corrected and evidence.has_splits:
            sentences.append(
                "The subgroups' intervals and p-values condition on the splits that led to them "
                "(Neufeld, Gao and Witten 2022), by the hybrid method that keeps them finite "
                "(Andrews, Kitagawa and McCloskey 2024). The point estimates are not corrected, "
                "and after a weak split they are biased away from their parent's."
            )
        if self.simultaneous:
            sentences.append("Intervals hold for all leaves at once, by Šidák's correction.")
        if evidence.held_out and evidence.has_splits:
            sentences.append("Wald tests on the held-out clusters compare the leaves' effects.")
        if evidence.overall:
            sentences.append("We also estimated the average effects on all clusters.")
        return sentences

    def _add_stability(self, report: html.Report) -> None:
        stability = self.stability
        covariates = stability.covariates()
        report.csv("stability", covariates)
        agreement = stability.agreement()["agreement"].to_numpy()
        ax, _ = draw_stability(covariates, agreement, self.schema, None, pyplot=False)
        splits = stability.splits().head(10)
        shares = {name: splits[name].map("{:.0%}".format) for name in ("frequency", "at_root")}
        parts = [
            html.paragraph(f"{stability.heading()} The seed of the draws is {stability.seed}."),
            report.figure("stability", ax, "How often covariates recur, and how far trees agree"),
            html.table(splits.assign(**shares), "The splits that recur most"),
        ]
        if not self.evidence.corrected:  # The bootstrap's intervals do not allow for the search.
            table = stability.intervals(self.level).drop(columns="rule")
            table = table[table["effect"].isin(list(self.effect_labels))]
            caption = f"{percent(self.level)} bootstrap intervals for the fitted leaves"
            parts.append(html.table(table.replace({"effect": self.effect_labels}), caption))
        report.section("Stability", *parts, folded=True)

    def fill(self, report: html.Report) -> None:
        report.csv("summary", self.table())
        if self.evidence.corrected:
            report.csv("splits", self.model.splits())
        else:
            report.csv("heterogeneity", self.model.heterogeneity())
        if self.all_clusters is not None:
            averages = self.all_clusters.table_with_cells()
            report.csv("averages", averages.drop(columns=["by", "node"]))
        for name, shown in zip(("tree", "tree_takeup"), self._effects_by_kind(), strict=False):
            tree = self.plot(None, effects=shown, pyplot=False)
            report.lead += report.figure(name, tree, "The tree, with the effects in each node")
        effects = self.plot_effects(None, pyplot=False)
        report.section(
            "Effects in each subgroup",
            html.beside(
                report.paper_table("leaves", self.paper_table()),
                report.figure("effects", effects, "Each leaf's effects, with their intervals"),
            ),
        )
        for means in self.evidence.groups.means_tables(self._row_names()):
            report.section("Mean outcomes", means.html())
        table = self.nodes.table.assign(effect=self.nodes.table["effect"].map(self.schema.label))
        columns = ["node", "effect", "estimate", "std_error", "ci_low", "ci_high", "p_value"]
        if any(table["note"]):
            columns.append("note")
        report.section("Every effect in every node", html.table(table[columns]), folded=True)
        if self.stability is not None:
            self._add_stability(report)

    def settings(self) -> dict[str, Any]:
        clusters = ", ".join(map(str, self.model.discovery_clusters_))
        clusters = "all" if self.evidence.corrected else clusters
        return super().settings() | {"discovery clusters": clusters}

    def predictions(self, units: pd.DataFrame, *, intervals: bool) -> pd.DataFrame:
        table = super().predictions(units, intervals=intervals)
        leaf = pd.Series(self.result.route(units)[0], units.index).loc[table.index]
        return self._with_leaves(table, leaf.to_numpy())
