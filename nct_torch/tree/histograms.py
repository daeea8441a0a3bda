"""Sums over the bins of covariates, for every node at once.

A scatter costs about the same for each index, whatever it adds. So effects travel two at a time, as the parts
of a complex number, and covariates with few bins share one index.
"""

from functools import cache, cached_property, reduce

import torch
from torch import Tensor

from nct_torch._tensors import nest, sum_by

_STRIPES = 4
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


@cache
def _margins(width: int, share: int, device: torch.device) -> Tensor:
    """(share * width, width ** share): which joint bins lie in each bin of each covariate."""
    rows = [
        [code // width**digit % width == own for code in range(width**share)]
        for digit in range(share)
        for own in range(width)
    ]
    return torch.tensor(rows, dtype=torch.float64, device=device)


class Grouping:
    """The group of each item, for sums in which neighbouring items tend to share a group.

    On a CPU, an addition waits for the last one into the same place. Where the table is small, the items
    therefore take turns at several copies of it.
    """

    def __init__(self, group: Tensor, groups: int):
        self.group, self.groups = group, groups

    @cached_property
    def _striped(self) -> Tensor:
        turn = torch.arange(
            len(self.group), dtype=torch.int32, device=self.group.device
        ).bitwise_and_(_STRIPES - 1)
        return nest(turn, self.group, self.groups, _STRIPES)

    def sums(self, values: Tensor, codes: Tensor | None = None, width: int = 1) -> Tensor:
        """Of `values` (channels, items) by `codes` (columns, items): (channels, columns, width, groups)."""
        stripes = _STRIPES if 2 * _STRIPES * width * self.groups <= len(self.group) else 1
        group, span = self._striped if stripes > 1 else self.group, stripes * self.groups
        slot = group[None] if codes is None else nest(codes, group, span, width)
        table = sum_by(values[:, None].expand(-1, len(slot), -1), slot, width * span)
        return reduce(torch.add, table.unflatten(2, (width, stripes, -1)).unbind(3))


class Histograms:
    """Counts items into `bins` (columns, items), whose values lie below `width`."""

    def __init__(self, bins: Tensor, width: int):
        self.columns, self.width, self.share = len(bins), width, 1
        while self.share < len(bins) and width ** (self.share + 1) <= _JOINT_BINS:
            self.share += 1
        self.packs = -(-len(bins) // self.share)
        codes = bins[: self.packs]
        for digit, part in enumerate(
            bins[self.packs :].split(self.packs) if self.share > 1 else (), 1
        ):
            codes = codes.clone() if digit == 1 else codes
            codes[: len(part)].add_(part, alpha=width**digit)
        self.codes = codes.int()

    def __call__(self, values: Tensor, by: Grouping) -> Tensor:
        """Sums of `values` (channels, items) by column, bin and group: (channels, columns, width, groups)."""
        table = by.sums(values, self.codes, self.width**self.share)
        if self.share == 1:
            return table
        margins = _margins(self.width, self.share, values.device)
        sums = (margins @ unpaired(table).flatten(3)).view(
            len(values), self.packs, self.share, self.width, -1
        )
        return sums.transpose(1, 2).flatten(1, 2)[:, : self.columns].view(values.dtype)
