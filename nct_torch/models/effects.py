"""Effects without a tree: in the whole sample, or in groups that the user defines."""

from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import torch

from nct_torch._options import Estimator, Variance, check_choice, check_share
from nct_torch._tensors import take
from nct_torch.data.columns import UnitTable
from nct_torch.data.experiment import Experiment, check_is_experiment
from nct_torch.data.labels import encode, locate, to_numpy
from nct_torch.data.limits import TooManyPairs
from nct_torch.errors import warn
from nct_torch.estimation.contrasts import as_contrasts, sign_table
from nct_torch.estimation.diagnostics import doubt_sample
from nct_torch.estimation.estimates import Estimand, estimate_groups
from nct_torch.estimation.outcome_models import outcome_model_for
from nct_torch.estimation.pair_terms import PairTerms
from nct_torch.estimation.rows import Rows
from nct_torch.models.options import check_outcome_model
from nct_torch.models.planning import usable_clusters
from nct_torch.report.rules import ROOT_RULE
from nct_torch.report.tables import inference_columns, note_column


def check_experiment(experiment: Any, variance: Variance) -> None:
    """Refuse anything but an experiment, and one with too many pairs for this variance."""
    check_is_experiment(experiment)
    if variance == "pairwise":
        try:
            _ = experiment.sample.pairs
        except TooManyPairs as error:
            raise experiment.explain(error, error.cluster) from None


def _groups(experiment: Experiment, by: Any) -> tuple[np.ndarray, list[Any]]:
    """Each unit's group in the study's order, and the groups' labels. Missing labels form a last group."""
    if by is None:
        return np.zeros(len(experiment), dtype=np.int64), [ROOT_RULE]
    frame = (
        experiment.covariates if isinstance(by, str) else pd.DataFrame(index=range(len(experiment)))
    )
    values = UnitTable(frame, experiment.study.device, experiment.index).series(by, "grouping `by`")
    codes, labels = encode(values, "The grouping `by`")
    if isinstance(values.dtype, pd.CategoricalDtype):
        order = locate(labels, list(values.cat.categories)).argsort()
        codes, labels = np.append(order.argsort(), -1)[codes], [labels[place] for place in order]
    if (codes < 0).any():
        codes, labels = np.where(codes < 0, len(labels), codes), [*labels, "(missing)"]
    return codes[experiment.order].astype(np.int64), labels


def estimate_effects(
    experiment: Experiment,
    *,
    by: Any = None,
    effects: Any = None,
    estimator: Estimator = "ht",
    variance: Variance = "pairwise",
    level: float = 0.95,
    outcome_model: Any = None,
) -> pd.DataFrame:
    """Effects on all clusters: a row per group and effect.

    Args:
        by: a covariate's name or a label per unit. Choose groups before seeing the outcomes.
        effects: names or `Contrast`s; by default the five named ones.
        level: of the confidence intervals.

    The other options are those of `NetworkCausalTree`. The adjusted estimator is cross-fitted by cluster.
    """
    check_choice("estimator", estimator, Estimator)
    check_choice("variance", variance, Variance)
    check_share("level", level)
    check_experiment(experiment, variance)
    sample, study, contrasts = experiment.sample, experiment.study, as_contrasts(effects)
    signs = sign_table(contrasts, sample.cells, study.device)
    codes, labels = _groups(experiment, by)
    outcome_model = check_outcome_model(outcome_model, estimator, study, experiment.order)
    for doubt in doubt_sample(sample, estimator, variance):
        warn(doubt)

    rows = Rows(sample, study.replicates[:1], usable_clusters(sample).long())
    group, prediction = take(torch.as_tensor(codes, device=study.device), rows.position), None
    if estimator == "adjusted":
        prediction = outcome_model_for(rows, outcome_model).predict(group, rows, group, len(labels))
    pairs = (
        PairTerms.of(sample, signs, raw=estimator == "ht").on(rows)
        if variance == "pairwise"
        else None
    )
    found, _ = estimate_groups(
        Estimand(rows, signs, estimator, variance, pairs), group, len(labels), prediction
    )
    estimates = SimpleNamespace(**{name: to_numpy(values) for name, values in vars(found).items()})
    return pd.DataFrame(
        {
            "group": [label for label in labels for _ in contrasts],
            "effect": [str(c) for c in contrasts] * len(labels),
        }
        | inference_columns(estimates, level)
        | {"n": estimates.n.repeat(len(contrasts)), "note": note_column(estimates)}
    )
