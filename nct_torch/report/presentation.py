"""The interface through which the commands and `write_report` show any analysis.

Each kind of analysis has a subclass, which turns its results into sentences, tables and figures.
`build_report` adds the sections that all reports share.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import pandas as pd

from nct_torch._options import check_share
from nct_torch._version import __version__
from nct_torch.data.design_check import LARGEST_Z
from nct_torch.data.experiment import Experiment
from nct_torch.errors import Finding, InputError
from nct_torch.inputs.schema import Schema
from nct_torch.report import experiment_plots, html, methods
from nct_torch.report.findings import Findings, Provenance, Reword
from nct_torch.report.html import Report
from nct_torch.report.methods import estimator_in_print
from nct_torch.report.paper_table import PaperTable, escape_markdown
from nct_torch.report.result import Result
from nct_torch.report.words import lower_first


class BasePresentation(ABC):
    """What every analysis provides, whether or not it has a fitted model.

    Attributes:
        known_experiment: the analysed experiment, or None for a model that is shown without it.
        effect_labels: the label of each effect that is shown, by the effect's name.
        outcome: the outcome's name, as it is written inside a sentence.
        estimator: the estimator's name in print, such as "Hájek".
        seed: the seed that repeats the analysis, or None if it needs none.
    """

    title: str
    seed: int | None = None

    def __init__(
        self,
        schema: Schema,
        experiment: Experiment | None,
        effects: Sequence[str],
        estimator: str,
        level: float,
    ):
        check_share("level", level)
        self.schema = schema
        self.known_experiment = experiment
        self.effect_labels = {effect: schema.label(effect) for effect in effects}
        self.outcome = methods.outcome_name(schema)
        self.estimator = estimator_in_print(estimator)
        self._estimator_option = estimator
        self.level = level

    @property
    def experiment(self) -> Experiment:
        if self.known_experiment is None:
            raise InputError("This needs the experiment that the model was fitted on.")
        return self.known_experiment

    @cached_property
    def provenance(self) -> Provenance:
        return Provenance(self._estimator_option, self.method(), self.warnings())

    @abstractmethod
    def warnings(self) -> list[Finding]:
        """Return the reasons to think that the estimates are wrong."""

    @abstractmethod
    def method(self) -> str:
        """Return one short sentence for captions, which says how the estimates were made."""

    @abstractmethod
    def findings(self) -> Findings:
        """Return the sentences that open the output."""

    @abstractmethod
    def text(self) -> str:
        """Return the tables that the terminal shows below the findings."""

    @abstractmethod
    def table(self) -> pd.DataFrame:
        """Return the main results, for CSV and JSON output."""

    @abstractmethod
    def paper_table(self) -> PaperTable:
        """Return the main results, for LaTeX and Markdown output."""

    @abstractmethod
    def methods(self) -> list[str]:
        """Return the sentences of the methods paragraph that describe the analysis."""

    @abstractmethod
    def fill(self, report: Report) -> None:
        """Add this analysis's lead figure, sections and files to a report."""

    @abstractmethod
    def settings(self) -> dict[str, Any]:
        """Return the options that repeat the analysis."""


class Presentation(BasePresentation):
    """The presentation of a fitted model, which the model's `presentation` method returns.

    Args:
        model: a fitted tree, forest or policy.
        experiment: the experiment that the model was fitted on, if it is available.
        level: the confidence level of the intervals.
        simultaneous: whether an effect's intervals hold for all leaves at once.
        effects: the effects to show. The default is those that the splits aim at.
        stability: the result of `nct.bootstrap`, if there is one.
    """

    def __init__(
        self,
        model: Any,
        experiment: Experiment | None = None,
        *,
        level: float = 0.95,
        simultaneous: bool = False,
        effects: Any = None,
        stability: Any = None,
    ):
        self.model = model
        self.result: Result = model.result
        self.simultaneous = simultaneous
        self.stability = stability
        settings = self.result.settings
        self.seed = settings.seed
        shown = self.result.effects_to_show(effects)
        super().__init__(self.result.schema, experiment, shown, settings.estimator, level)

    @property
    def title(self) -> str:  # type: ignore[override]
        return f"Network causal {self.model.KIND}"

    @property
    def names(self) -> dict[str, str]:  # TEMPORARY
        return self.effect_labels

    def warnings(self) -> list[Finding]:
        return list(self.result.warnings)

    def settings(self) -> dict[str, Any]:
        return self.model.described_options() | {"random_state": self.result.settings.seed}

    def predictions(self, units: pd.DataFrame, *, intervals: bool) -> pd.DataFrame:
        """Return the table of `nct predict`. Its index says which of `units` each row is for."""
        if intervals:
            return self.model.intervals(units, level=self.level).set_index("row")
        return self.model.predict(units)


def _add_methods(report: Report, analysis: BasePresentation) -> None:
    seed = "" if analysis.seed is None else f" with the seed {analysis.seed}"
    sentences = [
        *methods.experiment_sentences(analysis.experiment, analysis.effect_labels),
        *analysis.methods(),
        f"We used nct-torch {__version__}{seed}.",
    ]
    if headlines := analysis.provenance.headlines():
        problems = "; and that ".join(map(lower_first, headlines))
        sentences.append(f"The software warned that {problems}.")
    paragraph = " ".join(sentences)
    references = methods.references_for(paragraph)
    blocks = map(escape_markdown, [paragraph, *references])
    report.files["methods.md"] = ("\n\n".join(blocks) + "\n").encode()
    cited = (html.paragraph(work, "note") for work in references)
    report.section("Methods, to paste and edit", html.paragraph(paragraph), *cited)


def _add_design_check(report: Report, experiment: Experiment) -> None:
    check = experiment.diagnostics()
    report.csv("diagnostics", check, estimates=False)
    passed = bool(check["passed"].all())
    n_levels = len(experiment.cells) // 2
    cells = [f"{cell}: {', '.join(methods.cell_words(cell, n_levels))}" for cell in check["cell"]]
    table = check.assign(cell=cells)
    explanation = (
        "A cell is (own treatment, exposure level). Under the declared design, each cell's weights "
        "sum to the number of units on average, so the weight ratio should be near 1, and z "
        f"between -{LARGEST_Z:g} and {LARGEST_Z:g}."
    )
    report.section(
        f"The design check {'passes' if passed else 'fails'}",
        html.paragraph(explanation),
        html.table(table.drop(columns="mc_error") if experiment.exact else table),
        folded=passed,
    )


def _add_data(report: Report, experiment: Experiment, notes: Sequence[str]) -> None:
    schema = experiment.study.schema
    has_network = experiment_plots.has_network(experiment)
    counts = {"units": len(experiment), "clusters": len(experiment.clusters)}
    if has_network:
        counts["directed links"] = len(experiment.study.network.ego)
    counts |= {f"dropped: {what}": number for what, number in experiment.dropped.items()}
    counts["eligible units"] = int(experiment.eligible.sum())
    covariates = [
        name if schema.label(name) == name else f"{name} ({schema.label(name)})"
        for name in schema.names
    ]
    parts = [
        *map(html.paragraph, notes),
        html.table(pd.DataFrame(counts.items(), columns=["", "count"])),
        html.paragraph(methods.outcome_range(experiment)),
        html.paragraph(f"Covariates: {', '.join(covariates) or 'none'}."),
    ]
    if has_network:
        degrees = experiment_plots.draw_degrees(experiment, None, pyplot=False)[0]
        parts.append(report.figure("degrees", degrees, "Numbers of neighbours", estimates=False))
        if experiment_plots.median_cluster(experiment)[1] <= experiment_plots.MAX_UNITS_DRAWN:
            network = experiment_plots.draw_network(experiment, None, None, pyplot=False)
            parts.append(report.figure("network", network, "One cluster", estimates=False))
    report.section("What was read", *parts, folded=True)


def _add_settings(report: Report, settings: Mapping[str, Any], command: str | None) -> None:
    table = pd.DataFrame({"setting": list(settings), "value": list(map(str, settings.values()))})
    parts = [html.table(table), html.paragraph(f"Made with nct-torch {__version__}.")]
    if command:
        parts.insert(0, html.code(command))
    report.section("Settings that repeat this run", *parts, folded=True)


def build_report(
    analysis: BasePresentation, notes: Sequence[str], command: str | None, reword: Reword
) -> Report:
    """Return the complete report of an analysis, with `report.html` among its files.

    Args:
        analysis: a presentation that has its experiment.
        notes: sentences that say where the data came from.
        command: the command that repeats the analysis, if there is one.
        reword: applied to the findings and the notes, to put their advice in the reader's terms.
    """
    experiment = analysis.experiment
    report = Report(analysis.provenance)
    analysis.fill(report)
    _add_methods(report, analysis)
    _add_design_check(report, experiment)
    _add_data(report, experiment, list(map(reword, notes)))
    design = {"design": experiment.design, "exposure": experiment.exposure}
    _add_settings(report, analysis.settings() | design, command)
    page = report.page(analysis.title, analysis.findings().reworded(reword))
    report.files["report.html"] = page.encode()
    return report
