"""The Network Causal Forest."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nct_torch._options import (
    Criterion,
    Estimator,
    Normalize,
    Variance,
    check_share,
    check_whole,
    draw_seed,
)
from nct_torch.data.experiment import Experiment, check_is_experiment
from nct_torch.design.exposure import Cell
from nct_torch.errors import InputError, warn
from nct_torch.forest.calibration import ForestCheck
from nct_torch.forest.ensemble import (
    BAG_SIZE,
    Ensemble,
    RatioTerms,
    make_ensemble,
    predict_effects,
    rank_predictions,
)
from nct_torch.forest.training import (
    check_forest_size,
    check_supported,
    cross_cluster_notes,
    fit_forest,
    forest_warnings,
    one_stage_notes,
    plan_forest,
)
from nct_torch.inputs.labels import locate, to_numpy
from nct_torch.io.saved_checks import check_forest_record
from nct_torch.io.saving import decode_tensor, encode_tensor
from nct_torch.kernels.random import seed_key
from nct_torch.kernels.tensors import map_fields
from nct_torch.models.base import Model
from nct_torch.report.forest_report import ForestPresentation
from nct_torch.report.result import Result
from nct_torch.tree.fitting import fit_findings, prepare_experiment
from nct_torch.tree.settings import Effects, Settings, settings_from

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class NetworkCausalForest(Model):
    """Predict each unit's effects with honest trees that each use half of the clusters.

    Args:
        effects: the effects that the splits aim at, as for `NetworkCausalTree`.
        report: the effects to predict. By default they are those in `effects`.
        n_trees: the number of trees, a multiple of 5. Trees come in bags of 5 that use the same
            random half of the clusters, and the intervals come from the spread between bags. With
            several stages, each stage has `n_trees` / 2 trees, but at least min(100, `n_trees`).
        stages: the number of forests that are added up, each fitted to the residuals of the earlier
            ones. Stages remove most of a forest's bias toward the average effect. With "auto",
            the number is chosen from the data.
        covariate_fraction: the share of the covariates that is drawn at random for each node.
        criterion: as for a tree, but "score" is not allowed. Averaging over trees removes noise, so
            the default has no variance penalty.
        normalize: as for a tree.
        estimator: as for a tree.
        variance: the variance estimator that the honest criteria and `sorted_groups` use.
        max_depth: the greatest depth of the final stage's trees. Earlier trees stop at depth 4.
        min_size: the smallest number of discovery units that a leaf needs in every required cell.
        max_bins: a covariate with more distinct values than this is cut at quantiles.
        discovery_fraction: the share of a tree's clusters that its splits are chosen on.
        outcome_model: as for a tree.
        random_state: the seed for drawing each tree's clusters and covariates.

    Attributes:
        random_state_: the seed that was used. Pass it as `random_state` to repeat the fit.
        stages_: the average number of stages. With "auto", each bag of trees chooses its own.
        notes_: the fit's warnings and notes.

    Example:
        >>> experiment = nct.simulate(true_effects={"treatment": lambda x: 2 * x.x1})[0]
        >>> forest = nct.NetworkCausalForest(n_trees=20, random_state=0).fit(experiment)
        >>> forest.importance().covariate[0]
        'x1'
    """

    KIND = "forest"
    _terms: RatioTerms | None = None  # Forests from earlier releases have none.

    def __init__(
        self,
        *,
        effects: Effects = None,
        report: Any = None,
        n_trees: int = 500,
        stages: int | Literal["auto"] = "auto",
        covariate_fraction: float = 0.7,
        criterion: Criterion = "in_sample",
        normalize: Normalize = "variance",
        estimator: Estimator = "hajek",
        variance: Variance = "pairwise",
        max_depth: int = 10,
        min_size: int = 2,
        max_bins: int | None = 64,
        discovery_fraction: float = 0.5,
        outcome_model: Any = None,
        random_state: int | None = None,
    ):
        self.effects = effects
        self.report = report
        self.n_trees = n_trees
        self.stages = stages
        self.covariate_fraction = covariate_fraction
        self.criterion = criterion
        self.normalize = normalize
        self.estimator = estimator
        self.variance = variance
        self.max_depth = max_depth
        self.min_size = min_size
        self.max_bins = max_bins
        self.discovery_fraction = discovery_fraction
        self.outcome_model = outcome_model
        self.random_state = random_state

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickle. Forests that the first release pickled have one stage."""
        super().__setstate__({"stages": 1} | state)
        if "_in_bag" in state and "_chain" not in state:
            self.fit_params = self.fit_params | {"stages": 1}
            self._chain = self._result.fitted.trees.size[:0]
            self.stages_ = 1.0

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> Self:
        return super().from_stored(stored | {"options": {"stages": 1} | stored["options"]})

    def settings(self, seed: int, cells: Sequence[Cell] | None = None) -> Settings:
        check_forest_size(self.n_trees, self.stages)
        check_supported(self.criterion, self.effects, self.report)
        check_share("covariate_fraction", self.covariate_fraction, one=True)
        check_share("discovery_fraction", self.discovery_fraction)
        params = self.get_params()
        if self.report is None:
            params["report"] = settings_from(params, seed, cells).effects
        return settings_from(
            params, seed, cells, covariate_fraction=self.covariate_fraction, std_errors=False
        )

    def fit(self, experiment: Experiment) -> Self:
        """Fit the forest.

        Args:
            experiment: the data, with at least 4 clusters.

        Example:
            >>> nct.NetworkCausalForest(n_trees=10, stages=2).fit(nct.simulate()[0]).stages_
            2.0
        """
        check_is_experiment(experiment)
        seed = draw_seed("random_state", self.random_state)
        settings = self.settings(seed, experiment.required_cells)
        context = prepare_experiment(experiment, settings, self.outcome_model, many_trees=True)
        stage_notes = [] if self.stages == 1 else one_stage_notes(context)
        stages = 1 if stage_notes else None if self.stages == "auto" else self.stages

        study = experiment.study
        key = seed_key(settings.seed, study.device)
        plan = plan_forest(context.sample, self.n_trees, stages != 1, self.discovery_fraction, key)
        kept_notes = cross_cluster_notes(context, plan)
        forest = fit_forest(context, plan, stages, key)

        warnings = experiment.warnings + fit_findings(context) + forest_warnings(context, forest)
        for finding in warnings + (stage_notes if self.stages != "auto" else []):
            warn(finding)
        result = Result(forest.trees, study.schema, settings, study.outcome.dtype, tuple(warnings))
        record = {"clusters": experiment.clusters, "in_bag": forest.in_bag}
        record |= {"chain": forest.earlier_chain, **vars(forest.terms)}
        notes = [*stage_notes, *experiment.notes, *kept_notes, *warnings]
        return self.adopt(result, self.get_params(), record, notes)

    def _record(self) -> dict[str, Any]:
        tensors = {"in_bag": self._in_bag, "chain": self._chain}
        tensors |= vars(self._terms) if self._terms else {}
        encoded = {name: encode_tensor(tensor) for name, tensor in tensors.items()}
        return {"clusters": self._clusters} | encoded

    def _restore(self, record: dict[str, Any]) -> None:
        """Set the fitted attributes from `record`, whose tensors may still be in JSON form."""
        fitted = self._result.fitted
        tensors = {"chain": fitted.trees.size[:0]} | {
            name: value if isinstance(value, Tensor) else decode_tensor(value)
            for name, value in record.items()
            if name != "clusters"
        }
        check_forest_record(tensors, fitted, len(record["clusters"]), BAG_SIZE)
        self._clusters = record["clusters"]
        self._in_bag, self._chain = tensors.pop("in_bag"), tensors.pop("chain")
        self._terms = RatioTerms(**tensors) if tensors else None
        self.stages_ = len(fitted.trees.size) / (len(self._in_bag) * BAG_SIZE)

    def _ensemble(self) -> Ensemble:
        return make_ensemble(self.result.fitted, self._terms, self._chain, self._in_bag)

    def _cluster_numbers(self, experiment: Any, purpose: str) -> Tensor:
        """Return the number that the fit gave each unit's cluster, in the user's row order."""
        self.result.check_fitted_on(experiment, purpose)
        if ((numbers := locate(experiment.clusters, self._clusters)) < 0).any():
            raise InputError(f"{purpose} needs the clusters' labels as they were in the fit.")
        return torch.as_tensor(numbers[to_numpy(experiment.cluster)], device=self._in_bag.device)

    def _estimate(self, units: Any, out_of_bag: bool) -> tuple[np.ndarray, np.ndarray, pd.Index]:
        covariates, index = self.result.read(units)
        if not out_of_bag:
            cluster = self._chain.new_full((len(index),), len(self._clusters))
        elif isinstance(units, Experiment):
            cluster = self._cluster_numbers(units, "out_of_bag")
        else:
            raise InputError(
                "Out-of-bag predictions need the Experiment that the forest was fitted on."
            )
        estimate, std_error = predict_effects(self._ensemble(), covariates, cluster)
        return to_numpy(estimate), to_numpy(std_error), index

    def predict(self, X: Any, *, out_of_bag: bool = False) -> pd.DataFrame:
        """Return the predicted effects of each row, with a column for each effect.

        Args:
            X: as for `NetworkCausalTree.apply`.
            out_of_bag: whether each unit is predicted only by the trees that never saw its cluster.
                `X` must then be the experiment that the forest was fitted on.

        Example:
            >>> forest = nct.NetworkCausalForest(n_trees=10).fit(experiment := nct.simulate()[0])
            >>> list(forest.predict(experiment))
            ['treatment', 'spillover']
        """
        estimate, _, index = self._estimate(X, out_of_bag)
        return pd.DataFrame(estimate, index=index, columns=list(self._result.effects))

    def intervals(self, X: Any, *, level: float = 0.95, out_of_bag: bool = False) -> pd.DataFrame:
        """Return an estimate and an interval for each row of `X` and each effect.

        The column `row` holds a DataFrame's index, or a unit's id. The intervals allow for noise
        but not for smoothing bias. They can therefore be too narrow at the extremes of the
        covariates, near a jump in the effect, and with few clusters or one stage.

        Args:
            X: as for `predict`.
            level: the confidence level.
            out_of_bag: as for `predict`.

        Example:
            >>> forest = nct.NetworkCausalForest(n_trees=10).fit(experiment := nct.simulate()[0])
            >>> len(forest.intervals(experiment.covariates[:3]))
            6
        """
        check_share("level", level)
        estimate, std_error, index = self._estimate(X, out_of_bag)
        df = np.full_like(std_error, np.inf)
        return self._result.by_unit(X, index, estimate, std_error, df, level)

    def _check(self, experiment: Experiment, purpose: str) -> ForestCheck:
        """Rank the units by out-of-bag prediction, for `sorted_groups` and `calibration`."""
        cluster = self._cluster_numbers(experiment, purpose)
        device, settings = cluster.device, self.result.settings
        ranks = rank_predictions(
            self._ensemble(),
            experiment.study.covariates.to(device),
            cluster[torch.as_tensor(experiment.order, device=device)],
            experiment.sample.for_population(settings.population).unit.to(device),
        )
        ranks = map_fields(lambda values: values.to(experiment.study.device), ranks)
        model = self.fit_params["outcome_model"]
        # A loaded fit has only a description of its outcome model. Use the one from `set_params`.
        if isinstance(model, str):
            model = self.outcome_model
        return ForestCheck(experiment, settings, model, ranks)

    def sorted_groups(
        self, experiment: Experiment, groups: int = 4, *, level: float = 0.95
    ) -> pd.DataFrame:
        """Sort the units into groups by their predicted effect, and estimate the effect in each.

        The units are sorted separately for each effect, by out-of-bag predictions. The column
        `predicted` is a group's mean prediction. The other columns are those of
        `nct.estimate_effects`, with the forest's estimator and variance. Units with equal
        predictions share a group, so a group can be empty.

        Args:
            experiment: the experiment that the forest was fitted on.
            groups: the number of groups. They are of about equal size, and group 1 has the lowest
                predictions.
            level: the confidence level.

        Example:
            >>> experiment = nct.simulate(true_effects={"treatment": lambda x: 2 * x.x1})[0]
            >>> forest = nct.NetworkCausalForest(effects="treatment", n_trees=80, random_state=0)
            >>> forest.fit(experiment).sorted_groups(experiment, 2).estimate.round().abs().tolist()
            [0.0, 2.0]
        """
        check_whole("groups", groups, 2)
        check_share("level", level)
        return _with_warnings(self._check(experiment, "sorted_groups").sorted_groups(groups, level))

    def calibration(self, experiment: Experiment, *, level: float = 0.95) -> pd.DataFrame:
        """Test whether the out-of-bag predictions track the effects, with a row for each effect.

        `estimate` is the slope of the measured effects on the predictions. It is 1 if the
        predictions vary by the right amount, above 1 if they vary too little, and 0 if they are
        noise. `p_value` is one-sided against a slope of 0, so it tests whether the forest has found
        any heterogeneity.

        Args:
            experiment: the experiment that the forest was fitted on.
            level: the confidence level of the slope's interval.

        Example:
            >>> experiment = nct.simulate(true_effects={"treatment": lambda x: 2 * x.x1})[0]
            >>> forest = nct.NetworkCausalForest(n_trees=80, random_state=0).fit(experiment)
            >>> (forest.calibration(experiment).p_value < 0.001).tolist()
            [True, False]
        """
        check_share("level", level)
        return _with_warnings(self._check(experiment, "calibration").calibration(level))

    def plot_groups(
        self, experiment: Experiment, groups: int = 4, *, level: float = 0.95, ax: Any = None
    ) -> "Axes":
        """Plot the sorted groups' measured effects and intervals beside their mean predictions.

        Args:
            experiment: as for `sorted_groups`.
            groups: as for `sorted_groups`.
            level: the confidence level.
            ax: the matplotlib axes to draw on. By default, new axes are made.

        Example:
            >>> forest = nct.NetworkCausalForest(n_trees=80).fit(experiment := nct.simulate()[0])
            >>> forest.plot_groups(experiment).figure.savefig("groups.png")
        """
        table = self.sorted_groups(experiment, groups, level=level)
        effects = self.result.settings.report
        return self.presentation(experiment, level=level, effects=effects).plot_groups(table, ax)

    def presentation(
        self, experiment: Experiment | None = None, **options: Any
    ) -> ForestPresentation:
        """Return the object that writes this fit's reports. It is not part of the public API."""
        return ForestPresentation(self, experiment, self._check, **options)

    def heading(self) -> str:
        trees = len(self.result.fitted.trees.size)
        stages = "" if self.stages_ == 1 else f" in about {round(self.stages_)} stages"
        return (
            f"Network causal forest of {trees:,} trees{stages} on {len(self._clusters):,} "
            f"clusters, with {self.result.estimator} estimates"
        )

    def importance(self) -> pd.DataFrame:
        """Return each covariate's share of the gains of all the splits, largest first.

        With several stages, a split's gain is its contribution to the variance of the predictions.
        With one stage, it is the gain in the criterion divided by (depth + 1)², because deep splits
        mostly fit noise.

        Example:
            >>> forest = nct.NetworkCausalForest(n_trees=10).fit(nct.simulate()[0])
            >>> list(forest.importance())
            ['covariate', 'importance']
        """
        nodes = self.result.view.nodes
        names = self.feature_names_in_
        by_node = nodes.gain if self.stages_ > 1 else nodes.gain / (nodes.depth + 1) ** 2
        gain = np.bincount(nodes.feature, by_node, minlength=len(names))[: len(names)].clip(0)
        table = pd.DataFrame({"covariate": names, "importance": gain / (gain.sum() or 1)})
        return table.sort_values("importance", ascending=False, kind="stable", ignore_index=True)


def _with_warnings(table: pd.DataFrame) -> pd.DataFrame:
    for finding in table.attrs["warnings"]:
        warn(finding)
    return table
