"""From the files that an analysis names to an observation."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import healpy as hp
import numpy as np

from micmac.arrays import Array
from micmac.config.analysis import FRAME_NAMES, Analysis, BeamFile, MapFile
from micmac.config.base import MAX_NSIDE
from micmac.errors import InputError
from micmac.io.beams import Transfer, read_transfer
from micmac.io.maps import Grid, Stokes, galactic_plane_frame, read_labels, read_mask, read_stokes
from micmac.io.noise import NoiseMap, read_hits, read_variance
from micmac.io.storage import digest
from micmac.io.text import locate
from micmac.model.beam import gaussian_beam, pixel_window
from micmac.model.observation import MIN_PIXELS, Observation, pixel_variance
from micmac.model.spectra import multipole_ranges
from micmac.sphere.regrid import average_stokes, resample

_SAME_BEAM = 1e-4  # of the peak: what rounding in a file may change


class ChannelReading(NamedTuple):
    """What was understood of one channel."""

    frequency: float  # GHz
    file: str
    columns: str
    unit: str
    convention: str
    noise: str
    depth: float  # uK_CMB arcmin, in the deepest observed pixel
    beam: str


def read_observation(
    analysis: Analysis, folder: Path
) -> tuple[Observation, dict[str, Array], list[ChannelReading]]:
    """The observation at the analysis nside, its label maps, and how each channel was read."""
    entries = analysis.maps
    stokes = [read_stokes(locate(entry.file, folder), entry, analysis) for entry in entries]
    grid = _common_grid(analysis, stokes, folder)
    nside = analysis.nside or grid.nside
    if nside > grid.nside:
        raise InputError(f"nside: {nside} is finer than the maps, which have nside {grid.nside}")
    if nside > MAX_NSIDE:
        raise InputError(f"the maps' nside {nside} is past the limit, {MAX_NSIDE}; set `nside:`")

    notes = [note for channel in stokes for note in channel.notes]
    hits = NoiseMap(np.ones(hp.nside2npix(grid.nside)), "", [])
    if analysis.hits:
        hits = read_hits(analysis.hits, grid)
    observed = hits.values > 0
    if analysis.mask:
        kept, mask_notes = read_mask(analysis.mask, grid)
        observed, notes = observed & kept, notes + mask_notes
    variance = [
        _variance(e, channel, hits, grid) for e, channel in zip(entries, stokes, strict=True)
    ]
    labels = {name: read_labels(name, grid) for name in analysis.label_files}
    observed, dropped = _usable_pixels(observed, entries, stokes, variance, labels)
    notes += [note for noise_map in (hits, *variance) for note in noise_map.notes] + dropped
    observed = resample(observed.astype(float), nside) == 1
    if observed.sum() < MIN_PIXELS:
        raise InputError(
            f"only {observed.sum()} pixels are observed in every map, hits map and mask at nside "
            f"{nside}; at least {MIN_PIXELS} are needed"
        )
    notes += _check_frames(grid, stokes[np.argmax([entry.frequency for entry in entries])])

    maps = np.where(observed, [average_stokes(channel.maps, nside) for channel in stokes], 0.0)
    noise = np.where(
        observed, [resample(v.values, nside) * (nside / grid.nside) ** 2 for v in variance], 1.0
    )
    _check_distinct(entries, maps)
    order = sorted(
        range(len(entries)), key=lambda i: (entries[i].frequency, noise[i].mean(), digest(maps[i]))
    )
    beams = _beams(analysis, stokes, folder, nside)
    notes += [note for beam in beams for note in beam.notes]
    observation = Observation(
        np.array([entries[i].frequency for i in order]),
        maps[order],
        noise[order],
        observed,
        _with_pixel_window(beams[order[0]].values, analysis.pixel_window, nside, grid.nside),
        grid.frame or next(iter(grid.assumed.values()), None),
        analysis.labels,
        tuple(dict.fromkeys(notes)),
    )
    coarse = {
        n: resample(v.astype(float), nside, labels=True).astype(int) for n, v in labels.items()
    }
    depths = np.sqrt(noise[:, observed].min(axis=1)) * hp.nside2resol(nside, arcmin=True)
    readings = [
        ChannelReading(
            entries[i].frequency,
            entries[i].file,
            ", ".join(stokes[i].columns),
            stokes[i].unit_text,
            stokes[i].convention,
            variance[i].description,
            float(depths[i]),
            beams[i].description,
        )
        for i in order
    ]
    return observation, coarse, readings


def _usable_pixels(
    observed: Array,
    entries: tuple[MapFile, ...],
    stokes: list[Stokes],
    variance: list[NoiseMap],
    labels: dict[str, Array],
) -> tuple[Array, list[str]]:
    """Those that have a value in every file, and notes on the rest. Noise never gives Q = U = 0."""
    faults = [(name, "have no value", values < 0) for name, values in labels.items()]
    for entry, channel, noise in zip(entries, stokes, variance, strict=True):
        missing = ~(np.isfinite(channel.maps).all(axis=0) & np.isfinite(noise.values))
        zero = (channel.maps[0] == 0) & (channel.maps[1] == 0)
        if zero[observed].all():
            raise InputError(f"{entry.file}: Q and U are zero in every observed pixel")
        faults.append((entry.file, "have no value", missing))
        faults.append((entry.file, "are exactly zero in Q and U", zero & ~missing))
    notes = [
        f"{name}: dropped {count} observed pixels that {fault}."
        for name, fault, pixels in faults
        if (count := np.count_nonzero(observed & pixels))
    ]
    return observed & ~np.any([pixels for _, _, pixels in faults], axis=0), notes


def _common_grid(analysis: Analysis, stokes: list[Stokes], folder: Path) -> Grid:
    files = [entry.file for entry in analysis.maps]
    nsides = {hp.npix2nside(s.maps.shape[1]): file for s, file in zip(stokes, files, strict=True)}
    if len(nsides) > 1:
        listed = ", ".join(f"{file} has nside {nside}" for nside, file in nsides.items())
        raise InputError(f"the maps must share one nside: {listed}")
    frames = {s.frame: file for s, file in zip(stokes, files, strict=True) if s.frame}
    if len(frames) > 1:
        listed = ", ".join(f"{file} is {FRAME_NAMES[frame]}" for frame, file in frames.items())
        raise InputError(f"the maps must share one frame: {listed}; `frame:` corrects a header")
    return Grid(folder, int(next(iter(nsides))), next(iter(frames), None), analysis.ordering)


def _variance(entry: MapFile, stokes: Stokes, hits: NoiseMap, grid: Grid) -> NoiseMap:
    if entry.variance is not None:
        return read_variance(entry.variance, entry, stokes.unit, grid)
    if entry.depth is None:
        raise InputError(f"maps: {entry.file} needs either a `depth` or a `variance` map")
    return NoiseMap(pixel_variance(entry.depth, hits.values), hits.description or "even", [])


def _check_distinct(entries: tuple[MapFile, ...], maps: Array) -> None:
    seen: dict[str, str] = {}
    for entry, values in zip(entries, maps, strict=True):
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
            clue = f" and look {FRAME_NAMES[seen]}" if seen else ""
            raise InputError(
                f"{path} is {FRAME_NAMES[frame]}, but the maps do not state their frame{clue}; "
                "set `frame:` to galactic, equatorial or ecliptic"
            )
    return [f"The maps state no frame and are taken as {FRAME_NAMES[expected]}, like the mask."]


def _beams(analysis: Analysis, stokes: list[Stokes], folder: Path, nside: int) -> list[Transfer]:
    """Each channel's beam. They must all have the same values."""
    harmonics, entries = multipole_ranges(nside, analysis)[1], analysis.maps

    def read(beam: float | str | BeamFile, frequency: float) -> Transfer:
        if isinstance(beam, str | BeamFile):
            file = BeamFile(file=beam) if isinstance(beam, str) else beam
            return read_transfer(file, folder, frequency, harmonics.lmin, harmonics.lmax)
        description = f"Gaussian, {beam:g} arcmin" if beam else "none"
        return Transfer(gaussian_beam(beam, harmonics.lmax), description, [])

    chosen = [analysis.beam if entry.beam is None else entry.beam for entry in entries]
    beams = [read(beam or 0.0, e.frequency) for beam, e in zip(chosen, entries, strict=True)]
    for entry, beam in zip(entries, beams, strict=True):
        if np.abs(beam.values - beams[0].values)[harmonics.lmin :].max() > _SAME_BEAM:
            raise _different({entries[0].file: beams[0].description, entry.file: beam.description})
    stated = {round(s.header_beam, 4): e.file for e, s in zip(entries, stokes, strict=True)}
    stated.pop(0, None)
    if not stated or any(beam is not None for beam in chosen):
        return beams
    if len(stated) > 1:
        raise _different({file: fwhm for fwhm, file in stated.items()}, ", and set `beam:`")
    note = "The maps' headers give a beam, but `beam:` is not set, so none is modelled."
    return [beam._replace(notes=[note]) for beam in beams]


def _different(beams: Mapping[str, object], hint: str = "") -> InputError:
    listed = ", ".join(f"{file} has {beam}" for file, beam in beams.items())
    return InputError(
        f"the channels have different beams ({listed}), which this method cannot model; "
        f"make maps with one common beam and white noise{hint}"
    )


def _with_pixel_window(beam: Array, pixelated: bool | None, nside: int, own_nside: int) -> Array:
    """Averaging maps down to `nside` adds a window, whether or not they came with one."""
    lmax = len(beam) - 1
    if pixelated:
        return beam * pixel_window(nside, lmax)
    if nside < own_nside:
        return beam * pixel_window(nside, lmax) / pixel_window(own_nside, lmax)
    return beam
