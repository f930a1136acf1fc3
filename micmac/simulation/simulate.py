"""One realisation: CMB plus foregrounds plus noise."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from micmac.arrays import Array
from micmac.config.analysis import MapConventions
from micmac.config.case import Case
from micmac.data.beam import gaussian_beam, pixel_window
from micmac.data.channels import pixel_variance
from micmac.data.observation import Observation, changed, observation_of
from micmac.data.theory import Theory
from micmac.io.bandpasses import band_for
from micmac.io.text import locate
from micmac.progress import reporting
from micmac.simulation.cases import kept_channels
from micmac.simulation.designs import depth_scales, surveyed
from micmac.simulation.drawn_scatter import drawn_scatter
from micmac.simulation.foregrounds import describe_templates
from micmac.simulation.ingredients import case_and_ingredients
from micmac.simulation.instrument import detector, foreground_modes, noise_maps
from micmac.simulation.saving import write_maps
from micmac.simulation.synthetic import gaussian_coefficients
from micmac.sphere.regrid import average_stokes
from micmac.sphere.transforms import Harmonics

_R, _CMB, _NOISE, _SCATTER = 10, 11, 12, 13  # random streams; the sampler's are below ten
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
        The CMB's Q and U on the whole sky, in uK_CMB, with the narrowest beam.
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
        "litebird", "so_sat" or "pico", which have white noise and no beams; one of those that
        docs/instruments.md lists, such as "litebird_beams"; or ``{"frequencies": [...], "depths":
        [...]}``, in GHz and uK_CMB arcmin, with any of `beam`, `knee`, `noise_spectrum` and
        `bandpass`.
    sky : str or dict
        The foregrounds: a sky of the stock config, or PySM presets run together, such as "d1s1";
        or a sky's own keys, such as ``{"presets": ["d1", "s1"], "average": "parameters"}``.
    templates : {"pysm", "synthetic"}
        PySM's own maps, which it downloads or reads from PYSM_LOCAL_DATA; or the built-in ones.
    mask : str, dict or array_like, shape (12 nside^2,)
        "full", "galactic" or "field", which are built in; "planck" or "so_sat", which are files;
        a mask's own keys; or a Galactic RING map that is positive where observed.
    nside : int
        The HEALPix resolution, from 4 to 512. An experiment with its own beams delivers maps at
        `map_nside`, by default twice this; give `analyse` this `nside` too.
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
        `depth_scale`, `drop`, `add`, `move`, `sky_fraction`, `uneven_noise` or `all_multipoles`.
        The CMB runs from `lmin` to `lmax`, by default 2 to 2 nside.

    Returns
    -------
    Simulation

    Raises
    ------
    InputError
        If a setting cannot be used, or a template or mask cannot be had.
    """
    named = {
        "experiment": experiment,
        "sky": sky,
        "templates": templates,
        "nside": nside,
        "r": r,
        "seed": seed,
    }
    with reporting(progress), threadpool_limits(1):
        case, ingredients = case_and_ingredients(named | settings, mask, data, download=download)
        return simulate_case(case, *ingredients)


def _stream(case: Case, *key: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(case.seed, spawn_key=key))


def _depths(case: Case) -> list[float]:
    return [depth_scales(case)[c] * case.experiment.depths[c] for c in kept_channels(case)]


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
    case, footprint = surveyed(case, footprint)
    r = float(_stream(case, _R).uniform(0, case.r_max or 0) if case.r == "prior" else case.r)
    if case.draw_scatter:
        seen = np.ones(foregrounds.shape[-1], bool) if case.is_delivered else footprint > 0
        channels, rng = np.array(case.experiment.frequencies), _stream(case, _SCATTER)
        foregrounds = foregrounds + drawn_scatter(foregrounds, channels, seen, rng=rng)
    if case.is_delivered:
        return _delivered(case, theory, r, foregrounds, footprint)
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
        labels=_labels(case),
    )
    stated, frequencies = case.stated_responses, case.experiment.frequencies
    bands = (band_for(stated[c].bandpass, Path(), frequencies[c])[0] for c in channels)
    observation = changed(observation, bands=tuple(bands))
    return Simulation(observation, r, cmb, foregrounds, case, theory, footprint)


def _delivered(
    case: Case, theory: Theory, r: float, foregrounds: Array, footprint: Array
) -> Simulation:
    """Even noise covers the whole sky, as a satellite's does; uneven noise, the footprint."""
    harmonics = Harmonics(case.delivered_nside, 2, 3 * case.delivered_nside - 1)
    spectra, lmax = theory.total(r, case.residual_lensing), harmonics.lmax
    cmb = gaussian_coefficients(spectra, 2, lmax, rng=_stream(case, _CMB))
    window = pixel_window(harmonics.nside, lmax) if case.pixel_window else 1
    hits = footprint if case.uneven_noise else np.ones(harmonics.npix)
    channels, modes = [], []
    for index, channel in enumerate(kept_channels(case)):
        true, stated = (
            detector(case, channel, r[channel], hits)
            for r in (case.responses, case.stated_responses)
        )
        modes.append(foreground_modes(foregrounds[channel], harmonics, case.frame))
        maps = harmonics.synthesis(
            (cmb + modes[-1]) * harmonics.per_mode(true.beam.extended(lmax) * window)
        )
        maps += noise_maps(true, harmonics, rng=_stream(case, _NOISE, channel))
        channels.append(stated.with_maps(maps, uneven=case.uneven_noise, index=index))
    conventions = MapConventions(
        pixel_window=case.pixel_window, frame=case.frame, labels=_labels(case)
    )
    observation = observation_of(
        channels, footprint > case.min_hits * footprint.max(), conventions, []
    )
    sharpest = harmonics.per_mode(sharpest_transfer(observation, lmax))
    truths = [harmonics.synthesis(sharpest * coefficients) for coefficients in (cmb, *modes)]
    return Simulation(observation, r, truths[0], np.array(truths[1:]), case, theory, footprint)


def sharpest_transfer(observation: Observation, lmax: int) -> Array:
    """The narrowest beam times any pixel window, which a simulation's true maps have."""
    beams = [beam.extended(3 * observation.nside) for beam in observation.beams]
    window = pixel_window(observation.nside, lmax) if observation.pixel_window else 1
    return max(beams, key=np.sum)[: lmax + 1] * window


def _labels(case: Case) -> dict[str, str]:
    templates = describe_templates(case.sky, case.templates)
    if case.is_delivered:
        templates += f", to ell = {5 * case.foreground_settings.nside // 2}"
    return {"templates": templates, "sky": case.names.sky}


def write_simulation(simulation: Simulation, folder: Path, *, adopting: bool = False) -> None:
    parts = simulation.case, simulation.observation, simulation.theory, simulation.footprint
    write_maps(*parts, folder, adopting=adopting)
