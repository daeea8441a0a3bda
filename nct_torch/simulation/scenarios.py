"""The paper's scenarios. The command line imports this module, so it must not import torch."""

from dataclasses import dataclass
from typing import Literal

ScenarioName = Literal[
    "shared", "separate", "correlated_0.25", "correlated_0.50", "homophily", "mixed"
]
NetworkName = Literal["erdos_renyi", "barabasi_albert", "homophilous"]
MethodName = Literal["tree", "discover", "forest"]
GenerateOn = Literal["host", "device"]

N_COVARIATES = 10
MAX_REPLICATES = 10**6  # The most replicates allowed at one point of a sweep or power curve.


@dataclass(frozen=True)
class Scenario:
    """The effects, covariates and network of one of the paper's simulations.

    `treatment` and `spillover` give the true effect, as a multiple of the effect size, for each of
    the covariate patterns (x1, x2, x3) = 000, 001, 010, ..., 111.
    """

    treatment: tuple[int, ...] = (1, 1, 0, 0, 0, 0, -1, -1)
    spillover: tuple[int, ...] = (1, 1, 0, 0, 0, 0, -1, -1)
    correlation: float = 0.0  # If not 0, the covariates are correlated normals thresholded at 0.
    n_binary: int = N_COVARIATES  # This many covariates are 0 or 1. The rest are standard normal.
    network: NetworkName = "erdos_renyi"


SCENARIOS: dict[str, Scenario] = {
    "shared": Scenario(),
    "separate": Scenario(treatment=(1, 1, 3, 3, 0, 0, 0, 0), spillover=(0, 0, 0, 0, 1, 3, 1, 3)),
    "correlated_0.25": Scenario(correlation=0.25),
    "correlated_0.50": Scenario(correlation=0.5),
    "homophily": Scenario(network="homophilous"),
    "mixed": Scenario(n_binary=2),
}
