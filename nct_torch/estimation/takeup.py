"""Effects for experiments in which some units do not take up the treatment that they are assigned.

Source: Imai, Jiang and Malani (2021), "Causal inference with interference and noncompliance in
two-stage randomized experiments".
"""

import dataclasses
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from nct_torch.data.sample import Sample
from nct_torch.design.exposure import Cell
from nct_torch.errors import InputError
from nct_torch.estimation.contrasts import Contrast, as_contrast
from nct_torch.estimation.effect import Effect, PerUnit
from nct_torch.estimation.estimates import Estimates, Note
from nct_torch.estimation.rows import Rows
from nct_torch.kernels.tensors import take

_WEAK_F = 10  # Assignment is a weak instrument below this F statistic (Staiger and Stock 1997).


@dataclass(frozen=True)
class TakeupEffect(Effect):
    """The base class of the effects that involve take-up.

    The fitting code first estimates `contrast` on the outcome. `add_takeup_effects` then replaces
    that estimate by the effect on take-up or on compliers.
    """

    contrast: Contrast

    prefix: ClassVar[str]

    def __str__(self) -> str:
        return f"{self.prefix}({self.contrast})"

    @classmethod
    def parse(cls, text: str) -> "TakeupEffect | None":
        match = re.fullmatch(rf"{cls.prefix}\((.+)\)", text.strip())
        return cls(as_contrast(match[1].strip())) if match else None

    @property
    def cells(self) -> tuple[Cell, ...]:
        return self.contrast.cells

    def check(self, sample: Sample) -> None:
        if sample.study.takeup is None:
            raise InputError(
                f"The effect {self} needs to know who took the treatment up. Give that as `takeup`."
            )
        self.contrast.check(sample)

    def cell_weights(self, sample: Sample, per_unit: PerUnit) -> Tensor:
        return self.contrast.cell_weights(sample, per_unit)


class Takeup(TakeupEffect):
    """The effect of assignment on take-up."""

    prefix = "takeup"
    names = ("takeup(treatment)",)


class Complier(TakeupEffect):
    """The effect on compliers: a contrast of the outcome divided by the same contrast of take-up.

    It assumes that assignment never lowers take-up, and that a unit's assignment changes its
    outcome only through its own take-up.
    """

    prefix = "complier"
    names = ("complier(treatment)",)

    def check(self, sample: Sample) -> None:
        if not changes_only_own_treatment(self.contrast):
            raise InputError(
                f"{self} is not defined, because {self.contrast} changes the exposure. An effect "
                "on compliers needs a contrast in own treatment, as in 'complier(treatment)'."
            )
        super().check(sample)


def changes_only_own_treatment(effect: Effect) -> bool:
    return isinstance(effect, Contrast) and effect.cell[1] == effect.reference[1]


def takeup_effects_of(effects: Sequence[Effect]) -> list[Effect]:
    """Return a take-up and a complier effect for each contrast that changes only own treatment."""
    return [
        kind(effect)
        for effect in effects
        if isinstance(effect, Contrast) and changes_only_own_treatment(effect)
        for kind in (Takeup, Complier)
    ]


def involves_takeup(effects: Sequence[Effect]) -> bool:
    return any(isinstance(effect, TakeupEffect) for effect in effects)


def check_estimator_is_linear(effects: Sequence[Effect], estimator: str) -> None:
    if involves_takeup(effects) and estimator not in ("ht", "hajek"):
        raise InputError(
            "Effects on take-up and on compliers need an estimator that is linear in the outcome, "
            f'which estimator="{estimator}" is not. Use estimator="hajek".'
        )


def add_takeup_effects(
    effects: Sequence[Effect],
    of_outcome: Estimates,
    rows: Rows,
    estimate: Callable[[Rows], Estimates],
) -> Estimates:
    """Fill in the columns of the take-up and complier effects.

    Args:
        effects: the effect in each column.
        of_outcome: the estimates for the outcome Y.
        rows: the rows that they came from.
        estimate: a function that repeats the estimation, given rows with other outcome values.
    """
    if not involves_takeup(effects):
        return of_outcome
    assert rows.sample.study.takeup is not None
    takeup = take(rows.sample.study.takeup, rows.position).double()
    of_takeup = estimate(rows.with_outcome(takeup))
    # We get the covariance of the estimates for Y and for take-up D from the variance for Y + kD.
    # The factor k puts D on the scale of Y, which limits rounding error.
    k = float(rows.outcome.std().nan_to_num()) or 1.0
    of_sum = estimate(rows.with_outcome(rows.outcome + k * takeup))
    var_y, var_d = of_outcome.std_error.square(), of_takeup.std_error.square()
    limit = (var_y * var_d).sqrt()
    covariance = ((of_sum.std_error.square() - var_y - k**2 * var_d) / (2 * k)).clamp(-limit, limit)

    # The estimate for Y - θD has a variance that is quadratic in θ. Expand it around θ = `ratio`.
    first_stage = of_takeup.estimate.masked_fill(of_takeup.estimate == 0, torch.nan)
    ratio = of_outcome.estimate / first_stage
    variance = (var_y - 2 * ratio * covariance + ratio.square() * var_d).clamp(min=0)
    terms = torch.stack([covariance - ratio * var_d, var_d], 2) / first_stage.square()[..., None]
    weak = (of_takeup.estimate.square() <= _WEAK_F * var_d) & of_outcome.estimate.isfinite()

    is_takeup, is_complier = (
        ratio.new_tensor([isinstance(effect, kind) for effect in effects]).bool()
        for kind in (Takeup, Complier)
    )

    def by_kind(for_outcome: Tensor, for_takeup: Tensor, for_complier: Tensor) -> Tensor:
        return torch.where(
            is_complier, for_complier, torch.where(is_takeup, for_takeup, for_outcome)
        )

    selection = of_outcome.selection
    if selection is not None:
        # `selection` is the range in which the estimate for Y leads to the same tree. To get that
        # range for another estimate, divide by the slope of the estimate for Y on the other one.
        complier_slope = (var_y - ratio * covariance) * first_stage / variance
        slope = by_kind(torch.ones_like(ratio), covariance / var_d, complier_slope).nan_to_num(0)
        ends = (selection[..., :2] / slope[..., None]).sort(2).values
        selection = torch.cat([ends, selection[..., 2:]], 2)
    complier_note = of_outcome.note.masked_fill(weak, int(Note.WEAK_TAKEUP))
    return dataclasses.replace(
        of_outcome,
        estimate=by_kind(of_outcome.estimate, of_takeup.estimate, ratio),
        std_error=by_kind(of_outcome.std_error, var_d.sqrt(), variance.sqrt() / first_stage.abs()),
        df=by_kind(of_outcome.df, of_takeup.df, of_outcome.df),
        note=by_kind(of_outcome.note, of_takeup.note, complier_note),
        ratio_terms=terms.masked_fill(~is_complier[:, None], 0),
        selection=selection,
    )
