"""Treat covariate values as equal when they differ only by floating-point rounding."""

import dataclasses
import math

import torch
from torch import Tensor

from nct_torch.kernels.tensors import offsets, take
from nct_torch.network.graph import Network

# Adjacent float32 numbers differ by about 2**-23 of their value. Only a relative gap between these
# two limits is attributed to float32 arithmetic.
_MIN_RELATIVE_GAP = 2.0**-26
_MAX_RELATIVE_GAP = 2.0**-22
_MAX_ABSOLUTE_GAP = 1e-4  # A larger difference, such as one cent, is not put down to rounding.

_BITS_PER_SLICE = 26  # Float64 can sum 2**26 integers of this many bits without rounding.
_MEAN_TOLERANCE = 2.0**-49  # Means within this relative distance (8 epsilons) are made equal.


def _through_float32(x: Tensor) -> Tensor:
    return x.float().double()


def _round_to_digits(x: Tensor, digits: int) -> Tensor:
    scale = 10 ** (digits - 1 - x.abs().log10().floor())
    return torch.where(x == 0, x, (x * scale).round() / scale)


def _has_at_most_digits(x: Tensor, digits: int) -> Tensor:
    return (x - _round_to_digits(x, digits)).abs() <= 1e-14 * x.abs()


def _is_float32_rounding_of(rounded: Tensor, x: Tensor) -> Tensor:
    # A multiple of 1/64, such as 0.25, is exact in float32 and is probably a genuine value.
    return (rounded == _through_float32(x)) & ((rounded * 64).frac() != 0)


def _is_float32_beside_short_decimal(x: Tensor, short: Tensor) -> Tensor:
    # A float32 that was written to a text file has at most nine digits, so accept such values too.
    return _has_at_most_digits(short, 4) & (_has_at_most_digits(x, 9) | (x == _through_float32(x)))


def differ_by_rounding(low: Tensor, high: Tensor) -> Tensor:
    """Return whether adjacent float64 values `low < high` differ only by float32 rounding.

    This is so if one is the other rounded to float32, like 0.2 and 0.20000000298. It is also so if
    float32 arithmetic left them one or two float32 numbers apart, like 1 - 0.8 = 0.19999999 and
    0.2. A tree must not split between such values.
    """
    is_close = (high - low < _MAX_RELATIVE_GAP * high.abs()) & (low < high)
    if not is_close.any():
        return is_close
    low = low.expand_as(is_close)[is_close]
    high = high.expand_as(is_close)[is_close]
    gap = high - low
    is_steps_apart = (gap > _MIN_RELATIVE_GAP * high.abs()) & (gap < _MAX_ABSOLUTE_GAP)
    was_float32 = (low == _through_float32(low)) & (high == _through_float32(high))
    was_float32 |= _is_float32_beside_short_decimal(low, high)
    was_float32 |= _is_float32_beside_short_decimal(high, low)
    is_rounding = _is_float32_rounding_of(low, high) | _is_float32_rounding_of(high, low)
    return is_close.masked_scatter(is_close, is_rounding | (is_steps_apart & was_float32))


def neighbour_mean(network: Network, values: Tensor, replicate: Tensor) -> Tensor:
    """Return each unit's mean of its neighbours' non-missing `values`, or NaN if there are none.

    The result does not depend on the order of the units. Within a replicate, means that differ only
    by rounding, like those of (0.1, 0.3) and of (0.2,), are made equal. All shapes are (units,).
    """
    network = dataclasses.replace(network, weight=None)
    n_present = network.sum_over_alters((~values.isnan()).double())
    values = values.nan_to_num()
    decimals = torch.where(values.frac() == 0, values, _round_to_digits(values, 6))
    if torch.equal(_through_float32(decimals), values):  # Undo any rounding to float32.
        values = decimals
    means = _sum_in_any_order(network, values) / n_present
    magnitude = (_sum_in_any_order(network, values.abs()) / n_present).nan_to_num()

    # Sort by replicate and mean, find the runs of nearly equal means, and give each run its median.
    order = means.argsort()
    order = take(order, take(replicate, order).argsort(stable=True))
    means, magnitude = take(means, order), take(magnitude, order)
    _, tie, tie_sizes = means.unique_consecutive(return_inverse=True, return_counts=True)
    largest = magnitude.new_zeros(len(tie_sizes)).scatter_reduce_(0, tie, magnitude, "amax")
    tolerance = _MEAN_TOLERANCE * take(largest, tie)
    continues_run = means.diff() <= torch.maximum(tolerance[1:], tolerance[:-1])
    continues_run &= take(replicate, order).diff() == 0
    run = offsets((~continues_run).long())
    run_sizes = torch.bincount(run)
    medians = take(means, offsets(run_sizes)[:-1] + run_sizes // 2)
    return torch.empty_like(means).scatter_(0, order, take(medians, run))


def _sum_in_any_order(network: Network, values: Tensor) -> Tensor:
    """Return each unit's sum of `values` over the units it named, independently of their order.

    The binary digits of the values are cut into groups, at the same positions for all units. Each
    group can be summed without rounding, and these exact sums are then added in a fixed order.
    """
    slice_sums = []
    while largest := float(values.abs().max()):
        step = math.ldexp(1, max(math.frexp(largest)[1] - _BITS_PER_SLICE, -1074))
        leading_bits = (values / step).trunc() * step
        slice_sums.append(network.sum_over_alters(leading_bits))
        values = values - leading_bits
    return sum(reversed(slice_sums), torch.zeros_like(values))
