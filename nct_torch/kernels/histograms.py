"""The kernel of the search: sums by node and by the bins of covariates.

A scatter costs about the same for each index, so covariates with few bins share one index. That
does not leave here.
"""

import copy
from functools import cache

import torch
from torch import Tensor

from nct_torch import _tuning as tuning
from nct_torch.kernels.tensors import sum_by, take


class Grouping:
    """The group of each item, of so many `groups`."""

    def __init__(self, group: Tensor, groups: int):
        self.group = group.long()
        self.groups = groups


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

    def __call__(self, by: Grouping, *values: Tensor) -> list[Tensor]:
        """Of each of the `values` (channels, items), sums (channels, groups, columns, width)."""
        width = self.width**self.share
        slot = self.codes.to(torch.int64, copy=True).add_(by.group, alpha=width)
        tables = (
            sum_by(own[:, None].expand(-1, len(slot), -1), slot, by.groups * width)
            for own in values
        )
        return [self._by_column(table.unflatten(2, (-1, width))) for table in tables]

    def _by_column(self, table: Tensor) -> Tensor:
        """From (channels, packs, groups, joint bins)."""
        if self.share == 1:
            return table.transpose(1, 2)
        margins = table @ _margins(self.width, self.share, table.device)
        margins = margins.unflatten(3, (self.share, self.width)).permute(0, 2, 3, 1, 4)
        return margins.flatten(2, 3)[:, :, : self.columns]
