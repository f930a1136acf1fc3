"""The softplus transform: coordinates in which a faint power's posterior is evenly wide.

A power that may vanish is sampled as a logarithm, x. The data measure the power itself, so towards
zero the posterior of x widens by a large factor, and a move of one length crawls along that tail.
Below the reference point, a position y therefore follows the power, until that is within one
standard deviation of zero. From there on it follows x again:

    exp(k x) ~ softplus(level + slope y),        softplus(t) = ln(1 + e^t)
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit, softplus

from micmac.arrays import Array
from micmac.linear.newton import Action


def _softplus_inverse(values: Array) -> Array:
    return values + np.log(-np.expm1(-values))


@dataclass(frozen=True)
class Softplus:
    """A position is the point itself, but for the logarithms that are below their origin."""

    origin: Array  # (n,) the reference point
    metric: Array  # (n, n): a root of the posterior's covariance there
    exponent: Array  # (n,) the power is exp(exponent x); zero for a coordinate that is left alone

    @cached_property
    def _sd(self) -> Array:
        return np.linalg.norm(self.metric, axis=1)

    @cached_property
    def _exponent(self) -> Array:
        return np.where(self.exponent > 0, self.exponent, 1)

    @cached_property
    def _height(self) -> Array:
        """The power at the origin, in its standard deviations."""
        return 1 / (self._exponent * self._sd)

    @cached_property
    def _line(self) -> tuple[Array, Array]:
        """The power is the softplus of a line in the position: its level there, and its slope."""
        level = _softplus_inverse(self._height)
        return level, 1 / (self._sd * expit(level))

    def _is_bent(self, values: Array) -> Array:
        return (self.exponent > 0) & (values < self.origin)

    def _position(self, point: Array) -> Array:
        (level, slope), bent = self._line, self._is_bent(point)
        power = self._height * np.exp(self._exponent * bent * (point - self.origin))
        return np.where(bent, self.origin + (_softplus_inverse(power) - level) / slope, point)

    def _point(self, position: Array) -> tuple[Array, Array, Array]:
        """The point, its derivative in the position, and that of the derivative's logarithm."""
        (level, slope), bent = self._line, self._is_bent(position)
        level = level + slope * bent * (position - self.origin)
        power, rise = softplus(level), expit(level)
        return (
            np.where(bent, self.origin + np.log(power / self._height) / self._exponent, position),
            np.where(bent, slope * rise / power / self._exponent, 1),
            np.where(bent, slope * (1 - rise - rise / power), 0),
        )

    def shifted(self, start: Array, shift: Array) -> Array:
        """The point that is `shift` from `start`, in whitened positions."""
        return self._point(self._position(start) + self.metric @ shift)[0]

    def action(self, of_point: Action, start: Array) -> Action:
        """That of such a shift, for the same posterior."""
        position = self._position(start)

        def of_shift(shift: Array) -> tuple[float, Array]:
            with np.errstate(all="ignore"):
                point, stretch, bend = self._point(position + self.metric @ shift)
                value, gradient = of_point(point)
                value -= 2 * float(np.log(stretch).sum())
                return value, (gradient * stretch - 2 * bend) @ self.metric

        return of_shift
