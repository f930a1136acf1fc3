"""Preconditioned conjugate gradients that stop on the A-norm of the error."""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from micmac.arrays import Array

Operator = Callable[[Array], Array]

# The error is estimated from the decrease of its squared A-norm over this many steps.
LOOK_BACK = 8


class Solution(NamedTuple):
    value: Array
    steps: int
    converged: bool


def conjugate_gradient(
    matrix: Operator,
    right_side: Array,
    *,
    preconditioner: Operator,
    inverse_bound: Operator,
    tolerance: float,
    max_steps: int,
) -> Solution:
    """Solve A x = b until the error e has e^T A e < tolerance.

    When A is a posterior precision, that is twice the KL distance between the draw made and the
    exact one. Either of two tests ends the solve: the Hestenes-Stiefel estimate over the last
    LOOK_BACK steps, or the strict bound r^T U r, where `inverse_bound` applies some U >= A^-1.
    """
    value = np.zeros_like(right_side)
    residual = right_side.copy()
    direction = np.zeros_like(right_side)
    previous = 1.0
    decreases: deque[float] = deque([np.inf], maxlen=LOOK_BACK)
    for step in range(max_steps + 1):
        search = preconditioner(residual)
        current = float(np.vdot(residual, search))
        if not np.isfinite(current):
            break
        bounded = current < tolerance and np.vdot(residual, inverse_bound(residual)) < tolerance
        if bounded or sum(decreases) < tolerance:
            return Solution(value, step, True)
        if step < max_steps:
            direction *= current / previous
            direction += search
            image = matrix(direction)
            length = current / np.vdot(direction, image)
            value += length * direction
            residual -= length * image
            decreases.append(length * current)
            previous = current
    return Solution(value, step, False)
