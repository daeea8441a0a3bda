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
from nct_torch.forest.bags import check_size, forest_plan, kept_share, one_stage_because
from nct_torch.forest.calibration import ForestCheck
from nct_torch.forest.ensemble import Ensemble
from nct_torch.forest.stages import StagedFit
from nct_torch.inputs.labels import locate, to_numpy
from nct_torch.io.saved_checks import check_bags
from nct_torch.io.saving import decode_tensor, encode_tensor
from nct_torch.kernels.random import seed_key
from nct_torch.models.base import Model
from nct_torch.report.forest_report import ForestPresentation
from nct_torch.report.result import Result
from nct_torch.tree.fitting import engine_for, fit_shared, fit_warnings
from nct_torch.tree.settings import Effects, Settings, settings_from

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NO_SPLIT = (
    "No tree found a split, so all units get the same effects. Lower min_size, or add covariates."
)


class NetworkCausalForest(Model):
    """Each unit's effects, averaged over honest trees that each see half of the clusters.

    Args:
        effects: what the splits aim at, as for `NetworkCausalTree`.
        report: the effects to predict; by default those in `effects`.
        n_trees: a multiple of 5; each 5 trees share one half of the clusters, which gives the
            intervals. With several stages, each has half as many, but 100 if there are that many.
        stages: how many forests are added up, each fitted to what the earlier ones left. That
            removes most of one forest's pull toward the mean. "auto" chooses from the data.
        covariate_fraction: the share of the covariates that each node may try, drawn anew for each.
        criterion: as for a tree. Averaging removes noise, so the default has no penalty.
        normalize: as for a tree.
        estimator: as for a tree.
        variance: for the honest criteria, and for `sorted_groups`.
        max_depth: of the last stage's trees. The earlier ones have at most 4 levels.
        min_size: the fewest discovery units of every required cell in a leaf.
        max_bins: a covariate with more distinct values is cut at quantiles.
        discovery_fraction: the share of a tree's clusters that its splits are chosen on.
        outcome_model: as for a tree.
        random_state: seeds the trees' clusters and covariates.

    Attributes:
        random_state_: the seed that was used, which repeats the fit.
        stages_: the number of stages. Each bag of trees chooses its own, and this is their mean.
        notes_: the fit's warnings and remarks.

    Example:
        >>> experiment = nct.simulate(true_effects={"treatment": lambda x: 2 * x.x1})[0]
        >>> forest = nct.NetworkCausalForest(n_trees=20, random_state=0).fit(experiment)
        >>> forest.importance().covariate[0]
        'x1'
    """

    KIND = "forest"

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
        """The first release had one stage."""
        super().__setstate__({"stages": 1} | state)
        if "_in_bag" in state and "_chain" not in state:
            self.fit_params = self.fit_params | {"stages": 1}
            self._restore({"clusters": self._clusters, "in_bag": encode_tensor(self._in_bag)})

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> Self:
        return super().from_stored(stored | {"options": {"stages": 1} | stored["options"]})

    def settings(self, seed: int, cells: Sequence[Cell] | None = None) -> Settings:
        check_size(self.n_trees, self.stages)
        check_share("covariate_fraction", self.covariate_fraction, one=True)
        check_share("discovery_fraction", self.discovery_fraction)
        params = self.get_params()
        if self.report is None:
            params["report"] = settings_from(params, seed, cells).effects
        return settings_from(
            params, seed, cells, covariate_fraction=self.covariate_fraction, std_errors=False
        )

    def fit(self, experiment: Experiment) -> Self:
        """Grow the forest.

        Args:
            experiment: the data, with at least 4 clusters.

        Example:
            >>> nct.NetworkCausalForest(n_trees=10, stages=2).fit(nct.simulate()[0]).stages_
            2.0
        """
        check_is_experiment(experiment)
        seed = draw_seed("random_state", self.random_state)
        settings = self.settings(seed, experiment.required_cells)
        engine = engine_for(experiment, settings, self.outcome_model, shared=True)
        study = experiment.study
        remarks = [] if self.stages == 1 else one_stage_because(engine)
        staged = self.stages != 1 and not remarks

        key = seed_key(settings.seed, study.device)
        plan, in_bag = forest_plan(
            engine.sample, self.n_trees, staged, self.discovery_fraction, key
        )
        kept = kept_share(engine, plan)
        record = {"clusters": experiment.clusters, "in_bag": encode_tensor(in_bag)}
        if staged:
            stages = None if self.stages == "auto" else self.stages
            fitted, chain = StagedFit(engine, plan, stages, key).fit()
            record["chain"] = encode_tensor(chain)
        else:
            fitted = fit_shared(engine, plan)

        warnings = fit_warnings(experiment, engine)
        if not fitted.nodes.left_offset.any():
            warnings.append(_NO_SPLIT)
        for text in warnings + (remarks if self.stages != "auto" else []):
            warn(text)
        result = Result(fitted, study.schema, settings, study.outcome.dtype, tuple(warnings))
        notes = [*remarks, *experiment.notes, *kept, *warnings]
        return self.adopt(result, self.get_params(), record, notes)

    def _record(self) -> dict[str, Any]:
        record = {"clusters": self._clusters, "in_bag": encode_tensor(self._in_bag)}
        return record | {"chain": encode_tensor(self._chain)}

    def _restore(self, record: dict[str, Any]) -> None:
        size = self._result.fitted.trees.size
        self._clusters = record["clusters"]
        self._in_bag: Tensor = decode_tensor(record["in_bag"]).to(size.device)
        self._chain = size.new_zeros(0)
        if "chain" in record:
            self._chain = decode_tensor(record["chain"]).to(size.device)
        check_bags(self._in_bag, self._chain, len(size), len(self._clusters))
        self.stages_ = len(size) / self._ensemble.chains

    @property
    def _ensemble(self) -> Ensemble:
        return Ensemble(self.result.fitted, self._in_bag, self._chain)

    def _clusters_of(self, experiment: Any, purpose: str) -> Tensor:
        """Each unit's cluster as the bags number them, in the user's order."""
        self.result.check_fitted_on(experiment, purpose)
        if ((known := locate(experiment.clusters, self._clusters)) < 0).any():
            raise InputError(f"{purpose} needs the clusters' labels as they were in the fit.")
        return torch.as_tensor(known[to_numpy(experiment.cluster)], device=self._in_bag.device)

    def _estimate(self, units: Any, out_of_bag: bool) -> tuple[np.ndarray, np.ndarray, pd.Index]:
        matrix, index = self.result.read(units)
        if not out_of_bag:
            cluster = self._chain.new_full((len(index),), len(self._clusters))
        elif isinstance(units, Experiment):
            cluster = self._clusters_of(units, "out_of_bag")
        else:
            raise InputError(
                "Out-of-bag predictions need the Experiment that the forest was fitted on."
            )
        estimate, error = self._ensemble.estimates(matrix, cluster)
        return to_numpy(estimate), to_numpy(error), index

    def predict(self, X: Any, *, out_of_bag: bool = False) -> pd.DataFrame:
        """Each row's effects, a column per effect.

        Args:
            X: as for `NetworkCausalTree.apply`.
            out_of_bag: a unit uses only the trees that never saw its cluster. `X` must then be
                the experiment that the forest was fitted on.

        Example:
            >>> forest = nct.NetworkCausalForest(n_trees=10).fit(experiment := nct.simulate()[0])
            >>> list(forest.predict(experiment))
            ['treatment', 'spillover']
        """
        estimate, _, index = self._estimate(X, out_of_bag)
        return pd.DataFrame(estimate, index=index, columns=list(self._result.effects))

    def intervals(self, X: Any, *, level: float = 0.95, out_of_bag: bool = False) -> pd.DataFrame:
        """A row for each row of `X` and effect: `row` is a DataFrame's index, or a unit's id.

        The intervals allow for noise. They cover too little where the stages leave some bias:
        at the covariates' extremes, beside a jump, and with few clusters or one stage.

        Args:
            X: as for `predict`.
            level: of the intervals.
            out_of_bag: as for `predict`.

        Example:
            >>> forest = nct.NetworkCausalForest(n_trees=10).fit(experiment := nct.simulate()[0])
            >>> len(forest.intervals(experiment.covariates[:3]))
            6
        """
        check_share("level", level)
        estimate, error, index = self._estimate(X, out_of_bag)
        return self._result.by_unit(X, index, estimate, error, np.full_like(error, np.inf), level)

    def _check(self, experiment: Experiment, purpose: str) -> ForestCheck:
        """What `sorted_groups` and `calibration` both rest on."""
        cluster = self._clusters_of(experiment, purpose)
        cluster = cluster[torch.as_tensor(experiment.order, device=cluster.device)]
        settings = self.result.settings
        counted = experiment.sample.for_population(settings.population).unit
        covariates = experiment.study.covariates.to(cluster.device)
        standing = self._ensemble.standing(covariates, cluster, counted.to(cluster.device))
        model = self.fit_params["outcome_model"]
        if isinstance(model, str):  # a saved fit's description, which set_params can replace
            model = self.outcome_model
        return ForestCheck(experiment, settings, model, standing)

    def sorted_groups(
        self, experiment: Experiment, groups: int = 4, *, level: float = 0.95
    ) -> pd.DataFrame:
        """The measured effects in groups of units, from the least predicted effect to the most.

        Each effect sorts the units by its own predictions, from trees that never saw their
        cluster. `predicted` is a group's mean prediction; the other figures are those of
        `estimate_effects`, with the forest's estimator and variance. Equal predictions share a
        group, so a group can be empty.

        Args:
            experiment: the one that the forest was fitted on.
            groups: their number. They are of about equal size, and numbered from 1.
            level: of the intervals.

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
        """Whether the out-of-bag predictions track the effects: a row per effect.

        `estimate` is the slope of the measured effects on the predictions: 1 if they differ by the
        right amount, above 1 if by too little, and 0 if they are noise. `p_value` is one-sided,
        against 0, so it tests whether there is any heterogeneity that the forest can find.

        Args:
            experiment: the one that the forest was fitted on.
            level: of the slope's interval.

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
        """Draw `sorted_groups`: measured effects with their intervals, beside the predicted ones.

        Args:
            experiment: as for `sorted_groups`.
            groups: as for `sorted_groups`.
            level: of the intervals.
            ax: matplotlib axes to draw on; by default new ones.

        Example:
            >>> forest = nct.NetworkCausalForest(n_trees=80).fit(experiment := nct.simulate()[0])
            >>> forest.plot_groups(experiment).figure.savefig("groups.png")
        """
        table = self.sorted_groups(experiment, groups, level=level)
        shown = self.presentation(experiment, level=level, effects=self.result.settings.report)
        return shown.plot_groups(table, ax)

    def presentation(
        self, experiment: Experiment | None = None, **options: Any
    ) -> ForestPresentation:
        """What the commands and `write_report` work from. It is not for users' programs."""
        return ForestPresentation(self, experiment, self._check, **options)

    def heading(self) -> str:
        trees = len(self.result.fitted.trees.size)
        stages = "" if self.stages_ == 1 else f" in about {round(self.stages_)} stages"
        return (
            f"Network causal forest of {trees:,} trees{stages} on {len(self._clusters):,} "
            f"clusters, with {self.result.estimator} estimates"
        )

    def importance(self) -> pd.DataFrame:
        """Each covariate's share of the splits' gains, largest first.

        With stages, a split's gain is its part in the variance of the predictions. With one stage
        it is the criterion's gain over (depth + 1)², because deep splits mostly fit noise.

        Example:
            >>> forest = nct.NetworkCausalForest(n_trees=10).fit(nct.simulate()[0])
            >>> list(forest.importance())
            ['covariate', 'importance']
        """
        nodes = self.result.view.nodes
        names = self.feature_names_in_
        weighed = nodes.gain if self.stages_ > 1 else nodes.gain / (nodes.depth + 1) ** 2
        gain = np.bincount(nodes.feature, weighed, minlength=len(names))[: len(names)].clip(0)
        table = pd.DataFrame({"covariate": names, "importance": gain / (gain.sum() or 1)})
        return table.sort_values("importance", ascending=False, kind="stable", ignore_index=True)


def _with_warnings(table: pd.DataFrame) -> pd.DataFrame:
    for text in table.attrs["warnings"]:
        warn(text)
    return table
