"""Which clusters each tree chooses its splits on, and which it estimates on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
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
from nct_torch.tree.settings import Settings


@dataclass(frozen=True)
class Plan:
    """The trees to grow: each tree's data set, and how many times it uses each cluster."""

    replicate: Tensor  # (trees,) the data set that each tree uses, in increasing order.
    discovery: Tensor  # (trees, clusters) how many times each cluster is used to choose splits.
    estimation: Tensor  # (trees, clusters) how many times each cluster is used to estimate effects.
    number: Tensor  # (trees,) each tree's number, which seeds its random choice of covariates.
    # (trees, 2, clusters) a mask of clusters for discovery, and one for estimation. A unit is used
    # only if everyone who can expose it is in its mask's clusters. If this is None, the masks are
    # `discovery > 0` and `estimation > 0`.
    sides: Tensor | None = None


def search_cost(settings: Settings, n_covariates: int, n_units: Any) -> Any:
    """Estimate the memory that one tree's search needs, on the same scale as `chunk_budget`."""
    if settings.criterion == "score":  # Here most of the memory goes to the regression data.
        return n_units * n_covariates // 2 + n_covariates * (500 + n_covariates)
    n_nodes = 2 ** min(max(settings.max_depth - 1, 0), 8)
    extra = 16 * (settings.split_alpha is not None) + 8 * ESTIMATORS[settings.estimator].trains
    return n_units * n_covariates // 20 + n_nodes * n_covariates * (1 + extra) * 16


def draw_clusters(among: Tensor, fraction: float, key: Tensor) -> Tensor:
    """Draw a random `fraction` of the clusters in the mask `among` (trees, clusters).

    At least one cluster is drawn, and at least one is left unless the fraction is 1. The draw
    depends only on each tree's `key` and on the positions of the clusters.
    """
    count = among.sum(1, keepdim=True)
    wanted = (count.double() * fraction + 0.5 + 1e-9).long()
    wanted = wanted.minimum(count - int(fraction < 1)).clamp(min=1)
    random_keys = hash_key(key.view(-1, 1), arange_like(among.shape[1], among)) >> 1
    random_keys = random_keys.expand_as(among).masked_fill(~among, 2**62)
    return among & (random_keys.argsort(dim=1, stable=True).argsort(dim=1) < wanted)


def chosen_clusters(chosen: Any, labels: Sequence[Any], where: str = "") -> list[int]:
    """Return the positions of the discovery clusters that the user listed."""
    chosen = to_numpy(chosen)
    if isinstance(chosen, str) or not hasattr(chosen, "__iter__"):
        raise InputError(f"`discovery` must be a list of cluster labels{where}, not {chosen!r}.")
    listed = [to_numpy(label) for label in chosen]
    positions = locate(listed, labels)
    if unknown := [label for label, at in zip(listed, positions, strict=True) if at < 0]:
        raise InputError(
            f"`discovery` names clusters that do not exist{where}: {some(unknown)}. "
            f"The clusters are {some(labels)}."
        )
    return positions.tolist()


def honest_plan(
    sample: Sample,
    chosen: Sequence[Sequence[int]] | None,
    fraction: float,
    held_out: bool,
    seed: int,
    where: Callable[[int], str] = lambda _: "",
) -> Plan:
    """Plan one tree per replicate. Its clusters are divided as if it were the only replicate.

    Args:
        sample: the data.
        chosen: the positions of each replicate's discovery clusters, or None to draw them.
        fraction: the share of the clusters to draw.
        held_out: whether to estimate only on the clusters not used for discovery, or else on all.
        seed: the seed of the draw.
        where: a function that describes a replicate, given its number, for error messages.
    """
    usable = usable_clusters(sample)
    replicate = arange_like(len(usable), usable)
    if chosen is None:
        discovery = draw_clusters(usable, fraction, seed_key(seed, usable.device))
    else:
        width = usable.shape[1]
        positions = [row * width + at for row, listed in enumerate(chosen) for at in listed]
        discovery = torch.zeros_like(usable)
        discovery.view(-1).index_fill_(0, replicate.new_tensor(positions), True)
        discovery &= usable
    estimation = usable & ~discovery if held_out else usable
    if not (has_both := discovery.any(1) & estimation.any(1)).all():
        first = int(has_both.int().argmin())
        n_clusters, has_discovery = int(usable[first].sum()), bool(discovery[first].any())
        raise _empty_side_error(n_clusters, has_discovery, held_out, where(first))
    sides = two_sides(discovery, held_out)
    return Plan(replicate, discovery.long(), estimation.long(), torch.zeros_like(replicate), sides)


def two_sides(for_discovery: Tensor, held_out: bool) -> Tensor:
    """Return masks of the discovery and estimation clusters, or all True if `held_out` is false."""
    sides = torch.stack([for_discovery, ~for_discovery], 1)
    return sides if held_out else torch.ones_like(sides)


def _empty_side_error(
    n_clusters: int, has_discovery: bool, held_out: bool, where: str
) -> InputError:
    if n_clusters == 0:
        return InputError(
            f"No unit is eligible{where}: for each, the design and the exposure rule out some "
            "required cell. Use a denser network, another exposure or design, or `required_cells`."
        )
    if n_clusters == 1 and held_out:
        return InputError(
            f"Only one cluster has eligible units{where}, and an honest tree needs at least two: "
            "one to find splits and one to estimate. Check the cluster column, let the network's "
            "communities serve as clusters with cluster=None, or use `nct.estimate_effects`."
        )
    side, amount = ("estimation", "fewer") if has_discovery else ("discovery", "more")
    return InputError(
        f"No cluster with eligible units is left for {side}{where}. List {amount} in `discovery`."
    )


def name_sides(sides: Tensor, labels: Sequence[Any]) -> dict[str, list[Any]]:
    """Return the labels of the discovery and estimation clusters, given the two masks `sides`."""
    discovery, estimation = ([labels[k] for k in side.nonzero()[0]] for side in to_numpy(sides))
    return {"discovery_clusters": discovery, "estimation_clusters": estimation}
