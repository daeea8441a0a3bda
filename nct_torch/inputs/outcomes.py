"""A check on the outcome's values."""

import torch
from torch import Tensor

_CODES = [
    sign * (10**digits - below)
    for sign in (1, -1)
    for digits in range(1, 7)
    for below in (1, 2, 3)  # 99, 98, 97
] + [sign * int(str(digit) * n) for sign in (1, -1) for digit in (6, 7, 8) for n in (2, 3, 4)]
_FAR = 3  # times the range of the other values


def codes_for_missing(outcome: Tensor) -> list[str]:
    """A warning, if values such as -99 or 999 stand far apart from all the others."""
    values = outcome[~outcome.isnan()] if outcome.sum().isnan() else outcome
    if not len(values) or not {*torch.stack(values.aminmax()).tolist()} & {*_CODES}:
        return []
    distinct, counts = values.unique(return_counts=True)
    like_code = torch.isin(distinct, distinct.new_tensor(_CODES))
    if (others := distinct[~like_code]).numel() < 2:
        return []
    low, high = float(others.min()), float(others.max())
    far = (distinct < low - _FAR * (high - low)) | (distinct > high + _FAR * (high - low))
    negative = (distinct <= -9) & (low >= 0)
    suspect = like_code & (far | negative)
    if not suspect.any():
        return []
    codes = " or ".join(f"{code:g}" for code in distinct[suspect].tolist())
    rest = distinct[~suspect]
    return [
        f"The outcome is {codes} for {int(counts[suspect].sum()):,} units, and otherwise lies from "
        f"{float(rest.min()):g} to {float(rest.max()):g}. If that is a code for missing, read it "
        "as such with `missing` (--missing), and use missing_outcome='drop'."
    ]
