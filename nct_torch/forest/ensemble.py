"""Predictions of a fitted forest, and their variance by the bootstrap of little bags.

A forest is a set of *chains*. A chain has one tree for each stage, and each of its trees is fitted
to the residuals of the trees before it. With one stage, a chain is a single tree. Chains come in
*bags* of `BAG_SIZE`, and all the chains of a bag use the same half of the clusters.

A prediction has two parts. The first sums each chain's estimates before its final tree, and
averages over the chains. The second is one estimate that pools the final trees of all the chains.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from nct_torch import _tuning as tuning
from nct_torch.estimation.scores import combine_cells
from nct_torch.kernels.chunks import map_chunks
from nct_torch.kernels.tensors import arange_like, max_int, safe_divide, sum_by, take
from nct_torch.tree.nodes import FittedTrees

BAG_SIZE = 5
_REFERENCE_UNITS = 1000  # Ranks and importances are computed on at most this many units.
_RELATIVE_TOLERANCE = 1e-11  # Predictions within this relative distance get the same rank.


@dataclass(frozen=True)
class RatioTerms:
    """The numerators and denominators that each node of the last stage adds to a prediction.

    An effect is a linear combination of ratios, such as Hájek's cell means Σ (v Y / π) / Σ (v / π).
    A ratio within one small leaf is badly biased: if the leaf has one unit in the cell, that unit's
    weight cancels. The forest therefore adds up the numerators and the denominators of a unit's
    leaves over all the trees, and divides once.
    Source: Athey, Tibshirani and Wager (2019), "Generalized random forests".
    """

    numerator: Tensor  # (ratios, nodes) each node's term in the numerator of each ratio
    denominator: Tensor  # (ratios, nodes) each node's term in the denominator of each ratio
    coefficients: Tensor  # (effects, ratios) the coefficient of each ratio in each effect

    def combine(self, ratios: Tensor) -> Tensor:
        """Combine the ratios (first axis) into effects. An effect that uses a NaN ratio is NaN."""
        flat = ratios.flatten(1)
        undefined = self.coefficients.abs() @ flat.isnan().double() > 0
        effects = combine_cells(self.coefficients, flat.nan_to_num())
        return effects.masked_fill(undefined, torch.nan).unflatten(1, ratios.shape[1:])


@dataclass(frozen=True)
class Ensemble:
    """The trees of a forest, arranged for prediction."""

    final_trees: FittedTrees  # the last tree of each chain, which is a sequence of boosted trees
    terms: RatioTerms
    earlier_trees: FittedTrees  # the trees of all the stages before the last
    earlier_chain: Tensor  # (earlier trees,) the boosting sequence that each tree belongs to
    in_bag: Tensor  # (bags, clusters) whether a cluster is in a bag's half-sample
    usable: Tensor  # (effects, bags) whether each bag is used to predict each effect


@dataclass(frozen=True)
class PredictionRanks:
    """Each unit's out-of-bag prediction and its rank. Every field is (effects, units)."""

    prediction: Tensor
    rank: Tensor  # the share of units with a lower prediction, plus half of those with an equal one
    deviation: Tensor  # the unit's prediction minus the mean prediction


def make_ensemble(
    fitted: FittedTrees, terms: RatioTerms | None, earlier_chain: Tensor, in_bag: Tensor
) -> Ensemble:
    """Build an `Ensemble` from `fitted`, which lists the final trees before the earlier ones.

    `terms` is None for a forest saved by an earlier release. Such a forest averages its trees'
    estimates, and skips any bag in which a tree has no estimate. To reproduce that, each estimate
    is used as a numerator with the denominator 1, and both are 0 in a skipped bag.
    """
    chains = len(in_bag) * BAG_SIZE
    final_trees = fitted.part(0, chains)
    earlier_trees = fitted.part(chains, len(fitted.trees.size))
    usable = in_bag.new_ones(fitted.estimates.estimate.shape[1], len(in_bag))
    if terms is None:
        estimates = node_estimates(final_trees)
        at_roots = take(estimates, final_trees.bounds[:-1])
        usable = at_roots.isfinite().unflatten(1, (-1, BAG_SIZE)).all(2)
        counted = take(usable, final_trees.tree // BAG_SIZE).double()
        identity = torch.diag(counted.new_ones(len(counted)))
        terms = RatioTerms(estimates.nan_to_num() * counted, counted, identity)
    return Ensemble(final_trees, terms, earlier_trees, earlier_chain, in_bag, usable)


def node_estimates(fitted: FittedTrees) -> Tensor:
    """Return the estimates, each NaN replaced by its nearest ancestor's, as (effects, nodes)."""
    estimates = fitted.estimates.estimate.T
    for _ in range(max_int(fitted.nodes.depth)):
        estimates = torch.where(estimates.isnan(), take(estimates, fitted.nodes.parent), estimates)
    return estimates


def little_bags(votes: Tensor, usable: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mean of `votes` over the `usable` bags, and the variance of that mean.

    `votes` (effects, bags, BAG_SIZE, units) holds each tree sequence's part of a prediction. The
    variance is (between - within)⁺ + between / bags. Here `between` is the variance of the bag
    means, and `within` is the part of it due to noise within bags. So the first term is the
    variance between half-samples, and the second is the Monte Carlo error of finitely many bags.
    The sign ⁺ stands for the posterior mean under a flat prior on the positive numbers.
    Source: Athey, Tibshirani and Wager (2019), "Generalized random forests".
    """
    bags = usable.sum(1).double()
    bag_means = votes.mean(2)
    mean = (bag_means * usable).sum(1) / bags
    between = ((bag_means - mean[:, None]).square() * usable).sum(1) / (bags - 1)
    squares = (votes - bag_means[:, :, None]).square().sum(2)
    within = (squares * usable).sum(1) / (bags * BAG_SIZE * (BAG_SIZE - 1))

    # between - within can be negative, so use its posterior mean under a flat prior on (0, ∞).
    std_error = (torch.maximum(between, within) * (2 / bags).sqrt()).clamp(min=1e-300)
    z = (between - within) / std_error
    log_density = -z.square() / 2 - math.log(2 * math.pi) / 2
    difference = between - within + std_error * (log_density - torch.special.log_ndtr(z)).exp()
    return mean, difference + between / bags


def _chunks_of_units(ensemble: Ensemble, position: Tensor) -> tuple[Tensor, ...]:
    """Split units into chunks that are small enough to send down every tree at once."""
    trees = len(ensemble.final_trees.trees.size) + len(ensemble.earlier_chain)
    return position.split(max(1, tuning.VISITS // trees))


def _reference_units(position: Tensor) -> Tensor:
    """Return an evenly spaced subset of the units."""
    count = min(len(position), _REFERENCE_UNITS)
    return take(position, arange_like(count, position) * len(position) // count)


def _out_of_bag(ensemble: Ensemble, cluster: Tensor) -> Tensor:
    """Return whether each bag left out each unit's cluster. A new cluster is in no bag."""
    return ~take(torch.nn.functional.pad(ensemble.in_bag, (0, 1)), cluster)


def _values_by_chain(
    ensemble: Ensemble, covariates: Tensor, position: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return what each chain (a sequence of boosted trees) adds to each unit's prediction.

    The first two results are the `RatioTerms` numerators and denominators at the unit's leaf in the
    final tree, of shape (ratios, bags, BAG_SIZE, units). The third is the sum of the earlier trees'
    estimates, of shape (effects, bags, BAG_SIZE, units).
    """

    def look_up(values: Tensor, leaf: Tensor) -> Tensor:
        return take(values, leaf.flatten()).unflatten(1, leaf.shape)

    leaf = ensemble.final_trees.leaves_in_all(covariates, position)
    numerator = look_up(ensemble.terms.numerator, leaf)
    denominator = look_up(ensemble.terms.denominator, leaf)
    earlier = numerator.new_zeros(len(ensemble.usable), *leaf.shape)
    if len(ensemble.earlier_chain):
        leaf = ensemble.earlier_trees.leaves_in_all(covariates, position)
        estimates = look_up(ensemble.earlier_trees.estimates.estimate.T, leaf)
        earlier.index_add_(1, ensemble.earlier_chain, estimates)
    by_bag = (-1, BAG_SIZE)
    return (
        numerator.unflatten(1, by_bag),
        denominator.unflatten(1, by_bag),
        earlier.unflatten(1, by_bag),
    )


def _bag_means(ensemble: Ensemble, covariates: Tensor, position: Tensor) -> list[Tensor]:
    """Average each unit's numerators, denominators and earlier-stage estimates within each bag."""
    chunks = [
        [values.mean(2) for values in _values_by_chain(ensemble, covariates, chunk)]
        for chunk in _chunks_of_units(ensemble, position)
    ]
    return [torch.cat(parts, 2) for parts in zip(*chunks, strict=True)]


def predict_effects(
    ensemble: Ensemble, covariates: Tensor, cluster: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the predicted effects and their standard errors, each of shape (units, effects).

    A unit's prediction uses only the bags that left out its cluster. For the final stage's ratios,
    the delta method gives each tree the term (numerator - ratio * denominator) / mean denominator.
    The earlier stages' variance is then added, as in Ghosal and Hooker (2021). This sum is too
    large, as the final stage cancels some earlier noise. The excess allows for smoothing bias.
    """

    def predict(position: Tensor) -> Tensor:
        numerator, denominator, earlier = _values_by_chain(ensemble, covariates, position)
        out_of_bag = _out_of_bag(ensemble, take(cluster, position))
        usable = ensemble.usable[:, :, None] & out_of_bag
        total = (denominator.sum(2) * out_of_bag).sum(1)
        ratio = (numerator.sum(2) * out_of_bag).sum(1) / total
        estimate = ensemble.terms.combine(ratio)

        residual = torch.addcmul(numerator, denominator, -ratio.nan_to_num()[:, None, None])
        influence = safe_divide(residual, total[:, None, None])
        votes = torch.tensordot(ensemble.terms.coefficients, influence, 1)
        variance = little_bags(votes, usable)[1] * (BAG_SIZE * usable.sum(1)).square()
        if len(ensemble.earlier_chain):
            earlier_estimate, earlier_variance = little_bags(earlier, usable)
            estimate += earlier_estimate
            variance += earlier_variance
        return torch.stack([estimate, variance.masked_fill(estimate.isnan(), torch.nan)])

    chunks = _chunks_of_units(ensemble, arange_like(len(cluster), cluster))
    estimate, variance = torch.cat(map_chunks(predict, chunks, cluster.device), 2)
    return estimate.T, variance.sqrt().T


def rank_predictions(
    ensemble: Ensemble, covariates: Tensor, cluster: Tensor, analysed: Tensor
) -> PredictionRanks:
    """Rank each unit's out-of-bag prediction among the units at the positions `analysed`.

    The other units' out-of-bag predictions use this unit's outcome, which must not affect its rank.
    We therefore predict the other units again, using only the bags that left out this unit's
    cluster.
    """
    reference_means = _bag_means(ensemble, covariates, _reference_units(analysed))

    def rank(position: Tensor) -> Tensor:
        clusters, cluster_of_unit = take(cluster, position).unique(return_inverse=True)
        out_of_bag = _out_of_bag(ensemble, clusters).double()
        usable = ensemble.usable[:, :, None] * out_of_bag
        earlier_weight = usable / usable.sum(1, keepdim=True)

        numerator, denominator, earlier = reference_means
        ratios = (out_of_bag.T @ numerator) / (out_of_bag.T @ denominator)
        others = ensemble.terms.combine(ratios) + earlier_weight.mT @ earlier

        numerator, denominator, earlier = _bag_means(ensemble, covariates, position)
        out_of_bag = take(out_of_bag, cluster_of_unit)
        ratios = (numerator * out_of_bag).sum(1) / (denominator * out_of_bag).sum(1)
        prediction = ensemble.terms.combine(ratios)
        prediction += (earlier * take(earlier_weight, cluster_of_unit)).sum(1)

        size = prediction.abs() + ensemble.terms.coefficients.abs() @ ratios.nan_to_num().abs()
        gap = prediction[:, :, None] - others[:, cluster_of_unit]
        gap *= gap.abs() > _RELATIVE_TOLERANCE * size[:, :, None]
        share_below = ((gap.sign().mean(2) + 1) / 2).masked_fill(prediction.isnan(), torch.nan)
        return torch.stack([prediction, share_below, gap.mean(2)])

    chunks = _chunks_of_units(ensemble, arange_like(len(cluster), cluster))
    return PredictionRanks(*torch.cat(map_chunks(rank, chunks, cluster.device), 2))


def split_contributions(ensemble: Ensemble, covariates: Tensor, analysed: Tensor) -> Tensor:
    """Return each split's contribution to the variance of the predictions, summed over effects.

    A prediction is a constant plus one step for each split on the unit's paths: the change from
    parent to child. The steps' covariances with the prediction therefore add up to its variance.
    The result has one value per node, final trees first, multiplied by the number of final trees.
    """
    terms, final_trees = ensemble.terms, ensemble.final_trees
    position = _reference_units(analysed)
    numerator, denominator, earlier = (
        values.mean(1) for values in _bag_means(ensemble, covariates, position)
    )
    prediction = terms.combine(numerator / denominator) + earlier
    centred = (prediction - prediction.mean(1, keepdim=True)).nan_to_num() / len(position)

    def covariances(trees: FittedTrees, node_values: Tensor, unit_weight: Tensor) -> Tensor:
        sums = torch.zeros_like(node_values)
        for chunk in _chunks_of_units(ensemble, arange_like(len(position), position)):
            leaf = trees.leaves_in_all(covariates, take(position, chunk))
            weights = take(unit_weight, chunk).repeat(1, len(leaf))
            sums += sum_by(weights, leaf.flatten(), sums.shape[1])
        step = node_values - take(node_values, trees.nodes.parent)
        products = (step * trees.nodes.sum_over_subtrees(sums)).sum(0)
        return sum_by(products, trees.nodes.parent, len(products))

    # With r the ratio at the roots, each ratio is r + (numerator - r * denominator) / denominator.
    roots = final_trees.bounds[:-1]
    at_roots = safe_divide(terms.numerator[:, roots].sum(1), terms.denominator[:, roots].sum(1))
    excess = terms.numerator - at_roots[:, None] * terms.denominator
    final = covariances(
        final_trees, excess, safe_divide(terms.coefficients.T @ centred, denominator)
    )
    trees = ensemble.earlier_trees
    return torch.cat([final, covariances(trees, trees.estimates.estimate.T, centred)])
