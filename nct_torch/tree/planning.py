"""Which clusters each tree discovers and estimates on, and how the trees are cut into chunks."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from nct_torch.data.sample import Sample
from nct_torch.errors import InputError, some
from nct_torch.estimation.registry import ESTIMATORS
from nct_torch.estimation.rows import usable_clusters
from nct_torch.inputs.labels import locate, to_numpy
from nct_torch.kernels.random import hash_key, seed_key
from nct_torch.kernels.tensors import arange_like
from nct_torch.tree.settings import Plan, Settings


def histogram_cost(settings: Settings, covariates: int, units: Any) -> Any:
    """What one tree's deepest search adds to its chunk's cost."""
    nodes = 2 ** min(max(settings.max_depth - 1, 0), 8)
    wide = 16 * (settings.split_alpha is not None) + 8 * ESTIMATORS[settings.estimator].trains
    return units * covariates // 20 + nodes * covariates * (1 + wide) * 16


def draw_clusters(among: Tensor, fraction: float, key: Tensor) -> Tensor:
    """A random `fraction` of the clusters `among` (trees, clusters), rounded.

    It is never none, nor all unless the fraction is 1. The draw depends on each tree's `key` and
    on the clusters' positions alone.
    """
    count = among.sum(1, keepdim=True)
    wanted = (count.double() * fraction + 0.5 + 1e-9).long()
    wanted = wanted.minimum(count - int(fraction < 1)).clamp(min=1)
    lots = (hash_key(key.view(-1, 1), arange_like(among.shape[1], among)) >> 1).expand_as(among)
    rank = lots.masked_fill(~among, 2**62).argsort(dim=1, stable=True).argsort(dim=1)
    return among & (rank < wanted)


def chosen_clusters(chosen: Any, labels: Sequence[Any], where: str = "") -> list[int]:
    """The positions of the user's discovery clusters."""
    chosen = to_numpy(chosen)
    if isinstance(chosen, str) or not hasattr(chosen, "__iter__"):
        raise InputError(f"discovery must be a list of cluster labels{where}, not {chosen!r}.")
    listed = [to_numpy(label) for label in chosen]
    found = locate(listed, labels)
    if unknown := [label for label, place in zip(listed, found, strict=True) if place < 0]:
        raise InputError(
            f"discovery names clusters that do not exist{where}: {some(unknown)}. "
            f"There are {some(labels)}."
        )
    return found.tolist()


def honest_plan(
    sample: Sample,
    chosen: Sequence[Sequence[int]] | None,
    fraction: float,
    held_out: bool,
    seed: int,
    where: Callable[[int], str] = lambda _: "",
) -> Plan:
    """A tree for each replicate. A replicate's draw is that of its single fit."""
    usable = usable_clusters(sample)
    replicate = arange_like(len(usable), usable)
    if chosen is None:
        discovery = draw_clusters(usable, fraction, seed_key(seed, usable.device))
    else:
        places = [row * usable.shape[1] + place for row, own in enumerate(chosen) for place in own]
        discovery = torch.zeros_like(usable)
        discovery.view(-1).index_fill_(0, replicate.new_tensor(places), True)
        discovery &= usable
    estimation = usable & ~discovery if held_out else usable
    if not (fine := discovery.any(1) & estimation.any(1)).all():
        first = int(fine.int().argmin())
        raise _no_split(
            int(usable[first].sum()), bool(discovery[first].any()), held_out, where(first)
        )
    sides = two_sides(discovery, held_out)
    return Plan(replicate, discovery.long(), estimation.long(), torch.zeros_like(replicate), sides)


def two_sides(for_discovery: Tensor, held_out: bool) -> Tensor:
    """`Plan.sides`. A fit that is not honest has no sides to keep apart."""
    sides = torch.stack([for_discovery, ~for_discovery], 1)
    return sides if held_out else torch.ones_like(sides)


def _no_split(clusters: int, has_discovery: bool, held_out: bool, where: str) -> InputError:
    if clusters == 0:
        return InputError(
            f"No unit is eligible{where}: for each, the design and the exposure rule out some "
            "required cell. Use a denser network, another exposure or design, or required_cells."
        )
    if clusters == 1 and held_out:
        return InputError(
            f"Only one cluster has eligible units{where}, and an honest tree needs at least two: "
            "one to find splits and one to estimate. Check the cluster column, let the network's "
            "communities stand in with cluster=None, or use estimate_effects."
        )
    side, mend = ("estimation", "fewer") if has_discovery else ("discovery", "more")
    return InputError(
        f"No cluster with eligible units is left for {side}{where}. List {mend} in discovery."
    )


def name_sides(sides: Tensor, labels: Sequence[Any]) -> dict[str, list[Any]]:
    """The labels of the clusters on each side of the honest split, from copies (2, clusters)."""
    discovery, estimation = ([labels[k] for k in side.nonzero()[0]] for side in to_numpy(sides))
    return {"discovery_clusters": discovery, "estimation_clusters": estimation}
