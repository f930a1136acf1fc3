"""What the Snakefile does before and after its jobs."""

import sys
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from micmac.errors import MicmacError
from micmac.io.storage import locked
from micmac.jobs.project import Project

_held = ExitStack()


def open_project(folder: Path, overrides: Mapping[str, Any]) -> Project:
    """The project, or one line about what is wrong with its config."""
    try:
        return Project.load(folder, overrides)
    except MicmacError as error:
        sys.exit(f"micmac: error: {error}")


def hold_results(project: Project) -> None:
    """Lock the results until this process ends. Snakemake's own lock would outlive a kill -9."""
    try:
        _held.enter_context(locked(Path(project.results)))
    except MicmacError as error:
        sys.exit(f"micmac: error: {error}")


def explain_failure(project: Project) -> None:
    from micmac.jobs.surveys import report_failed_points

    for line in report_failed_points(project):
        print(line, file=sys.stderr)
