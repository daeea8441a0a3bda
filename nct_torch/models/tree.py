"""The Network Causal Tree."""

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
from nct_torch.errors import Finding, InputError, unique_findings, warn
from nct_torch.estimation.diagnostics import few_clusters, note_findings
from nct_torch.inputs.study import Study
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
from nct_torch.tree.fitting import (
    fit_findings,
    fit_trees,
    kept_units_note,
    prepare_experiment,
    with_variance_used,
)
from nct_torch.tree.planning import chosen_clusters, honest_plan, name_sides
from nct_torch.tree.settings import Effects, Settings, check_correctable, settings_from

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class NetworkCausalTree(Model):
    """A tree of subgroups whose treatment and spillover effects differ.

    The defaults are the paper's method, which chooses splits on half of the clusters and estimates
    on the others, with the penalty of Athey and Imbens. For real data, start with `nct.discover`.

    Args:
        effects: the effects that the splits aim at. Give a name, a `Contrast` or a `Rollout`, a
            list of them, or a mapping from them to weights. The default is "treatment" and
            "spillover" or, with criterion="score", all contrasts.
        report: the effects to estimate. The default is those in `effects` and, if one of them is a
            contrast, all named contrasts that the required cells allow.
        criterion: "honest" penalises noisy leaves, "in_sample" does not, and "honest_as_printed"
            uses the paper's much smaller penalty. "score" searches with efficient scores, which
            finds much smaller differences. It weights the effects by their precision, and so
            ignores `normalize` and the sizes of the weights in `effects`.
        normalize: divide each effect's criterion by its squared average ("effect") or by the
            variance of its scores ("variance", which is safer if an average is near 0).
        estimator: "ht" (Horvitz-Thompson), "hajek", or "adjusted" (augmented Horvitz-Thompson).
        variance: "pairwise" (Aronow-Samii), "cluster" (which needs no pairs of units), or "auto".
            "auto" uses "cluster", except with very few clusters or with ties between clusters.
        max_depth: the largest number of splits on the way from the root to a leaf.
        min_size: the smallest number of discovery units that a leaf needs in every required cell.
        max_bins: the most bins per covariate, cut at quantiles. None tries every cutoff. With
            criterion="score", a limit above max(32, discovery units / 100) is lowered to that.
        discovery_fraction: the share of the clusters that the splits are chosen on.
        estimate_on: "held_out" estimates on the other clusters. "all" estimates on all clusters,
            with intervals that ignore the search. "all_corrected" searches and estimates on all
            clusters and corrects the intervals; it needs criterion="score".
        split_alpha: the significance level that a split must reach, corrected for the search.
        outcome_model: for estimator="adjusted", a scikit-learn regressor, or predictions (units,
            cells) that were made without the estimation clusters' outcomes. The default is a ridge
            regression in each node and cell.
        random_state: seeds the choice of discovery clusters and the test of splits. None draws a
            new seed, except that "all_corrected" then uses 0.

    Attributes:
        discovery_clusters_: the labels of the clusters that the splits were chosen on.
        estimation_clusters_: the labels of the clusters that the estimates come from.
        random_state_: the seed that was used, with which the fit can be repeated.
        notes_: the fit's warnings and notes, such as why the tree stays a root.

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
        """Return a tree with safe settings for estimating on held-out clusters.

        The settings are `estimator="hajek"`, `normalize="variance"` and `split_alpha=0.05`. Use
        them if a protocol requires held-out estimates. Otherwise `nct.discover` finds far more.

        Args:
            options: further options, or other values for those three.

        Example:
            >>> nct.NetworkCausalTree.recommended(estimator="adjusted")
            NetworkCausalTree(normalize='variance', estimator='adjusted', split_alpha=0.05)
        """
        return cls(**RECOMMENDED | options)

    def settings(
        self, seed: int, cells: Sequence[Cell] | None = None, *, takeup: bool = False
    ) -> Settings:
        check_choice("estimate_on", self.estimate_on, EstimateOn)
        check_share("discovery_fraction", self.discovery_fraction, one=True)
        if self.discovery_fraction == 1 and self.estimate_on == "held_out":
            raise InputError(
                "discovery_fraction=1 leaves no cluster for estimation. Lower it, or use "
                'estimate_on="all".'
            )
        if self.split_alpha is not None:
            check_share("split_alpha", self.split_alpha, one=True)
        corrected = self.estimate_on == "all_corrected"
        others = {"takeup": takeup, "split_alpha": self.split_alpha, "corrected": corrected}
        return settings_from(self.get_params(), seed, cells, **others)  # type: ignore[arg-type]

    def _settings_for(self, study: Study, cells: Sequence[Cell], discovery: Any) -> Settings:
        unseeded = self.random_state is None and self.estimate_on == "all_corrected"
        seed = 0 if unseeded else draw_seed("random_state", self.random_state)
        settings = self.settings(seed, cells, takeup=study.takeup is not None)
        if settings.corrected:
            check_correctable(settings, self.discovery_fraction, discovery)
        return settings

    def fit(self, experiment: Experiment, *, discovery: Sequence[Any] | None = None) -> Self:
        """Grow the tree, and estimate the effects in its nodes.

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
        study = experiment.study
        settings = self._settings_for(study, experiment.required_cells, discovery)
        chosen = None if discovery is None else [chosen_clusters(discovery, experiment.clusters)]
        held_out = self.estimate_on == "held_out"
        fraction = 1.0 if settings.corrected else self.discovery_fraction

        context = prepare_experiment(experiment, settings, self.outcome_model)
        plan = honest_plan(context.sample, chosen, fraction, held_out, settings.seed)
        kept_units = kept_units_note(context.sample, plan)
        fitted = fit_trees(context, plan)

        record = name_sides(torch.cat([plan.discovery, plan.estimation]), experiment.clusters)
        warnings = unique_findings(
            experiment.warnings
            + fit_findings(context)
            + note_findings(settings.report, fitted.estimates.note)
            + few_clusters(len(record["estimation_clusters"]), held_out=held_out)
        )
        settings = with_variance_used(settings, fitted)
        result = Result(fitted, study.schema, settings, study.outcome.dtype, tuple(warnings))
        notes = result.remarks() + experiment.notes + kept_units
        if not study.exact:
            notes.append(Finding("simulated", "The probabilities are simulated, not exact"))
        for warning in [BY_VARIANCE] * (BY_VARIANCE in notes) + warnings:
            warn(warning)
        return self.adopt(result, self.get_params(), record, notes + warnings)

    def fit_batch(
        self,
        batch: Batch,
        *,
        discovery: Sequence[Sequence[Any]] | None = None,
        chunk_size: int | None = None,
    ) -> TreeBatch:
        """Fit one tree for each replicate, the same as `fit` would. This object is not changed.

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
        settings = self._settings_for(batch.study, batch.required_cells, discovery)
        return fit_replicates(self, settings, batch, discovery, chunk_size)

    def _record(self) -> dict[str, Any]:
        return {
            "discovery_clusters": self.discovery_clusters_,
            "estimation_clusters": self.estimation_clusters_,
        }

    def _restore(self, record: dict[str, Any]) -> None:
        self.discovery_clusters_: list[Any] = record["discovery_clusters"]
        self.estimation_clusters_: list[Any] = record["estimation_clusters"]

    def summary(self, level: float = 0.95, *, simultaneous: bool = False) -> pd.DataFrame:
        """Return the estimate, standard error, interval and p-value of each node and effect.

        With `discover`, intervals and p-values are corrected for the search, but estimates are not.

        Args:
            level: the confidence level.
            simultaneous: whether an effect's intervals hold for all leaves at once.

        Example:
            >>> data = nct.simulate(true_effects={"treatment": lambda x: 1 + 4 * x.x1})[0]
            >>> tree = nct.NetworkCausalTree.recommended(max_depth=1, random_state=0).fit(data)
            >>> tree.summary().query("is_leaf and effect == 'treatment'").estimate.round().tolist()
            [1.0, 5.0]
        """
        return summary_table(self.result.view, level, simultaneous).drop(columns="replicate")

    def splits(self) -> pd.DataFrame:
        """Return the covariate, exact cutoff, children, gain and any p-value of each split.

        Example:
            >>> data = nct.simulate(true_effects={"treatment": lambda x: 1 + 4 * x.x1})[0]
            >>> tree = nct.NetworkCausalTree.recommended(max_depth=1, random_state=0).fit(data)
            >>> tree.splits().left_rule.tolist()
            ['x1 = 0']
        """
        return splits_table(self.result.view).drop(columns="replicate")

    def heterogeneity(self) -> pd.DataFrame:
        """Test, on the estimation clusters, that each effect is the same in all leaves.

        With estimate_on="all" the test is too optimistic, because it reuses the discovery clusters.
        With "all_corrected" it is left empty, and the p-values in `splits` take its place.

        Example:
            >>> data = nct.simulate(true_effects={"treatment": lambda x: 1 + 4 * x.x1})[0]
            >>> tree = nct.NetworkCausalTree.recommended(max_depth=1, random_state=0).fit(data)
            >>> bool(tree.heterogeneity().p_value[0] < 0.001)
            True
        """
        return heterogeneity_table(self.result.view).drop(columns="replicate")

    def cell_means(self) -> pd.DataFrame:
        """Return the number of estimation units and their mean outcome, by node and cell.

        The mean is weighted by 1 / π, so Hájek estimates are differences of these means. The table
        is empty for a fit that was saved by the first release.

        Example:
            >>> tree = nct.NetworkCausalTree(max_depth=0).fit(nct.simulate()[0])
            >>> tree.cell_means()[["treated", "exposure"]].to_numpy().tolist()
            [[0, 0], [0, 1], [1, 0], [1, 1]]
        """
        return cell_means_table(self.result.view).drop(columns="replicate")

    def apply(self, X: Any) -> np.ndarray:
        """Return the leaf of each row.

        Args:
            X: a DataFrame (whose columns are matched by name), an array, a tensor or an Experiment.

        Example:
            >>> data = nct.simulate(true_effects={"treatment": lambda x: 1 + 4 * x.x1})[0]
            >>> tree = nct.NetworkCausalTree.recommended(max_depth=1, random_state=0).fit(data)
            >>> tree.apply(pd.DataFrame({"x1": [1, 0]})).tolist()
            [2, 1]
        """
        return self.result.route(X)[0]

    def predict(self, X: Any) -> pd.DataFrame:
        """Return the estimates of each row's leaf, with one column for each effect.

        Args:
            X: as for `apply`.

        Example:
            >>> data = nct.simulate(true_effects={"treatment": lambda x: 1 + 4 * x.x1})[0]
            >>> tree = nct.NetworkCausalTree.recommended(max_depth=1, random_state=0).fit(data)
            >>> tree.predict(pd.DataFrame({"x1": [1, 0]})).treatment.round().tolist()
            [5.0, 1.0]
        """
        leaf, index = self.result.route(X)
        return pd.DataFrame(
            self.result.view.estimates.estimate[leaf],
            index=index,
            columns=list(self.result.effects),
        )

    def intervals(self, X: Any, *, level: float = 0.95) -> pd.DataFrame:
        """For each row of `X` and each effect, return the estimate and interval of its leaf.

        Args:
            X: as for `apply`.
            level: the confidence level.

        Example:
            >>> data = nct.simulate(true_effects={"treatment": lambda x: 1 + 4 * x.x1})[0]
            >>> tree = nct.NetworkCausalTree.recommended(max_depth=1, random_state=0).fit(data)
            >>> list(tree.intervals(data))
            ['row', 'effect', 'estimate', 'std_error', 'ci_low', 'ci_high', 'p_value']
        """
        check_share("level", level)
        return self.result.leaf_intervals(X, level)

    def presentation(
        self, experiment: Experiment | None = None, **options: Any
    ) -> TreePresentation:
        """Return the object that writes this fit's reports. It is not part of the public API."""
        return TreePresentation(self, experiment, **options)

    def heading(self) -> str:
        return self.presentation().heading()

    def plot(self, *, effects: Any = None, level: float = 0.95, ax: "Axes | None" = None) -> "Axes":
        """Draw the tree, with a coloured tile for each effect in each node.

        Args:
            effects: the effects to show. The default is those that the splits aim at.
            level: the confidence level.
            ax: the axes to draw on. By default, a new figure is made that is as wide as a journal's
                column, and is saved at 300 dpi with TrueType fonts.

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
            effects: the effects to show. The default is those that the splits aim at.
            level: the confidence level.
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
        r"""Return the leaves as a LaTeX table, which needs the package booktabs.

        It has each leaf's N, control mean, estimates, standard errors and intervals, the test that
        the leaves differ, and notes that name the estimator and any warning.

        Args:
            effects: the effects to show. The default is those that the splits aim at.
            level: the confidence level.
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
        """Return the table of `to_latex` as Markdown.

        Args:
            effects: the effects to show. The default is those that the splits aim at.
            level: the confidence level.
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
        return str(self.presentation())

    def _repr_html_(self) -> str | None:
        return self.presentation().notebook() if hasattr(self, "notes_") else None
