"""Many small ridge regressions at once, from their sums of products."""

import torch
from torch import Tensor

from nct_torch import _tuning as tuning

_PENALTIES = [float("inf"), *(10 ** (power / 2) for power in range(8, -5, -1))]
_DF_COST = 1.4  # the usual inflation of degrees of freedom, which stops undersmoothing


def _eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    flat = matrices.flatten(0, -3)
    values, vectors = zip(*map(torch.linalg.eigh, flat.split(tuning.MATRICES)), strict=True)
    return torch.cat(values).view(matrices.shape[:-1]), torch.cat(vectors).view(matrices.shape)


def solve_ridge(moments: Tensor) -> tuple[Tensor, Tensor]:
    """Intercepts (models, cells) and slopes, each with the penalty that GCV prefers.

    `moments` (models, cells, width, width) holds the sums of products of [1, features, outcome].
    A cell with no unit takes its model's mean outcome.
    """
    n = moments[..., 0, 0]
    pooled = moments[..., 0, -1].sum(1, keepdim=True) / n.sum(1, keepdim=True).clamp(min=1)
    means = moments[..., 0, 1:] / n.clamp(min=1)[..., None]
    centred = moments[..., 1:, 1:] - n[..., None, None] * means[..., :, None] * means[..., None, :]

    # Scale the features within the cell, and rotate them to be uncorrelated.
    spread = centred.diagonal(dim1=-2, dim2=-1)[..., :-1] / n.clamp(min=1)[..., None]
    unit = spread.masked_fill(spread < 1e-9, torch.inf).rsqrt()
    values, vectors = _eigh(centred[..., :-1, :-1] * unit[..., None] * unit[..., None, :])
    along = (vectors.mT @ (centred[..., :-1, -1] * unit)[..., None])[..., 0]
    values = values.clamp(min=0)[..., None, :]

    # Generalised cross-validation: the residual sum of squares over (n - df)².
    shrink = 1 / (values + values.new_tensor(_PENALTIES)[:, None])  # (..., penalties, features)
    explained = (along.square()[..., None, :] * shrink * (2 - values * shrink)).sum(-1)
    squares = centred[..., -1, -1:] - explained
    room = n[..., None] - 1 - _DF_COST * (values * shrink).sum(-1)
    best = (squares / room.square()).masked_fill(room < 1, torch.inf).argmin(-1)

    chosen = shrink.gather(-2, best[..., None, None].expand_as(values))[..., 0, :]
    slopes = (vectors @ (along * chosen)[..., None])[..., 0] * unit
    intercept = means[..., -1] - (slopes * means[..., :-1]).sum(-1)
    return torch.where(n > 0, intercept, pooled), slopes
