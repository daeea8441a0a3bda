"""Writing tables as CSV or JSON, and writing files so that a failure leaves no partial output."""

import contextlib
import hashlib
import itertools
import json
import math
import os
import re
import secrets
import shutil
import signal
import tempfile
import threading
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from nct_torch.errors import Finding, InputError, some, warn

if TYPE_CHECKING:  # The command imports this module at startup, when it must not import pandas.
    import pandas as pd

DRAFTS = ".*.nct-draft"  # Matches the temporary files that a killed process may leave behind.
REPORT = "report"  # The `run_kind` that marks output files as belonging to a report.
# Other programs may use these saved models, so a later run may overwrite but never delete them.
_SAVED_MODELS = ("tree.json", "forest.json", "policy.json")
# Matches text that a spreadsheet would run as a formula. A plain signed number is not one.
_FORMULA = re.compile(r"[\t\r]|\s*(?![+-]?\d+(\.\d+)?$)[=+@-]")


def _escape_formula(value: Any) -> Any:
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value


def as_csv(table: "pd.DataFrame") -> str:
    """Return the table as CSV. Text that looks like a formula gets a leading apostrophe."""

    def escape(column: "pd.Series") -> "pd.Series":
        return column if column.dtype.kind in "biuf" else column.astype(object).map(_escape_formula)

    escaped = table.apply(escape).rename(columns=_escape_formula)
    return escaped.to_csv(index=False, lineterminator="\n")


def csv_file(table: "pd.DataFrame") -> bytes:
    """Return the table as a CSV file, with the byte-order mark that Excel needs to read UTF-8."""
    return as_csv(table).encode("utf-8-sig")


def as_json(table: "pd.DataFrame") -> str:
    """Return the table as a JSON list of rows. Missing and infinite values become null."""
    import pandas as pd

    def json_value(value: Any) -> Any:
        is_null = value is pd.NA or (isinstance(value, float) and not math.isfinite(value))
        return None if is_null else value

    rows = ({name: json_value(row[name]) for name in row} for row in table.to_dict("records"))
    lines = ",\n".join(json.dumps(row, ensure_ascii=False, default=str) for row in rows)
    return f"[\n{lines}\n]\n"


def make_folder(path: str | os.PathLike[str]) -> Path:
    """Create the folder and its parents if they do not exist, and return its path."""
    try:
        Path(path).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot use {path} as a folder: {error.strerror}. Choose another."
        ) from None
    return Path(path)


def write_atomically(path: str | os.PathLike[str], content: str | bytes) -> None:
    """Write a file whole or not at all, by renaming a temporary file. Text is written as UTF-8."""
    target = Path(path)
    draft = target.parent / f".{target.name}.{secrets.token_hex(4)}.nct-draft"
    try:
        with open(draft, "xb") as file:
            try:
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
                file.close()
                os.replace(draft, target)
            finally:
                draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot write {target}: {error.strerror}. Check the folder and its permissions."
        ) from None


def _manifest_name(run_kind: str) -> str:
    """Return the name of the hidden file that lists the checksums of the files a run wrote."""
    return ".nct-files.json" if run_kind == REPORT else f".nct-{run_kind}-files.json"


def _read_manifest(folder: Path, run_kind: str) -> dict[str, str]:
    """Return the checksums of the last run's files, or {} if the manifest cannot be read."""
    try:
        manifest = json.loads((folder / _manifest_name(run_kind)).read_bytes())
    except (OSError, ValueError):
        return {}
    return manifest if isinstance(manifest, dict) else {}


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _has_checksum(path: Path, *checksums: str | None) -> bool:
    try:
        return path.is_file() and _checksum(path.read_bytes()) in checksums
    except OSError:
        return False


def can_replace(path: Path, content: bytes, run_kind: str) -> bool:
    """Return whether `path` is absent, holds `content`, or is unedited output of the last run."""
    recorded = _read_manifest(path.parent, run_kind).get(path.name)
    return not os.path.lexists(path) or _has_checksum(path, recorded, _checksum(content))


def _backup_path(path: Path) -> Path:
    """Return the first unused path among name.kept.csv, name.kept-2.csv and so on."""
    tags = itertools.chain(["kept"], (f"kept-{number}" for number in itertools.count(2)))
    candidates = (path.with_name(f"{path.stem}.{tag}{path.suffix}") for tag in tags)
    return next(candidate for candidate in candidates if not os.path.lexists(candidate))


@contextlib.contextmanager
def _signals_deferred() -> Iterator[None]:
    """Hold back Ctrl-C and requests to terminate until the block has finished."""
    if threading.current_thread() is not threading.main_thread():
        yield  # Only the main thread receives signals.
        return
    received: list[int] = []
    previous_handlers = {
        number: signal.signal(number, lambda signal_number, _: received.append(signal_number))
        for number in (signal.SIGINT, signal.SIGTERM)
        if signal.getsignal(number) is not None
    }
    try:
        yield
    finally:
        for number, handler in previous_handlers.items():
            signal.signal(number, handler)
        if received:
            signal.raise_signal(received[0])


def _move_all(moves: list[tuple[Path, Path]]) -> None:
    """Rename each source to its target. If one rename fails, undo the earlier ones."""
    completed = []
    try:
        for source, target in moves:
            os.replace(source, target)
            completed.append((source, target))
    except BaseException:
        for source, target in reversed(completed):
            os.replace(target, source)
        raise


def _swap_files(
    folder: Path, files: Mapping[str, bytes], outdated: Collection[str], backups: dict[str, Path]
) -> None:
    """Delete `outdated` files, rename the files in `backups` and add `files`. Undo all on error."""
    staging = Path(tempfile.mkdtemp(prefix=".", suffix=".nct-draft", dir=folder))
    try:
        for name, content in files.items():
            write_atomically(staging / name, content)
        moves = [(folder / name, staging / f"{name}.old") for name in outdated]
        moves += [(folder / name, backup) for name, backup in backups.items()]
        _move_all(moves + [(staging / name, folder / name) for name in files])
    finally:
        shutil.rmtree(staging, ignore_errors=True)


@_signals_deferred()
def replace_files(
    folder: str | os.PathLike[str],
    files: Mapping[str, bytes],
    *,
    run_kind: str = REPORT,
    inputs: Collection[Path] = (),
) -> Path:
    """Write `files` in a folder, replacing the previous run's output. Return the folder's path.

    The folder changes all at once or not at all. A file from the previous run is replaced or
    deleted only if nobody has edited it. Every other file is kept. If a kept file has the same name
    as a new file, the kept file is renamed, with a warning.

    Args:
        files: the contents of the new files, by name.
        run_kind: the type of output, such as "report" or "power". Only earlier files of the same
            type are replaced, so different types of output can share a folder.
        inputs: the files that this run has read. They are never deleted or renamed.
    """
    folder = make_folder(folder)
    manifest_name = _manifest_name(run_kind)
    old_checksums = _read_manifest(folder, run_kind)
    checksums = {name: _checksum(content) for name, content in files.items()}
    try:
        existing = {path.name for path in folder.iterdir()}
        in_the_way = existing & files.keys()
        from_last_run = existing & old_checksums.keys()
        input_names = {
            name
            for name in in_the_way | from_last_run
            if any(path.resolve() == (folder / name).resolve() for path in inputs)
        }
        for name in sorted(in_the_way):
            if name in input_names or (folder / name).is_dir():
                obstacle = "an input file" if name in input_names else "a folder"
                raise InputError(
                    f"Cannot write {name!r} in {folder}: {obstacle} has that name. Choose another "
                    "folder for the results."
                )
        unedited = {
            name
            for name in in_the_way | from_last_run
            if _has_checksum(folder / name, old_checksums.get(name), checksums.get(name))
        }
        still_needed = (unedited & {*_SAVED_MODELS, *input_names}) - files.keys()
        outdated = unedited - still_needed
        backups = {name: _backup_path(folder / name) for name in sorted(in_the_way - unedited)}
        checksums |= {name: old_checksums[name] for name in still_needed}
        new_files = {manifest_name: json.dumps(checksums, indent=0).encode(), **files}
        _swap_files(folder, new_files, outdated | (existing & {manifest_name}), backups)
    except OSError as error:
        raise InputError(
            f"Cannot write {error.filename or folder}: {error.strerror}. The folder is unchanged. "
            "Close its files in other programs, and check its permissions."
        ) from None
    leftovers = from_last_run - outdated - input_names - files.keys()
    _warn_about_other_files(folder, backups, outdated - files.keys(), leftovers)
    return folder


def _warn_about_other_files(
    folder: Path, backups: dict[str, Path], deleted: set[str], leftovers: set[str]
) -> None:
    """Tell the user which files were renamed, deleted, or left over from an earlier run."""
    for name, backup in backups.items():
        headline = f"The existing {folder / name} is kept as {backup.name}"
        detail = "It was edited, or something else wrote it, and the results need its name."
        warn(Finding("file_renamed", headline, detail, name))
    if deleted:
        headline = f"Removed {some(sorted(deleted), 20)} from {folder}"
        warn(Finding("files_removed", headline, "They were results of the run that this replaces."))
    if leftovers:
        headline = f"{folder} also holds {some(sorted(leftovers), 20)}, from an earlier run"
        warn(Finding("files_left_over", headline, "Delete them if they are outdated."))
