"""The design check: under the declared design, a cell's weights sum to N on average."""

from typing import Any

import numpy as np
import scipy.special
import torch
from torch import Tensor

from nct_torch.data.sample import Sample
from nct_torch.design.sampled import Simulated
from nct_torch.inputs.labels import to_numpy
from nct_torch.kernels.tensors import sum_by, take

LARGEST_Z = 4.0


def design_check(sample: Sample, *, pairs: bool) -> dict[str, Any]:
    """Columns with a row per required cell. N counts the units for which the cell is possible.

    T_c - N has variance Σ_ij (π_ij(c, c) / (π_i(c) π_j(c)) - 1). Without `pairs`, z rests on the
    spread between clusters instead.
    """
    probabilities = sample.probabilities
    required = probabilities.required
    slots = sample.cells + 1
    log_p = probabilities.log_probability[:, required]
    unit_type = take(probabilities.unit_type, sample.unit)
    of_type = torch.bincount(unit_type, minlength=len(log_p))[:, None] * log_p.isfinite()
    size = of_type.sum(0)
    total = sum_by(sample.inverse_probability, sample.cell, slots)[required]
    gap = torch.where((total / size - 1).abs() < 1e-9, 0, total - size)
    if pairs:
        own = (of_type * (probabilities.inverse_probability[:, required] - 1)).sum(0)
        z = _standardise(gap, own + sample.pairs.covariance[required])
    else:
        z = _z_by_jackknife(sample, take(log_p.isfinite().T, unit_type), gap)

    squares = sum_by(sample.inverse_probability.square(), sample.cell, slots)[required]
    smallest = log_p.masked_fill(of_type == 0, 0).amin(0).exp()
    error = torch.zeros_like(smallest)
    if isinstance(law := sample.study.law, Simulated):
        error = ((1 - smallest) / smallest / law.draws).sqrt()
    count = torch.bincount(sample.cell, minlength=slots)[required]
    figures = [count, total / size, (total.square() / squares).nan_to_num(), smallest, error]
    n, weight_ratio, effective_n, min_probability, mc_error = to_numpy(torch.stack(figures))
    return {
        "cell": list(probabilities.required_cells),
        "n": n.astype(np.int64),
        "weight_ratio": weight_ratio,
        "z": z,
        "passed": ~(abs(z) > LARGEST_Z),
        "effective_n": effective_n,
        "min_probability": min_probability,
        "mc_error": mc_error,
    }


def _standardise(gap: Tensor, variance: Tensor) -> np.ndarray:
    return to_numpy(torch.where(gap == 0, 0, gap / variance.clamp(min=0).sqrt()))


def _z_by_jackknife(sample: Sample, possible: Tensor, gap: Tensor) -> np.ndarray:
    """The jackknife's, as a very large cluster pulls the ratio to its own and hides its error."""
    clusters = len(sample.bounds) - 1
    slot = torch.add(sample.cluster, sample.cell, alpha=clusters)
    totals = sum_by(sample.inverse_probability, slot, (sample.cells + 1) * clusters).view(
        -1, clusters
    )
    totals = totals[sample.probabilities.required]
    sizes = sum_by(possible.double(), sample.cluster, clusters)
    size = sizes.sum(1, keepdim=True)
    weight_ratio = totals.sum(1, keepdim=True) / size
    t = _standardise(gap, ((totals - sizes * weight_ratio) / (1 - sizes / size)).square().sum(1))
    df = max(int((sample.bounds.diff() > 0).sum()) - 1, 1)
    z = -np.sign(t) * scipy.special.ndtri(scipy.special.stdtr(df, -abs(t)))
    return np.where(to_numpy(weight_ratio[:, 0]) == 0, np.nan, z)  # an empty cell has no spread
