"""Whether maps are averages over their pixels, as far as their E modes can tell.

Averaging multiplies the sky by the pixel window, which takes about 30% of its power at ell = 2
nside. A cleaned map's EE less its BB is compared with the theory's, with that window and without.
The difference cancels the noise, and most of any foreground that is left.
"""

import numpy as np

from micmac.arrays import Array
from micmac.data.band_limit import cleaning_weights
from micmac.data.beam import pixel_window
from micmac.data.matched_maps import MatchedMaps
from micmac.data.pure_spectra import PureSpectra
from micmac.sphere.pseudo import mode_share

_AMPLITUDE_SD = 0.05  # of the E modes' power, for an error in the gains or in the cosmology
_FIRST, _LAST = 0.3, 0.9  # of lmax: below is too little window, and above the CMB may end


def window_evidence(maps: MatchedMaps, spectra: PureSpectra, theory: Array) -> float:
    """The chi-square without the pixel window, less that with it.

    `maps` are matched as if they had none. `theory` is EE and BB in uK^2, (2, 3 nside).
    """
    (lmin, lmax), ells, count = maps.multipoles, spectra.harmonics.ells, len(maps.maps)
    used = (ells >= max(lmin, _FIRST * lmax)) & (ells <= max(lmin, _LAST * lmax))
    weights = np.kron(np.eye(2), cleaning_weights(maps, spectra))
    ee, bb = np.diagonal(weights @ spectra.power[used] @ weights.T, axis1=1, axis2=2).T
    noise = spectra.noise[used].reshape(-1, 2, count) @ weights[0, :count] ** 2
    modes = spectra.harmonics.multiplicity[used] * mode_share(spectra.windows[0].real)
    finest = max(delivered.nside for delivered in maps.observation.delivered)

    def expected(window: Array | float) -> Array:
        return spectra.kernel[used] @ (theory * maps.transfer * window**2).T

    without, averaged = expected(1.0), expected(pixel_window(finest, theory.shape[1] - 1))
    sd = np.sqrt(2 / modes * (((without + averaged) / 2 + noise) ** 2).sum(axis=1))

    def chi2(signal: Array) -> float:
        slope = (signal[:, 0] - signal[:, 1]) / sd
        residual = (ee - bb - noise[:, 0] + noise[:, 1]) / sd - slope
        return float(
            residual @ residual - (residual @ slope) ** 2 / (slope @ slope + _AMPLITUDE_SD**-2)
        )

    return chi2(without) - chi2(averaged)
