"""Thousands of refits of a tree, as one batch of copies of clusters."""

import torch
from torch import Tensor

from nct_torch._options import Resample, check_choice, check_whole, draw_seed
from nct_torch.data.experiment import Experiment
from nct_torch.errors import InputError, warn
from nct_torch.estimation.rows import usable_clusters
from nct_torch.inputs.labels import locate
from nct_torch.kernels.random import hash_key, seed_key, uniform
from nct_torch.kernels.tensors import arange_like
from nct_torch.models.batches import TreeBatch
from nct_torch.models.stability import Stability, resample_clusters
from nct_torch.models.tree import NetworkCausalTree
from nct_torch.report.result import Result
from nct_torch.tree.fitting import engine_for, fit_shared
from nct_torch.tree.planning import draw_clusters, two_sides
from nct_torch.tree.settings import Plan

__all__ = ["Stability", "bootstrap"]


def _fitted_sides(tree: NetworkCausalTree, experiment: Experiment, usable: Tensor) -> Tensor:
    """(2, clusters) the tree's own discovery and estimation clusters."""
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
    """Split each draw's clusters anew. All the copies of a cluster stay on one side."""
    number = arange_like(len(copies), copies)
    drawn = copies > 0
    for_discovery = draw_clusters(drawn, fraction, hash_key(hash_key(key, -3), number))
    discovery = copies * for_discovery
    # A cluster that was not drawn still holds sources of others, so it takes a side too.
    lots = uniform(hash_key(hash_key(key, -5), number)[:, None], arange_like(len(usable), copies))
    sides = two_sides(torch.where(drawn, for_discovery, usable & (lots < fraction)), held_out)
    estimation = copies - discovery if held_out else copies
    return Plan(torch.zeros_like(number), discovery, estimation, number, sides)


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
        experiment: its data.
        draws: how many refits.
        resample: `"clusters"` draws clusters with replacement and splits them anew. It shows how
            much the tree rests on particular clusters; but repeated clusters look like stronger
            evidence than they are, so its trees split more readily than the fitted one. `"split"`
            keeps the clusters and only redraws which are for discovery. It shows what other values
            of `random_state` would have given.
        seed: draw d depends on this and d alone.

    Example:
        >>> experiment = nct.simulate(effect_size=3)[0]
        >>> tree = nct.NetworkCausalTree(max_depth=2, random_state=0).fit(experiment)
        >>> stability = nct.bootstrap(tree, experiment, draws=100, seed=0)
        >>> sorted(stability.covariates().covariate[:2])
        ['x1', 'x2']
    """
    if not isinstance(tree, NetworkCausalTree):
        raise InputError(f"bootstrap needs a fitted NetworkCausalTree, not {type(tree).__name__}.")
    check_whole("draws", draws, 1)
    check_choice("resample", resample, Resample)
    seed = draw_seed("seed", seed)
    own, params = tree.result, tree.fit_params
    own.check_fitted_on(experiment, "bootstrap")
    device = experiment.study.device
    if own.fitted.bounds.device != device:
        raise InputError(
            f"The tree is on {own.fitted.bounds.device} and the experiment on {device}. "
            "Fit it again."
        )
    if not experiment.study.network.closed and resample == "clusters":
        warn("Ties run between the clusters, so resampling them as independent is approximate.")

    # A saved fit keeps only a description of its outcome model, which set_params can give again.
    saved = isinstance(params["outcome_model"], str)
    model = tree.outcome_model if saved else params["outcome_model"]
    engine = engine_for(experiment, tree.settings_as_fitted(), model, shared=True)
    usable = usable_clusters(engine.sample)[0]
    sides = _fitted_sides(tree, experiment, usable)

    key = seed_key(seed, device)
    copies = usable.long().expand(draws, -1)
    if resample == "clusters":
        copies = resample_clusters(usable, hash_key(hash_key(key, -2), arange_like(draws, usable)))
    fraction = len(tree.discovery_clusters_) / int(usable.sum())
    plan = _plan(copies, usable, fraction, params["estimate_on"] == "held_out", key)
    result = Result(fit_shared(engine, plan), own.schema, engine.settings, own.dtype, own.warnings)
    weights = torch.stack([plan.discovery, plan.estimation], 1)
    trees = TreeBatch(type(tree), params, result, weights > 0, [experiment.clusters] * draws)
    return Stability(own, engine, sides, trees, weights, seed, resample)
