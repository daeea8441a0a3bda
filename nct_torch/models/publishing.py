"""A fit as a folder: tables, figures, the saved model, and one page that tells the whole story."""

import os
import tempfile
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from nct_torch._version import __version__
from nct_torch.data.experiment import Experiment
from nct_torch.errors import DataWarning, InputError
from nct_torch.io.export import csv_file
from nct_torch.io.folders import replace_files
from nct_torch.models.stability import Stability
from nct_torch.report import html, methods
from nct_torch.report.data_sections import add_data, add_design_check
from nct_torch.report.effect_plots import draw_stability
from nct_torch.report.page import Report
from nct_torch.report.paper_table import escape_markdown
from nct_torch.report.presentation import Presentation

_SAVED_MODELS = ("tree.json", "forest.json", "policy.json")
# What the first release wrote, which kept no record of its files
_UNRECORDED = (
    "report.html",
    *_SAVED_MODELS,
    *(
        f"{name}.csv"
        for name in ("summary", "diagnostics", "stability", "predictions", "importance")
    ),
    *(
        f"{name}.{kind}"
        for name in ("tree", "effects", "stability", "network", "degrees")
        for kind in ("png", "pdf")
    ),
)


def _add_methods(report: Report, shown: Presentation) -> None:
    paragraph, *references = methods.with_references(
        [
            *methods.experiment_sentences(shown.experiment, shown.names),
            *shown.methods(),
            *methods.closing_sentences(shown.model.random_state_, shown.provenance.warnings),
        ]
    )
    blocks = map(escape_markdown, [paragraph, *references])
    report.files["methods.md"] = ("\n\n".join(blocks) + "\n").encode()
    cited = (html.paragraph(work, "note") for work in references)
    report.section("Methods, to paste and edit", html.paragraph(paragraph), *cited)


def _add_stability(report: Report, shown: Presentation, stability: Stability) -> None:
    covariates = stability.covariates()
    report.csv("stability", covariates)
    agreement = stability.agreement()["agreement"].to_numpy()
    axes = draw_stability(covariates, agreement, shown.schema, None, pyplot=False)
    splits = stability.splits().head(10)
    shares = {name: splits[name].map("{:.0%}".format) for name in ("frequency", "at_root")}
    intervals = stability.intervals(shown.level)
    intervals = intervals[intervals["effect"].isin(list(shown.names))]
    intervals = intervals.drop(columns="rule").replace({"effect": shown.names})
    report.section(
        "Stability",
        html.paragraph(f"{stability.heading()} The seed of the draws is {stability.seed}."),
        report.figure("stability", axes[0], "How often covariates recur, and how far trees agree"),
        html.paragraph("The splits that recur most:"),
        html.table(splits.assign(**shares)),
        html.paragraph(f"{100 * shown.level:g}% bootstrap intervals for the fitted leaves:"),
        html.table(intervals),
        folded=True,
    )


def _add_settings(report: Report, shown: Presentation, command: str | None) -> None:
    experiment = shown.experiment
    settings = shown.settings() | {"design": experiment.design, "exposure": experiment.exposure}
    table = pd.DataFrame({"setting": list(settings), "value": list(map(str, settings.values()))})
    parts = [html.table(table), html.paragraph(f"Made with nct-torch {__version__}.")]
    if command:
        parts.insert(0, html.code(command))
    report.section("Settings that repeat this run", *parts, folded=True)


def _is_of(stability: Any, model: Any) -> bool:
    if not isinstance(stability, Stability):
        return False
    one, other = (own.view.estimates.estimate for own in (stability.fitted, model.result))
    return np.array_equal(one, other, equal_nan=True)


def _saved(model: Any) -> bytes:
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "model.json")
        model.save(path)
        return path.read_bytes()


def publish(
    folder: str | os.PathLike[str],
    shown: Presentation,
    notes: Sequence[str],
    command: str | None,
    reword: Callable[[str], str] = str,
) -> Path:
    """Write the folder. `reword` puts the findings' advice in the terms of the reader's tool."""
    report = Report(shown.provenance)
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", DataWarning)
        shown.fill(report)
        _add_methods(report, shown)
        if shown.stability is not None:
            _add_stability(report, shown, shown.stability)
        add_design_check(report, shown.experiment)
        add_data(report, shown.experiment, notes)
        _add_settings(report, shown, command)
    for warning in {str(own.message): own for own in raised}.values():  # once, not for each figure
        warnings.warn(warning.message, stacklevel=3)
    files = {name: csv_file(table) for name, table in report.tables.items()} | report.files
    files[f"{shown.model.KIND}.json"] = _saved(shown.model)
    files["report.html"] = report.page(shown.title, shown.findings().reworded(reword)).encode()
    target = replace_files(folder, files, unrecorded=_UNRECORDED, lasting=_SAVED_MODELS)
    return target / "report.html"


def write_report(
    folder: str | os.PathLike[str],
    model: Any,
    experiment: Experiment,
    *,
    stability: Stability | None = None,
    level: float = 0.95,
    simultaneous: bool = False,
    notes: Sequence[str] = (),
    command: str | None = None,
) -> Path:
    """Write `report.html`, tables, figures, a methods paragraph and the saved model.

    Tables come as CSV, LaTeX and Markdown, and figures as PNG and PDF. They replace those of an
    earlier run all at once; other files in the folder stay.

    Args:
        folder: it is made if need be.
        model: a fitted tree or forest.
        experiment: the one that it was fitted on.
        stability: from `nct.bootstrap`.
        level: of the intervals.
        simultaneous: whether an effect's intervals hold for all leaves at once.
        notes: sentences on where the data came from, for the page.
        command: the command that repeats the run, for the page.

    Returns:
        The path of the page.

    Example:
        >>> experiment = nct.simulate(clusters=10)[0]
        >>> tree = nct.NetworkCausalTree(max_depth=1, random_state=0).fit(experiment)
        >>> nct.write_report("results", tree, experiment).name
        'report.html'
    """
    if not hasattr(model, "presentation"):
        raise InputError(
            "write_report needs a folder, then a fitted tree or forest; "
            f"not {type(model).__name__}."
        )
    model.result.check_fitted_on(experiment, "write_report")
    if stability is not None and not _is_of(stability, model):
        raise InputError(
            "The stability is not that of this tree. Give nct.bootstrap(tree, experiment), or none."
        )
    shown = model.presentation(
        experiment, level=level, simultaneous=simultaneous, stability=stability
    )
    return publish(folder, shown, [notes] if isinstance(notes, str) else notes, command)
