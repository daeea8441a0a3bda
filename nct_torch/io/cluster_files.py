"""Matching one network file to each cluster."""

import glob
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from nct_torch.errors import InputError, some, warn
from nct_torch.io.grid import fold

_SLOT = "{cluster}"
_PATTERN = f"Give a pattern with {_SLOT} where the cluster's name stands, such as adj_{_SLOT}.csv."


def names_several_files(path: str | os.PathLike[str]) -> bool:
    """Whether `path` is a pattern with `{cluster}` or `*` in it, or a folder."""
    text = os.path.expanduser(path)
    return not os.path.isfile(text) and (_SLOT in text or "*" in text or os.path.isdir(text))


def cluster_files(path: str | os.PathLike[str], clusters: Sequence[Any] | None) -> dict[Any, Path]:
    """Each cluster's file. Without `clusters`, a pattern's files say which there are."""
    text = os.path.normpath(os.path.expanduser(path))
    if _SLOT in text:
        spellings = _spellings(text)
        if clusters is None:
            return {spelling: file for file, spelling in spellings.items()}
        matches = {cluster: _spelled_as(cluster, spellings) for cluster in clusters}
        return _one_each(text, matches, list(spellings))
    if clusters is None:
        raise InputError(f"{text} does not say which cluster each file is for. {_PATTERN}")
    files = _found(text, os.path.join(glob.escape(text), "*") if os.path.isdir(text) else text)
    stems = {file: fold(file.stem) for file in files}
    matches = {cluster: _mentioning(cluster, stems) for cluster in clusters}
    return _one_each(text, matches, files)


def _found(text: str, wildcard: str) -> list[Path]:
    files = [Path(name) for name in sorted(glob.glob(wildcard)) if os.path.isfile(name)]
    if not files:
        raise InputError(f"There is no file for {text}. Check the folder and the spelling.")
    return files


def _spellings(pattern: str) -> dict[Path, str]:
    """The files that fit the pattern, each with what stands in the place of `{cluster}`."""
    first, *rest = pattern.split(_SLOT)
    shape = re.escape(first) + "(?P<name>.+)" + "(?P=name)".join(map(re.escape, rest))
    files = _found(pattern, "*".join(map(glob.escape, [first, *rest])))
    matches = {file: re.fullmatch(shape, str(file), re.IGNORECASE) for file in files}
    spellings = {file: match["name"] for file, match in matches.items() if match}
    if not spellings:
        raise InputError(f"There is no file for {pattern}. Check the folder and the spelling.")
    return spellings


def _spelled_as(cluster: Any, spellings: dict[Path, str]) -> list[Path]:
    """An exact spelling wins over one in another letter case or with zeros in front."""
    exact = [file for file, spelling in spellings.items() if spelling == str(cluster)]
    shape = re.compile(_shape(cluster))
    return exact or [file for file, name in spellings.items() if shape.fullmatch(fold(name))]


def _mentioning(cluster: Any, stems: dict[Path, str]) -> list[Path]:
    """The files whose name holds the cluster's, and not as part of a longer word or number."""
    name = fold(cluster)
    before = r"(?<!\d)" if name[:1].isdecimal() else r"(?<![^\W\d_])"
    after = r"(?!\d)" if name[-1:].isdecimal() else r"(?![^\W\d_])"
    shape = re.compile(before + _shape(cluster) + after)
    return [file for file, stem in stems.items() if shape.search(stem)]


def _shape(cluster: Any) -> str:
    name = fold(cluster)
    return f"0*{name}" if name.isdecimal() else re.escape(name)


def _one_each(text: str, matches: dict[Any, list[Path]], files: list[Path]) -> dict[Any, Path]:
    if lacking := [cluster for cluster, own in matches.items() if not own]:
        raise InputError(
            f"{text} has no file for the clusters {some(lacking)}. Its files are "
            f"{some(file.name for file in files)}. Add theirs, or leave their units out."
        )
    owners: dict[Path, Any] = {}
    for cluster, own in matches.items():
        if len(own) > 1:
            names = some(file.name for file in own)
            raise InputError(f"{text}: {names} could each be for cluster {cluster!r}. {_PATTERN}")
        if own[0] in owners:
            both = f"{owners[own[0]]!r} or {cluster!r}"
            raise InputError(f"{own[0].name} could be for cluster {both}. {_PATTERN}")
        owners[own[0]] = cluster
    if unused := [file.name for file in files if file not in owners]:
        warn(f"{text}: no unit's cluster matches {some(unused)}, which were not read.")
    return {cluster: file for file, cluster in owners.items()}
