"""analysis.yaml to a problem, with every check that needs no sampling."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from micmac.config.analysis import Analysis
from micmac.config.base import validate
from micmac.config.settings import Settings
from micmac.io.instruments import read_channels
from micmac.io.observation import read_observation
from micmac.io.spectra import read_extra_spectrum, read_theory
from micmac.io.storage import file_hash
from micmac.io.text import read_yaml
from micmac.model.brightness import without_brightest
from micmac.model.problem import Problem, check_layout
from micmac.model.spectra import Theory, multipole_ranges
from micmac.model.theory import planck_theory


def read_analysis(path: Path) -> Analysis:
    values = read_yaml(path)
    if isinstance(values.get("maps"), str):
        values["maps"] = read_channels(path.parent / values["maps"], ("frequency", "file"))
    return validate(Analysis, values, path)


def with_extra_spectra(theory: Theory, settings: Settings, nside: int, folder: Path) -> Theory:
    harmonics = multipole_ranges(nside, settings)[1]
    extra = {
        name: read_extra_spectrum(folder / file, harmonics.lmin, harmonics.lmax)
        for name, file in settings.extra_spectra.items()
    }
    return replace(theory, extra=extra)


def load_problem(path: Path) -> tuple[Problem, dict[str, Any]]:
    """The problem, and its record: the resolved config and each input file's SHA-256."""
    analysis, folder = read_analysis(path), path.parent
    observation, label_maps = read_observation(analysis, folder)
    settings = analysis.settings
    observation = without_brightest(observation, settings.mask_brightest)
    check_layout(observation.frequencies, observation.nside, settings)
    informing, harmonics = multipole_ranges(observation.nside, settings)
    if analysis.spectra:
        theory, notes = read_theory(analysis.spectra, folder, harmonics.lmin, harmonics.lmax)
        observation = replace(observation, notes=(*observation.notes, *notes))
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
        "inputs": {name: file_hash(folder / name) for name in analysis.files},
    }
    return problem, record
