"""Conjugate gradients and damped Newton steps. Neither knows any physics."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from micmac.arrays import Array

Operator = Callable[[Array], Array]

LOOK_BACK = 8  # steps
_SLOWING = 2  # a solve that has slowed goes on slowing, so a geometric series falls short


class Solution(NamedTuple):
    value: Array
    steps: int
    converged: bool


def recent_fall(decreases: list[float], look_back: int = LOOK_BACK) -> float:
    """The Hestenes-Stiefel estimate of the error: its fall over the last few steps."""
    return sum(decreases[-look_back:]) if len(decreases) >= look_back else np.inf


def fall_to_come(decreases: list[float], look_back: int) -> float:
    """The same, or more if the solve has slowed: its last two quarters, as a geometric series."""
    quarter, recent = len(decreases) // 4, recent_fall(decreases, look_back)
    if quarter < max(look_back, 3):
        return recent
    earlier, later = sum(decreases[-2 * quarter : -quarter]), sum(decreases[-quarter:])
    return max(recent, _SLOWING * later**2 / max(earlier - later, later / 10))


def conjugate_gradient(
    matrix: Operator,
    right_side: Array,
    *,
    preconditioner: Operator,
    inverse_bound: Operator,
    tolerance: float,
    max_steps: int,
    error_estimate: Callable[[list[float]], float] = recent_fall,
) -> Solution:
    """Solve A x = b until the error e has e^T A e < tolerance.

    When A is a posterior precision, that is twice the KL distance between the draw made and the
    exact one. Either of two tests ends the solve: `error_estimate`, from the fall of e^T A e in
    each step so far, or the strict bound r^T U r, where `inverse_bound` applies some U >= A^-1.

    Each direction is made conjugate to the last explicitly, so the preconditioner may itself be a
    rough solve, which is not quite linear (Notay 2000).
    """
    value = np.zeros_like(right_side)
    residual = right_side.copy()
    direction = np.zeros_like(right_side)
    image, curvature = direction, 1.0
    decreases: list[float] = []
    for step in range(max_steps + 1):
        search = preconditioner(residual)
        current = float(np.vdot(residual, search))
        if not np.isfinite(current):
            break
        bounded = current < tolerance and np.vdot(residual, inverse_bound(residual)) < tolerance
        if bounded or error_estimate(decreases) < tolerance:
            return Solution(value, step, True)
        if step < max_steps:
            direction *= -float(np.vdot(search, image)) / curvature
            direction += search
            image = matrix(direction)
            curvature = float(np.vdot(direction, image))
            length = current / curvature
            value += length * direction
            residual -= length * image
            decreases.append(length * current)
    return Solution(value, step, False)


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
