"""B-mode spectra of what cleaning leaves in the CMB map. Only a simulation can know them."""

from dataclasses import dataclass

import healpy as hp
import numpy as np

from micmac.arrays import Array
from micmac.model.posterior import Cleaned, Posterior
from micmac.sphere.transforms import Harmonics


@dataclass(frozen=True)
class Residuals:
    """Q/U maps (2, npix) in uK, zero where unobserved."""

    foreground: Array  # the paper's r_f: the noiseless foregrounds through the cleaning weights
    total: Array  # the cleaned map minus the true CMB


def residual_maps(
    posterior: Posterior, cleaned: Cleaned, foregrounds: Array, cmb: Array
) -> Residuals:
    """From the true foregrounds (n_channels, 2, npix) and CMB (2, npix)."""
    observed = cleaned.weight > 0
    weights = cleaned.separation.cmb_weights[posterior.cells.cell]
    leaked = np.einsum("pc,csp->sp", weights, foregrounds)
    return Residuals(leaked * observed, (cleaned.cmb - cmb) * observed)


def b_modes(maps: Array, observed: Array, lmax: int) -> Array:
    """Pseudo B coefficients from ell = 2, scaled for the sky fraction.

    Residuals have about as much E as B power, so the mask's mixing of the two is harmless.
    """
    harmonics = Harmonics(hp.npix2nside(observed.size), 2, lmax)
    return harmonics.analysis(maps * observed, iterations=0)[1] / np.sqrt(observed.mean())


def power(coefficients: Array) -> Array:
    """C_ell from ell = 2, for coefficients (..., n_modes) that start there."""
    harmonics = Harmonics(1, 2, round(np.sqrt(coefficients.shape[-1] + 4)) - 1)
    return harmonics.sum_over_m(coefficients**2) / harmonics.multiplicity


def split_residuals(coefficients: Array) -> tuple[Array, Array]:
    """Systematic and statistical spectra, from foreground residuals (n_realisations, n_modes).

    The systematic part is the power of the mean over realisations, less the share of the scatter
    that a finite number leaves in it. The statistical part is the scatter about that mean.
    """
    count, mean = len(coefficients), coefficients.mean(axis=0)
    statistical = power(coefficients - mean).sum(axis=0) / max(count - 1, 1)
    return power(mean) - statistical / count, statistical
