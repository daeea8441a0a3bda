"""What the engine is asked to do, already checked."""

from dataclasses import dataclass

from torch import Tensor

from nct_torch._options import Criterion, Normalize, Variance
from nct_torch.data.sample import Whom
from nct_torch.estimation.effect import Effect, whom_to_count


@dataclass(frozen=True)
class Settings:
    effects: tuple[Effect, ...]  # what the splits aim at
    weights: tuple[float, ...]  # ω: positive, summing to 1
    report: tuple[Effect, ...]  # what is estimated
    criterion: Criterion
    normalize: Normalize
    estimator: str  # a key of ESTIMATORS
    variance: Variance
    max_depth: int
    min_size: int
    max_bins: int | None
    seed: int
    split_alpha: float | None = None
    covariate_fraction: float = 1.0  # of the covariates that each node may try
    std_errors: bool = True

    @property
    def counts(self) -> Whom:
        return whom_to_count(self.effects + self.report)


@dataclass(frozen=True)
class Plan:
    """The trees to grow, each a replicate and copies of its clusters."""

    replicate: Tensor  # (trees,) in increasing order
    discovery: Tensor  # (trees, clusters) copies of each cluster that the splits are chosen on
    estimation: Tensor  # (trees, clusters) copies that the effects are estimated on
    number: Tensor  # (trees,) what seeds each tree's choice of covariates
    # (trees, 2, clusters) where a unit's sources must lie for it to be kept on each side, if ties
    # cross clusters. By default, in the clusters that the side holds.
    sides: Tensor | None = None
