"""Warnings that every block of a simulation would repeat."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from nct_torch.errors import DataWarning, warn


@contextmanager
def warnings_once() -> Iterator[list[str]]:
    """Raise each kind of `DataWarning` once, at the end, when the list that it gives is filled.

    Warnings of one kind differ only in their figures, which follow a bracket.
    """
    by_kind: dict[str, str] = {}
    raised: list[str] = []
    with warnings.catch_warnings():
        show = warnings.showwarning

        def keep(message: Any, category: type[Warning], *where: Any, **others: Any) -> None:
            if issubclass(category, DataWarning):
                by_kind.setdefault(str(message).partition("(")[0], str(message))
            else:
                show(message, category, *where, **others)

        warnings.simplefilter("always", DataWarning)
        warnings.showwarning = keep  # type: ignore[assignment]
        yield raised
    raised.extend(by_kind.values())
    for text in raised:
        warn(text)
