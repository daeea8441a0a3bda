"""How a fitted model is told: in the terminal, in tables and in a report.

Each kind of model has a subclass, which its method `presentation` returns. The commands and
`write_report` know a model through that alone.
"""

from functools import cached_property
from typing import Any

import pandas as pd

from nct_torch._options import check_share
from nct_torch.data.experiment import Experiment
from nct_torch.errors import InputError
from nct_torch.estimation.registry import ESTIMATORS
from nct_torch.report.findings import Findings, Provenance
from nct_torch.report.page import Report
from nct_torch.report.paper_table import PaperTable
from nct_torch.report.sentences import outcome_name
from nct_torch.report.words import capital


def estimator_in_print(name: str) -> str:
    """To open a sentence, and with the accent that the terminal's ASCII lacks."""
    return capital(ESTIMATORS[name].label).replace("Hajek", "Hájek")


class Presentation:
    """A fitted model as one reader wants to see it.

    Args:
        experiment: the one that it was fitted on. A model that was loaded or printed has none.
        level, simultaneous: of the intervals.
        effects: those to show; by default those that the splits aim at.
        stability: from `nct.bootstrap`.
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
        check_share("level", level)
        self.model = model
        self.result = model.result
        self.known_experiment = experiment
        self.level = level
        self.simultaneous = simultaneous
        self.stability = stability
        self.schema = self.result.schema
        self.outcome = outcome_name(self.schema)
        self.names = {effect: self.schema.label(effect) for effect in self.result.shown(effects)}

    @property
    def experiment(self) -> Experiment:
        if self.known_experiment is None:
            raise InputError(f"This needs the experiment that the {self.model.KIND} was fitted on.")
        return self.known_experiment

    @property
    def title(self) -> str:
        return f"Network causal {self.model.KIND}"

    @property
    def estimator(self) -> str:
        """As in "Hájek"."""
        return estimator_in_print(self.result.settings.estimator)

    def warnings(self) -> list[str]:
        """The reasons to think that the figures are wrong."""
        return list(self.result.warnings)

    def method(self) -> str:
        """A short sentence on how the estimates were made, for captions."""
        return f"{self.model.heading()}."

    @cached_property
    def provenance(self) -> Provenance:
        return Provenance(self.result.settings.estimator, self.method(), self.warnings())

    def findings(self) -> Findings:
        """The opening sentences."""
        raise NotImplementedError

    def text(self) -> str:
        """What the terminal shows below the findings."""
        raise NotImplementedError

    def table(self) -> pd.DataFrame:
        """What `--format csv` and `json` give, before the columns of the provenance."""
        raise NotImplementedError

    def paper_table(self) -> PaperTable:
        """What `--format latex` and `markdown` give."""
        raise InputError(f"A {self.model.KIND} has no table for a paper. Use --format csv.")

    def methods(self) -> list[str]:
        """The sentences of the methods paragraph between the experiment's and the software's."""
        return [self.method()]

    def fill(self, report: Report) -> None:
        """Add the model's lead figure, sections and files."""
        raise NotImplementedError

    def settings(self) -> dict[str, Any]:
        """What repeats the fit."""
        return self.model.described_options() | {"random_state": self.model.random_state_}

    def predictions(self, units: pd.DataFrame, *, intervals: bool) -> pd.DataFrame:
        """What `nct predict` gives. The index says which of `units` each row is for."""
        if intervals:
            return self.model.intervals(units, level=self.level).set_index("row")
        return self.model.predict(units)
