"""SED scatter that is drawn from the analysis's own model and prior, to test its calibration."""

import healpy as hp
import numpy as np

from micmac.arrays import Array
from micmac.data.band import Bandpasses, top_hat
from micmac.data.windows import B
from micmac.sky.moments import moment_shapes
from micmac.sky.scatter import ScatterSpectra, scatter_spectra
from micmac.sky.seds import synchrotron_and_dust
from micmac.sphere.pseudo import apodised
from micmac.sphere.transforms import Harmonics

_MOMENTS = {"dust": ("beta", "T"), "synchrotron": ("beta",)}
_MEAN_SEDS = np.array([1.54, 20.0, -3.0])  # beta_d, T_d in K and beta_s, as in d0s0
# The prior reaches far past this rms of a field, to where the scatter hides the mean SED.
MOST_SCATTER = 0.1


def _parameters(spectra: ScatterSpectra, harmonics: Harmonics, rng: np.random.Generator) -> Array:
    """From the part of the prior in which no field has more than that."""
    while True:
        parameters = spectra.draw_prior(rng=rng)
        power = (spectra.root(parameters)[:, B] ** 2).sum(axis=-1)
        if np.all(harmonics.multiplicity @ power / (4 * np.pi) < MOST_SCATTER**2):
            return parameters


def drawn_scatter(
    foregrounds: Array, frequencies: Array, observed: Array, *, rng: np.random.Generator
) -> Array:
    """What to add to foregrounds (n_channels, 2, npix), in uK_CMB.

    As in the analysis, its scale is their rms on the `observed` sky, (npix,).
    """
    nside, window = hp.npix2nside(foregrounds.shape[-1]), np.tile(apodised(observed) ** 2, 2)
    harmonics = Harmonics(nside, 2, 3 * nside - 1)
    seds = synchrotron_and_dust(Bandpasses.of([top_hat(nu) for nu in frequencies]), _MEAN_SEDS)
    amplitudes = np.linalg.lstsq(seds, foregrounds.reshape(len(seds), -1))[0]
    rms = np.sqrt(np.average(amplitudes**2, axis=1, weights=window))
    scaled = dict(zip(("synchrotron", "dust"), (seds * rms).T, strict=True))
    vectors = [
        scaled[name] * moment_shapes(name, frequencies, _MEAN_SEDS[1])[moment]
        for name, moments in _MOMENTS.items()
        for moment in moments
    ]
    spectra = scatter_spectra(_MOMENTS, harmonics.ells, np.ones(len(harmonics.ells)))
    root = spectra.root(_parameters(spectra, harmonics, rng)).repeat(harmonics.multiplicity, axis=0)
    standard = rng.standard_normal((len(vectors), 2, harmonics.n_modes))
    fields = [harmonics.synthesis(u) for u in np.einsum("meij,jem->iem", root, standard)]
    return np.tensordot(vectors, fields, (0, 0))
