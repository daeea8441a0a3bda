"""The Network Causal Forest."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
import torch

from nct_torch._options import (
    Criterion,
    Estimator,
    Normalize,
    Variance,
    check_share,
    check_whole,
    draw_seed,
)
from nct_torch._tensors import count_up, mix, seed_key
from nct_torch.data.experiment import Experiment, check_is_experiment
from nct_torch.data.labels import locate, to_numpy
from nct_torch.design.exposure import Cell
from nct_torch.errors import InputError, warn
from nct_torch.io.saving import decode_tensor, encode_tensor
from nct_torch.models.base import Model
from nct_torch.models.forest_report import ForestPresentation
from nct_torch.models.options import Effects, settings_from
from nct_torch.models.planning import (
    draw_clusters,
    engine_for,
    fit_shared,
    fit_warnings,
    usable_clusters,
)
from nct_torch.models.result import Result
from nct_torch.tree.ensemble import BAG, forest_estimates
from nct_torch.tree.settings import Plan, Settings


class NetworkCausalForest(Model):
    """Each unit's effects, averaged over honest trees that each see half of the clusters.

    Args:
        report: the effects to predict; by default those in `effects`.
        n_trees: a multiple of 5; each 5 trees share one half of the clusters, which gives the intervals.
        covariate_fraction: the share of the covariates that each node may try, drawn anew for each.
        discovery_fraction: the share of a tree's clusters that its splits are chosen on.
        variance: matters only for the honest criteria.

    The other options are those of `NetworkCausalTree`, with defaults that suit deep trees.

    Attributes:
        random_state_: the seed that was used, which repeats the fit.
        notes_: the fit's warnings.
    """

    KIND = "forest"

    def __init__(
        self,
        *,
        effects: Effects = None,
        report: Any = None,
        n_trees: int = 500,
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

    def settings(self, seed: int, cells: Sequence[Cell] | None = None) -> Settings:
        check_whole("n_trees", self.n_trees, 2 * BAG)
        if self.n_trees % BAG:
            raise InputError(
                f"n_trees must be a multiple of {BAG}, not {self.n_trees}: trees grow in bags of {BAG}."
            )
        check_share("covariate_fraction", self.covariate_fraction, one=True)
        check_share("discovery_fraction", self.discovery_fraction)
        params = self.get_params()
        if self.report is None:
            params["report"] = settings_from(params, seed, cells).effects
        return settings_from(
            params, seed, cells, covariate_fraction=self.covariate_fraction, std_errors=False
        )

    def fit(self, experiment: Experiment) -> Self:
        check_is_experiment(experiment)
        seed = draw_seed("random_state", self.random_state)
        settings = self.settings(seed, experiment.required_cells)
        engine = engine_for(experiment, settings, self.outcome_model, shared=True)
        sample, study = engine.sample, experiment.study
        usable = usable_clusters(sample)
        if (clusters := int(usable.sum())) < 4:
            raise InputError(
                f"A forest needs 4 clusters with eligible units, and there are {clusters}. Use a tree."
            )
        number, key = count_up(self.n_trees, usable), seed_key(settings.seed, study.device)
        in_bag = draw_clusters(
            usable.expand(self.n_trees // BAG, -1), 0.5, mix(mix(key, -2), number[::BAG])
        )
        half = in_bag.repeat_interleave(BAG, 0)
        discovery = draw_clusters(half, self.discovery_fraction, mix(mix(key, -3), number))
        plan = Plan(torch.zeros_like(number), discovery.long(), (half & ~discovery).long(), number)
        fitted = fit_shared(engine, plan)

        doubts = fit_warnings(experiment, engine)
        if not fitted.nodes.jump.any():
            doubts.append(
                "No tree found a split, so all units get the same effects. Lower min_size, or add covariates."
            )
        for doubt in doubts:
            warn(doubt)
        record = {"clusters": experiment.clusters, "in_bag": encode_tensor(in_bag)}
        return self.adopt(
            Result(fitted, study.schema, settings, study.outcome.dtype, tuple(doubts)),
            self.get_params(),
            record,
            doubts,
        )

    def _record(self) -> dict[str, Any]:
        return {"clusters": self._clusters, "in_bag": encode_tensor(self._in_bag)}

    def _restore(self, record: dict[str, Any]) -> None:
        self._clusters = record["clusters"]
        self._in_bag = decode_tensor(record["in_bag"]).to(self._result.fitted.bounds.device)

    def _estimate(
        self, covariates: Any, out_of_bag: bool
    ) -> tuple[np.ndarray, np.ndarray, pd.Index]:
        matrix, index = self.result.read(covariates)
        cluster = np.full(len(index), len(self._clusters))  # one past the known clusters: in no bag
        if out_of_bag:
            if not isinstance(covariates, Experiment):
                raise InputError(
                    "Out-of-bag predictions need the Experiment that the forest was fitted on."
                )
            self._result.check_fitted_on(covariates, "out_of_bag")
            if ((known := locate(covariates.clusters, self._clusters)) < 0).any():
                raise InputError(
                    "Out-of-bag predictions need the clusters' labels as they were in the fit."
                )
            cluster = known[to_numpy(covariates.cluster)]
        in_bag = torch.nn.functional.pad(self._in_bag, (0, 1))
        estimate, error = forest_estimates(
            self._result.fitted, matrix, in_bag, torch.as_tensor(cluster, device=matrix.device)
        )
        return to_numpy(estimate), to_numpy(error), index

    def predict(self, X: Any, *, out_of_bag: bool = False) -> pd.DataFrame:
        """Each row's effects, a column per effect. `X` is as for `NetworkCausalTree.apply`.

        With `out_of_bag`, `X` is the fitted Experiment, and a unit uses only trees that never saw its cluster.
        """
        estimate, _, index = self._estimate(X, out_of_bag)
        return pd.DataFrame(estimate, index=index, columns=list(self._result.effects))

    def intervals(self, X: Any, *, level: float = 0.95, out_of_bag: bool = False) -> pd.DataFrame:
        """A row for each row of `X` and effect. The intervals allow for noise, not for the bias of smoothing.

        `row` is the index of a DataFrame, or the id of an Experiment's unit.
        """
        check_share("level", level)
        estimate, error, index = self._estimate(X, out_of_bag)
        return self._result.by_unit(X, index, estimate, error, np.full_like(error, np.inf), level)

    def presentation(
        self, experiment: Experiment | None = None, **options: Any
    ) -> ForestPresentation:
        """What the commands and `write_report` work from. It is not for users' programs."""
        return ForestPresentation(self, experiment, **options)

    def heading(self) -> str:
        result = self.result
        return (
            f"Network causal forest of {len(result.fitted.trees.size):,} trees on {len(self._clusters):,} clusters, "
            f"with {result.estimator} estimates"
        )

    def importance(self) -> pd.DataFrame:
        """Each covariate's share of the criterion's gain, largest first.

        A split at depth d counts 1 / (d + 1)², because deep splits mostly fit noise in covariates with many values.
        """
        nodes, names = self.result.view.nodes, self.feature_names_in_
        gain = np.bincount(
            nodes.feature, nodes.gain / (nodes.depth + 1) ** 2, minlength=len(names)
        )[: len(names)]
        table = pd.DataFrame({"covariate": names, "importance": gain / (gain.sum() or 1)})
        return table.sort_values("importance", ascending=False, kind="stable", ignore_index=True)
