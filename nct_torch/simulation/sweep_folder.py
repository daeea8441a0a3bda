"""Store a sweep in a folder: its settings, and a file for each finished block of replicates."""

import io
import json
import os
import re
import time
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from nct_torch.errors import Finding, InputError, warn
from nct_torch.io.writing import DRAFTS, make_folder, write_atomically
from nct_torch.simulation.measures import Measurements, RunningAverages

FORMAT = 2  # The version of the folder's layout. Version 1 hashed the data differently.
_ABANDONED_SECONDS = 60  # Temporary files younger than this are kept, as they may be in use.


@dataclass(frozen=True)
class SweepFolder:
    """A sweep on disk.

    `settings` holds `format`, `replicates`, `seed`, `dtype` and `data_sets`. Each data set has a
    `fingerprint` (a hash of the user's data and models) and `trees` (the labels of its methods).
    """

    path: Path
    settings: dict[str, Any]

    def mismatch(self, difference: str) -> InputError:
        return InputError(
            f"{self.path} holds a sweep with other settings: {difference}. Repeat its settings, or "
            "choose another folder."
        )

    def blocks(self, data_set: int) -> list[tuple[int, int]]:
        """Return the sorted ranges of replicates that are stored. They may overlap."""
        files = (self.path / "blocks" / str(data_set)).glob("*.npz")
        matches = (re.fullmatch(r"(\d+)-(\d+)", file.stem) for file in files)
        return sorted((int(match[1]), int(match[2])) for match in matches if match)

    def missing(self, data_set: int) -> Iterator[tuple[int, int]]:
        """Yield the ranges of replicates that no block holds."""
        done, last = 0, self.settings["replicates"]
        for start, stop in [*self.blocks(data_set), (last, last)]:
            if start > done:
                yield done, start
            done = max(done, stop)

    def save(self, data_set: int, start: int, by_method: list[Measurements]) -> None:
        content = io.BytesIO()
        np.savez(
            content,
            keys=np.frombuffer(json.dumps([part.keys for part in by_method]).encode(), np.uint8),
            total=np.concatenate([part.total for part in by_method], 1),
            count=np.concatenate([part.count for part in by_method], 1),
        )
        name = f"{start}-{start + len(by_method[0].total)}.npz"
        write_atomically(
            make_folder(self.path / "blocks" / str(data_set)) / name, content.getvalue()
        )

    def load(self, data_set: int, start: int, stop: int) -> list[Measurements]:
        file = self.path / "blocks" / str(data_set) / f"{start}-{stop}.npz"
        n_methods = len(self.settings["data_sets"][data_set]["trees"])
        with suppress(OSError, ValueError, LookupError, EOFError, TypeError, zipfile.BadZipFile):
            with open(file, "rb") as opened, np.load(opened, allow_pickle=False) as block:
                keys = [list(map(tuple, part)) for part in json.loads(block["keys"].tobytes())]
                total, count = block["total"], block["count"]
            *cuts, width = np.cumsum([len(part) for part in keys])
            if len(keys) == n_methods and total.shape == count.shape == (stop - start, width):
                return list(map(Measurements, keys, np.hsplit(total, cuts), np.hsplit(count, cuts)))
        raise InputError(
            f"The block {file} is damaged. Delete it, and run the sweep again to remake it."
        )

    def results(self) -> pd.DataFrame:
        """Return the measures over the finished replicates, reading one block at a time."""
        tables, labels, n_missing = [], [], 0
        for number, data_set in enumerate(self.settings["data_sets"]):
            by_method = [RunningAverages() for _ in data_set["trees"]]
            done = 0
            for start, stop in self.blocks(number):
                for averages, block in zip(by_method, self.load(number, start, stop), strict=True):
                    averages.add(block, skip=max(done - start, 0))
                done = max(done, stop)
            n_missing += sum(stop - start for start, stop in self.missing(number))
            for averages, label in zip(by_method, data_set["trees"], strict=True):
                if done:
                    tables.append(averages.table())
                    labels += [label] * len(tables[-1])
        if not tables:
            raise InputError(
                f"The sweep in {self.path} has no finished block yet. Run it again to resume."
            )
        if n_missing:
            headline = f"The sweep in {self.path} lacks {n_missing:,} replicates"
            warn(Finding("unfinished_sweep", headline, "Run it again to finish it."))
        return pd.concat([pd.DataFrame(labels), pd.concat(tables, ignore_index=True)], axis=1)


def _describe_difference(stored: dict[str, Any], wanted: dict[str, Any]) -> str | None:
    """Say how a folder's settings differ from the wanted ones, or return None if they do not."""
    for name in ("replicates", "seed", "dtype"):
        if stored[name] != wanted[name]:
            return f"{name}={stored[name]}, not {wanted[name]}"
    old, new = ([item["trees"] for item in side["data_sets"]] for side in (stored, wanted))
    for name in {**old[0][0], **new[0][0]}:
        before, now = (
            list(dict.fromkeys(labels.get(name, "the default") for part in side for labels in part))
            for side in (old, new)
        )
        if before != now:
            return f"{name}={', '.join(map(str, before))}, not {', '.join(map(str, now))}"
    if old != new:
        return "other combinations of these options"
    if stored["format"] == FORMAT and stored["data_sets"] != wanted["data_sets"]:
        return (
            "a module with other weights, or functions, a design or a network that give other data"
        )
    return None


def open_folder(path: str | os.PathLike[str]) -> SweepFolder:
    try:
        settings = json.loads(Path(path, "sweep.json").read_text(encoding="utf-8"))
        if (version := int(settings["format"])) <= FORMAT:
            _describe_difference(settings, settings)  # Fails if a field is missing.
    except (OSError, ValueError, LookupError, TypeError):
        raise InputError(
            f"{path} is not a sweep's folder: it has no readable sweep.json. Choose another folder."
        ) from None
    if version > FORMAT:
        raise InputError(
            f"The sweep in {path} has format {version}, and this release reads up to {FORMAT}. "
            "Upgrade nct-torch."
        )
    return SweepFolder(Path(path), settings)


def create_or_resume(path: str | os.PathLike[str], settings: dict[str, Any]) -> SweepFolder:
    """Create the sweep's folder, or open an existing one that has the same settings."""
    path = make_folder(path)
    try:
        is_empty = all(file.name.startswith(".") for file in path.iterdir())
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Choose another folder.") from None
    if is_empty:
        text = json.dumps({"format": FORMAT} | settings, indent=1)
        write_atomically(path / "sweep.json", f"{text}\n")
    folder = open_folder(path)
    if difference := _describe_difference(folder.settings, settings):
        raise folder.mismatch(difference)
    for draft in path.rglob(DRAFTS):
        with suppress(FileNotFoundError):
            if time.time() - draft.stat().st_mtime > _ABANDONED_SECONDS:
                draft.unlink()
    return folder


def read_sweep(folder: str | os.PathLike[str]) -> pd.DataFrame:
    """Return the results of a stored sweep, as `sweep` returns them.

    Args:
        folder: the sweep's folder. An unfinished sweep gives the results so far, with a warning.

    Example:
        >>> results = nct.sweep({"max_depth": 1}, replicates=2, folder="study", progress=False)
        >>> nct.read_sweep("study").equals(results)
        True
    """
    return open_folder(folder).results()
