"""Write an analysis as a folder of tables, figures, the saved model and an HTML report."""

import copy
import os
import tempfile
import warnings
from collections.abc import Sequence
from dataclasses import replace
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from nct_torch._version import __version__
from nct_torch.data.experiment import Experiment
from nct_torch.errors import DataWarning, InputError, unique_findings, warn
from nct_torch.io.writing import replace_files
from nct_torch.report import experiment_plots, html, methods
from nct_torch.report.findings import Reword, not_among
from nct_torch.report.presentation import BasePresentation, Presentation
from nct_torch.report.text_table import TextTable, escape_markdown
from nct_torch.report.words import count, lower_first

_CHECK_CAPTIONS = {
    "design": "Design: each cell's sum of weights divided by the number of units, ideally 1",
    "balance": "Balance: the largest difference in each covariate between the cells",
    "attrition": "Attrition: the share of missing outcomes, and bounds on the effects",
    "exposure": "Exposure: the average effects under this exposure and under neighbouring ones",
    "network": "Network: the shares of units at a cap on nominations, and of dropped ties",
}


def check_tables(checks: pd.DataFrame) -> list[TextTable]:
    """Return the table of `nct.check` as one formatted table for each kind of check."""
    checks = checks.assign(passed=checks["passed"].map({True: "yes", False: "NO"}))
    return [
        TextTable.from_frame(rows.dropna(axis=1, how="all"), _CHECK_CAPTIONS[str(name)])
        for name, rows in checks.set_index("check").groupby("check", sort=False)
    ]


def _add_checks(report: html.Report, checks: pd.DataFrame, reword: Reword) -> None:
    report.csv("checks", checks, estimates=False)
    n_failed = len(checks.attrs["failures"])
    remarks = [note for note in checks.attrs["notes"] if note not in set(checks["note"])]
    report.section(
        f"Checks: {count(n_failed, 'fails', 'fail') if n_failed else 'all pass'}",
        html.items(map(reword, remarks)),
        *(table.html() for table in check_tables(checks.assign(note=checks["note"].map(reword)))),
        folded=not n_failed,
    )


def _add_methods(report: html.Report, analysis: BasePresentation) -> None:
    seed = "" if analysis.seed is None else f" with the seed {analysis.seed}"
    sentences = [
        *methods.experiment_sentences(analysis.experiment, analysis.effect_labels),
        *analysis.methods(),
        f"We used nct-torch {__version__}{seed}.",
    ]
    if headlines := report.provenance.headlines():
        problems = "; and that ".join(map(lower_first, headlines))
        sentences.append(f"The software warned that {problems}.")
    paragraph = " ".join(sentences)
    references = methods.references_for(paragraph)
    blocks = map(escape_markdown, [paragraph, *references])
    report.files["methods.md"] = ("\n\n".join(blocks) + "\n").encode()
    cited = (html.paragraph(work, "note") for work in references)
    report.section("Methods, to paste and edit", html.paragraph(paragraph), *cited)


def _add_data(report: html.Report, experiment: Experiment, notes: Sequence[str]) -> None:
    report.csv("diagnostics", experiment.diagnostics(), estimates=False)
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
        html.paragraph(f"Covariates: {', '.join(covariates) or 'none'}."),
    ]
    if has_network:
        degrees = experiment_plots.draw_degrees(experiment, None, pyplot=False)[0]
        parts.append(report.figure("degrees", degrees, "Numbers of neighbours", estimates=False))
        if experiment_plots.median_cluster(experiment)[1] <= experiment_plots.MAX_UNITS_DRAWN:
            network = experiment_plots.draw_network(experiment, None, None, pyplot=False)
            parts.append(report.figure("network", network, "One cluster", estimates=False))
    report.section("What was read", *parts, folded=True)


def _add_settings(report: html.Report, analysis: BasePresentation, command: str | None) -> None:
    experiment = analysis.experiment
    settings = analysis.settings() | {"design": experiment.design, "exposure": experiment.exposure}
    table = pd.DataFrame({"setting": list(settings), "value": list(map(str, settings.values()))})
    parts = [f"<pre>{escape(command)}</pre>" if command else "", html.table(table)]
    report.section("Settings that repeat this run", *parts, folded=True)


def _saved_model(analysis: Presentation) -> bytes:
    """Return the bytes of the saved model. Failed checks are saved too, as they need the data."""
    model = copy.copy(analysis.model)
    found = unique_findings([*analysis.result.warnings, *analysis.failed_checks])
    model._result = replace(analysis.result, warnings=tuple(found))  # noqa: SLF001
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "model.json")
        model.save(path)
        return path.read_bytes()


def report_files(
    analysis: BasePresentation, notes: Sequence[str], command: str | None, reword: Reword = str
) -> dict[str, bytes]:
    """Run `nct.check`, and return a dictionary from the report's file names to their contents.

    Args:
        analysis: the results to report. Its `experiment` must be available.
        notes: sentences that say where the data came from.
        command: the command that repeats the analysis, if there is one.
        reword: rewrites the advice in warnings and notes, for example to name command-line flags.
    """
    checks = analysis.checks()
    analysis = copy.copy(analysis)
    analysis.failed_checks = checks.attrs["failures"]
    for failure in not_among(analysis.failed_checks, analysis.warnings()):
        warn(failure)
    report = html.Report(analysis.provenance)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        analysis.fill(report)
        _add_checks(report, checks, reword)
        _add_methods(report, analysis)
        _add_data(report, analysis.experiment, list(map(reword, notes)))
        _add_settings(report, analysis, command)
    # Every figure warns of a missing font, but the user needs to hear it only once.
    for message in {str(warning.message): warning.message for warning in caught}.values():
        warnings.warn(message, stacklevel=3)
    page = report.page(analysis.title, analysis.findings().reworded(reword))
    report.files["report.html"] = page.encode()
    if isinstance(analysis, Presentation):
        report.files[f"{analysis.model.KIND}.json"] = _saved_model(analysis)
    return report.files


def _is_stability_of(stability: Any, model: Any) -> bool:
    if not isinstance(getattr(stability, "fitted", None), type(model.result)):
        return False
    estimates = [result.view.estimates.estimate for result in (stability.fitted, model.result)]
    return np.array_equal(estimates[0], estimates[1], equal_nan=True)


def write_report(
    folder: str | os.PathLike[str],
    model: Any,
    experiment: Experiment,
    *,
    stability: Any = None,
    level: float = 0.95,
    simultaneous: bool = False,
    notes: Sequence[str] = (),
    command: str | None = None,
) -> Path:
    """Write `report.html`, tables, figures, a methods paragraph and the saved model.

    The report includes the table of `nct.check`, and opens with any check that fails. Tables come
    as CSV, LaTeX and Markdown, and figures as PNG and PDF. The new files replace those of an
    earlier report all at once. Other files in the folder are left alone.

    Args:
        folder: the folder to write to. It is created if it does not exist.
        model: a fitted tree, forest or policy.
        experiment: the experiment that the model was fitted on.
        stability: the result of `nct.bootstrap` for this tree, to include in the report.
        level: the confidence level of the intervals.
        simultaneous: whether an effect's intervals hold for all leaves at once.
        notes: sentences that say where the data came from, to show on the page.
        command: the command that repeats the run, to show on the page.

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
    if stability is not None and not _is_stability_of(stability, model):
        raise InputError(
            "The stability is not that of this tree. Give nct.bootstrap(tree, experiment), or none."
        )
    analysis = model.presentation(
        experiment, level=level, simultaneous=simultaneous, stability=stability
    )
    files = report_files(analysis, [notes] if isinstance(notes, str) else notes, command)
    return replace_files(folder, files) / "report.html"
