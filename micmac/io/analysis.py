"""analysis.yaml to a problem, with every check that needs no sampling."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from micmac.config.analysis import Analysis, MapFile
from micmac.config.base import validate
from micmac.config.settings import Settings
from micmac.io.observation import read_observation
from micmac.io.records import read_channels
from micmac.io.storage import file_hash
from micmac.io.text import locate, read_yaml
from micmac.io.theory_files import read_extra_spectrum, read_theory
from micmac.model.brightness import without_brightest
from micmac.model.planck import planck_theory
from micmac.model.problem import Problem, check_layout
from micmac.model.spectra import Theory, multipole_ranges


class AnalysisFile(NamedTuple):
    analysis: Analysis
    files: dict[str, Path]  # all that it reads, itself included, by the name as written
    notes: list[str]


def read_analysis(path: Path) -> AnalysisFile:
    values, names = read_yaml(path), []
    notes: list[str] = []
    if isinstance(table := values.get("maps"), str):
        names.append(table)
        values["maps"], notes = read_channels(
            locate(table, path.parent), ("frequency", "file"), MapFile.model_fields
        )
    analysis = validate(Analysis, values, path)
    files = {name: locate(name, path.parent) for name in (*names, *analysis.files)}
    return AnalysisFile(analysis, {path.name: path} | files, notes)


def with_extra_spectra(theory: Theory, settings: Settings, nside: int, folder: Path) -> Theory:
    harmonics, extra, notes = multipole_ranges(nside, settings)[1], {}, theory.notes
    for name, file in settings.extra_spectra.items():
        extra[name], note = read_extra_spectrum(
            locate(file, folder), harmonics.lmin, harmonics.lmax
        )
        notes += (note,)
    return replace(theory, extra=extra, notes=notes)


def load_problem(path: Path) -> tuple[Problem, dict[str, Any]]:
    """The problem, and its record: the resolved config, the channels, and each file's SHA-256."""
    (analysis, files, notes), folder = read_analysis(path), path.parent
    observation, label_maps, channels = read_observation(analysis, folder)
    settings = analysis.settings
    observation = replace(observation, notes=(*notes, *observation.notes))
    observation = without_brightest(observation, settings.mask_brightest)
    check_layout(observation.frequencies, observation.nside, settings)
    informing, harmonics = multipole_ranges(observation.nside, settings)
    if analysis.spectra:
        theory = read_theory(analysis.spectra, folder, harmonics.lmin, harmonics.lmax)
    else:
        theory = planck_theory(harmonics.lmax)
    theory = with_extra_spectra(theory, settings, observation.nside, folder)
    problem = Problem(observation, theory, settings, label_maps)
    resolved = {
        "nside": observation.nside,
        "lmax": informing[1],
        "pivots": observation.frequencies[problem.form.pivots].tolist(),
    }
    record = {
        "config": analysis.model_dump(mode="json") | resolved,
        "channels": [channel._asdict() for channel in channels],
        "inputs": {name: file_hash(file) for name, file in files.items()},
    }
    return problem, record
