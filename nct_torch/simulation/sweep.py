"""A simulation study over a grid of settings, in blocks that survive an interruption."""

import os
import tempfile
import threading
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from itertools import chain
from typing import Any

import pandas as pd
import torch
from tqdm import tqdm

from nct_torch._options import check_whole
from nct_torch.errors import InputError
from nct_torch.io.writing import csv_file, write_atomically
from nct_torch.kernels.chunks import map_chunks
from nct_torch.report.drawing import render
from nct_torch.simulation.averages import Records
from nct_torch.simulation.blocks import Block, block_size, run_block
from nct_torch.simulation.figures import discovery_figures
from nct_torch.simulation.folder import Folder
from nct_torch.simulation.grid import DataSet, Grid, data_sets, fingerprint
from nct_torch.simulation.paper import as_tables, paper_grid
from nct_torch.simulation.ranks import Ranks, join_ranks
from nct_torch.simulation.repeats import warnings_once
from nct_torch.simulation.simulate import simulate

_ROUND = 8  # how many blocks each thread works through before the ranks hand theirs to rank 0


def _try_out(
    sets: list[DataSet], seed: int, **place: Any
) -> tuple[list[dict[str, Any]], list[int]]:
    """Each data set's stored description and block size. Bad options are refused here, early."""
    described = []
    sizes = []
    for own in sets:
        example = simulate(**own.options, seed=seed, **place)
        digest = None if own.plain else fingerprint(example)
        described.append({"fingerprint": digest, "trees": own.labels})
        sizes.append(block_size(example))
    return described, sizes


def _blocks_left(folder: Folder, sizes: list[int]) -> list[Block]:
    return [
        Block(number, first, min(first + size, stop))
        for number, size in enumerate(sizes)
        for start, stop in folder.missing(number)
        for first in range(start, stop, size)
    ]


def _work_through(
    blocks: list[Block],
    run: Callable[[Block], list[Records]],
    save: Callable[[Block, list[Records]], None],
    ranks: Ranks,
) -> None:
    """Only rank 0 saves, so the machines need no disk in common."""
    step = _ROUND * max(ranks.from_each(torch.get_num_threads)) * ranks.size
    if ranks.size == 1:
        for first in range(0, len(blocks), 8 * step):
            own = blocks[first : first + 8 * step]
            map_chunks(lambda block: save(block, run(block)), own, ranks.device)
        return

    def save_all(done: list[list[tuple[Block, list[Records]]]]) -> None:
        for block, records in chain(*done):
            save(block, records)

    for first in range(0, len(blocks), step):
        own = blocks[first : first + step][ranks.rank :: ranks.size]
        work = partial(map_chunks, lambda block: (block, run(block)), own, ranks.device)
        ranks.from_first(partial(save_all, ranks.from_each(work)))


def _finish(folder: Folder, *, keep: bool, paper: bool) -> pd.DataFrame:
    results = folder.results()
    if keep:
        write_atomically(folder.path / "results.csv", csv_file(results))
    if keep and paper:
        write_atomically(folder.path / "tables.csv", csv_file(as_tables(results)))
        for name, figure in discovery_figures(results):
            write_atomically(folder.path / f"discovery-{name}.png", render(figure, "png", dpi=110))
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
    device: str | torch.device = "cpu",
    dtype: torch.dtype = torch.float64,
) -> pd.DataFrame:
    """Simulate, fit and evaluate over a grid: the table of `evaluate`, with a column per option.

    Under `torchrun` the ranks share the work, and each returns the whole table.

    Args:
        grid: maps options of `simulate` and of `NetworkCausalTree` to a list of values to try, or
            to one value. Write a value that is itself a sequence as a tuple. A list of such
            mappings joins their points.
        paper: run the paper's eight tables under its three splitting rules; `grid` then changes
            its options. A folder also gets `tables.csv`, with the printed figures beside ours, and
            the discovery figures.
        replicates: at each point.
        seed: of the data and of the honest split, at every point.
        folder: keeps finished blocks and `results.csv`. The same call resumes there; another is
            refused.
        chunk_size: how many replicates a block holds; it changes speed and memory, not results.
        progress: show a bar on standard error.
        device: as for `Experiment`.
        dtype: likewise.

    Example:
        >>> grid = {"effect_size": [0, 5], "max_depth": 2}
        >>> results = nct.sweep(grid, replicates=4, progress=False)
        >>> results.query("effect == 'all' and measure == 'rules_found'").value.tolist()
        [nan, 1.0]
    """
    check_whole("replicates", replicates, 1)
    check_whole("seed", seed, 0)
    if chunk_size is not None:
        check_whole("chunk_size", chunk_size, 1)
    if grid is None and not paper:
        raise InputError("sweep needs a grid, such as {'effect_size': [1, 2]}, or paper=True.")
    grid = {} if grid is None else grid
    sets = data_sets(paper_grid(grid) if paper else grid)
    ranks = join_ranks(device, dtype)
    place: dict[str, Any] = {"seed": int(seed), "device": ranks.device, "dtype": dtype}
    settings: dict[str, Any] = {
        "replicates": int(replicates),
        "seed": int(seed),
        "dtype": str(dtype).removeprefix("torch."),
    }
    tried = ranks.from_each(lambda: (settings, *_try_out(sets, **place)))
    if any(own[:2] != tried[0][:2] for own in tried):
        raise InputError(
            "The ranks were given different settings. Run the same command on every machine."
        )
    _, settings["data_sets"], sizes = tried[0]
    if chunk_size is not None:
        sizes = [int(chunk_size)] * len(sets)

    with ExitStack() as stack, warnings_once():
        path = stack.enter_context(tempfile.TemporaryDirectory()) if folder is None else folder
        blocks = ranks.from_first(lambda: _blocks_left(Folder.claim(path, settings), sizes))
        store: Any = None if ranks.rank else Folder(path)
        total = int(replicates) * sum(len(own.trees) for own in sets)
        left = sum((block.stop - block.start) * len(sets[block.data_set].trees) for block in blocks)
        hidden = not progress or ranks.rank > 0
        bar = tqdm(total=total, initial=total - left, unit="tree", mininterval=1, disable=hidden)
        lock = threading.Lock()

        def run(block: Block) -> list[Records]:
            return run_block(sets[block.data_set], block.start, block.stop, **place)

        def save(block: Block, records: list[Records]) -> None:
            store.save(block.data_set, block.start, records)
            with lock:
                bar.update((block.stop - block.start) * len(records))

        with bar:
            _work_through(blocks, run, save, ranks)
        return ranks.from_first(lambda: _finish(store, keep=folder is not None, paper=paper))
