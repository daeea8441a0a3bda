"""Prepare an `edge_index` for counting treated neighbours.

Wherever it is possible, the shapes of the results depend only on the shapes of the inputs, as
`torch.compile` and `torch.vmap` require.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from nct_torch._options import check_whole
from nct_torch.design.exposure import CUT_TOLERANCE, Exposure, check_exposure
from nct_torch.errors import InputError
from nct_torch.functional.validation import check_dense, is_integer, refuse
from nct_torch.kernels.tensors import arange_like
from nct_torch.network.features import two_hops
from nct_torch.network.graph import Network


class Ties(NamedTuple):
    """Edges sorted by ego. The treatment of unit `alter[e]` affects unit `ego[e]`."""

    exposure: Exposure
    n_units: int
    ego: Tensor  # (edges,) the unit that named a neighbour
    alter: Tensor  # (edges,) the neighbour that was named
    is_counted: Tensor  # (edges,) false for a loop or a repeated edge
    degree: Tensor  # (units,) the number of distinct neighbours of each unit
    cuts: Tensor  # (levels - 1, units) the treated neighbours needed to reach levels 1, 2, ...


class Blocks(NamedTuple):
    """An arrangement of all units' neighbours in one array of slots.

    Each unit's neighbours fill a block whose length is a power of two, and the blocks are stored
    longest first. Combining adjacent slots in pairs is a *round*, which halves every block at once.
    A unit's result is ready in the round that reduces its block to a single slot.
    """

    neighbour: Tensor  # (slots,) the neighbour in each slot; padding slots hold `n_units`
    owner: Tensor  # (slots,) a unit's index at the first slot of its neighbours, else 0.
    lengths: tuple[int, ...]  # the length of the array after it is halved 0, 1, 2, ... times
    # (units,) The index of each unit's result when the arrays of all rounds are concatenated.
    result_position: Tensor
    cap: int  # with this many treated neighbours or more, any unit is in the highest level


class Graph:
    """A network and its exposure, prepared once. It can be used in place of any `edge_index`.

    This avoids sorting the edges at every step of training. Under `torch.compile` it is required
    for exposures by share or over two hops, because their shapes depend on the edges. It stays on
    the device of its `edge_index`.

    Args:
        edge_index: integers (2, edges), or a PyTorch Geometric `Data` or `Batch`.
        units: the number of units. By default it is the object's `num_nodes`.
        exposure: an exposure over neighbours or two hops. By default it is `Threshold(1)`.

    Example:
        >>> star = torch.tensor([[1, 2, 3], [0, 0, 0]])
        >>> graph = nct.functional.Graph(star, 4, exposure=nct.Exposure(0.5, share=True))
        >>> nct.functional.cells(torch.tensor([0, 1, 1, 0]), graph)
        tensor([1, 2, 2, 0])
    """

    ties: Ties
    blocks: Blocks

    def __init__(
        self, edge_index: Any, units: int | None = None, *, exposure: Exposure | None = None
    ):
        n_units: Any = getattr(edge_index, "num_nodes", None) if units is None else units
        check_whole("units", n_units, 1, 2**31)
        self.ties = read_ties(edge_index, int(n_units), exposure, check=True)
        self.blocks = _arrange_blocks(self.ties)

    def __repr__(self) -> str:
        return f"Graph({self.ties.n_units} units, {self.ties.exposure!r})"


def sum_within(values: Tensor, group: Tensor, n_groups: int) -> Tensor:
    """Sum `values` by `group`. Nothing is changed in place, so `vmap` can batch either input."""
    values, group = torch.broadcast_tensors(values, group)
    return values.new_zeros(*values.shape[:-1], n_groups).scatter_add(-1, group, values)


def read_ties(edge_index: Any, n_units: int, exposure: Exposure | None, check: bool) -> Ties:
    """Read and sort the edges of a tensor, a PyTorch Geometric object or a `Graph`."""
    if isinstance(edge_index, Graph):
        _check_graph_matches(edge_index.ties, n_units, exposure)
        return edge_index.ties
    exposure = check_exposure(exposure)
    if exposure.over not in ("neighbours", "two_hops"):
        raise InputError(
            f"over={exposure.over!r} needs more than an edge_index. Use nct.Experiment for it."
        )
    alter, ego = _read_edges(edge_index, n_units, check)
    if exposure.over == "two_hops":
        network = two_hops(to_network(ego, alter, n_units, 1))
        ego, alter = network.ego, network.alter
    key = (ego * n_units + alter).sort().values
    ego, alter = key // n_units, key % n_units
    previous_key = torch.cat([key.new_full((1,), -1), key])[:-1]
    is_counted = (ego != alter) & (key != previous_key)
    degree = sum_within(is_counted.long(), ego, n_units)
    scale = degree.clamp(min=1) if exposure.share else torch.ones_like(degree)
    cuts = torch.stack([cut * (1 - CUT_TOLERANCE) * scale.double() for cut in exposure.cuts])
    return Ties(exposure, n_units, ego, alter, is_counted, degree, cuts.ceil().long())


def read_graph(
    edge_index: Any, n_units: int, exposure: Exposure | None, check: bool
) -> tuple[Ties, Blocks]:
    ties = read_ties(edge_index, n_units, exposure, check)
    return ties, edge_index.blocks if isinstance(edge_index, Graph) else _arrange_blocks(ties)


def to_network(ego: Tensor, alter: Tensor, n_units: int, n_copies: int) -> Network:
    """Return a `Network` in which each cluster is one copy of these edges."""
    bounds = arange_like(n_copies + 1, ego) * n_units
    start = bounds[:-1, None]
    empty = Network(bounds, n_units * n_copies, ego[:0], alter[:0])
    return empty.with_edges((ego + start).flatten(), (alter + start).flatten())


def _arrange_blocks(ties: Ties) -> Blocks:
    n_units, n_edges = ties.n_units, len(ties.ego)
    # Under torch.compile, shapes cannot depend on the degrees, so we use upper bounds instead.
    use_bounds = torch.compiler.is_compiling() and not ties.exposure.share
    max_degree = min(n_units - 1, n_edges) if use_bounds else int(ties.degree.max())
    n_rounds = 1
    while 2 ** (n_rounds - 1) < max_degree:
        n_rounds += 1
    powers = 2 ** arange_like(n_rounds, ties.degree)
    last_round = (ties.degree[:, None] > powers).sum(1)
    block_length = powers[last_round]
    if use_bounds:
        lengths = [(2 * n_edges + n_units) // 2**step for step in range(n_rounds)]
        cap = math.ceil(ties.exposure.cuts[-1])
    else:
        lengths = [int((block_length // 2**step).sum()) for step in range(n_rounds)]
        cap = int(ties.cuts.max())

    order = block_length.argsort(descending=True, stable=True)
    start = torch.zeros_like(block_length).scatter(0, order, _starts(block_length[order]))
    owner = start.new_zeros(lengths[0]).scatter(0, start, arange_like(n_units, start))
    rank = _starts(ties.is_counted.long()) - _starts(ties.degree)[ties.ego]
    slot = torch.where(ties.is_counted, start[ties.ego] + rank, lengths[0])
    neighbour = start.new_full((lengths[0] + 1,), n_units).scatter(0, slot, ties.alter)[:-1]
    result_position = start // block_length
    for step in range(n_rounds - 1):
        result_position = result_position + lengths[step] * (last_round > step)
    return Blocks(neighbour, owner, tuple(lengths), result_position, cap)


def _starts(lengths: Tensor) -> Tensor:
    return lengths.cumsum(0) - lengths


def _read_edges(given: Any, n_units: int, check: bool) -> tuple[Tensor, Tensor]:
    edge_index = given if isinstance(given, Tensor) else getattr(given, "edge_index", None)
    if not isinstance(edge_index, Tensor):
        raise InputError(
            "edge_index must be a tensor, or an object that holds one as `edge_index`, not "
            f"{type(given).__name__}. Use torch.as_tensor, or to_homogeneous() for a HeteroData."
        )
    check_dense("edge_index", edge_index)
    if edge_index.dim() != 2 or len(edge_index) != 2 or not is_integer(edge_index):
        raise InputError(
            "edge_index must be integers of shape (2, edges), not "
            f"{edge_index.dtype} of shape {tuple(edge_index.shape)}."
        )
    features = getattr(given, "x", None)
    if isinstance(features, Tensor) and len(features) != n_units:
        raise InputError(
            f"The graph has {len(features)} nodes, but values are given for {n_units} units."
        )
    edge_index = edge_index.long()
    if check:
        message = f"edge_index must hold positions from 0 to {n_units - 1}, one for each unit."
        refuse((edge_index < 0) | (edge_index >= n_units), message)
    return edge_index[0], edge_index[1]


def _check_graph_matches(ties: Ties, n_units: int, exposure: Exposure | None) -> None:
    if n_units != ties.n_units:
        raise InputError(
            f"The Graph has {ties.n_units} units, but values are given for {n_units} units."
        )
    if exposure is not None and check_exposure(exposure) != ties.exposure:
        raise InputError(
            f"The Graph was made for {ties.exposure!r}, not {exposure!r}. "
            "Give the exposure only to Graph."
        )
