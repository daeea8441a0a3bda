"""Write an analysis as a folder of tables, figures, the saved model and an HTML report."""

import os
import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from nct_torch.data.experiment import Experiment
from nct_torch.errors import DataWarning, InputError
from nct_torch.io.writing import csv_file, replace_files
from nct_torch.models.stability import Stability
from nct_torch.report.findings import Reword
from nct_torch.report.presentation import BasePresentation, Presentation, build_report


def _is_stability_of(stability: Any, model: Any) -> bool:
    if not isinstance(stability, Stability):
        return False
    estimates = [result.view.estimates.estimate for result in (stability.fitted, model.result)]
    return np.array_equal(estimates[0], estimates[1], equal_nan=True)


def _saved_model(model: Any) -> bytes:
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "model.json")
        model.save(path)
        return path.read_bytes()


def report_files(
    analysis: BasePresentation, notes: Sequence[str], command: str | None, reword: Reword = str
) -> dict[str, bytes]:
    """Return the contents of a report's files, by name. The arguments are as in `build_report`."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        report = build_report(analysis, notes, command, reword)
    # Every figure warns of a missing font, but the user needs to hear it only once.
    for message in {str(warning.message): warning.message for warning in caught}.values():
        warnings.warn(message, stacklevel=3)
    files = {name: csv_file(table) for name, table in report.tables.items()} | report.files
    if isinstance(analysis, Presentation):
        files[f"{analysis.model.KIND}.json"] = _saved_model(analysis.model)
    return files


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
