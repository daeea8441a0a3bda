"""The effect of treating people with some probabilities rather than others."""

import ast
import copy
import hashlib
import numbers
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from nct_torch._options import DRAWS
from nct_torch.data.sample import Sample
from nct_torch.design.bernoulli import BernoulliLaw
from nct_torch.design.exposure import ExposureMap, cells_of
from nct_torch.design.frequencies import exact_or_simulated
from nct_torch.design.probabilities import ProbabilityCalculator
from nct_torch.errors import InputError
from nct_torch.estimation.effect import Effect, PerUnit
from nct_torch.inputs.labels import to_numpy
from nct_torch.inputs.study import Study
from nct_torch.kernels.tensors import arange_like, take, which

_ROUNDING = 1e-12  # two probabilities this close, beside their size, are equal
_UNSAVED = re.compile(r"<[\d,]+ values [0-9a-f]+>")
_ROLE = "probability of the rollout"


class Rollout(Effect):
    """The mean outcome when people are treated independently with chances `p`, less `baseline`'s.

    It gives Hudgens and Halloran's (2008) effects, and the value of any rule. It counts every unit
    with an outcome, eligible or not.

    Args:
        p: each unit's probability of treatment: a number, a value per unit, or a column's name.
        baseline: the probabilities to compare with, given likewise.
        own: holds each unit's own treatment at these values, under `p` and under `baseline`. None
            gives the overall effect, `(0, 0)` the indirect one, and `(1, 0)` the total or, if `p`
            is `baseline`, the direct one.

    Example:
        >>> experiment = nct.simulate(true_effects={"spillover": 1})[0]
        >>> table = nct.estimate_effects(experiment, effects=nct.Rollout(0.6, 0.2, own=(0, 0)))
        >>> table.effect[0], bool(table.ci_low[0] > 0)
        ('Rollout(0.6, 0.2, own=(0, 0))', True)
    """

    population = "with_outcome"

    def __init__(self, p: Any, baseline: Any, *, own: Sequence[int] | None = None):
        if own is not None:
            if np.shape(own) != (2,) or not set(own) <= {0, 1}:
                raise InputError(
                    f"own must be None, or two treatments such as (1, 0); not {own!r}."
                )
            own = tuple(map(int, own))
        self.p = _checked(p)
        self.baseline = _checked(baseline)
        self.own = own
        held = "" if own is None else f", own={own}"
        self._name = f"Rollout({_spell(self.p)}, {_spell(self.baseline)}{held})"

    def __repr__(self) -> str:
        return self._name

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Rollout) and repr(self) == repr(other)

    def __hash__(self) -> int:
        return hash(self._name)

    @classmethod
    def parse(cls, text: str) -> "Rollout | None":
        if not text.lower().startswith("rollout("):
            return None
        try:
            call: Any = ast.parse(_UNSAVED.sub(lambda own: repr(own[0]), text), mode="eval").body
            arguments = list(map(_literal, call.args))
            return cls(*arguments, **{word.arg: _literal(word.value) for word in call.keywords})
        except InputError:
            raise
        except (SyntaxError, ValueError, TypeError, AttributeError, RecursionError, MemoryError):
            raise InputError(
                f"{text!r} is not a rollout. Write Rollout(0.6, 0.2), Rollout(column, 0.2) or "
                "Rollout(0.6, 0.2, own=(0, 0))."
            ) from None

    def cell_weights(self, sample: Sample, per_unit: PerUnit) -> Tensor:
        """a_i(c) = π_i(c) under `p`, less π_i(c) under `baseline`."""
        own = self.own or (None, None)
        one, other = (
            cell_chances(sample.study, self._read(given, per_unit), held)
            for given, held in zip((self.p, self.baseline), own, strict=True)
        )
        return check_support(self, chance_difference(one, other), sample)

    def _read(self, given: Any, per_unit: PerUnit) -> Tensor:
        if isinstance(given, str) and _UNSAVED.fullmatch(given):
            raise InputError(
                f"A saved fit keeps only the name of {self}. Give its probabilities again with "
                "set_params."
            )
        p = per_unit(given, _ROLE)
        if count := int(((p < 0) | (p > 1)).sum()):
            raise InputError(
                f"The probability {_spell(given)} of {self} is outside [0, 1] for {count:,} "
                "units. Give shares, not percentages."
            )
        return p


def cell_chances(study: Study, p: Tensor, own: int | None = None) -> Tensor:
    """(cells, units): π_i(c) if units were treated independently with chances `p`.

    With `own`, each unit's own treatment is held at that value.
    """
    network, exposure_map = study.network, study.exposure_map
    if exposure_map.treatable is not None:
        exposure_map = ExposureMap(study.exposure, network)
    law: Any = BernoulliLaw(p)
    if not law.has_formula(exposure_map):
        first = study.starts[:-1].repeat_interleave(study.starts.diff())
        position = arange_like(network.size, p) - first
        law = exact_or_simulated(law, study.exposure, network, position, DRAWS)
    probabilities = ProbabilityCalculator(law, exposure_map)
    chances = probabilities.marginal.exp().T.unflatten(0, (2, -1))  # by own treatment, then level
    if own is not None:
        chances = chances.sum(0) * (arange_like(2, p) == own)[:, None, None]
    return take(chances.flatten(0, 1), probabilities.unit_type)


def chance_difference(one: Tensor, other: Tensor) -> Tensor:
    """`one - other`, and exactly 0 where they differ by rounding alone."""
    gap = one - other
    return gap.mul_(gap.abs().gt_(other * _ROUNDING))


def check_support(effect: Effect, weights: Tensor, sample: Sample) -> Tensor:
    """The `weights` (cells, units), if the design could show every cell that they weigh."""
    impossible = take(
        sample.probabilities.log_probability.isinf().T, sample.probabilities.unit_type
    )
    unsupported = ((weights != 0) & impossible & sample.counted).sum(1)
    if unsupported.any():
        cell = int(which(unsupported)[0])
        raise InputError(
            f"The design cannot support {effect}: it needs cell "
            f"{cells_of(sample.study.exposure)[cell]} for {int(unsupported[cell]):,} units that "
            "could never be in it. Choose probabilities, or `own`, that keep units to cells that "
            "the experiment tried."
        )
    return weights


def _checked(given: Any) -> Any:
    """A number, a column's name, or a copy of the values."""
    if isinstance(given, str):
        return given
    values = to_numpy(given)
    if np.ndim(values):
        return copy.deepcopy(values)
    number = values.item() if isinstance(values, np.ndarray | np.generic) else values
    if not isinstance(number, numbers.Real) or not 0 <= number <= 1:  # type: ignore[operator]
        raise InputError(
            f"A rollout's probability must be a share from 0 to 1, a value per unit or a column's "
            f"name; not {given!r}."
        )
    return float(number)


def _spell(given: Any) -> str:
    """Values per unit are told apart by a digest."""
    if isinstance(given, float):
        return repr(given).removesuffix(".0")
    if isinstance(given, str):
        return given if _UNSAVED.fullmatch(given) else repr(given)
    column = given if isinstance(given, pd.Series) else pd.Series(np.ravel(given))
    digest = hashlib.sha256(pd.util.hash_pandas_object(column).to_numpy().tobytes())
    return f"<{len(column):,} values {digest.hexdigest()[:8]}>"


def _literal(node: ast.expr) -> Any:
    """A bare word is a column's name. Nothing is run."""
    return node.id if isinstance(node, ast.Name) else ast.literal_eval(node)
