"""The kernel of the search: sums by node and by the bins of covariates.

A scatter costs about the same for each index, whatever it adds. So two sums travel together as the
parts of a complex number, and covariates with few bins share one index. None of that leaves here.
"""

import copy
from functools import cache, reduce

import torch
from torch import Tensor

from nct_torch import _tuning as tuning
from nct_torch._lazy import lazy
from nct_torch._tensors import sum_by, take

_FEW = 512  # items to a stripe, below which setting it up costs more than it saves


class Channels:
    """Several values for each item, (channels, items), ready to be added up."""

    def __init__(self, values: Tensor):
        self.count = len(values)
        if self.count == 1 or not tuning.PAIRED_CHANNELS:
            self.packed = values
            return
        if self.count % 2:
            values = torch.cat([values, values[:1]])
        self.packed = torch.complex(values[0::2], values[1::2])

    def plus(self, other: "Channels", *places: Tensor) -> "Channels":
        """These values, with each of the other's added to the item at each of its `places`."""
        total = copy.copy(self)
        total.packed = self.packed.clone()
        for place in places:
            total.packed.scatter_add_(1, place.expand_as(other.packed), other.packed)
        return total

    def unpack(self, sums: Tensor) -> Tensor:
        """(channels, ...) from sums of the packed values."""
        if not sums.is_complex():
            return sums
        return torch.view_as_real(sums).movedim(-1, 1).flatten(0, 1)[: self.count]


class Grouping:
    """The group of each item, for sums in which neighbouring items tend to share a group.

    On a CPU, an addition waits for the last one into the same place. Where the table is small, the
    items therefore take turns at several copies of it, its stripes.
    """

    def __init__(self, group: Tensor, groups: int):
        self.group = group
        self.groups = groups

    def striped(self, width: int) -> tuple[Tensor, int]:
        """Each item's row (int64) in a table (stripes * groups, width), and the stripes."""
        if tuning.STRIPES > 1 and 2 * tuning.STRIPES * (width * self.groups + _FEW) <= len(
            self.group
        ):
            return self._in_turns, tuning.STRIPES
        return self._plain, 1

    @lazy
    def _plain(self) -> Tensor:
        return self.group.long()

    @lazy
    def _in_turns(self) -> Tensor:
        row = self.group.to(torch.int64, copy=True)
        for turn in range(1, tuning.STRIPES):
            row[turn :: tuning.STRIPES] += turn * self.groups
        return row

    def sums(self, values: Tensor) -> Tensor:
        """(channels, groups)."""
        row, stripes = self.striped(1)
        return sum_by(values, row, stripes * self.groups).view(len(values), stripes, -1).sum(1)


@cache
def _margins(width: int, share: int, device: torch.device) -> Tensor:
    """(width ** share, share * width): which bin of each covariate a joint bin lies in."""
    rows = [
        [code // width**digit % width == own for digit in range(share) for own in range(width)]
        for code in range(width**share)
    ]
    return torch.tensor(rows, dtype=torch.float64, device=device)


class Histograms:
    """Adds items up by `bins` (columns, items), whose values lie below `width`."""

    def __init__(self, bins: Tensor, width: int):
        self.columns = len(bins)
        self.width = width
        self.share = 1  # how many columns go into one code
        while self.share < len(bins) and width ** (self.share + 1) <= tuning.JOINT_BINS:
            self.share += 1
        packs = -(-len(bins) // self.share)
        self.codes = bins
        if self.share > 1:
            self.codes = bins[:packs].clone()
            for digit, part in enumerate(bins[packs:].split(packs), 1):
                self.codes[: len(part)].add_(part, alpha=width**digit)

    def of_larger(self, first: Tensor, second: Tensor) -> "Histograms":
        """Of pairs of items, by the larger of their two bins. Of two bins, that is a bitwise or."""
        assert self.width == 2 or self.share == 1
        one, other = take(self.codes, first), take(self.codes, second)
        pairs = copy.copy(self)
        pairs.codes = one.bitwise_or_(other) if self.width == 2 else torch.maximum(one, other)
        return pairs

    def __call__(self, by: Grouping, *channels: Channels) -> list[Tensor]:
        """For each set of channels, its sums (channels, groups, columns, width)."""
        width = self.width**self.share
        row, stripes = by.striped(width)
        slot = self.codes.to(torch.int64, copy=True).add_(row, alpha=width)
        tables = []
        for own in channels:
            values = own.packed[:, None].expand(-1, len(slot), -1)
            table = sum_by(values, slot, stripes * by.groups * width)
            table = reduce(torch.add, table.unflatten(2, (stripes, -1, width)).unbind(2))
            tables.append(self._by_column(own.unpack(table)))
        return tables

    def _by_column(self, table: Tensor) -> Tensor:
        """From (channels, packs, groups, joint bins)."""
        if self.share == 1:
            return table.transpose(1, 2)
        margins = table @ _margins(self.width, self.share, table.device)
        margins = margins.unflatten(3, (self.share, self.width)).permute(0, 2, 3, 1, 4)
        return margins.flatten(2, 3)[:, :, : self.columns]
