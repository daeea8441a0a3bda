"""A fitted forest as text, tables and the sections of a report."""

from functools import cached_property

import pandas as pd

from nct_torch.models.presentation import Presentation
from nct_torch.report import html, sentences
from nct_torch.report.findings import Findings
from nct_torch.report.page import Report
from nct_torch.report.tables import spread_table

_SMOOTHING = "The units' intervals ignore the bias of smoothing, and can cover far too little."


class ForestPresentation(Presentation):
    @cached_property
    def by_unit(self) -> pd.DataFrame:
        return self.model.intervals(self.experiment, level=self.level, out_of_bag=True)

    def findings(self) -> Findings:
        warnings = self.provenance.warnings
        verdict = "The forest predicts each unit's effects."
        statements = [
            sentences.whom(self.experiment, int(self.experiment.eligible.sum())),
            sentences.outcome_range(self.experiment),
        ]
        if warnings:
            verdict = sentences.doubted_verdict(warnings)
        return Findings(verdict, statements, warnings, [_SMOOTHING])

    def text(self) -> str:
        spread, importance = (
            table.to_string(index=False, float_format="{:.4g}".format, na_rep="")
            for table in (spread_table(self.by_unit), self.model.importance())
        )
        return f"The units' effects, out of bag:\n{spread}\n\n{importance}"

    def table(self) -> pd.DataFrame:
        return self.by_unit

    def fill(self, report: Report) -> None:
        importance = self.model.importance()
        report.csv("predictions", self.by_unit)
        report.csv("importance", importance)
        report.section("Units' effects, out of bag", html.table(spread_table(self.by_unit)))
        report.section("Importance", html.table(importance))
