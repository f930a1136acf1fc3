"""Transfer functions for polarisation, indexed from ell = 0."""

from functools import lru_cache

import healpy as hp
import numpy as np
from scipy.special import eval_jacobi

from micmac.arrays import Array

_SUBDIVISION = 16
_SAMPLED_PIXELS = 96


def gaussian_beam(fwhm: float, lmax: int) -> Array:
    """The spin-2 transfer function of a Gaussian beam; fwhm in arcmin."""
    return hp.gauss_beam(np.radians(fwhm / 60), lmax, pol=True)[:, 1]


@lru_cache
def pixel_window(nside: int, lmax: int) -> Array:
    """The polarisation window of HEALPix pixels, computed rather than downloaded.

    Its square is the mean of the spin-2 correlation d^ell_22 over pairs of points in a pixel.
    """
    golden = (np.arange(_SAMPLED_PIXELS) * (np.sqrt(5) - 1) / 2) % 1
    latitude = np.arccos((np.arange(_SAMPLED_PIXELS) + 0.5) / _SAMPLED_PIXELS)
    pixels = hp.ang2pix(nside, latitude, 2 * np.pi * golden, nest=True)
    children = pixels[:, None] * _SUBDIVISION**2 + np.arange(_SUBDIVISION**2)
    points = np.stack(hp.pix2vec(nside * _SUBDIVISION, children, nest=True), axis=-1)
    cosines = (points @ points.mT).ravel()
    pairs, edges = np.histogram(cosines, bins=400)
    x = np.histogram(cosines, edges, weights=cosines)[0][pairs > 0] / pairs[pairs > 0]
    ell = np.arange(2, lmax + 1)[:, None]
    correlation = ((1 + x) / 2) ** 2 * eval_jacobi(ell - 2, 0, 4, x)
    return np.concatenate([[1.0, 1.0], np.sqrt(correlation @ pairs[pairs > 0] / pairs.sum())])
