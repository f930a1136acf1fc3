"""The conda environment of the jobs, for `snakemake --sdm conda`."""

import re
from pathlib import Path

from micmac.io.storage import write_bytes

_COPY = Path(".snakemake/micmac-environment.yml")
_RELATIVE = r"(- --(?:constraint|requirement|editable) )(?![/~]|\w+[:+])(\S+)"


def job_environment(project: Path, *, wanted: bool) -> str:
    """The project's environment.yml, with whole paths: Snakemake builds it in another folder."""
    source = project / "environment.yml"
    if not (wanted and source.is_file()):
        return str(source)
    home = project.resolve()

    def whole(line: re.Match[str]) -> str:
        path, bracket, extras = line[2].partition("[")
        return f"{line[1]}{(home / path).as_uri()}{bracket}{extras}"

    text = re.sub(_RELATIVE, whole, source.read_text()).encode()
    if not _COPY.is_file() or _COPY.read_bytes() != text:
        write_bytes(_COPY, text)
    return str(_COPY.resolve())
