"""The errors, warnings and findings that the package reports about users' data."""

import difflib
import inspect
import warnings
from collections.abc import Iterable
from itertools import islice
from typing import Any

# A warning is attributed to the innermost caller that is outside these packages.
_INTERNAL_PACKAGES = {"nct_torch", "torch", "contextlib", "functools"}


class InputError(ValueError):
    """Input that cannot be analysed. The message says where the problem is and how to fix it.

    Example:
        >>> try:
        ...     nct.NetworkCausalTree().set_params(depth=2)
        ... except nct.InputError as error:
        ...     print(error)
        NetworkCausalTree has no option 'depth'. Did you mean 'max_depth'?
    """


class _SeveralProblems(InputError):
    messages: list[str]


class Problems:
    """Collects the `InputError`s raised in `with` blocks, so that they are reported together."""

    def __init__(self) -> None:
        self.messages: list[str] = []

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: type | None, error: BaseException | None, trace: Any) -> bool:
        if not isinstance(error, InputError):
            return False
        for message in error.messages if isinstance(error, _SeveralProblems) else [str(error)]:
            self.add(message)
        return True

    def __bool__(self) -> bool:
        return bool(self.messages)

    def add(self, message: str) -> None:
        if message not in self.messages:
            self.messages.append(message)

    def refuse(self) -> None:
        """Raise one `InputError` that lists the recorded problems, if there are any."""
        if len(self.messages) == 1:
            raise InputError(self.messages[0])
        if self.messages:
            lines = [f"{number}. {text}" for number, text in enumerate(self.messages, 1)]
            error = _SeveralProblems("\n".join([f"The input has {len(lines)} problems.", *lines]))
            error.messages = self.messages
            raise error


class DataWarning(UserWarning):
    """A warning that the input can be analysed, but that the results may be wrong.

    Attributes:
        code: a short, stable name for the kind of problem, such as `"few_clusters"`.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     tree = nct.NetworkCausalTree().fit(nct.simulate(clusters=4)[0])
        >>> "few_clusters" in [warning.message.code for warning in caught]
        True
    """

    code: str = "other"


class Finding(str):
    """A warning or a note about the data or a fit.

    A finding is a string, so users can print and search it. Code must decide what to do with a
    finding from its `code`, never from its wording.

    Args:
        code: a short, stable name for the kind of finding, such as `"design_check"`.
        headline: one clause that states the finding, without a full stop. Captions show it alone.
        detail: whole sentences that explain the finding and say what to do about it.
        subject: what the finding is about, such as a cell or an effect, if several findings can
            share one code.
    """

    code: str
    headline: str
    detail: str
    subject: str

    def __new__(cls, code: str, headline: str, detail: str = "", subject: str = "") -> "Finding":
        finding = super().__new__(cls, f"{headline}. {detail}".rstrip())
        vars(finding).update(code=code, headline=headline, detail=detail, subject=subject)
        return finding

    def __getnewargs__(self) -> tuple[str, str, str, str]:  # type: ignore[override]
        return self.code, self.headline, self.detail, self.subject


def unique_findings(findings: Iterable[Finding]) -> list[Finding]:
    """Remove duplicates: of findings with the same code and subject, keep only the first."""
    first: dict[Any, Finding] = {}
    for finding in findings:
        key = (finding.code, finding.subject) if isinstance(finding, Finding) else finding
        first.setdefault(key, finding)
    return list(first.values())


def warn(finding: Finding | str) -> None:
    """Issue a `DataWarning` that points at the user's line of code."""
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _INTERNAL_PACKAGES:
        frame = frame.f_back
        level += 1
    warning = DataWarning(finding)
    warning.code = getattr(finding, "code", "other")
    warnings.warn(warning, stacklevel=level)


def some(values: Iterable[Any], limit: int = 5) -> str:
    """Format the first `limit` values for a message, with an ellipsis if there are more."""
    first = [
        value.item() if hasattr(value, "item") else value for value in islice(values, limit + 1)
    ]
    return ", ".join(map(repr, first[:limit])) + (", ..." if len(first) > limit else "")


def suggest(name: Any, known: Iterable[Any]) -> str:
    """Return "Did you mean ...?" with the closest known name. If none is close, list them."""
    names = list(known)
    folded = {str(item).casefold(): item for item in names}
    close = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    return f"Did you mean {folded[close[0]]!r}?" if close else f"Choose from {some(names, 20)}."
