"""The two effects that choosing and valuing a rule need. Users never name them."""

from dataclasses import dataclass

from torch import Tensor

from nct_torch._tensors import take
from nct_torch.data.sample import Sample
from nct_torch.estimation.effect import Effect, PerUnit
from nct_torch.estimation.rows import Rows


@dataclass(frozen=True, eq=False)
class Cost(Effect):
    """What treating each unit costs, as a score, so that the search adds it up beside the gain."""

    values: Tensor  # (units of the study,)

    counts = "everyone"

    def scores(self, rows: Rows, residual: Tensor) -> Tensor:
        return take(self.values, rows.position)


@dataclass(frozen=True, eq=False)
class RuleAgainst(Effect):
    """The rollout of a rule against a rival, from each one's `cell_chances`."""

    rival: str
    weights: Tensor  # (cells, units of the study)

    counts = "observed"

    def __str__(self) -> str:
        return f"The comparison of the rule with {self.rival!r}"

    def cell_weights(self, sample: Sample, per_unit: PerUnit) -> Tensor:
        return self.weights
