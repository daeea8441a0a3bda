"""The design check, which tests whether the declared design could have produced the data.

Let N be the number of analysed units for which cell c is possible, and T the sum of 1 / π_i(c) over
the units that were observed in c. Under the declared design, T has mean N and variance
Σ_ij (π_ij(c, c) / (π_i(c) π_j(c)) - 1). The check fails if T is too far from N.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.special
import torch
from torch import Tensor

from nct_torch.data.cell_probabilities import sum_rows
from nct_torch.data.sample import Sample
from nct_torch.design.exposure import Cell
from nct_torch.design.sampled import Simulated
from nct_torch.inputs.labels import to_numpy
from nct_torch.kernels.tensors import segment_ids, sum_by, take

LARGEST_Z = 4.0


@dataclass(frozen=True)
class DesignCheck:
    """Statistics of the weights 1 / π in each cell. Each array has shape (replicates, cells)."""

    cells: tuple[Cell, ...]  # The required cells.
    n: np.ndarray  # The number of units that were observed in the cell.
    weight_ratio: np.ndarray  # The sum of the weights 1 / π, divided by its expected value.
    z: np.ndarray  # The z-score of weight_ratio - 1, or NaN if it has no standard error.
    effective_n: np.ndarray  # Kish's effective sample size, (Σ w)² / Σ w².
    largest_share: np.ndarray  # The largest weight, as a share of the cell's total weight.

    @property
    def passed(self) -> np.ndarray:
        return ~(abs(self.z) > LARGEST_Z)


def design_check_by_replicate(sample: Sample, *, pairs: bool) -> DesignCheck:
    """Run the design check on all replicates of a sample at once.

    The check compares each cell's sum of weights 1 / π with its expected value. If `pairs` is true,
    the z-score uses the exact variance of that sum. Otherwise it uses a cluster jackknife. A
    sandwich variance would be too small when one very large cluster dominates the sum.
    """
    probabilities = sample.probabilities
    required = probabilities.required
    n_clusters, n_replicates = len(sample.bounds) - 1, len(sample.replicate_bounds) - 1
    replicate = segment_ids(sample.replicate_bounds, n_clusters)

    by_cluster = _weights_by_cluster(sample)[:, required]
    n, total, total_square = sum_by(by_cluster[:3], replicate, n_replicates)
    largest = torch.zeros_like(n)
    largest.scatter_reduce_(1, replicate.expand(len(n), -1), by_cluster[3], "amax")

    is_possible = probabilities.log_probability[:, required].isfinite()
    if sample.population == "eligible":  # An eligible unit can be in every required cell.
        cluster_size = sample.bounds.diff().double().expand(len(n), -1)
    else:
        cluster_size = _sum_over_units(sample, is_possible.double(), sample.bounds)
    size = sum_by(cluster_size, replicate, n_replicates)
    weight_ratio = total / size
    gap = torch.where((weight_ratio - 1).abs() < 1e-9, 0, total - size)

    if pairs:
        unit_variance = (probabilities.inverse_probability[:, required] - 1) * is_possible
        first_unit = take(sample.bounds, sample.study.replicate_bounds)  # The same in every draw.
        variance = _sum_over_units(sample, unit_variance, first_unit)
        z = _standardise(gap, variance + sample.pairs.covariance.T[required])
    else:
        residual = by_cluster[1] - cluster_size * take(weight_ratio, replicate)
        leverage = cluster_size / take(size, replicate)
        variance = sum_by((residual / (1 - leverage)).square(), replicate, n_replicates)
        n_nonempty = sum_by((sample.bounds.diff() > 0).long(), replicate, n_replicates)
        z = _t_as_normal(_standardise(gap, variance), to_numpy((n_nonempty - 1).clamp(min=1)))
        z[to_numpy(total.T) == 0] = np.nan

    columns = [n, weight_ratio, (total.square() / total_square).nan_to_num(), largest / total]
    counts, ratio, effective_n, largest_share = to_numpy(torch.stack(columns).mT)
    cells = probabilities.required_cells
    return DesignCheck(cells, counts.astype(np.int64), ratio, z, effective_n, largest_share)


def _weights_by_cluster(sample: Sample) -> Tensor:
    """Return the count, sum, sum of squares and maximum of the weights, by cell and cluster.

    The shape is (4, cells + 1, clusters). The extra cell holds the units that are in no cell.
    """
    weight, n_clusters = sample.inverse_probability, len(sample.bounds) - 1
    slot = torch.add(sample.cluster, sample.cell, alpha=n_clusters)
    n_slots = (sample.cells + 1) * n_clusters
    by_slot = [
        torch.bincount(slot, minlength=n_slots).double(),
        sum_by(weight, slot, n_slots),
        sum_by(weight.square(), slot, n_slots),
        weight.new_zeros(n_slots).scatter_reduce_(0, slot, weight, "amax"),
    ]
    return torch.stack(by_slot).view(4, -1, n_clusters)


def _sum_over_units(sample: Sample, by_type: Tensor, bounds: Tensor) -> Tensor:
    """Sum the units' rows of `by_type` over each range of units in `bounds`: (cells, ranges)."""
    unit_type = take(sample.probabilities.unit_type, sample.unit[: int(bounds[-1])])
    return sum_rows(by_type, unit_type, bounds).T


def _standardise(gap: Tensor, variance: Tensor) -> np.ndarray:
    return to_numpy(torch.where(gap == 0, 0, gap / variance.clamp(min=0).sqrt()).T)


def _t_as_normal(t: np.ndarray, df: np.ndarray) -> np.ndarray:
    """Convert t statistics to the z-scores that have the same tail probabilities."""
    return -np.sign(t) * scipy.special.ndtri(scipy.special.stdtr(df[:, None], -abs(t)))


def design_check(sample: Sample, *, pairs: bool) -> dict[str, Any]:
    """Return the design check and weight summaries of one replicate, as columns of a table."""
    check = design_check_by_replicate(sample, pairs=pairs)
    probabilities, law = sample.probabilities, sample.study.law
    log_p = probabilities.log_probability[:, probabilities.required]
    smallest = log_p.where(log_p.isfinite() & (sample.n_of_type > 0)[:, None], 0).amin(0).exp()
    mc_error = torch.zeros_like(smallest)
    if isinstance(law, Simulated):
        mc_error = ((1 - smallest) / smallest / law.draws).sqrt()
    names = "n", "weight_ratio", "z", "passed", "effective_n"
    columns = {"cell": list(check.cells)} | {name: getattr(check, name)[0] for name in names}
    return columns | {"min_probability": to_numpy(smallest), "mc_error": to_numpy(mc_error)}
