"""Keep the pickles of earlier releases opening after their classes have moved.

A pickle names each class by its module. When pickle imports a module that no longer exists, the
finder below supplies a stand-in that holds the moved classes under their old names.
"""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_DISCARDED = "_released.Discarded"

# Old module -> old class name -> where the class is today.
MOVED_CLASSES = {
    "data.covariates": {"Schema": "inputs.schema.Schema"},
    "data.schema": {"Schema": "inputs.schema.Schema"},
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


class Discarded:
    """Stands in for a cached object that is rebuilt on demand after unpickling."""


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
