"""Damped Newton steps."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from micmac.arrays import Array

# From a point to the action, -2 ln p, and its gradient.
Action = Callable[[Array], tuple[float, Array]]


class Descent(NamedTuple):
    point: Array
    gain: float  # the fall in action
    converged: bool  # the last step promised a fall of under one, which is within the errors


def descend(
    action: Action,
    start: Array,
    newton_step: Callable[[Array, Array], Array],
    *,
    max_steps: int,
    tolerance: float,
) -> Descent:
    """Step along -newton_step(point, gradient), halving as needed, until the gain is small."""
    point = start
    value, gradient = action(point)
    initial, promised = value, np.inf
    for _ in range(max_steps):
        step = newton_step(point, gradient)
        promised = gradient @ step / 2
        for fraction in 0.5 ** np.arange(30):
            trial = point - fraction * step
            trial_value, trial_gradient = action(trial)
            if trial_value < value:
                break
        else:
            break
        gain = value - trial_value
        point, value, gradient = trial, trial_value, trial_gradient
        if gain < tolerance:
            break
    return Descent(point, initial - value, bool(np.isfinite(value) and promised < 1))


def inverse_root(hessians: Array) -> Array:
    """S with S S^T = |H|^-1, for matrices (..., n, n) that may be indefinite or badly scaled."""
    scale = np.abs(np.diagonal(hessians, axis1=-2, axis2=-1))
    scale = 1 / np.sqrt(np.where(scale > 0, scale, 1.0))
    scaled = hessians * scale[..., :, None] * scale[..., None, :]
    values, vectors = np.linalg.eigh((scaled + scaled.mT) / 2)
    return scale[..., :, None] * vectors / np.sqrt(np.abs(values).clip(1e-12))[..., None, :]


def hessian_of(action: Action, point: Array, step: float | Array = 1e-4) -> Array:
    """By differences of the gradient, with one step or one for each coordinate.

    The default suits coordinates of order one.
    """
    steps = np.broadcast_to(step, len(point))
    shifted = [action(point + offset)[1] for offset in np.diag(steps)]
    return (np.array(shifted) - action(point)[1]) / steps[:, None]


def central_differences(
    function: Callable[[Array], Array], point: Array, step: float = 1e-4
) -> tuple[Array, Array]:
    """The first and the second derivative along each coordinate, which is the leading axis."""
    up, down = (
        np.array([function(point + offset) for offset in sign * step * np.eye(len(point))])
        for sign in (1, -1)
    )
    return (up - down) / (2 * step), (up + down - 2 * function(point)) / step**2


def newton_descent(action: Action, start: Array, *, max_steps: int, tolerance: float) -> Descent:
    """`descend` for coordinates of order one, none of which a step changes by over one."""

    def newton_step(point: Array, gradient: Array) -> Array:
        root = inverse_root(hessian_of(action, point))
        step = root @ (root.T @ gradient)
        return step / max(1.0, np.abs(step).max())

    return descend(action, start, newton_step, max_steps=max_steps, tolerance=tolerance)
