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
