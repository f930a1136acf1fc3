"""Markov kernels that know no physics. An action is -2 ln p; NaN counts as a rejection."""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import ndtr, ndtri

from micmac.arrays import Array

_MAX_STEPS_OUT = 16
_OVERRELAXATION = -0.75  # the correlation of successive draws from one conditional


def acceptance(change: Array | float) -> Array:
    """The Metropolis probability for a change of action."""
    return np.where(np.isnan(change), 0.0, np.exp(-np.maximum(change, 0) / 2))


def _replaced(point: Array, index: int, value: float) -> Array:
    changed = point.copy()
    changed[index] = value
    return changed


def metropolis_each(
    action: Callable[[Array], float], point: Array, steps: Array, *, rng: np.random.Generator
) -> tuple[Array, Array]:
    """A random-walk step on each coordinate with a non-zero step; returns the acceptances too."""
    current, accepted = action(point), np.full(len(point), np.nan)
    for index in map(int, np.flatnonzero(steps)):
        trial = _replaced(point, index, point[index] + steps[index] * rng.standard_normal())
        value = action(trial)
        accepted[index] = acceptance(value - current)
        if rng.random() < accepted[index]:
            point, current = trial, value
    return point, accepted


def slice_step(
    action: Callable[[float], float], x: float, width: float, *, rng: np.random.Generator
) -> float:
    """Neal's (2003) slice sampler, with stepping out."""
    level = action(x) + 2 * rng.exponential()
    left = x - width * rng.random()
    right = left + width
    to_left = int(rng.integers(_MAX_STEPS_OUT))
    to_right = _MAX_STEPS_OUT - 1 - to_left
    while to_left and action(left) < level:
        left, to_left = left - width, to_left - 1
    while to_right and action(right) < level:
        right, to_right = right + width, to_right - 1
    while right - left > 1e-12 * width:
        trial = rng.uniform(left, right)
        if action(trial) < level:
            return trial
        left, right = (trial, right) if trial < x else (left, trial)
    return x


def hamiltonian_step(
    action: Callable[[Array], tuple[float, Array]],
    size: int,
    angle: float,
    n_steps: int,
    *,
    rng: np.random.Generator,
) -> tuple[Array, float]:
    """HMC from the origin of whitened coordinates; returns the shift and its acceptance.

    This leapfrog drifts by sin h and kicks by tan(h/2), which turns a unit Gaussian by exactly
    h. So a nearly Gaussian target needs a single step.
    """
    drift, kick = np.sin(angle / n_steps), np.tan(angle / n_steps / 2)
    position, momentum = np.zeros(size), rng.standard_normal(size)
    value, gradient = action(position)
    initial = value + momentum @ momentum
    for _ in range(n_steps):
        momentum = momentum - kick * gradient / 2
        position = position + drift * momentum
        value, gradient = action(position)
        if not np.isfinite(value):
            return np.zeros(size), 0.0
        momentum = momentum - kick * gradient / 2
    probability = float(acceptance(value + momentum @ momentum - initial))
    return (position if rng.random() < probability else np.zeros(size)), probability


def reflect_step(
    action: Callable[[float], float],
    x: float,
    nodes: Array,
    support: tuple[float, float],
    *,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """Over-relaxation: propose near the opposite quantile of a spline through the action.

    The `nodes` are evenly spaced, and may not depend on x. Metropolis corrects for the spline's
    error. Returns the new x and its acceptance.
    """
    spacing = nodes[1] - nodes[0]
    low, high = np.clip([nodes[0] - spacing, nodes[-1] + spacing], *support)
    edges = np.linspace(low, high, 257)
    if not edges[0] < x < edges[-1]:
        return x, 0.0
    current, values = action(x), np.array([action(node) for node in nodes])
    if not np.isfinite(values).all():
        return x, 0.0
    model = CubicSpline(nodes, values - values.min())((edges[1:] + edges[:-1]) / 2)
    model = np.minimum(model - model.min(), 30)
    cumulative = np.concatenate([[0], np.cumsum(np.exp(-model / 2))])
    cumulative /= cumulative[-1]
    score = ndtri(np.interp(x, edges, cumulative))
    score = _OVERRELAXATION * score + np.sqrt(1 - _OVERRELAXATION**2) * rng.standard_normal()
    trial = float(np.interp(ndtr(score), cumulative, edges))
    here, there = model[np.searchsorted(edges[1:-1], [x, trial])]
    probability = float(acceptance(action(trial) - current - (there - here)))
    return (trial if rng.random() < probability else x), probability
