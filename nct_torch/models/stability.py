"""How stable a fitted tree is, from its refits."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nct_torch import _tuning as tuning
from nct_torch._lazy import lazy
from nct_torch._options import Resample, check_share
from nct_torch.estimation.resampling import resampled_effects
from nct_torch.estimation.rows import Groups
from nct_torch.estimation.scores import Scorer
from nct_torch.inputs.labels import to_numpy
from nct_torch.kernels.chunks import map_chunks
from nct_torch.kernels.random import hash_key, seed_key, uniform
from nct_torch.kernels.tensors import arange_like, max_int, sum_by, take, which
from nct_torch.models.batches import TreeBatch
from nct_torch.report.drawing import add_footnote
from nct_torch.report.findings import Provenance
from nct_torch.report.result import Result
from nct_torch.report.tree_plots import draw_stability
from nct_torch.report.tree_tables import covariates_used, leaf_rules, recurrence, splits_made
from nct_torch.tree.fitting import Engine
from nct_torch.tree.planning import two_sides
from nct_torch.tree.settings import Plan

_MEANING = {
    "clusters": "resampled clusters, which split more readily than new data would",
    "split": "other honest splits of the same clusters, as other seeds would give",
}


def resample_clusters(among: Tensor, key: Tensor) -> Tensor:
    """(draws, clusters) copies of each cluster, when as many as are `among` are drawn anew."""
    places = which(among)
    lots = uniform(key[:, None], arange_like(len(places), key))
    picks = places[(lots * len(places)).long()]
    return picks.new_zeros(len(key), len(among)).scatter_add_(1, picks, torch.ones_like(picks))


def adjusted_rand(table: Tensor, tree: Tensor, trees: int) -> Tensor:
    """Each tree's adjusted Rand index, from its nodes' units by fitted leaf (nodes, leaves).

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
        weights: (draws, 2, clusters) copies of each cluster in discovery, then in estimation.
        seed: the seed that repeats the draws.
        resample: what was drawn anew.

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
        engine: Engine,
        sides: Tensor,
        trees: TreeBatch,
        weights: Tensor,
        seed: int,
        resample: Resample,
    ):
        self.fitted = fitted  # the tree that was refitted
        self._engine = engine
        self._sides = sides
        self.trees = trees
        self.weights = weights
        self.seed = seed
        self.resample = resample

    def _recurrence(self, column: str, find: Any, always: Any = ()) -> pd.DataFrame:
        return recurrence(column, find, self.trees.result.view, self.fitted.view, always)

    def covariates(self) -> pd.DataFrame:
        """The share of draws that split on each covariate, anywhere and at the root."""
        return self._recurrence("covariate", covariates_used, self.fitted.schema.names)

    def splits(self) -> pd.DataFrame:
        """The share of draws that make each split, wherever missing values go."""
        return self._recurrence("split", splits_made)

    def rules(self) -> pd.DataFrame:
        """The share of draws that have each rule as a leaf, whatever the order of its parts."""
        return self._recurrence("rule", leaf_rules).drop(columns="at_root")

    def _leaves(self, position: Tensor) -> Tensor:
        """The fitted tree's leaf for units of the experiment."""
        covariates = self._engine.sample.study.covariates
        return self.fitted.fitted.nodes.leaves(covariates, position, torch.zeros_like(position))

    @lazy
    def _agreement(self) -> np.ndarray:
        sample, draws = self._engine.sample, self.trees.result.fitted
        own = self._leaves(sample.unit)
        width = max_int(own) + 1
        table = own.new_zeros(len(draws.tree) * width)

        def tally(run: Tensor) -> Tensor:
            leaf = draws.leaves_in_all(sample.study.covariates, take(sample.unit, run))
            return torch.bincount((leaf * width + take(own, run)).flatten(), minlength=len(table))

        runs = arange_like(len(own), own).split(max(1, tuning.VISITS // len(self.trees)))
        for start in range(0, len(runs), 16):
            table += sum(map_chunks(tally, runs[start : start + 16], own.device))
        return to_numpy(adjusted_rand(table.view(-1, width).double(), draws.tree, len(self.trees)))

    def agreement(self) -> pd.DataFrame:
        """Each draw's adjusted Rand index with the fitted leaves: 1 is equal, and 0 is chance."""
        view = self.trees.result.view
        leaves = np.bincount(view.tree, view.is_leaf).astype(int)
        columns = {"draw": np.arange(len(leaves)), "leaves": leaves, "agreement": self._agreement}
        return pd.DataFrame(columns)

    @torch.inference_mode()
    def _leaf_draws(self) -> Tensor:
        """(draws, nodes, effects) estimates in the fitted leaves."""
        engine = self._engine
        number = arange_like(len(self.trees), self._sides)
        honest = not (self._sides[0] & self._sides[1]).any()
        copies = self._sides[:, None].long()
        plan = Plan(
            number[:1], copies[0], copies[1], number[:1], two_sides(self._sides[:1], honest)
        )
        discovery, estimation = engine.rows(plan)
        scorer = Scorer(
            engine.reported, engine.estimator(discovery, engine.outcome_model), estimation
        )
        nodes = len(self.fitted.view.tree)
        groups = Groups(nodes, self._leaves(estimation.position), self._leaves(discovery.position))
        key = hash_key(hash_key(seed_key(self.seed, number.device), -4), number)
        return resampled_effects(scorer, groups, resample_clusters(self._sides[1], key))

    def intervals(self, level: float = 0.95) -> pd.DataFrame:
        """Percentile intervals for the fitted leaves, from resampling their estimation clusters.

        They are the same for either `resample`. They differ from the tree's own because they treat
        the clusters as a sample from many, where those hold the units fixed and bound the variance
        from above; and with few clusters they run narrow. The column `draws` counts the draws in
        which the leaf had an estimate.

        Args:
            level: of the intervals.
        """
        check_share("level", level)
        view = self.fitted.view
        leaves = np.flatnonzero(view.is_leaf)
        draws = to_numpy(self._leaf_draws())[:, leaves].reshape(len(self.trees), -1)
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # all may be NaN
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
        """Draw how often each covariate recurs, and the draws' agreement with the fitted leaves.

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
