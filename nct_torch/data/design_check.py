"""The design check: under the declared design, each cell's weights sum to the number of units on average."""

from typing import Any

import numpy as np
import scipy.stats
import torch

from nct_torch._tensors import owners, sum_by
from nct_torch.data.labels import to_numpy
from nct_torch.data.sample import Sample
from nct_torch.design.exposure import cells_of
from nct_torch.design.laws import Simulated

LARGEST_Z = 4.0


def design_check(sample: Sample, *, pairs: bool) -> dict[str, Any]:
    """Columns by cell. Without `pairs`, z rests on the spread between clusters, not on the known variance."""
    size, cells, slots = len(sample.unit), sample.cells, sample.cells + 1
    clusters, sizes = len(sample.bounds) - 1, sample.bounds.diff()
    by_cluster = sum_by(
        sample.inverse, owners(sample.bounds, size) * slots + sample.cell, clusters * slots
    )
    by_cluster = by_cluster.view(clusters, slots)[:, :cells]
    total, log_p = by_cluster.sum(0), sample.log_probabilities().index_select(0, sample.unit)
    ratio, used = total / size, int((sizes > 0).sum())
    if pairs:
        variance = (-log_p).expm1().sum(0) + sample.pairs.covariance
    else:  # the jackknife's, since a very large cluster pulls the ratio to its own and so hides its error
        variance = (
            ((by_cluster - sizes[:, None] * ratio) / (1 - sizes[:, None].double() / size))
            .square()
            .sum(0)
        )
    gap = to_numpy(torch.where((ratio - 1).abs() < 1e-9, 0, total - size))
    with np.errstate(divide="ignore", invalid="ignore"):
        z = np.where(gap == 0, 0, gap / np.sqrt(to_numpy(variance).clip(0)))
    if not pairs:  # a t statistic, put on the normal scale; an empty cell has no spread to go by
        z = np.sign(z) * scipy.stats.norm.isf(scipy.stats.t.sf(abs(z), max(used - 1, 1)))
        z[to_numpy(total) == 0] = np.nan
    squares = sum_by(sample.inverse.square(), sample.cell, slots)[:cells]
    smallest, law = log_p.amin(0).exp(), sample.study.law
    error = (
        ((1 - smallest) / smallest / law.draws).sqrt()
        if isinstance(law, Simulated)
        else 0 * smallest
    )
    columns = {
        "n": torch.bincount(sample.cell, minlength=slots)[:cells],
        "weight_ratio": ratio,
        "z": z,
        "passed": ~(abs(z) > LARGEST_Z),
        "effective_n": (total.square() / squares).nan_to_num(),
        "min_probability": smallest,
        "mc_error": error,
    }
    return {"cell": cells_of(sample.study.exposure)} | {
        name: to_numpy(values) for name, values in columns.items()
    }
