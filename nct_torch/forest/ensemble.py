"""Predictions of many trees at once, and their variance by the bootstrap of little bags.

A *chain* is a tree from each stage, each fitted to what those before it left. Its *vote* is the sum
of their estimates. With one stage, a chain is a tree.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from nct_torch import _tuning as tuning
from nct_torch._lazy import lazy
from nct_torch.kernels.chunks import map_chunks
from nct_torch.kernels.tensors import arange_like, max_int, sum_by, take
from nct_torch.tree.nodes import FittedTrees

BAG = 5  # chains that share one half-sample of clusters
_REFERENCE_UNITS = 1000  # that stand for all, in ranks and contributions
_ROUNDING = 1e-11  # two predictions this close, beside their size, are equal


def unit_runs(fitted: FittedTrees, units: int) -> tuple[Tensor, ...]:
    """The units' positions, in runs short enough to send down every tree at once."""
    return arange_like(units, fitted.bounds).split(max(1, tuning.VISITS // len(fitted.trees.size)))


def node_values(fitted: FittedTrees) -> Tensor:
    """(effects, nodes). A node without an estimate takes its nearest ancestor's."""
    values = fitted.estimates.estimate.T
    for _ in range(max_int(fitted.nodes.depth)):
        values = torch.where(values.isnan(), take(values, fitted.nodes.parent), values)
    return values


def positive_mean(estimate: Tensor, std_error: Tensor) -> Tensor:
    """The posterior mean of a normal mean, under a flat prior on the positive numbers."""
    z = estimate / std_error
    log_density = -z.square() / 2 - math.log(2 * math.pi) / 2
    return estimate + std_error * (log_density - torch.special.log_ndtr(z)).exp()


def little_bags(votes: Tensor, usable: Tensor) -> tuple[Tensor, Tensor]:
    """The mean of `votes` (effects, bags, BAG, units) in the `usable` bags, and its variance.

    V = (between - within)⁺ + between / bags. The first term is the variance between half-samples,
    less the chains' own noise and kept positive. The second is that of having only so many bags.
    Source: Athey, Tibshirani and Wager (2019), "Generalized random forests".
    """
    bags = usable.sum(1).double()
    votes = votes.nan_to_num()
    means = votes.mean(2)
    estimate = (means * usable).sum(1) / bags
    between = ((means - estimate[:, None]).square() * usable).sum(1) / (bags - 1)
    squares = (votes - means[:, :, None]).square().sum(2)
    within = (squares * usable).sum(1) / (bags * BAG * (BAG - 1))
    uncertainty = (torch.maximum(between, within) * (2 / bags).sqrt()).clamp(min=1e-300)
    return estimate, positive_mean(between - within, uncertainty) + between / bags


@dataclass(frozen=True)
class Standing:
    """Where units' predictions lie among those that the same bags give to all. (effects, units)"""

    prediction: Tensor
    rank: Tensor  # the share of units with a lower prediction, and half of those with an equal one
    deviation: Tensor  # from the mean prediction


@dataclass(frozen=True)
class Ensemble:
    """A forest's trees: each chain's last, in order, and then those of the earlier stages."""

    fitted: FittedTrees
    in_bag: Tensor  # (bags, clusters)
    chain: Tensor  # (earlier trees,) the chain of each

    @property
    def chains(self) -> int:
        return len(self.in_bag) * BAG

    @lazy
    def _parts(self) -> list[tuple[FittedTrees, Tensor, Tensor]]:
        """Trees, their nodes' values and their chains. The shallow trees are walked apart."""
        last = self.fitted.part(0, self.chains)
        parts = [(last, node_values(last), arange_like(self.chains, self.chain))]
        if len(self.chain):
            earlier = self.fitted.part(self.chains, len(self.fitted.trees.size))
            parts.append((earlier, node_values(earlier), self.chain))
        return parts

    def votes(self, covariates: Tensor, position: Tensor) -> Tensor:
        """(parts, effects, bags, BAG, units): the last stage's, then the sum of any others'."""
        estimate = self.fitted.estimates.estimate
        votes = estimate.new_zeros(len(self._parts), estimate.shape[1], self.chains, len(position))
        for total, (trees, values, chain) in zip(votes, self._parts, strict=True):
            leaf = trees.leaves_in_all(covariates, position)
            total.index_add_(1, chain, take(values, leaf.flatten()).unflatten(1, leaf.shape))
        return votes.unflatten(2, (-1, BAG))

    def _bag_means(self, covariates: Tensor, position: Tensor) -> Tensor:
        """(effects, bags, units)."""
        return self.votes(covariates, position).sum(0).mean(2)

    def _out_of_bag(self, cluster: Tensor) -> Tensor:
        """(bags, units). One past the last cluster stands for a cluster that is in no bag."""
        return ~take(torch.nn.functional.pad(self.in_bag, (0, 1)), cluster)

    def estimates(self, covariates: Tensor, cluster: Tensor) -> tuple[Tensor, Tensor]:
        """Estimates and standard errors (units, effects), from the bags without each `cluster`.

        The variances of the last stage and of the others are added, as Ghosal and Hooker (2021) do.
        The last undoes some of the others' noise, so that leaves a margin for the remaining bias.
        """

        def predict(position: Tensor) -> Tensor:
            votes = self.votes(covariates, position)
            usable = votes[0].isfinite().all(2) & self._out_of_bag(take(cluster, position))
            return torch.stack([torch.stack(little_bags(own, usable)) for own in votes]).sum(0)

        parts = map_chunks(predict, unit_runs(self.fitted, len(cluster)), cluster.device)
        estimate, variance = torch.cat(parts, 2)
        return estimate.T, variance.sqrt().T

    def _reference(self, among: Tensor) -> list[Tensor]:
        """Evenly spaced positions out of `among`, in runs."""
        count = min(len(among), _REFERENCE_UNITS)
        return [take(among, run * len(among) // count) for run in unit_runs(self.fitted, count)]

    def contributions(self, covariates: Tensor, among: Tensor) -> Tensor:
        """(nodes,) each split's part in the variance of the predictions for the units `among`.

        A vote is the sum of the steps from parent to child. So the covariances of the steps with
        the prediction add up to its variance, times the number of chains. Effects are summed.
        """
        runs = self._reference(among)
        predicted = torch.cat([self._bag_means(covariates, run).nanmean(1) for run in runs], 1)
        centred = (predicted - predicted.mean(1, keepdim=True)) / predicted.shape[1]
        gains = []
        for trees, values, _ in self._parts:
            nodes = trees.nodes
            sums = torch.zeros_like(values)
            for run, own in zip(runs, centred.split(list(map(len, runs)), 1), strict=True):
                leaf = trees.leaves_in_all(covariates, run)
                sums += sum_by(own.repeat(1, len(leaf)), leaf.flatten(), len(nodes.left_offset))
            for depth in range(max_int(nodes.depth), 0, -1):
                sums += sum_by(sums * (nodes.depth == depth), nodes.parent, len(nodes.left_offset))
            step = values - take(values, nodes.parent)
            gains.append(sum_by((step * sums).nansum(0), nodes.parent, len(nodes.left_offset)))
        return torch.cat(gains)

    def standing(self, covariates: Tensor, cluster: Tensor, among: Tensor) -> Standing:
        """Each unit's out-of-bag standing among the units at the positions `among`.

        The other units' out-of-bag predictions did see this unit's cluster, so a rank among those
        would depend on its outcomes. Here its own bags predict for everyone.
        """
        runs = self._reference(among)
        others = torch.cat([self._bag_means(covariates, run) for run in runs], 2)
        usable = others.isfinite().all(2, keepdim=True)
        others = others.nan_to_num()

        def stand(position: Tensor) -> Tensor:
            counted = (usable & self._out_of_bag(take(cluster, position))).double()
            weight = counted / counted.sum(1, keepdim=True)  # (effects, bags, units)
            own = (self._bag_means(covariates, position).nan_to_num() * weight).sum(1)
            gap = own[:, :, None] - weight.mT @ others
            gap *= gap.abs() > _ROUNDING * own.abs()[:, :, None]
            rank = (gap.sign().mean(2) + 1) / 2
            return torch.stack([own, rank.masked_fill(own.isnan(), torch.nan), gap.mean(2)])

        parts = map_chunks(stand, unit_runs(self.fitted, len(cluster)), cluster.device)
        return Standing(*torch.cat(parts, 2))
