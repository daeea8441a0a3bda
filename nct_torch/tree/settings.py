"""What the engine is asked to do, already checked."""

from dataclasses import dataclass

from torch import Tensor

from nct_torch._options import Criterion, Estimator, Normalize, Variance
from nct_torch.estimation.contrasts import Contrast


@dataclass(frozen=True)
class Settings:
    effects: tuple[Contrast, ...]  # what the splits aim at
    weights: tuple[float, ...]  # positive, summing to 1
    report: tuple[Contrast, ...]  # what is estimated
    criterion: Criterion
    normalize: Normalize
    estimator: Estimator
    variance: Variance
    max_depth: int
    min_size: int
    max_bins: int | None
    seed: int
    split_alpha: float | None = None
    covariate_fraction: float = 1.0  # of the covariates that each node may try
    std_errors: bool = True


@dataclass(frozen=True)
class Plan:
    """The trees to grow, each a replicate and weights on its clusters."""

    replicate: Tensor  # (trees,) in increasing order
    discovery: Tensor  # (trees, clusters) copies of each cluster that the splits are chosen on
    estimation: Tensor  # (trees, clusters) copies that the effects are estimated on
    number: Tensor  # (trees,) what seeds each tree's choice of covariates
