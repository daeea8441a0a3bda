"""Network Causal Trees in PyTorch: for whom a treatment works, and who gains from a treated friend.

Names are imported on first use, so that the command starts without torch.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from nct_torch.data.batch import Batch, stack
    from nct_torch.data.experiment import Experiment
    from nct_torch.design.designs import Bernoulli, Complete, MultiArm, Sampled, TwoStage
    from nct_torch.design.exposure import Exposure, Threshold
    from nct_torch.errors import DataWarning, InputError
    from nct_torch.estimation.contrasts import Contrast
    from nct_torch.io.networks import read_network
    from nct_torch.io.tables import read_table
    from nct_torch.models.batches import TreeBatch
    from nct_torch.models.effects import estimate_effects
    from nct_torch.models.tree import NetworkCausalTree

__version__ = "0.1.0"

_HOMES = {
    "data.batch": ["Batch", "stack"],
    "data.experiment": ["Experiment"],
    "design.designs": ["Bernoulli", "Complete", "MultiArm", "Sampled", "TwoStage"],
    "design.exposure": ["Exposure", "Threshold"],
    "errors": ["DataWarning", "InputError"],
    "estimation.contrasts": ["Contrast"],
    "io.networks": ["read_network"],
    "io.tables": ["read_table"],
    "models.batches": ["TreeBatch"],
    "models.effects": ["estimate_effects"],
    "models.tree": ["NetworkCausalTree"],
}

__all__ = [
    "Batch",
    "Bernoulli",
    "Complete",
    "Contrast",
    "DataWarning",
    "Experiment",
    "Exposure",
    "InputError",
    "MultiArm",
    "NetworkCausalTree",
    "Sampled",
    "Threshold",
    "TreeBatch",
    "TwoStage",
    "estimate_effects",
    "read_network",
    "read_table",
    "stack",
]


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
