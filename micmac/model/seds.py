"""Frequency scalings, in CMB thermodynamic units. Frequencies are in GHz."""

import numpy as np
from scipy import constants

from micmac.arrays import Array

T_CMB = 2.7255  # K
_KELVIN_PER_GHZ = constants.h * 1e9 / constants.k


def rj_to_cmb(frequency: Array | float) -> Array:
    """The factor from Rayleigh-Jeans to CMB temperature."""
    x = _KELVIN_PER_GHZ * np.asarray(frequency) / T_CMB
    return np.expm1(x) ** 2 / (x**2 * np.exp(x))


def megajansky_to_uk_cmb(frequency: float) -> float:
    """The factor from MJy/sr to uK_CMB, for a narrow band."""
    kelvin_rj = 1e-20 * constants.c**2 / (2 * constants.k * (1e9 * frequency) ** 2)
    return float(1e6 * kelvin_rj * rj_to_cmb(frequency))


def synchrotron_and_dust(frequencies: Array, parameters: Array) -> Array:
    """A power law and a modified black body, for (beta_d, T_d, beta_s); shape (n_channels, 2).

    Each column has a largest value of one.
    """
    beta_dust, temperature, beta_synchrotron = parameters
    dust = frequencies ** (beta_dust + 1) / np.expm1(_KELVIN_PER_GHZ * frequencies / temperature)
    seds = np.stack([frequencies**beta_synchrotron, dust], axis=1) * rj_to_cmb(frequencies)[:, None]
    return seds / seds.max(axis=0)
