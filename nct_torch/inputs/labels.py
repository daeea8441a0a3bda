"""Compare labels, such as ids, cluster names and categories, and match them to the units.

The labels 7, 7.0 and "7" are the same, while "007" is a different one. Input that has labels is
matched to the units by label, and other input by position. The labels 0, 1, 2, ... may be real
labels or just row numbers, so input is refused when these two interpretations disagree.
"""

import numbers
import re
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nct_torch.errors import InputError, some

_INTEGER_TEXT = re.compile(r"(0|-?[1-9][0-9]*)(\.0+)?")
# Integer labels are looked up in an array if the largest is below this multiple of their number.
_SLOTS_PER_LABEL = 8


def to_numpy(values: Any) -> Any:
    """Convert a tensor or a masked array to an array. Return anything else unchanged."""
    if isinstance(values, np.ma.MaskedArray):
        if not np.ma.is_masked(values):
            return values.data
        kind = values.dtype.kind
        if kind in "mM":
            return values.filled(values.dtype.type("NaT"))
        fits_float = kind in "bf" or (kind in "iu" and (abs(values.compressed()) < 2**53).all())
        data = values.data if fits_float else values.data.astype(object)
        return np.where(values.mask, np.nan, data)
    if not isinstance(values, Tensor):
        return values
    return (values.float() if values.dtype == torch.bfloat16 else values).detach().cpu().numpy()


def plain(label: Any) -> Any:
    """Return a label as a built-in Python object. A float such as 7.0 becomes an int."""
    label = label.item() if isinstance(label, np.generic) else label
    if isinstance(label, Decimal):
        return int(label) if label.is_finite() and label == int(label) else float(label)
    return int(label) if isinstance(label, float) and label.is_integer() else label


def identity(label: Any) -> tuple[int, Any]:
    """Return the key by which labels are matched and sorted: (0, number) or (1, text)."""
    if isinstance(label, numbers.Real | np.bool_ | Decimal):
        return 0, plain(label)
    integer = _INTEGER_TEXT.fullmatch(text := str(label))
    return (0, int(integer[1])) if integer else (1, text)


def encode(values: pd.Series, name: str) -> tuple[np.ndarray, list[Any]]:
    """Return each value's position among the sorted distinct labels, and those labels.

    A missing or blank value has position -1. Error messages call the values `name`.
    """
    if values.dtype == np.float16:
        values = values.astype(np.float32)
    if values.dtype.kind in "iuf":
        codes, distinct = pd.factorize(values, sort=True)
        if pd.api.types.is_integer_dtype(values.dtype):
            return codes, distinct.tolist()
        exact_up_to = 2 ** (np.finfo(np.asarray(distinct).dtype).nmant + 1)
        if len(rounded := distinct[abs(distinct) >= exact_up_to]):
            raise InputError(
                f"{name} holds labels as floats too large to be exact: {some(rounded)}. "
                "Read the column as text or as integers (dtype='Int64' allows blanks)."
            )
        return codes, [plain(label) for label in distinct.tolist()]
    try:
        codes, distinct = pd.factorize(values)
    except (TypeError, NotImplementedError):
        raise InputError(f"{name} holds lists or the like. Give one label per row.") from None
    labels = [plain(label) for label in distinct.tolist()]
    keys = [identity(label) if str(label).strip() else None for label in labels]
    label_of = {key: label for key, label in zip(keys, labels, strict=True) if key is not None}
    code_of = {key: code for code, key in enumerate(sorted(label_of))}
    new_codes = np.array([-1 if key is None else code_of[key] for key in keys] + [-1])
    return new_codes[codes], [label_of[key] for key in code_of]


def are_integers(labels: Any) -> bool:
    if isinstance(labels, np.ndarray):
        return labels.dtype.kind == "i"
    return set(map(type, labels)) == {int}


def locate(labels: Sequence[Any] | np.ndarray, among: Sequence[Any] | np.ndarray) -> np.ndarray:
    """Return the position of each label in the list `among`, or -1 if it is not there."""
    if are_integers(labels) and are_integers(among):
        wanted, known = np.asarray(labels), np.asarray(among)
        if wanted.dtype.kind == known.dtype.kind == "i" and len(known):
            low, high = int(known.min()), int(known.max())
            if low >= 0 and high < _SLOTS_PER_LABEL * len(known):  # A table is faster than hashing.
                table = np.full(high + 2, -1)
                table[known] = np.arange(len(known))
                return table[wanted.astype(np.int64, copy=False).clip(-1, high + 1)]
            if (index := pd.Index(known)).is_unique:
                return index.get_indexer(wanted).astype(np.int64, copy=False)
    position_of = {identity(label): position for position, label in enumerate(among)}
    return np.array([position_of.get(identity(label), -1) for label in labels], dtype=np.int64)


def is_row_numbers(labels: pd.Index) -> bool:
    """Return whether the labels are 0, 1, 2, ... in that order, as numbers or as text."""
    rows = pd.RangeIndex(len(labels))
    if labels.equals(rows):
        return True
    return len(labels) > 0 and labels[:1].tolist() == ["0"] and labels.equals(rows.astype(str))


def _locate_in_index(labels: pd.Index, among: pd.Index) -> np.ndarray:
    if labels.dtype.kind == among.dtype.kind == "i" and among.is_unique:
        return among.get_indexer(labels)
    return locate(labels.tolist(), among.tolist())


def align(
    labels: pd.Index, unit_indexes: Sequence[pd.Index], role: str, *, trust_labels: bool = False
) -> np.ndarray | None:
    """Return the position of each unit in `labels`, or None if they are not the units' labels.

    Args:
        labels: the row labels of an input that has one row per unit.
        unit_indexes: all the ways in which the units are labelled, such as their index and ids.
        role: what the input is, for error messages.
        trust_labels: whether to match by label even if `labels` are shuffled row numbers. This is
            safe for a matrix, but a Series may have such labels only because it was sorted.
    """
    rows = np.arange(len(labels))
    same_name = [ix for ix in unit_indexes if ix.name is not None and ix.name == labels.name]
    unit_indexes = same_name or unit_indexes
    if any(labels.equals(index) for index in unit_indexes):
        return rows
    matches = [(index, _locate_in_index(index, labels)) for index in unit_indexes]
    if any((positions == rows).all() for _, positions in matches):
        return rows
    complete = [match for match in matches if (np.sort(match[1]) == rows).all()]
    if complete:
        index, positions = complete[0]
        may_be_row_numbers = is_row_numbers(labels) or (is_row_numbers(index) and not trust_labels)
        matches_disagree = any((other != positions).any() for _, other in complete)
        if (may_be_row_numbers and not same_name) or matches_disagree:
            raise _ambiguous_order(role)
        return positions
    if not is_row_numbers(labels):
        for index, positions in matches:
            _refuse_near_match(index, positions, role)
    return None


def _refuse_near_match(unit_index: pd.Index, positions: np.ndarray, role: str) -> None:
    """Refuse to match by position if the input has most of the units' labels in another order."""
    is_present = positions >= 0
    has_moved = is_present & (positions != np.arange(len(unit_index)))
    if is_row_numbers(unit_index) or is_present.mean() <= 0.5 or not has_moved.any():
        return
    if is_present.all():
        raise _ambiguous_order(role)
    raise InputError(
        f"The {role} is labelled like the units, but lacks {some(unit_index[~is_present])}. "
        "Correct its labels or, if its order is right, pass its .to_numpy()."
    )


def _ambiguous_order(role: str) -> InputError:
    return InputError(
        f"The {role} has the units' index in another order, so it could be matched by label or by "
        "position, and the two disagree. Reindex it like the units or, if its order is right, "
        "pass its .to_numpy()."
    )
