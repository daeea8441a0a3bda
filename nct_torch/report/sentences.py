"""Plain sentences on an experiment and its effects, for any model's findings."""

import math
import numbers
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from nct_torch.data.experiment import Experiment
from nct_torch.estimation.network_effects import NetworkEffect
from nct_torch.estimation.registry import as_effect
from nct_torch.estimation.rollouts import Rollout
from nct_torch.inputs.schema import Schema
from nct_torch.report.findings import headline
from nct_torch.report.words import capital, count, format_number, listing, lower_first, percent

FEW_CLUSTERS = 10

_UNNAMED = "the outcome"
_PLAINER = {  # words in a warning's headline, and the verdict's for them
    "The design check fails": "the data do not fit the declared randomisation",
    "is large against its spread": "the estimator is too noisy for an outcome so far from 0",
}
_MEANINGS = {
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
_COUNTED = {
    "neighbours": "a unit's neighbours",
    "two_hops": "the units within two steps of it",
    "cluster": "the others in a unit's cluster",
}
_SUMMED = {
    "edge_weights": "the weight of a unit's ties to treated units",
    "inverse_distance": "the sum of 1 / distance to treated units",
}


def cell_words(cell: tuple[int, int], levels: int) -> tuple[str, str]:
    """Own treatment and exposure, for an exposure with this many levels."""
    own, level = cell
    exposure = ("not exposed", "exposed")[level] if levels <= 2 else f"exposure level {level}"
    return ("untreated", "treated")[own], exposure


def _rollout_meaning(rollout: Rollout) -> str:
    if rollout.own is not None and rollout.own[0] != rollout.own[1]:
        one, other = (("untreated", "treated")[own] for own in rollout.own)
        return (
            f"being {one} while others are treated with probability {_chance(rollout.p)}, against "
            f"{other} with {_chance(rollout.baseline)}"
        )
    change = f"with probability {_chance(rollout.p)} rather than {_chance(rollout.baseline)}"
    if rollout.own is None:
        return f"treating each unit {change}"
    return f"treating others {change}, while {('not treated', 'treated')[rollout.own[0]]}"


def _chance(p: Any) -> str:
    if isinstance(p, numbers.Real):
        return f"{float(p):.4g}"
    return p if isinstance(p, str) else "as given"


def meaning(name: str) -> str:
    """What an effect is the effect of; empty if its name says all that is known."""
    if name in _MEANINGS:
        return _MEANINGS[name]
    effect = as_effect(name)
    if isinstance(effect, Rollout):
        return _rollout_meaning(effect)
    cells = [" at ".join(cell_words(cell, 3)) for cell in effect.cells]
    return f"being {', against '.join(cells)}" if cells else ""


def needs_exposure(names: Iterable[str]) -> bool:
    """Whether any of these effects rests on the exposure mapping."""
    return not all(isinstance(as_effect(name), NetworkEffect) for name in names)


def definitions(names: Mapping[str, str]) -> list[str]:
    """For a table's notes, a sentence on each effect, from its name and label."""
    return [
        f"{_subject(effect, label)}: the effect of {meaning(effect)}."
        for effect, label in names.items()
        if meaning(effect)
    ]


def _subject(effect: str, label: str) -> str:
    return capital(label) if label == effect else label


def exposure_sentence(experiment: Experiment) -> str:
    exposure = experiment.exposure
    over = "cluster" if experiment.study.network.complete else exposure.over
    cuts = [percent(cut) if exposure.share else f"{cut:g}" for cut in exposure.cuts]
    if over in _SUMMED:
        greatest = " of its greatest value" if exposure.share else ""
        condition = f"{_SUMMED[over]} reaches {listing(cuts)}{greatest}"
    else:
        verb = "is" if cuts == ["1"] else "are"
        condition = f"at least {listing(cuts)} of {_COUNTED[over]} {verb} treated"
    if len(cuts) == 1:
        return f"Exposed means that {condition}."
    return f"Exposure levels {listing(range(1, len(cuts) + 1))} start when {condition}."


def _who_counts(experiment: Experiment, units: int) -> str:
    if units == int((~experiment.outcome.isnan()).sum()):
        return ": those with an outcome"
    if units != int(experiment.eligible.sum()):
        return ""
    if experiment.study.min_probability or len(experiment.required_cells) < len(experiment.cells):
        return ": those with an outcome who had a fair chance of every required cell"
    return ": those with an outcome who could have been treated or not, and exposed or not"


def whom(experiment: Experiment, units: int) -> str:
    """Population results describe that rest on this many units, with the experiment's own notes."""
    clusters = count(len(experiment.clusters), "cluster")
    if units >= len(experiment):
        sample = f"all {count(units, 'unit')}, in {clusters}"
    else:
        sample = f"{units:,} of the {len(experiment):,} units, in {clusters}"
        sample += _who_counts(experiment, units)
    return " ".join([f"The results describe {sample}.", *experiment.notes])


def outcome_name(schema: Schema) -> str:
    """The outcome within a sentence. A label with punctuation of its own is put in quotes."""
    label = schema.outcome_label
    if label == "outcome":
        return _UNNAMED
    return f'"{label}"' if re.search("[,:;=?]", label) else label


def outcome_range(experiment: Experiment) -> str:
    values = experiment.outcome[~experiment.outcome.isnan()]
    name = outcome_name(experiment.study.schema)
    subject = capital(name) if name == _UNNAMED else f"The outcome, {name},"
    low, high = (f"{end:z,.0f}" if abs(end) >= 1000 else f"{end:z.4g}" for end in values.aminmax())
    return f"{subject} runs from {low} to {high}."


def average_effect(
    row: Any, label: str, outcome: str, level: float, decimals: int, *, doubted: bool
) -> str:
    """One row of a table of effects. An estimate that is `doubted` is not stated as a fact."""
    subject = _subject(row.effect, label)
    if explained := meaning(row.effect):
        subject += f" ({explained})"
    if math.isnan(row.estimate):
        return f"{subject} has no estimate: {row.note}."
    estimate = format_number(row.estimate, decimals)
    if math.isnan(row.ci_low):
        return f"{subject} is estimated at {estimate} on average, with {row.note or 'no interval'}."
    ends = (format_number(end, decimals) for end in (row.ci_low, row.ci_high))
    interval = f"({percent(level)} interval {' to '.join(ends)})"
    if doubted:
        return f"{subject} is estimated at {estimate} on average {interval}."
    if row.ci_low <= 0 <= row.ci_high:
        return f"{subject} has no clear average effect on {outcome}: {estimate} {interval}."
    verb = "raises" if row.estimate > 0 else "changes"
    return f"{subject} {verb} {outcome} by {estimate} on average {interval}."


def doubted_verdict(warnings: Sequence[str]) -> str:
    """The verdict of any result that has warnings."""
    first = headline(warnings[0])
    first = next((plain for words, plain in _PLAINER.items() if words in first), first)
    return f"These results are in doubt: {lower_first(first)}."


def left_out(experiment: Experiment) -> list[str]:
    """Cautions on the data that were dropped, where that can bias the estimates."""
    cautions = []
    dropped = experiment.dropped
    ties = [
        f"{dropped[f'edges {reason}']:,} {reason}"
        for reason in ("to unknown units", "across clusters")
        if f"edges {reason}" in dropped
    ]
    if ties:
        cautions.append(
            f"Some ties were dropped: {listing(ties)}. Units that count as not exposed may be "
            "exposed through them."
        )
    if missing := dropped.get("units with no outcome"):
        cautions.append(
            f"The outcome is missing for {count(missing, 'unit')}, which biases the estimates if "
            "the treatment decides whose is missing."
        )
    return cautions


def few_clusters(clusters: int, warnings: Sequence[str]) -> list[str]:
    """A caution if estimates rest on few clusters and no warning says so."""
    if clusters >= FEW_CLUSTERS or any("few clusters" in warning for warning in warnings):
        return []
    return [
        f"The estimates rest on only {count(clusters, 'cluster')}, so intervals and p-values may "
        "claim more precision than there is."
    ]
