"""Starting a project folder from the workflow that ships with the package."""

import json
import shutil
from pathlib import Path

from micmac.errors import InputError
from micmac.provenance import package_origin

_PARTS = ("Snakefile", "workflow", "config", "profiles")
_ENVIRONMENT = "environment.yml"
_FROM_CHECKOUT = "      - --constraint requirements.txt\n      - --editable .[slurm]\n"


def shipped_workflow() -> Path:
    """Inside an installed wheel, or else the checkout that holds the package."""
    package = Path(__file__).parent
    return package / "project" if (package / "project").is_dir() else package.parent


def _origin() -> str | None:
    """Where pip found this package, as a URL that it can install from again."""
    origin = package_origin("micmac-suite")
    if git := origin.get("vcs_info"):
        return f"{git['vcs']}+{origin['url']}@{git['commit_id']}"
    return origin.get("url")


def start_project(folder: Path) -> None:
    if taken := [part for part in (*_PARTS, _ENVIRONMENT) if (folder / part).exists()]:
        raise InputError(f"{folder} already has {taken[0]}; nothing was changed")
    folder.mkdir(parents=True, exist_ok=True)
    for part in _PARTS:
        source = shipped_workflow() / part
        if source.is_dir():
            shutil.copytree(source, folder / part, ignore=shutil.ignore_patterns("__pycache__"))
        else:
            shutil.copy(source, folder / part)
    if origin := _origin():
        requirement = json.dumps(f"micmac-suite[slurm] @ {origin}")
        text = (shipped_workflow() / _ENVIRONMENT).read_text()
        (folder / _ENVIRONMENT).write_text(text.replace(_FROM_CHECKOUT, f"      - {requirement}\n"))
