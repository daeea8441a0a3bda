"""One block of a sweep: a run of replicates of one data set, under all of its trees."""

from typing import Any, NamedTuple

from nct_torch.data.batch import Batch
from nct_torch.data.sample import Sample
from nct_torch.errors import InputError
from nct_torch.estimation.rows import usable_clusters
from nct_torch.inputs.labels import to_numpy
from nct_torch.kernels.chunks import chunk_budget
from nct_torch.kernels.random import hash_key, seed_key
from nct_torch.kernels.tensors import arange_like
from nct_torch.models.tree import NetworkCausalTree
from nct_torch.simulation.averages import Records
from nct_torch.simulation.grid import DataSet, make_tree
from nct_torch.simulation.measures import compare, measure
from nct_torch.simulation.simulate import SimulatedBatch, simulate
from nct_torch.tree.planning import draw_clusters


class Block(NamedTuple):
    data_set: int
    start: int
    stop: int


def block_size(example: SimulatedBatch) -> int:
    """How many replicates like this one suit the device."""
    study = example.study
    cost = int(study.cluster_costs(pairs=True).sum()) + study.covariates.numel() // 2
    return max(1, chunk_budget(study.device) // cost)


def own_discovery(
    batch: Batch, sample: Sample, tree: NetworkCausalTree, seed: int, start: int = 0
) -> list[list[Any]]:
    """A separate draw of discovery clusters for each replicate.

    `sample` is that of the whole batch or, if all have the same units, of one replicate.
    """
    counts = tree.settings(seed, batch.required_cells).population
    usable = usable_clusters(sample.for_population(counts)).expand(len(batch), -1)
    keys = hash_key(seed_key(seed, usable.device), start + arange_like(len(batch), usable))
    drawn = draw_clusters(usable, tree.discovery_fraction, keys)
    labels = batch.cluster_labels(0)
    return [[labels[place] for place in own.nonzero()[0]] for own in to_numpy(drawn)]


def run_block(
    data_set: DataSet, start: int, stop: int, *, seed: int, **place: Any
) -> list[Records]:
    """The trees share the batch, and so its probabilities and pairs."""
    batch = simulate(**data_set.options, replicates=stop - start, start=start, seed=seed, **place)
    records = []
    for options, label in zip(data_set.trees, data_set.labels, strict=True):
        try:
            tree = make_tree(options, seed, batch.required_cells)
            discovery = None
            if not data_set.plain:
                discovery = own_discovery(batch, batch.sample, tree, seed, start)
            trees = tree.fit_batch(batch, discovery=discovery, chunk_size=len(batch))
        except InputError as error:
            where = ", ".join(f"{name}={value}" for name, value in label.items())
            raise InputError(f"With {where}, counting replicates from {start}: {error}") from None
        records += [measure(run, trees) for run in compare(trees, batch, [(0, len(batch))])]
    return records
