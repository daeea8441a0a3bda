"""What a rule for whom to treat gains, in a few plain sentences."""

import math
from typing import TYPE_CHECKING, Any

from nct_torch.estimation.estimates import NOTES, Note
from nct_torch.report import sentences
from nct_torch.report.findings import Findings
from nct_torch.report.instructions import share_words
from nct_torch.report.words import format_number, listing, lower_first, percent

if TYPE_CHECKING:
    from nct_torch.report.policy_report import PolicyPresentation

RIVALS = {
    "random": "random allocation",
    "nobody": "treating nobody",
    "most_named": "treating the most named",
}
_UNSPENT = 1e-9  # of the budget; less is rounding


def _figures(shown: "PolicyPresentation", gain: Any) -> str:
    """As in "0.14 (95% interval 0.07 to 0.21)"."""
    estimate, low, high = (
        format_number(value, shown.decimals) for value in (gain.estimate, gain.ci_low, gain.ci_high)
    )
    if math.isnan(gain.ci_low):
        return f"{estimate or 'unknown'}, with no interval"
    return f"{estimate} ({percent(shown.level)} interval {low} to {high})"


def untried(gain: Any) -> bool:
    """Whether a rival other than random allocation needs cells that the experiment hardly saw."""
    return gain.against != "random" and gain.note == NOTES[Note.THIN_CELL]


def _standing(gain: Any) -> str:
    if untried(gain):
        return "cannot be compared with"
    if gain.ci_high < 0:
        return "does worse than"
    return "beats" if gain.ci_low > 0 else "is not shown to beat"


def _against_the_others(shown: "PolicyPresentation") -> str:
    rivals: dict[str, list[str]] = {}
    for name, gain in shown.gains.items():
        if name != "random":
            rivals.setdefault(_standing(gain), []).append(RIVALS[name])
    clauses = [
        f"{standing} {listing(names, 'or' if 'not' in standing else 'and')}"
        for standing, names in rivals.items()
    ]
    return f"It {', and '.join(clauses)}."


def verdict(shown: "PolicyPresentation") -> str:
    """Whether the rule beats random allocation."""
    chances = set(shown.leaves["probability"])
    if chances == {0}:
        return "The rule treats nobody: no group gained on the discovery clusters."
    if len(chances) == 1:
        return "The rule treats all alike, so it is not shown to beat random allocation."
    gain = shown.gains["random"]
    return (
        f"On the held-out clusters, the rule {_standing(gain)} random allocation: its gain per "
        f"unit is {_figures(shown, gain)}."
    )


def _spending(shown: "PolicyPresentation") -> str:
    leaves = shown.leaves
    treated = shown.treated
    spent = leaves["cost_share"] @ leaves["probability"] if shown.costly else treated
    sentence = f"It treats {share_words(treated)} of the units"
    if shown.costly:
        sentence += f", for {share_words(spent)} of what treating all would cost"
    if spent < shown.budget * (1 - _UNSPENT):
        sentence += (
            f". That is under the budget of {share_words(shown.budget)}, because no other group "
            "gained on the discovery clusters"
        )
    return f"{sentence}."


def _cautions(shown: "PolicyPresentation") -> list[str]:
    cautions = [] if shown.known_experiment is None else sentences.left_out(shown.experiment)
    clusters = len(shown.model.estimation_clusters_)
    return cautions + sentences.few_clusters(clusters, shown.provenance.warnings)


def policy_findings(shown: "PolicyPresentation") -> Findings:
    """The rule is an instruction only if it beats random allocation, and nothing is in doubt."""
    warnings = shown.provenance.warnings
    statements = [verdict(shown)]
    if not shown.treated:
        opening = "No group is shown to gain from treatment."
    elif shown.gains["random"].ci_low > 0:
        opening = shown.rule
    else:
        opening = "No rule is shown to beat random allocation."
    if warnings:
        opening = sentences.doubted_verdict(warnings)
    if shown.treated and opening != shown.rule:
        statements.insert(0, f"The best rule found: {lower_first(shown.rule)}")
    if shown.treated:
        statements += [_against_the_others(shown), _spending(shown)]
    statements += [why.replace("every cell", "each arm") for why in shown.result.why_a_root()]
    if shown.known_experiment is not None:
        experiment = shown.experiment
        statements.append(sentences.whom(experiment, int((~experiment.outcome.isnan()).sum())))
    return Findings(opening, statements, warnings, _cautions(shown))
