"""Which clusters each tree discovers and estimates on, and how the trees are cut into chunks."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from nct_torch._tensors import count_up, even_chunks, largest, map_chunks, map_fields, mix, seed_key
from nct_torch.data.labels import locate, to_numpy
from nct_torch.data.sample import Sample
from nct_torch.errors import InputError, some
from nct_torch.tree.fitting import Engine
from nct_torch.tree.settings import Plan, Settings
from nct_torch.tree.structure import Fitted, join_fitted


def chunk_budget(device: torch.device) -> int:
    """About how many units, edges and pairs a chunk holds: what suits a CPU's cache, or keeps a GPU busy."""
    return 1_200_000 if device.type == "cpu" else 20_000_000


def histogram_cost(settings: Settings, covariates: int, units: Any) -> Any:
    """What one tree's deepest search adds to its chunk's cost."""
    nodes = 2 ** min(max(settings.max_depth - 1, 0), 8)
    wide = 16 * (settings.split_alpha is not None) + 8 * (settings.estimator == "adjusted")
    return units * covariates // 20 + nodes * covariates * (1 + wide) * 16


def usable_clusters(sample: Sample) -> Tensor:
    """(replicates, clusters): which clusters exist and hold an eligible unit."""
    bounds = sample.study.replicates
    cluster = bounds[:-1, None] + count_up(largest(bounds.diff()), bounds)
    sizes = sample.bounds.diff()
    return (cluster < bounds[1:, None]) & (sizes[cluster.clamp(max=len(sizes) - 1)] > 0)


def draw_clusters(among: Tensor, fraction: float, key: Tensor) -> Tensor:
    """A random `fraction` of the clusters `among` (trees, clusters), rounded, and never none or (below 1) all.

    The draw depends on each tree's `key` and on the clusters' positions alone.
    """
    count = among.sum(1, keepdim=True)
    wanted = (
        (count.double() * fraction + 0.5 + 1e-9)
        .long()
        .minimum(count - int(fraction < 1))
        .clamp(min=1)
    )
    lots = (mix(key.view(-1, 1), count_up(among.shape[1], among)) >> 1).expand_as(among)
    rank = lots.masked_fill(~among, 2**62).argsort(dim=1, stable=True).argsort(dim=1)
    return among & (rank < wanted)


def chosen_clusters(chosen: Any, labels: Sequence[Any], where: str) -> list[int]:
    """The positions of the user's discovery clusters."""
    chosen = to_numpy(chosen)
    if isinstance(chosen, str) or not hasattr(chosen, "__iter__"):
        raise InputError(f"discovery must be a list of cluster labels{where}, not {chosen!r}.")
    listed = [to_numpy(label) for label in chosen]
    found = locate(listed, labels)
    if (found < 0).any():
        unknown = [label for label, place in zip(listed, found, strict=True) if place < 0]
        raise InputError(
            f"discovery names clusters that do not exist{where}: {some(unknown)}. There are {some(labels)}."
        )
    return found.tolist()


def honest_plan(
    sample: Sample,
    chosen: Sequence[Sequence[int]] | None,
    fraction: float,
    held_out: bool,
    seed: int,
    where: Callable[[int], str],
) -> Plan:
    """A tree for each replicate. A replicate's draw is that of its single fit: it ignores its number."""
    usable = usable_clusters(sample)
    replicate = count_up(len(usable), usable)
    if chosen is None:
        discovery = draw_clusters(usable, fraction, seed_key(seed, usable.device))
    else:
        places = [row * usable.shape[1] + place for row, own in enumerate(chosen) for place in own]
        discovery = (
            torch.zeros_like(usable).flatten().index_fill_(0, replicate.new_tensor(places), True)
        )
        discovery = discovery.view_as(usable) & usable
    estimation = usable & ~discovery if held_out else usable
    if not (fine := discovery.any(1) & estimation.any(1)).all():
        first = int(fine.int().argmin())
        if (clusters := int(usable[first].sum())) == 0:
            raise InputError(
                f"No unit is eligible{where(first)}: for each, the design and the exposure rule out some cell. "
                "Use a denser network, or another exposure or design."
            )
        if clusters == 1 and held_out:
            raise InputError(
                f"Only one cluster has eligible units{where(first)}, and an honest tree needs at least two: one to "
                "find splits and one to estimate. Check the cluster column, or use estimate_effects."
            )
        side, mend = ("estimation", "fewer") if discovery[first].any() else ("discovery", "more")
        raise InputError(
            f"No cluster with eligible units is left for {side}{where(first)}. List {mend} in discovery."
        )
    return Plan(replicate, discovery.long(), estimation.long(), torch.zeros_like(replicate))


def fit_shared(engine: Engine, plan: Plan, chunk_size: int | None) -> Fitted:
    """Many trees on one experiment, a chunk at a time."""
    sample, trees = engine.sample, len(plan.replicate)
    if chunk_size is None:
        units = len(sample.unit)
        pairs = max(
            (len(p.first) for p in (engine.target_pairs, engine.reported_pairs) if p), default=0
        )
        held = float((plan.discovery + plan.estimation > 0).double().mean())
        cost = held * (2 * units + pairs) + histogram_cost(
            engine.settings, len(sample.study.covariates), held * units
        )
        chunk_size = math.ceil(
            trees / even_chunks(trees * cost / chunk_budget(sample.study.device))
        )

    def fit(start: int) -> Fitted:
        return engine.fit(map_fields(lambda values: values[start : start + chunk_size], plan))

    return join_fitted(map_chunks(fit, range(0, trees, chunk_size), sample.study.device))
