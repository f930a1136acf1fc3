"""Each channel's polarisation angle and gain, as a part of the sky model.

A channel whose angle is off by alpha, and whose gain is g, delivers

    Q + iU = g exp(2 i alpha) (Q + iU of the sky),        and so the same of E + iB.

Q and U are in the COSMO convention. Each alpha and g - 1 that is fitted has a Gaussian prior about
zero. Everything takes NumPy or JAX arrays.
"""

from typing import Any, NamedTuple

import numpy as np

from micmac.arrays import Array, namespace
from micmac.config.by_frequency import by_channel
from micmac.config.settings import Settings
from micmac.sky.component import Component


def turned(fields: Any, angles: Any) -> Any:
    """Q and U, or E and B, along the first axis. The `angles` in degrees broadcast with one."""
    xp, (first, second) = namespace(fields, angles), fields
    cos, sin = xp.cos(2 * xp.radians(angles)), xp.sin(2 * xp.radians(angles))
    return xp.stack([cos * first - sin * second, sin * first + cos * second])


class Calibration(NamedTuple):
    """The parameters are the angles in degrees, and then each g - 1."""

    names: tuple[str, ...]
    widths: Array  # of the priors; a coordinate is a parameter over its width
    of_angles: Array  # (n_channels, n_angles): a one in the channel of each
    of_gains: Array  # (n_channels, n_gains)
    fiducial: Array  # the parameters at which the correction cancels the determinant

    @property
    def n_angles(self) -> int:
        return self.of_angles.shape[1]

    @property
    def n_gains(self) -> int:
        return self.of_gains.shape[1]

    def angles(self, parameters: Any) -> Any:
        """(..., n_channels) in degrees."""
        return parameters[..., : self.n_angles] @ self.of_angles.T

    def gains(self, parameters: Any) -> Any:
        """g, (..., n_channels)."""
        return 1 + parameters[..., self.n_angles :] @ self.of_gains.T

    def constrain(self, free: Any) -> tuple[Any, float]:
        return free * self.widths, 0.0

    def prior_action(self, parameters: Any) -> Any:
        return ((parameters / self.widths) ** 2).sum(axis=-1)

    def components(self, parameters: Any) -> list[Component]:
        return []


def calibration_with(angle_widths: Array, gain_widths: Array) -> Calibration:
    """From the priors' widths, each (n_channels,). A width of zero holds a channel's value."""
    both = {"angle": angle_widths, "gain": gain_widths}
    names = tuple(f"{kind}_{i}" for kind, own in both.items() for i in np.flatnonzero(own))
    of_angles, of_gains = (np.eye(len(own))[:, own > 0] for own in both.values())
    widths = np.concatenate([own[own > 0] for own in both.values()])
    return Calibration(names, widths, of_angles, of_gains, np.zeros(len(names)))


def calibration_of(frequencies: Array, settings: Settings) -> Calibration:
    keys = ("angle_prior", "gain_prior")
    return calibration_with(
        *(np.array(by_channel(getattr(settings, k), frequencies, k)) for k in keys)
    )


KNOWN = calibration_with(np.zeros(0), np.zeros(0))  # for a model that fits none
