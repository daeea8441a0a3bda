"""Covariates as ordered bins, made for each tree from its own discovery rows."""

import dataclasses
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from nct_torch import _tuning as tuning
from nct_torch._lazy import lazy
from nct_torch.estimation.rows import Rows
from nct_torch.kernels.chunks import map_chunks
from nct_torch.kernels.histograms import Histograms
from nct_torch.kernels.sorting import quantile_bins, quantile_of
from nct_torch.kernels.tensors import (
    arange_like,
    flat_index,
    max_int,
    offsets,
    safe_divide,
    sum_by,
    take,
    unique_inverse,
)


@dataclass(frozen=True, eq=False)
class Binned:
    """Columns with the same number of bins. A split sends the bins up to some bin left."""

    features: Tensor  # (columns,)
    bins: Tensor  # (columns, rows)
    width: int
    gaps: bool  # whether the last bin is for missing values
    # (columns, trees, width) each bin's largest and smallest value: -inf and inf if it is empty.
    # Both are None for categories.
    top: Tensor | None
    bottom: Tensor | None
    exact: bool = True  # whether no bin holds two values

    @property
    def categorical(self) -> bool:
        return self.top is None

    @lazy
    def histograms(self) -> Histograms:
        return Histograms(self.bins, self.width)

    def neighbours(self) -> tuple[Tensor, Tensor]:
        """The largest value up to each bin, and the smallest after it."""
        assert self.top is not None and self.bottom is not None
        following = pad(self.bottom[..., 1:], (0, 1), value=torch.inf)
        return self.top.cummax(-1).values, following.flip(-1).cummin(-1).values.flip(-1)

    def binary(self) -> Tensor:
        """(columns, trees) whether the tree's rows hold only 0 and 1."""
        assert self.top is not None and self.bottom is not None
        zero_or_one = (self.top == self.bottom) & ((self.top == 0) | (self.top == 1))
        return (zero_or_one | (self.top == -torch.inf)).all(2)


def cut_between(below: Tensor, above: Tensor) -> tuple[Tensor, Tensor]:
    """The cutoff midway between two values, and its margin: how far the nearer one lies."""
    middle = below / 2 + above / 2
    cutoff = torch.where(middle < above, middle, below)
    return cutoff, torch.minimum(cutoff - below, above - cutoff).nan_to_num_(0, 0, 0)


def narrow(bins: Tensor, width: int) -> Tensor:
    return bins.to(torch.uint8 if width <= 256 else torch.int32)


def _sort(x: Tensor) -> tuple[Tensor, Tensor]:
    """`x.sort()` for (columns, replicates, units). A CPU sorts long integer lists far faster."""
    if x[0].numel() * tuning.RADIX_SORT < 1 or x.device.type != "cpu":
        return x.sort()
    _, replicates, units = x.shape
    whole = torch.int64 if x.dtype == torch.float64 else torch.int32
    replicate = arange_like(replicates, x).to(torch.int16 if replicates < 2**15 else whole)
    replicate = replicate.repeat_interleave(units)
    orders = []
    for bits in x.flatten(1).view(whole):
        # Flipping a negative number's other bits puts the integers in the floats' order.
        flip = (bits >> torch.iinfo(whole).bits - 1).bitwise_and_(torch.iinfo(whole).max)
        order = flip.bitwise_xor_(bits).argsort()
        if replicates > 1:
            order = take(order, take(replicate, order).argsort(stable=True))
        orders.append(order)
    order = torch.stack(orders).view(x.shape).sub_(arange_like(replicates, x)[:, None] * units)
    return x.gather(2, order), order


class _Binner:
    """Trees on the same units share one sort: the *pool* holds each unit that some tree uses."""

    def __init__(self, rows: Rows, max_bins: int | None):
        self.rows = rows
        self.max_bins = max_bins
        self.study = rows.sample.study
        self.pool = rows.position
        self.from_pool: Tensor | None = None
        if rows.trees > len(self.study.replicate_bounds) - 1:
            self.pool, self.from_pool = unique_inverse(rows.position, self.study.network.size)

    def _on_rows(self, values: Tensor) -> Tensor:
        return values if self.from_pool is None else take(values, self.from_pool)

    def bin(self, features: list[int]) -> list[Binned]:
        x = self.study.covariates.new_empty(len(features), len(self.pool))
        for feature, out in zip(features, x, strict=True):
            torch.index_select(self.study.covariates[feature], 0, self.pool, out=out)
        beyond = torch.addcmul(x, x, x, value=-1).abs_()  # 0 for 0 and 1, NaN for missing
        total = beyond.sum(1)
        gaps, binary = torch.stack([total.isnan(), total == 0]).tolist()
        if any(gaps):
            binary = (beyond.nansum(1) == 0).tolist()

        coded, numeric = defaultdict(list), []
        for column, feature in enumerate(features):
            labels = self.study.schema.categories[feature]
            if labels is not None or binary[column]:
                coded[None if labels is None else len(labels), gaps[column]].append(column)
            else:
                numeric.append(column)

        def pick(columns: list[int]) -> tuple[Tensor, Tensor]:
            chosen = self.rows.replicate.new_tensor([features[column] for column in columns])
            return chosen, x if len(columns) == len(x) else x[columns]

        blocks = [self._coded(*pick(columns), *key) for key, columns in coded.items()]
        rows = self.rows
        if rows.trees == 1 and len(rows) * tuning.BUCKETED >= 1 and rows.tree_count == len(rows):
            found = {own: self._bucketed(features[own], x[own]) for own in numeric if not gaps[own]}
            blocks += filter(None, found.values())
            numeric = [column for column in numeric if not found.get(column)]
        if numeric:
            blocks += self._ranked(*pick(numeric), [gaps[column] for column in numeric])
        return blocks

    def _coded(self, features: Tensor, x: Tensor, categories: int | None, gaps: bool) -> Binned:
        """0/1 covariates and categories, whose values are their bins."""
        width = max(categories or 0, 2) + gaps
        bins = self._on_rows(narrow(x.nan_to_num(width - 1) if gaps else x, width))
        if categories is not None:
            return Binned(features, bins, width, gaps, None, None)
        ends = x.new_tensor([[0, 1, -torch.inf], [0, 1, torch.inf]], dtype=torch.float64)
        top, bottom = ends[:, None, None, :width].expand(-1, len(features), self.rows.trees, -1)
        return Binned(features, bins, width, gaps, top, bottom)

    def _bucketed(self, feature: int, x: Tensor) -> Binned | None:
        """One tree's many values, if they are more than the bins."""
        if self.max_bins is None or (bins := quantile_bins(x, self.max_bins)) is None:
            return None
        width, slot = self.max_bins, bins.long()
        top, bottom = (
            x.new_full((width,), empty).scatter_reduce_(0, slot, x, how).double()[None, None]
            for empty, how in ((-torch.inf, "amax"), (torch.inf, "amin"))
        )
        features = self.rows.replicate.new_tensor([feature])
        return Binned(features, narrow(bins, width)[None], width, False, top, bottom, exact=False)

    def _ranks(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Each value's rank among its replicate's distinct ones, (columns, pool), and those values
        (columns, replicates, most), filled up with infinities. A missing value is infinite."""
        sizes = torch.searchsorted(self.pool, self.study.starts.to(self.pool.dtype)).diff()
        replicates = len(sizes)
        slot = None
        if replicates > 1:
            longest = max_int(sizes)
            shift = arange_like(replicates, sizes) * longest - offsets(sizes)[:-1]
            slot = shift.repeat_interleave(sizes, output_size=len(self.pool))
            slot += arange_like(len(self.pool), sizes)
            padded = x.new_full((len(x), replicates * longest), torch.inf)
            x = padded.scatter_(1, slot.expand_as(x), x)
        ordered, order = _sort(x.view(len(x), replicates, -1))
        rank = pad(ordered[..., 1:] != ordered[..., :-1], (1, 0)).cumsum(2)
        values = torch.full_like(ordered, torch.inf).scatter_(2, rank, ordered)
        rank = torch.empty_like(rank).scatter_(2, order, rank).flatten(1)
        return rank if slot is None else take(rank, slot), values

    def _ranked(self, features: Tensor, x: Tensor, gaps: list[bool]) -> Iterator[Binned]:
        """Numbers, in blocks whose widths are alike, and whose histograms suit a cache."""
        rank, values = self._ranks(x.nan_to_num(torch.inf) if any(gaps) else x)
        infinity = values.new_full((*values.shape[:2], 1), torch.inf)
        distinct = torch.searchsorted(values, infinity).amax((1, 2)).tolist()
        alike = defaultdict(list)
        for column, count in enumerate(distinct):
            bins = min(count, self.max_bins or count)
            width = 1 << (bins - 1).bit_length()
            run = column * width * self.rows.trees // tuning.CANDIDATES
            alike[run, width, bins < count, gaps[column]].append(column)
        for (*_, missing), columns in alike.items():
            most = max(distinct[column] for column in columns)
            chosen = slice(None) if len(columns) == len(x) else columns
            own_values = values[chosen, :, : most + 1].double()
            yield self._in_bins(features[chosen], rank[chosen], own_values, most, missing)

    def _in_bins(
        self, features: Tensor, rank: Tensor, values: Tensor, most: int, gaps: bool
    ) -> Binned:
        """From ranks within the pool to each tree's bins."""
        rows = self.rows
        limit = min(most, self.max_bins or most)
        width = max(limit, 2) + gaps
        ranks = values.shape[2]
        if self.from_pool is not None:  # new draws of one study are replicates with its covariates
            values = values.index_select(1, rows.replicate % values.shape[1])
        slot = self._on_rows(rank)
        if rows.trees > 1:
            slot = slot + rows.tree.long() * ranks
        missing = values == torch.inf
        counts = sum_by(rows.copies.expand_as(slot), slot, rows.trees * ranks)
        counts = counts.view_as(values).masked_fill_(missing, 0)
        present = counts.bool()

        bins = present.cumsum(2).sub_(1)
        if most > limit:
            crowded = bins[..., -1:] >= limit
            upto = counts.cumsum(2)
            total = upto[..., -1:].clamp(min=1)
            quantile = quantile_of(upto.sub_(counts), counts, total, limit)
            bins = quantile if crowded.all() else torch.where(crowded, quantile, bins)
        bins.clamp_(0, max(limit - 1, 0))

        def extreme(empty: float, how: str) -> Tensor:
            table = values.new_full((*values.shape[:2], width), empty)
            return table.scatter_reduce_(2, bins, values.where(present, empty), how)

        top = extreme(-torch.inf, "amax")
        bottom = extreme(torch.inf, "amin")
        of_rank = narrow(bins.masked_fill_(missing, width - 1), width).flatten(1)
        return Binned(features, of_rank.gather(1, slot), width, gaps, top, bottom, most <= limit)


def make_bins(rows: Rows, features: list[int], max_bins: int | None, load: int) -> list[Binned]:
    """Bin these covariates. `load` is how many numbers one column will cost the search."""
    if not features or not len(rows):
        return []
    binner = _Binner(rows, max_bins)
    step = max(1, tuning.BINNED // load)
    runs = [features[start : start + step] for start in range(0, len(features), step)]
    return [block for blocks in map_chunks(binner.bin, runs, rows.unit.device) for block in blocks]


def order_categories(
    block: Binned, rows: Rows, node: Tensor, nodes: int, psi: Tensor
) -> tuple[Binned, Tensor]:
    """A column for each categorical column and effect, its bins in the order of mean scores.

    Also gives each category's bin, (columns, nodes, categories); -1 where the node lacks it.
    """
    columns, effects, width = len(block.features), len(psi), block.width
    categories = width - block.gaps
    slot = flat_index(node, block.bins, width, nodes + 1).long()
    sizes = sum_by(rows.size.expand_as(slot), slot, (nodes + 1) * width).view(columns, 1, -1, width)
    sums = sum_by(
        rows.times_copies(psi).expand(columns, -1, -1), slot[:, None], (nodes + 1) * width
    )
    means = safe_divide(sums.view(columns, effects, -1, width), sizes)[..., :categories]
    absent = (sizes == 0)[..., :categories]

    # Means that agree to within rounding keep the categories' own order.
    scale = safe_divide(sum_by(rows.times_copies(psi.abs()), node, nodes + 1), sizes[0, 0].sum(1))
    means = (safe_divide(means, scale[..., None]) * 1e9).round().masked_fill(absent, torch.inf)
    order = means.argsort(dim=3, stable=True)
    rank = torch.empty_like(order).scatter_(
        3, order, arange_like(categories, order).expand_as(order)
    )

    table = narrow(pad(rank, (0, width - categories), value=width - 1), width)
    bins = table.flatten(2).gather(2, slot[:, None].expand(-1, effects, -1)).flatten(0, 1)
    features = block.features.repeat_interleave(effects)
    ordered = dataclasses.replace(block, features=features, bins=bins)
    return ordered, rank.masked_fill(absent, -1).flatten(0, 1)[:, :nodes]
