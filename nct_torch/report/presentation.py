"""The interface through which models, commands and `write_report` show any analysis.

Each kind of analysis has a subclass, which turns its results into sentences, tables and figures.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from nct_torch._options import check_share
from nct_torch.data.experiment import Experiment
from nct_torch.errors import Finding, InputError, unique_findings
from nct_torch.estimation.checks import check
from nct_torch.inputs.schema import Schema
from nct_torch.report import html, methods
from nct_torch.report.findings import Findings, Provenance
from nct_torch.report.result import Result
from nct_torch.report.text_table import TextTable
from nct_torch.report.words import TERMINAL_WIDTH, wrap


class BasePresentation(ABC):
    """The base class that turns an analysis, with or without a fitted model, into output.

    Attributes:
        known_experiment: the analysed experiment, or None for a model that is shown without it.
        effect_labels: the label of each effect that is shown, by the effect's name.
        outcome: the outcome's name, as it is written inside a sentence.
        estimator: the estimator's name as it is printed, such as "Hájek".
        seed: the seed that repeats the analysis, or None if it needs none.
        failed_checks: the checks of `nct.check` that failed. They are run only to write a report.
    """

    title: str
    seed: int | None = None
    failed_checks: Sequence[Finding] = ()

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
        self.effect_labels = methods.effect_labels(schema, effects)
        self.outcome = methods.outcome_name(schema)
        self.estimator = methods.estimator_in_print(estimator)
        self._estimator_option = estimator
        self.level = level

    @property
    def experiment(self) -> Experiment:
        if self.known_experiment is None:
            raise InputError("This needs the experiment that the model was fitted on.")
        return self.known_experiment

    @property
    def provenance(self) -> Provenance:
        warnings = unique_findings([*self.warnings(), *self.failed_checks])
        return Provenance(self._estimator_option, self.method(), warnings)

    def checks(self) -> pd.DataFrame:
        return check(self.experiment)

    def heading(self) -> str:
        """Return the first line of the printed output."""
        return self.method()

    def text(self) -> str:
        return "\n\n".join(table.text() for table in self.screen_tables())

    def notebook(self) -> str:
        tables = (table.html() for table in self.screen_tables())
        return html.for_notebook(self.heading(), self.findings(), *tables)

    def __str__(self) -> str:
        return f"{wrap(self.heading(), TERMINAL_WIDTH)}\n\n{self.findings()}\n\n{self.text()}"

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
    def screen_tables(self) -> list[TextTable]:
        """Return the tables that a terminal or a notebook shows below the findings."""

    @abstractmethod
    def table(self) -> pd.DataFrame:
        """Return the main results, for CSV and JSON output."""

    @abstractmethod
    def paper_table(self) -> TextTable:
        """Return the main results, for LaTeX and Markdown output."""

    @abstractmethod
    def methods(self) -> list[str]:
        """Return the sentences of the methods paragraph that describe the analysis."""

    @abstractmethod
    def fill(self, report: html.Report) -> None:
        """Add this analysis's main figure, sections and files to a report."""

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
        effects: the effects to show. The default is those that the splits were chosen for.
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
        needs_no_seed = settings.corrected and model.fit_params["random_state"] is None
        self.seed = None if needs_no_seed else settings.seed
        shown = self.result.effects_to_show(effects)
        super().__init__(self.result.schema, experiment, shown, settings.estimator, level)

    def warnings(self) -> list[Finding]:
        return list(self.result.warnings)

    def settings(self) -> dict[str, Any]:
        return self.model.described_options() | {"random_state": self.result.settings.seed}

    def predictions(self, units: pd.DataFrame, *, intervals: bool) -> pd.DataFrame:
        """Return the predictions that `nct predict` writes, indexed by the rows of `units`."""
        if intervals:
            return self.model.intervals(units, level=self.level).set_index("row")
        return self.model.predict(units)

    def _with_leaves(self, table: pd.DataFrame, leaf: np.ndarray) -> pd.DataFrame:
        """Insert two columns at the front of the table: each row's leaf, and that leaf's rule."""
        table.insert(0, "rule", np.array(self.result.view.rules, dtype=object)[leaf])
        table.insert(0, "leaf", leaf)
        return table

    def _with_unit_ids(self, table: pd.DataFrame) -> pd.DataFrame:
        """Add the user's id columns. `table` must have equally many consecutive rows per unit."""
        ids = self.experiment.table.ids
        if ids is None:
            return table
        columns = pd.DataFrame({ids.name or "id": ids})
        if isinstance(ids.name, tuple):  # Ids are unique only within a cluster, so add both.
            columns = pd.DataFrame(ids.tolist(), columns=list(ids.name))
        columns = columns.rename(columns=lambda name: f"{name}_id" if name in table else str(name))
        columns = columns.iloc[np.arange(len(ids)).repeat(len(table) // len(ids))]
        table = table.drop(columns="row", errors="ignore").reset_index(drop=True)
        return pd.concat([columns.reset_index(drop=True), table], axis=1)
