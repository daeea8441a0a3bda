"""The quantile bins of one long column, without sorting all of it.

The values are counted into many equal buckets. A bucket that lies within one quantile needs no more
work, so only the few that straddle a boundary are sorted. The bins are those of the full sort.
"""

import torch
from torch import Tensor

from nct_torch.kernels.tensors import take, which

_BUCKETS = 2**16


def quantile_of(below: Tensor, count: Tensor, total: Tensor | int, limit: int) -> Tensor:
    """The bin of a value that `count` units have, with `below` of the `total` under it.

    It goes to the quantile of its middle, so that a common value gets a bin of its own.
    """
    return torch.add(below, count, alpha=0.5).mul_(limit).div_(total).long().clamp_(0, limit - 1)


def quantile_bins(x: Tensor, limit: int) -> Tensor | None:
    """Each value's bin, of `limit`; None if there may be no more distinct values than bins."""
    low, high = (float(end) for end in x.aminmax())
    if not 1e-300 < high - low < 1e300:
        return None
    bucket = (x.double() - low).mul_((_BUCKETS - 1) / (high - low)).int()
    count = torch.bincount(bucket, minlength=_BUCKETS).double()
    if int(count.count_nonzero()) <= limit:
        return None
    upto = count.cumsum(0)
    one = count.new_ones(())
    first = quantile_of(upto - count, one, len(x), limit)
    straddles = (first != quantile_of(upto - 1, one, len(x), limit)) & (count > 0)
    bins = take(first.int(), bucket)

    rows = which(take(straddles, bucket))
    _, value, copies = take(x, rows).unique(return_inverse=True, return_counts=True)
    # Below a value lie the smaller ones that were sorted, and the earlier buckets that were not.
    below = take(copies.cumsum(0) - copies, value).double()
    below += take((count * ~straddles).cumsum(0), take(bucket, rows))
    return bins.index_copy_(0, rows, quantile_of(below, take(copies, value), len(x), limit).int())
