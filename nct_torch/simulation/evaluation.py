"""Fitted trees, or a rule for whom to treat, beside the truth."""

from typing import Any

import numpy as np
import pandas as pd
import torch

from nct_torch.data.batch import position_in
from nct_torch.data.experiment import Experiment
from nct_torch.errors import InputError
from nct_torch.estimation.rows import Rows
from nct_torch.kernels.tensors import arange_like
from nct_torch.models.batches import TreeBatch
from nct_torch.models.policy import NetworkPolicyTree
from nct_torch.policy.value import rival_rules
from nct_torch.simulation.averages import Averages
from nct_torch.simulation.estimands import mean_over, rule_gains
from nct_torch.simulation.known import KnownBatch, cell_means
from nct_torch.simulation.measures import compare, measure, node_truth
from nct_torch.tree.planning import chosen_clusters


def evaluate(
    trees: TreeBatch | NetworkPolicyTree,
    batch: KnownBatch,
    *,
    nodes: bool = False,
    replicate: int | None = None,
) -> pd.DataFrame:
    """The paper's measures of trees whose truth is known: a row per effect, rule and measure.

    An effect's *rules* are the groups of units that share a true effect other than 0. They are
    numbered from 1 by the size of that effect, positive first. A rule is found when a leaf holds
    exactly its units, among those that the fit counts. Rule 0 marks the rows about no one rule,
    and the effect `"all"` those about the whole tree.

    Each `value` comes with its `mc_error`, and the number of `replicates` that it rests on. Bias
    is estimate less truth. Intervals are at 95%, and a missing one does not cover.

    - `split`, `leaves`: the share of trees that split, and the mean number of leaves.
    - `rules_found`, `found`: the share of the rules that were found; of trees that found this one.
    - `true_effect`, `estimate`, `std_error`: of one rule; the last two over the trees that found
      it.
    - `leaf_bias`, `leaf_mse`, `leaf_coverage`: over the found leaves, on absolute values, as in the
      paper's tables.
    - `unit_bias`, `unit_mse`, `unit_coverage`: over all estimation units, as in the paper's
      appendix.
    - `mean_bias`, `mean_mse`, `mean_coverage`: likewise, against the mean true effect in each
      unit's leaf. They are given for the effects that are not contrasts.

    Args:
        trees: from `fit_batch`. Or a fitted `NetworkPolicyTree`: the result is then its `value()`,
            with the `true_value` of each gain on the same held-out clusters.
        batch: from `simulate` or `rerandomize`; the one that was fitted.
        nodes: return `trees.summary()` instead, with the `true_value` of each row: the mean true
            effect of the units that its estimate rests on.
        replicate: the one that a policy was fitted on; by default 0.

    Example:
        >>> batch = nct.simulate(effect_size=5, replicates=4)
        >>> trees = nct.NetworkCausalTree(max_depth=2, random_state=0).fit_batch(batch)
        >>> nct.evaluate(trees, batch).query("effect == 'all'").value.tolist()
        [1.0, 4.0, 1.0]
    """
    if not isinstance(trees, TreeBatch | NetworkPolicyTree) or not isinstance(batch, KnownBatch):
        raise InputError(
            "evaluate needs the trees from fit_batch, or a policy, and then the batch from "
            "nct.simulate or rerandomize that they were fitted on; not "
            f"{type(trees).__name__} and {type(batch).__name__}."
        )
    if isinstance(trees, NetworkPolicyTree):
        if nodes:
            raise InputError("nodes is for the trees from fit_batch, not a policy. Leave it out.")
        return _policy_table(trees, batch, position_in(len(batch), replicate or 0))
    if replicate is not None:
        raise InputError("replicate is for a policy: trees are evaluated on all. Leave it out.")
    runs = compare(trees, batch)
    if nodes:
        truth = np.concatenate([node_truth(run) for run in runs])
        return _beside_estimate(trees.summary(), truth.ravel())
    averages = Averages()
    for run in runs:
        averages.add(measure(run, trees))
    return averages.table()


def _beside_estimate(table: pd.DataFrame, truth: Any) -> pd.DataFrame:
    table.insert(list(table).index("estimate"), "true_value", truth)
    return table


def _policy_table(policy: NetworkPolicyTree, batch: KnownBatch, number: int) -> pd.DataFrame:
    table = policy.value()
    experiment = batch[number]
    try:
        policy.result.check_fitted_on(experiment, "evaluate")
    except InputError:
        raise InputError(
            f"This policy was not fitted on replicate {number} of this batch. Give its batch, and "
            "its number in `replicate`."
        ) from None
    chance = experiment.table.numbers(policy.predict(experiment).to_numpy(), "probability")
    means = cell_means(batch, number, number + 1)
    gains = {
        name: rule_gains(experiment, means, chance, rival)
        for name, rival in _rivals(policy, experiment, chance).items()
    }
    held_out = policy.estimation_clusters_
    return _beside_estimate(
        table, [mean_over(gains[name], experiment, held_out) for name in table["against"]]
    )


def _rivals(
    policy: NetworkPolicyTree, experiment: Experiment, chance: torch.Tensor
) -> dict[str, torch.Tensor]:
    """The probabilities that the fit compared its rule with."""
    cost = policy.fit_params["cost"]
    cost = policy.cost if isinstance(cost, str) else cost  # a saved fit keeps only a description
    price = experiment.table.numbers(1.0 if cost is None else cost, "cost")
    if experiment.study.survey_weight is not None:
        price = price * experiment.study.survey_weight
    cluster = arange_like(len(experiment.clusters), chance)
    chosen = cluster.new_tensor(chosen_clusters(policy.estimation_clusters_, experiment.clusters))
    copies = torch.isin(cluster, chosen).long()[None]
    held_out = Rows(experiment.sample.for_population("positive_weight"), cluster[:1], copies)
    return rival_rules(held_out, chance, price)
