"""Two spellings of one number, which a passage through float32 has set apart."""

from torch import Tensor

_A_FEW_STEPS = 2.0**-22  # of float32, relative to the value
_PART_OF_A_STEP = 2.0**-26
_FINER_THAN_MEASURED = 1e-4  # a larger gap, such as a cent, may be meant


def _in_float32(x: Tensor) -> Tensor:
    return x.float().double()


def _has_digits(x: Tensor, digits: int) -> Tensor:
    """Whether `x` is a decimal of at most so many significant digits."""
    scaled = x.abs() / 10 ** (x.abs().log10().floor() + 1 - digits)
    return (scaled - scaled.round()).abs() <= 1e-14 * scaled


def _is_rounding_of(rounded: Tensor, x: Tensor) -> Tensor:
    """Whole numbers, halves and so on down to 64ths are exact in float32, and so may be meant."""
    return (rounded == _in_float32(x)) & ((rounded * 64).frac() != 0)


def _is_beside_short_decimal(x: Tensor, short: Tensor) -> Tensor:
    """Nine digits spell any float32, and that is how files and readers hand one over."""
    return _has_digits(short, 4) & (_has_digits(x, 9) | (x == _in_float32(x)))


def differ_by_rounding(low: Tensor, high: Tensor) -> Tensor:
    """Whether neighbouring float64 values `low < high` differ by float32 rounding alone.

    They do if one is the other's rounding, as 0.2 and 0.20000000298 are, or if float32 arithmetic
    left them a step or two apart, as it leaves 1 - 0.8 = 0.19999999 and 0.2. No cut belongs there.
    """
    close = (high - low < _A_FEW_STEPS * high.abs()) & (low < high)
    if not close.any():
        return close
    low = low.expand_as(close)[close]
    high = high.expand_as(close)[close]
    gap = high - low
    steps_apart = (gap > _PART_OF_A_STEP * high.abs()) & (gap < _FINER_THAN_MEASURED)
    from_float32 = (low == _in_float32(low)) & (high == _in_float32(high))
    from_float32 |= _is_beside_short_decimal(low, high) | _is_beside_short_decimal(high, low)
    same = _is_rounding_of(low, high) | _is_rounding_of(high, low) | (steps_apart & from_float32)
    return close.masked_scatter(close, same)
