"""Binning of covariates for the split search. Each tree uses only its own discovery rows."""

import dataclasses
from collections import defaultdict
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from nct_torch import _tuning as tuning
from nct_torch._lazy import lazy
from nct_torch.estimation.rows import Rows
from nct_torch.kernels.chunks import device_budget, map_chunks
from nct_torch.kernels.histograms import PackedBins, pack_bins
from nct_torch.kernels.sorting import bin_sorted, bin_without_sorting, sort_rows
from nct_torch.kernels.tensors import (
    arange_like,
    flat_index,
    max_int,
    offsets,
    safe_divide,
    sum_by,
    take,
)


@dataclass(frozen=True, eq=False)
class Binned:
    """A block of covariates with equally many bins. A split sends the bins up to some cut left."""

    features: Tensor  # (columns,) the covariate in each column.
    bins: Tensor  # (columns, rows) the bin that each row falls in.
    width: int  # The number of bins.
    has_missing: bool  # Whether the last bin holds the missing values.
    # (columns, trees, width) the largest and smallest value in each bin, which are -inf and inf if
    # the bin is empty. Both are None for categories.
    largest: Tensor | None
    smallest: Tensor | None
    exact: bool = True  # Whether every distinct value has a bin of its own.

    @property
    def categorical(self) -> bool:
        return self.largest is None

    @lazy
    def packed(self) -> PackedBins:
        return pack_bins(self.bins, self.width)

    def subset(self, index: Tensor) -> "Binned":
        """Return this block with only the rows at the positions `index`."""
        return dataclasses.replace(self, bins=take(self.bins, index))

    def values_around_cuts(self) -> tuple[Tensor, Tensor]:
        """For the cut after each bin, return the nearest covariate values below and above it."""
        assert self.largest is not None and self.smallest is not None
        following = pad(self.smallest[..., 1:], (0, 1), value=torch.inf)
        return self.largest.cummax(-1).values, following.flip(-1).cummin(-1).values.flip(-1)

    def is_binary(self) -> Tensor:
        """Return whether each covariate is only 0 or 1 in each tree's rows, as (columns, trees)."""
        assert self.largest is not None and self.smallest is not None
        zero_or_one = (self.largest == self.smallest) & ((self.largest == 0) | (self.largest == 1))
        return (zero_or_one | (self.largest == -torch.inf)).all(2)


def narrow(bins: Tensor, width: int) -> Tensor:
    """Convert bin numbers, which are all below `width`, to a small integer type."""
    return bins.to(torch.uint8 if width <= 256 else torch.int32)


def make_bins(rows: Rows, features: list[int], max_bins: Tensor, column_cost: int) -> list[Binned]:
    """Bin the given covariates, and return them in blocks with equally many bins.

    Args:
        rows: the discovery rows.
        features: the covariates to bin.
        max_bins: (trees,) a covariate with more distinct values than this is cut at quantiles.
        column_cost: how many values the search stores per covariate. This limits a block's size.
    """
    if not features or not len(rows):
        return []
    device = rows.unit.device
    step = max(1, device_budget(tuning.BINNED, device) // column_cost)
    chunks = [features[start : start + step] for start in range(0, len(features), step)]
    blocks = map_chunks(lambda chunk: _bin_columns(rows, chunk, max_bins), chunks, device)
    return [block for chunk in blocks for block in chunk]


def _bin_columns(rows: Rows, features: list[int], max_bins: Tensor) -> list[Binned]:
    study = rows.sample.study
    x = study.covariates.new_empty(len(features), len(rows))
    for feature, out in zip(features, x, strict=True):
        torch.index_select(study.covariates[feature], 0, rows.position, out=out)
    has_missing = x.sum(1).isnan().tolist()
    is_binary = _only_zero_and_one(x[:, :64]).tolist()  # Check 64 rows before checking all.
    if any(is_binary):
        is_binary = _only_zero_and_one(x).tolist()

    coded, numeric = defaultdict(list), []
    for column, feature in enumerate(features):
        labels = study.schema.categories[feature]
        if labels is not None or is_binary[column]:
            coded[None if labels is None else len(labels), has_missing[column]].append(column)
        else:
            numeric.append(column)

    def select(columns: list[int]) -> tuple[Tensor, Tensor]:
        chosen = rows.replicate.new_tensor([features[column] for column in columns])
        return chosen, x if len(columns) == len(x) else x[columns]

    blocks = [_bin_codes(*select(columns), rows.trees, *key) for key, columns in coded.items()]
    if rows.trees == 1 and len(rows) * tuning.BUCKETED >= 1 and not rows.has_copies:
        for column in [column for column in numeric if not has_missing[column]]:
            if block := _bin_long_column(features[column], x[column], int(max_bins)):
                blocks.append(block)
                numeric.remove(column)
    if numeric:
        missing = [has_missing[column] for column in numeric]
        blocks += _bin_numbers(rows, *select(numeric), missing, max_bins)
    return blocks


def _only_zero_and_one(x: Tensor) -> Tensor:
    return torch.addcmul(x, x, x, value=-1).abs_().nansum(1) == 0


def _bin_codes(
    features: Tensor, x: Tensor, n_trees: int, n_categories: int | None, has_missing: bool
) -> Binned:
    """Bin 0/1 or categorical covariates, whose values can serve directly as bin numbers."""
    width = max(n_categories or 0, 2) + has_missing
    bins = narrow(x.nan_to_num(width - 1) if has_missing else x, width)
    if n_categories is not None:
        return Binned(features, bins, width, has_missing, None, None)
    ends = x.new_tensor([[0, 1, -torch.inf], [0, 1, torch.inf]], dtype=torch.float64)
    largest, smallest = ends[:, None, None, :width].expand(-1, len(features), n_trees, -1)
    return Binned(features, bins, width, has_missing, largest, smallest)


def _bin_long_column(feature: int, x: Tensor, width: int) -> Binned | None:
    """Bin one covariate at its quantiles, or return None if it may have few distinct values."""
    if (bins := bin_without_sorting(x, width)) is None:
        return None
    slot = bins.long()
    largest, smallest = (
        x.new_full((width,), empty).scatter_reduce_(0, slot, x, reduction).double()[None, None]
        for empty, reduction in ((-torch.inf, "amax"), (torch.inf, "amin"))
    )
    features = slot.new_tensor([feature])
    return Binned(features, narrow(bins, width)[None], width, False, largest, smallest, exact=False)


def _bin_numbers(
    rows: Rows, features: Tensor, x: Tensor, has_missing: list[bool], max_bins: Tensor
) -> list[Binned]:
    """Bin numeric covariates by sorting. Those with similar numbers of bins share a block."""
    # Pad all trees to the same number of rows. Padding and missing values sort last, as infinity.
    n_rows = sum_by(rows.clusters.n_rows, rows.clusters.tree, rows.trees)
    length = max_int(n_rows)
    shift = arange_like(rows.trees, n_rows) * length - offsets(n_rows)[:-1]
    slot = take(shift, rows.tree).add_(arange_like(len(rows), n_rows))

    def padded(values: Tensor, fill: float) -> Tensor:
        if len(rows) < rows.trees * length:
            table = values.new_full((len(values), rows.trees * length), fill)
            values = table.scatter_(1, slot.expand_as(values), values)
        return values.view(len(values), rows.trees, length)

    values, order = sort_rows(padded(x.nan_to_num(torch.inf) if any(has_missing) else x, torch.inf))
    absent = values == torch.inf
    copies = padded(rows.copies[None], 0).expand_as(order)
    copies = copies.gather(2, order) if rows.has_copies else copies
    counts = copies.masked_fill(absent, 0).cumsum_(2)
    sorted_bins, crowded = bin_sorted(values, counts, max_bins[:, None])
    n_bins = (sorted_bins[..., -1].amax(1) + 1).clamp(max=max_bins.max()).tolist()
    inexact = crowded.any(1).tolist()

    similar = defaultdict(list)
    most_candidates = device_budget(tuning.CANDIDATES, x.device)
    for column, count in enumerate(n_bins):
        width = 1 << (count - 1).bit_length()
        run = column * width * rows.trees // most_candidates
        similar[run, width, inexact[column], has_missing[column]].append(column)
    blocks = []
    for (*_, is_inexact, missing), columns in similar.items():
        chosen = slice(None) if len(columns) == len(x) else columns
        width = max(*(n_bins[column] for column in columns), 2) + missing
        bins = sorted_bins[chosen].masked_fill_(absent[chosen], width - missing)
        largest, smallest = _extremes(values[chosen], bins, width - missing, width)
        bins = narrow(bins, width)
        bins = torch.empty_like(bins).scatter_(2, order[chosen], bins).flatten(1)
        bins = take(bins, slot) if len(rows) < bins.shape[1] else bins
        blocks.append(
            Binned(features[chosen], bins, width, missing, largest, smallest, not is_inexact)
        )
    return blocks


def _extremes(values: Tensor, bins: Tensor, n_bins: int, width: int) -> tuple[Tensor, Tensor]:
    """Return the largest and smallest value in each bin. Bins from `n_bins` on are empty."""
    numbers = arange_like(width + 1, bins).clamp(max=n_bins).to(bins.dtype)
    bounds = torch.searchsorted(bins, numbers.expand(*bins.shape[:2], -1).contiguous())
    start, stop = bounds[..., :-1], bounds[..., 1:]
    largest = values.gather(2, (stop - 1).clamp(min=0)).double()
    smallest = values.gather(2, start.clamp(max=values.shape[2] - 1)).double()
    empty = start == stop
    return largest.masked_fill(empty, -torch.inf), smallest.masked_fill(empty, torch.inf)


def order_categories(
    block: Binned, rows: Rows, node: Tensor, n_nodes: int, psi: Tensor
) -> tuple[Binned, Tensor]:
    """Sort the categories by their mean score within each node, once for each effect.

    Returns the reordered block, with one column for each pair of a covariate and an effect. Also
    returns each category's rank, (columns, nodes, categories), or -1 if the node lacks it.
    """
    n_columns, n_effects, width = len(block.features), len(psi), block.width
    n_categories = width - block.has_missing
    n_slots = (n_nodes + 1) * width
    slot = flat_index(node, block.bins, width, n_nodes + 1).long()
    sizes = sum_by(rows.size.expand_as(slot), slot, n_slots).view(n_columns, 1, -1, width)
    sums = sum_by(rows.times_copies(psi).expand(n_columns, -1, -1), slot[:, None], n_slots)
    means = safe_divide(sums.view(n_columns, n_effects, -1, width), sizes)[..., :n_categories]
    absent = (sizes == 0)[..., :n_categories]

    # Means that agree to within rounding keep the categories' original order.
    magnitude = sum_by(rows.times_copies(psi.abs()), node, n_nodes + 1)
    scale = safe_divide(magnitude, sizes[0, 0].sum(1))
    means = (safe_divide(means, scale[..., None]) * 1e9).round().masked_fill(absent, torch.inf)
    order = means.argsort(dim=3, stable=True)
    rank = torch.empty_like(order)
    rank.scatter_(3, order, arange_like(n_categories, order).expand_as(order))

    new_bin = narrow(pad(rank, (0, width - n_categories), value=width - 1), width)
    bins = new_bin.flatten(2).gather(2, slot[:, None].expand(-1, n_effects, -1)).flatten(0, 1)
    features = block.features.repeat_interleave(n_effects)
    ordered = dataclasses.replace(block, features=features, bins=bins)
    return ordered, rank.masked_fill(absent, -1).flatten(0, 1)[:, :n_nodes]
