"""How stable a fitted tree is, judged by refitting it on many draws of the clusters."""

import dataclasses
import warnings
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nct_torch import _tuning as tuning
from nct_torch._lazy import lazy
from nct_torch._options import Resample, check_choice, check_share, check_whole, draw_seed
from nct_torch.data.experiment import Experiment
from nct_torch.errors import Finding, InputError, warn
from nct_torch.estimation.groups import resampled_effects
from nct_torch.estimation.rows import Groups, usable_clusters
from nct_torch.estimation.scores import Scorer
from nct_torch.inputs.labels import locate, to_numpy
from nct_torch.kernels.chunks import map_chunks
from nct_torch.kernels.random import hash_key, seed_key, uniform
from nct_torch.kernels.tensors import arange_like, max_int, sum_by, take, which
from nct_torch.models.batches import TreeBatch
from nct_torch.models.tree import NetworkCausalTree
from nct_torch.report.drawing import add_footnote
from nct_torch.report.findings import Provenance
from nct_torch.report.result import Result
from nct_torch.report.tree_plots import draw_stability
from nct_torch.report.tree_tables import covariates_used, leaf_rules, recurrence, splits_made
from nct_torch.tree.fitting import FitContext, fit_in_chunks, prepare_experiment, split_rows
from nct_torch.tree.planning import Plan, draw_clusters, two_sides
from nct_torch.tree.settings import Settings

_MOST_DRAWS = 10**6
_MEANING = {
    "clusters": "resampled clusters, which split more readily than new data would",
    "split": "other honest splits of the same clusters, as other seeds would give",
}


def resample_clusters(among: Tensor, key: Tensor) -> Tensor:
    """Resample the clusters in the mask `among`. Return how often each draw picks each cluster."""
    positions = which(among)
    numbers = uniform(key[:, None], arange_like(len(positions), key))
    picks = positions[(numbers * len(positions)).long()]
    return picks.new_zeros(len(key), len(among)).scatter_add_(1, picks, torch.ones_like(picks))


def adjusted_rand(table: Tensor, tree: Tensor, trees: int) -> Tensor:
    """Return the adjusted Rand index between each refitted tree's leaves and the original tree's.

    `table[i, j]` counts the units in both node i of the refitted trees and original leaf j.
    Source: Hubert and Arabie (1985).
    """

    def pairs(counts: Tensor) -> Tensor:
        return counts * (counts - 1) / 2

    fitted = table.sum(0) / trees
    together = sum_by(pairs(table).sum(1), tree, trees)
    in_draw = sum_by(pairs(table.sum(1)), tree, trees)
    in_fitted = pairs(fitted).sum()
    by_chance = in_draw * in_fitted / pairs(fitted.sum()).clamp(min=1)
    most = (in_draw + in_fitted) / 2
    return torch.where(together == most, 1.0, (together - by_chance) / (most - by_chance))


class Stability:
    """The result of `nct.bootstrap`.

    Attributes:
        trees: the refitted trees, a `TreeBatch` with a replicate for each draw.
        weights: (draws, 2, clusters) how often each cluster is used in discovery and in estimation.
        seed: the seed that repeats the draws.
        resample: `"clusters"` or `"split"`, as given to `nct.bootstrap`.

    Example:
        >>> experiment = nct.simulate(effect_size=3)[0]
        >>> tree = nct.NetworkCausalTree(max_depth=2, random_state=0).fit(experiment)
        >>> stability = nct.bootstrap(tree, experiment, draws=50, resample="split", seed=0)
        >>> float(stability.agreement().agreement.median())
        1.0
        >>> list(stability.rules())
        ['rule', 'frequency', 'in_tree']
        >>> sorted(stability.covariates().covariate[:2]), len(stability.splits()) >= 2
        (['x1', 'x2'], True)
        >>> stability.intervals().node.nunique()
        4
        >>> covariates, agreement = stability.plot()
    """

    def __init__(
        self,
        fitted: Result,
        context: FitContext,
        sides: Tensor,
        trees: TreeBatch,
        weights: Tensor,
        seed: int,
        resample: Resample,
    ):
        self.fitted = fitted  # The original tree, which the refitted trees are compared with.
        self._context = context
        self._sides = sides
        self.trees = trees
        self.weights = weights
        self.seed = seed
        self.resample = resample

    def _recurrence(self, column: str, find: Any, always: Any = ()) -> pd.DataFrame:
        return recurrence(column, find, self.trees.result.view, self.fitted.view, always)

    def covariates(self) -> pd.DataFrame:
        """Return the share of draws that split on each covariate, anywhere and at the root."""
        return self._recurrence("covariate", covariates_used, self.fitted.schema.names)

    def splits(self) -> pd.DataFrame:
        """Return the share of draws that make each split, ignoring where missing values go."""
        return self._recurrence("split", splits_made)

    def rules(self) -> pd.DataFrame:
        """Return the share of draws in which each rule is a leaf, with conditions in any order."""
        return self._recurrence("rule", leaf_rules).drop(columns="at_root")

    def _leaves(self, position: Tensor) -> Tensor:
        """Return the original tree's leaf for the units at these positions in the study."""
        covariates = self._context.sample.study.covariates
        return self.fitted.fitted.nodes.leaves(covariates, position, torch.zeros_like(position))

    @lazy
    def _agreement(self) -> np.ndarray:
        sample, draws = self._context.sample, self.trees.result.fitted
        fitted_leaf = self._leaves(sample.unit)
        width = max_int(fitted_leaf) + 1
        table = fitted_leaf.new_zeros(len(draws.tree) * width)

        def tally(run: Tensor) -> Tensor:
            leaf = draws.leaves_in_all(sample.study.covariates, take(sample.unit, run))
            return torch.bincount(
                (leaf * width + take(fitted_leaf, run)).flatten(), minlength=len(table)
            )

        runs = arange_like(len(sample.unit), table).split(max(1, tuning.VISITS // len(self.trees)))
        for start in range(0, len(runs), 16):
            table += sum(map_chunks(tally, runs[start : start + 16], table.device))
        return to_numpy(adjusted_rand(table.view(-1, width).double(), draws.tree, len(self.trees)))

    def agreement(self) -> pd.DataFrame:
        """Return the adjusted Rand index of each draw's leaves with the original tree's leaves.

        The index is 1 if both trees divide the units in the same way.
        """
        view = self.trees.result.view
        leaves = np.bincount(view.tree, view.is_leaf).astype(int)
        columns = {"draw": np.arange(len(leaves)), "leaves": leaves, "agreement": self._agreement}
        return pd.DataFrame(columns)

    @torch.inference_mode()
    def _leaf_draws(self) -> Tensor:
        """Return bootstrap estimates in the original tree's leaves: (draws, nodes, effects)."""
        context = self._context
        number = arange_like(len(self.trees), self._sides)
        honest = not (self._sides[0] & self._sides[1]).any()
        copies = self._sides[:, None].long()
        plan = Plan(
            number[:1], copies[0], copies[1], number[:1], two_sides(self._sides[:1], honest)
        )
        discovery, estimation = split_rows(context.sample, plan)
        scorer = Scorer(
            context.reported, context.estimator(discovery, context.outcome_model), estimation
        )
        nodes = len(self.fitted.view.tree)
        groups = Groups(nodes, self._leaves(estimation.position), self._leaves(discovery.position))
        key = hash_key(hash_key(seed_key(self.seed, number.device), -4), number)
        return resampled_effects(scorer, groups, resample_clusters(self._sides[1], key))

    def intervals(self, level: float = 0.95) -> pd.DataFrame:
        """Return bootstrap percentile intervals for the effects in the original tree's leaves.

        The intervals do not depend on `resample`. They treat the clusters as a sample from a larger
        population, whereas the tree's own intervals hold the units fixed. They are too narrow with
        few clusters, or if the estimation clusters were also used to choose the splits. The column
        `draws` counts the draws in which the leaf had an estimate.

        Args:
            level: the confidence level.
        """
        check_share("level", level)
        view = self.fitted.view
        leaves = np.flatnonzero(view.is_leaf)
        if self.fitted.settings.corrected and len(leaves) > 1:
            headline = "Percentile intervals ignore the search that chose the leaves"
            warn(Finding("uncorrected", headline, "Report the tree's own corrected intervals."))
        draws = to_numpy(self._leaf_draws())[:, leaves].reshape(len(self.trees), -1)
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # All may be NaN.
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

    def plot(self, *, axes: Any = None) -> Any:
        """Plot how often each covariate is split on, and the draws' agreement with the tree.

        Args:
            axes: two matplotlib axes to draw on.
        """
        axes = draw_stability(self.covariates(), self._agreement, self.fitted.schema, axes)
        method = f"{len(self.trees):,} refits with {self.fitted.estimator} estimates."
        add_footnote(
            axes[0], Provenance(self.fitted.settings.estimator, method, self.fitted.warnings)
        )
        return axes

    def heading(self) -> str:
        return (
            f"Stability over {len(self.trees):,} draws of {_MEANING[self.resample]}. Median "
            f"agreement with the fitted leaves: {np.median(self._agreement):.2f} (1 is equal, 0 is "
            "chance)."
        )

    def __repr__(self) -> str:
        return f"Stability({len(self.trees):,} draws, seed={self.seed})"

    def __str__(self) -> str:
        tables = [self.covariates().head(10), self.rules().query("in_tree").drop(columns="in_tree")]
        texts = [table.to_string(index=False, float_format="{:.2f}".format) for table in tables]
        return "\n\n".join([self.heading(), *texts])


def _fitted_sides(tree: NetworkCausalTree, experiment: Experiment, usable: Tensor) -> Tensor:
    """Return masks (2, clusters) of the tree's discovery clusters and estimation clusters."""
    sides = usable.new_zeros(2, len(usable))
    for side, labels in zip(
        sides, (tree.discovery_clusters_, tree.estimation_clusters_), strict=True
    ):
        found = torch.as_tensor(locate(labels, experiment.clusters), device=usable.device)
        if (found >= 0).all():
            side[found] = True
    if not torch.equal(sides.any(0), usable) or not sides.any(1).all():
        raise InputError(
            "bootstrap needs the experiment that the tree was fitted on: the clusters differ."
        )
    return sides


def _plan(copies: Tensor, usable: Tensor, fraction: float, held_out: bool, key: Tensor) -> Plan:
    """Divide the clusters of each bootstrap draw at random between discovery and estimation.

    `copies` says how often each cluster was drawn. Repeats of a cluster are always kept together.
    """
    number = arange_like(len(copies), copies)
    drawn = copies > 0
    for_discovery = draw_clusters(drawn, fraction, hash_key(hash_key(key, -3), number))
    discovery = copies * for_discovery
    # A cluster that was not drawn can still expose units in other clusters, so it is also assigned
    # to discovery or to estimation.
    numbers = uniform(
        hash_key(hash_key(key, -5), number)[:, None], arange_like(len(usable), copies)
    )
    sides = two_sides(torch.where(drawn, for_discovery, usable & (numbers < fraction)), held_out)
    estimation = copies - discovery if held_out else copies
    return Plan(torch.zeros_like(number), discovery, estimation, number, sides)


def _settings_as_fitted(tree: NetworkCausalTree) -> Settings:
    """Return the settings of a fitted tree, for fitting again.

    A fit that was loaded from a file has only the names of its effects, without any per-unit
    values. If the user has supplied the effects again with `set_params`, those objects are used.
    """
    fitted, current = tree.result.settings, tree.settings(tree.random_state_)
    given = {effect: effect for effect in current.effects + current.report}
    effects, report = (
        tuple(given.get(effect, effect) for effect in listed)
        for listed in (fitted.effects, fitted.report)
    )
    return dataclasses.replace(fitted, effects=effects, report=report)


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
        tree: a fitted tree.
        experiment: the experiment that the tree was fitted on.
        draws: the number of refits.
        resample: `"clusters"` draws clusters with replacement, and divides them again between
            discovery and estimation. It shows how much the tree depends on particular clusters.
            Repeated clusters look like stronger evidence than they are, so the refitted trees split
            more readily than the original. `"split"` keeps the clusters and only redraws which are
            for discovery. It shows what other values of `random_state` would have given.
        seed: the random seed. With the same seed, raising `draws` keeps the earlier draws.

    Example:
        >>> experiment = nct.simulate(effect_size=3)[0]
        >>> tree = nct.NetworkCausalTree(max_depth=2, random_state=0).fit(experiment)
        >>> stability = nct.bootstrap(tree, experiment, draws=100, seed=0)
        >>> sorted(stability.covariates().covariate[:2])
        ['x1', 'x2']
    """
    if not isinstance(tree, NetworkCausalTree):
        raise InputError(f"bootstrap needs a fitted NetworkCausalTree, not {type(tree).__name__}.")
    check_whole("draws", draws, 1, _MOST_DRAWS)
    check_choice("resample", resample, Resample)
    seed = draw_seed("seed", seed)
    fitted, params = tree.result, tree.fit_params
    if resample == "split" and fitted.settings.corrected:
        raise InputError(
            'resample="split" redraws the honest split, but this tree searched all clusters and '
            'has none. Use resample="clusters".'
        )
    fitted.check_fitted_on(experiment, "bootstrap")
    device = experiment.study.device
    if fitted.fitted.bounds.device != device:
        raise InputError(
            f"The tree is on {fitted.fitted.bounds.device} and the experiment on {device}. "
            "Fit it again."
        )
    if not experiment.study.network.closed and resample == "clusters":
        headline = "Ties run between the clusters, so resampling them as independent is approximate"
        warn(Finding("dependent_clusters", headline))

    # A loaded fit has only a description of its outcome model, so use the one from `set_params`.
    saved = isinstance(params["outcome_model"], str)
    model = tree.outcome_model if saved else params["outcome_model"]
    context = prepare_experiment(experiment, _settings_as_fitted(tree), model, many_trees=True)
    usable = usable_clusters(context.sample)[0]
    sides = _fitted_sides(tree, experiment, usable)

    key = seed_key(seed, device)
    copies = usable.long().expand(draws, -1)
    if resample == "clusters":
        copies = resample_clusters(usable, hash_key(hash_key(key, -2), arange_like(draws, usable)))
    fraction = len(tree.discovery_clusters_) / int(usable.sum())
    plan = _plan(copies, usable, fraction, params["estimate_on"] == "held_out", key)
    result = Result(
        fit_in_chunks(context, plan), fitted.schema, context.settings, fitted.dtype, fitted.warnings
    )
    weights = torch.stack([plan.discovery, plan.estimation], 1)
    trees = TreeBatch(type(tree), params, result, weights > 0, [experiment.clusters] * draws)
    return Stability(fitted, context, sides, trees, weights, seed, resample)
