"""A sweep's folder: its settings, and a file for each finished block of replicates."""

import io
import json
import os
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from nct_torch.errors import InputError, warn
from nct_torch.io.writing import DRAFTS, make_folder, write_atomically
from nct_torch.simulation.averages import Averages, Records

FORMAT = 1  # every later release must read this one: tests/samples/sweep_v1 holds it to that

_BLOCK = re.compile(r"(\d+)-(\d+)\.npz")


def _difference(stored: dict[str, Any], wanted: dict[str, Any]) -> str | None:
    for name in ("replicates", "seed", "dtype"):
        if stored[name] != wanted[name]:
            return f"{name}={stored[name]}, not {wanted[name]}"
    old, new = (
        [tree for own in settings["data_sets"] for tree in own["trees"]]
        for settings in (stored, wanted)
    )
    for name in {**old[0], **new[0]}:
        before, now = (
            list(dict.fromkeys(tree.get(name, "the default") for tree in side))
            for side in (old, new)
        )
        if before != now:
            return f"{name}={', '.join(map(str, before))}, not {', '.join(map(str, now))}"
    if old != new:
        return "other combinations of these options"
    if stored["data_sets"] != wanted["data_sets"]:
        return "functions, covariates, a design or a network that give other data"
    return None


class Folder:
    """A sweep on disk.

    Attributes:
        settings: `replicates`, `seed`, `dtype` and `data_sets`, each of which has a `fingerprint`
            and the labels of its `trees`.
    """

    def __init__(self, path: str | os.PathLike[str]):
        self.path = Path(path)
        try:
            self.settings = json.loads((self.path / "sweep.json").read_text(encoding="utf-8"))
            version = int(self.settings["format"])
            if version <= FORMAT:
                _difference(self.settings, self.settings)  # reads every field
        except (OSError, ValueError, LookupError, TypeError):
            raise InputError(
                f"{self.path} is not a sweep's folder: it has no readable sweep.json. Choose "
                "another folder."
            ) from None
        if version > FORMAT:
            raise InputError(
                f"The sweep in {self.path} has format {version}, and this release reads up to "
                f"{FORMAT}. Upgrade nct-torch."
            )

    @classmethod
    def claim(cls, path: str | os.PathLike[str], settings: dict[str, Any]) -> "Folder":
        """A new folder for these settings, or the one that an earlier run of them left."""
        path = make_folder(path)
        try:
            taken = any(not own.name.startswith(".") for own in path.iterdir())
        except OSError as error:
            raise InputError(
                f"Cannot read the folder {path}: {error.strerror}. Choose another."
            ) from None
        if not taken:
            text = json.dumps({"format": FORMAT} | settings, indent=1)
            write_atomically(path / "sweep.json", f"{text}\n")
        folder = cls(path)
        if difference := _difference(folder.settings, settings):
            raise InputError(
                f"{path} holds a sweep with other settings: {difference}. Repeat its settings, or "
                "choose another folder."
            )
        for own in path.rglob(DRAFTS):
            own.unlink(missing_ok=True)
        return folder

    def _blocks(self, data_set: int) -> list[tuple[int, int, Path]]:
        files = (self.path / "blocks" / str(data_set)).glob("*.npz")
        return sorted(
            (int(m[1]), int(m[2]), file) for file in files if (m := _BLOCK.fullmatch(file.name))
        )

    def missing(self, data_set: int) -> Iterator[tuple[int, int]]:
        """The runs of replicates that no block holds."""
        done = 0
        last = self.settings["replicates"]
        for start, stop, *_ in [*self._blocks(data_set), (last, last)]:
            if start > done:
                yield done, start
            done = max(done, stop)

    def save(self, data_set: int, start: int, trees: list[Records]) -> None:
        content = io.BytesIO()
        np.savez(
            content,
            keys=np.frombuffer(json.dumps([own.keys for own in trees]).encode(), dtype=np.uint8),
            total=np.concatenate([own.total for own in trees], 1),
            count=np.concatenate([own.count for own in trees], 1),
        )
        place = make_folder(self.path / "blocks" / str(data_set))
        write_atomically(place / f"{start}-{start + len(trees[0].total)}.npz", content.getvalue())

    @staticmethod
    def _load(file: Path, replicates: int, trees: int) -> list[Records]:
        try:
            with open(file, "rb") as opened, np.load(opened, allow_pickle=False) as block:
                keys = json.loads(block["keys"].tobytes())
                total = block["total"]
                count = block["count"]
            ends = np.cumsum([len(own) for own in keys])
            if len(keys) == trees and total.shape == count.shape == (replicates, ends[-1]):
                names = [list(map(tuple, own)) for own in keys]
                totals = np.split(total, ends[:-1], 1)
                counts = np.split(count, ends[:-1], 1)
                return list(map(Records, names, totals, counts))
        except (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile):
            pass
        raise InputError(
            f"The block {file} is damaged. Delete it, and run the sweep again to remake it."
        )

    def results(self) -> pd.DataFrame:
        """The measures over the finished replicates, read a block at a time."""
        tables = []
        labels = []
        lacking = 0
        for number, data_set in enumerate(self.settings["data_sets"]):
            averages = [Averages() for _ in data_set["trees"]]
            done = 0
            for start, stop, file in self._blocks(number):
                by_tree = self._load(file, stop - start, len(averages))
                for own, records in zip(averages, by_tree, strict=True):
                    own.add(records.after(max(done - start, 0)))
                done = max(done, stop)
            lacking += sum(stop - start for start, stop in self.missing(number))
            for own, label in zip(averages, data_set["trees"], strict=True):
                if done:
                    tables.append(own.table())
                    labels += [label] * len(tables[-1])
        if not tables:
            raise InputError(
                f"The sweep in {self.path} has no finished block yet. Run it again to resume."
            )
        if lacking:
            warn(
                f"The sweep in {self.path} lacks {lacking:,} replicates. Run it again to finish it."
            )
        return pd.concat([pd.DataFrame(labels), pd.concat(tables, ignore_index=True)], axis=1)


def read_sweep(folder: str | os.PathLike[str]) -> pd.DataFrame:
    """The results of a stored sweep, as `sweep` returns them.

    Args:
        folder: the sweep's. An unfinished one gives what it has, and warns.

    Example:
        >>> results = nct.sweep({"max_depth": 1}, replicates=2, folder="study", progress=False)
        >>> nct.read_sweep("study").equals(results)
        True
    """
    return Folder(folder).results()
