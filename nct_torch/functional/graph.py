"""An `edge_index` into whose treatment reaches whom, in tensors whose shapes no value decides."""

from typing import Any

import torch
from torch import Tensor

from nct_torch._options import check_whole
from nct_torch.design.exposure import Exposure, ExposureMap, check_exposure
from nct_torch.errors import InputError
from nct_torch.functional.counts import Blocks, Ties, lay_out, sum_within
from nct_torch.functional.inputs import check_dense, is_integer, refuse
from nct_torch.kernels.tensors import arange_like
from nct_torch.network.graph import Network

_SLACK = 1e-9  # as in `ExposureMap.cuts`: 3 of 10 reaches a cut at 0.3, whatever the rounding


class Graph:
    """A network and its exposure, prepared once. It goes wherever an `edge_index` goes.

    It saves sorting the edges at every step of training. Under `torch.compile`, exposures by
    share or over two hops need it, as their shapes depend on the edges. It stays on the device
    of its `edge_index`.

    Args:
        edge_index: integers (2, edges), or a PyTorch Geometric `Data` or `Batch`.
        units: the number of units. By default the object's `num_nodes`.
        exposure: over neighbours or two hops. By default `Threshold(1)`.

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
        count: Any = getattr(edge_index, "num_nodes", None) if units is None else units
        check_whole("units", count, 1)
        self.ties = read_reach(edge_index, int(count), exposure, check=True)
        self.blocks = lay_out(self.ties)

    def __repr__(self) -> str:
        return f"Graph({self.ties.units} units, {self.ties.exposure!r})"


def read_reach(edge_index: Any, units: int, exposure: Exposure | None, check: bool) -> Ties:
    """Whose treatment reaches whom, from whatever stands for the network."""
    if isinstance(edge_index, Graph):
        _check_same(edge_index.ties, units, exposure)
        return edge_index.ties
    exposure = check_exposure(exposure)
    if exposure.over not in ("neighbours", "two_hops"):
        raise InputError(
            f"over={exposure.over!r} needs more than an edge_index. Use nct.Experiment for it."
        )
    alter, ego = _read_edges(edge_index, units, check)
    if exposure.over == "two_hops":
        network = ExposureMap(exposure, network_of(ego, alter, units, 1)).network
        ego = network.ego
        alter = network.alter
    key = (ego * units + alter).sort().values
    ego = key // units
    alter = key % units
    previous = torch.cat([key.new_full((1,), -1), key])[:-1]
    counted = (ego != alter) & (key != previous)
    degree = sum_within(counted.long(), ego, units)
    return Ties(exposure, units, ego, alter, counted, degree, _cut_counts(exposure, degree))


def read_graph(
    edge_index: Any, units: int, exposure: Exposure | None, check: bool
) -> tuple[Ties, Blocks]:
    """The ties, and their layout for counting treated neighbours."""
    ties = read_reach(edge_index, units, exposure, check)
    return ties, edge_index.blocks if isinstance(edge_index, Graph) else lay_out(ties)


def network_of(ego: Tensor, alter: Tensor, units: int, copies: int) -> Network:
    """The engine's network, with a block for each copy of these edges."""
    bounds = arange_like(copies + 1, ego) * units
    start = bounds[:-1, None]
    empty = Network(bounds, units * copies, ego[:0], alter[:0])
    return empty.with_edges((ego + start).flatten(), (alter + start).flatten())


def _cut_counts(exposure: Exposure, degree: Tensor) -> Tensor:
    """(levels - 1, units): the number of treated neighbours at which each level starts."""
    scale = degree.clamp(min=1) if exposure.share else torch.ones_like(degree)
    starts = [cut * (1 - _SLACK) * scale.double() for cut in exposure.cuts]
    return torch.stack(starts).ceil().long()


def _read_edges(given: Any, units: int, check: bool) -> tuple[Tensor, Tensor]:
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
    if isinstance(features, Tensor) and len(features) != units:
        raise InputError(
            f"The graph has {len(features)} nodes, but values are given for {units} units."
        )
    edge_index = edge_index.long()
    if check:
        refuse(
            (edge_index < 0) | (edge_index >= units),
            f"edge_index must hold positions from 0 to {units - 1}, the last of the units given.",
        )
    return edge_index[0], edge_index[1]


def _check_same(ties: Ties, units: int, exposure: Exposure | None) -> None:
    if units != ties.units:
        raise InputError(
            f"The Graph has {ties.units} units, but values are given for {units} units."
        )
    if exposure is not None and check_exposure(exposure) != ties.exposure:
        raise InputError(
            f"The Graph was made for {ties.exposure!r}, not {exposure!r}. "
            "Give the exposure to Graph alone."
        )
