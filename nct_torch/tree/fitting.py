"""The method from end to end: choose splits on some clusters, then estimate effects in the nodes.

`prepare_fit` does the work that all trees on one sample share, and `fit_trees` fits some trees.
"""

import dataclasses
import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from nct_torch.data import checksums
from nct_torch.data.experiment import Experiment
from nct_torch.data.sample import Sample
from nct_torch.errors import Finding, InputError, unique_findings
from nct_torch.estimation.diagnostics import analysis_findings
from nct_torch.estimation.effect import EffectSet, PerUnit
from nct_torch.estimation.estimates import Estimates
from nct_torch.estimation.estimators import Estimator
from nct_torch.estimation.groups import outcome_model_of, per_unit_of
from nct_torch.estimation.outcome_models import SeededRegressor
from nct_torch.estimation.pair_terms import PairTerms, find_pair_terms
from nct_torch.estimation.registry import ESTIMATORS
from nct_torch.estimation.rows import Rows, select_rows
from nct_torch.estimation.scores import Scorer
from nct_torch.estimation.takeup import TakeupEffect, add_takeup_effects, involves_takeup
from nct_torch.estimation.variance import effective_clusters, uses_pairwise_variance
from nct_torch.kernels.chunks import chunk_budget, even_chunks, map_chunks
from nct_torch.kernels.sign_flips import MAX_FLIP_GROUPS
from nct_torch.kernels.tensors import map_fields, take
from nct_torch.tree.child_sums import score_frontier
from nct_torch.tree.efficient_scores import detectable_differences
from nct_torch.tree.growth import grow_trees
from nct_torch.tree.node_estimates import estimate_nodes, node_cell_sums, node_paths, wald_tests
from nct_torch.tree.nodes import FittedTrees, PerTree, join_fitted
from nct_torch.tree.planning import Plan, search_cost
from nct_torch.tree.search import Search
from nct_torch.tree.selection import selection_sets
from nct_torch.tree.settings import Settings
from nct_torch.tree.sharing import SharedBins, share_bins, with_cluster_sums


@dataclass(frozen=True)
class FitContext:
    """Everything that the trees on one sample have in common. See `prepare_fit`."""

    sample: Sample  # The units that the effects are averaged over.
    settings: Settings
    outcome_model: Any
    targets: EffectSet  # The effects that the splits aim at.
    reported: EffectSet  # The effects that are estimated.
    pairwise: Tensor  # (replicates,) whether each replicate uses the pairwise variance.
    target_pairs: PairTerms | None
    reported_pairs: PairTerms | None
    shared_bins: SharedBins | None
    many_trees: bool
    checksums: Tensor  # (replicates,) a checksum of each replicate's data.

    @property
    def estimator(self) -> type[Estimator]:
        return ESTIMATORS[self.settings.estimator]

    @property
    def has_pairs(self) -> bool:
        return self.target_pairs is not None or self.reported_pairs is not None

    @property
    def thread_safe(self) -> bool:
        """Whether trees may be fitted on several threads, which a user's model might not allow."""
        return not isinstance(self.outcome_model, SeededRegressor)


@torch.inference_mode()
def prepare_fit(
    sample: Sample,
    settings: Settings,
    outcome_model: Any = None,
    per_unit: PerUnit | None = None,
    *,
    many_trees: bool = False,
    other_outcomes: bool = False,
    shared_bins: SharedBins | None = None,
) -> FitContext:
    """Compute what all trees share: the effects' cell weights, the dependent pairs and the bins.

    Args:
        sample: the data.
        settings: the options of the fit.
        outcome_model: the user's regressor or predictions, after `check_outcome_model`.
        per_unit: a function that turns a number, an array or a column name into one value per unit.
        many_trees: whether many trees will be fitted on one experiment, as in a bootstrap or a
            forest. Such trees share their bins, and skip the test that the leaves' effects differ.
        other_outcomes: whether the sample's outcomes will be replaced, for example by residuals.
        shared_bins: bins of the same study, if they have already been made.
    """
    sample = sample.for_population(settings.population)
    estimator = ESTIMATORS[settings.estimator]
    targets = reported = EffectSet(settings.effects, sample, per_unit)
    if settings.report != settings.effects:
        reported = EffectSet(settings.report, sample, per_unit)

    pairwise = uses_pairwise_variance(sample, settings.variance)
    raw_outcomes = not (
        estimator.depends_on_group or other_outcomes or involves_takeup(settings.report)
    )

    def pairs_of(effects: EffectSet) -> PairTerms | None:
        find = partial(
            find_pair_terms, effects, pairwise, raw_outcomes=raw_outcomes, many_trees=many_trees
        )
        if many_trees or not effects.weighs_cells:
            return find()
        inputs = [effects.weights, pairwise, sample.outcome == 0]
        return sample.reuse(("pair terms", raw_outcomes), inputs, find)

    reported_pairs = pairs_of(reported) if settings.std_errors else None
    target_pairs = None
    if settings.criterion not in ("in_sample", "score"):
        target_pairs = (reported_pairs if reported is targets else None) or pairs_of(targets)

    if many_trees and shared_bins is None:
        shared_bins = share_bins(sample, settings)
        if shared_bins is not None and raw_outcomes and settings.criterion != "score":
            rows = shared_bins.rows
            by_cluster = score_frontier(
                Scorer(targets, estimator(rows), rows),
                target_pairs and target_pairs.on(rows),
                rows.cluster,
                len(rows.clusters),
                settings.criterion,
            )
            shared_bins = with_cluster_sums(shared_bins, by_cluster)
    return FitContext(
        sample=sample,
        settings=settings,
        outcome_model=outcome_model,
        targets=targets,
        reported=reported,
        pairwise=pairwise,
        target_pairs=target_pairs,
        reported_pairs=reported_pairs,
        shared_bins=shared_bins,
        many_trees=many_trees,
        checksums=checksums.checksums(sample),
    )


def prepare_experiment(
    experiment: Experiment, settings: Settings, outcome_model: Any, *, many_trees: bool = False
) -> FitContext:
    """Call `prepare_fit` on one experiment, with the user's `outcome_model` option."""
    model = outcome_model_of(experiment, outcome_model, settings.estimator, settings.seed)
    with experiment.explaining():
        per_unit = per_unit_of(experiment)
        return prepare_fit(experiment.sample, settings, model, per_unit, many_trees=many_trees)


def split_rows(sample: Sample, plan: Plan) -> tuple[Rows, Rows]:
    """Return the discovery rows and the estimation rows of the planned trees."""
    sides = plan.sides
    if sides is None:
        sides = torch.stack([plan.discovery, plan.estimation], 1) > 0
    discovery = select_rows(sample, plan.replicate, plan.discovery, sides[:, 0])
    if torch.equal(plan.discovery, plan.estimation) and torch.equal(sides[:, 0], sides[:, 1]):
        return discovery, discovery
    return discovery, select_rows(sample, plan.replicate, plan.estimation, sides[:, 1])


@torch.inference_mode()  # Small operations are faster without autograd's bookkeeping.
def fit_trees(context: FitContext, plan: Plan) -> FittedTrees:
    """Fit all the trees of `plan` in one batch."""
    discovery, estimation = split_rows(context.sample, plan)
    estimator = context.estimator(discovery, context.outcome_model)
    return fit_on_rows(context, discovery, estimation, estimator, plan.number)


def fit_on_rows(
    context: FitContext,
    discovery: Rows,
    estimation: Rows,
    estimator: Estimator,
    tree_number: Tensor,
    search: Search | None = None,
) -> FittedTrees:
    """Grow trees on the `discovery` rows, and estimate their effects on the `estimation` rows."""
    settings = context.settings
    targets = Scorer(context.targets, estimator, discovery)
    target_pairs = context.target_pairs and context.target_pairs.on(discovery)
    grown = grow_trees(
        settings,
        targets,
        target_pairs,
        estimation.tree_size,
        tree_number,
        context.shared_bins,
        search,
    )
    del target_pairs
    nodes = grown.nodes

    reported = Scorer(context.reported, estimator, estimation)
    pairs = context.reported_pairs and context.reported_pairs.on(estimation)
    variance = settings.variance if settings.std_errors else None
    paths = node_paths(nodes, estimation)
    # Corrected intervals estimate on the clusters that chose the splits, so the Wald test is off.
    tests_leaves = settings.std_errors and not context.many_trees and not settings.corrected
    found = estimate_nodes(
        reported, pairs, variance, nodes, grown.tree, paths, for_wald_tests=tests_leaves
    )
    estimates = found.estimates
    if settings.corrected:
        sums = found.leaves.sums or node_cell_sums(nodes, estimation, paths[-1])
        selection = selection_sets(grown.history, nodes, paths, sums, targets, reported)
        estimates = dataclasses.replace(estimates, selection=selection)
    if not settings.std_errors:  # Drop the cell counts and means, which a forest does not need.
        no_cells = {"cell_n": estimates.cell_n[:, :0], "cell_mean": estimates.cell_mean[:, :0]}
        estimates = dataclasses.replace(estimates, **no_cells)

    def estimate_again(rows: Rows) -> Estimates:
        scorer = Scorer(context.reported, estimator, rows)
        return estimate_nodes(scorer, pairs, variance, nodes, grown.tree, paths).estimates

    estimates = add_takeup_effects(settings.report, estimates, estimation, estimate_again)

    pairwise = take(context.pairwise, estimation.replicate)
    wald = nodes.gain.new_full((estimation.trees, len(settings.report), 3), torch.nan)
    if tests_leaves:
        untested = [isinstance(effect, TakeupEffect) for effect in settings.report]
        untested_mask = pairwise.new_tensor(untested)[:, None]
        wald = torch.where(untested_mask, wald, wald_tests(found, nodes, pairwise))
    detectable = None
    if grown.root_scores is not None:
        clusters = discovery.clusters
        n_clusters = effective_clusters(clusters.n_rows, clusters.copies, clusters.tree, len(wald))
        n_clusters.clamp_(max=MAX_FLIP_GROUPS)
        detectable = detectable_differences(
            grown.root_scores, grown.root_critical, n_clusters, context.targets, context.reported
        )
    size = torch.bincount(grown.tree, minlength=discovery.trees)
    per_tree = PerTree(
        size=size,
        by_variance=grown.weights.by_variance,
        dominant=grown.weights.dominant,
        checksum=take(context.checksums, discovery.replicate),
        wald=wald,
        checksum_version=torch.full_like(size, checksums.VERSION),
        pairwise=pairwise,
        detectable=detectable,
    )
    return FittedTrees(nodes, estimates, per_tree)


def fit_in_chunks(context: FitContext, plan: Plan) -> FittedTrees:
    """Fit many trees on one experiment, in chunks that fit the memory budget."""
    study, n_trees, n_units = context.sample.study, len(plan.replicate), len(context.sample.unit)
    pair_lists = [pairs for pairs in (context.target_pairs, context.reported_pairs) if pairs]
    n_pairs = max((len(pairs.first) for pairs in pair_lists), default=0)
    if context.targets.custom or context.reported.custom:
        n_pairs += len(study.network.ego)
    share_used = float((plan.discovery + plan.estimation > 0).double().mean())
    cost = share_used * (2 * n_units + n_pairs)
    cost += search_cost(context.settings, len(study.covariates), share_used * n_units)
    step = math.ceil(n_trees / even_chunks(n_trees * cost / chunk_budget(study.device)))

    def fit(start: int) -> FittedTrees:
        return fit_trees(context, map_fields(lambda values: values[start : start + step], plan))

    starts = range(0, n_trees, step)
    return join_fitted(map_chunks(fit, starts, study.device, parallel=context.thread_safe))


def with_variance_used(settings: Settings, fitted: FittedTrees) -> Settings:
    """Record in `settings` which variance estimator the trees used, if all used the same one."""
    pairwise = fitted.trees.pairwise
    if pairwise is None or not settings.std_errors or pairwise.any() != pairwise.all():
        return settings
    return dataclasses.replace(settings, variance="pairwise" if pairwise.all() else "cluster")


def fit_findings(context: FitContext) -> list[Finding]:
    """Return the warnings about the data, which apply to every tree fitted on this sample."""
    findings = analysis_findings(context.reported, context.estimator, context.has_pairs)
    if not {*context.targets.effects} <= {*context.reported.effects}:
        findings += analysis_findings(context.targets, context.estimator, context.has_pairs)
    return unique_findings(findings)


def kept_units_note(sample: Sample, plan: Plan) -> list[Finding]:
    """If network ties cross clusters, report how many units the honest split keeps.

    Raise an `InputError` if no unit is left for discovery, or none for estimation.
    """
    if sample.study.network.closed or (plan.sides is not None and plan.sides.all()):
        return []
    n_discovery, n_estimation = map(len, split_rows(sample, plan))
    if not n_discovery or not n_estimation:
        raise InputError(
            "Too many ties run between the clusters: on one side of the honest split, every unit "
            "can be exposed by someone on the other side. Use larger clusters, `nct.discover` or "
            "`nct.estimate_effects`."
        )
    kept, total = n_discovery + n_estimation, len(sample.unit)
    headline = (
        "Each side of the honest split keeps only the units that nobody on the other side can "
        f"expose: {kept:,} of {total:,} ({kept / total:.0%})"
    )
    return [Finding("units_kept", headline, "The results describe those units.")]
