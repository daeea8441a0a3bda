"""Each unit's cell, and the probabilities of the cells when units are treated independently.

A unit's number of treated neighbours is a sum of independent draws, so we find its distribution by
convolution. This uses only sums and products, so gradients are exact even at p = 0 and p = 1.
`design/probabilities.py` gives the same numbers, as the tests check, but it works with logarithms
and branches on the values of p, which rules out gradients, `torch.vmap` and `torch.compile`.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from nct_torch._options import MAX_PAIRS
from nct_torch.design.bernoulli import BernoulliLaw
from nct_torch.design.exposure import Exposure, ExposureMap
from nct_torch.design.probabilities import ProbabilityCalculator, from_logs
from nct_torch.errors import InputError
from nct_torch.functional.edge_index import (
    Blocks,
    Ties,
    read_graph,
    read_ties,
    sum_within,
    to_network,
)
from nct_torch.functional.validation import read_p, read_per_unit, refuse, working_dtype
from nct_torch.kernels.pairs import count_meetings
from nct_torch.kernels.tensors import arange_like


def cells(
    treatment: Tensor, edge_index: Any, *, exposure: Exposure | None = None, check: bool = True
) -> Tensor:
    """Return each unit's cell, as (..., units).

    A cell is numbered `treatment * n_levels + exposure level`.

    Args:
        treatment: zeros and ones (..., units), of any dtype.
        edge_index: integers (2, edges), a PyTorch Geometric `Data` or `Batch`, or a `Graph`.
        exposure: the exposure mapping, which must be over neighbours or two hops. By default it is
            the `Graph`'s, or `Threshold(1)`.
        check: whether to check values. It must be False under `torch.vmap` and `torch.compile`.

    Example:
        >>> nct.functional.cells(torch.tensor([1, 0, 0]), torch.tensor([[0], [1]]))
        tensor([2, 1, 0])
    """
    treatment = read_per_unit("treatment", treatment)
    ties = read_ties(edge_index, treatment.shape[-1], exposure, check)
    if check:
        refuse((treatment != 0) & (treatment != 1), "treatment must hold 0 and 1 only.")
    level = (_count_neighbours(treatment, ties) >= ties.cuts).sum(-2)
    return treatment.long() * (len(ties.cuts) + 1) + level


def probabilities(
    p: Tensor, edge_index: Any, *, exposure: Exposure | None = None, check: bool = True
) -> Tensor:
    """Return the exact cell probabilities (..., units, cells) when treatments are independent.

    The result is differentiable in `p`. It is 0 only for an impossible cell; a probability that is
    too small for the dtype is rounded up to the dtype's smallest positive number.

    Args:
        p: each unit's probability of treatment (..., units).
        edge_index: integers (2, edges), a PyTorch Geometric `Data` or `Batch`, or a `Graph`.
        exposure: the exposure mapping, which must be over neighbours or two hops. By default it is
            the `Graph`'s, or `Threshold(1)`.
        check: whether to check values. It must be False under `torch.vmap` and `torch.compile`.

    Example:
        >>> nct.functional.probabilities(torch.tensor([0.2, 0.5]), torch.tensor([[0], [1]]))
        tensor([[0.8000, 0.0000, 0.2000, 0.0000],
                [0.4000, 0.1000, 0.4000, 0.1000]])
    """
    p = read_p(p, check)
    ties, blocks = read_graph(edge_index, p.shape[-1], exposure, check)
    pi = cell_probabilities(p, None, ties, blocks).to(working_dtype(p))
    is_possible = _by_cell(torch.stack([p < 1, p > 0], -2), _possible_levels(p, ties))
    shortfall = (torch.finfo(pi.dtype).tiny - pi.detach()).clamp(min=0)
    return pi + shortfall * is_possible


class Joint(NamedTuple):
    """The pairs of units whose cells are dependent, as returned by `joint_probabilities`.

    Args:
        first: (pairs,) the lower-numbered unit of each pair.
        second: (pairs,) the higher-numbered unit.
        probabilities: (..., pairs, cells, cells), by the first unit's cell and then the second's.

    Example:
        >>> edge_index = torch.tensor([[0], [2]])
        >>> joint = nct.functional.joint_probabilities(torch.full((3,), 0.5), edge_index)
        >>> joint.first, joint.second
        (tensor([0]), tensor([2]))
    """

    first: Tensor
    second: Tensor
    probabilities: Tensor


def joint_probabilities(p: Tensor, edge_index: Any, *, exposure: Exposure | None = None) -> Joint:
    """Return the dependent pairs and their exact joint probabilities, for the pairwise variance.

    The number of pairs depends on the edges, so call this once, outside `torch.vmap` and
    `torch.compile`. The result has no gradient.

    Args:
        p: each unit's probability of treatment (..., units).
        edge_index: integers (2, edges), a PyTorch Geometric `Data` or `Batch`, or a `Graph`.
        exposure: the exposure mapping, which must be over neighbours or two hops. By default it is
            the `Graph`'s, or `Threshold(1)`.

    Example:
        >>> edge_index = torch.tensor([[0], [1]])
        >>> joint = nct.functional.joint_probabilities(torch.tensor([0.2, 0.5]), edge_index)
        >>> joint.probabilities[0, 2]  # Unit 0 is treated, and so unit 1 is exposed.
        tensor([0.0000, 0.1000, 0.0000, 0.1000])
    """
    p = read_p(p, check=True)
    n_units = p.shape[-1]
    batch_size = p.numel() // n_units
    ties = read_ties(edge_index, n_units, exposure, check=True)
    network = to_network(ties.ego, ties.alter, n_units, batch_size)
    if (count := int(count_meetings(network.in_degree).sum())) > MAX_PAIRS // 2:
        raise InputError(
            f"{count:,} dependent pairs are too many. Give `cluster` in place of `joint`."
        )
    # `ties` already includes any friends of friends, so count direct neighbours only.
    over_ties = Exposure(ties.exposure.cuts, share=ties.exposure.share)
    law = BernoulliLaw(p.detach().double().flatten())
    calculator = ProbabilityCalculator(law, ExposureMap(over_ties, network))
    pairs = calculator.dependent_pairs()
    _, group, log_joint = calculator.joint(pairs)
    n_pairs = len(group) // batch_size
    joint = from_logs(log_joint, working_dtype(p))[group]
    joint = joint.view(*p.shape[:-1], n_pairs, *log_joint.shape[1:])
    return Joint(pairs.first[:n_pairs].long(), pairs.second[:n_pairs].long(), joint)


def cell_probabilities(p: Tensor, own_treatment: int | None, ties: Ties, blocks: Blocks) -> Tensor:
    """Return P(own treatment) * P(level) for each cell, with `own_treatment` fixed if given."""
    p = p.double()
    p_treated = p if own_treatment is None else torch.full_like(p, own_treatment)
    own_probabilities = torch.stack([1 - p_treated, p_treated], -2)
    return _by_cell(own_probabilities, _level_probabilities(p, ties, blocks))


def _by_cell(by_treatment: Tensor, by_level: Tensor) -> Tensor:
    """Multiply values by own treatment with values by level, to get (..., units, cells)."""
    products = by_treatment[..., :, None, :] * by_level[..., None, :, :]
    return products.flatten(-3, -2).transpose(-1, -2).contiguous()


def _count_neighbours(mask: Tensor, ties: Ties) -> Tensor:
    """Count how many of each unit's neighbours are in `mask`. The shape is (..., 1, units)."""
    by_edge = mask.index_select(-1, ties.alter).long() * ties.is_counted
    return sum_within(by_edge, ties.ego, ties.n_units)[..., None, :]


def _possible_levels(p: Tensor, ties: Ties) -> Tensor:
    """Return whether each exposure level is possible for each unit, as (..., levels, units)."""
    fewest, most = _count_neighbours(p == 1, ties), _count_neighbours(p > 0, ties)
    level_start = pad(ties.cuts, (0, 0, 1, 0))
    level_end = torch.cat([ties.cuts - 1, ties.degree[None]])
    return torch.maximum(level_start, fewest) <= torch.minimum(level_end, most)


def _level_probabilities(p: Tensor, ties: Ties, blocks: Blocks) -> Tensor:
    """Return each exposure level's probability (..., levels, units), by pairwise convolution."""
    p_slot = pad(p, (0, 1)).index_select(-1, blocks.neighbour)
    by_count = torch.stack([1 - p_slot, p_slot], -2)  # P(0 treated), P(1 treated) per neighbour
    results = []
    for step, length in enumerate(blocks.lengths):
        if step:
            even, odd = by_count[..., 0 : 2 * length : 2], by_count[..., 1 : 2 * length : 2]
            by_count = _convolve(even, odd, blocks.cap)
        cuts = ties.cuts[:, blocks.owner[:: 2**step][:length]]
        level = (arange_like(by_count.shape[-2], cuts)[:, None] >= cuts[:, None]).sum(0)
        by_level = [(by_count * (level == g)).sum(-2) for g in range(len(cuts) + 1)]
        results.append(torch.stack(by_level, -2))
    return torch.cat(results, -1).index_select(-1, blocks.result_position)


def _convolve(left: Tensor, right: Tensor, cap: int) -> Tensor:
    """Return the distribution of the sum of two counts. Row `cap` includes all larger counts."""
    largest = left.shape[-2] - 1
    total = pad(left[..., :1, :] * right, (0, 0, 0, largest))
    for count in range(1, largest + 1):
        total = total + pad(left[..., count : count + 1, :] * right, (0, 0, count, largest - count))
    if 2 * largest <= cap:
        return total
    return torch.cat([total[..., :cap, :], total[..., cap:, :].sum(-2, keepdim=True)], -2)
