"""The warnings that an analysis raises about its data. Each says what to do."""

from typing import Any

import torch
from torch import Tensor

from nct_torch.data.design_check import design_check
from nct_torch.data.sample import Sample
from nct_torch.estimation.effect import EffectSet
from nct_torch.estimation.estimators import Estimator
from nct_torch.kernels.tensors import sum_by, take

_LARGE_MEAN = 2.0  # in standard deviations: Horvitz-Thompson's variance is then five times Hájek's
_FEW_CLUSTERS = 5
_RARE = 0.01  # the min_probability that restored coverage in our trials
_UNSEEN_UNITS = 3.0  # units expected in a cell: with fewer, a part of the population often has none
_UNSEEN_SHARE = 0.01  # of the population
_MANY_ZEROS = 15  # for each unit, other units with which some joint probability is 0
_FAR = 0.1  # an effective sample size below this share of the units is far from what was tried


def analysis_warnings(effects: EffectSet, estimator: type[Estimator], pairs: bool) -> list[str]:
    """All that is to be doubted in estimating these effects. `pairs` says if they are at hand."""
    sample = effects.sample
    found = [text for effect in effects.effects for text in effect.warnings(sample)]
    if effects.weighs_cells:
        checked = (
            sample.for_population("with_outcome")
            if sample.population == "positive_weight"
            else sample
        )
        check = design_check(checked, pairs=pairs)
        found += failed_design_check(check, estimator)
        if sample.population == "eligible":
            found += dominant_weights(sample, check)
    found += design_warnings(effects, pairs) + large_outcome(sample.outcome, estimator)
    return list(dict.fromkeys(found))


def design_warnings(effects: EffectSet, pairs: bool) -> list[str]:
    """The warnings that follow from the design and the network, whatever was drawn."""
    sample = effects.sample
    if sample.population != "eligible":
        return far_from_design(effects)
    loose = loose_bound(sample) if pairs else []
    return loose + rare_cells(sample) + far_from_design(effects)


def large_outcome(outcome: Tensor, estimator: type[Estimator]) -> list[str]:
    if estimator.by_group or len(outcome) < 2:  # the others take the outcome's level off
        return []
    spread, mean = torch.stack(torch.std_mean(outcome)).tolist()
    if not abs(mean) > _LARGE_MEAN * spread:
        return []
    return [
        f"The outcome's mean ({mean:.4g}) is large against its spread ({spread:.4g}), so "
        'Horvitz-Thompson estimates and splits are mostly noise. Use estimator="hajek", or centre '
        "the outcome."
    ]


def few_clusters(clusters: int) -> list[str]:
    if clusters >= _FEW_CLUSTERS:
        return []
    return [
        f"Very few clusters ({clusters}) are left for estimation, so intervals may be too narrow. "
        "Lower discovery_fraction, or define groups beforehand and use estimate_effects on all "
        "clusters."
    ]


def failed_design_check(check: dict[str, Any], estimator: type[Estimator]) -> list[str]:
    if check["passed"].all():
        return []
    columns = (check[name] for name in ("cell", "weight_ratio", "z", "passed"))
    cells = "; ".join(
        f"in cell {cell} the weights sum to {ratio:.2f} times the units (z = {z:.1f})"
        for cell, ratio, z, passed in zip(*columns, strict=True)
        if not passed
    )
    mend = "This estimator withstands that better than Horvitz-Thompson, but check the design"
    if not estimator.by_group:
        mend = (
            "Horvitz-Thompson estimates can then be far off, even in sign. Check the design "
            'first: estimator="hajek" withstands a wrong one better, but may still be biased'
        )
    return [
        f"The design check fails: {cells}. The declared design is unlikely to have produced these "
        f"data. {mend}."
    ]


def dominant_weights(sample: Sample, check: dict[str, Any]) -> list[str]:
    slots = sample.cells + 1
    heaviest = sample.inverse_probability.new_zeros(slots)
    heaviest.scatter_reduce_(0, sample.cell.long(), sample.inverse_probability, "amax")
    shares = (heaviest / sum_by(sample.inverse_probability, sample.cell, slots))[
        sample.probabilities.required
    ]
    columns = check["cell"], check["n"], check["effective_n"], shares.tolist()
    return [
        f"A few weights dominate cell {cell}: its {n:,} units count as {effective_n:.0f}, and one "
        f"carries {share:.0%} of the weight. Choose an exposure whose levels are all likely for "
        "well-connected units, such as Exposure(0.5, share=True)."
        for cell, n, effective_n, share in zip(*columns, strict=True)
        if (n >= 10 and effective_n < n / 4 and share > 0.05) or (n >= 20 and share > 0.25)
    ]


def loose_bound(sample: Sample) -> list[str]:
    """Each joint probability of 0 adds to the pairwise variance, whether or not it is needed."""
    if sample.study.law.independent:
        return []
    pairs = sample.pairs
    zeros = pairs.kinds.excluded[..., sample.probabilities.required].any(2).sum(1)
    if take(zeros, pairs.kind).sum() <= _MANY_ZEROS * len(sample.unit):
        return []
    return [
        "Under this design a unit's cell rules out cells for many others in its cluster, so the "
        'pairwise variance is a very loose bound. variance="cluster" gives far narrower intervals.'
    ]


def rare_cells(sample: Sample) -> list[str]:
    """Is there a part of the population that a required cell will most likely show nothing of?

    That depends on the design alone. No variance estimate can see what was never drawn.
    """
    probabilities = sample.probabilities
    smallest, order = probabilities.log_smallest.exp().sort()
    of_type = torch.bincount(take(probabilities.unit_type, sample.unit), minlength=len(order))
    units = take(of_type, order).double() / (len(sample.replicate_bounds) - 1)
    rare = units * (smallest < _RARE * (1 - 1e-9))
    expected = rare * smallest
    left = (_UNSEEN_UNITS - (expected.cumsum(0) - expected)).clamp(min=0)
    unseen = torch.minimum(rare, left / smallest.clamp(min=1e-300)).sum()
    unseen_share, rare_share = (torch.stack([unseen, rare.sum()]) / units.sum()).tolist()
    if not unseen_share > _UNSEEN_SHARE:
        return []
    mend = f"Try min_probability={_RARE}, which keeps {1 - rare_share:.0%} of them, or choose"
    return [
        f"For {rare_share:.0%} of the eligible units some cell is possible but almost never seen "
        f"(its probability is below {_RARE}), so intervals can cover far less than they state. "
        f"{mend if rare_share < 1 else 'Choose'} another exposure."
    ]


def effective_sizes(effects: EffectSet) -> Tensor:
    """(effects,) Kish's (Σ w)² / Σ w² for the weights |a_i(c_i)| / π_i, with both sums expected."""
    sample = effects.sample
    a = take(effects.weights[:, :-1], sample.unit)
    inverse = take(
        sample.probabilities.inverse_probability[:, :-1].T,
        take(sample.probabilities.unit_type, sample.unit),
    )
    return a.abs().sum((1, 2)).square() / (a.square() * inverse).sum((1, 2))


def far_from_design(effects: EffectSet) -> list[str]:
    if effects.alike:
        return []
    replicates = len(effects.sample.replicate_bounds) - 1
    units = len(effects.sample.unit) // replicates
    sizes = (effective_sizes(effects) / replicates).tolist()
    return [
        f"{effect} is far from what the experiment tried: its effective sample size is "
        f"{size:,.0f}, of {units:,} units, so its interval may cover less than it states. Compare "
        "probabilities nearer to the design's."
        for effect, size in zip(effects.effects, sizes, strict=True)
        if not effect.cells and size < _FAR * units
    ]
