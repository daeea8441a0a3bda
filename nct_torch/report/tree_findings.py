"""What a fitted tree found and what to doubt about it, in plain sentences."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from nct_torch.data.experiment import Experiment
from nct_torch.errors import Finding
from nct_torch.report import findings, methods
from nct_torch.report.findings import FEW_CLUSTERS, Findings, Provenance, not_among
from nct_torch.report.group_effects import GroupEffects
from nct_torch.report.result import Result
from nct_torch.report.words import count, format_number, format_p, join_words

_ALPHA = 0.05  # The familywise level of the heterogeneity tests, divided equally among the effects.
_MAX_STRICT_SPLIT_ALPHA = 0.1  # Above this `split_alpha`, a caution calls splits "hardly tested".
_MIN_STABLE_AGREEMENT = 0.5
# An effect is said to differ between two children if the difference has a z score above this.
_CLEAR_Z = 2.0
_NOT_HONEST = Finding(
    "not_honest",
    "The estimates are not honest",
    "The clusters that chose the splits also estimate their effects, which exaggerates the "
    "differences between subgroups.",
)
_HELD_OUT_ONLY = Finding(
    "held_out_only", "For the averages on all clusters, use `nct.estimate_effects`"
)
_TRY_DISCOVER = Finding(
    "try_discover",
    "A tree that holds clusters out often misses real differences",
    "`nct.discover` searches all the clusters, and has far more power to find them.",
)
_CORRECTED = Finding(
    "corrected_for_search",
    "The subgroups' intervals and p-values are corrected for the search",
    "Their estimates are not. After a weak split, the estimates exaggerate the difference between "
    "the subgroups, so their intervals extend further toward the parent group's estimate.",
)


@dataclass(frozen=True)
class TreeEvidence:
    """Everything that the sentences about one fitted tree are based on.

    Attributes:
        groups: the estimated effects, with one group of units for each node. In an honest tree the
            nodes use only held-out clusters, so an extra last group may cover all the clusters.
        overall: the index of the group that gives the average effects. This is the extra group if
            there is one (it needs the experiment), and otherwise 0, the root.
        leaves: the leaves, in the order in which they are printed.
        tests: for each effect shown, its test of equality across leaves, from `heterogeneity()`.
        options: the options of the fit, as the user gave them.
        branches: the condition that leads to each node, for use in a sentence.
        notes: the remarks about the fit that the model stores in `notes_`.
    """

    result: Result
    groups: GroupEffects
    overall: int
    leaves: Sequence[int]
    tests: Mapping[str, Any]
    options: Mapping[str, Any]
    branches: Sequence[str]
    n_discovery_clusters: int
    n_estimation_clusters: int
    notes: Sequence[str]
    experiment: Experiment | None

    @property
    def held_out(self) -> bool:
        return self.options["estimate_on"] == "held_out"

    @property
    def corrected(self) -> bool:
        return self.result.settings.corrected

    @property
    def has_splits(self) -> bool:
        return len(self.leaves) > 1

    def confirmed_effects(self) -> list[str]:
        """Return the effects that differ significantly between leaves on the held-out clusters."""
        alpha = _ALPHA / max(len(self.tests), 1)
        return [name for name, test in self.tests.items() if self.held_out and test.p_value < alpha]

    def warnings(self) -> list[Finding]:
        warnings = list(self.result.warnings)
        if warnings:
            warnings += self.groups.contradictions()
        if self.options["estimate_on"] == "all" and self.has_splits:
            warnings.append(_NOT_HONEST)
        return warnings

    def splits_caption(self) -> str:
        """Return the sentences of a caption that say how far the subgroups can be trusted."""
        if not self.has_splits:
            return ""
        alpha = self.result.settings.split_alpha
        caption = "Splits are untested." if alpha is None else f"Splits were tested at {alpha:g}."
        if self.held_out and not self.confirmed_effects():
            caption += " Held-out clusters do not confirm that the leaves differ."
        if self.corrected:
            caption += " Intervals are corrected for the search, but estimates are not."
        return caption

    def _differing_effects(self, split: int) -> list[str]:
        """Return the effects that differ most between a split's children, by decreasing z score.

        This is not a test. It only describes the difference that the split's own test found.
        """
        z = {}
        for effect in self.tests:
            left, right = (self.groups.rows[n, effect] for n in self.result.view.children(split))
            if (std_error := math.hypot(left.std_error, right.std_error)) > 0:
                z[effect] = abs(left.estimate - right.estimate) / std_error
        ranked = sorted(z, key=z.__getitem__, reverse=True)
        return ranked[:1] + [effect for effect in ranked[1:] if z[effect] > _CLEAR_Z]

    def _splits(self) -> list[int]:
        view = self.result.view
        return [node for node in view.depth_first() if not view.is_leaf[node]]

    def _split_statement(self, split: int) -> str:
        view, labels = self.result.view, self.groups.effect_labels
        left, right = view.children(split)
        units = f"Among the units with {self.groups.labels[split]}, those" if split else "Units"
        p_value = view.nodes.p_value[split]
        test = f" ({format_p(p_value)})" if math.isfinite(p_value) else ""
        sides = f"with {self.branches[left]} differ from those with {self.branches[right]}"
        sentences = [f"{units} {sides}{test}."]
        differing = self._differing_effects(split)
        comparisons = [
            f"{labels[effect]} ({self.groups.estimate(left, effect)} against "
            f"{self.groups.estimate(right, effect)})"
            for effect in differing
        ]
        if differing:
            sentences.append(f"The difference is in {join_words(comparisons)}.")
            if others := [labels[effect] for effect in self.tests if effect not in differing]:
                sentences.append(f"There is no clear difference in {join_words(others, 'or')}.")
        return " ".join(sentences)

    def _detectable(self) -> list[str] | None:
        """State, for each effect, the subgroup difference that the root's test has 80% power for.

        Return [] if those differences are unknown, and None if there are too few clusters.
        """
        if (detectable := self.result.view.trees.detectable) is None:
            return []
        sizes = dict(zip(self.result.effects, detectable[0], strict=True))
        if math.inf in sizes.values():
            return None
        return [
            f"{float(f'{sizes[effect]:.2g}'):,.12g} in {self.groups.effect_labels[effect]}"
            for effect in self.tests
            if sizes[effect] > 0
        ]

    def _subgroups_verdict(self) -> str:
        if not self.has_splits:
            if (detectable := self._detectable()) is None:
                return "There are too few clusters to find subgroups."
            if not detectable:
                return "No subgroups were found."
            return (
                "No subgroups were found. The study had 80% power for a difference of "
                f"{detectable[0]} between two halves of the units."
            )
        subgroups = f"{len(self.leaves)} subgroups"
        if self.corrected:
            differing = {e for split in self._splits() for e in self._differing_effects(split)}
            labels = [self.groups.effect_labels[e] for e in self.tests if e in differing]
            clause = f", which differ in {join_words(labels)}" if labels else ""
            return f"The search found {subgroups}{clause}."
        if confirmed := self.confirmed_effects():
            effects = join_words(self.groups.effect_labels[effect] for effect in confirmed)
            return f"Held-out clusters confirm that the {subgroups} differ in {effects}."
        if all(math.isnan(test.p_value) for test in self.tests.values()):
            return f"The {subgroups} may be noise: whether they differ could not be tested."
        return f"The {subgroups} may be noise: held-out clusters do not confirm that they differ."

    def _population(self) -> str:
        """Say which units and clusters the estimates describe."""
        n_units = int(self.groups.sizes[0])
        discovery = count(self.n_discovery_clusters, "cluster")
        if not self.held_out:
            units = count(n_units, "unit")
            if self.experiment is not None:
                units = methods.analysed_units(self.experiment, n_units)
            if self.corrected:
                return f"The results describe {units}. All were used to search and to estimate."
            return (
                f"The results describe {units}. The tree was grown on {discovery}, and estimated "
                f"on all {self.n_estimation_clusters:,}."
            )
        sentence = (
            f"The tree was grown on {discovery}. Its estimates and intervals describe only the "
            f"{count(n_units, 'unit')} in {count(self.n_estimation_clusters, 'held-out cluster')}."
        )
        if not self.overall or self.experiment is None:
            return sentence
        units = methods.analysed_units(self.experiment, int(self.groups.sizes[self.overall]))
        return f"The average effects describe {units}. {sentence}"

    def _heterogeneity(self, effect: str, doubted: bool) -> str:
        """Say whether one effect differs between the leaves."""
        test = self.tests[effect]
        if not self.held_out:
            return "With no clusters held out, a test between the subgroups would not be valid."
        if math.isnan(test.p_value):
            return f"There is no test between the subgroups: {test.note}."
        p_value = format_p(test.p_value)
        if test.p_value >= _ALPHA:
            return f"There is no clear evidence that it differs between the subgroups ({p_value})."
        if effect not in self.confirmed_effects():
            return (
                f"The evidence that it differs between the subgroups is weak ({p_value}, in one of "
                f"{len(self.tests)} tests)."
            )
        if doubted:
            return f"The estimates differ between the subgroups ({p_value})."
        rows = [self.groups.rows[leaf, effect] for leaf in self.leaves]
        estimates = {row.node: row.estimate for row in rows if row.std_error > 0}
        decimals = self.groups.decimals[effect]
        low, high = (format_number(end(estimates.values()), decimals) for end in (min, max))
        strongest = max(estimates, key=lambda leaf: abs(estimates[leaf]))
        return (
            f"It differs between the subgroups ({p_value}), from {low} to {high}, and is strongest "
            f"where {self.groups.labels[strongest]}."
        )

    def _effect_statement(self, effect: str, doubted: bool) -> str:
        sentences = [self.groups.effect_sentence(effect, self.overall, doubted=doubted)]
        if self.overall:
            at_root = self.groups.cell(0, effect, " ")
            sentences.append(f"The held-out clusters alone give {at_root}.")
        if self.has_splits and effect in self.tests and not self.corrected:
            sentences.append(self._heterogeneity(effect, doubted))
        return " ".join(sentences)

    def _root_statements(self) -> list[str]:
        """Say why the tree has no split, and how large a difference it could have missed."""
        statements: list[str] = list(self.result.why_a_root())
        searched = self.result.schema.names and self.result.settings.max_depth
        if statements and (detectable := self._detectable()) != []:
            power = "With so few clusters, the test of a split can hardly ever be passed."
            if detectable:
                power = (
                    "Between two halves of the units, this study would have found a difference of "
                    f"about {join_words(detectable, 'or')} four times in five. It would often "
                    "miss a smaller difference, or one in a small group."
                )
            statements.append(f"That does not show that the effects are the same for all. {power}")
        if statements and searched and self.held_out:
            statements.append(_TRY_DISCOVER)
        return statements

    def _cautions(self, agreement: float | None) -> list[Finding]:
        cautions = [_CORRECTED] if self.corrected and self.has_splits else []
        alpha = self.result.settings.split_alpha
        if self.has_splits and (alpha is None or alpha > _MAX_STRICT_SPLIT_ALPHA):
            headline = f"The splits are {'untested' if alpha is None else 'hardly tested'}"
            detail = "A tree splits even on noise. "
            if self.confirmed_effects():
                detail += "The subgroups differ as a whole, but some splits may be chance. "
            detail += "To keep only the splits that pass a test, use split_alpha=0.05."
            cautions.append(Finding("untested_splits", headline, detail))
        if self.has_splits and agreement is not None and agreement < _MIN_STABLE_AGREEMENT:
            detail = (
                "Refits find other subgroups. Their median agreement with these is "
                f"{agreement:.2f}, where 1 is equal and 0 is chance."
            )
            cautions.append(Finding("unstable_tree", "The tree is unstable", detail))
        cautions += findings.few_clusters_caution(self.n_estimation_clusters, self.result.warnings)
        if self.has_splits and not self.corrected and self.n_discovery_clusters < FEW_CLUSTERS / 2:
            clusters = count(self.n_discovery_clusters, "cluster")
            headline = f"The splits were chosen on only {clusters}"
            detail = "Another seed may well give another tree."
            cautions.append(Finding("few_discovery_clusters", headline, detail))
        cautions += findings.data_cautions(self.experiment, self.groups.effect_labels)
        return cautions + self.result.weighting_notes()

    def findings(self, provenance: Provenance, agreement: float | None) -> Findings:
        """Return the findings. `agreement` is the median adjusted Rand index of bootstrap trees."""
        warnings, cautions = provenance.by_reach()
        verdict = (
            f"On average, {self.groups.sign_clauses(self.overall)}. {self._subgroups_verdict()}"
        )
        notes = [*self.notes, *(self.experiment.notes if self.experiment is not None else ())]
        notes = not_among(notes, [*provenance.warnings, *self.result.remarks()])
        if self.held_out and not self.overall:
            notes.insert(0, _HELD_OUT_ONLY)
        variance = f"Standard errors use the {self.result.settings.variance} variance."
        statements = [f"{self._population()} {variance}", *notes]
        effects = self.groups.effect_labels
        if self.experiment is not None:
            outcome = self.groups.outcome_sentence(self.experiment, self.overall)
            statements.append(f"{outcome} {methods.exposure_sentence(self.experiment, effects)}")
        statements += [self._effect_statement(effect, bool(warnings)) for effect in effects]
        if self.corrected:
            statements += map(self._split_statement, self._splits())
        statements += self._root_statements()
        return Findings(verdict, statements, warnings, cautions + self._cautions(agreement))
