"""The one rule by which labelled input meets the units.

Labels are matched to the units' labels. Input without labels goes by position. The labels 0, 1,
2, ... may be either labels or mere row numbers, so where the two readings disagree, the input is
refused.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from nct_torch.errors import InputError, some
from nct_torch.inputs.labels import locate


def is_row_numbers(labels: pd.Index) -> bool:
    """Whether the labels are 0, 1, 2, ... in that order, as numbers or as text."""
    rows = pd.RangeIndex(len(labels))
    if labels.equals(rows):
        return True
    return len(labels) > 0 and labels[:1].tolist() == ["0"] and labels.equals(rows.astype(str))


def _places(labels: pd.Index, among: pd.Index) -> np.ndarray:
    if labels.dtype.kind == among.dtype.kind == "i" and among.is_unique:
        return among.get_indexer(labels)
    return locate(labels.tolist(), among.tolist())


def align(
    labels: pd.Index, known: Sequence[pd.Index], role: str, *, deliberate: bool = False
) -> np.ndarray | None:
    """For each unit, the position of its label in `labels`; None if they are not the units' labels.

    Args:
        labels: as many as there are units.
        known: the ways in which the units are labelled, such as their index and their ids.
        role: what the input is, for a message.
        deliberate: whether shuffled row numbers in `labels` can only be meant as labels, as on
            the two axes of a matrix. On a Series they may be left over from a sort.
    """
    rows = np.arange(len(labels))
    named = [own for own in known if own.name is not None and own.name == labels.name]
    known = named or known
    if any(labels.equals(own) for own in known):
        return rows
    readings = [(own, _places(own, labels)) for own in known]
    if any((places == rows).all() for _, places in readings):
        return rows
    whole = [(own, places) for own, places in readings if (np.sort(places) == rows).all()]
    if whole:
        own, places = whole[0]
        unlabelled = is_row_numbers(labels) or (is_row_numbers(own) and not deliberate)
        if (unlabelled and not named) or any((other != places).any() for _, other in whole):
            raise ambiguous(role)
        return places
    if not is_row_numbers(labels):
        for own, places in readings:
            _refuse_near_match(own, places, role)
    return None


def _refuse_near_match(own: pd.Index, places: np.ndarray, role: str) -> None:
    """Most labels are the units', at other positions, so position would be wrong."""
    found = places >= 0
    moved = found & (places != np.arange(len(own)))
    if is_row_numbers(own) or found.mean() <= 0.5 or not moved.any():
        return
    if found.all():
        raise ambiguous(role)
    raise InputError(
        f"The {role} is labelled like the units, but lacks {some(own[~found])}. "
        "Correct its labels or, if its order is right, pass its .to_numpy()."
    )


def ambiguous(role: str) -> InputError:
    return InputError(
        f"The {role} has the units' index in another order, so it could be matched by label or by "
        "position, and the two disagree. Reindex it like the units or, if its order is right, "
        "pass its .to_numpy()."
    )
