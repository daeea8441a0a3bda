"""Sorting columns of numbers, and cutting them into quantile bins."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from nct_torch.kernels.tensors import arange_like, take, which

_BUCKETS = 2**16


def sort_rows(values: Tensor) -> tuple[Tensor, Tensor]:
    """Sort along the last axis, and return the values and their order.

    On a CPU, NumPy's vectorised sort is about five times faster than torch's.
    """
    if values.device.type != "cpu":
        return values.sort()
    order = torch.from_numpy(values.numpy().argsort())
    return values.gather(-1, order), order


def quantile_bin(below: Tensor, count: Tensor, total: Tensor | int, n_bins: Tensor | int) -> Tensor:
    """Return the quantile bin of a value, where `count` units equal it and `below` are smaller.

    The bin comes from the value's mid-rank among `total` units, so a common value gets its own bin.
    """
    return torch.add(below, count, alpha=0.5).mul_(n_bins).div_(total).long()


def bin_sorted(values: Tensor, counts: Tensor, max_bins: Tensor) -> tuple[Tensor, Tensor]:
    """Give each distinct value a bin or, if there are more than `max_bins`, cut at quantiles.

    Args:
        values: (columns, groups, n) each group's values, sorted and then padded with infinity.
        counts: (columns, groups, n) the running count of units, which is constant in the padding.
        max_bins: (groups, 1) the most bins that each group may have.

    Returns:
        Each value's bin (int32), and whether each column and group was cut at quantiles. The bins
        of the padding mean nothing.
    """
    is_new = (values[..., 1:] != values[..., :-1]).logical_and_(values[..., 1:] < torch.inf)
    crowded = is_new.sum(2, keepdim=True, dtype=torch.int32) >= max_bins
    steps = pad(is_new, (1, 1)).int()
    if crowded.any():
        starts = _quantile_starts(values, counts, max_bins)
        steps.mul_(~crowded).scatter_add_(2, starts, crowded.int().expand_as(starts))
    return steps[..., :-1].cumsum(2, dtype=torch.int32), crowded[..., 0]


def _quantile_starts(values: Tensor, counts: Tensor, max_bins: Tensor) -> Tensor:
    """Return the position at which each quantile bin but the first starts."""
    n = values.shape[2]
    number = arange_like(min(int(max_bins.max()), n) - 1, values) + 1
    total = counts[..., -1:].clamp(min=1)
    # Find the run of equal values at each quantile. The new bin starts just before or after it.
    covering = torch.searchsorted(counts, total * number / max_bins, right=True).clamp_(max=n - 1)
    value = values.gather(2, covering)
    start = torch.searchsorted(values, value)
    stop = torch.searchsorted(values, value, right=True)
    below = counts.gather(2, (start - 1).clamp_(min=0)) * (start > 0)
    run_bin = quantile_bin(below, counts.gather(2, stop - 1) - below, total, max_bins)
    return torch.where(run_bin >= number, start, stop).masked_fill_(number >= max_bins, n)


def bin_without_sorting(values: Tensor, n_bins: int) -> Tensor | None:
    """Return the same quantile bins as `bin_sorted` for one long column, without a full sort.

    The values are counted into many buckets of equal width, and only the few buckets that straddle
    a quantile are sorted. Returns None if the column may have at most `n_bins` distinct values.
    """
    low, high = (float(end) for end in values.aminmax())
    if not 1e-300 < high - low < 1e300:
        return None
    bucket = (values.double() - low).mul_((_BUCKETS - 1) / (high - low)).int()
    count = torch.bincount(bucket, minlength=_BUCKETS).double()
    if int(count.count_nonzero()) <= n_bins:
        return None
    running = count.cumsum(0)
    one = count.new_ones(())
    first_bin = quantile_bin(running - count, one, len(values), n_bins)
    straddles = (first_bin != quantile_bin(running - 1, one, len(values), n_bins)) & (count > 0)
    bins = take(first_bin.int(), bucket)

    rows = which(take(straddles, bucket))
    _, rank, copies = take(values, rows).unique(return_inverse=True, return_counts=True)
    # Count the values below each one: first in the buckets that were sorted, then in the others.
    below = take(copies.cumsum(0) - copies, rank).double()
    below += take((count * ~straddles).cumsum(0), take(bucket, rows))
    exact = quantile_bin(below, take(copies, rank), len(values), n_bins)
    return bins.index_copy_(0, rows, exact.int())
