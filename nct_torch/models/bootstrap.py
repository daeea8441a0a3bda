"""How stable a fitted tree is: thousands of refits as one batch of cluster weights."""

import warnings
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nct_torch._options import Resample, check_choice, check_share, check_whole
from nct_torch._tensors import (
    count_up,
    largest,
    map_chunks,
    mix,
    seed_key,
    sum_by,
    take,
    uniform,
    which,
)
from nct_torch.data.experiment import Experiment
from nct_torch.data.labels import locate, to_numpy
from nct_torch.errors import InputError
from nct_torch.estimation.outcome_models import outcome_model_for
from nct_torch.estimation.resampling import resampled_effects
from nct_torch.estimation.rows import Rows
from nct_torch.models.batches import TreeBatch
from nct_torch.models.effects import check_experiment
from nct_torch.models.options import check_outcome_model, draw_seed
from nct_torch.models.planning import draw_clusters, fit_shared, usable_clusters
from nct_torch.models.result import Result
from nct_torch.models.tree import NetworkCausalTree
from nct_torch.report.effect_plots import draw_stability
from nct_torch.report.recurrence import covariates_used, leaf_rules, recurrence, splits_made
from nct_torch.tree.ensemble import leaves_in_all, unit_runs
from nct_torch.tree.fitting import Engine
from nct_torch.tree.settings import Plan


def _resample(among: Tensor, key: Tensor) -> Tensor:
    """(draws, clusters): copies of each cluster, when as many as are `among` are drawn with replacement."""
    places = which(among)
    picks = take(
        places, (uniform(key[:, None], count_up(len(places), key)) * len(places)).long().flatten()
    )
    picks = picks.view(len(key), -1)
    return picks.new_zeros(len(key), len(among)).scatter_add_(1, picks, torch.ones_like(picks))


class Stability:
    """The result of `nct.bootstrap`.

    Attributes:
        trees: the refitted trees, a `TreeBatch` with a replicate for each draw.
        weights: (draws, 2, clusters) copies of each of `experiment.clusters` in discovery, then in estimation.
        seed: the seed that repeats the draws.
    """

    def __init__(
        self,
        tree: NetworkCausalTree,
        engine: Engine,
        sides: Tensor,
        trees: TreeBatch,
        weights: Tensor,
        seed: int,
    ):
        self._own, self._engine, self.sides = tree.result, engine, sides
        self.trees, self.weights, self.seed = trees, weights, seed

    def covariates(self) -> pd.DataFrame:
        """The share of draws that split on each covariate, anywhere and at the root."""
        return recurrence(
            "covariate",
            covariates_used,
            self.trees.result.view,
            self._own.view,
            self._own.schema.names,
        )

    def splits(self) -> pd.DataFrame:
        """The share of draws that make each split, anywhere and at the root. Where missing values go is ignored."""
        return recurrence("split", splits_made, self.trees.result.view, self._own.view)

    def rules(self) -> pd.DataFrame:
        """The share of draws that have each rule as a leaf, whatever the order of its conditions."""
        return recurrence("rule", leaf_rules, self.trees.result.view, self._own.view).drop(
            columns="at_root"
        )

    def _leaves(self, position: Tensor) -> Tensor:
        """The fitted tree's leaf for units of the experiment."""
        covariates, nodes = self._engine.sample.study.covariates, self._own.fitted.nodes
        return nodes.leaves(covariates, position, torch.zeros_like(position))

    @cached_property
    def _agreement(self) -> np.ndarray:
        sample, fitted = self._engine.sample, self.trees.result.fitted
        own, nodes, units = self._leaves(sample.unit), len(fitted.tree), len(sample.unit)
        width = largest(own) + 1

        def tally(run: Tensor) -> Tensor:
            slot = leaves_in_all(
                fitted, sample.study.covariates, take(sample.unit, run)
            ) * width + take(own, run)
            return torch.bincount(slot.flatten(), minlength=nodes * width)

        runs, table = unit_runs(fitted, units), own.new_zeros(nodes * width)
        for start in range(0, len(runs), 16):
            table += sum(map_chunks(tally, runs[start : start + 16], own.device))
        table = table.view(nodes, width).double()

        def pairs(counts: Tensor) -> Tensor:
            return counts * (counts - 1) / 2

        together = sum_by(pairs(table).sum(1), fitted.tree, len(self.trees))
        in_draw = sum_by(pairs(table.sum(1)), fitted.tree, len(self.trees))
        in_own = pairs(torch.bincount(own).double()).sum()
        by_chance = in_draw * (in_own / max(units * (units - 1) / 2, 1))
        most = (in_draw + in_own) / 2
        return to_numpy(
            torch.where(together == most, 1.0, (together - by_chance) / (most - by_chance))
        )

    def agreement(self) -> pd.DataFrame:
        """Each draw's adjusted Rand index with the fitted leaves over the eligible units: 1 is equal, 0 is chance."""
        view = self.trees.result.view
        leaves = np.bincount(view.tree, view.is_leaf).astype(int)
        return pd.DataFrame(
            {"draw": np.arange(len(leaves)), "leaves": leaves, "agreement": self._agreement}
        )

    def intervals(self, level: float = 0.95) -> pd.DataFrame:
        """Percentile intervals for the fitted leaves, from resampling the fitted tree's estimation clusters.

        `draws` counts the draws in which the leaf had units in both of the effect's cells.
        """
        check_share("level", level)
        engine, view, number = self._engine, self._own.view, count_up(len(self.trees), self.sides)
        train, rows = (Rows(engine.sample, number[:1], side[None].long()) for side in self.sides)
        leaf, nodes, prediction = self._leaves(rows.position), len(view.tree), None
        if engine.settings.estimator == "adjusted":
            model = outcome_model_for(train, engine.outcome_model)
            prediction = model.predict(self._leaves(train.position), rows, leaf, nodes)
        copies = _resample(self.sides[1], mix(mix(seed_key(self.seed, leaf.device), -4), number))
        draws = resampled_effects(
            engine.settings.estimator, rows, leaf, nodes, engine.reported, prediction, copies
        )
        draws, leaves = (
            to_numpy(draws)[:, view.is_leaf].reshape(len(number), -1),
            np.flatnonzero(view.is_leaf),
        )
        with warnings.catch_warnings(
            action="ignore", category=RuntimeWarning
        ):  # a leaf with no estimate stays NaN
            low, high = np.nanquantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
            error = np.nanstd(draws, axis=0, ddof=1)
        return pd.DataFrame(
            {
                "node": leaves.repeat(len(view.effects)),
                "rule": [view.rules[node] for node in leaves for _ in view.effects],
                "effect": list(view.effects) * len(leaves),
                "estimate": view.estimates.estimate[leaves].ravel(),
                "std_error": error,
                "ci_low": low,
                "ci_high": high,
                "draws": np.isfinite(draws).sum(0),
            }
        )

    def __repr__(self) -> str:
        return f"Stability({len(self.trees):,} draws, seed={self.seed})"

    def plot(self, *, axes: Any = None) -> Any:
        """Draw how often each covariate recurs, and the draws' agreement with the fitted leaves, on two axes."""
        return draw_stability(self.covariates(), self._agreement, axes)

    def heading(self) -> str:
        return (
            f"Stability over {len(self.trees):,} draws. Median agreement with the fitted leaves: "
            f"{np.median(self._agreement):.2f} (1 is equal, 0 is chance)."
        )

    def __str__(self) -> str:
        tables = [self.covariates().head(10), self.rules().query("in_tree").drop(columns="in_tree")]
        return "\n\n".join(
            [
                self.heading(),
                *(own.to_string(index=False, float_format="{:.2f}".format) for own in tables),
            ]
        )


def bootstrap(
    tree: NetworkCausalTree,
    experiment: Experiment,
    *,
    draws: int = 1000,
    resample: Resample = "clusters",
    seed: int | None = None,
) -> Stability:
    """Refit a fitted tree on many draws from the experiment that it was fitted on.

    Args:
        resample: `"clusters"` draws clusters with replacement and splits them anew, all copies of a cluster on
            one side. `"split"` keeps the clusters and only redraws which are for discovery.
        seed: draw d depends on this and d alone.
    """
    if not isinstance(tree, NetworkCausalTree):
        raise InputError(f"bootstrap needs a fitted NetworkCausalTree, not {type(tree).__name__}.")
    check_whole("draws", draws, 1)
    check_choice("resample", resample, Resample)
    own, params, seed = tree.result, tree.fit_params, draw_seed("seed", seed)
    own.check_fitted_on(experiment, "bootstrap")
    check_experiment(experiment, own.settings.variance)
    sample, study = experiment.sample, experiment.study
    usable = usable_clusters(sample)[0]
    sides, known = usable.new_zeros(2, len(usable)), True
    for side, labels in zip(
        sides, (tree.discovery_clusters_, tree.estimation_clusters_), strict=True
    ):
        found = locate(labels, experiment.clusters)
        side[torch.as_tensor(found, device=study.device)], known = (
            True,
            known and bool((found >= 0).all()),
        )
    if not known or not torch.equal(sides.any(0), usable):
        raise InputError(
            "bootstrap needs the experiment that the tree was fitted on: the clusters differ."
        )
    if own.fitted.bounds.device != study.device:
        raise InputError(
            f"The tree is on {own.fitted.bounds.device} and the experiment on {study.device}. Fit it again."
        )

    number, key = count_up(draws, usable), seed_key(seed, study.device)
    copies = (
        _resample(usable, mix(mix(key, -2), number))
        if resample == "clusters"
        else usable.long().expand(draws, -1)
    )
    fraction = len(tree.discovery_clusters_) / int(usable.sum())
    discovery = copies * draw_clusters(copies > 0, fraction, mix(mix(key, -3), number))
    estimation = copies - discovery if params["estimate_on"] == "held_out" else copies
    given = (
        tree.outcome_model if isinstance(params["outcome_model"], str) else params["outcome_model"]
    )
    model = check_outcome_model(given, own.settings.estimator, study, experiment.order)
    engine = Engine(sample, own.settings, model, shared=True)
    fitted = fit_shared(engine, Plan(torch.zeros_like(number), discovery, estimation, number), None)
    weights = torch.stack([discovery, estimation], 1)
    result = Result(fitted, study.schema, engine.settings, own.dtype)
    trees = TreeBatch(type(tree), params, result, weights > 0, [experiment.clusters] * draws)
    return Stability(tree, engine, sides, trees, weights, seed)
