"""The value of a rule: what it gains over simple baselines, measured on the held-out clusters."""

from dataclasses import dataclass

import torch
from torch import Tensor

from nct_torch._options import Variance
from nct_torch.data.sample import Sample
from nct_torch.errors import Finding
from nct_torch.estimation.diagnostics import far_from_design
from nct_torch.estimation.effect import Effect, EffectSet, PerUnit
from nct_torch.estimation.estimates import Estimates, estimate_groups
from nct_torch.estimation.estimators import Estimator
from nct_torch.estimation.pair_terms import find_pair_terms
from nct_torch.estimation.rollouts import rollout_probabilities
from nct_torch.estimation.rows import Groups, Rows, select_rows
from nct_torch.estimation.scores import Scorer, exact_difference
from nct_torch.estimation.variance import uses_pairwise_variance
from nct_torch.kernels.tensors import max_int, sum_by, take, unique_inverse
from nct_torch.policy.budget import allocate

BASELINES = ("random", "nobody", "most_named")


@dataclass(frozen=True, eq=False)
class _GainOverBaseline(Effect):
    """The difference in the mean outcome between rolling out the rule and a baseline."""

    baseline: str
    # (cells, units of the study) each cell's probability under the rule, minus under the baseline.
    weights: Tensor

    population = "with_outcome"

    def __str__(self) -> str:
        return f"The comparison of the rule with {self.baseline!r}"

    def cell_weights(self, sample: Sample, per_unit: PerUnit) -> Tensor:
        return self.weights


def baseline_rules(held_out: Rows, probability: Tensor, cost: Tensor) -> dict[str, Tensor]:
    """Return every unit's probability of treatment under each baseline.

    Except for "nobody", each baseline spends as much in the held-out clusters as the fitted rule.
    `probability` (under that rule) and the survey-weighted `cost` cover every unit of the study.
    """
    everyone = held_out.sample.for_population("all_units")  # Units not analysed also cost money.
    position = select_rows(everyone, held_out.replicate, held_out.cluster_copies).position
    network, held_out_cost = everyone.study.network, take(cost, position)
    spent = held_out_cost @ take(probability, position)
    share = (spent / held_out_cost.sum()).nan_to_num(0).clamp(0, 1)
    rules = {"random": share.expand_as(probability), "nobody": torch.zeros_like(probability)}
    if not network.complete:
        degrees, group = unique_inverse(network.in_degree, max_int(network.in_degree) + 1)
        group_cost = sum_by(held_out_cost, take(group, position), len(degrees))
        by_degree = allocate(degrees + 1.0, torch.ones_like(group_cost), group_cost, spent)
        rules["most_named"] = take(by_degree, group)
    return rules


def value_of_rule(
    held_out: Rows, estimator: Estimator, variance: Variance, probability: Tensor, cost: Tensor
) -> tuple[list[str], Estimates, list[Finding]]:
    """Return the baselines' names, the rule's estimated gain over each, and any warnings."""
    sample = held_out.sample.for_population("with_outcome")
    baselines = baseline_rules(held_out, probability, cost)
    under_rule = rollout_probabilities(sample.study, probability)
    gains = []
    for name, baseline in baselines.items():
        under_baseline = rollout_probabilities(sample.study, baseline)
        gains.append(_GainOverBaseline(name, exact_difference(under_rule, under_baseline)))
    effects = EffectSet(gains, sample)
    rows = select_rows(sample, held_out.replicate, held_out.cluster_copies)
    pairwise = uses_pairwise_variance(sample, variance)
    pairs = find_pair_terms(effects, pairwise, raw_outcomes=not estimator.depends_on_group)
    estimates = estimate_groups(
        Scorer(effects, estimator, rows),
        Groups(1, rows.tree, estimator.discovery.tree),
        variance,
        pairs and pairs.on(rows),
    )
    return list(baselines), estimates, far_from_design(EffectSet(gains[:1], sample))
