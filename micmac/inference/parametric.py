"""The parametric fit: the spectral likelihood of a power law and a modified black body."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from micmac.arrays import Array
from micmac.model.cells import Cells
from micmac.model.mixing import MixingForm
from micmac.model.seds import synchrotron_and_dust
from micmac.model.separation import separate

PARAMETERS = ("beta_d", "T_d", "beta_s")
TYPICAL = np.array([1.55, 20.0, -3.0])
_BOUNDS = ([0.0, 4.0, -6.0], [4.0, 200.0, -0.5])
_GUIDE_WIDTH = np.array([0.3, 5.0, 0.4])


class SpectralFit(NamedTuple):
    parameters: Array  # beta_d, T_d in K, beta_s
    covariance: Array  # (3, 3)
    failure: str | None  # why this is not the likelihood's maximum


def fit_spectral_parameters(
    frequencies: Array, cells: Cells, chosen: Array, known_seds: Array, *, guided: bool
) -> SpectralFit:
    """Minimise d^T P d over the chosen cells.

    A `guided` fit has a wide Gaussian prior, so that a faint patch still gives a usable start.
    """
    root, inverse_noise = cells.root[chosen], cells.inverse_noise[chosen]

    def residuals(parameters: Array) -> Array:
        seds = synchrotron_and_dust(frequencies, parameters)
        mixing = np.column_stack([np.ones(len(frequencies)), seds, known_seds])
        residual = separate(mixing, inverse_noise).residual(root)
        guide = guided * (parameters - TYPICAL) / _GUIDE_WIDTH
        return np.concatenate([(residual * np.sqrt(inverse_noise)[..., None]).ravel(), guide])

    fit = least_squares(residuals, TYPICAL, bounds=_BOUNDS, x_scale=_GUIDE_WIDTH, ftol=1e-12)
    failure = None if fit.success else fit.message
    at_limit = np.isclose(fit.x, _BOUNDS, rtol=0, atol=1e-4).any(axis=0)
    if at_limit.any() and not guided:
        failure = f"{PARAMETERS[at_limit.argmax()]} ran to its limit, {fit.x[at_limit][0]:.3g}"
    return SpectralFit(fit.x, np.linalg.pinv(fit.jac.T @ fit.jac), failure)


def starting_seds(
    frequencies: Array, cells: Cells, form: MixingForm, parameters: Array, cmb_variance: float
) -> Array:
    """SEDs (n_channels, n_foregrounds) for any number of foregrounds.

    With two or more, the first two are the fitted synchrotron and dust. The rest are the strongest
    directions left in the data, once a CMB of `cmb_variance` (uK^2 a pixel) is taken off.
    """
    n_parametric = 2 * (len(form.pivots) >= 2)
    seds = synchrotron_and_dust(frequencies, parameters)[:, :n_parametric]
    whitening = np.sqrt(np.average(cells.inverse_noise, axis=0, weights=cells.n_pixels))
    scatter = (cells.root @ cells.root.mT).sum(axis=0) - 2 * cells.hits.sum() * cmb_variance
    explained = np.linalg.qr(whitening[:, None] * np.hstack([seds, form.known_seds]))[0]
    projector = (np.eye(len(frequencies)) - explained @ explained.T) * whitening
    directions = np.linalg.eigh(projector @ scatter @ projector.T)[1][:, ::-1]
    extra = directions[:, : len(form.pivots) - n_parametric] / whitening[:, None]
    return np.hstack([seds, extra])
