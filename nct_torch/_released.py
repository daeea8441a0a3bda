"""Support for loading the pickles and saved fits of earlier releases.

A pickle names each class by its module. When pickle imports a module that no longer exists, the
finder below supplies a stand-in that holds the moved classes under their old names.
"""

import importlib
import sys
from collections.abc import Iterable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from nct_torch.errors import Finding

_DISCARDED = "_released.Discarded"

# For each old module, this maps the old name of each class to the class's present location.
MOVED_CLASSES = {
    "data.covariates": {"Schema": "inputs.schema.Schema"},
    "models.stability": {"Stability": "models.bootstrap.Stability"},
    "data.schema": {"Schema": "inputs.schema.Schema"},
    "design.designs": {
        "Bernoulli": "design.bernoulli.Bernoulli",
        "Complete": "design.complete.Complete",
        "MultiArm": "design.bernoulli.MultiArm",
        "Sampled": "design.sampled.Sampled",
        "TwoStage": "design.two_stage.TwoStage",
    },
    "design.multi_arm": {"MultiArm": "design.bernoulli.MultiArm"},
    "functional.counts": {
        "Blocks": "functional.edge_index.Blocks",
        "Ties": "functional.edge_index.Ties",
    },
    "functional.estimates": {"Effect": "functional.soft_estimates.Effect"},
    "functional.graph": {"Graph": "functional.edge_index.Graph"},
    "functional.pairs": {"Joint": "functional.cell_distribution.Joint"},
    "models.result": {"Result": "report.result.Result"},
    "report.rules": dict.fromkeys(["Condition", "TreeView", "_OnHost"], _DISCARDED),
    "tree.structure": {
        "Fitted": "tree.nodes.FittedTrees",
        "Nodes": "tree.nodes.Nodes",
        "PerTree": "tree.nodes.PerTree",
    },
}


# Earlier releases stored findings as plain text. This maps a text's first words to its code.
_CODE_OF_OPENING = {
    "The design check": "design_check",
    "A few weights": "dominant_weights",
    "The outcome's mean": "large_outcome",
    "Very few": "few_clusters",
    "The tree stays a root": "stays_root",
    "An average effect is 0": "normalized_by_variance",
    "The splits answer almost only": "dominant_effect",
}
_WARNING_CODES_OF_VERSION_1 = "design_check", "dominant_weights", "large_outcome", "few_clusters"


def upgrade_findings(texts: Iterable[str]) -> list[Finding]:
    """Convert the warnings and notes that earlier releases stored as text into `Finding`s."""
    findings = []
    for text in texts:
        if not isinstance(text, Finding):
            codes = (code for opening, code in _CODE_OF_OPENING.items() if text.startswith(opening))
            headline, _, detail = f"{text} ".partition(". ")
            code = next(codes, "other")
            subject = text if code in ("other", "dominant_weights") else ""
            text = Finding(code, headline.strip(), detail.strip(), subject)
        findings.append(text)
    return findings


def warnings_among(notes: Iterable[Finding]) -> list[Finding]:
    """Return the notes that are warnings. The first release stored both in one list."""
    return [note for note in notes if note.code in _WARNING_CODES_OF_VERSION_1]


class Discarded:
    """A placeholder for a cached object in an old pickle. The real one is rebuilt when needed."""


class _MovedModuleFinder:
    """Implements the finder and loader protocols of `importlib` for the old module names."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, module = name.partition(".")
        if package == __package__ and module in MOVED_CLASSES:
            return ModuleSpec(name, self)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        for old_name, location in MOVED_CLASSES[module.__name__.partition(".")[2]].items():
            home, _, name = location.rpartition(".")
            setattr(
                module, old_name, getattr(importlib.import_module(f".{home}", __package__), name)
            )


def install() -> None:
    """Let Python import the old module names. Real modules always take precedence."""
    sys.meta_path.append(_MovedModuleFinder())  # type: ignore[arg-type]
