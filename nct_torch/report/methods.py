"""Describe an experiment, its effects and their estimators in words.

These sentences appear in the findings, in the notes of tables, and in the methods paragraph that
users paste into a paper.
"""

import numbers
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from nct_torch.data.experiment import Experiment
from nct_torch.design.bernoulli import Bernoulli, MultiArm
from nct_torch.design.complete import Complete
from nct_torch.design.two_stage import TwoStage
from nct_torch.estimation.network_effects import NetworkEffect
from nct_torch.estimation.registry import ESTIMATORS, as_effect
from nct_torch.estimation.rollouts import Rollout
from nct_torch.estimation.takeup import Complier, Takeup
from nct_torch.inputs.schema import Schema
from nct_torch.report.words import count, join_words, one_line, percent, upper_first

# Each key is the citation as a sentence writes it, and each value is the full reference.
REFERENCES = {
    "Andrews, Kitagawa and McCloskey 2024": (
        "Andrews, I., Kitagawa, T. and McCloskey, A. (2024). Inference on winners. The Quarterly "
        "Journal of Economics 139(1), 305–358."
    ),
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
    "Imai, Jiang and Malani 2021": (
        "Imai, K., Jiang, Z. and Malani, A. (2021). Causal inference with interference and "
        "noncompliance in two-stage randomized experiments. Journal of the American Statistical "
        "Association 116(534), 632–644."
    ),
    "Neufeld, Gao and Witten 2022": (
        "Neufeld, A. C., Gao, L. L. and Witten, D. M. (2022). Tree-Values: selective inference for "
        "regression trees. Journal of Machine Learning Research 23(305), 1–43."
    ),
    "Nie and Wager 2021": (
        "Nie, X. and Wager, S. (2021). Quasi-oracle estimation of heterogeneous treatment effects. "
        "Biometrika 108(2), 299–319."
    ),
}
# Each phrase completes "the effect of ...".
_EFFECT_MEANINGS = {
    "treatment": "being treated, while not exposed",
    "spillover": "being exposed, while not treated",
    "treatment_exposed": "being treated, while exposed",
    "spillover_treated": "being exposed, while treated",
    "total": "being both treated and exposed",
    "direct": "being treated, whatever the exposure",
    "received": "treating a neighbour, summed over a unit's neighbours",
    "sent": "treating a unit, summed over those who named it",
    "net": "treating a unit, summed over itself and those who named it",
}
# Phrases for each value of the exposure mapping's option `over`. The first dictionary is for
# mappings that count treated units, and the second for mappings that add up edge weights.
_COUNTED_UNITS = {
    "neighbours": "a unit's neighbours",
    "two_hops": "the units within two steps of it",
    "cluster": "the others in a unit's cluster",
}
_SUMMED_WEIGHTS = {
    "edge_weights": "the weight of a unit's ties to treated units",
    "inverse_distance": "the sum of 1 / distance to treated units",
}
_ESTIMATOR_PHRASES = {
    "adjusted": "the Horvitz-Thompson estimator augmented with a model of the outcome that was "
    "fitted on other clusters",
}
VARIANCE_SENTENCES = {
    "pairwise": "Standard errors allow for every pair of dependent units (Aronow and Samii 2017).",
    "cluster": "Standard errors are cluster-robust, and intervals use Student's t distribution.",
}
_UNNAMED_OUTCOME = "the outcome"
COMPLIER_ASSUMPTIONS = (
    "Compliers take the treatment up only if they are assigned to it. Their effect assumes that "
    "assignment never lowers take-up, and that a unit's assignment changes its outcome only "
    "through its own take-up. The other effects are those of assignment."
)


def estimator_in_print(name: str) -> str:
    """Return an estimator's name as it is printed at the start of a sentence, such as "Hájek"."""
    return upper_first(ESTIMATORS[name].label).replace("Hajek", "Hájek")


def outcome_name(schema: Schema) -> str:
    """Return the outcome's label for use inside a sentence, in quotes if it has punctuation."""
    label = schema.outcome_label
    if label == "outcome":
        return _UNNAMED_OUTCOME
    return f'"{label}"' if re.search("[,:;=?]", label) else label


def outcome_range(experiment: Experiment) -> str:
    values = experiment.outcome[~experiment.outcome.isnan()]
    name = outcome_name(experiment.study.schema)
    subject = upper_first(name) if name == _UNNAMED_OUTCOME else f"The outcome, {name},"
    low, high = (f"{end:z,.0f}" if abs(end) >= 1000 else f"{end:z.4g}" for end in values.aminmax())
    return f"{subject} runs from {low} to {high}."


def effect_labels(schema: Schema, effects: Iterable[Any]) -> dict[str, str]:
    return {str(effect): one_line(schema.label(effect)) for effect in effects}


def is_on_takeup(effect: str) -> bool:
    """Return whether this is an effect on take-up, rather than on the outcome."""
    return isinstance(as_effect(effect), Takeup)


def is_for_compliers(effect: str) -> bool:
    return isinstance(as_effect(effect), Complier)


def underlying_contrast(effect: str) -> str:
    """Return X for an effect of the form takeup(X) or complier(X), and any other name as it is."""
    parsed = as_effect(effect)
    return str(parsed.contrast) if isinstance(parsed, Takeup | Complier) else effect


def cell_words(cell: tuple[int, int], n_levels: int, schema: Schema) -> tuple[str, str]:
    """Describe a cell by two phrases, such as ("treated", "not exposed")."""
    treated, level = cell
    exposure = ("not exposed", "exposed")[level] if n_levels <= 2 else f"exposure level {level}"
    if saturations := schema.arm_saturations:
        exposure = f"{100 * saturations[level]:.4g}% arm"
    return ("untreated", "treated")[treated], exposure


def control_units(schema: Schema) -> str:
    """Return the phrase for the units in the cell (0, 0)."""
    if schema.arm_saturations:
        return f"untreated units in the {cell_words((0, 0), 2, schema)[1]}"
    return "units that are neither treated nor exposed"


def _probability_words(probability: Any) -> str:
    if isinstance(probability, numbers.Real):
        return f"{float(probability):.4g}"
    return probability if isinstance(probability, str) else "as given"


def _rollout_meaning(rollout: Rollout) -> str:
    p, baseline = _probability_words(rollout.p), _probability_words(rollout.baseline)
    change = f"with probability {p} rather than {baseline}"
    if rollout.own is None:
        return f"treating each unit {change}"
    if rollout.own[0] == rollout.own[1]:
        return f"treating others {change}, while {('not treated', 'treated')[rollout.own[0]]}"
    first, second = (("untreated", "treated")[treated] for treated in rollout.own)
    return (
        f"being {first} while others are treated with probability {p}, against {second} with "
        f"{baseline}"
    )


def effect_meaning(name: str, schema: Schema) -> str:
    """Return the phrase that completes "the effect of ...", or "" if none is known."""
    if (contrast := underlying_contrast(name)) != name:
        level = as_effect(contrast).cells[0][1]
        exposure = cell_words((0, level), max(level + 1, 2), schema)[1]
        where = f"in the {exposure}" if schema.arm_saturations else f"while {exposure}"
        if is_on_takeup(name):
            return f"being assigned to treatment, {where}"
        return f"taking the treatment up, for compliers {where}"
    effect = as_effect(name)
    if isinstance(effect, Rollout):
        return _rollout_meaning(effect)
    cells = [cell_words(cell, 3, schema) for cell in effect.cells]
    if cells and schema.arm_saturations:
        (treatment, arm), (other_treatment, other_arm) = cells
        if arm == other_arm:
            return f"being {treatment}, in the {arm}"
        if treatment == other_treatment:
            return f"being in the {arm} rather than the {other_arm}, while {treatment}"
        return f"being {treatment} in the {arm}, against {other_treatment} in the {other_arm}"
    general = f"being {', against '.join(map(' at '.join, cells))}" if cells else ""
    return _EFFECT_MEANINGS.get(name, general)


def sentence_subject(effect: str, label: str) -> str:
    """Return an effect's label for the start of a sentence.

    Only built-in one-word names are capitalised, not users' labels or names like treatment_exposed.
    """
    return upper_first(label) if label == effect and label.isalpha() else label


def effect_definitions(labels: Mapping[str, str], schema: Schema) -> list[str]:
    """Return a sentence that defines each effect, for the notes of a table."""
    definitions = [
        f"{sentence_subject(effect, label)}: the effect{' on take-up' * is_on_takeup(effect)} "
        f"of {meaning}."
        for effect, label in labels.items()
        if (meaning := effect_meaning(effect, schema))
    ]
    return definitions + [COMPLIER_ASSUMPTIONS] * any(map(is_for_compliers, labels))


def needs_exposure(effects: Iterable[str]) -> bool:
    """Return whether any of these effects is defined through the exposure mapping."""
    return not all(isinstance(as_effect(name), NetworkEffect) for name in effects)


def exposure_sentence(experiment: Experiment, effects: Iterable[str] = ("spillover",)) -> str:
    """Define "exposed" in a sentence, or return "" if no effect uses the exposure mapping."""
    if not needs_exposure(effects):
        return ""
    if saturations := experiment.study.schema.arm_saturations:
        arms = join_words((f"{100 * share:.4g}%" for share in saturations), "or")
        return f"A unit's exposure is its cluster's arm, in which {arms} of the units are treated."
    exposure = experiment.exposure
    over = "cluster" if experiment.study.network.complete else exposure.over
    cuts = [percent(cut) if exposure.share else f"{cut:g}" for cut in exposure.cuts]
    if over in _SUMMED_WEIGHTS:
        of_maximum = " of its greatest value" if exposure.share else ""
        condition = f"{_SUMMED_WEIGHTS[over]} reaches {join_words(cuts)}{of_maximum}"
    else:
        verb = "is" if cuts == ["1"] else "are"
        condition = f"at least {join_words(cuts)} of {_COUNTED_UNITS[over]} {verb} treated"
    if len(cuts) == 1:
        return f"Exposed means that {condition}."
    return f"Exposure levels {join_words(range(1, len(cuts) + 1))} start when {condition}."


def analysed_units(experiment: Experiment, n_units: int) -> str:
    """Return a phrase such as "900 of the 1,000 units, in 10 clusters: those with an outcome"."""
    clusters = count(len(experiment.clusters), "cluster")
    if n_units >= len(experiment):
        return f"all {count(n_units, 'unit')}, in {clusters}"
    phrase = f"{n_units:,} of the {len(experiment):,} units, in {clusters}"
    if n_units == int((~experiment.outcome.isnan()).sum()):
        return f"{phrase}: those with an outcome"
    if n_units != int(experiment.eligible.sum()):
        return phrase
    if experiment.study.min_probability or len(experiment.required_cells) < len(experiment.cells):
        return f"{phrase}: those with an outcome who had a fair chance of every required cell"
    return f"{phrase}: those with an outcome who could have been treated or not, and exposed or not"


def population_sentences(experiment: Experiment, n_units: int) -> list[str]:
    """Return a sentence on which units were analysed, followed by the experiment's notes."""
    return [f"The results describe {analysed_units(experiment, n_units)}.", *experiment.notes]


def _join_numbers(values: Iterable[float]) -> str:
    return join_words(f"{value:.4g}" for value in values)


def _complete_sentence(design: Complete) -> str:
    block = "cluster" if design.strata is None else "stratum of each cluster"
    if isinstance(design.strata, str):
        block += f" (by {design.strata})"
    if not isinstance(design.treated, numbers.Real):
        return f"A fixed number of units in each {block} was drawn at random for treatment."
    treated = float(design.treated)
    amount = f"{100 * treated:.4g}% of the units" if treated < 1 else count(int(treated), "unit")
    return f"In each {block}, treatment went to {amount}, drawn at random."


def _two_stage_sentence(design: TwoStage) -> str:
    units = "its units" if design.among is None else "its units that qualified"
    if isinstance(design.among, str):
        units += f" ({design.among})"
    second_stage = {
        "bernoulli": f"each of {units} was then treated independently with that probability",
        "complete": f"that share of {units} was then drawn at random for treatment",
    }
    return (
        f"Each cluster drew one of the saturations {_join_numbers(design.saturations)}, with "
        f"probabilities {_join_numbers(design.probabilities)}, and {second_stage[design.within]}."
    )


def design_sentence(design: Any) -> str:
    if isinstance(design, Bernoulli):
        probability = "its own known probability"
        if isinstance(design.p, numbers.Real):
            probability = f"probability {float(design.p):.4g}"
        return f"Each unit was treated independently with {probability}."
    if isinstance(design, Complete):
        return _complete_sentence(design)
    if isinstance(design, TwoStage):
        return _two_stage_sentence(design)
    if isinstance(design, MultiArm):
        return (
            f"Each unit independently drew one of the arms {join_words(design.probabilities)}, "
            f"with probabilities {_join_numbers(design.probabilities.values())}. We count "
            f"{join_words(design.treated)} as treated, {join_words(design.control)} as untreated, "
            f"and {join_words(design.exposing)} as exposing others."
        )
    return "Treatment followed a known design, which we represent by repeated draws from it."


def experiment_sentences(experiment: Experiment, effects: Iterable[str]) -> list[str]:
    """Describe the data, the design and, if any effect depends on it, the exposure mapping."""
    size = f"{count(len(experiment), 'unit')} in {count(len(experiment.clusters), 'cluster')}"
    sentences = [f"The experiment has {size}.", *experiment.notes]
    sentences.append(design_sentence(experiment.design))
    if needs_exposure(effects):
        how = "computed exactly" if experiment.exact else "simulated from the design"
        sentences.append(exposure_sentence(experiment))
        sentences.append(f"Each unit's probabilities of treatment and exposure were {how}.")
    return sentences


def limits_sentence(max_depth: int, min_size: int, cell: str) -> str:
    return (
        f"The tree had a depth of at most {max_depth}, with at least {count(min_size, 'unit')} of "
        f"each {cell} in a leaf."
    )


def covariates_sentence(schema: Schema) -> str:
    return f"The covariates were {join_words(map(schema.label, schema.names)) or 'none'}."


def estimator_sentences(
    effects: Sequence[str], schema: Schema, estimator: str, variance: str
) -> list[str]:
    """Say which effects were estimated, and how. `estimator` and `variance` are option values."""
    described = [
        f"{name} ({meaning})" if (meaning := effect_meaning(name, schema)) else name
        for name in effects
    ]
    noun = "effect" if len(effects) == 1 else "effects"
    method = _ESTIMATOR_PHRASES.get(estimator, f"the {estimator_in_print(estimator)} estimator")
    sentences = [f"We estimated the {noun} {join_words(described)} with {method}."]
    if needs_exposure(effects):
        sentences.append(VARIANCE_SENTENCES[variance])
    if without_exposure := [name for name in effects if not needs_exposure([name])]:
        sentences.append(
            f"For {join_words(without_exposure)}, no exposure mapping is assumed (Hu, Li and "
            "Wager 2022), and standard errors are cluster-robust."
        )
    if any(isinstance(as_effect(name), Rollout) for name in effects):
        sentences.append(
            "A rollout compares two probabilities of treatment (Hudgens and Halloran 2008)."
        )
    if any(map(is_for_compliers, effects)):
        sentences.append(
            "An effect for compliers is the effect on the outcome divided by that on take-up "
            f"(Imai, Jiang and Malani 2021), and has Fieller's interval. {COMPLIER_ASSUMPTIONS}"
        )
    return sentences


def references_for(paragraph: str) -> list[str]:
    """Return the full reference of each work that the paragraph cites, in alphabetical order."""
    return [work for citation, work in sorted(REFERENCES.items()) if citation in paragraph]
