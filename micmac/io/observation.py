"""From the files that an analysis names to an observation."""

from pathlib import Path

import healpy as hp
import numpy as np

from micmac.arrays import Array
from micmac.config.analysis import Analysis, MapFile
from micmac.config.base import MAX_NSIDE
from micmac.errors import InputError
from micmac.io.skymaps import (
    Grid,
    galactic_plane_frame,
    read_hits,
    read_labels,
    read_mask,
    read_variance,
)
from micmac.io.spectra import read_transfer
from micmac.io.stokes import Stokes, read_stokes
from micmac.io.storage import digest
from micmac.model.beam import gaussian_beam, pixel_window
from micmac.model.observation import Observation, pixel_variance
from micmac.model.patches import MIN_PIXELS
from micmac.model.spectra import multipole_ranges
from micmac.sphere.regrid import average_stokes, resample

_FRAME_NAMES = {"G": "galactic", "C": "equatorial", "E": "ecliptic"}


def read_observation(analysis: Analysis, folder: Path) -> tuple[Observation, dict[str, Array]]:
    """The observation at the analysis nside, and the label maps that the analysis names."""
    entries = analysis.maps
    stokes = [read_stokes(folder / entry.file, entry, analysis) for entry in entries]
    grid = _common_grid(analysis, stokes, folder)
    nside = analysis.nside or grid.nside
    if nside > grid.nside:
        raise InputError(f"nside: {nside} is finer than the maps, which have nside {grid.nside}")
    if nside > MAX_NSIDE:
        raise InputError(f"the maps' nside {nside} is past the limit, {MAX_NSIDE}; set `nside:`")

    notes = [note for channel in stokes for note in channel.notes]
    hits = read_hits(analysis.hits, grid) if analysis.hits else np.ones(hp.nside2npix(grid.nside))
    observed = hits > 0
    if analysis.mask:
        kept, mask_notes = read_mask(analysis.mask, grid)
        observed, notes = observed & kept, notes + mask_notes
    variance = [
        _variance(e, channel, hits, grid) for e, channel in zip(entries, stokes, strict=True)
    ]
    labels = {name: read_labels(name, grid) for name in analysis.label_files}

    usable = {
        entry.file: np.isfinite(channel.maps).all(axis=0) & np.isfinite(noise)
        for entry, channel, noise in zip(entries, stokes, variance, strict=True)
    } | {name: values >= 0 for name, values in labels.items()}
    for name, has_value in usable.items():
        if dropped := int(np.sum(observed & ~has_value)):
            notes.append(f"{name}: dropped {dropped} observed pixels that have no value.")
    observed &= np.all(list(usable.values()), axis=0)
    observed = resample(observed.astype(float), nside) == 1
    if observed.sum() < MIN_PIXELS:
        raise InputError(
            f"only {observed.sum()} pixels are observed in every map, hits map and mask at nside "
            f"{nside}; at least {MIN_PIXELS} are needed"
        )
    notes += _check_frames(grid, stokes[np.argmax([entry.frequency for entry in entries])])

    maps = np.where(observed, [average_stokes(channel.maps, nside) for channel in stokes], 0.0)
    noise = np.where(
        observed, [resample(v, nside) * (nside / grid.nside) ** 2 for v in variance], 1.0
    )
    _check_distinct(entries, maps)
    order = sorted(
        range(len(entries)), key=lambda i: (entries[i].frequency, noise[i].mean(), digest(maps[i]))
    )
    transfer, beam_notes = _transfer(analysis, stokes, grid, nside)
    observation = Observation(
        np.array([entries[i].frequency for i in order]),
        maps[order],
        noise[order],
        observed,
        transfer,
        grid.frame or next(iter(grid.assumed.values()), None),
        analysis.labels,
        tuple(dict.fromkeys(notes + beam_notes)),
    )
    coarse = {
        n: resample(v.astype(float), nside, labels=True).astype(int) for n, v in labels.items()
    }
    return observation, coarse


def _common_grid(analysis: Analysis, stokes: list[Stokes], folder: Path) -> Grid:
    files = [entry.file for entry in analysis.maps]
    nsides = {hp.npix2nside(s.maps.shape[1]): file for s, file in zip(stokes, files, strict=True)}
    if len(nsides) > 1:
        listed = ", ".join(f"{file} has nside {nside}" for nside, file in nsides.items())
        raise InputError(f"the maps must share one nside: {listed}")
    frames = {s.frame: file for s, file in zip(stokes, files, strict=True) if s.frame}
    if len(frames) > 1:
        listed = ", ".join(f"{file} is {_FRAME_NAMES[frame]}" for frame, file in frames.items())
        raise InputError(f"the maps must share one frame: {listed}; `frame:` corrects a header")
    return Grid(folder, int(next(iter(nsides))), next(iter(frames), None), analysis.ordering)


def _variance(entry: MapFile, stokes: Stokes, hits: Array, grid: Grid) -> Array:
    if entry.variance is not None and entry.depth is None:
        return read_variance(entry.variance, grid, stokes.unit, entry.frequency)
    if entry.variance is None and entry.depth is not None:
        return pixel_variance(entry.depth, hits)
    raise InputError(f"maps: {entry.file} needs either a `depth` or a `variance` map, not both")


def _check_distinct(entries: tuple[MapFile, ...], maps: Array) -> None:
    seen: dict[str, str] = {}
    for entry, values in zip(entries, maps, strict=True):
        if not values.any():
            raise InputError(f"{entry.file}: Q and U are zero in every observed pixel")
        if (key := digest(values)) in seen:
            raise InputError(f"{entry.file} and {seen[key]} hold the same map")
        seen[key] = entry.file


def _check_frames(grid: Grid, highest: Stokes) -> list[str]:
    """Maps that name no frame are taken to share the mask's, unless the Galaxy says otherwise."""
    if not grid.assumed:
        return []
    seen = galactic_plane_frame(highest.maps)
    expected = seen or next(iter(grid.assumed.values()))
    for path, frame in grid.assumed.items():
        if frame != expected or (seen is None and frame != "G"):
            clue = f" and look {_FRAME_NAMES[seen]}" if seen else ""
            raise InputError(
                f"{path} is {_FRAME_NAMES[frame]}, but the maps do not state their frame{clue}; "
                "set `frame:` to galactic, equatorial or ecliptic"
            )
    return [f"The maps state no frame and are taken as {_FRAME_NAMES[expected]}, like the mask."]


def _transfer(
    analysis: Analysis, stokes: list[Stokes], grid: Grid, nside: int
) -> tuple[Array, list[str]]:
    """The common beam times the pixel window, and a note if a header's beam is left out."""
    beams = {(analysis.beam if e.beam is None else e.beam) or 0.0: e.file for e in analysis.maps}
    in_headers = {
        round(s.header_beam, 4): e.file
        for e, s in zip(analysis.maps, stokes, strict=True)
        if s.header_beam
    }
    unset = analysis.beam is None and all(entry.beam is None for entry in analysis.maps)
    for stated, hint in (beams, ""), (in_headers if unset else {}, ", and set `beam:`"):
        if len(stated) > 1:
            listed = ", ".join(f"{file} has {beam}" for beam, file in stated.items())
            raise InputError(
                f"the channels have different beams ({listed}), which this method cannot model; "
                f"make maps with one common beam and white noise{hint}"
            )
    harmonics = multipole_ranges(nside, analysis)[1]
    beam, lmax = next(iter(beams)), harmonics.lmax
    if isinstance(beam, str):
        transfer = read_transfer(grid.folder / beam, harmonics.lmin, lmax)
    else:
        transfer = gaussian_beam(beam, lmax)
    if analysis.pixel_window:
        transfer = transfer * pixel_window(nside, lmax)
    elif analysis.pixel_window is None and nside < grid.nside:
        transfer = transfer * pixel_window(nside, lmax) / pixel_window(grid.nside, lmax)
    note = "The maps' headers give a beam, but `beam:` is not set, so none is modelled."
    return transfer, [note] * bool(unset and in_headers)
