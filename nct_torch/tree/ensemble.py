"""Predictions of many trees at once, and their variance by the bootstrap of little bags."""

import math

import torch
from torch import Tensor

from nct_torch import _tuning as tuning
from nct_torch._tensors import count_up, largest, map_chunks, take
from nct_torch.tree.structure import Fitted

BAG = 5  # trees that share one half-sample of clusters


def unit_runs(fitted: Fitted, units: int) -> tuple[Tensor, ...]:
    """The units' positions, in runs short enough to send down every tree at once."""
    return count_up(units, fitted.bounds).split(max(1, tuning.VISITS // len(fitted.trees.size)))


def _combine(votes: Tensor, counted: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and standard error from `votes` (effects, bags, BAG, units), over the `counted` bags."""
    usable = votes.isfinite().all(2) & counted
    votes, bags = votes.nan_to_num(), usable.sum(1).double()
    means = votes.mean(2)
    estimate = (means * usable).sum(1) / bags
    between = ((means - estimate[:, None]).square() * usable).sum(1) / (bags - 1)
    noise = ((votes - means[:, :, None]).square().sum(2) * usable).sum(1) / (bags * BAG * (BAG - 1))
    # The variance between half-samples, less the trees' own noise, can come out negative. Its posterior mean
    # under a flat prior on the positive numbers cannot.
    doubt = (torch.maximum(between, noise) * (2 / bags).sqrt()).clamp(min=1e-300)
    ratio = (between - noise) / doubt
    mills = (-ratio.square() / 2 - math.log(2 * math.pi) / 2 - torch.special.log_ndtr(ratio)).exp()
    return estimate, (between - noise + doubt * mills + between / bags).sqrt()


def forest_estimates(
    fitted: Fitted, covariates: Tensor, in_bag: Tensor, cluster: Tensor
) -> tuple[Tensor, Tensor]:
    """Estimates and standard errors (units, effects). A unit ignores the bags where `in_bag[:, cluster]`."""
    values = fitted.estimates.estimate.T
    for _ in range(
        largest(fitted.nodes.depth)
    ):  # a leaf without an estimate takes its nearest ancestor's
        values = torch.where(values.isnan(), take(values, fitted.nodes.parent), values)

    def predict(position: Tensor) -> tuple[Tensor, Tensor]:
        votes = take(values, fitted.leaves_in_all(covariates, position).flatten())
        return _combine(
            votes.view(len(values), len(in_bag), BAG, len(position)),
            ~take(in_bag, take(cluster, position)),
        )

    parts = map_chunks(predict, unit_runs(fitted, len(cluster)), cluster.device)
    return torch.cat([part[0] for part in parts], 1).T, torch.cat([part[1] for part in parts], 1).T
