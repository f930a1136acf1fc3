"""The CMB and the foregrounds that a simulation's channels look at.

With one beam for all channels they are maps at the analysed nside, which have that beam already:
this is the paper's set-up. Otherwise they are coefficients, which each channel's own beam smooths.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from micmac.arrays import Array, recall
from micmac.config.case import Case
from micmac.data.beam import Beam, gaussian_beam, pixel_window
from micmac.simulation.synthetic import gaussian_coefficients
from micmac.sphere.regrid import average_stokes, rotate_modes
from micmac.sphere.transforms import Harmonics

_OVERSAMPLING = 4  # of nside, to average the CMB over each pixel


class Signals(NamedTuple):
    cmb: Array  # in uK_CMB, as are the foregrounds
    foregrounds: Array  # with the channel as the first axis
    through: Callable[[Array, Beam], Array]  # from either, or their sum, to Q and U (2, npix)


def in_pixels(case: Case, spectra: Array, foregrounds: Array, rng: np.random.Generator) -> Signals:
    """From the CMB's EE and BB in uK^2, and foreground maps (n_channels, 2, npix)."""
    lmin, lmax = case.simulated_multipoles
    spectra = spectra[:, : lmax + 1] * gaussian_beam(case.beam, lmax) ** 2
    fine = Harmonics(case.nside * (_OVERSAMPLING if case.pixel_window else 1), lmin, lmax)
    cmb = fine.synthesis(gaussian_coefficients(spectra, lmin, lmax, rng=rng))
    if case.beam:
        whole = Harmonics(case.nside, 2, 3 * case.nside - 1)
        beam = whole.per_mode(gaussian_beam(case.beam, whole.lmax))
        foregrounds = np.array([whole.synthesis(beam * whole.analysis(m, 1)) for m in foregrounds])
    return Signals(average_stokes(cmb, case.nside), foregrounds, lambda maps, _: maps)


def in_modes(case: Case, spectra: Array, foregrounds: Array, rng: np.random.Generator) -> Signals:
    """The same, with every multipole that the delivered maps can hold."""
    harmonics = Harmonics(case.delivered_nside, 2, lmax := 3 * case.delivered_nside - 1)
    window = pixel_window(harmonics.nside, lmax) if case.pixel_window else 1

    def through(coefficients: Array, beam: Beam) -> Array:
        return harmonics.synthesis(coefficients * harmonics.per_mode(beam.extended(lmax) * window))

    modes = recall(_modes_of_all, foregrounds, harmonics.nside, case.frame)
    return Signals(gaussian_coefficients(spectra, 2, lmax, rng=rng), modes, through)


def _modes_of_all(foregrounds: Array, nside: int, frame: str) -> Array:
    """Of every channel. They are the same for each realisation."""
    harmonics = Harmonics(nside, 2, 3 * nside - 1)
    return np.array([foreground_modes(maps, harmonics, frame) for maps in foregrounds])


def foreground_modes(maps: Array, harmonics: Harmonics, frame: str) -> Array:
    """Coefficients (2, n_modes) of a Galactic Q/U map, in `frame`.

    A template holds nothing past about 2.5 times its nside, and is extended with zeros.
    """
    nside = round(np.sqrt(maps.shape[-1] / 12))
    own = Harmonics(nside, 2, min(5 * nside // 2, harmonics.lmax))
    modes = rotate_modes(own, own.analysis(maps), "G", frame)
    return np.pad(modes, [(0, 0), (0, harmonics.n_modes - own.n_modes)])
