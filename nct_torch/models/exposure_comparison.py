"""What each candidate exposure would leave to analyse, from the design and the network alone."""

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
from nct_torch.design.exposure import Exposure, Threshold, cells_of, check_exposure
from nct_torch.design.frequencies import Simulated, declared, exact_or_simulated
from nct_torch.errors import InputError, warn
from nct_torch.estimation.diagnostics import RARE_PROBABILITY
from nct_torch.inputs.arguments import check_open_clusters, check_required_cells
from nct_torch.inputs.labels import to_numpy
from nct_torch.inputs.study import check_reach
from nct_torch.kernels.tensors import arange_like, take
from nct_torch.report.experiment_plots import draw_exposures

_MOST_THRESHOLDS = 8
_FEWEST_THRESHOLDS = 3


def _default_exposures(experiment: Experiment) -> list[Exposure]:
    """Thresholds up to twice the expected number of treated friends, and the experiment's own."""
    degree = experiment.study.network.out_degree.double()
    chances = experiment.sample.log_probabilities().exp()
    treated = chances[:, chances.shape[1] // 2 :].sum(1).mean()
    highest = max(math.ceil(2 * float(treated * degree.mean()) - 1e-9), _FEWEST_THRESHOLDS)
    steps = np.linspace(0, min(highest, int(degree.max())), _MOST_THRESHOLDS + 1)
    thresholds = {max(round(step), 1) for step in steps}
    own = experiment.exposure
    if own == Threshold(cut := math.ceil(own.cuts[0])):
        return [Threshold(q) for q in sorted(thresholds | {cut})]
    return [*map(Threshold, sorted(thresholds)), own]


def _read_exposures(given: Any) -> list[Exposure]:
    listed = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    exposures = [
        Threshold(own) if isinstance(own, numbers.Real) else check_exposure(own)  # type: ignore[arg-type]
        for own in listed
    ]
    if not exposures:
        raise InputError("No exposure is listed. Give at least one, as in exposures=[1, 2, 3].")
    return list(dict.fromkeys(exposures))


def _sample_under(experiment: Experiment, exposure: Exposure) -> Sample:
    """The experiment's units, had it been given this exposure."""
    study = experiment.study
    network = study.network
    if not network.closed:
        check_open_clusters(experiment.design, exposure, "A network with ties between clusters")
    lacks_weights = network.weight is None and not network.complete
    if exposure.over == "edge_weights" and lacks_weights and exposure != study.exposure:
        raise InputError(
            f"{exposure!r} needs edge weights, and this network has none. Name their column in "
            "`weight` (--weight)."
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
    # An exposure that reaches nobody would otherwise seem to keep everyone.
    return Sample.of(dataclasses.replace(study, required_cells=tuple(cells_of(exposure))))


def _cell_sizes(sample: Sample) -> pd.DataFrame:
    """A row per required cell."""
    probabilities = sample.probabilities
    unit_type = take(probabilities.unit_type, sample.unit)
    chance = probabilities.log_probability[:, probabilities.required].exp()[unit_type]
    inverse = probabilities.inverse_probability[:, probabilities.required][unit_type]
    v = (
        torch.ones_like(chance[:, :1])
        if sample.survey_weight is None
        else sample.survey_weight[:, None]
    )
    rare = chance.amin(1) < RARE_PROBABILITY * (1 - 1e-9)
    return pd.DataFrame(
        {
            "exposure": repr(sample.study.exposure),
            "eligible": len(sample.unit),
            "eligible_share": len(sample.unit) / sample.study.network.size,
            "rare_share": float(rare.double().mean()),
            "cell": list(probabilities.required_cells),
            "expected_n": to_numpy(chance.sum(0)),
            "effective_n": to_numpy((v.sum() ** 2 / (v.square() * inverse).sum(0)).nan_to_num()),
        }
    )


@torch.inference_mode()
def compare_exposures(experiment: Experiment, exposures: Any = None) -> pd.DataFrame:
    """How many units each exposure would leave to analyse: a row per exposure and required cell.

    It uses neither the treatments that were drawn nor the outcomes' values, so it works on a
    planned experiment and spoils no later test. The experiment's `required_cells`,
    `min_probability` and survey weights v apply to every exposure.

    - `eligible`, `eligible_share`: the units that the results would describe.
    - `rare_share`: the share of those for whom some cell has a probability below 0.01.
    - `expected_n`: how many of them the cell holds on average, Σ π.
    - `effective_n`: the size of a simple random sample that is as precise, (Σ v)² / Σ (v² / π).
      It allows for unequal weights, not for the dependence between units.

    Args:
        experiment: one with or without outcomes.
        exposures: each an `Exposure`, or a whole number for a threshold. By default the
            experiment's own, and thresholds up to twice the expected number of treated friends.

    Example:
        >>> table = nct.compare_exposures(nct.simulate()[0], [1, 2, nct.Exposure(0.5, share=True)])
        >>> table.groupby("exposure").effective_n.min().idxmin()
        'Threshold(2)'
    """
    check_is_experiment(experiment, planned=True)
    wanted = _default_exposures(experiment) if exposures is None else _read_exposures(exposures)
    tables = []
    for exposure in wanted:
        sample = _sample_under(experiment, exposure)
        if experiment.study.exact and not sample.study.exact:
            warn(f"{exposure!r} has no exact formula here, so its probabilities are simulated.")
        tables.append(_cell_sizes(sample))
    return pd.concat(tables, ignore_index=True)


def plot_exposures(experiment: Experiment, exposures: Any = None, *, axes: Any = None) -> Any:
    """Draw `compare_exposures`: each exposure's eligible units, and its cells' effective sizes.

    Args:
        experiment: one with or without outcomes.
        exposures: as for `compare_exposures`.
        axes: the two axes to draw on; by default new ones.

    Example:
        >>> units, cells = nct.plot_exposures(nct.simulate()[0], [1, 2])
        >>> [label.get_text() for label in units.get_yticklabels()]
        ['Threshold(1)', 'Threshold(2)']
    """
    return draw_exposures(compare_exposures(experiment, exposures), axes)
