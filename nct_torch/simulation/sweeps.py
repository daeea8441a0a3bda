"""Run a simulation study over a grid of settings, in blocks that survive an interruption."""

import dataclasses
import hashlib
import math
import os
import tempfile
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import pandas as pd
import torch
from tqdm import tqdm

from nct_torch._options import check_seed, check_whole
from nct_torch.errors import Finding, InputError, warn
from nct_torch.inputs.containers import check_device
from nct_torch.inputs.labels import to_numpy
from nct_torch.io.writing import csv_file, replace_files
from nct_torch.kernels.chunks import chunk_budget, even_chunks, map_chunks
from nct_torch.models.tree import NetworkCausalTree
from nct_torch.simulation.evaluation import join_with_truth, measure_rival, warnings_once
from nct_torch.simulation.measures import Measurements, TreesAndTruth
from nct_torch.simulation.methods import draw_discovery_clusters
from nct_torch.simulation.paper import paper_files, paper_grid
from nct_torch.simulation.ranks import Ranks, join_ranks
from nct_torch.simulation.scenarios import MAX_REPLICATES
from nct_torch.simulation.simulate import SimulatedBatch, simulate
from nct_torch.simulation.sweep_folder import SweepFolder, create_or_resume, open_folder
from nct_torch.simulation.sweep_grid import DataSet, Grid, expand_grid, tree_for_sweep

_BLOCKS_PER_ROUND = 4  # Each process sends its results to rank 0 after this many blocks per thread.

Fits = list[TreesAndTruth | Measurements]  # Each method's result on one block of one data set.
# Called as save(index of the data set, number of the first replicate, measurements by method).
Save = Callable[[int, int, list[Measurements]], None]


class Block(NamedTuple):
    """A range of replicates to simulate once, for data sets that differ only in effect size."""

    data_sets: tuple[int, ...]
    start: int
    stop: int


@dataclass(frozen=True)
class SweepJob:
    """What every block of a sweep needs."""

    data_sets: list[DataSet]
    seed: int
    device: torch.device
    dtype: torch.dtype
    user_code_lock: threading.Lock = field(default_factory=threading.Lock)


def simulate_block(job: SweepJob, block: Block) -> SimulatedBatch:
    """Simulate the block's replicates with the options of its first data set."""
    data_set = job.data_sets[block.data_sets[0]]
    replicates: dict[str, Any] = {"start": block.start, "replicates": block.stop - block.start}
    with ExitStack() if data_set.is_built_in else job.user_code_lock:
        return simulate(
            **data_set.options, **replicates, seed=job.seed, device=job.device, dtype=job.dtype
        )


def fit_block(job: SweepJob, block: Block, batch: SimulatedBatch) -> Iterator[tuple[int, Fits]]:
    """For each data set in the block, run every method, and yield the index and the fits.

    The data sets differ only in effect size, so work that ignores the outcomes is done once.
    """
    batch.sample = dataclasses.replace(batch.sample, memo={})
    for number in block.data_sets:
        data_set = job.data_sets[number]
        if number != block.data_sets[0]:
            batch = batch.with_effect_size(data_set.options["effect_size"])
        fits: Fits = []
        for method in data_set.methods:
            try:
                if not isinstance(method.estimator, NetworkCausalTree):
                    rival = method.estimator
                    fits.append(measure_rival(rival, method.report, batch, job.seed, block.start))
                    continue
                tree = tree_for_sweep(method.estimator, job.seed, batch.required_cells)
                # With only built-in options the simulated clusters are exchangeable, so all
                # replicates can use the same discovery clusters.
                discovery = None
                if not data_set.is_built_in:
                    discovery = draw_discovery_clusters(
                        batch, batch.sample, tree, job.seed, block.start
                    )
                trees = tree.fit_batch(batch, discovery=discovery, chunk_size=len(batch))
                fits.append(join_with_truth(trees, batch, 0, len(batch), verify=False))
            except InputError as error:
                point = ", ".join(f"{name}={value}" for name, value in method.labels.items())
                raise InputError(
                    f"With {point}, counting replicates from {block.start}: {error}"
                ) from None
        yield number, fits


def _measure(fits: Fits) -> list[Measurements]:
    return [fit.measure() if isinstance(fit, TreesAndTruth) else fit for fit in fits]


def _overlaps(device: torch.device) -> bool:
    """Return whether the CPU is free to simulate and save while a GPU fits the trees.

    If the device is the CPU itself, each thread runs whole blocks instead.
    """
    return device.type != "cpu"


def _run_blocks(job: SweepJob, blocks: list[Block], save: Save) -> None:
    """Simulate, fit, measure and save the blocks, in parallel threads where that is safe."""

    def finish(block: Block, number: int, fits: Fits) -> None:
        save(number, block.start, _measure(fits))

    def run(block: Block) -> None:
        for number, fits in fit_block(job, block, simulate_block(job, block)):
            finish(block, number, fits)

    methods = chain.from_iterable(data_set.methods for data_set in job.data_sets)
    if any(method.user_model is not None for method in methods):
        for block in blocks:  # Run one at a time: a user's model may use a global generator.
            run(block)
    elif not _overlaps(job.device):
        map_chunks(run, blocks, job.device)
    elif blocks:
        # While this thread keeps the device busy, one other thread draws the next block, and
        # another measures and saves the last results.
        with ThreadPoolExecutor(1) as simulator, ThreadPoolExecutor(1) as saver:
            upcoming = simulator.submit(simulate_block, job, blocks[0])
            saved = saver.submit(lambda: None)
            for position, block in enumerate(blocks, 1):
                batch = upcoming.result()
                if position < len(blocks):
                    upcoming = simulator.submit(simulate_block, job, blocks[position])
                for number, fits in fit_block(job, block, batch):
                    saved.result()
                    saved = saver.submit(finish, block, number, fits)
            saved.result()


def _share_blocks(job: SweepJob, blocks: list[Block], save: Save, ranks: Ranks) -> None:
    """Run the blocks on all ranks. Only rank 0 saves, so the machines need no common disk."""
    if ranks.size == 1:
        _run_blocks(job, blocks, save)
        return

    def collect(my_blocks: list[Block]) -> list[Any]:
        results: list[Any] = []
        _run_blocks(job, my_blocks, lambda *result: results.append(result))
        return results

    def save_all(results_by_rank: list[list[Any]]) -> None:
        for result in chain(*results_by_rank):
            save(*result)

    step = _BLOCKS_PER_ROUND * max(ranks.run_on_all(torch.get_num_threads)) * ranks.size
    for first in range(0, len(blocks), step):
        my_blocks = blocks[first : first + step][ranks.rank :: ranks.size]
        ranks.run_on_first(partial(save_all, ranks.run_on_all(partial(collect, my_blocks))))


def _fingerprint(data_set: DataSet, example: SimulatedBatch) -> str | None:
    """Return a hash of any data simulated from user objects, and of any torch model's weights."""
    tensors: list[Any] = []
    if not data_set.is_built_in:
        study, network = example.study, example.study.network
        tensors = [study.covariates, study.own_treatment, study.outcome, network.ego, network.alter]
        tensors += [network.bounds, study.survey_weight, example.cell_means(0, 1)]
    for method in data_set.methods:
        if isinstance(method.user_model, torch.nn.Module):
            tensors += method.user_model.state_dict().values()
    # Single precision hides the rounding differences between machines.
    contents = [to_numpy(x.float()).tobytes() for x in tensors if isinstance(x, torch.Tensor)]
    return hashlib.sha256(b"".join(contents)).hexdigest()[:16] if contents else None


def _try_data_sets(job: SweepJob, replicates: int) -> tuple[list[dict[str, Any]], list[int]]:
    """Return each data set's description (hash and labels) and block size, from one replicate."""
    descriptions, block_sizes, last_draw = [], [], None
    for number, data_set in enumerate(job.data_sets):
        if data_set.key("effect_size") != last_draw:
            last_draw = data_set.key("effect_size")
            example = simulate_block(job, Block((number,), 0, 1))
            cost = int(example.costs(pairs=True).sum()) + example.study.covariates.numel() // 20
        labels = [method.labels for method in data_set.methods]
        descriptions.append({"fingerprint": _fingerprint(data_set, example), "trees": labels})
        n_blocks = even_chunks(replicates * cost / chunk_budget(job.device))
        block_sizes.append(math.ceil(replicates / n_blocks))
    return descriptions, block_sizes


def _check_stored_results(job: SweepJob, folder: SweepFolder) -> None:
    """Refuse to resume if the user's functions or models no longer give the stored results.

    A change in code does not show in the settings, so one replicate of each data set is recomputed.
    """
    tolerance = 1e-6 if job.dtype == torch.float64 else 1e-3

    def agree(block: Block, expected: list[Measurements]) -> tuple[bool, list[Measurements]]:
        [(_, fits)] = fit_block(job, block, simulate_block(job, block))
        results = _measure(fits)
        pairs = zip(results, expected, strict=True)
        return all(new.starts_like(old, tolerance) for new, old in pairs), results

    for number, data_set in enumerate(job.data_sets):
        if data_set.is_built_in and all(method.user_model is None for method in data_set.methods):
            continue
        for start, stop in folder.blocks(number)[:1]:
            block = Block((number,), start, start + 1)
            is_same, results = agree(block, folder.load(number, start, stop))
            if not is_same and agree(block, results)[0]:
                raise folder.mismatch("functions or models that give other results")
            if not is_same:
                headline = f"The results in {folder.path} may be those of another model"
                detail = "That cannot be checked, because this one differs in every run. Seed it."
                warn(Finding("sweep_not_reproducible", headline, detail))


def _missing_blocks(job: SweepJob, folder: SweepFolder, block_sizes: list[int]) -> list[Block]:
    _check_stored_results(job, folder)
    sharing: dict[Any, list[int]] = {}
    for number, (data_set, size) in enumerate(zip(job.data_sets, block_sizes, strict=True)):
        draw = data_set.key("effect_size")
        for start, stop in folder.missing(number):
            for first in range(start, stop, size):
                sharing.setdefault((draw, first, min(first + size, stop)), []).append(number)
    return [Block(tuple(numbers), start, stop) for (_, start, stop), numbers in sharing.items()]


def _finish(folder: SweepFolder, *, write: bool, paper: bool) -> pd.DataFrame:
    results = folder.results()
    if write:
        files = {"results.csv": csv_file(results)} | (paper_files(results) if paper else {})
        replace_files(folder.path, files, run_kind="sweep")
    return results


def sweep(
    grid: Grid | None = None,
    *,
    paper: bool = False,
    replicates: int = 500,
    seed: int = 0,
    folder: str | os.PathLike[str] | None = None,
    chunk_size: int | None = None,
    progress: bool = True,
    distributed: bool | None = None,
    device: str | torch.device = "cpu",
    dtype: torch.dtype = torch.float64,
) -> pd.DataFrame:
    """Simulate, fit and evaluate over a grid. Return the table of `evaluate` for every point.

    The grid's `"method"` lists the methods to compare on the same data, or maps labels to them:

    - `"tree"` (the default), `"discover"`, `"forest"`, or a tree or forest of this package.
    - An object with `fit(experiment)` and `predict(experiment)`. The predictions are a DataFrame
      with a row per unit and a column per effect. If it also has `intervals(experiment)`, coverage
      is measured too. Each replicate gets a fresh copy, with a seed of its own.
    - A scikit-learn regressor. A copy is fitted to the outcomes in each cell, and an effect is the
      difference between two copies' predictions (a T-learner).

    Args:
        grid: a mapping from options to one value or a list of values to try. The options are
            `"method"` and those of `simulate` and `NetworkCausalTree`. Write a value that is itself
            a sequence as a tuple. A list of mappings runs the points of all of them. Tree options
            apply only to trees, but `report` applies to all methods and `effects` also to forests.
        paper: run the simulations of the paper's eight tables, with its three splitting rules.
            `grid` then overrides the paper's options. The folder also gets the paper's plots and
            `tables.csv`, which puts the published values beside the new ones.
        replicates: the number of experiments at each point.
        seed: the seed of the data and of the methods, which is the same at every point.
        folder: where to keep finished blocks and `results.csv`. Repeating the call resumes the
            sweep. A call with other settings or models is refused.
        chunk_size: the number of replicates in a block. It changes speed and memory, not results.
        progress: show a progress bar on standard error.
        distributed: whether processes started by `torchrun` share the work. Each returns the whole
            table. By default they share it if all call `sweep` within 20 seconds and your program
            has no process group of its own. With True, every process must call `sweep`.
        device: as for `Experiment`. When ranks share the work, `"cuda"` is the local rank's GPU.
        dtype: as for `Experiment`.

    Example:
        >>> grid = {"effect_size": [0, 5], "max_depth": 2}
        >>> results = nct.sweep(grid, replicates=4, progress=False)
        >>> results.query("effect == 'all' and measure == 'rules_found'").value.tolist()
        [nan, 1.0]
    """
    check_whole("replicates", replicates, 1, MAX_REPLICATES)
    check_seed("seed", seed)
    if chunk_size is not None:
        check_whole("chunk_size", chunk_size, 1)
    if grid is None and not paper:
        raise InputError("sweep needs a grid, such as {'effect_size': [1, 2]}, or paper=True.")
    grid = {} if grid is None else grid
    data_sets = expand_grid(paper_grid(grid) if paper else grid)
    device = check_device(device, dtype)
    ranks = join_ranks(distributed)
    if ranks.size > 1 and device.type == "cuda" and device.index is None:
        device = check_device(f"cuda:{os.environ.get('LOCAL_RANK', 0)}", dtype)
    job = SweepJob(data_sets, int(seed), device, dtype)

    dtype_name = str(dtype).removeprefix("torch.")
    settings = {"replicates": int(replicates), "seed": job.seed, "dtype": dtype_name}
    by_rank = ranks.run_on_all(lambda: (settings, *_try_data_sets(job, int(replicates))))
    if any(described[:2] != by_rank[0][:2] for described in by_rank):
        raise InputError(
            "The ranks were given different settings. Run the same command on every machine, or "
            "use distributed=False."
        )
    _, settings["data_sets"], block_sizes = by_rank[0]
    if chunk_size is not None:
        block_sizes = [int(chunk_size)] * len(data_sets)

    with ExitStack() as stack, warnings_once():
        path = stack.enter_context(tempfile.TemporaryDirectory()) if folder is None else folder
        blocks = ranks.run_on_first(
            lambda: _missing_blocks(job, create_or_resume(path, settings), block_sizes)
        )
        store: Any = None if ranks.rank else open_folder(path)
        n_methods = [len(data_set.methods) for data_set in data_sets]
        total = int(replicates) * sum(n_methods)
        left = sum((stop - start) * n_methods[k] for shared, start, stop in blocks for k in shared)
        hidden = not progress or ranks.rank > 0
        bar = tqdm(total=total, initial=total - left, unit="fit", mininterval=1, disable=hidden)

        def save(number: int, start: int, results: list[Measurements]) -> None:
            store.save(number, start, results)
            with bar.get_lock():
                bar.update(len(results) * len(results[0].total))

        with bar:
            _share_blocks(job, blocks, save, ranks)
        return ranks.run_on_first(lambda: _finish(store, write=folder is not None, paper=paper))
