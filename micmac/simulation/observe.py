"""One realisation: CMB plus foregrounds plus noise."""

from typing import NamedTuple

import numpy as np

from micmac.arrays import Array
from micmac.config.case import Case, Scenario
from micmac.model.beam import gaussian_beam, pixel_window
from micmac.model.mixing import channels_at
from micmac.model.observation import Observation, pixel_variance
from micmac.model.spectra import Theory
from micmac.simulation.foregrounds import describe_templates
from micmac.simulation.synthetic import gaussian_coefficients
from micmac.sphere.regrid import average_stokes
from micmac.sphere.transforms import Harmonics

_R, _CMB, _NOISE = 10, 11, 12  # random streams; the sampler's are below ten
_OVERSAMPLING = 4  # of nside, to average the CMB over each pixel


class Truth(NamedTuple):
    r: float
    cmb: Array  # (2, npix) uK, beam included
    foregrounds: Array  # (n_channels, 2, npix)


def _stream(case: Case, *key: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(case.seed, spawn_key=key))


def kept_channels(scenario: Scenario) -> Array:
    """Positions in the experiment of the channels not dropped, by frequency and then depth."""
    frequencies = np.array(scenario.experiment.frequencies)
    dropped = {c for f in scenario.case.drop for c in channels_at(frequencies, f, "drop")}
    order = np.lexsort([np.array(scenario.experiment.depths), frequencies])
    return np.array([channel for channel in order if channel not in dropped], int)


def simulate_truth(scenario: Scenario, theory: Theory, foregrounds: Array) -> Truth:
    """From the foregrounds at all the experiment's channels."""
    case = scenario.case
    r = _stream(case, _R).uniform(0, case.r_max or 0) if case.r == "prior" else case.r
    lmin, lmax = case.simulated_multipoles
    spectra = (
        theory.total(r, case.residual_lensing)[:, : lmax + 1] * gaussian_beam(case.beam, lmax) ** 2
    )
    coefficients = gaussian_coefficients(spectra, lmin, lmax, rng=_stream(case, _CMB))
    fine = Harmonics(case.nside * (_OVERSAMPLING if case.pixel_window else 1), lmin, lmax)
    foregrounds = foregrounds[kept_channels(scenario)]
    if case.beam:
        whole = Harmonics(case.nside, 2, 3 * case.nside - 1)
        beam = np.repeat(gaussian_beam(case.beam, whole.lmax)[2:], whole.multiplicity)
        foregrounds = np.array([whole.synthesis(beam * whole.analysis(m, 1)) for m in foregrounds])
    return Truth(float(r), average_stokes(fine.synthesis(coefficients), case.nside), foregrounds)


def observe(scenario: Scenario, truth: Truth, footprint: Array) -> Observation:
    """Each channel has its own noise stream, so dropping one leaves the others as they were."""
    case, experiment, channels = scenario.case, scenario.experiment, kept_channels(scenario)
    observed = footprint > 0
    hits = np.where(observed & case.uneven_noise, footprint, footprint.max())
    variance = np.array(
        [pixel_variance(case.depth_scale * experiment.depths[c], hits) for c in channels]
    )
    noise = np.array([_stream(case, _NOISE, c).standard_normal(truth.cmb.shape) for c in channels])
    maps = truth.foregrounds + truth.cmb + np.sqrt(variance)[:, None] * noise
    lmax = 3 * case.nside - 1
    transfer = gaussian_beam(case.beam, lmax) * (
        pixel_window(case.nside, lmax) if case.pixel_window else 1
    )
    labels = {"templates": describe_templates(scenario.sky, case.templates), "sky": case.sky}
    frequencies = np.array(experiment.frequencies)[channels]
    return Observation(frequencies, maps * observed, variance, observed, transfer, "G", labels)
