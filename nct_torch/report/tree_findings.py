"""What a fitted tree found and what to doubt about it, in plain sentences."""

import math
from typing import TYPE_CHECKING

from nct_torch.report import sentences
from nct_torch.report.findings import Findings
from nct_torch.report.words import count, format_number, format_p, listing

if TYPE_CHECKING:
    from nct_torch.report.tree_report import TreePresentation

_ALPHA = 0.05  # for all the effects shown together, by Bonferroni's rule
_LAXEST_TEST = 0.1  # a split_alpha above this hardly tests a split
_LEAST_AGREEMENT = 0.5


def confirmed(shown: "TreePresentation") -> list[str]:
    """The effects that differ between the leaves, on clusters that did not choose them."""
    if not shown.honest:
        return []
    return [name for name, test in shown.tests.items() if test.p_value < _ALPHA / len(shown.tests)]


def _untested(shown: "TreePresentation") -> bool:
    alpha = shown.model.fit_params["split_alpha"]
    return len(shown.leaves) > 1 and (alpha is None or alpha > _LAXEST_TEST)


def _verdict(shown: "TreePresentation") -> str:
    if warnings := shown.provenance.warnings:
        return sentences.doubted_verdict(warnings)
    return f"{shown.nodes.verdict(shown.outcome)} {_subgroups_verdict(shown)}"


def _subgroups_verdict(shown: "TreePresentation") -> str:
    if len(shown.leaves) == 1:
        return "No subgroups were found."
    subgroups = f"{len(shown.leaves)} subgroups"
    if differing := [shown.names[effect] for effect in confirmed(shown)]:
        return f"Held-out clusters confirm that the {subgroups} differ in {listing(differing)}."
    if all(math.isnan(test.p_value) for test in shown.tests.values()):
        return f"The {subgroups} may be noise: whether they differ could not be tested."
    return f"The {subgroups} may be noise: held-out clusters do not confirm that they differ."


def _sample(shown: "TreePresentation") -> list[str]:
    """Population the results describe, and what was measured."""
    nodes = shown.nodes
    estimated = int(nodes.sizes[0])
    units = estimated + (int(shown.view.nodes.n_discovery[0]) if shown.honest else 0)
    found = count(len(shown.model.discovery_clusters_), "cluster")
    clusters = len(shown.model.estimation_clusters_)
    where = count(clusters, "other") if shown.honest else f"all {clusters:,}"
    split = f"The tree was grown on {found}, and estimated on {where}"
    split += f", with {estimated:,} of those units." if shown.honest else "."
    elsewhere = [*shown.provenance.warnings, *shown.result.remarks()]
    notes = [note for note in shown.model.notes_ if note not in elsewhere]
    if (experiment := shown.known_experiment) is None:
        return [" ".join([f"The results describe {count(units, 'unit')}.", *notes, split])]
    notes = [note for note in notes if note not in experiment.notes]
    return [
        " ".join([sentences.whom(experiment, units), *notes, split]),
        nodes.measures(experiment),
    ]


def _difference(shown: "TreePresentation", effect: str) -> str:
    """Whether one effect differs between the leaves."""
    if len(shown.leaves) == 1:
        return ""
    test = shown.tests[effect]
    if not shown.honest:
        return "With no clusters held out, a test between the subgroups would not be valid."
    if math.isnan(test.p_value):
        return f"There is no test between the subgroups: {test.note}."
    p_value = format_p(test.p_value)
    if test.p_value >= _ALPHA:
        return f"There is no clear evidence that it differs between the subgroups ({p_value})."
    if effect not in confirmed(shown):
        return (
            f"The evidence that it differs between the subgroups is weak ({p_value}, in one of "
            f"{len(shown.tests)} tests)."
        )
    if shown.provenance.warnings:
        return f"The estimates differ between the subgroups ({p_value})."
    nodes = shown.nodes
    rows = [nodes.rows[leaf, effect] for leaf in shown.leaves]
    rows = sorted((row for row in rows if row.std_error > 0), key=lambda row: row.estimate)
    low, high = (format_number(row.estimate, nodes.decimals) for row in (rows[0], rows[-1]))
    strongest = max(rows, key=lambda row: abs(row.estimate))
    return (
        f"It differs between the subgroups ({p_value}), from {low} to {high}, and is strongest "
        f"where {nodes.labels[strongest.node]}."
    )


def _effects(shown: "TreePresentation") -> list[str]:
    doubted = bool(shown.provenance.warnings)
    averages = {
        own: shown.nodes.average(own, shown.outcome, doubted=doubted) for own in shown.names
    }
    return [f"{text} {_difference(shown, effect)}".strip() for effect, text in averages.items()]


def _cautions(shown: "TreePresentation") -> list[str]:
    cautions = []
    if _untested(shown):
        some = "The subgroups differ as a whole, but some splits may be chance. "
        some = some if confirmed(shown) else ""
        tested = "untested" if shown.model.fit_params["split_alpha"] is None else "hardly tested"
        cautions.append(
            f"The splits are {tested}: a tree splits even on noise. {some}To keep only those that "
            "pass a test, use split_alpha=0.05."
        )
    if shown.stability is not None and len(shown.leaves) > 1:
        agreement = shown.stability.agreement()["agreement"].median()
        if agreement < _LEAST_AGREEMENT:
            cautions.append(
                "The tree is unstable: refits find other subgroups. Their median agreement with "
                f"these is {agreement:.2f}, where 1 is equal and 0 is chance."
            )
    model = shown.model
    cautions += sentences.few_clusters(len(model.estimation_clusters_), shown.provenance.warnings)
    if len(shown.leaves) > 1 and len(model.discovery_clusters_) < sentences.FEW_CLUSTERS / 2:
        cautions.append(
            f"The splits were chosen on only {count(len(model.discovery_clusters_), 'cluster')}, "
            "so another seed may well give another tree."
        )
    if shown.known_experiment is not None:
        cautions += sentences.left_out(shown.experiment)
    return cautions


def tree_findings(shown: "TreePresentation") -> Findings:
    return Findings(
        _verdict(shown),
        [*_sample(shown), *_effects(shown), *shown.result.why_a_root()],
        shown.provenance.warnings,
        [*_cautions(shown), *shown.result.on_weights()],
    )
