"""SED scatter that is drawn from the analysis's own model and prior, to test its calibration."""

import healpy as hp
import numpy as np

from micmac.arrays import Array
from micmac.inference.moments import moment_shapes
from micmac.inference.parametric import synchrotron_and_dust
from micmac.model.band import Bandpasses, top_hat
from micmac.model.sed_scatter import scatter_spectra
from micmac.sphere.transforms import Harmonics

_MOMENTS = {"dust": ("beta", "T"), "synchrotron": ("beta",)}
_MEAN_SEDS = np.array([1.54, 20.0, -3.0])  # beta_d, T_d in K and beta_s, as in d0s0


def drawn_scatter(
    foregrounds: Array, frequencies: Array, lmax: int, *, rng: np.random.Generator
) -> Array:
    """What to add to foregrounds (n_channels, 2, npix), in uK_CMB. They set its scale."""
    harmonics = Harmonics(hp.npix2nside(foregrounds.shape[-1]), 2, lmax)
    seds = synchrotron_and_dust(Bandpasses.of([top_hat(nu) for nu in frequencies]), _MEAN_SEDS)
    amplitudes = np.linalg.lstsq(seds, foregrounds.reshape(len(seds), -1))[0]
    scaled = dict(zip(("synchrotron", "dust"), (seds * amplitudes.std(axis=1)).T, strict=True))
    vectors = [
        scaled[name] * moment_shapes(name, frequencies, _MEAN_SEDS[1])[moment]
        for name, moments in _MOMENTS.items()
        for moment in moments
    ]
    spectra = scatter_spectra(_MOMENTS, harmonics.ells, np.ones(len(harmonics.ells)))
    root = spectra.root(spectra.draw_prior(rng=rng)).repeat(harmonics.multiplicity, axis=0)
    standard = rng.standard_normal((len(vectors), 2, harmonics.n_modes))
    fields = [harmonics.synthesis(u) for u in np.einsum("mij,jem->iem", root, standard)]
    return np.tensordot(vectors, fields, (0, 0))
