"""One block of a sweep: a run of replicates of one data set, under all of its trees."""

from typing import Any, NamedTuple

from nct_torch._tensors import count_up, mix, seed_key
from nct_torch.data.labels import to_numpy
from nct_torch.errors import InputError
from nct_torch.models.planning import chunk_budget, draw_clusters, usable_clusters
from nct_torch.simulation.averages import Records
from nct_torch.simulation.grid import DataSet, make_tree
from nct_torch.simulation.measures import measure
from nct_torch.simulation.simulate import SimulatedBatch, simulate


class Block(NamedTuple):
    data_set: int
    start: int
    stop: int


def block_size(example: SimulatedBatch) -> int:
    """How many replicates like this one suit the device."""
    study = example.study
    cost = int(study.cluster_costs(pairs=True).sum()) + study.covariates.numel() // 2
    return max(1, chunk_budget(study.device) // cost)


def _own_discovery(
    batch: SimulatedBatch, fraction: float, seed: int, start: int
) -> list[list[Any]]:
    """A separate draw of discovery clusters for each replicate."""
    usable = usable_clusters(batch.sample)
    keys = mix(seed_key(seed, usable.device), start + count_up(len(batch), usable))
    labels = batch.cluster_labels(0)
    return [
        [labels[k] for k in own.nonzero()[0]]
        for own in to_numpy(draw_clusters(usable, fraction, keys))
    ]


def run_block(
    data_set: DataSet, start: int, stop: int, *, seed: int, **place: Any
) -> list[Records]:
    """The trees share the batch, and so its probabilities and pairs."""
    batch = simulate(**data_set.options, replicates=stop - start, start=start, seed=seed, **place)
    records = []
    for options, label in zip(data_set.trees, data_set.labels, strict=True):
        tree = make_tree(options, seed)
        discovery = (
            None if data_set.plain else _own_discovery(batch, tree.discovery_fraction, seed, start)
        )
        try:
            trees = tree.fit_batch(batch, discovery=discovery, chunk_size=len(batch))
        except InputError as error:
            where = ", ".join(f"{name}={value}" for name, value in label.items())
            raise InputError(f"With {where}, counting replicates from {start}: {error}") from None
        records.append(measure(trees, batch))
    return records
