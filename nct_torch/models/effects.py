"""Effects without a tree: in the whole sample, or in groups that the user defines."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from nct_torch._options import Variance, check_share
from nct_torch.data.experiment import Experiment, check_is_experiment
from nct_torch.errors import InputError, warn
from nct_torch.estimation.groups import effects_in_groups, effects_table, read_groups, variance_used
from nct_torch.estimation.multiplicity import combine_outcomes, for_outcomes, merge_findings
from nct_torch.estimation.registry import as_effects
from nct_torch.tree.settings import named_effects


def estimate_effects(
    experiment: Experiment,
    *,
    by: Any = None,
    effects: Any = None,
    estimator: str = "ht",
    variance: Variance = "pairwise",
    level: float = 0.95,
    outcome_model: Any = None,
    outcomes: Sequence[str] | None = None,
) -> pd.DataFrame:
    """Estimate effects on all clusters, without a tree. The table has a row per group and effect.

    Its `attrs` hold the `"estimator"`, the `"variance"` that was used, and the `"warnings"`.

    Args:
        experiment: the data.
        by: a column's name, or a label per unit. Choose groups before seeing the outcomes.
        effects: a list of names, contrasts or rollouts. The default is every named contrast
            between required cells. If the list has a contrast, all effects use only eligible units.
        estimator: as for `NetworkCausalTree`. The "adjusted" estimator is cross-fitted by cluster.
        variance: as for `NetworkCausalTree`.
        level: the confidence level.
        outcome_model: as for `NetworkCausalTree`.
        outcomes: columns of the units to analyse in place of the experiment's outcome. The table
            gains the columns `outcome` and `p_adjusted`, which is Holm's adjustment over the
            outcomes, separately for each group and effect. The intervals are not adjusted.

    Example:
        >>> experiment = nct.simulate(true_effects={"treatment": lambda x: 2 * x.x1})[0]
        >>> table = nct.estimate_effects(experiment, by="x1", estimator="hajek")
        >>> table.query("effect == 'treatment'").estimate.round().abs().tolist()
        [0.0, 2.0]
    """
    check_share("level", level)
    check_is_experiment(experiment)
    if effects is None:
        takeup = experiment.study.takeup is not None and estimator != "adjusted"
        effects = named_effects(experiment.required_cells, takeup=takeup)
    wanted = as_effects(effects)
    experiments = {"": experiment} if outcomes is None else for_outcomes(experiment, outcomes)
    if len(experiments) > 1 and outcome_model is not None and not hasattr(outcome_model, "fit"):
        raise InputError(
            "Predictions in `outcome_model` suit only one outcome. With several `outcomes`, give a "
            "regressor or leave the model out."
        )
    tables, findings = {}, {}
    for name, data in experiments.items():
        group, labels = read_groups(data, by)
        estimates, findings[name] = effects_in_groups(
            data, group, len(labels), wanted, estimator, variance, outcome_model
        )
        tables[name] = effects_table(estimates, labels, wanted, level)
    warnings = merge_findings(findings)
    for warning in warnings:
        warn(warning)
    table = tables[""] if outcomes is None else combine_outcomes(tables)
    variance = variance_used(experiment, wanted, variance)
    table.attrs = {"estimator": estimator, "variance": variance, "warnings": warnings}
    return table
