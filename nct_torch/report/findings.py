"""The sentences that open every report: the conclusion, the results, warnings and cautions."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import pandas as pd

from nct_torch.data.experiment import Experiment
from nct_torch.errors import Finding, unique_findings
from nct_torch.report.methods import COMPLIER_ASSUMPTIONS, is_for_compliers
from nct_torch.report.words import TERMINAL_WIDTH, count, join_words, paragraphs, wrap

FEW_CLUSTERS = 10  # Estimates from fewer clusters than this get a caution.

# A function that adapts a message, such as one that replaces Python options by command-line flags.
Reword = Callable[[str], str]


@dataclass(frozen=True)
class Provenance:
    """The method and warnings behind a set of estimates, shown with each saved table and figure.

    Attributes:
        estimator: the value of the `estimator` option, such as "ht".
        method: one sentence, such as "Hájek estimates on 30 held-out clusters."
        warnings: the reasons to think that the estimates are wrong.
    """

    estimator: str
    method: str
    warnings: Sequence[Finding] = ()

    def headlines(self) -> list[str]:
        return list(dict.fromkeys(warning.headline for warning in self.warnings))

    def by_reach(self) -> tuple[list[Finding], list[Finding]]:
        """Return the warnings that affect all estimates, then those that affect only some."""
        on_some = [w for w in self.warnings if w.code in ("weak_takeup", "no_spread")]
        return [w for w in self.warnings if w not in on_some], on_some

    def in_doubt(self) -> str:
        """Return the warnings' headlines for a caption, or "" if there are no warnings."""
        return f"In doubt: {'. '.join(self.headlines())}." if self.warnings else ""

    def added_to(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return the table with two more columns, `estimator` and `warnings`.

        If the table already has a column of either name, the new one gets the prefix `fit_`.
        """
        warnings = " ".join(f"{headline}." for headline in self.headlines())
        columns = {"estimator": self.estimator, "warnings": warnings}
        return table.assign(
            **{f"fit_{name}" if name in table else name: text for name, text in columns.items()}
        )


@dataclass(frozen=True)
class Findings:
    """The plain sentences at the top of the terminal's output and of the HTML report.

    Attributes:
        conclusion: the main result in a sentence or two.
        statements: which units the results describe, and then what was found.
        warnings: reasons to think that the estimates are wrong. They come before the statements.
        cautions: limitations that apply even if the estimates are right. They come last.
    """

    conclusion: str
    statements: Sequence[str]
    warnings: Sequence[str] = ()
    cautions: Sequence[str] = ()

    @property
    def verdict(self) -> str:
        """The opening sentence: the conclusion or, if there are warnings, a pointer to them."""
        if not (n_warnings := len(unique_findings(self.warnings))):  # type: ignore[arg-type]
            return self.conclusion
        reasons = "reason" if n_warnings == 1 else f"{n_warnings} reasons"
        return f"These results are in doubt, for the {reasons} below."

    def reworded(self, reword: Reword) -> "Findings":
        """Return a copy in which the function `reword` has rewritten every `Finding`.

        Plain strings are left alone: they name no options, and may quote the user's labels.
        """

        def apply(text: str) -> str:
            if not isinstance(text, Finding):
                return text
            return Finding(text.code, reword(text.headline), reword(text.detail), text.subject)

        lists = (self.statements, self.warnings, self.cautions)
        return Findings(self.conclusion, *(list(map(apply, texts)) for texts in lists))

    def sections(self) -> list[tuple[str, str, Sequence[str]]]:
        """Return the warnings, the statements and the cautions as up to three sections of text.

        Each section is a tuple of its CSS class, its heading and its sentences. An empty section is
        left out, and a repeated sentence is kept only in the first section that has it.
        """
        in_doubt = bool(self.warnings)
        lists = [
            ("warning", "What to doubt", self.warnings),
            ("found", "What was found" + in_doubt * ", subject to those doubts", self.statements),
            ("caution", "What to bear in mind", self.cautions),
        ]
        sections: list[tuple[str, str, Sequence[str]]] = []
        earlier: list[str] = []
        for kind, heading, sentences in lists:
            if new := not_among(sentences, earlier):
                sections.append((kind, heading, new))
                earlier += new
        return sections

    def __str__(self) -> str:
        lists = [f"{heading}:\n{paragraphs(texts, '- ')}" for _, heading, texts in self.sections()]
        return "\n\n".join([wrap(self.verdict, TERMINAL_WIDTH), *lists])


def not_among(findings: Sequence[str], others: Sequence[str]) -> list[str]:
    """Return the distinct findings that do not repeat one of `others`."""
    return unique_findings([*others, *findings])[len(unique_findings(others)) :]  # type: ignore


def data_cautions(experiment: Experiment | None, effects: Iterable[str]) -> list[Finding]:
    """Return any cautions about complier effects, dropped network ties and missing outcomes."""
    cautions = []
    if any(map(is_for_compliers, effects)):
        headline = "The effects for compliers rest on two assumptions"
        cautions.append(Finding("complier_assumptions", headline, COMPLIER_ASSUMPTIONS))
    dropped = {} if experiment is None else experiment.dropped
    ties = [
        f"{dropped[f'edges {reason}']:,} {reason}"
        for reason in ("to unknown units", "across clusters")
        if f"edges {reason}" in dropped
    ]
    if ties:
        detail = "Units that count as not exposed may be exposed through those ties."
        cautions.append(
            Finding("dropped_ties", f"Some ties were dropped: {join_words(ties)}", detail)
        )
    if missing := dropped.get("units with no outcome"):
        headline = f"The outcome is missing for {count(missing, 'unit')}"
        detail = "This biases the estimates if the treatment affects whose outcome is missing."
        cautions.append(Finding("missing_outcomes", headline, detail))
    return cautions


def few_clusters_caution(clusters: int, warnings: Sequence[Finding]) -> list[Finding]:
    """Return a caution if the estimates rest on few clusters and no warning says so already."""
    if clusters >= FEW_CLUSTERS or any(w.code == "few_clusters" for w in warnings):
        return []
    headline = f"The estimates rest on only {count(clusters, 'cluster')}"
    detail = "Intervals and p-values may claim more precision than there is."
    return [Finding("few_clusters", headline, detail)]
