"""A folder of results that changes all at once or not at all, and that spares users' files."""

import contextlib
import hashlib
import itertools
import json
import os
import shutil
import signal
import tempfile
import threading
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path

from nct_torch.errors import InputError, some, warn
from nct_torch.io.atomic import make_folder, write_atomically

RECORD = ".nct-files.json"  # the checksum of each file that was written here


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _read_record(folder: Path) -> dict[str, str] | None:
    try:
        record = json.loads((folder / RECORD).read_bytes())
    except (OSError, ValueError):
        return None
    return record if isinstance(record, dict) else None


def _holds(path: Path, checksum: str | None) -> bool:
    return path.is_file() and _checksum(path.read_bytes()) == checksum


def _free_name(path: Path) -> Path:
    marks = itertools.chain(["kept"], (f"kept-{number}" for number in itertools.count(2)))
    names = (path.with_name(f"{path.stem}.{mark}{path.suffix}") for mark in marks)
    return next(name for name in names if not os.path.lexists(name))


@contextlib.contextmanager
def _uninterrupted() -> Iterator[None]:
    """Ctrl-C, and a request to end, wait until the block is over."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    waiting: list[int] = []
    handlers = {
        number: signal.signal(number, lambda received, _: waiting.append(received))
        for number in (signal.SIGINT, signal.SIGTERM)
        if signal.getsignal(number) is not None
    }
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for received in waiting[:1]:
            signal.raise_signal(received)


def _move_all(moves: list[tuple[Path, Path]]) -> None:
    """Make every move, or undo those that were made."""
    done = []
    try:
        for source, target in moves:
            os.replace(source, target)
            done.append((source, target))
    except BaseException:
        for source, target in reversed(done):
            os.replace(target, source)
        raise


def _swap(folder: Path, files: Mapping[str, bytes], gone: list[str], kept: dict[str, Path]) -> None:
    """Write `files` out of sight; then move the `gone` and the `kept` out, and `files` in."""
    stage = Path(tempfile.mkdtemp(prefix=".", suffix=".nct-draft", dir=folder))
    try:
        for name, content in files.items():
            write_atomically(stage / name, content)
        moves = [(folder / name, stage / f"{name}.old") for name in gone]
        moves += [(folder / name, target) for name, target in kept.items()]
        _move_all(moves + [(stage / name, folder / name) for name in files])
    finally:
        shutil.rmtree(stage, ignore_errors=True)


@_uninterrupted()
def replace_files(
    folder: str | os.PathLike[str],
    files: Mapping[str, bytes],
    *,
    unrecorded: Collection[str] = (),
    lasting: Collection[str] = (),
) -> Path:
    """Put `files` in the folder, in place of those of the last run.

    A file of the last run is replaced or removed only if it is still as it was written. Any other
    file stays; if its name is needed, it gets another, with a warning.

    Args:
        unrecorded: the names that may be overwritten in a folder that has no record.
        lasting: files of an earlier run that are never removed, since programs may read them.
    """
    target = make_folder(folder)
    try:
        record = _read_record(target)
        present = sorted(path.name for path in target.iterdir())
        if blocked := [name for name in files if (target / name).is_dir()]:
            raise InputError(f"Cannot write {some(blocked)} in {target}: a folder has that name.")
        checksums = {name: _checksum(content) for name, content in files.items()}
        ours = {
            name
            for known in (record or {}, checksums)
            for name in present
            if name in known and _holds(target / name, known[name])
        }
        if record is None:
            ours |= {name for name in present if name in unrecorded and name in files}
        staying = {name for name in ours if name in lasting and name not in files}
        kept = {name: _free_name(target / name) for name in present if name in files.keys() - ours}
        checksums |= {name: (record or {})[name] for name in staying}
        gone = [name for name in present if name in ours - staying or name == RECORD]
        _swap(target, {RECORD: json.dumps(checksums, indent=0).encode(), **files}, gone, kept)
    except OSError as error:
        raise InputError(
            f"Cannot write {error.filename or target}: {error.strerror}. The folder is as it was. "
            "Close its files in other programs, and check its permissions."
        ) from None
    for name, path in kept.items():
        warn(f"{target / name} was not as nct left it, so it is kept as {path.name}.")
    if removed := [name for name in gone if name not in (*files, RECORD)]:
        warn(f"Removed {some(removed, 20)} from {target}: an earlier run wrote them, not this one.")
    others = {*unrecorded, *(record or {})} - files.keys() - set(gone)
    if stale := [name for name in present if name in others]:
        warn(
            f"{target} also holds {some(stale, 20)}, which this run did not write. Delete them if "
            "they are outdated."
        )
    return target
