"""Ids, cluster names and categories are labels: 7, 7.0 and "7" are one, and "007" is another."""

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

_WHOLE = re.compile(r"(0|-?[1-9][0-9]*)(\.0+)?")


def to_numpy(values: Any) -> Any:
    """Tensors as arrays, masked entries as missing values; anything else as it is."""
    if isinstance(values, np.ma.MaskedArray):
        if not np.ma.is_masked(values):
            return values.data
        kind = values.dtype.kind
        if kind in "mM":
            return values.filled(values.dtype.type("NaT"))
        exact = kind in "bf" or (kind in "iu" and (abs(values.compressed()) < 2**53).all())
        return np.where(values.mask, np.nan, values.data if exact else values.data.astype(object))
    if not isinstance(values, Tensor):
        return values
    return (values.float() if values.dtype == torch.bfloat16 else values).detach().cpu().numpy()


def plain(label: Any) -> Any:
    """A label as a Python object, a whole float as an int."""
    label = label.item() if isinstance(label, np.generic) else label
    if isinstance(label, Decimal):
        return int(label) if label.is_finite() and label == int(label) else float(label)
    return int(label) if isinstance(label, float) and label.is_integer() else label


def identity(label: Any) -> tuple[int, Any]:
    """What labels are matched and sorted by: numbers first, by value, then text."""
    if isinstance(label, numbers.Real | np.bool_ | Decimal):
        return 0, plain(label)
    whole = _WHOLE.fullmatch(text := str(label))
    return (0, int(whole[1])) if whole else (1, text)


def encode(values: pd.Series, name: str) -> tuple[np.ndarray, list[Any]]:
    """Codes into the sorted distinct labels; -1 where a label is missing or blank."""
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
    spelling = {key: label for key, label in zip(keys, labels, strict=True) if key is not None}
    position = {key: place for place, key in enumerate(sorted(spelling))}
    recode = np.array([-1 if key is None else position[key] for key in keys] + [-1])
    return recode[codes], [spelling[key] for key in position]


def _all_whole(labels: Any) -> bool:
    if isinstance(labels, np.ndarray):
        return labels.dtype.kind == "i"
    return set(map(type, labels)) == {int}


def locate(labels: Sequence[Any] | np.ndarray, among: Sequence[Any]) -> np.ndarray:
    """The position of each label `among` others; -1 where it is not there."""
    if _all_whole(labels) and _all_whole(among):
        wanted = np.asarray(labels)
        known = pd.Index(np.array(among))
        if wanted.dtype.kind == known.dtype.kind == "i" and known.is_unique:
            return known.get_indexer(wanted).astype(np.int64)
    position = {identity(label): place for place, label in enumerate(among)}
    return np.array([position.get(identity(label), -1) for label in labels], dtype=np.int64)
