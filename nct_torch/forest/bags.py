"""How many trees a forest has, which clusters each sees, and whether it can have stages."""

from typing import Any

import torch
from torch import Tensor

from nct_torch._options import check_whole
from nct_torch.data.sample import Sample
from nct_torch.errors import InputError
from nct_torch.estimation.contrasts import Contrast
from nct_torch.estimation.rows import usable_clusters
from nct_torch.forest.ensemble import BAG
from nct_torch.kernels.random import hash_key
from nct_torch.kernels.tensors import arange_like, map_fields
from nct_torch.tree.fitting import Engine
from nct_torch.tree.planning import draw_clusters
from nct_torch.tree.settings import Plan

_FEWEST_BAGS = 20  # that halving leaves: with fewer, some cluster may be in all of them


def check_size(n_trees: Any, stages: Any) -> None:
    check_whole("n_trees", n_trees, 2 * BAG)
    if n_trees % BAG:
        raise InputError(
            f"n_trees must be a multiple of {BAG}, not {n_trees}: trees grow in bags of {BAG}."
        )
    if not (isinstance(stages, str) and stages == "auto"):
        check_whole('stages, unless it is "auto",', stages, 1)


def one_stage_because(engine: Engine) -> list[str]:
    """A remark, if this fit cannot have stages."""
    effects = engine.settings.effects + engine.settings.report
    if other := next((own for own in effects if not isinstance(own, Contrast)), None):
        cause = f"{other} is not a contrast between two cells"
    elif isinstance(engine.outcome_model, Tensor):
        cause = "outcome_model holds predictions, which cannot be refitted to what a stage leaves"
    else:
        return []
    return [f"The forest has one stage, because {cause}. Its intervals can cover far too little."]


def forest_plan(
    sample: Sample, n_trees: int, staged: bool, discovery_fraction: float, key: Tensor
) -> tuple[Plan, Tensor]:
    """The trees of the last stage, and which clusters each bag holds (bags, clusters)."""
    usable = usable_clusters(sample)
    if (clusters := int(usable.sum())) < 4:
        raise InputError(
            f"A forest needs 4 clusters with eligible units, and there are {clusters}. Use a tree."
        )
    bags = n_trees // BAG
    if staged:
        bags = max(bags // 2, min(bags, _FEWEST_BAGS))
    number = arange_like(bags * BAG, usable)
    in_bag = draw_clusters(usable.expand(bags, -1), 0.5, hash_key(hash_key(key, -2), number[::BAG]))
    half = in_bag.repeat_interleave(BAG, 0)
    discovery = draw_clusters(half, discovery_fraction, hash_key(hash_key(key, -3), number))
    estimation = half & ~discovery
    return Plan(torch.zeros_like(number), discovery.long(), estimation.long(), number), in_bag


def kept_share(engine: Engine, plan: Plan) -> list[str]:
    """A remark on how many units the first trees keep, where ties cross clusters."""
    if engine.sample.study.network.closed:
        return []
    first = map_fields(lambda values: values[: 20 * BAG], plan)
    discovery, estimation = map(len, engine.rows(first))
    if not discovery or not estimation:
        raise InputError(
            "No unit has all its sources among the clusters that a tree estimates on, or among "
            "those that it splits on: too many ties run between the clusters. Use larger "
            "clusters, or estimate_effects."
        )
    held = ((first.discovery + first.estimation) * engine.sample.bounds.diff()).sum()
    return [
        "Each side of a tree keeps only the units whose sources all lie on it: about "
        f"{(discovery + estimation) / int(held):.0%} of those in its clusters. The predictions "
        "describe those."
    ]
