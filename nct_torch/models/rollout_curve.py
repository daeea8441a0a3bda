"""The mean outcome as a function of the share of units that a rollout treats.

The public functions call that share the *coverage*, as vaccine trials do. Everywhere else in the
package, coverage means how often a confidence interval contains the true value.
"""

import numbers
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
from nct_torch.errors import Finding, InputError, some, unique_findings, warn
from nct_torch.estimation.diagnostics import FAR_SHARE, effective_sizes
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

_DEFAULT_SHARES = [step / 20 for step in range(21)]
_OWN_TREATMENT_WORDS = {None: "", 0: " if untreated", 1: " if treated"}


@dataclass(frozen=True)
class MeanOutcome(Effect):
    """The mean outcome when each unit is treated with the probability `share`."""

    share: float
    own_treatment: int | None = None

    population = "with_outcome"

    def __str__(self) -> str:
        condition = _OWN_TREATMENT_WORDS[self.own_treatment]
        return f"the mean outcome{condition} at a coverage of {self.share:g}"

    def cell_weights(self, sample: Sample, per_unit: PerUnit) -> Tensor:
        p = per_unit(self.share, "coverage")
        weights = rollout_probabilities(sample.study, p, self.own_treatment)
        return check_support(self, weights, sample)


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
    """Estimate the mean outcome if every unit were treated with the same probability.

    The table has a row for each probability, which is called the coverage. The estimates use every
    unit that has an outcome, and assume that the exposure mapping is correct. Each interval applies
    to one row; for the difference between two rows, estimate a `Rollout`. The column `far` marks
    the rows whose `effective_n` is below a tenth of the units. The table's `attrs` hold the
    `"estimator"`, the `"warnings"`, and the coverages that the experiment `"tried"`.

    At a coverage of 0 or 1 fewer cells have any weight, so the pairwise variance is less
    conservative there than at nearby values.

    Args:
        experiment: the data.
        coverage: the probabilities of treatment. By default they are 0, 0.05, ..., 1, or the
            saturations of a two-stage design whose arms were recorded.
        own: if 0 or 1, each unit's own treatment is fixed at that value, and only others' vary.
        estimator: as for `NetworkCausalTree`. Horvitz-Thompson estimates of a mean are noisy.
        variance: as for `NetworkCausalTree`.
        level: the confidence level of the intervals.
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
    shares = _read_shares(experiment, coverage)
    points = [MeanOutcome(share, None if own is None else int(own)) for share in shares]
    group, labels = read_groups(experiment, None)
    sample = experiment.sample.for_population(MeanOutcome.population)

    # Each coverage needs a weight for every unit and pair, so work in chunks to limit the memory.
    cost = int(experiment.study.cluster_costs(pairs=variance != "cluster").sum())
    chunk_size = max(1, chunk_budget(experiment.study.device) // cost)
    tables, findings = [], []
    for start in range(0, len(points), chunk_size):
        chunk = points[start : start + chunk_size]
        estimates, chunk_findings = effects_in_groups(
            experiment, group, 1, chunk, estimator, variance, outcome_model
        )
        table = effects_table(estimates, labels, chunk, level).drop(columns=["group", "effect"])
        tables.append(table.assign(effective_n=to_numpy(effective_sizes(EffectSet(chunk, sample)))))
        findings += [finding for finding in chunk_findings if finding.code != "far_from_design"]
    curve = pd.concat(tables, ignore_index=True)
    curve.insert(0, "coverage", shares)
    curve["far"] = curve["effective_n"] < FAR_SHARE * curve["n"]

    findings = unique_findings(findings + _far_from_design(curve["coverage"][curve["far"]]))
    for finding in findings:
        warn(finding)
    curve.attrs = {"estimator": estimator, "warnings": findings, "tried": _shares_tried(experiment)}
    return curve


def _read_shares(experiment: Experiment, given: Any) -> list[float]:
    if given is None and not isinstance(experiment.exposure, AssignedArm):
        return _DEFAULT_SHARES
    values = np.asarray(to_numpy(_shares_tried(experiment) if given is None else given), object)

    def is_share(value: Any) -> bool:
        return isinstance(value, numbers.Real) and not isinstance(value, bool) and 0 <= value <= 1  # type: ignore[operator]

    if not values.size or not all(map(is_share, values.flat)):
        raise InputError(f"coverage must be shares from 0 to 1, as in [0.2, 0.6]; not {given!r}.")
    return sorted(set(map(float, values.flat)))


def _shares_tried(experiment: Experiment) -> list[float]:
    """Return the saturations of a two-stage design, and otherwise the share that was treated."""
    design = experiment.design
    if isinstance(design, TwoStage) and (design.among is None or design.assigned is not None):
        arms = zip(design.saturations, design.probabilities, strict=True)
        return [saturation for saturation, probability in arms if probability]
    return [float((experiment.study.own_treatment == 1).double().mean())]


def _far_from_design(shares: pd.Series) -> list[Finding]:
    """Return one warning that lists `shares`, the coverages far from those that were tried."""
    headline = "Part of the curve is far from what the experiment tried"
    detail = (
        f"At a coverage of {some(shares, len(_DEFAULT_SHARES))} its effective sample size is below "
        f"{FAR_SHARE:.0%} of the units, so the intervals there may be too narrow."
    )
    return [Finding("far_from_design", headline, detail)] if len(shares) else []


def plot_coverage(
    experiment: Experiment,
    coverage: Any = None,
    *,
    own: int | None = None,
    level: float = 0.95,
    ax: Any = None,
    **options: Any,
) -> "Axes":
    """Draw `coverage_curve` with its confidence band, and mark the coverages that were tried.

    Args:
        experiment: the data.
        coverage: as for `coverage_curve`.
        own: as for `coverage_curve`.
        level: the confidence level of the band.
        ax: the axes to draw on. By default new ones are created.
        options: `estimator`, `variance` and `outcome_model`, as for `coverage_curve`.

    Example:
        >>> nct.plot_coverage(nct.simulate()[0], own=0).get_ylabel()
        'mean outcome if untreated'
    """
    curve = coverage_curve(experiment, coverage, own=own, level=level, **options)
    y_label = f"mean {experiment.study.schema.outcome_label}{_OWN_TREATMENT_WORDS[own]}"
    ax = draw_coverage(curve, curve.attrs["tried"], y_label, ax)
    estimator = curve.attrs["estimator"]
    method = f"{estimator_in_print(estimator)} estimates on {curve['n'][0]:,} units."
    band = f"The band is a {percent(level)} interval at each coverage."
    add_footnote(ax, Provenance(estimator, method, curve.attrs["warnings"]), band)
    return ax
