"""Gaussian fields whose large scales do not change with the resolution."""

import healpy as hp
import numpy as np

from micmac.arrays import Array
from micmac.sphere.harmonics import Harmonics


def gaussian_coefficients(
    spectra: Array, lmin: int, lmax: int, *, rng: np.random.Generator
) -> Array:
    """E and B coefficients (2, n_modes) for C_ell (2, > lmax) indexed from ell = 0."""
    harmonics = Harmonics(1, lmin, lmax)
    unit = rng.standard_normal(((lmax + 1) ** 2, 2))[lmin**2 :].T
    return unit * np.sqrt(np.repeat(spectra[:, lmin : lmax + 1], harmonics.multiplicity, axis=1))


def gaussian_scalar(nside: int, slope: float, *, rng: np.random.Generator) -> Array:
    """A map (npix,) of unit variance, with C_ell proportional to (1 + ell)^slope."""
    lmax = 2 * nside
    ell, m = hp.Alm.getlm(lmax)
    real, imaginary = rng.standard_normal((len(ell), 2))[ell * (ell + 1) // 2 + m].T
    alm = np.where(m > 0, (real + 1j * imaginary) / np.sqrt(2), real) * (1.0 + ell) ** (slope / 2)
    field = hp.alm2map(alm * (ell > 0), nside)
    return field / field.std()
