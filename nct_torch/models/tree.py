"""The Network Causal Tree."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import torch

from nct_torch._options import (
    RECOMMENDED,
    Criterion,
    EstimateOn,
    Estimator,
    Normalize,
    Variance,
    check_choice,
    check_share,
    draw_seed,
)
from nct_torch.data.batch import Batch
from nct_torch.data.experiment import Experiment, check_is_experiment
from nct_torch.design.exposure import Cell
from nct_torch.errors import InputError, warn
from nct_torch.estimation.diagnostics import few_clusters
from nct_torch.inputs.labels import to_numpy
from nct_torch.kernels.tensors import arange_like
from nct_torch.models.base import Model
from nct_torch.models.batches import TreeBatch, fit_replicates
from nct_torch.report.result import BY_VARIANCE, Result
from nct_torch.report.tree_report import TreePresentation
from nct_torch.report.tree_tables import (
    cell_means_table,
    heterogeneity_table,
    splits_table,
    summary_table,
)
from nct_torch.tree.fitting import engine_for, fit_warnings, kept_note
from nct_torch.tree.planning import chosen_clusters, honest_plan, name_sides
from nct_torch.tree.settings import Effects, Settings, settings_from

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class NetworkCausalTree(Model):
    """Finds subgroups whose effects differ on some clusters, and estimates them on the others.

    Args:
        effects: what the splits aim at: a name, `Contrast` or `Rollout`, several, or a mapping of
            them to weights. By default `{"treatment": 0.5, "spillover": 0.5}`.
        report: the effects to estimate. By default those in `effects` and, if one is a contrast,
            the named contrasts that the required cells allow.
        criterion: `"honest"` penalises noisy leaves; `"in_sample"` does not; `"honest_as_printed"`
            uses the paper's much smaller penalty.
        normalize: divide each effect's criterion by its squared average (`"effect"`) or by the
            variance of its scores (`"variance"`, which is safer when an average is near 0).
        estimator: `"ht"` (Horvitz-Thompson), `"hajek"`, or `"adjusted"` (augmented
            Horvitz-Thompson).
        variance: `"pairwise"` (Aronow-Samii), or `"cluster"`, which needs no pairs. A split's
            penalty then leaves out the dependence between units.
        max_depth: the most splits above a leaf.
        min_size: the fewest discovery units of every required cell in a leaf.
        max_bins: a covariate with more distinct values is cut at quantiles; None tries every
            cutoff.
        discovery_fraction: the share of clusters that the splits are chosen on.
        estimate_on: `"held_out"` clusters, or `"all"`, which is not honest and allows a fraction
            of 1.
        split_alpha: keep a split only if its p-value, which allows for the search, is at most this.
        outcome_model: for `"adjusted"`: a scikit-learn regressor, or predictions (units, cells)
            made without the estimation clusters' outcomes. By default, ridge regression in each
            node and cell.
        random_state: seeds the choice of discovery clusters and the test of splits.

    Attributes:
        discovery_clusters_: the labels of the clusters that chose the splits.
        estimation_clusters_: the labels of those that the estimates come from.
        random_state_: the seed that was used, which repeats the fit.
        notes_: the fit's warnings, whom it describes, and why the tree stays a root if it does.

    Example:
        >>> experiment = nct.simulate(true_effects={"treatment": lambda x: 1 + 4 * x.x1})[0]
        >>> tree = nct.NetworkCausalTree(effects="treatment", max_depth=1, random_state=0)
        >>> tree.fit(experiment).summary().rule.unique().tolist()
        ['all', 'x1 = 0', 'x1 = 1']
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

    @classmethod
    def recommended(cls, **options: Any) -> Self:
        """A tree with the settings that the guide advises for applied work.

        They are `estimator="hajek"`, `normalize="variance"` and `split_alpha=0.05`.

        Args:
            options: any others, or other values for these.

        Example:
            >>> nct.NetworkCausalTree.recommended(estimator="adjusted")
            NetworkCausalTree(normalize='variance', estimator='adjusted', split_alpha=0.05)
        """
        return cls(**RECOMMENDED | options)

    def settings(self, seed: int, cells: Sequence[Cell] | None = None) -> Settings:
        check_choice("estimate_on", self.estimate_on, EstimateOn)
        check_share("discovery_fraction", self.discovery_fraction, one=True)
        if self.discovery_fraction == 1 and self.estimate_on == "held_out":
            raise InputError(
                "discovery_fraction=1 leaves no cluster for estimation. Lower it, or use "
                'estimate_on="all".'
            )
        if self.split_alpha is not None:
            check_share("split_alpha", self.split_alpha, one=True)
        return settings_from(self.get_params(), seed, cells, split_alpha=self.split_alpha)

    def settings_as_fitted(self) -> Settings:
        """Those of the fit. A loaded one knows some effects by name alone, until they are set."""
        fitted = self.result.settings
        current = self.settings(self.random_state_)
        given = {effect: effect for effect in current.effects + current.report}
        effects, report = (
            tuple(given.get(effect, effect) for effect in own)
            for own in (fitted.effects, fitted.report)
        )
        return dataclasses.replace(fitted, effects=effects, report=report)

    def fit(self, experiment: Experiment, *, discovery: Sequence[Any] | None = None) -> Self:
        """Grow the tree on some clusters, and estimate its effects on the others.

        Args:
            experiment: the data.
            discovery: the labels of the clusters to grow on, in place of a random draw.

        Example:
            >>> experiment = nct.simulate(clusters=10)[0]
            >>> tree = nct.NetworkCausalTree().fit(experiment, discovery=[0, 1, 2])
            >>> tree.estimation_clusters_
            [3, 4, 5, 6, 7, 8, 9]
        """
        check_is_experiment(experiment)
        seed = draw_seed("random_state", self.random_state)
        settings = self.settings(seed, experiment.required_cells)
        chosen = None if discovery is None else [chosen_clusters(discovery, experiment.clusters)]
        engine = engine_for(experiment, settings, self.outcome_model)
        held_out = self.estimate_on == "held_out"
        plan = honest_plan(engine.sample, chosen, self.discovery_fraction, held_out, seed)
        kept = kept_note(engine, plan)
        fitted = engine.fit(plan)

        record = name_sides(torch.cat([plan.discovery, plan.estimation]), experiment.clusters)
        warnings = fit_warnings(experiment, engine) + few_clusters(
            len(record["estimation_clusters"])
        )
        study = experiment.study
        result = Result(fitted, study.schema, settings, study.outcome.dtype, tuple(warnings))
        notes = result.remarks() + experiment.notes + kept
        if not study.exact:
            notes.append("The probabilities are simulated, not exact.")
        if BY_VARIANCE in notes:
            warn(BY_VARIANCE)
        for text in warnings:
            warn(text)
        return self.adopt(result, self.get_params(), record, notes + warnings)

    def fit_batch(
        self,
        batch: Batch,
        *,
        discovery: Sequence[Sequence[Any]] | None = None,
        chunk_size: int | None = None,
    ) -> TreeBatch:
        """A tree for each replicate, the same as its single fit. This estimator stays as it is.

        Args:
            batch: the replicates.
            discovery: a list of cluster labels for each replicate.
            chunk_size: how many replicates are worked on at once. It changes speed and memory, not
                results.

        Example:
            >>> len(nct.NetworkCausalTree().fit_batch(nct.simulate(replicates=5)))
            5
        """
        if not isinstance(batch, Batch):
            raise InputError(
                "fit_batch needs a batch from Batch.from_arrays, nct.stack, nct.simulate or "
                f"rerandomize, not {type(batch).__name__}."
            )
        settings = self.settings(draw_seed("random_state", self.random_state), batch.required_cells)
        return fit_replicates(type(self), self.get_params(), settings, batch, discovery, chunk_size)

    def _record(self) -> dict[str, Any]:
        return {
            "discovery_clusters": self.discovery_clusters_,
            "estimation_clusters": self.estimation_clusters_,
        }

    def _restore(self, record: dict[str, Any]) -> None:
        self.discovery_clusters_: list[Any] = record["discovery_clusters"]
        self.estimation_clusters_: list[Any] = record["estimation_clusters"]

    def summary(self, level: float = 0.95, *, simultaneous: bool = False) -> pd.DataFrame:
        """A row per node and effect, with its estimate, standard error, interval and p-value.

        Args:
            level: of the intervals.
            simultaneous: whether an effect's intervals hold for all leaves at once.

        Example:
            >>> data = nct.simulate(true_effects={"treatment": lambda x: 1 + 4 * x.x1})[0]
            >>> tree = nct.NetworkCausalTree.recommended(max_depth=1, random_state=0).fit(data)
            >>> tree.summary().query("is_leaf and effect == 'treatment'").estimate.round().tolist()
            [1.0, 5.0]
        """
        return summary_table(self.result.view, level, simultaneous).drop(columns="replicate")

    def splits(self) -> pd.DataFrame:
        """A row per split: its covariate, exact cutoff, children, gain and any p-value.

        Example:
            >>> data = nct.simulate(true_effects={"treatment": lambda x: 1 + 4 * x.x1})[0]
            >>> tree = nct.NetworkCausalTree.recommended(max_depth=1, random_state=0).fit(data)
            >>> tree.splits().left_rule.tolist()
            ['x1 = 0']
        """
        return splits_table(self.result.view).drop(columns="replicate")

    def heterogeneity(self) -> pd.DataFrame:
        """For each effect, a test on the estimation clusters that it is the same in all leaves.

        Example:
            >>> data = nct.simulate(true_effects={"treatment": lambda x: 1 + 4 * x.x1})[0]
            >>> tree = nct.NetworkCausalTree.recommended(max_depth=1, random_state=0).fit(data)
            >>> bool(tree.heterogeneity().p_value[0] < 0.001)
            True
        """
        return heterogeneity_table(self.result.view).drop(columns="replicate")

    def cell_means(self) -> pd.DataFrame:
        """A row per node and cell: its units on the estimation clusters, and their mean outcome.

        The mean is weighted by 1 / π, so Hájek estimates are differences of these means. A fit that
        the first release saved has no rows.

        Example:
            >>> tree = nct.NetworkCausalTree(max_depth=0).fit(nct.simulate()[0])
            >>> tree.cell_means()[["treated", "exposure"]].to_numpy().tolist()
            [[0, 0], [0, 1], [1, 0], [1, 1]]
        """
        return cell_means_table(self.result.view).drop(columns="replicate")

    def _route(self, covariates: Any) -> tuple[np.ndarray, pd.Index]:
        matrix, index = self.result.read(covariates)
        position = arange_like(len(index), matrix)
        leaf = self.result.fitted.nodes.leaves(matrix, position, torch.zeros_like(position))
        return to_numpy(leaf), index

    def apply(self, X: Any) -> np.ndarray:
        """The leaf of each row.

        Args:
            X: a DataFrame, whose columns match by name; an array, a tensor or an Experiment.

        Example:
            >>> data = nct.simulate(true_effects={"treatment": lambda x: 1 + 4 * x.x1})[0]
            >>> tree = nct.NetworkCausalTree.recommended(max_depth=1, random_state=0).fit(data)
            >>> tree.apply(pd.DataFrame({"x1": [1, 0]})).tolist()
            [2, 1]
        """
        return self._route(X)[0]

    def predict(self, X: Any) -> pd.DataFrame:
        """The estimates of each row's leaf, a column per effect.

        Args:
            X: as for `apply`.

        Example:
            >>> data = nct.simulate(true_effects={"treatment": lambda x: 1 + 4 * x.x1})[0]
            >>> tree = nct.NetworkCausalTree.recommended(max_depth=1, random_state=0).fit(data)
            >>> tree.predict(pd.DataFrame({"x1": [1, 0]})).treatment.round().tolist()
            [5.0, 1.0]
        """
        leaf, index = self._route(X)
        return pd.DataFrame(
            self.result.view.estimates.estimate[leaf],
            index=index,
            columns=list(self.result.effects),
        )

    def intervals(self, X: Any, *, level: float = 0.95) -> pd.DataFrame:
        """A row for each row of `X` and effect: its leaf's estimate and interval.

        Args:
            X: as for `apply`.
            level: of the intervals.

        Example:
            >>> data = nct.simulate(true_effects={"treatment": lambda x: 1 + 4 * x.x1})[0]
            >>> tree = nct.NetworkCausalTree.recommended(max_depth=1, random_state=0).fit(data)
            >>> list(tree.intervals(data))
            ['row', 'effect', 'estimate', 'std_error', 'ci_low', 'ci_high', 'p_value']
        """
        check_share("level", level)
        leaf, index = self._route(X)
        own = self.result.view.estimates
        return self.result.by_unit(
            X, index, own.estimate[leaf], own.std_error[leaf], own.df[leaf], level
        )

    def presentation(
        self, experiment: Experiment | None = None, **options: Any
    ) -> TreePresentation:
        """What the commands and `write_report` work from. It is not for users' programs."""
        return TreePresentation(self, experiment, **options)

    def heading(self) -> str:
        return self.presentation().heading()

    def plot(self, *, effects: Any = None, level: float = 0.95, ax: "Axes | None" = None) -> "Axes":
        """Draw the tree, with a coloured tile for each effect in each node.

        Args:
            effects: those to show; by default those that the splits aim at.
            level: of the intervals.
            ax: the axes to draw on. New ones are as wide as a journal's column, and their figure
                saves at 300 dpi and with TrueType fonts.

        Example:
            >>> tree = nct.NetworkCausalTree(max_depth=1).fit(nct.simulate(clusters=10)[0])
            >>> tree.plot().figure.savefig("tree.pdf")
        """
        return self.presentation(effects=effects, level=level).plot(ax)

    def plot_effects(
        self,
        *,
        effects: Any = None,
        level: float = 0.95,
        simultaneous: bool = False,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw the effects in the whole sample and in each leaf, with their intervals.

        Args:
            effects: those to show; by default those that the splits aim at.
            level: of the intervals.
            simultaneous: whether an effect's intervals hold for all leaves at once.
            ax: as for `plot`.

        Example:
            >>> tree = nct.NetworkCausalTree(max_depth=1).fit(nct.simulate(clusters=10)[0])
            >>> tree.plot_effects(effects="total").figure.savefig("effects.png")
        """
        shown = self.presentation(effects=effects, level=level, simultaneous=simultaneous)
        return shown.plot_effects(ax)

    def to_latex(
        self, *, effects: Any = None, level: float = 0.95, simultaneous: bool = False
    ) -> str:
        r"""The leaves as a LaTeX table, which needs the package booktabs.

        It has each leaf's N, control mean, estimates, standard errors and intervals, the test that
        the leaves differ, and notes that name the estimator and any warning.

        Args:
            effects: those to show; by default those that the splits aim at.
            level: of the intervals.
            simultaneous: whether an effect's intervals hold for all leaves at once.

        Example:
            >>> tree = nct.NetworkCausalTree(max_depth=1).fit(nct.simulate(clusters=10)[0])
            >>> print(tree.to_latex().splitlines()[0])
            % Needs \usepackage{booktabs}.
        """
        shown = self.presentation(effects=effects, level=level, simultaneous=simultaneous)
        return shown.paper_table().latex()

    def to_markdown(
        self, *, effects: Any = None, level: float = 0.95, simultaneous: bool = False
    ) -> str:
        """The table of `to_latex`, as Markdown.

        Args:
            effects: those to show; by default those that the splits aim at.
            level: of the intervals.
            simultaneous: whether an effect's intervals hold for all leaves at once.

        Example:
            >>> tree = nct.NetworkCausalTree(max_depth=1).fit(nct.simulate(clusters=10)[0])
            >>> print(tree.to_markdown().splitlines()[2])
            | Subgroup | N | Control mean | treatment | spillover |
        """
        shown = self.presentation(effects=effects, level=level, simultaneous=simultaneous)
        return shown.paper_table().markdown()

    def __str__(self) -> str:
        if not hasattr(self, "notes_"):
            return repr(self)
        shown = self.presentation()
        return f"{shown.heading()}\n\n{shown.findings()}\n\n{shown.text()}"

    def _repr_html_(self) -> str | None:
        return self.presentation().notebook() if hasattr(self, "notes_") else None
