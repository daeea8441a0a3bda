"""Rollouts: the effect of treating units with one set of probabilities rather than another."""

import ast
import copy
import hashlib
import numbers
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nct_torch._options import DRAWS
from nct_torch.data.sample import Sample
from nct_torch.design.bernoulli import BernoulliLaw, MultiArmLaw
from nct_torch.design.exposure import ExposureMap, cells_of
from nct_torch.design.interface import Law
from nct_torch.design.probabilities import ProbabilityCalculator
from nct_torch.design.sampled import declared, exact_or_simulated
from nct_torch.design.two_stage import AssignedArmsLaw, TwoStageLaw
from nct_torch.errors import Finding, InputError, some
from nct_torch.estimation.effect import Effect, PerUnit
from nct_torch.estimation.estimators import mean_of_other_clusters
from nct_torch.estimation.rows import Rows
from nct_torch.estimation.scores import exact_difference
from nct_torch.inputs.labels import to_numpy
from nct_torch.inputs.study import Study
from nct_torch.kernels.tensors import arange_like, max_int, safe_divide, sum_by, take, which

_VALUES_DIGEST = re.compile(r"<[\d,]+ values [0-9a-f]+>")  # An array in a rollout's name.
_FEW_CLUSTERS = 5


class Rollout(Effect):
    """The mean outcome when units are treated with probabilities `p`, minus that under `baseline`.

    This gives the effects of Hudgens and Halloran (2008), and the value of any treatment rule. It
    averages over every unit that has an outcome, whether or not the unit is eligible.

    Usually a rollout treats units independently, and its estimate relies on the exposure mapping.
    But if `p` and `baseline` are both saturations of a `TwoStage` design, it compares those two
    arms as they were run, with no exposure mapping and with the cluster variance. Under `MultiArm`,
    a treated unit gets one of the treated arms, in the design's proportions; likewise for controls.

    Args:
        p: each unit's probability of treatment: a number, a value per unit, or a column's name.
        baseline: the probabilities to compare with, in any of the same forms.
        own: the values at which to hold each unit's own treatment, under `p` and under `baseline`.
            None gives the overall effect, `(0, 0)` the indirect effect, and `(1, 0)` the total
            effect, which is the direct effect if `p` equals `baseline`.

    Example:
        >>> experiment = nct.simulate(true_effects={"spillover": 1})[0]
        >>> table = nct.estimate_effects(experiment, effects=nct.Rollout(0.6, 0.2, own=(0, 0)))
        >>> table.effect[0], bool(table.ci_low[0] > 0)
        ('Rollout(0.6, 0.2, own=(0, 0))', True)
    """

    population = "with_outcome"

    def __init__(self, p: Any, baseline: Any, *, own: Sequence[int] | None = None):
        if own is not None and (np.shape(own) != (2,) or not set(own) <= {0, 1}):
            raise InputError(f"own must be None, or two treatments such as (1, 0); not {own!r}.")
        self.p = _check_probability(p)
        self.baseline = _check_probability(baseline)
        self.own = None if own is None else tuple(map(int, own))
        suffix = "" if own is None else f", own={self.own}"
        self._name = f"Rollout({_format(self.p)}, {_format(self.baseline)}{suffix})"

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

        def value(node: ast.expr) -> Any:  # A bare word is a column's name. No code is run.
            return node.id if isinstance(node, ast.Name) else ast.literal_eval(node)

        try:
            source = _VALUES_DIGEST.sub(lambda match: repr(match[0]), text)
            call: Any = ast.parse(source, mode="eval").body
            keywords = {keyword.arg: value(keyword.value) for keyword in call.keywords}
            return cls(*map(value, call.args), **keywords)
        except InputError:
            raise
        except (SyntaxError, ValueError, TypeError, AttributeError, RecursionError, MemoryError):
            raise InputError(
                f"{text!r} is not a rollout. Write Rollout(0.6, 0.2), Rollout(column, 0.2) or "
                "Rollout(0.6, 0.2, own=(0, 0))."
            ) from None

    def cell_weights(self, sample: Sample, per_unit: PerUnit) -> Tensor | None:
        """Return each unit's cell probabilities under `p`, minus those under `baseline`.

        The result is None if the rollout compares two arms of a two-stage design through `scores`.
        """
        if self._unrecorded_arms(sample.study) is not None:
            return None
        return check_support(self, self.probability_changes(sample.study, per_unit), sample)

    def probability_changes(self, study: Study, per_unit: PerUnit) -> Tensor:
        """Return each cell's probability under `p` minus that under `baseline`: (cells, units)."""
        arms = self._unrecorded_arms(study)
        law: Any = declared(study.law)
        sides = []
        for side, (given, own_treatment) in enumerate(self._sides):
            if arms is None:
                sides.append(
                    rollout_probabilities(study, self._read(given, per_unit), own_treatment)
                )
            else:
                by_cell = _cell_probabilities(study, law.second_stages[arms[side]])
                sides.append(_given_own_treatment(by_cell, own_treatment))
        return exact_difference(*sides)

    def check(self, sample: Sample) -> None:
        law: Any = declared(sample.study.law)
        arms = self._unrecorded_arms(sample.study)
        for arm, own_treatment in zip(arms or (), self.own or (), strict=False):
            p_treated = law.second_stages[arm].treatment_probability(sample.unit, None)
            if n_units := int((p_treated == 1 - own_treatment).sum()):
                raise InputError(
                    f"The design cannot support {self}: at the saturation "
                    f"{law.saturations[arm]:g}, {n_units:,} units in very small clusters never "
                    f"have the treatment {own_treatment}. Leave `own` out, or remove those "
                    "clusters from the table."
                )

    def warnings(self, sample: Sample) -> list[Finding]:
        """Warn if the treatments suggest that very few clusters drew one of the compared arms."""
        study, network = sample.study, sample.study.network
        if (arms := self._unrecorded_arms(study)) is None:
            return []
        law: Any = declared(study.law)
        treated = (sample.all_cells[: network.size] >= sample.cells // 2).double()
        n_treated = sum_by(treated, network.cluster, network.clusters)
        ratios = law.likelihood_ratios(network, network.bounds[:-1], n_treated)
        totals = (ratios.sum(1) / (len(study.replicate_bounds) - 1)).tolist()
        n_clusters, arm = min((totals[arm] * law.arm_probabilities[arm], arm) for arm in arms)
        if round(n_clusters) >= _FEW_CLUSTERS:
            return []
        headline = (
            f"Only about {n_clusters:.0f} clusters drew the saturation {law.saturations[arm]:g}"
        )
        return [
            Finding("small_arm", headline, f"{self} and its interval are unreliable.", str(self))
        ]

    def scores(self, rows: Rows, residual: Tensor) -> Tensor:
        """Compare two arms of a two-stage design, without using the exposure.

        The mean outcome in arm a has the score d_a + L_a (R_i - d_a). L_a is the probability of the
        cluster's treatments in arm a, divided by their probability under the whole design, so
        L_a R_i is unbiased however the treatments within a cluster interact. d_a is how far arm a's
        mean outcome lies from the overall mean in the other clusters. It only reduces noise.
        """
        study = rows.sample.study
        law, arms = declared(study.law), self._unrecorded_arms(study)
        assert isinstance(law, TwoStageLaw)
        assert arms is not None
        treated = (take(rows.sample.all_cells, rows.unit) >= rows.sample.cells // 2).double()
        n_treated = take(sum_by(treated, rows.cluster, len(rows.clusters)), rows.cluster)
        ratios = law.likelihood_ratios(study.network, rows.position, n_treated)
        overall_mean = mean_of_other_clusters(rows)
        sides = []
        for arm, (_, own_treatment) in zip(arms, self._sides, strict=True):
            ratio = ratios[arm]
            if own_treatment is not None:
                p_treated = law.second_stages[arm].treatment_probability(rows.position, None)
                p_own = p_treated if own_treatment else 1 - p_treated
                ratio = safe_divide(ratio * (treated == own_treatment), p_own)
            offset = mean_of_other_clusters(rows, ratio, overall_mean) - overall_mean
            sides.append(offset + ratio * (residual - offset))
        return exact_difference(*sides)

    @property
    def _sides(self) -> list[tuple[Any, int | None]]:
        """The two policies to compare, each as (probability, fixed own treatment or None)."""
        return list(zip((self.p, self.baseline), self.own or (None, None), strict=True))

    def _unrecorded_arms(self, study: Study) -> list[int] | None:
        """Return the two arms of a two-stage design to compare, or None if cell weights apply."""
        law = declared(study.law)
        if type(law) is not TwoStageLaw or law.among is not None or _cells_suffice(study, law):
            return None
        arms = []
        for given, own_treatment in self._sides:
            arm = law.find_arm(given) if isinstance(given, float) else None
            if arm is None or own_treatment == 1 - law.saturations[arm]:
                return None
            arms.append(arm)
        return arms

    def _read(self, given: Any, per_unit: PerUnit) -> Tensor:
        if isinstance(given, str) and _VALUES_DIGEST.fullmatch(given):
            raise InputError(
                f"A saved fit keeps only the name of {self}. Give its probabilities again with "
                "set_params."
            )
        p = per_unit(given, "probability of the rollout")
        if n_units := int(((p < 0) | (p > 1)).sum()):
            raise InputError(
                f"The probability {_format(given)} of {self} is outside [0, 1] for {n_units:,} "
                "units. Give shares, not percentages."
            )
        return p


def _cells_suffice(study: Study, law: TwoStageLaw) -> bool:
    """Return whether the cells capture every way in which treatments in a cluster can interact.

    They do if whole clusters are treated, or if each number of treated others is an exposure level.
    """
    n_others = max_int(study.network.bounds.diff()) - 1
    has_level_per_count = study.exposure.cuts[:n_others] == tuple(range(1, n_others + 1))
    return set(law.saturations) <= {0, 1} or (study.network.complete and has_level_per_count)


def rollout_probabilities(study: Study, p: Tensor, own_treatment: int | None = None) -> Tensor:
    """Return the cell probabilities (cells, units) if units were treated with probabilities `p`.

    If `own_treatment` is given, each unit's own treatment is held at that value.
    """
    law = declared(study.law)
    if isinstance(law, AssignedArmsLaw):
        arm = _recorded_arm(law, p)
        p = law.second_stages[arm].treatment_probability(arange_like(len(p), p), None)
        by_level = (arange_like(len(law.saturations), p) == arm)[:, None]
    elif isinstance(law, MultiArmLaw):  # A treated arm need not be one that exposes others.
        if_control, if_treated = law.exposing_given_own()
        by_level = _cell_probabilities(study, BernoulliLaw(if_control.lerp(if_treated, p))).sum(0)
    else:
        by_cell = _cell_probabilities(study, BernoulliLaw(p))
        if own_treatment is None:
            return by_cell.flatten(0, 1)
        by_level = by_cell.sum(0)
    if own_treatment is not None:
        p = torch.full_like(p, own_treatment)
    return torch.cat([(1 - p) * by_level, p * by_level])


def _recorded_arm(law: AssignedArmsLaw, p: Tensor) -> int:
    """Return the arm whose saturation equals `p`. All treatable units must have the same `p`."""
    lowest, highest = (p if law.among is None else p[law.among]).aminmax()
    arm = law.find_arm(float(highest)) if lowest == highest else None
    if arm is None:
        raise InputError(
            "With `assigned`, a rollout can only compare the design's own saturations, "
            f"{some(law.saturations, 20)}. For other probabilities, leave `assigned` out and give "
            "an `exposure`."
        )
    return arm


def _cell_probabilities(study: Study, law: Law) -> Tensor:
    """Return the cell probabilities if `law` assigned the treatments: (2, levels, units)."""
    network, exposure_map = study.network, study.exposure_map
    if exposure_map.treatable is not None:
        exposure_map = ExposureMap(study.exposure, network)
    if not law.has_formula(exposure_map):
        first_unit = study.starts[:-1].repeat_interleave(study.starts.diff())
        position = arange_like(network.size, first_unit) - first_unit
        law = exact_or_simulated(law, study.exposure, network, position, DRAWS)
    calculator = ProbabilityCalculator(law, exposure_map)
    return take(calculator.marginal.exp().T, calculator.unit_type).unflatten(0, (2, -1))


def _given_own_treatment(by_cell: Tensor, own_treatment: int | None) -> Tensor:
    """Return the cell probabilities (cells, units), conditional on `own_treatment` if it is set."""
    if own_treatment is not None:
        by_cell = by_cell * (arange_like(2, by_cell) == own_treatment)[:, None, None]
        by_cell = safe_divide(by_cell, by_cell.sum((0, 1)))
    return by_cell.flatten(0, 1)


def check_support(effect: Effect, weights: Tensor, sample: Sample) -> Tensor:
    """Return `weights` (cells, units), or raise if a unit has weight on a cell it cannot be in."""
    probabilities = sample.probabilities
    is_impossible = take(probabilities.log_probability.isinf().T, probabilities.unit_type)
    n_unsupported = ((weights != 0) & is_impossible & sample.counted).sum(1)
    if n_unsupported.any():
        cell = int(which(n_unsupported)[0])
        raise InputError(
            f"The design cannot support {effect}: it needs cell "
            f"{cells_of(sample.study.exposure)[cell]} for {int(n_unsupported[cell]):,} units that "
            "could never be in it. Choose probabilities, or `own`, that keep units in cells that "
            "the experiment tried."
        )
    return weights


def _check_probability(given: Any) -> Any:
    """Return a rollout's probability as a float, a column's name, or a copy of the values."""
    if isinstance(given, str):
        return given
    values = to_numpy(given)
    if np.ndim(values):
        return copy.deepcopy(values)
    number = values.item() if isinstance(values, np.ndarray | np.generic) else values
    if not isinstance(number, numbers.Real) or not 0 <= number <= 1:  # type: ignore[operator]
        raise InputError(
            "A rollout's probability must be a share from 0 to 1, a value per unit or a column's "
            f"name; not {given!r}."
        )
    return float(number)


def _format(given: Any) -> str:
    """Format a probability for the rollout's name. An array is shown by its length and a hash."""
    if isinstance(given, float):
        return repr(given).removesuffix(".0")
    if isinstance(given, str):
        return given if _VALUES_DIGEST.fullmatch(given) else repr(given)
    column = given if isinstance(given, pd.Series) else pd.Series(np.ravel(given))
    digest = hashlib.sha256(pd.util.hash_pandas_object(column).to_numpy().tobytes())
    return f"<{len(column):,} values {digest.hexdigest()[:8]}>"
