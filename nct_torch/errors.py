"""The one error and the one warning that the package raises about users' input."""

import difflib
import inspect
import warnings
from collections.abc import Iterable
from itertools import islice
from typing import Any

_NOT_THE_CALLER = {"nct_torch", "torch", "contextlib", "functools"}  # ours, and our decorators


class InputError(ValueError):
    """Input that cannot be analysed. The message says where it is and how to mend it.

    Example:
        >>> try:
        ...     nct.NetworkCausalTree().set_params(depth=2)
        ... except nct.InputError as error:
        ...     print(error)
        NetworkCausalTree has no option 'depth'. Did you mean 'max_depth'?
    """


class DataWarning(UserWarning):
    """Input that can be analysed, but whose results deserve doubt.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=nct.DataWarning):
        ...     nct.NetworkCausalTree().fit(nct.simulate(clusters=4)[0])  # doctest: +ELLIPSIS
        Traceback (most recent call last):
        nct_torch.errors.DataWarning: Very few clusters (2) are left for estimation, ...
    """


def warn(message: str) -> None:
    """Raise a `DataWarning` that points at the caller's line, not at ours."""
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _NOT_THE_CALLER:
        frame = frame.f_back
        level += 1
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
