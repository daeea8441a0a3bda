"""Effects without a tree: in the whole sample, or in groups that the user defines."""

from typing import Any

import pandas as pd

from nct_torch._options import Variance, check_share
from nct_torch.data.experiment import Experiment, check_is_experiment
from nct_torch.errors import warn
from nct_torch.estimation.groups import effects_in_groups, effects_table, read_groups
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
