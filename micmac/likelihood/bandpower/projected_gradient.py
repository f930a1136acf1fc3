"""The gradient of the likelihood of maps, written out.

Every run starts from that likelihood's maximum, and JAX would take longer to import and compile
than this takes to find it.
"""

from collections.abc import Callable

import numpy as np

from micmac.arrays import Array
from micmac.likelihood.bandpower.posterior import BandpowerLikelihood
from micmac.likelihood.bandpower.projected import Projected, Terms
from micmac.linear.separation import Separation
from micmac.sky.free_seds import FreeSeds

_STEP = 1e-5  # of a central difference, in a coordinate of order one


def _mixing_gradient(
    separation: Separation, data: Array, by_cmb_weights: Array, by_log_weight: Array
) -> Array:
    """The derivative in B of chi2(data) + f, given f's derivatives in `cmb_weights` and ln(1/N_c).

    Returns the shape of B.
    """
    weights = separation.cmb_weights[..., :, None]
    cmb_row = separation.covariance[..., :1, :]
    inverse_noise = separation.inverse_noise[..., None]
    pull = by_cmb_weights[..., None]
    of_weights = (inverse_noise * separation.residual(pull)) * cmb_row
    of_weights -= weights * (separation.operator @ pull).mT
    scale = (2 * by_log_weight / separation.cmb_variance)[..., None, None]
    return separation.chi2_gradient(data) + of_weights + scale * weights * cmb_row


def _by_mixing(terms: Terms, modes: Array, by_total: Array) -> tuple[Array, Array]:
    """The action's gradient in the columns of `terms.separation` and of `terms.fiducial`."""
    ours, base = terms.separation, terms.fiducial
    by_weights = 2 * (terms.roots @ terms.cleaned.mT)[..., 0] / terms.total[..., None]
    of_ours = _mixing_gradient(ours, terms.roots, by_weights, -ours.cmb_variance * by_total)
    share = (modes * base.cmb_variance / terms.fiducial_total).sum(axis=1)
    of_base = share[:, None] * base.cmb_weights[:, 0] / base.cmb_variance
    determinant = 4 * modes[..., None]  # for E and B
    return (
        of_ours.sum(axis=1) + determinant * ours.operator[:, 0].mT,
        2 * of_base[..., None] * base.covariance[:, 0, :1] - determinant * base.operator[:, 0].mT,
    )


def _slopes(function: Callable[[Array], Array], point: Array) -> Array:
    """Of a cheap function that takes many points at once."""
    steps = _STEP * np.eye(len(point))
    return (function(point + steps) - function(point - steps)) / (2 * _STEP)


def value_and_gradient(
    likelihood: BandpowerLikelihood, point: Array, jacobian: float = 1.0
) -> tuple[float, Array]:
    """Of `posterior_action`, for a bin at each multipole and independent channels."""
    sky, data = likelihood
    seds, cmb, (_, vectors, spectra), calibration = sky
    assert isinstance(data, Projected) and data.binning is None and data.whitening is None
    assert isinstance(seds, FreeSeds) and not calibration.names
    (_, free, scatter, _), (parameters, log_slope) = sky.split(point), sky.constrain(point)
    try:
        terms = data.terms(sky, parameters)
    except np.linalg.LinAlgError:
        return np.inf, np.zeros_like(point)
    power = (terms.cleaned**2).sum(axis=(-2, -1))
    by_total = (data.modes - power / terms.total) / terms.total
    ours, base = _by_mixing(terms, data.modes, by_total)
    by_amplitudes = np.tensordot(cmb.templates, by_total, 2)
    n_channels, n_components = seds.constant.shape
    by_root = vectors.T @ ours[:, :n_channels, n_components:]

    def of_free(points: Array) -> Array:
        moved, moved_slope = cmb.constrain(points)
        return (moved - parameters.amplitudes) @ by_amplitudes - 2 * jacobian * moved_slope

    def of_scatter(points: Array) -> Array:
        return np.tensordot(spectra.root(points), by_root, 3) + spectra.prior_action(points)

    by_elements = (ours + base).sum(axis=0)[seds.rows, seds.columns]
    gradient = [by_elements + seds.prior.gradient(parameters.foregrounds)]
    gradient += [_slopes(f, x) for f, x in ((of_free, free), (of_scatter, scatter)) if x.size]
    prior = sky.prior_action(parameters) - 2 * jacobian * log_slope
    return float(terms.action(data.modes) + prior), np.concatenate(gradient)
