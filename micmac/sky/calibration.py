"""Each channel's polarisation angle, gain and noise level, as a part of the sky model.

A channel whose angle is off by alpha, whose gain is g and whose noise level is n delivers

    Q + iU = g exp(2 i alpha) (Q + iU of the sky) + n (the noise that is stated)

and so the same of E + iB. Q and U are in the COSMO convention. Each alpha, g - 1 and ln n that is
fitted has a Gaussian prior about zero. Everything takes NumPy or JAX arrays.
"""

from typing import Any, NamedTuple

import numpy as np

from micmac.arrays import Array, namespace
from micmac.config.by_frequency import CALIBRATION_PRIORS, by_channel
from micmac.config.settings import Settings
from micmac.sky.component import Component


def turned(fields: Any, angles: Any) -> Any:
    """Q and U, or E and B, along the first axis. The `angles` in degrees broadcast with one."""
    xp, (first, second) = namespace(fields, angles), fields
    cos, sin = xp.cos(2 * xp.radians(angles)), xp.sin(2 * xp.radians(angles))
    return xp.stack([cos * first - sin * second, sin * first + cos * second])


class Calibration(NamedTuple):
    """The parameters are the angles in degrees, then each g - 1, and then each ln n."""

    names: tuple[str, ...]
    widths: Array  # of the priors; a coordinate is a parameter over its width
    of_angles: Array  # (n_channels, n_angles): a one in the channel of each
    of_gains: Array  # (n_channels, n_gains)
    of_noise_levels: Array  # (n_channels, n_noise_levels)
    fiducial: Array  # the parameters at which the correction cancels the determinant

    @property
    def n_angles(self) -> int:
        return self.of_angles.shape[1]

    @property
    def n_gains(self) -> int:
        return self.of_gains.shape[1]

    @property
    def n_noise_levels(self) -> int:
        return self.of_noise_levels.shape[1]

    def angles(self, parameters: Any) -> Any:
        """(..., n_channels) in degrees."""
        return parameters[..., : self.n_angles] @ self.of_angles.T

    def gains(self, parameters: Any) -> Any:
        """g, (..., n_channels)."""
        return 1 + parameters[..., self.n_angles :][..., : self.n_gains] @ self.of_gains.T

    def noise_levels(self, parameters: Any) -> Any:
        """n, (..., n_channels): the noise's rms over that which is stated."""
        logarithms = parameters[..., self.n_angles + self.n_gains :] @ self.of_noise_levels.T
        return namespace(logarithms).exp(logarithms)

    def by_channel(self, parameters: Array) -> dict[str, Array]:
        """The kinds that are fitted, by their names in a result. Each is (..., n_channels)."""
        kinds = ("angles", "gains", "noise_levels")
        return {k: getattr(self, k)(parameters) for k in kinds if getattr(self, f"n_{k}")}

    def constrain(self, free: Any) -> tuple[Any, float]:
        return free * self.widths, 0.0

    def prior_action(self, parameters: Any) -> Any:
        return ((parameters / self.widths) ** 2).sum(axis=-1)

    def components(self, parameters: Any) -> list[Component]:
        return []


def calibration_with(angle_widths: Array, gain_widths: Array, noise_widths: Array) -> Calibration:
    """From the priors' widths, each (n_channels,). A width of zero holds a channel's value."""
    kinds = {"angle": angle_widths, "gain": gain_widths, "ln_noise_level": noise_widths}
    names = tuple(f"{kind}_{i}" for kind, each in kinds.items() for i in np.flatnonzero(each))
    of_angles, of_gains, of_noise = (np.eye(len(each))[:, each > 0] for each in kinds.values())
    widths = np.concatenate([each[each > 0] for each in kinds.values()])
    return Calibration(names, widths, of_angles, of_gains, of_noise, np.zeros(len(names)))


def calibration_of(frequencies: Array, settings: Settings) -> Calibration:
    return calibration_with(
        *(np.array(by_channel(getattr(settings, k), frequencies, k)) for k in CALIBRATION_PRIORS)
    )


KNOWN = calibration_with(*np.zeros((3, 0)))  # for a model that fits none
