"""Output folders, in which only micmac's own files are ever replaced or removed.

A hidden ledger lists the SHA-256 of each file written. Any other file is the user's, and so is one
of ours that has since been edited.
"""

import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from micmac.errors import InputError
from micmac.io.storage import DamagedFileError, file_hash, read_json, write_json

_LEDGER, _STAGING = ".micmac-files.json", ".micmac-staging"

Ledger = dict[str, list[str]]  # each name's hashes; two while a file is being replaced


def _read(folder: Path) -> Ledger | None:
    try:
        return read_json(folder / _LEDGER)["files"] if (folder / _LEDGER).exists() else None
    except DamagedFileError:
        return None


def _is_ours(path: Path, ledger: Ledger) -> bool:
    """A crash can leave a file that we wrote full of zeros, and that holds nothing to lose."""
    if path.name not in ledger or path.is_symlink() or not path.is_file():
        return False
    return file_hash(path) in ledger[path.name] or not path.read_bytes().strip(b"\0")


def _kind(name: str) -> str:
    """A robustness report and measured bandpowers may share a folder with a result."""
    return next((start for start in ("robustness.", "cells_") if name.startswith(start)), "")


def require_free(folder: Path, names: Iterable[str]) -> None:
    """Raise InputError if writing these would replace a file of the user's."""
    ledger = _read(folder) or {}
    paths = [folder / name for name in names] if folder.is_dir() else [folder]
    if taken := [path for path in paths if os.path.lexists(path) and not _is_ours(path, ledger)]:
        raise InputError(
            f"{', '.join(map(str, taken))}: micmac did not write this, or it has been changed "
            "since, and it is never replaced; move it, or choose another folder"
        )


@contextmanager
def replacing(folder: Path, *, last: str = "") -> Iterator[Path]:
    """An empty folder to write into, whose files then replace all of ours of their kind.

    The file named `last` is absent while the others move.
    """
    staging = folder / _STAGING
    shutil.rmtree(staging, ignore_errors=True)
    try:
        yield staging
        new = {path.name: file_hash(path) for path in sorted(staging.glob("*"))}
        require_free(folder, new)
        ledger = _read(folder) or {}
        old = {name: file_hash(folder / name) for name in ledger if _is_ours(folder / name, ledger)}
        both = {name: [h[name] for h in (old, new) if name in h] for name in old | new}
        kinds = {*map(_kind, new)} or {""}
        spared = {name for name in old if _kind(name) not in kinds}
        write_json(folder / _LEDGER, {"files": both})
        for name in old.keys() - spared - (new.keys() - {last}):
            (folder / name).unlink()
        for name in sorted(new, key=lambda name: name == last):
            (staging / name).replace(folder / name)
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def clear(folder: Path) -> None:
    """Remove our files, and leave the rest."""
    ledger = _read(folder) or {}
    for name in ledger:
        if _is_ours(folder / name, ledger):
            (folder / name).unlink()
