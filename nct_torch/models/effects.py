"""Effects without a tree: in the whole sample, or in groups that the user defines."""

from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nct_torch._options import Variance, check_choice, check_share
from nct_torch._tensors import take
from nct_torch.data.experiment import Experiment, check_is_experiment
from nct_torch.data.labels import encode, locate, to_numpy
from nct_torch.errors import warn
from nct_torch.estimation.diagnostics import analysis_warnings
from nct_torch.estimation.effect import Effect, EffectSet, whom_to_count
from nct_torch.estimation.estimates import Estimates, estimate_groups
from nct_torch.estimation.inference import inference_columns
from nct_torch.estimation.pair_terms import PairTerms
from nct_torch.estimation.registry import as_effects, estimator_named
from nct_torch.estimation.rows import Groups, Rows
from nct_torch.estimation.scores import Scorer
from nct_torch.models.options import named_effects
from nct_torch.models.planning import outcome_model_of, per_unit_of, usable_clusters
from nct_torch.report.rules import ROOT_RULE
from nct_torch.report.tables import note_column


def read_groups(experiment: Experiment, by: Any) -> tuple[Tensor, list[Any]]:
    """Each unit's group in the study's order, and the labels. Missing labels form a last group."""
    device = experiment.study.device
    if by is None:
        return torch.zeros(len(experiment), dtype=torch.int64, device=device), [ROOT_RULE]
    values = experiment.table.series(by, "grouping `by`")
    codes, labels = encode(values, "The grouping `by`")
    if isinstance(values.dtype, pd.CategoricalDtype):
        order = locate(labels, list(values.cat.categories)).argsort()
        codes = np.append(order.argsort(), -1)[codes]
        labels = [labels[place] for place in order]
    if (codes < 0).any():
        codes = np.where(codes < 0, len(labels), codes)
        labels = [*labels, "(missing)"]
    return torch.as_tensor(codes[experiment.order].astype(np.int64), device=device), labels


@torch.inference_mode()
def effects_in_groups(
    experiment: Experiment,
    group: Tensor,
    groups: int,
    effects: Sequence[Effect],
    estimator: str,
    variance: Variance,
    outcome_model: Any = None,
) -> tuple[Estimates, list[str]]:
    """Estimates on all clusters, and their warnings. `group` is in the study's order."""
    kind = estimator_named(estimator)
    check_choice("variance", variance, Variance)
    model = outcome_model_of(experiment, outcome_model, estimator, 0)
    sample = experiment.sample.counting(whom_to_count(effects))
    wanted = EffectSet(effects, sample, per_unit_of(experiment))
    rows = Rows(sample, sample.replicates[:1], usable_clusters(sample).long())
    pairs = None
    if variance == "pairwise" and wanted.weighs_cells:
        with experiment.explaining():
            pairs = PairTerms.of(wanted, raw=not kind.by_group).on(rows)
    scorer = Scorer(wanted, kind(rows, model), rows)
    estimates = estimate_groups(scorer, Groups(groups, take(group, rows.position)), variance, pairs)
    warnings = experiment.warnings + analysis_warnings(wanted, kind, pairs is not None)
    if kind.trains and not isinstance(model, Tensor) and not experiment.study.network.closed:
        warnings.append(
            "Ties run between the clusters, so the outcome model is not quite independent of the "
            "units that it predicts, and the adjusted estimates have a bias that is small only in "
            'large samples. Compare them with estimator="hajek".'
        )
    return estimates, warnings


def effects_table(
    estimates: Estimates, labels: Sequence[Any], effects: Sequence[Any], level: float
) -> pd.DataFrame:
    """A row per group and effect."""
    found = SimpleNamespace(**{name: to_numpy(own) for name, own in vars(estimates).items()})
    names = {
        "group": [label for label in labels for _ in effects],
        "effect": list(map(str, effects)) * len(labels),
    }
    others = {"n": found.n.repeat(len(effects)), "note": note_column(found)}
    return pd.DataFrame(names | inference_columns(found, level) | others)


def estimate_effects(
    experiment: Experiment,
    *,
    by: Any = None,
    effects: Any = None,
    estimator: str = "ht",
    variance: Variance = "pairwise",
    level: float = 0.95,
    outcome_model: Any = None,
) -> pd.DataFrame:
    """Effects on all clusters, with no tree: a row per group and effect.

    The table's `attrs` hold the `"estimator"` and the `"warnings"`.

    Args:
        experiment: the data.
        by: a column's name, or a label per unit. Choose groups before seeing the outcomes.
        effects: each a name, a `Contrast` or a `Rollout`; by default the named contrasts that
            the required cells allow. With a contrast among them, all count only the eligible units.
        estimator: as for `NetworkCausalTree`. The adjusted one is cross-fitted by cluster.
        variance: as for `NetworkCausalTree`.
        level: of the confidence intervals.
        outcome_model: as for `NetworkCausalTree`.

    Example:
        >>> experiment = nct.simulate(true_effects={"treatment": lambda x: 2 * x.x1})[0]
        >>> table = nct.estimate_effects(experiment, by="x1", estimator="hajek")
        >>> table.query("effect == 'treatment'").estimate.round().abs().tolist()
        [0.0, 2.0]
    """
    check_share("level", level)
    check_is_experiment(experiment)
    wanted = as_effects(named_effects(experiment.required_cells) if effects is None else effects)
    group, labels = read_groups(experiment, by)
    estimates, warnings = effects_in_groups(
        experiment, group, len(labels), wanted, estimator, variance, outcome_model
    )
    for text in warnings:
        warn(text)
    table = effects_table(estimates, labels, wanted, level)
    table.attrs = {"estimator": estimator, "warnings": warnings}
    return table
