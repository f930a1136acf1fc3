"""The likelihood of bandpowers that are given as such."""

import numpy as np

from micmac.arrays import Array, matrix_root
from micmac.data.bandpowers import Bandpowers, maps_by_field
from micmac.likelihood.bandpower.forms import form_of, inverse_roots
from micmac.likelihood.bandpower.free_spectra import free_spectra
from micmac.likelihood.bandpower.posterior import BandpowerLikelihood
from micmac.likelihood.bandpower.projected import Projected
from micmac.likelihood.bandpower.windowed import Windowed
from micmac.problem.bandpowers import BandpowerProblem
from micmac.sky.model import SkyModel


def windowed(problem: BandpowerProblem) -> Windowed:
    bandpowers, free = problem.bandpowers, None
    if problem.settings.method != "parametric":
        free = free_spectra(bandpowers, problem.form.constant.shape[1] - 1)
    return Windowed(
        *form_of(bandpowers), bandpowers.windows, bandpowers.channel, bandpowers.field, free
    )


def released_likelihood(
    problem: BandpowerProblem, data: Windowed, sky: SkyModel, fiducial_scatter: Array
) -> BandpowerLikelihood:
    """With a number of modes, free foregrounds can be projected out instead of being sampled."""
    bandpowers = problem.bandpowers
    if bandpowers.modes is None or not data.is_projected:
        return BandpowerLikelihood(sky, data)

    noise, modes = _field_blocks(bandpowers, data.noise), bandpowers.modes[:, None]
    inverse_noise, whitening = 1 / np.diagonal(noise, axis1=2, axis2=3), None
    if np.count_nonzero(noise) > inverse_noise.size:
        whitening = inverse_roots(np.concatenate(noise)).reshape(noise.shape)
        inverse_noise = np.ones(inverse_noise.shape)
    if sky.calibration.n_angles:
        joint = _root(data.form.measured)
        roots = np.stack([joint[:, maps] for maps in maps_by_field(bandpowers)], axis=1)
    else:
        roots = _root(_field_blocks(bandpowers, data.form.measured))
    projected = Projected(
        roots * np.sqrt(modes)[..., None, None],
        inverse_noise,
        modes,
        np.tensordot(problem.binning, problem.fiducial),
        fiducial_scatter,
        problem.binning,
        whitening,
    )
    return BandpowerLikelihood(sky, projected)


def _field_blocks(bandpowers: Bandpowers, matrices: Array) -> Array:
    """(n_bins, n_fields, n_channels, n_channels), from matrices between all the maps."""
    return np.stack([matrices[:, maps][:, :, maps] for maps in maps_by_field(bandpowers)], axis=1)


def _root(power: Array) -> Array:
    """L with L L^T = power. The maps are scaled alike first, so that rounding spares them all."""
    rms = np.sqrt(np.diagonal(power, axis1=-2, axis2=-1))[..., None]
    return rms * matrix_root(power / (rms * rms.mT))
