"""Fitting a rule for whom to treat: grow its tree, allocate the budget, and measure its value."""

import copy
import dataclasses
from dataclasses import dataclass

import torch
from torch import Tensor

from nct_torch._options import IN_DEGREE, Variance
from nct_torch.data.experiment import Experiment
from nct_torch.errors import Finding, InputError
from nct_torch.estimation.effect import Effect
from nct_torch.estimation.estimates import Estimates
from nct_torch.estimation.network_effects import NetworkEffect, unmet_requirement
from nct_torch.estimation.rows import Groups, Rows
from nct_torch.estimation.scores import Scorer
from nct_torch.kernels.tensors import arange_like, sum_by, take, which
from nct_torch.policy.budget import TOLERANCE, BudgetSearch, allocate
from nct_torch.policy.value import value_of_rule
from nct_torch.tree.fitting import FitContext, fit_on_rows, split_rows
from nct_torch.tree.nodes import LEFT, RIGHT, UNSEEN, FittedTrees, Nodes
from nct_torch.tree.planning import Plan
from nct_torch.tree.settings import Settings


@dataclass(frozen=True)
class FittedRule:
    """A rule for whom to treat, and its estimated benefit on the held-out clusters."""

    tree: FittedTrees
    share: Tensor  # (nodes,) each leaf's share of the units.
    cost_share: Tensor  # (nodes,) each leaf's share of the cost of treating everyone.
    probability: Tensor  # (nodes,) the probability of treatment in each leaf.
    baselines: list[str]
    value: Estimates  # The rule's gain in mean outcome over each baseline rule.
    warnings: list[Finding]


@dataclass(frozen=True, eq=False)
class _Cost(Effect):
    """Each unit's cost of treatment, wrapped as an effect so that the search can sum it by node."""

    values: Tensor  # (units of the study,) the cost of treating each unit.

    population = "positive_weight"

    def scores(self, rows: Rows, residual: Tensor) -> Tensor:
        return take(self.values, rows.position)


def check_design_allows_rule(experiment: Experiment) -> None:
    """Raise an error if the experiment cannot estimate the net effect of treating a unit."""
    if requirement := unmet_requirement(experiment.study):
        raise InputError(
            f"A rule for whom to treat needs {requirement}. You can still estimate the value of a "
            "rule of your own, with `nct.Rollout`."
        )


def with_in_degree(experiment: Experiment, included: bool) -> Experiment:
    """Return the experiment with `in_degree` added to its covariates, or removed from them."""
    study, schema = experiment.study, experiment.study.schema
    if (IN_DEGREE in schema.names) == included or (included and study.network.complete):
        return experiment
    if included:
        names, categories = (*schema.names, IN_DEGREE), (*schema.categories, None)
        degree = study.network.in_degree.to(study.covariates.dtype)
        covariates = torch.cat([study.covariates, degree[None]])
    else:
        kept = [row for row, name in enumerate(schema.names) if name != IN_DEGREE]
        names = tuple(schema.names[row] for row in kept)
        categories = tuple(schema.categories[row] for row in kept)
        covariates = study.covariates[kept]
    schema = dataclasses.replace(schema, names=names, categories=categories)
    changed = copy.copy(experiment)
    changed.study = dataclasses.replace(study, schema=schema, covariates=covariates)
    changed.sample = experiment.sample.of_same_design(changed.study)
    return changed


def search_settings(settings: Settings, cost: Tensor) -> Settings:
    """Return settings whose two target effects are the net effect and the cost of treatment."""
    effects = NetworkEffect("net"), _Cost(cost)
    return dataclasses.replace(settings, effects=effects, weights=(1, 0))


@torch.inference_mode()
def fit_rule(
    context: FitContext, plan: Plan, budget: float, cost: Tensor, variance: Variance
) -> FittedRule:
    """Choose a rule on the discovery clusters, and measure its value on the others."""
    study = context.sample.study
    discovery, held_out = split_rows(context.sample, plan)
    estimator = context.estimator(discovery, context.outcome_model)
    tree = fit_on_rows(context, discovery, held_out, estimator, plan.number, BudgetSearch(budget))
    n_nodes, position = len(tree.tree), arange_like(len(cost), cost)
    leaf = tree.nodes.leaves(study.covariates, position, torch.zeros_like(position))

    # The leaves are ranked on the discovery clusters, but the budget is spent on all the units.
    scores = Scorer(context.targets, estimator, discovery).scores(Groups(1, discovery.tree)).psi
    leaf_gain, leaf_cost = sum_by(scores, take(leaf, discovery.position), n_nodes)
    leaf_gain *= leaf_gain.abs() > TOLERANCE * scores[0].abs().sum()
    weight = torch.ones_like(cost) if study.survey_weight is None else study.survey_weight
    share = sum_by(weight, leaf, n_nodes) / weight.sum()
    cost_share = sum_by(weight * cost, leaf, n_nodes) / (weight @ cost)
    probability = allocate(leaf_gain, leaf_cost, cost_share, budget)

    value = value_of_rule(held_out, estimator, variance, take(probability, leaf), weight * cost)
    tree = dataclasses.replace(tree, nodes=_describe_all_units(tree.nodes, study.covariates, leaf))
    return FittedRule(tree, share, cost_share, probability, *value)


def _describe_all_units(nodes: Nodes, covariates: Tensor, leaf: Tensor) -> Nodes:
    """Adjust a tree so that its printed conditions hold for the held-out units too.

    No unit changes its `leaf`. Each split records the missing values and categories of all units
    that reach it. Its cutoff moves midway between the nearest values below and above, in all data.
    """
    node_number = arange_like(len(nodes.depth), leaf)
    contains = node_number[:, None] == node_number  # [a, b]: whether b is in the subtree of a.
    for _ in range(int(nodes.depth.max())):
        contains = contains | contains[:, nodes.parent]

    changed = ("cutoff", "margin", "binary", "missing_seen", "sides")
    new = dataclasses.replace(nodes, **{name: getattr(nodes, name).clone() for name in changed})
    for node in which(nodes.left_offset).tolist():
        x, in_node = covariates[nodes.feature[node]].double(), contains[node, leaf]
        new.missing_seen[node] |= (in_node & x.isnan()).any()
        new.binary[node] &= ((x == 0) | (x == 1) | x.isnan()).all()
        if (nodes.sides[node] != UNSEEN).any():
            categories = x[in_node & ~x.isnan()].long().unique()
            unseen = categories[nodes.sides[node, categories] == UNSEEN]
            new.sides[node, unseen] = LEFT if nodes.larger_left[node] else RIGHT
        elif (cutoff := nodes.cutoff[node]).isfinite():
            below = torch.where(x <= cutoff, x, -torch.inf).max()
            above = torch.where(x > cutoff, x, torch.inf).min()
            if (middle := below / 2 + above / 2) < above:
                new.cutoff[node] = middle
            new.margin[node] = new.cutoff[node] - below
    return new
