"""Sums over the bins of covariates, for every node at once.

A scatter costs about the same for each index, whatever it adds. So effects travel two at a time, as the parts
of a complex number, and covariates with few bins share one index.
"""

import torch
from torch import Tensor

from nct_torch._tensors import count_up, sum_by

_JOINT_BINS = 32  # covariates share an index while their bins have at most this many combinations


def paired(values: Tensor) -> Tensor:
    """(effects, ...) as (lanes, ...): complex if there are several effects, the last lane padded with 0."""
    if len(values) == 1:
        return values
    if len(values) % 2:
        values = torch.cat([values, torch.zeros_like(values[:1])])
    return torch.complex(values[0::2], values[1::2])


def unpaired(values: Tensor) -> Tensor:
    """A real view (lanes, ..., 1 or 2) of `paired` values."""
    return torch.view_as_real(values) if values.is_complex() else values[..., None]


class Histograms:
    """Counts items into `bins` (columns, items), whose values lie below `width`."""

    def __init__(self, bins: Tensor, width: int):
        self.columns, self.width, self.share = len(bins), width, 1
        while self.share < len(bins) and width ** (self.share + 1) <= _JOINT_BINS:
            self.share += 1
        self.packs = -(-len(bins) // self.share)
        codes = bins[: self.packs]
        for digit, part in enumerate(bins[self.packs :].split(self.packs) if self.share > 1 else (), 1):
            codes = codes.clone() if digit == 1 else codes
            codes[: len(part)].add_(part, alpha=width**digit)
        self.codes = codes

    def __call__(self, values: Tensor, group: Tensor, groups: int) -> Tensor:
        """Sums of `values` (channels, items) by column, bin and group: (channels, columns, width, groups)."""
        joint, slot = self.width**self.share, self.codes.to(torch.int64, copy=True)
        torch.add(group, slot, alpha=groups, out=slot)
        table = sum_by(values[:, None].expand(-1, self.packs, -1), slot, joint * groups).unflatten(2, (joint, groups))
        if self.share == 1:
            return table
        digits = count_up(joint, group) // self.width ** count_up(self.share, group)[:, None] % self.width
        margins = (digits[:, None] == count_up(self.width, group)[:, None]).double().flatten(0, 1)
        sums = (margins @ unpaired(table).flatten(3)).view(len(values), self.packs, self.share, self.width, -1)
        return sums.transpose(1, 2).flatten(1, 2)[:, : self.columns].view(values.dtype)
