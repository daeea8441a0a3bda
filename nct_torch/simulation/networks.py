"""Random undirected networks within clusters. A generator lists one replicate's links, once."""

import math

import numpy as np
import torch

from nct_torch.kernels.tensors import offsets
from nct_torch.network.graph import Network
from nct_torch.simulation.scenarios import NetworkName

Links = tuple[np.ndarray, np.ndarray]

LINK_PROBABILITY = 0.01
_HOMOPHILOUS_LOG_ODDS = -5.0  # of a link between alike units
_HOMOPHILY = 2.0  # how much less that is for others


def _logistic(log_odds: float) -> float:
    return 1 / (1 + math.exp(-log_odds))


def erdos_renyi(sizes: np.ndarray, p: float, rng: np.random.Generator) -> Links:
    """Jump from link to link through the adjacency matrices, so that absent links cost nothing."""
    ends = np.cumsum(sizes * sizes)
    total = int(ends[-1])
    runs = []
    last = -1
    while last < total:
        jumps = rng.geometric(p, int(total * p + 4 * math.sqrt(total * p)) + 1)
        runs.append(last + np.minimum(jumps, total + 1).cumsum())
        last = runs[-1][-1]
    entry = np.concatenate(runs)
    counts = np.diff(entry.searchsorted(ends), prepend=0)
    entry = entry[: counts.sum()] - np.repeat(ends - sizes * sizes, counts)
    row, column = np.divmod(entry, np.repeat(sizes, counts))
    upper = np.flatnonzero(row < column)
    first = np.repeat(np.cumsum(sizes) - sizes, counts)
    return (first + row)[upper], (first + column)[upper]


def homophilous(sizes: np.ndarray, p: float, group: np.ndarray, rng: np.random.Generator) -> Links:
    """Units of one `group` link with probability `p`, and others at e^-2 times those odds."""
    one, other = erdos_renyi(sizes, p, rng)
    kept = 1 / (p + (1 - p) * math.exp(_HOMOPHILY))
    keep = (group[one] == group[other]) | (rng.random(len(one)) < kept)
    return one[keep], other[keep]


def barabasi_albert(sizes: np.ndarray, p: float, rng: np.random.Generator) -> Links:
    """Each newcomer draws friends by their degrees: as many as match `p`, and at least one.

    Drawing by degree is copying an end of an earlier link, so all clusters grow at once.
    """
    friends = np.maximum(1, np.rint(p * (sizes - 1) / 2)).astype(np.int64)
    counts = friends * (sizes - 1)
    first_link = np.repeat(np.cumsum(counts) - counts, counts)
    first_unit = np.repeat(np.cumsum(sizes) - sizes, counts)
    each = np.repeat(friends, counts)
    earlier = (np.arange(counts.sum()) - first_link) // each  # newcomers before this one
    newcomer = first_unit + earlier + 1
    link, end = np.divmod((rng.random(len(each)) * 2 * each * earlier).astype(np.int64), 2)
    link += first_link
    friend = np.where(earlier == 0, first_unit, np.where(end == 0, newcomer[link], -1))
    while len(waiting := np.flatnonzero(friend < 0)):
        friend[waiting] = friend[link[waiting]]
    return np.divmod(np.unique(friend * sizes.sum() + newcomer), sizes.sum())


def draw_links(
    name: NetworkName, sizes: np.ndarray, p: float | None, x1: np.ndarray, rng: np.random.Generator
) -> Links:
    if name == "homophilous":
        return homophilous(sizes, p or _logistic(_HOMOPHILOUS_LOG_ODDS), x1 > 0, rng)
    generator = erdos_renyi if name == "erdos_renyi" else barabasi_albert
    return generator(sizes, p or LINK_PROBABILITY, rng)


def network_of(links: list[Links], sizes: np.ndarray, device: torch.device) -> Network:
    """The replicates' links as one network, in which each link carries treatment both ways."""
    units = int(sizes.sum())
    shift = (len(links) * units - 1).bit_length()
    keys = []
    for number, ends in enumerate(links):
        one, other = (end + number * units for end in ends)
        keys.append(np.sort(np.concatenate([(one << shift) | other, (other << shift) | one])))
    key = torch.as_tensor(np.concatenate(keys), device=device)
    bounds = offsets(torch.as_tensor(sizes, device=device).repeat(len(links)))
    return Network(bounds, units * len(links), key & ((1 << shift) - 1), key >> shift)
