"""The kernel of the search: sums by node and by the bins of covariates.

A scatter costs about the same for each index, whatever it adds. So two sums travel together as the
parts of a complex number, and covariates with few bins share one index. None of that leaves here.
"""

from functools import cache, reduce

import torch
from torch import Tensor

from nct_torch import _tuning as tuning
from nct_torch._lazy import lazy
from nct_torch._tensors import sum_by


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
        self._starts: dict[int, tuple[Tensor, int]] = {}

    def starts(self, width: int) -> tuple[Tensor, int]:
        """Where each item's row begins in a table (stripes, groups, width), and the stripes."""
        if width not in self._starts:
            roomy = 2 * tuning.STRIPES * width * self.groups <= len(self.group)
            stripes = max(tuning.STRIPES, 1) if roomy else 1
            group = self._striped if stripes > 1 else self.group
            self._starts[width] = group.long() * width, stripes
        return self._starts[width]

    @lazy
    def _striped(self) -> Tensor:
        turn = torch.arange(len(self.group), dtype=torch.int32, device=self.group.device)
        return torch.add(self.group, turn.bitwise_and_(tuning.STRIPES - 1), alpha=self.groups)

    def sums(self, values: Tensor) -> Tensor:
        """(channels, groups)."""
        slot, stripes = self.starts(1)
        return sum_by(values, slot, stripes * self.groups).view(len(values), stripes, -1).sum(1)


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

    def __call__(self, by: Grouping, *channels: Channels) -> list[Tensor]:
        """For each set of channels, its sums (channels, groups, columns, width)."""
        width = self.width**self.share
        start, stripes = by.starts(width)
        slot = self.codes.to(torch.int64, copy=True).add_(start)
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
