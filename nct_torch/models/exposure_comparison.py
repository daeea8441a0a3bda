"""Compare candidate exposure mappings by how many units each leaves to analyse."""

import dataclasses
import math
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import torch

from nct_torch._options import DRAWS
from nct_torch.data.experiment import Experiment, check_is_experiment
from nct_torch.data.sample import Sample
from nct_torch.design.exposure import AssignedArm, Exposure, Threshold, cells_of
from nct_torch.design.sampled import Simulated, declared, exact_or_simulated
from nct_torch.errors import Finding, InputError, warn
from nct_torch.estimation.diagnostics import RARE_PROBABILITY
from nct_torch.inputs.arguments import check_open_clusters, check_required_cells
from nct_torch.inputs.labels import to_numpy
from nct_torch.inputs.study import check_reach
from nct_torch.kernels.tensors import arange_like, take
from nct_torch.report.experiment_plots import draw_exposures

_MAX_THRESHOLDS = 8
_MIN_THRESHOLDS = 3


@torch.inference_mode()
def compare_exposures(experiment: Experiment, exposures: Any = None) -> pd.DataFrame:
    """Count the units that could be analysed under each of several exposure mappings.

    The table has a row for each mapping and required cell. It uses neither the treatments that
    were drawn nor the values of the outcomes, so it works on a planned experiment and does not
    invalidate later tests. The experiment's `required_cells`, `min_probability` and survey weights
    apply to every mapping. The columns are:

    - `eligible`, `eligible_share`: the number and share of units that the results would describe.
    - `rare_share`: the share of those units for which some cell has a probability below 0.01.
    - `expected_n`: the expected number of eligible units in the cell, Σ π.
    - `effective_n`: the size of an equally precise simple random sample, (Σ v)² / Σ (v² / π) for
      survey weights v. It allows for unequal weights, but not for the dependence between units.

    To compare distances for `ties_within`, build an experiment for each distance and call this.

    Args:
        experiment: an experiment, with or without outcomes.
        exposures: a list in which each item is an `Exposure`, or a whole number for a threshold.
            By default it holds the experiment's own exposure, and thresholds up to twice the
            expected number of treated friends.

    Example:
        >>> table = nct.compare_exposures(nct.simulate()[0], [1, 2, nct.Exposure(0.5, share=True)])
        >>> table.groupby("exposure").effective_n.min().idxmin()
        'Threshold(2)'
    """
    check_is_experiment(experiment, planned=True)
    tables = []
    for exposure in _read_exposures(experiment, exposures):
        sample = _sample_under(experiment, exposure)
        if experiment.study.exact and not sample.study.exact:
            headline = f"{exposure!r} has no exact formula here, so its probabilities are simulated"
            warn(Finding("simulated_probabilities", headline, subject=repr(exposure)))
        tables.append(_cell_sizes(sample))
    return pd.concat(tables, ignore_index=True)


def plot_exposures(experiment: Experiment, exposures: Any = None, *, axes: Any = None) -> Any:
    """Plot the number of eligible units and the effective cell sizes under each exposure mapping.

    Args:
        experiment: an experiment, with or without outcomes.
        exposures: as for `compare_exposures`.
        axes: the two axes to draw on. By default new ones are created.

    Example:
        >>> units, cells = nct.plot_exposures(nct.simulate()[0], [1, 2])
        >>> [label.get_text() for label in units.get_yticklabels()]
        ['Threshold(1)', 'Threshold(2)']
    """
    return draw_exposures(compare_exposures(experiment, exposures), axes)


def _read_exposures(experiment: Experiment, given: Any) -> list[Exposure]:
    if given is None:
        return _default_exposures(experiment)
    items: Any = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    items = [Threshold(item) if isinstance(item, numbers.Real) else item for item in items]  # type: ignore[arg-type]
    if not items:
        raise InputError("No exposure is listed. Give at least one, as in exposures=[1, 2, 3].")
    return list(dict.fromkeys(map(experiment.design.resolve_exposure, items)))


def _default_exposures(experiment: Experiment) -> list[Exposure]:
    current = experiment.exposure
    if isinstance(current, AssignedArm):
        return [current]
    degree = experiment.study.network.out_degree.double()
    by_cell = experiment.sample.log_probabilities().exp()
    share_treated = by_cell[:, by_cell.shape[1] // 2 :].sum(1).mean()
    highest = max(math.ceil(2 * float(share_treated * degree.mean()) - 1e-9), _MIN_THRESHOLDS)
    grid = np.linspace(0, min(highest, int(degree.max())), _MAX_THRESHOLDS + 1)
    thresholds = {max(round(value), 1) for value in grid}
    if current == Threshold(cut := math.ceil(current.cuts[0])):
        return [Threshold(q) for q in sorted(thresholds | {cut})]
    return [*map(Threshold, sorted(thresholds)), current]


def _sample_under(experiment: Experiment, exposure: Exposure) -> Sample:
    """Return the sample that the experiment would have under another exposure mapping."""
    study = experiment.study
    network = study.network
    if not network.closed:
        check_open_clusters(experiment.design, exposure, "A network with ties between clusters")
    lacks_weights = network.weight is None and not network.complete
    if exposure.over == "edge_weights" and lacks_weights and exposure != study.exposure:
        raise InputError(
            f"{exposure!r} needs edge weights, and this network has none. Name their column in "
            "`weight`."
        )
    draws = study.law.draws if isinstance(study.law, Simulated) else DRAWS
    position = arange_like(network.size, study.own_treatment)
    study = dataclasses.replace(
        study,
        exposure=exposure,
        law=exact_or_simulated(declared(study.law), exposure, network, position, draws),
        required_cells=check_required_cells(study.required_cells, exposure),
    )
    check_reach(study, lambda number: repr(experiment.clusters[number]))
    sample = Sample.of(study)
    if study.required_cells or any(level for _, level in sample.probabilities.possible_cells):
        return sample
    # If nobody can be exposed, we require every cell. Otherwise all units would count as eligible.
    return Sample.of(dataclasses.replace(study, required_cells=tuple(cells_of(exposure))))


def _cell_sizes(sample: Sample) -> pd.DataFrame:
    """Return the eligible units and the cell sizes under one exposure mapping, a row per cell."""
    probabilities = sample.probabilities
    unit_type = take(probabilities.unit_type, sample.unit)
    pi = probabilities.log_probability[:, probabilities.required].exp()[unit_type]
    inverse = probabilities.inverse_probability[:, probabilities.required][unit_type]
    weight = pi.new_ones(len(pi)) if sample.survey_weight is None else sample.survey_weight.double()
    has_rare_cell = pi.amin(1) < RARE_PROBABILITY * (1 - 1e-9)
    return pd.DataFrame(
        {
            "exposure": repr(sample.study.exposure),
            "eligible": len(sample.unit),
            "eligible_share": len(sample.unit) / sample.study.network.size,
            "rare_share": float(has_rare_cell.double().mean()),
            "cell": list(probabilities.required_cells),
            "expected_n": to_numpy(pi.sum(0)),
            "effective_n": to_numpy((weight.sum() ** 2 / (weight.square() @ inverse)).nan_to_num()),
        }
    )
