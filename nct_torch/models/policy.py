"""The policy tree: a short rule for whom to treat within a budget."""

import dataclasses
from collections.abc import Sequence
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, Self
from warnings import catch_warnings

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
from nct_torch.errors import DataWarning, Finding, InputError, warn
from nct_torch.estimation.diagnostics import few_clusters
from nct_torch.estimation.estimates import Note, note_column
from nct_torch.estimation.groups import variance_used
from nct_torch.estimation.inference import inference_columns
from nct_torch.estimation.rollouts import Rollout
from nct_torch.inputs.containers import as_table
from nct_torch.inputs.labels import to_numpy
from nct_torch.io.saved_checks import require
from nct_torch.io.saving import decode_tensor, encode_tensor
from nct_torch.models.base import Model
from nct_torch.policy.rules import (
    check_design_allows_rule,
    fit_rule,
    search_settings,
    with_in_degree,
)
from nct_torch.policy.value import BASELINES
from nct_torch.report.policy_report import PolicyPresentation
from nct_torch.report.result import Result
from nct_torch.tree.fitting import fit_findings, prepare_experiment
from nct_torch.tree.planning import chosen_clusters, honest_plan, name_sides
from nct_torch.tree.settings import Settings, settings_from

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_EFFECTS = ("direct", "sent", "net")
_NODE_FIELDS = ("share", "cost_share", "probability")
_VALUE_FIELDS = ("estimate", "std_error", "df", "note")
_UNSAVED_COST = "<values>"  # A saved fit has this text in place of an array of costs.


@dataclasses.dataclass(frozen=True)
class PolicyResult(Result):
    """The result of a policy tree. It adds `in_degree` to new experiments if the fit used it."""

    def _as_in_fit(self, units: Any) -> Any:
        if not isinstance(units, Experiment):
            return units
        return with_in_degree(units, IN_DEGREE in self.schema.names)

    def check_fitted_on(self, experiment: Any, purpose: str) -> None:
        super().check_fitted_on(self._as_in_fit(experiment), purpose)

    def read(self, units: Any) -> tuple[Tensor, pd.Index]:
        units = self._as_in_fit(units)
        if isinstance(units, Experiment):
            columns = units.study.schema.names
        else:
            table = as_table(units)
            columns = self.schema.names if table is None else table.columns
        if IN_DEGREE not in columns and IN_DEGREE in [self.schema.names[k] for k in self.used]:
            raise InputError(
                f"The rule uses {IN_DEGREE}, how many named each unit, and these units lack it. "
                "Add that column, give an Experiment with their network (its treatment and "
                "outcome may be None), or fit again with in_degree=False."
            )
        return super().read(units)


class NetworkPolicyTree(Model):
    """Find whom to treat within a budget, counting the gains of their friends too.

    The tree is grown on the discovery clusters. It splits by the `net` effect of treating a unit,
    which is the effect on that unit plus the effect on those who named it. The budget goes to the
    best leaves, and the rule's gain is estimated on the other clusters. The experiment must have a
    Bernoulli design, and no ties between clusters.

    Args:
        budget: the share of the units that can be treated. With `cost`, a share of the total cost.
        cost: the known cost of treating each unit, as a column's name or a value per unit.
        in_degree: whether the rule may use how many people named a unit. Turn this off if you will
            not know the network when you apply the rule.
        estimator: as for `NetworkCausalTree`.
        variance: the variance estimator for `value`. The leaves' effects always use "cluster".
        max_depth: the largest number of conditions that define a group.
        min_size: a leaf needs this many treated and this many untreated discovery units.
        max_bins: a covariate with more distinct values than this is cut at quantiles.
        discovery_fraction: the share of the clusters that the rule is chosen on.
        outcome_model: as for `NetworkCausalTree`.
        random_state: the seed for drawing the discovery clusters.

    Attributes:
        discovery_clusters_: the labels of the clusters that the rule was chosen on.
        estimation_clusters_: the labels of the clusters that its value was measured on.
        notes_: the `verdict`, followed by the fit's warnings.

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
            raise InputError(f"`in_degree` must be True or False, not {self.in_degree!r}.")
        fixed = {"criterion": "in_sample", "normalize": "variance", "variance": "cluster"}
        params = self.get_params() | fixed | {"effects": "net", "report": _EFFECTS}
        return settings_from(params, seed, cells)

    def _costs(self, experiment: Experiment) -> Tensor:
        if self.cost is None:
            return torch.ones_like(experiment.study.outcome, dtype=torch.float64)
        if isinstance(self.cost, str) and self.cost == _UNSAVED_COST:
            raise InputError(
                "A saved policy does not keep the units' costs. Give them again with set_params."
            )
        cost = experiment.table.numbers(self.cost, "cost")
        experiment.table.refuse(cost < 0, self.cost, "cost", "is negative", "Correct it")
        if not cost.any():
            raise InputError("The cost is 0 for every unit. Correct it, or leave it out.")
        return cost

    def fit(self, experiment: Experiment, *, discovery: Sequence[Any] | None = None) -> Self:
        """Choose the rule on some clusters, and measure its value on the others.

        Args:
            experiment: the data.
            discovery: the labels of the clusters to choose the rule on, instead of a random draw.

        Example:
            >>> policy = nct.NetworkPolicyTree(budget=0.25).fit(nct.simulate(clusters=12)[0])
            >>> len(policy.estimation_clusters_)
            6
        """
        check_is_experiment(experiment)
        check_design_allows_rule(experiment)
        settings = self.settings(draw_seed("random_state", self.random_state))
        cost = self._costs(experiment)
        data = with_in_degree(experiment, bool(self.in_degree))
        context = prepare_experiment(data, search_settings(settings, cost), self.outcome_model)
        chosen = None if discovery is None else [chosen_clusters(discovery, data.clusters)]
        plan = honest_plan(context.sample, chosen, self.discovery_fraction, True, settings.seed)
        variance = variance_used(data, [Rollout(1, 0)], self.variance)
        with experiment.explaining():
            rule = fit_rule(context, plan, float(self.budget), cost, variance)

        sides = name_sides(torch.cat([plan.discovery, plan.estimation]), data.clusters)
        warnings = data.warnings + fit_findings(context) + rule.warnings
        warnings += few_clusters(len(sides["estimation_clusters"]))
        for finding in warnings:
            warn(finding)
        record: dict[str, Any] = sides | {"against": rule.baselines}
        record |= {name: encode_tensor(getattr(rule, name)) for name in _NODE_FIELDS}
        record |= {name: encode_tensor(getattr(rule.value, name)[0]) for name in _VALUE_FIELDS}
        dtype = data.study.outcome.dtype
        result = PolicyResult(rule.tree, data.study.schema, settings, dtype, tuple(warnings))
        self.adopt(result, self.get_params() | {"variance": variance}, record, [])
        self.notes_ = [Finding("verdict", self.verdict().removesuffix(".")), *warnings]
        return self

    def _record(self) -> dict[str, Any]:
        return self._stored

    def _restore(self, record: dict[str, Any]) -> None:
        def read(names: Sequence[str], length: int) -> SimpleNamespace:
            arrays = {name: to_numpy(decode_tensor(record[name])) for name in names}
            for name, array in arrays.items():
                kind = "i" if name == "note" else "f"
                require(array.dtype.kind == kind and array.shape == (length,), f"{name} is invalid")
            return SimpleNamespace(**arrays)

        self._stored = record
        self.discovery_clusters_: list[Any] = record["discovery_clusters"]
        self.estimation_clusters_: list[Any] = record["estimation_clusters"]
        self._against: list[str] = record["against"]
        require(self._against in (list(BASELINES), list(BASELINES[:2])), "a baseline is unknown")
        require(self.result.effects == _EFFECTS, "the effects are not those of a policy")
        require(len(self.result.fitted.trees.size) == 1, "there is more than one tree")
        self._nodes = read(_NODE_FIELDS, len(self.result.fitted.tree))
        self._value = read(_VALUE_FIELDS, len(self._against))
        for name, shares in vars(self._nodes).items():
            most = 1 if name == "probability" else 1 + 1e-9
            require(((shares >= 0) & (shares <= most)).all(), f"a {name} is out of range")
        require(np.isin(self._value.note, list(Note)).all(), "a note is out of range")

    def apply(self, X: Any) -> np.ndarray:
        """Return the leaf of each row, as numbered in `summary`.

        Args:
            X: a table with the covariates' columns, an array, or an Experiment.

        Example:
            >>> experiment = nct.simulate()[0]
            >>> policy = nct.NetworkPolicyTree(budget=0.25).fit(experiment)
            >>> set(policy.apply(experiment)) == set(policy.summary().node)
            True
        """
        return self.result.route(X)[0]

    def predict(self, X: Any) -> pd.Series:
        """Return each row's probability of treatment under the rule.

        Args:
            X: as for `apply`. If the rule uses `in_degree`, a table needs that column.

        Example:
            >>> experiment = nct.simulate(true_effects={"treatment": 2})[0]
            >>> policy = nct.NetworkPolicyTree(budget=0.25, random_state=0).fit(experiment)
            >>> round(float(policy.predict(experiment).mean()), 6)
            0.25
        """
        leaf, index = self.result.route(X)
        return pd.Series(self._nodes.probability[leaf], index=index, name="probability")

    def summary(self) -> pd.DataFrame:
        """Return a row for each leaf, in decreasing order of its `probability` of treatment.

        `share` is the leaf's share of the units. Treating one of them has a `direct` effect on that
        unit and a `sent` effect on those who named it, and `net` is their sum. These are measured
        on the held-out clusters, with everyone else treated as in the experiment.

        Example:
            >>> policy = nct.NetworkPolicyTree(budget=0.25).fit(nct.simulate()[0])
            >>> list(policy.summary())[:5]
            ['node', 'rule', 'share', 'probability', 'direct']
        """
        view = self.result.view
        leaves = np.flatnonzero(view.is_leaf)
        leaves = leaves[np.argsort(-self._nodes.probability[leaves], kind="stable")]
        columns = {
            "node": leaves,
            "rule": [view.rules[node] for node in leaves],
            "share": self._nodes.share[leaves],
            "probability": self._nodes.probability[leaves],
        }
        for number, effect in enumerate(view.effects):
            columns[effect] = view.estimates.estimate[leaves, number]
            columns[f"{effect}_std_error"] = view.estimates.std_error[leaves, number]
        if self.fit_params["cost"] is not None:
            columns["cost_share"] = self._nodes.cost_share[leaves]
        return pd.DataFrame(columns | {"n_estimation": view.estimates.n[leaves]})

    def value(self, level: float = 0.95) -> pd.DataFrame:
        """Estimate how much the rule raises the mean outcome, with a row for each baseline.

        The column `against` names the baseline. `"random"` and `"most_named"` treat as many units
        as the rule (or spend as much), chosen at random or by highest in-degree. `"nobody"` treats
        no one. A baseline that is too far from what the experiment tried, such as treating nobody
        in a dense network, gets a `note` and no estimate.

        Args:
            level: the confidence level.

        Example:
            >>> policy = nct.NetworkPolicyTree(budget=0.25).fit(nct.simulate()[0])
            >>> policy.value().against.tolist()
            ['random', 'nobody', 'most_named']
        """
        check_share("level", level)
        self.result  # noqa: B018  (This raises an error if the policy is not fitted.)
        columns = inference_columns(self._value, level)
        table = pd.DataFrame({"against": self._against} | columns)
        too_far = (self._value.note == Note.THIN_CELL) & (table["against"] != "random")
        table.loc[too_far, list(columns)] = np.nan
        return table.assign(note=note_column(self._value))

    def gain_curve(
        self, experiment: Experiment, *, budgets: Sequence[float] | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Refit the rule at each budget on the same discovery clusters, and return its `value`.

        The columns `spent` and `treated` are the shares of total cost spent and of units treated.

        Args:
            experiment: the experiment that the rule was fitted on.
            budgets: the budgets to try. The default is 0.1, 0.2, ..., 0.9, and this fit's budget.
            level: the confidence level of each interval on its own.

        Example:
            >>> experiment = nct.simulate()[0]
            >>> policy = nct.NetworkPolicyTree(budget=0.25).fit(experiment)
            >>> policy.gain_curve(experiment, budgets=[0.2, 0.4]).budget.unique().tolist()
            [0.2, 0.4]
        """
        self.result.check_fitted_on(experiment, "gain_curve")
        params: dict[str, Any] = self.fit_params | {"random_state": self.random_state_}
        # A loaded fit has no costs and no outcome model, so use those given to `set_params`.
        if isinstance(params["cost"], str) and params["cost"] == _UNSAVED_COST:
            params["cost"] = self.cost
        if isinstance(params["outcome_model"], str):
            params["outcome_model"] = self.outcome_model
        if budgets is None:
            budgets = sorted({*(tenths / 10 for tenths in range(1, 10)), params["budget"]})
        if np.ndim(budgets) != 1 or not len(budgets):
            raise InputError(f"`budgets` must be a list such as [0.2, 0.4], not {budgets!r}.")
        tables = []
        for budget in budgets:
            policy = type(self)(**params).set_params(budget=budget)
            with catch_warnings(action="ignore", category=DataWarning):  # `fit` already warned.
                policy.fit(experiment, discovery=self.discovery_clusters_)
            leaves = policy.summary()
            treated = float(leaves["share"] @ leaves["probability"])
            spent = float(leaves.get("cost_share", leaves["share"]) @ leaves["probability"])
            tables.append(policy.value(level).assign(budget=budget, spent=spent, treated=treated))
        table = pd.concat(tables, ignore_index=True)
        return table[["budget", "spent", "treated", *table.columns[:-3]]]

    def rule(self) -> str:
        """Return the rule as one sentence. Its percentage is rounded; `summary` has it in full.

        Example:
            >>> effects = {"treatment": lambda x: 3 * x.x1}
            >>> experiment = nct.simulate(clusters=40, true_effects=effects)[0]
            >>> policy = nct.NetworkPolicyTree(budget=0.25, max_depth=1, random_state=0)
            >>> policy.fit(experiment).rule()
            'Treat a random 49% of those with x1 = 1.'
        """
        return self.presentation().rule

    def verdict(self, level: float = 0.95) -> str:
        """Return one sentence on whether the rule beats random allocation.

        Args:
            level: the confidence level of the interval that decides it.

        Example:
            >>> experiment = nct.simulate(true_effects={"treatment": 2})[0]
            >>> nct.NetworkPolicyTree(budget=0.25, max_depth=0).fit(experiment).verdict()
            'The rule treats all alike, so it is not shown to beat random allocation.'
        """
        return self.presentation(level=level).verdict()

    def plot(self, *, level: float = 0.95, ax: "Axes | None" = None) -> "Axes":
        """Draw a bar for each leaf's share of the units, with the treated part in colour.

        Args:
            level: the confidence level of the interval in the caption.
            ax: the matplotlib axes to draw on. By default, new axes are made.

        Example:
            >>> policy = nct.NetworkPolicyTree(budget=0.25).fit(nct.simulate(clusters=10)[0])
            >>> policy.plot().figure.savefig("rule.pdf")
        """
        return self.presentation(level=level).plot(ax)

    def plot_gain(
        self,
        experiment: Experiment,
        *,
        against: str = "random",
        budgets: Sequence[float] | None = None,
        level: float = 0.95,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw the `gain_curve` against one baseline, with its intervals.

        Args:
            experiment: as for `gain_curve`.
            against: `"random"`, `"nobody"` or `"most_named"`, as in `value`.
            budgets: as for `gain_curve`.
            level: as for `gain_curve`.
            ax: as for `plot`.

        Example:
            >>> policy = nct.NetworkPolicyTree(budget=0.25).fit(experiment := nct.simulate()[0])
            >>> policy.plot_gain(experiment, budgets=[0.25, 0.5]).figure.savefig("gain.png")
        """
        presentation = self.presentation(experiment, level=level)
        presentation.check_rival(against)
        curve = self.gain_curve(experiment, budgets=budgets, level=level)
        return presentation.plot_gain(curve, against, ax)

    def presentation(
        self, experiment: Experiment | None = None, **options: Any
    ) -> PolicyPresentation:
        """Return the object that writes this fit's reports. It is not part of the public API."""
        return PolicyPresentation(self, experiment, **options)

    def heading(self) -> str:
        return self.presentation().heading()

    def __str__(self) -> str:
        return str(self.presentation()) if self.__sklearn_is_fitted__() else repr(self)

    def _repr_html_(self) -> str | None:
        return self.presentation().notebook() if self.__sklearn_is_fitted__() else None
