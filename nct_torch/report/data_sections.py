"""The sections of a report that describe the experiment, whatever the model."""

from collections.abc import Sequence

import pandas as pd

from nct_torch.data.design_check import LARGEST_Z
from nct_torch.data.experiment import Experiment
from nct_torch.report import html
from nct_torch.report.network_plots import (
    MOST_DRAWN,
    draw_degrees,
    draw_network,
    has_network,
    median_cluster,
)
from nct_torch.report.page import Report
from nct_torch.report.sentences import cell_words, outcome_range


def add_design_check(report: Report, experiment: Experiment) -> None:
    check = experiment.diagnostics()
    report.csv("diagnostics", check, estimates=False)
    passed = bool(check["passed"].all())
    levels = len(experiment.exposure.cuts) + 1
    table = check.assign(cell=[f"{c}: {', '.join(cell_words(c, levels))}" for c in check["cell"]])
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


def _counts(experiment: Experiment) -> pd.DataFrame:
    counts = {"units": len(experiment), "clusters": len(experiment.clusters)}
    if has_network(experiment):
        counts["directed links"] = len(experiment.study.network.ego)
    counts |= {f"dropped: {what}": number for what, number in experiment.dropped.items()}
    counts["eligible units"] = int(experiment.eligible.sum())
    return pd.DataFrame(counts.items(), columns=["", "count"])


def add_data(report: Report, experiment: Experiment, notes: Sequence[str]) -> None:
    schema = experiment.study.schema
    covariates = [
        name if schema.label(name) == name else f"{name} ({schema.label(name)})"
        for name in schema.names
    ]
    parts = [
        *map(html.paragraph, notes),
        html.table(_counts(experiment)),
        html.paragraph(outcome_range(experiment)),
        html.paragraph(f"Covariates: {', '.join(covariates) or 'none'}."),
    ]
    if has_network(experiment):
        degrees = draw_degrees(experiment, None, pyplot=False)[0]
        parts.append(report.figure("degrees", degrees, "Numbers of neighbours", estimates=False))
        if median_cluster(experiment)[1] <= MOST_DRAWN:
            network = draw_network(experiment, None, None, pyplot=False)
            parts.append(report.figure("network", network, "One cluster", estimates=False))
    report.section("What was read", *parts, folded=True)
