"""Randomisation tests: of the effects on the outcome, and of the balance of other variables."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nct_torch import _tuning as tuning
from nct_torch._options import Null, check_choice, check_whole
from nct_torch.data.experiment import Experiment, check_is_experiment
from nct_torch.data.sample import Sample
from nct_torch.design.exposure import Cell, cells_of
from nct_torch.errors import Finding, InputError, warn
from nct_torch.estimation.null_draws import NullDistribution, under_no_effect, under_no_spillover
from nct_torch.inputs.labels import to_numpy
from nct_torch.inputs.study import Study
from nct_torch.kernels.random import hash_key, uniform
from nct_torch.kernels.tensors import arange_like, safe_divide, sum_by, take, which

CHECK_LEVEL = 0.01  # The checks of balance and of attrition fail at a p-value of at most this.
_MAX_CATEGORIES = 20
_MAX_DRAWS = 10_000_000
_PILOT_DRAWS = 256  # The number of redraws that estimate the focal units' cell probabilities.
_UNITS_PER_COVARIATE = 10  # The regression takes at most one predictor for this many units.
_ROUNDING = 1e-9
# Redrawing a large experiment is slow, so its balance is tested by flipping the signs of clusters.
_MAX_UNITS_TO_REDRAW = 10_000
_MIN_CLUSTERS_TO_FLIP = 50
_MAX_FLIPPED_GROUPS = 1000


@torch.inference_mode()
def randomization_test(
    experiment: Experiment, *, null: Null = "no_spillover", draws: int = 999, seed: int = 0
) -> pd.DataFrame:
    """Test a sharp null hypothesis exactly, by redrawing the treatments from the design.

    The test needs no large sample, so it also suits very few clusters and a single network. Its
    statistic is the largest studentised score among the comparisons of the treated with the
    untreated, of each exposure level with the others, and of each cell with the others. The
    outcome is first adjusted for the covariates. A wrong exposure costs power, but not validity.
    Where outcomes are missing, the hypothesis also covers whether a unit's outcome is missing.

    Args:
        experiment: the data.
        null: `"no_effect"` states that no treatment affects any outcome. `"no_spillover"` states
            that a unit's outcome depends on its own treatment alone. That test keeps the
            treatments of some focal units, redraws the others, and uses the focal outcomes only.
        draws: the number of redraws. The smallest possible p-value is `1 / (draws + 1)`.
        seed: the seed of the redraws.

    Returns:
        One row with the columns `null`, `statistic`, `p_value`, `draws`, `n` (the number of units
        whose outcomes were used) and `note`.

    Example:
        >>> experiment = nct.simulate(true_effects={"spillover": 2.0})[0]
        >>> nct.randomization_test(experiment, null="no_spillover").p_value.item()
        0.001
    """
    check_is_experiment(experiment)
    check_choice("null", null, Null)
    check_whole("draws", draws, 1)
    check_whole("seed", seed, 0)
    if draws > _MAX_DRAWS:
        raise InputError(f"`draws` must be at most {_MAX_DRAWS:,}, not {draws!r}.")
    study = experiment.study
    distribution, units, probabilities = _prepare_test(experiment, null, seed)
    draws = min(draws, distribution.max_draws)
    residual = _adjusted_outcome(study, units, probabilities, by_own_treatment=null != "no_effect")
    names, membership = cell_comparisons(cells_of(study.exposure), study)
    cells = _observed_and_redrawn_cells(experiment.sample, distribution, units, draws)
    _, scores = studentized_scores(cells, probabilities, membership, residual[None])
    statistics, comparison = _standardize(scores)[0].max(0)

    note = f"The outcome differs most between {names[int(comparison[0])]}."
    if null == "no_spillover":
        note = f"The test uses the outcomes of {len(units):,} focal units. {note}"
    if not experiment.diagnostics()["passed"].all():
        headline = "The design check fails, so this p-value may be wrong"
        detail = "The test is exact only under the design that was really used. See `nct.check`."
        warn(finding := Finding("design_check", headline, detail))
        note += f" {finding}"
    row = {
        "null": null,
        "statistic": float(statistics[0]),
        "p_value": float(_share_at_least(statistics, statistics[0])),
        "draws": draws,
        "n": len(units),
        "note": note,
    }
    return pd.DataFrame([row])


def _prepare_test(
    experiment: Experiment, null: Null, seed: int
) -> tuple[NullDistribution, Tensor, Tensor]:
    """Return the null distribution, the units to test, and their cell probabilities under it."""
    study, sample = experiment.study, experiment.sample
    has_outcome = sample.for_population("with_outcome").counted
    if null == "no_effect":
        units = which(has_outcome)
        return under_no_effect(study, seed), units, sample.log_probabilities()[units].exp()

    refusal = f'There is no valid test of null="no_spillover" for the design {experiment.design!r}'
    distribution = under_no_spillover(study, seed)
    pilot = under_no_spillover(study, seed=-1)
    if distribution is None or pilot is None:
        raise InputError(
            f"{refusal}, because some units' treatments cannot be redrawn while the others' are "
            'kept. Declare the design that produced the draws, or test null="no_effect".'
        )
    units = which(distribution.focal & has_outcome)
    counts = units.new_zeros(len(units), sample.cells + 1)
    for cell in _redrawn_cells(study, pilot, units, _PILOT_DRAWS):
        counts.scatter_add_(1, cell, torch.ones_like(cell))
    varies = counts.amax(1) < _PILOT_DRAWS
    if not varies.any():
        raise InputError(
            f"{refusal} with the exposure {experiment.exposure!r}, because no focal unit's "
            'exposure can change while its own treatment is kept. Test null="no_effect" instead.'
        )
    return distribution, units[varies], counts[varies, :-1].double() / _PILOT_DRAWS


def _redrawn_cells(
    study: Study, distribution: NullDistribution, units: Tensor, draws: int
) -> Iterator[Tensor]:
    """Yield the cell of each of `units` in each redraw, a few redraws (columns) at a time."""
    step = max(1, tuning.SIMULATED_CELLS // study.network.size)
    for chunk in arange_like(draws, units).split(step):
        yield study.exposure_map.cell(*distribution.draw(chunk))[units].long()


def _observed_and_redrawn_cells(
    sample: Sample, distribution: NullDistribution, units: Tensor, draws: int
) -> Iterator[Tensor]:
    yield sample.all_cells[units, None].long()
    yield from _redrawn_cells(sample.study, distribution, units, draws)


def covariate_columns(study: Study, units: Tensor) -> tuple[list[str], Tensor]:
    """Return column names, and the covariates as a matrix (columns, units) with NaN if missing.

    A categorical covariate becomes indicators of its most common values. A covariate with missing
    values also gets an indicator of being missing. Columns constant among `units` are left out.
    """
    columns: dict[str, Tensor] = {}
    for name, categories, values in zip(
        study.schema.names, study.schema.categories, take(study.covariates, units), strict=True
    ):
        values = values.double()
        if categories is None:
            columns[name] = values
        else:
            counts = torch.bincount(values[~values.isnan()].long(), minlength=len(categories))
            common = counts.argsort(descending=True, stable=True)[:_MAX_CATEGORIES]
            for code in [1] if len(categories) == 2 else sorted(common.tolist()):
                subject = f"{name} = {study.schema.value_label(name, categories[code])}"
                columns[subject] = (values == code).double().masked_fill(values.isnan(), torch.nan)
        columns[f"{name} is missing"] = values.isnan().double()
    names = [name for name, values in columns.items() if values[~values.isnan()].diff().any()]
    empty = units.new_zeros(0, len(units), dtype=torch.float64)
    return names, torch.stack([columns[name] for name in names]) if names else empty


def _adjusted_outcome(
    study: Study, units: Tensor, probabilities: Tensor, *, by_own_treatment: bool
) -> Tensor:
    """Return the residuals of the outcome on predictors that are the same under every redraw.

    The predictors are the cell probabilities, the degrees and the covariates. They only remove
    noise. With `by_own_treatment`, treated and untreated units have separate regressions.
    """
    network = study.network
    degrees = take(torch.stack([network.out_degree, network.in_degree]), units).double()
    predictors = torch.cat([probabilities.T, degrees, covariate_columns(study, units)[1]])
    outcome = take(study.outcome, units).double()
    group = take(study.own_treatment, units) * by_own_treatment
    residual = torch.zeros_like(outcome)
    for value in group.unique().tolist():
        rows = which(group == value)
        x = take(predictors, rows)[: len(rows) // _UNITS_PER_COVARIATE]
        x = (x - x.nanmean(1, keepdim=True)).nan_to_num()
        x = safe_divide(x, x.norm(dim=1, keepdim=True).clamp(min=_ROUNDING))
        y = outcome[rows] - outcome[rows].median()
        y = y - y.mean()
        # A slight ridge penalty copes with collinear predictors, such as the probabilities.
        ridge = 1e-6 * torch.eye(len(x), dtype=x.dtype, device=x.device)
        residual[rows] = y - torch.linalg.solve(x @ x.T + ridge, x @ y) @ x
    return residual


def cell_comparisons(cells: Sequence[Cell], study: Study) -> tuple[list[str], Tensor]:
    """Return the sets of cells that a test compares with the remaining `cells`.

    The result is a name for each comparison, and a 0/1 matrix with a row for each comparison that
    marks the cells in its set. An extra last row marks all of `cells`.
    """
    candidates = {"the treated and the untreated": {cell for cell in cells if cell[0]}}
    for level in sorted({level for _, level in cells}, reverse=True):
        at_level = {cell for cell in cells if cell[1] == level}
        candidates[f"exposure level {level} and the other units"] = at_level
    candidates |= {f"cell {cell} and the other cells": {cell} for cell in cells}
    chosen: dict[str, set[Cell]] = {}
    for name, members in candidates.items():
        known = [set(), *chosen.values()]
        if members not in known and set(cells) - members not in known:
            chosen[name] = members
    columns = [*cells_of(study.exposure), None]
    matrix = [[cell in members for cell in columns] for members in [*chosen.values(), set(cells)]]
    return list(chosen), torch.tensor(matrix, dtype=torch.float64, device=study.device)


def _centered_indicators(
    cell: Tensor, probabilities: Tensor, membership: Tensor
) -> Iterator[Tensor]:
    """For each compared set of cells, yield the centred indicator D_i = 1[i is in the set] - q_i.

    q_i is the probability that unit i is in the set, given that it is in any cell under test. D_i
    is 0 for a unit outside those cells. So D_i has mean 0 under the design. Its shape is `cell`'s.
    """
    totals = membership[:, :-1] @ probabilities.T
    is_compared = membership[-1].take(cell)
    for members, q in zip(membership[:-1], safe_divide(totals[:-1], totals[-1]), strict=True):
        yield members.take(cell).addcmul_(q[:, None], is_compared, value=-1)


def studentized_scores(
    cells: Iterator[Tensor], probabilities: Tensor, membership: Tensor, residuals: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the efficient scores S = Σ_i D_i R_i, and the studentised S / sqrt(Σ_i D_i² R_i²).

    D_i is from `_centered_indicators`, and R_i is from `residuals` (variables, units). `cells`
    yields chunks of shape (units, assignments). Both results have the shape (variables,
    comparisons, assignments). Source of the score: Nie and Wager's (2021) R-learner.
    """
    squared_residuals = residuals.square()
    chunks = []
    for cell in cells:
        by_comparison = [
            torch.stack([residuals @ indicator, squared_residuals @ indicator.square_()])
            for indicator in _centered_indicators(cell, probabilities, membership)
        ]
        chunks.append(torch.stack(by_comparison, 2))
    sums, squares = torch.cat(chunks, 3)
    is_rounding = squares <= _ROUNDING**2 * squared_residuals.sum(1)[:, None, None]
    return sums, (sums / squares.sqrt()).masked_fill(is_rounding, 0)


def _standardize(scores: Tensor) -> Tensor:
    """Return the absolute scores, divided by their root mean square over the assignments.

    Comparisons between whole clusters then have the same scale as comparisons between units. The
    observed assignment is treated like the redrawn ones, so the test stays exact.
    """
    scores = scores.abs() * (scores.abs() > _ROUNDING)
    return safe_divide(scores, scores.square().mean(-1, keepdim=True).sqrt())


def _share_at_least(statistics: Tensor, observed: Tensor) -> Tensor:
    """Return the p-value: the share of `statistics` (last axis) that are at least `observed`."""
    return (statistics >= observed[..., None] * (1 - _ROUNDING)).double().mean(-1)


@dataclass(frozen=True)
class Imbalance:
    """A balance test. For each variable, it reports the comparison of cells that differs most."""

    comparison: list[str]
    difference: np.ndarray
    std_error: np.ndarray  # The standard deviation of the difference under the design.
    p_value: np.ndarray  # Adjusted for picking the largest of the comparisons.
    p_overall: np.ndarray  # Also adjusted for testing several variables.


def assigned_units(sample: Sample) -> tuple[Tensor, Tensor]:
    """Return the units that would be eligible if all had an outcome, and their survey weights."""
    units = which(sample.for_population("positive_weight").counted & sample.probabilities.eligible)
    weight = sample.study.survey_weight
    return units, torch.ones_like(units).double() if weight is None else take(weight, units)


def measure_imbalance(sample: Sample, columns: Tensor, draws: int) -> Imbalance:
    """Test whether variables differ between cells. `columns[v]` covers the `assigned_units`."""
    study = sample.study
    units, weight = assigned_units(sample)
    probabilities = sample.log_probabilities()[units].exp()
    names, membership = cell_comparisons(sample.probabilities.required_cells, study)
    mean = (columns * weight).nansum(1) / (~columns.isnan() * weight).sum(1)
    residuals = (columns - mean[:, None]).nan_to_num() * weight

    cluster = take(study.network.cluster, units).unique_consecutive(return_inverse=True)[1]
    if study.network.size > _MAX_UNITS_TO_REDRAW and int(cluster[-1]) + 1 >= _MIN_CLUSTERS_TO_FLIP:
        indicators = _centered_indicators(
            sample.all_cells[units, None].long(), probabilities, membership
        )
        sums = scores = _flipped_scores(indicators, residuals, cluster % _MAX_FLIPPED_GROUPS, draws)
    else:
        distribution = under_no_effect(study, seed=0)
        draws = min(draws, distribution.max_draws)
        cells = _observed_and_redrawn_cells(sample, distribution, units, draws)
        sums, scores = studentized_scores(cells, probabilities, membership, residuals)
    # For each variable and assignment, take the comparison with the largest score.
    statistics, comparisons = _standardize(scores).max(1)

    # Dividing the score Σ D_i R_i by the expected Σ D_i² turns it into a difference of two means.
    totals = membership[:, :-1] @ probabilities.T
    variances = totals[:-1] * (1 - safe_divide(totals[:-1], totals[-1]))
    differences = safe_divide(sums, ((~columns.isnan() * weight) @ variances.T)[..., None])
    differences = differences[arange_like(len(columns), units), comparisons[:, 0]]
    return Imbalance(
        comparison=[names[number] for number in comparisons[:, 0].tolist()],
        difference=to_numpy(differences[:, 0]),
        std_error=to_numpy(differences[:, 1:].square().mean(1).sqrt()),
        p_value=to_numpy(_share_at_least(statistics, statistics[:, 0])),
        p_overall=to_numpy(_share_at_least(statistics.amax(0), statistics[:, 0])),
    )


def _flipped_scores(
    indicators: Iterator[Tensor], residuals: Tensor, group: Tensor, draws: int
) -> Tensor:
    """Return the observed scores, then `draws` more with a random sign per group of clusters."""
    sums = [sum_by(residuals * indicator.T, group, _MAX_FLIPPED_GROUPS) for indicator in indicators]
    key = hash_key(arange_like(_MAX_FLIPPED_GROUPS, group), 0)
    signs = (uniform(key[:, None], arange_like(draws + 1, group)) - 0.5).sign()
    signs[:, 0] = 1
    scores = torch.stack(sums, 1) @ signs
    return scores * (scores.abs() > _ROUNDING * residuals.norm(dim=1)[:, None, None])
