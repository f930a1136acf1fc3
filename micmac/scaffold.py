"""Starting a project folder from the workflow that ships with the package."""

import shutil
from pathlib import Path

from micmac.errors import InputError

_PARTS = ("Snakefile", "workflow", "config", "profiles", "environment.yml")


def shipped_workflow() -> Path:
    """Inside an installed wheel, or else the checkout that holds the package."""
    package = Path(__file__).parent
    return package / "project" if (package / "project").is_dir() else package.parent


def start_project(folder: Path) -> None:
    if taken := [part for part in _PARTS if (folder / part).exists()]:
        raise InputError(f"{folder} already has {taken[0]}; nothing was changed")
    folder.mkdir(parents=True, exist_ok=True)
    for part in _PARTS:
        source = shipped_workflow() / part
        if source.is_dir():
            shutil.copytree(source, folder / part, ignore=shutil.ignore_patterns("__pycache__"))
        else:
            shutil.copy(source, folder / part)
