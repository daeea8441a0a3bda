"""Sums of values by group and by the bins of covariates. All split searches are built on these."""

import dataclasses
from dataclasses import dataclass
from functools import cache

import torch
from torch import Tensor

from nct_torch import _tuning as tuning
from nct_torch.kernels.tensors import sum_by, take


@dataclass(frozen=True)
class PackedBins:
    """The bin numbers of several covariates (columns), packed into fewer integer codes.

    A histogram takes one pass over the data, however many bins it has. Five 0/1 columns are
    therefore packed into one code with 32 values, and summed in one pass instead of five.
    """

    codes: Tensor  # (packed columns, rows) each code holds a row's bins in `per_pack` columns.
    n_columns: int
    width: int  # The number of bins in each column.
    per_pack: int  # The number of columns in each code.

    def pair_maximum(self, first: Tensor, second: Tensor) -> "PackedBins":
        """For each pair of rows `first` and `second`, return the larger bin in every column."""
        if self.width > 2 and self.per_pack > 1:
            digits = [
                self.codes // self.width**place % self.width for place in range(self.per_pack)
            ]
            bins = torch.cat(digits)[: self.n_columns]
            return pack_bins(torch.maximum(take(bins, first), take(bins, second)), self.width)
        one, other = take(self.codes, first), take(self.codes, second)
        codes = one.bitwise_or_(other) if self.width == 2 else torch.maximum(one, other)
        return dataclasses.replace(self, codes=codes)


def pack_bins(bins: Tensor, width: int) -> PackedBins:
    """Pack bin numbers for `histograms`. `bins` is (columns, rows), with values below `width`."""
    per_pack = 1
    while per_pack < len(bins) and width ** (per_pack + 1) <= min(tuning.JOINT_BINS, 128):
        per_pack += 1
    if per_pack == 1:
        return PackedBins(bins, len(bins), width, 1)
    n_packs = -(-len(bins) // per_pack)
    per_pack = -(-len(bins) // n_packs)
    codes = bins[:n_packs].clone()
    for place, columns in enumerate(bins[n_packs:].split(n_packs), 1):
        codes[: len(columns)].add_(columns, alpha=width**place)
    return PackedBins(codes, len(bins), width, per_pack)


def histograms(bins: PackedBins, group: Tensor, n_groups: int, *values: Tensor) -> list[Tensor]:
    """Sum each tensor in `values` by group and bin. Each has the shape (channels, rows).

    Returns one table of shape (channels, groups, columns, width) for each of the `values`.
    """
    n_codes = bins.width**bins.per_pack
    slot = bins.codes.to(torch.int64, copy=True).add_(group, alpha=n_codes)
    tables = []
    for channels in values:
        table = sum_by(channels[:, None].expand(-1, len(slot), -1), slot, n_groups * n_codes)
        tables.append(_unpack(table.unflatten(2, (-1, n_codes)), bins))
    return tables


def _unpack(table: Tensor, bins: PackedBins) -> Tensor:
    """Turn the sums for each packed code into sums for each original column and bin."""
    if bins.per_pack == 1:
        return table.transpose(1, 2)
    by_bin = table @ _code_to_bins(bins.width, bins.per_pack, table.device)
    by_bin = by_bin.unflatten(3, (bins.per_pack, bins.width)).permute(0, 2, 3, 1, 4)
    return by_bin.flatten(2, 3)[:, :, : bins.n_columns]


@cache
def _code_to_bins(width: int, per_pack: int, device: torch.device) -> Tensor:
    """Return a 0/1 matrix with a row per packed code, which marks its bin in each column."""
    rows = [
        [code // width**place % width == bin_ for place in range(per_pack) for bin_ in range(width)]
        for code in range(width**per_pack)
    ]
    return torch.tensor(rows, dtype=torch.float64, device=device)


def running_sums(table: Tensor, missing_last: bool) -> Tensor:
    """Turn histograms (..., columns, width) into the sums left of every cut, (..., cuts).

    If the last bin holds missing values, all columns are listed a second time with that bin first.
    """
    if missing_last:
        table = torch.cat([table, table.roll(1, -1)], -2)
    return table.cumsum(-1).flatten(-2)
