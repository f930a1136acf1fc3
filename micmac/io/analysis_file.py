"""analysis.yaml, and the files that it names, to a problem."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import healpy as hp
import numpy as np

from micmac.arrays import Array
from micmac.config.analysis import FRAME_NAMES, Analysis, AnalysisSettings, BeamFile, MapFile
from micmac.config.base import validate
from micmac.config.settings import Settings
from micmac.errors import InputError
from micmac.io.beams import read_beam
from micmac.io.maps import Grid, Stokes, confirm_frames, read_labels, read_mask, read_stokes
from micmac.io.noise import NoiseMap, read_hits, read_variance
from micmac.io.records import read_channels
from micmac.io.storage import file_hash
from micmac.io.text import locate, read_yaml
from micmac.io.theory_files import read_extra_spectrum, read_theory
from micmac.model.beam import Beam, different_beams
from micmac.model.channels import Channel, Origin, common_nside, pixel_variance
from micmac.model.observation import Observation, analysed_nside, observation_of
from micmac.model.planck import planck_theory
from micmac.model.problem import Problem, build_problem, require_method
from micmac.model.spectra import Theory, multipole_ranges
from micmac.records import InputRecord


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


def load_problem(path: Path) -> tuple[Problem, InputRecord]:
    """With every check that needs no sampling."""
    (analysis, files, notes), folder = read_analysis(path), path.parent
    observation, label_maps = read_observation(analysis, folder, notes)
    theory = theory_for(analysis, analysed_nside(observation, analysis.nside), folder)
    problem = build_problem(observation, theory, analysis.settings, label_maps, analysis.nside)
    require_method(problem, analysis.method)
    return problem, input_record(problem, analysis, files)


def input_record(problem: Problem, settings: Settings, files: Mapping[str, Path]) -> InputRecord:
    """The settings with their defaults worked out, and each file's SHA-256."""
    observation = problem.observation
    resolved = {
        "nside": observation.nside,
        "lmax": multipole_ranges(observation.nside, settings)[0][1],
        "pivots": observation.frequencies[problem.form.pivots].tolist(),
    }
    return {
        "config": settings.model_dump(mode="json") | resolved,
        "inputs": {name: file_hash(file) for name, file in files.items()},
    }


def theory_for(
    settings: Settings,
    nside: int,
    folder: Path,
    given: Theory | None = None,
    given_extra: Mapping[str, Array] | None = None,
) -> Theory:
    """The `given` spectra, else those that the settings name, else Planck's; likewise the extra."""
    harmonics = multipole_ranges(nside, settings)[1]
    files = settings.spectra if isinstance(settings, AnalysisSettings) else None
    theory = given or (
        read_theory(files, folder, harmonics.lmin, harmonics.lmax)
        if files
        else planck_theory(harmonics.lmax)
    )
    extra, notes = dict(given_extra or {}), theory.notes
    for name in [name for name in settings.extra_spectra if name not in extra]:
        path = locate(settings.extra_spectra[name], folder)
        extra[name], note = read_extra_spectrum(path, harmonics.lmin, harmonics.lmax)
        notes += (note,)
    return replace(theory, extra=extra, notes=notes)


def read_observation(
    analysis: Analysis, folder: Path, notes: list[str]
) -> tuple[Observation, dict[str, Array]]:
    """The observation at the maps' own nside, with `notes` first, and the label maps."""
    entries = analysis.maps
    stokes = [read_stokes(locate(entry.file, folder), entry, analysis) for entry in entries]
    grid = _common_grid(analysis, stokes, folder)
    hits = NoiseMap(np.ones(hp.nside2npix(grid.nside)), "even", [])
    if analysis.hits:
        hits = read_hits(analysis.hits, grid)
    observed, notes = hits.values > 0, notes + hits.notes
    if analysis.mask:
        kept, mask_notes = read_mask(analysis.mask, grid)
        observed, notes = observed & kept, notes + mask_notes

    channels = []
    for entry, read in zip(entries, stokes, strict=True):
        noise = _variance(entry, read, hits, grid)
        beam, beam_notes = beam_for(
            analysis.beam if entry.beam is None else entry.beam, folder, entry.frequency
        )
        origin = Origin(
            entry.file, ", ".join(read.columns), read.unit_text, read.convention, noise.description
        )
        channels.append(Channel(entry.frequency, read.maps, noise.values, beam, origin))
        notes += read.notes + noise.notes + beam_notes
    label_maps = {name: read_labels(name, grid) for name in analysis.label_files}
    notes += confirm_frames(grid, max(channels, key=lambda channel: channel.frequency).maps)
    notes += _unused_header_beams(analysis, stokes)
    frame = grid.frame or next(iter(grid.assumed.values()), None)
    conventions = analysis.model_copy(update={"frame": frame})
    return observation_of(channels, observed, conventions, notes), label_maps


def _common_grid(analysis: Analysis, stokes: list[Stokes], folder: Path) -> Grid:
    files = [entry.file for entry in analysis.maps]
    nside = common_nside([(file, s.maps) for s, file in zip(stokes, files, strict=True)])
    frames = {s.frame: file for s, file in zip(stokes, files, strict=True) if s.frame}
    if len(frames) > 1:
        listed = ", ".join(f"{file} is {FRAME_NAMES[frame]}" for frame, file in frames.items())
        raise InputError(f"the maps must share one frame: {listed}; `frame:` corrects a header")
    return Grid(folder, nside, next(iter(frames), None), analysis.ordering)


def _variance(entry: MapFile, stokes: Stokes, hits: NoiseMap, grid: Grid) -> NoiseMap:
    if entry.variance is not None:
        return read_variance(entry.variance, entry, stokes.unit, grid)
    if entry.depth is None:
        raise InputError(f"maps: {entry.file} needs either a `depth` or a `variance` map")
    return NoiseMap(pixel_variance(entry.depth, hits.values), hits.description, [])


def beam_for(
    setting: float | str | BeamFile | None, folder: Path, frequency: float
) -> tuple[Beam, list[str]]:
    if isinstance(setting, str | BeamFile):
        return read_beam(
            BeamFile(file=setting) if isinstance(setting, str) else setting, folder, frequency
        )
    return Beam(setting or 0.0), []


def _unused_header_beams(analysis: Analysis, stokes: list[Stokes]) -> list[str]:
    """A header's FWHM has no fixed unit, so it is never used; but it is not passed over either."""
    stated = {round(s.header_beam, 4): e.file for e, s in zip(analysis.maps, stokes, strict=True)}
    stated.pop(0, None)
    if not stated or {analysis.beam, *(entry.beam for entry in analysis.maps)} != {None}:
        return []
    if len(stated) > 1:
        raise different_beams([(file, fwhm) for fwhm, file in stated.items()], ", and set `beam:`")
    return ["The maps' headers give a beam, but `beam:` is not set, so none is modelled."]
