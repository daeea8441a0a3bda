"""Population to treat: a short rule, chosen on some clusters and valued on the others."""

import copy
import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nct_torch._options import (
    IN_DEGREE,
    Variance,
    check_choice,
    check_share,
    check_whole,
    draw_seed,
)
from nct_torch.data.experiment import Experiment, check_is_experiment
from nct_torch.design.exposure import Cell
from nct_torch.errors import InputError, warn
from nct_torch.estimation.diagnostics import few_clusters
from nct_torch.estimation.registry import as_effect
from nct_torch.estimation.rows import Groups, Rows
from nct_torch.estimation.scores import Scorer
from nct_torch.inputs.containers import as_table
from nct_torch.io.saving import encode_tensor
from nct_torch.kernels.tensors import arange_like, sum_by, take
from nct_torch.models.policy_display import PolicyDisplay
from nct_torch.models.policy_tables import EFFECTS, FIGURES, UNSAVED_COST, PolicyTables
from nct_torch.policy.budget import BudgetSearch, allocate
from nct_torch.policy.complete_rules import covering
from nct_torch.policy.value import Cost, value_of_rule
from nct_torch.report.result import Result
from nct_torch.tree.fitting import fit_findings, fit_on_rows, prepare_experiment, split_rows
from nct_torch.tree.planning import chosen_clusters, honest_plan, name_sides
from nct_torch.tree.settings import Settings, settings_from


def with_candidates(experiment: Experiment, in_degree: bool) -> Experiment:
    """The experiment with `in_degree` among its covariates, or without it."""
    study, schema = experiment.study, experiment.study.schema
    if (IN_DEGREE in schema.names) == in_degree or (in_degree and study.network.complete):
        return experiment
    if in_degree:
        names, categories = (*schema.names, IN_DEGREE), (*schema.categories, None)
        degree = study.network.in_degree.to(study.covariates.dtype)
        covariates = torch.cat([study.covariates, degree[None]])
    else:
        kept = [row for row, name in enumerate(schema.names) if name != IN_DEGREE]
        names = tuple(schema.names[row] for row in kept)
        categories = tuple(schema.categories[row] for row in kept)
        covariates = study.covariates[kept]
    schema = dataclasses.replace(schema, names=names, categories=categories)
    other = copy.copy(experiment)
    other.study = dataclasses.replace(study, schema=schema, covariates=covariates)
    other.sample = experiment.sample.of_same_design(other.study)
    return other


@dataclasses.dataclass(frozen=True)
class PolicyResult(Result):
    """An experiment is read with the candidates that the fit had."""

    def _with_candidates(self, given: Any) -> Any:
        if not isinstance(given, Experiment):
            return given
        return with_candidates(given, IN_DEGREE in self.schema.names)

    def check_fitted_on(self, experiment: Any, purpose: str) -> None:
        super().check_fitted_on(self._with_candidates(experiment), purpose)

    def read(self, covariates: Any) -> tuple[Tensor, pd.Index]:
        given = self._with_candidates(covariates)
        if isinstance(given, Experiment):
            columns = given.study.schema.names
        else:
            table = as_table(given)
            columns = self.schema.names if table is None else table.columns
        if IN_DEGREE not in columns and IN_DEGREE in [self.schema.names[k] for k in self.used]:
            raise InputError(
                f"The rule uses {IN_DEGREE}, how many named each unit, and these units lack it. "
                "Add that column, give an Experiment with their network (its treatment and "
                "outcome may be None), or fit again with in_degree=False."
            )
        return super().read(given)


def _check_design(experiment: Experiment) -> None:
    """A rule needs what the effect `net` needs."""
    check_is_experiment(experiment)
    try:
        as_effect("net").check(experiment.sample)
    except InputError as error:
        need = str(error).removeprefix("The effect net ").partition(". Use ")[0]
        raise InputError(
            f"A rule for whom to treat {need}. You can still value a rule of your own, as a "
            "Rollout."
        ) from None


class NetworkPolicyTree(PolicyDisplay, PolicyTables):
    """Finds whom to treat within a budget, counting what their friends gain too.

    On the discovery clusters it grows a tree on each unit's `net` score, and gives the budget to
    the best leaves. On the others it measures what that rule gains. It needs a Bernoulli design
    and closed clusters.

    Args:
        budget: the share of the units that can be treated or, with `cost`, of their whole cost.
        cost: of treating each unit, known beforehand: a column's name, or a value per unit.
        in_degree: whether the rule may use how many named a unit. Turn it off if you will have no
            network when you roll out.
        estimator: as for `NetworkCausalTree`.
        variance: of the rule's value. The leaves' effects always take the cluster variance.
        max_depth: the most conditions in a rule.
        min_size: the fewest treated, and the fewest untreated, discovery units in a leaf.
        max_bins: a covariate with more distinct values is cut at quantiles.
        discovery_fraction: the share of clusters that the rule is chosen on.
        outcome_model: as for `NetworkCausalTree`.
        random_state: seeds the choice of discovery clusters.

    Attributes:
        discovery_clusters_: the labels of the clusters that the rule was chosen on.
        estimation_clusters_: of those that it was valued on.
        notes_: the fit's warnings, and whether the rule is not shown to beat random allocation.

    Example:
        >>> effects = {"treatment": lambda x: 3 * x.x1, "spillover": 0.5}
        >>> experiment = nct.simulate(clusters=60, true_effects=effects)[0]
        >>> policy = nct.NetworkPolicyTree(budget=0.5, max_depth=1, random_state=0).fit(experiment)
        >>> policy.summary().rule.tolist()
        ['x1 = 1', 'x1 = 0']
        >>> bool(policy.value().ci_low[0] > 0)
        True
    """

    KIND = "policy"
    RESULT = PolicyResult

    def __init__(
        self,
        *,
        budget: float,
        cost: Any = None,
        in_degree: bool = True,
        estimator: str = "hajek",
        variance: Variance = "cluster",
        max_depth: int = 2,
        min_size: int = 25,
        max_bins: int = 32,
        discovery_fraction: float = 0.5,
        outcome_model: Any = None,
        random_state: int | None = None,
    ):
        self.budget = budget
        self.cost = cost
        self.in_degree = in_degree
        self.estimator = estimator
        self.variance = variance
        self.max_depth = max_depth
        self.min_size = min_size
        self.max_bins = max_bins
        self.discovery_fraction = discovery_fraction
        self.outcome_model = outcome_model
        self.random_state = random_state

    def settings(self, seed: int, cells: Sequence[Cell] | None = None) -> Settings:
        check_share("budget", self.budget, one=True)
        check_share("discovery_fraction", self.discovery_fraction)
        check_choice("variance", self.variance, Variance)
        check_whole("min_size", self.min_size, 1)
        check_whole("max_bins", self.max_bins, 2)
        if not isinstance(self.in_degree, bool | np.bool_):
            raise InputError(f"in_degree must be True or False, not {self.in_degree!r}.")
        fixed = {"criterion": "in_sample", "normalize": "variance", "variance": "cluster"}
        params = self.get_params() | fixed | {"effects": "net", "report": EFFECTS}
        return settings_from(params, seed, cells)

    def _costs(self, experiment: Experiment) -> Tensor:
        if self.cost is None:
            return torch.ones_like(experiment.study.outcome, dtype=torch.float64)
        if isinstance(self.cost, str) and self.cost == UNSAVED_COST:
            raise InputError(
                "A saved policy does not keep each unit's cost. Give them again with set_params."
            )
        cost = experiment.table.numbers(self.cost, "cost")
        experiment.table.refuse(cost < 0, self.cost, "cost", "is negative", "Correct it")
        if not cost.any():
            raise InputError("The cost is 0 for every unit. Correct it, or leave it out.")
        return cost

    def fit(self, experiment: Experiment, *, discovery: Sequence[Any] | None = None) -> Self:
        """Choose the rule on some clusters, and value it on the others.

        Args:
            experiment: the data.
            discovery: the labels of the clusters to choose on, in place of a random draw.

        Example:
            >>> policy = nct.NetworkPolicyTree(budget=0.25).fit(nct.simulate(clusters=12)[0])
            >>> len(policy.estimation_clusters_)
            6
        """
        _check_design(experiment)
        settings = self.settings(draw_seed("random_state", self.random_state))
        cost = self._costs(experiment)
        data = with_candidates(experiment, bool(self.in_degree))
        aims = dataclasses.replace(settings, effects=(as_effect("net"), Cost(cost)), weights=(1, 0))
        engine = prepare_experiment(data, aims, self.outcome_model)
        chosen = None if discovery is None else [chosen_clusters(discovery, data.clusters)]
        plan = honest_plan(engine.sample, chosen, self.discovery_fraction, True, settings.seed)
        search = BudgetSearch(float(self.budget))
        with torch.inference_mode():
            found, held_out = split_rows(engine.sample, plan)
            estimator = engine.estimator(found, engine.outcome_model)
            fitted = fit_on_rows(engine, found, held_out, estimator, plan.number, search)
            position = arange_like(len(data), cost)
            leaf = fitted.nodes.leaves(data.study.covariates, position, torch.zeros_like(position))
            scores = Scorer(engine.targets, estimator, found).scores(Groups(1, found.tree))
            by_node = self._allocate(scores.psi, found, leaf, cost, len(fitted.tree))
            price = cost * (1 if data.study.survey_weight is None else data.study.survey_weight)
            with experiment.explaining():
                rivals, value, far = value_of_rule(
                    held_out, estimator, self.variance, take(by_node["probability"], leaf), price
                )

        record: dict[str, Any] = name_sides(
            torch.cat([plan.discovery, plan.estimation]), data.clusters
        )
        warnings = (
            data.warnings
            + fit_findings(engine)
            + far
            + few_clusters(len(record["estimation_clusters"]))
        )
        for text in warnings:
            warn(text)
        figures = by_node | {name: getattr(value, name)[0] for name in FIGURES}
        record |= {"against": rivals} | {name: encode_tensor(own) for name, own in figures.items()}
        study = data.study
        fitted = dataclasses.replace(fitted, nodes=covering(fitted.nodes, study.covariates, leaf))
        result = PolicyResult(fitted, study.schema, settings, study.outcome.dtype, tuple(warnings))
        self.adopt(result, self.get_params(), record, [])
        self.notes_ = [self.verdict(), *warnings]
        return self

    def _allocate(
        self, scores: Tensor, found: Rows, leaf: Tensor, cost: Tensor, nodes: int
    ) -> dict[str, Tensor]:
        """Leaves are ranked on the discovery clusters. The budget is spent on all the units."""
        weight = found.sample.study.survey_weight
        weight = torch.ones_like(cost) if weight is None else weight
        share = sum_by(weight, leaf, nodes) / weight.sum()
        cost_share = sum_by(weight * cost, leaf, nodes) / (weight @ cost)
        gain, spent = sum_by(scores, take(leaf, found.position), nodes)
        probability = allocate(gain, spent, cost_share, float(self.budget))
        return {"share": share, "cost_share": cost_share, "probability": probability}
