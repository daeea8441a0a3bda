"""What a result says, how it was made, and what to doubt: the words that go wherever it goes."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import pandas as pd

from nct_torch.report.words import wrap

TERMINAL_WIDTH = 100
_END_OF_CLAUSE = re.compile(r": |; |, so |, which |, whose |\. |\.$")


def headline(warning: str) -> str:
    """A warning's first clause, which states the problem. The rest explains it and advises."""
    return _END_OF_CLAUSE.split(warning, maxsplit=1)[0]


@dataclass(frozen=True)
class Provenance:
    """How estimates were made. Every table and figure that leaves the program carries it.

    Attributes:
        estimator: as the option is spelt, such as "ht".
        method: a sentence, such as "Hájek estimates on 30 held-out clusters."
        warnings: the doubts that the fit raised, in full.
    """

    estimator: str
    method: str
    warnings: Sequence[str] = ()

    def headlines(self) -> str:
        return " ".join(dict.fromkeys(f"{headline(warning)}." for warning in self.warnings))

    def in_doubt(self) -> str:
        """The warnings for a caption; empty if there are none."""
        return f"In doubt: {self.headlines()}" if self.warnings else ""

    def added_to(self, table: pd.DataFrame) -> pd.DataFrame:
        """The table with the last columns `estimator` and `warnings`. Its own columns stay."""
        columns = {"estimator": self.estimator, "warnings": self.headlines()}
        return table.assign(
            **{f"fit_{name}" if name in table else name: text for name, text in columns.items()}
        )


@dataclass(frozen=True)
class Findings:
    """The few plain sentences that open the terminal's output and the report.

    Attributes:
        verdict: the one sentence for a reader who reads no other.
        statements: whom the results describe, then what was found.
        warnings: reasons to think that the figures are wrong. They are shown first.
        cautions: limits that hold even if the figures are right.
    """

    verdict: str
    statements: Sequence[str]
    warnings: Sequence[str] = ()
    cautions: Sequence[str] = ()

    def reworded(self, reword: Callable[[str], str]) -> "Findings":
        """With the advice in other terms, such as the command's flags."""
        lists = (self.statements, self.warnings, self.cautions)
        return Findings(self.verdict, *(list(map(reword, sentences)) for sentences in lists))

    def __str__(self) -> str:
        blocks = [wrap(self.verdict, TERMINAL_WIDTH), bullets(self.statements)]
        if doubts := [*self.warnings, *self.cautions]:
            blocks.append(f"What to doubt:\n{bullets(doubts)}")
        return "\n\n".join(filter(None, blocks))


def bullets(sentences: Sequence[str]) -> str:
    items = (wrap(sentence, TERMINAL_WIDTH - 2).replace("\n", "\n  ") for sentence in sentences)
    return "\n".join(f"- {item}" for item in items)
