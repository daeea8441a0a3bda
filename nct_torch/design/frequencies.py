"""Probabilities by simulation, for the combinations of design and exposure that have no formula."""

import torch
from torch import Tensor

from nct_torch._tensors import count_up
from nct_torch.design.exposure import ExposureMap
from nct_torch.design.laws import Simulated

_ELEMENTS_AT_ONCE = 500_000


def _count_bits(words: Tensor) -> Tensor:
    """The number of set bits along the last dimension of int64 words."""
    words = words - ((words >> 1) & 0x5555555555555555)
    words = (words & 0x3333333333333333) + ((words >> 2) & 0x3333333333333333)
    words = (words + (words >> 4)) & 0x0F0F0F0F0F0F0F0F
    return ((words * 0x0101010101010101) >> 56).sum(-1)


class Frequencies:
    """The cell of every unit in every draw, kept as one bit per unit, cell and draw."""

    def __init__(self, law: Simulated, exposure_map: ExposureMap):
        self.draws, units = law.draws, exposure_map.base.size
        cells = count_up(2 * exposure_map.levels, law.key)[:, None]
        step = 64 * max(1, _ELEMENTS_AT_ONCE // (64 * units))
        words = []
        for draws in count_up(law.draws, law.key).split(step):
            own, exposing = law.law.draw(exposure_map.base, law.key, draws)
            cell = exposure_map.level(exposing).add_(own, alpha=exposure_map.levels)
            cell = torch.nn.functional.pad(cell, (0, -len(draws) % 64), value=-1)
            # Eight bools are one word, each in the lowest bit of a byte; eight shifts interleave eight words.
            spread = (cell[:, None] == cells).contiguous().view(torch.int64).unflatten(2, (-1, 8))
            words.append((spread << count_up(8, cell)).sum(3))
        self.words = torch.cat(words, 2)  # (units, cells, words)

    def marginal(self) -> Tensor:
        """Log-frequencies (units, cells)."""
        return (_count_bits(self.words).double() / self.draws).log()

    def joint(self, first: Tensor, second: Tensor) -> Tensor:
        """Log-frequencies (pairs, cells, cells)."""
        step = max(1, _ELEMENTS_AT_ONCE // (4 * self.words[0].numel() * self.words.shape[1]))
        counts = [
            _count_bits(self.words[one][:, :, None] & self.words[other][:, None])
            for one, other in zip(first.split(step), second.split(step), strict=True)
        ]
        return (torch.cat(counts).double() / self.draws).log()
