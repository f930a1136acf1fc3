"""One realisation: CMB plus foregrounds plus noise."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from micmac.arrays import Array
from micmac.config.base import MAX_NSIDE
from micmac.config.case import Case
from micmac.io.fits import STOKES, write_healpix
from micmac.io.ledger import replacing
from micmac.io.storage import write_bytes
from micmac.io.text import locate
from micmac.io.theory_files import as_written, write_theory
from micmac.model.beam import gaussian_beam
from micmac.model.channels import pixel_variance
from micmac.model.observation import Observation, channel_names
from micmac.model.planck import planck_theory
from micmac.model.spectra import Theory
from micmac.progress import reporting
from micmac.records import Json
from micmac.simulation.cases import case_of_keywords, kept_channels
from micmac.simulation.footprints import footprint_of_array, footprint_on_disk
from micmac.simulation.foregrounds import describe_templates, foreground_maps
from micmac.simulation.synthetic import gaussian_coefficients
from micmac.sphere.regrid import average_stokes
from micmac.sphere.transforms import Harmonics

THEORY_LMAX = 3 * MAX_NSIDE - 1
_R, _CMB, _NOISE = 10, 11, 12  # random streams; the sampler's are below ten
_OVERSAMPLING = 4  # of nside, to average the CMB over each pixel


@dataclass(frozen=True, repr=False, eq=False)
class Simulation:
    """Simulated maps, and the truth behind them. `simulate` returns one.

    Attributes
    ----------
    observation : Observation
        What the experiment sees. It is all that an analysis is given.
    r : float
        The input tensor-to-scalar ratio.
    cmb : ndarray, shape (2, npix)
        The CMB's Q and U on the whole sky, in uK_CMB, with any beam.
    foregrounds : ndarray, shape (n_channels, 2, npix)
        The foregrounds' Q and U at the observation's frequencies, in the same way.
    """

    observation: Observation
    r: float
    cmb: Array
    foregrounds: Array
    case: Case  # this and the rest are not public
    theory: Theory
    footprint: Array

    def __repr__(self) -> str:
        names = self.case.names
        return f"Simulation({names.experiment}, {names.sky}, r = {self.r:g}, {self.observation})"

    def save(self, folder: str | Path) -> None:
        """Write the maps as FITS, with their mask, spectra and an analysis.yaml for ``micmac run``.

        Parameters
        ----------
        folder : str or Path
            It is made if need be. A file there that micmac did not write is never replaced.
        """
        write_simulation(self, locate(folder))


def simulation_theory() -> Theory:
    """To the digits of the workflow's file, so that a notebook draws the same sky."""
    return as_written(planck_theory(THEORY_LMAX))


def simulate(
    experiment: str | Mapping[str, Any],
    *,
    sky: str | Mapping[str, Any] = "d0s0",
    templates: str = "pysm",
    mask: str | Mapping[str, Any] | ArrayLike = "full",
    nside: int = 64,
    r: float = 0.0,
    seed: int = 0,
    data: str | Path = "data",
    download: bool = True,
    progress: bool = True,
    **settings: Any,
) -> Simulation:
    """Simulate an experiment's polarisation maps, as the workflow does for the same settings.

    Parameters
    ----------
    experiment : str or dict
        "litebird", "so_sat" or "pico"; or ``{"frequencies": [...], "depths": [...]}``, in GHz and
        uK_CMB arcmin.
    sky : str or dict
        The foregrounds: a sky of the stock config, or PySM presets run together, such as "d1s1";
        or a sky's own keys, such as ``{"presets": ["d1", "s1"], "average": "parameters"}``.
    templates : {"pysm", "synthetic"}
        PySM's own maps, which it downloads or reads from PYSM_LOCAL_DATA; or the built-in ones.
    mask : str, dict or array_like, shape (12 nside^2,)
        "full", "galactic" or "field", which are built in; "planck" or "so_sat", which are files;
        a mask's own keys; or a Galactic RING map that is positive where observed.
    nside : int
        The HEALPix resolution, from 4 to 512.
    r : float
        The tensor-to-scalar ratio.
    seed : int
        Sets the CMB and the noise. The foregrounds do not depend on it.
    data : str or Path
        The folder that mask files are looked for in.
    download : bool
        Whether a template or mask that is not on disk may be downloaded.
    progress : bool
        Whether to show progress.
    **settings
        The other keys of a workflow case, such as `beam` (FWHM, arcmin), `pixel_window`,
        `depth_scale`, `drop`, `uneven_noise` or `all_multipoles`. The CMB runs from `lmin` to
        `lmax`, by default 2 to 2 nside.

    Returns
    -------
    Simulation

    Raises
    ------
    InputError
        If a setting cannot be used, or a template or mask cannot be had.
    """
    is_map = not isinstance(mask, str | Mapping)
    named = {
        "experiment": experiment,
        "sky": sky,
        "templates": templates,
        "nside": nside,
        "r": r,
        "seed": seed,
    }
    case = case_of_keywords(named | settings | {"mask": "full" if is_map else mask})
    with reporting(progress), threadpool_limits(1):
        if is_map:
            footprint = footprint_of_array(mask, case.nside)
        else:
            footprint = footprint_on_disk(case.footprint_settings, locate(data), download=download)
        foregrounds = foreground_maps(case.foreground_settings, download=download)
        return simulate_case(case, simulation_theory(), foregrounds, footprint)


def _stream(case: Case, *key: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(case.seed, spawn_key=key))


def _depths(case: Case) -> list[float]:
    return [case.depth_scale * case.experiment.depths[c] for c in kept_channels(case)]


def _cmb(case: Case, theory: Theory, r: float) -> Array:
    lmin, lmax = case.simulated_multipoles
    spectra = (
        theory.total(r, case.residual_lensing)[:, : lmax + 1] * gaussian_beam(case.beam, lmax) ** 2
    )
    coefficients = gaussian_coefficients(spectra, lmin, lmax, rng=_stream(case, _CMB))
    fine = Harmonics(case.nside * (_OVERSAMPLING if case.pixel_window else 1), lmin, lmax)
    return average_stokes(fine.synthesis(coefficients), case.nside)


def _smoothed(maps: Array, case: Case) -> Array:
    if not case.beam:
        return maps
    whole = Harmonics(case.nside, 2, 3 * case.nside - 1)
    beam = np.repeat(gaussian_beam(case.beam, whole.lmax)[2:], whole.multiplicity)
    return np.array([whole.synthesis(beam * whole.analysis(m, 1)) for m in maps])


def simulate_case(case: Case, theory: Theory, foregrounds: Array, footprint: Array) -> Simulation:
    """From the foregrounds at all the experiment's channels, and relative hits (npix,).

    Each channel has its own noise stream, so dropping one leaves the others as they were.
    """
    r = float(_stream(case, _R).uniform(0, case.r_max or 0) if case.r == "prior" else case.r)
    channels, observed = kept_channels(case), footprint > 0
    cmb, foregrounds = _cmb(case, theory, r), _smoothed(foregrounds[channels], case)
    hits = np.where(observed & case.uneven_noise, footprint, footprint.max())
    rms = np.sqrt([pixel_variance(depth, hits) for depth in _depths(case)])
    noise = np.array([_stream(case, _NOISE, c).standard_normal(cmb.shape) for c in channels])
    observation = Observation(
        foregrounds + cmb + rms[:, None] * noise,
        np.array(case.experiment.frequencies)[channels],
        depths=_depths(case),
        mask=observed,
        hits=hits if case.uneven_noise else None,
        beam=case.beam,
        pixel_window=case.pixel_window,
        frame="galactic",
        labels={"templates": describe_templates(case.sky, case.templates), "sky": case.names.sky},
    )
    return Simulation(observation, r, cmb, foregrounds, case, theory, footprint)


def write_simulation(simulation: Simulation, folder: Path, *, adopting: bool = False) -> None:
    case, observation = simulation.case, simulation.observation
    labels, names = observation.labels, channel_names(observation)
    files = [f"map_{name.replace('#', '_')}GHz.fits" for name in names]
    key = "hits" if case.uneven_noise else "mask"
    coverage = simulation.footprint if case.uneven_noise else observation.mask.astype(float)
    channels = zip(observation.frequencies.tolist(), files, _depths(case), strict=True)
    analysis = {
        "maps": [{"frequency": nu, "file": file, "depth": depth} for nu, file, depth in channels],
        key: f"{key}.fits",
        "spectra": "spectra.txt",
        "labels": labels,
        "beam": case.beam,
        "pixel_window": case.pixel_window,
    } | _settings_from(case, folder)
    with replacing(folder, adopting=adopting) as new:
        for file, maps in zip(files, observation.maps, strict=True):
            write_healpix(new / file, maps, STOKES, "uK_CMB", labels, "G")
        write_healpix(new / f"{key}.fits", coverage[None], [key.upper()], "", labels, "G")
        write_theory(new / "spectra.txt", simulation.theory)
        text = yaml.safe_dump(analysis, sort_keys=False, default_flow_style=None)
        write_bytes(new / "analysis.yaml", text.encode())


def _settings_from(case: Case, folder: Path) -> Json:
    """The case's settings, with its files named as from `folder`."""
    moved = {name: os.path.relpath(locate(name), folder) for name in case.setting_files}
    settings = case.settings.model_dump(mode="json", exclude_defaults=True)
    for entry in settings, *settings.get("element_patches", ()):
        if entry.get("patches") in moved:
            entry["patches"] = moved[entry["patches"]]
    for name, file in settings.get("extra_spectra", {}).items():
        settings["extra_spectra"][name] = moved[file]
    return settings
