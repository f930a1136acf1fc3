"""Paths as people write them."""

import os
import re
from pathlib import Path

from micmac.errors import InputError

_VARIABLE = re.compile(r"\$(?:([A-Za-z_]\w*)|\{([A-Za-z_]\w*)\})")


def locate(name: str | Path, folder: Path = Path()) -> Path:
    """The path with `~`, `$NAME` and `${NAME}` expanded; a relative one starts at `folder`."""

    def value(variable: re.Match[str]) -> str:
        found = os.environ.get(variable[1] or variable[2])
        if not found and not (folder / str(name)[: variable.end()]).exists():
            raise InputError(f"{name}: the environment variable {variable[0]} is not set")
        return found or variable[0]

    if "$" in str(name) and (folder / name).is_file():
        return folder / name
    try:
        return folder / Path(_VARIABLE.sub(value, str(name))).expanduser()
    except RuntimeError:
        raise InputError(f"{name}: there is no such home folder") from None


def require_file(path: Path) -> None:
    if not path.is_file():
        raise InputError(f"{path}: {'a folder, not a file' if path.is_dir() else 'no such file'}")
