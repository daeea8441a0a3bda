"""The Network Causal Tree."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import torch

from nct_torch._options import (
    Criterion,
    EstimateOn,
    Estimator,
    Normalize,
    Variance,
    check_choice,
    check_share,
)
from nct_torch._tensors import count_up
from nct_torch.data.batch import Batch
from nct_torch.data.experiment import Experiment
from nct_torch.data.labels import to_numpy
from nct_torch.errors import InputError, warn
from nct_torch.estimation.diagnostics import doubt_clusters, doubt_sample
from nct_torch.models.base import Model
from nct_torch.models.batches import TreeBatch, fit_replicates, name_sides
from nct_torch.models.effects import check_experiment
from nct_torch.models.options import Effects, check_outcome_model, draw_seed, settings_from
from nct_torch.models.planning import chosen_clusters, honest_plan
from nct_torch.models.result import BY_VARIANCE, Result
from nct_torch.report.effect_plots import draw_effects
from nct_torch.report.html import tree_html
from nct_torch.report.tables import heterogeneity_table, splits_table, summary_table
from nct_torch.report.text import tree_text
from nct_torch.report.tree_plot import draw_tree
from nct_torch.tree.fitting import Engine
from nct_torch.tree.settings import Settings

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class NetworkCausalTree(Model):
    """Finds subgroups whose effects differ on some clusters, and estimates their effects on the others.

    Args:
        effects: what the splits aim at: a name or `Contrast`, several, or a mapping of them to weights.
            By default `{"treatment": 0.5, "spillover": 0.5}`.
        report: the effects to estimate; by default the five named ones and any others in `effects`.
        criterion: `"honest"` penalises noisy leaves; `"in_sample"` does not; `"honest_as_printed"` uses the
            paper's much smaller penalty.
        normalize: divide each effect's criterion by its squared average (`"effect"`) or by the variance of
            its scores (`"variance"`, which is safer when an average is near 0).
        estimator: `"ht"` (Horvitz-Thompson), `"hajek"`, or `"adjusted"` (augmented Horvitz-Thompson).
        variance: `"pairwise"` (Aronow-Samii), or `"cluster"`, which needs no pairs.
        max_depth: the most splits above a leaf.
        min_size: the fewest discovery units of every cell in a leaf.
        max_bins: a covariate with more distinct values is cut at quantiles; None tries every cutoff.
        discovery_fraction: the share of clusters that the splits are chosen on.
        estimate_on: `"held_out"` clusters, or `"all"`, which is not honest and allows a fraction of 1.
        split_alpha: keep a split only if its p-value, which allows for the search, is at most this.
        outcome_model: for `"adjusted"`: a scikit-learn regressor, or predictions (units, cells) made without
            the estimation clusters' outcomes. By default, ridge regression in each node and cell.
        random_state: seeds the choice of discovery clusters and the test of splits.

    Attributes:
        discovery_clusters_, estimation_clusters_: the labels of the clusters on each side.
        random_state_: the seed that was used, which repeats the fit.
        notes_: the fit's warnings, and why the tree stays a root if it does.
    """

    KIND = "tree"

    def __init__(
        self,
        *,
        effects: Effects = None,
        report: Any = None,
        criterion: Criterion = "honest",
        normalize: Normalize = "effect",
        estimator: Estimator = "ht",
        variance: Variance = "pairwise",
        max_depth: int = 3,
        min_size: int = 10,
        max_bins: int | None = 256,
        discovery_fraction: float = 0.5,
        estimate_on: EstimateOn = "held_out",
        split_alpha: float | None = None,
        outcome_model: Any = None,
        random_state: int | None = None,
    ):
        self.effects = effects
        self.report = report
        self.criterion = criterion
        self.normalize = normalize
        self.estimator = estimator
        self.variance = variance
        self.max_depth = max_depth
        self.min_size = min_size
        self.max_bins = max_bins
        self.discovery_fraction = discovery_fraction
        self.estimate_on = estimate_on
        self.split_alpha = split_alpha
        self.outcome_model = outcome_model
        self.random_state = random_state

    def settings(self, seed: int) -> Settings:
        check_choice("estimate_on", self.estimate_on, EstimateOn)
        check_share("discovery_fraction", self.discovery_fraction, one=True)
        if self.discovery_fraction == 1 and self.estimate_on == "held_out":
            raise InputError(
                'discovery_fraction=1 leaves no cluster for estimation. Lower it, or use estimate_on="all".'
            )
        if self.split_alpha is not None:
            check_share("split_alpha", self.split_alpha, one=True)
        return settings_from(self.get_params(), seed, split_alpha=self.split_alpha)

    def fit(self, experiment: Experiment, *, discovery: Sequence[Any] | None = None) -> Self:
        """Grow and estimate. `discovery` lists cluster labels, in place of the random draw."""
        settings = self.settings(draw_seed("random_state", self.random_state))
        check_experiment(experiment, settings.variance)
        sample, study = experiment.sample, experiment.study
        chosen = (
            None if discovery is None else [chosen_clusters(discovery, experiment.clusters, "")]
        )
        held_out = self.estimate_on == "held_out"
        plan = honest_plan(
            sample, chosen, self.discovery_fraction, held_out, settings.seed, lambda _: ""
        )
        model = check_outcome_model(self.outcome_model, settings.estimator, study, experiment.order)
        result = Result(
            Engine(sample, settings, model).fit(plan), study.schema, settings, study.outcome.dtype
        )

        record = name_sides(torch.cat([plan.discovery, plan.estimation]), experiment.clusters)
        doubts = doubt_sample(sample, settings.estimator, settings.variance)
        doubts += doubt_clusters(len(record["estimation_clusters"]))
        simulated = ["The probabilities are simulated, not exact."] * (not study.exact)
        self.adopt(result, self.get_params(), record, result.remarks() + simulated + doubts)
        for doubt in doubts + [BY_VARIANCE] * (BY_VARIANCE in self.notes_):
            warn(doubt)
        return self

    def fit_batch(
        self,
        batch: Batch,
        *,
        discovery: Sequence[Sequence[Any]] | None = None,
        chunk_size: int | None = None,
    ) -> TreeBatch:
        """A tree for each replicate, the same as its single fit. This estimator stays as it is.

        Args:
            discovery: a list of cluster labels for each replicate.
            chunk_size: how many replicates are worked on at once; it changes speed and memory, not results.
        """
        return fit_replicates(
            type(self),
            self.get_params(),
            self.settings(draw_seed("random_state", self.random_state)),
            batch,
            discovery,
            chunk_size,
        )

    def _record(self) -> dict[str, Any]:
        return {
            "discovery_clusters": self.discovery_clusters_,
            "estimation_clusters": self.estimation_clusters_,
        }

    def _restore(self, record: dict[str, Any]) -> None:
        self.discovery_clusters_: list[Any] = record["discovery_clusters"]
        self.estimation_clusters_: list[Any] = record["estimation_clusters"]

    def summary(self, level: float = 0.95, *, simultaneous: bool = False) -> pd.DataFrame:
        """A row per node and effect. With `simultaneous`, an effect's intervals hold for all leaves at once."""
        return summary_table(self.result.view, level, simultaneous).drop(columns="replicate")

    def splits(self) -> pd.DataFrame:
        """A row per split: its covariate, exact cutoff, children, gain and, with `split_alpha`, p-value."""
        return splits_table(self.result.view).drop(columns="replicate")

    def heterogeneity(self) -> pd.DataFrame:
        """For each effect, a test on the estimation clusters that it is the same in all leaves."""
        return heterogeneity_table(self.result.view).drop(columns="replicate")

    def _route(self, covariates: Any) -> tuple[np.ndarray, pd.Index]:
        matrix, index = self.result.read(covariates)
        position = count_up(len(index), matrix)
        return to_numpy(
            self.result.fitted.nodes.leaves(matrix, position, torch.zeros_like(position))
        ), index

    def apply(self, X: Any) -> np.ndarray:
        """The leaf of each row of a DataFrame (columns match by name), an array, a tensor or an Experiment."""
        return self._route(X)[0]

    def predict(self, X: Any) -> pd.DataFrame:
        """The estimates of each row's leaf, a column per effect."""
        leaf, index = self._route(X)
        return pd.DataFrame(
            self.result.view.estimates.estimate[leaf],
            index=index,
            columns=list(self.result.effects),
        )

    def intervals(self, X: Any, *, level: float = 0.95) -> pd.DataFrame:
        """A row for each row of `X` and effect: its leaf's estimate and interval."""
        check_share("level", level)
        leaf, index = self._route(X)
        own = self.result.view.estimates
        return self.result.by_unit(
            X, index, own.estimate[leaf], own.std_error[leaf], own.df[leaf], level
        )

    def plot(self, *, effects: Any = None, level: float = 0.95, ax: "Axes | None" = None) -> "Axes":
        """Draw the tree. Nodes show the `effects`, by default those aimed at, and are coloured by the first."""
        return draw_tree(self.result.view, self.result.shown(effects), level, ax)

    def plot_effects(
        self,
        *,
        effects: Any = None,
        level: float = 0.95,
        simultaneous: bool = False,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw the effects in the whole sample and in each leaf, with their intervals."""
        return draw_effects(self.result.view, self.result.shown(effects), level, simultaneous, ax)

    def heading(self) -> str:
        result, held_out = self.result, self.fit_params["estimate_on"] == "held_out"

        def count(number: int, one: str, many: str) -> str:
            return f"{number} {one if number == 1 else many}"

        found, estimated = len(self.discovery_clusters_), len(self.estimation_clusters_)
        return (
            f"Network causal tree with {count(int(result.view.is_leaf.sum()), 'leaf', 'leaves')}, found on "
            f"{count(found, 'cluster', 'clusters')}; {result.estimator} estimates on "
            + (count(estimated, "other", "others") if held_out else f"all {estimated} (not honest)")
        )

    def to_text(self, effects: Any, notes: list[str], **intervals: Any) -> str:
        return tree_text(
            self._result.view, self.heading(), self._result.shown(effects), notes, **intervals
        )

    def __str__(self) -> str:
        return self.to_text(None, self.notes_) if "_result" in vars(self) else repr(self)

    def _repr_html_(self) -> str | None:
        if "_result" not in vars(self):
            return None
        return tree_html(self._result.view, self.heading(), self._result.targets, self.notes_)
