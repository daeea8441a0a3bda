"""The doubts that a fit raises about its data. Each message says what to do."""

from torch import Tensor

from nct_torch._options import Estimator, Variance
from nct_torch._tensors import sum_by
from nct_torch.data.design_check import design_check
from nct_torch.data.sample import Sample

_LARGE_MEAN = 2.0  # in standard deviations: Horvitz-Thompson's variance is then five times Hájek's
_FEW_CLUSTERS = 5


def doubt_outcome(outcome: Tensor, estimator: Estimator) -> list[str]:
    if estimator != "ht" or len(outcome) < 2:
        return []
    mean, spread = float(outcome.mean()), float(outcome.std())
    if not abs(mean) > _LARGE_MEAN * spread:
        return []
    return [
        f"The outcome's mean ({mean:.4g}) is large against its spread ({spread:.4g}), so Horvitz-Thompson "
        'estimates and splits are mostly noise. Use estimator="hajek", or centre the outcome.'
    ]


def doubt_clusters(clusters: int) -> list[str]:
    if clusters >= _FEW_CLUSTERS:
        return []
    return [
        f"Very few clusters ({clusters}) are left for estimation, so intervals may be too narrow. Lower "
        "discovery_fraction, or define groups beforehand and use estimate_effects on all clusters."
    ]


def doubt_sample(sample: Sample, estimator: Estimator, variance: Variance) -> list[str]:
    check, doubts = design_check(sample, pairs=variance == "pairwise"), []
    if not check["passed"].all():
        cells = "; ".join(
            f"in cell {cell} the weights sum to {ratio:.2f} times the units (z = {z:.1f})"
            for cell, ratio, z, passed in zip(
                check["cell"], check["weight_ratio"], check["z"], check["passed"], strict=True
            )
            if not passed
        )
        mend = (
            'Horvitz-Thompson estimates can then be far off, even in sign. Check the design, or use estimator="hajek"'
            if estimator == "ht"
            else "This estimator withstands that better than Horvitz-Thompson, but check the design"
        )
        doubts.append(
            f"The design check fails: {cells}. The declared design is unlikely to have produced these data. {mend}."
        )
    slots = sample.cells + 1
    heaviest = sample.inverse.new_zeros(slots).scatter_reduce_(
        0, sample.cell.long(), sample.inverse, "amax"
    )
    shares = (heaviest / sum_by(sample.inverse, sample.cell, slots)).tolist()
    for cell, n, effective_n, share in zip(
        check["cell"], check["n"], check["effective_n"], shares, strict=False
    ):
        if not (n >= 10 and effective_n < n / 4 and share > 0.05) and not (
            n >= 20 and share > 0.25
        ):
            continue
        doubts.append(
            f"A few weights dominate cell {cell}: its {n:,} units count as {effective_n:.0f}, and one "
            f"carries {share:.0%} of the weight. Choose an exposure whose levels are all likely for "
            "well-connected units, such as Exposure(0.5, share=True)."
        )
    return doubts + doubt_outcome(sample.outcome, estimator)
