"""The one error and the one warning that the package raises about users' input."""

import difflib
import inspect
import os
import warnings
from collections.abc import Iterable
from itertools import islice
from typing import Any

_PACKAGE = os.path.dirname(__file__)


class InputError(ValueError):
    """Input that cannot be analysed. The message says where it is and how to mend it."""


class DataWarning(UserWarning):
    """Input that can be analysed, but whose results deserve doubt."""


def warn(message: str) -> None:
    """Raise a `DataWarning` that points at the caller's line, not at ours."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DataWarning, stacklevel=level)


def some(values: Iterable[Any], limit: int = 5) -> str:
    """The first few of `values`, for a message."""
    first = [
        getattr(value, "item", lambda value=value: value)() for value in islice(values, limit + 1)
    ]
    return ", ".join(map(repr, first[:limit])) + (", ..." if len(first) > limit else "")


def suggest(name: Any, known: Iterable[Any]) -> str:
    """A sentence that offers the nearest of `known` to a mistyped `name`, or lists them."""
    names = list(known)
    folded = {str(item).casefold(): item for item in names}
    close = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    return f"Did you mean {folded[close[0]]!r}?" if close else f"Choose from {some(names, 20)}."
