"""The parametric fit of a power law and a modified black body: built in, or by FGBuster.

FGBuster is optional, and is imported nowhere else.
"""

from importlib import import_module
from importlib.util import find_spec
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from micmac.arrays import Array
from micmac.errors import MicmacError, SolverError
from micmac.model.mixing import MixingForm
from micmac.model.observation import Observation
from micmac.model.separation import Cells, separate
from micmac.model.units import KELVIN_PER_GHZ, rj_to_cmb

PARAMETERS = ("beta_d", "T_d", "beta_s")
TYPICAL = np.array([1.55, 20.0, -3.0])
_BOUNDS = ([0.0, 4.0, -6.0], [4.0, 200.0, -0.5])
_GUIDE_WIDTH = np.array([0.3, 5.0, 0.4])


class SpectralFit(NamedTuple):
    parameters: Array  # beta_d, T_d in K, beta_s
    covariance: Array  # (3, 3)
    failure: str | None  # why this is not the likelihood's maximum


def synchrotron_and_dust(frequencies: Array, parameters: Array) -> Array:
    """A power law and a modified black body, for (beta_d, T_d, beta_s); shape (n_channels, 2).

    Each column has a largest value of one.
    """
    beta_dust, temperature, beta_synchrotron = parameters
    dust = frequencies ** (beta_dust + 1) / np.expm1(KELVIN_PER_GHZ * frequencies / temperature)
    seds = np.stack([frequencies**beta_synchrotron, dust], axis=1) * rj_to_cmb(frequencies)[:, None]
    return seds / seds.max(axis=0)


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


_FGBUSTER_NAMES = ("Dust.beta_d", "Dust.temp", "Synchrotron.beta_pl")


def fgbuster_is_installed() -> bool:
    return find_spec("fgbuster") is not None


def fgbuster_is_usable() -> bool:
    """False if it is not installed. An install that is broken is an error, and not a fallback."""
    if not fgbuster_is_installed():
        return False
    try:
        import_module("fgbuster.algebra")
    except Exception as error:
        missing = error.name if isinstance(error, ModuleNotFoundError) else None
        cure = f"`pip install {missing}`" if missing else "reinstall it"
        raise MicmacError(
            f"FGBuster is installed but cannot be imported ({error}); {cure}, or uninstall it to "
            "use the built-in fit"
        ) from None
    return True


def fit_with_fgbuster(observation: Observation, pixels: Array) -> SpectralFit:
    """One set of (beta_d, T_d, beta_s) for the chosen pixels."""
    from fgbuster import CMB, Dust, MixingMatrix, Synchrotron
    from fgbuster.algebra import comp_sep

    matrix = MixingMatrix(CMB(), Dust(150.0), Synchrotron(150.0))
    data = observation.maps[:, :, pixels].transpose(1, 2, 0)
    inverse_noise = 1 / observation.variance[:, pixels].T
    if np.all(inverse_noise == inverse_noise[0]):
        inverse_noise = inverse_noise[0]
    result = comp_sep(
        matrix.evaluator(observation.frequencies),
        data,
        inverse_noise[..., None] * np.eye(data.shape[-1]),
        matrix.diff_evaluator(observation.frequencies),
        matrix.comp_of_dB,
        np.array(matrix.defaults),
    )
    if not (np.isfinite(result.x).all() and np.isfinite(result.Sigma).all()):
        raise SolverError(f"FGBuster's fit failed ({result.message}); check the units and depths")
    # Its optimiser often reports a loss of precision at the maximum, so judge by the gradient.
    arrived = result.success or 0 <= result.jac @ result.Sigma @ result.jac < 1
    order = [matrix.params.index(name) for name in _FGBUSTER_NAMES]
    return SpectralFit(
        result.x[order], result.Sigma[np.ix_(order, order)], None if arrived else result.message
    )
