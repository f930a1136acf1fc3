"""A posterior of a few parameters, integrated on fixed points and with no chain.

The first coordinate goes on a grid. At each of its nodes the others are integrated by importance
sampling, on Sobol points that are spread as a Student t. Every node has the same points, so their
errors nearly cancel in the shape of the marginal. The points are fixed, so the answer changes
smoothly with the posterior.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from micmac.arrays import Array
from micmac.inference.solvers import inverse_root

# From points (n_points, n_coordinates) to -2 ln p at each.
Actions = Callable[[Array], Array]

NODES = 17
REACH = 4.5  # of the nodes, in sd either side of the mean
POINTS = 512  # at each node
_DEGREES = 4  # of freedom: tails that are wide enough for a logarithm whose amplitude may vanish
_ROUNDS = 4  # of moving the points to the posterior's mean and covariance
_STEP = 0.03  # of a finite difference, in sd
_LONGEST, _WIDEST = 2.0, 3.0  # Newton step and sd, in coordinates that are often logarithms
_LENGTHS = 0.5 ** np.arange(12)  # of a step, that are tried
_MOST_STEPS, _TOLERANCE = 60, 1e-4  # the search ends once a step gains less action than this


class Spread(NamedTuple):
    """Points are centre + root z. The root is lower triangular."""

    centre: Array
    root: Array


def _derivatives(actions: Actions, point: Array, root: Array) -> tuple[float, Array, Array]:
    """The value, gradient and Hessian along the columns of `root`, by central differences."""
    size, (rows, columns) = len(point), np.triu_indices(len(point), 1)
    steps = _STEP * root.T
    steps = np.vstack([steps, steps[rows] + steps[columns]])
    values = actions(point + np.vstack([np.zeros(size), steps, -steps]))
    up, down = values[1:].reshape(2, -1)
    along = (up + down - 2 * values[0]) / _STEP**2
    hessian = np.diag(along[:size])
    mixed = (along[size:] - along[rows] - along[columns]) / 2
    hessian[rows, columns] = hessian[columns, rows] = mixed
    return float(values[0]), (up - down)[:size] / (2 * _STEP), hessian


def about_mode(actions: Actions, start: Spread) -> Spread:
    """The mode and the curvature there, by Newton's method, in coordinates of order one.

    The differences are taken along the last curvature's own axes, so that rounding spares a wide
    direction. Each step is tried at many lengths in one call.
    """
    point, root = start
    for _ in range(_MOST_STEPS):
        with np.errstate(invalid="ignore"):
            value, gradient, hessian = _derivatives(actions, point, root)
        if not np.isfinite(hessian).all():
            break
        change = inverse_root(hessian / 2)
        step = root @ change @ (change.T @ gradient) / 2
        axes, widths, _ = np.linalg.svd(root @ change)
        root = axes * widths.clip(max=_WIDEST)
        trials = point - _LENGTHS[:, None] * step / max(1.0, np.abs(step).max() / _LONGEST)
        values = actions(trials)
        point = trials[values.argmin()] if values.min() < value else point
        if value - values.min() < _TOLERANCE:
            break
    return Spread(point, _triangular(root))


def _triangular(root: Array) -> Array:
    upper = np.linalg.qr(root.T).R
    return upper.T * np.sign(np.diag(upper))


@cache
def student_points(count: int, size: int) -> tuple[Array, Array]:
    """Points (count, size), and -2 ln of their density but for a constant."""
    if not size:
        return np.zeros((1, 0)), np.zeros(1)
    # Plain Sobol points begin on the diagonals, some of them far out in every coordinate.
    points = stats.t.ppf(stats.qmc.Sobol(size, scramble=True, rng=0).random(count), _DEGREES)
    return points, (_DEGREES + 1) * np.log1p(points**2 / _DEGREES).sum(axis=1)


def weights_of(actions: Array) -> Array:
    """Normalised along the last axis."""
    return special.softmax(-np.minimum(actions, 1e100) / 2, axis=-1)


def adapted(actions: Actions, spread: Spread) -> Spread:
    """Moved, round by round, to the posterior's own mean and covariance.

    That takes as many effective points as the covariance has entries. With fewer, a round goes
    only a little of the way, since noise in it would make the answer jump from design to design.
    """
    size = len(spread.centre)
    standard, density = student_points(min(2 * POINTS, 4 ** (size + 2)), size)
    for _ in range(_ROUNDS):
        weights = weights_of(actions(spread.centre + standard @ spread.root.T) - density)
        mean, kept = weights @ standard, 1 / (1 + (weights @ weights * size**2 / 2) ** -2)
        covariance = (weights * (standard - mean).T) @ (standard - mean)
        root = np.linalg.cholesky((1 - kept) * covariance + kept * np.eye(size))
        spread = Spread(spread.centre + (1 - kept) * spread.root @ mean, spread.root @ root)
    return spread


def grid_of(spread: Spread, low: float, high: float) -> tuple[Array, Array]:
    """Points (NODES, n_points, n_coordinates) whose first coordinate runs from `low` to `high`.

    With them comes -2 ln of the density of the points at a node, (n_points,).
    """
    (centre, root), size = spread, len(spread.centre) - 1
    standard, density = student_points(min(POINTS, 4 ** (size + 2)), size)
    along = (np.linspace(low, high, NODES) - centre[0]) / root[0, 0]
    return centre + along[:, None, None] * root[:, 0] + standard @ root[:, 1:].T, density
