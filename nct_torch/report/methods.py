"""A methods paragraph to paste into a paper and edit, with the works that it cites."""

import numbers
from collections.abc import Iterable, Sequence
from typing import Any

from nct_torch._version import __version__
from nct_torch.data.experiment import Experiment
from nct_torch.design.bernoulli import Bernoulli
from nct_torch.design.complete import Complete
from nct_torch.design.multi_arm import MultiArm
from nct_torch.design.two_stage import TwoStage
from nct_torch.estimation.registry import ESTIMATORS, as_effect
from nct_torch.estimation.rollouts import Rollout
from nct_torch.report.findings import headline
from nct_torch.report.sentences import exposure_sentence, meaning, needs_exposure
from nct_torch.report.words import count, listing, lower_first

# A work is listed when its key, which is how a sentence cites it, is in the paragraph.
REFERENCES = {
    "Aronow and Samii 2017": (
        "Aronow, P. M. and Samii, C. (2017). Estimating average causal effects under general "
        "interference, with application to a social network experiment. The Annals of Applied "
        "Statistics 11(4), 1912–1947."
    ),
    "Athey and Imbens 2016": (
        "Athey, S. and Imbens, G. (2016). Recursive partitioning for heterogeneous causal "
        "effects. Proceedings of the National Academy of Sciences 113(27), 7353–7360."
    ),
    "Bargagli-Stoffi, Tortù and Forastiere 2025": (
        "Bargagli-Stoffi, F. J., Tortù, C. and Forastiere, L. (2025). Heterogeneous treatment and "
        "spillover effects under clustered network interference. The Annals of Applied Statistics "
        "19(1)."
    ),
    "Hu, Li and Wager 2022": (
        "Hu, Y., Li, S. and Wager, S. (2022). Average direct and indirect causal effects under "
        "interference. Biometrika 109(4), 1165–1172."
    ),
    "Hudgens and Halloran 2008": (
        "Hudgens, M. G. and Halloran, M. E. (2008). Toward causal inference with interference. "
        "Journal of the American Statistical Association 103(482), 832–842."
    ),
}
_ESTIMATORS = {
    "hajek": "the Hájek estimator",
    "adjusted": "the Horvitz-Thompson estimator augmented with a model of the outcome that was "
    "fitted on other clusters",
}
_VARIANCES = {
    "pairwise": "Standard errors allow for every pair of dependent units (Aronow and Samii 2017).",
    "cluster": "Standard errors are cluster-robust, and intervals use Student's t distribution.",
}


def _numbers(values: Iterable[float]) -> str:
    return listing([f"{value:.4g}" for value in values])


def _complete(design: Complete) -> str:
    place = "cluster" if design.strata is None else "stratum of each cluster"
    if isinstance(design.strata, str):
        place += f" (by {design.strata})"
    if not isinstance(design.treated, numbers.Real):
        return f"A fixed number of units in each {place} was drawn at random for treatment"
    treated = float(design.treated)
    amount = f"{100 * treated:.4g}% of the units" if treated < 1 else count(int(treated), "unit")
    return f"In each {place}, treatment went to {amount}, drawn at random"


def _two_stage(design: TwoStage) -> str:
    among = design.among
    units = "its units" if among is None else "its units that qualified"
    if isinstance(among, str):
        units += f" ({among})"
    within = {
        "bernoulli": f"each of {units} was then treated independently with that probability",
        "complete": f"that share of {units} was then drawn at random for treatment",
    }
    return (
        f"Each cluster drew one of the saturations {_numbers(design.saturations)}, with "
        f"probabilities {_numbers(design.probabilities)}, and {within[design.within]}"
    )


def design_sentence(design: Any) -> str:
    if isinstance(design, Bernoulli):
        chance = "its own known probability"
        if isinstance(design.p, numbers.Real):
            chance = f"probability {float(design.p):.4g}"
        return f"Each unit was treated independently with {chance}."
    if isinstance(design, Complete):
        return f"{_complete(design)}."
    if isinstance(design, TwoStage):
        return f"{_two_stage(design)}."
    if isinstance(design, MultiArm):
        return (
            f"Each unit independently drew one of the arms {listing(list(design.probabilities))}, "
            f"with probabilities {_numbers(design.probabilities.values())}. We count "
            f"{listing(design.treated)} as treated, {listing(design.control)} as untreated, and "
            f"{listing(design.exposing)} as exposing others."
        )
    return "Treatment followed a known design, which we represent by repeated draws from it."


def experiment_sentences(experiment: Experiment, effects: Iterable[str]) -> list[str]:
    """The data, the design and, if the effects need it, the exposure."""
    size = f"{count(len(experiment), 'unit')} in {count(len(experiment.clusters), 'cluster')}"
    sentences = [
        f"The experiment has {size}.",
        *experiment.notes,
        design_sentence(experiment.design),
    ]
    if needs_exposure(effects):
        found = "computed exactly" if experiment.exact else "simulated from the design"
        sentences.append(exposure_sentence(experiment))
        sentences.append(f"Each unit's probabilities of treatment and exposure were {found}.")
    return sentences


def estimator_sentences(effects: Sequence[str], estimator: str, variance: str) -> list[str]:
    """What was estimated and how. `estimator` and `variance` are spelt as the options are."""
    described = [f"{name} ({meaning(name)})" if meaning(name) else name for name in effects]
    noun = "effect" if len(effects) == 1 else "effects"
    method = _ESTIMATORS.get(estimator, f"the {ESTIMATORS[estimator].label} estimator")
    sentences = [f"We estimated the {noun} {listing(described)} with {method}."]
    if needs_exposure(effects):
        sentences.append(_VARIANCES[variance])
    if unmapped := [name for name in effects if not needs_exposure([name])]:
        sentences.append(
            f"For {listing(unmapped)}, no exposure mapping is assumed (Hu, Li and Wager 2022), and "
            "standard errors are cluster-robust."
        )
    if any(isinstance(as_effect(name), Rollout) for name in effects):
        sentences.append(
            "A rollout compares two probabilities of treatment (Hudgens and Halloran 2008)."
        )
    return sentences


def closing_sentences(seed: int, warnings: Sequence[str]) -> list[str]:
    sentences = [f"We used nct-torch {__version__} with the seed {seed}."]
    if warnings:
        problems = (lower_first(headline(warning)) for warning in warnings)
        sentences.append(f"The software warned that {'; and that '.join(problems)}.")
    return sentences


def with_references(sentences: Sequence[str]) -> list[str]:
    """The paragraph, then each work that it cites."""
    text = " ".join(sentences)
    return [text, *(work for key, work in sorted(REFERENCES.items()) if key in text)]
