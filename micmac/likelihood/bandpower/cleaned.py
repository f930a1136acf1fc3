"""The likelihood of the cleaned CMB bandpowers, which has no foreground parameters.

    -2 ln L = x^T M^-1 x,        x = (fiducial + N) g((measured + N) / (theory + N))

This is Hamimeche and Lewis's form for one map, with g as in `forms.py`. As the noise N grows, x
tends to measured - theory.
"""

import numpy as np

from micmac.arrays import Array
from micmac.data.cmb_bandpowers import CmbBandpowers
from micmac.likelihood.bandpower.matrix_functions import skew_factor


def cleaned_action(cmb: CmbBandpowers, theory: Array) -> Array:
    """For bandpowers (..., n_entries) in uK^2. It is infinite where theory + N is not positive."""
    slope = 1 / (cmb.fiducial + cmb.noise)
    scale = 1 + slope * (theory - cmb.fiducial)
    allowed = (scale > 0).all(axis=-1)
    difference = (cmb.power - theory) / np.where(allowed[..., None], scale, np.inf)
    x = difference * skew_factor(slope * difference)
    action = (x * np.linalg.solve(cmb.covariance, x.T).T).sum(axis=-1)
    return np.where(allowed, action, np.inf)
