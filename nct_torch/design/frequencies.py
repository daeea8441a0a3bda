"""Probabilities by simulation, for the designs and exposures that have no formula."""

from dataclasses import dataclass

import torch
from torch import Tensor

from nct_torch import _tuning as tuning
from nct_torch.design.base import Law
from nct_torch.design.exposure import Exposure, ExposureMap
from nct_torch.design.sampled import SampledLaw
from nct_torch.kernels.random import hash_key
from nct_torch.kernels.tensors import arange_like
from nct_torch.network.graph import Network


@dataclass(frozen=True)
class Simulated(Law):
    """A law whose probabilities are frequencies over `draws` draws, made from a `key` per unit."""

    law: Law
    key: Tensor
    draws: int

    @property
    def independent(self) -> bool:
        return self.law.independent

    def warnings(self, network: Network) -> list[str]:
        return self.law.warnings(network)


def exact_or_simulated(
    law: Law, exposure: Exposure, network: Network, position: Tensor, draws: int
) -> Law:
    """The law itself where this exposure has a formula under it, and else its simulation.

    `position` is each unit's place in its own experiment, which seeds its draws.
    """
    if isinstance(law, SampledLaw):
        return Simulated(law, position, law.assignments.shape[1])
    if law.has_formula(ExposureMap(exposure, network)):
        return law
    return Simulated(law, hash_key(position, 0), draws)


def declared(law: Law) -> Law:
    """The law that a simulation stands for."""
    return law.law if isinstance(law, Simulated) else law


def _count_bits(words: Tensor) -> Tensor:
    """The number of set bits along the last dimension of int64 words."""
    words = words - ((words >> 1) & 0x5555555555555555)
    words = (words & 0x3333333333333333) + ((words >> 2) & 0x3333333333333333)
    words = (words + (words >> 4)) & 0x0F0F0F0F0F0F0F0F
    return ((words * 0x0101010101010101) >> 56).sum(-1)


class Frequencies:
    """The cell of every unit in every draw, kept as one bit per unit, cell and draw."""

    def __init__(self, law: Simulated, exposure_map: ExposureMap):
        self.draws = law.draws
        network = exposure_map.base
        cells = arange_like(2 * exposure_map.levels, law.key)[:, None]
        step = 64 * max(1, tuning.SIMULATED_CELLS // (64 * network.size))
        words = []
        for draws in arange_like(law.draws, law.key).split(step):
            cell = exposure_map.cell(*law.law.draw(network, law.key, draws))
            cell = torch.nn.functional.pad(cell, (0, -len(draws) % 64), value=-1)
            # Eight bools are one word, each in the lowest bit of a byte. Eight shifts then
            # interleave eight such words.
            spread = (cell[:, None] == cells).contiguous().view(torch.int64).unflatten(2, (-1, 8))
            words.append((spread << arange_like(8, cell)).sum(3))
        self.words = torch.cat(words, 2)  # (units, cells, words)

    def marginal(self) -> Tensor:
        """Log-frequencies (units, cells)."""
        return (_count_bits(self.words).double() / self.draws).log()

    def joint(self, first: Tensor, second: Tensor) -> Tensor:
        """Log-frequencies (pairs, cells, cells)."""
        _, cells, words = self.words.shape
        step = max(1, tuning.SIMULATED_CELLS // (4 * cells * cells * words))
        counts = [
            _count_bits(self.words[one][:, :, None] & self.words[other][:, None])
            for one, other in zip(first.split(step), second.split(step), strict=True)
        ]
        return (torch.cat(counts).double() / self.draws).log()
