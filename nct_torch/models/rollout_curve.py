"""The mean outcome against coverage: the share of units that a rollout would treat."""

import numbers
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nct_torch._options import Variance, check_share
from nct_torch.data.experiment import Experiment, check_is_experiment
from nct_torch.data.sample import Sample
from nct_torch.design.exposure import AssignedArm
from nct_torch.design.two_stage import TwoStage
from nct_torch.errors import InputError, some, warn
from nct_torch.estimation.diagnostics import FAR_SHARE, effective_sizes, far_from_design
from nct_torch.estimation.effect import Effect, EffectSet, PerUnit
from nct_torch.estimation.groups import effects_in_groups, effects_table, read_groups
from nct_torch.estimation.rollouts import check_support, rollout_probabilities
from nct_torch.inputs.labels import to_numpy
from nct_torch.kernels.chunks import chunk_budget
from nct_torch.report.drawing import add_footnote
from nct_torch.report.experiment_plots import draw_coverage
from nct_torch.report.findings import Provenance
from nct_torch.report.methods import estimator_in_print
from nct_torch.report.words import percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STEPS = 20  # from nobody treated to everyone
_WHOSE = {None: "", 0: " if untreated", 1: " if treated"}


@dataclass(frozen=True)
class MeanOutcome(Effect):
    """One side of a rollout: a_i(c) = π_i(c) when each unit is treated with chance `coverage`."""

    coverage: float
    own: int | None = None

    population = "with_outcome"

    def __str__(self) -> str:
        return f"the mean outcome{_WHOSE[self.own]} at a coverage of {self.coverage:g}"

    def cell_weights(self, sample: Sample, per_unit: PerUnit) -> Tensor:
        chances = rollout_probabilities(sample.study, per_unit(self.coverage, "coverage"), self.own)
        return check_support(self, chances, sample)


def _read_coverage(given: Any) -> list[float]:
    if given is None:
        return [step / _STEPS for step in range(_STEPS + 1)]
    values = np.asarray(to_numpy(given), dtype=object).ravel()
    if not len(values) or not all(
        isinstance(own, numbers.Real) and not isinstance(own, bool) and 0 <= float(own) <= 1
        for own in values
    ):
        raise InputError(f"coverage must be shares from 0 to 1, as in [0.2, 0.6]; not {given!r}.")
    return sorted(set(map(float, values)))


def _coverage_tried(experiment: Experiment) -> list[float]:
    """The saturations of a two-stage design, or else the share that was treated."""
    design = experiment.design
    if isinstance(design, TwoStage) and (design.among is None or design.assigned is not None):
        drawn = zip(design.saturations, design.probabilities, strict=True)
        return [share for share, chance in drawn if chance]
    return [float((experiment.study.own_treatment == 1).double().mean())]


def _runs(
    experiment: Experiment, points: Sequence[Effect], variance: Variance
) -> Iterator[Sequence[Effect]]:
    """As many points at a time as memory allows: each weighs every unit and pair."""
    study = experiment.study
    cost = int(study.cluster_costs(pairs=variance == "pairwise").sum())
    step = max(1, chunk_budget(study.device) // cost)
    return (points[start : start + step] for start in range(0, len(points), step))


def _far_warning(curve: pd.DataFrame) -> list[str]:
    far = curve["coverage"][curve["far"]]
    if far.empty:
        return []
    return [
        f"Part of the curve is far from what the experiment tried: at a coverage of "
        f"{some(far.tolist(), _STEPS + 1)} its effective sample size is below {FAR_SHARE:.0%} of "
        "the units, so the band there may cover less than it states."
    ]


@torch.inference_mode()
def coverage_curve(
    experiment: Experiment,
    coverage: Any = None,
    *,
    own: int | None = None,
    estimator: str = "hajek",
    variance: Variance = "pairwise",
    level: float = 0.95,
    outcome_model: Any = None,
) -> pd.DataFrame:
    """The mean outcome if each unit were treated with the same chance: a row per coverage.

    It counts every unit with an outcome, and rests on the exposure being right. Each interval
    holds for its own row; for the difference between two rows, estimate a `Rollout`. `far` marks
    the rows whose `effective_n` is below a tenth of the units. The table's `attrs` hold the
    `"estimator"`, the `"warnings"` and the coverages that were `"tried"`. At a coverage of 0
    or 1 fewer cells have weight, so the pairwise variance is less conservative than nearby.

    Args:
        experiment: the data.
        coverage: the chances of treatment; by default 0, 0.05, ..., 1.
        own: 0 or 1 holds each unit's own treatment there, so that only the others' changes.
        estimator: as for `NetworkCausalTree`. Horvitz-Thompson is noisy for a mean.
        variance: as for `NetworkCausalTree`.
        level: of the confidence intervals.
        outcome_model: as for `NetworkCausalTree`.

    Example:
        >>> experiment = nct.simulate(true_effects={"spillover": 1})[0]
        >>> curve = nct.coverage_curve(experiment, [0.2, 0.4, 0.6], own=0)
        >>> curve.estimate.is_monotonic_increasing
        True
    """
    check_is_experiment(experiment)
    check_share("level", level)
    if not (own is None or (isinstance(own, numbers.Real) and own in (0, 1))):
        raise InputError(f"own must be None, 0 or 1, not {own!r}.")
    if coverage is None and isinstance(experiment.exposure, AssignedArm):
        coverage = experiment.exposure.saturations
    shares = _read_coverage(coverage)
    points = [MeanOutcome(share, None if own is None else int(own)) for share in shares]
    everyone, label = read_groups(experiment, None)
    tables = []
    warnings = []
    for run in _runs(experiment, points, variance):
        estimates, found = effects_in_groups(
            experiment, everyone, 1, run, estimator, variance, outcome_model
        )
        weighed = EffectSet(run, experiment.sample.for_population(MeanOutcome.population))
        table = effects_table(estimates, label, run, level).drop(columns=["group", "effect"])
        tables.append(table.assign(effective_n=to_numpy(effective_sizes(weighed))))
        one_by_one = far_from_design(weighed)  # these become one warning for the whole curve
        warnings += [text for text in found if text not in one_by_one]
    curve = pd.concat(tables, ignore_index=True)
    curve.insert(0, "coverage", shares)
    curve["far"] = curve["effective_n"] < FAR_SHARE * curve["n"]
    warnings = list(dict.fromkeys(warnings)) + _far_warning(curve)
    for text in warnings:
        warn(text)
    curve.attrs = {
        "estimator": estimator,
        "warnings": warnings,
        "tried": _coverage_tried(experiment),
    }
    return curve


def plot_coverage(
    experiment: Experiment,
    coverage: Any = None,
    *,
    own: int | None = None,
    level: float = 0.95,
    ax: Any = None,
    **options: Any,
) -> "Axes":
    """Draw `coverage_curve` with its band, what was tried, and where the curve is far from that.

    Args:
        experiment: the data.
        coverage: as for `coverage_curve`.
        own: likewise.
        level: of the band.
        ax: the axes to draw on; by default new ones.
        options: `estimator`, `variance` and `outcome_model`, as for `coverage_curve`.

    Example:
        >>> nct.plot_coverage(nct.simulate()[0], own=0).get_ylabel()
        'mean outcome if untreated'
    """
    curve = coverage_curve(experiment, coverage, own=own, level=level, **options)
    axis = f"mean {experiment.study.schema.outcome_label}{_WHOSE[own]}"
    ax = draw_coverage(curve, curve.attrs["tried"], axis, ax)
    estimator = curve.attrs["estimator"]
    method = f"{estimator_in_print(estimator)} estimates on {curve['n'][0]:,} units."
    band = f"The band is a {percent(level)} interval at each coverage."
    add_footnote(ax, Provenance(estimator, method, curve.attrs["warnings"]), band)
    return ax
