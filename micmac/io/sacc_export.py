"""Measured bandpowers as the three SACC files that BBPower reads: the data, the noise and a model.

The values are C_ell in uK^2 with the noise taken off, and the windows act on the sky's C_ell. The
covariance is Wishart's at that model, which is the part of the data that stands out of the noise.
"""

from pathlib import Path
from typing import Any

import numpy as np

from micmac.arrays import Array
from micmac.data.band import Band, cmb_intensity
from micmac.data.band_limit import planck_e_modes
from micmac.data.bandpowers import Bandpowers
from micmac.data.observation import changed
from micmac.data.windows import FIELDS, B
from micmac.io.ledger import replacing
from micmac.io.storage import atomic_path
from micmac.likelihood.bandpower.forms import wishart_covariance
from micmac.locks import locked

FILES = {
    "power": "cells_coadded.fits",
    "noise": "cells_noise.fits",
    "fiducial": "cells_fiducial.fits",
}
_NARROW = 1e-3  # of its frequency: the width that a band of one frequency is written with


def significant_power(bandpowers: Bandpowers) -> Array:
    """The eigenvectors of the power over the noise that are above Marchenko and Pastur's edge."""
    assert bandpowers.noise is not None and bandpowers.modes is not None
    root = np.linalg.cholesky(bandpowers.noise)
    whitening, same = np.linalg.inv(root), bandpowers.field[:, None] == bandpowers.field
    values, vectors = np.linalg.eigh(whitening @ (bandpowers.power * same) @ whitening.mT)
    edge = (1 + np.sqrt(len(bandpowers.bands) / bandpowers.modes)) ** 2 - 1
    columns = root @ vectors * np.sqrt(np.where(values > edge[:, None], values, 0))[:, None]
    return same * (columns @ columns.mT)


def _bandpass(band: Band) -> tuple[Array, Array]:
    """Frequencies and a response to intensity, whose sum by central differences is the band's."""
    order = np.argsort(band.nodes)
    nodes, weights = band.nodes[order], band.weights[order]
    samples = np.concatenate([[nodes[0] * (1 - _NARROW)], nodes, [nodes[-1] * (1 + _NARROW)]])
    response = np.pad(weights / cmb_intensity(nodes), 1) / np.gradient(samples)
    return samples, response / response.max()


def _tracer_names(bandpowers: Bandpowers) -> list[str]:
    """BBPower takes them in alphabetical order, which zeros make that of the channels."""
    frequencies = [band.frequency for band in bandpowers.bands]
    digits = len(str(int(max(frequencies))))
    plain = [f"{0:0{digits - len(str(int(f))) + 1}}{f:g}GHz"[1:] for f in frequencies]
    return [
        name + f"_{plain[:i].count(name) + 1}" * (name in plain[:i]) for i, name in enumerate(plain)
    ]


def _oriented(bandpowers: Bandpowers) -> Array:
    """The pairs of maps, each with its lower channel first."""
    pairs, channel = bandpowers.spectra, bandpowers.channel
    return np.where((channel[pairs[:, 0]] > channel[pairs[:, 1]])[:, None], pairs[:, ::-1], pairs)


def _as_sacc(bandpowers: Bandpowers, values: Array) -> Any:
    """SACC has one window a spectrum, so that of EB is the mean of E's and B's."""
    import sacc  # slow to import

    data, names, windows = sacc.Sacc(), _tracer_names(bandpowers), bandpowers.windows
    ells, field = np.arange(windows.ells[-1] + 1), bandpowers.field
    for name, band in zip(names, bandpowers.bands, strict=True):
        samples, response = _bandpass(band)
        described = {"nu_unit": "GHz", "map_unit": "uK_CMB", "quantity": "cmb_polarization"}
        data.add_tracer("NuMap", name, 2, samples, response, ells, np.ones(len(ells)), **described)
    own = {f: windows.of_map(list(field).index(f))[..., f] for f in np.unique(field)}
    padding, centres = [(windows.ells[0], 0), (0, 0)], bandpowers.ell
    shared = {
        (f, g): sacc.BandpowerWindow(ells, np.pad((own[f] + own[g]).T / 2, padding))
        for f in own
        for g in own
    }
    for i, j in _oriented(bandpowers):
        kind, tracers = (
            f"cl_{FIELDS[field[i]]}{FIELDS[field[j]]}".lower(),
            bandpowers.channel[[i, j]],
        )
        window = shared[field[i], field[j]]
        data.add_ell_cl(kind, *(names[c] for c in tracers), centres, values[:, i, j], window=window)
    return data


def _with_leakage_as_noise(bandpowers: Bandpowers) -> Bandpowers:
    """SACC has no window from E to B. So what Planck's EE would leak into BB counts as noise."""
    windows, is_b = bandpowers.windows, bandpowers.field == B
    e_modes = planck_e_modes(windows.ells[-1] + 1)[windows.ells]
    leaked = windows.response(np.outer(e_modes, [1, 0])) * np.outer(is_b, is_b)
    return changed(bandpowers, power=bandpowers.power - leaked, noise=bandpowers.noise + leaked)


def write_sacc(folder: Path, bandpowers: Bandpowers) -> None:
    """For bandpowers that have a number of modes. A file there that is the user's is kept."""
    bandpowers = _with_leakage_as_noise(bandpowers)
    assert bandpowers.noise is not None and bandpowers.modes is not None
    fiducial = significant_power(bandpowers)
    blocks = wishart_covariance(fiducial + bandpowers.noise, bandpowers.spectra)
    (n_bins, count), each = blocks.shape[:2], np.arange(len(blocks))
    covariance = np.zeros((count, n_bins, count, n_bins))
    covariance[:, each, :, each] = blocks / bandpowers.modes[:, None, None]
    values = {"power": bandpowers.power, "noise": bandpowers.noise, "fiducial": fiducial}
    with locked(folder), replacing(folder, last=FILES["power"]) as new:
        for role, name in FILES.items():
            data = _as_sacc(bandpowers, values[role])
            if role == "power":
                data.add_covariance(covariance.reshape(count * n_bins, -1))
            with atomic_path(new / name) as partial:
                data.save_fits(str(partial), overwrite=True)
