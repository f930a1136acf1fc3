"""analysis.yaml, and the files that it names, to a problem."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from micmac.arrays import Array
from micmac.config.analysis import Analysis, MapFile, SpectraFiles
from micmac.config.bandpowers import BandpowerAnalysis
from micmac.config.base import validate
from micmac.config.settings import Settings
from micmac.data.bandpowers import Bandpowers
from micmac.data.multipoles import multipole_ranges
from micmac.data.planck import planck_theory
from micmac.data.selection import within_precision
from micmac.data.theory import Theory
from micmac.errors import InputError
from micmac.io.bandpower_files import bandpower_files, read_selection
from micmac.io.observation_files import read_observation
from micmac.io.records import read_channels
from micmac.io.storage import file_hash
from micmac.io.text import locate, read_yaml
from micmac.io.theory_files import read_extra_spectrum, read_theory
from micmac.problem.bandpowers import AnyProblem, BandpowerProblem, build_bandpower_problem
from micmac.problem.maps import Problem, build_problem, plan_problem, require_method
from micmac.records import InputRecord


class AnalysisFile(NamedTuple):
    analysis: Analysis | BandpowerAnalysis
    files: dict[str, Path]  # all that it reads, itself included, by the name as written
    notes: list[str]


def read_analysis(path: Path) -> AnalysisFile:
    values, names = read_yaml(path), []
    notes: list[str] = []
    if "bandpowers" in values:
        return _of_bandpowers(validate(BandpowerAnalysis, values, path), path)
    if isinstance(table := values.get("maps"), str):
        names.append(table)
        values["maps"], notes = read_channels(
            locate(table, path.parent), ("frequency",), MapFile.model_fields
        )
    analysis = validate(Analysis, values, path)
    files = {name: locate(name, path.parent) for name in (*names, *analysis.files)}
    return AnalysisFile(analysis, {path.name: path} | files, notes)


def _of_bandpowers(analysis: BandpowerAnalysis, path: Path) -> AnalysisFile:
    released = named_from(path.parent, bandpower_files(analysis.bandpowers, path.parent))
    others = {name: locate(name, path.parent) for name in analysis.setting_files}
    return AnalysisFile(analysis, {path.name: path} | released | others, [])


def named_from(folder: Path, files: Iterable[Path]) -> dict[str, Path]:
    return {str(f.relative_to(folder) if f.is_relative_to(folder) else f): f for f in files}


def load_problem(path: Path) -> tuple[AnyProblem, InputRecord]:
    """With every check that needs no sampling."""
    (analysis, files, notes), folder = read_analysis(path), path.parent
    if isinstance(analysis, BandpowerAnalysis):
        bandpowers = within_precision(read_selection(analysis.bandpowers, folder, analysis))
        with reach_of_windows(bandpowers) as multipoles:
            theory = theory_between(analysis, *multipoles, analysis.spectra, folder)
        released = build_bandpower_problem(bandpowers, theory, analysis)
        return released, bandpower_record(released, files)
    observation, label_maps = read_observation(analysis, folder, notes)
    plan = plan_problem(observation, analysis.settings, label_maps, analysis.nside)
    theory = theory_between(analysis, *plan.multipoles, analysis.spectra, folder)
    problem = build_problem(plan, theory)
    require_method(problem, analysis.method)
    return problem, input_record(problem, analysis, files)


def input_record(problem: Problem, settings: Settings, files: Mapping[str, Path]) -> InputRecord:
    """The settings with their defaults worked out, and each file's SHA-256."""
    observation = problem.observation
    resolved = {
        "nside": observation.nside,
        "lmax": multipole_ranges(observation.nside, settings)[0][1],
        "marginalise": problem.settings.model_dump(mode="json")["marginalise"],
        "sampler": problem.settings.sampler.model_dump(mode="json"),
        "pivots": observation.frequencies[problem.form.pivots].tolist(),
    }
    return {
        "config": settings.model_dump(mode="json") | resolved,
        "inputs": {name: file_hash(file) for name, file in files.items()},
    }


def bandpower_record(problem: BandpowerProblem, files: Mapping[str, Path]) -> InputRecord:
    resolved = {
        "sampler": problem.settings.nuts.model_dump(mode="json"),
        "pivots": problem.frequencies[problem.form.pivots].tolist(),
    }
    return {
        "config": problem.settings.model_dump(mode="json") | resolved,
        "inputs": {name: file_hash(file) for name, file in files.items()},
    }


@contextmanager
def reach_of_windows(bandpowers: Bandpowers) -> Iterator[tuple[int, int]]:
    """Their first and last multipoles. An error in reading spectra for those then names them."""
    first, last = map(int, bandpowers.windows.ells[[0, -1]])
    try:
        yield first, last
    except InputError as error:
        reach = f"The windows of {bandpowers.source} reach from ell = {first} to {last}"
        raise InputError(f"{error}. {reach}") from None


def theory_between(
    settings: Settings,
    lmin: int,
    lmax: int,
    files: SpectraFiles | None = None,
    folder: Path = Path(),
    given: Theory | None = None,
    given_extra: Mapping[str, Array] | None = None,
) -> Theory:
    """The `given` spectra, else those of the `files`, else Planck's; likewise the extra."""
    theory = given or (read_theory(files, folder, lmin, lmax) if files else planck_theory(lmax))
    extra, notes = dict(given_extra or {}), theory.notes
    for name in [name for name in settings.extra_spectra if name not in extra]:
        path = locate(settings.extra_spectra[name], folder)
        extra[name], note = read_extra_spectrum(path, lmin, lmax)
        notes += (note,)
    return replace(theory, extra=extra, notes=notes)
