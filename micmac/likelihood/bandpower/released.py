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

    def blocks(matrices: Array) -> Array:
        return np.stack([matrices[:, m][:, :, m] for m in maps_by_field(bandpowers)], axis=1)

    noise, modes = blocks(data.noise), bandpowers.modes[:, None]
    whitening = inverse_roots(np.concatenate(noise)).reshape(noise.shape)
    roots = matrix_root(whitening @ blocks(data.form.measured) @ whitening.mT)
    projected = Projected(
        roots * np.sqrt(modes)[..., None, None],
        np.ones(noise.shape[:-1]),
        modes,
        np.tensordot(problem.binning, problem.fiducial),
        fiducial_scatter,
        problem.binning,
        whitening,
        _joint_roots(bandpowers, data.form.measured) if sky.calibration.n_angles else None,
    )
    return BandpowerLikelihood(sky, projected)


def _joint_roots(bandpowers: Bandpowers, measured: Array) -> Array:
    """As `Projected` takes them. The maps are scaled alike first, so that rounding spares all."""
    assert bandpowers.modes is not None
    rms = np.sqrt(np.diagonal(measured, axis1=1, axis2=2))[..., None]
    roots = rms * matrix_root(measured / (rms * rms.mT) * bandpowers.modes[:, None, None])
    return np.array([roots[:, maps] for maps in maps_by_field(bandpowers)])
