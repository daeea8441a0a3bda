"""Which clusters each tree discovers and estimates on, and how the trees are cut into chunks."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from nct_torch import _tuning as tuning
from nct_torch._tensors import count_up, even_chunks, largest, map_chunks, map_fields, mix, seed_key
from nct_torch.data.experiment import Experiment
from nct_torch.data.labels import locate, to_numpy
from nct_torch.data.sample import Sample
from nct_torch.errors import InputError, some
from nct_torch.estimation.diagnostics import analysis_warnings
from nct_torch.estimation.effect import PerUnit
from nct_torch.estimation.registry import ESTIMATORS
from nct_torch.models.options import check_outcome_model
from nct_torch.tree.fitting import Engine
from nct_torch.tree.settings import Plan, Settings
from nct_torch.tree.structure import Fitted, join_fitted


def per_unit_of(experiment: Experiment) -> PerUnit:
    """Reads the values per unit that an effect names."""
    return lambda given, role: experiment.table.numbers(given, role)


def outcome_model_of(experiment: Experiment, given: Any, estimator: str, seed: int) -> Any:
    def read(*arguments: Any) -> Tensor:
        return experiment.table.matrix(*arguments)

    return check_outcome_model(given, estimator, seed, experiment.cells, len(experiment), read)


def engine_for(
    experiment: Experiment, settings: Settings, outcome_model: Any, *, shared: bool = False
) -> Engine:
    """The engine on one experiment. `outcome_model` is the user's option."""
    model = outcome_model_of(experiment, outcome_model, settings.estimator, settings.seed)
    with experiment.explaining():
        return Engine(experiment.sample, settings, model, per_unit_of(experiment), shared=shared)


def fit_warnings(experiment: Experiment, engine: Engine) -> list[str]:
    """What is to be doubted in any fit by this engine."""
    has_pairs = engine.target_pairs is not None or engine.reported_pairs is not None
    sets = [engine.reported]
    if engine.targets.weighs_cells and not {*engine.targets.effects} <= {*engine.reported.effects}:
        sets.append(engine.targets)
    found = [text for own in sets for text in analysis_warnings(own, engine.estimator, has_pairs)]
    return list(dict.fromkeys(experiment.warnings + found))


def chunk_budget(device: torch.device) -> int:
    return tuning.CHUNK_ON_CPU if device.type == "cpu" else tuning.CHUNK_ON_GPU


def histogram_cost(settings: Settings, covariates: int, units: Any) -> Any:
    """What one tree's deepest search adds to its chunk's cost."""
    nodes = 2 ** min(max(settings.max_depth - 1, 0), 8)
    wide = 16 * (settings.split_alpha is not None) + 8 * ESTIMATORS[settings.estimator].trains
    return units * covariates // 20 + nodes * covariates * (1 + wide) * 16


def usable_clusters(sample: Sample) -> Tensor:
    """(replicates, clusters): which clusters exist and hold a unit that is counted."""
    bounds = sample.replicates
    cluster = bounds[:-1, None] + count_up(largest(bounds.diff()), bounds)
    sizes = sample.bounds.diff()
    return (cluster < bounds[1:, None]) & (sizes[cluster.clamp(max=len(sizes) - 1)] > 0)


def draw_clusters(among: Tensor, fraction: float, key: Tensor) -> Tensor:
    """A random `fraction` of the clusters `among` (trees, clusters), rounded.

    It is never none, nor all unless the fraction is 1. The draw depends on each tree's `key` and
    on the clusters' positions alone.
    """
    count = among.sum(1, keepdim=True)
    wanted = (count.double() * fraction + 0.5 + 1e-9).long()
    wanted = wanted.minimum(count - int(fraction < 1)).clamp(min=1)
    lots = (mix(key.view(-1, 1), count_up(among.shape[1], among)) >> 1).expand_as(among)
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
    replicate = count_up(len(usable), usable)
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


def kept_note(engine: Engine, plan: Plan) -> list[str]:
    """How many units an honest split keeps, where ties cross clusters. It must keep some."""
    if engine.sample.study.network.closed or (plan.sides is not None and plan.sides.all()):
        return []
    discovery, estimation = map(len, engine.rows(plan))
    if not discovery or not estimation:
        raise InputError(
            "No unit on one side of the honest split has all its sources on that side: too many "
            "ties run between the clusters. Use larger clusters, or estimate_effects."
        )
    total = len(engine.sample.unit)
    return [
        f"Each side of the split keeps only the units whose sources all lie on it: "
        f"{discovery + estimation:,} of {total:,} ({(discovery + estimation) / total:.0%}). The "
        "results describe those."
    ]


def fit_shared(engine: Engine, plan: Plan) -> Fitted:
    """Many trees on one experiment, a chunk at a time."""
    study, trees = engine.sample.study, len(plan.replicate)
    units = len(engine.sample.unit)
    pair_lists = [own for own in (engine.target_pairs, engine.reported_pairs) if own]
    pairs = max((len(own.first) for own in pair_lists), default=0)
    if engine.targets.scored or engine.reported.scored:
        pairs += len(study.network.ego)
    held = float((plan.discovery + plan.estimation > 0).double().mean())
    cost = held * (2 * units + pairs)
    cost += histogram_cost(engine.settings, len(study.covariates), held * units)
    step = math.ceil(trees / even_chunks(trees * cost / chunk_budget(study.device)))

    def fit(start: int) -> Fitted:
        return engine.fit(map_fields(lambda values: values[start : start + step], plan))

    return join_fitted(map_chunks(fit, range(0, trees, step), study.device))
