"""The dependent pairs and their joint probabilities, from the engine. Found once, never traced."""

from typing import Any, NamedTuple

from torch import Tensor

from nct_torch._options import MAX_PAIRS
from nct_torch.design.bernoulli import BernoulliLaw
from nct_torch.design.exposure import Exposure, ExposureMap
from nct_torch.design.probabilities import ProbabilityCalculator, from_logs
from nct_torch.errors import InputError
from nct_torch.functional.graph import network_of, read_reach
from nct_torch.functional.inputs import read_p, refuse, working_dtype
from nct_torch.network.dependent_pairs import meetings


class Joint(NamedTuple):
    """The pairs of units whose cells are dependent, as from `joint_probabilities`.

    Args:
        first: (pairs,) the lower unit of each pair.
        second: (pairs,) the higher one.
        probabilities: (..., pairs, cells, cells) by the first's cell, then the second's.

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
    """The dependent pairs and their exact joint probabilities, for the pairwise variance.

    The number of pairs depends on the edges, so call this once, outside `torch.vmap` and
    `torch.compile`. It has no gradient.

    Args:
        p: each unit's probability of treatment (..., units).
        edge_index: integers (2, edges), a PyTorch Geometric `Data` or `Batch`, or a `Graph`.
        exposure: over neighbours or two hops. By default the `Graph`'s, or `Threshold(1)`.

    Example:
        >>> edge_index = torch.tensor([[0], [1]])
        >>> joint = nct.functional.joint_probabilities(torch.tensor([0.2, 0.5]), edge_index)
        >>> joint.probabilities[0, 2]  # unit 0 is treated, and so unit 1 is exposed
        tensor([0.0000, 0.1000, 0.0000, 0.1000])
    """
    p = read_p(p, check=True)
    units = p.shape[-1]
    copies = p.numel() // units
    ties = read_reach(edge_index, units, exposure, check=True)
    network = network_of(ties.ego, ties.alter, units, copies)
    if (count := int(meetings(network).sum())) > MAX_PAIRS // 2:
        raise InputError(
            f"{count:,} dependent pairs are too many. Give `cluster` in place of `joint`."
        )
    # The reach already lists those two hops away.
    over_reach = Exposure(ties.exposure.cuts, share=ties.exposure.share)
    law = ProbabilityCalculator(
        BernoulliLaw(p.detach().double().flatten()), ExposureMap(over_reach, network)
    )
    pairs = law.dependent_pairs()
    _, group, table = law.joint(pairs)
    each = len(group) // copies
    joint = from_logs(table, working_dtype(p))[group].view(*p.shape[:-1], each, *table.shape[1:])
    return Joint(pairs.first[:each].long(), pairs.second[:each].long(), joint)


def check_joint(joint: Any, units: int, cells: int, check: bool) -> None:
    """Refuse pairs that were made for another network or exposure, as far as that shows."""
    if not isinstance(joint, Joint):
        raise InputError(
            f"joint must come from functional.joint_probabilities, not be a {type(joint).__name__}."
        )
    if joint.probabilities.shape[-1] != cells:
        raise InputError(
            f"joint has {joint.probabilities.shape[-1]} cells, but probabilities has {cells}. "
            "Make both with the same exposure."
        )
    if check:
        refuse(
            joint.second >= units,
            f"joint names a unit beyond the {units} given. Make it from the same edge_index.",
        )
