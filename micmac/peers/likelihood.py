"""One likelihood for r from any method's cleaned B modes, on the observed sky.

It is generous. The mask leaks no E modes of the CMB, and the noise bias is all that the cleaning
adds and that changes from one realisation to the next. What stays is the systematic residual.
"""

from typing import NamedTuple

import healpy as hp
import numpy as np

from micmac.arrays import Array

_GRID_POINTS = 4000  # of r: many to an sd, even where the bias is tens of sd


class BModes(NamedTuple):
    """healpy's coefficients (..., n_alm) of masked maps, scaled for the sky fraction."""

    cmb: Array
    residual: Array  # the cleaned map, less the CMB


def spectra(coefficients: Array) -> Array:
    """C_ell from ell = 0, for coefficients (n, n_alm)."""
    return np.array([hp.alm2cl(one) for one in coefficients.astype(complex)])


def noise_bias(modes: BModes) -> Array:
    """From several realisations of one sky's foregrounds.

    It holds the noise, the foregrounds that noisy weights let in, and any CMB that they take out.
    """
    count, varying = len(modes.cmb), modes.residual - modes.residual.mean(axis=0)
    added = spectra(modes.cmb + varying) - spectra(modes.cmb)
    return added.sum(axis=0) / (count - 1)


def posterior_of_r(
    observed: Array, fixed: Array, tensor: Array, modes: Array, floor: float
) -> tuple[Array, Array]:
    """A grid of r, and the probability of each, for a flat prior above `floor`.

    The spectrum `observed` has the mean `fixed` + r `tensor`, and `modes` degrees of freedom.
    """
    floor = max(floor, -1 / np.max(tensor / fixed))
    weight = modes * tensor / fixed**2
    guess, error = weight @ (observed - fixed) / (weight @ tensor), (weight @ tensor / 2) ** -0.5
    top = 2 * max(guess, 0) + 20 * max(error, np.sqrt(2 / modes.sum()) * np.median(fixed / tensor))
    r = floor + (top - floor) * (np.arange(_GRID_POINTS) + 0.5) / _GRID_POINTS
    model = fixed + r[:, None] * tensor
    action = (observed / model + np.log(model)) @ modes
    probability = np.exp((action.min() - action) / 2)
    return r, probability / probability.sum()
