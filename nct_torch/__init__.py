"""Network Causal Trees in PyTorch: for whom a treatment works, and who gains from a treated friend.

Names are imported on first use, so that the command starts without torch.
"""

import importlib
from typing import TYPE_CHECKING, Any

from nct_torch import _released
from nct_torch._version import __version__ as __version__

if TYPE_CHECKING:
    from nct_torch import functional
    from nct_torch.data.batch import Batch, stack
    from nct_torch.data.experiment import Experiment
    from nct_torch.design.bernoulli import Bernoulli, MultiArm
    from nct_torch.design.complete import Complete
    from nct_torch.design.exposure import Exposure, Threshold
    from nct_torch.design.sampled import Sampled
    from nct_torch.design.two_stage import TwoStage
    from nct_torch.errors import DataWarning, InputError
    from nct_torch.estimation.checks import check
    from nct_torch.estimation.contrasts import Contrast
    from nct_torch.estimation.randomization import randomization_test
    from nct_torch.estimation.rollouts import Rollout
    from nct_torch.inputs.distances import ties_within
    from nct_torch.io.networks import read_network
    from nct_torch.io.tables import read_table
    from nct_torch.models.batches import TreeBatch
    from nct_torch.models.bootstrap import Stability, bootstrap
    from nct_torch.models.discovery import discover
    from nct_torch.models.effects import estimate_effects
    from nct_torch.models.exposure_comparison import compare_exposures, plot_exposures
    from nct_torch.models.forest import NetworkCausalForest
    from nct_torch.models.loading import load
    from nct_torch.models.policy import NetworkPolicyTree
    from nct_torch.models.rollout_curve import coverage_curve, plot_coverage
    from nct_torch.models.tree import NetworkCausalTree
    from nct_torch.report.document import write_report
    from nct_torch.report.experiment_plots import plot_degrees, plot_network
    from nct_torch.simulation.evaluation import evaluate
    from nct_torch.simulation.power_analysis import power
    from nct_torch.simulation.simulate import simulate
    from nct_torch.simulation.sweep_folder import read_sweep
    from nct_torch.simulation.sweeps import sweep

_released.install()

_HOMES = {
    "data.batch": ["Batch", "stack"],
    "data.experiment": ["Experiment"],
    "design.bernoulli": ["Bernoulli", "MultiArm"],
    "design.complete": ["Complete"],
    "design.exposure": ["Exposure", "Threshold"],
    "design.sampled": ["Sampled"],
    "design.two_stage": ["TwoStage"],
    "errors": ["DataWarning", "InputError"],
    "estimation.checks": ["check"],
    "estimation.contrasts": ["Contrast"],
    "estimation.randomization": ["randomization_test"],
    "estimation.rollouts": ["Rollout"],
    "inputs.distances": ["ties_within"],
    "io.networks": ["read_network"],
    "io.tables": ["read_table"],
    "models.batches": ["TreeBatch"],
    "models.rollout_curve": ["coverage_curve", "plot_coverage"],
    "models.discovery": ["discover"],
    "models.effects": ["estimate_effects"],
    "models.exposure_comparison": ["compare_exposures", "plot_exposures"],
    "models.bootstrap": ["Stability", "bootstrap"],
    "models.forest": ["NetworkCausalForest"],
    "models.policy": ["NetworkPolicyTree"],
    "models.loading": ["load"],
    "report.document": ["write_report"],
    "report.experiment_plots": ["plot_degrees", "plot_network"],
    "simulation.sweep_folder": ["read_sweep"],
    "simulation.evaluation": ["evaluate"],
    "simulation.power_analysis": ["power"],
    "simulation.sweeps": ["sweep"],
    "simulation.simulate": ["simulate"],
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
    "NetworkCausalForest",
    "NetworkCausalTree",
    "NetworkPolicyTree",
    "Rollout",
    "Sampled",
    "Stability",
    "Threshold",
    "TreeBatch",
    "TwoStage",
    "bootstrap",
    "check",
    "compare_exposures",
    "coverage_curve",
    "discover",
    "estimate_effects",
    "evaluate",
    "functional",
    "load",
    "plot_coverage",
    "plot_degrees",
    "plot_exposures",
    "plot_network",
    "power",
    "randomization_test",
    "read_network",
    "read_sweep",
    "read_table",
    "simulate",
    "stack",
    "sweep",
    "ties_within",
    "write_report",
]


def __getattr__(name: str) -> Any:
    if name == "functional":
        return importlib.import_module(f"{__name__}.functional")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
