"""The mode of the harmonic likelihood, by Newton's method.

The gradient is written out, since JAX would take longer to import and compile than this to run.
"""

from collections.abc import Callable

import numpy as np

from micmac.arrays import Array
from micmac.inference.harmonic import HarmonicLikelihood, Terms, split, terms_at, unpack
from micmac.inference.solvers import Descent, descend, inverse_root
from micmac.model.separation import mixing_gradient

_STEP = 1e-5  # of a central difference, in a coordinate of order one


def _by_mixing(terms: Terms, modes: Array, by_total: Array) -> tuple[Array, Array]:
    """The action's gradient in the columns of `terms.separation` and of `terms.fiducial`."""
    ours, base = terms.separation, terms.fiducial
    by_weights = 2 * (terms.roots @ terms.cleaned.mT)[..., 0] / terms.total[..., None]
    of_ours = mixing_gradient(ours, terms.roots, by_weights, -ours.cmb_variance * by_total)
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
    likelihood: HarmonicLikelihood, point: Array, jacobian: float = 1.0
) -> tuple[float, Array]:
    """Of `free_action`."""
    (_, free, scatter), spectra = split(likelihood, point), likelihood.scatter
    elements, amplitudes, _, log_slope = unpack(likelihood, point)
    try:
        terms = terms_at(likelihood, elements, amplitudes, scatter)
    except np.linalg.LinAlgError:
        return np.inf, np.zeros_like(point)
    power = (terms.cleaned**2).sum(axis=(-2, -1))
    by_total = (likelihood.modes - power / terms.total) / terms.total
    ours, base = _by_mixing(terms, likelihood.modes, by_total)
    by_amplitudes = np.tensordot(likelihood.free.templates, by_total, 2)
    n_channels, n_components = likelihood.constant.shape
    by_root = likelihood.vectors.T @ ours[:, :n_channels, n_components:]

    def of_free(points: Array) -> Array:
        moved, moved_slope = likelihood.free.amplitudes(points)
        return (moved - amplitudes) @ by_amplitudes - 2 * jacobian * moved_slope

    def of_scatter(points: Array) -> Array:
        return np.tensordot(spectra.root(points), by_root, 3) + spectra.prior_action(points)

    gradient = [(ours + base).sum(axis=0)[likelihood.rows, likelihood.columns]]
    gradient += [_slopes(f, x) for f, x in ((of_free, free), (of_scatter, scatter)) if x.size]
    prior = spectra.prior_action(scatter) - 2 * jacobian * log_slope
    return float(terms.action(likelihood.modes) + prior), np.concatenate(gradient)


def curvature(likelihood: HarmonicLikelihood, point: Array, jacobian: float = 1.0) -> Array:
    """The Hessian of `free_action`, by differences of its gradient."""
    steps = 1e-7 * np.maximum(np.abs(point), 1e-4)
    steps[len(likelihood.rows) :] = _STEP / 10
    gradient = value_and_gradient(likelihood, point, jacobian)[1]
    shifted = [value_and_gradient(likelihood, point + s, jacobian)[1] for s in np.diag(steps)]
    return (np.array(shifted) - gradient) / steps[:, None]


def find_mode(
    likelihood: HarmonicLikelihood, elements: Array, jacobian: float = 1.0, tolerance: float = 1e-5
) -> Descent:
    """The unconstrained point of least `free_action`, starting from a guess of the elements."""

    def evaluate(point: Array) -> tuple[float, Array]:
        return value_and_gradient(likelihood, point, jacobian)

    def newton_step(point: Array, gradient: Array) -> Array:
        root = inverse_root(curvature(likelihood, point, jacobian))
        step = root @ (root.T @ gradient)
        return step / max(1.0, np.abs(step[len(elements) :]).max(initial=0) / 2)

    strength = (likelihood.free.templates / likelihood.fiducial).mean(axis=(1, 2))
    start = np.concatenate([elements, -np.log(2 * strength), likelihood.fiducial_scatter])
    with np.errstate(all="ignore"):  # a step too far is halved
        return descend(evaluate, start, newton_step, max_steps=60, tolerance=tolerance)
