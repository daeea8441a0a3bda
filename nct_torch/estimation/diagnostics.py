"""The warnings that an analysis gives about its data. Each one says what to do."""

import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from nct_torch.data.design_check import DesignCheck, design_check_by_replicate
from nct_torch.data.sample import Sample
from nct_torch.design.exposure import AssignedArm
from nct_torch.design.sampled import declared
from nct_torch.design.two_stage import TwoStageLaw
from nct_torch.errors import Finding, unique_findings
from nct_torch.estimation.attrition import attrition_findings
from nct_torch.estimation.effect import Effect, EffectSet
from nct_torch.estimation.estimates import Note
from nct_torch.estimation.estimators import Estimator
from nct_torch.kernels.tensors import take

# If the outcome's mean is this many standard deviations from 0, the Horvitz-Thompson estimator has
# five times the variance of the Hájek estimator.
_LARGE_MEAN = 2.0
_FEW_CLUSTERS = 5
# A cell probability below this is rare. In simulations, leaving out the units that have such a cell
# restored the coverage of the intervals.
RARE_PROBABILITY = 0.01
# A part of the population is "unseen" in a cell if fewer than this many of its units are expected
# there. A warning is given if that part is more than `_UNSEEN_SHARE` of the population.
_UNSEEN_UNITS = 3.0
_UNSEEN_SHARE = 0.01
_MANY_ZEROS = 15  # Warn if a unit has, on average, more zero joint probabilities π_ij than this.
_COMMON_SHARE = 0.05  # A batch warns of a problem if at least this share of its replicates have it.
_NEARLY_CERTAIN = 0.99  # An exposure hardly varies if one level has at least this probability.
FAR_SHARE = 0.1  # Warn if a rollout's effective sample size is below this share of the units.


def analysis_findings(
    effects: EffectSet, estimator: type[Estimator], has_pairs: bool
) -> list[Finding]:
    """Return all reasons to doubt estimates of these effects in one experiment.

    `has_pairs` says whether the pairs of units with dependent cells have already been listed.
    """
    check = check_weights(effects, has_pairs)
    of_draw = [] if check is None else weight_findings(check, 0, estimator)
    of_draw += attrition_findings(effects.sample)
    return unique_findings(of_draw + sample_findings(effects, estimator, has_pairs))


def sample_findings(
    effects: EffectSet, estimator: type[Estimator], has_pairs: bool
) -> list[Finding]:
    """Return the warnings that apply to all replicates of a sample alike."""
    sample = effects.sample
    findings = [finding for effect in effects.effects for finding in effect.warnings(sample)]
    if effects.weighs_cells:
        findings += constant_exposure_findings(sample)
    if sample.population == "eligible":
        findings += (loose_bound(sample) if has_pairs else []) + rare_cells(sample)
    return findings + far_from_design(effects) + large_outcome(sample.outcome, estimator)


def check_weights(effects: EffectSet, has_pairs: bool) -> DesignCheck | None:
    """Check in each replicate that every cell's weights 1 / π sum to about the number of units.

    Return None if treatments are independent and no effect uses cells. Such effects have their own
    check of the design.
    """
    if not effects.weighs_cells and effects.sample.study.law.independent:
        return None
    sample = effects.sample
    if sample.population == "positive_weight":
        sample = sample.for_population("with_outcome")
    check = sample.reuse(
        ("design check", has_pairs), [], lambda: design_check_by_replicate(sample, pairs=has_pairs)
    )
    if sample.population == "eligible":
        return check
    # Other populations are not used for contrasts, so turn off the warning about dominant weights.
    return dataclasses.replace(check, largest_share=np.zeros_like(check.largest_share))


def weight_findings(
    check: DesignCheck, replicate: int, estimator: type[Estimator]
) -> list[Finding]:
    """Return the warnings about the observed weights 1 / π in one replicate."""
    return failed_design_check(check, replicate, estimator) + dominant_weights(check, replicate)


def batch_weight_findings(check: DesignCheck, estimator: type[Estimator]) -> list[Finding]:
    """Warn of each problem with the weights that occurs in too many replicates to be chance."""
    findings = []
    for code, has_it in (("design_check", ~check.passed), ("dominant_weights", _dominated(check))):
        replicates = np.flatnonzero(has_it.any(1))
        if len(replicates) >= _COMMON_SHARE * len(has_it):
            first = int(replicates[0])
            example = next(f for f in weight_findings(check, first, estimator) if f.code == code)
            headline = (
                f"{example.headline}, in replicate {first}; {len(replicates):,} of "
                f"{len(has_it):,} replicates have this problem"
            )
            findings.append(Finding(code, headline, example.detail))
    return findings


def large_outcome(outcome: Tensor, estimator: type[Estimator]) -> list[Finding]:
    """Warn if a large mean outcome makes Horvitz-Thompson noisy. Other estimators are immune."""
    if estimator.depends_on_group or len(outcome) < 2:
        return []
    spread, mean = torch.stack(torch.std_mean(outcome)).tolist()
    if not abs(mean) > _LARGE_MEAN * spread:
        return []
    headline = (
        f"The outcome's mean ({mean:.4g}) is large against its spread ({spread:.4g}), so "
        "Horvitz-Thompson estimates and splits are mostly noise"
    )
    return [Finding("large_outcome", headline, 'Use estimator="hajek", or centre the outcome.')]


def few_clusters(n_clusters: int, *, held_out: bool = True) -> list[Finding]:
    """Warn if the estimates rest on very few clusters."""
    if n_clusters >= _FEW_CLUSTERS:
        return []
    headline = (
        f"Very few clusters ({n_clusters}) are {'left' if held_out else 'available'} for "
        "estimation, so intervals may be too narrow"
    )
    detail = "`nct.randomization_test` gives exact p-values with any number of clusters."
    if held_out:
        detail = (
            "Lower `discovery_fraction`, or define groups beforehand and use "
            "`nct.estimate_effects` on all clusters."
        )
    return [Finding("few_clusters", headline, detail)]


def failed_design_check(
    check: DesignCheck, replicate: int, estimator: type[Estimator]
) -> list[Finding]:
    """Warn if the weights in some cell are far from what the declared design implies."""
    if check.passed[replicate].all():
        return []
    columns = (
        check.cells,
        check.weight_ratio[replicate],
        check.z[replicate],
        check.passed[replicate],
    )
    cells = "; ".join(
        f"in cell {cell} the weights sum to {ratio:.2f} times the units (z = {z:.1f})"
        for cell, ratio, z, passed in zip(*columns, strict=True)
        if not passed
    )
    advice = "This estimator withstands that better than Horvitz-Thompson, but check the design"
    if not estimator.depends_on_group:
        advice = (
            "Horvitz-Thompson estimates can then be far off, even in sign. Check the design "
            'first: estimator="hajek" withstands a wrong one better, but may still be biased'
        )
    detail = f"The declared design is unlikely to have produced these data. {advice}."
    return [Finding("design_check", f"The design check fails: {cells}", detail)]


def _dominated(check: DesignCheck) -> np.ndarray:
    n, share = check.n, check.largest_share
    return (n >= 10) & (check.effective_n < n / 4) & (share > 0.05) | (n >= 20) & (share > 0.25)


def dominant_weights(check: DesignCheck, replicate: int) -> list[Finding]:
    """Warn of each cell in which a few units carry much of the weight."""
    tables = check.n, check.effective_n, check.largest_share, _dominated(check)
    columns = check.cells, *(table[replicate] for table in tables)
    return [
        Finding(
            "dominant_weights",
            f"A few weights dominate cell {cell}: its {n:,} units count as {effective_n:.0f}, and "
            f"one carries {share:.0%} of the weight",
            "Choose an exposure whose levels are all likely for well-connected units, such as "
            "Exposure(0.5, share=True).",
            str(cell),
        )
        for cell, n, effective_n, share, is_dominated in zip(*columns, strict=True)
        if is_dominated
    ]


def loose_bound(sample: Sample) -> list[Finding]:
    """Warn if many joint probabilities π_ij are 0, as each inflates the pairwise variance."""
    if sample.study.law.independent:
        return []
    pairs = sample.pairs
    n_zeros = pairs.kinds.excluded[..., sample.probabilities.required].any(2).sum(1)
    if take(n_zeros, pairs.kind).sum() <= _MANY_ZEROS * len(sample.unit):
        return []
    headline = (
        "Under this design a unit's cell rules out cells for many others in its cluster, so the "
        "pairwise variance is a very loose bound"
    )
    return [Finding("loose_bound", headline, 'variance="cluster" gives far narrower intervals.')]


def constant_exposure_findings(sample: Sample) -> list[Finding]:
    """Warn if the design leaves nearly every unit at the same exposure level in nearly every draw.

    There is no warning if all of the user's `required_cells` have the same exposure level.
    """
    study, probabilities = sample.study, sample.probabilities
    wants_one_level = len({level for _, level in study.required_cells or ()}) == 1
    if isinstance(study.exposure, AssignedArm) or (
        wants_one_level and sample.population == "eligible"
    ):
        return []
    by_level = probabilities.log_probability.exp().unflatten(1, (2, -1)).sum(1)
    n_of_type = sample.n_of_type.double()
    certainty = float(n_of_type @ by_level.amax(1) / n_of_type.sum())
    if not certainty >= _NEARLY_CERTAIN:
        return []
    remedy = "Choose cuts that the design often crosses, such as Exposure(0.5, share=True)"
    if isinstance(declared(study.law), TwoStageLaw):
        remedy += ", or give each cluster's arm in `assigned`"
    detail = (
        f"Under {study.exposure!r}, a unit is at its most likely exposure level in "
        f"{certainty:.1%} of draws. Spillovers and rollouts therefore miss nearly all of the "
        f"effect of treating other units. {remedy}."
    )
    return [Finding("constant_exposure", "The exposure hardly varies", detail)]


def rare_cells(sample: Sample) -> list[Finding]:
    """Warn if a part of the population will probably have no unit in some required cell.

    The check uses only the design, because a variance estimate cannot reveal unobserved units.
    """
    probabilities = sample.probabilities
    smallest, order = probabilities.log_smallest.exp().sort()
    n_units = take(sample.n_of_type, order).double() / (len(sample.replicate_bounds) - 1)
    n_rare = n_units * (smallest < RARE_PROBABILITY * (1 - 1e-9))
    # Count the units, rarest first, until `_UNSEEN_UNITS` of them are expected to be observed.
    expected = n_rare * smallest
    still_expected = (_UNSEEN_UNITS - (expected.cumsum(0) - expected)).clamp(min=0)
    n_unseen = torch.minimum(n_rare, still_expected / smallest.clamp(min=1e-300)).sum()
    unseen_share, rare_share = (torch.stack([n_unseen, n_rare.sum()]) / n_units.sum()).tolist()
    if not unseen_share > _UNSEEN_SHARE:
        return []
    headline = (
        f"For {rare_share:.0%} of the eligible units some cell is possible but almost never seen "
        f"(its probability is below {RARE_PROBABILITY}), so intervals can cover far less than they "
        "state"
    )
    detail = "Choose another exposure."
    if rare_share < 1:
        detail = (
            f"Try min_probability={RARE_PROBABILITY}, which keeps {1 - rare_share:.0%} of them, or "
            "choose another exposure."
        )
    return [Finding("rare_cells", headline, detail)]


def effective_sizes(effects: EffectSet) -> Tensor:
    """Return each effect's effective sample size (Σ w)² / Σ w². Source: Kish (1965).

    A unit's weight w is |a_i(c_i)| / π_i, where a_i(c_i) is the effect's coefficient on the unit's
    observed cell. Both sums are replaced by their expectations under the design.
    """
    probabilities, unit = effects.sample.probabilities, effects.sample.unit
    a = take(effects.weights[:, :-1], unit)
    inverse = take(probabilities.inverse_probability[:, :-1].T, take(probabilities.unit_type, unit))
    return a.abs().sum((1, 2)).square() / (a.square() * inverse).sum((1, 2))


def far_from_design(effects: EffectSet) -> list[Finding]:
    """Warn of each rollout whose effective sample size is a small share of the units."""
    if effects.same_for_all_units:
        return []
    n_replicates = len(effects.sample.replicate_bounds) - 1
    n_units = len(effects.sample.unit) // n_replicates
    sizes = (effective_sizes(effects) / n_replicates).tolist()
    return [
        Finding(
            "far_from_design",
            f"{effect} is far from what the experiment tried: its effective sample size is "
            f"{size:,.0f}, of {n_units:,} units, so its interval may cover less than it states",
            "Compare probabilities nearer to the design's.",
            str(effect),
        )
        for effect, size in zip(effects.effects, sizes, strict=True)
        if not effect.cells and size < FAR_SHARE * n_units
    ]


def note_findings(effects: Sequence[Effect], notes: Tensor) -> list[Finding]:
    """Warn of weak take-up and of zero-width intervals. `notes` holds each estimate's `Note`."""
    is_weak = (notes == int(Note.WEAK_TAKEUP)).any(0).tolist()
    findings = [
        Finding(
            "weak_takeup",
            f"Assignment hardly moves take-up, so {effect} is unreliable",
            "The effect on take-up is less than 3.2 standard errors from 0 (F is below 10). Read "
            "the interval, which may be unbounded, and not the estimate.",
            str(effect),
        )
        for effect in itertools.compress(effects, is_weak)
    ]
    if (notes == int(Note.NO_SPREAD)).any():
        headline = "Some intervals have a width of 0, because the outcomes there do not vary"
        detail = "Do not trust those intervals. A rare outcome needs larger groups."
        findings.append(Finding("no_spread", headline, detail))
    return findings
