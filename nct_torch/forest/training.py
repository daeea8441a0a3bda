"""Fitting a forest: draw each tree's clusters, fit the earlier stages, and fit the final trees."""

import dataclasses
import math
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

import torch
from torch import Tensor

from nct_torch._options import check_whole
from nct_torch.data.sample import Sample
from nct_torch.errors import Finding, InputError
from nct_torch.estimation.contrasts import Contrast
from nct_torch.estimation.effect import EffectSet
from nct_torch.estimation.estimators import Estimator, Hajek
from nct_torch.estimation.registry import as_effects
from nct_torch.estimation.rows import Groups, Rows, cell_sums, usable_clusters
from nct_torch.estimation.scores import Scorer
from nct_torch.estimation.takeup import TakeupEffect
from nct_torch.forest.ensemble import (
    BAG_SIZE,
    RatioTerms,
    make_ensemble,
    split_contributions,
)
from nct_torch.forest.stages import (
    Stage,
    fit_earlier_stages,
    prepare_shallow_model,
    select_trees,
    with_residuals,
)
from nct_torch.kernels.chunks import chunk_budget, even_chunks, map_chunks
from nct_torch.kernels.random import hash_key
from nct_torch.kernels.tensors import arange_like, max_int, sum_by, take
from nct_torch.tree.fitting import FitContext, fit_on_rows, prepare_fit, split_rows
from nct_torch.tree.nodes import FittedTrees, join_fitted
from nct_torch.tree.planning import Plan, draw_clusters, search_cost
from nct_torch.tree.settings import target_weights

_MIN_CLUSTERS = 4
_MAX_TREES = 1_000_000  # The limit on the number of trees in all stages together.
# A forest with several stages uses half as many bags, but the halving stops at this number. With
# fewer bags, some cluster might be in all of them, and so have no out-of-bag prediction.
_MIN_BAGS_AFTER_HALVING = 20


@dataclass(frozen=True)
class FittedForest:
    """The parts of a forest that are saved."""

    trees: FittedTrees  # the final stage's trees in order, and then those of the earlier stages
    terms: RatioTerms
    earlier_chain: Tensor  # (earlier trees,) the boosting sequence that each tree belongs to
    in_bag: Tensor  # (bags, clusters) whether a cluster is in a bag's half-sample


def check_forest_size(n_trees: Any, stages: Any) -> None:
    check_whole("n_trees", n_trees, 2 * BAG_SIZE)
    if n_trees % BAG_SIZE:
        raise InputError(
            f"`n_trees` must be a multiple of {BAG_SIZE}, not {n_trees}, because trees grow in "
            f"bags of {BAG_SIZE}."
        )
    automatic = isinstance(stages, str) and stages == "auto"
    if not automatic:
        check_whole('stages, unless it is "auto",', stages, 1)
    if int(n_trees) * (1 if automatic else int(stages)) > _MAX_TREES:
        raise InputError(
            f"n_trees={n_trees} with stages={stages!r} asks for more than {_MAX_TREES:,} trees, "
            "which would not fit in memory. A few thousand trees are enough for stable intervals."
        )


def check_supported(criterion: Any, effects: Any, report: Any) -> None:
    """Refuse the options that only a single tree supports."""
    if criterion == "score":
        raise InputError(
            'A forest does not support criterion="score", which is made for testing the splits of '
            "one tree. Leave `criterion` out, or use nct.discover."
        )
    named = [*(() if effects is None else target_weights(effects, None))]
    for effect in [*named, *(() if report is None else as_effects(report))]:
        if isinstance(effect, TakeupEffect):
            raise InputError(
                f"A forest cannot predict {effect}: it does not support effects on take-up or on "
                f"compliers. Predict {effect.contrast}, the effect of assignment, or use "
                "nct.discover or nct.estimate_effects."
            )


def one_stage_notes(context: FitContext) -> list[Finding]:
    """Return a note if this forest cannot be fitted in stages."""
    effects = context.settings.effects + context.settings.report
    if others := [effect for effect in effects if not isinstance(effect, Contrast)]:
        reason = f"{others[0]} is not a contrast between two cells"
    elif isinstance(context.outcome_model, Tensor):
        reason = "`outcome_model` holds predictions, which cannot be refitted to residuals"
    else:
        return []
    detail = "Its intervals can cover the true effects far less often than they should."
    return [Finding("one_stage", f"The forest has one stage, because {reason}", detail)]


def plan_forest(
    sample: Sample, n_trees: int, staged: bool, discovery_fraction: float, key: Tensor
) -> Plan:
    """Draw half of the clusters per bag. Each tree divides them into discovery and estimation."""
    usable = usable_clusters(sample)
    if (clusters := int(usable.sum())) < _MIN_CLUSTERS:
        raise InputError(
            f"A forest needs {_MIN_CLUSTERS} clusters with eligible units, and there are "
            f"{clusters}. Use a tree instead."
        )
    bags = n_trees // BAG_SIZE
    if staged:
        # With stages, each tree is replaced by a chain of boosted trees. A chain is slower to fit
        # than one tree but less noisy, so half as many bags are enough.
        bags = max(bags // 2, min(bags, _MIN_BAGS_AFTER_HALVING))
    chain = arange_like(bags * BAG_SIZE, usable)
    bag_key = hash_key(hash_key(key, -2), chain[::BAG_SIZE])
    in_bag = draw_clusters(usable.expand(bags, -1), 0.5, bag_key).repeat_interleave(BAG_SIZE, 0)
    discovery = draw_clusters(in_bag, discovery_fraction, hash_key(hash_key(key, -3), chain))
    return Plan(torch.zeros_like(chain), discovery.long(), (in_bag & ~discovery).long(), chain)


def cross_cluster_notes(context: FitContext, plan: Plan) -> list[Finding]:
    """Return a note on the share of units that the trees use, if network ties cross clusters."""
    if context.sample.study.network.closed:
        return []
    first_trees = select_trees(plan, plan.number[: 20 * BAG_SIZE])
    discovery, estimation = map(len, split_rows(context.sample, first_trees))
    if not discovery or not estimation:
        raise InputError(
            "Too many ties run between the clusters: every discovery unit, or every held-out unit, "
            "can be exposed by someone outside its own set of clusters. Use larger clusters, or "
            "`nct.estimate_effects`."
        )
    units = ((first_trees.discovery + first_trees.estimation) * context.sample.bounds.diff()).sum()
    headline = (
        "A tree uses a unit only if all its neighbours are in the same set of clusters (discovery "
        f"or held-out), which keeps about {(discovery + estimation) / int(units):.0%} of the units"
    )
    return [Finding("units_kept", headline, "The predictions describe those units.")]


def ratio_terms(
    fitted: FittedTrees, effects: EffectSet, estimator: Estimator, rows: Rows
) -> RatioTerms:
    """Compute the numerators and denominators that each node adds to the forest's predictions.

    For Hájek contrasts the ratios are the cell means Σ (v Y / π) / Σ (v / π), with survey weights
    v. Otherwise each effect is one ratio, Σ ψ / Σ v. The sums, over the held-out `rows`, are
    divided by the node's number of units, so that every tree has the same weight in a prediction.
    That number does not depend on the treatments.
    """
    nodes, count = fitted.nodes, len(fitted.tree)

    def leaves_of(rows: Rows) -> Tensor:
        root = take(fitted.bounds.int(), rows.tree)
        return nodes.leaves(rows.sample.study.covariates, rows.position, root)

    training_leaf = leaves_of(estimator.discovery) if estimator.trains else None
    leaves = Groups(count, leaves_of(rows), training_leaf)
    by_cell = cell_sums(rows, leaves)
    if isinstance(estimator, Hajek) and effects.combines_cell_means:
        cells = effects.support.any(0)
        numerator, denominator = by_cell.outcome.T[cells], by_cell.total.T[cells]
        coefficients = effects.weights[:, cells]
    else:
        # Centre Hájek scores on the whole tree's cell means, since a small leaf's are biased.
        groups = leaves if estimator.trains else Groups(rows.trees, rows.tree)
        scores = Scorer(effects, estimator, rows).scores(groups)
        numerator = sum_by(scores.psi, leaves.of_row, count)
        denominator = by_cell.size.sum(1).expand_as(numerator)
        coefficients = torch.diag(numerator.new_ones(len(effects)))

    # Add the parent's mean to each node as one extra unit, so that no leaf or cell is empty.
    sums = nodes.sum_over_subtrees(torch.cat([numerator, denominator]))
    units = fitted.estimates.n
    means = sums / units.clamp(min=1)
    for depth in range(1, max_int(nodes.depth) + 1):
        smoothed = (sums + take(means, nodes.parent)) / (units + 1)
        means = torch.where(nodes.depth == depth, smoothed, means)
    numerator, denominator = means.chunk(2)
    return RatioTerms(numerator, denominator, coefficients)


def _fit_final_trees(
    context: FitContext, plan: Plan, residual: Tensor | None
) -> tuple[FittedTrees, RatioTerms]:
    discovery, estimation = split_rows(context.sample, plan)
    if residual is not None:
        discovery = with_residuals(discovery, residual)
        estimation = with_residuals(estimation, residual)
    estimator = context.estimator(discovery, context.outcome_model)
    fitted = fit_on_rows(context, discovery, estimation, estimator, plan.number)
    return fitted, ratio_terms(fitted, context.reported, estimator, estimation)


def _chunks_of_bags(context: FitContext, plan: Plan) -> list[Plan]:
    """Split the plan into chunks of whole bags, each small enough to fit in memory."""
    study, units, chains = context.sample.study, len(context.sample.unit), len(plan.number)
    cost = units + search_cost(context.settings, len(study.covariates), units // 2)
    if context.target_pairs:
        cost += len(context.target_pairs.first) // 2
    if context.targets.custom or context.reported.custom:
        cost += len(study.network.ego) // 2
    chunks = even_chunks(chains * cost / chunk_budget(study.device))
    step = BAG_SIZE * math.ceil(chains / BAG_SIZE / chunks)
    return [select_trees(plan, chains) for chains in plan.number.split(step)]


@torch.inference_mode()
def fit_forest(context: FitContext, plan: Plan, stages: int | None, key: Tensor) -> FittedForest:
    """Fit a forest with `stages` boosting stages. If it is None, each bag chooses the number."""
    shallow_model = None
    if stages != 1:
        shallow_model = prepare_shallow_model(context)
        # The final trees see residuals, so their pairwise variance must not use the raw outcomes.
        if not context.estimator.depends_on_group:
            options = context.sample, context.settings, context.outcome_model
            context = prepare_fit(*options, many_trees=True, other_outcomes=True)

    def fit_chains(plan: Plan) -> tuple[FittedTrees, RatioTerms, list[Stage]]:
        if shallow_model is None:
            return *_fit_final_trees(context, plan, None), []
        earlier, residual = fit_earlier_stages(shallow_model, plan, stages, key)
        return *_fit_final_trees(context, plan, residual), earlier

    study = context.sample.study
    chunks = map_chunks(
        fit_chains, _chunks_of_bags(context, plan), study.device, parallel=context.thread_safe
    )
    final_trees, chunk_terms, chunk_stages = zip(*chunks, strict=True)

    # List the earlier trees stage by stage, so that their order does not depend on the chunks.
    by_stage = zip_longest(*chunk_stages)
    earlier = [stage for same_stage in by_stage for stage in same_stage if stage is not None]
    trees = join_fitted([*final_trees, *(stage.trees for stage in earlier)])
    earlier_chain = torch.cat([plan.number[:0], *(stage.chain for stage in earlier)])
    terms = RatioTerms(
        torch.cat([terms.numerator for terms in chunk_terms], 1),
        torch.cat([terms.denominator for terms in chunk_terms], 1),
        chunk_terms[0].coefficients,
    )
    in_bag = (plan.discovery + plan.estimation)[::BAG_SIZE] > 0
    if earlier:
        # Replace each split's gain by its contribution to the predictions' variance. If one stage
        # fits noise and the next undoes it, their contributions cancel, but their gains would add.
        ensemble = make_ensemble(trees, terms, earlier_chain, in_bag)
        gain = split_contributions(ensemble, study.covariates, context.sample.unit)
        trees = dataclasses.replace(trees, nodes=dataclasses.replace(trees.nodes, gain=gain))
    return FittedForest(trees, terms, earlier_chain, in_bag)


def forest_warnings(context: FitContext, forest: FittedForest) -> list[Finding]:
    """Warn if no tree has a split, or if a cell that an effect needs occurs in too few clusters."""
    sample, effects = context.sample, context.reported
    slots, clusters = sample.cells + 1, len(sample.bounds) - 1
    counts = torch.bincount(sample.cluster * slots + sample.cell, minlength=clusters * slots)
    clusters_with_cell = (counts.view(clusters, slots) > 0).sum(0)
    needed = effects.support & effects.needs_cells
    fewest = torch.where(needed, clusters_with_cell, clusters).amin(1).tolist()
    if not any(fewest):
        raise InputError(
            f"The forest cannot estimate {effects.effects[0]}, because no analysed unit was "
            "observed in one of its cells. See the counts in the experiment's diagnostics, and "
            "choose another effect or exposure."
        )
    warnings = [
        Finding(
            "cell_in_few_clusters",
            f"A cell that {effect} needs was observed in only {count} of the {clusters} clusters",
            "The forest's predictions of this effect are missing or very noisy, and their "
            "intervals can be far too narrow. Use nct.estimate_effects for the average effect.",
            str(effect),
        )
        for effect, count in zip(effects.effects, fewest, strict=True)
        if count < _MIN_CLUSTERS
    ]
    if not forest.trees.nodes.left_offset.any():
        headline = "No tree found a split, so all units get the same effects"
        warnings.append(Finding("no_split", headline, "Lower `min_size`, or add covariates."))
    return warnings
