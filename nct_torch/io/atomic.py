"""Files that are written whole or not at all."""

import os
import secrets
from pathlib import Path

from nct_torch.errors import InputError

DRAFTS = ".*.nct-draft"  # what a killed process may leave behind


def make_folder(path: str | os.PathLike[str]) -> Path:
    try:
        Path(path).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot use {path} as a folder: {error.strerror}. Choose another."
        ) from None
    return Path(path)


def write_atomically(path: str | os.PathLike[str], content: str | bytes) -> None:
    """Write beside `path`, then rename. Text is written as UTF-8."""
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
