"""Covariates as ordered bins, made for each tree from its own discovery rows."""

import dataclasses
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from nct_torch._tensors import compact, count_up, largest, map_chunks, nest, offsets, sum_by, take
from nct_torch.estimation.rows import Rows
from nct_torch.tree.histograms import Histograms

ELEMENTS_AT_ONCE = 4_000_000


@dataclass(frozen=True, eq=False)
class Block:
    """Columns with the same number of bins. A candidate split sends the bins up to some bin left."""

    features: Tensor  # (columns,)
    bins: Tensor  # (columns, rows)
    width: int
    gaps: bool  # whether the last bin is for missing values
    cutoffs: Tensor | None  # (columns, trees, width) the cutoff after each bin; None for categories
    binary: Tensor  # (columns, trees) whether the tree's rows hold only 0 and 1
    values: Tensor | None = (
        None  # (columns, trees, width) each bin's one value, where none holds several
    )
    top: Any = None

    @cached_property
    def histograms(self) -> Histograms:
        return Histograms(self.bins, self.width)


def narrow(bins: Tensor, width: int) -> Tensor:
    return bins.to(torch.uint8 if width <= 256 else torch.int32)


def cutoffs_between(top: Tensor, bottom: Tensor) -> Tensor:
    """The cutoff after each bin, from the bins' largest and smallest values; these are -inf and inf if it is empty."""
    following = (
        torch.nn.functional.pad(bottom[..., 1:], (0, 1), value=torch.inf)
        .flip(-1)
        .cummin(-1)
        .values.flip(-1)
    )
    middle = top / 2 + following / 2
    return torch.where(middle < following, middle, top)


def _sort(x: Tensor) -> tuple[Tensor, Tensor]:
    """`x.sort()` for (columns, replicates, units). A CPU sorts long lists of integers much faster, by their digits."""
    if x[0].numel() < 2**15 or x.device.type != "cpu":
        return x.sort()
    _, replicates, units = x.shape
    dtype = torch.int64 if x.dtype == torch.float64 else torch.int32
    replicate = (
        count_up(replicates, x)
        .to(torch.int16 if replicates < 2**15 else dtype)
        .repeat_interleave(units)
    )
    orders = []
    for bits in x.flatten(1).view(dtype):
        order = (
            (bits >> torch.iinfo(dtype).bits - 1)
            .bitwise_and_(torch.iinfo(dtype).max)
            .bitwise_xor_(bits)
            .argsort()
        )
        orders.append(
            order if replicates == 1 else take(order, take(replicate, order).argsort(stable=True))
        )
    order = torch.stack(orders).view(x.shape).sub_(count_up(replicates, x)[:, None] * units)
    return x.gather(2, order), order


class _Binner:
    """Trees that share a replicate share one sort: the *pool* holds each unit that some tree uses, once."""

    def __init__(self, rows: Rows, max_bins: int | None):
        self.rows, self.max_bins, self.study = rows, max_bins, rows.sample.study
        self.pool, self.from_pool = rows.position, None
        if rows.trees > len(self.study.replicates) - 1:
            self.pool, self.from_pool = compact(rows.position, self.study.network.size)

    def spread(self, values: Tensor) -> Tensor:
        return values if self.from_pool is None else take(values, self.from_pool)

    def blocks(self, run: list[int]) -> list[Block]:
        x = self.study.covariates.new_empty(len(run), len(self.pool))
        for feature, out in zip(run, x, strict=True):
            torch.index_select(self.study.covariates[feature], 0, self.pool, out=out)
        beyond = torch.addcmul(x, x, x, value=-1).abs_()  # 0 for 0 and 1, NaN for missing
        gaps = (total := beyond.sum(1)).isnan().tolist()
        binary = ((beyond.nansum(1) if any(gaps) else total) == 0).tolist()
        coded, numeric = defaultdict(list), []
        for column, labels in enumerate(self.study.schema.categories[feature] for feature in run):
            if labels is not None or binary[column]:
                coded[None if labels is None else len(labels), gaps[column]].append(column)
            else:
                numeric.append(column)

        def pick(columns: list[int]) -> tuple[Tensor, Tensor]:
            index = self.rows.replicate.new_tensor(columns)
            return index.new_tensor([run[own] for own in columns]), x if len(columns) == len(
                x
            ) else x.index_select(0, index)

        blocks = [self._coded(*pick(columns), *key) for key, columns in coded.items()]
        if numeric:
            blocks += self._ranked(*pick(numeric), [gaps[column] for column in numeric])
        return blocks

    def _coded(self, features: Tensor, x: Tensor, categories: int | None, gaps: bool) -> Block:
        """0/1 covariates and categories, whose values are their bins."""
        width = max(categories or 0, 2) + gaps
        bins = self.spread(narrow(x.nan_to_num(width - 1) if gaps else x, width))
        shape = len(features), self.rows.trees
        cutoffs = (
            x.new_full((), 0.5, dtype=torch.float64).expand(*shape, width)
            if categories is None
            else None
        )
        binary = x.new_full((), categories is None, dtype=torch.bool).expand(shape)
        values = (
            None
            if cutoffs is None
            else cutoffs.new_tensor([0, 1, torch.inf][:width]).expand_as(cutoffs)
        )
        return Block(features, bins, width, gaps, cutoffs, binary, values, values)

    def _ranked(self, features: Tensor, x: Tensor, gaps: list[bool]) -> Iterator[Block]:
        starts = take(self.study.network.bounds, self.study.replicates)
        sizes = torch.searchsorted(self.pool, starts.to(self.pool.dtype)).diff()
        longest, replicates = largest(sizes), len(sizes)
        shift = count_up(replicates, sizes) * longest - offsets(sizes)[:-1]
        slot = count_up(len(self.pool), sizes) + shift.repeat_interleave(
            sizes, output_size=len(self.pool)
        )
        padded = x.new_full((len(x), replicates * longest), torch.inf)
        padded.scatter_(1, slot.expand_as(x), x.nan_to_num(torch.inf) if any(gaps) else x)
        ordered, order = _sort(padded.view(len(x), replicates, longest))
        rank = torch.nn.functional.pad(ordered[..., 1:] != ordered[..., :-1], (1, 0)).cumsum(2)
        values = torch.full_like(ordered, torch.inf).scatter_(
            2, rank, ordered
        )  # distinct, then infinite
        rank = take(torch.empty_like(rank).scatter_(2, order, rank).flatten(1), slot)
        distinct = (values < torch.inf).sum(2).amax(1).tolist()

        alike = defaultdict(list)
        for column, count in enumerate(distinct):
            bins = min(count, self.max_bins or count)
            alike[(bins - 1).bit_length(), bins < count, gaps[column]].append(column)
        for (*_, missing), columns in alike.items():
            index, most = features.new_tensor(columns), max(distinct[column] for column in columns)
            own_rank = rank if len(columns) == len(x) else rank.index_select(0, index)
            own_values = values[:, :, : most + 1].index_select(0, index).double()
            yield self._binned(take(features, index), own_rank, own_values, most, missing)

    def _binned(
        self, features: Tensor, rank: Tensor, values: Tensor, most: int, gaps: bool
    ) -> Block:
        """From ranks within the pool to each tree's bins and cutoffs."""
        rows, limit = self.rows, min(most, self.max_bins or most)
        width, ranks = max(limit, 2) + gaps, values.shape[2]
        values = values if self.from_pool is None else values.index_select(1, rows.replicate)
        slot = nest(rows.tree, self.spread(rank.int()), ranks, rows.trees).long()
        counts = values.new_zeros(len(rank), rows.trees * ranks).scatter_add_(
            1, slot, rows.copies.expand_as(slot)
        )
        missing = values == torch.inf
        counts = counts.view_as(values).masked_fill_(missing, 0)
        present = counts.bool()
        bins = present.cumsum(2).sub_(1)
        if (
            most > limit
        ):  # a value goes to the quantile of its middle, so a common one gets a bin of its own
            upto = counts.cumsum(2)
            total, crowded = upto[..., -1:].clamp(min=1), bins[..., -1:] >= limit
            quantile = upto.sub_(counts, alpha=0.5).mul_(limit).div_(total).long()
            bins = quantile if crowded.all() else torch.where(crowded, quantile, bins)
        bins.clamp_(0, max(limit - 1, 0))
        top, bottom = (
            values.new_full((*values.shape[:2], width), end).scatter_reduce_(
                2, bins, values.where(present, end), how
            )
            for end, how in ((-torch.inf, "amax"), (torch.inf, "amin"))
        )
        binary = ((top == -torch.inf) | ((top == bottom) & ((top == 0) | (top == 1)))).all(2)
        bins = narrow(bins.masked_fill_(missing, width - 1), width).flatten(1).gather(1, slot)
        return Block(
            features,
            bins,
            width,
            gaps,
            cutoffs_between(top, bottom),
            binary,
            None if most > limit else bottom,
            top,
        )


def make_blocks(rows: Rows, features: list[int], max_bins: int | None, load: int) -> list[Block]:
    """Bin these covariates. `load` is how many numbers one column of a block will cost the search."""
    if not features:
        return []
    binner, step = _Binner(rows, max_bins), max(1, ELEMENTS_AT_ONCE // load)
    runs = [features[start : start + step] for start in range(0, len(features), step)]
    return [
        block for blocks in map_chunks(binner.blocks, runs, rows.unit.device) for block in blocks
    ]


def order_categories(
    block: Block, rows: Rows, node: Tensor, nodes: int, psi: Tensor
) -> tuple[Block, Tensor]:
    """A column for each categorical column and effect, whose bins follow the mean score in each node.

    Also gives each category's bin, (columns, nodes, categories); -1 where the node lacks the category.
    """
    columns, width, categories = len(block.features), block.width, block.width - block.gaps
    slot = nest(node, block.bins, width, nodes + 1).long()
    counts = sum_by(rows.copies.expand_as(slot), slot, (nodes + 1) * width).view(
        columns, 1, -1, width
    )
    sums = sum_by(rows.weigh(psi).expand(columns, -1, -1), slot[:, None], (nodes + 1) * width)
    absent = (counts == 0)[..., :categories]
    means = (sums.view(columns, len(psi), -1, width) / counts.clamp(min=1))[..., :categories]
    # Means that agree to within rounding keep the categories' own order.
    scale = (
        sum_by(rows.weigh(psi.abs()), node, nodes + 1) / counts[0, 0].sum(1).clamp(min=1)
    ).clamp(min=1e-300)
    order = (
        (means / scale[..., None] * 1e9)
        .round()
        .masked_fill(absent, torch.inf)
        .argsort(dim=3, stable=True)
    )
    rank = torch.empty_like(order).scatter_(3, order, count_up(categories, order).expand_as(order))
    table = narrow(torch.nn.functional.pad(rank, (0, width - categories), value=width - 1), width)
    bins = table.flatten(2).gather(2, slot[:, None].expand(-1, len(psi), -1)).flatten(0, 1)
    features, binary = (
        part.repeat_interleave(len(psi), 0) for part in (block.features, block.binary)
    )
    ordered = dataclasses.replace(block, features=features, bins=bins, binary=binary)
    return ordered, rank.masked_fill(absent, -1).flatten(0, 1)[:, :nodes]
