"""What a rule gains over its rivals, measured on the held-out clusters."""

from dataclasses import dataclass

import torch
from torch import Tensor

from nct_torch._options import Variance
from nct_torch.data.sample import Sample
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


def rival_rules(held_out: Rows, chance: Tensor, price: Tensor) -> dict[str, Tensor]:
    """Each rival's probabilities. Those that treat anyone spend what the rule does on these rows.

    `chance` and `price` are the rule's probability and the cost of each unit of the study.
    """
    network = held_out.sample.study.network
    own_price = take(price, held_out.position)
    spent = own_price @ take(chance, held_out.position)
    share = (spent / own_price.sum()).nan_to_num(0).clamp(0, 1)
    rivals = {"random": share.expand_as(chance), "nobody": torch.zeros_like(chance)}
    if not network.complete:
        degrees, degree = unique_inverse(network.in_degree, max_int(network.in_degree) + 1)
        by_degree = sum_by(own_price, take(degree, held_out.position), len(degrees))
        served = allocate(degrees + 1.0, torch.ones_like(by_degree), by_degree, spent)
        rivals["most_named"] = take(served, degree)
    return rivals


def value_of_rule(
    held_out: Rows, estimator: Estimator, variance: Variance, chance: Tensor, price: Tensor
) -> tuple[list[str], Estimates, list[str]]:
    """The rivals' names, the rollout of the rule against each, and the warnings."""
    sample = held_out.sample.for_population("with_outcome")
    rivals = rival_rules(held_out, chance, price)
    under_rule = rollout_probabilities(sample.study, chance)
    comparisons = [
        RuleAgainst(name, exact_difference(under_rule, rollout_probabilities(sample.study, p)))
        for name, p in rivals.items()
    ]
    effects = EffectSet(comparisons, sample)
    rows = select_rows(sample, held_out.replicate, held_out.cluster_copies)
    pairwise = uses_pairwise_variance(sample, variance)
    pairs = find_pair_terms(effects, pairwise, raw_outcomes=not estimator.by_group)
    pairs = pairs and pairs.on(rows)
    estimates = estimate_groups(
        Scorer(effects, estimator, rows),
        Groups(1, rows.tree, estimator.discovery.tree),
        variance,
        pairs,
    )
    return list(rivals), estimates, far_from_design(EffectSet(comparisons[:1], sample))


@dataclass(frozen=True, eq=False)
class Cost(Effect):
    """What treating each unit costs, as a score, so that the search adds it up beside the gain."""

    values: Tensor  # (units of the study,)

    population = "positive_weight"

    def scores(self, rows: Rows, residual: Tensor) -> Tensor:
        return take(self.values, rows.position)


@dataclass(frozen=True, eq=False)
class RuleAgainst(Effect):
    """The rollout of a rule against a rival, from each one's `rollout_probabilities`."""

    rival: str
    weights: Tensor  # (cells, units of the study)

    population = "with_outcome"

    def __str__(self) -> str:
        return f"The comparison of the rule with {self.rival!r}"

    def cell_weights(self, sample: Sample, per_unit: PerUnit) -> Tensor:
        return self.weights
