"""A fit as a folder: tables, figures, the saved model, and one page that tells the whole story."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from nct_torch._version import __version__
from nct_torch.data.experiment import Experiment
from nct_torch.errors import InputError, some, warn
from nct_torch.io.atomic import make_folder, write_atomically
from nct_torch.io.export import csv_file
from nct_torch.models.bootstrap import Stability
from nct_torch.models.forest import NetworkCausalForest
from nct_torch.models.tree import NetworkCausalTree
from nct_torch.report import html
from nct_torch.report.drawing import render
from nct_torch.report.effect_plots import draw_effects, draw_stability
from nct_torch.report.network_plots import MOST_DRAWN, draw_degrees, draw_network, median_cluster
from nct_torch.report.tables import spread_table
from nct_torch.report.text import format_p
from nct_torch.report.tree_plot import draw_tree

_FIGURES = ["tree", "effects", "stability", "network"]
_OTHER_FILES = [
    "tree.json",
    "forest.json",
    "summary.csv",
    "stability.csv",
    "predictions.csv",
    "importance.csv",
]


class _Report:
    """Everything is made in memory first, so that a failure leaves the folder as it was."""

    def __init__(self) -> None:
        self.files: dict[str, bytes] = {}
        self.sections: dict[str, list[str]] = {}

    def figure(self, name: str, ax: Any, description: str) -> str:
        self.files |= {f"{name}.{kind}": render(ax.figure, kind) for kind in ("png", "pdf")}
        return html.picture(render(ax.figure, "svg"), description)

    def add_data(self, experiment: Experiment, notes: Sequence[str]) -> None:
        facts = {
            "units": len(experiment),
            "clusters": len(experiment.clusters),
            "directed links": len(experiment.study.network.ego),
            **{f"dropped: {what}": count for what, count in experiment.dropped.items()},
            "eligible units, for whom every cell is possible": int(experiment.eligible.sum()),
        }
        covariates = ", ".join(experiment.study.schema.names) or "none"
        parts = [
            *map(html.paragraph, notes),
            html.table(pd.DataFrame(facts.items(), columns=["", "count"])),
        ]
        parts.append(html.paragraph(f"Covariates: {covariates}."))
        parts.append(
            self.figure(
                "degrees", draw_degrees(experiment, None, pyplot=False)[0], "Numbers of neighbours"
            )
        )
        if median_cluster(experiment)[1] <= MOST_DRAWN:
            parts.append(
                self.figure(
                    "network", draw_network(experiment, None, None, pyplot=False), "One cluster"
                )
            )
        self.sections["What was read"] = parts

        check = experiment.diagnostics()
        self.files["diagnostics.csv"] = csv_file(check)
        verdict = "passes" if check["passed"].all() else "fails"
        explanation = (
            f"The design check {verdict}. A cell is (own treatment, exposure level). Under the declared design, each "
            "cell's weights sum to the number of units on average, so weight_ratio should be near 1 and |z| at most 4."
        )
        self.sections["Design check"] = [
            html.paragraph(explanation, "warning" * (verdict == "fails")),
            html.table(check.drop(columns=["mc_error"] * experiment.exact)),
        ]

    def add_tree(self, tree: NetworkCausalTree, level: float, simultaneous: bool) -> None:
        view, targets, summary = (
            tree.result.view,
            tree.result.targets,
            tree.summary(level, simultaneous=simultaneous),
        )
        self.files["summary.csv"] = csv_file(summary)
        self.sections["The tree"] = [
            html.paragraph(
                "Treatment is the effect of being treated while not exposed. Spillover is the effect of being exposed "
                "while not treated. n counts the units that an estimate rests on."
            ),
            self.figure("tree", draw_tree(view, targets, level, None, pyplot=False), "The tree"),
        ]
        tests = tree.heterogeneity().dropna(subset="p_value")
        differ = "; ".join(f"{row.effect}, {format_p(row.p_value)}" for row in tests.itertuples())
        columns = [
            "node",
            "rule",
            "effect",
            "estimate",
            "std_error",
            "ci_low",
            "ci_high",
            "p_value",
            "n_estimation",
        ]
        leaves = summary.query("is_leaf or node == 0")
        leaves = leaves[columns + ["note"] * any(leaves["note"])].assign(
            rule=leaves["rule"].mask(leaves["node"].duplicated(), ""),
            p_value=leaves["p_value"].map(_p_value),
        )
        self.sections["The leaves"] = [
            self.figure(
                "effects",
                draw_effects(view, targets, level, simultaneous, None, pyplot=False),
                "Effects",
            ),
            *[html.paragraph(f"Tests that an effect is the same in all leaves: {differ}.")]
            * bool(differ),
            html.table(leaves),
        ]

    def add_stability(self, stability: Stability) -> None:
        covariates, splits, intervals = (
            stability.covariates(),
            stability.splits().head(10),
            stability.intervals(),
        )
        self.files["stability.csv"] = csv_file(covariates)
        axes = draw_stability(
            covariates, stability.agreement()["agreement"].to_numpy(), None, pyplot=False
        )
        self.sections["Stability"] = [
            html.paragraph(f"{stability.heading()} The seed of the draws is {stability.seed}."),
            self.figure(
                "stability",
                axes[0],
                "How often covariates recur, and agreement with the fitted leaves",
            ),
            html.paragraph(
                "The splits that recur most, and 95% bootstrap intervals for the fitted leaves:"
            ),
            html.table(
                splits.assign(
                    **{name: splits[name].map("{:.0%}".format) for name in ("frequency", "at_root")}
                )
            ),
            html.table(intervals[intervals["effect"].isin(stability.fitted.targets)]),
        ]

    def add_forest(self, forest: NetworkCausalForest, experiment: Experiment, level: float) -> None:
        by_unit, importance = (
            forest.intervals(experiment, level=level, out_of_bag=True),
            forest.importance(),
        )
        self.files |= {"predictions.csv": csv_file(by_unit), "importance.csv": csv_file(importance)}
        self.sections["Units' effects, out of bag"] = [
            html.table(spread_table(by_unit)),
            html.paragraph(
                "The intervals in predictions.csv ignore the bias of smoothing, and can cover far too little."
            ),
        ]
        self.sections["Importance"] = [html.table(importance)]


def _p_value(value: float) -> str:
    return "" if pd.isna(value) else format_p(value).removeprefix("p ").removeprefix("= ")


def write_report(
    folder: str | os.PathLike[str],
    model: NetworkCausalTree | NetworkCausalForest,
    experiment: Experiment,
    *,
    stability: Stability | None = None,
    level: float = 0.95,
    simultaneous: bool = False,
    notes: Sequence[str] = (),
    command: str | None = None,
) -> Path:
    """Write `report.html`, tables as CSV, figures as PNG and PDF, and the saved model. Returns the page's path.

    Args:
        model, experiment: a fitted tree or forest, and the experiment that it was fitted on.
        stability: from `nct.bootstrap`.
        level, simultaneous: as for `summary`.
        notes: sentences on where the data came from, for the page.
        command: the command that repeats the run, for the page.
    """
    if not isinstance(model, NetworkCausalTree | NetworkCausalForest):
        raise InputError(
            f"write_report needs a folder, then a fitted tree or forest; not {type(model).__name__}."
        )
    model.result.check_fitted_on(experiment, "write_report")
    report = _Report()
    report.add_data(experiment, notes)
    if isinstance(model, NetworkCausalForest):
        report.add_forest(model, experiment, level)
    else:
        report.add_tree(model, level, simultaneous)
    if stability is not None:
        report.add_stability(stability)
    settings = model.described_options() | {"random_state": model.random_state_}
    settings |= {"design": experiment.design, "exposure": experiment.exposure}
    if isinstance(model, NetworkCausalTree):
        settings["discovery clusters"] = ", ".join(map(str, model.discovery_clusters_))
    report.sections["Settings that repeat this run"] = [
        *([html.code(command)] if command else []),
        html.table(
            pd.DataFrame({"setting": list(settings), "value": list(map(str, settings.values()))})
        ),
        html.paragraph(f"Made with nct-torch {__version__}."),
    ]
    opening = [
        html.paragraph(f"{model.heading()}."),
        *(html.paragraph(note, "warning") for note in model.notes_),
    ]
    page = html.page(f"Network causal {model.KIND}", opening, report.sections)

    target, saved = make_folder(folder), f"{model.KIND}.json"
    model.save(target / saved)
    for name, content in (report.files | {"report.html": page.encode()}).items():
        write_atomically(target / name, content)
    ours = [f"{name}.{kind}" for name in _FIGURES for kind in ("png", "pdf")] + _OTHER_FILES
    if stale := [
        name for name in ours if name not in {*report.files, saved} and (target / name).exists()
    ]:
        warn(
            f"{target} also holds {some(stale, 20)}, which this run did not write. Delete them if they are outdated."
        )
    return target / "report.html"
